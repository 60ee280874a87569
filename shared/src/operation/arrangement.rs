//! The planar graph of some linework, with the winding on each side of each strand.
//!
//! A strand runs from one node to another and meets nothing on the way. Strand `s` has two
//! halves: `2 * s` runs with it and `2 * s + 1` against it, so `half ^ 1` is the opposite one.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use geo::Coord;
use itertools::Itertools;

use super::linework::{Label, Linework, Winding};
use crate::Result;
use crate::geometry::segment::{by_angle, by_position, side};
use crate::interrupt::checkpoint;

struct Strand {
    path: usize,
    label: Label,
}

pub(super) struct Arrangement {
    linework: Linework,
    strands: Vec<Strand>,
    /// For each half: the node that it leaves, the next half clockwise around that node, and the
    /// winding on its left.
    origins: Vec<usize>,
    clockwise: Vec<usize>,
    left: Vec<Winding>,
    /// For each node, the half that leaves it last on a counterclockwise turn from east.
    last_halves: Vec<usize>,
}

impl Arrangement {
    pub(super) fn new(linework: Linework) -> Result<Self> {
        let mut arrangement = Self::of_noded(linework.noded()?);
        arrangement.wind();
        Ok(arrangement)
    }

    /// The graph of paths that are taken to meet only at their ends. It knows no windings.
    pub(super) fn of_noded(linework: Linework) -> Self {
        let strands = distinct_strands(&linework);
        let halves = 2 * strands.len();
        let mut arrangement = Self {
            linework,
            strands,
            origins: vec![0; halves],
            clockwise: vec![0; halves],
            left: vec![[0; 2]; halves],
            last_halves: vec![],
        };
        arrangement.link();
        arrangement
    }

    pub(super) fn strands(&self) -> usize {
        self.strands.len()
    }

    pub(super) fn nodes(&self) -> usize {
        self.last_halves.len()
    }

    pub(super) fn vertices(&self, strand: usize) -> &[Coord] {
        let paths = &self.linework.paths;
        paths.vertices(&paths.list[self.strands[strand].path])
    }

    pub(super) fn label(&self, strand: usize) -> Label {
        self.strands[strand].label
    }

    /// The winding to the left of a strand, and to its right.
    pub(super) fn sides(&self, strand: usize) -> [Winding; 2] {
        [self.left[2 * strand], self.left[2 * strand + 1]]
    }

    pub(super) fn origin(&self, half: usize) -> usize {
        self.origins[half]
    }

    /// The halves that leave the same node as `half`, clockwise from the next one to itself.
    pub(super) fn fan(&self, half: usize) -> impl Iterator<Item = usize> + Clone {
        let next = move |&at: &usize| (at != half).then(|| self.clockwise[at]);
        std::iter::successors(Some(self.clockwise[half]), next)
    }

    /// For each node from west to east, the halves that leave it, counterclockwise from east.
    pub(super) fn departures(&self) -> impl Iterator<Item = Vec<usize>> {
        self.last_halves.iter().map(|&last| {
            let mut halves = self.fan(last).collect_vec();
            halves.rotate_right(1);
            halves.reverse();
            halves
        })
    }

    /// The vertices along some halves, each of which begins where the last one ends.
    pub(super) fn path(&self, halves: &[usize]) -> Vec<Coord> {
        let mut path = vec![];
        for &half in halves {
            path.pop();
            match half % 2 {
                0 => path.extend(self.vertices(half / 2)),
                _ => path.extend(self.vertices(half / 2).iter().rev()),
            }
        }
        path
    }

    /// Each node's place, and the strands that end there.
    pub(super) fn stars(
        &self,
    ) -> impl Iterator<Item = (Coord, impl Iterator<Item = usize> + Clone)> {
        let star = |&half| {
            (
                self.first_edge(half)[0],
                self.fan(half).map(|half| half / 2),
            )
        };
        self.last_halves.iter().map(star)
    }

    pub(super) fn first_edge(&self, half: usize) -> [Coord; 2] {
        let vertices = self.vertices(half / 2);
        let last = vertices.len() - 1;
        match half % 2 {
            0 => [vertices[0], vertices[1]],
            _ => [vertices[last], vertices[last - 1]],
        }
    }

