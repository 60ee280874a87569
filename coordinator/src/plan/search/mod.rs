//! The search for the cheapest plan of a body.
//!
//! Dynamic programming over connected sets of leaves builds bushy plans, as Mamoulis and Papadias
//! do. Filter and refinement are separate steps, as Park, Lee, Lee and Chung propose, so each set
//! keeps two plans: its best with all refined, and its best with refinements left for later.

pub(crate) mod cost;
mod delivery;
mod moves;
mod needs;
mod size;
mod step;
mod visit;

use std::sync::Arc;

use datafusion::common::HashMap;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use self::cost::{Cost, Costs};
pub(crate) use self::delivery::{Delivery, reply_column};
pub(crate) use self::needs::Need;
pub(crate) use self::step::{Along, Op, Placements, Size, Step, Visit};
use super::body::{Body, Edge};
use super::estimate::{EdgeEstimate, Estimates, Observed};
use super::graph::{Graph, Source};
use super::set::Set;
use super::travel::conflict;
use crate::engine::{RefineWhen, Settings};

/// Past this many leaves the search is greedy.
const MOST_EXHAUSTIVE: usize = 10;

/// Tuples that an earlier round or phase has given, or will give.
#[derive(Clone, Default)]
pub(crate) struct Known {
    pub(crate) inputs: Set,
    pub(crate) done: Set,
    pub(crate) boxes: Set,
    pub(crate) values: Set,
    pub(crate) tuples: f64,
    /// They are still to be read, so more columns can come with them.
    pub(crate) fresh: bool,
}

/// A body, and its place in its graph.
#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    pub(crate) graph: &'a Graph,
    pub(crate) phase: usize,
    pub(crate) body: &'a Body,
    pub(crate) settings: &'a Settings,
}

pub(crate) struct Planner<'a> {
    pub(crate) graph: &'a Graph,
    phase: usize,
    pub(crate) body: &'a Body,
    pub(crate) settings: &'a Settings,
    pub(crate) estimates: Estimates<'a>,
    pub(crate) costs: Costs<'a>,
    observed: Observed,
    known: Vec<Known>,
    unread: Set,
    all: Set,
    /// The conditions that are not derived.
    stated: Set,
    /// The conditions that can join, with their two inputs: stated ones first, most selective first.
    edges: Vec<(usize, Set)>,
    sizes: Mutex<HashMap<Set, (Size, Set)>>,
    routes: Mutex<visit::Routes>,
}

/// What ties two parts together, closest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    /// Only candidates are paired.
    Edge,
    /// All pairs are tested, and those that pass are held.
    Condition,
    /// All pairs are held.
    Nothing,
}

/// The plans that are kept for one set of leaves.
#[derive(Clone, Default)]
struct Best {
    refined: Option<Arc<Step>>,
    /// With its rank, which counts half of the refinement that it still owes.
    deferred: Option<(f64, Arc<Step>)>,
}

impl Best {
    fn plans(&self) -> impl Iterator<Item = &Arc<Step>> + Clone {
        self.refined
            .iter()
            .chain(self.deferred.iter().map(|(_, step)| step))
    }

    fn total(&self) -> f64 {
        self.refined
            .as_ref()
            .map_or(f64::MAX, |step| step.cost.total())
    }

    /// Whether a plan that costs at least `floor` could be kept.
    fn can_improve(&self, floor: Cost) -> bool {
        self.refined.is_none() || floor.total() < self.total()
    }

    fn inputs(&self) -> Set {
        self.plans().next().map_or(Set::EMPTY, |step| step.inputs)
    }
}

