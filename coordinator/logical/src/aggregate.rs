//! The kernel's aggregates, which fold a whole group of shapes at once, as DataFusion aggregates.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::functions_aggregate::array_agg::array_agg_udaf;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility,
};
use geofed_shared::Error;
use geofed_shared::function::aggregate::{self, Aggregate};
use geofed_shared::geometry::GEOMETRY;

use crate::error::external;
use geofed_shared::serving::compute;

pub fn all() -> impl Iterator<Item = AggregateUDF> {
    aggregate::all().iter().map(|aggregate| {
        AggregateUDF::from(ShapeAggregate {
            name: name(aggregate),
            signature: Signature::exact(vec![GEOMETRY], Volatility::Immutable),
        })
    })
}

/// `ST_Union(a, b)` is a function and `ST_Union(a)` an aggregate. DataFusion looks a name up
/// without its arguments, so the aggregates go by other names there.
fn name(aggregate: &Aggregate) -> String {
    format!("{}_agg", aggregate.name)
}

/// DataFusion's name for a call with one argument, if that is an aggregate of ours.
pub fn renamed(called: &str) -> Option<String> {
    aggregate::all().iter().find(|a| a.name == called).map(name)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ShapeAggregate {
    name: String,
    signature: Signature,
}

impl AggregateUDFImpl for ShapeAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(GEOMETRY)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        array_agg_udaf().state_fields(arguments)
    }

    /// A group sorts its own shapes. DataFusion would not sort them even if that were required.
    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Beneficial
    }

    fn with_beneficial_ordering(
        self: Arc<Self>,
        _: bool,
    ) -> Result<Option<Arc<dyn AggregateUDFImpl>>> {
        Ok(Some(self))
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let aggregate = aggregate::all()
            .iter()
            .find(|known| name(known) == self.name);
        let missing = || external(Error::internal(format!("no aggregate {}", self.name)));
        Ok(Box::new(Group {
            aggregate: aggregate.ok_or_else(missing)?,
            shapes: array_agg_udaf().accumulator(arguments)?,
        }))
    }
}

#[derive(Debug)]
struct Group {
    aggregate: &'static Aggregate,
    /// That of `array_agg`, which sees to `DISTINCT` and `ORDER BY`.
    shapes: Box<dyn Accumulator>,
}

impl Accumulator for Group {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.shapes.update_batch(values)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.shapes.merge_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.shapes.state()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let list = self.shapes.evaluate()?.to_array()?;
        if list.is_null(0) {
            return Ok(ScalarValue::LargeBinary(None));
        }
        let shapes = list.as_list::<i32>().value(0);
        let folded = compute(|| (self.aggregate.fold)(&shapes));
        Ok(ScalarValue::LargeBinary(folded.map_err(external)?))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.shapes.size()
    }
}
