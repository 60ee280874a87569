//! One task, as `datafusion-distributed` sees it: a single operator that holds a plan and all that a worker
//! must know to run it.

use std::fmt;
use std::sync::{Arc, Weak};

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::metrics::{Count, Label, Metric, MetricValue, MetricsSet};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_distributed::{DistributedTaskContext, TaskMetrics};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use geofed_executor::Report;
use geofed_logical::error::recover;
use geofed_logical::message::{from_bytes, to_bytes};
use geofed_planner::settings::Settings;
use geofed_shared::interrupt::cancellation;
use geofed_shared::protocol::SiteName;
use geofed_shared::serving::compute;
use serde::{Deserialize, Serialize};

use crate::run::Run;
use crate::{codec, fault};

/// The label of the metric that carries a worker's report.
const REPORT: &str = "geofed_report";

/// The analyst is not named here. Each site knows them from the coordinator's stream.
#[derive(Serialize, Deserialize)]
pub(crate) struct Assignment {
    pub(crate) query_id: String,
    pub(crate) traceparent: Option<String>,
    pub(crate) settings: Settings,
    pub(crate) tickets: Vec<(SiteName, String)>,
}

pub(crate) struct TaskExec {
    properties: Arc<PlanProperties>,
    content: Content,
}

enum Content {
    /// At the coordinator: the assignment and the plan.
    Bytes(Vec<u8>),
    /// On a worker: the task's number in its run. A worker's cache of tasks frees them late, so the
    /// run owns their plans.
    Taken(Weak<Run>, usize),
}

impl TaskExec {
    pub(crate) fn to_send(assignment: &Assignment, plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        Ok(Self {
            properties: Arc::clone(plan.properties()),
            content: Content::Bytes(to_bytes(&(assignment, codec::encode(plan)?))?),
        })
    }

    fn run(&self) -> Option<(Arc<Run>, usize)> {
        match &self.content {
            Content::Taken(run, task) => Some((run.upgrade()?, *task)),
            Content::Bytes(_) => None,
        }
    }
}

pub(crate) fn report_in(metrics: &TaskMetrics) -> Option<Report> {
    let own = metrics.pre_order_plan_metrics.first()?;
    let mut labels = own.iter().flat_map(|metric| metric.labels());
    let report = labels.find(|label| label.name() == REPORT)?;
    from_bytes(&BASE64_STANDARD.decode(report.value()).ok()?).ok()
}

impl ExecutionPlan for TaskExec {
    fn name(&self) -> &str {
        "TaskExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        _: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (run, task) = self.run().ok_or_else(|| fault::pack(&cancellation()))?;
        Ok(run.execute(task, partition))
    }

    /// It is called once the query has all its rows.
    fn metrics(&self) -> Option<MetricsSet> {
        let report = to_bytes(&self.run()?.0.report()?).ok()?;
        let value = MetricValue::Count {
            name: REPORT.into(),
            count: Count::new(),
        };
        let label = Label::new(REPORT, BASE64_STANDARD.encode(report));
        let mut metrics = MetricsSet::new();
        metrics.push(Metric::new_with_labels(value, None, vec![label]).into());
        Some(metrics)
    }
}

impl DisplayAs for TaskExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl fmt::Debug for TaskExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// On a worker, it has the run that takes the task.
#[derive(Debug, Default)]
pub(crate) struct TaskCodec(pub(crate) Weak<Run>);

impl PhysicalExtensionCodec for TaskCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        to: &mut Vec<u8>,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(Content::Bytes(bytes)) = node.downcast_ref().map(|task: &TaskExec| &task.content)
        else {
            return internal_err!("{} is no task", node.name());
        };
        to.extend(bytes);
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let run = self
            .0
            .upgrade()
            .ok_or_else(|| fault::pack(&cancellation()))?;
        let place = context
            .session_config()
            .get_extension::<DistributedTaskContext>();
        let taken = compute(|| {
            let (assignment, plan): (_, Vec<u8>) = from_bytes(bytes)?;
            run.take(assignment, &plan, place)
        });
        let (task, properties) = taken.map_err(|error| fault::pack(&recover(&error)))?;
        Ok(Arc::new(TaskExec {
            properties,
            content: Content::Taken(self.0.clone(), task),
        }))
    }
}
