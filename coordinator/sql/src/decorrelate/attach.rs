//! Joins a correlated subquery to its outer rows.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::expr_fn::{bool_or, count, first_value};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Aggregate, Expr, ExprFunctionExt, JoinType, LogicalPlan, LogicalPlanBuilder, SortExpr, lit,
    when,
};
use itertools::Itertools;

use super::flatten::{Flat, Names, flatten, is_correlated, named, rebind};
use geofed_logical::expr::{columns_of, filtered, has_subquery, is_strict, substitute};
use geofed_logical::function::SpatialFunction;
use geofed_logical::marker::Marker;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Join,
    LeftJoin,
    Scalar,
}

/// A plan with the outer columns and more, and the subquery's columns as expressions over it.
type Attached = (LogicalPlan, Vec<Expr>);

/// The outer rows, each with the subquery's rows for it.
struct Joined {
    plan: LogicalPlan,
    columns: Vec<Expr>,
    /// False or NULL where the subquery has no row. Absent if it always has one.
    found: Option<Expr>,
}

#[derive(Default)]
pub(super) struct Attacher {
    pub(super) names: Names,
}

impl Attacher {
    pub(super) fn attach(
        &mut self,
        outer: &LogicalPlan,
        query: &LogicalPlan,
        used: Use,
        on: Option<Expr>,
    ) -> Result<Option<Attached>> {
        let schema = outer.schema();
        if used == Use::Scalar && !is_correlated(query) {
            return self.single_row(outer, query).map(Some);
        }
        if used != Use::Scalar
            && let Some(mut flat) = flatten(query, schema, &mut self.names)?
        {
            let on = on
                .map(|on| substitute(&on, query.schema(), &flat.columns))
                .transpose()?;
            flat.conditions
                .extend(on.into_iter().flat_map(split_conjunction_owned));
            let keeps = used == Use::LeftJoin;
            let plan = join(outer.clone(), &flat, keeps)?;
            let columns = padded(flat.columns, keeps.then_some(&flat.found), schema)?;
            return Ok(Some((plan, columns)));
        }
        let id = self.names.fresh("id");
        let numbered = extend(outer.clone(), [Marker::RowId.call(Vec::new()).alias(&id)])?;
        let mut lateral = Lateral {
            names: &mut self.names,
            outer: numbered,
            id: named(&id),
            keeps: used != Use::Join,
        };
        let Some(joined) = lateral.join(query)? else {
            return Ok(None);
        };
        let on = on
            .map(|on| substitute(&on, query.schema(), &joined.columns))
            .transpose()?;
        let joined = lateral.select(joined, on, at_most_one_row(query))?;
        let columns = padded(joined.columns, joined.found.as_ref(), schema)?;
        if used != Use::Scalar || at_most_one_row(query) {
            return Ok(Some((joined.plan, columns)));
        }
        let rows = count(joined.found.unwrap_or_else(|| lit(true)));
        let values = columns
            .into_iter()
            .map(|column| first_value(column, Vec::new()));
        let (plan, values) = lateral.group(
            joined.plan,
            Vec::new(),
            [rows].into_iter().chain(values).collect(),
        )?;
        Ok(Some((plan, vec![Marker::OnlyRow.call(values)])))
    }

    /// A scalar subquery that stands alone, as one row beside each outer row.
    fn single_row(&mut self, outer: &LogicalPlan, query: &LogicalPlan) -> Result<Attached> {
        let values = columns_of(query.schema())
            .into_iter()
            .map(|c| first_value(c, Vec::new()));
        let aggregates = [count(lit(true))].into_iter().chain(values);
        let row =
            LogicalPlanBuilder::from(query.clone()).aggregate(Vec::<Expr>::new(), aggregates)?;
        let name = self.names.fresh("value");
        let value = Marker::OnlyRow.call(columns_of(row.schema())).alias(&name);
        let plan =
            LogicalPlanBuilder::from(outer.clone()).cross_join(row.project([value])?.build()?)?;
        Ok((plan.build()?, vec![named(&name)]))
    }
}

struct Lateral<'a> {
    names: &'a mut Names,
    outer: LogicalPlan,
    id: Expr,
    /// Whether an outer row stays when the subquery has no row for it.
    keeps: bool,
}

