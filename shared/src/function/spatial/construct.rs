//! Functions that put a shape together from numbers or from other shapes.

use super::{common_srid, require};
use crate::function::adapter::Finite;
use crate::function::{Library, Output, SridRule};
use crate::geometry::ewkb::walk::MAX_DEPTH;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Srid, ewkb};
use crate::types::Datum;
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Constructors");
    f.scalar(
        "st_point(float8, float8, srid int4 = 0) geometry",
        |x: Finite, y: Finite, srid: Srid| {
            let mut out = Vec::with_capacity(25);
            ewkb::write_point(x.0, y.0, srid, &mut out);
            out
        },
    )
    .doc("A point.")
    .srid(SridRule::Argument(2))
    .output(Output::Point)
    .first_release(3);
    f.scalar(
        "st_makepoint(float8, float8) geometry",
        |x: Finite, y: Finite| point([x, y], None, None),
    )
    .doc("A point, which may have Z and M.")
    .output(Output::Point)
    .first_release(2);
    f.scalar(
        "st_makepoint(float8, float8, float8) geometry",
        |x: Finite, y: Finite, z: f64| point([x, y], Some(z), None),
    )
    .output(Output::Point)
    .first_release(3);
    f.scalar(
        "st_makepoint(float8, float8, float8, float8) geometry",
        |x: Finite, y: Finite, z: f64, m: f64| point([x, y], Some(z), Some(m)),
    )
    .output(Output::Point)
    .first_release(4);
    f.scalar(
        "st_makepointm(float8, float8, float8) geometry",
        |x: Finite, y: Finite, m: f64| point([x, y], None, Some(m)),
    )
    .doc("A point with M.")
    .output(Output::Point);
    f.scalar("st_pointz(xcoordinate float8, ycoordinate float8, zcoordinate float8, srid int4 = 0) geometry",
        |x: Finite, y: Finite, z: f64, srid: Srid| Geometry { srid, ..point([x, y], Some(z), None) })
        .doc("A point with Z.").srid(SridRule::Argument(3)).output(Output::Point);
    f.scalar("st_pointm(xcoordinate float8, ycoordinate float8, mcoordinate float8, srid int4 = 0) geometry",
        |x: Finite, y: Finite, m: f64, srid: Srid| Geometry { srid, ..point([x, y], None, Some(m)) })
        .doc("A point with M.").srid(SridRule::Argument(3)).output(Output::Point);
    f.scalar("st_pointzm(xcoordinate float8, ycoordinate float8, zcoordinate float8, mcoordinate float8, srid int4 = 0) geometry",
        |x: Finite, y: Finite, z: f64, m: f64, srid: Srid| Geometry { srid, ..point([x, y], Some(z), Some(m)) })
        .doc("A point with Z and M.").srid(SridRule::Argument(4)).output(Output::Point);
    f.scalar(
        "st_makeenvelope(float8, float8, float8, float8, int4 = 0) geometry",
        |west: Finite, south: Finite, east: Finite, north: Finite, srid: Srid| {
            let ring = Bbox::new(west.0, south.0, east.0, north.0)
                .ring()
                .map(Vertex::from);
            Geometry::flat(Part::Polygon(vec![ring.into()]), srid)
        },
    )
    .doc("A rectangle, from its least and greatest x and y.")
    .srid(SridRule::Argument(4))
    .first_release(5);
    f.scalar(
        "st_collect(geom1 geometry, geom2 geometry) geometry",
        |a: Option<Geometry>, b: Option<Geometry>| match (a, b) {
            (Some(a), Some(b)) => collect(vec![a, b]),
            (a, b) => Ok(a.or(b)),
        },
    )
    .doc("A multi-part shape or a collection of all of them.")
    .first_release(2);
    f.scalar("st_collect(geometry[]) geometry", collect);
    f.aggregate(
        "st_collect(x geometry) geometry",
        "st_collect(native.array_agg(x))",
    );
    f.aggregate(
        "st_memcollect(x geometry) geometry",
        "collect_in_turn(native.array_agg(x))",
    )
    .doc("The same, but each row is collected with all before it, which nests them.");
    f.scalar(
        "collect_in_turn(geometry[]) geometry",
        |shapes: Vec<Geometry>| {
            require(
                shapes.len() <= MAX_DEPTH,
                "the rows would be nested too deep: use ST_Collect",
            )?;
            shapes.into_iter().try_fold(None, |all, next| match all {
                Some(all) => collect(vec![all, next]),
                None => Ok(Some(next)),
            })
        },
    )
    .internal();
    f.scalar(
        "st_makeline(geom1 geometry, geom2 geometry) geometry",
        |a: Geometry, b: Geometry| match [&a, &b]
            .iter()
            .all(|shape| matches!(shape.root.kind(), Kind::Point | Kind::Line))
        {
            true => make_line(vec![a, b]),
            false => Err(Error::invalid("both shapes must be points or lines")),
        },
    )
    .doc("A line through all of them.")
    .first_release(2);
    f.scalar("st_makeline(geometry[]) geometry", make_line);
    f.aggregate(
        "st_makeline(x geometry) geometry",
        "st_makeline(native.array_agg(x))",
    );
    f.scalar(
        "st_linefrommultipoint(geometry) geometry",
        |shape: Geometry| {
            shape
                .must_be(&[Kind::MultiPoint])
                .map(|()| shape.with(Part::Line(shape.root.vertices().collect())))
        },
    )
    .doc("A line through its points.")
    .inside();
    f.scalar("st_makepolygon(geometry) geometry", |shell: Geometry| {
        make_polygon(shell, Vec::new())
    })
    .doc("A polygon from a closed line, and from those of its holes.")
    .inside();
    f.scalar(
        "st_makepolygon(geometry, geometry[]) geometry",
        |shell: Geometry, holes: Vec<Datum>| {
            let read = |hole: &Datum| {
                Geometry::read(
                    hole.bytes()
                        .ok_or_else(|| Error::invalid("a hole is NULL"))?,
                )
            };
            make_polygon(shell, holes.iter().map(read).collect::<Result<_>>()?)
        },
    )
    .inside();
    f.scalar(
        "st_polygon(geometry, int4) geometry",
        |shell: Geometry, srid: Srid| make_polygon(Geometry { srid, ..shell }, Vec::new()),
    )
    .doc("A polygon from a closed line, with an SRID.")
    .srid(SridRule::Argument(1));
}

