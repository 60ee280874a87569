//! Distances between shapes. In the plane a distance is zero exactly when the shapes intersect.

use std::ops::ControlFlow;

use geo::Coord;

use super::index::{FAN, Node, stop_if};
use super::locate::{Fill, Location};
use super::segment::{Segment, length, turn};
use super::shape::{Content, Paths};
use super::sphere::{self, Spheroid, Surface};
use super::{Bbox, Dimension, Shape, Space};
use crate::Result;
use crate::interrupt::checkpoint;

impl Shape {
    /// `ST_Distance`: in the units of the CRS, or for geography in metres on the spheroid.
    /// It is `None` if either shape is empty.
    pub fn distance(&self, other: &Self) -> Result<Option<f64>> {
        self.distance_on(other, Surface::Spheroid)
    }

    /// `<->`: as [`Shape::distance`], but geography is measured on a sphere.
    pub fn knn_distance(&self, other: &Self) -> Result<Option<f64>> {
        self.distance_on(other, Surface::Sphere)
    }

    pub(crate) fn distance_on(&self, other: &Self, surface: Surface) -> Result<Option<f64>> {
        self.must_match(other)?;
        Ok(match self.space() {
            // A hole that strays out of its shell's box must not bring a pair nearer than a filter allows.
            Space::Plane => nearest(self, other, f64::INFINITY, 0.0)
                .map(|found| found.distance.max(self.bbox().distance(&other.bbox()))),
            Space::Sphere => sphere::distance(self, other, Spheroid::of(self.srid())?, surface),
        })
    }

    /// Whether the distance is `limit` or less. It stops at the first pair of edges that near.
    pub(crate) fn is_within(&self, other: &Self, limit: f64) -> bool {
        match self.space() {
            Space::Plane => nearest(self, other, limit, limit).is_some(),
            Space::Sphere => sphere::is_within(self, other, limit),
        }
    }

    /// Its point that is nearest to `other` in the plane, and that of `other`.
    pub(crate) fn closest_points(&self, other: &Self) -> Option<[Coord; 2]> {
        nearest(self, other, f64::INFINITY, 0.0).map(|found| found.points)
    }
}

impl Paths {
    /// The distance to its nearest edge or lone point, and the nearest place on that.
    pub(crate) fn nearest_edge(&self, point: Coord) -> (f64, Coord) {
        let mut search = Search {
            best: None,
            limit: f64::INFINITY,
            enough: 0.0,
        };
        let _ = search.point(point, self, &self.index().root);
        search.best.map_or((f64::INFINITY, point), |found| {
            (found.distance, found.points[1])
        })
    }
}

#[derive(Clone, Copy)]
struct Nearest {
    distance: f64,
    /// On the first shape and on the second.
    points: [Coord; 2],
}

impl Nearest {
    fn at(point: Coord) -> Self {
        Self {
            distance: 0.0,
            points: [point; 2],
        }
    }

    fn swapped(self) -> Self {
        Self {
            points: [self.points[1], self.points[0]],
            ..self
        }
    }

    /// Between a point and a segment that does not hold it.
    #[inline]
    fn apart(point: Coord, segment: Segment) -> Self {
        let foot = segment.nearest(point);
        let mut distance = length(point - foot);
        if distance == 0.0 {
            let height =
                turn(segment.from, segment.to, point).abs() / length(segment.to - segment.from);
            distance = height.max(f64::MIN_POSITIVE);
        }
        Self {
            distance,
            points: [point, foot],
        }
    }

    #[inline]
    fn of_point(point: Coord, segment: Segment) -> Self {
        if segment.holds(point) {
            Self::at(point)
        } else {
            Self::apart(point, segment)
        }
    }

    fn of_segments(a: Segment, b: Segment) -> Self {
        if a.bbox().intersects(&b.bbox()) && a.crosses(b) {
            return Self::at(a.crossing(b));
        }
        let from_b = [b.from, b.to].map(|end| Self::of_point(end, a).swapped());
        let rest = [Self::of_point(a.to, b), from_b[0], from_b[1]];
        let nearer = |best: Self, next: Self| {
            if next.distance < best.distance {
                next
            } else {
                best
            }
        };
        rest.into_iter().fold(Self::of_point(a.from, b), nearer)
    }
}

