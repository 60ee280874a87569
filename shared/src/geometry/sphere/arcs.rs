//! A shape's edges as arcs, under a binary tree of balls in space, which has no seam or pole.

use std::ops::ControlFlow;

use geo::Coord;

use super::vector::{Arc, Vector};
use super::{TOLERANCE, enclosed_pole, wrap};
use crate::geometry::index::stop_if;
use crate::geometry::shape::Paths;
use crate::geometry::{Bbox, Dimension};
use crate::interrupt::checkpoint;

#[derive(Clone, Copy, Debug)]
pub(super) struct Ball {
    center: Vector,
    radius: f64,
}

impl Ball {
    /// An arc lies in the ball that has its chord for a diameter.
    pub(super) fn around(arc: Arc) -> Self {
        let radius = arc.from.chord(arc.to) / 2.0 + TOLERANCE;
        Self {
            center: (arc.from + arc.to) * 0.5,
            radius,
        }
    }

    fn union(self, other: Self) -> Self {
        let apart = self.center.chord(other.center);
        let radius = (apart + self.radius + other.radius) / 2.0;
        if radius <= self.radius.max(other.radius) {
            return if self.radius > other.radius {
                self
            } else {
                other
            };
        }
        let center = self.center + (other.center - self.center) * ((radius - self.radius) / apart);
        Self { center, radius }
    }

    pub(super) fn gap(self, other: Self) -> f64 {
        self.center.chord(other.center) - self.radius - other.radius
    }
}

#[derive(Clone, Debug)]
pub(super) struct Edge {
    pub arc: Arc,
    longitudes: [f64; 2],
    /// The polygon that it bounds, if any.
    polygon: Option<u32>,
}

/// A level of the tree, and a position in it. Level 0 has a ball for each edge.
type Place = (usize, usize);

#[derive(Clone, Debug)]
pub(in crate::geometry) struct Arcs {
    edges: Vec<Edge>,
    levels: Vec<Vec<Ball>>,
    /// The first vertex of each path.
    starts: Vec<Vector>,
    /// The polygon of each ring that encloses the north pole.
    around_north: Vec<u32>,
    pub(super) has_area: bool,
}

impl Arcs {
    pub(super) fn of(paths: &Paths) -> &Self {
        paths.arcs.get_or_init(|| Self::new(paths))
    }

    fn new(paths: &Paths) -> Self {
        let (mut edges, mut starts, mut around_north) = (vec![], vec![], vec![]);
        // The planar index hands out neighbouring paths together.
        let _ = paths.paths_near::<()>(&Bbox::EVERYTHING, |_, path| {
            let path = &paths.list[path];
            let polygon = (path.dimension() == Dimension::Area).then_some(path.shell);
            let vertices = paths.vertices(path);
            let mut from = (vertices[0].x, Vector::from_degrees(vertices[0]));
            starts.push(from.1);
            for &vertex in &vertices[usize::from(vertices.len() > 1)..] {
                checkpoint();
                let to = (vertex.x, Vector::from_degrees(vertex));
                let arc = Arc {
                    from: from.1,
                    to: to.1,
                };
                edges.push(Edge {
                    arc,
                    longitudes: [from.0, to.0],
                    polygon,
                });
                from = to;
            }
            around_north.extend(polygon.filter(|_| enclosed_pole(vertices) == Some(90.0)));
            ControlFlow::Continue(())
        });
        let leaves: Vec<Ball> = edges.iter().map(|edge| Ball::around(edge.arc)).collect();
        let parents = |level: &Vec<Ball>| {
            let join = |pair: &[Ball]| pair[0].union(pair[pair.len() - 1]);
            (level.len() > 1).then(|| level.chunks(2).map(join).collect())
        };
        let levels = std::iter::successors(Some(leaves), parents).collect();
        Self {
            edges,
            levels,
            starts,
            around_north,
            has_area: paths.dimension == Dimension::Area,
        }
    }

    fn root(&self) -> Place {
        (self.levels.len() - 1, 0)
    }

    fn ball(&self, (level, at): Place) -> Ball {
        self.levels[level][at]
    }

    fn children(&self, (level, at): Place) -> impl Iterator<Item = Place> {
        (2 * at..self.levels[level - 1].len().min(2 * at + 2)).map(move |at| (level - 1, at))
    }

