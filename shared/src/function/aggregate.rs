//! Functions that fold a column of geometry into one shape.

use arrow::array::Array;

use super::construct::{collect, make_line};
use super::derive::union_all;
use crate::geometry::tree::Geometry;
use crate::geometry::{Bbox, ShapeArray, Space, ewkb};
use crate::{Error, Result};

#[derive(Debug)]
pub struct Aggregate {
    pub name: &'static str,
    /// Gives EWKB. NULLs are passed over, and the result is NULL if nothing is left.
    pub fold: fn(&dyn Array) -> Result<Option<Vec<u8>>>,
}

pub fn all() -> &'static [Aggregate] {
    &[
        Aggregate {
            name: "st_collect",
            fold: |array| Ok(collect(geometries(array)?)?.map(|all| all.to_ewkb())),
        },
        Aggregate {
            name: "st_extent",
            fold: extent,
        },
        Aggregate {
            name: "st_makeline",
            fold: |array| Ok(make_line(geometries(array)?)?.map(|line| line.to_ewkb())),
        },
        Aggregate {
            name: "st_union",
            fold: |array| {
                let shapes: Vec<&[u8]> = values(array)?.collect();
                Ok(union_all(&shapes)?.map(|union| union.to_ewkb()))
            },
        },
    ]
}

fn values(array: &dyn Array) -> Result<impl Iterator<Item = &[u8]>> {
    let shapes = ShapeArray::new(array)?;
    if shapes.space() == Space::Sphere {
        return Err(Error::invalid(
            "spatial aggregates take geometry: cast the geography, as in shape::geometry",
        ));
    }
    Ok(shapes.iter().flatten())
}

fn geometries(array: &dyn Array) -> Result<Vec<Geometry>> {
    values(array)?.map(Geometry::read).collect()
}

fn extent(array: &dyn Array) -> Result<Option<Vec<u8>>> {
    let (mut extent, mut common) = (Bbox::EMPTY, None);
    for bytes in values(array)? {
        let srid = ewkb::srid(bytes)?;
        common.get_or_insert(srid).must_match(srid)?;
        extent = extent.union(&ewkb::bbox(bytes, Space::Plane)?);
    }
    let srid = common.filter(|_| !extent.is_empty());
    Ok(srid.map(|srid| extent.to_ewkb(srid)))
}
