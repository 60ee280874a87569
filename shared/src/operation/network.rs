//! Lines as a network: where they meet, how they join up, and what they enclose.

use std::collections::{HashMap, HashSet};
use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;

use super::arrangement::Arrangement;
use super::linework::{Label, Linework};
use super::{linear, union_all, validity};
use crate::geometry::segment::by_position;
use crate::geometry::traverse::{coords, segments};
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::geometry::{Dimension, Shape};
use crate::interrupt::checkpoint;
use crate::{Error, Result};

fn key(point: Coord) -> [u64; 2] {
    [point.x + 0.0, point.y + 0.0].map(f64::to_bits)
}

impl Linework {
    /// Adds the lines and rings of a shape.
    fn add_part(&mut self, part: &Part, label: Label) {
        part.runs()
            .into_iter()
            .for_each(|run| self.add(&coords(run), label));
    }
}

fn linework(part: &Part) -> Linework {
    let mut linework = Linework::default();
    linework.add_part(part, Label::line(0));
    linework
}

impl Arrangement {
    /// Strands joined through each node where just two meet and that `passes` allows, given the halves
    /// that arrive and leave. Each chain runs the way of most of its strands.
    fn chains(&self, passes: impl Fn(usize, usize) -> bool) -> Vec<Part> {
        let onward = |half: usize| {
            let mut others = self.fan(half ^ 1);
            others.next().filter(|next| {
                *next != half ^ 1 && others.next() == Some(half ^ 1) && passes(half, *next)
            })
        };
        let departures = self.departures().flatten().collect_vec();
        let from_ends = departures
            .iter()
            .filter(|half| onward(**half ^ 1).is_none());
        let (mut is_used, mut chains) = (vec![false; self.strands()], Vec::new());
        for &start in from_ends.chain(&departures) {
            let halves = std::iter::successors(Some(start), |half| onward(*half));
            let halves = halves
                .take_while(|half| !std::mem::replace(&mut is_used[half / 2], true))
                .collect_vec();
            let mut path = self.path(&halves);
            if 2 * halves.iter().filter(|half| *half % 2 == 1).count() > halves.len() {
                path.reverse();
            }
            chains.extend((!path.is_empty()).then(|| Part::line(&path)));
        }
        chains
    }
}

/// Joins lines where just two of them end. If they are `directed`, one must end where the other starts.
pub(crate) fn merge(root: &Part, is_directed: bool) -> Vec<Part> {
    let mut linework = linework(&Part::collect(root.of_dimension(Dimension::Line)));
    linework.keeps_twins = true;
    Arrangement::of_noded(linework)
        .chains(|arriving, leaving| !is_directed || arriving % 2 == leaving % 2)
}

/// The lines cut wherever they meet, with each stretch once.
pub(crate) fn node(root: &Part) -> Result<Vec<Part>> {
    let ends = root
        .lines()
        .flat_map(|line| [line[0], line[line.len() - 1]]);
    let ends: HashSet<_> = ends.map(|end| key(end.xy)).collect();
    let graph = Arrangement::of_noded(linework(root).noded()?);
    Ok(graph.chains(|_, leaving| !ends.contains(&key(graph.first_edge(leaving)[0]))))
}

/// The valid polygons that the lines enclose. Lines connect only at their ends.
pub(crate) fn polygonize(root: &Part) -> Result<Vec<Part>> {
    let mut polygons = Vec::new();
    for face in Arrangement::of_noded(linework(root)).faces(|_| true) {
        polygons.extend(
            validity::is_valid(&Part::polygon(face.runs()[0].iter().copied()))?.then_some(face),
        );
    }
    Ok(polygons)
}

/// The area that the lines enclose, where a ring within an odd number of others is a hole.
pub(crate) fn build_area(root: &Part) -> Result<Vec<Part>> {
    let faces = polygonize(root)?;
    if faces.len() < 2 {
        return Ok(faces);
    }
    let outline = |ring: &[Vertex]| {
        coords(ring)
            .into_iter()
            .sorted_by(by_position)
            .dedup()
            .map(key)
            .collect_vec()
    };
    let holes = faces.iter().enumerate().flat_map(|(at, face)| {
        face.runs()
            .into_iter()
            .skip(1)
            .map(move |hole| (outline(hole), at))
    });
    let owners: HashMap<_, _> = holes.collect();
    let parents = faces
        .iter()
        .map(|face| owners.get(&outline(face.runs()[0])).copied())
        .collect_vec();
    let is_filled = |at: &usize| {
        checkpoint();
        std::iter::successors(parents[*at], |at| parents[*at])
            .take(faces.len())
            .count()
            % 2
            == 0
    };
    union_all(
        (0..faces.len())
            .filter(is_filled)
            .map(|at| faces[at].to_shape()),
        None,
    )
}

