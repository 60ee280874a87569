//! Moves spatial calls out of sort keys, groups, aggregates and windows into a projection below.
//! A region takes that projection in, so a site can compute the call and the shape need not move.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection};
use itertools::Itertools;

use geofed_logical::expr::{columns_of, guards, has_subquery, intern, is_spatial_call, project_as};

pub(crate) fn hoist_spatial_calls(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut count = 0;
    let hoisted = plan.transform_up(|node| {
        if !matches!(
            node,
            LogicalPlan::Sort(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)
        ) {
            return Ok(Transformed::no(node));
        }
        let (names, mut calls) = (NamePreserver::new(&node), Vec::new());
        let hoist = |expr: Expr| {
            Ok::<_, datafusion::common::DataFusionError>(
                names
                    .save(&expr)
                    .restore(take_calls(expr, count, &mut calls)?),
            )
        };
        let exprs: Vec<_> = node.expressions().into_iter().map(hoist).try_collect()?;
        if calls.is_empty()
            || node
                .expressions()
                .iter()
                .any(|expr| matches!(expr, Expr::GroupingSet(_)))
        {
            return Ok(Transformed::no(node));
        }
        let input = node.inputs()[0];
        let computed = calls
            .iter()
            .zip(count..)
            .map(|(call, number)| call.clone().alias(name(number)));
        let below = Projection::try_new(
            columns_of(input.schema())
                .into_iter()
                .chain(computed)
                .collect(),
            Arc::new(input.clone()),
        )?;
        count += calls.len();
        let above = node.with_new_exprs(exprs, vec![LogicalPlan::Projection(below)])?;
        Ok(Transformed::yes(match node {
            LogicalPlan::Aggregate(_) => above,
            _ => project_as(above, columns_of(node.schema()), node.schema())?,
        }))
    });
    Ok(hoisted?.data)
}

fn name(number: usize) -> String {
    format!("computed#{number}")
}

fn take_calls(expr: Expr, first: usize, calls: &mut Vec<Expr>) -> Result<Expr> {
    if is_spatial_call(&expr)
        && !expr.column_refs().is_empty()
        && !expr.contains_outer()
        && !has_subquery(&expr)
        && !expr.is_volatile()
    {
        let number = first + intern(calls, expr);
        Ok(Expr::Column(Column::new_unqualified(name(number))))
    } else if guards(&expr) {
        Ok(expr)
    } else {
        Ok(expr
            .map_children(|child| take_calls(child, first, calls).map(Transformed::yes))?
            .data)
    }
}
