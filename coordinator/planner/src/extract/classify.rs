//! Sorts the conditions of a phase into conjunctions, with one conjunction for each case of an OR that joins.

use datafusion::common::Result;
use datafusion::logical_expr::utils::{conjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator};
use geofed_shared::geometry::{BoxRelation, Space};
use itertools::Itertools;

use crate::graph::Inputs;
use crate::graph::Set;
use crate::graph::{Condition, Conjunction, Edge, Operand, Scan, Test};
use crate::reason::{Reasoner, Related};
use crate::settings::{Settings, Technique};
use geofed_logical::expr::{any, is_spatial_call};

/// ORs multiply out to at most this many conjunctions. Past it an OR is one check over all pairs.
const MOST_CONJUNCTIONS: usize = 16;

pub(super) struct Classifier<'a> {
    pub(super) inputs: &'a Inputs,
    pub(super) settings: &'a Settings,
    /// The inputs whose rows these conditions may remove at their sites.
    pub(super) new: Set,
}

impl Classifier<'_> {
    /// Bodies whose union holds the tuples that meet all `conjuncts`.
    pub(super) fn conjunctions(&self, conjuncts: Vec<Expr>) -> Result<Vec<Conjunction>> {
        let (mut open, mut conjunctions) = (vec![conjuncts], Vec::new());
        while let Some(conjuncts) = open.pop() {
            let Some(mut conjuncts) = self.reasoner().simplify(conjuncts)? else {
                continue;
            };
            let Some(conjunction) = self.sort(&conjuncts)? else {
                continue;
            };
            let room = MOST_CONJUNCTIONS - conjunctions.len() - open.len();
            match conjuncts
                .iter()
                .position(|conjunct| self.divides(conjunct, &conjunction, room))
            {
                Some(at) => {
                    let divided = conjuncts.remove(at);
                    let with = |case| {
                        conjuncts
                            .iter()
                            .chain(split_conjunction(case))
                            .cloned()
                            .collect()
                    };
                    open.extend(
                        split_binary(&divided, Operator::Or)
                            .into_iter()
                            .rev()
                            .map(with),
                    );
                }
                None => conjunctions.push(conjunction),
            }
        }
        Ok(conjunctions)
    }

    /// The one conjunction of `conjuncts`, with its ORs left whole. `None` if it has no tuple.
    pub(super) fn conjunction(&self, conjuncts: Vec<Expr>) -> Result<Option<Conjunction>> {
        self.reasoner()
            .simplify(conjuncts)?
            .map_or(Ok(None), |conjuncts| self.sort(&conjuncts))
    }

    fn reasoner(&self) -> Reasoner<'_> {
        Reasoner {
            inputs: self.inputs,
            settings: self.settings,
        }
    }

    /// Whatever the setting, a site whose shapes cannot come here needs an edge to join along.
    fn filters(&self, conjunct: &Expr) -> bool {
        self.settings.allows(Technique::Filter) || self.inputs.is_guarded(conjunct)
    }

    /// Whether a conjunct is an OR that alone links some inputs, and has an edge among its cases.
    fn divides(&self, conjunct: &Expr, conjunction: &Conjunction, room: usize) -> bool {
        let cases = split_binary(conjunct, Operator::Or);
        let has_edge = |case: &&Expr| {
            split_conjunction(case)
                .into_iter()
                .any(|term| self.edge(term).is_some_and(|edge| edge.joins()))
        };
        if !(2..=room).contains(&cases.len()) || !cases.iter().any(has_edge) {
            return false;
        }
        let inputs = self.inputs.of(conjunct);
        let old: Set = (0..self.inputs.len())
            .filter(|input| !self.new.contains(*input))
            .collect();
        let links = conjunction
            .conditions
            .iter()
            .filter(|c| c.edge.as_ref().is_some_and(Edge::joins))
            .map(|c| c.inputs);
        let links = links.chain([old]).collect_vec();
        let mut reached: Set = inputs.iter().take(1).collect();
        while let Some(link) = links
            .iter()
            .find(|link| link.meets(reached) && !link.is_subset(reached))
        {
            reached = reached | *link;
        }
        !inputs.is_subset(reached) || self.new.is_empty()
    }

    fn sort(&self, conjuncts: &[Expr]) -> Result<Option<Conjunction>> {
        let derived = match conjuncts.iter().any(|conjunct| self.filters(conjunct)) {
            true => self.reasoner().derive(conjuncts)?,
            false => Some(Vec::new()),
        };
        let Some(mut derived) = derived else {
            return Ok(None);
        };
        // A site might refuse a test that the query itself does not make.
        derived.retain(|expr| {
            let mut inputs = self.inputs.of(expr).iter();
            !inputs.any(|input| self.inputs[input].restriction(expr).limits_tests)
        });
        let mut pushed = vec![Vec::new(); self.inputs.len()];
        let mut conditions = Vec::new();
        for (expr, derived) in conjuncts
            .iter()
            .map(|c| (c, false))
            .chain(derived.iter().map(|c| (c, true)))
        {
            let inputs = self.inputs.of(expr);
            match inputs.only().filter(|input| self.is_pushed(expr, *input)) {
                Some(input) => pushed[input].push(expr.clone()),
                None => conditions.push(Condition {
                    expr: expr.clone(),
                    inputs,
                    edge: self.edge(expr),
                    derived,
                }),
            }
        }
        conditions.retain(|condition| {
            !condition.derived || condition.edge.as_ref().is_some_and(Edge::joins)
        });
        self.fit(&mut conditions);
        let remote = self
            .new
            .iter()
            .filter(|input| self.inputs[*input].is_remote());
        let scan = |input: usize| Scan::new(self.inputs, input, &pushed[input]);
        let scans: Vec<Scan> = remote.map(scan).try_collect()?;
        let is_possible = scans
            .iter()
            .all(|scan| scan.live(self.inputs).next().is_some());
        Ok(is_possible.then_some(Conjunction { scans, conditions }))
    }

    /// Conditions are numbered in a [`Set`]. Any past its end become one check.
    fn fit(&self, conditions: &mut Vec<Condition>) {
        if conditions.len() >= Set::CAPACITY {
            conditions.sort_by_key(|condition| (condition.derived, condition.edge.is_none()));
            let rest = conditions
                .split_off(Set::CAPACITY - 2)
                .into_iter()
                .filter(|condition| !condition.derived);
            let check = conjunction(rest.map(|condition| condition.expr));
            conditions.extend(check.map(|expr| Condition {
                inputs: self.inputs.of(&expr),
                expr,
                edge: None,
                derived: false,
            }));
        }
    }

    fn is_pushed(&self, expr: &Expr, input: usize) -> bool {
        self.new.contains(input)
            && self.inputs[input].evaluates(expr)
            && (self.inputs[input].restriction(expr).stays_at_site
                || (self.settings.allows(Technique::Filter) || !any(expr, is_spatial_call))
                    && self.settings.fire(Technique::PushConditions))
    }

    fn edge(&self, expr: &Expr) -> Option<Edge> {
        self.inputs.of(expr).len().eq(&2).then_some(())?;
        let (a, b, test) = match (Related::of(expr), expr) {
            (Some(Related { a, b, predicate }), _) => {
                let filter = self
                    .filters(expr)
                    .then(|| self.reasoner().box_filter(&predicate))
                    .flatten();
                (a, b, Test::Spatial { predicate, filter })
            }
            (_, Expr::BinaryExpr(equal))
                if equal.op == Operator::Eq
                    && !equal.left.get_type(self.inputs.schema()).ok()?.is_nested() =>
            {
                ((*equal.left).clone(), (*equal.right).clone(), Test::Key)
            }
            _ => return None,
        };
        let mut edge = Edge {
            sides: [
                Operand::new(self.inputs, &a)?,
                Operand::new(self.inputs, &b)?,
            ],
            test,
        };
        match &mut edge.test {
            Test::Spatial { filter, .. } => {
                self.settings.fire(Technique::Decompose);
                // A box that is snapped to a grid, or drawn around arcs, may stick out of one that
                // holds its shape.
                if let Some(filter) = filter
                    && edge
                        .sides
                        .iter()
                        .any(|side| side.restriction.stays_at_site || side.space == Space::Sphere)
                {
                    filter.relation = BoxRelation::Intersects;
                }
            }
            _ if self.inputs.space(&a).is_some() => edge
                .sides
                .iter_mut()
                .for_each(|side| (side.at_site, side.boxed) = (false, false)),
            _ => {}
        }
        Some(edge)
    }
}
