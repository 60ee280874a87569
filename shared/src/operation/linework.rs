//! Labelled paths, and the cutting that leaves them meeting only at their ends.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use geo::Coord;

use crate::geometry::Bbox;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::index::{Edge, stop_if};
use crate::geometry::segment::{Segment, length};
use crate::geometry::shape::Paths;
use crate::interrupt::checkpoint;
use crate::{Error, Result};

/// Rounding a crossing bends both edges a little, which can make new crossings for another round.
/// Nearly all inputs need two rounds.
const ROUNDS: i32 = 8;
/// Edges can cross as often as their number squared. This many cuts, on top of one to a vertex,
/// take some hundred megabytes.
const SPARE_CUTS: usize = 1 << 20;
/// Beyond this the products in an orientation test overflow.
const MAX_ORDINATE: f64 = 1e150;

/// How often the rings of each of two operands wind around a place.
pub(super) type Winding = [i32; 2];

/// What a path is to the two operands.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Label {
    /// The winding on its left, less that on its right.
    pub step: Winding,
    pub line: [bool; 2],
}

impl Label {
    /// A ring with the operand's interior on its left if `step` is 1, or on its right if -1.
    pub(super) fn ring(operand: usize, step: i32) -> Self {
        let mut label = Self::default();
        label.step[operand] = step;
        label
    }

    pub(super) fn line(operand: usize) -> Self {
        let mut label = Self::default();
        label.line[operand] = true;
        label
    }
}

#[derive(Default)]
pub(super) struct Linework {
    pub paths: Paths,
    pub labels: Vec<Label>,
    /// Whether edges that coincide stay apart in the arrangement.
    pub keeps_twins: bool,
}

impl Linework {
    /// Repeated vertices are dropped, and so is a path of no length.
    pub(super) fn add(&mut self, path: &[Coord], label: Label) {
        checkpoint();
        if path.iter().any(|&vertex| vertex != path[0]) {
            let distinct = path.chunk_by(Coord::eq).map(|same| same[0]);
            self.paths.append(Role::Line, distinct);
            self.labels.push(label);
        }
    }

    /// The same paths, cut so that they meet only at their ends or are the same single edge.
    pub(super) fn noded(self) -> Result<Self> {
        if self.labels.is_empty() {
            return Ok(self);
        }
        let ordinates = || {
            self.paths
                .coords
                .iter()
                .flat_map(|c| [c.x.abs(), c.y.abs()])
        };
        let magnitude = ordinates().fold(0.0, f64::max);
        if !ordinates().all(|ordinate| ordinate <= MAX_ORDINATE) {
            return Err(Error::invalid("a coordinate is too large to compute with"));
        }
        let mut cut = self.cut_once()?;
        for round in 1..ROUNDS {
            let (linework, bent) = cut;
            if bent.is_empty() {
                return Ok(linework);
            }
            let mut cuts = Cuts {
                snap: magnitude * f64::EPSILON * 2f64.powi(round),
                ..Cuts::new(&linework.paths)
            };
            let paths = &linework.paths;
            // One pass over all pairs costs as much as a search from a quarter of the edges.
            let outcome = match 4 * bent.len() > paths.coords.len() - paths.list.len() {
                true => paths.own_edge_pairs(|a, b| cuts.examine(a, b)),
                false => bent.iter().try_for_each(|&edge| {
                    paths.edges_near(&edge.segment.bbox(), |other| cuts.examine(edge, other))
                }),
            };
            if outcome.is_break() {
                break;
            }
            cut = cuts.apply(&linework);
        }
        // Snapped edges do not cross, so only the places where they touch are left to find.
        Ok(self.snapped(magnitude)?.cut_once()?.0)
    }

    /// The paths cut where they meet, and the edges that rounding has bent.
    fn cut_once(&self) -> Result<(Self, Vec<Edge>)> {
        self.cut_where(|_, _| true)
    }

    /// The paths cut where a vertex lies on an edge. Edges that overlap are then the same, and are
    /// bent alike by a crossing.
    pub(super) fn cut_at_vertices(&self) -> Result<Self> {
        Ok(self.cut_where(|a, b| !a.crosses(b))?.0)
    }

    #[inline]
    fn cut_where(&self, counts: impl Fn(Segment, Segment) -> bool) -> Result<(Self, Vec<Edge>)> {
        let mut cuts = Cuts::new(&self.paths);
        let examine = |a: Edge, b: Edge| {
            if counts(a.segment, b.segment) {
                cuts.examine(a, b)
            } else {
                ControlFlow::Continue(())
            }
        };
        match !self.labels.is_empty() && self.paths.own_edge_pairs(examine).is_break() {
            true => Err(too_many_crossings()),
            false => Ok(cuts.apply(self)),
        }
    }

    /// The winding just east of a point.
    pub(super) fn winding_east_of(&self, point: Coord) -> Winding {
        let mut winding = [0; 2];
        let ray = Bbox::new(point.x, point.y, f64::MAX, point.y);
        let _ = self.paths.edges_near::<()>(&ray, |edge| {
            let Segment { from, to } = edge.segment;
            let rise = i32::from(to.y > point.y) - i32::from(from.y > point.y);
            if rise != 0 && i32::from(edge.segment.side(point)) == rise {
                let step = self.labels[edge.path].step;
                winding = [0, 1].map(|operand| winding[operand] + rise * step[operand]);
            }
            ControlFlow::Continue(())
        });
        winding
    }
}

pub(super) fn too_many_crossings() -> Error {
    Error::limit("the edges cross each other too often: simplify the shapes")
}

