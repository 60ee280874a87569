//! Values in PostgreSQL's binary format. `postgres-protocol` has it only for Rust's own types, and not for `numeric`.

use bytes::{Buf, BufMut, BytesMut};
use geofed_shared::types::numeric::Numeric;
use geofed_shared::types::time::{DAY, DAYS_TO_2000, Date, Interval, Timestamp, Zone};
use geofed_shared::types::{Datum, Type, cast, text};
use geofed_shared::{Error, Result, SqlState};
use geofed_system::types::TypeEntry;

use crate::wire::not_utf8;

const MICROS_TO_2000: i64 = DAYS_TO_2000 as i64 * DAY;
const JSONB_VERSION: u8 = 1;
const MOST_DIMENSIONS: i32 = 6;

/// The signs of a `numeric`, with the text of those that are no finite number.
const NEGATIVE: u16 = 0x4000;
const SPECIAL: [(u16, &str); 3] = [(0xc000, "NaN"), (0xd000, "Infinity"), (0xf000, "-Infinity")];
/// Each digit of a `numeric` stands for so many decimal ones.
const GROUP: usize = 4;

pub(crate) fn write_null(out: &mut BytesMut) -> Result<()> {
    out.put_i32(-1);
    Ok(())
}

/// Writes `body` after its length, to which `extra` is added.
pub(crate) fn with_length(
    extra: usize,
    out: &mut BytesMut,
    body: impl FnOnce(&mut BytesMut) -> Result<()>,
) -> Result<()> {
    out.put_i32(0);
    let start = out.len();
    body(out)?;
    let length = i32::try_from(out.len() - start + extra)
        .map_err(|_| Error::limit("a row is larger than 2 GB"))?;
    out[start - size_of::<i32>()..start].copy_from_slice(&length.to_be_bytes());
    Ok(())
}

fn write_item(value: &Datum, of: &Type, out: &mut BytesMut) -> Result<()> {
    if value.is_null() {
        write_null(out)
    } else {
        with_length(0, out, |out| write(value, of, out))
    }
}

pub(crate) fn write(value: &Datum, of: &Type, out: &mut BytesMut) -> Result<()> {
    match (value, of.base()) {
        (Datum::Bytes(_), Type::Box2d | Type::Box3d) | (Datum::Null, _) => {
            return Err(SqlState::UNDEFINED_FUNCTION
                .error(format!("no binary output function available for type {of}")));
        }
        (&Datum::Bool(value), _) => out.put_u8(value.into()),
        (&Datum::Int(days), Type::Date) if Date(days as i32).is_finite() => {
            out.put_i32(days as i32 - DAYS_TO_2000)
        }
        (&Datum::Int(micros), Type::Timestamp | Type::TimestampTz)
            if Timestamp(micros).is_finite() =>
        {
            out.put_i64(micros - MICROS_TO_2000)
        }
        (&Datum::Int(value), Type::Int2) => out.put_i16(value as i16),
        (&Datum::Int(value), Type::Int4 | Type::Oid | Type::Date) => out.put_i32(value as i32),
        (&Datum::Int(value), _) => out.put_i64(value),
        (&Datum::Float(value), Type::Float4) => out.put_f32(value as f32),
        (&Datum::Float(value), _) => out.put_f64(value),
        (Datum::Text(digits), Type::Numeric) => write_numeric(digits, out),
        (Datum::Text(text), Type::Uuid) => {
            out.put_u128(u128::from_str_radix(&text.replace('-', ""), 16).map_err(Error::bad_data)?)
        }
        (Datum::Text(text), Type::Char) => out.put_u8(text.bytes().next().unwrap_or_default()),
        (Datum::Text(text), of) => {
            out.extend((*of == Type::Jsonb).then_some(JSONB_VERSION));
            out.put_slice(text.as_bytes());
        }
        (Datum::Bytes(bytes), _) => out.put_slice(bytes),
        (
            &Datum::Interval(Interval {
                months,
                days,
                micros,
            }),
            _,
        ) => {
            out.put_i64(micros);
            out.put_i32(days);
            out.put_i32(months);
        }
        (Datum::List(values), Type::Record(fields)) => {
            out.put_i32(fields.len() as i32);
            for (value, (_, of)) in values.iter().zip(fields.iter()) {
                out.put_u32(TypeEntry::of(of).oid);
                write_item(value, of, out)?;
            }
        }
        (array, _) => write_array(array, of, out)?,
    }
    Ok(())
}

