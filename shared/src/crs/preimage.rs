//! Carrying a box back through a transform, so that an index in the source system can answer it.
//!
//! A carried box is not the box of its corners: its sides bend, and it may hold a pole or a cut.
//! So it is divided until the transform is nearly linear on each cell, and each cell's box is
//! grown by more than the bend that is left. Where that fails, the answer is the whole plane.

use std::f64::consts::PI;

use geo::Coord;

use super::{System, Transform};
use crate::geometry::segment::length;
use crate::geometry::{Bbox, Space};

/// A point that is carried there and back lands within half of this many metres, or the box is
/// given up on. A datum shift in two dimensions has no exact inverse.
const SLACK: f64 = 1.0;
const METRES_PER_DEGREE: f64 = 111_700.0;
/// A cell is nearly linear if it bends by less than this share of its size.
const BEND: f64 = 0.02;
/// How often a cell may be quartered. It bounds the work on a box that holds a pole or a cut.
const DEPTH: u32 = 5;

impl Transform {
    /// Boxes in the source system that together hold every point which lands in `target`.
    ///
    /// Only vertices are transformed, so a long edge can pass through `target` afterwards though
    /// its shape was nowhere near these boxes. They find lines and polygons only if the transform
    /// [keeps boxes](Self::keeps_boxes).
    pub fn preimage(&self, target: &Bbox) -> Vec<Bbox> {
        let [from, to] = match self.systems.as_deref() {
            _ if target.is_empty() => return vec![],
            None => return vec![*target],
            Some([from, to]) => [from, to],
        };
        let target = if to.proj.is_latlong() {
            let on_globe = target.intersection(&Bbox::new(f64::MIN, -90.0, f64::MAX, 90.0));
            on_globe.reach(SLACK, Space::Sphere)
        } else {
            target.reach(SLACK / to.proj.to_meter(), Space::Plane)
        };
        if target.is_empty() {
            return vec![];
        }
        match (Way { from, to }.cell(target, None, DEPTH), from.world()) {
            (None, _) => vec![Bbox::EVERYTHING],
            (Some(found), None) => vec![found],
            (Some(found), Some(world)) => world.fold(found),
        }
    }

    /// Whether each axis is only stretched, so that a shape's box becomes the box of the result.
    pub fn keeps_boxes(&self) -> bool {
        self.systems.as_deref().is_none_or(|systems| {
            systems.iter().all(|system| {
                system.world().is_some()
                    && system.proj.longitude_of_origin() == 0.0
                    && system.is_on_wgs84()
            })
        })
    }
}

/// The range of x in a system that repeats around the globe.
#[derive(Clone, Copy)]
struct World {
    west: f64,
    width: f64,
}

impl World {
    /// The copy of `x` that is nearest to `near`.
    fn unwrap(self, x: f64, near: f64) -> f64 {
        x - self.width * ((x - near) / self.width).round()
    }

    /// Splits a box at the seam. Data may be stored past the seam too, as in longitudes to 360.
    fn fold(self, bbox: Bbox) -> Vec<Bbox> {
        let (west, east) = (self.west, self.west + self.width);
        let span = |min_x, max_x| Bbox::new(min_x, bbox.min_y, max_x, bbox.max_y);
        if bbox.width() >= self.width {
            return vec![span(f64::MIN, f64::MAX)];
        }
        let start = self.unwrap(bbox.min_x, west + self.width / 2.0);
        let end = start + bbox.width();
        if end >= east {
            return vec![span(f64::MIN, end - self.width), span(start, f64::MAX)];
        }
        let (before, past) = (west.next_down(), east.next_up());
        vec![
            span(start, end),
            span(f64::MIN, before),
            span(past, f64::MAX),
        ]
    }
}

impl System {
    fn world(&self) -> Option<World> {
        let (middle, half) = if self.proj.is_latlong() {
            (0.0, 180.0)
        } else if matches!(self.proj.projname(), "merc" | "webmerc") {
            let radius = self.proj.ellipse_parameters().0 * self.proj.scaling_factor();
            let unit = self.proj.to_meter();
            (self.proj.false_easting() / unit, PI * radius / unit)
        } else {
            return None;
        };
        let (west, width) = (middle - half, 2.0 * half);
        Some(World { west, width })
    }

    fn is_on_wgs84(&self) -> bool {
        let unshifted = ["+datum=WGS84", "+datum=NAD83", "+towgs84=0,0,0,0,0,0,0"];
        super::definition(self.srid)
            .is_some_and(|text| text.split(' ').any(|term| unshifted.contains(&term)))
    }

    /// Roughly, for points that are close.
    fn metres(&self, a: Coord, b: Coord) -> f64 {
        let x = self.world().map_or(b.x, |world| world.unwrap(b.x, a.x));
        let (dx, dy) = (x - a.x, b.y - a.y);
        match self.proj.is_latlong() {
            true => (dx * a.y.to_radians().cos()).hypot(dy) * METRES_PER_DEGREE,
            false => dx.hypot(dy) * self.proj.to_meter(),
        }
    }
}

struct Way<'a> {
    from: &'a System,
    to: &'a System,
}

impl Way<'_> {
    /// The source of a point, on the same side of the seam as the x `near`.
    fn source(&self, point: Coord, near: Option<f64>) -> Option<Coord> {
        let mut source = self.to.carry(point, self.from)?;
        let again = self.from.carry(source, self.to)?;
        if let Some((world, near)) = self.from.world().zip(near) {
            source.x = world.unwrap(source.x, near);
        }
        (self.to.metres(point, again) <= SLACK / 2.0).then_some(source)
    }

    fn cell(&self, cell: Bbox, near: Option<f64>, depth: u32) -> Option<Bbox> {
        let center = Coord::from(cell.center());
        let middle = self.source(center, near)?;
        let corners = cell.ring();
        let source = |point| self.source(point, Some(middle.x));
        let [a, b, c, d] = [0, 1, 2, 3].map(|corner| source(corners[corner]));
        let ends = [a?, b?, c?, d?, a?];
        let mut bbox = Bbox::around(ends.into_iter().chain([middle]));
        let mut bend = length((ends[0] + ends[1] + ends[2] + ends[3]) / 4.0 - middle);
        for side in 0..4 {
            let halfway = source((corners[side] + corners[side + 1]) / 2.0)?;
            bend = bend.max(length((ends[side] + ends[side + 1]) / 2.0 - halfway));
            bbox = bbox.union(&Bbox::around([halfway]));
        }
        if bend <= BEND * bbox.width().max(bbox.height()) {
            return Some(bbox.grow(2.0 * bend, 2.0 * bend));
        }
        let Some(depth) = depth.checked_sub(1) else {
            return self.polar_cap(bbox);
        };
        corners[..4].iter().try_fold(Bbox::EMPTY, |all, &corner| {
            let quarter = Bbox::around([corner, center]);
            Some(all.union(&self.cell(quarter, Some(middle.x), depth)?))
        })
    }

    /// Around a pole longitude is never linear, but latitude stays tame.
    fn polar_cap(&self, samples: Bbox) -> Option<Bbox> {
        let Bbox { min_y, max_y, .. } = samples.grow(0.0, samples.height());
        match self.from.proj.is_latlong() {
            true if min_y > 0.0 => Some(Bbox::new(-180.0, min_y, 180.0, 90.0)),
            true if max_y < 0.0 => Some(Bbox::new(-180.0, -90.0, 180.0, max_y)),
            _ => None,
        }
    }
}
