//! Turns `EXISTS`, `IN`, `ANY` and `ALL` into mark joins, semi joins and anti joins.
//!
//! ```text
//! x NOT IN (SELECT y … WHERE f)   =>  NOT EXISTS (… WHERE f AND (x = y) IS NOT FALSE)
//! x IN (SELECT y … WHERE f)       =>  CASE WHEN EXISTS (… WHERE f AND x = y) THEN true
//!                                          WHEN NOT EXISTS (… WHERE f AND (x = y) IS NULL) THEN false END
//! ```

use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Operator, binary_expr, lit, when};
use geofed_shared::Result;

use super::attach::{row_count, scalar};
use super::flatten::{flatten, is_correlated};
use super::{is_to_be_joined, lift};
use crate::plan::{self, Names, checked, references};

/// Whether a subquery has a row, or has one that compares true with a value.
pub(super) struct Predicate {
    query: LogicalPlan,
    comparison: Option<(Expr, Operator)>,
    negated: bool,
}

impl Predicate {
    pub(super) fn of(expr: &Expr) -> Option<Self> {
        let (query, comparison, negated) = match expr {
            Expr::Not(inner) => {
                return Self::of(inner).map(|inner| Self {
                    negated: !inner.negated,
                    ..inner
                });
            }
            Expr::Exists(exists) => (deciding(&exists.subquery.subquery), None, exists.negated),
            Expr::SetComparison(set) => {
                let all = set.quantifier == SetQuantifier::All;
                let operator = if all { set.op.negate()? } else { set.op };
                (
                    &*set.subquery.subquery,
                    Some(((*set.expr).clone(), operator)),
                    all,
                )
            }
            _ => return None,
        };
        Some(Self {
            query: query.clone(),
            comparison,
            negated,
        })
    }

    /// Whether, as a conjunct of a filter, it is best made one semi join or anti join. Without a
    /// correlation, `EXISTS` is a constant, and the anti join of `NOT IN` would try all pairs.
    pub(super) fn is_a_join(&self) -> bool {
        is_correlated(&self.query) || self.comparison.is_some() && !self.negated
    }

    /// The rows of `outer` for which it is true, perhaps with further columns.
    pub(super) fn filter(
        mut self,
        mut outer: LogicalPlan,
        names: &mut Names,
    ) -> Result<LogicalPlan> {
        if let Some((operand, _)) = self
            .comparison
            .as_mut()
            .filter(|(operand, _)| is_to_be_joined(operand))
        {
            *operand = lift(std::mem::take(operand), &mut outer, names)?;
        }
        let matching = self.matching(if self.negated {
            Expr::is_not_false
        } else {
            |test| test
        })?;
        if let Some(flat) = flatten(&matching, names)? {
            return plan::join(
                outer,
                flat.base,
                if self.negated {
                    JoinType::LeftAnti
                } else {
                    JoinType::LeftSemi
                },
                flat.conditions,
            );
        }
        let (plan, found) = exists(outer, &matching, names)?;
        plan::filter(plan, [if self.negated { !found } else { found }])
    }

    /// `outer` with further columns, and the predicate's value over them.
    pub(super) fn value(
        &self,
        outer: LogicalPlan,
        names: &mut Names,
    ) -> Result<(LogicalPlan, Expr)> {
        let (mut plan, mut value) = exists(outer, &self.matching(|test| test)?, names)?;
        if let Some((operand, _)) = &self.comparison {
            let unknown;
            // A join on "the comparison is NULL" alone would try all pairs.
            (plan, unknown) = if is_correlated(&self.query) {
                exists(plan, &self.matching(Expr::is_null)?, names)?
            } else {
                let has_null = has_row(plan::filter(
                    self.query.clone(),
                    references(&self.query).into_iter().map(Expr::is_null),
                )?)?;
                (
                    plan,
                    has_null.or(has_row(self.query.clone())?.and(operand.clone().is_null())),
                )
            };
            value = checked(when(value, lit(true)).when(!unknown, lit(false)).end())?;
        }
        Ok((plan, if self.negated { !value } else { value }))
    }

    /// The subquery's rows that count. `counts` turns the comparison into the condition for that.
    fn matching(&self, counts: fn(Expr) -> Expr) -> Result<LogicalPlan> {
        let test = self
            .comparison
            .clone()
            .into_iter()
            .zip(references(&self.query));
        plan::filter(
            self.query.clone(),
            test.map(|((operand, operator), value)| counts(binary_expr(operand, operator, value))),
        )
    }
}

/// The part of a query that decides whether it has a row.
fn deciding(query: &LogicalPlan) -> &LogicalPlan {
    match query {
        LogicalPlan::Projection(projection) => deciding(&projection.input),
        LogicalPlan::Sort(sort) => deciding(&sort.input),
        LogicalPlan::Limit(limit)
            if limit.skip.is_none()
                && row_count(limit.fetch.as_deref(), 1).is_some_and(|rows| rows > 0) =>
        {
            deciding(&limit.input)
        }
        other => other,
    }
}

/// `outer` with further columns, and whether the subquery has a row for each.
pub(super) fn exists(
    outer: LogicalPlan,
    query: &LogicalPlan,
    names: &mut Names,
) -> Result<(LogicalPlan, Expr)> {
    if !is_correlated(query) {
        return Ok((outer, has_row(query.clone())?));
    } else if let Some(flat) = flatten(query, names)? {
        let joined = plan::join(outer, flat.base, JoinType::LeftMark, flat.conditions)?;
        let mut columns = references(&joined);
        let (definition, mark) = names.define("mark", columns.pop().unwrap_or_default())?;
        columns.push(definition);
        return Ok((plan::project(joined, columns)?, mark));
    }
    let rows = plan::aggregate(
        query.clone(),
        Vec::new(),
        vec![names.define("rows", count(lit(1_i64)))?.0],
    )?;
    scalar(outer, &rows, names).map(|(plan, rows)| (plan, rows.gt(lit(0_i64))))
}

/// `(SELECT true FROM query LIMIT 1) IS NOT NULL`, which runs ahead of the query that holds it.
fn has_row(query: LogicalPlan) -> Result<Expr> {
    let first = plan::limit(plan::project(query, [lit(true)])?, None, Some(lit(1_i64)));
    Ok(Expr::ScalarSubquery(plan::subquery(first)).is_not_null())
}
