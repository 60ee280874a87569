//! Takes the rows of a `SELECT` and the aggregates that it calls, and gives its groups. The clauses
//! that come after are rewritten to read those.

use datafusion::common::Column;
use datafusion::functions_aggregate::expr_fn::{any_value, count, first_value};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{Aggregate, Expr, GroupingSet, LogicalPlan, cast, lit, when};
use datafusion::sql::sqlparser::ast::{self, GroupByExpr};
use geofed_logical::expr::intern;
use geofed_shared::types::Type;
use geofed_shared::types::order::Purpose;
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::aggregate::PendingAggregate;
use super::relation::Relation;
use super::scope::{Field, find};
use super::select::Clauses;
use super::sets::spread;
use super::{Binder, Level, Typed, reads, unsupported};
use crate::plan::{
    self, checked, has, in_place_of, referenced, references, references_in, rewrite,
};

/// PostgreSQL's limit.
const MOST_SETS: usize = 4096;
/// A set is told by one bit for each key.
const MOST_KEYS_OF_SETS: usize = 48;

pub(super) struct Grouping {
    keys: Vec<Typed>,
    /// Positions in `keys`. There is one set unless `ROLLUP`, `CUBE` or `GROUPING SETS` is used.
    sets: Vec<Vec<usize>>,
}

