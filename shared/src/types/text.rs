//! The text of each type's values, as PostgreSQL reads and writes it.

use std::num::IntErrorKind;

use super::json::{self, Jsonb};
use super::numeric::Numeric;
use super::time::{self, Date, Interval, Time, Timestamp, Zone};
use super::{Datum, Type, array, float};
use crate::geometry::{self, ewkb};
use crate::{Error, Result, SqlState};

/// The longest identifier, in bytes.
const NAME_BYTES: usize = 63;

pub fn parse(text: &str, of: &Type, zone: &Zone) -> Result<Datum> {
    Ok(match of {
        Type::Bool => boolean(text).ok_or_else(|| invalid(text, of))?.into(),
        Type::Int2 | Type::Int4 | Type::Int8 | Type::Oid => integer(text, of)?.into(),
        Type::Float4 | Type::Float8 => float::parse(text, of)?.into(),
        Type::Numeric | Type::Decimal(..) => text.parse::<Numeric>()?.into(),
        Type::Unknown | Type::Text | Type::Varchar | Type::Bpchar => text.into(),
        Type::Name => text[..text.floor_char_boundary(NAME_BYTES)].into(),
        Type::Char => text[..text.ceil_char_boundary(1)].into(),
        Type::Enum(labels) if labels.iter().any(|label| label == text) => text.into(),
        Type::Enum(_) => {
            return Err(SqlState::INVALID_TEXT_REPRESENTATION
                .error(format!("invalid input value for enum: \"{text}\"")));
        }
        Type::Bytea => bytea(text).ok_or_else(|| invalid(text, of))?.into(),
        Type::Date | Type::Time | Type::Timestamp | Type::TimestampTz => {
            time::parse(text, of, zone)?
        }
        Type::Interval => text.parse::<Interval>()?.into(),
        Type::Uuid => uuid(text).ok_or_else(|| invalid(text, of))?.into(),
        Type::Json => json::validate(text).map(|()| text)?.into(),
        Type::Jsonb => text.parse::<Jsonb>()?.into(),
        Type::Geometry => geometry::text::parse(text)?.into(),
        Type::Geography => geometry::text::to_geography(geometry::text::parse(text)?)?.into(),
        Type::Box2d | Type::Box3d => geometry::text::parse_box(text, *of == Type::Box3d)
            .ok_or_else(|| invalid(text, of))?
            .into(),
        Type::Array(element) => array::parse(text, element, zone)?,
        Type::Record(fields) => array::parse_record(text, fields, zone)?,
        Type::Arrow(_) => {
            return Err(Error::unsupported(format!(
                "type {of} cannot be read from text"
            )));
        }
    })
}

/// The value is not NULL.
pub fn print(datum: &Datum, of: &Type, zone: &Zone) -> Result<String> {
    Ok(match (datum, of) {
        (Datum::Null, _) => String::new(),
        (Datum::Bool(value), _) => if *value { "t" } else { "f" }.into(),
        (&Datum::Int(days), Type::Date) => Date(days as i32).to_string(),
        (&Datum::Int(micros), Type::Time) => Time(micros).to_string(),
        (&Datum::Int(micros), Type::Timestamp) => Timestamp(micros).print(None),
        (&Datum::Int(micros), Type::TimestampTz) => Timestamp(micros).print(Some(zone)),
        (Datum::Int(value), _) => value.to_string(),
        (Datum::Float(value), _) => float::print(*value, of),
        (Datum::Text(text), _) => text.clone(),
        (Datum::Bytes(shape), Type::Geometry | Type::Geography) => hex(shape).to_ascii_uppercase(),
        (Datum::Bytes(shape), Type::Box2d | Type::Box3d) => {
            geometry::text::print_box(shape, *of == Type::Box3d)?
        }
        (Datum::Bytes(bytes), _) => format!("\\x{}", hex(bytes)),
        (Datum::Interval(interval), _) => interval.to_string(),
        (Datum::List(items), Type::Array(element)) => array::print(items, element, zone)?,
        (Datum::List(values), _) => array::print_record(values, of.fields(), zone)?,
    })
}

#[cold]
pub(crate) fn invalid(text: &str, of: &Type) -> Error {
    SqlState::INVALID_TEXT_REPRESENTATION.error(format!(
        "invalid input syntax for type {of}: \"{text:.200}\""
    ))
}

/// C's `isspace`.
pub(crate) fn is_blank(c: char) -> bool {
    matches!(c, ' ' | '\t'..='\r')
}

pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    digits
        .map(|digit| char::from(DIGITS[usize::from(digit)]))
        .collect()
}

/// Any start of a word that tells it from the others will do.
pub fn boolean(text: &str) -> Option<bool> {
    const WORDS: [(&str, bool); 8] = [
        ("true", true),
        ("yes", true),
        ("on", true),
        ("1", true),
        ("false", false),
        ("no", false),
        ("off", false),
        ("0", false),
    ];
    let start = trim(text).to_ascii_lowercase();
    let mut fitting = WORDS.iter().filter(|(word, _)| word.starts_with(&start));
    fitting
        .next()
        .filter(|_| fitting.next().is_none())
        .map(|(_, value)| *value)
}

fn integer(text: &str, of: &Type) -> Result<i64> {
    let range = match of {
        Type::Int2 => i16::MIN.into()..=i16::MAX.into(),
        Type::Int4 => i32::MIN.into()..=i32::MAX.into(),
        Type::Oid => 0..=u32::MAX.into(),
        _ => i64::MIN..=i64::MAX,
    };
    match trim(text).parse::<i64>().map_err(|error| *error.kind()) {
        Ok(value) if range.contains(&value) => Ok(value),
        Ok(_) | Err(IntErrorKind::PosOverflow | IntErrorKind::NegOverflow) => {
            Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!(
                "value \"{text:.200}\" is out of range for type {of}"
            )))
        }
        Err(_) => Err(invalid(text, of)),
    }
}

/// Pairs of hexadecimal digits, with any blanks between the pairs.
pub(crate) fn from_hex(digits: &str) -> Option<Vec<u8>> {
    let words = digits
        .split_ascii_whitespace()
        .map(|word| ewkb::from_hex(word.as_bytes()));
    words
        .collect::<Option<Vec<_>>>()
        .map(|parts| parts.concat())
}

fn bytea(text: &str) -> Option<Vec<u8>> {
    text.strip_prefix("\\x")
        .map_or_else(|| from_escapes(text), from_hex)
}

/// A backslash is doubled, or is followed by three octal digits.
pub(crate) fn from_escapes(text: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, length) = match *rest {
            [] => return Some(bytes),
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, 4)
            }
            [b'\\', ..] => return None,
            [byte, ..] => (byte, 1),
        };
        bytes.push(byte);
        rest = &rest[length..];
    }
}

/// It may stand in braces, and have a hyphen after any group of four digits.
fn uuid(text: &str) -> Option<String> {
    let bare = text
        .strip_prefix('{')
        .map_or(Some(text), |rest| rest.strip_suffix('}'))?;
    let is_grouped = bare
        .split('-')
        .all(|group| !group.is_empty() && group.len() % 4 == 0);
    let digits = Some(bare.replace('-', "")).filter(|digits| is_grouped && digits.len() == 32)?;
    Some(uuid::Uuid::try_parse(&digits).ok()?.to_string())
}
