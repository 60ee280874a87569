//! Takes a shape in any CRS, and gives the shape that a web map draws in the same place.
//!
//! A web map joins vertices by lines that are straight in its own projection, and knows no antimeridian
//! and no pole. So long edges are divided, and longitudes run on past 180 degrees.

use std::collections::HashMap;

use geo::Coord;

use super::tree::{Axes, Geometry, Part, Vertex};
use super::{Bbox, Space, Srid};
use crate::Result;
use crate::crs::{System, Transform};
use crate::operation::linear;

/// The longest edge that is left whole, in degrees and in the units of a projection.
const LONGEST_DEGREES: f64 = 1.0;
const LONGEST_PROJECTED: f64 = 100_000.0;
const MOST_PARTS: f64 = 360.0;

#[derive(Debug, PartialEq)]
pub enum Placed {
    /// In WGS 84.
    OnEarth(Part),
    /// In its own coordinates, since it has no known CRS.
    OnPlane(Part),
    /// Some vertex has no place in its CRS.
    Nowhere,
    Empty,
}

/// For each SRID that it has met: the way to WGS 84, and the longest edge.
#[derive(Default)]
pub struct WebMap(HashMap<Srid, Option<(Transform, f64)>>);

impl WebMap {
    pub fn place(&mut self, mut shape: Geometry, space: Space) -> Placed {
        shape.axes = Axes::XY;
        shape.root.prune();
        if shape.root.is_empty() {
            return Placed::Empty;
        }
        let is_finite = |vertex: &mut Vertex| vertex.xy.x.is_finite() && vertex.xy.y.is_finite();
        if !shape.root.vertices_mut().all(is_finite) {
            return Placed::Nowhere;
        }
        let route = self.0.entry(shape.srid);
        let placed = match route.or_insert_with_key(|srid| route_from(*srid).ok()) {
            None => Some(Placed::OnPlane(shape.root)),
            Some((transform, longest)) => {
                to_degrees(shape, space, transform, *longest).map(Placed::OnEarth)
            }
        };
        placed.unwrap_or(Placed::Nowhere)
    }
}

fn route_from(srid: Srid) -> Result<(Transform, f64)> {
    let longest = match System::new(srid)?.is_projected() {
        true => LONGEST_PROJECTED,
        false => LONGEST_DEGREES,
    };
    Ok((Transform::new(srid, Srid::WGS84)?, longest))
}

fn to_degrees(
    mut shape: Geometry,
    space: Space,
    transform: &Transform,
    longest: f64,
) -> Option<Part> {
    let parts = |from: Vertex, to: Vertex| (from.distance(to) / longest).ceil().min(MOST_PARTS);
    let between = match space {
        Space::Plane => Vertex::toward,
        Space::Sphere => linear::along_arc,
    };
    linear::densify(&mut shape.root, parts, between).ok()?;
    transform.apply(&mut shape).ok()?;
    let is_place = |vertex: &mut Vertex| vertex.xy.x.abs() <= 360.0 && vertex.xy.y.abs() <= 90.001;
    shape.root.vertices_mut().all(is_place).then_some(())?;
    unwrap_part(&mut shape.root);
    Some(shape.root)
}

fn unwrap_part(part: &mut Part) {
    match part {
        Part::Point(_) => {}
        Part::Line(line) => unwrap_path(line, None),
        Part::Polygon(rings) => {
            let mut middle = None;
            for ring in rings {
                unwrap_path(ring, middle);
                close_at_pole(ring);
                let [west, _, east, _] = corners([&ring[..]]);
                middle.get_or_insert(west.midpoint(east));
            }
        }
        Part::Many(_, members) => members.iter_mut().for_each(unwrap_part),
    }
}

/// Moves each vertex by whole turns to lie beside the one before, and the first beside `start`.
fn unwrap_path(path: &mut [Vertex], mut start: Option<f64>) {
    for Vertex { xy, .. } in path {
        xy.x -= 360.0 * ((xy.x - start.unwrap_or(xy.x)) / 360.0).round();
        start = Some(xy.x);
    }
}

/// A ring that goes round a pole ends a whole turn from its start.
fn close_at_pole(ring: &mut Vec<Vertex>) {
    if let [first, .., last] = ring[..]
        && (first.xy.x - last.xy.x).abs() > 180.0
    {
        let y = 90_f64.copysign(ring.iter().map(|vertex| vertex.xy.y).sum());
        let at_pole = |Vertex { xy, .. }: Vertex| Vertex::from(Coord { y, ..xy });
        ring.extend([at_pole(last), at_pole(first), first]);
    }
}

/// West, south, east and north.
pub fn corners<'a>(runs: impl IntoIterator<Item = &'a [Vertex]>) -> [f64; 4] {
    let boxes = runs
        .into_iter()
        .flatten()
        .map(|Vertex { xy, .. }| Bbox::point(xy.x, xy.y));
    let all = boxes.fold(Bbox::EMPTY, |all, own| all.union(&own));
    [all.min_x, all.min_y, all.max_x, all.max_y]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::geometry::ewkb;

    fn placed(text: &str, space: Space) -> Placed {
        let shape = Geometry::read(&ewkb::from_wkt(text, Srid::UNKNOWN).unwrap()).unwrap();
        WebMap::default().place(shape, space)
    }

    fn degrees(text: &str, space: Space) -> [f64; 4] {
        let Placed::OnEarth(part) = placed(text, space) else {
            panic!("{text} is not on the earth")
        };
        corners(part.runs()).map(f64::round)
    }

    #[test]
    fn an_edge_takes_the_way_that_its_type_gives_it() {
        let line = "SRID=4326;LINESTRING(170 60, -170 60)";
        assert_eq!(degrees(line, Space::Plane), [-170.0, 60.0, 170.0, 60.0]);
        assert_eq!(degrees(line, Space::Sphere), [170.0, 60.0, 190.0, 60.0]);
        let flight = "SRID=4326;LINESTRING(-60 45, 60 45)";
        assert_eq!(degrees(flight, Space::Sphere), [-60.0, 45.0, 60.0, 63.0]);
    }

    #[test]
    fn a_polygon_may_cross_the_antimeridian_or_hold_a_pole() {
        let fiji = "SRID=3832;POLYGON((3e6 -2e6, 3.6e6 -2e6, 3.6e6 -1.8e6, 3e6 -2e6), \
                    (3.5e6 -1.99e6, 3.59e6 -1.99e6, 3.59e6 -1.9e6, 3.5e6 -1.99e6))";
        assert_eq!(degrees(fiji, Space::Plane), [177.0, -18.0, 182.0, -16.0]);
        let cap = "SRID=3031;POLYGON((-1e6 -1e6, 1e6 -1e6, 1e6 1e6, -1e6 1e6, -1e6 -1e6))";
        let [west, south, east, north] = degrees(cap, Space::Plane);
        assert_eq!([east - west, south, north], [360.0, -90.0, -77.0]);
    }

    #[test]
    fn a_shape_without_a_place_is_told_apart() {
        let Placed::OnPlane(plain) =
            placed("MULTIPOINT Z(EMPTY, (5e5 0.123456789 3))", Space::Plane)
        else {
            panic!("not on a plane")
        };
        assert_eq!(corners(plain.runs()), [5e5, 0.123456789, 5e5, 0.123456789]);
        assert_eq!(
            placed("SRID=4326;POINT(5e5 1)", Space::Plane),
            Placed::Nowhere
        );
        assert_eq!(placed("POLYGON EMPTY", Space::Plane), Placed::Empty);
    }
}
