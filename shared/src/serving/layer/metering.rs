//! Counts each call by its method and outcome, with its duration and the bytes of its response.

use std::sync::LazyLock;
use std::time::Instant;

use http::HeaderMap;
use http_body_util::BodyExt;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use tonic::Code;
use tonic::body::Body;
use tower::{ServiceExt, service_fn};

use super::{Request, Stack};
use crate::serving::metrics::register;

type Labels = Vec<(&'static str, String)>;

struct Meters {
    calls: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram, fn() -> Histogram>,
    sent: Counter,
}

static METERS: LazyLock<Meters> = LazyLock::new(|| Meters {
    calls: register("calls", "Finished calls", Family::default()),
    seconds: register(
        "call_duration_seconds",
        "From a call's arrival to its last byte",
        Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.001, 4.0, 10))),
    ),
    sent: register("sent_bytes", "Bytes of responses", Counter::default()),
});

/// One call. It records itself when dropped, so that an abandoned call counts too.
pub struct Reading {
    path: String,
    began: Instant,
    code: Code,
}

impl Reading {
    pub fn new(method: &str) -> Self {
        Self {
            path: method.to_owned(),
            began: Instant::now(),
            code: Code::Cancelled,
        }
    }

    pub fn close<T>(mut self, outcome: &crate::Result<T>) {
        self.code = outcome
            .as_ref()
            .map_or_else(|error| error.kind.code(), |_| Code::Ok);
    }

    pub fn count_sent(bytes: usize) {
        METERS.sent.inc_by(bytes as u64);
    }

    fn note_status(&mut self, headers: &HeaderMap) {
        if let Some(status) = headers.get("grpc-status") {
            self.code = Code::from_bytes(status.as_bytes());
        }
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        // These two outcomes can come with any path, and labels must stay few.
        let method = match self.code {
            Code::Unauthenticated | Code::Unimplemented => "other",
            _ => self.path.rsplit('/').next().unwrap_or_default(),
        };
        let mut labels = vec![("method", method.to_owned())];
        METERS
            .seconds
            .get_or_create(&labels)
            .observe(self.began.elapsed().as_secs_f64());
        labels.push(("code", format!("{:?}", self.code)));
        METERS.calls.get_or_create(&labels).inc();
    }
}

pub(super) fn wrap(inner: Stack) -> Stack {
    LazyLock::force(&METERS);
    Stack::new(service_fn(move |request: Request| {
        let inner = inner.clone();
        async move {
            let mut reading = Reading::new(request.uri().path());
            let response = inner.oneshot(request).await?;
            reading.note_status(response.headers());
            Ok(response.map(|body| {
                Body::new(body.map_frame(move |frame| {
                    if let Some(data) = frame.data_ref() {
                        Reading::count_sent(data.len());
                    } else if let Some(trailers) = frame.trailers_ref() {
                        reading.note_status(trailers);
                    }
                    frame
                }))
            }))
        }
    }))
}
