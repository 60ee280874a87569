//! What the places where two shapes' edges meet say about their matrix.
//!
//! Edges either meet at a vertex, whose coordinates are exact, or cross cleanly between vertices,
//! which says the same wherever it happens. So no crossing point is ever computed or rounded.

use std::ops::ControlFlow;

use geo::Coord;

use super::relate::Pair;
use crate::geometry::Bbox;
use crate::geometry::Dimension::{Area, Line, Point};
use crate::geometry::index::stop_if;
use crate::geometry::locate::Location::{self, Boundary, Exterior, Interior};
use crate::geometry::segment::{Segment, by_angle};

/// An edge as it leaves a point of contact.
struct Ray {
    toward: Coord,
    side: usize,
    /// Crossing it counterclockwise enters its polygon (1), leaves it (-1), or neither (0).
    entering: i32,
}

#[derive(Default)]
pub(super) struct Contacts {
    /// Around the latest point, counterclockwise. Kept to reuse its memory.
    rays: Vec<Ray>,
    crossed: bool,
}

impl Contacts {
    /// Finds each contact but those at the last vertex of a line.
    pub(super) fn search(&mut self, pair: &mut Pair) -> ControlFlow<()> {
        let [first, second] = pair.shapes;
        first.edge_pairs(second, |a, b| {
            let (a, b) = (a.segment, b.segment);
            // A vertex counts with the edge that it starts, so that it is looked at once.
            if a.from != b.to && b.holds(a.from) {
                self.look_around(pair, a.from)?;
            }
            if b.from != a.to && b.from != a.from && a.holds(b.from) {
                self.look_around(pair, b.from)?;
            }
            if !self.crossed && a.crosses(b) && !has_vertex_on_both(pair, a, b) {
                self.crossed = true;
                return found_crossing(pair);
            }
            ControlFlow::Continue(())
        })
    }

    /// Records the location in both shapes of a point on edges of both, of each edge that leaves
    /// it, and of each sector between those edges.
    pub(super) fn look_around(&mut self, pair: &mut Pair, point: Coord) -> ControlFlow<()> {
        pair.evidence
            .found(pair.shapes.map(|shape| shape.locate_on_edge(point)), Point)?;
        self.gather_rays(pair, point);
        let bundles = self
            .rays
            .chunk_by(|a, b| by_angle(point, a.toward, b.toward).is_eq());
        let mut sector = [Exterior; 2];
        // The first turn only learns which polygons the last sector is in.
        for recording in [false, true] {
            for bundle in bundles.clone() {
                let mut along = sector;
                let mut entering = [0; 2];
                for ray in bundle {
                    along[ray.side] = edge_location(pair, ray.side);
                    entering[ray.side] += ray.entering;
                }
                for side in [0, 1].into_iter().filter(|&side| entering[side] != 0) {
                    sector[side] = if entering[side] > 0 {
                        Interior
                    } else {
                        Exterior
                    };
                }
                if recording {
                    pair.evidence.found(along, Line)?;
                    pair.evidence.found(sector, Area)?;
                }
            }
        }
        ControlFlow::Continue(())
    }

    fn gather_rays(&mut self, pair: &Pair, point: Coord) {
        self.rays.clear();
        for (side, shape) in pair.shapes.into_iter().enumerate() {
            let _ = shape.edges_near::<()>(&Bbox::point(point.x, point.y), |edge| {
                let Segment { from, to } = edge.segment;
                if from != point && to != point && edge.segment.side(point) != 0 {
                    return ControlFlow::Continue(());
                }
                let forward = match shape.dimension {
                    Area if shape.interior_on_left(&shape.list[edge.path]) => 1,
                    Area => -1,
                    _ => 0,
                };
                for (toward, entering) in [(to, forward), (from, -forward)] {
                    if toward != point {
                        // Unlike a sort, insertion survives coordinates so large that turns overflow.
                        let at = self
                            .rays
                            .partition_point(|ray| by_angle(point, ray.toward, toward).is_le());
                        self.rays.insert(
                            at,
                            Ray {
                                toward,
                                side,
                                entering,
                            },
                        );
                    }
                }
                ControlFlow::Continue(())
            });
        }
    }
}

fn edge_location(pair: &Pair, side: usize) -> Location {
    if pair.shapes[side].dimension == Area {
        Boundary
    } else {
        Interior
    }
}

/// Whether some third edge has a vertex just where two cross, so that more happens there.
fn has_vertex_on_both(pair: &Pair, a: Segment, b: Segment) -> bool {
    let window = a.bbox().intersection(&b.bbox());
    let on_both = |vertex| a.holds(vertex) && b.holds(vertex);
    pair.shapes.iter().any(|shape| {
        let found = shape.edges_near(&window, |edge| {
            stop_if(on_both(edge.segment.from) || on_both(edge.segment.to))
        });
        found.is_break()
    })
}

/// An edge that crosses an area's boundary has a stretch inside and a stretch outside.
fn found_crossing(pair: &mut Pair) -> ControlFlow<()> {
    pair.evidence
        .found([edge_location(pair, 0), edge_location(pair, 1)], Point)?;
    for side in [0, 1] {
        if pair.shapes[1 - side].dimension == Area {
            pair.found_edge(side, Interior)?;
            pair.found_edge(side, Exterior)?;
        }
    }
    ControlFlow::Continue(())
}
