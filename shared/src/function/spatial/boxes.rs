//! Boxes: the types `box2d` and `box3d`, and the operators on the boxes that PostGIS stores with shapes.

use geo::Coord;

use super::require;
use super::simplify::BY_ITS_NUMBERS;
use crate::Result;
use crate::function::adapter::Finite;
use crate::function::{Bounds, Call, Library, Meaning, Output, Side, SridRule};
use crate::geometry::text::{corners, make_box};
use crate::geometry::tree::{Axes, Geometry, Part, Vertex};
use crate::geometry::{Bbox, Space, Srid, ewkb};
use crate::types::{Datum, Type};

pub(super) fn define(f: &mut Library) {
    f.section("Boxes");
    type Bound = fn([Vertex; 2]) -> f64;
    let bounds: [(&str, &str, Bound); 6] = [
        (
            "st_xmin(T) float8 for geometry box3d",
            "Its least x.",
            |[low, _]| low.xy.x,
        ),
        (
            "st_ymin(T) float8 for geometry box3d",
            "Its least y.",
            |[low, _]| low.xy.y,
        ),
        (
            "st_zmin(T) float8 for geometry box3d",
            "Its least Z.",
            |[low, _]| low.z,
        ),
        (
            "st_xmax(T) float8 for geometry box3d",
            "Its greatest x.",
            |[_, high]| high.xy.x,
        ),
        (
            "st_ymax(T) float8 for geometry box3d",
            "Its greatest y.",
            |[_, high]| high.xy.y,
        ),
        (
            "st_zmax(T) float8 for geometry box3d",
            "Its greatest Z.",
            |[_, high]| high.z,
        ),
    ];
    for (signature, doc, bound) in bounds {
        f.scalar(
            signature,
            move |shape: &[u8]| Ok(corners(shape)?.map(bound)),
        )
        .doc(doc)
        .first_release(1)
        .needs_only_envelope = !signature.starts_with("st_z");
    }
    f.scalar("st_envelope(geometry) geometry", |shape: &[u8]| {
        Ok(match ewkb::bbox(shape, Space::Plane)? {
            bbox if bbox.is_empty() => shape.to_vec(),
            bbox => bbox.to_ewkb(ewkb::srid(shape)?),
        })
    })
    .doc("Its box.")
    .of_hull()
    .of_envelope()
    .bounds(Bounds::Inside)
    .output(Output::Small)
    .total()
    .first_release(1);
    f.scalar(
        "st_expand(geometry, float8) geometry",
        |shape: Geometry, by: Finite| expand(shape, [by.0; 4]),
    )
    .doc("Its box, grown on each side.")
    .bounds(BY_ITS_NUMBERS)
    .first_release(2);
    f.scalar(
        "st_expand(geom geometry, dx float8, dy float8, dz float8 = 0, dm float8 = 0) geometry",
        |shape: Geometry, dx: Finite, dy: Finite, dz: f64, dm: f64| {
            expand(shape, [dx.0, dy.0, dz, dm])
        },
    )
    .bounds(BY_ITS_NUMBERS)
    .first_release(3);

    let expanded = |call: &Call, shape: &[u8], dx: Finite, dy: Option<Finite>, dz: Option<f64>| {
        let Some([low, high]) = corners(shape)? else {
            return Ok(None);
        };
        let (by, dz) = (
            Coord {
                x: dx.0,
                y: dy.unwrap_or(dx).0,
            },
            dz.unwrap_or(if dy.is_none() { dx.0 } else { 0.0 }),
        );
        let (low, high) = (
            Vertex {
                xy: low.xy - by,
                z: low.z - dz,
                ..low
            },
            Vertex {
                xy: high.xy + by,
                z: high.z + dz,
                ..high
            },
        );
        let is_3d = call.returns == Type::Box3d;
        require(
            low.xy.x <= high.xy.x && low.xy.y <= high.xy.y && (low.z <= high.z || !is_3d),
            "the box would shrink to less than nothing",
        )?;
        Ok(Some(make_box([low, high], ewkb::srid(shape)?, is_3d)))
    };
    for signature in [
        "st_expand(T, float8) T for box2d box3d",
        "st_expand(box box2d, dx float8, dy float8) box2d",
        "st_expand(box box3d, dx float8, dy float8, dz float8 = 0) box3d",
    ] {
        f.scalar(signature, expanded).strict();
    }
    f.scalar("st_boundingdiagonal(geom geometry, fits bool = false) geometry", |bytes: &[u8], fits: bool| {
        let (shape, ends) = (Geometry::read(bytes)?, corners(bytes)?);
        Ok(shape.with(Part::Line(ends.into_iter().flat_map(|ends| if fits { ends } else { rounded(ends) }).collect())))
    })
    .doc("The line from the least to the greatest corner of its stored box, or of its exact one if that `fits`.")
    .output(Output::Small);
    f.scalar("postgis_getbbox(geometry) box2d", |bbox: Bbox| {
        (!bbox.is_empty()).then(|| bbox.rounded_outward().to_ewkb(Srid::UNKNOWN))
    })
    .doc("Its stored box, which is rounded outward to 32 bits.")
    .srid(SridRule::InValue)
    .output(Output::Small);
    for signature in [
        "st_makebox2d(geom1 geometry, geom2 geometry) box2d",
        "st_3dmakebox(geom1 geometry, geom2 geometry) box3d",
    ] {
        f.scalar(signature, |call: &Call, a: Geometry, b: Geometry| {
            a.srid.must_match(b.srid)?;
            let is_3d = call.returns == Type::Box3d;
            Ok(make_box(
                [a.as_filled_point()?, b.as_filled_point()?],
                if is_3d { a.srid } else { Srid::UNKNOWN },
                is_3d,
            ))
        })
        .doc("The box with these two corners.")
        .srid(SridRule::InValue);
    }
    for signature in [
        "st_combinebbox(T, geometry) T for box2d box3d",
        "st_combinebbox(box3d, box3d) box3d",
    ] {
        f.scalar(signature, |call: &Call, a: Datum, mut b: Datum| {
            let is_3d = call.returns == Type::Box3d;
            if let Some(shape) = b.bytes().filter(|_| !is_3d) {
                b = corners(shape)?
                    .map(|ends| make_box(rounded(ends), Srid::UNKNOWN, false))
                    .into();
            }
            around(&[a, b], is_3d)
        })
        .doc("The box around both. A `box2d` takes in the shape's stored box.")
        .srid(SridRule::InValue)
        .mixes_srids();
    }
    f.aggregate("st_extent(x geometry) box2d", "as_box(fold.extent_of(x))")
        .doc("The box around all rows. It keeps their SRID.");
    f.scalar("as_box(geometry) box2d", |envelope: &[u8]| {
        envelope.to_vec()
    })
    .internal();
    f.scalar("extent_of(geometry[]) geometry", extent)
        .internal()
        .of_envelope()
        .idempotent();
    f.aggregate("st_3dextent(x geometry) box3d", "fold.extent_of(x::box3d)")
        .doc("The box around all rows, with Z.");
    f.scalar("extent_of(box3d[]) box3d", |boxes: Vec<Datum>| {
        around(&boxes, true)
    })
    .internal()
    .idempotent();
    operators(f);
}

