//! Takes one `SELECT` with its `ORDER BY`. Its expressions are bound first, and then its operators are
//! stacked: filter, groups, windows, sets, projection and `DISTINCT`.

use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Expr, SortExpr, lit};
use datafusion::sql::sqlparser::ast::{
    self, Distinct, OrderByExpr, OrderByOptions, SelectItem, SelectItemQualifiedWildcardKind,
    Spanned, Value,
};
use geofed_logical::expr::intern;
use geofed_shared::types::order::Purpose;
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::group::Grouping;
use super::relation::{Relation, Rows};
use super::scope::{Field, Range, find};
use super::sets::spread;
use super::window::compute_windows;
use super::{Binder, Clause, Level, Typed, unsupported};
use crate::plan;
use crate::syntax::{default_name, normalized};

/// The expressions of a `SELECT`.
pub(super) struct Clauses {
    condition: Option<Expr>,
    pub(super) grouping: Option<Grouping>,
    pub(super) having: Option<Expr>,
    pub(super) qualify: Option<Expr>,
    /// The select list, and after it what only `ORDER BY` and `DISTINCT ON` need.
    pub(super) items: Vec<Field>,
    shown: usize,
    order: Vec<(usize, OrderByOptions)>,
    distinct_on: Vec<usize>,
}

