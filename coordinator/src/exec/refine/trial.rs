//! The pairs of one edge, and what is known of each.

use std::sync::Arc;

use geofed_shared::relation::Predicate;
use itertools::Itertools;
use rayon::prelude::*;

use crate::exec::boxes::Measure;
use crate::exec::compute_for;
use crate::exec::tuples::{Column, Row};
use crate::plan::body::Edge;
use crate::plan::search::cost::Placement;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Verdict {
    Known(bool),
    Open(Placement),
}

/// The distinct pairs of one edge among the tuples.
pub(super) struct Trial<'a> {
    pub(super) edge: &'a Edge,
    pub(super) predicate: &'a Predicate,
    pub(super) columns: [Arc<Column>; 2],
    /// By side, for each distinct row.
    pub(super) measures: [Vec<Option<Measure>>; 2],
    /// Positions among the distinct rows.
    pub(super) pairs: Vec<[u32; 2]>,
    pub(super) of_tuple: Vec<u32>,
    pub(super) verdicts: Vec<Verdict>,
}

impl Trial<'_> {
    pub(super) fn open(&self, placement: Placement) -> Vec<usize> {
        self.verdicts
            .iter()
            .positions(|verdict| *verdict == Verdict::Open(placement))
            .collect()
    }

    /// The distinct rows of one side of some pairs, as positions.
    pub(super) fn members(&self, pairs: &[usize], side: usize) -> Vec<usize> {
        let mut is_member = vec![false; self.columns[side].distinct().rows.len()];
        pairs
            .iter()
            .for_each(|pair| is_member[self.pairs[*pair][side] as usize] = true);
        is_member.iter().positions(|is_member| *is_member).collect()
    }

    pub(super) fn rows(&self, members: &[usize], side: usize) -> Vec<Row> {
        members
            .iter()
            .map(|at| self.columns[side].distinct().rows[*at])
            .collect()
    }

    pub(super) fn measure(&self, pair: usize, side: usize) -> Option<Measure> {
        self.measures[side]
            .get(self.pairs[pair][side] as usize)
            .copied()
            .flatten()
    }

    pub(super) fn bytes(&self, member: usize, side: usize) -> f64 {
        self.measures[side]
            .get(member)
            .copied()
            .flatten()
            .map_or(0.0, |measure| measure.bytes.into())
    }

    /// Decides the open pairs for which `settle` has an answer.
    pub(super) fn settle(&mut self, settle: impl Fn(&Self, usize) -> Option<bool> + Sync) {
        let open = self.open(Placement::Coordinator);
        let values: Vec<_> = compute_for(open.len(), || {
            open.par_iter()
                .with_min_len(1024)
                .map(|pair| settle(self, *pair))
                .collect()
        });
        for (pair, value) in open.into_iter().zip(values) {
            self.verdicts[pair] = value.map_or(self.verdicts[pair], Verdict::Known);
        }
    }

    /// Orders the edges: a test takes about as long as its smaller shape is large.
    pub(super) fn work_here(&self) -> u64 {
        let smaller = |pair| {
            let measures = (0..2).filter_map(|side| self.measure(pair, side));
            measures
                .map(|measure| u64::from(measure.bytes))
                .min()
                .unwrap_or(1)
        };
        self.open(Placement::Coordinator)
            .into_iter()
            .map(smaller)
            .sum()
    }

    /// Kills the tuples whose pair has failed.
    pub(super) fn strike(&self, alive: &mut [bool]) {
        for (alive, pair) in alive.iter_mut().zip(&self.of_tuple) {
            *alive &= self.verdicts[*pair as usize] != Verdict::Known(false);
        }
    }

    /// Drops the pairs that no living tuple has.
    pub(super) fn prune(&mut self, alive: &[bool]) {
        let mut is_needed = vec![false; self.pairs.len()];
        for (alive, pair) in alive.iter().zip(&self.of_tuple) {
            is_needed[*pair as usize] |= *alive;
        }
        for pair in is_needed.iter().positions(|is_needed| !is_needed) {
            self.verdicts[pair] = Verdict::Known(false);
        }
    }
}
