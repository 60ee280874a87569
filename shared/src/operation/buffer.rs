//! The ground within a distance of a shape.
//!
//! Each edge sweeps a rectangle and each outer corner a fan. One offset curve winds around a point
//! once for each of those that covers it, so the buffer is where the winding is positive.
//! With round joins and ends, the curve takes shortcuts through the buffer's [`Core`].

use std::f64::consts::{FRAC_PI_2, PI, TAU};
use std::str::FromStr;

use geo::Coord;
use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use super::overlay::region_of;
use super::rings::Region;
use super::shortcuts::Core;
use crate::geometry::segment::side;
use crate::geometry::shape::Paths;
use crate::geometry::traverse::must_hold;
use crate::geometry::tree::{Kind, Part};
use crate::geometry::{Dimension, Shape};
use crate::interrupt::checkpoint;
use crate::{Error, Result};

/// An offset curve can cross itself as often as its length squared, so longer paths are buffered
/// in stretches of this many edges, which are then merged.
const STRETCH: usize = 48;
/// The vertices before a stretch whose discs its curve may cut through too.
const OVERLOOK: usize = 7;
/// Polygons of up to this many vertices are offset whole, and on one side only.
const WHOLE: usize = 32;
const MAX_QUARTER_SEGMENTS: u32 = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Cap {
    Round,
    Flat,
    Square,
}

#[derive(Clone, Copy, PartialEq)]
enum Join {
    Round,
    Mitre,
    Bevel,
}

#[derive(Clone, Copy)]
pub(crate) struct Style {
    quarter_segments: u32,
    cap: Cap,
    join: Join,
    mitre_limit: f64,
    /// 1 for the left of a line alone, -1 for its right, and 0 for both.
    side: i8,
}

/// Reads PostGIS's form, as in `quad_segs=4 endcap=flat join=mitre`. A number alone is `quad_segs`.
impl FromStr for Style {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut style = Self {
            quarter_segments: 8,
            cap: Cap::Round,
            join: Join::Round,
            mitre_limit: 5.0,
            side: 0,
        };
        for term in text.split_whitespace() {
            let (key, value) = term.split_once('=').unwrap_or(("quad_segs", term));
            match (key, value, value.parse::<f64>()) {
                ("endcap", "round", _) => style.cap = Cap::Round,
                ("endcap", "flat" | "butt", _) => style.cap = Cap::Flat,
                ("endcap", "square", _) => style.cap = Cap::Square,
                ("join", "round", _) => style.join = Join::Round,
                ("join", "mitre" | "miter", _) => style.join = Join::Mitre,
                ("join", "bevel", _) => style.join = Join::Bevel,
                ("side", "left", _) => style.side = 1,
                ("side", "right", _) => style.side = -1,
                ("side", "both", _) => style.side = 0,
                ("mitre_limit" | "miter_limit", _, Ok(limit @ 1.0..=f64::MAX)) => {
                    style.mitre_limit = limit;
                }
                ("quad_segs", _, Ok(count)) if count <= MAX_QUARTER_SEGMENTS.into() => {
                    style.quarter_segments = (count as u32).max(1);
                }
                _ => {
                    return Err(Error::invalid(format!(
                        "{term:?} is no buffer style: there are quad_segs (up to \
                         {MAX_QUARTER_SEGMENTS}), endcap=round|flat|square, \
                         join=round|mitre|bevel, mitre_limit (1 or more) and side=both|left|right"
                    )));
                }
            }
        }
        Ok(style)
    }
}

/// A negative distance shrinks polygons, and leaves nothing of points and lines.
pub(crate) fn buffer(shape: &Shape, distance: f64, style: Style) -> Result<Part> {
    let (mut linework, mut core) = (Linework::default(), Core::default());
    if let Some(paths) = shape.paths() {
        let radius = distance.abs();
        // Each vertex can take a half turn of arc, though most take far less.
        must_hold(paths.coords.len() as f64 * f64::from(style.quarter_segments) / 8.0)?;
        let pen = Pen { radius, style };
        core = match style.side {
            0 => pen.draw(&paths, distance > 0.0, &mut linework)?,
            _ if paths.mixed => {
                return Err(Error::unsupported(
                    "a mixed collection has no side: buffer each of its members",
                ));
            }
            side => pen.draw_beside(&paths, distance * f64::from(side), &mut linework)?,
        };
    }
    let polygons = Arrangement::new(linework)?.polygons_of_rings(
        |[kept, cut]| kept > 0 && cut == 0,
        |ring| !core.holds(ring[0]),
    );
    Ok(Part::simplest(polygons, Kind::Polygon))
}

