//! `json`, which keeps its text as it was written, and `jsonb`, which keeps only its meaning.

use std::fmt;
use std::str::FromStr;

use itertools::Itertools;
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::numeric::Numeric;
use super::order::write_bytes;
use super::time::{Timestamp, Zone};
use super::{Datum, Type, text};
use crate::geometry::tree::Geometry;
use crate::geometry::{geojson, wkt};
use crate::{Error, Result, SqlState};

/// How deeply arrays and objects may nest.
const MOST_DEPTH: usize = 200;

fn malformed(cause: serde_json::Error) -> Error {
    SqlState::INVALID_TEXT_REPRESENTATION
        .error(format!("invalid input syntax for type json: {cause}"))
}

pub(super) fn validate(text: &str) -> Result<()> {
    serde_json::from_str::<IgnoredAny>(text)
        .map(drop)
        .map_err(malformed)
}

pub(crate) fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// The top level of a JSON text. What lies below is left as it was written.
pub(crate) enum Json<'a> {
    /// A number, `true`, `false` or `null`.
    Word(&'a str),
    String(String),
    Array(Vec<&'a str>),
    /// Keys may repeat.
    Object(Vec<(String, &'a str)>),
}

struct Members<'a>(Vec<(String, &'a str)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = members.next_entry::<String, &RawValue>()? {
            self.0.push((key, value.get()));
        }
        Ok(self)
    }
}

impl<'a> Json<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self> {
        let json = match text.trim_ascii_start().as_bytes().first() {
            Some(b'{') => serde_json::from_str(text).map(|Members(members)| Self::Object(members)),
            Some(b'[') => serde_json::from_str::<Vec<&RawValue>>(text)
                .map(|items| Self::Array(items.into_iter().map(RawValue::get).collect())),
            Some(b'"') => serde_json::from_str(text).map(Self::String),
            _ => serde_json::from_str(text).map(|word: &RawValue| Self::Word(word.get())),
        };
        match json.map_err(malformed)? {
            Self::String(text) if text.contains('\0') => {
                Err(Error::invalid("\\u0000 cannot be converted to text"))
            }
            json => Ok(json),
        }
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::Word("null") => "null",
            Self::Word("true" | "false") => "boolean",
            Self::Word(_) => "number",
            Self::String(_) => "string",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }
}

/// In ascending order of their kinds.
#[derive(Clone, Debug, PartialEq)]
pub enum Jsonb {
    Null,
    String(String),
    Number(Numeric),
    Bool(bool),
    Array(Vec<Jsonb>),
    /// Each key once, the shorter ones first.
    Object(Vec<(String, Jsonb)>),
}

impl Jsonb {
    /// Of a key that repeats, the last value counts.
    pub(crate) fn object(members: impl IntoIterator<Item = (String, Self)>) -> Self {
        let mut members = members.into_iter().collect_vec();
        members.reverse();
        members.sort_by(|(a, _), (b, _)| (a.len(), a).cmp(&(b.len(), b)));
        members.dedup_by(|(a, _), (b, _)| a == b);
        Self::Object(members)
    }

    fn parse(text: &str, depth: usize) -> Result<Self> {
        if depth > MOST_DEPTH {
            return Err(Error::limit(format!(
                "JSON nests more than {MOST_DEPTH} deep"
            )));
        }
        let inner = |text| Self::parse(text, depth + 1);
        Ok(match Json::parse(text)? {
            Json::Word("null") => Self::Null,
            Json::Word(word @ ("true" | "false")) => Self::Bool(word == "true"),
            Json::Word(number) => Self::Number(number.parse()?),
            Json::String(text) => Self::String(text),
            Json::Array(items) => Self::Array(items.into_iter().map(inner).try_collect()?),
            Json::Object(members) => {
                let members = members
                    .into_iter()
                    .map(|(key, value)| Ok((key, inner(value)?)));
                Self::object(members.collect::<Result<Vec<_>>>()?)
            }
        })
    }

