//! Decides which plans to try, and keeps the cheapest.
//!
//! Dynamic programming over connected sets of leaves builds bushy plans, as Mamoulis and Papadias
//! do. Filter and refinement are separate steps, as Park, Lee, Lee and Chung propose, so each set
//! keeps two plans: its best with all refined, and its best with refinements left for later.

use std::sync::Arc;

use datafusion::common::HashMap;
use geofed_shared::Result;
use itertools::Itertools;

use super::fetch::output_cost;
use super::site_join::SiteJoins;
use super::{EdgeFrom, Node, Op, Problem, joins};
use crate::cost::Cost;
use crate::graph::{Edge, Set, Test};
use crate::settings::{JoinMethod, RefineWhen};

/// Past this many leaves the search is greedy.
const MOST_EXHAUSTIVE: usize = 10;

/// Of the edges between two parts, so many of the most selective are tried.
const EDGES_TRIED: usize = 2;

pub(crate) fn best_plan(problem: &Problem<'_>) -> Result<Arc<Node>> {
    let search = Search {
        problem,
        site_joins: SiteJoins::new(problem),
    };
    let mut parts = search.leaves();
    if !problem.settings.join_order.is_empty() {
        parts = Vec::from_iter(search.in_forced_order(parts));
    } else if parts.len() <= MOST_EXHAUSTIVE {
        parts = search.exhaustively(&parts);
    }
    let plan = search.greedily(parts).refined;
    plan.filter(|plan| plan.cost.total() < f64::INFINITY)
        .ok_or_else(|| problem.conflict())
}

struct Search<'p, 'a> {
    problem: &'p Problem<'a>,
    site_joins: SiteJoins<'p, 'a>,
}

/// What ties two parts together, closest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Connection {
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
    refined: Option<Arc<Node>>,
    /// With its rank, which counts half of the refinement that it still owes.
    deferred: Option<(f64, Arc<Node>)>,
}

impl Best {
    fn plans(&self) -> impl Iterator<Item = &Arc<Node>> + Clone {
        self.refined
            .iter()
            .chain(self.deferred.iter().map(|(_, node)| node))
    }

    fn total(&self) -> f64 {
        self.refined
            .as_ref()
            .map_or(f64::MAX, |node| node.cost.total())
    }

    /// Whether a plan that costs at least `floor` could be kept.
    fn can_improve(&self, floor: Cost) -> bool {
        self.refined.is_none() || floor.total() < self.total()
    }

    fn inputs(&self) -> Set {
        self.plans().next().map_or(Set::EMPTY, |node| node.inputs)
    }
}

