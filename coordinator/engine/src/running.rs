//! One query's life around its attempts: its deadline, its log line and its metrics.
//!
//! The query runs in a task of its own. So its deadline ends it, and frees the sites, even while a
//! client is not reading; and a panic in it is an error to the client, never a short answer.

use std::any::Any;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSetTracer;
use futures::future::BoxFuture;
use futures::stream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use geofed_shared::interrupt::Interrupt;
use geofed_shared::serving::{Permit, metrics};
use geofed_shared::{Error, ErrorKind, Result};
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use geofed_catalog::Caller;

use crate::{Answer, Engine, Header, Progress, Query, pieces};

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

impl Engine {
    /// Returns once the query is planned. Each batch of the answer fits a message. `permit` is the
    /// query's place among those that may run, which it leaves when it ends.
    pub async fn start(
        &self,
        query: Query,
        permit: Option<Permit>,
        cancelled: CancellationToken,
    ) -> Result<Answer> {
        let Caller {
            query_id,
            analyst,
            traceparent,
            deadline,
        } = &query.caller;
        let (span, deadline) = (
            tracing::info_span!("query", query_id, analyst, traceparent),
            *deadline,
        );
        let mut record = Record::new(span.clone(), permit);
        let engine = self.clone();
        let (planned, header) = oneshot::channel();
        let (sender, batches) = mpsc::channel(1);
        let interrupt = Interrupt::default();
        let guard = interrupt.guard();
        // The query's task may be deep in computing, so another one watches the time.
        let mut watch = AbortOnDropHandle::new(tokio::spawn({
            let guard = interrupt.guard();
            async move {
                let _interrupts_when_done = guard;
                tokio::select! {
                    () = until(deadline) => Error::new(ErrorKind::DeadlineExceeded, "the query ran past its deadline"),
                    () = cancelled.cancelled() => cancellation(),
                }
            }
        }));
        let run = async move {
            tracing::debug!(sql = query.sql, "began");
            let outcome = tokio::select! {
                outcome = interrupt.run_task(pump(&engine, query, planned, sender, &mut record)) => outcome,
                stop = &mut watch => return record.close(Err(stop.unwrap_or_else(Error::internal))),
            };
            let is_stopped = outcome.is_err() && interrupt.is_raised();
            record.close(if is_stopped {
                Err(watch.await.unwrap_or_else(Error::internal))
            } else {
                outcome
            })
        };
        let task = AbortOnDropHandle::new(tokio::spawn(run.instrument(span)));
        let outcome = task.map(move |joined| {
            drop(guard);
            joined.map_err(Error::internal)?
        });
        let Ok((header, progress)) = header.await else {
            return Err(outcome
                .await
                .err()
                .unwrap_or_else(|| Error::internal("the query gave no header")));
        };
        let failure = stream::once(outcome).filter_map(async |outcome| outcome.err().map(Err));
        let batches = ReceiverStream::new(batches).map(Ok).chain(failure).boxed();
        Ok(Answer {
            header,
            batches,
            progress,
        })
    }
}

/// Has each task that DataFusion starts run within the interrupt of its query.
pub(super) struct Inherit;

type Outcome = Box<dyn Any + Send>;

impl JoinSetTracer for Inherit {
    fn trace_future(&self, work: BoxFuture<'static, Outcome>) -> BoxFuture<'static, Outcome> {
        Interrupt::current().over(work).boxed()
    }

    fn trace_block(
        &self,
        work: Box<dyn FnOnce() -> Outcome + Send>,
    ) -> Box<dyn FnOnce() -> Outcome + Send> {
        let interrupt = Interrupt::current();
        Box::new(move || interrupt.within(work))
    }
}

async fn pump(
    engine: &Engine,
    query: Query,
    planned: oneshot::Sender<(Arc<Header>, Progress)>,
    batches: mpsc::Sender<RecordBatch>,
    record: &mut Record,
) -> Result<()> {
    let mut answer = engine.answer(query).await?;

    record.progress = Some(answer.progress.clone());
    planned
        .send((answer.header, answer.progress))
        .map_err(|_| cancellation())?;
    while let Some(batch) = answer.batches.try_next().await? {
        for piece in pieces::split(&batch) {
            batches.send(piece).await.map_err(|_| cancellation())?;
        }
        record.rows += batch.num_rows() as u64;
    }
    Ok(())
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}

fn cancellation() -> Error {
    Error::new(ErrorKind::Cancelled, "the query was cancelled")
}

/// Written when dropped, so that a query which its client abandons is logged too.
struct Record {
    span: tracing::Span,
    permit: Option<Permit>,
    began: Instant,
    rows: u64,
    progress: Option<Progress>,
    outcome: Result<()>,
}

impl Record {
    fn close(mut self, outcome: Result<()>) -> Result<()> {
        self.outcome.clone_from(&outcome);
        outcome
    }

    fn new(span: tracing::Span, permit: Option<Permit>) -> Self {
        Self {
            span,
            permit,
            began: Instant::now(),
            rows: 0,
            progress: None,
            outcome: Err(cancellation()),
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.permit.iter().for_each(Permit::release);
        let sites = self
            .progress
            .as_ref()
            .map(Progress::sites)
            .unwrap_or_default();
        let bytes_sent: u64 = sites.iter().map(|(_, traffic)| traffic.bytes_sent).sum();
        let bytes_received: u64 = sites
            .iter()
            .map(|(_, traffic)| traffic.bytes_received)
            .sum();
        METERS.rows.inc_by(self.rows);
        METERS.to_sites.inc_by(bytes_sent);
        METERS.from_sites.inc_by(bytes_received);
        let (rows, milliseconds) = (self.rows, self.began.elapsed().as_millis() as u64);
        self.span.in_scope(|| match &self.outcome {
            Ok(()) => tracing::info!(milliseconds, rows, bytes_sent, bytes_received, "answered"),
            Err(Error { kind, message, .. }) => {
                tracing::info!(milliseconds, rows, ?kind, error = message, "failed")
            }
        });
    }
}
