//! The kernel's aggregates, which fold a whole group of shapes at once, as DataFusion aggregates.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, LargeBinaryArray};
use arrow::datatypes::DataType;
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf};
use geofed_shared::function::aggregate::{self, Aggregate};
use geofed_shared::geometry::GEOMETRY;

use super::diagnose::external;
use crate::exec::compute;

pub(super) fn all() -> impl Iterator<Item = AggregateUDF> {
    aggregate::all().iter().map(|aggregate| {
        let fold = aggregate.fold;
        create_udaf(
            &name(aggregate),
            vec![GEOMETRY],
            Arc::new(GEOMETRY),
            Volatility::Immutable,
            Arc::new(move |_| Ok(Box::new(Group::new(fold)))),
            Arc::new(vec![DataType::new_list(GEOMETRY, true)]),
        )
    })
}

/// `ST_Union(a, b)` is a function and `ST_Union(a)` an aggregate. DataFusion looks a name up
/// without its arguments, so the aggregates go by other names there.
fn name(aggregate: &Aggregate) -> String {
    format!("{}_agg", aggregate.name)
}

/// DataFusion's name for a call with one argument, if that is an aggregate of ours.
pub(super) fn renamed(called: &str) -> Option<String> {
    aggregate::all().iter().find(|a| a.name == called).map(name)
}

type Fold = fn(&dyn Array) -> geofed_shared::Result<Option<Vec<u8>>>;

#[derive(Debug)]
struct Group {
    fold: Fold,
    shapes: Vec<Vec<u8>>,
    bytes: usize,
}

impl Group {
    fn new(fold: Fold) -> Self {
        Self {
            fold,
            shapes: Vec::new(),
            bytes: 0,
        }
    }

    fn array(&self) -> ArrayRef {
        Arc::new(LargeBinaryArray::from_iter_values(&self.shapes))
    }
}

impl Accumulator for Group {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for shape in values[0].as_binary::<i64>().iter().flatten() {
            self.bytes += shape.len() + size_of::<Vec<u8>>();
            self.shapes.push(shape.to_vec());
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let mut groups = states[0].as_list::<i32>().iter().flatten();
        groups.try_for_each(|shapes| self.update_batch(&[shapes]))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![
            SingleRowListArrayBuilder::new(self.array()).build_list_scalar(),
        ])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let folded = compute(|| (self.fold)(&self.array()));
        Ok(ScalarValue::LargeBinary(folded.map_err(external)?))
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.bytes
    }
}
