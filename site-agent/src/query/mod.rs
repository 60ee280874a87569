//! Answers filter, fetch and refine.
//!
//! All three are one pipeline: a [`scan`] or the shipped probes, any number of [`join`]s, and an
//! [`output`]. Each stage is a stream that computes on all cores, so the database reads, the agent
//! refines and the link carries at the same time. [`plan`] checks a request and builds the stages.

mod access;
mod blurred;
mod join;
mod output;
mod plan;
mod pull_back;
mod scan;
mod window_filter;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytesize::ByteSize;
use futures::stream::BoxStream;
use geofed_shared::Result;
use geofed_shared::protocol::Summary;

pub(crate) use plan::{Plan, selections, shipped_columns};
pub(crate) use scan::Scan;

use crate::evaluate::Rows;
use crate::memory::{Budget, Reservation};
use crate::policy::OidMask;
use crate::source::{Snapshot, Source};

type Tuples = BoxStream<'static, Result<Rows>>;

/// What the stages of one request share.
pub(crate) struct Context {
    pub source: Arc<dyn Source>,
    pub snapshot: Arc<dyn Snapshot>,
    pub mask: OidMask,
    pub memory: Reservation,
    pub counters: Counters,
}

impl Context {
    /// For the agent's own reading, on a snapshot of its own.
    pub(crate) fn alone(source: Arc<dyn Source>, memory: Arc<Budget>) -> Self {
        Self {
            snapshot: source.snapshot(),
            source,
            mask: OidMask::default(),
            memory: Reservation::new(Budget::new("own reading", ByteSize::b(u64::MAX)), memory),
            counters: Counters::default(),
        }
    }
}

#[derive(Default)]
pub(crate) struct Counters {
    capped: AtomicBool,
    rows_read: AtomicU64,
    exact_tests: AtomicU64,
}

impl Counters {
    pub(crate) fn summary(&self) -> Summary {
        Summary {
            capped: self.capped.load(Relaxed),
            rows_read: self.rows_read.load(Relaxed),
            exact_tests: self.exact_tests.load(Relaxed),
            statements: Vec::new(),
        }
    }
}

fn count(counter: &AtomicU64, more: usize) {
    counter.fetch_add(more as u64, Relaxed);
}
