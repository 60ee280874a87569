//! The size of a join of several inputs, which does not depend on their order.

use itertools::Itertools;

use super::{Planner, Size, Step};
use crate::plan::body::Test;
use crate::plan::set::Set;

impl Planner<'_> {
    /// The conditions over `inputs` that must hold in the end.
    pub(crate) fn due(&self, inputs: Set) -> Set {
        self.stated
            .iter()
            .filter(|condition| self.body.conditions[*condition].inputs.is_subset(inputs))
            .collect()
    }

    /// Of the tuples over `inputs` for which the conditions `done` hold, and the boxes of the rest.
    pub(super) fn size(&self, inputs: Set, done: Set) -> Size {
        let (mut size, due) = self
            .sizes
            .lock()
            .entry(inputs)
            .or_insert_with(|| (self.exact_size(inputs), self.due(inputs)))
            .clone();
        size.surplus = (due - done)
            .iter()
            .map(|condition| 1.0 / self.estimates.hits[condition])
            .product();
        size
    }

    /// The distinct rows of an input in a step's tuples.
    pub(crate) fn distinct(&self, step: &Step, input: usize) -> f64 {
        (step.size.distinct[input] * step.size.surplus).min(self.estimates.rows[input])
    }

    /// The most selective edges that link the leaves multiply out. Any other closes a cycle.
    fn exact_size(&self, inputs: Set) -> Size {
        let known = self
            .known
            .iter()
            .filter(|known| known.inputs.is_subset(inputs));
        let unread = self
            .body
            .scans
            .iter()
            .map(|scan| scan.input)
            .filter(|input| inputs.contains(*input) && self.unread.contains(*input));
        let leaves = known
            .clone()
            .map(|known| (known.inputs, known.tuples))
            .chain(unread.map(|input| (Set::of(input), self.estimates.rows[input])));
        let (mut groups, sizes): (Vec<Set>, Vec<f64>) = leaves.unzip();
        let done: Set = known.map(|known| known.done).collect();
        let pending = self.due(inputs) - done;
        let mut log_size: f64 = sizes
            .into_iter()
            .chain(
                pending
                    .iter()
                    .map(|condition| self.estimates.hits[condition]),
            )
            .map(f64::ln)
            .sum();

        let crossing = self.edges.iter().filter(|(_, ends)| {
            ends.is_subset(inputs) && !groups.iter().any(|group| ends.is_subset(*group))
        });
        let crossing = crossing.copied().collect_vec();
        for &(condition, ends) in &crossing {
            let linked = groups
                .extract_if(.., |group| group.meets(ends))
                .collect_vec();
            let group = linked.iter().copied().collect();
            log_size += match linked.len() {
                2 => self.edge(condition).1.selectivity.max(1e-30).ln(),
                _ if self.body.conditions[condition].derived => 0.0,
                _ => self.closing_share(condition, group).ln(),
            };
            groups.push(group);
        }
        let exact = log_size.clamp(-10.0, 200.0).exp();

        let rows = &self.estimates.rows;
        let mut distinct = rows.iter().map(|rows| rows.min(exact)).collect_vec();
        for &(condition, _) in crossing.iter().chain(&crossing) {
            let (edge, estimate) = self.edge(condition);
            for (own, other) in [(0, 1), (1, 0)] {
                let (input, partner) = (edge.sides[own].input, edge.sides[other].input);
                let share = estimate.sides[own]
                    .reached(distinct[partner] / rows[partner])
                    .0;
                distinct[input] = distinct[input].min(rows[input] * share);
            }
        }
        Size {
            exact,
            distinct: distinct.into(),
            surplus: 1.0,
        }
    }

    /// Two boxes that both meet a third lie near each other already. They meet with a chance that
    /// falls as the third grows.
    fn closing_share(&self, closing: usize, group: Set) -> f64 {
        let (edge, estimate) = self.edge(closing);
        if !matches!(edge.test, Test::Spatial { .. }) {
            return estimate.selectivity.max(1e-30);
        }
        let ends = self.body.conditions[closing].inputs;
        let others = self
            .edges
            .iter()
            .filter(|(_, inputs)| inputs.is_subset(group) && inputs.meets(ends))
            .flat_map(|(other, _)| {
                let (edge, estimate) = self.edge(*other);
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
}
