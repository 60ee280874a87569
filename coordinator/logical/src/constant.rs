//! Computes expressions that read no column, and holds the large values among their results.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use geofed_shared::serving::compute_for;
use itertools::Itertools;

use crate::error::{external, recover};
use crate::expr::compile;
use crate::function::LibraryFunction;
use crate::lazy::Raise;

/// Printing a value of this size takes a tenth of a millisecond.
const LARGE_BYTES: usize = 4 << 10;

/// The value of a literal, or of a [`LargeConstant`].
pub fn value(expr: &Expr) -> Option<&ScalarValue> {
    match expr {
        Expr::ScalarFunction(call) => LargeConstant::of(&call.func),
        _ => expr.as_literal(),
    }
}

pub fn evaluate(expr: &Expr) -> Result<ScalarValue> {
    let value = match (value(expr), LibraryFunction::of(expr)) {
        (Some(value), _) => return Ok(value.clone()),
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

/// A large literal in the form of a function with no arguments. DataFusion prints each literal whenever
/// it names or types an expression, which for a large shape takes far longer than the rest of planning.
#[derive(Debug, PartialEq, Eq)]
pub struct LargeConstant(Arc<ScalarValue>, Signature);

impl LargeConstant {
    /// Gives any other expression back as it is.
    pub fn wrap(expr: Expr) -> Expr {
        match expr {
            Expr::Literal(value, _) if Self::suits(&value) => Self::expr(value),
            other => other,
        }
    }

    /// Text is quick to print, and patterns must stay literals.
    pub fn suits(value: &ScalarValue) -> bool {
        value.size() > LARGE_BYTES && value.try_as_str().is_none()
    }

    pub fn expr(value: ScalarValue) -> Expr {
        let signature = Signature::nullary(Volatility::Immutable);
        ScalarUDF::from(Self(value.into(), signature)).call(Vec::new())
    }

    pub fn of(function: &ScalarUDF) -> Option<&ScalarValue> {
        Some(&function.inner().downcast_ref::<Self>()?.0)
    }

    pub fn is(expr: &Expr) -> bool {
        matches!(expr, Expr::ScalarFunction(call) if Self::of(&call.func).is_some())
    }
}

impl Hash for LargeConstant {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.data_type().hash(state);
    }
}

impl ScalarUDFImpl for LargeConstant {
    fn name(&self) -> &str {
        "large_constant"
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.0.data_type())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(ScalarValue::clone(&self.0).into())
    }
}
