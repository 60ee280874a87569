//! A single typed value: a literal of an expression, or an entry of the statistics.

use std::fmt;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, BooleanArray, Date32Array,
    Decimal128Array, Float64Array, Int64Array, LargeBinaryArray, StringArray,
    TimestampMicrosecondArray, new_null_array,
};
use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Decimal128Type, Float32Type, Float64Type,
    Int8Type, Int16Type, Int32Type, Int64Type, TimeUnit, TimestampMicrosecondType, UInt8Type,
    UInt16Type, UInt32Type, UInt64Type,
};
use arrow::util::display::array_value_to_string;

use crate::geometry::{GEOGRAPHY, GEOMETRY, ewkb};

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null(DataType),
    Boolean(bool),
    Int(i64),
    Float(f64),
    Decimal {
        value: i128,
        scale: i8,
    },
    Text(String),
    Bytes(Vec<u8>),
    /// Days since 1970.
    Date(i32),
    Timestamp {
        micros: i64,
        utc: bool,
    },
    /// Little-endian EWKB.
    Geometry(Vec<u8>),
    /// Little-endian EWKB.
    Geography(Vec<u8>),
}

impl Value {
    /// `None` if there is no such row, or the protocol cannot carry its value.
    pub fn from_array(array: &dyn Array, row: usize) -> Option<Self> {
        if row >= array.len() {
            return None;
        }
        if array.is_null(row) || array.data_type().is_null() {
            return Some(Self::Null(array.data_type().clone()));
        }
        macro_rules! value {
            ($type:ty) => {
                array.as_primitive::<$type>().value(row)
            };
        }
        Some(match array.data_type() {
            DataType::Boolean => Self::Boolean(array.as_boolean().value(row)),
            DataType::Int8 => Self::Int(value!(Int8Type).into()),
            DataType::Int16 => Self::Int(value!(Int16Type).into()),
            DataType::Int32 => Self::Int(value!(Int32Type).into()),
            DataType::Int64 => Self::Int(value!(Int64Type)),
            DataType::UInt8 => Self::Int(value!(UInt8Type).into()),
            DataType::UInt16 => Self::Int(value!(UInt16Type).into()),
            DataType::UInt32 => Self::Int(value!(UInt32Type).into()),
            DataType::UInt64 => Self::Int(value!(UInt64Type).try_into().ok()?),
            DataType::Float32 => Self::Float(value!(Float32Type).into()),
            DataType::Float64 => Self::Float(value!(Float64Type)),
            &DataType::Decimal128(_, scale) => {
                let value = value!(Decimal128Type);
                Self::Decimal { value, scale }
            }
            DataType::Utf8 => Self::Text(array.as_string::<i32>().value(row).into()),
            DataType::LargeUtf8 => Self::Text(array.as_string::<i64>().value(row).into()),
            DataType::Utf8View => Self::Text(array.as_string_view().value(row).into()),
            DataType::Binary => Self::Bytes(array.as_binary::<i32>().value(row).into()),
            DataType::LargeBinary => Self::Geometry(array.as_binary::<i64>().value(row).into()),
            DataType::BinaryView => Self::Geography(array.as_binary_view().value(row).into()),
            DataType::Date32 => Self::Date(value!(Date32Type)),
            DataType::Timestamp(TimeUnit::Microsecond, zone) => Self::Timestamp {
                micros: value!(TimestampMicrosecondType),
                utc: zone.is_some(),
            },
            _ => return None,
        })
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Null(data_type) => data_type.clone(),
            Self::Boolean(_) => DataType::Boolean,
            Self::Int(_) => DataType::Int64,
            Self::Float(_) => DataType::Float64,
            Self::Decimal { scale, .. } => DataType::Decimal128(DECIMAL128_MAX_PRECISION, *scale),
            Self::Text(_) => DataType::Utf8,
            Self::Bytes(_) => DataType::Binary,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp { utc, .. } => {
                DataType::Timestamp(TimeUnit::Microsecond, utc.then(|| "UTC".into()))
            }
            Self::Geometry(_) => GEOMETRY,
            Self::Geography(_) => GEOGRAPHY,
        }
    }

    /// An array of one row.
    pub fn to_array(&self) -> ArrayRef {
        match self {
            Self::Null(data_type) => new_null_array(data_type, 1),
            Self::Boolean(value) => Arc::new(BooleanArray::from(vec![*value])),
            Self::Int(value) => Arc::new(Int64Array::from(vec![*value])),
            Self::Float(value) => Arc::new(Float64Array::from(vec![*value])),
            Self::Decimal { value, .. } => {
                Arc::new(Decimal128Array::from(vec![*value]).with_data_type(self.data_type()))
            }
            Self::Text(value) => Arc::new(StringArray::from_iter_values([value])),
            Self::Bytes(value) => Arc::new(BinaryArray::from_iter_values([value])),
            Self::Date(days) => Arc::new(Date32Array::from(vec![*days])),
            Self::Timestamp { micros, .. } => Arc::new(
                TimestampMicrosecondArray::from(vec![*micros]).with_data_type(self.data_type()),
            ),
            Self::Geometry(ewkb) => Arc::new(LargeBinaryArray::from_iter_values([ewkb])),
            Self::Geography(ewkb) => Arc::new(BinaryViewArray::from_iter_values([ewkb])),
        }
    }
}

/// As `EXPLAIN` shows it: a long shape is named by its size.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const LONGEST_SHAPE_SHOWN: usize = 200;
        let text = || array_value_to_string(&self.to_array(), 0).unwrap_or_else(|_| "?".into());
        match self {
            Self::Null(_) => f.write_str("NULL"),
            Self::Text(text) => write!(f, "'{}'", text.replace('\'', "''")),
            Self::Bytes(_) => write!(f, "'\\x{}'", text()),
            Self::Date(_) | Self::Timestamp { .. } => write!(f, "'{}'", text()),
            Self::Geometry(shape) | Self::Geography(shape) => {
                let short = (shape.len() <= LONGEST_SHAPE_SHOWN).then(|| ewkb::to_wkt(shape));
                match short {
                    Some(Ok(wkt)) => write!(f, "'{wkt}'"),
                    _ => write!(f, "<shape of {} bytes>", shape.len()),
                }
            }
            _ => f.write_str(&text()),
        }
    }
}
