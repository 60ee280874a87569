//! A worker's service. It takes tasks only from its own cluster, and only of its own version.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, LazyLock, Weak};
use std::task::{Context, Poll};

use datafusion::execution::SessionState;
use datafusion_distributed::{DistributedExt, Worker, WorkerQueryContext};
use futures::FutureExt;
use futures::future::BoxFuture;
use geofed_catalog::Catalog;
use geofed_executor::MemoryBudget;
use geofed_shared::interrupt::Interrupt;
use geofed_shared::protocol::FILE_DESCRIPTOR_SET;
use geofed_shared::serving::{Call, Services, logs};
use geofed_shared::{Error, Result};
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tonic::Status;
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::service::Routes;
use tower::util::BoxCloneSyncService;
use tower::{Service, ServiceExt};

use crate::run::{METERS, Run};
use crate::task::TaskCodec;
use crate::{Cluster, RUN_HEADER, VERSION, VERSION_HEADER};

/// The process that a worker runs in, whose config may change.
pub trait Host: Send + Sync + 'static {
    fn cluster(&self) -> Arc<Cluster>;

    /// For one more query. There is no queue, since a query that waited here would hold its places at
    /// the other workers.
    fn resources(&self) -> Resources;
}

pub struct Resources {
    pub catalog: Arc<Catalog>,
    pub cluster: Arc<Cluster>,
    pub state: SessionState,
    pub memory: Arc<MemoryBudget>,
    pub interrupt: Interrupt,
}

pub fn services(host: impl Host) -> Services {
    LazyLock::force(&METERS);
    let runs = Arc::<Runs>::default();
    let known = Arc::clone(&runs);
    let session = move |task: WorkerQueryContext| {
        let codec = TaskCodec(known.named_in(&task.headers));
        std::future::ready(Ok(task.builder.with_distributed_user_codec(codec).build()))
    };
    let worker = Worker::from_session_builder(session).with_version(VERSION.as_str());
    Services {
        routes: Routes::new(Guarded {
            host: Arc::new(host),
            runs,
            service: BoxCloneSyncService::new(worker.into_worker_server()),
        }),
        names: &[],
        descriptors: FILE_DESCRIPTOR_SET,
        gate: None,
    }
}

#[derive(Default)]
struct Runs(Mutex<HashMap<HeaderValue, Weak<Run>>>);

impl Runs {
    fn named_in(&self, headers: &HeaderMap) -> Weak<Run> {
        let run = |name| self.0.lock().get(name).cloned();
        headers.get(RUN_HEADER).and_then(run).unwrap_or_default()
    }

    fn begin_or_join(&self, name: &HeaderValue, host: &dyn Host) -> Arc<Run> {
        let mut runs = self.0.lock();
        runs.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let run = Arc::new(Run::new(host.resources()));
            runs.retain(|_, run| run.strong_count() > 0);
            runs.insert(name.clone(), Arc::downgrade(&run));
            run
        })
    }
}

#[derive(Clone)]
struct Guarded {
    host: Arc<dyn Host>,
    runs: Arc<Runs>,
    service: BoxCloneSyncService<Request<Body>, Response<Body>, Infallible>,
}

impl NamedService for Guarded {
    const NAME: &str = "worker.WorkerService";
}

impl Guarded {
    /// An analyst may have a token that this server knows, so a known name is not enough.
    fn check(&self, request: &Request<Body>) -> Result<()> {
        let (call, cluster) = (request.extensions().get::<Call>(), self.host.cluster());
        if let Some(Call {
            identity: Some(caller),
            peer,
            ..
        }) = call
            && caller.name != cluster.config.identity
        {
            let error = Error::denied(format_args!(
                "a worker takes calls only from the name in its cluster.identity, and not from {}",
                caller.name
            ));
            logs::audit_refusal(*peer, Some(&caller.name), None, &error);
            return Err(error);
        }
        let version = request.headers().get(VERSION_HEADER);
        match version.is_some_and(|theirs| *theirs == *VERSION) {
            true => Ok(()),
            false => Err(Error::unsupported(format_args!(
                "a worker takes calls only from its own version, which is {}",
                *VERSION
            ))),
        }
    }
}

impl Service<Request<Body>> for Guarded {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        if let Err(error) = self.check(&request) {
            return std::future::ready(Ok(Status::from(error).into_http())).boxed();
        }
        let name = request.headers().get(RUN_HEADER);
        let run = name.map(|name| self.runs.begin_or_join(name, &*self.host));
        let response = self.service.clone().oneshot(request);
        async move {
            Ok(response.await?.map(|body| {
                Body::new(body.map_frame(move |frame| {
                    let _held_until_the_body_ends = &run;
                    frame
                }))
            }))
        }
        .boxed()
    }
}
