//! Functions that compute a new shape from one or two others.

use geo::Coord;
use itertools::Itertools;

use super::Function;
use super::access::reshape;
use super::row::{Row, Value};
use super::signature::Type::{self, Boolean, Float, Integer, Text};
use crate::Result;
use crate::crs::Transform;
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::{Dimension, Shape, Space, ewkb};
use crate::operation::{self, Overlay, Style, with_elevation};

const PLANAR: Type = Type::Geometry;
const EITHER: Type = Type::Shape;

pub(super) fn functions() -> Vec<Function> {
    let function = |name, parameters, body| Function::new(name, parameters, PLANAR, body);
    vec![
        function("st_centroid", &[PLANAR], |row| {
            point(
                row,
                in_box(row, operation::centroid(&row.geometry(0)?.root))?,
            )
        }),
        function("st_pointonsurface", &[PLANAR], |row| {
            let Geometry { root, axes, srid } = row.geometry(0)?;
            let point = in_box(row, operation::point_on_surface(&root))?;
            let point = Part::Point(point.map(Into::into));
            Ok(match axes.z && root.dimension() != Dimension::Area {
                true => with_elevation(point, srid, &[row.bytes(0)])?,
                false => Geometry::flat(point, srid),
            }
            .into())
        }),
        function("st_closestpoint", &[PLANAR, PLANAR], |row| {
            let [a, b] = row.shapes()?;
            let closest = a.closest_point(b);
            closest.map_or(Ok(Value::Null), |_| point(row, closest))
        }),
        function("st_boundary", &[PLANAR], |row| {
            reshape(row, |root| Some(operation::boundary(&root)))
        }),
        function("st_simplify", &[PLANAR, Float], |row| {
            reshape(row, |root| operation::simplify(root, row.float(1)))
        }),
        function("st_convexhull", &[PLANAR], |row| {
            let mut geometry = row.geometry(0)?;
            if let Some(hull) = operation::convex_hull(&geometry.root) {
                (geometry.root, geometry.axes.m) = (hull, false);
            }
            Ok(geometry.into())
        }),
        Function::new("st_isvalid", &[PLANAR], Boolean, |row| {
            Ok(operation::is_valid(&row.geometry(0)?.root)?.into())
        }),
        function("st_makevalid", &[PLANAR], |row| {
            let Geometry { root, srid, .. } = row.geometry(0)?;

            let valid = operation::make_valid(root)?;
            Ok(with_elevation(valid, srid, &[row.bytes(0)])?.into())
        }),
        Function::new("st_intersection", &[EITHER, EITHER], EITHER, |row| {
            overlay(row, Overlay::Intersection)
        }),
        function("st_union", &[PLANAR, PLANAR], |row| {
            overlay(row, Overlay::Union)
        }),
        function("st_difference", &[PLANAR, PLANAR], |row| {
            overlay(row, Overlay::Difference)
        }),
        function("st_symdifference", &[PLANAR, PLANAR], |row| {
            overlay(row, Overlay::SymDifference)
        }),
        function("st_unaryunion", &[PLANAR], |row| {
            Ok(union_all(&[row.bytes(0)])?.into())
        }),
        Function::new("st_buffer", &[EITHER, Float, Text], EITHER, |row| {
            buffer(row, row.optional(2, Row::text).unwrap_or_default().parse()?)
        })
        .optional(1)
        .or(&[EITHER, Float, Integer], EITHER, |row| {
            buffer(row, row.integer(2).to_string().parse()?)
        }),
    ]
}

fn point(row: &Row, point: Option<Coord>) -> Result<Value> {
    let part = Part::Point(point.map(Into::into));
    Ok(Geometry::flat(part, ewkb::srid(row.bytes(0))?).into())
}

/// The centre of an invalid polygon can lie anywhere, but sites search for it by the polygon's box.
fn in_box(row: &Row, point: Option<Coord>) -> Result<Option<Coord>> {
    let bbox = ewkb::bbox(row.bytes(0), Space::Plane)?;
    Ok(point.map(|point| bbox.clamp(point)))
}

fn overlay(row: &mut Row, overlay: Overlay) -> Result<Value> {
    let inputs = [row.bytes(0), row.bytes(1)];
    let [a, b] = row.shapes()?;
    // Beside an empty shape, PostGIS hands back one of the two as it is.
    let unchanged = match (overlay, a.is_empty(), b.is_empty()) {
        (_, false, false) => None,
        (Overlay::Intersection, _, true) | (Overlay::Union, true, _) => Some(1),
        (Overlay::SymDifference, true, false) => Some(1),
        _ => Some(0),
    };
    if let Some(operand) = unchanged {
        return Ok(inputs[operand].to_vec().into());
    }
    let root = match a.space() {
        Space::Plane => overlay.of(a, b)?,
        Space::Sphere => in_metres(inputs, |[a, b]| overlay.of(a, b))?,
    };
    Ok(with_elevation(root, a.srid(), &inputs)?.into())
}

fn buffer(row: &Row, style: Style) -> Result<Value> {
    let (bytes, distance) = (row.bytes(0), row.finite(1)?);
    let buffer = |shape: &Shape| operation::buffer(shape, distance, style);
    let root = match row.space {
        Space::Plane => buffer(&Shape::read(bytes, Space::Plane)?)?,
        Space::Sphere => in_metres([bytes], |[shape]| buffer(shape))?,
    };
    Ok(Geometry::flat(root, ewkb::srid(bytes)?).into())
}

/// Runs a planar operation on geography, in a projection that suits it.
fn in_metres<const N: usize>(
    inputs: [&[u8]; N],
    operation: impl FnOnce([&Shape; N]) -> Result<Part>,
) -> Result<Part> {
    let (srid, mut points) = (ewkb::srid(inputs[0])?, vec![]);
    for bytes in inputs {
        ewkb::walk::runs(bytes, |run| points.extend(run.coords()))?;
    }
    let [there, back] = Transform::local(srid, points.into_iter())?;
    let projected = |bytes| Shape::read(&there.ewkb(bytes)?, Space::Plane);
    let shapes: Vec<Shape> = inputs.into_iter().map(projected).try_collect()?;
    let mut result = Geometry::flat(operation(std::array::from_fn(|at| &shapes[at]))?, srid);
    back.apply(&mut result)?;
    Ok(result.root)
}

/// The union of any number of shapes. If all are empty, it is an empty one of their highest type.
pub(super) fn union_all(inputs: &[&[u8]]) -> Result<Option<Geometry>> {
    let Some(first) = inputs.first() else {
        return Ok(None);
    };
    let (srid, mut kind) = (ewkb::srid(first)?, Kind::Point);
    let shapes = inputs.iter().map(|bytes| {
        let (header, _) = ewkb::walk::header(bytes)?;
        srid.must_match(header.srid)?;
        kind = kind.max(header.kind);
        Shape::read(bytes, Space::Plane)
    });
    let parts = operation::union_all(shapes)?;
    with_elevation(Part::simplest(parts, kind), srid, inputs).map(Some)
}
