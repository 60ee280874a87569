//! Builds an attribute column from cells, converting those that plainly hold a value of its type.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Date32Builder, Decimal128Builder, Float32Builder,
    Float64Builder, Int16Builder, Int32Builder, Int64Builder, StringBuilder,
    TimestampMicrosecondBuilder, UInt32Builder,
};
use arrow::compute::kernels::cast_utils::{Parser, parse_decimal, string_to_datetime};
use arrow::datatypes::{DataType, Date32Type, Decimal128Type};
use chrono::Utc;
use geofed_shared::{Error, Result};

use crate::source::database::Cell;

pub(crate) enum ValueBuilder {
    Boolean(BooleanBuilder),
    Int16(Int16Builder),
    Int32(Int32Builder),
    Int64(Int64Builder),
    UInt32(UInt32Builder),
    Float32(Float32Builder),
    Float64(Float64Builder),
    Decimal(Decimal128Builder, u8, i8),
    Text(StringBuilder),
    Bytes(BinaryBuilder),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
}

impl ValueBuilder {
    pub(crate) fn new(data_type: &DataType) -> Result<Self> {
        Ok(match *data_type {
            DataType::Boolean => Self::Boolean(BooleanBuilder::new()),
            DataType::Int16 => Self::Int16(Int16Builder::new()),
            DataType::Int32 => Self::Int32(Int32Builder::new()),
            DataType::Int64 => Self::Int64(Int64Builder::new()),
            DataType::UInt32 => Self::UInt32(UInt32Builder::new()),
            DataType::Float32 => Self::Float32(Float32Builder::new()),
            DataType::Float64 => Self::Float64(Float64Builder::new()),
            DataType::Decimal128(precision, scale) => Self::Decimal(
                Decimal128Builder::new().with_precision_and_scale(precision, scale)?,
                precision,
                scale,
            ),
            DataType::Utf8 => Self::Text(StringBuilder::new()),
            DataType::Binary => Self::Bytes(BinaryBuilder::new()),
            DataType::Date32 => Self::Date(Date32Builder::new()),
            DataType::Timestamp(..) => Self::Timestamp(
                TimestampMicrosecondBuilder::new().with_data_type(data_type.clone()),
            ),
            _ => {
                return Err(Error::internal(format!(
                    "no source has a column of type {data_type}"
                )));
            }
        })
    }

    /// Gives about the bytes that it added.
    pub(crate) fn push(&mut self, cell: Cell) -> Result<usize> {
        macro_rules! append {
            ($builder:expr, $value:expr, $expected:expr) => {
                match cell {
                    Cell::Null => $builder.append_null(),
                    _ => $builder.append_value($value.ok_or_else(|| misfit($expected))?),
                }
            };
        }
        match self {
            Self::Boolean(builder) => append!(builder, boolean(cell), "a boolean"),
            Self::Int16(builder) => append!(builder, integer(cell), "an integer"),
            Self::Int32(builder) => append!(builder, integer(cell), "an integer"),
            Self::Int64(builder) => append!(builder, integer(cell), "an integer"),
            Self::UInt32(builder) => append!(builder, integer(cell), "an integer"),
            Self::Float32(builder) => {
                append!(builder, float(cell).map(|value| value as f32), "a number")
            }
            Self::Float64(builder) => append!(builder, float(cell), "a number"),
            Self::Decimal(builder, precision, scale) => append!(
                builder,
                cell.text()
                    .and_then(
                        |text| parse_decimal::<Decimal128Type>(&text, *precision, *scale).ok()
                    ),
                &format!("a decimal({precision}, {scale})")
            ),
            Self::Text(builder) => append!(builder, cell.text(), "text in UTF-8"),
            Self::Bytes(builder) => match cell {
                Cell::Bytes(bytes) | Cell::Text(bytes) => builder.append_value(bytes),
                _ => append!(builder, cell.text().map(|text| text.into_owned()), "bytes"),
            },
            Self::Date(builder) => append!(builder, date(cell), "a date"),
            Self::Timestamp(builder) => append!(builder, timestamp(cell), "a timestamp"),
        }
        Ok(match cell {
            Cell::Text(bytes) | Cell::Bytes(bytes) => bytes.len(),
            _ => 8,
        })
    }

    pub(crate) fn finish(&mut self) -> ArrayRef {
        match self {
            Self::Boolean(builder) => Arc::new(builder.finish()),
            Self::Int16(builder) => Arc::new(builder.finish()),
            Self::Int32(builder) => Arc::new(builder.finish()),
            Self::Int64(builder) => Arc::new(builder.finish()),
            Self::UInt32(builder) => Arc::new(builder.finish()),
            Self::Float32(builder) => Arc::new(builder.finish()),
            Self::Float64(builder) => Arc::new(builder.finish()),
            Self::Decimal(builder, ..) => Arc::new(builder.finish()),
            Self::Text(builder) => Arc::new(builder.finish()),
            Self::Bytes(builder) => Arc::new(builder.finish()),
            Self::Date(builder) => Arc::new(builder.finish()),
            Self::Timestamp(builder) => Arc::new(builder.finish()),
        }
    }
}

/// Leaves the value out, since the caller may not be allowed to see it.
#[cold]
fn misfit(expected: &str) -> Error {
    Error::bad_data(format!(
        "the value is not {expected}: mend it, or give the column another type under `types` in the agent's config"
    ))
}

fn boolean(cell: Cell) -> Option<bool> {
    if let Cell::Int(value) = cell {
        return Some(value != 0);
    }
    match cell.text()?.trim().to_ascii_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" => Some(true),
        "false" | "f" | "no" | "n" | "0" => Some(false),
        _ => None,
    }
}

fn integer<T: TryFrom<i128>>(cell: Cell) -> Option<T> {
    match cell {
        Cell::Int(value) => value.try_into().ok(),
        _ => cell.text()?.trim().parse::<i128>().ok()?.try_into().ok(),
    }
}

pub(super) fn float(cell: Cell) -> Option<f64> {
    match cell {
        // A NaN with its sign set would sort below all numbers here, and above them in the database.
        Cell::Float(value) => Some(if value.is_nan() { f64::NAN } else { value }),
        Cell::Int(value) => Some(value as f64),
        _ => cell.text()?.trim().parse().ok(),
    }
}

fn date(cell: Cell) -> Option<i32> {
    match cell {
        Cell::Date(days) => days.try_into().ok(),
        Cell::Text(_) => Date32Type::parse(&with_dashes(cell.text()?.trim())),
        _ => None,
    }
}

/// GDAL has long written `2024/01/31`. Only a date that begins with its year is without doubt.
fn with_dashes(text: &str) -> String {
    match text.as_bytes().get(4) {
        Some(b'/') => text.replacen('/', "-", 2),
        _ => text.to_owned(),
    }
}

/// Text with an offset is converted to UTC. A number could count from any epoch, so it is refused.
pub(crate) fn timestamp(cell: Cell) -> Option<i64> {
    const UP_TO_MINUTES: usize = "2000-01-01T00:00".len();
    match cell {
        Cell::Timestamp(micros) => Some(micros),
        Cell::Text(_) => {
            let text = with_dashes(cell.text()?.trim());
            let parsed = match text.split_at_checked(UP_TO_MINUTES) {
                Some((minutes, zone)) if !zone.starts_with(':') => {
                    string_to_datetime(&Utc, &format!("{minutes}:00{zone}"))
                }
                _ => string_to_datetime(&Utc, &text),
            };
            Some(parsed.ok()?.timestamp_micros())
        }
        _ => None,
    }
}