fn operators(f: &mut Library) {
    use Meaning::{BoxesMeet, Toward};
    type Test = fn(Bbox, Bbox) -> bool;
    let tests: [(&str, &str, Meaning, Test); 10] = [
        (
            "~(geometry, geometry) bool",
            "Whether the first's stored box contains the second's.",
            BoxesMeet,
            |a, b| a.contains(&b),
        ),
        (
            "@(geometry, geometry) bool",
            "Whether it lies in the second's.",
            BoxesMeet,
            |a, b| b.contains(&a),
        ),
        (
            "<<(geometry, geometry) bool",
            "Whether it lies wholly west of the second's.",
            Toward(Side::West),
            |a, b| a.max_x < b.min_x,
        ),
        (
            "&<(geometry, geometry) bool",
            "Whether it reaches no farther east.",
            Toward(Side::West),
            |a, b| a.max_x <= b.max_x,
        ),
        (
            ">>(geometry, geometry) bool",
            "Whether it lies wholly east of the second's.",
            Toward(Side::East),
            |a, b| a.min_x > b.max_x,
        ),
        (
            "&>(geometry, geometry) bool",
            "Whether it reaches no farther west.",
            Toward(Side::East),
            |a, b| a.min_x >= b.min_x,
        ),
        (
            "<<|(geometry, geometry) bool",
            "Whether it lies wholly south of the second's.",
            Toward(Side::South),
            |a, b| a.max_y < b.min_y,
        ),
        (
            "&<|(geometry, geometry) bool",
            "Whether it reaches no farther north.",
            Toward(Side::South),
            |a, b| a.max_y <= b.max_y,
        ),
        (
            "|>>(geometry, geometry) bool",
            "Whether it lies wholly north of the second's.",
            Toward(Side::North),
            |a, b| a.min_y > b.max_y,
        ),
        (
            "|&>(geometry, geometry) bool",
            "Whether it reaches no farther south.",
            Toward(Side::North),
            |a, b| a.min_y >= b.min_y,
        ),
    ];
    for (signature, doc, meaning, test) in tests {
        f.scalar(signature, move |a: Bbox, b: Bbox| {
            !a.is_empty() && !b.is_empty() && test(a.rounded_outward(), b.rounded_outward())
        })
        .doc(doc)
        .meaning(meaning)
        .mixes_srids()
        .total();
    }
    f.scalar("~=(geometry, geometry) bool", |a: Bbox, b: Bbox| {
        a.rounded_outward() == b.rounded_outward()
    })
    .doc("Whether their stored boxes are the same.")
    .meaning(BoxesMeet)
    .mixes_srids()
    .total();
    f.scalar("<#>(geometry, geometry) float8", |a: Bbox, b: Bbox| {
        a.rounded_outward()
            .distance(&b.rounded_outward())
            .min(f32::MAX.into())
    })
    .doc("The distance between their stored boxes.")
    .meaning(Meaning::BoxDistance)
    .mixes_srids()
    .total();
}

