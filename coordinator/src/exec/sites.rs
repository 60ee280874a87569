//! One query's streams to the sites, opened on first use, and what has crossed them.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use geofed_shared::geometry::Space;
use geofed_shared::protocol::client::{Replies, Session, Traffic};
use geofed_shared::protocol::{Expr, Probes, Request};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;

use crate::site::{Caller, Site, SiteName};

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub(crate) traffic: Traffic,
    /// Rows that a filter returned.
    pub(crate) candidates: u64,
    pub(crate) shapes_fetched: u64,
    pub(crate) shapes_sent: u64,
    pub(crate) exact_tests: u64,
    pub(crate) statements: Vec<String>,
}

pub(crate) struct Sites {
    caller: Caller,
    report_statements: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sessions: BTreeMap<SiteName, Session>,
    tallies: BTreeMap<SiteName, Tally>,
    /// How many regions have yet to end, if that is known.
    regions: Option<usize>,
    closed: bool,
    exact_tests_here: u64,
}

impl Sites {
    pub(crate) fn new(caller: Caller, report_statements: bool) -> Arc<Self> {
        Arc::new(Self {
            caller,
            report_statements,
            state: Mutex::default(),
        })
    }

    /// Sends the request now.
    pub(super) fn ask(self: &Arc<Self>, site: &Site, request: Request) -> Result<Reply> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Error::internal("the query has ended"));
        }
        let name = site.name().clone();
        let tally = state.tallies.entry(name.clone()).or_default();
        let lists_candidates = match &request {
            Request::Filter(filter) => filter.output.columns.first() == Some(&Expr::Oid(0)),
            Request::Refine(refine) => {
                if let Probes::Rows(probes) = &refine.probes {
                    tally.shapes_sent += shapes_in(probes);
                }
                false
            }
            Request::Fetch(_) => false,
        };
        let session = state
            .sessions
            .entry(name.clone())
            .or_insert_with(|| site.open(&self.caller, self.report_statements));
        Ok(Reply {
            replies: session.request(request),
            sites: Arc::clone(self),
            site: name,
            lists_candidates,
        })
    }

    pub(crate) fn tallies(&self) -> Vec<(SiteName, Tally)> {
        let mut state = self.state.lock();
        state.note_traffic();
        state.tallies.clone().into_iter().collect()
    }

    pub(super) fn count_tests_here(&self, tests: usize) {
        self.state.lock().exact_tests_here += tests as u64;
    }

    pub(crate) fn exact_tests_here(&self) -> u64 {
        self.state.lock().exact_tests_here
    }

    /// Lets the streams close as soon as so many more regions have ended, so that no site holds its
    /// snapshot while a client reads a sorted result.
    pub(crate) fn close_after(&self, regions: usize) {
        self.state.lock().regions = Some(regions);
    }

    pub(super) fn end_region(&self) {
        let left = self.state.lock().regions.as_mut().map(|regions| {
            *regions = regions.saturating_sub(1);
            *regions
        });
        if left == Some(0) {
            self.close();
        }
    }

    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.note_traffic();
        state.sessions.clear();
        state.closed = true;
    }
}

impl State {
    fn note_traffic(&mut self) {
        for (site, session) in &self.sessions {
            self.tallies.entry(site.clone()).or_default().traffic = session.traffic();
        }
    }
}

/// Its errors name the site. Dropping it cancels the request.
pub(super) struct Reply {
    replies: Replies,
    sites: Arc<Sites>,
    site: SiteName,
    lists_candidates: bool,
}

impl Reply {
    /// The next batch, which must have `width` columns.
    pub(super) async fn next(&mut self, width: usize) -> Result<Option<RecordBatch>> {
        let batch = self
            .replies
            .try_next()
            .await
            .map_err(|error| self.site.blame(error))?;
        let mut state = self.sites.state.lock();
        let tally = state.tallies.entry(self.site.clone()).or_default();
        match (&batch, self.replies.summary()) {
            (Some(batch), _) if batch.num_columns() != width => {
                return Err(self.fault("has other columns than were asked for"));
            }
            (Some(batch), _) => {
                tally.shapes_fetched += shapes_in(batch);
                tally.candidates += if self.lists_candidates {
                    batch.num_rows() as u64
                } else {
                    0
                };
            }
            (None, Some(summary)) => {
                tally.exact_tests += summary.exact_tests;
                tally.statements.extend(summary.statements.iter().cloned());
            }
            (None, None) => {}
        }
        Ok(batch)
    }

    pub(super) fn is_capped(&self) -> bool {
        self.replies.summary().is_some_and(|summary| summary.capped)
    }

    pub(super) fn fault(&self, what: &str) -> Error {
        self.site
            .blame(Error::internal(format_args!("the agent's reply {what}")))
    }
}

fn shapes_in(batch: &RecordBatch) -> u64 {
    let shapes = batch
        .columns()
        .iter()
        .filter(|column| Space::of(column.data_type()).is_some());
    shapes
        .map(|column| (column.len() - column.null_count()) as u64)
        .sum()
}
