//! Distances in the plane other than the least one. Each is `None` if a shape is empty.

use std::ops::ControlFlow;

use geo::Coord;
use itertools::{Itertools, iproduct};

use super::convex_hull;
use crate::geometry::Bbox;
use crate::geometry::segment::length;
use crate::geometry::tree::Part;
use crate::interrupt::checkpoint;

/// The two vertices, one of each shape, that lie farthest apart.
pub(crate) fn farthest(a: &Part, b: &Part) -> Option<[Coord; 2]> {
    let [a, b] = [convex_hull(a)?, convex_hull(b)?]
        .map(|hull| hull.vertices().map(|vertex| vertex.xy).collect_vec());
    let pairs = iproduct!(a.into_iter().inspect(|_| checkpoint()), b.iter().copied());
    pairs
        .min_by(|(a, b), (c, d)| length(*d - *c).total_cmp(&length(*b - *a)))
        .map(Into::into)
}

/// The vertices of a run, with each edge divided into so many parts.
fn samples(
    run: impl Iterator<Item = Coord> + Clone,
    parts: usize,
) -> impl Iterator<Item = Coord> + Clone {
    let divide = move |(from, to): (Coord, Coord)| {
        (0..parts).map(move |at| from + (to - from) / parts as f64 * at as f64)
    };
    run.clone()
        .tuple_windows()
        .flat_map(divide)
        .chain(run.last())
}

/// The farthest that a vertex of either shape lies from the points, lines and rings of the other.
pub(crate) fn hausdorff(a: &Part, b: &Part, parts: usize) -> Option<f64> {
    let directed = |from: &Part, to: &Part| {
        let edges = to.edges()?;
        let points = from
            .runs()
            .into_iter()
            .flat_map(|run| samples(run.iter().map(|vertex| vertex.xy), parts));
        points
            .inspect(|_| checkpoint())
            .map(|point| edges.nearest_edge(point).0)
            .reduce(f64::max)
    };
    Some(directed(a, b)?.max(directed(b, a)?))
}

/// The shortest leash with which two walkers can pass the vertices of each shape in order. `geo` has
/// this for lines alone, and cannot be stopped.
pub(crate) fn frechet(a: &Part, b: &Part, parts: usize) -> Option<f64> {
    /// The vertices between checkpoints.
    const STRETCH: usize = 1024;
    let [a, b] = [a, b].map(|part| samples(part.vertices().map(|vertex| vertex.xy), parts));
    let b = b.collect_vec();
    // For each place of the second walker, the leash that gets both this far.
    let mut leashes = vec![f64::INFINITY; b.len()];
    for (at, first) in a.enumerate() {
        let (mut both_step, mut second_steps) =
            (if at == 0 { 0.0 } else { f64::INFINITY }, f64::INFINITY);
        for (leashes, b) in leashes.chunks_mut(STRETCH).zip(b.chunks(STRETCH)) {
            checkpoint();
            for (leash, second) in leashes.iter_mut().zip(b) {
                second_steps = leash
                    .min(both_step)
                    .min(second_steps)
                    .max(length(*second - first));
                both_step = std::mem::replace(leash, second_steps);
            }
        }
    }
    leashes.pop().filter(|leash| leash.is_finite())
}

/// The vertex that need move the least to touch another vertex or an edge, and where it would.
pub(crate) fn clearance(root: &Part) -> Option<[Coord; 2]> {
    let edges = root.edges()?;
    let first = edges.coords[0];
    let mut best = [first, *edges.coords.iter().find(|other| **other != first)?];
    let gap = |[from, to]: [Coord; 2]| length(to - from);
    for &vertex in &edges.coords {
        checkpoint();
        let reach = gap(best);
        let _ = edges.edges_near::<()>(&Bbox::around([vertex]).grow(reach, reach), |edge| {
            let ends = [edge.segment.from, edge.segment.to];
            let others = ends.into_iter().filter(|end| *end != vertex);
            for other in
                others.chain((!ends.contains(&vertex)).then(|| edge.segment.nearest(vertex)))
            {
                if gap([vertex, other]) < gap(best) {
                    best = [vertex, other];
                }
            }
            ControlFlow::Continue(())
        });
    }
    Some(best)
}
