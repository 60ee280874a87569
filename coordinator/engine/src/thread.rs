//! Runs a query's work on a thread of its own, and stops it at its deadline or when it is cancelled.
//!
//! So no planning or computing keeps an I/O thread from answering other calls. The deadline ends the
//! work even while its client is not reading, and a panic in it is an error to that client.

use std::any::Any;
use std::time::Instant;

use datafusion::common::runtime::JoinSetTracer;
use futures::FutureExt;
use futures::future::BoxFuture;
use geofed_shared::interrupt::{Interrupt, cancellation};
use geofed_shared::{Error, ErrorKind, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

/// What ends a query early.
#[derive(Clone)]
pub(crate) struct Bounds {
    pub(crate) deadline: Option<Instant>,
    pub(crate) cancelled: CancellationToken,
}

impl Bounds {
    pub(crate) async fn passed(&self) -> Error {
        let deadline = self.deadline.unwrap_or_else(Instant::now);
        tokio::select! {
            biased;
            () = self.cancelled.cancelled() => cancellation(),
            () = tokio::time::sleep_until(deadline.into()), if self.deadline.is_some() => {
                Error::new(ErrorKind::DeadlineExceeded, "the query ran past its deadline")
            }
        }
    }

    /// Starts at once. Dropping the result cancels the work. `finish` learns how it ended.
    pub(crate) fn spawn<T, W, F>(
        self,
        interrupt: Interrupt,
        work: W,
        finish: F,
    ) -> impl Future<Output = Result<T>> + Send + use<T, W, F>
    where
        T: Send + 'static,
        W: Future<Output = Result<T>> + Send + 'static,
        F: FnOnce(&Result<T>) + Send + 'static,
    {
        let (runtime, abandoned) = (Handle::current(), self.cancelled.clone().drop_guard());
        let thread = tokio::task::spawn_blocking(move || {
            let outcome = runtime.block_on(self.run(interrupt, work));
            finish(&outcome);
            outcome
        });
        thread.map(move |joined| {
            drop(abandoned);
            joined.map_err(Error::internal)?
        })
    }

    async fn run<T>(
        self,
        interrupt: Interrupt,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (guard, cancelled) = (interrupt.guard(), self.cancelled.clone());
        // This thread may be deep in computing, so a task watches the time.
        let mut watch = AbortOnDropHandle::new(tokio::spawn(async move {
            let _interrupts_when_done = guard;
            self.passed().await
        }));
        let outcome = tokio::select! {
            biased;
            () = cancelled.cancelled() => return Err(cancellation()),
            cause = &mut watch => return Err(cause.unwrap_or_else(Error::internal)),
            outcome = interrupt.run_task(work) => outcome,
        };
        if outcome.is_err() && interrupt.is_raised() {
            return Err(watch.await.unwrap_or_else(Error::internal));
        }
        outcome
    }
}

/// Has each task that DataFusion starts run within the interrupt of its query.
pub(crate) struct Inherit;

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