impl Binder<'_> {
    pub(super) fn group_by(&mut self, clause: &GroupByExpr) -> Result<Option<Grouping>> {
        let mut grouping = Grouping {
            keys: Vec::new(),
            sets: vec![Vec::new()],
        };
        match clause {
            GroupByExpr::Expressions(items, modifiers) if modifiers.is_empty() => {
                for item in items {
                    let own = self.sets_of(item, &mut grouping.keys)?;
                    too_many(grouping.sets.len() * own.len())?;
                    grouping.sets = grouping
                        .sets
                        .iter()
                        .cartesian_product(&own)
                        .map(|(a, b)| a.iter().chain(b).copied().unique().collect())
                        .collect();
                }
                Ok((!items.is_empty()).then_some(grouping))
            }
            GroupByExpr::All(modifiers) if modifiers.is_empty() => {
                let level = self.level()?;
                let plain = level
                    .outputs
                    .iter()
                    .filter(|output| !reads(&output.value.expr, computed(level)));
                grouping.keys = plain
                    .map(|output| output.value.clone())
                    .unique_by(|value| value.expr.clone())
                    .collect();
                Ok(Some(Grouping {
                    sets: vec![(0..grouping.keys.len()).collect()],
                    ..grouping
                }))
            }
            other => Err(unsupported(other)),
        }
    }

    fn sets_of(&mut self, item: &ast::Expr, keys: &mut Vec<Typed>) -> Result<Vec<Vec<usize>>> {
        let mut set = |exprs: &[ast::Expr]| {
            exprs
                .iter()
                .map(|key| self.group_key(key, keys))
                .collect::<Result<Vec<_>>>()
        };
        let mut lists = |lists: &[Vec<ast::Expr>]| {
            lists
                .iter()
                .map(|list| set(list))
                .collect::<Result<Vec<_>>>()
        };
        Ok(match item {
            ast::Expr::GroupingSets(sets) => lists(sets)?,
            ast::Expr::Rollup(steps) => lists(steps).map(|steps| {
                (0..=steps.len())
                    .rev()
                    .map(|end| steps[..end].concat())
                    .collect()
            })?,
            ast::Expr::Cube(axes) => {
                too_many(1 << axes.len().min(20))?;
                lists(axes)?
                    .into_iter()
                    .powerset()
                    .map(|chosen| chosen.concat())
                    .collect()
            }
            ast::Expr::Tuple(exprs) => vec![set(exprs)?],
            single => vec![set(std::slice::from_ref(single))?],
        })
    }

    /// A name is first a column of the input, and else one of the select list.
    fn group_key(&mut self, key: &ast::Expr, keys: &mut Vec<Typed>) -> Result<usize> {
        let level = self.levels.last().ok_or_else(super::no_level)?;
        let output = match key {
            ast::Expr::Identifier(name)
                if find(&level.scope.fields, name).is_ok_and(|found| found.is_none()) =>
            {
                find(&level.outputs, name)?.map(|output| output.value.clone())
            }
            _ => self.ordinal(key, &level.outputs)?,
        };
        let value = output.map_or_else(|| self.whole_expr(key), Ok)?;
        if reads(&value.expr, computed(self.level()?)) {
            return Err(self.at(
                ast::Spanned::span(key),
                SqlState::GROUPING_ERROR
                    .error("aggregates and window functions are not allowed in GROUP BY"),
            ));
        }
        let at = keys
            .iter()
            .position(|known| known.expr == value.expr)
            .unwrap_or(keys.len());
        keys.extend((at == keys.len()).then_some(value));
        Ok(at)
    }

    /// `GROUPING(values)`.
    pub(super) fn grouping(&mut self, values: &[Typed]) -> Result<Typed> {
        let column = self.names.column("grouping", Type::Int4.data_type());
        self.level()?.groupings.push((
            column.clone(),
            values.iter().map(|value| value.expr.clone()).collect(),
        ));
        Ok(Typed::new(column, Type::Int4))
    }

    pub(super) fn group(
        &mut self,
        plan: LogicalPlan,
        clauses: &mut Clauses,
        level: &mut Level,
    ) -> Result<LogicalPlan> {
        let Grouping { keys, sets } = clauses.grouping.take().unwrap_or(Grouping {
            keys: Vec::new(),
            sets: vec![Vec::new()],
        });
        let grouped_sets = level
            .sets
            .extract_if(.., |(column, _)| {
                keys.iter().any(|key| reads(&key.expr, [&*column]))
            })
            .collect();
        let mut plan = spread(plan, grouped_sets)?;
        let has_sets = sets.len() > 1;
        if has_sets && keys.len() > MOST_KEYS_OF_SETS {
            return Err(Error::limit(format!(
                "grouping sets may have at most {MOST_KEYS_OF_SETS} keys"
            )));
        }

        // Each key is computed ahead, with what is compared in its place. Its value keeps or gets a column.
        let (mut values, mut compared) = (Vec::new(), Vec::new());
        for key in &keys {
            let value = self.known(key.clone())?;
            let held = self.as_column(&mut plan, value.held().clone())?;
            let key = self.key(value.held_in(held.clone())?, Purpose::Equality)?;
            compared.push(self.as_column(&mut plan, key)?);
            values.push(held);
        }
        let later = clauses
            .items
            .iter_mut()
            .flat_map(|item| [Some(&mut item.value.expr), item.value.text.as_mut()])
            .flatten();
        let later = later
            .chain(&mut clauses.having)
            .chain(&mut clauses.qualify)
            .chain(
                level
                    .windows
                    .iter_mut()
                    .chain(&mut level.sets)
                    .map(|(_, call)| call),
            );
        let mut carried = values
            .iter()
            .zip(&compared)
            .filter(|(value, key)| value != key)
            .map(|(value, key)| (value.clone(), Some(key)))
            .collect_vec();
        for expr in later {
            let is_literal = expr.as_literal().is_some();
            let column = |part: &Expr| {
                keys.iter()
                    .position(|key| key.held() == part)
                    .filter(|_| part.as_literal().is_none() || is_literal && has_sets)
                    .map(|at| values[at].clone())
            };
            *expr = rewrite(std::mem::take(expr), column)?;
            for read in references_in(expr)
                .into_iter()
                .filter(|read| has(&plan, read) && !values.contains(read))
            {
                // A table's other columns depend on its key.
                let is_grouped = |column: &Expr| {
                    sets.iter()
                        .all(|set| set.iter().any(|at| values[*at] == *column))
                };
                if !level
                    .scope
                    .owner(&read)
                    .is_some_and(|range| !range.key.is_empty() && range.key.iter().all(is_grouped))
                {
                    let name = referenced(&read).map(Column::flat_name).unwrap_or_default();
                    return Err(SqlState::GROUPING_ERROR.error(format!("column {name} must appear in the GROUP BY clause or be used in an aggregate function")));
                }
                intern(&mut carried, (read, None));
            }
        }

        if !has_sets {
            plan = self.without_repeats(plan, &compared, &mut level.aggregates)?;
        }
        let (mut calls, mut columns) = (Vec::new(), compared.clone());
        for aggregate in level.aggregates.drain(..) {
            columns.push(aggregate.column.clone());
            calls.push(self.finished(
                aggregate,
                &mut plan,
                Some(&compared[..]).filter(|_| !has_sets),
            )?);
        }
        for (value, key) in carried {
            let one = match key {
                Some(_) => first_value(value.clone(), Vec::new()),
                None => any_value(value.clone()),
            };
            let (call, mut first) = self.names.define("first", one)?;
            calls.push(call);
            if let Some(key) = key.filter(|_| has_sets) {
                first = checked(when(key.clone().is_not_null(), first).end())?;
            }
            columns.push(in_place_of(first, &value));
        }
        if calls.is_empty() && compared.is_empty() {
            calls.push(count(lit(1_i64)));
        }
        let listed = sets
            .iter()
            .map(|set| set.iter().map(|at| compared[*at].clone()).collect_vec())
            .collect_vec();
        let by = if has_sets {
            vec![Expr::GroupingSet(GroupingSet::GroupingSets(listed))]
        } else {
            listed.concat()
        };
        let plan = plan::aggregate(plan, by, calls)?;
        for (column, arguments) in &level.groupings {
            let position = |argument: &Expr| {
                keys.iter()
                    .position(|key| key.expr == *argument)
                    .map(|at| &compared[at])
            };
            let arguments: Option<Vec<&Expr>> = arguments.iter().map(position).collect();
            let arguments = arguments.ok_or_else(|| {
                SqlState::GROUPING_ERROR.error("arguments to GROUPING must be grouping expressions")
            })?;
            columns.push(in_place_of(absent(&plan, &arguments), column));
        }
        plan::project(plan, columns)
    }

    fn as_column(&mut self, plan: &mut LogicalPlan, value: Expr) -> Result<Expr> {
        if has(plan, &value) {
            Ok(value)
        } else {
            self.names.compute(plan, "key", value)
        }
    }

    /// If all aggregates are `DISTINCT` on the same values, drops the rows that none takes. A site can do that.
    fn without_repeats(
        &mut self,
        mut plan: LogicalPlan,
        keys: &[Expr],
        aggregates: &mut [PendingAggregate],
    ) -> Result<LogicalPlan> {
        let each = aggregates.iter();
        let each = each.map(|own| (&own.distinct_on[..], own.call.params.filter.is_some()));
        let Ok((values @ [_, ..], false)) = each.into_iter().all_equal_value() else {
            return Ok(plan);
        };
        let alike = [keys, values].concat();
        let rank = self
            .names
            .rank(&mut plan, row_number_udwf(), alike, Vec::new())?;
        aggregates
            .iter_mut()
            .for_each(|own| own.distinct_on.clear());
        plan::filter(plan, [rank.eq(lit(1_u64))])
    }

    /// The call under its name. For `DISTINCT`, it may number the rows that are alike in each group.
    fn finished(
        &mut self,
        PendingAggregate {
            column,
            mut call,
            distinct_on,
        }: PendingAggregate,
        plan: &mut LogicalPlan,
        keys: Option<&[Expr]>,
    ) -> Result<Expr> {
        if !distinct_on.is_empty() {
            let keys = keys
                .ok_or_else(|| unsupported("DISTINCT in this aggregate, beside grouping sets,"))?;
            let filter = call.params.filter.take().map(|filter| *filter);
            let alike = keys
                .iter()
                .cloned()
                .chain(filter.clone())
                .chain(distinct_on)
                .collect();
            let is_first = self
                .names
                .rank(plan, row_number_udwf(), alike, Vec::new())?
                .eq(lit(1_u64));
            call.params.filter = Some(Box::new(filter.into_iter().fold(is_first, Expr::and)));
        }
        Ok(in_place_of(Expr::AggregateFunction(call), &column))
    }

    /// One row of each that are equal. `also` aggregates them.
    pub(super) fn grouped(
        &mut self,
        mut plan: LogicalPlan,
        fields: Vec<Field>,
        also: Vec<Expr>,
    ) -> Result<(LogicalPlan, Vec<Field>)> {
        let (mut keys, mut calls, mut kept) = (Vec::new(), also, Vec::new());
        for Field { name, value } in fields {
            let key = self.key(value.clone(), Purpose::Equality)?;
            let mut column = value.held().clone();
            if key != column {
                let (call, first) = self
                    .names
                    .define("first", first_value(column, Vec::new()))?;
                calls.push(call);
                column = first;
            }
            keys.push(self.as_column(&mut plan, key)?);
            kept.push(Field {
                name,
                value: value.held_in(column)?,
            });
        }
        if keys.is_empty() {
            keys.push(self.as_column(&mut plan, lit(true))?);
        }
        Ok((plan::aggregate(plan, keys, calls)?, kept))
    }

    pub(super) fn distinct(&mut self, relation: Relation) -> Result<Relation> {
        let (plan, fields) = self.grouped(relation.plan, relation.fields, Vec::new())?;
        Ok(Relation {
            untyped: relation.untyped,
            ..self.project(plan, fields)?
        })
    }
}

