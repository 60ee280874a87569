//! The types that functions take, and which arguments fit them.

use std::fmt;

use arrow::datatypes::DataType;

use super::Body;
use crate::geometry::{GEOGRAPHY, GEOMETRY, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type {
    Geometry,
    Geography,
    /// Geography if any argument of the call is, and else geometry.
    Shape,
    Float,
    Integer,
    Boolean,
    Text,
    Bytes,
}

impl Type {
    fn of(data_type: &DataType) -> Option<Self> {
        Some(match data_type {
            DataType::LargeBinary => Self::Geometry,
            DataType::BinaryView => Self::Geography,
            DataType::Binary => Self::Bytes,
            DataType::Boolean => Self::Boolean,
            DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View => Self::Text,
            DataType::Dictionary(_, values) => return Self::of(values),
            integer if integer.is_integer() => Self::Integer,
            number if number.is_numeric() => Self::Float,
            _ => return None,
        })
    }

    pub(super) fn is_shape(self) -> bool {
        matches!(self, Self::Geometry | Self::Geography | Self::Shape)
    }

    pub(super) fn data_type(self, space: Space) -> DataType {
        match self {
            Self::Geometry => GEOMETRY,
            Self::Geography => GEOGRAPHY,
            Self::Shape => space.data_type(),
            Self::Float => DataType::Float64,
            Self::Integer => DataType::Int32,
            Self::Boolean => DataType::Boolean,
            Self::Text => DataType::Utf8,
            Self::Bytes => DataType::Binary,
        }
    }

    /// The type in which an argument of type `given` is handed to this parameter.
    pub(super) fn carrier(self, given: &DataType, space: Space) -> DataType {
        let own = Self::of(given).filter(|_| self.is_shape());
        own.unwrap_or(self).data_type(space)
    }

    /// Whether the argument must be converted, or `None` if it cannot be.
    fn converts(self, given: &DataType) -> Option<bool> {
        if given.is_null() {
            return Some(false);
        }
        match (self, Self::of(given)?) {
            (wanted, given) if wanted == given => Some(false),
            (Self::Shape, Self::Geometry | Self::Geography) | (Self::Float, Self::Integer) => {
                Some(false)
            }
            (Self::Geography | Self::Bytes, Self::Geometry)
            | (Self::Geometry | Self::Geography | Self::Shape, Self::Text | Self::Bytes)
            | (Self::Float | Self::Integer | Self::Boolean, Self::Text)
            | (Self::Integer, Self::Float) => Some(true),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Geometry => "geometry",
            Self::Geography => "geography",
            Self::Shape => "geometry or geography",
            Self::Float => "double",
            Self::Integer => "integer",
            Self::Boolean => "boolean",
            Self::Text => "text",
            Self::Bytes => "bytea",
        }
    }
}

pub(super) fn name_of(data_type: &DataType) -> String {
    Type::of(data_type).map_or_else(|| data_type.to_string(), |known| known.name().into())
}

#[derive(Debug)]
pub(super) struct Overload {
    pub parameters: &'static [Type],
    pub required: usize,
    pub returns: Type,
    pub body: Body,
}

impl Overload {
    /// How many of the arguments must be converted, or `None` if they do not fit.
    pub(super) fn conversions(&self, types: &[DataType]) -> Option<usize> {
        if !(self.required..=self.parameters.len()).contains(&types.len()) {
            return None;
        }
        let pairs = self.parameters.iter().zip(types);
        pairs
            .map(|(parameter, given)| parameter.converts(given).map(usize::from))
            .sum()
    }
}

impl fmt::Display for Overload {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (position, parameter) in self.parameters.iter().enumerate() {
            let name = parameter.name();
            match position {
                0 => write!(f, "({name}")?,
                _ if position < self.required => write!(f, ", {name}")?,
                _ => write!(f, "[, {name}]")?,
            }
        }
        f.write_str(")")
    }
}
