//! The size of a join of several inputs, which does not depend on their order.

use std::cell::RefCell;
use std::sync::Arc;

use datafusion::common::HashMap;
use itertools::Itertools;

use super::Problem;
use crate::graph::{Set, Test};

#[derive(Clone)]
pub(super) struct Size {
    /// The tuples once no condition is pending.
    exact: f64,
    /// For each input: its distinct rows in those tuples, and all its rows.
    rows: Arc<[(f64, f64)]>,
    /// Candidates for each tuple that will stay.
    surplus: f64,
}

impl Size {
    pub(super) fn tuples(&self) -> f64 {
        self.exact * self.surplus
    }

    pub(super) fn distinct(&self, input: usize) -> f64 {
        let (distinct, all) = self.rows[input];
        (distinct * self.surplus).min(all)
    }
}

/// Remembers the size of each set of inputs, and the conditions that are due there.
#[derive(Default)]
pub(super) struct Sizes(RefCell<HashMap<Set, (Size, Set)>>);

impl Sizes {
    /// Of the tuples over `inputs` that meet the conditions `applied`, and the filters of the rest.
    pub(super) fn of(&self, problem: &Problem<'_>, inputs: Set, applied: Set) -> Size {
        let compute = || (exact_size(problem, inputs), problem.due(inputs));
        let (mut size, due) = self
            .0
            .borrow_mut()
            .entry(inputs)
            .or_insert_with(compute)
            .clone();
        let pending = (due - applied).iter();
        size.surplus = pending.map(|at| 1.0 / problem.estimates.hits[at]).product();
        size
    }
}

/// The most selective edges that link the leaves multiply out. Any other closes a cycle.
fn exact_size(problem: &Problem<'_>, inputs: Set) -> Size {
    let (rows, hits) = (&problem.estimates.rows, &problem.estimates.hits);
    let known = problem.intermediates.iter();
    let known = known.filter(|known| known.inputs.is_subset(inputs));
    let unread = (inputs & problem.unread).iter();
    let leaves = known
        .clone()
        .map(|known| (known.inputs, known.tuples))
        .chain(unread.map(|input| (Set::of(input), rows[input])));
    let (mut groups, sizes): (Vec<Set>, Vec<f64>) = leaves.unzip();
    let pending = problem.due(inputs) - known.map(|known| known.applied).collect();
    let factors = sizes.into_iter().chain(pending.iter().map(|at| hits[at]));
    let mut log_size: f64 = factors.map(f64::ln).sum();

    let crossing = problem.edges.iter().filter(|(_, ends)| {
        ends.is_subset(inputs) && !groups.iter().any(|group| ends.is_subset(*group))
    });
    let crossing = crossing.copied().collect_vec();
    for &(condition, ends) in &crossing {
        let linked = groups
            .extract_if(.., |group| group.meets(ends))
            .collect_vec();
        let group = linked.iter().copied().collect();
        log_size += match linked.len() {
            2 => problem.edge(condition).1.selectivity.max(1e-30).ln(),
            _ if problem.conjunction.conditions[condition].derived => 0.0,
            _ => closing_share(problem, condition, group).ln(),
        };
        groups.push(group);
    }
    let exact = log_size.clamp(-10.0, 200.0).exp();

    let mut distinct = rows.iter().map(|rows| rows.min(exact)).collect_vec();
    for &(condition, _) in crossing.iter().chain(&crossing) {
        let (edge, estimate) = problem.edge(condition);
        for (own, other) in [(0, 1), (1, 0)] {
            let (input, partner) = (edge.sides[own].input, edge.sides[other].input);
            let (share, _) = estimate.sides[own].reached(distinct[partner] / rows[partner]);
            distinct[input] = distinct[input].min(rows[input] * share);
        }
    }
    Size {
        exact,
        rows: distinct.into_iter().zip(rows.iter().copied()).collect(),
        surplus: 1.0,
    }
}

/// Two boxes that both meet a third lie near each other already. They meet with a chance that
/// falls as the third grows.
fn closing_share(problem: &Problem<'_>, closing: usize, group: Set) -> f64 {
    let (edge, estimate) = problem.edge(closing);
    if !matches!(edge.test, Test::Spatial { .. }) {
        return estimate.selectivity.max(1e-30);
    }
    let ends = problem.conjunction.conditions[closing].inputs;
    let others = problem
        .edges
        .iter()
        .filter(|(_, inputs)| inputs.is_subset(group) && inputs.meets(ends))
        .flat_map(|(other, _)| {
            let (edge, estimate) = problem.edge(*other);
            edge.sides
                .iter()
                .zip(&estimate.sides)
                .filter(|(side, _)| !ends.contains(side.input))
                .map(|(_, side)| side.extent)
        });
    let middle = others
        .min_by(|a, b| (a[0] * a[1]).total_cmp(&(b[0] * b[1])))
        .unwrap_or_default();
    let along = |axis: usize| {
        let own = estimate.sides[0].extent[axis] + estimate.sides[1].extent[axis];
        if middle[axis] > 0.0 {
            own / (own + middle[axis])
        } else {
            1.0
        }
    };
    (along(0) * along(1)).max(estimate.selectivity).max(1e-30)
}