impl Search<'_, '_> {
    fn leaves(&self) -> Vec<Best> {
        let problem = self.problem;
        let known = problem.intermediates.iter().enumerate().map(|(at, known)| {
            let op = Op::Intermediate(at);
            let mut node = problem.node(op, &[], known.inputs, known.applied, Cost::default());
            (node.boxes, node.values) = (known.boxes, known.values);
            Some(node)
        });
        let unread = problem.unread.iter();
        let unread = unread.map(|input| self.site_joins.node(None, Set::of(input)));
        let best = |node| {
            let mut best = Best::default();
            self.offer(node, &mut best);
            best
        };
        known.chain(unread).map(best).collect()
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
            self.offer(self.site_joins.node(None, inputs[set]), &mut best);
            is_half[set] = best.refined.is_some() || self.site_joins.can_read(inputs[set]);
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

    /// Keeps joining two parts: of those with the closest connection, the cheapest to join.
    fn greedily(&self, mut parts: Vec<Best>) -> Best {
        let mut joins = HashMap::new();
        while parts.len() > 1 {
            let mut rank = |a: &Best, b: &Best| {
                let connection = self.connection(a.inputs(), b.inputs());
                let cost = match connection {
                    Connection::Edge | Connection::Condition => *joins
                        .entry((a.inputs(), b.inputs()))
                        .or_insert_with(|| self.pair(a, b).total()),
                    Connection::Nothing => a.total() + b.total(),
                };
                (connection, cost)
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

    fn connection(&self, left: Set, right: Set) -> Connection {
        let spans = |inputs: Set| inputs.meets(left) && inputs.meets(right);
        let mut due = self.problem.due(left | right).iter();
        if self.problem.edges.iter().any(|(_, ends)| spans(*ends)) {
            Connection::Edge
        } else if due.any(|condition| spans(self.problem.conjunction.conditions[condition].inputs))
        {
            Connection::Condition
        } else {
            Connection::Nothing
        }
    }

    fn in_forced_order(&self, mut parts: Vec<Best>) -> Option<Best> {
        let position = |input: usize| {
            self.problem.settings.join_order.iter().position(|alias| {
                alias.eq_ignore_ascii_case(&self.problem.graph.inputs[input].alias)
            })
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
        self.offer(
            self.site_joins.node(None, left.inputs() | right.inputs()),
            &mut best,
        );
        if best.refined.is_none() {
            for (left, right) in left.plans().cartesian_product(right.plans()) {
                self.offer(Some(joins::cross(self.problem, left, right)), &mut best);
            }
        }
        best
    }

    /// Keeps `node`, or its refinement, where that is the best so far.
    fn offer(&self, node: Option<Node>, best: &mut Best) {
        let Some(mut node) = node.filter(|node| best.can_improve(node.cost)) else {
            return;
        };
        let pending = self.problem.due(node.inputs) - node.applied;
        if !pending.is_empty() {
            let deferred = Arc::new(node);
            node = joins::refine(self.problem, &deferred, pending);
            let rank = (deferred.cost.total() + node.cost.total()) / 2.0;
            if self.problem.settings.refine_when != Some(RefineWhen::Early)
                && best
                    .deferred
                    .as_ref()
                    .is_none_or(|(known, _)| rank < *known)
            {
                best.deferred = Some((rank, deferred));
            }
        }
        if node.inputs == self.problem.all {
            node.cost = node.cost + output_cost(self.problem, &node);
        }
        if best.can_improve(node.cost) {
            best.refined = Some(Arc::new(node));
        }
    }

    /// Offers each way to join two parts along an edge.
    fn combine(&self, parts: [(&Best, Set); 2], best: &mut Best) {
        let has_plan = parts.map(|(part, _)| part.refined.is_some());
        if !has_plan.contains(&true) {
            return;
        }
        let crossing = self
            .problem
            .edges
            .iter()
            .filter(|(_, ends)| parts.iter().all(|(_, inputs)| ends.meets(*inputs)));
        for (tried, &(condition, _)) in crossing.take(EDGES_TRIED).enumerate() {
            let edge = self.problem.edge(condition).0;
            for from in [0, 1] {
                let is_forward = parts[0].1.contains(edge.sides[from].input);
                if is_forward || !self.keeps_order(edge) {
                    let [near, far] = if is_forward {
                        parts
                    } else {
                        [parts[1], parts[0]]
                    };
                    self.follow(EdgeFrom { condition, from }, near.0, far, tried == 0, best);
                }
            }
        }
    }

    /// A forced order gives way where an edge may have to be followed against it.
    fn keeps_order(&self, edge: &Edge) -> bool {
        !self.problem.settings.join_order.is_empty()
            && !matches!(edge.test, Test::Nearest { .. })
            && !edge.sides.iter().any(|side| side.restriction.applies())
    }

    /// Offers each way to follow an edge in one direction. Tuples that both parts have already are
    /// joined along the most selective edge alone, unless that gave no plan.
    fn follow(
        &self,
        along: EdgeFrom,
        near: &Best,
        (far, inputs): (&Best, Set),
        is_most_selective: bool,
        best: &mut Best,
    ) {
        let edge = self.problem.edge(along.condition).0;
        let [own, target] = [along.from, 1 - along.from].map(|side| edge.sides[side].input);
        // A join at the coordinator mostly costs the same from either side.
        let is_mirror = along.from == 1
            && !self.keeps_order(edge)
            && !matches!(edge.test, Test::Nearest { .. })
            && self.problem.settings.join_method != Some(JoinMethod::SlotIndex);
        let may_probe = inputs.len() == 1 && self.problem.unread.contains(target);
        // A node that asks a site costs at least this much more than its inputs.
        let asking = self.problem.costs.links[target].round_trip();
        for near in near.plans() {
            if best.can_improve(near.cost + asking) {
                self.offer(self.site_joins.node(Some((near, own)), inputs), best);
                self.offer(
                    may_probe
                        .then(|| joins::probe(self.problem, near, along))
                        .flatten(),
                    best,
                );
            }
            if !is_most_selective && best.refined.is_some() {
                continue;
            }
            for far in far.plans() {
                let both = near.cost.beside(far.cost);
                if !is_mirror && best.can_improve(both) {
                    self.offer(joins::join_here(self.problem, near, far, along), best);
                }
                if best.can_improve(both + asking) {
                    self.offer(joins::join_at_site(self.problem, near, far, along), best);
                }
            }
        }
    }
}
