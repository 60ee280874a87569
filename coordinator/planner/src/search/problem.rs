//! What the search works on: one conjunction, the results that exist already, and the estimates.

use geofed_logical::restriction::conflict;
use geofed_shared::Error;
use itertools::Itertools;

use super::size::Sizes;
use super::{EdgeFrom, Node, Op};
use crate::cost::{Cost, CostModel, FORBIDDEN};
use crate::estimate::{EdgeEstimate, Estimates, Observed};
use crate::graph::{Conjunction, Edge, Graph, Operand, Set, Source};
use crate::settings::{JoinMethod, RefineWhen, Settings};

/// The rows that an input which is not remote is taken to have, before it has been computed.
const GUESSED_ROWS: f64 = 100.0;

/// A conjunction, and its place in its graph.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub graph: &'a Graph,
    pub phase: usize,
    pub conjunction: &'a Conjunction,
    pub settings: &'a Settings,
}

/// Tuples that an earlier round or phase has given, or will give.
#[derive(Clone, Default)]
pub struct Intermediate {
    pub inputs: Set,
    /// The conditions that hold for them.
    pub applied: Set,
    /// The inputs whose boxes, and whose shapes or keys, the coordinator holds.
    pub boxes: Set,
    pub values: Set,
    pub tuples: f64,
    /// They are still to be read, so more columns can come with them.
    pub is_future: bool,
}

pub(crate) struct Problem<'a> {
    pub(crate) graph: &'a Graph,
    pub(crate) phase: usize,
    pub(crate) conjunction: &'a Conjunction,
    pub(crate) settings: &'a Settings,
    pub(crate) estimates: Estimates<'a>,
    pub(crate) costs: CostModel<'a>,
    pub(crate) observed: Observed,
    pub(crate) intermediates: Vec<Intermediate>,
    pub(crate) unread: Set,
    pub(crate) all: Set,
    /// The conditions that are not derived.
    pub(crate) stated: Set,
    /// The conditions that can join, with their two inputs: stated ones first, most selective first.
    pub(crate) edges: Vec<(usize, Set)>,
    pub(super) sizes: Sizes,
}

impl<'a> Problem<'a> {
    pub(crate) fn new(
        task: Task<'a>,
        intermediates: Vec<Intermediate>,
        observed: Observed,
    ) -> Self {
        let Task {
            graph,
            phase,
            conjunction,
            settings,
        } = task;
        let conditions = &conjunction.conditions;
        let estimates = Estimates::new(&graph.inputs, conjunction, &observed, settings);
        let read: Set = intermediates.iter().map(|known| known.inputs).collect();
        let unread = conjunction.scanned() - read;
        let joining = conditions
            .iter()
            .positions(|condition| condition.edge.as_ref().is_some_and(Edge::joins));
        let rank = |at: usize| {
            let estimate = estimates.edges[at].as_ref();
            f64::from(conditions[at].derived) * 2.0 + estimate.map_or(1.0, |edge| edge.selectivity)
        };
        let edges = joining
            .sorted_by(|a, b| rank(*a).total_cmp(&rank(*b)))
            .map(|at| (at, conditions[at].inputs))
            .collect();
        Self {
            graph,
            phase,
            conjunction,
            settings,
            costs: CostModel::new(&graph.inputs, settings),
            estimates,
            observed,
            intermediates,
            unread,
            all: read | unread,
            stated: conditions.iter().positions(|c| !c.derived).collect(),
            edges,
            sizes: Sizes::default(),
        }
    }

    /// Before anything has run: what is not remote, and the other side of a full join, are guessed.
    pub(crate) fn ahead(
        task: Task<'a>,
        mut known: Vec<Intermediate>,
        mut observed: Observed,
    ) -> Self {
        let present = task.conjunction.scanned() | known.iter().map(|known| known.inputs).collect();
        for input in (task.graph.phases[task.phase].new - present).iter() {
            if !matches!(task.graph.inputs[input].source, Source::Measured) {
                observed.rows.insert(input, GUESSED_ROWS);
                known.push(Intermediate {
                    inputs: Set::of(input),
                    tuples: GUESSED_ROWS,
                    ..Intermediate::default()
                });
            }
        }
        Self::new(task, known, observed)
    }

    /// A task of a later phase, which starts from the estimate of this one's plan.
    pub(crate) fn after(&self, plan: &Node, task: Task<'a>) -> Self {
        let mut observed = self.observed.clone();
        let rows = plan
            .inputs
            .iter()
            .map(|input| (input, plan.distinct(input)));
        observed.rows.extend(rows);
        let known = Intermediate {
            inputs: plan.inputs,
            tuples: plan.tuples(),
            is_future: true,
            ..Intermediate::default()
        };
        Self::ahead(task, vec![known], observed)
    }

    /// The edge of a condition that is known to have one.
    pub(crate) fn edge(&self, condition: usize) -> (&'a Edge, &EdgeEstimate) {
        let edge = &self.conjunction.conditions[condition].edge;
        match (edge, &self.estimates.edges[condition]) {
            (Some(edge), Some(estimate)) => (edge, estimate),
            _ => unreachable!("only edges are joined along"),
        }
    }

    /// The operand that a join starts from.
    pub(crate) fn operand(&self, along: EdgeFrom) -> &'a Operand {
        &self.edge(along.condition).0.sides[along.from]
    }

    /// The conditions over `inputs` that must hold in the end.
    pub(crate) fn due(&self, inputs: Set) -> Set {
        let is_over = |at: &usize| self.conjunction.conditions[*at].inputs.is_subset(inputs);
        self.stated.iter().filter(is_over).collect()
    }

    /// A node over the tuples of `children` and the rows of `new`, which applies `applied`.
    pub(super) fn node(
        &self,
        op: Op,
        children: &[&Node],
        new: Set,
        applied: Set,
        own: Cost,
    ) -> Node {
        let union = |of: fn(&Node) -> Set| children.iter().map(|child| of(child)).collect::<Set>();
        let inputs = new | union(|child| child.inputs);
        let applied = applied | union(|child| child.applied);
        let is_too_early = |child: &&Node| {
            matches!(child.op, Op::Refine(..))
                && self.settings.refine_when == Some(RefineWhen::Late)
        };
        let below = children
            .iter()
            .fold(Cost::default(), |cost, child| cost.beside(child.cost));
        Node {
            op,
            inputs,
            applied,
            boxes: union(|child| child.boxes),
            values: union(|child| child.values),
            size: self.sizes.of(self, inputs, applied),
            cost: below + own + FORBIDDEN.only_if(children.iter().any(is_too_early)),
        }
    }

    /// The penalty of a method when a setting forces another.
    pub(super) fn unless_forced(&self, method: JoinMethod) -> Cost {
        FORBIDDEN.only_if(
            self.settings
                .join_method
                .is_some_and(|forced| forced != method),
        )
    }

    /// The error for when the custodians' policies leave no plan.
    pub(super) fn conflict(&self) -> Error {
        let edges = self.conjunction.conditions.iter().flat_map(|c| &c.edge);
        conflict(
            edges
                .flat_map(|edge| &edge.sides)
                .map(|operand| &operand.restriction),
        )
    }
}
