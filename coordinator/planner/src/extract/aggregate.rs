//! `push_aggregates`: splits an aggregation, so that a site may do its first stage.
//!
//! ```text
//! Aggregate: g; count(x), max(y)    =>    Projection: g, coalesce(a, 0), b
//!                                           Aggregate: g; sum(count x) a, max(max y) b
//! ```

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::functions_aggregate::expr_fn::{max, min, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, cast, col, lit, when};
use itertools::Itertools;

use super::grouped_region;
use crate::graph::{AggregateKind, PartialAggregate};
use crate::settings::Settings;
use geofed_logical::aggregate::Fold;
use geofed_logical::expr::{columns_of, project_as};

/// `None` if some aggregate has no such split.
pub(super) fn in_two_stages(
    aggregate: &Aggregate,
    gives_result: bool,
    settings: &Settings,
) -> Result<Option<LogicalPlan>> {
    let is_plain = |expr: &Expr| !expr.is_volatile();
    let calls = aggregate
        .aggr_expr
        .iter()
        .map(|expr| match expr.clone().unalias_nested().data {
            Expr::AggregateFunction(call) if is_plain(expr) => {
                partials(&call, aggregate.input.schema()).map(|partials| (call, partials))
            }
            _ => None,
        });
    let Some(calls) = calls
        .collect::<Option<Vec<_>>>()
        .filter(|_| aggregate.group_expr.iter().all(is_plain))
    else {
        return Ok(None);
    };
    let all = calls
        .iter()
        .flat_map(|(_, partials)| partials.clone())
        .collect_vec();
    // With grouping sets, the first stage groups by all their keys at once.
    let keys = grouping_set_to_exprlist(&aggregate.group_expr)?;
    let own = keys.iter().copied().cloned().collect();
    // A total has a row even if none of its parts is left.
    let has_total = matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_), ..]);
    let region = grouped_region(
        &aggregate.input,
        own,
        all,
        gives_result && !has_total,
        settings,
    )?;
    let mut columns = columns_of(region.schema());
    let mut values = columns.split_off(keys.len()).into_iter();
    let column = |key: Expr| {
        let at = keys.iter().position(|known| **known == key);
        Ok(at.map_or(Transformed::no(key), |at| {
            Transformed::yes(columns[at].clone())
        }))
    };
    let groups = aggregate.group_expr.iter().cloned().map(|key| match key {
        Expr::GroupingSet(_) => key.map_children(column),
        _ => column(key),
    });
    let groups = groups.map_ok(|key| key.data).try_collect()?;

    let (mut folds, mut results, width) = (Vec::new(), Vec::new(), aggregate.group_expr_len()?);
    for ((call, partials), field) in calls.iter().zip(&aggregate.schema.fields()[width..]) {
        let mut fold = |(partial, value): (&PartialAggregate, Expr)| {
            let name = format!("total#{}", folds.len());
            folds.push(
                match partial.kind {
                    AggregateKind::Count | AggregateKind::Sum => sum(value),
                    AggregateKind::Min => min(value),
                    AggregateKind::Max => max(value),
                    AggregateKind::Fold(_) | AggregateKind::Any => {
                        let mut again = call.clone();
                        (again.params.args, again.params.filter) = (vec![value], None);
                        Expr::AggregateFunction(again)
                    }
                }
                .alias(&name),
            );
            col(Column::new_unqualified(name))
        };
        let totals = partials
            .iter()
            .zip(&mut values)
            .map(&mut fold)
            .collect_vec();
        results.push(match (call.func.name(), &totals[..]) {
            ("count", [count]) => {
                when(count.clone().is_null(), lit(0_i64)).otherwise(count.clone())?
            }
            _ => cast(totals[0].clone(), field.data_type().clone()),
        });
    }
    let second_stage = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(region), groups, folds)?);
    let keys = columns_of(second_stage.schema()).into_iter().take(width);
    project_as(second_stage, keys.chain(results), &aggregate.schema).map(Some)
}

fn partials(call: &AggregateFunction, schema: &DFSchema) -> Option<Vec<PartialAggregate>> {
    let parameters = &call.params;
    let ([argument], []) = (&parameters.args[..], &parameters.order_by[..]) else {
        return None;
    };
    let result = Expr::AggregateFunction(call.clone())
        .get_type(schema)
        .ok()?;
    let argument = match (&parameters.filter, call.func.name()) {
        (None, _) => argument.clone(),
        (Some(_), "first_value") => return None,
        (Some(filter), _) => when((**filter).clone(), argument.clone()).end().ok()?,
    };
    let partial = |kind, data_type| PartialAggregate {
        kind,
        argument: argument.clone(),
        data_type,
    };
    Some(match (call.func.name(), result) {
        ("count" | "sum", _) if parameters.distinct => {
            vec![partial(AggregateKind::Any, argument.get_type(schema).ok()?)]
        }
        ("count", _) => vec![partial(AggregateKind::Count, DataType::Int64)],
        ("sum", result @ (DataType::Int64 | DataType::Float64 | DataType::Decimal128(..))) => {
            vec![partial(AggregateKind::Sum, result)]
        }
        ("min", result) => vec![partial(AggregateKind::Min, result)],
        ("max", result) => vec![partial(AggregateKind::Max, result)],
        (_, result) if let Some(fold) = Fold::of(&call.func) => {
            vec![partial(AggregateKind::Fold(Arc::clone(fold)), result)]
        }
        ("first_value" | "any_value", result) if parameters.null_treatment.is_none() => {
            vec![partial(AggregateKind::Any, result)]
        }
        _ => return None,
    })
}