    /// The edges all of whose enclosing balls `near` accepts.
    pub(super) fn edges_where(&self, near: impl Fn(Ball) -> bool) -> impl Iterator<Item = &Edge> {
        checkpoint();
        let mut pending = vec![self.root()];
        std::iter::from_fn(move || {
            loop {
                match pending.pop()? {
                    place if !near(self.ball(place)) => {}
                    (0, at) => return Some(&self.edges[at]),
                    place => pending.extend(self.children(place)),
                }
            }
        })
    }

    /// Whether a polygon holds the point, by the rings between it and the north pole. On an edge,
    /// the answer may be either.
    pub(super) fn encloses(&self, point: Vector) -> bool {
        if !self.has_area {
            return false;
        }
        let longitude = point.degrees().x;
        let east = Vector::from_degrees(Coord {
            x: longitude + 90.0,
            y: 0.0,
        });
        let mut crossed = self.around_north.clone();
        for edge in self.edges_where(|ball| ball.center.dot(east).abs() <= ball.radius) {
            let [from, to] = edge.longitudes;
            let eastward = wrap(to - from) > 0.0;
            let passes = [from, to].map(|end| wrap(end - longitude) > 0.0) == [!eastward, eastward];
            let on_right = edge.arc.normal().dot(point - edge.arc.from) < 0.0;
            crossed.extend(edge.polygon.filter(|_| passes && on_right == eastward));
        }
        crossed.sort_unstable();
        crossed
            .chunk_by(u32::eq)
            .any(|crossings| crossings.len() % 2 == 1)
    }

    pub(super) fn touches(&self, point: Vector) -> bool {
        let target = Ball {
            center: point,
            radius: 0.0,
        };
        let mut near = self.edges_where(|ball| ball.gap(target) <= 0.0);
        near.any(|edge| edge.arc.nearest(point).chord(point) <= TOLERANCE)
    }

    /// The start of some path of this shape that a polygon of `other` holds.
    pub(super) fn start_inside(&self, other: &Self) -> Option<Vector> {
        self.starts
            .iter()
            .copied()
            .find(|&start| other.encloses(start))
    }

    /// The nearest points of the edges, if within `limit`. Any pair within `enough` will do.
    pub(super) fn nearest(&self, other: &Self, limit: f64, enough: f64) -> Option<[Vector; 2]> {
        let mut search = Search {
            arcs: [self, other],
            best: None,
            limit,
            enough,
        };
        let _ = search.descend(self.root(), other.root());
        search.best
    }
}

struct Search<'a> {
    arcs: [&'a Arcs; 2],
    best: Option<[Vector; 2]>,
    limit: f64,
    enough: f64,
}

impl Search<'_> {
    fn descend(&mut self, a: Place, b: Place) -> ControlFlow<()> {
        let [ours, theirs] = self.arcs;
        let gap = |(a, b): (Place, Place)| ours.ball(a).gap(theirs.ball(b));
        if gap((a, b)) > self.limit {
            return ControlFlow::Continue(());
        }
        if a.0 == 0 && b.0 == 0 {
            return self.compare(ours.edges[a.1].arc, theirs.edges[b.1].arc);
        }
        checkpoint();
        let open_ours = a.0 > 0 && (b.0 == 0 || ours.ball(a).radius > theirs.ball(b).radius);
        let mut children = if open_ours {
            ours.children(a)
        } else {
            theirs.children(b)
        };
        let pair = |child| if open_ours { (child, b) } else { (a, child) };
        let mut pairs = [children.next().map(pair), children.next().map(pair)];
        if pairs[1].map(gap) < pairs[0].map(gap) {
            pairs.reverse();
        }
        pairs
            .into_iter()
            .flatten()
            .try_for_each(|(a, b)| self.descend(a, b))
    }

    fn compare(&mut self, a: Arc, b: Arc) -> ControlFlow<()> {
        let from_a = [a.from, a.to].map(|end| [end, b.nearest(end)]);
        let from_b = [b.from, b.to].map(|end| [a.nearest(end), end]);
        for pair in from_a
            .into_iter()
            .chain(from_b)
            .chain(a.crossing(b).map(|point| [point; 2]))
        {
            let chord = pair[0].chord(pair[1]);
            if chord <= self.limit {
                (self.best, self.limit) = (Some(pair), chord);
            }
        }
        stop_if(self.best.is_some() && self.limit < self.enough)
    }
}
