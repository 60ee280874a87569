//! Picks the largest parts of a plan that workers can run, and puts a scan of their rows in their place.
//!
//! What stays is whatever only the coordinator has: temporary tables, the system catalog, a recursion, and
//! sites that it reaches through one stream.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, not_impl_err};
use datafusion::datasource::provider_as_source;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{
    SendableRecordBatchStream, SessionState, SessionStateBuilder, TaskContext,
};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, displayable};
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedExec, DistributedExt,
    DistributedLeafExec, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
    SessionStateBuilderExt, WorkerResolver,
};
use futures::future::BoxFuture;
use futures::{TryStreamExt, stream};
use geofed_catalog::Caller;
use geofed_executor::{QueryContext, RegionExec, RegionPlanner, size_batches};
use geofed_logical::error::external;
use geofed_logical::expr::any;
use geofed_planner::Region;
use geofed_planner::venue::Venue;
use geofed_shared::ErrorKind;
use geofed_shared::interrupt::checkpoint;
use geofed_shared::protocol::SiteName;
use url::Url;

use crate::channel::{Channels, Dispatch};
use crate::task::Assignment;
use crate::{Cluster, codec};

/// The partitions that each task of a shuffle has, at least and at most. Every pair of tasks has a call for each.
const SHUFFLE_PARTITIONS: (usize, usize) = (2, 4);

pub struct Distributor<'a> {
    pub cluster: &'a Arc<Cluster>,
    /// Those that were ready when the plan was made.
    pub workers: &'a [Url],
    pub caller: &'a Caller,
    pub query: &'a Arc<QueryContext>,
    pub state: &'a SessionState,
}

impl Distributor<'_> {
    /// The result says whether any part goes to the workers.
    pub async fn distribute(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        match is_wanted(&plan)? {
            true => self.largest_parts(plan, &self.session()?).await,
            false => Ok(Transformed::no(plan)),
        }
    }

    fn session(&self) -> Result<SessionState> {
        let (settings, (least, most)) = (&self.query.settings, SHUFFLE_PARTITIONS);
        let config = (self.state.config().clone())
            .with_target_partitions(settings.parallelism.clamp(least, most))
            .with_round_robin_repartition(false);
        let builder = SessionStateBuilder::new_from_existing(self.state.clone())
            .with_config(config)
            .with_query_planner(Arc::new(PortablePlanner(Arc::clone(self.query))))
            .with_distributed_worker_resolver(Workers(self.workers.to_vec()))
            .with_distributed_max_tasks_per_stage(settings.tasks())?
            // A broadcast takes an interrupted input for a whole one, and applies a limit in each task anew.
            .with_distributed_broadcast_joins(false)?
            .with_distributed_desired_task_count_handler(count_tasks)
            .with_distributed_scale_up_leaf_node_handler(split_region);
        Ok(builder.with_distributed_planner().build())
    }

    fn largest_parts<'s>(
        &'s self,
        plan: LogicalPlan,
        session: &'s SessionState,
    ) -> BoxFuture<'s, Result<Transformed<LogicalPlan>>> {
        Box::pin(async move {
            checkpoint();
            if matches!(plan, LogicalPlan::RecursiveQuery(_)) || !is_wanted(&plan)? {
                return Ok(Transformed::no(plan));
            }
            if let Some(scan) = self.whole(&plan, session).await? {
                return Ok(Transformed::yes(scan));
            }
            let mut children = Vec::new();
            for child in plan.inputs() {
                children.push(self.largest_parts(child.clone(), session).await?);
            }
            let mut children = children.into_iter();
            plan.map_children(|child| Ok(children.next().unwrap_or(Transformed::no(child))))
        })
    }

    /// `None` if the workers cannot run all of the plan.
    async fn whole(
        &self,
        plan: &LogicalPlan,
        session: &SessionState,
    ) -> Result<Option<LogicalPlan>> {
        let Some(sites) = sites_if_portable(plan)? else {
            return Ok(None);
        };
        let planned = session.query_planner().create_physical_plan(plan, session);
        let physical = match planned.await {
            Ok(physical) if physical.is::<DistributedExec>() => size_batches(physical)?,
            Ok(_) => return Ok(None),
            Err(error) => {
                tracing::debug!(%error, operator = %plan.display(), "stays at the coordinator");
                return Ok(None);
            }
        };
        let tickets = match self.query.sites.share(&sites).await {
            // One of a site's replicas may be older than the one that described it.
            Err(error) if error.kind == ErrorKind::Unsupported => return Ok(None),
            tickets => tickets.map_err(external)?,
        };
        let assignment = Assignment {
            query_id: self.caller.query_id.clone(),
            traceparent: self.caller.traceparent.clone(),
            settings: self.query.settings.clone(),
            tickets,
        };
        let channels = Channels {
            cluster: Arc::clone(self.cluster),
            dispatch: Some(Dispatch::new(assignment, Arc::clone(self.query))),
        };
        let part = Part {
            schema: physical.schema(),
            plan: physical,
            config: channels.install(session.config().clone())?,
        };
        let table = StreamingTable::try_new(Arc::clone(&part.schema), vec![Arc::new(part)])?;
        // Its columns keep their qualifiers, without which their names might clash.
        Ok(Some(LogicalPlan::TableScan(TableScan {
            table_name: "workers".into(),
            source: provider_as_source(Arc::new(table)),
            projection: None,
            projected_schema: Arc::clone(plan.schema()),
            filters: Vec::new(),
            fetch: None,
            statistics_requests: BTreeSet::new(),
        })))
    }
}