/// The stretches of `a` that `b` shares: those that it follows the same way, and the others.
pub(crate) fn shared_paths(a: &Part, b: &Part) -> Result<[Vec<Part>; 2]> {
    let mut linework = Linework::default();
    for (operand, part) in [a, b].into_iter().enumerate() {
        linework.add_part(
            part,
            Label {
                step: Label::ring(operand, 1).step,
                ..Label::line(operand)
            },
        );
    }
    let graph = Arrangement::of_noded(linework.noded()?);
    let shared = (0..graph.strands()).filter(|strand| graph.label(*strand).line == [true; 2]);
    let (along, against) = shared.partition(|strand| graph.label(*strand).step[1] >= 0);
    Ok([along, against].map(|strands: Vec<usize>| {
        strands
            .into_iter()
            .map(|strand| Part::line(graph.vertices(strand)))
            .collect()
    }))
}

/// The pieces into which `blade` cuts a line or a polygon.
pub(crate) fn split(leaf: &Part, blade: &Part) -> Result<Vec<Part>> {
    let is_collection = blade.kind() == Kind::Collection;
    match (leaf, blade.dimension()) {
        (Part::Line(line), Dimension::Point) if !is_collection => {
            let cut = |pieces: Vec<Vec<Vertex>>, point: Vertex| {
                pieces
                    .into_iter()
                    .flat_map(|piece| split_at(piece, point))
                    .collect()
            };
            Ok(blade
                .vertices()
                .fold(vec![line.clone()], cut)
                .into_iter()
                .map(Part::Line)
                .collect())
        }
        (Part::Line(_), _) if !is_collection && (leaf.is_empty() || blade.is_empty()) => {
            Ok(vec![leaf.clone()])
        }
        (Part::Line(_), _) if !is_collection => {
            let mut linework = linework(leaf);
            linework.add_part(blade, Label::line(1));
            let graph = Arrangement::of_noded(linework.noded()?);
            let own = (0..graph.strands()).filter(|strand| graph.label(*strand).line[0]);
            let piece = |strand: usize| match graph.label(strand).line[1] {
                true => Err(Error::invalid("the blade runs along the line")),
                false => Ok(Part::line(graph.vertices(strand))),
            };
            own.map(piece).collect()
        }
        (Part::Polygon(_), Dimension::Line) if !is_collection => {
            let mut linework = Linework::default();
            leaf.to_shape()?
                .paths()
                .iter()
                .for_each(|paths| linework.add_paths(paths, 0));
            linework.add_part(blade, Label::line(1));
            Ok(Arrangement::new(linework)?.faces(|[winding, _]| winding != 0))
        }
        _ => Err(Error::unsupported(format!(
            "a {} cannot be split by a {}",
            leaf.kind().name(),
            blade.kind().name()
        ))),
    }
}

/// Cuts only if the point lies on the line, and is no end of it.
fn split_at(mut line: Vec<Vertex>, point: Vertex) -> Vec<Vec<Vertex>> {
    checkpoint();
    let at =
        segments(&line).position(|edge| edge.holds(point.xy) || edge.nearest(point.xy) == point.xy);
    let Some((at, (.., place))) =
        at.and_then(|at| Some((at, linear::project(&line[at..at + 2], point.xy)?)))
    else {
        return vec![line];
    };
    let place = Vertex {
        xy: point.xy,
        ..place
    };
    if (at == 0 && line[0].xy == point.xy) || (at + 2 == line.len() && line[at + 1].xy == point.xy)
    {
        return vec![line];
    }
    let mut rest = [&[place], &line[at + 1..]].concat();
    line.truncate(at + 1);
    line.push(place);
    line.dedup();
    rest.dedup();
    vec![line, rest]
}

/// How `second` crosses `first`: 0 if it does not, -1 to the left and 1 to the right. If it does so
/// several times, 2 has the sign of its end, and 3 that of its first crossing if it ends on the side where it began.
pub(crate) fn crossing_direction(first: &Shape, second: &Shape) -> i32 {
    let mut crossings = Vec::new();
    if let (Some(first), Some(second)) = (first.paths(), second.paths()) {
        let _ = second.edge_pairs::<()>(&first, |theirs, ours| {
            let [before, after] =
                [theirs.segment.from, theirs.segment.to].map(|end| ours.segment.side(end));
            let [start, end] =
                [ours.segment.from, ours.segment.to].map(|end| theirs.segment.side(end));
            // An edge that ends on the other leaves the crossing to the next one.
            if after != 0 && end != 0 && before != after && start != end {
                crossings.push((theirs.start, ours.start, -i32::from(after)));
            }
            ControlFlow::Continue(())
        });
    }
    let net: i32 = crossings.iter().map(|(.., way)| way).sum();
    match (crossings.len(), net) {
        (1, _) => net,
        (_, -1 | 1) => 2 * net,
        (_, 0) => crossings.iter().min().map_or(0, |(.., way)| 3 * way),
        _ => 0,
    }
}
