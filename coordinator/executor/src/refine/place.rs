//! Chooses where each open pair is tested, from the true sizes of its shapes.

use geofed_logical::restriction::conflict;
use geofed_planner::cost::{Cost, Placement, Workload};
use geofed_shared::Result;
use itertools::Itertools;

use super::candidates::Candidates;

/// A shape stays at its site if it is this many times the size of all its partners together.
const GIANT: f64 = 2.0;

/// The cheapest place for the tests of some pairs, and what they cost there.
pub(super) fn cheapest(candidates: &Candidates<'_>, pairs: &[usize]) -> Result<(Placement, Cost)> {
    let costs = &candidates.cx.costs;
    let mut work = Workload {
        pairs: pairs.len() as f64,
        ..Workload::default()
    };
    for (side, operand) in candidates.edge.sides.iter().enumerate() {
        let members = candidates.members(pairs, side);
        work.rows[side] = members.len() as f64;
        work.bytes[side] = members
            .iter()
            .map(|member| candidates.bytes(*member, side))
            .sum();
        if !candidates.sides[side].take(members).has_values()? {
            let link = costs.links[operand.input];
            work.fetch[side] = link.name(work.rows[side]) + link.bring(work.bytes[side]);
        }
    }
    Ok(costs.place(candidates.edge, &work))
}

/// Places all open pairs alike, or the pairs of giant shapes apart, whichever costs less.
pub(super) fn place(candidates: &mut Candidates<'_>) -> Result<()> {
    let open = candidates.open(Placement::Coordinator);
    if open.is_empty() {
        return Ok(());
    }
    let (placement, together) = cheapest(candidates, &open)?;
    if together.total() == f64::INFINITY {
        return Err(conflict(
            candidates.edge.sides.iter().map(|side| &side.restriction),
        ));
    }
    let groups = by_giant_side(candidates, &open);
    let apart = groups.iter().filter(|_| groups.len() > 1);
    let apart: Vec<_> = apart
        .map(|group| cheapest(candidates, group))
        .try_collect()?;
    let cost = apart.iter().map(|(_, cost)| *cost).reduce(Cost::beside);
    if cost.is_some_and(|apart| apart.total() < together.total()) {
        groups
            .iter()
            .zip(apart)
            .for_each(|(group, (placement, _))| candidates.place(group, placement));
    } else {
        candidates.place(&open, placement);
    }
    Ok(())
}

/// Groups pairs by which of their sides is a giant, if either is.
fn by_giant_side(candidates: &Candidates<'_>, pairs: &[usize]) -> Vec<Vec<usize>> {
    let mut partners = candidates
        .sides
        .each_ref()
        .map(|side| vec![0.0; side.rows.len()]);
    for (pair, side) in pairs.iter().cartesian_product(0..2) {
        let partner = candidates.member(*pair, 1 - side);
        partners[side][candidates.member(*pair, side)] += candidates.bytes(partner, 1 - side);
    }
    let is_giant = |pair: usize, side: usize| {
        let member = candidates.member(pair, side);
        candidates.bytes(member, side) > GIANT * partners[side][member]
    };
    let giant_side = |pair: &usize| (0..2).find(|side| is_giant(*pair, *side));
    pairs
        .iter()
        .copied()
        .into_group_map_by(giant_side)
        .into_values()
        .collect()
}
