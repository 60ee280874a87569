//! What the tasks of one part of a plan share on a worker: streams to the sites, memory and threads.
//!
//! The coordinator keeps a call open for each task. The run ends with the last of those, and stops all
//! its work.

use std::sync::{Arc, LazyLock, OnceLock};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, PlanProperties};
use datafusion_distributed::DistributedTaskContext;
use futures::{StreamExt, TryStreamExt, stream};
use geofed_catalog::Caller;
use geofed_executor::{
    QueryContext, RegionExec, RegionTask, Report, Sites, make_joins_stoppable, size_batches,
};
use geofed_logical::error::{external, recover};
use geofed_shared::Error;
use geofed_shared::interrupt::{Guard, cancellation};
use geofed_shared::protocol::SiteName;
use geofed_shared::serving::metrics::register;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::runtime::Handle;
use tokio::sync::{OnceCell, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::channel::Channels;
use crate::task::Assignment;
use crate::worker::Resources;
use crate::{codec, fault};

type PlannedTask = (Arc<dyn ExecutionPlan>, Arc<TaskContext>);

pub(crate) struct Meters {
    tasks: Gauge,
    slices: Counter,
}

pub(crate) static METERS: LazyLock<Meters> = LazyLock::new(|| Meters {
    tasks: register(
        "tasks_running",
        "Tasks of unfinished queries",
        Gauge::default(),
    ),
    slices: register("slices", "Slices of finished queries", Counter::default()),
});

pub(crate) struct Run {
    resources: Resources,
    /// The first task brings it.
    query: OnceLock<Arc<Query>>,
    tasks: Mutex<Vec<PlannedTask>>,
    ended: CancellationToken,
    _interrupts_when_dropped: Guard,
}

struct Query {
    context: Arc<QueryContext>,
    tickets: Vec<(SiteName, String)>,
    joined: OnceCell<Result<(), Error>>,
    span: tracing::Span,
}

impl Drop for Run {
    fn drop(&mut self) {
        self.ended.cancel();
        if let Some(query) = self.query.get() {
            query.context.sites.close();
            METERS.slices.inc_by(query.context.slices());
        }
        METERS.tasks.dec_by(self.tasks.get_mut().len() as i64);
    }
}

impl Run {
    pub(crate) fn new(resources: Resources) -> Self {
        Self {
            _interrupts_when_dropped: resources.interrupt.guard(),
            resources,
            query: OnceLock::new(),
            tasks: Mutex::default(),
            ended: CancellationToken::new(),
        }
    }

    /// Gives the task's number in this run, and the properties of its plan.
    pub(crate) fn take(
        &self,
        assignment: Assignment,
        plan: &[u8],
        place: Option<Arc<DistributedTaskContext>>,
    ) -> Result<(usize, Arc<PlanProperties>)> {
        let query = Arc::clone(&self.query.get_or_init(|| self.begin(assignment)).context);
        let (context, catalog) = (self.context(place)?, Arc::clone(&self.resources.catalog));
        let region = move |mut task: RegionTask| {
            for table in Arc::make_mut(&mut task.graph).inputs.tables_mut() {
                // A site that the worker lacks fails the query only if it is asked.
                table.link = catalog
                    .site(&table.site)
                    .map_or(table.link, |site| site.link());
            }
            Ok(RegionExec::new(task, Arc::clone(&query)))
        };
        let plan = codec::decode(plan, &context, Box::new(region))?;
        let plan = make_joins_stoppable(size_batches(plan)?)?;
        let (properties, mut tasks) = (Arc::clone(plan.properties()), self.tasks.lock());
        tasks.push((plan, context.into()));
        METERS.tasks.inc();
        Ok((tasks.len() - 1, properties))
    }

    fn begin(&self, assignment: Assignment) -> Arc<Query> {
        let Resources {
            catalog, memory, ..
        } = &self.resources;
        let caller = Caller {
            query_id: assignment.query_id,
            traceparent: assignment.traceparent,
            ..Caller::anonymous()
        };
        let span = tracing::info_span!("query", query_id = caller.query_id);
        let sites = Sites::new(Arc::clone(catalog), caller, false, memory);
        Arc::new(Query {
            context: QueryContext::new(assignment.settings, sites, Arc::clone(memory)).into(),
            tickets: assignment.tickets,
            joined: OnceCell::new(),
            span,
        })
    }

    /// It has no store of files, so that no plan can read or write the worker's disk.
    fn context(&self, place: Option<Arc<DistributedTaskContext>>) -> Result<TaskContext> {
        let Resources {
            cluster,
            state,
            memory,
            ..
        } = &self.resources;
        let stores = DefaultObjectStoreRegistry::new();
        stores.deregister_store(ObjectStoreUrl::local_filesystem().as_ref())?;
        let runtime = RuntimeEnvBuilder::from_runtime_env(state.runtime_env())
            .with_memory_pool(Arc::clone(memory) as _)
            .with_object_store_registry(Arc::new(stores))
            .build_arc()?;
        let channels = Channels {
            cluster: Arc::clone(cluster),
            dispatch: None,
        };
        let mut config = channels.install(state.config().clone())?;
        config
            .set_extension(place.ok_or_else(|| external(Error::internal("a task has no place")))?);
        Ok(TaskContext::from(state)
            .with_session_config(config)
            .with_runtime(runtime))
    }

    /// The partition computes on a thread of its own. Whatever stops it is an error, and never a short answer.
    pub(crate) fn execute(&self, task: usize, partition: usize) -> SendableRecordBatchStream {
        let ((plan, context), query) = (self.tasks.lock()[task].clone(), self.query.get().cloned());
        let (schema, (sender, batches)) = (plan.schema(), mpsc::channel::<RecordBatch>(1));
        let (interrupt, ended) = (self.resources.interrupt.clone(), self.ended.clone());
        let work = async move {
            let query = query.ok_or_else(cancellation)?;
            let pump = async {
                let join = || query.context.sites.join(&query.tickets);
                query.joined.get_or_init(join).await.clone()?;
                let mut batches = plan
                    .execute(partition, context)
                    .map_err(|error| recover(&error))?;
                while let Some(batch) = batches.try_next().await.map_err(|error| recover(&error))? {
                    sender.send(batch).await.map_err(|_| cancellation())?;
                }
                Ok(())
            };
            tokio::select! {
                outcome = pump.instrument(query.span.clone()) => outcome,
                () = sender.closed() => Err(cancellation()),
                () = ended.cancelled() => Err(cancellation()),
            }
        };
        let runtime = Handle::current();
        let thread =
            tokio::task::spawn_blocking(move || runtime.block_on(interrupt.run_task(work)));
        let failure = stream::once(thread).filter_map(async |joined| {
            let outcome = joined.map_err(Error::internal).flatten();
            outcome.err().map(|error| Err(fault::pack(&error)))
        });
        let batches = ReceiverStream::new(batches).map(Ok).chain(failure);
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }

    pub(crate) fn report(&self) -> Option<Report> {
        Some(self.query.get()?.context.report())
    }
}
