//! What one query has taken from the site: held to the rule's caps and quotas, and audited at its end.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use geofed_shared::serving::logs::{AUDIT, AUDIT_VERSION};
use geofed_shared::serving::metrics::register;
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;

use super::footprint::Footprint;
use crate::policy::quota::{Amounts, Ledger};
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
    peer: Option<SocketAddr>,
    rule: Arc<Rule>,
    ledger: Arc<Ledger>,
    query_id: String,
    began: Instant,
    /// Whether the quotas had room for one more query.
    counted: tokio::sync::OnceCell<Result<()>>,
    entries: Mutex<Entries>,
}

#[derive(Default)]
struct Entries {
    /// A stream that only describes or pings is no query.
    asked_for_rows: bool,
    place: Option<Arc<()>>,
    /// Of all its requests, also those that were refused.
    footprint: Footprint,
    read_hidden: bool,
    rows: u64,
    bytes: u64,
    first_failure: Option<Error>,
    first_refusal: Option<Error>,
}

impl Usage {
    pub(super) fn new(
        caller: Caller,
        peer: Option<SocketAddr>,
        rule: Arc<Rule>,
        ledger: Arc<Ledger>,
        query_id: &str,
    ) -> Self {
        LazyLock::force(&METERS);
        Self {
            caller,
            peer,
            rule,
            ledger,
            query_id: query_id.into(),
            began: Instant::now(),
            counted: Default::default(),
            entries: Mutex::default(),
        }
    }

    /// Comes before each request for rows.
    pub(super) async fn admit(&self, occupancy: &Occupancy) -> Result<()> {
        self.take_place(occupancy)
            .inspect_err(|error| self.note_refusal(error))?;
        let one = Amounts {
            queries: 1,
            ..Amounts::default()
        };
        self.counted.get_or_init(|| self.charge(one)).await.clone()
    }

    fn take_place(&self, occupancy: &Occupancy) -> Result<()> {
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

    /// Comes before any of these probes is tested, each so many times.
    pub(super) async fn probe(&self, footprint: &Footprint, times: u64) -> Result<()> {
        let all = {
            let own = &mut self.entries.lock().footprint;
            own.add(footprint, times);
            own.all_probes()
        };
        if let Some(most) = self.rule.max_probes.filter(|most| all > *most) {
            return Err(over("max_probes", most)).inspect_err(|error| self.note_refusal(error));
        }
        match footprint.all_probes() * times {
            0 => Ok(()),
            probes => {
                self.charge(Amounts {
                    probes,
                    ..Amounts::default()
                })
                .await
            }
        }
    }

    /// Comes before each batch is sent. One that would pass a cap or a quota is not.
    pub(super) async fn release(&self, rows: u64, bytes: u64) -> Result<()> {
        self.count_within_caps(rows, bytes)
            .inspect_err(|error| self.note_refusal(error))?;
        self.charge(Amounts {
            rows,
            bytes,
            ..Amounts::default()
        })
        .await
        .inspect_err(|_| {
            let mut entries = self.entries.lock();
            (entries.rows, entries.bytes) = (entries.rows - rows, entries.bytes - bytes);
        })?;
        METERS.rows.inc_by(rows);
        METERS.bytes.inc_by(bytes);
        Ok(())
    }

    fn count_within_caps(&self, rows: u64, bytes: u64) -> Result<()> {
        let mut entries = self.entries.lock();
        let (rows, bytes) = (entries.rows + rows, entries.bytes + bytes);
        if let Some(most) = self.rule.max_rows.filter(|most| rows > *most) {
            return Err(over("max_rows", most));
        }
        if let Some(most) = self.rule.max_bytes.filter(|most| bytes > most.as_u64()) {
            return Err(over("max_bytes", most));
        }
        (entries.rows, entries.bytes) = (rows, bytes);
        Ok(())
    }

    async fn charge(&self, amounts: Amounts) -> Result<()> {
        if !self.rule.has_quota() {
            return Ok(());
        }
        let (ledger, rule, analyst) = (
            Arc::clone(&self.ledger),
            Arc::clone(&self.rule),
            self.caller.analyst.clone(),
        );
        let charged =
            tokio::task::spawn_blocking(move || ledger.charge(&rule, analyst.as_deref(), amounts));
        charged
            .await
            .map_err(Error::internal)?
            .inspect_err(|error| self.note_refusal(error))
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
        match error.kind {
            ErrorKind::Internal => tracing::error!(error = error.message, "a request failed"),
            ErrorKind::PermissionDenied => self.note_refusal(error),
            _ => {}
        }
        self.entries
            .lock()
            .first_failure
            .get_or_insert_with(|| error.clone());
    }

    fn note_refusal(&self, error: &Error) {
        self.entries
            .lock()
            .first_refusal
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
        if !entries.asked_for_rows {
            return;
        }
        let (outcome, error) = match (&entries.first_refusal, &entries.first_failure) {
            (Some(error), _) => ("refused", Some(error)),
            (None, Some(error)) => ("failed", Some(error)),
            (None, None) => ("released", None),
        };
        let footprint = &entries.footprint;
        tracing::info!(
            target: AUDIT,
            query_id = self.query_id,
            coordinator = self.caller.coordinator,
            analyst = self.caller.analyst,
            tables = footprint.tables.iter().join(","),
            rows = entries.rows,
            bytes = entries.bytes,
            millis = self.began.elapsed().as_millis() as u64,
            error = error.map(|error| error.message.as_str()),
            outcome,
            rule = self.rule.name,
            peer = self.peer.map(|peer| peer.to_string()),
            groups = self.caller.groups.join(","),
            guarded = footprint.guarded.iter().join(","),
            columns = footprint.columns.iter().join(","),
            tests = footprint.tests.iter().join(","),
            probes = footprint.all_probes(),
            probe_origins = footprint.probes.iter().map(|(origin, probes)| format!("{origin}={probes}")).join(","),
            unvouched_probes = footprint.unvouched_probes,
            version = AUDIT_VERSION,
            "{outcome}"
        );
    }
}
