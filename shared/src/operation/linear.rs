//! Linear referencing: places and stretches of a line, by their share of its length or by their M or Z.

use itertools::Itertools;

use crate::Result;
use crate::geometry::segment::length;
use crate::geometry::sphere::Vector;
use crate::geometry::traverse::{must_hold, path_length, segments};
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::checkpoint;

/// Each vertex with the length of the line up to it.
fn stations(line: &[Vertex]) -> impl Iterator<Item = (f64, Vertex)> + Clone {
    line.iter()
        .scan((0.0, line.first()), |(along, last), vertex| {
            *along += last.replace(vertex)?.distance(*vertex);
            Some((*along, *vertex))
        })
}

/// The place at each of some ascending distances along a line that is not empty.
pub(crate) fn places(
    line: &[Vertex],
    distances: impl Iterator<Item = f64>,
) -> impl Iterator<Item = Vertex> {
    let mut edges = stations(line).tuple_windows::<(_, _)>().peekable();
    distances.map(move |wanted| {
        while edges
            .next_if(|(_, (end, _))| *end <= wanted && wanted > 0.0)
            .is_some()
        {}
        match edges.peek() {
            _ if wanted <= 0.0 => line[0],
            Some(&((start, from), (end, to))) => from.toward(to, (wanted - start) / (end - start)),
            None => line[line.len() - 1],
        }
    })
}

/// The first nearest place on a line: the edge that it is on, its distance along the line, and itself.
pub(crate) fn project(line: &[Vertex], point: geo::Coord) -> Option<(usize, f64, Vertex)> {
    let feet = segments(line).map(|edge| edge.nearest(point)).enumerate();
    let (at, foot) = feet.min_by(|a, b| length(a.1 - point).total_cmp(&length(b.1 - point)))?;
    let (from, to) = (line[at], line[at + 1]);
    let part = length(foot - from.xy);
    let place = if part == 0.0 {
        from
    } else {
        from.toward(to, part / from.distance(to))
    };
    Some((
        at,
        path_length(&line[..=at]) + part,
        Vertex { xy: foot, ..place },
    ))
}

/// The stretch between two distances along a line that is not empty. It is a point if they are the same.
pub(crate) fn substring(line: &[Vertex], from: f64, to: f64) -> Part {
    let mut ends = places(line, [from, to].into_iter());
    let (first, last) = (ends.next(), ends.next());
    let within = stations(line).filter(|(along, _)| from < *along && *along < to);
    let vertices = first
        .into_iter()
        .chain(within.map(|(_, vertex)| vertex))
        .chain(last);
    line_or_point(vertices.dedup().collect())
}

fn line_or_point(vertices: Vec<Vertex>) -> Part {
    match vertices[..] {
        [only] => Part::point(only),
        _ => Part::Line(vertices),
    }
}

/// Gives its lines an M that grows with the length along them all.
pub(crate) fn add_measure(root: &mut Part, from: f64, to: f64) {
    let (total, mut before) = (root.lines().map(path_length).sum::<f64>(), 0.0);
    for line in root.paths_mut() {
        let steps = line.len().saturating_sub(1).max(1) as f64;
        let along = stations(line)
            .map(|(along, _)| before + along)
            .collect_vec();
        for (at, (vertex, along)) in line.iter_mut().zip(&along).enumerate() {
            vertex.m = from
                + (to - from)
                    * if total > 0.0 {
                        along / total
                    } else {
                        at as f64 / steps
                    };
        }
        before = along.last().copied().unwrap_or(before);
    }
}

/// The places on a line that have this M, moved so far to its left.
pub(crate) fn along(line: &[Vertex], measure: f64, offset: f64) -> Vec<Vertex> {
    let place = |&[from, to]: &[Vertex; 2]| {
        let share = match (measure - from.m) / (to.m - from.m) {
            _ if from.m == measure && to.m == measure => 0.5,
            share @ 0.0..=1.0 => share,
            _ => return None,
        };
        let (mut place, way) = (
            Vertex {
                m: measure,
                ..from.toward(to, share)
            },
            to.xy - from.xy,
        );
        if offset != 0.0 && from.xy != to.xy {
            let (sin, cos) = way.y.atan2(way.x).sin_cos();
            place.xy = place.xy + (-sin * offset, cos * offset).into();
        }
        Some(place)
    };
    line.array_windows().filter_map(place).dedup().collect()
}

