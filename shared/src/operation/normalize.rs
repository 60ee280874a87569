//! The one way of writing a shape that GEOS takes for its normal form.

use std::cmp::Ordering;

use itertools::Itertools;

use crate::geometry::segment::by_position;
use crate::geometry::shape::counterclockwise;
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Part, Vertex};

/// Lines run from their lesser end, and rings from their least vertex. Shells run clockwise, and
/// holes and members are sorted with the greatest first.
pub(crate) fn normalize(part: &mut Part) {
    match part {
        Part::Point(_) => {}
        Part::Line(line) if line.len() > 1 && line[0].xy == line[line.len() - 1].xy => {
            ring(line, false)
        }
        Part::Line(line) => {
            let mut pairs = line
                .iter()
                .zip(line.iter().rev())
                .map(|(a, b)| by_position(&a.xy, &b.xy));
            if pairs.find(|order| order.is_ne()) == Some(Ordering::Greater) {
                line.reverse();
            }
        }
        Part::Polygon(rings) => {
            rings
                .iter_mut()
                .enumerate()
                .for_each(|(at, each)| ring(each, at > 0));
            rings
                .get_mut(1..)
                .unwrap_or_default()
                .sort_by(|a, b| by_vertices(b, a));
        }
        Part::Many(_, members) => {
            members.iter_mut().for_each(normalize);
            members.sort_by(|a, b| by_content(b, a));
        }
    }
}

fn ring(ring: &mut Vec<Vertex>, is_counterclockwise: bool) {
    ring.pop();
    let Some(least) = ring
        .iter()
        .position_min_by(|a, b| by_position(&a.xy, &b.xy))
    else {
        return;
    };
    ring.rotate_left(least);
    ring.push(ring[0]);
    if ring.len() >= 4 && counterclockwise(&coords(ring)) != is_counterclockwise {
        ring.reverse();
    }
}

fn first_difference<T>(a: &[T], b: &[T], order: impl Fn(&T, &T) -> Ordering) -> Ordering {
    let mut pairs = a.iter().zip(b).map(|(a, b)| order(a, b));
    pairs
        .find(|order| order.is_ne())
        .unwrap_or(a.len().cmp(&b.len()))
}

fn by_vertices(a: &[Vertex], b: &[Vertex]) -> Ordering {
    a.len()
        .cmp(&b.len())
        .then_with(|| first_difference(a, b, |a, b| by_position(&a.xy, &b.xy)))
}

fn by_content(a: &Part, b: &Part) -> Ordering {
    let rank = |part: &Part| {
        let kind = part.kind();
        (
            kind.member().unwrap_or(kind),
            kind.is_many(),
            !part.is_empty(),
        )
    };
    rank(a).cmp(&rank(b)).then_with(|| match (a, b) {
        (Part::Many(_, a), Part::Many(_, b)) => first_difference(a, b, by_content),
        _ => {
            let (a, b) = (a.runs(), b.runs());
            let shells = a
                .first()
                .zip(b.first())
                .map_or(Ordering::Equal, |(a, b)| by_vertices(a, b));
            shells
                .then(a.len().cmp(&b.len()))
                .then_with(|| first_difference(&a, &b, |a, b| by_vertices(a, b)))
        }
    })
}
