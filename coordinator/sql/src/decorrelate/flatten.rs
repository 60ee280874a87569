//! A correlated subquery of selections, projections and inner joins, with its correlation pulled out.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, col, lit};
use itertools::Itertools;

use geofed_logical::expr::{columns_of, filtered, has_subquery, substitute};

/// `SELECT columns FROM base WHERE conditions`, where only the expressions use the outer row.
pub(super) struct Flat {
    pub(super) base: LogicalPlan,
    pub(super) conditions: Vec<Expr>,
    pub(super) columns: Vec<Expr>,
    /// A column of `base` that is always true, and so is NULL only where an outer join pads it.
    pub(super) found: Expr,
}

/// Makes the names of columns that no query can have written.
#[derive(Default)]
pub(super) struct Names(usize);

impl Names {
    pub(super) fn fresh(&mut self, stem: &str) -> String {
        self.0 += 1;
        format!("{stem}#{}", self.0)
    }
}

pub(super) fn named(name: &str) -> Expr {
    col(Column::new_unqualified(name))
}

pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    let mut correlated = false;
    let _ = plan.apply(|node| {
        correlated |= node.contains_outer_reference() || matches!(node, LogicalPlan::Subquery(_));
        Ok(TreeNodeRecursion::Continue)
    });
    correlated
}

/// Rewrites an expression of the subquery over `values`, which stand for the columns of `schema`,
/// and over the outer row. A reference to a query further out stays one.
pub(super) fn rebind(
    expr: &Expr,
    schema: &DFSchema,
    values: &[Expr],
    outer: &DFSchema,
) -> Result<Expr> {
    let rebound = substitute(expr, schema, values)?.transform_up(|expr| {
        Ok(match expr {
            Expr::OuterReferenceColumn(_, column) if outer.has_column(&column) => {
                Transformed::yes(col(column))
            }
            other => Transformed::no(other),
        })
    });
    Ok(rebound?.data)
}

/// `None` if the correlation lies under some other operator.
pub(super) fn flatten(
    plan: &LogicalPlan,
    outer: &DFSchema,
    names: &mut Names,
) -> Result<Option<Flat>> {
    if !is_correlated(plan) {
        return leaf(plan, names).map(Some);
    }
    let inputs = match plan {
        LogicalPlan::Subquery(query) => vec![&*query.subquery],
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner && join.on.is_empty() => {
            plan.inputs()
        }
        LogicalPlan::Filter(_) | LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
            plan.inputs()
        }
        LogicalPlan::Sort(sort) if sort.fetch.is_none() => plan.inputs(),
        _ => return Ok(None),
    };
    let flats: Vec<_> = inputs
        .iter()
        .map(|input| flatten(input, outer, names))
        .try_collect()?;
    let Some(mut flat) = flats.into_iter().reduce(|a, b| crossed(a?, b?)).flatten() else {
        return Ok(None);
    };
    match plan {
        LogicalPlan::Projection(projection) if !projection.expr.iter().any(has_subquery) => {
            let rebound = |expr| rebind(expr, inputs[0].schema(), &flat.columns, outer);
            flat.columns = projection.expr.iter().map(rebound).try_collect()?;
        }
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
            for condition in plan
                .expressions()
                .into_iter()
                .flat_map(split_conjunction_owned)
            {
                if has_subquery(&condition) {
                    // It can stay where it is only if the outer row has no part in it.
                    return match plan {
                        LogicalPlan::Filter(_) => nested(plan, outer, names),
                        _ => Ok(None),
                    };
                }
                flat.conditions
                    .push(rebind(&condition, plan.schema(), &flat.columns, outer)?);
            }
        }
        LogicalPlan::Projection(_) => return Ok(None),
        _ => {}
    }
    Ok(Some(flat))
}

/// Flattens a filter with subqueries of its own, by moving those below the correlated conditions.
fn nested(filter: &LogicalPlan, outer: &DFSchema, names: &mut Names) -> Result<Option<Flat>> {
    let conditions = filter
        .expressions()
        .into_iter()
        .flat_map(split_conjunction_owned);
    let (below, above): (Vec<_>, Vec<_>) = conditions.partition(has_subquery);
    let base = filtered(filter.inputs()[0].clone(), below)?;
    match is_correlated(&base) {
        true => Ok(None),
        false => flatten(&filtered(base, above)?, outer, names),
    }
}

fn crossed(a: Flat, b: Flat) -> Option<Flat> {
    Some(Flat {
        base: LogicalPlanBuilder::from(a.base)
            .cross_join(b.base)
            .ok()?
            .build()
            .ok()?,
        conditions: [a.conditions, b.conditions].concat(),
        columns: [a.columns, b.columns].concat(),
        found: a.found,
    })
}

/// Renames the columns, since the outer query may use the same table under the same name.
fn leaf(plan: &LogicalPlan, names: &mut Names) -> Result<Flat> {
    let fresh = plan
        .schema()
        .fields()
        .iter()
        .map(|field| names.fresh(field.name()))
        .collect_vec();
    let found = names.fresh("found");
    let renamed = columns_of(plan.schema())
        .into_iter()
        .zip(&fresh)
        .map(|(column, name)| column.alias(name));
    let base =
        LogicalPlanBuilder::from(plan.clone()).project(renamed.chain([lit(true).alias(&found)]))?;
    Ok(Flat {
        base: base.build()?,
        conditions: Vec::new(),
        columns: fresh.iter().map(|name| named(name)).collect(),
        found: named(&found),
    })
}
