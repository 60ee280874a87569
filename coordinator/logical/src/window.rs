//! A window function that applies one of the library's functions to a whole partition.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, new_null_array};
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::Result;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{
    PartitionEvaluator, Signature, Volatility, WindowUDF, WindowUDFImpl,
};
use geofed_shared::function::Call;
use geofed_shared::serving::compute;

use crate::error::external;

/// Its function takes the array of the first argument and the first row's other arguments. It gives an
/// array with a value for each row, or NULL for them all.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OverPartition {
    name: &'static str,
    pub(crate) call: Arc<Call>,
    signature: Signature,
}

impl OverPartition {
    pub fn udwf(name: &'static str, call: Call) -> Arc<WindowUDF> {
        let signature = Signature::variadic_any(Volatility::Immutable);
        Arc::new(
            Self {
                name,
                call: call.into(),
                signature,
            }
            .into(),
        )
    }

    fn returns(&self) -> DataType {
        self.call.returns.innermost().data_type()
    }
}

impl WindowUDFImpl for OverPartition {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn partition_evaluator(
        &self,
        _: PartitionEvaluatorArgs,
    ) -> Result<Box<dyn PartitionEvaluator>> {
        Ok(Box::new(self.clone()))
    }

    fn field(&self, arguments: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(arguments.name(), self.returns(), true).into())
    }
}

impl PartitionEvaluator for OverPartition {
    fn evaluate_all(&mut self, values: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let all: ArrayRef =
            Arc::new(SingleRowListArrayBuilder::new(Arc::clone(&values[0])).build_list_array());
        let arguments: Vec<_> = [all]
            .into_iter()
            .chain(values[1..].iter().map(|each| each.slice(0, rows.min(1))))
            .collect();
        let results = compute(|| self.call.evaluate(&arguments, rows.min(1))).map_err(external)?;
        Ok(results
            .as_list::<i32>()
            .iter()
            .flatten()
            .next()
            .unwrap_or_else(|| new_null_array(&self.returns(), rows)))
    }
}
