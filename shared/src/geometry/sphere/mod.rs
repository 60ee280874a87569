//! Geography: longitude and latitude in degrees, joined by great circles.
//!
//! As in PostGIS, topology and the choice of nearest points belong to a sphere, and lengths to the
//! spheroid of the SRID. Trigonometry is not exact, so shapes within [`TOLERANCE`] are taken to touch.

mod arcs;
mod bounds;
mod covers;
mod spheroid;
mod vector;

use geo::Coord;

pub(super) use arcs::Arcs;
pub(super) use bounds::{bbox, point_bbox, reach};
pub(crate) use covers::covers;
pub(crate) use spheroid::{Spheroid, Surface};
pub(crate) use vector::Vector;

use super::Shape;
use super::shape::Content;

/// Bounds on the metres to a radian anywhere on any spheroid of the Earth: their least and greatest
/// radii of curvature, rounded outward.
const LEAST_RADIUS: f64 = 6_333_000.0;
const GREATEST_RADIUS: f64 = 6_401_000.0;
/// PostGIS's hundredth of a millimetre, in radians.
const TOLERANCE: f64 = 1e-5 / 6_371_008.771_415_059;

pub(crate) fn distance(a: &Shape, b: &Shape, on: &Spheroid, surface: Surface) -> Option<f64> {
    if let (Content::Point(a), Content::Point(b)) = (&a.content, &b.content) {
        return Some(on.metres(surface, *a, *b));
    }
    let [a, b] = nearest(a, b, f64::INFINITY, TOLERANCE)?;
    Some(if a.chord(b) <= TOLERANCE {
        0.0
    } else {
        on.metres(surface, a.degrees(), b.degrees())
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
            || a.distance(b)
                .is_ok_and(|metres| metres.is_some_and(|metres| metres <= limit))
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
