//! Recognises a filter that keeps the first rows of each partition. `DISTINCT ON` and a `LIMIT` within
//! `LATERAL` are bound to this too.
//!
//! ```text
//! Filter: rank <= 3
//!   Window: row_number() OVER (PARTITION BY zone ORDER BY fee DESC) AS rank
//! ```

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};
use geofed_logical::expr::number;

use super::builder::is_inlined;
use crate::graph::Limit;

pub(super) struct Ranking<'a> {
    /// The rows that are ranked.
    pub(super) input: &'a LogicalPlan,
    pub(super) limit: Limit,
    pub(super) rank: Column,
    /// The filter's conjuncts, without one that holds for just the rows within the limit.
    pub(super) others: Vec<&'a Expr>,
}

impl<'a> Ranking<'a> {
    pub(super) fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let LogicalPlan::Filter(filter) = plan else {
            return None;
        };
        let is_column = |expr: &Expr| expr.try_as_col().is_some();
        let ranked = match &*filter.input {
            LogicalPlan::Projection(own) if own.expr.iter().all(is_column) => &*own.input,
            other => other,
        };
        let LogicalPlan::Window(window) = ranked else {
            return None;
        };
        let [call] = &window.window_expr[..] else {
            return None;
        };
        let Expr::WindowFunction(call) = call.clone().unalias() else {
            return None;
        };
        if call.fun.name() != "row_number" || !is_inlined(ranked) {
            return None;
        }
        let (rank, mut others) = (
            window.schema.columns().pop()?,
            split_conjunction(&filter.predicate),
        );
        let mut bounds = others.iter().enumerate();
        let (at, (rows, is_whole)) = bounds.find_map(|(at, own)| Some((at, bound(own, &rank)?)))?;
        if is_whole {
            others.remove(at);
        }
        let limit = Limit {
            rows,
            order: call.params.order_by,
            partition: Some(call.params.partition_by).filter(|keys| !keys.is_empty()),
        };
        Some(Self {
            input: &window.input,
            limit,
            rank,
            others,
        })
    }

    /// The plan of a ranking, with other rows to rank.
    pub(super) fn over(plan: LogicalPlan, rows: &LogicalPlan) -> Result<LogicalPlan> {
        let is_window = matches!(plan, LogicalPlan::Window(_));
        let replaced = plan.map_children(|input| match is_window {
            true => Ok(Transformed::yes(rows.clone())),
            false => Self::over(input, rows).map(Transformed::yes),
        });
        Ok(replaced?.data)
    }
}

/// The greatest rank that a conjunct lets pass, and whether all lower ones pass too.
fn bound(conjunct: &Expr, rank: &Column) -> Option<(u64, bool)> {
    let Expr::BinaryExpr(binary) = conjunct else {
        return None;
    };
    let (value, operator, limit) = match number(&binary.right) {
        Some(limit) => (&*binary.left, binary.op, limit),
        None => (&*binary.right, binary.op.swap()?, number(&binary.left)?),
    };
    let value = match value {
        Expr::Cast(cast) => &*cast.expr,
        plain => plain,
    };
    let (rows, is_whole) = match operator {
        Operator::Lt => (limit.ceil() - 1.0, true),
        Operator::LtEq => (limit, true),
        Operator::Eq => (limit, limit == 1.0),
        _ => return None,
    };
    (value.try_as_col() == Some(rank) && rows >= 1.0).then_some((rows as u64, is_whole))
}
