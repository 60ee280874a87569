//! Takes a plan with subqueries and lateral joins, and gives one with plain joins. Only the scalar
//! subqueries that stand alone are left, since those run ahead of the query.
//!
//! DataFusion decorrelates an aggregate or a limit only under equality, by grouping the inner side
//! first. Under a spatial condition the join must come first. So each outer row gets an id, the
//! subquery's WHERE becomes the join's condition, and what stood above it is done for each id:
//!
//! ```text
//! (SELECT count(*) FROM p WHERE f(c, p))      Aggregate: id; any_value(c.*), count(p.found)
//!                                               Left Join: f(c, p)
//!
//! (SELECT … FROM p ORDER BY p <-> c LIMIT 3)  Filter: rank <= 3
//!                                               Window: row_number() PARTITION BY id ORDER BY p <-> c
//!                                                 Left Join: among_nearest(p <-> c, 3)
//! ```
//!
//! The innermost subqueries go first, so one that is being joined holds no other.

mod attach;
mod flatten;
mod operators;
mod predicates;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan, lit};
use geofed_logical::error::external;
use geofed_logical::expr::{any, has_subquery};
use geofed_logical::restriction::Restriction;
use geofed_shared::{Error, Result};

use self::attach::{attach, scalar};
use self::flatten::is_correlated;
use self::predicates::Predicate;
use crate::plan::{
    self, Names, checked, has, in_place_of, outer_references, references, references_in,
};

pub(crate) fn decorrelate(plan: LogicalPlan, names: &mut Names) -> Result<LogicalPlan> {
    let plan = checked(
        plan.transform_down_with_subqueries(|node| filter_before_lateral(node).map_err(external)),
    )?
    .data;
    let mut is_changed = false;
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let rewritten = match &node {
            LogicalPlan::Join(join) => of_join(&node, join, names),
            _ if node.expressions().iter().any(is_to_be_joined) => {
                of_operator(&node, names).map(Some)
            }
            _ => Ok(None),
        };
        match rewritten.map_err(external)? {
            Some(rewritten) => {
                is_changed = true;
                Ok(Transformed::yes(rewritten))
            }
            None if is_changed => node.recompute_schema().map(Transformed::yes),
            None => Ok(Transformed::no(node)),
        }
    });
    Ok(checked(rewritten)?.data)
}

/// A scalar subquery that stands alone is run first and bound like a parameter. But a value that may
/// not go to other sites must not turn into a literal, which may.
fn is_joined(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarSubquery(query) => {
            is_correlated(&query.subquery) || Restriction::of_plan(&query.subquery).applies()
        }
        other => matches!(other, Expr::Exists(_) | Expr::SetComparison(_)),
    }
}

fn is_to_be_joined(expr: &Expr) -> bool {
    any(expr, is_joined)
}

fn is_lateral(join: &Join) -> bool {
    outer_references(&join.right)
        .iter()
        .any(|column| has(&join.left, column))
}

fn has_lateral(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Join(join) if matches!(join.join_type, JoinType::Inner | JoinType::Left) && (is_lateral(join) || has_lateral(&join.left)))
}

fn conjuncts(plan: &LogicalPlan) -> Result<Vec<Expr>> {
    Ok(plan::expressions(plan)?
        .into_iter()
        .flat_map(split_conjunction_owned)
        .filter(|term| *term != lit(true))
        .collect())
}

/// Moves conditions on the outer rows below a lateral join, where the grouping or ranking that is
/// about to be added would stop them. A condition on the subquery's rows stays above: it must not
/// change who the nearest are.
fn filter_before_lateral(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let (LogicalPlan::Filter(_), [input @ LogicalPlan::Join(join)]) = (&node, &node.inputs()[..])
    else {
        return Ok(Transformed::no(node));
    };
    if !has_lateral(input) {
        return Ok(Transformed::no(node));
    }
    let on_left = |condition: &Expr| {
        !references_in(condition)
            .iter()
            .any(|column| has(&join.right, column))
            && !condition.is_volatile()
    };
    let (below, above): (Vec<_>, Vec<_>) = conjuncts(&node)?.into_iter().partition(on_left);
    let left = filter_before_lateral(plan::filter((*join.left).clone(), below)?)?
        .data
        .into();
    plan::filter(
        LogicalPlan::Join(Join {
            left,
            ..join.clone()
        }),
        above,
    )
    .map(Transformed::yes)
}

