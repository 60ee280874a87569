//! Paths with fewer vertices, by Douglas and Peucker's method or by dropping repeats, and smoother ones.

use geo::Coord;
use itertools::Itertools;
use rstar::primitives::Line;
use rstar::{AABB, RTree};

use crate::Result;
use crate::geometry::index::stop_if;
use crate::geometry::segment::{Segment, by_position, length};
use crate::geometry::traverse::must_hold;
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::interrupt::checkpoint;

/// Lines and rings that collapse are dropped. If it `keeps_collapsed`, lines and shells are not.
pub(crate) fn douglas_peucker(root: &mut Part, tolerance: f64, keeps_collapsed: bool) {
    let thin = |path: &mut Vec<Vertex>, least: usize| {
        *path = salient(path, |stretch| {
            stretch.offset <= tolerance.abs() && stretch.splits + 2 >= least
        });
    };
    for leaf in root.leaves_mut() {
        match leaf {
            Part::Line(line) if line.len() > 2 => {
                thin(line, 2);
                if !keeps_collapsed && matches!(line[..], [from, to] if from.xy == to.xy) {
                    line.clear();
                }
            }
            Part::Polygon(rings) => {
                for (at, ring) in rings.iter_mut().enumerate() {
                    thin(ring, if keeps_collapsed && at == 0 { 4 } else { 2 });
                }
            }
            _ => {}
        }
    }
    root.drop_collapsed();
}

/// As [`douglas_peucker`], but no shortcut may cross another edge, and no ring collapses.
pub(crate) fn preserving_topology(root: &mut Part, tolerance: f64) {
    let Some(edges) = root.edges() else { return };
    let (mut is_replaced, mut shortcuts) = (
        vec![false; edges.coords.len()],
        RTree::<Line<[f64; 2]>>::new(),
    );
    let mut starts = edges.list.iter().map(|path| path.first as usize);
    for leaf in root.leaves_mut() {
        if let Part::Point(Some(_)) = leaf {
            starts.next();
        }
        for path in leaf.paths_mut().into_iter().filter(|path| !path.is_empty()) {
            let start = starts.next().unwrap_or_default();
            let least = if path.first().map(|first| first.xy) == path.last().map(|last| last.xy) {
                4
            } else {
                2
            };
            *path = salient(path, |stretch| {
                let (own, chord, bbox) = (
                    start + stretch.first..start + stretch.last,
                    stretch.chord,
                    stretch.chord.bbox(),
                );
                let window = AABB::from_corners([bbox.min_x, bbox.min_y], [bbox.max_x, bbox.max_y]);
                let is_blocked = || {
                    let mut earlier = shortcuts.locate_in_envelope_intersecting(window);
                    earlier.any(|line| {
                        obstructs(
                            Segment {
                                from: line.from.into(),
                                to: line.to.into(),
                            },
                            chord,
                        )
                    }) || edges
                        .edges_near(&bbox, |edge| {
                            let is_other = !is_replaced[edge.start] && !own.contains(&edge.start);
                            stop_if(
                                is_other
                                    && edge.segment.from != edge.segment.to
                                    && obstructs(edge.segment, chord),
                            )
                        })
                        .is_break()
                };
                let may_collapse = stretch.kept < least && stretch.depth + 1 < least;
                let is_taken = !may_collapse && stretch.offset <= tolerance && !is_blocked();
                if is_taken {
                    is_replaced[own].fill(true);
                    shortcuts.insert(Line::new(chord.from.into(), chord.to.into()));
                }
                is_taken
            });
        }
    }
}

/// Whether two edges meet other than at an end of both.
fn obstructs(a: Segment, b: Segment) -> bool {
    let is_within =
        |edge: Segment, point: Coord| point != edge.from && point != edge.to && edge.holds(point);
    a.crosses(b)
        || is_within(a, b.from)
        || is_within(a, b.to)
        || is_within(b, a.from)
        || is_within(b, a.to)
}

/// A stretch of a path that its chord might replace.
struct Stretch {
    first: usize,
    last: usize,
    chord: Segment,
    /// How far its farthest vertex lies from the chord.
    offset: f64,
    /// It is 1 for the whole path.
    depth: usize,
    /// How many vertices the result has so far, and how many stretches have been split.
    kept: usize,
    splits: usize,
}

