//! Takes a conjunction and the tuples that exist so far, and gives the [`Step`]s of the next round.
//!
//! A step is a self-contained value. It says which intermediate results it reads, what it does with
//! them, and what it yields, so the executor needs nothing else of the search.

mod build;
mod prefetch;
mod probe;

use datafusion::logical_expr::Expr;
use geofed_logical::error::recover;
use geofed_shared::Result;
use geofed_shared::protocol::Cap;
use geofed_shared::relation::BoxFilter;

pub(crate) use self::prefetch::Needs;
pub use self::probe::{CapRule, ProbeCosts};
use crate::estimate::Observed;
use crate::graph::{Attribute, Condition, Edge, Operand, Scan, Set};
pub use crate::search::{Intermediate, PushedOutput, Task, reply_column};
use crate::search::{Problem, best_plan};
use crate::settings::Technique;

/// The steps that can run now, and at the same time.
pub struct Round<'a> {
    pub steps: Vec<Step<'a>>,
    /// Under a `LIMIT`: the share of any intermediate result that should give enough rows.
    pub sufficient_share: Option<f64>,
}

pub struct Step<'a> {
    /// As `EXPLAIN` shows it.
    pub title: String,
    pub operation: Operation<'a>,
    /// The intermediate results that it consumes, by their positions.
    pub reads: Vec<usize>,
    /// The inputs of the tuples that it yields, and the conditions that hold for those.
    pub inputs: Set,
    pub applied: Set,
    pub estimated_tuples: f64,
    /// How many of those are worth going on with, so that the first rows of a large answer do not
    /// wait for all the others.
    pub first_tuples: usize,
}

pub enum Operation<'a> {
    /// A site returns the rows of a table that meet their own conditions.
    Scan(TableScan<'a>, Option<Cap>),
    Probe(Probe<'a>),
    SiteJoin(SiteJoin<'a>),
    /// Joins two intermediate results, of which the first has the edge's near side.
    Join(DirectedEdge<'a>, Algorithm<'a>),
    /// Pairs all tuples of two intermediate results, and keeps those that meet the conditions.
    CrossJoin(Vec<&'a Condition>),
    Refine(Vec<&'a Condition>),
}

pub enum Algorithm<'a> {
    /// By the boxes, at the coordinator. The exact test is still owed.
    Boxes,
    /// By these equal keys, each as the near side's and the far side's expression.
    Keys(Vec<[&'a Expr; 2]>),
    /// Pairs each near row with at least its so many nearest far rows.
    Nearest(usize),
    /// The near side's shapes go to the site of the far side's rows, which are named by oid.
    AtSite,
}

pub struct TableScan<'a> {
    pub scan: &'a Scan,
    /// The attributes that come with the oids.
    pub prefetch: Vec<Attribute>,
}

/// An edge as a join follows it: from its near side to its far side.
#[derive(Clone, Copy)]
pub struct DirectedEdge<'a> {
    pub edge: &'a Edge,
    /// Which of the edge's sides is the near one.
    pub from: usize,
}

/// The near side's boxes go to the far side's site, and its candidates come back.
pub struct Probe<'a> {
    pub table: TableScan<'a>,
    pub along: DirectedEdge<'a>,
    pub costs: ProbeCosts,
    pub cap: Option<CapRule>,
    /// The operands that the near side is known to meet, whose enlarged boxes could probe instead.
    pub neighbours: Vec<(&'a Operand, &'a BoxFilter)>,
}

/// A site filters and refines: it joins its tables with each other, and with shipped probes.
pub struct SiteJoin<'a> {
    /// The input whose shapes or keys are shipped.
    pub probes: Option<usize>,
    /// In the order of their joins. Only a first table with no probes has no edge.
    pub tables: Vec<(&'a Scan, Option<DirectedEdge<'a>>)>,
    /// Beside those edges.
    pub conditions: Vec<&'a Expr>,
    pub reply: Reply<'a>,
}

pub enum Reply<'a> {
    /// Only which probes have a match.
    SemiJoin,
    /// The oids of each match, with these attributes.
    Matches(Vec<Attribute>),
    /// As `Matches`, for a search for the `k` nearest rows. Each match's distance becomes a row of
    /// the input `measured`. With `ties`, all that are as near as the last count too.
    Nearest {
        prefetch: Vec<Attribute>,
        k: u64,
        ties: bool,
        distance: &'a Expr,
        measured: usize,
    },
    Output(Box<PushedOutput>),
}

impl Operation<'_> {
    /// Whether it tests exact conditions, rather than only finding candidates.
    pub fn refines(&self) -> bool {
        match self {
            Self::SiteJoin(join) => join.tables.iter().any(|(_, along)| along.is_some()),
            Self::Join(_, Algorithm::AtSite) | Self::CrossJoin(_) | Self::Refine(_) => true,
            Self::Scan(..) | Self::Probe(_) | Self::Join(..) => false,
        }
    }

    /// The input whose rows its site returns one by one, neither joined nor grouped.
    pub fn listed_input(&self) -> Option<usize> {
        match self {
            Self::Scan(table, _) | Self::Probe(Probe { table, .. }) => Some(table.scan.input),
            Self::SiteJoin(join) => match (&join.tables[..], &join.reply) {
                ([(scan, None)], Reply::Output(output)) if output.aggregates.is_none() => {
                    Some(scan.input)
                }
                _ => None,
            },
            _ => None,
        }
    }
}

impl<'a> DirectedEdge<'a> {
    pub fn near(self) -> &'a Operand {
        &self.edge.sides[self.from]
    }

    pub fn far(self) -> &'a Operand {
        &self.edge.sides[1 - self.from]
    }

    /// The same edge from its other side.
    #[must_use]
    pub fn back(self) -> Self {
        Self {
            from: 1 - self.from,
            ..self
        }
    }
}

/// Plans all that is left of a conjunction, and gives the steps whose inputs exist.
pub fn next_round<'a>(
    task: Task<'a>,
    intermediates: Vec<Intermediate>,
    observed: Observed,
) -> Result<Round<'a>> {
    let problem = Problem::new(task, intermediates, observed);
    let plan = best_plan(&problem)?;
    let needs = Needs::of(&problem, &plan).map_err(|error| recover(&error))?;
    let mut ready = plan.pending();
    ready.retain(|node| {
        node.children()
            .iter()
            .all(|child| child.intermediate().is_some())
    });
    let steps = ready
        .into_iter()
        .map(|node| build::step(&problem, node, &needs));
    Ok(Round {
        steps: steps.collect::<Result<_>>()?,
        sufficient_share: (needs.sufficient_share)
            .filter(|_| task.settings.fire(Technique::PushLimits)),
    })
}
