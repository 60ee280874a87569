//! Takes a call of an aggregate, and binds its definition in the library, which is an expression over
//! a few primitive aggregates. Those are noted at the query that they belong to.

use std::sync::Arc;

use datafusion::functions_aggregate::{array_agg, count, min_max, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, SortExpr, cast, lit, when};
use datafusion::sql::sqlparser::ast::{
    self, DuplicateTreatment, FunctionArgumentClause, FunctionArguments,
};
use geofed_logical::aggregate::Fold;
use geofed_logical::function::LibraryFunction;
use geofed_logical::lazy::may_fail;
use geofed_shared::function::Call;
use geofed_shared::geometry::GEOMETRY;
use geofed_shared::types::Type;
use geofed_shared::types::order::Purpose;
use geofed_shared::types::time::Zone;
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::call::{Resolved, result_typing};
use super::fold::fault;
use super::scope::{Field, Scope};
use super::typed::Typing;
use super::window::Over;
use super::{Binder, Clause, Level, Typed, reads, unsupported};
use crate::plan::{checked, references_in, type_of};
use crate::syntax::definition;

/// The clauses of one call, which hold for each primitive in its definition.
#[derive(Clone)]
pub(super) struct Aggregation {
    /// The function that the query calls.
    name: String,
    /// The level of the query whose rows it takes.
    level: usize,
    /// The keys of its arguments, if it is `DISTINCT`.
    distinct: Vec<Expr>,
    filter: Option<Expr>,
    order: Vec<SortExpr>,
    over: Option<Over>,
    ignores_nulls: bool,
}

pub(super) struct PendingAggregate {
    pub(super) column: Expr,
    pub(super) call: AggregateFunction,
    /// If there are any, it takes only the first row of its group with each of their values.
    pub(super) distinct_on: Vec<Expr>,
}

/// The first clause of a call that no scalar function takes.
pub(super) fn first_clause(call: &ast::Function) -> Option<&'static str> {
    let (is_distinct, has_clauses) = match &call.args {
        FunctionArguments::List(list) => {
            (list.duplicate_treatment.is_some(), !list.clauses.is_empty())
        }
        _ => (false, false),
    };
    let clauses = [
        (call.over.is_some(), "OVER"),
        (call.filter.is_some(), "FILTER"),
        (!call.within_group.is_empty(), "WITHIN GROUP"),
        (call.null_treatment.is_some(), "IGNORE NULLS"),
        (is_distinct, "DISTINCT"),
        (has_clauses, "ORDER BY"),
    ];
    clauses
        .into_iter()
        .find_map(|(is_there, name)| is_there.then_some(name))
}

