//! Shapes that are made of some of the vertices of another.

use geo::Coord;
use geo::convex_hull::graham_hull;
use itertools::Itertools;

use crate::geometry::segment::{by_position, side};
use crate::geometry::tree::{Kind, Part};

/// A polygon that runs clockwise from its lowest vertex, or a line or point if it has no area.
pub(crate) fn convex_hull(root: &Part) -> Option<Part> {
    let mut vertices = root.outer_vertices().collect_vec();
    if matches!(vertices[..], [from, to] if from.xy != to.xy) {
        return Some(Part::Line(vertices));
    }
    let upward = |a: Coord, b: Coord| by_position(&(a.y, a.x).into(), &(b.y, b.x).into());
    vertices.sort_by(|a, b| upward(a.xy, b.xy));
    vertices.dedup_by_key(|vertex| vertex.xy);
    let (&lowest, &highest) = (vertices.first()?, vertices.last()?);
    if vertices
        .iter()
        .all(|vertex| side(lowest.xy, highest.xy, vertex.xy) == 0)
    {
        return Some(if vertices.len() == 1 {
            Part::Point(Some(lowest))
        } else {
            Part::Line(vec![lowest, highest])
        });
    }
    // The hull is found in two dimensions, and its vertices then get their Z back.
    let hull = graham_hull(
        &mut vertices.iter().map(|vertex| vertex.xy).collect_vec(),
        false,
    );
    let mut ring = hull
        .0
        .iter()
        .skip(1)
        .rev()
        .filter_map(|&corner| {
            vertices
                .binary_search_by(|vertex| upward(vertex.xy, corner))
                .ok()
        })
        .collect_vec();
    let start = ring.iter().position_min()?;
    ring.rotate_left(start);
    Some(Part::Polygon(vec![
        ring.iter()
            .chain(ring.first())
            .map(|&at| vertices[at])
            .collect(),
    ]))
}

/// The rings of polygons, and the points where an odd number of lines end.
pub(crate) fn boundary(root: &Part) -> Part {
    match root {
        Part::Point(_) | Part::Many(Kind::MultiPoint, _) => Part::empty(root.kind()),
        Part::Line(_) | Part::Many(Kind::MultiLine, _) => {
            let lines = root.runs().into_iter();
            let ends = lines.flat_map(|line| [line.first(), line.last()]).flatten();
            let ends = ends
                .enumerate()
                .sorted_by(|a, b| by_position(&a.1.xy, &b.1.xy));
            let ends = ends.collect_vec();
            let odd = ends
                .chunk_by(|a, b| a.1.xy == b.1.xy)
                .filter(|same| same.len() % 2 == 1);
            let odd = odd
                .map(|same| same[0])
                .sorted_by_key(|(position, _)| *position);
            Part::Many(
                Kind::MultiPoint,
                odd.map(|(_, &end)| Part::Point(Some(end))).collect(),
            )
        }
        Part::Polygon(rings) => Part::simplest(
            rings.iter().cloned().map(Part::Line).collect(),
            Kind::MultiLine,
        ),
        Part::Many(_, members) => {
            let all = Part::Many(Kind::Collection, members.iter().map(boundary).collect());
            let leaves = all
                .leaves()
                .into_iter()
                .sorted_by_key(|leaf| leaf.dimension());
            Part::simplest(leaves.cloned().collect(), Kind::Collection).grouped()
        }
    }
}
