//! Geography: longitude and latitude in degrees, joined by great circles.
//!
//! As in PostGIS, topology and the choice of nearest points belong to a sphere, and lengths to the
//! WGS 84 spheroid. Trigonometry is not exact, so shapes within [`TOLERANCE`] are taken to touch.

mod arcs;
mod bounds;
mod covers;
mod vector;

use std::sync::LazyLock;

use geo::Coord;
use geographiclib_rs::{Geodesic, InverseGeodesic, PolygonArea, Winding};

pub(super) use arcs::Arcs;
pub(super) use bounds::{bbox, point_bbox, reach};
pub(crate) use covers::covers;
pub(crate) use vector::Vector;

use super::Shape;
use super::shape::Content;

/// The mean radius of the spheroid, in metres.
const RADIUS: f64 = 6_371_008.771_415_059;
/// Bounds on the metres to a radian anywhere on the spheroid: its least and greatest radii of
/// curvature, rounded outward.
const LEAST_RADIUS: f64 = 6_335_000.0;
const GREATEST_RADIUS: f64 = 6_400_000.0;
/// PostGIS's hundredth of a millimetre, in radians.
const TOLERANCE: f64 = 1e-5 / RADIUS;

static SPHEROID: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Surface {
    Sphere,
    Spheroid,
}

impl Surface {
    /// What a `use_spheroid` argument asks for.
    pub(crate) fn of(use_spheroid: bool) -> Self {
        if use_spheroid {
            Self::Spheroid
        } else {
            Self::Sphere
        }
    }

    pub(crate) fn metres(self, a: Coord, b: Coord) -> f64 {
        match self {
            Self::Sphere => RADIUS * Vector::from_degrees(a).angle(Vector::from_degrees(b)),
            Self::Spheroid => SPHEROID.inverse(a.y, a.x, b.y, b.x),
        }
    }

    /// The area of the smaller side of a ring, in square metres.
    pub(crate) fn ring_area(self, ring: &[Coord]) -> f64 {
        if self == Self::Sphere {
            let (turns, area) = sweep(ring);
            return (std::f64::consts::TAU * turns.abs() - area.abs()).abs() * RADIUS * RADIUS;
        }
        let mut polygon = PolygonArea::new(&SPHEROID, Winding::CounterClockwise);
        for vertex in ring.iter().skip(1) {
            polygon.add_point(vertex.y, vertex.x);
        }
        let (_perimeter, area, _vertices) = polygon.compute(true);
        area.abs()
    }
}

pub(crate) fn distance(a: &Shape, b: &Shape, surface: Surface) -> Option<f64> {
    if let (Content::Point(a), Content::Point(b)) = (&a.content, &b.content) {
        return Some(surface.metres(*a, *b));
    }
    let [a, b] = nearest(a, b, f64::INFINITY, TOLERANCE)?;
    Some(if a.chord(b) <= TOLERANCE {
        0.0
    } else {
        surface.metres(a.degrees(), b.degrees())
    })
}

/// Whether [`distance`] on the spheroid is `limit` or less. Most pairs need no geodesic.
pub(crate) fn is_within(a: &Shape, b: &Shape, limit: f64) -> bool {
    let chord = |radius: f64| {
        2.0 * (limit / radius / 2.0)
            .min(std::f64::consts::FRAC_PI_2)
            .sin()
    };
    let (surely, possibly) = (chord(GREATEST_RADIUS), chord(LEAST_RADIUS) + TOLERANCE);
    nearest(a, b, possibly, surely).is_some_and(|[on_a, on_b]| {
        on_a.chord(on_b) < surely
            || distance(a, b, Surface::Spheroid).is_some_and(|metres| metres <= limit)
    })
}

/// The nearest points, if their chord is within `limit`. Any pair within `enough` will do.
fn nearest(a: &Shape, b: &Shape, limit: f64, enough: f64) -> Option<[Vector; 2]> {
    if let (Content::Point(a), Content::Point(b)) = (&a.content, &b.content) {
        let [a, b] = [*a, *b].map(Vector::from_degrees);
        return (a.chord(b) <= limit).then_some([a, b]);
    }
    let (a, b) = (a.paths()?, b.paths()?);
    let (a, b) = (Arcs::of(&a), Arcs::of(&b));
    let enclosed = a.start_inside(b).or_else(|| b.start_inside(a));
    enclosed
        .map(|point| [point; 2])
        .or_else(|| a.nearest(b, limit, enough))
}

/// The same longitude, above -180 and up to 180.
pub(crate) fn wrap(longitude: f64) -> f64 {
    longitude - 360.0 * ((longitude - 180.0) / 360.0).ceil()
}

/// A ring's change in longitude, in whole turns, and the signed area between it and the equator
/// on the unit sphere.
fn sweep(ring: &[Coord]) -> (f64, f64) {
    let half_tangent = |degrees: f64| (degrees.to_radians() / 2.0).tan();
    let (mut degrees, mut area) = (0.0, 0.0);
    for [from, to] in ring.array_windows() {
        let (step, low, high) = (
            wrap(to.x - from.x),
            half_tangent(from.y),
            half_tangent(to.y),
        );
        degrees += step;
        area += 2.0 * (half_tangent(step) * (low + high)).atan2(1.0 + low * high);
    }
    ((degrees / 360.0).round(), area)
}

/// The latitude of the pole that a ring encloses. One that circles the globe encloses the nearer.
fn enclosed_pole(ring: &[Coord]) -> Option<f64> {
    let wraps = ring
        .array_windows()
        .any(|[from, to]| (to.x - from.x).abs() >= 180.0);
    let (turns, area) = wraps.then(|| sweep(ring))?;
    (turns != 0.0).then(|| 90f64.copysign(area * turns))
}