fn is_wanted(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| Ok(Region::of(node).is_some_and(|own| own.venue != Venue::Coordinator)))
}

/// The sites of a plan whose operators are all of kinds that a worker can run.
fn sites_if_portable(plan: &LogicalPlan) -> Result<Option<BTreeSet<SiteName>>> {
    use LogicalPlan::{
        Aggregate, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Union, Unnest, Window,
    };
    let mut sites = BTreeSet::new();
    let is_bound_here = plan.exists(|node| {
        Ok(match (node, Region::of(node)) {
            (_, Some(region)) => {
                sites.extend(region.graph.tables().map(|table| table.site.clone()));
                !region.graph.suits_workers()
            }
            (Aggregate(_) | Filter(_) | Join(_) | Limit(_) | Projection(_), _) => false,
            (Sort(_) | SubqueryAlias(_) | Union(_) | Unnest(_), _) => false,
            (Window(window), _) => window.window_expr.iter().any(|expr| any(expr, is_altered)),
            _ => true,
        })
    })?;
    Ok((!is_bound_here).then_some(sites))
}

/// Whether it is a call of a window function that would arrive with another meaning, and look the same. The
/// protobuf form lacks `FILTER` and `IGNORE NULLS`, and that the optimizer has reversed a function.
fn is_altered(expr: &Expr) -> bool {
    const REVERSIBLE: [&str; 6] = [
        "array_agg",
        "first_value",
        "lag",
        "last_value",
        "lead",
        "nth_value",
    ];
    let Expr::WindowFunction(call) = expr else {
        return false;
    };
    call.params.filter.is_some()
        || call.params.null_treatment.is_some()
        || call.params.distinct
        || REVERSIBLE.contains(&call.fun.name())
}

/// Gives a physical plan only if it would reach a worker unchanged.
struct PortablePlanner(Arc<QueryContext>);

impl std::fmt::Debug for PortablePlanner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PortablePlanner")
    }
}

#[async_trait]
impl QueryPlanner for PortablePlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (regions, query) = (RegionPlanner::new(Arc::clone(&self.0)), Arc::clone(&self.0));
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![regions]);
        let physical = planner.create_physical_plan(plan, session).await?;
        if physical.exists(shuffles_by_a_function)? {
            return not_impl_err!("a shuffle by a function");
        }
        let region = Box::new(move |task| Ok(RegionExec::new(task, Arc::clone(&query))));
        let copy = codec::decode(&codec::encode(&physical)?, &session.task_ctx(), region)?;
        let text = |plan: &Arc<dyn ExecutionPlan>| displayable(&**plan).indent(true).to_string();
        if text(&copy) != text(&physical) {
            return not_impl_err!("{} would become {}", text(&physical), text(&copy));
        }
        Ok(physical)
    }
}

/// `datafusion-distributed` writes the keys of a shuffle itself, and knows none of geofed's functions.
fn shuffles_by_a_function(node: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    let partitioning = node.downcast_ref().map(RepartitionExec::partitioning);
    let Some(Partitioning::Hash(keys, _)) = partitioning else {
        return Ok(false);
    };
    keys.iter().try_fold(false, |found, key| {
        Ok(found || key.exists(|part| Ok(part.is::<ScalarFunctionExpr>()))?)
    })
}

/// A region that runs whole must be in one task, or the operators above it would run more than once.
fn count_tasks(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    Some(Ok(
        match event.plan.downcast_ref::<RegionExec>()?.slices() {
            1 => DesiredTaskCountEventResponse::maximum(1),
            slices => DesiredTaskCountEventResponse::desired(slices),
        },
    ))
}

fn split_region(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let region = event.plan.downcast_ref::<RegionExec>();
    let parts = region
        .filter(|_| event.task_count > 1)?
        .split(event.task_count)?;
    let parts = parts.into_iter().map(|part| Arc::new(part) as _);
    let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), parts);
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}

struct Workers(Vec<Url>);

impl WorkerResolver for Workers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// A distributed plan, hidden from the optimizer of the plan above it.
#[derive(Debug)]
struct Part {
    plan: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    config: datafusion::prelude::SessionConfig,
}

impl PartitionStream for Part {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, outer: Arc<TaskContext>) -> SendableRecordBatchStream {
        let context = TaskContext::default()
            .with_session_config(self.config.clone())
            .with_runtime(outer.runtime_env());
        let batches = stream::iter([self.plan.execute(0, context.into())]).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.schema),
            batches,
        ))
    }
}
