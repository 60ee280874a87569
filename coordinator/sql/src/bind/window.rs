//! Window functions: their `OVER` clauses, and the operators that compute them.

use arrow::datatypes::IntervalMonthDayNano;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::expr::{
    AggregateFunction, NullTreatment, WindowFunction, WindowFunctionParams,
};
use datafusion::logical_expr::{
    Expr, LogicalPlan, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits,
    WindowFunctionDefinition, cast, lit, when,
};
use datafusion::sql::sqlparser::ast::{self, Ident, NamedWindowExpr, WindowSpec, WindowType};
use geofed_logical::window::OverPartition;
use geofed_shared::function::Call;
use geofed_shared::types::order::Purpose;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::call::{Resolved, result_typing};
use super::typed::Typing;
use super::{Binder, Clause, Typed, reads, unsupported};
use crate::plan::{self, Names, checked, in_place_of, type_of};
use crate::syntax::normalized;

#[derive(Clone)]
pub(super) struct Over {
    partition: Vec<Expr>,
    order: Vec<SortExpr>,
    frame: WindowFrame,
}

impl Over {
    /// Whether rows leave its frame.
    pub(super) fn slides(&self) -> bool {
        !self.frame.is_ever_expanding()
    }

    fn of(
        self,
        function: impl Into<WindowFunctionDefinition>,
        arguments: Vec<Expr>,
    ) -> WindowFunction {
        let mut call = WindowFunction::new(function, arguments);
        (
            call.params.partition_by,
            call.params.order_by,
            call.params.window_frame,
        ) = (self.partition, self.order, self.frame);
        call
    }

    pub(super) fn of_aggregate(
        self,
        AggregateFunction { func, params }: AggregateFunction,
    ) -> WindowFunction {
        let mut call = self.of(func, params.args);
        (
            call.params.filter,
            call.params.distinct,
            call.params.null_treatment,
        ) = (params.filter, params.distinct, params.null_treatment);
        call
    }
}

fn needs_over(name: &str) -> Error {
    SqlState::WRONG_OBJECT_TYPE.error(format!(
        "window function {name} needs an OVER clause, and takes no FILTER"
    ))
}

fn misplaced(message: impl std::fmt::Display) -> Error {
    SqlState::WINDOWING_ERROR.error(message)
}

