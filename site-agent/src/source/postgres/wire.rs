//! Values in PostgreSQL's binary format. Statements select and bind built-in types only, so the
//! client never has to look a type up.

use std::error::Error;

use bytes::{BufMut, BytesMut};
use geofed_shared::protocol::Value;
use postgres_protocol::types::{ArrayDimension, array_to_sql};
use tokio_postgres::types::{FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};

use crate::source::database::{Cell, MICROS_A_DAY, Row};
use crate::source::sql::{Parameter, Statement};

/// From 1970 to 2000, where PostgreSQL starts counting.
const EPOCH_DAYS: i64 = 10_957;
const EPOCH_MICROS: i64 = EPOCH_DAYS * MICROS_A_DAY;

type Failure = Box<dyn Error + Send + Sync>;

pub(super) struct Binary<'a>(pub &'a tokio_postgres::Row);

impl Row for Binary<'_> {
    fn cell(&self, field: usize) -> Cell<'_> {
        self.0.try_get(field).unwrap_or(Cell::Null)
    }
}

impl<'a> FromSql<'a> for Cell<'a> {
    #[inline]
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Result<Self, Failure> {
        Ok(match *kind {
            Type::BYTEA | Type::TID | Type::POINT => Self::Bytes(raw),
            Type::BOOL => Self::Int((raw != [0]).into()),
            Type::INT2 => Self::Int(i16::from_be_bytes(raw.try_into()?).into()),
            Type::INT4 => Self::Int(i32::from_be_bytes(raw.try_into()?).into()),
            Type::INT8 => Self::Int(i64::from_be_bytes(raw.try_into()?).into()),
            Type::OID => Self::Int(u32::from_be_bytes(raw.try_into()?).into()),
            Type::FLOAT4 => Self::Float(f32::from_be_bytes(raw.try_into()?).into()),
            Type::FLOAT8 => Self::Float(f64::from_be_bytes(raw.try_into()?)),
            // The least and the greatest number are infinity, whatever year one counts from.
            Type::DATE => Self::Date(match i32::from_be_bytes(raw.try_into()?) {
                days @ (i32::MIN | i32::MAX) => days.into(),
                days => i64::from(days) + EPOCH_DAYS,
            }),
            Type::TIMESTAMP | Type::TIMESTAMPTZ => match i64::from_be_bytes(raw.try_into()?) {
                micros @ (i64::MIN | i64::MAX) => Self::Timestamp(micros),
                // The last thirty years of PostgreSQL's range do not fit, and are reported as such.
                micros => micros
                    .checked_add(EPOCH_MICROS)
                    .map_or(Self::Bytes(raw), Self::Timestamp),
            },
            _ => Self::Text(raw),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, Failure> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

#[derive(Debug)]
pub(super) struct Bound<'a>(&'a Parameter);

impl<'a> Bound<'a> {
    pub(super) fn all(statement: &'a Statement) -> impl Iterator<Item = (Self, Type)> {
        statement.parameters.iter().map(|parameter| {
            let kind = match parameter {
                Parameter::One(value) => types(Some(value)).0,
                Parameter::List(values) => types(values.first()).1,
                Parameter::Places(_) => Type::TID_ARRAY,
            };
            (Self(parameter), kind)
        })
    }
}

/// Of the value, and of an array of such.
fn types(value: Option<&Value>) -> (Type, Type) {
    match value {
        Some(Value::Boolean(_)) => (Type::BOOL, Type::BOOL_ARRAY),
        Some(Value::Int(_)) => (Type::INT8, Type::INT8_ARRAY),
        Some(Value::Float(_)) => (Type::FLOAT8, Type::FLOAT8_ARRAY),
        Some(Value::Bytes(_)) => (Type::BYTEA, Type::BYTEA_ARRAY),
        Some(Value::Date(_)) => (Type::DATE, Type::DATE_ARRAY),
        Some(Value::Timestamp { utc: true, .. }) => (Type::TIMESTAMPTZ, Type::TIMESTAMPTZ_ARRAY),
        Some(Value::Timestamp { .. }) => (Type::TIMESTAMP, Type::TIMESTAMP_ARRAY),
        _ => (Type::TEXT, Type::TEXT_ARRAY),
    }
}

fn write(value: &Value, out: &mut BytesMut) {
    match value {
        Value::Boolean(value) => out.put_u8((*value).into()),
        Value::Int(value) => out.put_i64(*value),
        Value::Float(value) => out.put_f64(*value),
        Value::Bytes(bytes) => out.put_slice(bytes),
        Value::Text(text) => out.put_slice(text.as_bytes()),
        Value::Date(days) => out.put_i32(days - EPOCH_DAYS as i32),
        Value::Timestamp { micros, .. } => out.put_i64(micros - EPOCH_MICROS),
        other => out.put_slice(other.to_string().as_bytes()),
    }
}

fn write_array<T>(
    items: &[T],
    kind: &Type,
    write: impl Fn(&T, &mut BytesMut),
    out: &mut BytesMut,
) -> Result<(), Failure> {
    let Kind::Array(member) = kind.kind() else {
        return Err("a list is bound as an array".into());
    };
    let dimension = ArrayDimension {
        len: items.len().try_into()?,
        lower_bound: 1,
    };
    let element = |item, out: &mut BytesMut| {
        write(item, out);
        Ok(postgres_protocol::IsNull::No)
    };
    array_to_sql([dimension], member.oid(), items, element, out)
}

impl ToSql for Bound<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        match self.0 {
            Parameter::One(value) => write(value, out),
            Parameter::List(values) => write_array(values, kind, write, out)?,
            Parameter::Places(oids) => write_array(
                oids,
                kind,
                |oid, out| out.put_uint(oid.0, super::place::TID_BYTES),
                out,
            )?,
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
