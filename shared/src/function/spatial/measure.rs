//! Sizes and distances: in the units of the CRS for geometry, and in metres for geography.

use std::f64::consts::TAU;

use geo::Coord;

use super::require;
use crate::Result;
use crate::function::row::Row;
use crate::function::{Library, Meaning, Output};
use crate::geometry::ewkb;
use crate::geometry::ewkb::walk::{Role, runs};
use crate::geometry::segment::{length, signed_area};
use crate::geometry::sphere::{Spheroid, Surface};
use crate::geometry::traverse::must_hold;
use crate::geometry::tree::{Geometry, Part};
use crate::operation::distances;

pub(super) const LINES: &[Role] = &[Role::Line];
pub(super) const RINGS: &[Role] = &[Role::Shell, Role::Hole];

/// What geography is measured on.
type Globe<'a> = Option<(&'a Spheroid, Surface)>;

pub(super) fn define(f: &mut Library) {
    f.section("Measures");
    sizes(f);
    least_distances(f);
    other_distances(f);
    angles(f);
}

fn sizes(f: &mut Library) {
    let globe = |shape: &[u8], exact: bool| {
        Result::<_>::Ok(Some((
            Spheroid::of(ewkb::srid(shape)?)?,
            Surface::of(exact),
        )))
    };
    type Measure = fn(&[u8], Globe) -> Result<f64>;
    let measures: [([&str; 3], &str, Measure); 3] = [
        (
            [
                "st_area(geometry) float8",
                "st_area2d(geometry) float8",
                "st_area(geog geography, use_spheroid bool = true) float8",
            ],
            "The area of its polygons.",
            area,
        ),
        (
            [
                "st_length(geometry) float8",
                "st_length2d(geometry) float8",
                "st_length(geog geography, use_spheroid bool = true) float8",
            ],
            "The length of its lines.",
            |shape, on| path_length(shape, LINES, on),
        ),
        (
            [
                "st_perimeter(geometry) float8",
                "st_perimeter2d(geometry) float8",
                "st_perimeter(geog geography, use_spheroid bool = true) float8",
            ],
            "The length of its rings.",
            |shape, on| path_length(shape, RINGS, on),
        ),
    ];
    for ([in_plane, synonym, on_globe], doc, measure) in measures {
        f.scalar(in_plane, move |shape: &[u8]| measure(shape, None))
            .doc(doc)
            .meaning(Meaning::Size)
            .total()
            .first_release(1);
        f.scalar(synonym, move |shape: &[u8]| measure(shape, None))
            .doc(doc)
            .meaning(Meaning::Size)
            .total();
        f.scalar(on_globe, move |shape: &[u8], exact: bool| {
            measure(shape, globe(shape, exact)?)
        })
        .meaning(Meaning::Size)
        .total()
        .first_release(2);
    }
}

fn least_distances(f: &mut Library) {
    let (exact, rough) = (
        Meaning::Distance { exact: true },
        Meaning::Distance { exact: false },
    );
    f.scalar(
        "st_distance(geom1 geometry, geom2 geometry) float8",
        |row: &mut Row| distance(row, Surface::Spheroid),
    )
    .doc("The least distance, or NULL if one is empty.")
    .meaning(exact)
    .first_release(2);
    f.scalar(
        "st_distance(geog1 geography, geog2 geography, use_spheroid bool = true) float8",
        |row: &mut Row| distance(row, Surface::of(row.get::<bool>(2)?)),
    )
    .meaning(exact)
    .first_release(3);
    f.scalar("knn_distance(T, T) float8 for geometry geography", |row: &mut Row| distance(row, Surface::Sphere))
        .doc("`a <-> b`. It is the same, but measures geography on a sphere, which differs by up to 0.6%.").meaning(rough).first_release(2);
    let between = |row: &mut Row, shape: fn([Coord; 2]) -> Part| {
        let [a, b] = row.shapes()?;
        Result::<_>::Ok(
            a.closest_points(b)
                .map(|points| Geometry::flat(shape(points), a.srid())),
        )
    };
    f.scalar(
        "st_closestpoint(geom1 geometry, geom2 geometry) geometry",
        move |row: &mut Row| between(row, |[own, _]| Part::point(own)),
    )
    .doc("The point of the first that is nearest to the second.")
    .first_release(2);
    f.scalar(
        "st_shortestline(geom1 geometry, geom2 geometry) geometry",
        move |row: &mut Row| between(row, |ends| Part::line(&ends)),
    )
    .doc("The line from there to the second.")
    .output(Output::Small);
}

