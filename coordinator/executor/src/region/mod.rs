//! Takes a region of a logical plan, and gives an operator of DataFusion's physical plan, with one
//! partition for each slice.
//!
//! A slice runs its [`phase`]s as a pipeline. Each conjunction of a phase is solved in [`rounds`].

mod distinct;
mod observe;
mod phase;
mod rounds;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};
use futures::TryStreamExt;
use geofed_logical::error::external;
use geofed_planner::Region;
use itertools::Itertools;
use tokio::sync::mpsc::Sender;

use crate::context::SliceContext;
use crate::{QueryContext, output};

pub struct RegionPlanner {
    query: Arc<QueryContext>,
    slices: AtomicUsize,
}

impl RegionPlanner {
    pub fn new(query: Arc<QueryContext>) -> Arc<Self> {
        let slices = AtomicUsize::new(0);
        Arc::new(Self { query, slices })
    }

    /// Of all the regions that it has planned.
    pub fn slices(&self) -> usize {
        self.slices.load(Relaxed)
    }
}

#[async_trait]
impl ExtensionPlanner for RegionPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        children: &[Arc<dyn ExecutionPlan>],
        _: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(region) = node.as_any().downcast_ref::<Region>() else {
            return Ok(None);
        };
        let slices = region.slices.len().max(1);
        self.slices.fetch_add(slices, Relaxed);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(region.schema.inner())),
            Partitioning::UnknownPartitioning(slices),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Some(Arc::new(RegionExec {
            region: region.clone(),
            children: children.to_vec(),
            query: Arc::clone(&self.query),
            properties: Arc::new(properties),
        })))
    }
}

#[derive(Clone)]
struct RegionExec {
    region: Region,
    /// They give the rows of the local inputs.
    children: Vec<Arc<dyn ExecutionPlan>>,
    query: Arc<QueryContext>,
    properties: Arc<PlanProperties>,
}

impl RegionExec {
    /// The channel holds one batch, so a slow reader slows the slice and, through it, the sites.
    async fn run(
        self,
        slice: usize,
        reader: Sender<Result<RecordBatch>>,
        task: Arc<TaskContext>,
    ) -> Result<()> {
        let whole = &*self.region.graph;
        let graph = match self.region.slices.get(slice) {
            Some(slice) => Cow::Owned(slice.restrict(whole)),
            None => Cow::Borrowed(whole),
        };
        if !graph.is_empty() {
            let children = self
                .children
                .iter()
                .map(|child| execute_stream(Arc::clone(child), Arc::clone(&task)));
            let cx = SliceContext::new(&self.query, self.region.identity(), &graph);
            let mut batches =
                output::rows(&cx, phase::run(&cx, children.try_collect()?), self.schema());
            while let Some(batch) = batches.try_next().await.map_err(external)? {
                if reader.send(Ok(batch)).await.is_err() {
                    break;
                }
            }
        }
        self.query.sites.end_slice();
        Ok(())
    }
}

impl ExecutionPlan for RegionExec {
    fn name(&self) -> &str {
        "FederatedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.children.iter().collect()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            children,
            ..(*self).clone()
        }))
    }

    fn execute(&self, slice: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut stream = RecordBatchReceiverStreamBuilder::new(self.schema(), 1);
        stream.spawn(self.clone().run(slice, stream.tx(), task));
        Ok(stream.build())
    }
}

impl DisplayAs for RegionExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for RegionExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
