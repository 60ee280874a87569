//! The library's functions and relations as DataFusion functions.

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use geofed_shared::function::{self, Call};
use geofed_shared::relation::{Predicate, holds_for_arrays};
use geofed_shared::serving::{compute, compute_for};
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

use crate::error::external;

/// So many rows of arithmetic or text take as long as one of shapes.
const LIGHT_ROWS: usize = 8;

/// A call of one of the library's scalar functions. The binder has given its arguments their types.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct LibraryFunction {
    pub(crate) call: Arc<Call>,
    signature: Signature,
}

impl LibraryFunction {
    pub fn expr(call: Call, arguments: Vec<Expr>) -> Expr {
        let signature = Signature::user_defined(match call.volatility() {
            function::Volatility::Volatile => Volatility::Volatile,
            _ => Volatility::Immutable,
        });
        ScalarUDF::from(Self {
            call: call.into(),
            signature,
        })
        .call(arguments)
    }

    /// A function of one shape.
    pub fn of_shape(name: &str, shape: Expr, data_type: &DataType) -> Result<Expr> {
        let call = Call::exact(name, &[Type::of(data_type)], Zone::utc()).map_err(external)?;
        Ok(Self::expr(call, vec![shape]))
    }

    /// The call that an expression is, and its arguments.
    pub fn of(expr: &Expr) -> Option<(&Arc<Call>, &[Expr])> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        Some((&call.func.inner().downcast_ref::<Self>()?.call, &call.args))
    }

    /// The same, with what is known of its function.
    pub fn properties(expr: &Expr) -> Option<(&'static function::Properties, &[Expr])> {
        Self::of(expr).map(|(call, arguments)| (&call.function.properties, arguments))
    }
}

impl ScalarUDFImpl for LibraryFunction {
    fn name(&self) -> &str {
        match self.call.is_cast() {
            true => self.call.returns.short_name(),
            false => self.call.function.name,
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.call.returns.data_type())
    }

    fn is_strict(&self) -> bool {
        (0..self.call.arguments.len()).all(|at| self.call.function.is_strict_in(at))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        if self.signature.volatility == Volatility::Volatile {
            let arguments = ColumnarValue::values_to_arrays(&call.args)?;
            return Ok(self
                .call
                .evaluate(&arguments, call.number_rows)
                .map_err(external)?
                .into());
        }
        invoke(call, self.call.function.is_spatial(), |arguments, rows| {
            self.call.evaluate(arguments, rows)
        })
    }
}

/// A relation between two shapes.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct RelationFunction {
    pub(crate) name: String,
    pub(crate) predicate: Predicate,
    signature: Signature,
}

impl RelationFunction {
    /// Both shapes are of one space.
    pub fn expr(name: &str, predicate: Predicate, a: Expr, b: Expr) -> Expr {
        ScalarUDF::from(Self {
            name: name.to_owned(),
            predicate,
            signature: Signature::user_defined(Volatility::Immutable),
        })
        .call(vec![a, b])
    }

    /// The predicate and operands of a call.
    pub fn of(expr: &Expr) -> Option<(&Predicate, &Expr, &Expr)> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        match (call.func.inner().downcast_ref::<Self>()?, &call.args[..]) {
            (relation, [a, b]) => Some((&relation.predicate, a, b)),
            _ => None,
        }
    }
}

impl ScalarUDFImpl for RelationFunction {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        invoke(call, true, |shapes, rows| {
            Ok(Arc::new(holds_for_arrays(
                &self.predicate,
                &shapes[0],
                &shapes[1],
                rows,
            )?))
        })
    }
}

/// Calls the kernel, which takes a constant as an array of one. If it `is_heavy`, one row can take long.
pub fn invoke(
    call: ScalarFunctionArgs,
    is_heavy: bool,
    kernel: impl FnOnce(&[ArrayRef], usize) -> geofed_shared::Result<ArrayRef>,
) -> Result<ColumnarValue> {
    let is_constant = call
        .args
        .iter()
        .all(|a| matches!(a, ColumnarValue::Scalar(_)));
    let arguments = call.args.into_iter().map(|argument| argument.into_array(1));
    let arguments = arguments.collect::<Result<Vec<_>>>()?;
    if is_constant && call.number_rows > 0 {
        let value = kernel(&arguments, 1).map_err(external)?;
        return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(
            &value, 0,
        )?));
    }
    let work = || kernel(&arguments, call.number_rows);
    let values = if is_heavy {
        compute(work)
    } else {
        compute_for(call.number_rows / LIGHT_ROWS, work)
    };
    Ok(ColumnarValue::Array(values.map_err(external)?))
}