/// `None` if the join is not lateral, and has no subquery to join in its condition.
fn of_join(node: &LogicalPlan, join: &Join, names: &mut Names) -> Result<Option<LogicalPlan>> {
    if !is_lateral(join) && !join.filter.iter().any(is_to_be_joined) {
        return Ok(None);
    }
    let (mut left, mut right, mut kind) =
        ((*join.left).clone(), (*join.right).clone(), join.join_type);
    let (mut on, mut across) = (Vec::new(), Vec::new());
    for condition in conjuncts(node)? {
        let reads = |side: &LogicalPlan| {
            any(&condition, |part| {
                is_joined(part) && references_in(part).iter().any(|column| has(side, column))
            })
        };
        match (reads(&left), reads(&right)) {
            (true, true) => across.push(condition),
            (_, false) => on.push(lift(condition, &mut left, names)?),
            _ => on.push(lift(condition, &mut right, names)?),
        }
    }
    if kind == JoinType::Right {
        (left, right, kind) = (right, left, JoinType::Left);
    }
    let mut columns = references(node);
    let plan = match kind {
        _ if !is_lateral(join) && across.is_empty() => plan::join(left, right, kind, on)?,
        JoinType::Inner if !is_lateral(join) => {
            filtered(plan::join(left, right, kind, on)?, across, names)?
        }
        JoinType::Inner | JoinType::Left => {
            let own = references(&right);
            let joined = attach(
                left,
                &filtered(right, [on, across].concat(), names)?,
                kind == JoinType::Left,
                names,
            )?;
            for (column, value) in own.iter().zip(joined.padded()?) {
                columns
                    .iter_mut()
                    .filter(|wanted| *wanted == column)
                    .for_each(|wanted| *wanted = in_place_of(value.clone(), column));
            }
            joined.plan
        }
        _ => {
            return Err(Error::unsupported(
                "a subquery that reads both sides of a FULL, SEMI or ANTI JOIN is not supported in its condition",
            ));
        }
    };
    plan::project(plan, columns).map(Some)
}

fn of_operator(node: &LogicalPlan, names: &mut Names) -> Result<LogicalPlan> {
    let mut input = node
        .inputs()
        .first()
        .map_or_else(plan::one_row, |input| (*input).clone());
    let rewritten = match node {
        LogicalPlan::Filter(_) => filtered(input, conjuncts(node)?, names)?,
        LogicalPlan::Limit(_) => {
            return Err(Error::unsupported(
                "LIMIT and OFFSET take no subquery that reads an outer query or guarded data",
            ));
        }
        _ => {
            let (preserver, mut exprs) = (NamePreserver::new(node), Vec::new());
            for (placed, expr) in node.expressions().iter().zip(plan::expressions(node)?) {
                exprs.push(if is_to_be_joined(placed) {
                    preserver
                        .save(placed)
                        .restore(lift(expr, &mut input, names)?)
                } else {
                    expr
                });
            }
            plan::rebuild(node, exprs, input)?
        }
    };
    match rewritten.schema().fields().len() > node.schema().fields().len() {
        true => plan::project(rewritten, references(node)),
        false => Ok(rewritten),
    }
}

/// The rows that meet `conditions`, perhaps with further columns after their own.
fn filtered(input: LogicalPlan, conditions: Vec<Expr>, names: &mut Names) -> Result<LogicalPlan> {
    let (with_subqueries, plain): (Vec<_>, Vec<_>) =
        conditions.into_iter().partition(is_to_be_joined);
    let (mut plan, mut rest) = (plan::filter(input, plain)?, Vec::new());
    for condition in with_subqueries {
        match Predicate::of(&condition) {
            Some(predicate) if predicate.is_a_join() => plan = predicate.filter(plan, names)?,
            _ => rest.push(condition),
        }
    }
    let rest: Vec<Expr> = rest
        .into_iter()
        .map(|condition| lift(condition, &mut plan, names))
        .collect::<Result<_>>()?;
    plan::filter(plan, rest)
}

/// Joins the subqueries of `expr` to `input`, and puts their values in their place.
fn lift(expr: Expr, input: &mut LogicalPlan, names: &mut Names) -> Result<Expr> {
    if !has_subquery(&expr) {
        return Ok(expr);
    }
    let mut known: Vec<(Expr, Expr)> = Vec::new();
    let lifted = expr.transform_up(|part| {
        if !is_joined(&part) {
            return Ok(Transformed::no(part));
        } else if let Some((_, value)) = known.iter().find(|(same, _)| *same == part) {
            return Ok(Transformed::yes(value.clone()));
        }
        let outer = std::mem::take(input);
        let joined = match (&part, Predicate::of(&part)) {
            (Expr::ScalarSubquery(query), _) => scalar(outer, &query.subquery, names),
            (_, Some(predicate)) => predicate.value(outer, names),
            _ => Err(Error::internal("a subquery is of no known kind")),
        };
        let (plan, value) = joined.map_err(external)?;
        *input = plan;
        known.push((part, value.clone()));
        Ok(Transformed::yes(value))
    });
    Ok(checked(lifted)?.data)
}