impl Binder<'_> {
    /// The relation's plan is not yet sorted.
    pub(super) fn select(
        &mut self,
        select: &ast::Select,
        order: &[OrderByExpr],
    ) -> Result<Relation> {
        let is_plain = select.top.is_none()
            && select.lateral_views.is_empty()
            && select.prewhere.is_none()
            && select.connect_by.is_empty()
            && select.cluster_by.is_empty()
            && select.distribute_by.is_empty()
            && select.sort_by.is_empty();
        if !is_plain {
            return Err(unsupported("a clause of this SELECT that PostgreSQL lacks"));
        }
        let Rows { plan, scope } = self.joined_items(&select.from)?;
        let level = Level {
            named_windows: select.named_window.clone(),
            ..Level::new(scope, Clause::Other("WHERE"))
        };
        let (mut clauses, mut level) =
            self.within(level, |binder| binder.clauses(select, order))?;
        let mut plan = plan::filter(plan, clauses.condition.take())?;

        let is_grouped = clauses.grouping.is_some()
            || clauses.having.is_some()
            || !level.aggregates.is_empty()
            || !level.groupings.is_empty();
        let keeps_order =
            order.is_empty() && !is_grouped && select.distinct.is_none() && level.sets.is_empty();
        if is_grouped {
            plan = self
                .group(plan, &mut clauses, &mut level)
                .map_err(|error| self.at(select.select_token.0.span, error))?;
        }
        let Clauses {
            having,
            qualify,
            mut items,
            shown,
            order,
            distinct_on,
            ..
        } = clauses;
        plan = plan::filter(
            compute_windows(plan::filter(plan, having)?, level.windows, &mut self.names)?,
            qualify,
        )?;
        let inherited = if keeps_order {
            level.scope.order
        } else {
            Vec::new()
        };
        for key in &inherited {
            items.push(Field {
                name: "order".into(),
                value: Typed::new(
                    key.expr.clone(),
                    geofed_shared::types::Type::of(&plan::type_of(&key.expr)?),
                ),
            });
        }
        let mut relation = self.project(spread(plan, level.sets)?, items)?;
        if select.distinct == Some(Distinct::Distinct) {
            relation = self.distinct(relation)?;
        }
        let value = |at: usize| relation.fields[at].value.clone();
        let mut keys: Vec<SortExpr> = order
            .into_iter()
            .map(|(at, options)| self.sort_key(value(at), options))
            .try_collect()?;
        keys.extend(
            inherited
                .iter()
                .zip(shown..)
                .map(|(key, at)| key.with_expr(value(at).expr)),
        );
        if !distinct_on.is_empty() {
            let partition = distinct_on
                .into_iter()
                .map(|at| self.key(value(at), Purpose::Equality))
                .try_collect()?;
            let rank = self.names.rank(
                &mut relation.plan,
                row_number_udwf(),
                partition,
                keys.clone(),
            )?;
            relation.plan = plan::filter(relation.plan, [rank.eq(lit(1_u64))])?;
        }
        relation.fields.truncate(shown);
        relation.untyped.retain(|(at, _)| *at < shown);
        Ok(Relation {
            order: keys,
            ..relation
        })
    }

    fn clauses(&mut self, select: &ast::Select, order: &[OrderByExpr]) -> Result<Clauses> {
        let condition = select
            .selection
            .as_ref()
            .map(|condition| self.condition(condition, "WHERE"))
            .transpose()?;
        self.level()?.clause = Clause::Select;
        let mut items = Vec::new();
        for item in &select.projection {
            items.extend(self.item(item).map_err(|error| {
                if error.position.is_some() {
                    error
                } else {
                    self.at(item.span(), error)
                }
            })?);
        }
        let shown = items.len();
        self.level()?.outputs.clone_from(&items);
        let qualify = select
            .qualify
            .as_ref()
            .map(|condition| self.condition(condition, "QUALIFY"))
            .transpose()?;
        let order: Vec<_> = order
            .iter()
            .map(|key| {
                self.position(&key.expr, &mut items, shown)
                    .map(|at| (at, key.options))
            })
            .try_collect()?;
        let distinct_on: Vec<usize> = match &select.distinct {
            Some(Distinct::On(keys)) => keys
                .iter()
                .map(|key| self.position(key, &mut items, shown))
                .try_collect()?,
            Some(Distinct::Distinct) if items.len() > shown => {
                return Err(SqlState::INVALID_COLUMN_REFERENCE.error(
                    "for SELECT DISTINCT, ORDER BY expressions must appear in select list",
                ));
            }
            _ => Vec::new(),
        };
        let leading = order
            .iter()
            .map(|(at, _)| at)
            .unique()
            .take(distinct_on.iter().unique().count());
        if leading.into_iter().any(|at| !distinct_on.contains(at)) {
            return Err(SqlState::INVALID_COLUMN_REFERENCE
                .error("SELECT DISTINCT ON expressions must match initial ORDER BY expressions"));
        }
        self.level()?.clause = Clause::Having;
        let having = select
            .having
            .as_ref()
            .map(|condition| self.condition(condition, "HAVING"))
            .transpose()?;
        self.level()?.clause = Clause::GroupBy;
        let grouping = self.group_by(&select.group_by)?;
        Ok(Clauses {
            condition,
            grouping,
            having,
            qualify,
            items,
            shown,
            order,
            distinct_on,
        })
    }

    fn item(&mut self, item: &SelectItem) -> Result<Vec<Field>> {
        match item {
            SelectItem::UnnamedExpr(ast::Expr::CompoundFieldAccess { root, access_chain }) if matches!(&access_chain[..], [ast::AccessExpr::Dot(ast::Expr::Identifier(name))] if name.quote_style == Some(crate::tokens::ALL_FIELDS)) => {
                self.whole_expr(root)
                    .and_then(|record| self.fields_of(&record))
            }
            SelectItem::UnnamedExpr(expr) => {
                let (value, name) = (self.whole_expr(expr)?, default_name(expr));
                // A column keeps its own spelling.
                let is_it = |field: &&Field| {
                    field.value == value && field.name.to_lowercase() == name.to_lowercase()
                };
                let spelt = self
                    .level()?
                    .scope
                    .ranges
                    .iter()
                    .flat_map(|range| &range.fields)
                    .find(is_it)
                    .map(|field| field.name.clone());
                Ok(vec![Field {
                    name: spelt.unwrap_or(name),
                    value,
                }])
            }
            SelectItem::ExprWithAlias { expr, alias } => Ok(vec![Field {
                name: normalized(alias),
                value: self.whole_expr(expr)?,
            }]),
            SelectItem::Wildcard(_) => {
                match &self.level()?.scope {
                    scope if scope.ranges.is_empty() => Err(SqlState::SYNTAX_ERROR
                        .error("SELECT * with no tables specified is not valid")),
                    scope => Ok(scope.fields.clone()),
                }
            }
            SelectItem::QualifiedWildcard(
                SelectItemQualifiedWildcardKind::ObjectName(table),
                _,
            ) => Ok(self.starred(table)?.fields),
            other => Err(unsupported(other)),
        }
    }

    /// The range in `table.*`.
    pub(super) fn starred(&self, table: &ast::ObjectName) -> Result<Range> {
        let path = table
            .0
            .iter()
            .filter_map(|part| part.as_ident().cloned())
            .collect_vec();
        self.range(&path)?
            .cloned()
            .ok_or_else(|| self.unknown_range(&path))
    }

    /// The item that a key of `ORDER BY` means. It is added if it is none of the first `shown`.
    pub(super) fn position(
        &mut self,
        key: &ast::Expr,
        items: &mut Vec<Field>,
        shown: usize,
    ) -> Result<usize> {
        let value = match key {
            ast::Expr::Identifier(name)
                if let Some(output) =
                    find(&items[..shown], name).map_err(|error| self.at(name.span, error))? =>
            {
                output.value.clone()
            }
            _ => self
                .ordinal(key, &items[..shown])?
                .map_or_else(|| self.whole_expr(key), Ok)?,
        };
        let mut values = items
            .iter()
            .map(|item| item.value.expr.clone())
            .collect_vec();
        let at = intern(&mut values, value.expr.clone());
        items.extend((at == items.len()).then(|| Field {
            name: "order".into(),
            value,
        }));
        Ok(at)
    }

    /// The output that an integer stands for.
    pub(super) fn ordinal(&self, key: &ast::Expr, outputs: &[Field]) -> Result<Option<Typed>> {
        let ast::Expr::Value(ast::ValueWithSpan {
            value: Value::Number(digits, _),
            span,
        }) = key
        else {
            return Ok(None);
        };
        let output = digits
            .parse::<usize>()
            .ok()
            .and_then(|number| outputs.get(number.checked_sub(1)?));
        let missing = || {
            self.at(
                *span,
                SqlState::INVALID_COLUMN_REFERENCE
                    .error(format!("position {digits} is not in the select list")),
            )
        };
        Ok(Some(output.ok_or_else(missing)?.value.clone()))
    }

    pub(super) fn order(&mut self, keys: &[OrderByExpr]) -> Result<Vec<SortExpr>> {
        keys.iter()
            .map(|key| {
                self.whole_expr(&key.expr)
                    .and_then(|value| self.sort_key(value, key.options))
            })
            .collect()
    }

    pub(super) fn sort_key(&mut self, value: Typed, options: OrderByOptions) -> Result<SortExpr> {
        let ascends = options.asc.unwrap_or(true);
        Ok(self
            .key(value, Purpose::Order)?
            .sort(ascends, options.nulls_first.unwrap_or(!ascends)))
    }
}
