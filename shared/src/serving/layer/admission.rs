//! Lets so many queries run, so many more wait their turn, and refuses the rest at once.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::body::Body;
use tower::{Layer, ServiceExt, service_fn};

use super::{Request, Stack, refusal};
use crate::serving::{Call, metrics};
use crate::{Error, ErrorKind, Result};

static RUNNING: LazyLock<Gauge> =
    LazyLock::new(|| metrics::register("queries_running", "Queries admitted", Gauge::default()));
static QUEUED: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register(
        "queries_queued",
        "Queries waiting their turn",
        Gauge::default(),
    )
});

#[derive(Clone, Copy, Debug)]
pub struct Admission {
    /// The paths of the gRPC methods that are queries. Other calls pass freely.
    pub methods: &'static [&'static str],
    pub concurrent: usize,
    pub queued: usize,
    /// The longest wait. It also parts two queries that each hold a site which the other needs.
    pub queue_timeout: Duration,
}

/// An admitted query's place, among its request's extensions. It is given up when the response
/// ends, or sooner by [`Permit::release`].
#[derive(Clone)]
pub struct Permit(Arc<Mutex<Option<Counted>>>);

impl Permit {
    /// For a query that has ended while its client is not reading.
    pub fn release(&self) {
        self.0.lock().take();
    }
}

/// A permit that shows in a gauge while it is held.
struct Counted {
    _permit: OwnedSemaphorePermit,
    gauge: &'static Gauge,
}

impl Counted {
    fn new(permit: OwnedSemaphorePermit, gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self {
            _permit: permit,
            gauge,
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.gauge.dec();
    }
}

/// The places and the queue, which all ports of a server share.
#[derive(Clone)]
pub struct Gate {
    limits: Admission,
    permits: Arc<Semaphore>,
    queue: Arc<Semaphore>,
}

impl Gate {
    pub fn new(limits: Admission) -> Self {
        LazyLock::force(&RUNNING);
        LazyLock::force(&QUEUED);
        let semaphore =
            |permits: usize| Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        Self {
            limits,
            permits: semaphore(limits.concurrent),
            queue: semaphore(limits.queued),
        }
    }

    pub async fn admit(&self, deadline: Option<Instant>) -> Result<Permit> {
        let permit = match self.permits.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => self.wait(deadline).await?,
        };
        Ok(Permit(Arc::new(Mutex::new(Some(Counted::new(
            permit, &RUNNING,
        ))))))
    }

    async fn wait(&self, deadline: Option<Instant>) -> Result<OwnedSemaphorePermit> {
        let Admission {
            concurrent,
            queued,
            queue_timeout,
            ..
        } = self.limits;
        let place = self.queue.clone().try_acquire_owned().map_err(|_| {
            Error::limit(format_args!(
                "too busy: {concurrent} queries are running and {queued} waiting"
            ))
        })?;
        let _place = Counted::new(place, &QUEUED);
        let left = deadline.map_or(Duration::MAX, |at| {
            at.saturating_duration_since(Instant::now())
        });
        match tokio::time::timeout(
            left.min(queue_timeout),
            self.permits.clone().acquire_owned(),
        )
        .await
        {
            Ok(permit) => permit.map_err(Error::internal),
            Err(_) if left < queue_timeout => Err(Error::new(
                ErrorKind::DeadlineExceeded,
                "the deadline passed in the queue",
            )),
            Err(_) => Err(Error::limit(format_args!(
                "too busy: waited {queue_timeout:?} behind {concurrent} running queries"
            ))),
        }
    }
}

impl Layer<Stack> for Gate {
    type Service = Stack;

    fn layer(&self, inner: Stack) -> Stack {
        let gate = self.clone();
        Stack::new(service_fn(move |mut request: Request| {
            let (gate, inner) = (gate.clone(), inner.clone());
            async move {
                if !gate.limits.methods.contains(&request.uri().path()) {
                    return inner.oneshot(request).await;
                }
                let deadline = request
                    .extensions()
                    .get::<Call>()
                    .and_then(|call| call.deadline);
                let permit = match gate.admit(deadline).await {
                    Ok(permit) => permit,
                    Err(error) => return Ok(refusal(error)),
                };
                request.extensions_mut().insert(permit.clone());
                let response = inner.oneshot(request).await?;
                Ok(response.map(|body| {
                    Body::new(body.map_frame(move |frame| {
                        let _held_until_the_body_ends = &permit;
                        frame
                    }))
                }))
            }
        }))
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;

    fn gate(queue_timeout: Duration) -> Gate {
        Gate::new(Admission {
            methods: &[],
            concurrent: 1,
            queued: 1,
            queue_timeout,
        })
    }

    #[tokio::test]
    async fn one_runs_one_waits_and_the_third_is_refused() {
        let gate = gate(Duration::from_secs(3600));
        let first = gate.admit(None).await.unwrap();
        let mut second = pin!(gate.admit(None));
        assert!(poll!(&mut second).is_pending());
        assert_eq!(
            gate.admit(None).await.err().unwrap().kind,
            ErrorKind::LimitExceeded
        );
        first.release();
        assert!(second.await.is_ok());
    }

    #[tokio::test]
    async fn a_wait_ends_at_the_timeout_or_the_deadline() {
        for (timeout, deadline, kind) in [
            (Duration::ZERO, None, ErrorKind::LimitExceeded),
            (
                Duration::from_secs(3600),
                Some(Instant::now()),
                ErrorKind::DeadlineExceeded,
            ),
        ] {
            let gate = gate(timeout);
            let _first = gate.admit(None).await.unwrap();
            assert_eq!(gate.admit(deadline).await.err().unwrap().kind, kind);
        }
    }
}