impl Lateral<'_> {
    fn join(&mut self, query: &LogicalPlan) -> Result<Option<Joined>> {
        if let Some(flat) = flatten(query, self.outer.schema(), self.names)? {
            return Ok(Some(Joined {
                plan: join(self.outer.clone(), &flat, self.keeps)?,
                found: self.keeps.then_some(flat.found),
                columns: flat.columns,
            }));
        }
        if query.expressions().iter().any(has_subquery) {
            return Ok(None);
        }
        let input = match query {
            LogicalPlan::Aggregate(aggregate) => return self.aggregate(aggregate),
            LogicalPlan::Limit(limit) => {
                let (Some(skip), Some(fetch)) = (
                    integer(limit.skip.as_deref(), 0),
                    integer(limit.fetch.as_deref(), i64::MAX),
                ) else {
                    return Ok(None);
                };
                return self.limit(&limit.input, skip, fetch);
            }
            LogicalPlan::Subquery(query) => &query.subquery,
            LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Projection(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Sort(_) => query.inputs()[0],
            _ => return Ok(None),
        };
        let Some(mut joined) = self.join(input)? else {
            return Ok(None);
        };
        let exprs = self.rebound(&query.expressions(), input, &joined.columns)?;
        match query {
            LogicalPlan::Projection(_) => joined.columns = exprs,
            LogicalPlan::Filter(_) => {
                joined = self.select(joined, conjunction(exprs), at_most_one_row(input))?
            }
            _ => {}
        }
        Ok(Some(joined))
    }

    fn rebound(&self, exprs: &[Expr], input: &LogicalPlan, values: &[Expr]) -> Result<Vec<Expr>> {
        exprs
            .iter()
            .map(|expr| rebind(expr, input.schema(), values, self.outer.schema()))
            .collect()
    }

    /// Keeps the subquery's rows that meet a condition.
    fn select(&mut self, joined: Joined, condition: Option<Expr>, single: bool) -> Result<Joined> {
        let Some(condition) = condition else {
            return Ok(joined);
        };
        let met = conjunction(joined.found.clone().into_iter().chain([condition]))
            .unwrap_or_else(|| lit(true));
        self.keep(joined, met, single)
    }

    /// Keeps the rows where `met` is true and, if outer rows stay, one row of each that has none.
    fn keep(&mut self, joined: Joined, met: Expr, single: bool) -> Result<Joined> {
        let Joined {
            mut plan, columns, ..
        } = joined;
        if !self.keeps {
            plan = filtered(plan, vec![met])?;
            return Ok(Joined {
                plan,
                columns,
                found: None,
            });
        }
        if !single {
            let Expr::AggregateFunction(any) = bool_or(met.clone().is_true()) else {
                unreachable!("bool_or builds an aggregate");
            };
            let any = Expr::from(WindowFunction::new(any.func, any.params.args));
            let (with_any, any) = self.window(plan, any, Vec::new())?;
            let (with_rank, rank) = self.window(with_any, row_number(), Vec::new())?;
            plan = filtered(
                with_rank,
                vec![met.clone().or((!any).and(rank.eq(lit(1_u64))))],
            )?;
        }
        Ok(Joined {
            plan,
            columns,
            found: Some(when(met, lit(true)).end()?),
        })
    }

    fn window(
        &mut self,
        plan: LogicalPlan,
        function: Expr,
        order: Vec<SortExpr>,
    ) -> Result<(LogicalPlan, Expr)> {
        let name = self.names.fresh("window");
        let mut over = function.partition_by(vec![self.id.clone()]);
        if !order.is_empty() {
            over = over.order_by(order);
        }
        let plan = LogicalPlanBuilder::from(plan).window([over.build()?.alias(&name)])?;
        Ok((plan.build()?, named(&name)))
    }

    fn aggregate(&mut self, aggregate: &Aggregate) -> Result<Option<Joined>> {
        let Some(mut flat) = flatten(&aggregate.input, self.outer.schema(), self.names)? else {
            return Ok(None);
        };
        let mut keys = self.rebound(&aggregate.group_expr, &aggregate.input, &flat.columns)?;
        let mut calls = self.rebound(&aggregate.aggr_expr, &aggregate.input, &flat.columns)?;
        if let ([], [Expr::AggregateFunction(call)]) = (&keys[..], &calls[..])
            && let ("min", [distance], None) =
                (call.func.name(), &call.params.args[..], &call.params.filter)
        {
            flat.conditions
                .extend(among_nearest(&flat.base, distance, 1, false));
        }
        for call in &mut calls {
            skip_padding(call, &flat.found, self.outer.schema());
        }
        // Without GROUP BY there is a row even for nothing, so every outer row has one.
        let (grouped, width) = (!keys.is_empty(), keys.len() + calls.len());
        let plan = join(self.outer.clone(), &flat, self.keeps || !grouped)?;
        if grouped {
            keys.insert(0, flat.found);
        }
        let (plan, mut columns) = self.group(plan, keys, calls)?;
        let found = columns
            .drain(..columns.len() - width)
            .next()
            .filter(|_| self.keeps);
        Ok(Some(Joined {
            plan,
            columns,
            found,
        }))
    }

    /// Groups by outer row and `keys`. Returns the keys, then the aggregates.
    fn group(&mut self, plan: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<Attached> {
        // An aggregate, unlike a key, is dropped again if nothing above uses that outer column.
        let outer = columns_of(self.outer.schema())
            .into_iter()
            .filter(|column| *column != self.id)
            .collect_vec();
        let carried = outer
            .iter()
            .map(|column| first_value(column.clone(), Vec::new()));
        let mut alias = |expr: Expr| expr.alias(self.names.fresh("value"));
        let keys = [self.id.clone()]
            .into_iter()
            .chain(keys.into_iter().map(&mut alias))
            .collect_vec();
        let calls = calls
            .into_iter()
            .chain(carried)
            .map(&mut alias)
            .collect_vec();
        let grouped = LogicalPlan::Aggregate(Aggregate::try_new(plan.into(), keys, calls)?);
        let mut own = columns_of(grouped.schema());
        let carried = own.split_off(own.len() - outer.len());
        let restored = carried
            .into_iter()
            .zip(&outer)
            .filter_map(|(value, column)| {
                let column = column.try_as_col()?;
                Some(value.alias_qualified(column.relation.clone(), &column.name))
            });
        let plan =
            LogicalPlanBuilder::from(grouped).project(own.iter().cloned().chain(restored))?;
        Ok((plan.build()?, own.split_off(1)))
    }

    fn limit(&mut self, input: &LogicalPlan, skip: i64, fetch: i64) -> Result<Option<Joined>> {
        // A key that is not selected puts a projection between the limit and its sort.
        let (projection, sorted) = match input {
            LogicalPlan::Projection(above) if matches!(*above.input, LogicalPlan::Sort(_)) => {
                (Some(&above.expr), &*above.input)
            }
            other => (None, other),
        };
        let order = match sorted {
            LogicalPlan::Sort(sort) => &sort.expr[..],
            _ => &[],
        };
        let Some(mut flat) = flatten(sorted, self.outer.schema(), self.names)? else {
            return Ok(None);
        };
        let keys = order.iter().map(|key| key.expr.clone()).collect_vec();
        let keys = self.rebound(&keys, sorted, &flat.columns)?;
        let last = skip.saturating_add(fetch);
        if let Some((first, distance)) = order.first().zip(keys.first())
            && first.asc
            && !first.nulls_first
        {
            flat.conditions
                .extend(among_nearest(&flat.base, distance, last, keys.len() > 1));
        }
        let mut columns = match projection {
            Some(exprs) => self.rebound(exprs, sorted, &flat.columns)?,
            None => flat.columns.clone(),
        };

        // Computing keys and columns right above the join keeps the shapes out of the ranking.
        let mut computed: Vec<Expr> = Vec::new();
        let mut name = |expr: &Expr| {
            let name = self.names.fresh("value");
            computed.push(expr.clone().alias(&name));
            named(&name)
        };
        let order = order
            .iter()
            .zip(&keys)
            .map(|(key, expr)| key.with_expr(name(expr)))
            .collect();
        columns = padded(
            columns,
            self.keeps.then_some(&flat.found),
            self.outer.schema(),
        )?;
        columns.iter_mut().for_each(|column| *column = name(column));
        let plan = extend(join(self.outer.clone(), &flat, self.keeps)?, computed)?;

        let (plan, rank) = self.window(plan, row_number(), order)?;
        let plan = filtered(plan, vec![rank.clone().lt_eq(lit(last.max(1) as u64))])?;
        let joined = Joined {
            plan,
            columns,
            found: self.keeps.then_some(flat.found),
        };
        let within = rank
            .clone()
            .gt(lit(skip as u64))
            .and(rank.lt_eq(lit(last as u64)));
        self.select(
            joined,
            (skip > 0 || fetch == 0).then_some(within),
            last <= 1,
        )
        .map(Some)
    }
}

fn join(outer: LogicalPlan, flat: &Flat, keeps: bool) -> Result<LogicalPlan> {
    // A subquery with neither FROM nor WHERE only computes columns of the outer row.
    if let (LogicalPlan::Projection(own), []) = (&flat.base, &flat.conditions[..])
        && matches!(&*own.input, LogicalPlan::EmptyRelation(empty) if empty.produce_one_row)
    {
        return extend(outer, own.expr.clone());
    }
    let kind = if keeps {
        JoinType::Left
    } else {
        JoinType::Inner
    };
    let on = conjunction(flat.conditions.clone()).unwrap_or_else(|| lit(true));
    LogicalPlanBuilder::from(outer)
        .join_on(flat.base.clone(), kind, [on])?
        .build()
}

fn extend(plan: LogicalPlan, more: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let columns = columns_of(plan.schema()).into_iter().chain(more);
    LogicalPlanBuilder::from(plan).project(columns)?.build()
}

/// Makes the subquery's columns NULL where it has no row.
fn padded(columns: Vec<Expr>, found: Option<&Expr>, outer: &DFSchema) -> Result<Vec<Expr>> {
    let pad = |column: Expr| match found {
        Some(Expr::Column(_)) if is_strict(&column, &|c| !outer.has_column(c)) => Ok(column),
        Some(found) => when(found.clone(), column).end(),
        None => Ok(column),
    };
    columns.into_iter().map(pad).collect()
}

/// Keeps an aggregate from seeing the row that a left join pads with.
fn skip_padding(call: &mut Expr, found: &Expr, outer: &DFSchema) {
    let Expr::AggregateFunction(call) = call else {
        return;
    };
    let skips_nulls = matches!(call.func.name(), "count" | "sum" | "min" | "max" | "avg");
    match &mut call.params.args[..] {
        [counted]
            if call.func.name() == "count"
                && counted.as_literal().is_some_and(|v| !v.is_null()) =>
        {
            *counted = found.clone();
        }
        [argument] if skips_nulls && is_strict(argument, &|column| !outer.has_column(column)) => {}
        _ => {
            let filter = call.params.filter.take().map(|filter| *filter);
            call.params.filter =
                conjunction([found.clone()].into_iter().chain(filter)).map(Box::new);
        }
    }
}

/// Not over a join, which DataFusion may reorder so that some of its conditions follow the mark.
fn among_nearest(base: &LogicalPlan, distance: &Expr, k: i64, with_ties: bool) -> Option<Expr> {
    let (function, _) =
        SpatialFunction::of(distance).filter(|_| !matches!(base, LogicalPlan::Join(_)))?;
    let bound = !distance
        .exists(|e| Ok(matches!(e, Expr::OuterReferenceColumn(..))))
        .ok()?;
    (matches!(function.name, "knn_distance" | "st_distance") && bound && (1..i64::MAX).contains(&k))
        .then(|| Marker::AmongNearest.call(vec![distance.clone(), lit(k), lit(with_ties)]))
}

fn integer(expr: Option<&Expr>, default: i64) -> Option<i64> {
    let Some(expr) = expr else {
        return Some(default);
    };
    let value = expr.as_literal()?.cast_to(&DataType::Int64).ok()?;
    i64::try_from(value).ok().filter(|value| *value >= 0)
}

fn at_most_one_row(query: &LogicalPlan) -> bool {
    match query {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Limit(limit) => {
            integer(limit.fetch.as_deref(), i64::MAX).is_some_and(|fetch| fetch <= 1)
        }
        LogicalPlan::Subquery(query) => at_most_one_row(&query.subquery),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Projection(_) | LogicalPlan::Filter(_) => {
            at_most_one_row(query.inputs()[0])
        }
        _ => false,
    }
}
