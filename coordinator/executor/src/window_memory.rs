//! Counts the large results of window functions against the query's memory, before DataFusion copies them.
//!
//! A window gives each row its own copy of a text, shape or array, and makes all the copies of a partition
//! in one step. `array_agg(x) OVER ()` would so take the square of its input before any checkpoint.

use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::function::{
    AccumulatorArgs, PartitionEvaluatorArgs, WindowUDFFieldArgs,
};
use datafusion::logical_expr::window_state::WindowAggState;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, LogicalPlan,
    PartitionEvaluator, Signature, WindowFrame, WindowFrameBound, WindowFrameUnits,
    WindowFunctionDefinition, WindowUDF, WindowUDFImpl,
};
use geofed_shared::interrupt::checkpoint;

use crate::rows::array_bytes;

/// Smaller results take memory in proportion to the rows.
const LARGE_BYTES: usize = 1 << 10;

/// The results are held singly, and then once more as an array.
const COPIES: usize = 2;

/// What is counted stays so until the query ends. The result cannot be sent to a worker.
pub fn count_window_results(plan: LogicalPlan, pool: &Arc<dyn MemoryPool>) -> Result<LogicalPlan> {
    let counted = plan.transform_up(|node| {
        let LogicalPlan::Window(window) = &node else {
            return Ok(Transformed::no(node));
        };
        let schema = Arc::clone(window.input.schema());
        let memory = Arc::new(MemoryConsumer::new("a window's results").register(pool));
        node.map_expressions(|expr| {
            expr.transform_up(|mut part| {
                if matches!(part, Expr::WindowFunction(_))
                    && !part.get_type(&schema)?.is_primitive()
                    && let Expr::WindowFunction(call) = &mut part
                {
                    count(call, Arc::clone(&memory));
                }
                Ok(Transformed::yes(part))
            })
        })
    });
    Ok(counted?.data)
}

fn count(call: &mut WindowFunction, memory: Arc<MemoryReservation>) {
    let frame = &call.params.window_frame;
    let has_no_order = frame.units == WindowFrameUnits::Range && call.params.order_by.is_empty();
    let is_whole = [&frame.start_bound, &frame.end_bound].iter().all(|bound| {
        bound.is_unbounded() || has_no_order && **bound == WindowFrameBound::CurrentRow
    });
    let mut counter = Counter {
        memory,
        is_shared: false,
    };
    match &mut call.fun {
        WindowFunctionDefinition::AggregateUDF(function) => {
            counter.is_shared = is_whole && call.params.filter.is_none();
            // An accumulator does not see the rows that a filter drops, so it must be asked for each row.
            if is_whole && !counter.is_shared {
                call.params.window_frame = WindowFrame::new_bounds(
                    WindowFrameUnits::Rows,
                    WindowFrameBound::Preceding(ScalarValue::UInt64(None)),
                    WindowFrameBound::Following(u64::from(u32::MAX).into()),
                );
            }
            *function = AggregateUDF::from(Counted(Arc::clone(function), counter)).into();
        }
        // The others give each value of their input at most once.
        WindowFunctionDefinition::WindowUDF(function) => {
            if matches!(function.name(), "first_value" | "last_value" | "nth_value") {
                *function = WindowUDF::from(Counted(Arc::clone(function), counter)).into();
            }
        }
    }
}

#[derive(Clone, Debug)]
struct Counter {
    memory: Arc<MemoryReservation>,
    /// Whether DataFusion asks for one result, and copies it to all rows of the partition.
    is_shared: bool,
}

impl Counter {
    fn count(&self, value: ScalarValue, rows: usize) -> Result<ScalarValue> {
        checkpoint();
        let bytes = match &value {
            ScalarValue::List(list) => array_bytes(list.values()),
            ScalarValue::Struct(record) => record.columns().iter().map(array_bytes).sum(),
            other => other.size(),
        };
        if bytes > LARGE_BYTES {
            let rows = if self.is_shared { rows } else { 1 };
            self.memory.try_grow(bytes.saturating_mul(rows * COPIES))?;
        }
        Ok(value)
    }
}

/// A function, or its evaluator, that is otherwise the same as the one within.
#[derive(Debug)]
struct Counted<T>(T, Counter);

impl<T: PartialEq> PartialEq for Counted<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T: Eq> Eq for Counted<T> {}

impl<T: Hash> Hash for Counted<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Counted<Arc<AggregateUDF>> {
    fn around(&self, accumulator: Box<dyn Accumulator>) -> Box<dyn Accumulator> {
        Box::new(CountedAccumulator {
            inner: accumulator,
            counter: self.1.clone(),
            rows: 0,
        })
    }
}

impl AggregateUDFImpl for Counted<Arc<AggregateUDF>> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, arguments: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(arguments)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(arguments)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(self.around(self.0.accumulator(arguments)?))
    }

    fn create_sliding_accumulator(
        &self,
        arguments: AccumulatorArgs,
    ) -> Result<Box<dyn Accumulator>> {
        Ok(self.around(self.0.create_sliding_accumulator(arguments)?))
    }
}

#[derive(Debug)]
struct CountedAccumulator {
    inner: Box<dyn Accumulator>,
    counter: Counter,
    /// How many it has been given.
    rows: usize,
}

impl Accumulator for CountedAccumulator {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.rows += values.first().map_or(0, |column| column.len());
        self.inner.update_batch(values)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.counter.count(self.inner.evaluate()?, self.rows)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(values)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn size(&self) -> usize {
        self.inner.size()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }
}

impl WindowUDFImpl for Counted<Arc<WindowUDF>> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        self.0.field(arguments)
    }

    fn partition_evaluator(
        &self,
        arguments: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        let evaluator = self.0.partition_evaluator_factory(arguments)?;
        Ok(Box::new(Counted(evaluator, self.1.clone())))
    }
}

impl PartitionEvaluator for Counted<Box<dyn PartitionEvaluator>> {
    fn evaluate(&mut self, values: &[ArrayRef], frame: &Range<usize>) -> Result<ScalarValue> {
        self.1.count(self.0.evaluate(values, frame)?, 1)
    }

    fn memoize(&mut self, state: &mut WindowAggState) -> Result<()> {
        self.0.memoize(state)
    }

    fn supports_bounded_execution(&self) -> bool {
        self.0.supports_bounded_execution()
    }

    fn uses_window_frame(&self) -> bool {
        self.0.uses_window_frame()
    }
}
