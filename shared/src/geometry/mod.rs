//! Shapes and their boxes.
//!
//! A shape is stored and sent as little-endian EWKB ([`ewkb`]). It is read into a [`Shape`] to be
//! tested or measured, and into a `Geometry` tree to be printed or made into another shape.

mod bbox;
mod box_array;
mod box_relation;
pub mod codec;
pub(crate) mod degrees;
mod distance;
pub mod ewkb;
pub(crate) mod geohash;
pub(crate) mod geojson;
pub(crate) mod index;
pub(crate) mod locate;
pub(crate) mod mvt;
pub(crate) mod polyline;
mod raster;
#[cfg(test)]
pub(crate) mod sample;
pub(crate) mod segment;
pub(crate) mod shape;
mod shape_array;
mod shells;
pub(crate) mod sphere;
pub(crate) mod svg;
#[cfg(test)]
mod tests;
pub(crate) mod text;
pub(crate) mod traverse;
pub mod tree;
pub(crate) mod twkb;
pub mod web_map;
pub(crate) mod wkt;

use std::fmt;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

pub use bbox::Bbox;
pub use box_array::{boxes_from_array, boxes_to_array};
pub use box_relation::BoxRelation;
pub use shape::Shape;
pub use shape_array::ShapeArray;
pub(crate) use shape_array::ShapeReader;

use crate::{Error, Result};

pub const GEOMETRY: DataType = DataType::LargeBinary;
pub const GEOGRAPHY: DataType = DataType::BinaryView;
pub const BOX: DataType = DataType::FixedSizeBinary(32);

/// The EPSG code of a coordinate reference system.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
pub struct Srid(pub u32);

impl Srid {
    pub const UNKNOWN: Self = Self(0);
    pub const WGS84: Self = Self(4326);
    /// PostGIS's limit.
    pub const GREATEST: Self = Self(999_999);

    /// A negative number is the unknown SRID.
    pub fn new(code: i64) -> Result<Self> {
        let srid = u32::try_from(code.max(0))
            .ok()
            .map(Self)
            .filter(|srid| *srid <= Self::GREATEST);
        srid.ok_or_else(|| Error::invalid(format!("{code} is too large for an SRID")))
    }

    /// Fails, and shows the fix, unless both shapes of an operation share their SRID.
    #[inline]
    pub fn must_match(self, other: Self) -> Result<()> {
        if self == other {
            Ok(())
        } else {
            Err(self.mismatch(other))
        }
    }

    #[cold]
    fn mismatch(self, other: Self) -> Error {
        let fix = match (self, other) {
            (Self::UNKNOWN, known) | (known, Self::UNKNOWN) => format!(
                "declare the unknown one with ST_SetSRID(shape, {known}), \
                 or with its true SRID and then ST_Transform(shape, {known})"
            ),
            _ => format!("convert one of them, as in ST_Transform(shape, {self})"),
        };
        Error::invalid(format!(
            "the shapes have different SRIDs, {self} and {other}: {fix}"
        ))
    }
}

impl fmt::Display for Srid {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Where a shape lies: edges are straight for `geometry`, and great circles for `geography`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Space {
    Plane,
    Sphere,
}

impl Space {
    pub fn of(data_type: &DataType) -> Option<Self> {
        match data_type {
            DataType::LargeBinary => Some(Self::Plane),
            DataType::BinaryView => Some(Self::Sphere),
            _ => None,
        }
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Plane => GEOMETRY,
            Self::Sphere => GEOGRAPHY,
        }
    }
}

/// What a shape is made of, whether it has one part or many.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Dimension {
    Point,
    Line,
    Area,
}