fn write_array(array: &Datum, mut of: &Type, out: &mut BytesMut) -> Result<()> {
    let (mut items, mut lengths) = (vec![array], Vec::new());
    while let Some(element) = of.element() {
        lengths.push(
            items
                .first()
                .and_then(|first| first.list())
                .map_or(0, <[_]>::len),
        );
        (items, of) = (
            items
                .iter()
                .filter_map(|item| item.list())
                .flatten()
                .collect(),
            element,
        );
    }
    lengths.retain(|_| !items.is_empty());
    out.put_i32(lengths.len() as i32);
    out.put_i32(items.iter().any(|item| item.is_null()).into());
    out.put_u32(TypeEntry::of(of).oid);
    for length in lengths {
        out.put_i32(length as i32);
        out.put_i32(1);
    }
    items.iter().try_for_each(|item| write_item(item, of, out))
}

fn write_numeric(text: &str, out: &mut BytesMut) {
    let special = SPECIAL
        .iter()
        .find(|(_, own)| *own == text)
        .map(|(sign, _)| *sign);
    let (sign, digits) = text
        .strip_prefix('-')
        .map_or((0, text), |rest| (NEGATIVE, rest));
    let (whole, decimals) = if special.is_some() {
        ("", "")
    } else {
        digits.split_once('.').unwrap_or((digits, ""))
    };
    let (before, after) = (
        whole.len().next_multiple_of(GROUP),
        decimals.len().next_multiple_of(GROUP),
    );
    let padded = [
        "0".repeat(before - whole.len()),
        [whole, decimals].concat(),
        "0".repeat(after - decimals.len()),
    ]
    .concat();
    let groups: Vec<i16> = padded
        .as_bytes()
        .chunks(GROUP)
        .map(|group| {
            group
                .iter()
                .fold(0, |sum, digit| sum * 10 + i16::from(digit & 15))
        })
        .collect();
    let first = groups.iter().position(|group| *group != 0);
    let kept = first
        .zip(groups.iter().rposition(|group| *group != 0))
        .map_or(&[][..], |(first, last)| &groups[first..=last]);
    out.put_u16(kept.len() as u16);
    out.put_i16(first.map_or(0, |first| (before / GROUP) as i32 - 1 - first as i32) as i16);
    out.put_u16(special.unwrap_or(sign));
    out.put_u16(decimals.len() as u16);
    kept.iter().for_each(|group| out.put_i16(*group));
}

fn malformed<T>(_: T) -> Error {
    SqlState::INVALID_BINARY_REPRESENTATION.error("incorrect binary data format")
}

