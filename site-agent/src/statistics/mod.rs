//! Summaries of the tables for the planner, taken from samples in the background.
//!
//! A description never waits for them unless it asks to. It sets off a review of each table, which
//! asks the database how much has changed, and samples again only if that is much. A caller who
//! sees only some rows gets a summary of those rows.

mod attribute;
mod grid;
mod sample;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use geofed_shared::protocol::{Statistics, TableName};
use geofed_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use crate::memory::Budget;
use crate::policy::View;
use crate::source::{Source, TableActivity};

/// The least time between two reviews of a table.
const REVIEW_INTERVAL: Duration = Duration::from_secs(10);

/// A table rests at least this many times as long as its sampling took, so that statistics take a
/// small share of the database's time however fast it changes.
const REST: u32 = 100;

/// A view keeps no count of its changes, so any summary is taken again at this age.
const OLDEST: Duration = Duration::from_secs(3600);

/// The share of a table's rows that may change before it is sampled again.
const STALE_SHARE: f64 = 0.1;

/// Sampling gives up after this long: the table may be a view that takes hours.
const SAMPLING_TIME: Duration = Duration::from_secs(60);

/// Summaries that nobody has asked for this long are forgotten.
const UNUSED: Duration = Duration::from_secs(24 * 3600);

pub(crate) struct Sampler {
    source: Arc<dyn Source>,
    memory: Arc<Budget>,
    entries: Mutex<HashMap<Key, Entry>>,
    /// One table at a time.
    turn: Semaphore,
}

/// A table, its version, and how a policy narrows its rows and blurs its shapes.
type Key = (TableName, u64, String);

struct Entry {
    summary: Option<Summary>,
    /// True while a review runs.
    busy: watch::Sender<bool>,
    next_review: Instant,
}

#[derive(Clone)]
struct Summary {
    statistics: Arc<Statistics>,
    activity: TableActivity,
    taken: Instant,
}

pub(crate) struct Review {
    busy: watch::Receiver<bool>,
    is_first: bool,
}

impl Review {
    pub(crate) async fn finished(&mut self) {
        self.busy.wait_for(|busy| !busy).await.ok();
    }

    /// Whether the table's first summary is still to come.
    pub(crate) fn is_pending(&self) -> bool {
        self.is_first && *self.busy.borrow()
    }
}

fn key(view: &View) -> Key {
    let table = &view.definition.table;
    (
        table.name.clone(),
        table.version,
        format!("{:?}", (&view.condition, view.blurred_to())),
    )
}

impl Sampler {
    pub(crate) fn new(source: Arc<dyn Source>, memory: Arc<Budget>) -> Self {
        Self {
            source,
            memory,
            entries: Mutex::default(),
            turn: Semaphore::new(1),
        }
    }

    pub(crate) fn latest(&self, view: &View) -> Option<Arc<Statistics>> {
        Some(Arc::clone(
            &self
                .entries
                .lock()
                .get(&key(view))?
                .summary
                .as_ref()?
                .statistics,
        ))
    }

    /// Starts a review, if none is running and one is due. For a caller who waits, one always is.
    pub(crate) fn review(self: &Arc<Self>, view: &View, awaited: bool) -> Review {
        let (key, now) = (key(view), Instant::now());
        let mut entries = self.entries.lock();
        if !entries.contains_key(&key) {
            entries.retain(|old, entry| {
                (old.0 != key.0 || old.1 == key.1) && now < entry.next_review + UNUSED
            });
        }
        let entry = entries.entry(key.clone()).or_insert_with(|| Entry {
            summary: None,
            busy: watch::Sender::new(false),
            next_review: now,
        });
        if (awaited || now >= entry.next_review) && !entry.busy.send_replace(true) {
            let (sampler, view, last) = (Arc::clone(self), view.sampled(), entry.summary.clone());
            tokio::spawn(async move { sampler.run_review(&key, view, last).await });
        }
        Review {
            busy: entry.busy.subscribe(),
            is_first: entry.summary.is_none(),
        }
    }

    async fn run_review(&self, key: &Key, view: View, last: Option<Summary>) {
        let _turn = self.turn.acquire().await;
        let began = Instant::now();
        let outcome =
            tokio::time::timeout(SAMPLING_TIME, self.summarise(view, last.as_ref())).await;
        let outcome = outcome.unwrap_or_else(|_| {
            Err(Error::limit(format_args!(
                "sampling takes more than {SAMPLING_TIME:?}"
            )))
        });
        let mut rest = began.elapsed() * REST;
        if let Err(error) = &outcome {
            tracing::warn!(table = %key.0, %error, "no statistics were taken, so plans may be slower");
            // Time spent waiting for a database that is down was no burden to it.
            if error.kind == ErrorKind::Unavailable {
                rest = Duration::ZERO;
            }
        }
        if let Some(entry) = self.entries.lock().get_mut(key) {
            entry.next_review = Instant::now() + REVIEW_INTERVAL.max(rest);
            entry.summary = outcome.ok().flatten().or(last);
            entry.busy.send_replace(false);
        }
    }

    /// `None` if the last summary will do.
    async fn summarise(&self, view: View, last: Option<&Summary>) -> Result<Option<Summary>> {
        let activity = self.source.activity(&view.definition).await?;
        if last.is_some_and(|last| !last.is_stale(activity)) {
            return Ok(None);
        }
        let outline = match (&view.condition, view.blurred_to()) {
            (None, None) => self.source.outline(&view.definition).await?,
            _ => None,
        };
        let statistics = match outline {
            Some(statistics) => statistics,
            None => sample::summarise(view, activity, &self.source, &self.memory).await?,
        };
        Ok(Some(Summary {
            statistics: Arc::new(statistics),
            activity,
            taken: Instant::now(),
        }))
    }
}

impl Summary {
    fn is_stale(&self, now: TableActivity) -> bool {
        let written = now.changes.abs_diff(self.activity.changes) as f64;
        let grown = now
            .rows
            .zip(self.activity.rows)
            .map_or(0.0, |(now, then)| (now - then).abs());
        written.max(grown) > self.statistics.rows * STALE_SHARE || self.taken.elapsed() > OLDEST
    }
}
