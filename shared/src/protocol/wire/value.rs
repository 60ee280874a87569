//! Types and single values on the wire.

use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, TimeUnit,
    validate_decimal_precision_and_scale,
};

use super::{malformed, required, unknown};
use crate::geometry::{BOX, GEOGRAPHY, GEOMETRY};
use crate::protocol::Value;
use crate::protocol::v1::{self, literal, value_type::Kind};
use crate::types::INTERVAL;
use crate::{Error, Result};

/// A type that the protocol lacks is sent as the next wider one, where there is one.
pub(super) fn encode_type(data_type: &DataType) -> Result<v1::ValueType> {
    let mut encoded = v1::ValueType::default();
    encoded.set_kind(match data_type {
        DataType::Null => Kind::Null,
        DataType::Boolean => Kind::Boolean,
        DataType::Int8 | DataType::UInt8 | DataType::Int16 => Kind::Int16,
        DataType::UInt16 | DataType::Int32 => Kind::Int32,
        DataType::Int64 | DataType::Time64(TimeUnit::Microsecond) => Kind::Int64,
        DataType::UInt32 => Kind::Uint32,
        DataType::UInt64 => Kind::Uint64,
        DataType::Float32 => Kind::Float32,
        DataType::Float64 => Kind::Float64,
        DataType::Decimal128(..) => Kind::Decimal,
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Kind::Text,
        DataType::Binary | &INTERVAL => Kind::Bytes,
        DataType::Date32 => Kind::Date,
        DataType::Timestamp(TimeUnit::Microsecond, None) => Kind::Timestamp,
        DataType::Timestamp(TimeUnit::Microsecond, Some(_)) => Kind::TimestampUtc,
        other if *other == GEOMETRY => Kind::Geometry,
        other if *other == GEOGRAPHY => Kind::Geography,
        other if *other == BOX => Kind::Box,
        other => {
            return Err(Error::unsupported(format_args!(
                "sites take no values of {other}"
            )));
        }
    });
    if let &DataType::Decimal128(precision, scale) = data_type {
        (encoded.precision, encoded.scale) = (precision.into(), scale.into());
    }
    Ok(encoded)
}

pub(super) fn decode_type(encoded: Option<v1::ValueType>) -> Result<DataType> {
    let encoded = required(encoded, "a type")?;
    Ok(match encoded.kind() {
        Kind::Unspecified => return Err(unknown("a type")),
        Kind::Null => DataType::Null,
        Kind::Boolean => DataType::Boolean,
        Kind::Int16 => DataType::Int16,
        Kind::Int32 => DataType::Int32,
        Kind::Int64 => DataType::Int64,
        Kind::Uint32 => DataType::UInt32,
        Kind::Uint64 => DataType::UInt64,
        Kind::Float32 => DataType::Float32,
        Kind::Float64 => DataType::Float64,
        Kind::Decimal => {
            let (precision, scale) = digits(encoded.precision, encoded.scale)?;
            DataType::Decimal128(precision, scale)
        }
        Kind::Text => DataType::Utf8,
        Kind::Bytes => DataType::Binary,
        Kind::Date => DataType::Date32,
        Kind::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
        Kind::TimestampUtc => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        Kind::Geometry => GEOMETRY,
        Kind::Geography => GEOGRAPHY,
        Kind::Box => BOX,
    })
}

pub(super) fn digits(precision: u32, scale: i32) -> Result<(u8, i8)> {
    let valid = |&(precision, scale): &(u8, i8)| {
        scale.unsigned_abs() <= DECIMAL128_MAX_PRECISION
            && validate_decimal_precision_and_scale::<Decimal128Type>(precision, scale).is_ok()
    };
    let digits = precision.try_into().ok().zip(scale.try_into().ok());
    digits
        .filter(valid)
        .ok_or_else(|| malformed("a decimal's precision or scale"))
}

pub(super) fn encode_value(value: &Value) -> Result<v1::Literal> {
    use literal::Value as Wire;
    let value = match value.clone() {
        Value::Null(data_type) => Wire::Null(encode_type(&data_type)?),
        Value::Boolean(value) => Wire::Boolean(value),
        Value::Int(value) => Wire::Integer(value),
        Value::Float(value) => Wire::Float(value),
        Value::Decimal { value, scale } => Wire::Decimal(literal::Decimal {
            unscaled: value.to_le_bytes().into(),
            scale: scale.into(),
        }),
        Value::Text(text) => Wire::Text(text),
        Value::Bytes(bytes) => Wire::Bytes(bytes),
        Value::Date(days) => Wire::Date(days),
        Value::Timestamp { micros, utc: false } => Wire::Timestamp(micros),
        Value::Timestamp { micros, utc: true } => Wire::TimestampUtc(micros),
        Value::Geometry(ewkb) => Wire::Geometry(ewkb),
        Value::Geography(ewkb) => Wire::Geography(ewkb),
    };
    Ok(v1::Literal { value: Some(value) })
}

pub(super) fn decode_value(literal: v1::Literal) -> Result<Value> {
    use literal::Value as Wire;
    Ok(match required(literal.value, "a literal")? {
        Wire::Null(data_type) => Value::Null(decode_type(Some(data_type))?),
        Wire::Boolean(value) => Value::Boolean(value),
        Wire::Integer(value) => Value::Int(value),
        Wire::Float(value) => Value::Float(value),
        Wire::Decimal(decimal) => {
            let unscaled = decimal.unscaled.try_into();
            let value = i128::from_le_bytes(unscaled.map_err(|_| malformed("a decimal's size"))?);
            let (_, scale) = digits(DECIMAL128_MAX_PRECISION.into(), decimal.scale)?;
            Value::Decimal { value, scale }
        }
        Wire::Text(text) => Value::Text(text),
        Wire::Bytes(bytes) => Value::Bytes(bytes),
        Wire::Date(days) => Value::Date(days),
        Wire::Timestamp(micros) => Value::Timestamp { micros, utc: false },
        Wire::TimestampUtc(micros) => Value::Timestamp { micros, utc: true },
        Wire::Geometry(ewkb) => Value::Geometry(ewkb),
        Wire::Geography(ewkb) => Value::Geography(ewkb),
    })
}
