//! One query's streams to the sites, opened on first use, and what has crossed them.
//!
//! A stream holds a place at its agent. Queries that wait for places only in the order of the sites' names
//! cannot deadlock. To keep to that order would cost a round trip for each site, so a query takes them
//! as it needs them, and begins again in order only if it is kept waiting.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::UInt64Type;
use futures::future::try_join_all;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use geofed_catalog::{Caller, Catalog, StreamOptions};
use geofed_shared::geometry::Space;
use geofed_shared::protocol::client::{Replies, Session};
use geofed_shared::protocol::{Expr, INITIAL_CREDIT, Probes, Request, SiteName};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;

use crate::memory::{MemoryBudget, Reservation};
use crate::metrics::{Meter, SiteMetrics};
use crate::rows::array_bytes;

/// A wait out of order is given up after one to two times this. A shorter time would restart queries that
/// only wait for a new connection.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Sites {
    catalog: Arc<Catalog>,
    caller: Caller,
    options: StreamOptions,
    /// For the requests that are being sent, and the replies that wait for their reader.
    memory: Reservation,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    sessions: BTreeMap<SiteName, Session>,
    metrics: BTreeMap<SiteName, SiteMetrics>,
    /// What the workers have reported.
    of_workers: BTreeMap<SiteName, SiteMetrics>,
    /// On a worker, the streams are those that have joined the coordinator's, and no other may be opened.
    has_joined: bool,
    /// How many slices have yet to end, if that is known.
    slices: Option<usize>,
    closed: bool,
}

impl Sites {
    pub fn new(
        catalog: Arc<Catalog>,
        caller: Caller,
        report_statements: bool,
        memory: &Arc<MemoryBudget>,
    ) -> Arc<Self> {
        Arc::new(Self {
            catalog,
            caller,
            options: StreamOptions {
                report_statements,
                initial_credit: memory.reply_credit(),
            },
            memory: memory.reservation("the messages to and from the sites"),
            state: Mutex::default(),
        })
    }

    /// Sends the request now, and counts it and its reply for a step.
    pub(crate) fn ask(
        self: &Arc<Self>,
        name: &SiteName,
        request: Request,
        meter: Meter,
    ) -> Result<Reply> {
        let (session, memory) = (self.session(name)?, self.memory.another());
        let mut state = self.state.lock();
        let metrics = state.metrics.entry(name.clone()).or_default();
        let (width, lists_candidates) = match &request {
            Request::Filter(filter) => (
                filter.output.width(),
                filter.output.columns.first() == Some(&Expr::Oid(0)),
            ),
            Request::Refine(refine) => {
                if let Probes::Rows(probes) = &refine.probes {
                    metrics.shapes_sent += shapes_in(probes);
                    memory.grow(probes.columns().iter().map(array_bytes).sum())?;
                }
                (refine.output.width(), false)
            }
            Request::Fetch(fetch) => (fetch.columns.len(), false),
        };
        meter.lock().begin_request(name);
        Ok(Reply {
            replies: session.request(request),
            sites: Arc::clone(self),
            site: name.clone(),
            meter,
            memory,
            width,
            rows: 0,
            lists_candidates,
        })
    }

    fn session(&self, name: &SiteName) -> Result<Session> {
        let (site, mut state) = (self.catalog.site(name)?, self.state.lock());
        if state.closed {
            return Err(Error::internal("the query has ended"));
        }
        if state.has_joined && !state.sessions.contains_key(name) {
            return Err(name.blame(Error::internal("the task has no ticket")));
        }
        let open = || site.open(&self.caller, self.options);
        Ok(state
            .sessions
            .entry(name.clone())
            .or_insert_with(open)
            .clone())
    }

    /// Gives the ticket by which workers join the stream to each of these sites.
    pub async fn share(&self, names: &BTreeSet<SiteName>) -> Result<Vec<(SiteName, String)>> {
        let share = async |name: &SiteName| {
            let ticket = self.session(name)?.share().await;
            Ok((name.clone(), ticket.map_err(|error| name.blame(error))?))
        };
        try_join_all(names.iter().map(share).collect::<Vec<_>>()).await
    }

    /// Joins the coordinator's streams, before a worker's first request.
    pub async fn join(&self, tickets: &[(SiteName, String)]) -> Result<()> {
        self.state.lock().has_joined = true;
        let join = async |(name, ticket): &(SiteName, String)| {
            let joined = self
                .catalog
                .site(name)?
                .join(&self.caller, self.options, ticket);
            let session = joined.await.map_err(|error| name.blame(error))?;
            self.state.lock().sessions.insert(name.clone(), session);
            Ok::<_, Error>(())
        };
        let joins: Vec<_> = tickets.iter().map(join).collect();
        try_join_all(joins).await.map(drop)
    }

    /// Takes a place at each of the sites, one after the other.
    pub async fn open_in_order(&self, names: &BTreeSet<SiteName>) -> Result<()> {
        for name in names {
            let site = self.catalog.site(name)?;
            let session = site.open(&self.caller, self.options);
            session.ping(0).await.map_err(|error| name.blame(error))?;
            self.state.lock().sessions.insert(name.clone(), session);
        }
        Ok(())
    }

