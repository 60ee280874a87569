//! Functions that put a shape together from numbers or from other shapes.

use geo::Coord;

use crate::function::adapter::Finite;
use crate::function::{Bounds, Library, Output, SridRule};
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Bbox, Space, Srid, ewkb};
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
    f.scalar("st_envelope(geometry) geometry", |shape: &[u8]| {
        Ok(match ewkb::bbox(shape, Space::Plane)? {
            bbox if bbox.is_empty() => shape.to_vec(),
            bbox => bbox.to_ewkb(ewkb::srid(shape)?),
        })
    })
    .doc("Its box.")
    .bounds(Bounds::Inside)
    .output(Output::Small)
    .total()
    .first_release(1);
    let by_distances = Bounds::Near(|distances| {
        distances
            .iter()
            .map(|each| each.float().map(f64::abs))
            .try_fold(0.0, |most, next| Some(next?.max(most)))
    });
    f.scalar(
        "st_expand(geometry, float8) geometry",
        |shape: Geometry, by: Finite| expand(shape, [by.0; 4]),
    )
    .doc("Its box, grown on each side.")
    .bounds(by_distances)
    .first_release(2);
    f.scalar(
        "st_expand(geom geometry, dx float8, dy float8, dz float8 = 0, dm float8 = 0) geometry",
        |shape: Geometry, dx: Finite, dy: Finite, dz: f64, dm: f64| {
            expand(shape, [dx.0, dy.0, dz, dm])
        },
    )
    .bounds(by_distances)
    .first_release(3);

    f.scalar(
        "st_collect(geom1 geometry, geom2 geometry) geometry",
        |a: Option<Geometry>, b: Option<Geometry>| match (a, b) {
            (Some(a), Some(b)) => collect(vec![a, b]),
            (a, b) => Ok(a.or(b)),
        },
    )
    .doc("A multi-part shape or a collection of all of them.")
    .first_release(2);
    f.scalar("st_collect(geometry[]) geometry", |shapes: Vec<Datum>| {
        collect(geometries(&shapes)?)
    });
    f.aggregate(
        "st_collect(x geometry) geometry",
        "st_collect(native.array_agg(x))",
    );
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
    f.scalar("st_makeline(geometry[]) geometry", |shapes: Vec<Datum>| {
        make_line(geometries(&shapes)?)
    });
    f.aggregate(
        "st_makeline(x geometry) geometry",
        "st_makeline(native.array_agg(x))",
    );
    f.aggregate("st_extent(x geometry) box2d", "as_box(fold.extent_of(x))")
        .doc("The box around all rows. It keeps their SRID.");
    f.scalar("as_box(geometry) box2d", |envelope: &[u8]| {
        envelope.to_vec()
    })
    .internal();
    f.scalar("extent_of(geometry[]) geometry", extent)
        .internal();
    f.scalar("st_multi(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| {
            Some(match root {
                many @ Part::Many(..) => many,
                single if single.is_empty() => Part::empty(single.kind().multiple()),
                single => Part::collect(vec![single]),
            })
        })
    })
    .doc("The shape in its multi-part type.")
    .first_release(1);
    f.scalar("st_force2d(geometry) geometry", |shape: Geometry| {
        Geometry::flat(shape.root, shape.srid)
    })
    .doc("The shape without Z and M.")
    .first_release(1);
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

/// The lower bounds of Z and M go to the western corners.
fn expand(mut geometry: Geometry, [dx, dy, dz, dm]: [f64; 4]) -> Result<Geometry> {
    let Some([low, high]) = crate::geometry::text::corners(&geometry.to_ewkb())? else {
        return Ok(geometry);
    };
    let west = (low.xy.x - dx, low.z - dz, low.m - dm);
    let east = (high.xy.x + dx, high.z + dz, high.m + dm);
    let (south, north) = (low.xy.y - dy, high.xy.y + dy);
    let corners = [
        (west, south),
        (west, north),
        (east, north),
        (east, south),
        (west, south),
    ];
    let ring = corners.map(|((x, z, m), y)| Vertex {
        xy: Coord { x, y },
        z,
        m,
    });
    geometry.root = Part::Polygon(vec![ring.into()]);
    Ok(geometry)
}

/// The shapes of an array, without its NULLs.
pub(super) fn geometries(shapes: &[Datum]) -> Result<Vec<Geometry>> {
    shapes
        .iter()
        .filter_map(Datum::bytes)
        .map(Geometry::read)
        .collect()
}

fn extent(shapes: Vec<Datum>) -> Result<Option<Vec<u8>>> {
    let (mut extent, mut common) = (Bbox::EMPTY, None);
    for bytes in shapes.iter().filter_map(Datum::bytes) {
        let srid = ewkb::srid(bytes)?;
        common.get_or_insert(srid).must_match(srid)?;
        extent = extent.union(&ewkb::bbox(bytes, Space::Plane)?);
    }
    Ok(common
        .filter(|_| !extent.is_empty())
        .map(|srid| extent.to_ewkb(srid)))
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
