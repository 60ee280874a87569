//! Boxes of longitude and latitude around shapes on the sphere.

use geo::Coord;

use super::vector::{Arc, Vector};
use super::{LEAST_RADIUS, enclosed_pole};
use crate::geometry::shape::Paths;
use crate::geometry::{Bbox, Dimension};

const WORLD: Bbox = Bbox::new(-180.0, -90.0, 180.0, 90.0);
/// A millimetre, for rounding and for the tolerance of contact.
const MARGIN: f64 = 1e-3;

pub(in crate::geometry) fn point_bbox(point: Coord) -> Bbox {
    on_globe(Bbox::point(point.x, point.y))
}

pub(in crate::geometry) fn bbox(paths: &Paths) -> Bbox {
    let mut bbox = Bbox::around(paths.coords.iter().copied());
    for path in &paths.list {
        let vertices = paths.vertices(path);
        let mut previous = None;
        for &vertex in vertices {
            let to = Vector::from_degrees(vertex);
            let Some((longitude, from)) = previous.replace((vertex.x, to)) else {
                continue;
            };
            if (vertex.x - longitude).abs() >= 180.0 {
                bbox.max_x = WORLD.max_x;
            }
            if let Some(latitude) = apex(Arc { from, to }) {
                bbox = bbox.union(&Bbox::point(vertex.x, latitude));
            }
        }
        let pole = (path.dimension() == Dimension::Area).then(|| enclosed_pole(vertices));
        if let Some(latitude) = pole.flatten() {
            bbox = bbox.union(&Bbox::point(0.0, latitude));
        }
    }
    reach(&on_globe(bbox), MARGIN)
}

/// The latitude at which an arc turns back towards the equator, if it does so between its ends.
fn apex(arc: Arc) -> Option<f64> {
    let normal = arc.normal();
    let [leaving, arriving] = [arc.from, arc.to].map(|end| normal.cross(end).z);
    let latitude = || normal.x.hypot(normal.y).atan2(normal.z.abs()).to_degrees();
    (leaving * arriving < 0.0).then(|| latitude().copysign(leaving))
}

pub(in crate::geometry) fn reach(bbox: &Bbox, metres: f64) -> Bbox {
    if bbox.is_empty() {
        return Bbox::EMPTY;
    }
    let angle = metres / LEAST_RADIUS;
    let latitude = bbox.min_y.abs().max(bbox.max_y.abs());
    // A circle is widest in longitude where a meridian touches it.
    let longitude = (angle.sin() / latitude.to_radians().cos())
        .asin()
        .to_degrees();
    let over_pole = latitude + angle.to_degrees() >= 90.0 || longitude.is_nan();
    let grown = bbox.grow(
        if over_pole { 360.0 } else { longitude },
        angle.to_degrees(),
    );
    on_globe(Bbox {
        min_y: grown.min_y.max(-90.0),
        max_y: grown.max_y.min(90.0),
        ..grown
    })
}

/// Places on the antimeridian and at the poles have several longitudes, so they get them all.
fn on_globe(bbox: Bbox) -> Bbox {
    let latitude = bbox.min_y.abs().max(bbox.max_y.abs());
    if latitude > 90.0 || bbox.is_empty() {
        WORLD
    } else if latitude == 90.0 || bbox.min_x <= -180.0 || bbox.max_x >= 180.0 {
        Bbox {
            min_x: -180.0,
            max_x: 180.0,
            ..bbox
        }
    } else {
        bbox
    }
}
