//! Equality and order, the same for every kind of database.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Datum, Scalar};
use arrow::compute::kernels::cmp;
use arrow::datatypes::{DECIMAL256_MAX_PRECISION, DataType, Float64Type, TimeUnit};
use arrow::row::{RowConverter, SortField};
use geofed_shared::protocol::Comparison;
use geofed_shared::types::convert;
use geofed_shared::{Error, Result};

/// The type in which values of these two compare.
pub(crate) fn common_type(a: &DataType, b: &DataType) -> Result<DataType> {
    let scale = |of: &DataType| {
        if let DataType::Decimal128(_, scale) = of {
            *scale
        } else {
            0
        }
    };
    let signed = |of: &DataType| of.is_integer() && *of != DataType::UInt64;
    Ok(match (a, b) {
        (DataType::Null, DataType::Null) => DataType::Boolean,
        (DataType::Null, other) | (other, DataType::Null) => common_type(other, other)?,
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => {
            DataType::Float64
        }
        _ if a == b => a.clone(),
        _ if signed(a) && signed(b) => DataType::Int64,
        _ if a.is_numeric() && b.is_numeric() => {
            DataType::Decimal256(DECIMAL256_MAX_PRECISION, scale(a).max(scale(b)))
        }
        _ if a.is_temporal() && b.is_temporal() => DataType::Timestamp(TimeUnit::Microsecond, None),
        (DataType::Utf8, time) | (time, DataType::Utf8) if time.is_temporal() => time.clone(),
        _ => {
            return Err(Error::invalid(format_args!(
                "{a} cannot be compared with {b}"
            )));
        }
    })
}

/// The values in a [`common_type`], with one zero and one NaN, so that their bits decide.
pub(crate) fn comparable(array: &dyn Array, common: &DataType) -> Result<ArrayRef> {
    let array = convert(array, common)?;
    let Some(floats) = array.as_primitive_opt::<Float64Type>() else {
        return Ok(array);
    };
    Ok(Arc::new(floats.unary::<_, Float64Type>(|value| {
        if value.is_nan() {
            f64::NAN
        } else {
            value + 0.0
        }
    })))
}

/// The values, made [`comparable`] among themselves.
pub(crate) fn ordered(values: &ArrayRef) -> Result<ArrayRef> {
    comparable(
        values,
        &common_type(values.data_type(), values.data_type())?,
    )
}

/// Each row as bytes that are equal when the values are.
pub(crate) fn row_keys(columns: &[ArrayRef]) -> Result<arrow::row::Rows> {
    let fields = columns
        .iter()
        .map(|column| SortField::new(column.data_type().clone()));
    Ok(RowConverter::new(fields.collect())?.convert_columns(columns)?)
}

/// A side of one value stands for all rows.
pub(super) fn compare(
    comparison: Comparison,
    left: &ArrayRef,
    right: &ArrayRef,
) -> Result<BooleanArray> {
    let common = common_type(left.data_type(), right.data_type())?;
    let side = |array: &ArrayRef| -> Result<Box<dyn Datum>> {
        let array = comparable(array, &common)?;
        Ok(if array.len() == 1 {
            Box::new(Scalar::new(array))
        } else {
            Box::new(array)
        })
    };
    let kernel = match comparison {
        Comparison::Eq => cmp::eq,
        Comparison::NotEq => cmp::neq,
        Comparison::Lt => cmp::lt,
        Comparison::LtEq => cmp::lt_eq,
        Comparison::Gt => cmp::gt,
        Comparison::GtEq => cmp::gt_eq,
    };
    Ok(kernel(&*side(left)?, &*side(right)?)?)
}

/// SQL's IN: a value that is not found is unknown if the list holds a NULL.
pub(super) fn among(values: &ArrayRef, list: &ArrayRef) -> Result<BooleanArray> {
    let common = common_type(values.data_type(), list.data_type())?;
    let (values, list) = (comparable(values, &common)?, comparable(list, &common)?);
    let otherwise = (list.null_count() == 0).then_some(false);
    let (keys, members) = (row_keys(&[Arc::clone(&values)])?, row_keys(&[list])?);
    let members: HashSet<_> = members.iter().collect();
    let test = |(row, key)| match values.is_valid(row) {
        true if members.contains(&key) => Some(true),
        true => otherwise,
        false => members.is_empty().then_some(false),
    };
    Ok(keys.iter().enumerate().map(test).collect())
}
