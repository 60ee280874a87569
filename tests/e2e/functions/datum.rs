//! Arguments and results, as geofed and PostgreSQL each take them.

use std::fmt;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BinaryArray, BooleanArray, Float64Array, Int32Array, StringArray,
};
use arrow::util::display::array_value_to_string;

use super::evaluate;

#[derive(Clone, Debug)]
pub(super) enum Datum {
    Geometry(String),
    Geography(String),
    Float(f64),
    Integer(i32),
    Boolean(bool),
    Text(&'static str),
    Bytes(&'static [u8]),
    NullGeometry,
}

impl Datum {
    pub(super) fn array(&self) -> ArrayRef {
        let cast = |to: &str, from: ArrayRef| evaluate(to, &[from], 1).unwrap();
        let text = |text: &str| Arc::new(StringArray::from(vec![text]));
        match self {
            Self::Geometry(wkt) => cast("geometry", text(wkt)),
            Self::Geography(wkt) => cast("geography", text(wkt)),
            Self::Float(value) => Arc::new(Float64Array::from(vec![*value])),
            Self::Integer(value) => Arc::new(Int32Array::from(vec![*value])),
            Self::Boolean(value) => Arc::new(BooleanArray::from(vec![*value])),
            Self::Text(value) => text(value),
            Self::Bytes(value) => Arc::new(BinaryArray::from(vec![*value])),
            Self::NullGeometry => cast("geometry", Arc::new(StringArray::new_null(1))),
        }
    }
}

/// An SQL literal.
impl fmt::Display for Datum {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Geometry(wkt) => write!(f, "'{wkt}'::geometry"),
            Self::Geography(wkt) => write!(f, "'{wkt}'::geography"),
            Self::Float(value) => write!(f, "{value:?}::float8"),
            Self::Integer(value) => write!(f, "{value}"),
            Self::Boolean(value) => write!(f, "{value}"),
            Self::Text(value) => write!(f, "'{value}'::text"),
            Self::Bytes(_) => write!(f, "'\\x{}'::bytea", text(&self.array()).unwrap()),
            Self::NullGeometry => f.write_str("NULL::geometry"),
        }
    }
}

/// The one value of an array, with shapes and bytes in hexadecimal.
pub(super) fn text(array: &ArrayRef) -> Option<String> {
    array
        .is_valid(0)
        .then(|| array_value_to_string(array, 0).unwrap())
}