fn other_distances(f: &mut Library) {
    let farthest = |a: &Geometry, b: &Geometry| {
        a.srid
            .must_match(b.srid)
            .map(|()| distances::farthest(&a.root, &b.root))
    };
    let span = |[from, to]: [Coord; 2]| length(to - from);
    f.scalar(
        "st_maxdistance(geom1 geometry, geom2 geometry) float8",
        move |a: Geometry, b: Geometry| Ok(farthest(&a, &b)?.map(span)),
    )
    .doc("The greatest distance between a point of each.")
    .meaning(Meaning::AtLeastDistance);
    f.scalar(
        "st_longestline(geom1 geometry, geom2 geometry) geometry",
        move |a: Geometry, b: Geometry| {
            Ok(farthest(&a, &b)?.map(|ends| Geometry::flat(Part::line(&ends), a.srid)))
        },
    )
    .doc("The line between those points.")
    .output(Output::Small);
    f.scalar(
        "st_dfullywithin(geom1 geometry, geom2 geometry, float8) bool",
        move |a: Geometry, b: Geometry, limit: f64| {
            require(
                limit >= 0.0 || limit.is_nan(),
                "the distance must not be negative",
            )?;
            Ok(farthest(&a, &b)?.is_some_and(|ends| span(ends) <= limit))
        },
    )
    .doc("Whether that distance is at most the third argument.")
    .meaning(Meaning::FullyWithin);
    for signature in [
        "st_hausdorffdistance(geom1 geometry, geom2 geometry) float8",
        "st_hausdorffdistance(geom1 geometry, geom2 geometry, float8) float8",
    ] {
        f.scalar(signature, |a: Geometry, b: Geometry, share: Option<f64>| sampled(&a, &b, share.unwrap_or(1.0), distances::hausdorff))
            .doc("The farthest that a vertex of one lies from the edges of the other. A share adds a vertex at each such share of an edge.")
            .meaning(Meaning::AtLeastDistance)
            .mixes_srids()
            .strict();
    }
    f.scalar(
        "st_frechetdistance(geom1 geometry, geom2 geometry, float8 = -1) float8",
        |a: Geometry, b: Geometry, share: f64| {
            sampled(
                &a,
                &b,
                if share > 0.0 { share } else { 1.0 },
                distances::frechet,
            )
        },
    )
    .doc("The same, where the vertices of both must be passed in their order.")
    .mixes_srids()
    .meaning(Meaning::AtLeastDistance);
    f.scalar(
        "st_minimumclearance(geometry) float8",
        move |shape: Geometry| distances::clearance(&shape.root).map_or(f64::INFINITY, span),
    )
    .doc("The least that a vertex could move to touch another, or an edge.");
    f.scalar(
        "st_minimumclearanceline(geometry) geometry",
        |shape: Geometry| {
            Geometry::flat(
                Part::line(
                    distances::clearance(&shape.root)
                        .as_ref()
                        .map_or(&[], |ends| ends),
                ),
                shape.srid,
            )
        },
    )
    .doc("The line along which it would.")
    .output(Output::Small);
}