pub(super) struct Pen {
    radius: f64,
    style: Style,
}

impl Pen {
    /// One that draws both sides, with round ends.
    pub(super) fn new(radius: f64, style: Style) -> Self {
        Self {
            radius,
            style: Style {
                cap: Cap::Round,
                side: 0,
                ..style
            },
        }
    }

    pub(super) fn outline(&self, shape: &Shape) -> Result<Part> {
        buffer(shape, self.radius, self.style)
    }

    /// The curve to the right of a path of distinct vertices, with its loops at inner corners.
    pub(super) fn beside(&self, path: &[Coord]) -> Vec<Coord> {
        let last = path.len() - 1;
        let mut curve = vec![path[0] + self.frame(path[0], path[1]).1];
        path.array_windows()
            .for_each(|&corner| self.corner(corner, 0.0, &mut curve));
        curve.push(path[last] + self.frame(path[last - 1], path[last]).1);
        curve
    }

    /// Draws the ground to the left of lines, or to their right if `leftward` is negative. Other shapes
    /// have no sides, and only grow or shrink by it.
    fn draw_beside(&self, paths: &Paths, leftward: f64, linework: &mut Linework) -> Result<Core> {
        if paths.dimension != Dimension::Line {
            return self.draw(paths, leftward > 0.0, linework);
        }
        let mut bands = Vec::new();
        for line in paths
            .list
            .iter()
            .filter(|path| path.dimension() == Dimension::Line)
        {
            let mut line = paths.vertices(line).iter().copied().dedup().collect_vec();
            if leftward > 0.0 {
                line.reverse();
            }
            for start in (0..line.len() - 1).step_by(STRETCH) {
                let stretch = &line[start..line.len().min(start + STRETCH + 2)];
                let mut band = Linework::default();
                band.add(
                    &closed(
                        self.beside(stretch)
                            .into_iter()
                            .chain(stretch.iter().rev().copied())
                            .collect(),
                    ),
                    Label::ring(0, 1),
                );
                bands.push(Arrangement::new(band)?.region(|[winding, _]| winding > 0));
            }
        }
        linework.add_union(bands, 0)?;
        Ok(Core::default())
    }

    /// Draws what is kept as the first operand, and what is cut out of it as the second.
    fn draw(&self, paths: &Paths, grows: bool, linework: &mut Linework) -> Result<Core> {
        // A fan covers this much of the radius, however its arc is divided.
        let widest_step = 1.5 * FRAC_PI_2 / f64::from(self.style.quarter_segments);
        let mut core = Core::new(self.radius * (widest_step / 2.0).cos(), &paths.bbox);
        let mut region = region_of(paths);
        // Sites search for a buffer by the shape's box, which a stray hole is no part of.
        if paths.strays {
            region.retain(|ring| ring.iter().all(|&vertex| paths.bbox.holds(vertex)));
        }
        let mut bands: Vec<Region> = vec![];
        if self.radius == 0.0 {
            linework.add_region(&region, 0);
        } else if paths.coords.len() <= WHOLE {
            for ring in &mut region {
                if !grows {
                    ring.reverse();
                }
                linework.add(
                    &self.around(ring),
                    Label::ring(0, if grows { 1 } else { -1 }),
                );
            }
        } else {
            linework.add_region(&region, 0);
            bands.extend(region.iter().flat_map(|ring| self.bands(ring, &mut core)));
        }
        for path in paths
            .list
            .iter()
            .filter(|path| grows && path.dimension() != Dimension::Area)
        {
            let path = paths.vertices(path).iter().copied().dedup().collect_vec();
            bands.extend(self.bands(&path, &mut core));
        }
        linework.add_union(bands, usize::from(!grows))?;
        Ok(core)
    }

    /// The curve to the right of a closed path.
    fn around(&self, ring: &[Coord]) -> Vec<Coord> {
        let mut curve = vec![];
        match *ring {
            [point] => return self.dot(point),
            _ => (ring[1..].iter().circular_tuple_windows())
                .for_each(|(&a, &b, &c)| self.corner([a, b, c], 0.0, &mut curve)),
        }
        closed(curve)
    }

