//! Turns LATERAL and correlated scalar subqueries into joins.
//!
//! DataFusion decorrelates an aggregate or a limit only under equality, by grouping the inner side
//! first. Under a spatial condition the join must come first. So each outer row gets an id, the
//! subquery's WHERE becomes the join's condition, and what stood above it is done for each id:
//!
//! ```text
//! (SELECT count(*) FROM p WHERE f(c, p))      Aggregate: id; first_value(c.*), count(p.found)
//!                                               Left Join: f(c, p)
//!
//! (SELECT … FROM p ORDER BY p <-> c LIMIT 3)  Filter: rank <= 3
//!                                               Window: row_number() PARTITION BY id ORDER BY p <-> c
//!                                                 Left Join: among_nearest(p <-> c, 3)
//! ```
//!
//! [`predicates`] does the same for `EXISTS` and `IN`.

mod attach;
mod flatten;
mod predicates;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan, lit};

use self::attach::{Attacher, Use};
use self::predicates::Predicate;
use geofed_logical::expr::{columns_of, filtered, has_subquery, project_as};
use geofed_logical::restriction::Restriction;

pub(super) fn decorrelate(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut attacher = Attacher::default();
    let plan = plan
        .transform_down_with_subqueries(filter_before_lateral)?
        .data;
    let rewritten = plan.transform_up_with_subqueries(|node| match node {
        LogicalPlan::Join(join) if is_lateral(&join.right) => lateral(join, &mut attacher),
        LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Sort(_) => scalar_subqueries(node, &mut attacher),
        other => Ok(Transformed::no(other)),
    });
    Ok(rewritten?.data)
}

fn is_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) => is_lateral(&alias.input),
        other => matches!(other, LogicalPlan::Subquery(_)),
    }
}

fn has_lateral(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join)
        if matches!(join.join_type, JoinType::Inner | JoinType::Left)
            && (is_lateral(&join.right) || has_lateral(&join.left)))
}

/// Moves conditions on the outer rows below a lateral join, where the grouping or ranking that is
/// about to be added would stop them. A condition on the subquery's rows stays above: it must not
/// change who the nearest are.
fn filter_before_lateral(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(Filter {
        predicate, input, ..
    }) = &node
    else {
        return Ok(Transformed::no(node));
    };
    let (LogicalPlan::Join(join), true) = (&**input, has_lateral(input)) else {
        return Ok(Transformed::no(node));
    };
    let on_left = |condition: &Expr| {
        let columns = condition.column_refs();
        columns
            .iter()
            .all(|column| join.left.schema().has_column(column))
            && !has_subquery(condition)
            && !condition.is_volatile()
    };
    let (below, above): (Vec<_>, Vec<_>) = split_conjunction_owned(predicate.clone())
        .into_iter()
        .partition(on_left);
    let left = Arc::new(filtered((*join.left).clone(), below)?);
    let join = LogicalPlan::Join(Join {
        left,
        ..join.clone()
    });
    Ok(Transformed::yes(filtered(join, above)?))
}

fn lateral(join: Join, attacher: &mut Attacher) -> Result<Transformed<LogicalPlan>> {
    let equalities = join
        .on
        .iter()
        .map(|(left, right)| left.clone().eq(right.clone()));
    let on = conjunction(equalities.chain(join.filter.clone())).filter(|on| *on != lit(true));
    let attached = match join.join_type {
        JoinType::Inner => attacher.attach(&join.left, &join.right, Use::Join, on)?,
        JoinType::Left => attacher.attach(&join.left, &join.right, Use::LeftJoin, on)?,
        _ => None,
    };
    Ok(match attached {
        Some((plan, values)) => {
            let columns = columns_of(join.left.schema()).into_iter().chain(values);
            Transformed::yes(project_as(plan, columns, &join.schema)?)
        }
        None => Transformed::no(LogicalPlan::Join(join)),
    })
}

fn scalar_subqueries(
    node: LogicalPlan,
    attacher: &mut Attacher,
) -> Result<Transformed<LogicalPlan>> {
    if !node.expressions().iter().any(has_subquery) {
        return Ok(Transformed::no(node));
    }
    let mut input = node.inputs()[0].clone();
    let mut exprs = node.expressions();
    if let LogicalPlan::Filter(filter) = &node {
        let conditions = split_conjunction_owned(filter.predicate.clone()).into_iter();
        let (conjuncts, plain): (Vec<_>, Vec<_>) = conditions.partition(has_subquery);
        input = filtered(input, plain)?;
        let mut rest = Vec::new();
        for conjunct in conjuncts {
            let joined = match Predicate::of(&conjunct) {
                Some(predicate) if predicate.is_a_join() => {
                    predicate.filter(&input, &mut attacher.names)?
                }
                _ => None,
            };
            match joined {
                Some(joined) => input = joined,
                None => rest.push(conjunct),
            }
        }
        if rest.is_empty() {
            return Ok(Transformed::yes(input));
        }
        exprs = Vec::from_iter(conjunction(rest));
    }
    let names = NamePreserver::new(&node);
    for expr in &mut exprs {
        let name = names.save(expr);
        let rewritten = expr.clone().transform_up(|expr| match expr {
            Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => {
                let predicate = Predicate::of(&expr);
                let value = predicate.map(|predicate| predicate.value(&input, &mut attacher.names));
                Ok(match value.transpose()?.flatten() {
                    Some((plan, value)) => {
                        input = plan;
                        Transformed::yes(value)
                    }
                    None => Transformed::no(expr),
                })
            }
            // One that stands alone is run first and bound like a parameter. A value that may not
            // go to other sites must not turn into a literal, which may.
            Expr::ScalarSubquery(query)
                if !query.outer_ref_columns.is_empty()
                    || Restriction::of_plan(&query.subquery).applies() =>
            {
                Ok(
                    match attacher.attach(&input, &query.subquery, Use::Scalar, None)? {
                        Some((plan, mut values)) if values.len() == 1 => {
                            input = plan;
                            Transformed::yes(values.remove(0))
                        }
                        _ => Transformed::no(Expr::ScalarSubquery(query)),
                    },
                )
            }
            other => Ok(Transformed::no(other)),
        });
        *expr = name.restore(rewritten?.data);
    }
    let rewritten = node.with_new_exprs(exprs, vec![input])?;
    Ok(Transformed::yes(
        match rewritten.schema().fields().len() > node.schema().fields().len() {
            true => project_as(rewritten, columns_of(node.schema()), node.schema())?,
            false => rewritten,
        },
    ))
}