/// The columns that exist only once the rows are grouped.
fn computed(level: &Level) -> impl Iterator<Item = &Expr> {
    let others = level
        .windows
        .iter()
        .map(|(column, _)| column)
        .chain(level.groupings.iter().map(|(column, _)| column));
    level
        .aggregates
        .iter()
        .map(|aggregate| &aggregate.column)
        .chain(others)
}

fn too_many(sets: usize) -> Result<()> {
    if sets > MOST_SETS {
        Err(Error::limit(format!(
            "the query has more than {MOST_SETS} grouping sets"
        )))
    } else {
        Ok(())
    }
}

/// A bit for each of `keys`, which is set where a group's set lacks it. DataFusion gives such bits
/// for all keys, in a column after them.
fn absent(groups: &LogicalPlan, keys: &[&Expr]) -> Expr {
    let columns = references(groups);
    let is_id = |column: &Expr| {
        referenced(column).is_some_and(|column| column.name == Aggregate::INTERNAL_GROUPING_ID)
    };
    let Some((width, id)) = columns.iter().find_position(|column| is_id(column)) else {
        return lit(0_i32);
    };
    let bit = |key: &&Expr| {
        let from_end = columns
            .iter()
            .position(|column| column == *key)
            .map_or(0, |at| width - 1 - at);
        (cast(id.clone(), Type::Int8.data_type()) >> lit(from_end as i64)) & lit(1_i64)
    };
    cast(
        keys.iter()
            .map(bit)
            .fold(lit(0_i64), |all, bit| all * lit(2_i64) + bit),
        Type::Int4.data_type(),
    )
}