    pub(crate) fn type_name(&self) -> &'static str {
        match self {
            Self::Null => "null",
            Self::String(_) => "string",
            Self::Number(_) => "numeric",
            Self::Bool(_) => "boolean",
            Self::Array(_) => "array",
            Self::Object(_) => "object",
        }
    }

    /// At the top, PostgreSQL holds a scalar as an array of one, so an empty array comes before it.
    pub(super) fn write_key(&self, key: &mut Vec<u8>) {
        key.push(u8::from(*self != Self::Array(Vec::new())));
        self.write_inner_key(key);
    }

    fn write_inner_key(&self, key: &mut Vec<u8>) {
        let mut begin = |kind: u8, count: usize| {
            key.push(kind);
            key.extend((count as u32).to_be_bytes());
        };
        match self {
            Self::Null => begin(0, 0),
            Self::String(text) => {
                begin(1, 0);
                write_bytes(text.as_bytes(), key);
            }
            Self::Number(number) => {
                begin(2, 0);
                number.write_key(key);
            }
            Self::Bool(value) => begin(3, (*value).into()),
            Self::Array(items) => {
                begin(4, items.len());
                items.iter().for_each(|item| item.write_inner_key(key));
            }
            Self::Object(members) => {
                begin(5, members.len());
                for (name, value) in members {
                    write_bytes(name.as_bytes(), key);
                    value.write_inner_key(key);
                }
            }
        }
    }
}

impl FromStr for Jsonb {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, 0)
    }
}

impl fmt::Display for Jsonb {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::String(text) => f.write_str(&quote(text)),
            Self::Number(number) => number.fmt(f),
            Self::Bool(value) => value.fmt(f),
            Self::Array(items) => write!(f, "[{}]", items.iter().format(", ")),
            Self::Object(members) => {
                let members = members.iter().format_with(", ", |(key, value), f| {
                    f(&format_args!("{}: {value}", quote(key)))
                });
                write!(f, "{{{members}}}")
            }
        }
    }
}

/// `to_json`.
pub(crate) fn of_datum(datum: &Datum, of: &Type, zone: &Zone) -> Result<String> {
    Ok(match (datum, of.base()) {
        (Datum::Null, _) => "null".into(),
        (Datum::Bool(value), _) => value.to_string(),
        (Datum::Text(json), Type::Json | Type::Jsonb) => json.clone(),
        (Datum::Bytes(shape), Type::Geometry) => of_shape(shape)?,
        (&Datum::Int(micros), Type::Timestamp) => quote(&Timestamp(micros).print_iso(None)),
        (&Datum::Int(micros), Type::TimestampTz) => quote(&Timestamp(micros).print_iso(Some(zone))),
        (Datum::List(items), Type::Array(element)) => {
            let items: Vec<_> = items
                .iter()
                .map(|item| of_datum(item, element, zone))
                .try_collect()?;
            format!("[{}]", items.join(","))
        }
        (Datum::List(values), _) => {
            let member = |(value, (name, of)): (_, &(String, Type))| {
                Ok(format!("{}:{}", quote(name), of_datum(value, of, zone)?))
            };
            format!(
                "{{{}}}",
                values
                    .iter()
                    .zip(of.fields())
                    .map(member)
                    .collect::<Result<Vec<_>>>()?
                    .join(",")
            )
        }
        _ => {
            let text = text::print(datum, of, zone)?;
            let is_number = of.category() == super::Category::Number && *of != Type::Oid;
            if is_number && text.ends_with(|c: char| c.is_ascii_digit()) {
                text
            } else {
                quote(&text)
            }
        }
    })
}

pub(crate) fn of_shape(ewkb: &[u8]) -> Result<String> {
    let shape = Geometry::read(ewkb)?;
    let crs = geojson::crs_name(shape.srid, false)?;
    Ok(geojson::write(&shape, wkt::DECIMALS, crs.as_deref(), None))
}
