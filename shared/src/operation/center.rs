//! Points that stand for a whole shape.

use geo::Coord;

use crate::geometry::segment::length;
use crate::geometry::tree::{Part, Vertex};
use crate::geometry::{Bbox, Dimension};

/// A weighted mean in the making.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum: Coord,
    weight: f64,
}

impl Mean {
    fn add(&mut self, point: Coord, weight: f64) {
        self.sum = self.sum + point * weight;
        self.weight += weight;
    }

    fn value(self) -> Option<Coord> {
        (self.weight != 0.0).then(|| self.sum / self.weight)
    }
}

/// The centre of mass of the parts of the highest dimension that have any extent.
pub(crate) fn centroid(root: &Part) -> Option<Coord> {
    let [mut areas, mut lines, mut points] = [Mean::default(); 3];
    let mut add_line = |line: &[Vertex], points: &mut Mean| {
        let before = lines.weight;
        for [a, b] in line.array_windows() {
            lines.add((a.xy + b.xy) / 2.0, length(b.xy - a.xy));
        }
        if let Some(only) = line.first().filter(|_| lines.weight == before) {
            points.add(only.xy, 1.0);
        }
    };
    for leaf in root.leaves() {
        match leaf {
            Part::Point(point) => add_line(point.as_slice(), &mut points),
            Part::Line(line) => add_line(line, &mut points),
            Part::Polygon(rings) => {
                for (position, ring) in rings.iter().enumerate() {
                    add_ring(ring, if position == 0 { 1.0 } else { -1.0 }, &mut areas);
                    add_line(ring, &mut points);
                }
            }
            Part::Many(..) => {}
        }
    }
    let of_areas = areas.value().map(|tripled| tripled / 3.0);
    of_areas.or(lines.value()).or(points.value())
}

/// Adds three times the centre of each triangle of a fan, weighted by its area.
fn add_ring(ring: &[Vertex], sign: f64, areas: &mut Mean) {
    let mut fan = Mean::default();
    for [a, b] in ring.array_windows() {
        let (u, v) = (a.xy - ring[0].xy, b.xy - ring[0].xy);
        fan.add(ring[0].xy + a.xy + b.xy, u.x * v.y - u.y * v.x);
    }
    let sign = sign * fan.weight.signum();
    areas.sum = areas.sum + fan.sum * sign;
    areas.weight += fan.weight * sign;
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
