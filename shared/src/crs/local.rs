//! The projection in which PostGIS buffers and intersects geography.
//!
//! Results depend on the choice, so it follows the same rule: a polar projection near the poles, a
//! UTM zone for narrow shapes, an equal-area tile for wider ones, and Mercator for the rest.

use geo::Coord;
use itertools::{Itertools, iproduct};

use super::{System, Transform};
use crate::Result;
use crate::geometry::Srid;
use crate::geometry::sphere::{Vector, wrap};

/// Local projections have no EPSG code, so shapes in one carry the greatest SRID.
const LOCAL: Srid = Srid(999_999);

impl Transform {
    /// The way from `srid` into metres that suit these points of longitude and latitude, and from there to WGS 84.
    pub(crate) fn local(srid: Srid, points: impl Iterator<Item = Coord>) -> Result<[Self; 2]> {
        let definition = format!("{} +datum=WGS84", projection(points));
        let local = || Result::<_>::Ok(System::parse(&definition)?.with_srid(LOCAL));
        Ok([
            Self::between(System::new(srid)?, local()?),
            Self::between(local()?, System::new(Srid::WGS84)?),
        ])
    }
}

fn projection(points: impl Iterator<Item = Coord>) -> String {
    let (center, width, height) = spread(&points.map(Vector::from_degrees).collect_vec());
    if center.y.abs() > 70.0 && height < 45.0 {
        let origin = if center.y > 0.0 {
            "+lat_0=90 +lon_0=-40"
        } else {
            "+lat_0=-90 +lon_0=0"
        };
        return format!("+proj=laea {origin}");
    }
    if width < 6.0 {
        let zone = ((center.x + 180.0) / 6.0).floor().min(59.0) + 1.0;
        return format!(
            "+proj=utm +zone={zone}{}",
            if center.y < 0.0 { " +south" } else { "" }
        );
    }
    let middle = |value: f64, tile: f64| ((value / tile).floor() + 0.5) * tile;
    let latitude = middle(center.y, 30.0);
    let tile = match latitude.abs() {
        ..30.0 => 30.0,
        ..60.0 => 45.0,
        _ => 90.0,
    };
    if height < 25.0 && width < tile {
        return format!(
            "+proj=laea +lat_0={latitude} +lon_0={}",
            middle(center.x, tile)
        );
    }
    "+proj=merc".into()
}

/// The centre, width and height in degrees of the corners of the points' box in space.
fn spread(points: &[Vector]) -> (Coord, f64, f64) {
    let range = |axis: fn(&Vector) -> f64| {
        let range = points.iter().map(axis).minmax().into_option();
        <[f64; 2]>::from(range.unwrap_or((1.0, 1.0)))
    };
    let corners = iproduct!(range(|v| v.x), range(|v| v.y), range(|v| v.z));
    let corners = corners
        .map(|(x, y, z)| Vector { x, y, z }.unit())
        .collect_vec();
    let center = corners.iter().fold(Vector::ZERO, |sum, &v| sum + v);
    let places = corners.iter().map(|corner| corner.degrees());
    let gaps = places
        .array_combinations()
        .map(|[a, b]| (wrap(a.x - b.x).abs(), (a.y - b.y).abs()));
    let (width, height) = gaps.fold((0.0, 0.0), |(w, h), (x, y)| (x.max(w), y.max(h)));
    (center.degrees(), width, height)
}
