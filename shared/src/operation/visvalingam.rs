//! Simplification that drops the vertex of the smallest corner first, after Visvalingam and Whyatt.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use geo::Coord;
use itertools::Itertools;
use rstar::{AABB, RTree};

use crate::geometry::Bbox;
use crate::geometry::segment::{side, turn};
use crate::geometry::shape::counterclockwise;
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::checkpoint;

/// The area that PostGIS gives to a vertex that is never dropped.
const ENDLESS: f64 = f32::MAX as f64;

/// The vertices that are left of a path, and their corners in the order of a cost.
struct Corners {
    neighbours: Vec<Option<[usize; 2]>>,
    /// The bits of a float that is not negative sort as it does.
    queue: BinaryHeap<Reverse<(u64, usize, [usize; 2])>>,
}

impl Corners {
    /// The ends of a path that is no ring have no corner.
    fn new(count: usize, is_ring: bool) -> Self {
        let around = |at: usize| {
            (is_ring || at > 0 && at + 1 < count)
                .then(|| [(at + count - 1) % count, (at + 1) % count])
        };
        Self {
            neighbours: (0..count).map(around).collect(),
            queue: BinaryHeap::new(),
        }
    }

    fn offer(&mut self, at: usize, cost: impl FnOnce([usize; 3]) -> Option<f64>) {
        if let Some([before, after]) = self.neighbours[at]
            && let Some(cost) = cost([before, at, after])
        {
            self.queue
                .push(Reverse((cost.to_bits(), at, [before, after])));
        }
    }

    /// It passes over the corners that have changed since they were offered.
    fn cheapest(&mut self) -> Option<(f64, [usize; 3])> {
        checkpoint();
        let mut offered = std::iter::from_fn(|| self.queue.pop());
        let Reverse((cost, at, [before, after])) =
            offered.find(|Reverse((_, at, around))| self.neighbours[*at] == Some(*around))?;
        Some((f64::from_bits(cost), [before, at, after]))
    }

    fn remove(&mut self, [before, at, after]: [usize; 3]) {
        self.neighbours[at] = None;
        self.neighbours[before]
            .iter_mut()
            .for_each(|around| around[1] = after);
        self.neighbours[after]
            .iter_mut()
            .for_each(|around| around[0] = before);
    }
}

/// Keeps the vertices whose effective area is at least `threshold`, and may note that area as their M.
pub(crate) fn by_effective_area(root: &mut Part, has_z: bool, threshold: f64, notes_area: bool) {
    for leaf in root.leaves_mut() {
        let is_polygon = matches!(leaf, Part::Polygon(_));
        for (at, path) in leaf
            .paths_mut()
            .into_iter()
            .enumerate()
            .filter(|(_, path)| path.len() > 2)
        {
            let areas = effective_areas(path, has_z, if is_polygon && at == 0 { 4 } else { 2 });
            let kept = path
                .iter()
                .zip(areas)
                .filter(|(_, area)| *area >= threshold);
            *path = kept
                .map(|(&vertex, m)| {
                    if notes_area {
                        Vertex { m, ..vertex }
                    } else {
                        vertex
                    }
                })
                .collect();
        }
        leaf.drop_collapsed();
    }
}

/// The area of each vertex's corner when its turn comes, or that of an earlier one if it is greater.
fn effective_areas(path: &[Vertex], has_z: bool, least: usize) -> Vec<f64> {
    let area = |corner: [usize; 3]| {
        let [a, b, c] = corner.map(|at| path[at]);
        let flat = |view: fn(Vertex) -> Coord| {
            let (u, v) = (view(a) - view(b), view(c) - view(b));
            u.x * v.y - u.y * v.x
        };
        let upright = || flat(|v| (v.xy.y, v.z).into()).hypot(flat(|v| (v.z, v.xy.x).into()));
        flat(|v| v.xy).hypot(if has_z { upright() } else { 0.0 }) / 2.0
    };
    let (mut corners, mut areas) = (Corners::new(path.len(), false), vec![ENDLESS; path.len()]);
    (0..path.len()).for_each(|at| corners.offer(at, |corner| Some(area(corner))));
    for _ in least..path.len() {
        let Some((cost, corner @ [before, at, after])) = corners.cheapest() else {
            break;
        };
        areas[at] = cost;
        corners.remove(corner);
        for neighbour in [before, after] {
            corners.offer(neighbour, |corner| Some(area(corner).max(cost)));
        }
    }
    areas
}

/// Polygons with a share of their vertices, which cover the originals if they are `outer` and else lie within them.
pub(crate) fn polygon_hull(root: &mut Part, share: f64, is_outer: bool) {
    let mut standing = RTree::bulk_load(
        root.vertices()
            .map(|vertex| <[f64; 2]>::from(vertex.xy))
            .unique_by(|xy| xy.map(f64::to_bits))
            .collect(),
    );
    for leaf in root.leaves_mut() {
        for (at, ring) in leaf
            .paths_mut()
            .into_iter()
            .enumerate()
            .filter(|(_, ring)| ring.len() >= 4)
        {
            // The ring is turned so that the corners which may go are its left turns.
            if counterclockwise(&coords(ring)) == (is_outer == (at == 0)) {
                ring.reverse();
            }
            ring.pop();
            let wanted = (share * ring.len() as f64).ceil() as usize;
            cut_left_turns(ring, wanted, &mut standing);
            ring.push(ring[0]);
        }
    }
}

fn cut_left_turns(ring: &mut Vec<Vertex>, wanted: usize, standing: &mut RTree<[f64; 2]>) {
    let cost = |corner: [usize; 3]| {
        let [a, b, c] = corner.map(|at| ring[at].xy);
        (side(a, b, c) >= 0).then(|| turn(a, b, c).abs())
    };
    let (mut corners, mut left) = (Corners::new(ring.len(), true), ring.len());
    (0..ring.len()).for_each(|at| corners.offer(at, cost));
    while left > 3
        && left >= wanted
        && let Some((_, corner @ [before, _, after])) = corners.cheapest()
    {
        let triangle @ [a, b, c] = corner.map(|at| ring[at].xy);
        let bbox = Bbox::around(triangle);
        let near = standing.locate_in_envelope(AABB::from_corners(
            [bbox.min_x, bbox.min_y],
            [bbox.max_x, bbox.max_y],
        ));
        let is_inside = |point: Coord| {
            !triangle.contains(&point)
                && [[a, b], [b, c], [c, a]]
                    .iter()
                    .all(|&[from, to]| side(from, to, point) >= 0)
        };
        if !near.copied().map(Coord::from).any(is_inside) {
            corners.remove(corner);
            standing.remove(&b.into());
            left -= 1;
            [before, after]
                .into_iter()
                .for_each(|neighbour| corners.offer(neighbour, cost));
        }
    }
    let mut is_kept = corners.neighbours.iter().map(Option::is_some);
    ring.retain(|_| is_kept.next() == Some(true));
}
