//! Computes expressions that read no column.

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, lit};
use geofed_shared::serving::compute_for;
use itertools::Itertools;

use crate::error::{external, recover};
use crate::expr::compile;
use crate::function::LibraryFunction;
use crate::lazy::Raise;

pub fn evaluate(expr: &Expr) -> Result<ScalarValue> {
    let value = match (expr, LibraryFunction::of(expr)) {
        (Expr::Literal(value, _), _) => return Ok(value.clone()),
        (_, Some((call, arguments))) => {
            let arguments = arguments
                .iter()
                .map(|argument| evaluate(argument)?.to_array());
            let arguments: Vec<ArrayRef> = arguments.try_collect()?;
            let weight = if call.function.is_spatial() {
                usize::MAX
            } else {
                0
            };
            compute_for(weight, || call.evaluate(&arguments, 1)).map_err(external)?
        }
        _ => {
            let one = RecordBatchOptions::new().with_row_count(Some(1));
            let row = RecordBatch::try_new_with_options(Schema::empty().into(), Vec::new(), &one)?;
            let physical = compile(expr, &DFSchema::empty())?;
            physical.evaluate(&row)?.into_array(1)?
        }
    };
    ScalarValue::try_from_array(&value, 0)
}

/// Its value as a literal. If it has none, an expression that fails where the value is needed.
pub fn value_or_failure(expr: &Expr) -> Result<Expr> {
    Ok(match evaluate(expr) {
        Ok(value) => lit(value),
        Err(error) => Raise::expr(recover(&error), expr.get_type(&DFSchema::empty())?),
    })
}
