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

use crate::graph::{Branch, Input, Inputs};
use geofed_logical::expr::is_strict;

use crate::graph::Set;
use crate::graph::{Attribute, AttributeKind};
use crate::settings::Settings;
use geofed_logical::message;
use geofed_logical::restriction::Restriction;
use geofed_logical::srid;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Conjunction {
    /// One for each remote input that the conjunction reads.
    pub scans: Vec<Scan>,
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub input: usize,
    /// For each branch, unless its conditions rule it out.
    pub selections: Vec<Option<Selection>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Condition {
    #[serde(with = "message")]
    pub expr: Expr,
    pub inputs: Set,
    /// `None` for a check.
    pub edge: Option<Edge>,
    /// It follows from the others, so it serves the filter and is never refined.
    pub derived: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Edge {
    pub sides: [Operand; 2],
    pub test: Test,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Test {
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
#[derive(Clone, Serialize, Deserialize)]
pub struct Operand {
    pub input: usize,
    #[serde(with = "message")]
    pub expr: Expr,
    /// Its sites can compute it.
    pub at_site: bool,
    /// It is a shape whose box can come without it, and is worth having.
    pub boxed: bool,
    pub space: Space,
    pub srid: Option<Srid>,
    pub restriction: Restriction,
}

impl Operand {
    pub fn new(inputs: &Inputs, expr: &Expr) -> Option<Self> {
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
                && match restriction.stays_at_site {
                    // Only the stored shape has a box on the grid.
                    true => expr.try_as_col().is_some(),
                    false => !input.is_point(expr),
                },
            space: space.unwrap_or(Space::Plane),
            srid: srid::of_expr(expr, &input.schema, &input.srids),
            restriction,
        })
    }

    pub fn attribute(&self, kind: AttributeKind) -> Attribute {
        Attribute {
            input: self.input,
            expr: self.expr.clone(),
            kind,
        }
    }

    /// The terms that tell its box: the box itself, or all that its value is computed from.
    pub fn box_attributes(&self, inputs: &Inputs, settings: &Settings) -> Result<Vec<Attribute>> {
        match (self.boxed, self.restriction.stays_at_site) {
            (true, true) => Ok(vec![self.attribute(AttributeKind::Box)]),
            (true, false) => Ok(vec![
                self.attribute(AttributeKind::Box),
                self.attribute(AttributeKind::Size),
            ]),
            (false, _) => inputs.attributes([&self.expr], settings),
        }
    }
}

impl Conjunction {
    /// The remote inputs that it reads.
    pub fn scanned(&self) -> Set {
        self.scans.iter().map(|scan| scan.input).collect()
    }

    pub fn scan(&self, input: usize) -> Option<&Scan> {
        self.scans.iter().find(|scan| scan.input == input)
    }

    /// Whether tuples over `inputs` for which the conditions `applied` hold are its answer.
    pub fn is_solved(&self, inputs: Set, applied: Set) -> bool {
        self.scanned().is_subset(inputs)
            && self
                .conditions
                .iter()
                .enumerate()
                .all(|(at, condition)| condition.derived || applied.contains(at))
    }
}

impl Edge {
    pub fn filter(&self) -> Option<&BoxFilter> {
        match &self.test {
            Test::Spatial { filter, .. } => filter.as_ref(),
            _ => None,
        }
    }

    /// Whether it finds its pairs without trying all.
    pub fn joins(&self) -> bool {
        !matches!(self.test, Test::Spatial { filter: None, .. })
    }
}

impl Scan {
    /// The branches that can have rows, each with its number and selection.
    pub fn live<'a>(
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

    pub(crate) fn new(inputs: &Inputs, input: usize, conditions: &[Expr]) -> Result<Self> {
        let select = |branch| select(&inputs[input], branch, conditions);
        let selections = inputs[input].branches().iter().map(select).try_collect()?;
        Ok(Self { input, selections })
    }
}

impl Branch {
    pub fn selection(&self, condition: Option<SiteExpr>, oids: Option<Vec<Oid>>) -> Selection {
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
