//! Which types convert to which, where they do so unasked, and how.

use super::json::Jsonb;
use super::numeric::Numeric;
use super::time::{Date, Interval, Time, Timestamp, Zone};
use super::{Category, Datum, Type, float, text};
use crate::geometry::tree::Geometry;
use crate::geometry::{self};
use crate::{Error, Result, SqlState};

/// Where a cast applies, from the most places to the fewest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Context {
    Implicit,
    /// Where a clause demands a type, as `LIMIT` does.
    Assignment,
    Explicit,
}

/// `None` if there is no such cast.
pub fn context(from: &Type, to: &Type) -> Option<Context> {
    use Context::*;
    use Type::*;
    let width = |of: &Type| {
        [Int2, Int4, Int8, Numeric, Float4, Float8]
            .iter()
            .position(|known| known == of)
    };
    let (from, to) = (from.base(), to.base());
    if let (Some(from), Some(to)) = (width(from), width(to)) {
        return Some(if from <= to { Implicit } else { Assignment });
    }
    Some(match (from, to) {
        _ if from == to => Implicit,
        (Unknown, _) | (Int2 | Int4 | Int8, Oid) => Implicit,
        (Text | Varchar | Bpchar, Text | Varchar | Bpchar | Name) | (Name | Char, Text) => Implicit,
        (Date, Timestamp | TimestampTz) | (Timestamp, TimestampTz) | (Time, Interval) => Implicit,
        (Geometry, Geography | Box2d | Box3d | Text | Bytea) | (Geography, Bytea) => Implicit,
        (Box2d | Box3d, Geometry | Box2d | Box3d)
        | (Text | Bytea, Geometry)
        | (Bytea, Geography) => Implicit,
        (Timestamp | TimestampTz, Date | Time | Timestamp) | (Interval, Time) => Assignment,
        (Oid, Int4 | Int8) | (Json, Jsonb) | (Jsonb, Json) | (Text | Varchar | Bpchar, Char) => {
            Assignment
        }
        (Bool, Int4) | (Int4, Bool) | (Geography, Geometry) | (Geometry, Json | Jsonb) => Explicit,
        (Jsonb, _) if *to == Bool || width(to).is_some() => Explicit,
        (Array(from), Array(to)) => context(from.innermost(), to.innermost())?,
        (Record(from), Record(to)) if from.len() == to.len() => {
            let mut fields = from.iter().zip(to.iter());
            fields.try_fold(Implicit, |all, ((_, from), (_, to))| {
                Some(all.max(context(from, to)?))
            })?
        }
        (Arrow(_), _) | (_, Arrow(_)) => return None,
        _ if to.is_string() => Assignment,
        _ if from.is_string() || matches!(from, Enum(_)) && matches!(to, Enum(_)) => Explicit,
        _ => return None,
    })
}

/// Whether the values stay as they are.
pub fn is_relabelling(from: &Type, to: &Type) -> bool {
    use Type::*;
    match (from, to) {
        (Array(from), Array(to)) => is_relabelling(from, to),
        (Text | Varchar | Name, Bpchar) | (Oid, Int8) | (Jsonb, Json) | (Box2d, Geometry) => true,
        (
            Text | Varchar | Name | Char | Enum(_) | Uuid | Json | Jsonb | Numeric,
            Text | Varchar,
        ) => true,
        _ => from == to,
    }
}

/// Whether PostgreSQL counts the cast as dependent on the session's settings.
pub fn is_stable(from: &Type, to: &Type) -> bool {
    let is_temporal = |of: &Type| matches!(of.category(), Category::DateTime | Category::Timespan);
    match (from, to) {
        (Type::Array(from), Type::Array(to)) => is_stable(from, to),
        (Type::Time, _) if to.is_string() => false,
        (Type::Array(_) | Type::Record(_), _) | (_, Type::Array(_) | Type::Record(_)) => true,
        (Type::TimestampTz, _) | (_, Type::TimestampTz) => true,
        _ => is_temporal(from) != is_temporal(to),
    }
}

