//! Functions that read a property or a part of a shape.

use super::Function;
use super::row::{Row, Value};
use super::signature::Type::{self, Boolean, Float, Integer, Shape, Text};
use crate::geometry::ewkb::walk::{header, plain_point, runs};
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Space, ewkb};
use crate::{Error, Result};

const PLANAR: &[Type] = &[Type::Geometry];
const NUMBERED: &[Type] = &[Type::Geometry, Integer];

pub(super) fn functions() -> Vec<Function> {
    let number = |name, body| Function::new(name, PLANAR, Float, body);
    let part = |name, parameters, body| Function::new(name, parameters, Type::Geometry, body);
    vec![
        number("st_x", |row| ordinate(row, |v, _| Some(v.xy.x))),
        number("st_y", |row| ordinate(row, |v, _| Some(v.xy.y))),
        number("st_z", |row| ordinate(row, |v, has| has.z.then_some(v.z))),
        number("st_m", |row| ordinate(row, |v, has| has.m.then_some(v.m))),
        number("st_xmin", |row| bound(row, |bbox| bbox.min_x)),
        number("st_ymin", |row| bound(row, |bbox| bbox.min_y)),
        number("st_xmax", |row| bound(row, |bbox| bbox.max_x)),
        number("st_ymax", |row| bound(row, |bbox| bbox.max_y)),
        number("st_zmin", |row| z_bound(row, f64::min)),
        number("st_zmax", |row| z_bound(row, f64::max)),
        Function::new("st_srid", &[Shape], Integer, |row| {
            Ok((ewkb::srid(row.bytes(0))?.0 as usize).into())
        }),
        Function::new("st_geometrytype", PLANAR, Text, |row| {
            Ok(format!("ST_{}", header(row.bytes(0))?.0.kind.name()).into())
        }),
        Function::new("geometrytype", &[Shape], Text, |row| {
            let (header, _) = header(row.bytes(0))?;
            let only_m = header.axes.m && !header.axes.z;
            Ok((header.kind.name().to_uppercase() + if only_m { "M" } else { "" }).into())
        }),
        Function::new("st_dimension", PLANAR, Integer, |row| {
            Ok((row.geometry(0)?.root.dimension() as usize).into())
        }),
        Function::new("st_isempty", PLANAR, Boolean, |row| {
            Ok((vertex_count(row)? == 0).into())
        }),
        Function::new("st_npoints", PLANAR, Integer, |row| {
            Ok(vertex_count(row)?.into())
        }),
        Function::new("st_numgeometries", PLANAR, Integer, |row| {
            Ok(members(row.geometry(0)?.root).len().into())
        }),
        part("st_geometryn", NUMBERED, |row| {
            let position = usize::try_from(row.integer(1)).ok();
            reshape(row, |root| {
                members(root).into_iter().nth(position?.checked_sub(1)?)
            })
        }),
        part("st_startpoint", PLANAR, |row| {
            reshape(row, |mut root| {
                Some(Part::Point(Some(*root.vertices_mut().next()?)))
            })
        }),
        part("st_endpoint", PLANAR, |row| {
            reshape(row, |root| match root {
                Part::Line(line) => Some(Part::Point(Some(*line.last()?))),
                _ => None,
            })
        }),
        part("st_exteriorring", PLANAR, |row| {
            reshape(row, |root| match root {
                Part::Polygon(rings) => {
                    Some(Part::Line(rings.into_iter().next().unwrap_or_default()))
                }
                _ => None,
            })
        }),
        part("st_collectionextract", NUMBERED, collection_extract).optional(1),
    ]
}

fn ordinate(row: &Row, pick: fn(Vertex, Axes) -> Option<f64>) -> Result<Value> {
    if let Some((point, _)) = plain_point(row.bytes(0)) {
        return Ok(pick(point.into(), Axes::XY).into());
    }
    let Geometry { root, axes, .. } = row.geometry(0)?;
    match root {
        Part::Point(vertex) => Ok(vertex.and_then(|vertex| pick(vertex, axes)).into()),
        other => Err(Error::invalid(format!(
            "expected a Point, not a {}: take its ST_Centroid or ST_GeometryN",
            other.kind().name()
        ))),
    }
}

fn bound(row: &Row, pick: fn(Bbox) -> f64) -> Result<Value> {
    let bbox = ewkb::bbox(row.bytes(0), Space::Plane)?;
    Ok((!bbox.is_empty()).then(|| pick(bbox)).into())
}

fn z_bound(row: &Row, pick: fn(f64, f64) -> f64) -> Result<Value> {
    let mut root = row.geometry(0)?.root;
    Ok(root.vertices_mut().map(|v| v.z).reduce(pick).into())
}

fn vertex_count(row: &Row) -> Result<usize> {
    let mut count = 0;
    runs(row.bytes(0), |run| count += run.coords().len())?;
    Ok(count)
}

/// A single shape is its own one member, and an empty shape has none.
fn members(root: Part) -> Vec<Part> {
    match root {
        _ if root.is_empty() => vec![],
        Part::Many(_, members) => members,
        single => vec![single],
    }
}

/// Replaces the first argument by a shape with the same axes and SRID, or by NULL.
pub(super) fn reshape(row: &Row, pick: impl FnOnce(Part) -> Option<Part>) -> Result<Value> {
    let Geometry { root, axes, srid } = row.geometry(0)?;
    Ok(pick(root).map(|root| Geometry { root, axes, srid }).into())
}

fn collection_extract(row: &mut Row) -> Result<Value> {
    let asked = row.optional(1, Row::integer).unwrap_or(0);
    if !(0..=3).contains(&asked) {
        return Err(Error::invalid(
            "the type must be 1 for points, 2 for lines or 3 for polygons",
        ));
    }
    reshape(row, |root| {
        let leaves = root.leaves();
        let highest = leaves.iter().map(|leaf| leaf.kind() as u32).max();
        let Some(kind) =
            Kind::from_code(asked.unsigned_abs()).or_else(|| highest.and_then(Kind::from_code))
        else {
            return Some(match root {
                Part::Many(..) => Part::empty(Kind::Collection),
                single => single,
            });
        };
        Some(match root {
            Part::Many(..) => {
                let wanted = leaves.into_iter().filter(|leaf| leaf.kind() == kind);
                Part::Many(kind.multiple(), wanted.cloned().collect())
            }
            _ if root.kind() == kind => root,
            _ => Part::empty(kind),
        })
    })
}
