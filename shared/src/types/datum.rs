//! One value, as its column holds it. Its [`Type`](super::Type) says what it means.

use super::time::Interval;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Datum {
    #[default]
    Null,
    Bool(bool),
    /// An integer, or the days or microseconds of a date, a time or a timestamp.
    Int(i64),
    Float(f64),
    /// A string, or the text of a `numeric`, a `uuid` or JSON.
    Text(String),
    /// A `bytea`, or the EWKB of a shape.
    Bytes(Vec<u8>),
    Interval(Interval),
    /// The elements of an array, or the fields of a record.
    List(Vec<Datum>),
}

/// Each getter gives `None` for NULL.
impl Datum {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::Bytes(bytes) => bytes.len(),
                Self::List(items) => items.iter().map(Self::size).sum(),
                _ => 0,
            }
    }

    pub fn int(&self) -> Option<i64> {
        match *self {
            Self::Int(value) => Some(value),
            _ => None,
        }
    }

    pub fn float(&self) -> Option<f64> {
        match *self {
            Self::Float(value) => Some(value),
            _ => None,
        }
    }

    pub fn text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn list(&self) -> Option<&[Self]> {
        match self {
            Self::List(items) => Some(items),
            _ => None,
        }
    }
}

macro_rules! datum_from {
    ($($source:ty => $convert:expr,)*) => {$(
        impl From<$source> for Datum {
            #[inline]
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }
    )*};
}

datum_from! {
    bool => Datum::Bool,
    i64 => Datum::Int,
    i32 => |value: i32| Datum::Int(value.into()),
    i16 => |value: i16| Datum::Int(value.into()),
    u32 => |value: u32| Datum::Int(value.into()),
    usize => |count| Datum::Int(i64::try_from(count).unwrap_or(i64::MAX)),
    f64 => Datum::Float,
    String => Datum::Text,
    &str => |text: &str| Datum::Text(text.to_owned()),
    Vec<u8> => Datum::Bytes,
    Vec<Datum> => Datum::List,
    Interval => Datum::Interval,
    super::numeric::Numeric => |number: super::numeric::Numeric| Datum::Text(number.to_text()),
    super::time::Date => |date: super::time::Date| Datum::Int(date.0.into()),
    super::time::Time => |time: super::time::Time| Datum::Int(time.0),
    super::time::Timestamp => |timestamp: super::time::Timestamp| Datum::Int(timestamp.0),
    super::json::Jsonb => |json: super::json::Jsonb| Datum::Text(json.to_string()),
    crate::geometry::tree::Geometry => |shape: crate::geometry::tree::Geometry| Datum::Bytes(shape.to_ewkb()),
}

impl<T: Into<Datum>> From<Option<T>> for Datum {
    #[inline]
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// An array of the items.
impl<T: Into<Datum>> FromIterator<T> for Datum {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}
