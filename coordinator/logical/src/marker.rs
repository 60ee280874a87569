//! Functions that only rewrites put into a plan. Each has a plain meaning, so that a plan is right
//! whether or not the planner later makes use of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, LargeBinaryArray};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use geofed_shared::geometry::{GEOMETRY, Space, ewkb};
use serde::{Deserialize, Serialize};

use crate::error::{external, several_rows};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Marker {
    /// `row_id()`: a value that no other row has.
    RowId,
    /// `row_key(row, …)`: what `row_id()` becomes once its rows are tuples of the inputs' rows.
    RowKey,
    /// `among_nearest(distance, k, with_ties)`: true. It tells a join that for each row on the left
    /// only the `k` pairs of least distance will be kept, and those tied with them.
    AmongNearest,
    /// `only_row(count, value)`: the value of a scalar subquery that gave `count` rows.
    OnlyRow,
    /// `reach(shape, distance)`: a rectangle around everything within that distance.
    Reach,
}

impl Marker {
    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        let signature = match self {
            Self::RowId => Signature::nullary(Volatility::Volatile),
            _ => Signature::variadic_any(Volatility::Immutable),
        };
        ScalarUDF::from(MarkerFunction(self, signature)).call(arguments)
    }

    /// The arguments, if `expr` is a call of this marker.
    pub fn arguments(self, expr: &Expr) -> Option<&[Expr]> {
        let Expr::ScalarFunction(call) = expr else {
            return None;
        };
        let called = call.func.inner().downcast_ref::<MarkerFunction>()?;
        (called.0 == self).then_some(&call.args[..])
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct MarkerFunction(pub(crate) Marker, pub(crate) Signature);

impl ScalarUDFImpl for MarkerFunction {
    fn name(&self) -> &str {
        match self.0 {
            Marker::RowId => "row_id",
            Marker::RowKey => "row_key",
            Marker::AmongNearest => "among_nearest",
            Marker::OnlyRow => "only_row",
            Marker::Reach => "reach",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(match self.0 {
            Marker::RowId | Marker::RowKey => DataType::Binary,
            Marker::AmongNearest => DataType::Boolean,
            Marker::OnlyRow => types[1].clone(),
            Marker::Reach => GEOMETRY,
        })
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let rows = call.number_rows;
        let arguments = call
            .args
            .into_iter()
            .map(|argument| argument.into_array(rows));
        let arguments = arguments.collect::<Result<Vec<_>>>()?;
        Ok(ColumnarValue::Array(match self.0 {
            Marker::RowId => row_ids(rows as u64),
            Marker::RowKey => row_keys(&arguments, rows),
            Marker::AmongNearest => ScalarValue::from(true).to_array_of_size(rows)?,
            Marker::OnlyRow => only_row(&arguments[0], &arguments[1]).map_err(external)?,
            Marker::Reach => reach(&arguments[0], &arguments[1]).map_err(external)?,
        }))
    }
}

fn row_ids(rows: u64) -> ArrayRef {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    let first = NEXT.fetch_add(rows, Ordering::Relaxed);
    let ids = (first..first + rows).map(u64::to_be_bytes);
    Arc::new(BinaryArray::from_iter_values(ids))
}

/// The concatenated identities of the rows, among which a padded one is all ones.
fn row_keys(identities: &[ArrayRef], rows: usize) -> ArrayRef {
    let key = |row| {
        let mut key = Vec::new();
        for column in identities
            .iter()
            .map(|column| column.as_fixed_size_binary())
        {
            match column.is_valid(row) {
                true => key.extend(column.value(row)),
                false => key.resize(key.len() + column.value_length() as usize, u8::MAX),
            }
        }
        key
    };
    Arc::new(BinaryArray::from_iter_values((0..rows).map(key)))
}

fn only_row(counts: &ArrayRef, values: &ArrayRef) -> geofed_shared::Result<ArrayRef> {
    match arrow::compute::max(counts.as_primitive::<Int64Type>()) {
        Some(2..) => Err(several_rows()),
        _ => Ok(Arc::clone(values)),
    }
}

fn reach(shapes: &ArrayRef, distances: &ArrayRef) -> geofed_shared::Result<ArrayRef> {
    let space = Space::of(shapes.data_type()).unwrap_or(Space::Plane);
    let shapes = arrow::compute::cast(shapes, &GEOMETRY)?;
    let distances = distances.as_primitive::<Float64Type>();
    let rectangles = shapes.as_binary::<i64>().iter().zip(distances).map(|row| {
        let (Some(shape), Some(distance)) = row else {
            return Ok(None);
        };
        // NaN is above every number, and so is no limit.
        let distance = if distance.is_nan() {
            f64::MAX
        } else {
            distance
        };
        let bbox = ewkb::bbox(shape, space)?.reach(distance.clamp(0.0, 1e30), space);
        Ok(Some(bbox.to_ewkb(ewkb::srid(shape)?)))
    });
    Ok(Arc::new(
        rectangles.collect::<geofed_shared::Result<LargeBinaryArray>>()?,
    ))
}