/// Splits the path at its farthest vertex until `is_flat` takes each stretch. `geo` recurses for each
/// vertex that it keeps, so a long spiral would overflow the stack there.
fn salient(path: &[Vertex], mut is_flat: impl FnMut(&Stretch) -> bool) -> Vec<Vertex> {
    let (mut kept, mut splits) = (path.first().copied().into_iter().collect_vec(), 0);
    let mut pending = (path.len() > 1)
        .then(|| (0, path.len() - 1, 1))
        .into_iter()
        .collect_vec();
    while let Some((first, last, depth)) = pending.pop() {
        checkpoint();
        let chord = Segment {
            from: path[first].xy,
            to: path[last].xy,
        };
        let offset = |at: usize| match chord.holds(path[at].xy) {
            true => 0.0,
            false => length(chord.nearest(path[at].xy) - path[at].xy),
        };
        let offsets = (first + 1..last).rev().map(|at| (offset(at), at));
        match offsets.max_by(|a, b| a.0.total_cmp(&b.0)) {
            Some((offset, at))
                if !is_flat(&Stretch {
                    first,
                    last,
                    chord,
                    offset,
                    depth,
                    kept: kept.len(),
                    splits,
                }) =>
            {
                splits += 1;
                pending.extend([(at, last, depth + 1), (first, at, depth + 1)]);
            }
            _ => kept.push(path[last]),
        }
    }
    kept
}

/// Drops each vertex that lies within `tolerance` of the last one kept. Paths keep their ends, and
/// enough vertices for their type. A multipoint comes out sorted.
pub(crate) fn remove_repeats(root: &mut Part, tolerance: f64) {
    match root {
        Part::Point(_) => {}
        Part::Line(line) => thin_path(line, tolerance, 2),
        Part::Polygon(rings) => rings
            .iter_mut()
            .for_each(|ring| thin_path(ring, tolerance, 4)),
        Part::Many(Kind::MultiPoint, _) => {
            let kept = thin_points(root.vertices(), tolerance.abs());
            *root = Part::multipoint(kept.into_iter().sorted_by(|a, b| by_position(&a.xy, &b.xy)));
        }
        Part::Many(_, members) => members
            .iter_mut()
            .for_each(|member| remove_repeats(member, tolerance)),
    }
}

/// Sweeps from south to north, and keeps each point that is near no earlier one.
fn thin_points(points: impl Iterator<Item = Vertex>, tolerance: f64) -> Vec<Vertex> {
    let mut kept: Vec<Vertex> = Vec::new();
    for point in points.sorted_by(|a, b| a.xy.y.total_cmp(&b.xy.y)) {
        checkpoint();
        let mut near = kept
            .iter()
            .rev()
            .take_while(|earlier| point.xy.y - earlier.xy.y <= tolerance);
        if !near.any(|earlier| earlier.distance(point) <= tolerance) {
            kept.push(point);
        }
    }
    kept
}

fn thin_path(path: &mut Vec<Vertex>, tolerance: f64, least: usize) {
    let mut kept: Vec<Vertex> = Vec::with_capacity(path.len());
    for (at, &vertex) in path.iter().enumerate() {
        let (left, can_spare) = (path.len() - at, kept.len() + path.len() - at > least);
        let is_repeat = |last: &Vertex| {
            if tolerance > 0.0 {
                last.distance(vertex) <= tolerance
            } else {
                *last == vertex
            }
        };
        if can_spare && kept.last().is_some_and(is_repeat) {
            if left > 1 || tolerance <= 0.0 {
                continue;
            }
            kept.truncate(1.max(kept.len() - 1));
        }
        kept.push(vertex);
    }
    *path = kept;
}

/// Chaikin's smoothing, which cuts each corner at a quarter of its edges. Lines always keep their ends.
pub(crate) fn smooth(root: &mut Part, rounds: u32, keeps_ends: bool) -> Result<()> {
    must_hold(root.vertices().count() as f64 * 2_f64.powi(rounds as i32))?;
    for leaf in root.leaves_mut() {
        let keeps_ends = keeps_ends || matches!(leaf, Part::Line(_));
        for path in leaf.paths_mut().into_iter().filter(|path| path.len() > 1) {
            for _ in 0..rounds {
                let cut =
                    |[from, to]: &[Vertex; 2]| [from.toward(*to, 0.25), from.toward(*to, 0.75)];
                let mut smoother = path.array_windows().flat_map(cut).collect_vec();
                let last = smoother.len() - 1;
                match keeps_ends {
                    true => (smoother[0], smoother[last]) = (path[0], path[path.len() - 1]),
                    false => smoother.push(smoother[0]),
                }
                *path = smoother;
            }
        }
    }
    Ok(())
}
