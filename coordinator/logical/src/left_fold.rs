//! A long chain such as `a + b - c + …` as one call. Nested calls would be as deep as the chain is long.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, col,
};
use geofed_shared::interrupt::checkpoint;

use crate::expr::compile;

/// The names by which a step reads the value so far, and its own operand.
pub const SO_FAR: &str = "so_far";
pub const OPERAND: &str = "operand";

/// It begins with its first argument. Each step combines the value so far with the next argument.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct LeftFold {
    pub(crate) steps: Vec<Expr>,
    pub(crate) returns: DataType,
    signature: Signature,
}

impl LeftFold {
    /// What stands for [`SO_FAR`] or [`OPERAND`] in a step.
    pub fn input(name: &str, data_type: DataType) -> Expr {
        Expr::Placeholder(Placeholder {
            id: name.to_owned(),
            field: Some(Field::new(name, data_type, true).into()),
        })
    }

    pub fn expr(steps: Vec<Expr>, arguments: Vec<Expr>, returns: DataType) -> Expr {
        ScalarUDF::from(Self {
            steps,
            returns,
            signature: Signature::user_defined(Volatility::Immutable),
        })
        .call(arguments)
    }
}

impl ScalarUDFImpl for LeftFold {
    fn name(&self) -> &str {
        "left_fold"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(types.to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let mut so_far = call.args[0].to_array(call.number_rows)?;
        for (step, operand) in self.steps.iter().zip(&call.args[1..]) {
            checkpoint();
            let inputs = RecordBatch::try_from_iter_with_nullable([
                (SO_FAR, so_far, true),
                (OPERAND, operand.to_array(call.number_rows)?, true),
            ])?;
            let step = step.clone().transform_up(|part| {
                Ok(match part {
                    Expr::Placeholder(input) => Transformed::yes(col(input.id)),
                    other => Transformed::no(other),
                })
            })?;
            let step = compile(
                &step.data,
                &DFSchema::try_from(Arc::clone(inputs.schema_ref()))?,
            )?;
            so_far = step.evaluate(&inputs)?.into_array(call.number_rows)?;
        }
        Ok(so_far.into())
    }
}
