//! Shortens the batches of DataFusion's operators where they would copy a large value into every row.
//!
//! DataFusion sizes batches by rows. A projection of a large constant, or a join with a large row, would
//! make gigabytes of one batch before anything could stop it.
//!
//! Each batch that passes is also a checkpoint, which DataFusion's own sources of rows lack.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::{BinaryExpr, InListExpr, Literal};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::work_table::WorkTableExec;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryStreamExt, stream};
use geofed_logical::constant::LargeConstant;
use geofed_shared::interrupt::checkpoint;

use crate::rows::array_bytes;

/// The copies in one batch have at most this many bytes, unless it has only one row.
const COPIED_BYTES: usize = 16 << 20;

/// A narrower constant fits that in any batch that DataFusion makes.
const NARROW_BYTES: usize = 1 << 10;

pub fn size_batches(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let sized = plan.transform_up(|node| {
        let mut constants = 0;
        node.apply_expressions(&mut |expr| {
            constants += copied_bytes(expr);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let row_bytes = Arc::new(AtomicUsize::new(constants));
        let through = |input: &Arc<dyn ExecutionPlan>, role| {
            Arc::new(WideRowsExec {
                input: Arc::clone(input),
                row_bytes: Arc::clone(&row_bytes),
                role,
            }) as _
        };
        if node.is::<LazyMemoryExec>() || node.is::<WorkTableExec>() {
            return Ok(Transformed::yes(through(&node, Role::Split)));
        }
        // These read all of their left input before they read the right.
        let is_join = node.is::<CrossJoinExec>()
            || node.is::<HashJoinExec>()
            || node.is::<NestedLoopJoinExec>();
        let children = match node.children()[..] {
            [left, right] if is_join => {
                vec![through(left, Role::Measure), through(right, Role::Split)]
            }
            [input] if constants > NARROW_BYTES => vec![through(input, Role::Split)],
            _ => return Ok(Transformed::no(node)),
        };
        replace_children_if_necessary(node, children).map(Transformed::yes)
    });
    Ok(sized?.data)
}

/// The bytes of the constants that an expression may copy for each row. Functions and operators take
/// theirs as they are.
pub(crate) fn copied_bytes(expr: &Arc<dyn PhysicalExpr>) -> usize {
    if let Some(value) = constant(expr) {
        return value.size() - size_of_val(value);
    }
    let takes_constants =
        expr.is::<ScalarFunctionExpr>() || expr.is::<BinaryExpr>() || expr.is::<InListExpr>();
    let operands = expr.children().into_iter();
    operands
        .filter(|operand| !(takes_constants && constant(operand).is_some()))
        .map(copied_bytes)
        .sum()
}

fn constant(expr: &Arc<dyn PhysicalExpr>) -> Option<&ScalarValue> {
    match expr.downcast_ref::<ScalarFunctionExpr>() {
        Some(call) => LargeConstant::of(call.fun()),
        None => expr.downcast_ref().map(Literal::value),
    }
}

/// For an array or a record it is the mean.
fn widest_value(array: &ArrayRef) -> usize {
    let widest = match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().offsets().lengths().max(),
        DataType::Binary => array.as_binary::<i32>().offsets().lengths().max(),
        DataType::LargeBinary => array.as_binary::<i64>().offsets().lengths().max(),
        nested if nested.is_nested() => array_bytes(array).checked_div(array.len()),
        _ => None,
    };
    widest.unwrap_or(0)
}

#[derive(Clone, Copy, Debug)]
enum Role {
    /// Notes the widest row that passes.
    Measure,
    /// Cuts each batch so that a copy of the widest row can be added to each of its rows.
    Split,
}

/// It passes all its rows on.
#[derive(Clone, Debug)]
pub struct WideRowsExec {
    input: Arc<dyn ExecutionPlan>,
    row_bytes: Arc<AtomicUsize>,
    role: Role,
}

impl WideRowsExec {
    fn pieces(&self, batch: RecordBatch) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let rows = batch.num_rows();
        let length = match self.role {
            Role::Measure => {
                let widest = batch.columns().iter().map(widest_value).sum();
                self.row_bytes.fetch_max(widest, Relaxed);
                rows
            }
            Role::Split => COPIED_BYTES / self.row_bytes.load(Relaxed).max(1),
        };
        let length = length.max(1);
        (0..rows).step_by(length).map(move |start| {
            checkpoint();
            Ok(batch.slice(start, length.min(rows - start)))
        })
    }
}

impl ExecutionPlan for WideRowsExec {
    fn name(&self) -> &str {
        "WideRowsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(
        self: Arc<Self>,
        mut children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self {
            input: children.swap_remove(0),
            ..(*self).clone()
        }))
    }

    fn execute(
        &self,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (this, batches) = (self.clone(), self.input.execute(partition, task)?);
        let pieces = batches.map_ok(move |batch| stream::iter(this.pieces(batch)));
        Ok(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            pieces.try_flatten().boxed(),
        )))
    }
}

impl DisplayAs for WideRowsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}
