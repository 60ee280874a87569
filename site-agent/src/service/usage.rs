//! What one query has taken from the site: held to the rule's caps, and audited at its end.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use geofed_shared::protocol::TableName;
use geofed_shared::serving::metrics::register;
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use crate::policy::{Caller, Rule};

struct Meters {
    rows: Counter,
    bytes: Counter,
    failures: Counter,
}

static METERS: LazyLock<Meters> = LazyLock::new(|| Meters {
    rows: register(
        "released_rows",
        "Rows that left the site",
        Counter::default(),
    ),
    bytes: register(
        "released_bytes",
        "The encoded bytes of those rows",
        Counter::default(),
    ),
    failures: register(
        "failed_requests",
        "Requests that were refused or failed",
        Counter::default(),
    ),
});

/// The queries that run under each rule. Each holds a clone of its rule's token.
#[derive(Default)]
pub(crate) struct Occupancy(Mutex<HashMap<String, Arc<()>>>);

pub(super) struct Usage {
    caller: Caller,
    rule: Arc<Rule>,
    query_id: String,
    began: Instant,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// A stream that only describes or pings is no query.
    asked_for_rows: bool,
    place: Option<Arc<()>>,
    tables: BTreeSet<TableName>,
    read_hidden: bool,
    rows: u64,
    bytes: u64,
    first_failure: Option<Error>,
}

impl Usage {
    pub(super) fn new(caller: Caller, rule: Arc<Rule>, query_id: &str) -> Self {
        LazyLock::force(&METERS);
        Self {
            caller,
            rule,
            query_id: query_id.into(),
            began: Instant::now(),
            entries: Mutex::default(),
        }
    }

    /// Comes before each request for rows.
    pub(super) fn admit(&self, occupancy: &Occupancy) -> Result<()> {
        let mut entries = self.entries.lock();
        entries.asked_for_rows = true;
        if let (None, Some(most)) = (&entries.place, self.rule.max_concurrent_queries) {
            let mut tokens = occupancy.0.lock();
            let token = tokens.entry(self.rule.audience()).or_default();
            if Arc::strong_count(token) > most {
                return Err(over("max_concurrent_queries", most));
            }
            entries.place = Some(Arc::clone(token));
        }
        Ok(())
    }

    /// Comes before each batch is sent. One that would pass a cap is not.
    pub(super) fn release(&self, rows: u64, bytes: u64) -> Result<()> {
        let mut entries = self.entries.lock();
        if let Some(most) = self
            .rule
            .max_rows
            .filter(|most| entries.rows + rows > *most)
        {
            return Err(over("max_rows", most));
        }
        if let Some(most) = self
            .rule
            .max_bytes
            .filter(|most| entries.bytes + bytes > most.as_u64())
        {
            return Err(over("max_bytes", most));
        }
        entries.rows += rows;
        entries.bytes += bytes;
        METERS.rows.inc_by(rows);
        METERS.bytes.inc_by(bytes);
        Ok(())
    }

    pub(super) fn note_tables<'a>(&self, tables: impl Iterator<Item = &'a TableName>) {
        self.entries.lock().tables.extend(tables.cloned());
    }

    /// Some table of the query has parts that the caller may not see.
    pub(super) fn note_hidden(&self) {
        self.entries.lock().read_hidden = true;
    }

    pub(super) fn has_read_hidden(&self) -> bool {
        self.entries.lock().read_hidden
    }

    pub(super) fn note_failure(&self, error: &Error) {
        METERS.failures.inc();
        if error.kind == ErrorKind::Internal {
            tracing::error!(error = error.message, "a request failed");
        }
        self.entries
            .lock()
            .first_failure
            .get_or_insert_with(|| error.clone());
    }
}

fn over(cap: &str, most: impl std::fmt::Display) -> Error {
    Error::limit(format_args!(
        "the query would pass the custodian's {cap} of {most}"
    ))
}

impl Drop for Usage {
    fn drop(&mut self) {
        let entries = self.entries.get_mut();
        // Before the line, so that whoever sees it can start another query.
        entries.place = None;
        if entries.asked_for_rows {
            tracing::info!(
                target: "audit",
                query_id = self.query_id,
                coordinator = self.caller.coordinator,
                analyst = self.caller.analyst,
                tables = entries.tables.iter().join(","),
                rows = entries.rows,
                bytes = entries.bytes,
                millis = self.began.elapsed().as_millis() as u64,
                error = entries.first_failure.as_ref().map(|error| error.message.as_str()),
                "released"
            );
        }
    }
}
