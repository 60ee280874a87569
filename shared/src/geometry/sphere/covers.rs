//! Whether one shape on the sphere has every point of another.
//!
//! Cut where they meet the other shape, the edges fall into pieces that are each wholly covered or
//! wholly not, and so does the ground on either side of each. One sample of each decides.

use super::arcs::{Arcs, Ball};
use super::vector::{Arc, Vector};
use super::{TOLERANCE, is_within};
use crate::geometry::Shape;
use crate::geometry::shape::Content;

/// How far beside an edge the ground is sampled: clear of the tolerance, under a millimetre.
const ASIDE: f64 = 16.0 * TOLERANCE;

pub(crate) fn covers(outer: &Shape, inner: &Shape) -> bool {
    if let Content::Point(_) = inner.content {
        return is_within(outer, inner, 0.0);
    }
    let (Some(outer), Some(inner)) = (outer.paths(), inner.paths()) else {
        return false;
    };
    let (outer, inner) = (Arcs::of(&outer), Arcs::of(&inner));
    let covered = |point| outer.encloses(point) || outer.touches(point);
    let ground_covered = |arc: Arc, middle: Vector| {
        let aside = [ASIDE, -ASIDE].map(|step| middle + arc.normal().unit() * step);
        arc.from == arc.to
            || aside
                .into_iter()
                .all(|point| !inner.encloses(point) || covered(point))
    };
    let inner_edges_covered = inner.edges_where(|_| true).all(|edge| {
        let mut samples = middles(edge.arc, outer).into_iter();
        covered(edge.arc.from) && samples.all(|at| covered(at) && ground_covered(edge.arc, at))
    });
    // The edges of a hole can lie deep inside `inner`, so none is passed over for being far away.
    let mut outer_edges = outer.edges_where(|_| inner.has_area);
    inner_edges_covered
        && outer_edges.all(|edge| {
            middles(edge.arc, inner)
                .into_iter()
                .all(|at| ground_covered(edge.arc, at))
        })
}

/// The middle of each piece into which the edges of `other` cut an arc.
fn middles(arc: Arc, other: &Arcs) -> Vec<Vector> {
    let around = Ball::around(arc);
    let mut cuts = vec![arc.from, arc.to];
    for edge in other.edges_where(|ball| ball.gap(around) <= 0.0) {
        let ends = [edge.arc.from, edge.arc.to].into_iter();
        cuts.extend(ends.filter(|&end| arc.nearest(end).chord(end) <= TOLERANCE));
        cuts.extend(arc.crossing(edge.arc));
    }
    cuts.sort_by(|a, b| a.chord(arc.from).total_cmp(&b.chord(arc.from)));
    cuts.array_windows()
        .map(|&[from, to]| (from + to).unit())
        .collect()
}
