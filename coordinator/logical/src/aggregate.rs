//! An aggregate that applies one of the library's functions to the array of a group's values.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use geofed_shared::function::Call;
use geofed_shared::types::{Column, Datum, to_array};

use crate::error::external;

/// A group's values are folded into one once they take this much, or twice what the last fold left.
const LEAST_FOLDED_BYTES: usize = 4 << 10;
/// The same for a dissolve, where each further fold costs as much as the first.
const LEAST_DISSOLVED_BYTES: usize = 32 << 20;

/// Its function takes an array, and gives a value of the elements' type. NULLs are passed over.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Fold {
    call: Arc<Call>,
    signature: Signature,
}

impl Fold {
    pub fn udaf(call: Call) -> Arc<AggregateUDF> {
        let signature = Signature::any(1, Volatility::Immutable);
        Arc::new(
            Self {
                call: call.into(),
                signature,
            }
            .into(),
        )
    }

    pub fn of(function: &AggregateUDF) -> Option<&Arc<Call>> {
        Some(&function.inner().downcast_ref::<Self>()?.call)
    }

    fn group(&self, fold_at: usize) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Group {
            call: Arc::clone(&self.call),
            values: VecDeque::new(),
            bytes: 0,
            fold_at,
        }))
    }
}

impl AggregateUDFImpl for Fold {
    fn name(&self) -> &str {
        self.call.function.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.call.returns.data_type())
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![
            Field::new(
                format!("{}[state]", arguments.name),
                self.call.returns.data_type(),
                true,
            )
            .into(),
        ])
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.group(match self.call.function.properties.is_dissolve {
            true => LEAST_DISSOLVED_BYTES,
            false => LEAST_FOLDED_BYTES,
        })
    }

    /// A frame that moves keeps its values apart, so that the first ones can leave it.
    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.group(usize::MAX)
    }
}

#[derive(Debug)]
struct Group {
    call: Arc<Call>,
    values: VecDeque<Datum>,
    bytes: usize,
    fold_at: usize,
}

impl Group {
    fn folded(&self) -> geofed_shared::Result<ArrayRef> {
        let items = to_array(&mut self.values.iter().cloned().map(Ok), &self.call.returns)?;
        let field = Field::new_list_field(items.data_type().clone(), true);
        let nulls = [!items.is_empty()].into_iter().collect();
        let list = ListArray::try_new(
            field.into(),
            OffsetBuffer::from_lengths([items.len()]),
            items,
            Some(nulls),
        )?;
        self.call.evaluate(&[Arc::new(list)], 1)
    }

    fn add(&mut self, array: &ArrayRef) -> geofed_shared::Result<()> {
        let column = Column::new(array)?;
        let values = (0..array.len())
            .map(|row| column.get(row))
            .filter(|value| !value.is_null());
        self.values
            .extend(values.inspect(|value| self.bytes += value.size()));
        Ok(())
    }

    fn fold(&mut self) -> geofed_shared::Result<ArrayRef> {
        let folded = self.folded()?;
        if self.fold_at != usize::MAX {
            (self.values, self.bytes) = (VecDeque::new(), 0);
            self.add(&folded)?;
            self.fold_at = self.fold_at.max(2 * self.bytes);
        }
        Ok(folded)
    }
}

impl Accumulator for Group {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.add(&values[0]).map_err(external)?;
        if self.bytes >= self.fold_at {
            self.fold().map_err(external)?;
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let count = (values[0].len() - values[0].null_count()).min(self.values.len());
        self.bytes -= self
            .values
            .drain(..count)
            .map(|value| value.size())
            .sum::<usize>();
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.fold().map_err(external)?, 0)
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
