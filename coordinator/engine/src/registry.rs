//! The queries that wait and run, and the latest that have ended. `geofed_queries` and `geofed_cancel`
//! read it. An entry also writes its query's line in the log, and counts it in the metrics.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use geofed_catalog::Caller;
use geofed_shared::interrupt::cancellation;
use geofed_shared::protocol::SiteName;
use geofed_shared::serving::metrics;
use geofed_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use tokio_util::sync::CancellationToken;

use crate::{Progress, Query};

const MOST_ENDED: usize = 1000;
/// How much of a query's text, and of its error's, is kept.
const MOST_CHARACTERS: usize = 1024;

struct Meters {
    rows: Counter,
    to_sites: Counter,
    from_sites: Counter,
}

static METERS: LazyLock<Meters> = LazyLock::new(|| Meters {
    rows: metrics::register("result_rows", "Rows of results", Counter::default()),
    to_sites: metrics::register(
        "site_sent_bytes",
        "Bytes that queries sent to sites",
        Counter::default(),
    ),
    from_sites: metrics::register(
        "site_received_bytes",
        "Bytes that queries received from sites",
        Counter::default(),
    ),
});

#[derive(Default)]
pub(crate) struct Registry(Mutex<Queries>);

#[derive(Default)]
struct Queries {
    ended: VecDeque<Report>,
    current: Vec<Arc<Entry>>,
}

pub(crate) struct Entry {
    id: String,
    user: Option<String>,
    sql: String,
    started: (DateTime<Utc>, Instant),
    cancelled: CancellationToken,
    pub(crate) is_admitted: AtomicBool,
    pub(crate) rows: AtomicU64,
    pub(crate) progress: Progress,
}

/// A query at one moment.
#[derive(Clone)]
pub struct Report {
    pub id: String,
    pub user: Option<String>,
    pub sql: String,
    pub started: DateTime<Utc>,
    pub elapsed: Duration,
    pub sites: Vec<SiteName>,
    pub rows: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    is_admitted: bool,
    outcome: Option<Result<()>>,
}

impl Report {
    pub fn state(&self) -> &'static str {
        match &self.outcome {
            None if self.is_admitted => "running",
            None => "queued",
            Some(Ok(())) => "answered",
            Some(Err(error)) if error.kind == ErrorKind::Cancelled => "cancelled",
            Some(Err(_)) => "failed",
        }
    }

    pub fn error(&self) -> Option<&Error> {
        self.outcome.as_ref()?.as_ref().err()
    }
}

impl Entry {
    fn report(&self, outcome: Option<Result<()>>) -> Report {
        let (sites, traffic): (Vec<_>, Vec<_>) = self.progress.sites().into_iter().unzip();
        Report {
            id: self.id.clone(),
            user: self.user.clone(),
            sql: self.sql.clone(),
            started: self.started.0,
            elapsed: self.started.1.elapsed(),
            sites,
            rows: self.rows.load(Relaxed),
            bytes_sent: traffic.iter().map(|site| site.bytes_sent).sum(),
            bytes_received: traffic.iter().map(|site| site.bytes_received).sum(),
            is_admitted: self.is_admitted.load(Relaxed),
            outcome,
        }
    }
}

impl Registry {
    pub(crate) fn enter(self: &Arc<Self>, query: &Query, cancelled: CancellationToken) -> Record {
        let Caller {
            query_id,
            analyst,
            traceparent,
            ..
        } = &query.caller;
        let entry = Arc::new(Entry {
            id: query_id.clone(),
            user: analyst.clone(),
            sql: shortened(&query.sql),
            started: (Utc::now(), Instant::now()),
            cancelled,
            is_admitted: AtomicBool::default(),
            rows: AtomicU64::default(),
            progress: Progress::default(),
        });
        self.0.lock().current.push(Arc::clone(&entry));
        Record {
            registry: Arc::clone(self),
            entry,
            span: tracing::info_span!("query", query_id, analyst, traceparent),
            outcome: Err(cancellation()),
        }
    }
}

/// Ends its entry when it is dropped, so that a query which its client abandons is logged too.
pub(crate) struct Record {
    registry: Arc<Registry>,
    pub(crate) entry: Arc<Entry>,
    pub(crate) span: tracing::Span,
    outcome: Result<()>,
}

impl Record {
    pub(crate) fn note<T>(&mut self, outcome: &Result<T>) {
        let brief = |error: &Error| Error {
            message: shortened(&error.message),
            ..*error
        };
        self.outcome = outcome.as_ref().map(drop).map_err(brief);
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let report = self.entry.report(Some(self.outcome.clone()));
        let Report {
            rows,
            bytes_sent,
            bytes_received,
            ..
        } = report;
        let milliseconds = report.elapsed.as_millis() as u64;
        {
            let Queries { ended, current } = &mut *self.registry.0.lock();
            current.retain(|entry| !Arc::ptr_eq(entry, &self.entry));
            ended.push_back(report);
            ended.drain(..ended.len().saturating_sub(MOST_ENDED));
        }
        METERS.rows.inc_by(rows);
        METERS.to_sites.inc_by(bytes_sent);
        METERS.from_sites.inc_by(bytes_received);
        self.span.in_scope(|| match &self.outcome {
            Ok(()) => tracing::info!(milliseconds, rows, bytes_sent, bytes_received, "answered"),
            Err(error) => {
                tracing::debug!(error = error.message, "the cause of the failure");
                let Error { kind, message, .. } = for_others(error);
                tracing::info!(milliseconds, rows, ?kind, error = message, "failed");
            }
        });
    }
}

/// The registry as one caller may use it. Where nobody is authenticated, all callers are one user.
pub struct Viewer {
    pub(crate) registry: Arc<Registry>,
    pub(crate) caller: Caller,
    pub is_operator: bool,
}

impl Viewer {
    fn sees(&self, id: &str, user: &Option<String>) -> bool {
        id != self.caller.query_id && (self.is_operator || *user == self.caller.analyst)
    }

    /// Without the query that asks.
    pub fn queries(&self) -> Vec<Report> {
        let (mut all, current) = {
            let queries = self.registry.0.lock();
            (Vec::from(queries.ended.clone()), queries.current.clone())
        };
        all.extend(current.iter().map(|entry| entry.report(None)));
        all.retain(|query| self.sees(&query.id, &query.user));
        for query in &mut all {
            if let Some(Err(error)) = &mut query.outcome
                && query.user != self.caller.analyst
            {
                *error = for_others(error);
            }
        }
        all
    }

    pub fn cancel(&self, id: &str) -> bool {
        let current = self.registry.0.lock().current.clone();
        let found = current
            .iter()
            .find(|entry| entry.id == id && self.sees(id, &entry.user));
        if let Some(entry) = found {
            tracing::info!(cancelled = id, "cancelled a query");
            entry.cancelled.cancel();
        }
        found.is_some()
    }
}

/// An error about a query's text or values may quote them, so only its user gets the message.
fn for_others(error: &Error) -> Error {
    use ErrorKind::{InvalidInput, NotFound, Unsupported};
    let is_about_query = matches!(error.kind, InvalidInput | NotFound | Unsupported);
    if !is_about_query && error.position.is_none() && error.state.is_none() {
        return error.clone();
    }
    Error::new(error.kind, "the cause is told only to the query's user")
}

fn shortened(text: &str) -> String {
    text.chars().take(MOST_CHARACTERS).collect()
}
