//! Moves vertices onto a grid, or onto the vertices of another shape.

use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;

use super::linework::{Linework, by_progress};
use crate::Result;
use crate::geometry::Bbox;
use crate::geometry::ewkb::walk::Role;
use crate::geometry::segment::{Segment, by_position, length};
use crate::geometry::shape::Paths;
use crate::geometry::traverse::segments;
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::checkpoint;

/// Each ordinate goes to the nearest point of a grid, unless its size is not positive. A vertex that
/// then repeats the last one is dropped, and so is a line or ring that has too few left.
pub(crate) fn snap_to_grid(root: &mut Part, origin: Vertex, size: Vertex) {
    let snap = |value: &mut f64, origin: f64, size: f64| {
        if size > 0.0 {
            *value = ((*value - origin) / size).round_ties_even() * size + origin;
        }
    };
    for vertex in root.vertices_mut() {
        snap(&mut vertex.xy.x, origin.xy.x, size.xy.x);
        snap(&mut vertex.xy.y, origin.xy.y, size.xy.y);
        snap(&mut vertex.z, origin.z, size.z);
        snap(&mut vertex.m, origin.m, size.m);
    }
    root.paths_mut().into_iter().for_each(Vec::dedup);
    root.drop_collapsed();
}

/// Rounds a point or a line as the overlays on a grid do, with halves going up.
pub(crate) fn round_to_grid(leaf: &mut Part, size: f64) {
    let grid = UnitGrid::new(size);
    leaf.vertices_mut()
        .for_each(|vertex| vertex.xy = grid.place(grid.cell(vertex.xy)));
    leaf.paths_mut()
        .into_iter()
        .for_each(|path| path.dedup_by_key(|vertex| vertex.xy));
    leaf.drop_collapsed();
}

/// Converts to and from the units of a grid, in which its points are the whole numbers.
#[derive(Clone, Copy)]
pub(super) struct UnitGrid {
    scale: f64,
}

impl UnitGrid {
    pub(super) fn new(size: f64) -> Self {
        Self { scale: 1.0 / size }
    }

    pub(super) fn cell(self, point: Coord) -> Coord {
        nearest_whole(point * self.scale)
    }

    pub(super) fn place(self, cell: Coord) -> Coord {
        cell / self.scale
    }
}

/// A cell holds its western and its southern side.
fn nearest_whole(Coord { x, y }: Coord) -> Coord {
    Coord {
        x: (x + 0.5).floor(),
        y: (y + 0.5).floor(),
    }
}

impl Linework {
    /// Snap rounding, in the units of `grid`. Each edge is led through the centre of every cell that
    /// it passes and that holds a vertex or a crossing, so no new crossings arise.
    pub(super) fn rounded(mut self, grid: UnitGrid) -> Result<Self> {
        self.paths
            .coords
            .iter_mut()
            .for_each(|vertex| *vertex = *vertex * grid.scale);
        let exact = self.noded()?;
        let cells = exact.paths.coords.iter().copied().map(nearest_whole);
        let mut centers = Paths::default();
        for cell in cells.sorted_unstable_by(by_position).dedup() {
            centers.append(Role::Point, [cell].into_iter());
        }
        let (mut rounded, mut path) = (Self::default(), Vec::new());
        for (old, &label) in exact.paths.list.iter().zip(&exact.labels) {
            path.clear();
            for &[from, to] in exact.paths.vertices(old).array_windows() {
                checkpoint();
                let (edge, ends) = (Segment { from, to }, [from, to].map(nearest_whole));
                path.push(ends[0]);
                let first = path.len();
                let _ = centers.edges_near::<()>(&edge.bbox().grow(0.5, 0.5), |cell| {
                    let center = cell.segment.from;
                    path.extend(
                        (!ends.contains(&center) && passes(edge, center)).then_some(center),
                    );
                    ControlFlow::Continue(())
                });
                path[first..].sort_unstable_by(|a, b| by_progress(from, to, *a, *b));
                path.push(ends[1]);
            }
            rounded.add(&path, label);
        }
        Ok(rounded)
    }
}

