//! Equality and order of values.
//!
//! Arrow compares most types as PostgreSQL does. The others have a sort key: bytes that compare as
//! the value does. So `1.0` and `1.00` are compared, grouped, joined and sorted by their one key.

use std::cmp::Ordering;

use super::json::Jsonb;
use super::numeric::Numeric;
use super::{Datum, Type, float};
use crate::Result;
use crate::geometry::{Space, ewkb};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Equality,
    Order,
}

impl Type {
    pub fn needs_key(&self, purpose: Purpose) -> bool {
        match self {
            Self::Numeric | Self::Bpchar | Self::Interval | Self::Jsonb => true,
            Self::Array(_) | Self::Record(_) => true,
            Self::Enum(_) | Self::Geometry | Self::Geography => purpose == Purpose::Order,
            _ => false,
        }
    }
}

/// NULL comes after every value.
pub fn compare(a: &Datum, b: &Datum, of: &Type) -> Result<Ordering> {
    Ok(match (a, b) {
        (Datum::Int(a), Datum::Int(b)) => a.cmp(b),
        (Datum::Float(a), Datum::Float(b)) => float::compare(*a, *b),
        _ => key(a, of)?.cmp(&key(b, of)?),
    })
}

pub fn key(datum: &Datum, of: &Type) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    write(datum, of, &mut key)?;
    Ok(key)
}

/// No key is the start of another, so the keys of elements and fields can follow each other.
fn write(datum: &Datum, of: &Type, key: &mut Vec<u8>) -> Result<()> {
    const END: u8 = 0;
    const VALUE: u8 = 1;
    const NULL: u8 = 2;
    key.push(if datum.is_null() { NULL } else { VALUE });
    match (datum, of) {
        (Datum::Null, _) => {}
        (Datum::Bool(value), _) => key.push((*value).into()),
        (Datum::Int(value), _) => key.extend((value ^ i64::MIN).to_be_bytes()),
        (Datum::Float(value), _) => {
            let bits = if value.is_nan() {
                f64::NAN
            } else {
                value + 0.0
            }
            .to_bits();
            key.extend(
                if bits >> 63 == 0 {
                    bits | 1 << 63
                } else {
                    !bits
                }
                .to_be_bytes(),
            );
        }
        (Datum::Text(text), Type::Numeric | Type::Decimal(..)) => {
            text.parse::<Numeric>()?.write_key(key)
        }
        (Datum::Text(text), Type::Jsonb) => text.parse::<Jsonb>()?.write_key(key),
        (Datum::Text(text), Type::Bpchar) => {
            write_bytes(text.trim_end_matches(' ').as_bytes(), key)
        }
        (Datum::Text(text), Type::Enum(labels)) => {
            // A label that was added since the table was described comes last.
            let position = labels
                .iter()
                .position(|label| label == text)
                .unwrap_or(labels.len());
            key.extend((position as u32).to_be_bytes());
            write_bytes(text.as_bytes(), key);
        }
        (Datum::Text(text), _) => write_bytes(text.as_bytes(), key),
        (Datum::Bytes(bytes), _) => {
            if of.space().is_some() {
                key.extend(hilbert_position(bytes)?.to_be_bytes());
            }
            write_bytes(bytes, key);
        }
        (Datum::Interval(interval), _) => key.extend((interval.span() ^ i128::MIN).to_be_bytes()),
        (Datum::List(items), Type::Array(element)) => {
            items
                .iter()
                .try_for_each(|item| write(item, element, key))?;
            key.push(END);
        }
        (Datum::List(values), _) => {
            let mut fields = values.iter().zip(of.fields());
            fields.try_for_each(|(value, (_, of))| write(value, of, key))?;
        }
    }
    Ok(())
}

pub(super) fn write_bytes(bytes: &[u8], key: &mut Vec<u8>) {
    for &byte in bytes {
        key.push(byte);
        key.extend((byte == 0).then_some(1));
    }
    key.extend([0, 0]);
}

/// The number whose [`key`] this is.
pub fn numeric_of_key(key: &[u8]) -> Option<Numeric> {
    Numeric::from_key(key.get(1..)?)
}

/// PostGIS sorts shapes along a Hilbert curve through the bits of their boxes' centres, and puts
/// the empty ones first.
fn hilbert_position(shape: &[u8]) -> Result<u128> {
    let bbox = ewkb::bbox(shape, Space::Plane)?;
    if bbox.is_empty() {
        return Ok(0);
    }
    let is_point = ewkb::walk::plain_point(shape).is_some();
    let (x, y) = if is_point {
        bbox
    } else {
        bbox.rounded_outward()
    }
    .center();
    let (width, height) = match ewkb::srid(shape)?.0 {
        3857 | 3395 => (67_108_864.0, 67_108_864.0),
        4326 => (512.0, 256.0),
        _ => (0.0, 0.0),
    };
    // Known extents are scaled into one binade, where a float's bits are evenly spaced.
    let bits = |value: f64, size: f64| match size {
        0.0 => (value as f32).to_bits(),
        _ => ((1.5 + f64::from(value as f32) / size) as f32).to_bits(),
    };
    let (mut x, mut y, mut position) = (bits(y, height), bits(x, width), 0);
    for level in (0..32).rev() {
        let (east, north) = (x >> level & 1, y >> level & 1);
        position = position << 2 | u128::from((3 * east) ^ north);
        if north == 0 {
            (x, y) = if east == 1 { (!y, !x) } else { (y, x) };
        }
    }
    Ok(position + 1)
}
