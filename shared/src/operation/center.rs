//! Points that stand for a whole shape.

use geo::Coord;

use crate::geometry::segment::length;
use crate::geometry::tree::{Part, Vertex};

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
