//! Chooses where each open pair is tested, from the true sizes of its shapes.

use geofed_shared::Result;
use itertools::Itertools;

use super::trial::{Trial, Verdict};
use crate::exec::Run;
use crate::plan::search::cost::{Cost, Load, Placement};
use crate::plan::travel::conflict;

/// A shape stays at its site if it is this many times the size of all its partners together.
const GIANT: f64 = 2.0;

impl Run<'_> {
    /// The cheapest place for the tests of some pairs, and what they cost there.
    pub(super) fn placement(
        &self,
        trial: &Trial<'_>,
        pairs: &[usize],
    ) -> Result<(Placement, Cost)> {
        let mut load = Load {
            pairs: pairs.len() as f64,
            ..Load::default()
        };
        for (side, operand) in trial.edge.sides.iter().enumerate() {
            let members = trial.members(pairs, side);
            (load.rows[side], load.bytes[side]) = (
                members.len() as f64,
                members
                    .iter()
                    .map(|member| trial.bytes(*member, side))
                    .sum(),
            );
            if !self.has_values(operand, &trial.rows(&members, side))? {
                let price = self.costs.prices[operand.input];
                load.fetch[side] = price.name(load.rows[side]) + price.bring(load.bytes[side]);
            }
        }
        Ok(self.costs.place(trial.edge, &load))
    }

    /// Places all open pairs alike, or the pairs of giant shapes apart, whichever costs less.
    pub(super) fn place(&self, trial: &mut Trial<'_>) -> Result<()> {
        let open = trial.open(Placement::Coordinator);
        if open.is_empty() {
            return Ok(());
        }
        let (placement, cost) = self.placement(trial, &open)?;
        if cost.total() == f64::INFINITY {
            return Err(conflict(
                trial.edge.sides.iter().map(|side| &side.restriction),
            ));
        }
        let mut partners = trial
            .columns
            .each_ref()
            .map(|column| vec![0.0; column.distinct().rows.len()]);
        for (pair, side) in open.iter().cartesian_product(0..2) {
            partners[side][trial.pairs[*pair][side] as usize] +=
                trial.bytes(trial.pairs[*pair][1 - side] as usize, 1 - side);
        }
        let is_giant = |pair: usize, side: usize| {
            let member = trial.pairs[pair][side] as usize;
            trial.bytes(member, side) > GIANT * partners[side][member]
        };
        let by_size = |pair: &usize| (0..2).find(|side| is_giant(*pair, *side));
        let groups = open
            .iter()
            .copied()
            .into_group_map_by(by_size)
            .into_values()
            .collect_vec();
        let mut apart = Vec::new();
        for group in groups.iter().filter(|_| groups.len() > 1) {
            apart.push(self.placement(trial, group)?);
        }
        open.iter()
            .for_each(|pair| trial.verdicts[*pair] = Verdict::Open(placement));
        if apart
            .iter()
            .map(|(_, cost)| *cost)
            .reduce(|a, b| a.beside(b))
            .is_some_and(|apart| apart.total() < cost.total())
        {
            for (group, (placement, _)) in groups.iter().zip(apart) {
                group
                    .iter()
                    .for_each(|pair| trial.verdicts[*pair] = Verdict::Open(placement));
            }
        }
        Ok(())
    }
}
