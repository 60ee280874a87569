//! Functions that compute a new shape from one or two others.

use geo::Coord;
use itertools::Itertools;

use crate::Result;
use crate::crs::Transform;
use crate::function::adapter::Finite;
use crate::function::row::Row;
use crate::function::{Bounds, Call, Library, Output};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::{Dimension, Shape, Space, ewkb};
use crate::operation::{self, Overlay, Style, with_elevation};
use crate::types::Datum;

pub(super) fn define(f: &mut Library) {
    f.section("Derived shapes");
    f.scalar("st_centroid(geometry) geometry", |shape: &[u8]| {
        point(
            shape,
            in_box(shape, operation::centroid(&Geometry::read(shape)?.root))?,
        )
    })
    .doc("Its centre of mass.")
    .bounds(Bounds::Inside)
    .output(Output::Point)
    .total()
    .first_release(1);
    f.scalar("st_pointonsurface(geometry) geometry", |shape: &[u8]| {
        let Geometry { root, axes, srid } = Geometry::read(shape)?;
        let point = Part::Point(in_box(shape, operation::point_on_surface(&root))?.map(Into::into));
        match axes.z && root.dimension() != Dimension::Area {
            true => with_elevation(point, srid, &[shape]),
            false => Ok(Geometry::flat(point, srid)),
        }
    })
    .doc("A point that is sure to lie on it.")
    .bounds(Bounds::Inside)
    .output(Output::Point)
    .first_release(1);
    f.scalar(
        "st_closestpoint(geom1 geometry, geom2 geometry) geometry",
        |row: &mut Row| {
            let [a, b] = row.shapes()?;
            let (srid, closest) = (a.srid(), a.closest_point(b));
            Ok(closest.map(|closest| Geometry::flat(Part::Point(Some(closest.into())), srid)))
        },
    )
    .doc("The point of the first that is nearest to the second.")
    .first_release(2);
    f.scalar("st_boundary(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| Some(operation::boundary(&root)))
    })
    .doc("Its rings, or the ends of its lines.")
    .first_release(1);
    f.scalar(
        "st_simplify(geometry, float8) geometry",
        |shape: Geometry, tolerance: f64| {
            shape.try_map(|root| operation::simplify(root, tolerance))
        },
    )
    .doc("The shape with fewer vertices, by Douglas and Peucker, or NULL if it collapses.")
    .bounds(Bounds::Inside)
    .first_release(2);
    f.scalar("st_convexhull(geometry) geometry", |mut shape: Geometry| {
        if let Some(hull) = operation::convex_hull(&shape.root) {
            (shape.root, shape.axes.m) = (hull, false);
        }
        shape
    })
    .doc("The least convex shape that covers it.")
    .first_release(1);
    f.scalar("st_isvalid(geometry) bool", |shape: Geometry| {
        operation::is_valid(&shape.root)
    })
    .doc("Whether it keeps the OGC's rules.")
    .first_release(1);
    f.scalar("st_makevalid(geometry) geometry", |shape: &[u8]| {
        let Geometry { root, srid, .. } = Geometry::read(shape)?;
        with_elevation(operation::make_valid(root)?, srid, &[shape])
    })
    .doc("A valid shape with all its vertices.")
    .first_release(1);

    f.section("Overlays");
    for (signature, kind, doc) in [
        (
            "st_intersection(geom1 T, geom2 T) T for geometry geography",
            Overlay::Intersection,
            "What lies in both.",
        ),
        (
            "st_union(geom1 geometry, geom2 geometry) geometry",
            Overlay::Union,
            "What lies in any of them.",
        ),
        (
            "st_difference(geom1 geometry, geom2 geometry) geometry",
            Overlay::Difference,
            "What lies in the first alone.",
        ),
        (
            "st_symdifference(geom1 geometry, geom2 geometry) geometry",
            Overlay::SymDifference,
            "What lies in just one of them.",
        ),
    ] {
        f.scalar(signature, move |row: &mut Row| overlay(row, kind))
            .doc(doc)
            .first_release(2);
    }
    f.scalar("st_union(geometry[]) geometry", |shapes: Vec<Datum>| {
        union_all(&shapes.iter().filter_map(Datum::bytes).collect_vec())
    });
    f.aggregate(
        "st_union(x geometry) geometry",
        "st_union(native.array_agg(x))",
    );
    f.scalar("st_unaryunion(geometry) geometry", |shape: &[u8]| {
        union_all(&[shape])
    })
    .doc("The union of its members.")
    .first_release(1);

    // Arcs have their vertices on the circle, but thinning the input can add a little. Geography is
    // drawn on a map, whose scale is less true.
    let in_plane = Bounds::Near(|rest| {
        rest.first()?
            .float()
            .filter(|_| rest.iter().all(|each| each.text().is_none()))
            .map(|radius| radius * 1.02)
    });
    let on_globe = Bounds::Near(|rest| {
        rest.first()?
            .float()
            .filter(|radius| rest.len() == 1 && *radius < 1e6)
            .map(|radius| radius * 1.5)
    });
    let styled = |call: &Call, shape: &[u8], radius: Finite, style: &str| {
        buffer(call, shape, radius.0, style.parse()?)
    };
    let rounded = |call: &Call, shape: &[u8], radius: Finite, segments: i64| {
        buffer(call, shape, radius.0, segments.to_string().parse()?)
    };
    f.scalar("st_buffer(geom geometry, radius float8, options text = '') geometry", styled)
        .doc("The ground within that distance. The options are as in `'quad_segs=4 endcap=flat join=mitre mitre_limit=2'`.").bounds(in_plane).first_release(3);
    f.scalar(
        "st_buffer(geom geometry, radius float8, quadsegs int4) geometry",
        rounded,
    )
    .bounds(in_plane)
    .first_release(3);
    f.scalar("st_buffer(geography, float8, text = '') geography", styled)
        .bounds(on_globe)
        .first_release(3);
    f.scalar("st_buffer(geography, float8, int4) geography", rounded)
        .first_release(3);
}