impl<'a> Planner<'a> {
    pub(crate) fn new(task: Task<'a>, known: Vec<Known>, observed: Observed) -> Self {
        let Task {
            graph,
            phase,
            body,
            settings,
        } = task;
        let estimates = Estimates::new(&graph.inputs, body, &observed, settings);
        let read: Set = known.iter().map(|known| known.inputs).collect();
        let unread = body.scans.iter().map(|scan| scan.input).collect::<Set>() - read;
        let joining = body
            .conditions
            .iter()
            .positions(|condition| condition.edge.as_ref().is_some_and(Edge::joins));
        let rank = |at: usize| {
            f64::from(body.conditions[at].derived) * 2.0
                + estimates.edges[at]
                    .as_ref()
                    .map_or(1.0, |edge| edge.selectivity)
        };
        let edges = joining
            .sorted_by(|a, b| rank(*a).total_cmp(&rank(*b)))
            .map(|at| (at, body.conditions[at].inputs))
            .collect();
        Self {
            graph,
            phase,
            body,
            settings,
            costs: Costs::new(&graph.inputs, settings),
            estimates,
            observed,
            known,
            unread,
            all: read | unread,
            stated: body
                .conditions
                .iter()
                .positions(|condition| !condition.derived)
                .collect(),
            edges,
            sizes: Mutex::default(),
            routes: Mutex::default(),
        }
    }

    /// Before anything has run: what is not remote, and the other side of a full join, are guessed.
    pub(crate) fn ahead(task: Task<'a>, mut known: Vec<Known>, observed: Observed) -> Self {
        const GUESSED_ROWS: f64 = 100.0;
        let scanned: Set = task.body.scans.iter().map(|scan| scan.input).collect();
        let present = scanned | known.iter().map(|known| known.inputs).collect();
        let is_measured =
            |input: &usize| matches!(task.graph.inputs[*input].source, Source::Measured);
        let others = (task.graph.phases[task.phase].new - present)
            .iter()
            .filter(|input| !is_measured(input));
        let others = others.map(|input| Known {
            inputs: Set::of(input),
            tuples: GUESSED_ROWS,
            ..Known::default()
        });
        let mut observed = observed;
        for other in others.collect_vec() {
            observed
                .rows
                .extend(other.inputs.iter().map(|input| (input, GUESSED_ROWS)));
            known.push(other);
        }
        Self::new(task, known, observed)
    }

    /// The edge of a condition that is known to have one.
    pub(crate) fn edge(&self, condition: usize) -> (&'a Edge, &EdgeEstimate) {
        match (
            &self.body.conditions[condition].edge,
            &self.estimates.edges[condition],
        ) {
            (Some(edge), Some(estimate)) => (edge, estimate),
            _ => unreachable!("only edges are joined along"),
        }
    }

    pub(crate) fn plan(&self) -> Result<Arc<Step>> {
        let mut parts = self.leaves();
        if !self.settings.join_order.is_empty() {
            parts = Vec::from_iter(self.in_forced_order(parts));
        } else if parts.len() <= MOST_EXHAUSTIVE {
            parts = self.exhaustively(&parts);
        }
        let plan = self
            .greedily(parts)
            .refined
            .filter(|plan| plan.cost.total() < f64::INFINITY);
        plan.ok_or_else(|| self.conflict())
    }

    /// The best plans of the largest connected sets.
    fn exhaustively(&self, leaves: &[Best]) -> Vec<Best> {
        let mut table = vec![Best::default(); 1 << leaves.len()];
        let mut inputs = vec![Set::EMPTY; table.len()];
        // Whether a set can be one half of a join.
        let mut is_half = vec![true; table.len()];
        for set in 1..table.len() {
            let first = set & set.wrapping_neg();
            if set == first {
                table[set] = leaves[set.ilog2() as usize].clone();
                inputs[set] = table[set].inputs();
                continue;
            }
            inputs[set] = inputs[first] | inputs[set - first];
            let mut best = Best::default();
            let halves = std::iter::successors(Some(set - first), |half| {
                (*half > 0).then(|| (half - 1) & (set - first))
            });
            for half in halves.filter(|half| *half > 0 && is_half[*half] && is_half[set - half]) {
                self.combine(
                    [
                        (&table[half], inputs[half]),
                        (&table[set - half], inputs[set - half]),
                    ],
                    &mut best,
                );
            }
            self.offer(self.visit(None, inputs[set]), &mut best);
            is_half[set] = best.refined.is_some() || self.is_one_visit(inputs[set]);
            table[set] = best;
        }
        let (mut left, mut parts) = (table.len() - 1, Vec::new());
        while let Some(set) = (1..table.len())
            .filter(|set| set & !left == 0 && table[*set].refined.is_some())
            .max_by_key(|set| set.count_ones())
        {
            parts.push(table[set].clone());
            left -= set;
        }
        parts
    }

