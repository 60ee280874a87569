//! Functions that put a shape together from numbers or from other shapes.

use geo::Coord;

use super::row::{Row, Value};
use super::signature::Type::{self, Float, Integer};
use super::{Function, SridRule};
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Space, Srid, ewkb};
use crate::{Error, Result};

const PLANAR: Type = Type::Geometry;

pub(super) fn functions() -> Vec<Function> {
    let function = |name, parameters, body| Function::new(name, parameters, PLANAR, body);
    vec![
        function("st_point", &[Float, Float, Integer], |row| {
            let mut out = Vec::with_capacity(25);
            ewkb::write_point(row.finite(0)?, row.finite(1)?, row.srid(2)?, &mut out);
            Ok(out.into())
        })
        .optional(1)
        .srid_at(2),
        function("st_makepoint", &[Float; 4], make_point)
            .optional(2)
            // No call has a fifth argument, so the SRID is always unknown.
            .srid(SridRule::Argument {
                index: 4,
                default: Srid::UNKNOWN,
            }),
        function(
            "st_makeenvelope",
            &[Float, Float, Float, Float, Integer],
            |row| {
                let [a, b, c, d] = [0, 1, 2, 3].map(|at| row.finite(at));
                let ring = Bbox::new(a?, b?, c?, d?).ring().map(Vertex::from);
                Ok(Geometry::flat(Part::Polygon(vec![ring.into()]), row.srid(4)?).into())
            },
        )
        .optional(1)
        .srid_at(4),
        function("st_envelope", &[PLANAR], |row| {
            let bytes = row.bytes(0);
            Ok(match ewkb::bbox(bytes, Space::Plane)? {
                bbox if bbox.is_empty() => bytes.to_vec().into(),
                bbox => bbox.to_ewkb(ewkb::srid(bytes)?).into(),
            })
        }),
        function("st_expand", &[PLANAR, Float, Float], expand).optional(1),
        function("st_collect", &[PLANAR, PLANAR], |row| {
            let given = [0, 1].into_iter().filter(|&at| row.has(at));
            let mut shapes = given
                .map(|at| row.geometry(at))
                .collect::<Result<Vec<_>>>()?;
            Ok(match shapes.len() {
                2 => collect(shapes)?.into(),
                _ => shapes.pop().into(),
            })
        })
        .accepting_null(),
        function("st_makeline", &[PLANAR, PLANAR], |row| {
            let shapes = vec![row.geometry(0)?, row.geometry(1)?];
            let fits = |shape: &Geometry| matches!(shape.root.kind(), Kind::Point | Kind::Line);
            if !shapes.iter().all(fits) {
                return Err(Error::invalid("both shapes must be points or lines"));
            }
            Ok(make_line(shapes)?.into())
        }),
        function("st_multi", &[PLANAR], |row| {
            let mut geometry = row.geometry(0)?;
            geometry.root = match geometry.root {
                many @ Part::Many(..) => many,
                single if single.is_empty() => Part::empty(single.kind().multiple()),
                single => Part::collect(vec![single]),
            };
            Ok(geometry.into())
        }),
        function("st_force2d", &[PLANAR], |row| {
            let Geometry { root, srid, .. } = row.geometry(0)?;
            Ok(Geometry::flat(root, srid).into())
        }),
    ]
}

fn make_point(row: &mut Row) -> Result<Value> {
    let [z, m] = [2, 3].map(|at| row.optional(at, Row::float));
    let vertex = Vertex {
        xy: (row.finite(0)?, row.finite(1)?).into(),
        z: z.unwrap_or(0.0),
        m: m.unwrap_or(0.0),
    };
    let axes = Axes {
        z: z.is_some(),
        m: m.is_some(),
    };
    let (root, srid) = (Part::Point(Some(vertex)), Srid::UNKNOWN);
    Ok(Geometry { root, axes, srid }.into())
}

/// One distance also moves Z and M, whose lower bounds go to the western corners.
fn expand(row: &mut Row) -> Result<Value> {
    let mut geometry = row.geometry(0)?;
    let bbox = ewkb::bbox(row.bytes(0), Space::Plane)?;
    if bbox.is_empty() {
        return Ok(geometry.into());
    }
    let dx = row.finite(1)?;
    let (dy, dz) = match row.has(2) {
        true => (row.finite(2)?, 0.0),
        false => (dx, dx),
    };
    let rest = Bbox::around(geometry.root.vertices_mut().map(|v| (v.z, v.m).into()));
    let west = (bbox.min_x - dx, rest.min_x - dz, rest.min_y - dz);
    let east = (bbox.max_x + dx, rest.max_x + dz, rest.max_y + dz);
    let (south, north) = (bbox.min_y - dy, bbox.max_y + dy);
    let corners = [
        (west, south),
        (west, north),
        (east, north),
        (east, south),
        (west, south),
    ];
    let ring = corners.map(|((x, z, m), y)| {
        let xy = Coord { x, y };
        Vertex { xy, z, m }
    });
    geometry.root = Part::Polygon(vec![ring.into()]);
    Ok(geometry.into())
}

/// The SRID that all the shapes share, if there are any.
pub(super) fn common_srid(shapes: &[Geometry]) -> Result<Option<Srid>> {
    for [a, b] in shapes.array_windows() {
        a.srid.must_match(b.srid)?;
    }
    Ok(shapes.first().map(|shape| shape.srid))
}

pub(super) fn collect(shapes: Vec<Geometry>) -> Result<Option<Geometry>> {
    let Some(srid) = common_srid(&shapes)? else {
        return Ok(None);
    };
    let axes = shapes[0].axes;
    if shapes.iter().any(|shape| shape.axes != axes) {
        return Err(Error::invalid(
            "the shapes differ in Z or M: drop those with ST_Force2D",
        ));
    }
    let root = Part::collect(shapes.into_iter().map(|shape| shape.root).collect());
    Ok(Some(Geometry { root, axes, srid }))
}

/// Joins points, multipoints and lines, and passes over other shapes.
pub(super) fn make_line(mut shapes: Vec<Geometry>) -> Result<Option<Geometry>> {
    shapes.retain(|shape| {
        matches!(
            shape.root.kind(),
            Kind::Point | Kind::MultiPoint | Kind::Line
        )
    });
    let Some(srid) = common_srid(&shapes)? else {
        return Ok(None);
    };
    let (mut line, mut axes) = (Vec::<Vertex>::new(), Axes::XY);
    for mut shape in shapes {
        axes.z |= shape.axes.z;
        axes.m |= shape.axes.m;
        let continues = match (&shape.root, line.last()) {
            (Part::Line(next), Some(end)) => next.first().is_some_and(|start| start.xy == end.xy),
            _ => false,
        };
        let vertices = shape.root.vertices_mut().skip(continues.into());
        line.extend(vertices.map(|vertex| *vertex));
    }
    let root = Part::Line(line);
    Ok(Some(Geometry { root, axes, srid }))
}
