//! One query's life around its attempts: its wait for a place, and the handing over of its rows.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use geofed_catalog::Caller;
use geofed_shared::interrupt::{Interrupt, cancellation};
use geofed_shared::serving::{Admission, Gate, Permit};
use geofed_shared::types::Type;
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::{Parameters, Session};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::config::Limits;
use crate::layers::Layers;
use crate::registry::Entry;
use crate::thread::Bounds;
use crate::{Answer, Engine, Header, Query, pieces};

/// Places for listing and cancelling queries while all others are taken, and how long one may be held.
const RESERVED_PLACES: usize = 2;
const RESERVED_TIME: Duration = Duration::from_secs(10);
const RESERVED_SQL_BYTES: usize = 4096;

/// Each takes a thread, which may be waiting for a site's description.
const MOST_DESCRIBED_AT_ONCE: usize = 256;

/// How long the sites have to say whether a table has gained or lost a column.
const CHECKING_TIME: Duration = Duration::from_secs(2);

/// Why a client has a query described.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Browsing,
    /// It will refuse rows with other columns, so the columns that `*` stands for are looked up anew.
    Running,
}

pub(crate) struct Gates {
    ordinary: Gate,
    reserved: Gate,
    describing: Arc<Semaphore>,
}

impl Gates {
    pub(crate) fn new(limits: &Limits) -> Self {
        Self {
            ordinary: Gate::new(limits.admission()),
            reserved: Gate::new(Admission {
                concurrent: RESERVED_PLACES,
                per_user: 1,
                ..limits.admission()
            }),
            describing: Arc::new(Semaphore::new(MOST_DESCRIBED_AT_ONCE)),
        }
    }

    /// A query that takes a reserved place gets a short deadline.
    async fn admit(&self, Query { sql, caller, .. }: &mut Query) -> Result<Permit> {
        let user = caller.analyst.as_deref();
        let names = |name: &str| sql.to_ascii_lowercase().contains(name);
        if sql.len() > RESERVED_SQL_BYTES || !(names("geofed_queries") || names("geofed_cancel")) {
            return self.ordinary.admit(user, caller.deadline).await;
        }
        if let Some(Ok(permit)) = self.ordinary.admit(user, None).now_or_never() {
            return Ok(permit);
        }
        let permit = self.reserved.admit(user, caller.deadline).await?;
        let latest = Instant::now() + RESERVED_TIME;
        caller.deadline = Some(caller.deadline.map_or(latest, |own| own.min(latest)));
        Ok(permit)
    }
}

impl Engine {
    pub(crate) fn interrupt(&self, permit: Option<Permit>) -> Interrupt {
        Interrupt::holding(permit, self.0.tracker.of_query(self.0.limits.query_memory))
    }

    /// Runs work that comes before a query under a query's limit on memory.
    pub fn within_memory<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.interrupt(None).run(work)
    }

    /// Runs long work that comes before a query, such as the reading of its files, in a query's place.
    pub async fn before_query<T: Send + 'static>(
        &self,
        caller: &Caller,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (user, deadline) = (caller.analyst.as_deref(), caller.deadline);
        let permit = self.0.gates.ordinary.admit(user, deadline).await?;
        let cancelled = CancellationToken::new();
        let bounds = Bounds {
            deadline,
            cancelled,
        };
        bounds
            .spawn(self.interrupt(Some(permit)), work, |_| ())
            .await
    }

    /// Returns once the query is admitted and planned. Each batch of the answer fits a message.
    pub async fn start(&self, mut query: Query, cancelled: CancellationToken) -> Result<Answer> {
        let cancelled = cancelled.child_token();
        let mut record = self.layers().registry.enter(&query, cancelled.clone());
        let admitted = cancelled.run_until_cancelled(self.0.gates.admit(&mut query));
        let admitted = admitted.await.unwrap_or_else(|| Err(cancellation()));
        if admitted.is_err() {
            record.note(&admitted);
        }
        let (permit, entry) = (admitted?, Arc::clone(&record.entry));
        entry.is_admitted.store(true, Relaxed);

        let (deadline, progress) = (query.caller.deadline, entry.progress.clone());
        let ((planned, header), (sender, batches)) = (oneshot::channel(), mpsc::channel(1));
        let work =
            pump(self.layers(), query, entry, planned, sender).instrument(record.span.clone());
        let bounds = Bounds {
            deadline,
            cancelled,
        };
        let outcome = bounds.spawn(self.interrupt(Some(permit)), work, move |outcome| {
            record.note(outcome)
        });
        let Ok(header) = header.await else {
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

    /// `types` are those of the first parameters. The others are inferred, as are those that are `Unknown`.
    pub async fn describe(
        &self,
        sql: &str,
        types: &[Type],
        caller: &Caller,
        session: &Session,
        purpose: Purpose,
    ) -> Result<Arc<Header>> {
        let bounds = Bounds {
            deadline: caller.deadline,
            cancelled: CancellationToken::new(),
        };
        let turn = tokio::select! {
            turn = Arc::clone(&self.0.gates.describing).acquire_owned() => turn,
            late = bounds.passed() => return Err(late),
        };
        let (layers, sql, types) = (self.layers(), sql.to_owned(), types.to_vec());
        let (caller, session) = (caller.clone(), session.clone());
        let work = async move {
            let bind =
                |refresh| layers.bind(&sql, Parameters::Types(&types), &caller, &session, refresh);
            match bind(false).await {
                Err(error) if error.kind == ErrorKind::NotFound => bind(true).await,
                Ok(cached) if purpose == Purpose::Running && cached.selects_all => {
                    // A site that is down fails the query only if the plan turns out to need it.
                    match tokio::time::timeout(CHECKING_TIME, bind(true)).await {
                        Ok(Ok(fresh)) => Ok(fresh),
                        _ => Ok(cached),
                    }
                }
                bound => bound,
            }
            .map(|request| request.header)
        };
        bounds
            .spawn(self.interrupt(None), work, move |_| drop(turn))
            .await
    }
}

async fn pump(
    layers: Arc<Layers>,
    query: Query,
    entry: Arc<Entry>,
    planned: oneshot::Sender<Arc<Header>>,
    batches: mpsc::Sender<RecordBatch>,
) -> Result<()> {
    tracing::debug!(sql = query.sql, "began");
    let mut answer = layers.answer(query, entry.progress.clone()).await?;
    planned.send(answer.header).map_err(|_| cancellation())?;
    while let Some(batch) = answer.batches.try_next().await? {
        for piece in pieces::split(&batch) {
            batches.send(piece).await.map_err(|_| cancellation())?;
        }
        entry.rows.fetch_add(batch.num_rows() as u64, Relaxed);
    }
    Ok(())
}