/// The corners of a box as PostGIS stores them.
fn rounded([low, high]: [Vertex; 2]) -> [Vertex; 2] {
    let flat = Bbox::around([low.xy, high.xy]).rounded_outward();
    let rest = Bbox::new(low.z, low.m, high.z, high.m).rounded_outward();
    Vertex::corners(flat, rest)
}

/// The box around some shapes and boxes. One with Z has the SRID of the first.
fn around(shapes: &[Datum], is_3d: bool) -> Result<Option<Vec<u8>>> {
    let (mut all, mut srid) = (Vec::new(), None);
    for bytes in shapes.iter().filter_map(Datum::bytes) {
        all.extend(corners(bytes)?.into_iter().flatten());
        srid = srid.or(Some(ewkb::srid(bytes)?).filter(|_| is_3d));
    }
    let points = Geometry {
        axes: Axes { z: true, m: false },
        ..Geometry::flat(Part::multipoint(all), Srid::UNKNOWN)
    };
    Ok(corners(&points.to_ewkb())?.map(|ends| make_box(ends, srid.unwrap_or_default(), is_3d)))
}

/// The lower bounds of Z and M go to the western corners.
fn expand(mut geometry: Geometry, [dx, dy, dz, dm]: [f64; 4]) -> Result<Geometry> {
    let Some([low, high]) = corners(&geometry.to_ewkb())? else {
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
