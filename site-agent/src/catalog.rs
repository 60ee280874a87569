//! The source's tables as last read, and what one caller sees of them.

use std::sync::Arc;
use std::time::Instant;

use geofed_shared::protocol::{Selection, TableName};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, ErrorKind, Result};

use crate::policy::{Caller, Rule, View};
use crate::source::{Catalog, Source};

pub(crate) struct CatalogCache {
    source: Arc<dyn Source>,
    latest: arc_swap::ArcSwapOption<Catalog>,
    /// Held while the catalog is read. It says when the last reading began.
    reading: tokio::sync::Mutex<Option<Instant>>,
}

impl CatalogCache {
    pub(crate) fn new(source: Arc<dyn Source>) -> Self {
        Self {
            source,
            latest: None.into(),
            reading: None.into(),
        }
    }

    pub(crate) fn latest(&self) -> Option<Arc<Catalog>> {
        self.latest.load_full()
    }

    /// As of this call or later. Callers that come together share one reading.
    pub(crate) async fn fresh(&self) -> Result<Arc<Catalog>> {
        let asked = Instant::now();
        let mut last_began = self.reading.lock().await;
        if let Some(catalog) = self
            .latest()
            .filter(|_| last_began.is_some_and(|began| began > asked))
        {
            return Ok(catalog);
        }
        let began = Instant::now();
        let catalog = Arc::new(self.source.catalog().await?);
        self.latest.store(Some(Arc::clone(&catalog)));
        *last_began = Some(began);
        Ok(catalog)
    }
}

pub(crate) struct Visible<'a> {
    pub catalog: &'a Catalog,
    pub rule: &'a Rule,
    pub caller: &'a Caller,
}

impl Visible<'_> {
    /// Each table that shows, as a view or as the reason why it cannot be served.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (&TableName, Result<View, String>)> {
        self.catalog
            .names()
            .filter_map(|name| Some((name, self.table(name)?)))
    }

    fn table(&self, name: &TableName) -> Option<Result<View, String>> {
        let rule = self.rule.shows(name, self.catalog)?;
        let Some(definition) = self
            .catalog
            .tables
            .iter()
            .find(|definition| definition.table.name == *name)
        else {
            let (_, reason) = self
                .catalog
                .unreadable
                .iter()
                .find(|(unreadable, _)| unreadable == name)?;
            return Some(Err(reason.clone()));
        };
        Some(View::new(definition, rule, self.caller).map_err(|error| {
            // The cause may name a hidden column.
            tracing::warn!(table = %name, %error, "the policy does not fit the table, which is withheld");
            "the custodian's policy does not fit it; the agent's log says why".into()
        }))
    }

    /// A hidden table is refused just as one that does not exist.
    pub(crate) fn select(&self, selection: &Selection) -> Result<View> {
        let mut name = selection.table.clone();
        name.schema
            .take_if(|schema| Some(&*schema) == self.catalog.default_schema.as_ref());
        match self.table(&name) {
            Some(Ok(view)) if view.table.version == selection.version => Ok(view),
            Some(Ok(_)) => Err(Error::new(
                ErrorKind::SchemaChanged,
                format_args!("table {name} has changed since it was described"),
            )),
            Some(Err(reason)) => Err(Error::unsupported(format_args!(
                "table {name} cannot be read: {reason}"
            ))),
            None => {
                let shown = self
                    .catalog
                    .names()
                    .filter(|name| self.rule.shows(name, self.catalog).is_some());
                let shown: Vec<_> = shown.map(ToString::to_string).collect();
                let hint = suggestion(&name.to_string(), shown.iter().map(String::as_str));
                Err(Error::not_found(format_args!(
                    "there is no table {name}{hint}"
                )))
            }
        }
    }
}