fn point(of: &[u8], point: Option<Coord>) -> Result<Geometry> {
    Ok(Geometry::flat(
        Part::Point(point.map(Into::into)),
        ewkb::srid(of)?,
    ))
}

/// The centre of an invalid polygon can lie anywhere, but sites search for it by the polygon's box.
fn in_box(shape: &[u8], point: Option<Coord>) -> Result<Option<Coord>> {
    let bbox = ewkb::bbox(shape, Space::Plane)?;
    Ok(point.map(|point| bbox.clamp(point)))
}

fn overlay(row: &mut Row, overlay: Overlay) -> Result<Vec<u8>> {
    let inputs = [row.get::<&[u8]>(0)?, row.get::<&[u8]>(1)?];
    let [a, b] = row.shapes()?;
    // Beside an empty shape, PostGIS hands back one of the two as it is.
    let unchanged = match (overlay, a.is_empty(), b.is_empty()) {
        (_, false, false) => None,
        (Overlay::Intersection, _, true) | (Overlay::Union, true, _) => Some(1),
        (Overlay::SymDifference, true, false) => Some(1),
        _ => Some(0),
    };
    if let Some(operand) = unchanged {
        return Ok(inputs[operand].to_vec());
    }
    let root = match a.space() {
        Space::Plane => overlay.of(a, b)?,
        Space::Sphere => in_metres(inputs, |[a, b]| overlay.of(a, b))?,
    };
    Ok(with_elevation(root, a.srid(), &inputs)?.to_ewkb())
}

fn buffer(call: &Call, shape: &[u8], distance: f64, style: Style) -> Result<Geometry> {
    let buffer = |shape: &Shape| operation::buffer(shape, distance, style);
    let root = match call.returns.space() {
        Some(Space::Sphere) => in_metres([shape], |[shape]| buffer(shape))?,
        _ => buffer(&Shape::read(shape, Space::Plane)?)?,
    };
    Ok(Geometry::flat(root, ewkb::srid(shape)?))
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
