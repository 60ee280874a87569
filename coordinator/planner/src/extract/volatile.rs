//! Conditions such as `random() < 0.1`, which no graph can hold, are set apart from the others.
//!
//! ```text
//! Filter: state = 'CO' AND random() < 0.1   =>   Filter: random() < 0.1
//!                                                  Filter: state = 'CO'
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::dependent::below_grouping;
use geofed_logical::expr::{any, copies_too_much, filtered};
use geofed_logical::marker::Marker;

/// Whether two evaluations for one row can differ. A graph gives `row_id()` a stable value.
pub(super) fn varies(expr: &Expr) -> bool {
    any(expr, |part| {
        part.is_volatile_node() && Marker::RowId.arguments(part).is_none()
    })
}

/// A filter or inner join without the conjuncts that `picks`, under a filter of those. `None` if it
/// has none.
pub(super) fn set_apart(
    plan: &LogicalPlan,
    picks: fn(&Expr) -> bool,
) -> Result<Option<LogicalPlan>> {
    let (mut conjuncts, mut below) = (Vec::new(), plan);
    while let LogicalPlan::Filter(filter) = below {
        conjuncts.extend(split_conjunction(&filter.predicate));
        below = &filter.input;
    }
    // All the conditions of a search for neighbours decide who those are, so they stay together.
    let is_search = |part: &Expr| Marker::AmongNearest.arguments(part).is_some();
    let join = match below {
        LogicalPlan::Join(
            join @ Join {
                join_type: JoinType::Inner,
                filter: Some(on),
                ..
            },
        ) if picks_any(on, picks) && !any(on, is_search) => Some((join, on)),
        _ => None,
    };
    if join.is_none() && !conjuncts.iter().any(|conjunct| picks(conjunct)) {
        return Ok(None);
    }
    let (mut picked, rest): (Vec<_>, Vec<_>) = conjuncts.into_iter().cloned().partition(picks);
    let below = match join {
        Some((join, on)) => {
            let mut on: Vec<_> = split_conjunction(on).into_iter().cloned().collect();
            picked.extend(on.extract_if(.., |conjunct| picks(conjunct)));
            LogicalPlan::Join(Join {
                filter: conjunction(on),
                ..join.clone()
            })
        }
        None => below.clone(),
    };
    filtered(filtered(below, rest)?, picked).map(Some)
}

fn picks_any(condition: &Expr, picks: fn(&Expr) -> bool) -> bool {
    split_conjunction(condition).into_iter().any(picks)
}

/// DataFusion's rule, but a varying condition that reads no column stays where it is written, as
/// in PostgreSQL. Below a join it would sample one side's rows rather than the pairs.
/// Nor does a condition go below a projection of which it would copy too much.
#[derive(Debug)]
struct PushDownStable(PushDownFilter);

pub(crate) fn push_down_filter() -> Arc<dyn OptimizerRule + Send + Sync> {
    Arc::new(PushDownStable(PushDownFilter::new()))
}

impl OptimizerRule for PushDownStable {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Filter(filter) = &plan
            && let LogicalPlan::Projection(below) = &*filter.input
            && copies_too_much(
                std::slice::from_ref(&filter.predicate),
                &below.schema,
                &below.expr,
            )
        {
            return Ok(Transformed::no(plan));
        }
        match set_apart(&plan, |conjunct| {
            varies(conjunct) && !conjunct.any_column_refs()
        })? {
            Some(apart) => Ok(Transformed::yes(apart)),
            None => match below_grouping(&plan)? {
                Some(moved) => Ok(Transformed::yes(moved)),
                None => self.0.rewrite(plan, config),
            },
        }
    }
}