pub(crate) fn read(mut bytes: &[u8], of: &Type) -> Result<Datum> {
    let parse = |bytes| {
        text::parse(
            std::str::from_utf8(bytes).map_err(|_| not_utf8())?,
            of,
            Zone::utc(),
        )
    };
    let value = match of {
        Type::Bool => (bytes.try_get_u8().map_err(malformed)? != 0).into(),
        Type::Int2 => bytes.try_get_i16().map_err(malformed)?.into(),
        Type::Int4 => bytes.try_get_i32().map_err(malformed)?.into(),
        Type::Oid => bytes.try_get_u32().map_err(malformed)?.into(),
        Type::Int8 => bytes.try_get_i64().map_err(malformed)?.into(),
        Type::Float4 => f64::from(bytes.try_get_f32().map_err(malformed)?).into(),
        Type::Float8 => bytes.try_get_f64().map_err(malformed)?.into(),
        Type::Date => match Date(bytes.try_get_i32().map_err(malformed)?) {
            day if day.is_finite() => Date::new(i64::from(day.0) + i64::from(DAYS_TO_2000))?.into(),
            endless => endless.into(),
        },
        Type::Time => bytes
            .try_get_i64()
            .ok()
            .filter(|micros| (0..=DAY).contains(micros))
            .ok_or(())
            .map_err(malformed)?
            .into(),
        Type::Timestamp | Type::TimestampTz => {
            match Timestamp(bytes.try_get_i64().map_err(malformed)?) {
                moment if moment.is_finite() => {
                    Timestamp::new(i128::from(moment.0) + i128::from(MICROS_TO_2000))?.into()
                }
                endless => endless.into(),
            }
        }
        Type::Interval if bytes.len() == 16 => Interval {
            micros: bytes.get_i64(),
            days: bytes.get_i32(),
            months: bytes.get_i32(),
        }
        .into(),
        Type::Uuid => uuid::Uuid::from_u128(bytes.try_get_u128().map_err(malformed)?)
            .to_string()
            .into(),
        Type::Numeric => read_numeric(&mut bytes)
            .ok_or(())
            .map_err(malformed)?
            .parse::<Numeric>()?
            .into(),
        Type::Array(_) => read_array(&mut bytes, of.innermost())?,
        Type::Bytea | Type::Geometry | Type::Geography => {
            return cast::convert(bytes.to_vec().into(), &Type::Bytea, of, Zone::utc());
        }
        Type::Jsonb => {
            return parse(
                bytes
                    .strip_prefix(&[JSONB_VERSION])
                    .ok_or(())
                    .map_err(malformed)?,
            );
        }
        _ if of.is_string() || matches!(of, Type::Json | Type::Char | Type::Enum(_)) => {
            return parse(bytes);
        }
        _ => return Err(malformed(())),
    };
    if bytes.is_empty() {
        Ok(value)
    } else {
        Err(malformed(()))
    }
}

fn read_numeric(bytes: &mut &[u8]) -> Option<String> {
    let (count, weight, sign, scale) = (
        bytes.try_get_u16().ok()?,
        i32::from(bytes.try_get_i16().ok()?),
        bytes.try_get_u16().ok()?,
        bytes.try_get_u16().ok()?,
    );
    let groups: Vec<u16> = (0..count)
        .map(|_| bytes.try_get_u16().ok().filter(|group| *group < 10_000))
        .collect::<Option<_>>()?;
    if let Some((_, text)) = SPECIAL.iter().find(|(own, _)| *own == sign) {
        return Some((*text).to_owned());
    }
    let group = |power: i32| {
        format!(
            "{:04}",
            usize::try_from(weight - power)
                .ok()
                .and_then(|at| groups.get(at))
                .unwrap_or(&0)
        )
    };
    let whole: String = (0..=weight.max(0)).rev().map(group).collect();
    let decimals: String = (1..=i32::from(scale) / GROUP as i32 + 1)
        .map(|place| group(-place))
        .collect();
    let sign = [(0, ""), (NEGATIVE, "-")]
        .into_iter()
        .find(|(own, _)| *own == sign)?
        .1;
    Some(format!("{sign}{whole}.{}", &decimals[..scale.into()]))
}

fn read_array(bytes: &mut &[u8], element: &Type) -> Result<Datum> {
    let mut next = || bytes.try_get_i32().map_err(malformed);
    let (dimensions, _has_nulls, oid) = (next()?, next()?, next()? as u32);
    if !(0..=MOST_DIMENSIONS).contains(&dimensions) || oid != TypeEntry::of(element).oid {
        return Err(malformed(()));
    }
    let mut lengths = Vec::new();
    for _ in 0..dimensions {
        lengths.push(next()?);
        if next()? != 1 {
            return Err(Error::unsupported("an array's first index must be 1"));
        }
    }
    if lengths.iter().any(|length| *length <= 0) || lengths.is_empty() {
        Ok(Datum::List(Vec::new()))
    } else {
        read_items(bytes, &lengths, element)
    }
}

fn read_items(bytes: &mut &[u8], lengths: &[i32], element: &Type) -> Result<Datum> {
    if let [length, inner @ ..] = lengths {
        return (0..*length)
            .map(|_| read_items(bytes, inner, element))
            .collect();
    }
    match usize::try_from(bytes.try_get_i32().map_err(malformed)?) {
        Ok(length) => read(
            bytes.split_off(..length).ok_or(()).map_err(malformed)?,
            element,
        ),
        Err(_) => Ok(Datum::Null),
    }
}