/// The parts of a shape in which an ordinate, which `ordinate` picks, lies within `range`.
pub(crate) fn between(
    root: &Part,
    ordinate: fn(&mut Vertex) -> &mut f64,
    range: [f64; 2],
) -> Vec<Part> {
    let stretches = |path: &[Vertex]| stretches(path, ordinate, range);
    let of_leaf = |leaf: &Part| match leaf {
        Part::Polygon(rings) => {
            let clipped = rings.iter().map(|ring| {
                let mut ring = stretches(ring).concat();
                ring.extend(ring.first().copied());
                ring.dedup();
                ring
            });
            let mut polygon = Part::Polygon(clipped.collect());
            polygon.drop_collapsed();
            Vec::from_iter((!polygon.is_empty()).then_some(polygon))
        }
        _ => stretches(leaf.runs()[0])
            .into_iter()
            .map(line_or_point)
            .collect(),
    };
    root.leaves().into_iter().flat_map(of_leaf).collect()
}

fn stretches(
    path: &[Vertex],
    ordinate: fn(&mut Vertex) -> &mut f64,
    [low, high]: [f64; 2],
) -> Vec<Vec<Vertex>> {
    let value = |mut vertex: Vertex| *ordinate(&mut vertex);
    let is_inside = |vertex: Vertex| (low..=high).contains(&value(vertex));
    let mut stretches = Vec::from_iter(
        path.first()
            .filter(|first| is_inside(**first))
            .map(|first| vec![*first]),
    );
    for &[from, to] in path.array_windows() {
        let (start, end) = (value(from), value(to));
        if start.max(end) < low || start.min(end) > high {
            continue;
        }
        let clamped = |vertex: Vertex| match value(vertex).max(low).min(high) {
            _ if is_inside(vertex) => vertex,
            bound => {
                let mut place = from.toward(to, (bound - start) / (end - start));
                *ordinate(&mut place) = bound;
                place
            }
        };
        stretches.extend((!is_inside(from)).then(|| vec![clamped(from)]));
        if let Some(stretch) = stretches.last_mut().filter(|stretch| {
            stretch.last() != Some(&clamped(to)) || !is_inside(from) && !is_inside(to)
        }) {
            stretch.push(clamped(to));
        }
    }
    stretches
}

/// The vertex at a share of the great circle between two others.
pub(crate) fn along_arc(from: Vertex, to: Vertex, share: f64) -> Vertex {
    let [start, end] = [from.xy, to.xy].map(Vector::from_degrees);
    let angle = start.angle(end);
    let place = start * ((1.0 - share) * angle).sin() + end * (share * angle).sin();
    Vertex {
        xy: place.degrees(),
        ..from.toward(to, share)
    }
}

/// Divides each edge into as many parts as `parts` says. `between` gives the vertex at a share of an edge.
pub(crate) fn densify(
    root: &mut Part,
    parts: impl Fn(Vertex, Vertex) -> f64,
    between: impl Fn(Vertex, Vertex, f64) -> Vertex,
) -> Result<()> {
    let parts = |from, to| {
        checkpoint();
        parts(from, to)
    };
    let edges = root.runs().into_iter().flat_map(|run| run.array_windows());
    must_hold(edges.map(|&[from, to]| parts(from, to)).sum())?;
    for path in root.paths_mut() {
        let mut denser = Vec::from_iter(path.first().copied());
        for &[from, to] in path.array_windows() {
            let parts = parts(from, to);
            for at in 1..parts as usize {
                checkpoint();
                denser.push(between(from, to, at as f64 / parts));
            }
            denser.extend((to != from || path.len() == 2).then_some(to));
        }
        *path = denser;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::ErrorKind;
    use crate::interrupt::Interrupt;

    #[test]
    fn densifying_stops_within_an_edge() {
        let ends = [(0.0, 0.0), (1.0, 0.0)].map(|end| geo::Coord::from(end).into());
        let (interrupt, made) = (Interrupt::default(), Cell::new(0));
        let between = |from: Vertex, to, share| {
            made.set(made.get() + 1);
            drop((made.get() == 3).then(|| interrupt.guard()));
            from.toward(to, share)
        };
        let outcome = interrupt.run(|| densify(&mut Part::Line(ends.into()), |_, _| 1e6, between));
        assert_eq!(outcome.unwrap_err().kind, ErrorKind::Cancelled);
        assert_eq!(made.get(), 3);
    }
}
