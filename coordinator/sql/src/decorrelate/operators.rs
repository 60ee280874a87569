//! Does each operator of a correlated subquery for all outer rows at once.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{
    Aggregate, Case, Expr, Join, JoinType, Limit, LogicalPlan, LogicalPlanBuilder, Unnest, cast,
    lit, when,
};
use geofed_logical::function::LibraryFunction;
use geofed_logical::lazy::may_fail;
use geofed_logical::marker::Marker;
use geofed_shared::function::{Call, Meaning};
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::attach::{Joined, Lateral, at_most_one_row, attach, row_count};
use super::conjuncts;
use super::flatten::{flatten, substituted};
use super::predicates::exists;
use crate::plan::{self, checked, has, reference, referenced, references, references_in, type_of};

impl Lateral<'_> {
    pub(super) fn join(&mut self, query: &LogicalPlan, keeps: bool) -> Result<Joined> {
        if let Some(flat) = flatten(query, self.names)? {
            return flat.join(self.outer.clone(), keeps);
        }
        let input = match (query, &query.inputs()[..]) {
            (LogicalPlan::Aggregate(aggregate), _) => {
                return self.aggregate(query, aggregate, keeps);
            }
            (LogicalPlan::Limit(limit), _) => return self.limit(limit, keeps),
            (LogicalPlan::Unnest(unnest), _) => return self.unnest(unnest, keeps),
            (LogicalPlan::Join(join), _) => return self.inner_join(query, join, keeps),
            (LogicalPlan::Union(_), branches) => return self.union(branches, keeps),
            (_, [input]) => *input,
            _ => return Err(unsupported("a recursive query")),
        };
        let mut joined = self.join(input, keeps)?;
        let exprs = substituted(plan::expressions(query)?, input, &joined.columns)?;
        match query {
            LogicalPlan::Filter(_) => {
                return self.select(
                    joined,
                    exprs.into_iter().fold(lit(true), Expr::and),
                    keeps,
                    at_most_one_row(input),
                );
            }
            LogicalPlan::Projection(_) => {
                let once = |expr: Expr| {
                    if expr.is_volatile() {
                        self.names.compute(&mut joined.plan, "value", expr)
                    } else {
                        Ok(expr)
                    }
                };
                joined.columns = exprs.into_iter().map(once).try_collect()?;
            }
            LogicalPlan::Window(_) => {
                for mut call in exprs {
                    if let Expr::WindowFunction(call) = &mut call {
                        call.params.partition_by.insert(0, self.id.clone());
                    }
                    let (definition, column) = self.names.define("window", call)?;
                    joined.plan = plan::window(joined.plan, vec![definition])?;
                    joined.columns.push(column);
                }
            }
            _ => {}
        }
        Ok(joined)
    }

    /// As [`Self::join`], where only so many of the rows are wanted as have the least `key`.
    fn join_least(
        &mut self,
        query: &LogicalPlan,
        keeps: bool,
        least: Option<(Expr, i64, bool)>,
    ) -> Result<Joined> {
        let Some(mut flat) = flatten(query, self.names)? else {
            return self.join(query, keeps);
        };
        // Not over a join, which DataFusion may reorder so that some of its conditions follow the mark.
        if let Some((key, rows, with_ties)) = least.filter(|(_, rows, _)| {
            (1..i64::MAX).contains(rows) && !matches!(flat.base, LogicalPlan::Join(_))
        }) {
            let is_distance = |key: &Expr| {
                LibraryFunction::properties(key).is_some_and(|(properties, _)| {
                    matches!(properties.meaning, Some(Meaning::Distance { .. }))
                })
            };
            let is_bound = |key: &Expr| {
                references_in(key)
                    .iter()
                    .all(|column| has(&flat.base, column) || has(&self.outer, column))
            };
            let distance = substituted(vec![key], query, &flat.columns)?
                .into_iter()
                .filter(|key| is_distance(key) && is_bound(key));
            let marks = distance
                .map(|distance| {
                    Marker::AmongNearest.call(vec![distance, lit(rows), lit(with_ties)])
                })
                .collect_vec();
            flat.conditions.extend(marks);
        }
        flat.join(self.outer.clone(), keeps)
    }

    fn aggregate(
        &mut self,
        query: &LogicalPlan,
        aggregate: &Aggregate,
        keeps: bool,
    ) -> Result<Joined> {
        if aggregate
            .group_expr
            .iter()
            .any(|key| matches!(key, Expr::GroupingSet(_)))
        {
            return Err(unsupported("ROLLUP, CUBE or GROUPING SETS"));
        }
        let (exprs, is_grouped) = (plan::expressions(query)?, !aggregate.group_expr.is_empty());
        let least = match &exprs.iter().cloned().map(Expr::unalias).collect_vec()[..] {
            [Expr::AggregateFunction(call)]
                if call.func.name() == "min" && call.params.filter.is_none() =>
            {
                call.params.args.first().map(|key| (key.clone(), 1, false))
            }
            _ => None,
        };
        // Without GROUP BY there is a row even for nothing, so every outer row has one.
        let joined = self.join_least(&aggregate.input, keeps || !is_grouped, least)?;
        let mut keys = substituted(exprs, &aggregate.input, &joined.columns)?;
        let mut calls = keys.split_off(aggregate.group_expr.len());
        calls
            .iter_mut()
            .try_for_each(|call| skip_padding(call, &joined))?;
        let found = joined.found.clone().filter(|_| is_grouped);
        let keys = found
            .clone()
            .map(Ok)
            .into_iter()
            .chain(keys.into_iter().map(|key| joined.pad(key)))
            .try_collect()?;
        let (plan, mut columns) = self.group(joined.plan, keys, calls)?;
        let found = found.map(|_| columns.remove(0));
        Ok(Joined {
            plan,
            columns,
            found,
            nulls: Vec::new(),
        })
    }

    fn limit(&mut self, Limit { skip, fetch, input }: &Limit, keeps: bool) -> Result<Joined> {
        let (order, keys) = match &**input {
            LogicalPlan::Sort(sort) => (&sort.expr[..], plan::expressions(input)?),
            _ => (&[][..], Vec::new()),
        };
        let (skipped, fetched) = (
            row_count(skip.as_deref(), 0),
            row_count(fetch.as_deref(), i64::MAX),
        );
        let last = skipped.zip(fetched).map_or(i64::MAX, |(skipped, fetched)| {
            skipped.saturating_add(fetched)
        });
        let least = keys
            .first()
            .filter(|_| order[0].asc && !order[0].nulls_first)
            .map(|key| (key.clone(), last, keys.len() > 1));
        let mut joined = self.join_least(input, keeps, least)?;

        // Computing keys and columns right above the join keeps the shapes out of the ranking.
        let values = [
            substituted(keys, input, &joined.columns)?,
            joined.columns.clone(),
        ]
        .concat();
        let values = values
            .into_iter()
            .map(|value| self.names.define("value", joined.pad(value)?));
        let (definitions, mut keys): (Vec<Expr>, Vec<Expr>) =
            values.collect::<Result<Vec<_>>>()?.into_iter().unzip();
        joined.plan = plan::extend(joined.plan, definitions)?;
        joined.columns = keys.split_off(order.len());
        joined.nulls.clone_from(&joined.columns);

        let rank = self.rank(
            &mut joined.plan,
            order
                .iter()
                .zip(keys)
                .map(|(key, value)| key.with_expr(value))
                .collect(),
        )?;
        joined.plan = plan::filter(
            joined.plan,
            (last < i64::MAX).then(|| rank.clone().lt_eq(lit(last.max(1) as u64))),
        )?;
        if skipped == Some(0) && fetched.is_some_and(|fetched| fetched > 0) {
            return Ok(joined);
        }
        let position = cast(rank, DataType::Int64) - skip.as_deref().cloned().unwrap_or(lit(0_i64));
        let within = position
            .clone()
            .gt(lit(0_i64))
            .and(position.lt_eq(fetch.as_deref().cloned().unwrap_or(lit(i64::MAX))));
        self.select(joined, within, keeps, last <= 1)
    }

    fn unnest(&mut self, unnest: &Unnest, keeps: bool) -> Result<Joined> {
        let mut joined = self.join(&unnest.input, keeps)?;
        let positions = references(&unnest.input)
            .iter()
            .positions(|column| {
                referenced(column).is_some_and(|column| unnest.exec_columns.contains(column))
            })
            .collect_vec();
        let mut arrays = Vec::new();
        for at in &positions {
            let array = joined.pad(joined.columns[*at].clone())?;
            arrays.push(self.names.compute(&mut joined.plan, "element", array)?);
        }
        if keeps && !unnest.options.expand_empty_as_null() {
            let has_elements = |array: &Expr| {
                let length = Call::exact(
                    "array_length",
                    &[Type::of(&type_of(array)?), Type::Int4],
                    Zone::utc(),
                )?;
                Result::<_>::Ok(
                    LibraryFunction::expr(length, vec![array.clone(), lit(1_i32)]).is_not_null(),
                )
            };
            let any = arrays
                .iter()
                .map(has_elements)
                .fold_ok(lit(false), Expr::or)?;
            joined = self.select(joined, any, keeps, at_most_one_row(&unnest.input))?;
        }
        let columns = arrays.iter().filter_map(referenced).cloned().collect_vec();
        for (at, column) in positions.into_iter().zip(&columns) {
            joined.columns[at] =
                reference(column.clone(), unnest.schema.field(at).data_type().clone());
        }
        joined.plan = plan::unnest(
            joined.plan,
            columns,
            keeps || unnest.options.expand_empty_as_null(),
        )?;
        Ok(joined)
    }

    /// A join within the subquery. Its second side is attached to the rows of its first.
    fn inner_join(&mut self, query: &LogicalPlan, join: &Join, keeps: bool) -> Result<Joined> {
        let is_swapped = matches!(
            join.join_type,
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti
        );
        let (first, second, kind) = if is_swapped {
            (&join.right, &join.left, join.join_type.swap())
        } else {
            (&join.left, &join.right, join.join_type)
        };
        let mut joined = self.join(first, keeps)?;
        let on = substituted(conjuncts(query)?, first, &joined.columns)?;
        let second = plan::filter(
            (**second).clone(),
            joined.found.clone().into_iter().chain(on),
        )?;
        let outer = std::mem::take(&mut joined.plan);
        match kind {
            JoinType::Inner | JoinType::Left => {
                let next = attach(outer, &second, keeps || kind == JoinType::Left, self.names)?;
                let at = if is_swapped { 0 } else { joined.columns.len() };
                joined.columns.splice(at..at, next.padded()?);
                joined.plan = next.plan;
                match next.found.filter(|_| kind == JoinType::Inner) {
                    Some(found) => self.select(joined, found, keeps, false),
                    None => Ok(joined),
                }
            }
            JoinType::Full => Err(unsupported("a FULL JOIN")),
            _ => {
                let (plan, mark) = exists(outer, &second, self.names)?;
                joined.plan = plan;
                if kind == JoinType::LeftMark {
                    joined.columns.push(mark);
                    return Ok(joined);
                }
                self.select(
                    joined,
                    if kind == JoinType::LeftAnti {
                        !mark
                    } else {
                        mark
                    },
                    keeps,
                    false,
                )
            }
        }
    }

    /// Each outer row is repeated for each branch, and each branch is attached to its own copies.
    fn union(&mut self, branches: &[&LogicalPlan], keeps: bool) -> Result<Joined> {
        let numbers = checked(
            LogicalPlanBuilder::values(
                (0..branches.len() as u64)
                    .map(|number| vec![lit(number)])
                    .collect(),
            )
            .and_then(LogicalPlanBuilder::build),
        )?;
        let (definition, number) = self
            .names
            .define("branch", references(&numbers).swap_remove(0))?;
        let mut plan = plan::join(
            self.outer.clone(),
            plan::project(numbers, [definition])?,
            JoinType::Inner,
            [],
        )?;
        let (mut choices, mut any) = (Vec::new(), lit(false));
        for (at, branch) in (0_u64..).zip(branches) {
            let is_own = number.clone().eq(lit(at));
            let joined = attach(
                plan,
                &plan::filter((*branch).clone(), [is_own.clone()])?,
                true,
                self.names,
            )?;
            choices.resize(joined.columns.len(), Vec::new());
            for (choice, value) in choices.iter_mut().zip(joined.columns) {
                choice.push((
                    Box::new(joined.found.clone().unwrap_or(is_own.clone())),
                    Box::new(value),
                ));
            }
            (plan, any) = (joined.plan, any.or(joined.found.unwrap_or(is_own)));
        }
        let columns = choices
            .into_iter()
            .map(|choice| Expr::Case(Case::new(None, choice, None)))
            .collect();
        self.select(
            Joined {
                plan,
                columns,
                found: None,
                nulls: Vec::new(),
            },
            any,
            keeps,
            false,
        )
    }
}

/// Keeps an aggregate from seeing a row of padding.
fn skip_padding(call: &mut Expr, joined: &Joined) -> Result<()> {
    let (Expr::AggregateFunction(call), Some(found)) = (call, &joined.found) else {
        return Ok(());
    };
    let skips_nulls = matches!(call.func.name(), "count" | "sum" | "min" | "max");
    match &mut call.params.args[..] {
        [counted]
            if call.func.name() == "count"
                && counted.as_literal().is_some_and(|value| !value.is_null())
                && !call.params.distinct =>
        {
            *counted = found.clone()
        }
        [argument] if skips_nulls && joined.is_null_in_padding(argument) => {}
        arguments => {
            for argument in arguments.iter_mut().filter(|argument| may_fail(argument)) {
                *argument = checked(when(found.clone(), std::mem::take(argument)).end())?;
            }
            call.params.filter = Some(Box::new(
                call.params
                    .filter
                    .take()
                    .into_iter()
                    .fold(found.clone(), |found, own| found.and(*own)),
            ));
        }
    }
    Ok(())
}

fn unsupported(what: &str) -> Error {
    Error::unsupported(format!(
        "{what} that reads a column of an outer query is not supported"
    ))
}
