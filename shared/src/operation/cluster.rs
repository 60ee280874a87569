//! Clusters of shapes: by their density (DBSCAN), and around their means. `geo` has both for flat points
//! alone, and starts its means at random.

use itertools::Itertools;

use crate::geometry::Shape;
use crate::geometry::tree::Vertex;
use crate::interrupt::checkpoint;
use crate::join::BoxGrid;

/// Lloyd's method nearly always settles in far fewer rounds.
const MOST_ROUNDS: usize = 1000;

/// Sets of shapes that merge, each of which is known by its first member.
struct Sets(Vec<usize>);

impl Sets {
    fn first(&mut self, mut member: usize) -> usize {
        while self.0[member] != member {
            self.0[member] = self.0[self.0[member]];
            member = self.0[member];
        }
        member
    }

    fn merge(&mut self, a: usize, b: usize) {
        let (a, b) = (self.first(a), self.first(b));
        self.0[a.max(b)] = a.min(b);
    }
}

/// The cluster of each shape, numbered by their first members. A shape with `least` others within
/// `distance`, itself counted, is a core. Cores within that distance share a cluster, and any other
/// shape joins the first core near it.
pub(crate) fn by_density(shapes: &[Shape], distance: f64, least: usize) -> Vec<Option<usize>> {
    let boxes = shapes.iter().map(Shape::bbox).collect_vec();
    let grid = BoxGrid::new(&boxes);
    let candidates = |at: usize| {
        checkpoint();
        let mut found = Vec::new();
        grid.search(&boxes[at].reach(distance, shapes[at].space()), |other| {
            found.push(other as usize)
        });
        found
    };
    let is_near = |a: usize, b: usize| shapes[a].is_within(&shapes[b], distance);
    let is_core = |at: usize| {
        least <= 1
            || candidates(at)
                .into_iter()
                .filter(|other| is_near(at, *other))
                .nth(least - 1)
                .is_some()
    };
    let is_core = (0..shapes.len()).map(is_core).collect_vec();
    let (mut sets, mut is_member) = (Sets((0..shapes.len()).collect()), is_core.clone());
    for core in is_core.iter().positions(|is_core| *is_core) {
        for other in candidates(core) {
            if (is_core[other] || !is_member[other])
                && sets.first(core) != sets.first(other)
                && is_near(core, other)
            {
                is_member[other] = true;
                sets.merge(core, other);
            }
        }
    }
    let (mut numbers, mut count) = (vec![None; shapes.len()], 0..);
    for at in is_member.iter().positions(|is_member| *is_member) {
        numbers[at] = numbers[sets.first(at)].or_else(|| count.next());
    }
    numbers
}

fn square_distance(a: &Vertex, b: &Vertex) -> f64 {
    (a.xy.x - b.xy.x).powi(2) + (a.xy.y - b.xy.y).powi(2) + (a.z - b.z).powi(2)
}

/// The cluster of each point, whose M is its weight. A cluster that reaches farther than `radius`
/// from its centre is split, so there may be more than `count`.
pub(crate) fn by_means(points: &[Vertex], count: usize, radius: Option<f64>) -> Vec<usize> {
    let mut centers = far_apart(points, count.min(points.len()));
    loop {
        let (clusters, before) = (settle(points, &mut centers), centers.len());
        let members = clusters
            .iter()
            .copied()
            .zip(points.iter().copied())
            .into_group_map();
        for (cluster, members) in members.into_iter().sorted_by_key(|(cluster, _)| *cluster) {
            if radius.is_some_and(|radius| {
                members
                    .iter()
                    .any(|point| square_distance(point, &centers[cluster]) > radius * radius)
            }) {
                let mut halves = far_apart(&members, 2);
                settle(&members, &mut halves);
                centers[cluster] = halves[0];
                centers.push(halves[1]);
            }
        }
        if centers.len() == before || before >= points.len() {
            return clusters;
        }
    }
}

/// The first two are found in one pass, and each further one is the farthest from those before it.
fn far_apart(points: &[Vertex], count: usize) -> Vec<Vertex> {
    let (mut pair, mut widest) = ([points[0]; 2], -1.0);
    for point in points.iter().skip(1).filter(|_| count > 1) {
        let [first, second] = pair.map(|end| square_distance(point, &end));
        if first.max(second) > widest {
            (pair[usize::from(first > second)], widest) = (*point, first.max(second));
        }
    }
    let mut centers = pair[..count.min(2)].to_vec();
    let mut gaps = points
        .iter()
        .map(|point| square_distance(point, &pair[0]))
        .collect_vec();
    while let Some(last) = centers.last().filter(|_| centers.len() < count) {
        checkpoint();
        gaps.iter_mut()
            .zip(points)
            .for_each(|(gap, point)| *gap = gap.min(square_distance(point, last)));
        centers.extend(
            gaps.iter()
                .position_min_by(|a, b| b.total_cmp(a))
                .map(|at| points[at]),
        );
    }
    centers
}

/// Moves each centre to the mean of the points that are nearest to it, until none changes its cluster.
fn settle(points: &[Vertex], centers: &mut [Vertex]) -> Vec<usize> {
    let mut clusters = Vec::new();
    for _ in 0..MOST_ROUNDS {
        let nearest = |point: &Vertex| {
            checkpoint();
            centers
                .iter()
                .map(|center| square_distance(point, center))
                .position_min_by(f64::total_cmp)
                .unwrap_or_default()
        };
        if std::mem::replace(&mut clusters, points.iter().map(nearest).collect()) == clusters {
            break;
        }
        let mut sums = vec![Vertex::from(geo::Coord::zero()); centers.len()];
        for (point, &cluster) in points.iter().zip(&clusters) {
            let sum = &mut sums[cluster];
            *sum = Vertex {
                xy: sum.xy + point.xy * point.m,
                z: sum.z + point.z * point.m,
                m: sum.m + point.m,
            };
        }
        for (center, sum) in centers.iter_mut().zip(sums).filter(|(_, sum)| sum.m > 0.0) {
            *center = Vertex {
                xy: sum.xy / sum.m,
                z: sum.z / sum.m,
                m: sum.m,
            };
        }
    }
    clusters
}