impl Binder<'_> {
    pub(super) fn aggregate(
        &mut self,
        Resolved {
            function,
            values,
            returns,
        }: Resolved,
        text: &str,
        written: &ast::Function,
    ) -> Result<Typed> {
        let inherited = self.level()?.definition.clone();
        if function.properties.is_ordered_set == written.within_group.is_empty() {
            let needs = if function.properties.is_ordered_set {
                "needs"
            } else {
                "takes no"
            };
            return Err(SqlState::WRONG_OBJECT_TYPE
                .error(format!("{} {needs} WITHIN GROUP", function.name)));
        } else if let Some(error) = values.iter().find_map(|value| fault(&value.expr)) {
            return Err(error);
        }
        let aggregation = inherited.map_or_else(|| self.aggregation(written, &values), Ok)?;
        let typing = result_typing(function, returns, &values)?;
        let srid = values
            .first()
            .and_then(|first| first.typing.srid)
            .filter(|_| {
                typing
                    .of
                    .contains(&|of| of.space().is_some() || *of == Type::Box2d)
            });
        let names = function
            .signature
            .parameters
            .iter()
            .map(|parameter| parameter.name.clone().unwrap_or_default());
        let scope = Scope {
            fields: names
                .zip(values)
                .map(|(name, value)| Field { name, value })
                .collect(),
            ..Scope::default()
        };
        let level = Level {
            definition: Some(aggregation),
            ..Level::new(scope, Clause::Select)
        };
        let (value, _) = self.within(level, |binder| binder.expr(&definition(text)?))?;
        Ok(match value.of().base() == typing.of.base() {
            true => Typed::new(
                value.expr,
                Typing {
                    srid,
                    collation: typing.collation,
                    scale: typing.scale.or(value.typing.scale),
                    ..value.typing.of.into()
                },
            ),
            false => self.convert(value, &typing.of)?,
        })
    }

    pub(super) fn aggregation(
        &mut self,
        written: &ast::Function,
        values: &[Typed],
    ) -> Result<Aggregation> {
        let (mut keys, mut is_distinct, mut nulls) =
            (&written.within_group, false, written.null_treatment);
        if let FunctionArguments::List(list) = &written.args {
            is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
            for clause in &list.clauses {
                match clause {
                    FunctionArgumentClause::OrderBy(own) => keys = own,
                    FunctionArgumentClause::IgnoreOrRespectNulls(own) => nulls = Some(*own),
                    other => return Err(unsupported(format_args!("{other} in an aggregate"))),
                }
            }
        }
        let filter = written
            .filter
            .as_ref()
            .map(|filter| self.condition(filter, "FILTER"))
            .transpose()?;
        let mut order = self.order(keys)?;
        let over = written
            .over
            .as_ref()
            .map(|over| self.over(over))
            .transpose()?;
        let varying = values
            .iter()
            .filter(|value| is_distinct && (values.len() == 1 || value.expr.as_literal().is_none()))
            .collect_vec();
        let mut distinct: Vec<Expr> = varying
            .iter()
            .map(|value| self.key((*value).clone(), Purpose::Equality))
            .try_collect()?;
        if is_distinct {
            distinct.extend(distinct.is_empty().then(|| lit(true)));
            // PostgreSQL sorts the values to find the distinct ones.
            for value in varying {
                order.push(self.key(value.clone(), Purpose::Order)?.sort(true, false));
            }
        }
        let parts = || {
            values
                .iter()
                .map(|value| &value.expr)
                .chain(&filter)
                .chain(order.iter().map(|key| &key.expr))
        };
        let read = parts().flat_map(references_in).collect_vec();
        let innermost = self.levels.len().saturating_sub(1);
        let owner = self.levels.iter().rposition(|level| {
            read.iter()
                .any(|column| level.scope.owner(column).is_some())
        });
        let at = owner.filter(|_| over.is_none()).unwrap_or(innermost);
        let level = self.levels.get(at).ok_or_else(super::no_level)?;
        let computed = || {
            level
                .windows
                .iter()
                .chain(&level.sets)
                .map(|(column, _)| column)
        };
        let aggregated = || {
            level
                .aggregates
                .iter()
                .map(|each| &each.column)
                .filter(|_| over.is_none())
        };
        if parts().any(|part| reads(part, computed().chain(aggregated()))) {
            return Err(SqlState::GROUPING_ERROR.error("an aggregate cannot hold another aggregate, a window function or a set-returning function"));
        } else if let (None, Clause::GroupBy | Clause::Other(_)) = (&over, level.clause) {
            return Err(SqlState::GROUPING_ERROR.error(format!(
                "aggregate functions are not allowed in {}",
                level.clause.name()
            )));
        } else if over.is_some() && !keys.is_empty() {
            return Err(unsupported("ORDER BY within a window function's arguments"));
        } else if over.is_none() {
            order.extend(level.scope.order.iter().cloned());
        }
        order.retain(|key| key.expr.as_literal().is_none());
        let order = order
            .into_iter()
            .unique_by(|key| key.expr.clone())
            .collect();
        Ok(Aggregation {
            name: written.name.to_string().to_lowercase(),
            level: at,
            distinct,
            filter,
            order,
            over,
            ignores_nulls: nulls == Some(ast::NullTreatment::IgnoreNulls),
        })
    }

    /// `native.name(value)`, or `fold.name(value)`.
    pub(super) fn primitive(
        &mut self,
        is_fold: bool,
        name: &str,
        values: Vec<Typed>,
        aggregation: &Aggregation,
    ) -> Result<Typed> {
        let value = values
            .into_iter()
            .exactly_one()
            .map_err(|_| Error::internal("a primitive aggregate takes one value"))?;
        let own = Typing {
            client: None,
            modifier: None,
            ..value.typing.clone()
        };
        let fold = |name: &str, value: Typed| {
            let call = Call::exact(name, &[value.of().clone().array()], self.environment.zone())?;
            Result::<_>::Ok((Fold::udaf(call), value.expr, own.clone()))
        };
        let is_distinct = aggregation.distinct.len() == 1;
        let is_plain = aggregation.distinct == [value.expr.clone()];
        let (function, argument, typing) = match (name, value.of()) {
            _ if is_fold => fold(name, value)?,
            ("count", _) if is_distinct && self.is_distinct_argument(&value, aggregation) => {
                return Ok(Typed::new(
                    self.register(
                        count::count_udaf(),
                        aggregation.distinct.clone(),
                        aggregation,
                        true,
                    )?,
                    Type::Int8,
                ));
            }
            ("count", _) => (count::count_udaf(), value.held().clone(), Type::Int8.into()),
            ("array_agg", _) => (
                array_agg::array_agg_udaf(),
                value.expr,
                Typing {
                    of: own.of.clone().array(),
                    ..own
                },
            ),
            // Taking the first values out of a sum of floats would leave their rounding errors in it.
            ("sum", Type::Float8) if aggregation.over.as_ref().is_some_and(Over::slides) => {
                fold("sum_of", value)?
            }
            ("sum", Type::Float4 | Type::Float8) => (
                sum::sum_udaf(),
                self.convert(value, &Type::Float8)?.expr,
                Type::Float8.into(),
            ),
            ("sum", Type::Int2 | Type::Int4) => (
                sum::sum_udaf(),
                self.convert(value, &Type::Int8)?.expr,
                Type::Int8.into(),
            ),
            ("sum", Type::Int8) => (
                sum::sum_udaf(),
                cast(value.expr, Type::Decimal(19, 0).data_type()),
                Type::Decimal(29, 0).into(),
            ),
            ("sum", _) => match decimal_of(&value.expr) {
                Some((decimal, precision @ ..=28, scale)) => (
                    sum::sum_udaf(),
                    decimal,
                    Type::Decimal(precision + 10, scale).into(),
                ),
                _ => fold("sum_of", value)?,
            },
            (_, Type::Json) => {
                return Err(SqlState::UNDEFINED_FUNCTION
                    .error(format!("there is no function {name}(json)")));
            }
            (_, of) if of.needs_key(Purpose::Order) => fold(&format!("{name}_of"), value)?,
            ("min", _) => (min_max::min_udaf(), value.expr, own),
            _ => (min_max::max_udaf(), value.expr, own),
        };
        let is_native = is_plain && name == "sum" && !is_fold && Fold::of(&function).is_none();
        Ok(Typed::new(
            self.register(function, vec![argument], aggregation, is_native)?,
            typing,
        ))
    }

    /// If `shape` is the aggregate `ST_Collect`, gives one with the same hull, of which a site can compute a part.
    pub(super) fn same_hull(&mut self, shape: Typed) -> Result<Typed> {
        let Some((_, [array])) =
            LibraryFunction::of(&shape.expr).filter(|(call, _)| call.function.name == "st_collect")
        else {
            return Ok(shape);
        };
        let found = self.levels.iter().enumerate().find_map(|(at, level)| {
            let own = level.aggregates.iter().find(|own| own.column == *array)?;
            let [row] = &own.call.params.args[..] else {
                return None;
            };
            let aggregation = Aggregation {
                name: String::new(),
                level: at,
                distinct: Vec::new(),
                filter: own.call.params.filter.as_deref().cloned(),
                order: Vec::new(),
                over: None,
                ignores_nulls: false,
            };
            (own.call.func.name() == "array_agg").then(|| (row.clone(), aggregation))
        });
        let Some((row, aggregation)) = found.filter(|(row, _)| type_of(row) == Ok(GEOMETRY)) else {
            return Ok(shape);
        };
        let fold = Call::exact("hull_of", &[Type::Geometry.array()], Zone::utc())?;
        let row = checked(LibraryFunction::of_shape("uncollected", row, &GEOMETRY))?;
        let hull = self.register(Fold::udaf(fold), vec![row], &aggregation, false)?;
        let expr = checked(LibraryFunction::of_shape("collected", hull, &GEOMETRY))?;
        Ok(Typed::new(expr, shape.typing))
    }

    /// Whether `value` is the argument that `DISTINCT` is of.
    fn is_distinct_argument(&mut self, value: &Typed, aggregation: &Aggregation) -> bool {
        self.key(value.clone(), Purpose::Equality)
            .is_ok_and(|key| aggregation.distinct == [key])
    }

    /// Notes a call of one of the engine's aggregates, and gives its column. It `finds_distinct` if
    /// the engine can apply `DISTINCT` to these arguments itself.
    pub(super) fn register(
        &mut self,
        function: Arc<AggregateUDF>,
        arguments: Vec<Expr>,
        aggregation: &Aggregation,
        finds_distinct: bool,
    ) -> Result<Expr> {
        let Aggregation {
            name,
            level,
            distinct,
            filter,
            order,
            over,
            ignores_nulls,
        } = aggregation.clone();
        let guarded = |argument: Expr| match &filter {
            Some(filter) if may_fail(&argument) => checked(when(filter.clone(), argument).end()),
            _ => Ok(argument),
        };
        let arguments = arguments.into_iter().map(guarded).try_collect()?;
        let order = if function.order_sensitivity().is_insensitive()
            || Fold::of(&function).is_some()
            || matches!(function.name(), "count" | "sum" | "min" | "max")
        {
            Vec::new()
        } else {
            order
        };
        let nulls =
            ignores_nulls.then_some(datafusion::logical_expr::expr::NullTreatment::IgnoreNulls);
        let call = AggregateFunction::new_udf(
            function,
            arguments,
            finds_distinct && !distinct.is_empty(),
            filter.map(Box::new),
            order,
            nulls,
        );
        let distinct_on = if finds_distinct { Vec::new() } else { distinct };
        if let Some(over) = over {
            return match distinct_on.is_empty() {
                true => self.register_window(over.of_aggregate(call), level),
                false => Err(unsupported("DISTINCT in this window function")),
            };
        }
        let known = &mut self
            .levels
            .get_mut(level)
            .ok_or_else(super::no_level)?
            .aggregates;
        let whole = Expr::AggregateFunction(call.clone());
        if let Some(same) = known
            .iter()
            .find(|known| (&known.call, &known.distinct_on) == (&call, &distinct_on))
        {
            return Ok(same.column.clone());
        }
        // A plan should tell which aggregate it is that needs all its values.
        let gathers = call.func.name() == "array_agg";
        let name = if gathers { &name } else { call.func.name() };
        let (_, column) = self.names.define(name, whole)?;
        known.push(PendingAggregate {
            column: column.clone(),
            call,
            distinct_on,
        });
        Ok(column)
    }
}

/// The decimal that a `numeric` was made from, with its precision and scale.
fn decimal_of(numeric: &Expr) -> Option<(Expr, u8, i8)> {
    let (_, [decimal]) = LibraryFunction::of(numeric).filter(|(call, _)| call.is_cast())? else {
        return None;
    };
    match type_of(decimal).ok()? {
        arrow::datatypes::DataType::Decimal128(precision, scale) => {
            Some((decimal.clone(), precision, scale))
        }
        _ => None,
    }
}
