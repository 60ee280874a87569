//! Points that stand for a whole shape.

use geo::{Centroid, Coord, GeometryCollection, LineString, Polygon};

use crate::geometry::segment::length;
use crate::geometry::tree::{Part, Vertex};
use crate::geometry::{Bbox, Dimension};
use crate::interrupt::checkpoint;

/// The centre of mass of the parts of the highest dimension that have any extent.
pub(crate) fn centroid(root: &Part) -> Option<Coord> {
    let line = |vertices: &Vec<Vertex>| {
        vertices
            .iter()
            .map(|vertex| vertex.xy)
            .collect::<LineString>()
    };
    let members = root.leaves().into_iter().filter_map(|leaf| match leaf {
        Part::Point(point) => Some(geo::Geometry::Point(point.as_ref()?.xy.into())),
        Part::Line(vertices) => Some(line(vertices).into()),
        Part::Polygon(rings) => {
            Some(Polygon::new(line(rings.first()?), rings[1..].iter().map(line).collect()).into())
        }
        Part::Many(..) => None,
    });
    members
        .collect::<GeometryCollection>()
        .centroid()
        .map(Coord::from)
}

/// A point that is sure to lie on the shape: for polygons, the middle of the widest stretch of a
/// level line through one, and else the vertex nearest the centroid, an end only as a last resort.
pub(crate) fn point_on_surface(root: &Part) -> Option<Coord> {
    let leaves = root.leaves();
    let dimension = leaves.iter().map(|leaf| leaf.dimension()).max()?;
    let leaves = leaves
        .into_iter()
        .filter(|leaf| leaf.dimension() == dimension);
    if dimension == Dimension::Area {
        let stretches = leaves.flat_map(|polygon| level_stretches(&polygon.runs()));
        return stretches
            .min_by(|a, b| b.0.total_cmp(&a.0))
            .map(|(_, middle)| middle);
    }
    let center = centroid(root)?;
    let vertices = leaves.flat_map(Part::runs).flat_map(|run| {
        let is_end = |at| at == 0 || at == run.len() - 1;
        run.iter()
            .enumerate()
            .map(move |(at, v)| (is_end(at), length(v.xy - center), v.xy))
    });
    let best = vertices.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    best.map(|(.., point)| point)
}

/// The width and middle of each stretch of a line that passes between vertices, near half height.
/// The first vertex leads, for a polygon with no area.
fn level_stretches(rings: &[&[Vertex]]) -> Vec<(f64, Coord)> {
    let vertices = || {
        rings
            .iter()
            .flat_map(|ring| ring.iter().map(|vertex| vertex.xy))
    };
    let bbox = Bbox::around(vertices());
    let half = bbox.center().1;
    let heights = || vertices().map(|vertex| vertex.y);
    let below = heights().filter(|&y| y <= half).fold(bbox.min_y, f64::max);
    let above = heights().filter(|&y| y > half).fold(bbox.max_y, f64::min);
    let y = (below + above) / 2.0;
    let edges = rings.iter().flat_map(|ring| ring.array_windows());
    let mut crossings: Vec<f64> = edges
        .map(|[a, b]| (a.xy, b.xy))
        .filter(|(a, b)| (a.y > y) != (b.y > y))
        .map(|(a, b)| a.x + (y - a.y) / ((b.y - a.y) / (b.x - a.x)))
        .collect();
    crossings.sort_unstable_by(f64::total_cmp);
    let stretches = crossings.as_chunks().0.iter();
    let stretches = stretches.map(|[west, east]| (east - west, ((west + east) / 2.0, y).into()));
    vertices()
        .take(1)
        .map(|first| (0.0, first))
        .chain(stretches)
        .collect()
}

/// The point with the least sum of distances to some points that are weighted by their M, by
/// Weiszfeld's method. Also says whether a step of under `tolerance` was reached within `steps`.
pub(crate) fn geometric_median(points: &[Vertex], tolerance: f64, steps: u64) -> (Vertex, bool) {
    let place = |vertex: &Vertex| [vertex.xy.x, vertex.xy.y, vertex.z];
    let distance = |a: [f64; 3], b: [f64; 3]| {
        (0..3)
            .map(|axis| (a[axis] - b[axis]).powi(2))
            .sum::<f64>()
            .sqrt()
    };
    let mean = |weight: &dyn Fn(&Vertex) -> f64| {
        let total: f64 = points.iter().map(weight).sum();
        let along = |axis| {
            points
                .iter()
                .map(|point| place(point)[axis] * weight(point))
                .sum::<f64>()
                / total
        };
        ([0, 1, 2].map(along), total)
    };
    let total = |center| {
        points
            .iter()
            .map(|point| point.m * distance(place(point), center))
            .sum::<f64>()
    };
    let (mut median, mut has_settled) = (mean(&|point| point.m).0, false);
    for _ in 0..steps {
        checkpoint();
        let is_here = |point: &Vertex| distance(place(point), median) <= f64::EPSILON;
        let (target, pull) = mean(&|point| {
            if is_here(point) {
                0.0
            } else {
                point.m / distance(place(point), median)
            }
        });
        // A point at the median holds it back by its own weight, after Vardi and Zhang.
        let held = points
            .iter()
            .filter(|point| is_here(point))
            .map(|point| point.m)
            .sum::<f64>()
            / (pull * distance(target, median));
        let moves = held < 1.0;
        let next = if moves {
            [0, 1, 2].map(|axis| target[axis] + held * (median[axis] - target[axis]))
        } else {
            median
        };
        has_settled = total(median) - total(next) < tolerance || !moves;
        if has_settled {
            break;
        }
        median = next;
    }
    (
        Vertex {
            xy: (median[0], median[1]).into(),
            z: median[2],
            m: 0.0,
        },
        has_settled,
    )
}