fn angles(f: &mut Library) {
    f.scalar(
        "st_azimuth(geom1 geometry, geom2 geometry) float8",
        |a: Geometry, b: Geometry| {
            a.srid.must_match(b.srid)?;
            Ok(azimuth([a.as_filled_point()?.xy, b.as_filled_point()?.xy]))
        },
    )
    .doc("The direction from one point to another, in radians clockwise from north.");
    f.scalar("st_angle(pt1 geometry, pt2 geometry, pt3 geometry, pt4 geometry = 0101000000000000000000f87f000000000000f87f) float8", |a: Geometry, b: Geometry, c: Geometry, d: Geometry| {
        a.srid.must_match(b.srid).and(a.srid.must_match(c.srid))?;
        let (a, b, c) = (a.as_filled_point()?.xy, b.as_filled_point()?.xy, c.as_filled_point()?.xy);
        Ok(match d.root.is_empty() {
            true => angle([b, a], [b, c]),
            false => angle([a, b], [c, d.as_filled_point()?.xy]),
        })
    })
    .doc("The clockwise angle at the second of three points, or between two pairs of points or two lines.")
    .mixes_srids();
    f.scalar(
        "st_angle(line1 geometry, line2 geometry) float8",
        |a: Geometry, b: Geometry| {
            let ends = |shape: &Geometry| {
                shape
                    .as_line()
                    .ok()
                    .and_then(|line| Some([line.first()?.xy, line.last()?.xy]))
            };
            a.srid
                .must_match(b.srid)
                .map(|()| angle(ends(&a)?, ends(&b)?))
        },
    );
}

fn azimuth([from, to]: [Coord; 2]) -> Option<f64> {
    (from != to).then(|| (to.x - from.x).atan2(to.y - from.y).rem_euclid(TAU))
}

fn angle(first: [Coord; 2], second: [Coord; 2]) -> Option<f64> {
    Some((azimuth(second)? - azimuth(first)?).rem_euclid(TAU))
}

/// A distance between the vertices of two shapes, and between the places at each `share` of their edges.
fn sampled(
    a: &Geometry,
    b: &Geometry,
    share: f64,
    measure: fn(&Part, &Part, usize) -> Option<f64>,
) -> Result<Option<f64>> {
    if a.root.is_empty() || b.root.is_empty() {
        return Ok(None);
    }
    require(
        share > 0.0 && share <= 1.0,
        "the share of an edge must be above 0, and at most 1",
    )?;
    let parts = (1.0 / share).round();
    must_hold(parts * b.root.vertices().count() as f64)?;
    Ok(measure(&a.root, &b.root, parts as usize))
}

/// Sums a measure over the lines and rings of a shape.
fn total(shape: &[u8], measure: impl Fn(Role, &[Coord]) -> f64) -> Result<f64> {
    let (mut sum, mut path) = (0.0, Vec::new());
    runs(shape, |run| {
        path.clear();
        path.extend(run.coords());
        sum += measure(run.role, &path);
    })?;
    Ok(sum)
}

fn area(shape: &[u8], globe: Globe) -> Result<f64> {
    total(shape, |role, ring| {
        let area = || {
            globe.map_or_else(
                || signed_area(ring).abs(),
                |(on, surface)| on.ring_area(surface, ring),
            )
        };
        match role {
            Role::Shell => area(),
            Role::Hole => -area(),
            Role::Point | Role::Line => 0.0,
        }
    })
}

pub(super) fn path_length(shape: &[u8], roles: &[Role], globe: Globe) -> Result<f64> {
    total(shape, |role, path| {
        let edges = path.array_windows().filter(|_| roles.contains(&role));
        let edge = |&[a, b]: &[Coord; 2]| {
            globe.map_or_else(|| length(b - a), |(on, surface)| on.metres(surface, a, b))
        };
        edges.map(edge).sum()
    })
}

fn distance(row: &mut Row, surface: Surface) -> Result<Option<f64>> {
    let [a, b] = row.shapes()?;
    a.distance_on(b, surface)
}
