//! A condition on columns that depend on a group's key goes below the grouping.
//!
//! ```text
//! Filter: g && box                        Aggregate: id; any_value(geom) g
//!   Aggregate: id; any_value(geom) g  =>    Filter: geom && box
//! ```
//!
//! The binder uses `any_value` only for a column that is the same in all rows of a group.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};

use geofed_logical::expr::{columns_of, filtered, has_subquery, substitute};

/// `None` if `plan` is no filter with such a condition.
pub(super) fn below_grouping(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = plan else {
        return Ok(None);
    };
    let LogicalPlan::Aggregate(aggregate) = &*filter.input else {
        return Ok(None);
    };
    if matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_)]) {
        return Ok(None);
    }
    let dependent =
        aggregate
            .aggr_expr
            .iter()
            .map(|call| match call.clone().unalias_nested().data {
                Expr::AggregateFunction(mut call) if call.func.name() == "any_value" => {
                    call.params.args.pop()
                }
                _ => None,
            });
    let values: Vec<_> = aggregate
        .group_expr
        .iter()
        .cloned()
        .map(Some)
        .chain(dependent)
        .collect();
    let is_known = |column| {
        aggregate
            .schema
            .maybe_index_of_column(column)
            .is_some_and(|at| values[at].is_some())
    };
    let (below, above): (Vec<_>, Vec<_>) = split_conjunction(&filter.predicate)
        .into_iter()
        .partition(|conjunct| {
            !conjunct.is_volatile()
                && !has_subquery(conjunct)
                && conjunct.column_refs().into_iter().all(is_known)
        });
    if below.is_empty() {
        return Ok(None);
    }
    let values: Vec<_> = values
        .iter()
        .zip(columns_of(&aggregate.schema))
        .map(|(value, own)| value.clone().unwrap_or(own))
        .collect();
    let below = below
        .into_iter()
        .map(|conjunct| substitute(conjunct, &aggregate.schema, &values))
        .collect::<Result<_>>()?;
    let mut aggregate: Aggregate = aggregate.clone();
    aggregate.input = Arc::new(filtered((*aggregate.input).clone(), below)?);
    filtered(
        LogicalPlan::Aggregate(aggregate),
        above.into_iter().cloned().collect(),
    )
    .map(Some)
}
