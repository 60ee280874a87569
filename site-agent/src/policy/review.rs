//! Reads a policy against a database for its custodian: what is wrong with it, and what it allows.

use geofed_shared::protocol::Travel;
use geofed_shared::serving::suggestion;
use humantime_serde::re::humantime::format_duration;
use itertools::Itertools;

use super::{Caller, OTHERS, Policy, Rule, View, listed_tests};
use crate::source::Catalog;

impl Policy {
    pub(crate) fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.iter().map(|rule| &**rule)
    }

    /// About entries that seem to guard more than they do.
    pub(crate) fn warnings(&self) -> impl Iterator<Item = String> {
        self.rules().flat_map(|rule| {
            let traceable = rule.tables.iter().filter(|(_, entry)| {
                matches!(entry.travel, Travel::Nowhere { .. })
                    && !entry.hidden
                    && entry.defences.tested_against.is_none()
                    && entry.defences.min_group.is_none()
            });
            traceable.map(|(table, _)| format!(
                "rule {}: one query can trace the shapes of {table} exactly; add `tested_against`, or set `shapes = \"blurred\"`",
                rule.name
            ))
        })
    }
}

impl Rule {
    pub(crate) fn faults(&self, catalog: &Catalog) -> Vec<String> {
        let names = catalog
            .names()
            .flat_map(|name| name.spellings(catalog.default_schema.as_deref()));
        let names = names.collect_vec();
        let own = self
            .tables
            .values()
            .flat_map(|entry| entry.defences.tested_against.iter().flatten());
        let named = self
            .tables
            .keys()
            .filter(|name| *name != OTHERS)
            .chain(own.filter(|name| !name.contains('.')));
        let missing = named.filter(|name| !names.contains(name)).map(|name| {
            format!(
                "there is no table {name}{}",
                suggestion(name, names.iter().map(String::as_str))
            )
        });
        let misfits = catalog.tables.iter().filter_map(|definition| {
            let name = &definition.table.name;
            let error =
                View::new(definition, self.shows(name, catalog)?, &Caller::default()).err()?;
            Some(format!("table {name} is withheld, since {error}"))
        });
        missing
            .chain(misfits)
            .map(|fault| format!("rule {}: {fault}", self.name))
            .collect()
    }

    /// Paragraphs that say whom it matches, and what they can see and do.
    pub(crate) fn in_words(&self, catalog: &Catalog, caller: &Caller) -> Vec<String> {
        let among = |names: &Option<Vec<String>>, one: &str, any: &str| {
            names.as_ref().map_or(any.to_owned(), |names| {
                format!("{one} {}", names.join(" or "))
            })
        };
        let caps = [
            self.max_rows
                .map(|most| format!("A query may take {most} rows.")),
            self.max_bytes
                .map(|most| format!("A query may take {most}.")),
            self.max_probes
                .map(|most| format!("A query may test {most} probes.")),
            self.max_time
                .map(|most| format!("A query may last {}.", format_duration(most))),
            self.max_concurrent_queries
                .map(|most| format!("At most {most} queries run at once.")),
            self.analyst_quota
                .as_ref()
                .map(|quota| format!("Each analyst has {quota}.")),
            self.rule_quota
                .as_ref()
                .map(|quota| format!("All callers together have {quota}.")),
        ];
        let caps = Some(caps.iter().flatten().join(" ")).filter(|caps| !caps.is_empty());
        let mut paragraphs = vec![format!(
            "Rule {} applies to {}{}, through {}. {}",
            self.name,
            among(&self.analysts, "the analyst", "any analyst"),
            among(&self.groups, " in the group", ""),
            among(&self.coordinators, "the coordinator", "any coordinator"),
            caps.as_deref().unwrap_or("It has no cap and no quota.")
        )];
        let mut hidden = Vec::new();
        for definition in &catalog.tables {
            let entry = self.shows(&definition.table.name, catalog);
            match entry.and_then(|entry| Some((entry, View::new(definition, entry, caller).ok()?)))
            {
                Some((entry, view)) => {
                    paragraphs.push(table_in_words(&view, entry.rows.as_deref()))
                }
                None => hidden.push(&definition.table.name),
            }
        }
        paragraphs.extend(
            (!hidden.is_empty())
                .then(|| format!("These tables are hidden: {}.", hidden.iter().join(", "))),
        );
        paragraphs
    }
}

fn table_in_words(view: &View, rows: Option<&str>) -> String {
    let (table, defences) = (&view.table, &view.table.defences);
    let all = view
        .definition
        .table
        .columns
        .iter()
        .map(|column| &column.name);
    let (shown, hidden): (Vec<_>, Vec<_>) = all.partition(|name| table.column(name).is_some());
    let kept = table
        .columns
        .iter()
        .filter(|column| column.stays_at_coordinator)
        .map(|column| &column.name)
        .join(", ");
    let shapes = match (&table.travel, defences.blurred_to) {
        (_, Some(grid)) => format!(
            "Each shape is replaced by its box on a grid of {grid}, and nothing finer can be learned."
        ),
        (Travel::Anywhere, _) => "Its exact shapes may go to analysts and to other sites.".into(),
        (Travel::Coordinator { grid }, _) => {
            format!(
                "Its exact shapes may go to analysts. Other sites get their boxes on a grid of {grid}."
            )
        }
        (Travel::Nowhere { grid, functions }, _) => {
            let tests = match defences.tested_against {
                Some(_) => format!(
                    "They may be tested only against {}.",
                    listed_tests::allowed(view)
                ),
                None => "They may be tested against any shape, which can trace them.".into(),
            };
            let released = functions.iter().map(|name| format!(", {name}")).join("");
            format!(
                "Its exact shapes stay here. Only matches{released} and boxes on a grid of {grid} leave. {tests}"
            )
        }
    };
    let sentences = [
        Some(format!(
            "Table {} shows the columns {}.",
            table.name,
            shown.iter().join(", ")
        )),
        (!hidden.is_empty()).then(|| format!("It hides {}.", hidden.iter().join(", "))),
        rows.map(|rows| format!("It shows only the rows where {rows}.")),
        defences
            .min_group
            .map(|least| format!("Only aggregates over at least {least} of its rows leave.")),
        table
            .columns
            .iter()
            .any(|column| column.shape.is_some())
            .then_some(shapes),
        (!kept.is_empty()).then(|| format!("No other site gets {kept}.")),
    ];
    sentences.iter().flatten().join(" ")
}