/// The width of an integer or a float is checked when it is put into a column.
pub fn convert(datum: Datum, from: &Type, to: &Type, zone: &Zone) -> Result<Datum> {
    use Type as T;
    Ok(match (datum, from.base(), to.base()) {
        (Datum::Null, ..) => Datum::Null,
        (datum, from, to) if from == to => datum,
        (Datum::Bool(value), _, T::Int4) => i64::from(value).into(),
        (Datum::Bool(value), _, to) if to.is_string() => value.to_string().into(),
        (Datum::Text(text), T::Bpchar, to) if to.is_string() => {
            text::parse(text.trim_end_matches(' '), to, zone)?
        }
        (Datum::Text(text), from, to) if from.is_string() || *from == T::Unknown => {
            text::parse(&text, to, zone)?
        }
        (datum, from, to) if to.is_string() => {
            text::parse(&text::print(&datum, from, zone)?, to, zone)?
        }
        (Datum::Int(value), T::Int2 | T::Int4 | T::Int8 | T::Oid, to) => match to {
            T::Bool => (value != 0).into(),
            T::Float4 => f64::from(value as f32).into(),
            T::Float8 => (value as f64).into(),
            T::Numeric => value.to_string().into(),
            _ => value.into(),
        },
        (Datum::Float(value), _, T::Float4 | T::Float8) => value.into(),
        (Datum::Float(value), _, T::Numeric) => Numeric::from_float(value, from).into(),
        (Datum::Float(value), ..) => to_integer(value, to)?.into(),
        (Datum::Text(text), T::Numeric, T::Float4 | T::Float8) => float::parse(&text, to)?.into(),
        (Datum::Text(text), T::Numeric, _) => text.parse::<Numeric>()?.to_integer(to)?.into(),
        (Datum::Text(text), T::Jsonb, to) if *to != T::Json => match (text.parse::<Jsonb>()?, to) {
            (Jsonb::Bool(value), T::Bool) => value.into(),
            (Jsonb::Number(number), to) if *to != T::Bool => {
                convert(number.into(), &T::Numeric, to, zone)?
            }
            (other, _) => {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!(
                    "cannot cast jsonb {} to type {to}",
                    other.type_name()
                )));
            }
        },
        (Datum::Text(text), ..) => text::parse(&text, to, zone)?,
        (Datum::Int(micros), T::Time, _) => Interval::of_micros(micros).into(),
        (Datum::Interval(interval), ..) => Time(0).plus(interval.micros).into(),
        (Datum::Int(value), ..) => {
            let local = match from {
                T::Date => Date(value as i32).midnight()?,
                T::TimestampTz => zone.to_local(Timestamp(value))?,
                _ => Timestamp(value),
            };
            match to {
                T::Date => local.date().into(),
                T::Time => local.is_finite().then(|| local.time()).into(),
                T::TimestampTz => zone.to_utc(local)?.into(),
                _ => local.into(),
            }
        }
        (Datum::Bytes(bytes), ..) => shape(bytes, from, to)?,
        (Datum::List(items), T::Array(from), T::Array(to)) => items
            .into_iter()
            .map(|item| convert(item, from, to, zone))
            .collect::<Result<_>>()?,
        (Datum::List(values), T::Record(from), T::Record(to)) => {
            let fields = values.into_iter().zip(from.iter().zip(to.iter()));
            let fields = fields.map(|(value, ((_, from), (_, to)))| convert(value, from, to, zone));
            fields.collect::<Result<_>>()?
        }
        _ => return Err(impossible(from, to)),
    })
}

pub fn impossible(from: &Type, to: &Type) -> Error {
    SqlState::CANNOT_COERCE.error(format!("cannot cast type {from} to {to}"))
}

/// Rounds half to even.
#[inline]
pub(crate) fn to_integer(value: f64, of: &Type) -> Result<i64> {
    let rounded = value.round_ties_even();
    match (i64::MIN as f64..-(i64::MIN as f64)).contains(&rounded) {
        true => Ok(rounded as i64),
        false => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("{of} out of range"))),
    }
}

fn shape(bytes: Vec<u8>, from: &Type, to: &Type) -> Result<Datum> {
    Ok(match (from, to) {
        (Type::Bytea, Type::Geometry) => Geometry::read(&bytes)?.into(),
        (Type::Box3d, Type::Geometry) => geometry::text::box_to_geometry(&bytes)?.into(),
        (_, Type::Geography) => geometry::text::to_geography(Geometry::read(&bytes)?)?.into(),
        (_, Type::Box2d | Type::Box3d) => {
            geometry::text::box_of(&bytes, *to == Type::Box3d)?.into()
        }
        (_, Type::Json) => super::json::of_shape(&bytes)?.into(),
        (_, Type::Jsonb) => super::json::of_shape(&bytes)?.parse::<Jsonb>()?.into(),
        _ => bytes.into(),
    })
}
