//! A conjunction of conditions, sorted by where each can be applied: the generalized filter's
//! attribute conditions go to the sites, edges join two inputs, and checks are what remains.

use datafusion::common::Result;
use datafusion::logical_expr::simplify::SimplifyContext;

use datafusion::logical_expr::{Expr, lit};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::protocol::{Expr as SiteExpr, Oid, Selection};
use geofed_shared::relation::{BoxFilter, Predicate};
use itertools::Itertools;

use super::expressions::is_strict;
use super::graph::{Branch, Input, Inputs};

use super::set::Set;
use super::term::{Facet, Term};
use super::travel::Restriction;
use crate::engine::Settings;
use crate::sql::srid;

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

    pub(super) fn new(inputs: &Inputs, input: usize, conditions: &[Expr]) -> Result<Self> {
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
