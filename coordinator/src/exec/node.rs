//! A region as an operator of DataFusion's physical plan.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::memory_pool::MemoryConsumer;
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
use geofed_shared::{Error, ErrorKind};
use itertools::Itertools;
use tokio::sync::mpsc::Sender;

use super::holdings::Holdings;
use super::{Execution, Run};
use crate::plan::region::Region;
use crate::plan::search::cost::Costs;
use crate::sql::diagnose::external;

pub(crate) struct RegionPlanner(pub(crate) Arc<Execution>);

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
        Ok(node.as_any().downcast_ref::<Region>().map(|region| {
            let equivalences = EquivalenceProperties::new(Arc::clone(region.schema.inner()));
            let properties = PlanProperties::new(
                equivalences,
                Partitioning::UnknownPartitioning(1),
                EmissionType::Incremental,
                Boundedness::Bounded,
            );
            let exec = RegionExec {
                region: region.clone(),
                children: children.to_vec(),
                execution: Arc::clone(&self.0),
                properties: Arc::new(properties),
            };
            Arc::new(exec) as Arc<dyn ExecutionPlan>
        }))
    }
}

#[derive(Clone)]
struct RegionExec {
    region: Region,
    children: Vec<Arc<dyn ExecutionPlan>>,
    execution: Arc<Execution>,
    properties: Arc<PlanProperties>,
}

/// Holds one batch, so a slow reader slows the run and, through it, the sites.
pub(super) struct Output {
    schema: SchemaRef,
    sender: Sender<Result<RecordBatch>>,
}

impl Output {
    pub(super) async fn send(
        &self,
        columns: Vec<ArrayRef>,
        rows: usize,
    ) -> geofed_shared::Result<()> {
        let columns = columns
            .iter()
            .zip(self.schema.fields())
            .map(|(column, field)| arrow::compute::cast(column, field.data_type()))
            .try_collect()?;
        let batch = RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?;
        self.sender
            .send(Ok(batch))
            .await
            .map_err(|_| Error::new(ErrorKind::Cancelled, "no more rows are wanted"))
    }
}

impl RegionExec {
    async fn run(self, output: Output, context: Arc<TaskContext>) -> Result<()> {
        let (graph, execution) = (&*self.region.graph, &*self.execution);
        if !graph.is_empty() {
            let children = self
                .children
                .iter()
                .map(|child| execute_stream(Arc::clone(child), Arc::clone(&context)))
                .try_collect()?;
            let run = Run {
                graph,
                execution,
                settings: &execution.settings,
                costs: Costs::new(&graph.inputs, &execution.settings),
                holdings: Holdings::new(&graph.inputs, execution),
                output,
                trace: &self.region.trace,
                trees: Default::default(),
                working_memory: MemoryConsumer::new("the tuples of a join")
                    .register(&execution.pool),
            };
            run.run(children).await.map_err(external)?;
        }
        execution.sites.end_region();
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

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let mut stream = RecordBatchReceiverStreamBuilder::new(self.schema(), 1);
        let output = Output {
            schema: self.schema(),
            sender: stream.tx(),
        };
        stream.spawn(self.clone().run(output, context));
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
