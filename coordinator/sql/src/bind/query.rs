//! Takes a whole query, with its `WITH`, `ORDER BY` and `LIMIT`, and gives its relation.

use datafusion::functions_window::rank::rank_udwf;
use datafusion::logical_expr::{Expr, LogicalPlan, Values, cast, lit};
use datafusion::sql::sqlparser::ast::{self, LimitClause, OrderByExpr, OrderByKind, SetExpr};
use geofed_logical::lazy::Coalesce;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::relation::Relation;
use super::scope::Scope;
use super::typed::Typing;
use super::{Binder, Clause, Level, Typed, unsupported};
use crate::plan;

impl Binder<'_> {
    pub(super) fn query(&mut self, query: &ast::Query) -> Result<Relation> {
        let outer = self.ctes.len();
        let relation = self.define_ctes(query).and_then(|()| self.ordered(query));
        self.ctes.truncate(outer);
        relation
    }

    fn ordered(&mut self, query: &ast::Query) -> Result<Relation> {
        if !query.locks.is_empty() {
            return Err(
                Error::denied("FOR UPDATE and FOR SHARE are refused: geofed only reads")
                    .with(SqlState::READ_ONLY_SQL_TRANSACTION),
            );
        } else if query.for_clause.is_some()
            || query.settings.is_some()
            || query.format_clause.is_some()
            || !query.pipe_operators.is_empty()
        {
            return Err(unsupported("a clause of this query that PostgreSQL lacks"));
        }
        let order = match query.order_by.as_ref().map(|order| &order.kind) {
            Some(OrderByKind::Expressions(keys)) => &keys[..],
            Some(OrderByKind::All(_)) => return Err(unsupported("ORDER BY ALL")),
            None => &[],
        };
        let mut relation = match &*query.body {
            SetExpr::Select(select) => self.select(select, order)?,
            body => self
                .body(body)
                .and_then(|relation| self.reordered(relation, order))?,
        };
        let (mut fetch, skip) = match &query.limit_clause {
            Some(LimitClause::LimitOffset {
                limit,
                offset,
                limit_by,
            }) if limit_by.is_empty() => {
                (limit.as_ref(), offset.as_ref().map(|offset| &offset.value))
            }
            Some(other) => return Err(unsupported(other.to_string().trim())),
            None => (None, None),
        };
        let one = ast::Expr::value(ast::Value::Number("1".into(), false));
        match &query.fetch {
            Some(clause) if clause.percent || fetch.is_some() => {
                return Err(unsupported("FETCH with PERCENT or with LIMIT"));
            }
            Some(clause) => fetch = clause.quantity.as_ref().or(Some(&one)),
            None => {}
        }
        let (mut fetch, skip) = (
            self.row_count(fetch, "LIMIT", i64::MAX)?,
            self.row_count(skip, "OFFSET", 0)?,
        );
        if query.fetch.as_ref().is_some_and(|clause| clause.with_ties) {
            let last = fetch.take().filter(|_| !order.is_empty()).ok_or_else(|| {
                SqlState::SYNTAX_ERROR.error("WITH TIES needs ORDER BY and a number of rows")
            })?;
            let rank = cast(
                self.names.rank(
                    &mut relation.plan,
                    rank_udwf(),
                    Vec::new(),
                    relation.order.clone(),
                )?,
                Type::Int8.data_type(),
            );
            let is_kept = last
                .clone()
                .gt(lit(0_i64))
                .and((rank - skip.clone().unwrap_or(lit(0_i64))).lt_eq(last));
            relation.plan = plan::filter(relation.plan, [is_kept])?;
        }
        Ok(Relation {
            plan: plan::limit(plan::sort(relation.plan, &relation.order)?, skip, fetch),
            ..relation
        })
    }

    pub(super) fn body(&mut self, body: &SetExpr) -> Result<Relation> {
        match body {
            SetExpr::Select(select) => self.select(select, &[]),
            SetExpr::Query(query) => self.query(query),
            SetExpr::SetOperation {
                left,
                op,
                set_quantifier,
                right,
            } => {
                let (left, right) = (self.body(left)?, self.body(right)?);
                self.set_operation(left, *op, *set_quantifier, right)
            }
            SetExpr::Values(values) => self.values(values, &[]),
            other => Err(unsupported(format_args!("{:.40}", other.to_string()))),
        }
    }

    /// Orders the result of a set operation or of `VALUES`.
    fn reordered(&mut self, mut relation: Relation, order: &[OrderByExpr]) -> Result<Relation> {
        let scope = Scope {
            fields: relation.fields.clone(),
            ..Scope::default()
        };
        let (keys, _) = self.within(
            Level::new(scope, Clause::Other("this ORDER BY")),
            |binder| {
                let key = |key: &OrderByExpr| {
                    let value = binder
                        .ordinal(&key.expr, &relation.fields)?
                        .map_or_else(|| binder.whole_expr(&key.expr), Ok)?;
                    binder.sort_key(value, key.options)
                };
                order.iter().map(key).collect::<Result<Vec<_>>>()
            },
        )?;
        relation.order = if keys.is_empty() {
            relation.order
        } else {
            keys
        };
        Ok(relation)
    }

    /// The number in `LIMIT` or `OFFSET`, where NULL stands for `default`.
    fn row_count(
        &mut self,
        count: Option<&ast::Expr>,
        clause: &'static str,
        default: i64,
    ) -> Result<Option<Expr>> {
        let Some(written) = count else {
            return Ok(None);
        };
        let (count, _) = self.within(
            Level::new(Scope::default(), Clause::Other(clause)),
            |binder| {
                binder
                    .whole_expr(written)
                    .and_then(|count| binder.coerce(count, &Type::Int8, clause))
            },
        )?;
        match count.as_constant().and_then(|count| count.datum()) {
            Some(Datum::Int(rows @ 0..)) => Ok(Some(lit(rows))),
            Some(Datum::Null) => Ok(None),
            Some(_) => Err(self.at(
                ast::Spanned::span(written),
                SqlState::INVALID_PARAMETER_VALUE.error(format!("{clause} must not be negative")),
            )),
            None => Ok(Some(Coalesce::expr(vec![count.expr, lit(default)]))),
        }
    }

    /// Each value is first brought to the type of its column, if it is to be stored in one.
    pub(super) fn values(
        &mut self,
        values: &ast::Values,
        stored: &[(String, geofed_shared::types::Declared)],
    ) -> Result<Relation> {
        let width = values
            .rows
            .iter()
            .map(|row| row.len())
            .all_equal_value()
            .map_err(|_| {
                SqlState::SYNTAX_ERROR.error("VALUES lists must all be the same length")
            })?;
        let (columns, _) = self.within(
            Level::new(Scope::default(), Clause::Other("VALUES")),
            |binder| {
                let column = |at: usize| {
                    let values = values
                        .rows
                        .iter()
                        .map(|row| match (binder.whole_expr(&row[at])?, stored.get(at)) {
                            (value, Some(column)) => binder.assign(value, column),
                            (value, None) => Ok(value),
                        })
                        .try_collect()?;
                    binder.unify(values, "VALUES")
                };
                (0..width).map(column).collect::<Result<Vec<_>>>()
            },
        )?;
        let name = |at: usize| format!("column{}", at + 1);
        let constant = |value: &Typed| {
            value
                .as_constant()
                .map_or(value.expr.clone(), |constant| constant.expr)
        };
        let rows = (0..values.rows.len())
            .map(|row| {
                columns
                    .iter()
                    .map(|(values, _)| constant(&values[row]))
                    .collect_vec()
            })
            .collect_vec();
        let plan = if rows
            .iter()
            .flatten()
            .all(|value| value.as_literal().is_some())
            && width > 0
        {
            let fields = columns.iter().enumerate().map(|(at, (_, typing))| {
                arrow::datatypes::Field::new(name(at), typing.of.data_type(), true)
            });
            let schema =
                plan::checked(arrow::datatypes::Schema::new(fields.collect_vec()).try_into())?;
            LogicalPlan::Values(Values {
                schema: std::sync::Arc::new(schema),
                values: rows,
            })
        } else {
            let row = |row: Vec<Expr>| {
                plan::project(
                    plan::one_row(),
                    row.into_iter()
                        .enumerate()
                        .map(|(at, value)| value.alias(name(at))),
                )
            };
            plan::union(rows.into_iter().map(row).try_collect()?)?
        };
        Ok(Relation::over(
            plan,
            columns.into_iter().enumerate().map(|(at, (_, typing))| {
                (
                    name(at),
                    Typing {
                        collation: typing.collation.implicit(),
                        ..typing
                    },
                )
            }),
        ))
    }
}
