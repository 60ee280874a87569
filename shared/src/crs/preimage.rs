//! Carrying a box back through a transform, so that an index in the source system can answer it.
//!
//! A carried box is not the box of its corners: its sides bend, and it may hold a pole or a cut.
//! So it is divided until the transform is nearly linear on each cell, and each cell's box is
//! grown by more than the bend that is left. Where that fails, the answer is the whole plane.
//! Where the datum shift changes from place to place, the box is carried through each shift.

use std::f64::consts::PI;

use geo::Coord;

use super::shift::Shift;
use super::{Route, System, Transform};
use crate::geometry::segment::length;
use crate::geometry::{Bbox, Space};

/// A point that is carried there and back lands within half of this many metres, or the box is
/// given up on. A datum shift in two dimensions has no exact inverse, and a height of 10 km moves its
/// result by up to a metre.
const SLACK: f64 = 4.0;
const METRES_PER_DEGREE: f64 = 111_700.0;
/// A cell is nearly linear if it bends by less than this share of its size.
const BEND: f64 = 0.02;
/// How often a cell may be quartered. It bounds the work on a box that holds a pole or a cut.
const DEPTH: u32 = 5;
/// Shifts of at most so many metres, up to this latitude, move a point by less than this share of the
/// world's width.
const DRIFT: (f64, f64, f64) = (20.0, 85.0, 1e-5);

impl Transform {
    /// Boxes in the source system that together hold every point which lands in `target`.
    ///
    /// Only vertices are transformed, so a long edge can pass through `target` afterwards though
    /// its shape was nowhere near these boxes. They find lines and polygons only if the transform
    /// [keeps boxes](Self::keeps_boxes).
    pub fn preimage(&self, target: &Bbox) -> Vec<Bbox> {
        let route = match self.route.as_deref() {
            _ if target.is_empty() => return vec![],
            None => return vec![*target],
            Some(route) => route,
        };
        let target = match route.to.projection {
            None if route.to.is_plain() => target
                .intersection(&Bbox::new(f64::MIN, -90.0, f64::MAX, 90.0))
                .reach(SLACK, Space::Sphere),
            None => return vec![Bbox::EVERYTHING],
            Some(_) => target.reach(SLACK / route.to.unit(), Space::Plane),
        };
        if target.is_empty() {
            return vec![];
        }
        let through = |shift: &Shift| Way { route, shift }.cell(target, None, DEPTH);
        let (found, margin) = match self.keeps_boxes() {
            true => (
                through(&Shift::identity()),
                if route.shifts.iter().all(|(shift, _)| shift.is_identity()) {
                    0.0
                } else {
                    DRIFT.2
                },
            ),
            false => (
                route
                    .shifts
                    .iter()
                    .enumerate()
                    .try_fold(Bbox::EMPTY, |all, (at, (shift, _))| {
                        through(shift).map(|found| {
                            if route.is_outranked(at, &found) {
                                all
                            } else {
                                all.union(&found)
                            }
                        })
                    }),
                0.0,
            ),
        };
        match (found, route.from.world()) {
            (Some(found), Some(world)) => world.fold(found, margin * world.width),
            (Some(found), None) if route.from.projection.is_some() => vec![found],
            _ => vec![Bbox::EVERYTHING],
        }
    }

    /// Whether each axis is only stretched, so that a shape's box becomes the box of the result,
    /// give or take what [`Self::preimage`] allows for.
    pub fn keeps_boxes(&self) -> bool {
        let is_cylinder = |system: &System| {
            system.world().is_some()
                && system
                    .projection
                    .as_ref()
                    .is_none_or(|map| map.longitude_of_origin() == 0.0)
        };
        self.route.as_deref().is_none_or(|route| {
            is_cylinder(&route.from) && is_cylinder(&route.to) && route.drifts()
        })
    }
}

impl Route {
    /// Whether an earlier shift is taken in place of this one throughout a box.
    fn is_outranked(&self, at: usize, place: &Bbox) -> bool {
        let mut earlier = self.shifts[..at]
            .iter()
            .filter(|(other, _)| !self.shifts[at].0.is_better_than(other));
        earlier.any(|(_, area)| area.iter().any(|part| part.contains(place)))
    }

    /// Whether the datums are one, but for small shifts in some areas.
    pub(super) fn drifts(&self) -> bool {
        let is_small = |shift: &Shift| {
            shift.reach() <= DRIFT.0
                && shift
                    .area
                    .iter()
                    .all(|part| part.max_y.max(-part.min_y) <= DRIFT.1)
        };
        self.shifts
            .iter()
            .enumerate()
            .all(|(at, (shift, _))| shift.is_identity() || at > 0 && is_small(shift))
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

    /// Splits a box at the seam. Data may be stored past the seam too, as in longitudes to 360. A
    /// point may move by `margin`, and so also cross the seam.
    fn fold(self, bbox: Bbox, margin: f64) -> Vec<Bbox> {
        let (west, east, bbox) = (self.west, self.west + self.width, bbox.grow(margin, margin));
        let span = |min_x, max_x| Bbox::new(min_x, bbox.min_y, max_x, bbox.max_y);
        if bbox.width() >= self.width {
            return vec![span(f64::MIN, f64::MAX)];
        }
        let start = self.unwrap(bbox.min_x, west + self.width / 2.0);
        let end = start + bbox.width();
        if end >= east {
            return vec![
                span(f64::MIN, (end - self.width).max(west + margin)),
                span(start.min(east - margin), f64::MAX),
            ];
        }
        let (before, past) = (west.next_down() + margin, east.next_up() - margin);
        vec![
            span(start, end),
            span(f64::MIN, before),
            span(past, f64::MAX),
        ]
    }
}

impl System {
    fn world(&self) -> Option<World> {
        let (middle, half) = match &self.projection {
            _ if !self.is_plain() => return None,
            None => (0.0, 180.0),
            Some(map) if matches!(map.projname(), "merc" | "webmerc") => (
                map.false_easting() / self.unit(),
                PI * map.ellipse_parameters().0 * map.scaling_factor() / self.unit(),
            ),
            Some(_) => return None,
        };
        let (west, width) = (middle - half, 2.0 * half);
        Some(World { west, width })
    }

    /// Roughly, for points that are close.
    fn metres(&self, a: Coord, b: Coord) -> f64 {
        let x = self.world().map_or(b.x, |world| world.unwrap(b.x, a.x));
        let (dx, dy) = (x - a.x, b.y - a.y);
        match self.projection.is_none() {
            true => (dx * a.y.to_radians().cos()).hypot(dy) * METRES_PER_DEGREE,
            false => dx.hypot(dy) * self.unit(),
        }
    }
}

/// A route by one of its shifts.
struct Way<'a> {
    route: &'a Route,
    shift: &'a Shift,
}

impl Way<'_> {
    /// The source of a point, on the same side of the seam as the x `near`.
    fn source(&self, point: Coord, near: Option<f64>) -> Option<Coord> {
        let mut source = self.route.backward(self.shift, point)?;
        let again = self.route.forward(self.shift, source, 0.0)?;
        if let Some((world, near)) = self.route.from.world().zip(near) {
            source.x = world.unwrap(source.x, near);
        }
        (self.route.to.metres(point, again) <= SLACK / 2.0).then_some(source)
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
        match self.route.from.projection.is_none() {
            true if min_y > 0.0 => Some(Bbox::new(-180.0, min_y, 180.0, 90.0)),
            true if max_y < 0.0 => Some(Bbox::new(-180.0, -90.0, 180.0, max_y)),
            _ => None,
        }
    }
}
