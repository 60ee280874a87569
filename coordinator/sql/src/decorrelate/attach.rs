//! Joins a correlated subquery to its outer rows.

use datafusion::functions_aggregate::expr_fn::{any_value, count, first_value};
use datafusion::functions_aggregate::min_max::max_udaf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, SortExpr, lit, when};
use geofed_logical::expr::is_strict;
use geofed_logical::marker::Marker;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::flatten::{Flat, flatten, is_correlated};
use crate::plan::{self, Names, checked, in_place_of, referenced, references};

/// The outer rows, each with the subquery's rows for it. If outer rows are kept, one that has none
/// has one row of padding.
pub(super) struct Joined {
    pub(super) plan: LogicalPlan,
    /// The subquery's columns, over `plan`.
    pub(super) columns: Vec<Expr>,
    /// NULL in a row of padding, and else true. Absent if there is no padding.
    pub(super) found: Option<Expr>,
    /// The columns of `plan` that are NULL in a row of padding.
    pub(super) nulls: Vec<Expr>,
}

impl Joined {
    pub(super) fn is_null_in_padding(&self, value: &Expr) -> bool {
        is_strict(value, &|column| {
            self.nulls
                .iter()
                .any(|null| referenced(null) == Some(column))
        })
    }

    /// `value`, or NULL in a row of padding.
    pub(super) fn pad(&self, value: Expr) -> Result<Expr> {
        match &self.found {
            Some(found) if !self.is_null_in_padding(&value) => {
                checked(when(found.clone(), value).end())
            }
            _ => Ok(value),
        }
    }

    pub(super) fn padded(&self) -> Result<Vec<Expr>> {
        self.columns
            .iter()
            .map(|column| self.pad(column.clone()))
            .collect()
    }
}

impl Flat {
    pub(super) fn join(self, outer: LogicalPlan, keeps: bool) -> Result<Joined> {
        let Self {
            base,
            conditions,
            columns,
            found,
        } = self;
        // A subquery with neither FROM nor WHERE only computes columns of the outer row.
        if let (LogicalPlan::Projection(own), []) = (&base, &conditions[..])
            && matches!(&*own.input, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row)
        {
            return Ok(Joined {
                plan: outer,
                columns,
                found: None,
                nulls: Vec::new(),
            });
        }
        let (nulls, kind) = (
            references(&base),
            if keeps {
                JoinType::Left
            } else {
                JoinType::Inner
            },
        );
        Ok(Joined {
            plan: plan::join(outer, base, kind, conditions)?,
            columns,
            found: keeps.then_some(found),
            nulls,
        })
    }
}

/// If it `keeps`, an outer row stays when the subquery has no row for it.
pub(super) fn attach(
    outer: LogicalPlan,
    query: &LogicalPlan,
    keeps: bool,
    names: &mut Names,
) -> Result<Joined> {
    match flatten(query, names)? {
        Some(flat) => flat.join(outer, keeps),
        None => Lateral::new(outer, names)?.join(query, keeps),
    }
}

/// `outer` with further columns, and the value of a scalar subquery over them.
pub(super) fn scalar(
    outer: LogicalPlan,
    query: &LogicalPlan,
    names: &mut Names,
) -> Result<(LogicalPlan, Expr)> {
    let only = |values: Vec<Expr>| {
        values
            .into_iter()
            .next()
            .ok_or_else(|| Error::internal("a scalar subquery has no column"))
    };
    if !is_correlated(query) {
        let (rows, first) = (
            names.define("rows", count(lit(true)))?,
            names.define("first", first_value(only(references(query))?, Vec::new()))?,
        );
        let row = plan::aggregate(query.clone(), Vec::new(), vec![rows.0, first.0])?;
        return Ok((
            plan::join(outer, row, JoinType::Inner, [])?,
            Marker::OnlyRow.call(vec![rows.1, first.1]),
        ));
    } else if at_most_one_row(query) {
        let joined = attach(outer, query, true, names)?;
        let value = only(joined.padded()?)?;
        return Ok((joined.plan, value));
    }
    let mut lateral = Lateral::new(outer, names)?;
    let joined = lateral.join(query, true)?;
    let calls = vec![
        count(joined.found.clone().unwrap_or(lit(true))),
        first_value(only(joined.padded()?)?, Vec::new()),
    ];
    let (plan, values) = lateral.group(joined.plan, Vec::new(), calls)?;
    Ok((plan, Marker::OnlyRow.call(values)))
}