    /// Keeps joining two parts: of those with the closest link, the cheapest to join.
    fn greedily(&self, mut parts: Vec<Best>) -> Best {
        let mut joins = HashMap::new();
        while parts.len() > 1 {
            let mut rank = |a: &Best, b: &Best| {
                let link = self.link(a.inputs(), b.inputs());
                let cost = match link {
                    Link::Edge | Link::Condition => *joins
                        .entry((a.inputs(), b.inputs()))
                        .or_insert_with(|| self.pair(a, b).total()),
                    Link::Nothing => a.total() + b.total(),
                };
                (link, cost)
            };
            let ranked = (0..parts.len())
                .array_combinations()
                .map(|[a, b]| (rank(&parts[a], &parts[b]), (a, b)));
            let (a, b) = ranked
                .min_by(|(a, _), (b, _)| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)))
                .map_or((0, 1), |(_, pair)| pair);
            let second = parts.remove(b);
            parts[a] = self.pair(&parts[a], &second);
        }
        parts.pop().unwrap_or_default()
    }

    fn link(&self, left: Set, right: Set) -> Link {
        let spans = |inputs: Set| inputs.meets(left) && inputs.meets(right);
        let mut due = self.due(left | right).iter();
        if self.edges.iter().any(|(_, ends)| spans(*ends)) {
            Link::Edge
        } else if due.any(|condition| spans(self.body.conditions[condition].inputs)) {
            Link::Condition
        } else {
            Link::Nothing
        }
    }

    fn in_forced_order(&self, mut parts: Vec<Best>) -> Option<Best> {
        let position = |input: usize| {
            self.settings
                .join_order
                .iter()
                .position(|alias| alias.eq_ignore_ascii_case(&self.graph.inputs[input].alias))
        };
        parts.sort_by_key(|part| {
            part.inputs()
                .iter()
                .filter_map(position)
                .min()
                .unwrap_or(usize::MAX)
        });
        parts
            .into_iter()
            .reduce(|left, right| self.pair(&left, &right))
    }

    fn pair(&self, left: &Best, right: &Best) -> Best {
        let mut best = Best::default();
        self.combine([(left, left.inputs()), (right, right.inputs())], &mut best);
        self.offer(self.visit(None, left.inputs() | right.inputs()), &mut best);
        if best.refined.is_none() {
            for (left, right) in left.plans().cartesian_product(right.plans()) {
                self.offer(Some(self.cross(left, right)), &mut best);
            }
        }
        best
    }

    /// Keeps `step`, or its refinement, where that is the best so far.
    fn offer(&self, step: Option<Step>, best: &mut Best) {
        let Some(mut step) = step.filter(|step| best.can_improve(step.cost)) else {
            return;
        };
        let pending = self.due(step.inputs) - step.done;
        if !pending.is_empty() {
            let deferred = Arc::new(step);
            step = self.refine(&deferred, pending);
            let rank = (deferred.cost.total() + step.cost.total()) / 2.0;
            if self.settings.refine_when != Some(RefineWhen::Early)
                && best
                    .deferred
                    .as_ref()
                    .is_none_or(|(known, _)| rank < *known)
            {
                best.deferred = Some((rank, deferred));
            }
        }
        if step.inputs == self.all {
            step.cost = step.cost + self.output_cost(&step);
        }
        if best.can_improve(step.cost) {
            best.refined = Some(Arc::new(step));
        }
    }

    fn conflict(&self) -> Error {
        let operands = self
            .body
            .conditions
            .iter()
            .flat_map(|condition| &condition.edge)
            .flat_map(|edge| &edge.sides);
        conflict(operands.map(|operand| &operand.restriction))
    }
}
