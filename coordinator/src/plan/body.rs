//! A conjunction of conditions, sorted by where each can be applied: the generalized filter's
//! attribute conditions go to the sites, edges join two inputs, and checks are what remains.

use datafusion::common::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::{conjunction, split_binary, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use geofed_shared::geometry::{BoxRelation, Space, Srid};
use geofed_shared::protocol::{Expr as SiteExpr, Oid, Selection};
use geofed_shared::relation::{BoxFilter, Predicate};
use itertools::Itertools;

use super::expressions::{any, is_spatial_call, is_strict};
use super::graph::{Branch, Input, Inputs};
use super::reason::{Reasoner, Related};
use super::set::Set;
use super::term::{Facet, Term};
use super::travel::Restriction;
use crate::engine::{Settings, Technique};
use crate::sql::srid;

/// ORs multiply out to at most this many bodies. Past it an OR is one check over all pairs.
const MOST_BODIES: usize = 16;

pub(crate) struct Body {
    /// One for each remote input that the body reads.
    pub(crate) scans: Vec<Scan>,
    pub(crate) conditions: Vec<Condition>,
}

pub(crate) struct Scan {
    pub(crate) input: usize,
    /// For each branch, unless its conditions rule it out.
    pub(crate) selections: Vec<Option<Selection>>,
}

pub(crate) struct Condition {
    pub(crate) expr: Expr,
    pub(crate) inputs: Set,
    /// `None` for a check.
    pub(crate) edge: Option<Edge>,
    /// It follows from the others, so it serves the filter and is never refined.
    pub(crate) derived: bool,
}

pub(crate) struct Edge {
    pub(crate) sides: [Operand; 2],
    pub(crate) test: Test,
}

pub(crate) enum Test {
    /// With no filter, shapes far apart can pass.
    Spatial {
        predicate: Predicate,
        filter: Option<BoxFilter>,
    },
    Key,
    /// The second side's `k` nearest to the first, and with `ties` all as near as the last of them.
    /// Where a site searches, their distances go to the input `measured`.
    Nearest {
        k: u64,
        ties: bool,
        exact: bool,
        measured: Option<usize>,
    },
}

/// One side of an edge: an expression over one input.
pub(crate) struct Operand {
    pub(crate) input: usize,
    pub(crate) expr: Expr,
    /// Its sites can compute it.
    pub(crate) at_site: bool,
    /// It is a shape whose box can come without it, and is worth having.
    pub(crate) boxed: bool,
    pub(crate) space: Space,
    pub(crate) srid: Option<Srid>,
    pub(crate) restriction: Restriction,
}

impl Operand {
    pub(crate) fn new(inputs: &Inputs, expr: &Expr) -> Option<Self> {
        let number = inputs.of(expr).only()?;
        let (input, space) = (&inputs[number], inputs.space(expr));
        let (at_site, restriction) = (
            input.evaluates(expr) && is_strict(expr, &|_| true),
            input.restriction(expr),
        );
        Some(Self {
            input: number,
            expr: expr.clone(),
            at_site,
            boxed: at_site
                && space.is_some()
                && (restriction.stays_at_site || !input.is_point(expr)),
            space: space.unwrap_or(Space::Plane),
            srid: srid::of_expr(expr, &input.schema, &input.srids),
            restriction,
        })
    }

    pub(crate) fn facet(&self, facet: Facet) -> Term {
        Term {
            input: self.input,
            expr: self.expr.clone(),
            facet,
        }
    }

    /// The terms that tell its box: the box itself, or all that its value is computed from.
    pub(crate) fn box_terms(&self, inputs: &Inputs, settings: &Settings) -> Result<Vec<Term>> {
        match (self.boxed, self.restriction.stays_at_site) {
            (true, true) => Ok(vec![self.facet(Facet::Box)]),
            (true, false) => Ok(vec![self.facet(Facet::Box), self.facet(Facet::Size)]),
            (false, _) => inputs.terms([&self.expr], settings),
        }
    }
}

impl Body {
    /// Whether tuples over `inputs` for which the conditions `done` hold are its answer.
    pub(crate) fn is_solved(&self, inputs: Set, done: Set) -> bool {
        self.scans.iter().all(|scan| inputs.contains(scan.input))
            && self
                .conditions
                .iter()
                .enumerate()
                .all(|(at, condition)| condition.derived || done.contains(at))
    }
}

impl Edge {
    pub(crate) fn filter(&self) -> Option<&BoxFilter> {
        match &self.test {
            Test::Spatial { filter, .. } => filter.as_ref(),
            _ => None,
        }
    }

    /// Whether it finds its pairs without trying all.
    pub(crate) fn joins(&self) -> bool {
        !matches!(self.test, Test::Spatial { filter: None, .. })
    }
}

impl Scan {
    /// The branches that can have rows, each with its number and selection.
    pub(crate) fn live<'a>(
        &'a self,
        inputs: &'a Inputs,
    ) -> impl Iterator<Item = (usize, &'a Branch, &'a Selection)> {
        let branches = inputs[self.input]
            .branches()
            .iter()
            .zip(&self.selections)
            .enumerate();
        branches
            .filter_map(|(number, (branch, selection))| Some((number, branch, selection.as_ref()?)))
    }

    fn new(inputs: &Inputs, input: usize, conditions: &[Expr]) -> Result<Self> {
        let select = |branch| select(&inputs[input], branch, conditions);
        let selections = inputs[input].branches().iter().map(select).try_collect()?;
        Ok(Self { input, selections })
    }
}