    /// The first site that it waits for while it holds, or may get, a place at a later one.
    pub fn awaited_out_of_order(&self) -> Option<SiteName> {
        let state = self.state.lock();
        let mut earlier = state.sessions.iter().rev().skip(1).rev();
        let (name, _) = earlier.find(|(_, session)| session.is_waiting())?;
        Some(name.clone())
    }

    /// Ends when it may be part of a deadlock, and gives the sites that it has asked so far.
    pub async fn stalled(&self) -> BTreeSet<SiteName> {
        let mut before = None;
        loop {
            tokio::time::sleep(PATIENCE).await;
            let awaited = self.awaited_out_of_order();
            if awaited.is_some() && awaited == before {
                return self.state.lock().sessions.keys().cloned().collect();
            }
            before = awaited;
        }
    }

    pub fn metrics(&self) -> Vec<(SiteName, SiteMetrics)> {
        let mut state = self.state.lock();
        state.note_traffic();
        let mut all = state.metrics.clone();
        for (site, metrics) in state.of_workers.clone() {
            all.entry(site).or_default().add(metrics);
        }
        all.into_iter().collect()
    }

    pub(crate) fn add_metrics(&self, of_worker: Vec<(SiteName, SiteMetrics)>) {
        let mut state = self.state.lock();
        for (site, metrics) in of_worker {
            state.of_workers.entry(site).or_default().add(metrics);
        }
    }

    /// Lets the streams close as soon as so many more slices have ended, so that no site holds its
    /// snapshot while a client reads a sorted result.
    pub fn close_after(&self, slices: usize) {
        self.state.lock().slices = Some(slices);
    }

    pub(crate) fn end_slice(&self) {
        let left = self.state.lock().slices.as_mut().map(|slices| {
            *slices = slices.saturating_sub(1);
            *slices
        });
        if left == Some(0) {
            self.close();
        }
    }

    pub fn close(&self) {
        let mut state = self.state.lock();
        state.note_traffic();
        state.sessions.clear();
        state.closed = true;
    }
}

impl State {
    fn note_traffic(&mut self) {
        for (site, session) in &self.sessions {
            self.metrics.entry(site.clone()).or_default().traffic = session.traffic();
        }
    }
}

/// Its errors name the site. Dropping it cancels the request.
pub(crate) struct Reply {
    replies: Replies,
    sites: Arc<Sites>,
    site: SiteName,
    meter: Meter,
    memory: Reservation,
    /// The columns that were asked for.
    width: usize,
    rows: u64,
    lists_candidates: bool,
}

impl Reply {
    pub(crate) async fn next(&mut self) -> Result<Option<RecordBatch>> {
        let batch = self
            .replies
            .try_next()
            .await
            .map_err(|error| self.site.blame(error))?;
        // A reply that is long already may fill its credit while its reader is busy.
        let credit = self.sites.options.initial_credit.unwrap_or(INITIAL_CREDIT);
        let ahead = batch
            .as_ref()
            .map_or(0, |_| credit.min(2 * self.replies.bytes()));
        self.memory.resize(ahead as usize)?;

        let mut state = self.sites.state.lock();
        let metrics = state.metrics.entry(self.site.clone()).or_default();
        match (&batch, self.replies.summary()) {
            (Some(batch), _) if batch.num_columns() != self.width => {
                return Err(self.fault("has other columns than were asked for"));
            }
            (Some(batch), _) => {
                self.rows += batch.num_rows() as u64;
                metrics.shapes_fetched += shapes_in(batch);
                metrics.candidates += u64::from(self.lists_candidates) * batch.num_rows() as u64;
            }
            (None, Some(summary)) => {
                metrics.exact_tests += summary.exact_tests;
                metrics
                    .statements
                    .extend(summary.statements.iter().cloned());
            }
            (None, None) => {}
        }
        Ok(batch)
    }

    pub(crate) fn into_stream(self) -> BoxStream<'static, Result<RecordBatch>> {
        let next = async |mut reply: Self| Ok(reply.next().await?.map(|batch| (batch, reply)));
        stream::try_unfold(self, next).boxed()
    }

    pub(crate) fn is_capped(&self) -> bool {
        self.replies.summary().is_some_and(|summary| summary.capped)
    }

    fn fault(&self, what: &str) -> Error {
        self.site
            .blame(Error::internal(format_args!("the agent's reply {what}")))
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        let bytes = self.replies.bytes();
        self.meter.lock().end_request(&self.site, self.rows, bytes);
    }
}

/// A column of oids in a reply.
pub(crate) fn oids_in(batch: &RecordBatch, column: usize) -> Result<&[u64]> {
    let oids = batch.column(column).as_primitive_opt::<UInt64Type>();
    let oids = oids.filter(|oids| oids.null_count() == 0);
    Ok(oids
        .ok_or_else(|| Error::internal("an agent's reply lacks its oids"))?
        .values())
}

fn shapes_in(batch: &RecordBatch) -> u64 {
    let columns = batch.columns().iter();
    let shapes = columns.filter(|column| Space::of(column.data_type()).is_some());
    shapes
        .map(|column| (column.len() - column.null_count()) as u64)
        .sum()
}
