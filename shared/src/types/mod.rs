//! PostgreSQL's and PostGIS's types: their names, their values, their text and their order.
//!
//! A column is an Arrow array, and its [`Type`] says what the array means. Several types share one
//! Arrow type: `numeric`, `json` and `uuid` are all held as their text. One value is a [`Datum`].

mod array;
pub mod cast;
mod column;
mod datum;
pub(crate) mod float;
pub(crate) mod json;
mod letters;
mod name;
pub mod numeric;
pub mod order;
pub mod text;
pub mod time;

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, TimeUnit};
use serde::{Deserialize, Serialize};

pub(crate) use self::column::must_fit;
pub use self::column::{Column, MOST_VALUE_BYTES, convert, to_array};
pub use self::datum::Datum;
pub use self::letters::Letters;
pub use self::name::{Alias, Declared, Modifier, ShapeModifier};
use crate::geometry::{GEOGRAPHY, GEOMETRY, Space};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Type {
    /// A quoted literal, a NULL or a parameter, whose place in the query decides its type.
    Unknown,
    Bool,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    Numeric,
    /// A `numeric(precision, scale)` that a site holds in 128 bits. To SQL it is a `numeric`.
    Decimal(u8, i8),
    Text,
    Varchar,
    /// `char(n)`, whose trailing blanks do not count.
    Bpchar,
    Name,
    /// The catalog's one-letter `"char"`.
    Char,
    /// Text that sorts in the order of these labels.
    Enum(Arc<[String]>),
    Bytea,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Interval,
    Uuid,
    Json,
    Jsonb,
    Geometry,
    Geography,
    /// Held as the geometry that it casts to.
    Box2d,
    /// Held as the line from its least corner to its greatest.
    Box3d,
    /// An array of several dimensions is an array of arrays.
    Array(Arc<Type>),
    Record(Arc<[(String, Type)]>),
    /// The result of a DataFusion function for which PostgreSQL has no type, such as a map.
    Arrow(DataType),
}

/// Types convert implicitly within a category, and rather to its preferred type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Category {
    Unknown,
    Boolean,
    Number,
    String,
    DateTime,
    Timespan,
    Array,
    Composite,
    Other,
}

/// Months and days as `i32`, and microseconds as `i64`. Arrow's own interval ends at 292 years.
pub const INTERVAL: DataType = DataType::FixedSizeBinary(16);

impl Type {
    #[must_use]
    pub fn array(self) -> Self {
        Self::Array(Arc::new(self))
    }

    pub fn element(&self) -> Option<&Self> {
        match self {
            Self::Array(element) => Some(element),
            _ => None,
        }
    }

    /// What an array holds at its last dimension. Any other type is its own.
    pub fn innermost(&self) -> &Self {
        self.element().map_or(self, Self::innermost)
    }

    pub fn fields(&self) -> &[(String, Self)] {
        match self {
            Self::Record(fields) => fields,
            _ => &[],
        }
    }

    /// Whether `test` holds for it, or for anything that it holds.
    pub fn contains(&self, test: &dyn Fn(&Self) -> bool) -> bool {
        test(self)
            || self.element().is_some_and(|element| element.contains(test))
            || self.fields().iter().any(|(_, field)| field.contains(test))
    }

    pub fn space(&self) -> Option<Space> {
        match self {
            Self::Geometry => Some(Space::Plane),
            Self::Geography => Some(Space::Sphere),
            _ => None,
        }
    }

    pub fn is_integer(&self) -> bool {
        matches!(self, Self::Int2 | Self::Int4 | Self::Int8)
    }

    pub fn is_float(&self) -> bool {
        matches!(self, Self::Float4 | Self::Float8)
    }

    pub fn is_string(&self) -> bool {
        self.category() == Category::String
    }

    /// The type as SQL's rules see it.
    #[must_use]
    pub fn base(&self) -> &Self {
        match self {
            Self::Decimal(..) => &Self::Numeric,
            other => other,
        }
    }

    pub fn category(&self) -> Category {
        use Type::*;
        match self {
            Unknown => Category::Unknown,
            Bool => Category::Boolean,
            Int2 | Int4 | Int8 | Oid | Float4 | Float8 | Numeric | Decimal(..) => Category::Number,
            Text | Varchar | Bpchar | Name => Category::String,
            Date | Time | Timestamp | TimestampTz => Category::DateTime,
            Interval => Category::Timespan,
            Array(_) => Category::Array,
            Record(_) => Category::Composite,
            _ => Category::Other,
        }
    }

    /// PostGIS gets the effect for geometry by giving its functions overloads for text.
    pub fn is_preferred(&self) -> bool {
        use Type::*;
        matches!(
            self,
            Bool | Float8 | Oid | Text | TimestampTz | Interval | Geometry
        )
    }

    pub fn data_type(&self) -> DataType {
        use Type::*;
        match self {
            Bool => DataType::Boolean,
            Int2 => DataType::Int16,
            Int4 => DataType::Int32,
            Int8 | Oid => DataType::Int64,
            Float4 => DataType::Float32,
            Float8 => DataType::Float64,
            &Decimal(precision, scale) => DataType::Decimal128(precision, scale),
            Unknown | Numeric | Text | Varchar | Bpchar | Name | Char | Enum(_) | Uuid | Json
            | Jsonb => DataType::Utf8,
            Bytea | Box3d => DataType::Binary,
            Date => DataType::Date32,
            Time => DataType::Time64(TimeUnit::Microsecond),
            Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Interval => INTERVAL,
            Geometry | Box2d => GEOMETRY,
            Geography => GEOGRAPHY,
            Array(element) => DataType::new_list(element.data_type(), true),
            Record(fields) => {
                let field = |(name, of): &(String, Type)| Field::new(name, of.data_type(), true);
                DataType::Struct(fields.iter().map(field).collect())
            }
            Arrow(data_type) => data_type.clone(),
        }
    }

    /// The plainest type that holds every value of an Arrow type.
    pub fn of(data_type: &DataType) -> Self {
        use DataType::*;
        match data_type {
            Null => Self::Unknown,
            Boolean => Self::Bool,
            Int8 | UInt8 | Int16 => Self::Int2,
            UInt16 | Int32 => Self::Int4,
            UInt32 | Int64 | UInt64 => Self::Int8,
            Float16 | Float32 => Self::Float4,
            Float64 => Self::Float8,
            &(Decimal32(precision, scale @ 0..)
            | Decimal64(precision, scale @ 0..)
            | Decimal128(precision, scale @ 0..)) => Self::Decimal(precision, scale),
            Decimal128(..) | Decimal256(..) => Self::Numeric,
            Utf8 | LargeUtf8 | Utf8View => Self::Text,
            &INTERVAL => Self::Interval,
            Binary | FixedSizeBinary(_) => Self::Bytea,
            LargeBinary => Self::Geometry,
            BinaryView => Self::Geography,
            Date32 | Date64 => Self::Date,
            Time32(_) | Time64(_) => Self::Time,
            Timestamp(_, None) => Self::Timestamp,
            Timestamp(_, Some(_)) => Self::TimestampTz,
            Interval(_) | Duration(_) => Self::Interval,
            List(item) | LargeList(item) | FixedSizeList(item, _) => {
                match Self::of(item.data_type()) {
                    Self::Unknown => Self::Text.array(),
                    element => element.array(),
                }
            }
            Struct(fields) => {
                let field =
                    |field: &Arc<Field>| (field.name().clone(), Self::of(field.data_type()));
                Self::Record(fields.iter().map(field).collect())
            }
            Dictionary(_, values) => Self::of(values),
            other => Self::Arrow(other.clone()),
        }
    }
}