    /// Regions that together cover both sides of a path. Each shares an edge with the next, so
    /// that rounding can open no gap between them.
    fn bands(&self, path: &[Coord], core: &mut Core) -> Vec<Region> {
        let mut path = path.to_vec();
        let is_closed = path.first() == path.last();
        match path[..] {
            [point] => return vec![vec![self.dot(point)]],
            [_, second, ..] if is_closed => path.push(second),
            _ => {}
        }
        let is_round =
            self.style.join == Join::Round && (is_closed || self.style.cap == Cap::Round);
        let wedge = if is_round {
            core.add(&path) / self.radius
        } else {
            0.0
        };
        let last = path.len() - 1;
        let band = |start: usize| {
            checkpoint();
            let end = last.min(start + STRETCH + 1);
            let (mut stretch, mut curve) = (path[start..=end].to_vec(), vec![]);
            for is_end in [end == last, start == 0] {
                for &corner in stretch.array_windows() {
                    self.corner(corner, wedge, &mut curve);
                }
                stretch.reverse();
                let (ahead, right, _) = self.frame(stretch[1], stretch[0]);
                match is_end && !is_closed {
                    true => self.cap(stretch[0], ahead, right, &mut curve),
                    false => curve
                        .extend([1.0, wedge, -wedge, -1.0].map(|share| stretch[0] + right * share)),
                }
            }
            if is_round {
                core.shorten(&mut curve, &path[start.saturating_sub(OVERLOOK)..]);
            }
            vec![closed(curve)]
        };
        (0..(last - 1).max(1)).step_by(STRETCH).map(band).collect()
    }

    fn dot(&self, center: Coord) -> Vec<Coord> {
        let (r, mut curve) = (self.radius, vec![]);
        match self.style.cap {
            Cap::Flat => {}
            Cap::Square => {
                curve.extend([(r, r), (-r, r), (-r, -r), (r, -r)].map(|to| center + to.into()));
            }
            Cap::Round => {
                curve.push(center + (r, 0.0).into());
                self.arc(center, (r, 0.0).into(), TAU, &mut curve);
            }
        }
        closed(curve)
    }

    /// Steps of one radius along an edge and to its right, and the edge's length.
    fn frame(&self, from: Coord, to: Coord) -> (Coord, Coord, f64) {
        let length = (to.x - from.x).hypot(to.y - from.y);
        let ahead = (to - from) / length * self.radius;
        (ahead, (ahead.y, -ahead.x).into(), length)
    }

    fn cap(&self, end: Coord, ahead: Coord, right: Coord, curve: &mut Vec<Coord>) {
        match self.style.cap {
            Cap::Square => curve.extend([end + ahead + right, end + ahead - right]),
            Cap::Round | Cap::Flat => curve.push(end + right),
        }
        if self.style.cap == Cap::Round {
            self.arc(end, right, PI, curve);
        }
        curve.push(end - right);
    }

    /// At an inner corner the curve turns back towards the vertex, as far as the share `wedge` of the radius.
    fn corner(&self, [before, at, after]: [Coord; 3], wedge: f64, curve: &mut Vec<Coord>) {
        let (ahead, right, length) = self.frame(before, at);
        let (onward, next_right, next_length) = self.frame(at, after);
        let cross = ahead.x * onward.y - ahead.y * onward.x;
        let angle = cross.abs().atan2(ahead.x * onward.x + ahead.y * onward.y);
        let mitre = (angle / 2.0).tan();
        let turn = side(before, at, after);
        if turn == 0 && angle < FRAC_PI_2 {
            return;
        }
        if turn < 0 {
            // The curve may cut an inner corner only where both rectangles cover what it skips.
            if 2.0 * self.radius * mitre.max(angle.sin()) <= length.min(next_length) {
                return curve.push(at + right - ahead * mitre);
            }
            let steps = [right, right * wedge, next_right * wedge, next_right];
            return curve.extend(steps.map(|step| at + step));
        }
        let limited = (self.style.mitre_limit - (angle / 2.0).cos()) / (angle / 2.0).sin();
        match self.style.join {
            Join::Mitre if mitre <= limited => curve.push(at + right + ahead * mitre),
            Join::Mitre => {
                curve.extend([
                    at + right + ahead * limited,
                    at + next_right - onward * limited,
                ]);
            }
            Join::Bevel => curve.extend([at + right, at + next_right]),
            Join::Round => {
                curve.push(at + right);
                self.arc(at, right, angle, curve);
                curve.push(at + next_right);
            }
        }
    }

    /// The vertices strictly within an arc that runs counterclockwise from `center + start`.
    fn arc(&self, center: Coord, start: Coord, angle: f64, curve: &mut Vec<Coord>) {
        let steps = (angle / FRAC_PI_2 * f64::from(self.style.quarter_segments)).round();
        for step in 1..steps as u32 {
            let (sin, cos) = (angle * f64::from(step) / steps).sin_cos();
            curve.push(center + start * cos + Coord::from((-start.y, start.x)) * sin);
        }
    }
}

fn closed(mut curve: Vec<Coord>) -> Vec<Coord> {
    curve.extend(curve.first().copied());
    curve
}