impl Branch {
    pub(crate) fn selection(
        &self,
        condition: Option<SiteExpr>,
        oids: Option<Vec<Oid>>,
    ) -> Selection {
        let table = self.table.table();
        Selection {
            table: table.name.clone(),
            version: table.version,
            condition,
            oids,
        }
    }
}

/// A branch's constant columns can decide a condition, so that its site is not asked.
fn select(input: &Input, branch: &Branch, conditions: &[Expr]) -> Result<Option<Selection>> {
    let mut terms = Vec::from_iter(
        branch
            .conditions
            .iter()
            .filter_map(|own| branch.translate(own)),
    );
    for condition in conditions {
        let condition = input.in_branch(condition, branch)?;
        if !condition.column_refs().is_empty() {
            terms.extend(branch.translate(&condition));
        } else if ExprSimplifier::new(SimplifyContext::builder().build()).simplify(condition)?
            != lit(true)
        {
            return Ok(None);
        }
    }
    Ok(Some(branch.selection(SiteExpr::all(terms), None)))
}

pub(crate) struct Sorter<'a> {
    pub(crate) inputs: &'a Inputs,
    pub(crate) settings: &'a Settings,
    /// The inputs whose rows these conditions may remove at their sites.
    pub(crate) new: Set,
}

impl Sorter<'_> {
    /// Bodies whose union holds the tuples that meet all `conjuncts`.
    pub(crate) fn bodies(&self, conjuncts: Vec<Expr>) -> Result<Vec<Body>> {
        let (mut open, mut bodies) = (vec![conjuncts], Vec::new());
        while let Some(conjuncts) = open.pop() {
            let Some(mut conjuncts) = self.reasoner().simplify(conjuncts)? else {
                continue;
            };
            let Some(body) = self.sort(&conjuncts)? else {
                continue;
            };
            let room = MOST_BODIES - bodies.len() - open.len();
            match conjuncts
                .iter()
                .position(|conjunct| self.divides(conjunct, &body, room))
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
                None => bodies.push(body),
            }
        }
        Ok(bodies)
    }

    /// The one body of `conjuncts`, with its ORs left whole. `None` if it has no tuple.
    pub(crate) fn body(&self, conjuncts: Vec<Expr>) -> Result<Option<Body>> {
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

    /// Whether a conjunct is an OR that alone links some inputs, and has an edge among its cases.
    fn divides(&self, conjunct: &Expr, body: &Body, room: usize) -> bool {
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
        let links = body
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

    fn sort(&self, conjuncts: &[Expr]) -> Result<Option<Body>> {
        let derived = match self.settings.allows(Technique::Filter) {
            true => self.reasoner().derive(conjuncts)?,
            false => Some(Vec::new()),
        };
        let Some(derived) = derived else {
            return Ok(None);
        };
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
        Ok(is_possible.then_some(Body { scans, conditions }))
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
                let filter = self.reasoner().box_filter(&predicate);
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
