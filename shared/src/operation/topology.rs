//! Where each node, strand and face of two shapes' arrangement lies in each of them.
//!
//! A collection counts as the union of its parts. So the edge between two of its polygons is in its
//! interior, and an area hides the lines and points in it.

use geo::Coord;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use super::overlay::lone_points;
use crate::Result;
use crate::geometry::Dimension;
use crate::geometry::locate::Location::{self, Boundary, Exterior, Interior};
use crate::geometry::segment::by_position;
use crate::geometry::shape::Paths;
use crate::interrupt::checkpoint;

/// Reports each piece by its two locations and its dimension.
pub(crate) fn locate_pieces(
    shapes: [&Paths; 2],
    mut report: impl FnMut([Location; 2], Dimension),
) -> Result<()> {
    let (mut linework, mut points) = (Linework::default(), [Vec::new(), Vec::new()]);
    for (operand, paths) in shapes.into_iter().enumerate() {
        linework.add_collection(paths, operand)?;
        points[operand].extend(lone_points(paths));
        points[operand].sort_unstable_by(by_position);
        // The shortest edge there is, which belongs to neither shape, makes a node of a point.
        for &point in &points[operand] {
            linework.add(
                &[
                    point,
                    Coord {
                        x: point.x + (point.x.abs() * f64::EPSILON).max(1e-100),
                        ..point
                    },
                ],
                Label::default(),
            );
        }
    }
    let graph = Arrangement::new(linework.cut_at_vertices()?)?;
    let of_area = |sides: &mut dyn Iterator<Item = i32>| match sides
        .fold([false; 2], |[inside, outside], turns| {
            [inside || turns != 0, outside || turns == 0]
        }) {
        [true, false] => Some(Interior),
        [true, true] => Some(Boundary),
        _ => None,
    };
    for strand in 0..graph.strands() {
        checkpoint();
        let (sides, label) = (graph.sides(strand), graph.label(strand));
        let alone = |at: usize| if label.line[at] { Interior } else { Exterior };
        report(
            [0, 1].map(|at| of_area(&mut sides.iter().map(|side| side[at])).unwrap_or(alone(at))),
            Dimension::Line,
        );
        for side in sides {
            report(
                side.map(|turns| if turns == 0 { Exterior } else { Interior }),
                Dimension::Area,
            );
        }
    }
    for (node, strands) in graph.stars() {
        let is_among = |sorted: &[Coord]| {
            sorted
                .binary_search_by(|point| by_position(point, &node))
                .is_ok()
        };
        let location = |at: usize| match of_area(
            &mut strands
                .clone()
                .flat_map(|strand| graph.sides(strand))
                .map(|side| side[at]),
        ) {
            Some(location) => location,
            None if is_among(shapes[at].ends()) => Boundary,
            None if is_among(&points[at])
                || strands.clone().any(|strand| graph.label(strand).line[at]) =>
            {
                Interior
            }
            None => Exterior,
        };
        report([0, 1].map(location), Dimension::Point);
    }
    Ok(())
}