/// Outer rows with an id, by which the operators of a subquery are done for each.
pub(super) struct Lateral<'a> {
    pub(super) names: &'a mut Names,
    pub(super) outer: LogicalPlan,
    pub(super) id: Expr,
}

impl<'a> Lateral<'a> {
    fn new(mut outer: LogicalPlan, names: &'a mut Names) -> Result<Self> {
        let id = names.compute(&mut outer, "id", Marker::RowId.call(Vec::new()))?;
        Ok(Self { names, outer, id })
    }

    /// Keeps the subquery's rows that meet a condition. It is `single` if an outer row has one at most.
    pub(super) fn select(
        &mut self,
        joined: Joined,
        condition: Expr,
        keeps: bool,
        single: bool,
    ) -> Result<Joined> {
        let Joined {
            mut plan,
            columns,
            found,
            ..
        } = joined;
        let met = found.into_iter().fold(condition, |condition, found| {
            found.is_not_null().and(condition)
        });
        if !keeps {
            return Ok(Joined {
                plan: plan::filter(plan, [met])?,
                columns,
                found: None,
                nulls: Vec::new(),
            });
        }
        let found = self
            .names
            .compute(&mut plan, "found", checked(when(met, lit(true)).end())?)?;
        if !single {
            let mut any = WindowFunction::new(max_udaf(), vec![found.clone()]);
            any.params.partition_by = vec![self.id.clone()];
            let (definition, any) = self.names.define("any", any.into())?;
            plan = plan::window(plan, vec![definition])?;
            let is_first = self.rank(&mut plan, Vec::new())?.eq(lit(1_u64));
            plan = plan::filter(plan, [found.clone().or(any.is_null().and(is_first))])?;
        }
        Ok(Joined {
            plan,
            columns,
            found: Some(found),
            nulls: Vec::new(),
        })
    }

    /// Numbers the rows of each outer row.
    pub(super) fn rank(&mut self, plan: &mut LogicalPlan, order: Vec<SortExpr>) -> Result<Expr> {
        self.names
            .rank(plan, row_number_udwf(), vec![self.id.clone()], order)
    }

    /// Groups by outer row and `keys`. Gives the keys, and then the aggregates.
    pub(super) fn group(
        &mut self,
        plan: LogicalPlan,
        keys: Vec<Expr>,
        calls: Vec<Expr>,
    ) -> Result<(LogicalPlan, Vec<Expr>)> {
        // An aggregate, unlike a key, is dropped again if nothing above uses that outer column.
        let outer = references(&self.outer)
            .into_iter()
            .filter(|column| *column != self.id)
            .collect_vec();
        let (key_count, own_count) = (keys.len(), keys.len() + calls.len());
        let all = keys
            .into_iter()
            .chain(calls)
            .chain(outer.iter().map(|column| any_value(column.clone())));
        let (mut keys, mut own): (Vec<Expr>, Vec<Expr>) = all
            .map(|expr| self.names.define("value", expr))
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .unzip();
        let calls = keys.split_off(key_count);
        keys.insert(0, self.id.clone());
        let restored = own
            .split_off(own_count)
            .into_iter()
            .zip(&outer)
            .map(|(value, column)| in_place_of(value, column));
        let columns = restored.chain([self.id.clone()]).chain(own.iter().cloned());
        Ok((
            plan::project(plan::aggregate(plan, keys, calls)?, columns.collect_vec())?,
            own,
        ))
    }
}

/// The value of a literal that counts rows.
pub(super) fn row_count(expr: Option<&Expr>, default: i64) -> Option<i64> {
    expr.map_or(Some(default), |expr| {
        i64::try_from(expr.as_literal()?.clone()).ok()
    })
}

pub(super) fn at_most_one_row(query: &LogicalPlan) -> bool {
    match query {
        LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Limit(limit)
            if row_count(limit.fetch.as_deref(), i64::MAX).is_some_and(|fetch| fetch <= 1) =>
        {
            true
        }
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_) => query.inputs().into_iter().all(at_most_one_row),
        _ => false,
    }
}
