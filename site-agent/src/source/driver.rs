//! Runs an asynchronous database client on the thread that calls it.
//!
//! With a runtime to each connection, one thread reads the socket and decodes the rows. They cross
//! no channel on the way, and the agent's I/O threads never see them.

use std::time::Duration;

use geofed_shared::{Error, Result};
use tokio::runtime::{Builder, EnterGuard, Runtime};

/// For connecting and logging in.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// After this much silence the kernel starts to ask whether the server is still there.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(20);

/// How long a pooled connection has to say that it lives, and any connection to end its transaction.
/// One that takes longer is replaced.
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(2);

/// An abandoned statement gets this long to end by itself, which is cheaper than a cancel request.
const GRACE: Duration = Duration::from_millis(10);

/// A cancel request is lost if it arrives between two statements, so it is repeated.
const CANCEL_INTERVAL: Duration = Duration::from_millis(500);
const CANCEL_ATTEMPTS: u32 = 6;

pub(super) struct Driver(Option<Runtime>);

impl Driver {
    pub(super) fn new() -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build();
        Ok(Self(Some(runtime.map_err(Error::unavailable)?)))
    }

    pub(super) fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.0
            .as_ref()
            .expect("it is taken only when dropped")
            .block_on(work)
    }

    pub(super) fn enter(&self) -> Option<EnterGuard<'_>> {
        self.0.as_ref().map(Runtime::enter)
    }
}

impl Drop for Driver {
    /// A pool may be dropped in asynchronous code, where a runtime's own drop panics.
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Calls `cancel` until the abandoned statement has `ended`. Gives how it ended and how many
/// requests that took, or `None` if the server does not answer.
pub(super) async fn cancel_until<T>(
    ended: impl Future<Output = T>,
    cancel: impl AsyncFn(),
) -> Option<(T, u32)> {
    let mut ended = std::pin::pin!(ended);
    let mut patience = GRACE;
    for requests in 0..CANCEL_ATTEMPTS {
        if let Ok(outcome) = tokio::time::timeout(patience, &mut ended).await {
            return Some((outcome, requests));
        }
        tokio::time::timeout(CONNECT_TIMEOUT, cancel()).await.ok()?;
        patience = CANCEL_INTERVAL;
    }
    None
}

pub(super) fn no_answer() -> Error {
    Error::unavailable("the database server does not answer")
}

/// An error and its causes, each said once.
pub(super) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