/// What one round has found. An edge is known by the position of its first vertex.
pub(super) struct Cuts {
    at_vertex: Vec<bool>,
    within_edge: Vec<Cut>,
    /// A crossing this near to an end of either edge goes through that end, and so adds no
    /// vertex. It doubles each round, until a knot of nearly parallel edges settles.
    snap: f64,
}

struct Cut {
    edge: usize,
    point: Coord,
    /// Whether the point lies exactly on the edge.
    exact: bool,
}

impl Cuts {
    pub(super) fn new(paths: &Paths) -> Self {
        Self {
            at_vertex: vec![false; paths.coords.len()],
            within_edge: vec![],
            snap: 0.0,
        }
    }

    pub(super) fn most(&self) -> usize {
        SPARE_CUTS + self.at_vertex.len()
    }

    /// Breaks once there are too many cuts.
    #[inline]
    pub(super) fn within_limit(&self) -> ControlFlow<()> {
        stop_if(self.within_edge.len() > self.most())
    }

    #[inline]
    fn examine(&mut self, a: Edge, b: Edge) -> ControlFlow<()> {
        self.meet(a, b);
        self.within_limit()
    }

    #[inline]
    fn meet(&mut self, a: Edge, b: Edge) {
        let (a, b) = if a.start <= b.start { (a, b) } else { (b, a) };
        let (first, second) = (a.segment, b.segment);
        let doubles_back = || first.holds(second.to) || second.holds(first.from);
        if a.start == b.start || (a.start + 1 == b.start && !doubles_back()) {
            return;
        }
        // Edges that are apart, as most are, take two turns to tell.
        let sides = |line: Segment, ends: Segment| [line.side(ends.from), line.side(ends.to)];
        let of_second = sides(first, second);
        if of_second[0] * of_second[1] > 0 {
            return;
        }
        let of_first = sides(second, first);
        if of_second[0] * of_second[1] < 0 && of_first[0] * of_first[1] < 0 {
            let crossing = first.crossing(second);
            let ends = [first.from, first.to, second.from, second.to];
            let ends = ends.into_iter().map(|end| (length(end - crossing), end));
            let nearest = ends.min_by(|a, b| a.0.total_cmp(&b.0));
            let snapped = nearest.filter(|(distance, _)| *distance <= self.snap);
            let point = snapped.map_or(crossing, |(_, end)| end);
            self.cut(a, point, false);
            return self.cut(b, point, false);
        }
        for (edge, other, sides) in [(a, b, of_second), (b, a, of_first)] {
            for (end, side) in [other.segment.from, other.segment.to]
                .into_iter()
                .zip(sides)
            {
                if side == 0 && edge.segment.bbox().holds(end) {
                    self.cut(edge, end, true);
                    self.cut(other, end, true);
                }
            }
        }
    }

    pub(super) fn cut(&mut self, edge: Edge, point: Coord, exact: bool) {
        if point == edge.segment.from {
            self.at_vertex[edge.start] = true;
        } else if point == edge.segment.to {
            self.at_vertex[edge.start + 1] = true;
        } else {
            let edge = edge.start;
            self.within_edge.push(Cut { edge, point, exact });
        }
    }

    /// The paths once cut, and those of their edges that no longer lie where they did.
    pub(super) fn apply(mut self, old: &Linework) -> (Linework, Vec<Edge>) {
        let coords = &old.paths.coords;
        self.within_edge.sort_unstable_by(|a, b| {
            let along = || by_progress(coords[a.edge], coords[a.edge + 1], a.point, b.point);
            a.edge.cmp(&b.edge).then_with(along)
        });
        let mut cut_edges = self
            .within_edge
            .chunk_by(|a, b| a.edge == b.edge)
            .peekable();
        let (mut new, mut bent) = (Linework::default(), vec![]);
        new.paths.coords.reserve(coords.len());
        let mut piece = vec![];
        for (path, &label) in old.paths.list.iter().zip(&old.labels) {
            checkpoint();
            let (first, last) = (path.first as usize, path.last as usize);
            piece.clear();
            piece.push(coords[first]);
            for edge in first..last {
                let cuts = cut_edges
                    .next_if(|cuts| cuts[0].edge == edge)
                    .unwrap_or(&[]);
                let is_bent = cuts.iter().any(|cut| !cut.exact);
                let stops = cuts.chunk_by(|a, b| a.point == b.point);
                let stops = stops.map(|same| (same[0].point, true));
                let end = (
                    coords[edge + 1],
                    self.at_vertex[edge + 1] || edge + 1 == last,
                );
                for (to, ends_piece) in stops.chain([end]) {
                    if is_bent {
                        let from = piece[piece.len() - 1];
                        bent.push(Edge {
                            segment: Segment { from, to },
                            path: new.labels.len(),
                            start: new.paths.coords.len() + piece.len() - 1,
                        });
                    }
                    piece.push(to);
                    if ends_piece {
                        new.paths.append(Role::Line, piece.drain(..));
                        new.labels.push(label);
                        piece.push(to);
                    }
                }
            }
        }
        (new, bent)
    }
}

/// Orders two points on or near an edge from its start to its end, with no rounding.
pub(super) fn by_progress(from: Coord, to: Coord, a: Coord, b: Coord) -> Ordering {
    let along = to - from;
    let key = |point: Coord| {
        let [x, y] = [point.x * along.x.signum(), point.y * along.y.signum()].map(|v| v + 0.0);
        if along.x.abs() >= along.y.abs() {
            [x, y]
        } else {
            [y, x]
        }
    };
    let (a, b) = (key(a), key(b));
    a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1]))
}