fn passes(edge: Segment, center: Coord) -> bool {
    let (low, high) = (center - (0.5, 0.5).into(), center + (0.5, 0.5).into());
    edge.meets_box(&Bbox::new(
        low.x,
        low.y,
        high.x.next_down(),
        high.y.next_down(),
    ))
}

/// Each target takes the place of the nearest vertex of each path, if that is within `tolerance`.
/// Then each target that is still near an edge becomes a vertex of it.
pub(crate) fn snap_to(root: &mut Part, targets: &Part, tolerance: f64) {
    let targets = targets
        .vertices()
        .unique_by(|vertex| [vertex.xy.x, vertex.xy.y].map(f64::to_bits))
        .collect_vec();
    let snap = |path: &mut Vec<Vertex>| {
        checkpoint();
        let reach = Bbox::around(path.iter().map(|vertex| vertex.xy)).grow(tolerance, tolerance);
        let near = targets
            .iter()
            .copied()
            .filter(|target| reach.holds(target.xy))
            .collect_vec();
        let is_closed =
            path.len() > 1 && path.first().map(|first| first.xy) == path.last().map(|last| last.xy);
        near.iter()
            .for_each(|&target| move_vertex(path, is_closed, target, tolerance));
        near.iter()
            .for_each(|&target| split_edge(path, is_closed, target, tolerance));
    };
    for leaf in root.leaves_mut() {
        match leaf {
            Part::Point(Some(point)) => {
                let mut path = vec![*point];
                snap(&mut path);
                *point = path[0];
            }
            _ => leaf.paths_mut().into_iter().for_each(snap),
        }
    }
}

/// The position of the first least distance, if that is under `tolerance`.
fn nearest(distances: impl Iterator<Item = f64>, tolerance: f64) -> Option<(usize, f64)> {
    checkpoint();
    distances
        .enumerate()
        .filter(|(_, distance)| *distance < tolerance)
        .min_by(|a, b| a.1.total_cmp(&b.1))
}

fn put(path: &mut [Vertex], is_closed: bool, at: usize, target: Vertex) {
    let last = path.len() - 1;
    path[at] = target;
    if is_closed && (at == 0 || at == last) {
        path[last - at] = target;
    }
}

fn move_vertex(path: &mut [Vertex], is_closed: bool, target: Vertex, tolerance: f64) {
    let distances = path[..path.len() - usize::from(is_closed)]
        .iter()
        .map(|vertex| vertex.distance(target));
    if let Some((at, _)) = nearest(distances, tolerance) {
        put(path, is_closed, at, target);
    }
}

fn split_edge(path: &mut Vec<Vertex>, is_closed: bool, target: Vertex, tolerance: f64) {
    let distance = |edge: Segment, point: Coord| length(edge.nearest(point) - point);
    let Some((at, _)) = nearest(
        segments(path).map(|edge| distance(edge, target.xy)),
        tolerance,
    ) else {
        return;
    };
    if path.iter().any(|vertex| vertex.xy == target.xy) {
        return;
    }
    let edge = |from: Vertex, to: Vertex| Segment {
        from: from.xy,
        to: to.xy,
    };
    let foot = edge(path[at], path[at + 1]).nearest(target.xy);
    let Some(end) = [at + 1, at].into_iter().find(|end| path[*end].xy == foot) else {
        return path.insert(at + 1, target);
    };
    // The target lies beyond an end of the edge. It takes that vertex's place, and the old vertex
    // goes into the nearer of the two edges there.
    let (old, last) = (path[end], path.len() - 1);
    put(path, is_closed, end, target);
    let other = match (end > at, is_closed) {
        (true, _) if end < last => end,
        (false, _) if end > 0 => end - 1,
        (true, true) => 0,
        (false, true) => last - 1,
        (_, false) => at,
    };
    let gap = |at: usize| distance(edge(path[at], path[at + 1]), old.xy);
    path.insert(if gap(other) < gap(at) { other } else { at } + 1, old);
}
