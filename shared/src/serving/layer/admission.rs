//! Lets so many queries run, so many more wait their turn, and refuses the rest at once.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, LazyLock, Weak};
use std::time::{Duration, Instant};

use futures::FutureExt;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::unconstrained;
use tonic::body::Body;
use tower::{Layer, ServiceExt, service_fn};

use super::{Request, Stack, refusal};
use crate::protocol::TICKET_HEADER;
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
    /// How many of those one user may have.
    pub per_user: usize,
    pub queued: usize,
    /// The longest wait.
    pub queue_timeout: Duration,
}

/// An admitted query's place, among its request's extensions. It is given up when the response
/// ends, unless the service [takes](Permit::take) it.
#[derive(Clone)]
pub struct Permit(Arc<Mutex<Option<Counted>>>);

impl Permit {
    /// The same place, given up when the result is dropped.
    #[must_use]
    pub fn take(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().take())))
    }
}

/// Permits that show as one in a gauge while they are held.
struct Counted {
    _permits: Vec<OwnedSemaphorePermit>,
    gauge: &'static Gauge,
}

impl Counted {
    fn new(permits: Vec<OwnedSemaphorePermit>, gauge: &'static Gauge) -> Self {
        gauge.inc();
        Self {
            _permits: permits,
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
    /// The share of each user who has a query.
    users: Arc<Mutex<HashMap<String, Weak<Semaphore>>>>,
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)))
}

impl Gate {
    pub fn new(limits: Admission) -> Self {
        LazyLock::force(&RUNNING);
        LazyLock::force(&QUEUED);
        Self {
            limits,
            permits: semaphore(limits.concurrent),
            queue: semaphore(limits.queued),
            users: Arc::default(),
        }
    }

    /// A query that waits for its user's share stands in no other user's way.
    pub async fn admit(&self, user: Option<&str>, deadline: Option<Instant>) -> Result<Permit> {
        let share = user.map(|user| self.share_of(user));
        let mut entry = pin!(unconstrained(async {
            let mut permits = Vec::new();
            for semaphore in share.into_iter().chain([self.permits.clone()]) {
                permits.push(semaphore.acquire_owned().await.map_err(Error::internal)?);
            }
            let counted = Counted::new(permits, &RUNNING);
            Ok(Permit(Arc::new(Mutex::new(Some(counted)))))
        }));
        match entry.as_mut().now_or_never() {
            Some(admitted) => admitted,
            None => self.wait(entry, deadline).await,
        }
    }

    fn share_of(&self, user: &str) -> Arc<Semaphore> {
        let mut users = self.users.lock();
        users.get(user).and_then(Weak::upgrade).unwrap_or_else(|| {
            let share = semaphore(self.limits.per_user);
            users.retain(|_, share| share.strong_count() > 0);
            users.insert(user.to_owned(), Arc::downgrade(&share));
            share
        })
    }

    async fn wait(
        &self,
        entry: impl Future<Output = Result<Permit>>,
        deadline: Option<Instant>,
    ) -> Result<Permit> {
        let Admission {
            concurrent,
            per_user,
            queued,
            queue_timeout,
            ..
        } = self.limits;
        let running = || match self.permits.available_permits() {
            0 => format!("{concurrent} running queries"),
            _ => format!("{per_user} running queries of your own"),
        };
        let place = self.queue.clone().try_acquire_owned().map_err(|_| {
            Error::limit(format_args!(
                "too busy: {queued} queries are waiting behind {}",
                running()
            ))
        })?;
        let _place = Counted::new(vec![place], &QUEUED);
        let left = deadline.map_or(Duration::MAX, |at| {
            at.saturating_duration_since(Instant::now())
        });
        match tokio::time::timeout(left.min(queue_timeout), entry).await {
            Ok(permit) => permit,
            Err(_) if left < queue_timeout => Err(Error::new(
                ErrorKind::DeadlineExceeded,
                "the deadline passed in the queue",
            )),
            Err(_) => Err(Error::limit(format_args!(
                "too busy: waited {queue_timeout:?} behind {}",
                running()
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
                // A stream with a ticket shares its query's place, or the service refuses it at once.
                if !gate.limits.methods.contains(&request.uri().path())
                    || request.headers().contains_key(TICKET_HEADER)
                {
                    return inner.oneshot(request).await;
                }
                let deadline = request
                    .extensions()
                    .get::<Call>()
                    .and_then(|call| call.deadline);
                let permit = match gate.admit(None, deadline).await {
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
    use futures::poll;

    use super::*;

    fn gate(queue_timeout: Duration) -> Gate {
        Gate::new(Admission {
            methods: &[],
            concurrent: 1,
            per_user: 1,
            queued: 1,
            queue_timeout,
        })
    }

    #[tokio::test]
    async fn one_runs_one_waits_and_the_third_is_refused() {
        let gate = gate(Duration::from_secs(3600));
        let first = gate.admit(None, None).await.unwrap();
        let mut second = pin!(gate.admit(None, None));
        assert!(poll!(&mut second).is_pending());
        assert_eq!(
            gate.admit(None, None).await.err().unwrap().kind,
            ErrorKind::LimitExceeded
        );
        drop(first.take());
        assert!(second.await.is_ok());
    }

    #[tokio::test]
    async fn a_user_at_the_limit_waits_and_lets_others_pass() {
        let gate = Gate::new(Admission {
            concurrent: 2,
            ..gate(Duration::from_secs(3600)).limits
        });
        let first = gate.admit(Some("ann"), None).await.unwrap();
        let mut second = pin!(gate.admit(Some("ann"), None));
        assert!(poll!(&mut second).is_pending());
        let third = gate.admit(Some("ann"), None).await.err().unwrap();
        assert!(third.message.ends_with("of your own"), "{third}");
        assert!(gate.admit(Some("bob"), None).await.is_ok());
        drop(first);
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
            let _first = gate.admit(None, None).await.unwrap();
            assert_eq!(gate.admit(None, deadline).await.err().unwrap().kind, kind);
        }
    }
}