    fn link(&mut self) {
        let halves = (0..self.origins.len()).map(|half| (self.first_edge(half), half));
        let mut halves = halves.inspect(|_| checkpoint()).collect_vec();
        halves.sort_unstable_by(|a, b| by_position(&a.0[0], &b.0[0]));
        for star in halves.chunk_by_mut(|a, b| a.0[0] == b.0[0]) {
            checkpoint();
            // Unlike a sort, insertion survives coordinates so small that turns underflow.
            for next in 1..star.len() {
                let [origin, toward] = star[next].0;
                let at = star[..next].partition_point(|h| by_angle(origin, h.0[1], toward).is_le());
                star[at..=next].rotate_right(1);
            }
            let mut previous = star[star.len() - 1].1;
            for &mut (_, half) in star {
                self.origins[half] = self.last_halves.len();
                self.clockwise[half] = std::mem::replace(&mut previous, half);
            }
            self.last_halves.push(previous);
        }
    }

    /// One ray gives the winding outside each connected piece, and it spreads from there.
    fn wind(&mut self) {
        let easternmost = |strand| {
            let vertices = self.vertices(strand);
            let at = vertices.iter().position_max_by(|a, b| by_position(a, b));
            at.map(|at| (vertices[at], strand, at))
        };
        let mut seeds = (0..self.strands()).filter_map(easternmost).collect_vec();
        seeds.sort_unstable_by(|a, b| by_position(&b.0, &a.0));
        let mut known = vec![false; self.left.len()];
        let mut pending = vec![];
        for (point, strand, at) in seeds {
            if known[2 * strand] {
                continue;
            }
            checkpoint();
            let outside = self.linework.winding_east_of(point);
            pending.push((self.facing_east(strand, at), outside));
            while let Some((half, winding)) = pending.pop() {
                if std::mem::replace(&mut known[half], true) {
                    continue;
                }
                self.left[half] = winding;
                let (step, sign) = (self.label(half / 2).step, [1, -1][half % 2]);
                pending.push((half ^ 1, [0, 1].map(|at| winding[at] - sign * step[at])));
                pending.push((self.clockwise[half ^ 1], winding));
            }
        }
    }

    /// The half that has on its left the ground east of a piece's easternmost vertex.
    fn facing_east(&self, strand: usize, at: usize) -> usize {
        let vertices = self.vertices(strand);
        if at == 0 || at == vertices.len() - 1 {
            return self.last_halves[self.origin(2 * strand + usize::from(at != 0))];
        }
        let turns_left = side(vertices[at - 1], vertices[at], vertices[at + 1]) > 0;
        2 * strand + usize::from(turns_left)
    }
}

/// Paths that coincide become one strand. Each of their vertices is a node, so they are single edges.
fn distinct_strands(linework: &Linework) -> Vec<Strand> {
    let paths = &linework.paths;
    let mut strands: Vec<Strand> = Vec::with_capacity(paths.list.len());
    let mut edges = HashMap::with_hasher(ahash::RandomState::new());
    for (path, &label) in linework.labels.iter().enumerate() {
        checkpoint();
        if let (&[from, to], false) = (paths.vertices(&paths.list[path]), linework.keeps_twins) {
            let forward = by_position(&from, &to).is_lt();
            let ends = if forward { [from, to] } else { [to, from] };
            match edges.entry(ends.map(|end| [end.x, end.y].map(|v| (v + 0.0).to_bits()))) {
                Entry::Vacant(entry) => drop(entry.insert((strands.len(), forward))),
                Entry::Occupied(entry) => {
                    let (strand, its_way): (usize, bool) = *entry.get();
                    let (sum, sign) = (
                        &mut strands[strand].label,
                        if its_way == forward { 1 } else { -1 },
                    );
                    for operand in [0, 1] {
                        sum.step[operand] += sign * label.step[operand];
                        sum.line[operand] |= label.line[operand];
                    }
                    continue;
                }
            }
        }
        strands.push(Strand { path, label });
    }
    strands
}
