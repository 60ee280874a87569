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
use arrow::datatypes::SchemaRef;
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
use geofed_planner::graph::Graph;
use geofed_planner::slice::Slice;
use geofed_planner::venue::Venue;
use geofed_shared::interrupt::checkpoint;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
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
        let task = RegionTask {
            identity: region.identity(),
            graph: Arc::clone(&region.graph),
            schema: Arc::clone(region.schema.inner()),
            venue: region.venue,
            slices: Some(region.slices.clone()).filter(|slices| !slices.is_empty()),
            partitions: region.slices.len().max(1),
        };
        self.slices.fetch_add(task.partitions, Relaxed);
        Ok(Some(Arc::new(RegionExec {
            children: children.to_vec(),
            ..RegionExec::new(task, Arc::clone(&self.query))
        })))
    }
}

/// A region, or some of its slices, as plain data.
#[derive(Clone, Serialize, Deserialize)]
pub struct RegionTask {
    identity: usize,
    pub graph: Arc<Graph>,
    schema: SchemaRef,
    venue: Venue,
    /// `None` if the region runs whole.
    slices: Option<Vec<Slice>>,
    /// Those beyond its slices are empty.
    partitions: usize,
}

#[derive(Clone)]
pub struct RegionExec {
    task: Arc<RegionTask>,
    /// They give the rows of the local inputs.
    children: Vec<Arc<dyn ExecutionPlan>>,
    query: Arc<QueryContext>,
    properties: Arc<PlanProperties>,
}

impl RegionExec {
    /// For a region without local inputs.
    pub fn new(task: RegionTask, query: Arc<QueryContext>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&task.schema)),
            Partitioning::UnknownPartitioning(task.partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self {
            task: task.into(),
            children: Vec::new(),
            query,
            properties: Arc::new(properties),
        }
    }

    pub fn task(&self) -> &RegionTask {
        &self.task
    }

    /// How many parts it can be split into.
    pub fn slices(&self) -> usize {
        self.task.slices.as_ref().map_or(1, Vec::len)
    }

    /// Gives each slice, heaviest first, to the part that has least so far. All the parts have the same
    /// number of partitions.
    pub fn split(&self, count: usize) -> Option<Vec<Self>> {
        let slices = self.task.slices.as_ref()?.iter();
        let mut parts = vec![(0.0_f64, Vec::new()); count];
        for slice in slices.sorted_by(|a, b| b.weight.total_cmp(&a.weight)) {
            let (weight, own) = parts.iter_mut().min_by(|a, b| a.0.total_cmp(&b.0))?;
            *weight += slice.weight;
            own.push(slice.clone());
        }
        let partitions = parts.iter().map(|(_, own)| own.len()).max()?;
        let part = |(_, slices)| {
            let task = RegionTask {
                slices: Some(slices),
                partitions,
                ..RegionTask::clone(&self.task)
            };
            Self::new(task, Arc::clone(&self.query))
        };
        Some(parts.into_iter().map(part).collect())
    }

    /// The channel holds one batch, so a slow reader slows the slice and, through it, the sites.
    async fn run(
        self,
        partition: usize,
        reader: Sender<Result<RecordBatch>>,
        context: Arc<TaskContext>,
    ) -> Result<()> {
        let (task, query) = (&*self.task, &*self.query);
        let graph = match task.slices.as_ref().map(|slices| slices.get(partition)) {
            Some(Some(slice)) => Cow::Owned(slice.restrict(&task.graph)),
            Some(None) => return Ok(()),
            None => Cow::Borrowed(&*task.graph),
        };
        query.slices.fetch_add(1, Relaxed);
        if !graph.is_empty() {
            let children = self
                .children
                .iter()
                .map(|child| execute_stream(Arc::clone(child), Arc::clone(&context)));
            let settings = query.settings.for_region(task.venue);
            let cx = SliceContext::new(query, &settings, task.identity, &graph);
            let mut batches =
                output::rows(&cx, phase::run(&cx, children.try_collect()?), self.schema());
            while let Some(batch) = batches.try_next().await.map_err(external)? {
                checkpoint();
                query.rows.fetch_add(batch.num_rows() as u64, Relaxed);
                if reader.send(Ok(batch)).await.is_err() {
                    break;
                }
            }
        }
        query.sites.end_slice();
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
