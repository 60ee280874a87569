//! The calls to a worker, from the coordinator or from another worker.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::prelude::SessionConfig;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, DistributedExt, ExecuteTaskRequest,
    GetWorkerInfoRequest, GetWorkerInfoResponse, MaybeEncoded, ProducerHead, SetPlanRequest,
    WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use geofed_executor::QueryContext;
use geofed_logical::error::external;
use geofed_shared::Error;
use geofed_shared::serving::{Remote, compute};
use http::{HeaderMap, HeaderValue, Request};
use parking_lot::Mutex;
use tower::{ServiceExt, service_fn};
use url::Url;
use uuid::Uuid;

use crate::members::{WINDOW, name};
use crate::task::{self, Assignment, TaskCodec, TaskExec};
use crate::{Cluster, RUN_HEADER, VERSION, VERSION_HEADER, fault};

pub(crate) fn client(remote: Remote) -> Box<dyn WorkerChannel> {
    let call = move |mut request: Request<_>| {
        if let Ok(version) = HeaderValue::from_str(&VERSION) {
            request.headers_mut().insert(VERSION_HEADER, version);
        }
        let response = remote.clone().oneshot(request);
        // The client's type has no room for our errors, so they come as the worker's own would.
        async move { Ok(response.await.unwrap_or_else(tonic::Status::into_http)) }
    };
    create_worker_client(BoxCloneSyncChannel::new(service_fn(call)))
}

/// What the coordinator gives to all the tasks of one part of a plan, and where their reports go.
pub(crate) struct Dispatch {
    id: Uuid,
    assignment: Assignment,
    query: Arc<QueryContext>,
    /// The tasks on a worker all give the same report.
    reported: Mutex<BTreeSet<Url>>,
}

impl Dispatch {
    pub(crate) fn new(assignment: Assignment, query: Arc<QueryContext>) -> Arc<Self> {
        Arc::new(Self {
            id: Uuid::new_v4(),
            assignment,
            query,
            reported: Mutex::default(),
        })
    }
}

#[derive(Clone)]
pub(crate) struct Channels {
    pub(crate) cluster: Arc<Cluster>,
    /// `None` on a worker, which reads other tasks' rows but hands out none.
    pub(crate) dispatch: Option<Arc<Dispatch>>,
}

impl Channels {
    pub(crate) fn install(self, config: SessionConfig) -> Result<SessionConfig> {
        config
            .with_distributed_channel_resolver(self)
            .with_distributed_user_codec(TaskCodec::default())
            .with_distributed_worker_connection_buffer_budget_bytes(WINDOW as usize)
    }
}

#[async_trait]
impl ChannelResolver for Channels {
    async fn get_worker_client_for_url(&self, worker: &Url) -> Result<Box<dyn WorkerChannel>> {
        let remote = self.cluster.channel(worker);
        Ok(Box::new(Channel {
            client: client(remote.map_err(|error| external(fault::blame(worker, error)))?),
            worker: worker.clone(),
            dispatch: self.dispatch.clone(),
        }))
    }
}

struct Channel {
    client: Box<dyn WorkerChannel>,
    worker: Url,
    dispatch: Option<Arc<Dispatch>>,
}

impl Channel {
    fn unpack(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let worker = self.worker.clone();
        move |error| external(fault::unpack(&error, &worker))
    }
}

#[async_trait]
impl WorkerChannel for Channel {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        mut request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let (Some(dispatch), MaybeEncoded::Decoded(plan)) = (self.dispatch.clone(), &request.plan)
        else {
            return internal_err!("only a coordinator hands out tasks");
        };
        let task = compute(|| TaskExec::to_send(&dispatch.assignment, plan))?;
        request.plan = MaybeEncoded::Decoded(Arc::new(task));
        let (worker, unpack) = (self.worker.clone(), self.unpack());
        let run = HeaderValue::try_from(format!("{}/{}", dispatch.id, name(&worker)));
        headers.insert(RUN_HEADER, run.map_err(Error::internal).map_err(external)?);

        let replies = self
            .client
            .coordinator_channel(headers, request, messages, metrics, context);
        let replies = replies.await.map_err(&unpack)?.map_err(unpack);
        let note = move |reply: &WorkerToCoordinatorMsg| {
            if let WorkerToCoordinatorMsg::TaskMetrics(metrics) = reply
                && let Some(report) = task::report_in(metrics)
                && dispatch.reported.lock().insert(worker.clone())
            {
                dispatch.query.add_report(name(&worker), report);
            }
        };
        Ok(replies.inspect_ok(note).boxed())
    }

    /// Each partition gets a call of its own. On a shared one, a partition that is not being read would
    /// hold up the one that a merge waits for.
    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let mut all = Vec::new();
        for partition in request.target_partition_start..request.target_partition_end {
            let request = ExecuteTaskRequest {
                task_key: request.task_key,
                target_partition_start: partition,
                target_partition_end: partition + 1,
                // The task's plan has its repartitioning already.
                producer_head: ProducerHead::None,
            };
            let call = self
                .client
                .execute_task(headers.clone(), request, metrics.clone(), context);
            for batches in call.await.map_err(self.unpack())? {
                all.push(batches.map_err(self.unpack()).boxed());
            }
        }
        Ok(all)
    }

    async fn get_worker_info(
        &mut self,
        request: GetWorkerInfoRequest,
    ) -> Result<GetWorkerInfoResponse> {
        self.client.get_worker_info(request).await
    }
}