fn point([x, y]: [Finite; 2], z: Option<f64>, m: Option<f64>) -> Geometry {
    let vertex = Vertex {
        xy: (x.0, y.0).into(),
        z: z.unwrap_or(0.0),
        m: m.unwrap_or(0.0),
    };
    Geometry {
        root: Part::Point(Some(vertex)),
        axes: Axes {
            z: z.is_some(),
            m: m.is_some(),
        },
        srid: Srid::UNKNOWN,
    }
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
fn make_line(mut shapes: Vec<Geometry>) -> Result<Option<Geometry>> {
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

fn make_polygon(shell: Geometry, holes: Vec<Geometry>) -> Result<Geometry> {
    let ring = |line: &Geometry| {
        shell.srid.must_match(line.srid)?;
        require(line.axes == shell.axes, "the rings differ in Z or M")?;
        let ring = line.as_line()?;
        let is_closed = ring.len() >= 4
            && (ring[0].xy, ring[0].z) == (ring[ring.len() - 1].xy, ring[ring.len() - 1].z);
        require(
            is_closed,
            "a ring must be closed, and have at least four vertices",
        )
        .map(|()| ring.to_vec())
    };
    Ok(shell.with(Part::Polygon(
        [&shell]
            .into_iter()
            .chain(&holes)
            .map(ring)
            .collect::<Result<_>>()?,
    )))
}
