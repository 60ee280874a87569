//! Decides whether a region's slices run at the coordinator or on its workers.
//!
//! Workers share out what the coordinator would do: taking rows from the sites, and computing overlays.
//! They do not make a site faster.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;
use geofed_logical::expr::is_spatial_call;
use serde::{Deserialize, Serialize};

use crate::cost::OVERLAY_BYTE;
use crate::search::{Node, Op, Problem, PushedOutput};
use crate::step::Needs;

/// Less work than this many seconds is not worth a further round trip and a further hop for its rows.
const LEAST_SECONDS: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Venue {
    #[default]
    Coordinator,
    Workers,
    /// The workers also fetch and test the shapes, which a site would else test and overlay by itself.
    WorkersRefining,
}

/// What the best plan of a region costs, in seconds.
pub(crate) struct Load {
    /// Of all its steps.
    steps: f64,
    /// Of taking rows from the sites.
    transfers: f64,
    /// Of the overlays in its output, and whether a site computes them.
    overlays: f64,
    is_overlaid_at_site: bool,
}

impl Load {
    pub(crate) fn of(problem: &Problem<'_>, plan: &Node, needs: &Needs) -> Self {
        let bring = |input: usize, bytes| problem.costs.links[input].bring(bytes).total();
        let inputs = 0..problem.graph.inputs.len();
        let fetched = inputs.map(|input| bring(input, needs.bytes_of(problem, input)));
        let replies = plan
            .pending()
            .into_iter()
            .filter_map(|node| match &node.op {
                Op::Site(read) => Some(bring(read.tables.first()?.0, read.reply_bytes)),
                _ => None,
            });
        let pushed = PushedOutput::of(problem, plan);
        Self {
            steps: plan.cost.total(),
            transfers: fetched.chain(replies).sum(),
            overlays: needs.answer_rows
                * overlaid_bytes(problem, problem.graph.output.exprs())
                * OVERLAY_BYTE,
            is_overlaid_at_site: pushed
                .is_some_and(|pushed| overlaid_bytes(problem, pushed.outputs.iter()) == 0.0),
        }
    }

    pub(crate) fn has_overlays(&self) -> bool {
        self.overlays > 0.0
    }

    /// `refining` gives the load of the best plan in which no site tests a shape.
    pub(crate) fn venue(
        &self,
        problem: &Problem<'_>,
        refining: impl FnOnce() -> Option<Self>,
    ) -> Venue {
        let (settings, workers) = (problem.settings, problem.settings.workers as f64);
        let is_worth_moving = self.is_overlaid_at_site
            && self.overlays >= LEAST_SECONDS
            && settings.refine_at.is_none();
        if is_worth_moving
            && let Some(moved) = refining()
            && !moved.is_overlaid_at_site
            && moved.steps + moved.overlays / workers < self.steps + self.overlays
        {
            return Venue::WorkersRefining;
        }
        let own = self.transfers + f64::from(!self.is_overlaid_at_site) * self.overlays;
        match settings.distribute.unwrap_or(own >= LEAST_SECONDS) {
            true => Venue::Workers,
            false => Venue::Coordinator,
        }
    }
}

/// The bytes of shapes that one row of the output passes to functions which make a shape of several.
fn overlaid_bytes<'a>(problem: &Problem<'_>, exprs: impl Iterator<Item = &'a Expr>) -> f64 {
    let (inputs, mut bytes) = (&problem.graph.inputs, 0.0);
    for expr in exprs {
        let _ = expr.apply(|part| {
            if is_spatial_call(part) && inputs.space(part).is_some() && inputs.of(part).len() > 1 {
                for column in part.column_refs() {
                    let (owner, column) = (inputs.owner(column), Expr::Column(column.clone()));
                    let table = owner.map(|input| &problem.estimates.tables[input]);
                    let is_shape = inputs.space(&column).is_some();
                    bytes += table.map_or(0.0, |table| table.bytes(&column, is_shape));
                }
            }
            Ok(TreeNodeRecursion::Continue)
        });
    }
    bytes
}
