//! The distinct pairs of one edge among some tuples, and what is known of each.

use geofed_planner::cost::Placement;
use geofed_planner::graph::Edge;
use geofed_planner::settings::Technique;
use geofed_shared::Result;
use geofed_shared::interrupt::in_parallel;
use geofed_shared::relation::Predicate;
use geofed_shared::serving::compute_for;
use itertools::Itertools;

use crate::context::SliceContext;
use crate::rows::Tuples;
use crate::rows::boxes::{Extent, OperandRows};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Decided(bool),
    Open(Placement),
}

pub(super) struct Candidates<'a> {
    pub(super) cx: &'a SliceContext<'a>,
    pub(super) edge: &'a Edge,
    pub(super) predicate: &'a Predicate,
    /// The distinct rows of each side.
    pub(super) sides: [OperandRows<'a>; 2],
    /// For each of those rows. Empty if the filter is switched off.
    extents: [Vec<Option<Extent>>; 2],
    /// Positions among those rows.
    pairs: Vec<[u32; 2]>,
    /// For each tuple, its pair.
    of_tuple: Vec<u32>,
    states: Vec<State>,
}

impl<'a> Candidates<'a> {
    /// The tuples must have their boxes, unless the filter is switched off.
    pub(super) fn new(
        cx: &'a SliceContext<'a>,
        edge: &'a Edge,
        predicate: &'a Predicate,
        tuples: &Tuples,
    ) -> Result<Self> {
        let columns = edge.sides.each_ref().map(|side| tuples.column(side.input));
        let inputs = edge.sides.iter().map(|side| side.input).collect();
        let (firsts, of_tuple) = compute_for(tuples.len(), || tuples.group(inputs));
        let pair = |first: &u32| {
            columns
                .each_ref()
                .map(|column| column.positions()[*first as usize])
        };
        let sides = edge
            .sides
            .each_ref()
            .map(|side| OperandRows::of(cx, side, tuples));
        Ok(Self {
            extents: match cx.settings.allows(Technique::Filter) {
                true => [sides[0].extents()?, sides[1].extents()?],
                false => Default::default(),
            },
            pairs: firsts.iter().map(pair).collect(),
            states: vec![State::Open(Placement::Coordinator); firsts.len()],
            cx,
            edge,
            predicate,
            sides,
            of_tuple,
        })
    }

    /// The undecided pairs that are to be tested at that place. All begin at the coordinator.
    pub(super) fn open(&self, placement: Placement) -> Vec<usize> {
        self.states
            .iter()
            .positions(|state| *state == State::Open(placement))
            .collect()
    }

    /// The position of a pair's row among the rows of its side.
    pub(super) fn member(&self, pair: usize, side: usize) -> usize {
        self.pairs[pair][side] as usize
    }

    /// The distinct rows of one side of some pairs, as positions.
    pub(super) fn members(&self, pairs: &[usize], side: usize) -> Vec<usize> {
        let mut is_member = vec![false; self.sides[side].rows.len()];
        pairs
            .iter()
            .for_each(|pair| is_member[self.member(*pair, side)] = true);
        is_member.iter().positions(|is_member| *is_member).collect()
    }

    /// One side of some pairs.
    pub(super) fn operand(&self, pairs: &[usize], side: usize) -> OperandRows<'a> {
        self.sides[side].take(self.members(pairs, side))
    }

    pub(super) fn extent(&self, pair: usize, side: usize) -> Option<Extent> {
        *self.extents[side].get(self.member(pair, side))?
    }

    pub(super) fn bytes(&self, member: usize, side: usize) -> f64 {
        let extent = self.extents[side].get(member).copied().flatten();
        extent.map_or(0.0, |extent| extent.bytes.into())
    }

    pub(super) fn place(&mut self, pairs: &[usize], placement: Placement) {
        pairs
            .iter()
            .for_each(|pair| self.states[*pair] = State::Open(placement));
    }

    pub(super) fn decide(&mut self, results: impl IntoIterator<Item = (usize, bool)>) {
        results
            .into_iter()
            .for_each(|(pair, holds)| self.states[pair] = State::Decided(holds));
    }

    /// Decides the open pairs for which `settle` has an answer.
    pub(super) fn settle(&mut self, settle: impl Fn(&Self, usize) -> Option<bool> + Sync) {
        let open = self.open(Placement::Coordinator);
        let results: Vec<_> = compute_for(open.len(), || {
            in_parallel(open.len(), 1024, |at| Ok(settle(self, open[at]))).unwrap_or_default()
        });
        self.decide(
            open.into_iter()
                .zip(results)
                .filter_map(|(pair, holds)| Some((pair, holds?))),
        );
    }

    /// Orders the edges: a test takes about as long as its smaller shape is large.
    pub(super) fn work_here(&self) -> u64 {
        let smaller = |pair| {
            let extents = (0..2).filter_map(|side| self.extent(pair, side));
            extents
                .map(|extent| u64::from(extent.bytes))
                .min()
                .unwrap_or(1)
        };
        self.open(Placement::Coordinator)
            .into_iter()
            .map(smaller)
            .sum()
    }

    /// Marks the tuples whose pair has failed as no longer alive.
    pub(super) fn remove_failed(&self, alive: &mut [bool]) {
        for (alive, pair) in alive.iter_mut().zip(&self.of_tuple) {
            *alive &= self.states[*pair as usize] != State::Decided(false);
        }
    }

    /// Drops the pairs that no living tuple has, and follows the tuples to the stores that hold their
    /// values by now.
    pub(super) fn keep_needed(&mut self, alive: &[bool], tuples: &Tuples) {
        self.sides = self
            .edge
            .sides
            .each_ref()
            .map(|side| OperandRows::of(self.cx, side, tuples));
        let mut is_needed = vec![false; self.pairs.len()];
        for (alive, pair) in alive.iter().zip(&self.of_tuple) {
            is_needed[*pair as usize] |= *alive;
        }
        self.decide(
            is_needed
                .iter()
                .positions(|is_needed| !is_needed)
                .map(|pair| (pair, false)),
        );
    }
}
