//! A correlated subquery of selections, projections and inner joins, with its correlation pulled out.

use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, lit};
use geofed_shared::Result;
use itertools::Itertools;

use super::conjuncts;
use crate::plan::{self, Names, outer_references, references, rewrite};

/// `SELECT columns FROM base WHERE conditions`, where only the expressions use the outer row.
pub(super) struct Flat {
    pub(super) base: LogicalPlan,
    pub(super) conditions: Vec<Expr>,
    pub(super) columns: Vec<Expr>,
    /// A column of `base` that is always true, and so is NULL only where an outer join pads it.
    pub(super) found: Expr,
}

pub(super) fn is_correlated(plan: &LogicalPlan) -> bool {
    !outer_references(plan).is_empty()
}

/// Puts `values` in place of the columns of `plan`, and drops the names of the expressions.
pub(super) fn substituted(
    exprs: Vec<Expr>,
    plan: &LogicalPlan,
    values: &[Expr],
) -> Result<Vec<Expr>> {
    let columns = references(plan);
    let value = |part: &Expr| {
        columns
            .iter()
            .zip(values)
            .find(|(column, _)| *column == part)
            .map(|(_, value)| value.clone())
    };
    exprs
        .into_iter()
        .map(|expr| rewrite(expr.unalias(), value))
        .collect()
}

/// `None` if the correlation lies under some other operator.
pub(super) fn flatten(plan: &LogicalPlan, names: &mut Names) -> Result<Option<Flat>> {
    let is_flat = match plan {
        _ if !is_correlated(plan) => return leaf(plan, names).map(Some),
        LogicalPlan::Join(join) => join.join_type == JoinType::Inner,
        LogicalPlan::Projection(projection) => !projection.expr.iter().any(Expr::is_volatile),
        other => matches!(
            other,
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Sort(_)
        ),
    };
    if !is_flat {
        return Ok(None);
    }
    let flats: Option<Vec<Flat>> = plan
        .inputs()
        .into_iter()
        .map(|input| flatten(input, names))
        .try_collect()?;
    let Some(mut flat) = flats
        .into_iter()
        .flatten()
        .map(Ok)
        .reduce(|a, b| crossed(a?, b?))
        .transpose()?
    else {
        return Ok(None);
    };
    match plan {
        LogicalPlan::Projection(projection) => {
            flat.columns = substituted(plan::expressions(plan)?, &projection.input, &flat.columns)?
        }
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
            flat.conditions
                .extend(substituted(conjuncts(plan)?, plan, &flat.columns)?)
        }
        _ => {}
    }
    Ok(Some(flat))
}

fn crossed(a: Flat, b: Flat) -> Result<Flat> {
    Ok(Flat {
        base: plan::join(a.base, b.base, JoinType::Inner, [])?,
        conditions: [a.conditions, b.conditions].concat(),
        columns: [a.columns, b.columns].concat(),
        found: a.found,
    })
}

/// Renames the columns, since the outer query may hold a copy of the same plan.
fn leaf(plan: &LogicalPlan, names: &mut Names) -> Result<Flat> {
    let renamed = plan
        .schema()
        .fields()
        .iter()
        .zip(references(plan))
        .map(|(field, column)| names.define(field.name(), column));
    let (mut definitions, columns): (Vec<Expr>, Vec<Expr>) =
        renamed.collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let (definition, found) = names.define("found", lit(true))?;
    definitions.push(definition);
    Ok(Flat {
        base: plan::project(plan.clone(), definitions)?,
        conditions: Vec::new(),
        columns,
        found,
    })
}
