//! Takes a logical plan with the sites' statistics, and gives the steps that answer it. It does no
//! I/O, and knows no network and no clock.
//!
//! `extract` turns each [`Region`] of remote tables and joins in DataFusion's plan into a query
//! [`graph`]. On the way `reason` simplifies its spatial conditions and derives more. A large region
//! is cut into [`slice`]s, which may have workers as their [`venue`]. Then, before each round of execution, `search` orders the filters and
//! refinements that are left by their [`estimate`]d [`cost`], and [`step`] hands out those that can
//! run now.

pub mod advice;
pub mod cost;
pub mod estimate;
pub mod explain;
mod extract;
pub mod graph;
mod reason;
mod region;
mod search;
pub mod settings;
pub mod slice;
pub mod step;
pub mod venue;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{Optimizer, OptimizerConfig};
use geofed_logical::srid;
use geofed_shared::interrupt::checkpoint;

pub use self::region::Region;
use self::settings::Settings;

/// DataFusion's rules that put projections where they would hide a region's conditions.
const UNWANTED_RULES: [&str; 3] = [
    "common_sub_expression_eliminate",
    "extract_leaf_expressions",
    "push_down_leaf_projections",
];

pub struct Planner {
    optimizer: Optimizer,
}

impl Default for Planner {
    fn default() -> Self {
        let mut rules = Optimizer::new().rules;
        rules.retain(|rule| !UNWANTED_RULES.contains(&rule.name()));
        for ours in [
            extract::push_down_filter(),
            Arc::new(extract::SimplifyExpressions),
        ] {
            for rule in rules.iter_mut().filter(|rule| rule.name() == ours.name()) {
                *rule = Arc::clone(&ours);
            }
        }
        Self {
            optimizer: Optimizer::with_rules(rules),
        }
    }
}

impl Planner {
    /// Has DataFusion push filters and projections down, and then replaces all that touches the
    /// sites with [`Region`]s.
    pub fn plan(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
        settings: &Settings,
    ) -> Result<LogicalPlan> {
        let plan = extract::hoist_spatial_calls(plan)?;
        let optimized = self.optimizer.optimize(plan, config, |_, _| checkpoint())?;
        // Constants are folded by now, so more SRIDs are known.
        srid::infer(&optimized)?;
        extract::extract(extract::prepare(optimized, settings)?, true, settings)
    }
}