/// The nearest points, if they are within `limit`. Any pair within `enough` ends the search.
fn nearest(a: &Shape, b: &Shape, limit: f64, enough: f64) -> Option<Nearest> {
    if a.bbox().distance(&b.bbox()) > limit {
        return None;
    }
    let mut search = Search {
        best: None,
        limit,
        enough,
    };
    let _ = match (&a.content, &b.content) {
        (Content::Empty, _) | (_, Content::Empty) => return None,
        (Content::Paths(_), Content::Point(_)) => {
            return nearest(b, a, limit, enough).map(Nearest::swapped);
        }
        (&Content::Point(a), &Content::Point(b)) => {
            search.offer(Nearest::of_point(a, Segment { from: b, to: b }))
        }
        (&Content::Point(point), Content::Paths(paths)) => {
            match encloses(paths, point, Fill::NonZero) {
                true => search.offer(Nearest::at(point)),
                false => search.point(point, paths, &paths.index().root),
            }
        }
        (Content::Paths(a), Content::Paths(b)) => {
            match enclosed_start(a, b).or_else(|| enclosed_start(b, a)) {
                Some(point) => search.offer(Nearest::at(point)),
                None => search.nodes([a, b], &a.index().root, &b.index().root),
            }
        }
    };
    search.best
}

fn encloses(paths: &Paths, point: Coord, fill: Fill) -> bool {
    paths.dimension == Dimension::Area && paths.locate(point, fill) != Location::Exterior
}

/// The first vertex of some path of `inner` that lies in an area of `outer`.
fn enclosed_start(inner: &Paths, outer: &Paths) -> Option<Coord> {
    if outer.dimension != Dimension::Area {
        return None;
    }
    let found = inner.paths_near(&outer.bbox, |root, _| {
        let start = inner.coords[root.first as usize];
        stop_if(encloses(outer, start, Fill::of(inner.dimension))).map_break(|()| start)
    });
    found.break_value()
}

/// A branch-and-bound descent, nearest child first.
struct Search {
    best: Option<Nearest>,
    limit: f64,
    enough: f64,
}

impl Search {
    #[inline]
    fn offer(&mut self, pair: Nearest) -> ControlFlow<()> {
        if pair.distance < self.limit || (pair.distance == self.limit && self.best.is_none()) {
            (self.best, self.limit) = (Some(pair), pair.distance);
        }
        stop_if(pair.distance <= self.enough)
    }

    fn nearest_first(
        &mut self,
        nodes: &[Node],
        target: &Bbox,
        mut open: impl FnMut(&mut Self, &Node) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut order = [(0.0, 0); FAN];
        let order = &mut order[..nodes.len()];
        for (at, node) in nodes.iter().enumerate() {
            order[at] = (node.bbox.distance(target), at);
        }
        order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        for &(gap, at) in &*order {
            if gap <= self.limit {
                open(self, &nodes[at])?;
            }
        }
        ControlFlow::Continue(())
    }

    fn point(&mut self, point: Coord, paths: &Paths, node: &Node) -> ControlFlow<()> {
        if node.is_leaf() {
            return paths
                .edges(node)
                .try_for_each(|edge| self.offer(Nearest::of_point(point, edge.segment)));
        }
        let (children, target) = (paths.index().children(node), Bbox::point(point.x, point.y));
        self.nearest_first(children, &target, |this, child| {
            this.point(point, paths, child)
        })
    }

    fn nodes(&mut self, paths: [&Paths; 2], a: &Node, b: &Node) -> ControlFlow<()> {
        checkpoint();
        if a.opens_before(b) {
            let children = paths[0].index().children(a);
            return self.nearest_first(children, &b.bbox, |this, a| this.nodes(paths, a, b));
        }
        if !b.is_leaf() {
            let children = paths[1].index().children(b);
            return self.nearest_first(children, &a.bbox, |this, b| this.nodes(paths, a, b));
        }
        for ours in paths[0].edges(a).map(|edge| edge.segment) {
            for theirs in paths[1].edges(b).map(|edge| edge.segment) {
                if ours.bbox().distance(&theirs.bbox()) <= self.limit {
                    self.offer(Nearest::of_segments(ours, theirs))?;
                }
            }
        }
        ControlFlow::Continue(())
    }
}
