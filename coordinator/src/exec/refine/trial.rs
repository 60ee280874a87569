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

    /// Drops the pairs that no living tuple has, and kills the tuples whose pair has failed.
    pub(super) fn reconcile(&mut self, alive: &mut [bool]) {
        let mut is_needed = vec![false; self.pairs.len()];
        for (alive, pair) in alive.iter_mut().zip(&self.of_tuple) {
            *alive &= self.verdicts[*pair as usize] != Verdict::Known(false);
            is_needed[*pair as usize] |= *alive;
        }
        is_needed
            .iter()
            .positions(|is_needed| !is_needed)
            .for_each(|pair| self.verdicts[pair] = Verdict::Known(false));
    }
}
