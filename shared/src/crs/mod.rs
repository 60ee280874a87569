//! Takes two coordinate reference systems, and moves shapes from one to the other as PROJ does when
//! it has no grid files. Longitude or easting comes first, as in PostGIS.
//!
//! A point is unprojected by its [`system`], moved by the datum [`shift`] that is best at its place,
//! and projected again. Both read tables that are written from PROJ's database.

mod definition;
mod local;
mod preimage;
mod shift;
mod system;
#[cfg(test)]
mod tests;
mod wkt;

use geo::Coord;

pub use self::definition::{identify, identify_json, label, to_projjson, to_wkt};
use self::shift::Shift;
pub(crate) use self::system::ellipsoid;
pub use self::system::{System, area_of_use, authority, codes};
use crate::geometry::tree::Geometry;
use crate::geometry::{Bbox, Srid};
use crate::interrupt::checkpoint;
use crate::{Error, Result};

/// PROJ follows each side of an area through so many points.
const POINTS_PER_SIDE: usize = 20;

/// A conversion between two systems. Z and M pass through unchanged.
pub struct Transform {
    /// `None` if the two are the same.
    route: Option<Box<Route>>,
}

struct Route {
    from: System,
    to: System,
    /// Each with its area in the coordinates of `from`. There is at least one, and the first also
    /// serves outside all areas.
    shifts: Vec<(Shift, Vec<Bbox>)>,
}

impl Transform {
    pub fn new(from: Srid, to: Srid) -> Result<Self> {
        match from == to && from != Srid::UNKNOWN {
            true => Ok(Self { route: None }),
            false => Ok(Self::between(System::new(from)?, System::new(to)?)),
        }
    }

    pub fn between(from: System, to: System) -> Self {
        let shifts = shift::candidates(&from, &to);
        let is_alone = shifts.len() == 1;
        let placed = shifts.into_iter().map(|shift| {
            let area = shift
                .area
                .iter()
                .filter(|_| !is_alone)
                .map(|part| outline(part, &from))
                .collect();
            (shift, area)
        });
        Self {
            route: Some(Box::new(Route {
                shifts: placed.collect(),
                from,
                to,
            })),
        }
    }

    /// Moves each vertex of a shape, as `ST_Transform` does, whatever SRID the shape carries.
    pub fn ewkb(&self, ewkb: &[u8]) -> Result<Vec<u8>> {
        let mut geometry = Geometry::read(ewkb)?;
        self.apply(&mut geometry)?;
        Ok(geometry.to_ewkb())
    }

    pub(crate) fn apply(&self, geometry: &mut Geometry) -> Result<()> {
        let Some(route @ Route { from, to, .. }) = self.route.as_deref() else {
            return Ok(());
        };
        if geometry.axes.z && from.has_heights && to.has_heights {
            return Err(Error::unsupported(format!(
                "heights cannot be converted from {from} to {to}; drop them with ST_Force2D"
            )));
        }
        for vertex in geometry.root.vertices_mut() {
            checkpoint();
            // The message may cross to another site, so it names no coordinate.
            vertex.xy = route
                .carry(vertex.xy, vertex.z)
                .ok_or_else(|| Error::invalid(format!("a point of {from} has no place in {to}")))?;
        }
        geometry.srid = to.srid;
        Ok(())
    }

    /// Whether it gives what the PROJ.4 strings of the first release gave, within a few metres.
    pub fn is_as_in_first_release(&self) -> bool {
        self.route
            .as_deref()
            .is_none_or(|route| route.drifts() && route.from.is_plain() && route.to.is_plain())
    }
}

impl Route {
    /// Takes the most accurate of the shifts whose areas hold the point.
    fn carry(&self, point: Coord, height: f64) -> Option<Coord> {
        let holding = self
            .shifts
            .iter()
            .filter(|(_, area)| area.iter().any(|part| part.holds(point)));
        let best = holding.reduce(|best, next| {
            if next.0.is_better_than(&best.0) {
                next
            } else {
                best
            }
        });
        self.forward(&best.or(self.shifts.first())?.0, point, height)
    }

    fn forward(&self, shift: &Shift, point: Coord, height: f64) -> Option<Coord> {
        match shift.is_identity() && self.from.has_coordinates_of(&self.to) {
            true => Some(point),
            false => self
                .to
                .project(shift.apply(self.from.unproject(point)?, height, false)),
        }
    }

    fn backward(&self, shift: &Shift, point: Coord) -> Option<Coord> {
        self.from
            .project(shift.apply(self.to.unproject(point)?, 0.0, true))
    }
}

/// The box in `system` around an area in degrees.
fn outline(area: &Bbox, system: &System) -> Bbox {
    if *area == system::GLOBE {
        return Bbox::EVERYTHING;
    }
    let corners = area.ring();
    let side = |ends: &[Coord]| {
        let (start, end) = (ends[0], ends[1]);
        (0..POINTS_PER_SIDE)
            .map(move |step| start + (end - start) * (step as f64 / POINTS_PER_SIDE as f64))
    };
    Bbox::around(
        corners
            .windows(2)
            .flat_map(side)
            .filter_map(|place| system.project(place * 1_f64.to_radians())),
    )
}
