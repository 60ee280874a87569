//! Puts a checkpoint into the filter of each of DataFusion's joins.
//!
//! A join whose filter passes nothing can compare billions of pairs without reading or giving a batch.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder,
};
use geofed_shared::interrupt::checkpoint;

/// The result cannot be sent to a worker, which does this to its own plan.
pub fn make_joins_stoppable(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let changed = plan.transform_up(|node| {
        if let Some(join) = node.downcast_ref::<HashJoinExec>()
            && let Some(filter) = join.filter()
        {
            let join = join.builder().with_filter(Some(stoppable(filter)));
            join.build_exec().map(Transformed::yes)
        } else if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>()
            && let Some(filter) = join.filter()
        {
            let join = NestedLoopJoinExecBuilder::from(join).with_filter(Some(stoppable(filter)));
            Ok(Transformed::yes(Arc::new(join.build()?) as _))
        } else {
            Ok(Transformed::no(node))
        }
    });
    Ok(changed?.data)
}

fn stoppable(filter: &JoinFilter) -> JoinFilter {
    JoinFilter::new(
        Arc::new(AfterCheckpoint(Arc::clone(filter.expression()))),
        filter.column_indices().to_vec(),
        Arc::clone(filter.schema()),
    )
}

/// It has the value of the expression within.
#[derive(Debug, Eq)]
struct AfterCheckpoint(Arc<dyn PhysicalExpr>);

impl PhysicalExpr for AfterCheckpoint {
    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        checkpoint();
        self.0.evaluate(batch)
    }

    fn return_field(&self, input: &Schema) -> Result<FieldRef> {
        self.0.return_field(input)
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.0]
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn PhysicalExpr>>,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        Ok(Arc::new(Self(children.swap_remove(0))))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt_sql(f)
    }
}

impl PartialEq for AfterCheckpoint {
    fn eq(&self, other: &Self) -> bool {
        self.0.eq(&other.0)
    }
}

impl Hash for AfterCheckpoint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl fmt::Display for AfterCheckpoint {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}
