//! Turns `EXISTS`, `IN`, `ANY` and `ALL` into mark joins and anti joins.
//!
//! ```text
//! x NOT IN (SELECT y … WHERE f)   =>  NOT EXISTS (… WHERE f AND (x = y) IS NOT FALSE)
//! x IN (SELECT y … WHERE f)       =>  CASE WHEN EXISTS (… WHERE f AND x = y) THEN true
//!                                          WHEN NOT EXISTS (… WHERE f AND (x = y) IS NULL) THEN false END
//! ```

use std::sync::Arc;

use datafusion::common::{Result, Spans};
use datafusion::logical_expr::expr::SetQuantifier;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, binary_expr, lit, when,
};

use super::flatten::{Names, flatten, is_correlated, named};
use geofed_logical::expr::{columns_of, filtered};

/// Whether a subquery has a row, or has one that compares true with a value.
pub(super) struct Predicate {
    query: Arc<LogicalPlan>,
    comparison: Option<(Expr, Operator)>,
    negated: bool,
}

impl Predicate {
    pub(super) fn of(expr: &Expr) -> Option<Self> {
        let (query, comparison, negated) = match expr {
            Expr::Not(inner) => {
                let inner = Self::of(inner)?;
                let negated = !inner.negated;
                return Some(Self { negated, ..inner });
            }
            Expr::Exists(exists) => (&exists.subquery, None, exists.negated),
            Expr::InSubquery(within) => {
                let comparison = ((*within.expr).clone(), Operator::Eq);
                (&within.subquery, Some(comparison), within.negated)
            }
            Expr::SetComparison(set) => {
                let all = set.quantifier == SetQuantifier::All;
                let operator = if all { set.op.negate()? } else { set.op };
                (&set.subquery, Some(((*set.expr).clone(), operator)), all)
            }
            _ => return None,
        };
        Some(Self {
            query: Arc::clone(&query.subquery),
            comparison,
            negated,
        })
    }

    /// Whether, as a conjunct of a filter, it is best made one semi join or anti join. Without a
    /// correlation, `EXISTS` is a constant, and the anti join of `NOT IN` would try all pairs.
    pub(super) fn is_a_join(&self) -> bool {
        is_correlated(&self.query) || self.comparison.is_some() && !self.negated
    }

    /// The rows of `outer` for which it is true. `None` if the correlation cannot be pulled up.
    pub(super) fn filter(
        &self,
        outer: &LogicalPlan,
        names: &mut Names,
    ) -> Result<Option<LogicalPlan>> {
        match self.negated {
            true => self.join(outer, JoinType::LeftAnti, Expr::is_not_false, names),
            false => self.join(outer, JoinType::LeftSemi, |test| test, names),
        }
    }

    /// `outer` with further columns, and the predicate's value over them.
    pub(super) fn value(
        &self,
        outer: &LogicalPlan,
        names: &mut Names,
    ) -> Result<Option<(LogicalPlan, Expr)>> {
        let stands_alone = !is_correlated(&self.query);
        let (plan, value) = match &self.comparison {
            None if stands_alone => (outer.clone(), has_row((*self.query).clone())?),
            None => match self.mark(outer, |test| test, names)? {
                Some(marked) => marked,
                None => return Ok(None),
            },
            Some((operand, _)) => {
                let Some((plan, found)) = self.mark(outer, |test| test, names)? else {
                    return Ok(None);
                };
                // A join on "the comparison is NULL" alone would try all pairs.
                let (plan, unknown) = if stands_alone {
                    let is_null = columns_of(self.query.schema()).remove(0).is_null();
                    let has_null = has_row(filtered((*self.query).clone(), vec![is_null])?)?;
                    let has_any = has_row((*self.query).clone())?;
                    (plan, has_null.or(has_any.and(operand.clone().is_null())))
                } else {
                    match self.mark(&plan, Expr::is_null, names)? {
                        Some(marked) => marked,
                        None => return Ok(None),
                    }
                };
                (
                    plan,
                    when(found, lit(true)).when(!unknown, lit(false)).end()?,
                )
            }
        };
        Ok(Some((plan, if self.negated { !value } else { value })))
    }

    /// `outer` with a column that says whether some row of the subquery matches.
    fn mark(
        &self,
        outer: &LogicalPlan,
        matches: fn(Expr) -> Expr,
        names: &mut Names,
    ) -> Result<Option<(LogicalPlan, Expr)>> {
        let Some(joined) = self.join(outer, JoinType::LeftMark, matches, names)? else {
            return Ok(None);
        };
        let (name, mut columns) = (names.fresh("mark"), columns_of(joined.schema()));
        let mark = columns.pop().map(|mark| mark.alias(&name));
        let plan = LogicalPlanBuilder::from(joined).project(columns.into_iter().chain(mark))?;
        Ok(Some((plan.build()?, named(&name))))
    }

    /// `matches` turns the comparison into the condition under which a row of the subquery counts.
    fn join(
        &self,
        outer: &LogicalPlan,
        kind: JoinType,
        matches: fn(Expr) -> Expr,
        names: &mut Names,
    ) -> Result<Option<LogicalPlan>> {
        let Some(flat) = flatten(&self.query, outer.schema(), names)? else {
            return Ok(None);
        };
        let test = self.comparison.clone().zip(flat.columns.first());
        let test = test.map(|((operand, operator), value)| {
            matches(binary_expr(operand, operator, value.clone()))
        });
        let on = conjunction(flat.conditions.into_iter().chain(test)).unwrap_or_else(|| lit(true));
        let joined = LogicalPlanBuilder::from(outer.clone()).join_on(flat.base, kind, [on])?;
        joined.build().map(Some)
    }
}

/// `(SELECT true FROM query LIMIT 1) IS NOT NULL`, which runs ahead of the query that holds it.
fn has_row(query: LogicalPlan) -> Result<Expr> {
    let first = LogicalPlanBuilder::from(query)
        .project([lit(true)])?
        .limit(0, Some(1))?;
    let first = Expr::ScalarSubquery(Subquery {
        subquery: Arc::new(first.build()?),
        outer_ref_columns: Vec::new(),
        spans: Spans::new(),
    });
    Ok(first.is_not_null())
}
