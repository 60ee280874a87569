//! An agent inside the coordinator's process, called as if it were a channel.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::BoxFuture;
use geofed_agent::Agent;
use geofed_shared::Error;
use http::{Request, Response};
use tokio::sync::OnceCell;
use tonic::Status;
use tonic::body::Body;
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt};

type AgentService = BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>;

/// It opens its source at the first call, and tries again at each call until that works.
#[derive(Clone)]
pub(crate) struct Embedded {
    source: Arc<str>,
    service: Arc<OnceCell<AgentService>>,
}

impl Embedded {
    pub(crate) fn new(source: String) -> Self {
        Self {
            source: source.into(),
            service: Arc::default(),
        }
    }
}

impl Service<Request<Body>> for Embedded {
    type Response = Response<Body>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Body>, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Self { source, service } = self.clone();
        async move {
            let open = || async {
                Ok::<_, Error>(AgentService::new(
                    Agent::open(&source).await?.services().routes,
                ))
            };
            let service = service.get_or_try_init(open).await?.clone();
            let Ok(response) = service.oneshot(request).await;
            Ok(response)
        }
        .boxed()
    }
}