impl Binder<'_> {
    pub(super) fn window_function(
        &mut self,
        Resolved {
            function,
            mut values,
            returns,
        }: Resolved,
        written: &ast::Function,
    ) -> Result<Typed> {
        let name = function.name;
        let (Some(over), None, Some(native)) = (
            &written.over,
            &written.filter,
            self.state.window_functions().get(name),
        ) else {
            let arguments = values.into();
            return self
                .as_first_release(name, arguments, Some(written))?
                .filter(|_| written.over.is_none())
                .ok_or_else(|| needs_over(name));
        };
        let mut over = self.over(over)?;
        if matches!(name, "row_number" | "ntile" | "lag" | "lead") {
            over.order.extend(self.level()?.scope.order.iter().cloned());
            over.frame = WindowFrame::new(Some(true));
        }
        let default = (values.len() == 3).then(|| values.remove(2));
        let mut typing = result_typing(
            function,
            returns,
            &[&values[..values.len().min(1)], default.as_slice()].concat(),
        )?;
        if let Some(first) = values
            .first()
            .filter(|_| name != "ntile" && default.is_none())
        {
            typing = Typing {
                modifier: None,
                client: None,
                ..first.typing.clone()
            };
        }
        let mut arguments = values.iter().map(|value| value.expr.clone()).collect_vec();
        if let Some(at) = values
            .len()
            .checked_sub(1)
            .filter(|at| *at == 1 || name == "ntile")
        {
            let number = values[at].as_constant().and_then(|number| number.datum());
            arguments[at] = match number {
                Some(Datum::Int(..=0)) if name.starts_with('n') => {
                    return Err(SqlState::INVALID_PARAMETER_VALUE
                        .error(format!("the number in {name} must be greater than zero")));
                }
                Some(Datum::Int(number)) => lit(number),
                Some(_) => return Typed::constant(Datum::Null, typing.of),
                None if self.environment.only_describes() => lit(1_i64),
                None => {
                    return Err(unsupported(format_args!(
                        "a number in {name} that is not constant"
                    )));
                }
            };
        }
        let level = self.levels.len().saturating_sub(1);
        let mut register = |arguments| {
            let mut call = over.clone().of(native.clone(), arguments);
            call.params.null_treatment = (written.null_treatment
                == Some(ast::NullTreatment::IgnoreNulls))
            .then_some(NullTreatment::IgnoreNulls);
            self.register_window(call, level)
        };
        let mut value = register(arguments.clone())?;
        if let Some(default) = default {
            // The default is for a row that is missing, and not for one that holds NULL.
            arguments[0] = lit(true);
            value = checked(when(register(arguments)?.is_null(), default.expr).otherwise(value))?;
        }
        let own = typing.of.data_type();
        Ok(Typed::new(
            if type_of(&value)? == own {
                value
            } else {
                cast(value, own)
            },
            typing,
        ))
    }

    /// A window function that the library computes from the array of a partition's values.
    pub(super) fn partition_function(
        &mut self,
        Resolved {
            function,
            values,
            returns,
        }: Resolved,
        of_array: &str,
        written: &ast::Function,
    ) -> Result<Typed> {
        let (Some(over), None) = (&written.over, &written.filter) else {
            return Err(needs_over(function.name));
        };
        let mut over = self.over(over)?;
        over.order.extend(self.level()?.scope.order.iter().cloned());
        over.frame = WindowFrame::new(Some(true));
        let mut types = values.iter().map(|value| value.of().clone()).collect_vec();
        types[0] = types[0].clone().array();
        let native = OverPartition::udwf(
            function.name,
            Call::exact(of_array, &types, self.environment.zone())?,
        );
        let call = over.of(native, values.into_iter().map(|value| value.expr).collect());
        Ok(Typed::new(
            self.register_window(call, self.levels.len().saturating_sub(1))?,
            returns,
        ))
    }

    pub(super) fn register_window(&mut self, call: WindowFunction, level: usize) -> Result<Expr> {
        let (level, name, call) = (
            self.levels.get_mut(level).ok_or_else(super::no_level)?,
            call.fun.name().to_owned(),
            Expr::from(call),
        );
        if level.clause != Clause::Select {
            return Err(misplaced(format_args!(
                "window functions are not allowed in {}",
                level.clause.name()
            )));
        } else if reads(
            &call,
            level
                .windows
                .iter()
                .chain(&level.sets)
                .map(|(column, _)| column),
        ) {
            return Err(misplaced(
                "a window function cannot hold another, or a set-returning function",
            ));
        } else if let Some((same, _)) = level.windows.iter().find(|(_, known)| *known == call) {
            return Ok(same.clone());
        }
        let (_, column) = self.names.define(&name, call.clone())?;
        level.windows.push((column.clone(), call));
        Ok(column)
    }

    pub(super) fn over(&mut self, over: &WindowType) -> Result<Over> {
        let before = self.level()?.named_windows.len();
        let spec = match over {
            WindowType::NamedWindow(name) => self.named_window(name, before)?,
            WindowType::WindowSpec(spec) => self.spelt_out(spec.clone(), before)?,
        };
        let partition = spec
            .partition_by
            .iter()
            .map(|key| {
                self.whole_expr(key)
                    .and_then(|key| self.key(key, Purpose::Equality))
            })
            .try_collect()?;
        let mut order = self.order(&spec.order_by)?;
        let unbounded = || ScalarValue::UInt64(None);
        let (units, start, end) = match &spec.window_frame {
            Some(frame) => (
                frame.units.into(),
                &frame.start_bound,
                frame.end_bound.as_ref(),
            ),
            None => (
                WindowFrameUnits::Range,
                &ast::WindowFrameBound::Preceding(None),
                None,
            ),
        };
        let mut bound = |bound: &ast::WindowFrameBound| {
            let mut offset = |offset: &Option<Box<ast::Expr>>| {
                offset.as_ref().map_or(Ok(unbounded()), |offset| {
                    self.frame_offset(offset, units, &spec, &mut order)
                })
            };
            Result::<_>::Ok(match bound {
                ast::WindowFrameBound::CurrentRow => WindowFrameBound::CurrentRow,
                ast::WindowFrameBound::Preceding(by) => WindowFrameBound::Preceding(offset(by)?),
                ast::WindowFrameBound::Following(by) => WindowFrameBound::Following(offset(by)?),
            })
        };
        let (start, end) = (
            bound(start)?,
            bound(end.unwrap_or(&ast::WindowFrameBound::CurrentRow))?,
        );
        let rank = |bound: &WindowFrameBound| match bound {
            WindowFrameBound::Preceding(by) => i8::from(!by.is_null()),
            WindowFrameBound::CurrentRow => 2,
            WindowFrameBound::Following(by) => 3 + i8::from(by.is_null()),
        };
        if rank(&start) > rank(&end) || rank(&start) == 4 || rank(&end) == 0 {
            return Err(misplaced("the frame ends before it starts"));
        }
        let frame = match units {
            WindowFrameUnits::Groups if order.is_empty() => {
                return Err(misplaced("GROUPS mode requires an ORDER BY clause"));
            }
            // With no order, all rows are peers.
            WindowFrameUnits::Range if order.is_empty() => WindowFrame::new(None),
            _ => WindowFrame::new_bounds(units, start, end),
        };
        Ok(Over {
            partition,
            order,
            frame,
        })
    }

    /// One of the first `before` in the `WINDOW` clause.
    fn named_window(&mut self, name: &Ident, before: usize) -> Result<WindowSpec> {
        let found = self
            .level()?
            .named_windows
            .iter()
            .take(before)
            .find_position(|window| normalized(&window.0) == normalized(name));
        let (at, found) = found.ok_or_else(|| {
            SqlState::UNDEFINED_OBJECT.error(format!("window {name} does not exist"))
        })?;
        match found.1.clone() {
            NamedWindowExpr::NamedWindow(other) => self.named_window(&other, at),
            NamedWindowExpr::WindowSpec(spec) => self.spelt_out(spec, at),
        }
    }

    fn spelt_out(&mut self, own: WindowSpec, before: usize) -> Result<WindowSpec> {
        let Some(name) = &own.window_name else {
            return Ok(own);
        };
        let base = self.named_window(name, before)?;
        if !own.partition_by.is_empty()
            || base.window_frame.is_some()
            || !own.order_by.is_empty() && !base.order_by.is_empty()
        {
            return Err(misplaced(format_args!(
                "cannot override a clause of window {name}, or copy its frame"
            )));
        }
        Ok(WindowSpec {
            order_by: [base.order_by, own.order_by].concat(),
            window_frame: own.window_frame,
            ..base
        })
    }

    /// For `RANGE`, it also gives the sort key a type that the offset can be added to.
    fn frame_offset(
        &mut self,
        offset: &ast::Expr,
        units: WindowFrameUnits,
        spec: &WindowSpec,
        order: &mut [SortExpr],
    ) -> Result<ScalarValue> {
        let mut of = Type::Int8;
        if units == WindowFrameUnits::Range {
            let ([written], [key]) = (&spec.order_by[..], order) else {
                return Err(misplaced(
                    "RANGE with an offset requires exactly one ORDER BY column",
                ));
            };
            let value = self.expr(&written.expr)?;
            let (sorted, by) = match value.of() {
                Type::Int2 | Type::Int4 | Type::Int8 => (Type::Int8, Type::Int8),
                Type::Float4 | Type::Float8 => (Type::Float8, Type::Float8),
                Type::Date | Type::Timestamp => (Type::Timestamp, Type::Interval),
                Type::TimestampTz if self.environment.zone().name() == "UTC" => {
                    (Type::TimestampTz, Type::Interval)
                }
                &Type::Decimal(_, scale) => (Type::Decimal(38, scale), Type::Decimal(38, scale)),
                other => {
                    return Err(unsupported(format_args!(
                        "RANGE with an offset over type {other}"
                    )));
                }
            };
            (key.expr, of) = (self.convert(value, &sorted)?.expr, by);
        }
        let offset = self
            .whole_expr(offset)
            .and_then(|offset| self.coerce(offset, &of, "the frame"))?;
        let invalid = || {
            SqlState::INVALID_PARAMETER_VALUE
                .error("a frame's offset must be a constant that is not negative or NULL")
        };
        let Some(offset) = offset.as_constant() else {
            return if self.environment.only_describes() {
                Ok(1_u64.into())
            } else {
                Err(invalid())
            };
        };
        Ok(match (offset.datum(), offset.expr.as_literal()) {
            (Some(Datum::Int(rows @ 0..)), _) if units != WindowFrameUnits::Range => {
                (rows as u64).into()
            }
            (Some(Datum::Interval(by)), _) if by.span() >= 0 => {
                ScalarValue::IntervalMonthDayNano(Some(IntervalMonthDayNano::new(
                    by.months,
                    by.days,
                    by.micros.checked_mul(1000).ok_or_else(invalid)?,
                )))
            }
            (Some(Datum::Int(0..) | Datum::Float(0.0..)), Some(by)) => by.clone(),
            (Some(Datum::Text(digits)), Some(by)) if !digits.starts_with('-') => by.clone(),
            _ => return Err(invalid()),
        })
    }
}

