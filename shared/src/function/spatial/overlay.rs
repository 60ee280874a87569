//! Intersections, unions, differences and buffers.

use itertools::Itertools;

use crate::Result;
use crate::crs::Transform;
use crate::function::adapter::Finite;
use crate::function::row::Row;
use crate::function::{Bounds, Call, Library, Meaning, SridRule};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::{Bbox, Shape, Space, Srid, ewkb};
use crate::operation::{self, Overlay, Style, clip, with_elevation};
use crate::types::Datum;

pub(super) fn define(f: &mut Library) {
    f.section("Overlays");
    for (signature, kind, doc) in [
        (
            "st_intersection(geom1 geometry, geom2 geometry, gridsize float8 = -1) geometry",
            Overlay::Intersection,
            "What lies in both. With a `gridsize`, each overlay puts all vertices on that grid.",
        ),
        (
            "st_union(geom1 geometry, geom2 geometry) geometry",
            Overlay::Union,
            "What lies in any of them.",
        ),
        (
            "st_difference(geom1 geometry, geom2 geometry, gridsize float8 = -1) geometry",
            Overlay::Difference,
            "What lies in the first alone.",
        ),
        (
            "st_symdifference(geom1 geometry, geom2 geometry, gridsize float8 = -1) geometry",
            Overlay::SymDifference,
            "What lies in just one of them.",
        ),
    ] {
        f.scalar(signature, move |row: &mut Row| overlay(row, kind))
            .doc(doc)
            .first_release(2)
            .meaning = matches!(kind, Overlay::Intersection).then_some(Meaning::Intersection);
    }
    f.scalar(
        "st_intersection(geom1 geography, geom2 geography) geography",
        |row: &mut Row| overlay(row, Overlay::Intersection),
    )
    .srid(SridRule::Fixed(Srid::WGS84))
    .first_release(2);
    f.scalar(
        "st_union(geom1 geometry, geom2 geometry, gridsize float8) geometry",
        |row: &mut Row| overlay(row, Overlay::Union),
    );
    f.scalar(
        "st_symmetricdifference(geom1 geometry, geom2 geometry) geometry",
        |row: &mut Row| overlay(row, Overlay::SymDifference),
    )
    .doc("What lies in just one of them.");
    let of_array = |shapes: Vec<Datum>, grid: Option<f64>| {
        union_all(&shapes.iter().filter_map(Datum::bytes).collect_vec(), grid)
    };
    f.scalar("st_union(geometry[]) geometry", of_array)
        .strict()
        .dissolve();
    f.scalar("union_on_grid(geometry[], float8) geometry", of_array)
        .internal();
    f.aggregate(
        "st_union|st_memunion(x geometry) geometry",
        "fold.st_union(x)",
    )
    .doc("What lies in any of them.");
    f.aggregate(
        "st_union(x geometry, gridsize float8) geometry",
        "union_on_grid(native.array_agg(x), native.max(gridsize))",
    );
    f.scalar(
        "st_unaryunion(geometry, gridsize float8 = -1) geometry",
        |shape: &[u8], grid: f64| union_all(&[shape], Some(grid)),
    )
    .doc("The union of its members.")
    .first_release(1);
    f.scalar(
        "st_clipbybox2d(geom geometry, box box2d) geometry",
        |shape: Geometry, bbox: Bbox| {
            let own = shape.root.bbox().rounded_outward();
            Ok(match bbox.intersects(&own) {
                _ if bbox.contains(&own) => shape,
                true => shape.derived(Part::simplest(
                    clip::to_box(&shape.root, &bbox)?,
                    Kind::Collection,
                ))?,
                false => Geometry::flat(Part::empty(shape.root.kind()), shape.srid),
            })
        },
    )
    .doc("What lies in a box, without the points and lines that lie only on its edge.")
    .mixes_srids();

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
        .doc("The ground within that distance. The options are as in `'quad_segs=4 endcap=flat join=mitre mitre_limit=2 side=left'`.").bounds(in_plane).first_release(3);
    f.scalar(
        "st_buffer(geom geometry, radius float8, quadsegs int4) geometry",
        rounded,
    )
    .bounds(in_plane)
    .first_release(3);
    f.scalar("st_buffer(geography, float8, text = '') geography", styled)
        .bounds(on_globe)
        .srid(SridRule::Fixed(Srid::WGS84))
        .first_release(3);
    f.scalar("st_buffer(geography, float8, int4) geography", rounded)
        .srid(SridRule::Fixed(Srid::WGS84))
        .first_release(3);
}

/// The size of a grid, if the argument asks for one.
pub(super) fn grid(size: Option<f64>) -> Option<f64> {
    size.filter(|size| size.is_normal() && *size > 0.0)
}

fn overlay(row: &mut Row, overlay: Overlay) -> Result<Vec<u8>> {
    let inputs = [row.get::<&[u8]>(0)?, row.get::<&[u8]>(1)?];
    let grid = grid(row.get::<Option<f64>>(2)?);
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
    let (root, srid) = match a.space() {
        Space::Plane => (overlay.on_grid(a, b, grid)?, a.srid()),
        Space::Sphere => (in_metres(inputs, |[a, b]| overlay.of(a, b))?, Srid::WGS84),
    };
    Ok(with_elevation(root, srid, &inputs)?.to_ewkb())
}

fn buffer(call: &Call, shape: &[u8], distance: f64, style: Style) -> Result<Geometry> {
    let buffer = |shape: &Shape| operation::buffer(shape, distance, style);
    Ok(match call.returns.space() {
        Some(Space::Sphere) => {
            Geometry::flat(in_metres([shape], |[shape]| buffer(shape))?, Srid::WGS84)
        }
        _ => Geometry::flat(
            buffer(&Shape::read(shape, Space::Plane)?)?,
            ewkb::srid(shape)?,
        ),
    })
}

/// Runs a planar operation on geography, in a projection that suits it. The result is on WGS 84.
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
fn union_all(inputs: &[&[u8]], size: Option<f64>) -> Result<Option<Geometry>> {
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
    let parts = operation::union_all(shapes, grid(size).filter(|_| !is_one_polygon(inputs)))?;
    with_elevation(Part::simplest(parts, kind), srid, inputs).map(Some)
}

/// GEOS has nothing to unite such a polygon with, and so leaves it off the grid.
fn is_one_polygon(inputs: &[&[u8]]) -> bool {
    let shapes = inputs.iter().filter_map(|bytes| Geometry::read(bytes).ok());
    let kinds = shapes.flat_map(|shape| {
        shape
            .root
            .leaves()
            .into_iter()
            .map(Part::kind)
            .collect_vec()
    });
    kinds.take(2).eq([Kind::Polygon])
}
