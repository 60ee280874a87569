//! The custodian's policy: who gets what.
//!
//! A stream takes the first [`Rule`] that matches its caller, and keeps it to its end. The rule
//! turns each table into the [`View`] that the caller has of it, and requests are checked against
//! views alone, so what is hidden cannot even be named. Three checks follow: [`listed_tests`] of what
//! a shape is tested against, [`groups`] of what is aggregated, and [`release`] of what an output
//! would tell of shapes that must stay. A [`quota`] counts what a caller takes over time.

mod condition;
pub(crate) mod groups;
pub(crate) mod inputs;
pub(crate) mod listed_tests;
mod mask;
pub(crate) mod quota;
pub(crate) mod release;
pub(crate) mod review;
mod table_rule;
mod view;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytesize::ByteSize;
use geofed_shared::protocol::TableName;
use geofed_shared::serving::{nearest, parse_toml};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use serde::Deserialize;

pub(crate) use mask::OidMask;
use quota::Quota;
use table_rule::TableRule;
pub(crate) use view::{View, snap};

use crate::source::Catalog;

/// The entry for the tables that a rule does not name.
const OTHERS: &str = "*";

pub(crate) struct Policy {
    rules: Vec<Arc<Rule>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Caller {
    /// The name on its token or certificate.
    pub coordinator: Option<String>,
    /// Whom the coordinator vouches for.
    pub analyst: Option<String>,
    pub groups: Vec<String>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rule {
    /// If the file gives none, its number there, as in `#2`.
    pub name: String,
    coordinators: Option<Vec<String>>,
    analysts: Option<Vec<String>>,
    groups: Option<Vec<String>>,
    pub max_rows: Option<u64>,
    pub max_bytes: Option<ByteSize>,
    #[serde(with = "humantime_serde")]
    pub max_time: Option<Duration>,
    pub max_probes: Option<u64>,
    pub max_concurrent_queries: Option<usize>,
    analyst_quota: Option<Quota>,
    rule_quota: Option<Quota>,
    tables: BTreeMap<String, TableRule>,
}

impl Policy {
    /// Shows everything to everybody.
    pub(crate) fn open() -> Self {
        let tables = [(OTHERS.to_owned(), TableRule::default())].into();
        Self {
            rules: vec![Arc::new(Rule {
                tables,
                ..Rule::default()
            })],
        }
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct File {
            #[serde(default)]
            rule: Vec<Rule>,
        }
        let File { rule: mut rules } = parse_toml(text)?;
        for (rule, number) in rules
            .iter_mut()
            .zip(1..)
            .filter(|(rule, _)| rule.name.is_empty())
        {
            if rule.has_quota() {
                return Err(Error::invalid(format_args!(
                    "rule #{number} has a quota, and so needs a `name` under which that is counted"
                )));
            }
            rule.name = format!("#{number}");
        }
        if let Some(name) = rules.iter().map(|rule| &rule.name).duplicates().next() {
            return Err(Error::invalid(format_args!("two rules are named {name}")));
        }
        Ok(Self {
            rules: rules.into_iter().map(Arc::new).collect(),
        })
    }

    pub(crate) fn has_quota(&self) -> bool {
        self.rules.iter().any(|rule| rule.has_quota())
    }

    pub(crate) fn rule_for(&self, caller: &Caller) -> Result<Arc<Rule>> {
        let admits = |names: &Option<Vec<String>>, name: &Option<String>| {
            names
                .as_ref()
                .is_none_or(|names| name.as_ref().is_some_and(|name| names.contains(name)))
        };
        let matches = |rule: &&Arc<Rule>| {
            admits(&rule.coordinators, &caller.coordinator)
                && admits(&rule.analysts, &caller.analyst)
                && (rule.groups.as_ref())
                    .is_none_or(|groups| groups.iter().any(|group| caller.groups.contains(group)))
        };
        self.rules.iter().find(matches).cloned().ok_or_else(|| {
            let [coordinator, analyst] = [&caller.coordinator, &caller.analyst].map(|name| name.as_deref().unwrap_or("(none)"));
            Error::denied(format_args!("the custodian's policy has no rule for coordinator {coordinator} and analyst {analyst}"))
        })
    }
}

impl Rule {
    /// Tells it from other rules, and stays the same when the file is reloaded.
    pub(crate) fn audience(&self) -> String {
        format!("{:?}", (&self.coordinators, &self.analysts, &self.groups))
    }

    pub(crate) fn has_quota(&self) -> bool {
        self.analyst_quota.is_some() || self.rule_quota.is_some()
    }

    /// The entry that shows a table, if one does.
    pub(crate) fn shows(&self, table: &TableName, catalog: &Catalog) -> Option<&TableRule> {
        let spellings = |table: &TableName| table.spellings(catalog.default_schema.as_deref());
        let named = spellings(table).find_map(|name| self.tables.get(&name));
        // A slip in a table's name must not hand that table to the laxer entry for all others.
        let is_slip = |entry: &String| {
            let resembles = |name: String| nearest(entry, [name.as_str()]).is_some();
            entry != OTHERS
                && spellings(table).chain([table.name.clone()]).any(resembles)
                && !catalog
                    .names()
                    .any(|table| spellings(table).any(|name| name == *entry))
        };
        let entry = named.or_else(|| {
            self.tables
                .get(OTHERS)
                .filter(|_| !self.tables.keys().any(is_slip))
        });
        entry.filter(|entry| !entry.hidden)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_rule_that_matches_applies() {
        let policy = Policy::parse(
            "version = 1
             [[rule]]
             coordinators = ['state']
             analysts = ['ann']
             max_rows = 1
             [[rule]]
             analysts = ['bob']
             max_rows = 2
             [[rule]]
             coordinators = ['state']
             max_rows = 3",
        )
        .unwrap();
        for (coordinator, analyst, expected) in [
            (Some("state"), Some("ann"), Some(1)),
            (Some("state"), Some("bob"), Some(2)),
            (None, Some("bob"), Some(2)),
            (Some("state"), None, Some(3)),
            (Some("city"), Some("ann"), None),
            (None, None, None),
        ] {
            let caller = Caller {
                coordinator: coordinator.map(Into::into),
                analyst: analyst.map(Into::into),
                groups: Vec::new(),
            };
            assert_eq!(
                policy.rule_for(&caller).ok().and_then(|rule| rule.max_rows),
                expected
            );
        }
    }

    #[test]
    fn a_faulty_size_is_refused_with_an_example() {
        let error = Policy::parse("version = 1\n[[rule]]\nmax_bytes = 'much'")
            .err()
            .unwrap();
        assert!(
            error
                .message
                .ends_with("expected a size such as \"512 MiB\""),
            "{error}"
        );
    }

    #[test]
    fn an_entry_that_makes_no_sense_is_refused() {
        for (entry, cause) in [
            ("shapes = 'nowhere'", "needs a `grid`"),
            ("shapes = 'nowhere'\ngrid = -1", "needs a `grid`"),
            ("grid = 5", "`grid` goes with"),
            (
                "shapes = 'coordinator'\ngrid = 1\nfunctions = ['st_area']",
                "`functions` goes with",
            ),
            (
                "shapes = 'nowhere'\ngrid = 1\nfunctions = ['st_aera']",
                "did you mean st_area?",
            ),
            ("hide_colums = ['a']", "did you mean `hide_columns`?"),
            ("rows = 'a = '", "expected a value"),
            ("shapes = 'blurred'", "needs a `grid`"),
            (
                "shapes = 'blurred'\ngrid = 1\ntested_against = []",
                "`tested_against` goes with",
            ),
            (
                "shapes = 'nowhere'\ngrid = 1\ndistances = [5]",
                "`distances` goes with",
            ),
            (
                "shapes = 'nowhere'\ngrid = 1\ntested_against = []\ndistances = [-5]",
                "positive",
            ),
            ("min_group = 1", "at least 2"),
            ("[rule.analyst_quota]\nrows = 1", "needs a `name`"),
            ("[rule.rule_quota]\nperiod = '1ms'", "a second"),
        ] {
            let error = Policy::parse(&format!("version = 1\n[[rule]]\n[rule.tables.t]\n{entry}"))
                .err()
                .unwrap();
            assert!(error.message.contains(cause), "{error}");
        }
    }
}