/// Computes a level's window functions, with one operator for each partition and order.
pub(super) fn compute_windows(
    mut plan: LogicalPlan,
    mut calls: Vec<(Expr, Expr)>,
    names: &mut Names,
) -> Result<LogicalPlan> {
    // DataFusion sees that rows are sorted as a window needs them only if its keys are columns.
    let mut computed: Vec<(Expr, Expr)> = Vec::new();
    for (_, call) in &mut calls {
        let Expr::WindowFunction(call) = call else {
            continue;
        };
        let keys = call
            .params
            .order_by
            .iter_mut()
            .map(|key| &mut key.expr)
            .chain(&mut call.params.partition_by);
        for key in keys.filter(|key| plan::referenced(key).is_none()) {
            if !computed.iter().any(|(known, _)| known == key) {
                computed.push((key.clone(), names.compute(&mut plan, "key", key.clone())?));
            }
            *key = computed
                .iter()
                .find(|(known, _)| known == key)
                .map_or(key.clone(), |(_, column)| column.clone());
        }
    }
    let sorting = |call: &Expr| match call {
        Expr::WindowFunction(call) => {
            let WindowFunctionParams {
                partition_by,
                order_by,
                ..
            } = &call.params;
            Some((partition_by.clone(), order_by.clone()))
        }
        _ => None,
    };
    while let Some(first) = calls.first().map(|(_, call)| sorting(call)) {
        let alike = calls.extract_if(.., |(_, call)| sorting(call) == first);
        plan = plan::window(
            plan,
            alike
                .map(|(column, call)| in_place_of(call, &column))
                .collect(),
        )?;
    }
    Ok(plan)
}
