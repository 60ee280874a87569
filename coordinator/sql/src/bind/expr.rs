//! Takes the syntax of an expression, and hands each form to what binds it.

use arrow::datatypes::{DataType, Field as ArrowField};
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, CastKind, CeilFloorKind, DateTimeField, Spanned, UnaryOperator, Value,
};
use geofed_logical::expr::size;
use geofed_shared::interrupt::checkpoint;
use geofed_shared::types::time::Interval;
use geofed_shared::types::{Datum, Type, text};
use geofed_shared::{Error, Result, SqlState};

use super::fold::{fault, fold};
use super::{Binder, Parameters, Typed, unsupported};
use crate::dialect::LONG_SUM;
use crate::syntax::trim_function;

/// PostgreSQL's limit.
const MOST_PARAMETERS: usize = 65_535;

/// How far an expression may outgrow its text. A form such as `BETWEEN` copies an operand, so a nest
/// of them doubles at each level.
const MOST_COPIED_NODES: usize = 100_000;

impl Binder<'_> {
    /// An expression that is part of no other.
    pub(super) fn whole_expr(&mut self, expr: &ast::Expr) -> Result<Typed> {
        let value = self.expr(expr)?;
        fault(&value.expr).map_or(Ok(value), |error| Err(self.at(expr.span(), error)))
    }

    /// The condition of a clause.
    pub(super) fn condition(&mut self, expr: &ast::Expr, clause: &str) -> Result<Expr> {
        let value = self.whole_expr(expr)?;
        Ok(self
            .coerce(value, &Type::Bool, clause)
            .map_err(|error| self.at(expr.span(), error))?
            .expr)
    }

    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Typed> {
        checkpoint();
        let most = self.sql.len() + MOST_COPIED_NODES;
        let bounded = |value: Typed| match size(&value.expr) <= most {
            true => Ok(value),
            false => Err(Error::limit(
                "the expression repeats its operands too often; compute them in a subquery",
            )),
        };
        self.form(expr).and_then(bounded).map_err(|error| {
            if error.position.is_some() {
                error
            } else {
                self.at(expr.span(), error)
            }
        })
    }

    pub(super) fn exprs<'e>(
        &mut self,
        exprs: impl IntoIterator<Item = &'e ast::Expr>,
    ) -> Result<Vec<Typed>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn form(&mut self, expr: &ast::Expr) -> Result<Typed> {
        use ast::Expr as E;
        match expr {
            E::Nested(inner) => self.expr(inner),
            E::Identifier(name) => self.column(std::slice::from_ref(name)),
            E::CompoundIdentifier(path) => self.column(path),
            E::CompoundFieldAccess { root, access_chain } => self.access(root, access_chain),
            E::Value(literal) => self.literal(&literal.value),
            E::Function(function) => self.function(function),
            E::BinaryOp {
                op: op @ (BinaryOperator::And | BinaryOperator::Or),
                ..
            } => self.connective(expr, op),
            E::BinaryOp {
                op: BinaryOperator::Overlaps,
                ..
            } => Err(unsupported("OVERLAPS between periods")),
            E::BinaryOp {
                left,
                op: LONG_SUM,
                right,
            } if let E::Tuple(terms) = &**right => self.long_sum(left, terms),
            E::BinaryOp { left, op, right } => self.binary(left, &operator_name(op), right),
            E::UnaryOp { op, expr } => self.unary(*op, expr),
            E::Cast {
                kind: CastKind::TryCast | CastKind::SafeCast,
                expr,
                data_type,
                ..
            } => self.try_cast(expr, data_type),
            E::Cast {
                expr,
                data_type,
                array: false,
                format: None,
                ..
            } => self.cast(expr, data_type),
            E::TypedString(literal) => {
                self.cast(&E::Value(literal.value.clone()), &literal.data_type)
            }
            E::Case {
                operand,
                conditions,
                else_result,
                ..
            } => self.case(operand.as_deref(), conditions, else_result.as_deref()),
            E::Subquery(query) => self.scalar_subquery(query),
            E::Exists { subquery, negated } => self.exists(subquery, *negated),
            E::Array(array) => self.array(&array.elem, None),
            E::Tuple(items) => self.exprs(items).and_then(|values| self.row(values)),
            E::Interval(interval) => self.interval(interval),
            E::Collate { expr, collation } => self.collate(expr, collation),
            _ => self
                .predicate(expr)
                .transpose()
                .or_else(|| self.special_call(expr).transpose())
                .unwrap_or_else(|| Err(unsupported(format_args!("{:.60}", expr.to_string())))),
        }
    }

    /// The functions that SQL writes with keywords.
    fn special_call(&mut self, expr: &ast::Expr) -> Result<Option<Typed>> {
        use ast::Expr as E;
        const PLAIN: CeilFloorKind = CeilFloorKind::DateTimeField(DateTimeField::NoDateTime);
        let (name, values) = match expr {
            E::AtTimeZone {
                timestamp,
                time_zone,
            } => ("timezone", self.exprs([&**time_zone, timestamp])?),
            E::Extract { field, expr, .. } => (
                "extract",
                vec![
                    Typed::string(field.to_string().to_lowercase().trim_matches(['\'', '"'])),
                    self.expr(expr)?,
                ],
            ),
            E::Ceil { expr, field } if *field == PLAIN => ("ceil", vec![self.expr(expr)?]),
            E::Floor { expr, field } if *field == PLAIN => ("floor", vec![self.expr(expr)?]),
            E::Position { expr, r#in } => ("position", self.exprs([&**r#in, expr])?),
            E::Substring {
                expr,
                substring_from,
                substring_for,
                shorthand,
                ..
            } => {
                let from = substring_from
                    .as_ref()
                    .map_or(Ok(Typed::integer(1)), |from| self.expr(from))?;
                let values = [self.expr(expr)?, from]
                    .into_iter()
                    .chain(self.exprs(substring_for.as_deref())?);
                (
                    if *shorthand { "substr" } else { "substring" },
                    values.collect(),
                )
            }
            E::Trim {
                trim_where,
                trim_what,
                expr,
                trim_characters,
            } => (
                trim_function(trim_where.as_ref()),
                self.exprs(
                    [&**expr]
                        .into_iter()
                        .chain(trim_what.as_deref())
                        .chain(trim_characters.iter().flatten()),
                )?,
            ),
            E::Overlay {
                expr,
                overlay_what,
                overlay_from,
                overlay_for,
            } => (
                "overlay",
                self.exprs(
                    [&**expr, overlay_what, overlay_from]
                        .into_iter()
                        .chain(overlay_for.as_deref()),
                )?,
            ),
            _ => return Ok(None),
        };
        self.call(name, values).map(Some)
    }

    fn unary(&mut self, op: UnaryOperator, operand: &ast::Expr) -> Result<Typed> {
        let mut bare = operand;
        while let ast::Expr::Nested(inner) = bare {
            bare = inner;
        }
        if let (UnaryOperator::Minus, ast::Expr::Value(literal)) = (op, bare)
            && let Value::Number(digits, _) = &literal.value
        {
            return self.number(&format!("-{digits}"));
        }
        let value = self.expr(operand)?;
        match op {
            UnaryOperator::Not => Ok(Typed::boolean(not(self
                .coerce(value, &Type::Bool, "NOT")?
                .expr)?)),
            _ => self.call(&op.to_string(), vec![value]),
        }
    }

    pub(super) fn literal(&mut self, value: &Value) -> Result<Typed> {
        match value {
            Value::Number(digits, _) => self.number(digits),
            Value::Boolean(value) => Ok(Typed::boolean(lit(*value))),
            Value::Null => Typed::constant(Datum::Null, Type::Unknown),
            Value::Placeholder(name) => self.parameter(name, &Type::Unknown),
            Value::HexStringLiteral(digits) => Typed::constant(
                text::parse(
                    &format!("\\x{digits}"),
                    &Type::Bytea,
                    self.environment.zone(),
                )?,
                Type::Bytea,
            ),
            Value::SingleQuotedByteStringLiteral(_) => Err(unsupported("a bit string")),
            other => Typed::constant(
                other
                    .clone()
                    .into_string()
                    .ok_or_else(|| unsupported(other))?
                    .into(),
                Type::Unknown,
            ),
        }
    }

    fn number(&self, digits: &str) -> Result<Typed> {
        let digits = digits.replace('_', "");
        let (value, client) = match (digits.parse::<i32>(), digits.parse::<i64>()) {
            (Ok(small), _) => (Typed::integer(small), DataType::Int64),
            (_, Ok(large)) => (Typed::new(lit(large), Type::Int8), DataType::Int64),
            _ => (
                Typed::constant(
                    text::parse(&digits, &Type::Numeric, self.environment.zone())?,
                    Type::Numeric,
                )?,
                DataType::Float64,
            ),
        };
        Ok(value.with_client_type(Some(client)))
    }

    /// One that has no value yet takes the first type that is `wanted` of it.
    pub(super) fn parameter(&mut self, name: &str, wanted: &Type) -> Result<Typed> {
        let undefined = |message: String| SqlState::UNDEFINED_PARAMETER.error(message);
        let number = name
            .strip_prefix('$')
            .and_then(|number| number.parse().ok())
            .filter(|number| (1..=MOST_PARAMETERS).contains(number));
        let number: usize = number
            .ok_or_else(|| undefined(format!("there is no parameter {name}; write $1 or ?")))?;
        if let Parameters::Values(given) = self.environment.parameters {
            let missing = || {
                undefined(format!(
                    "the query takes {number} parameters, and {} were given",
                    given.len()
                ))
            };
            return Ok(given.get(number - 1).ok_or_else(missing)?.0.clone());
        }
        self.parameters
            .resize(self.parameters.len().max(number), Type::Unknown);
        let of = if *wanted == Type::Unknown {
            &self.parameters[number - 1]
        } else {
            wanted
        }
        .clone();
        if self.parameters[number - 1] == Type::Unknown {
            self.parameters[number - 1] = of.clone();
        }
        let field = ArrowField::new("", of.data_type(), true);
        Ok(Typed::new(
            Expr::Placeholder(Placeholder {
                id: name.to_owned(),
                field: Some(field.into()),
            }),
            of,
        ))
    }

    /// As in `INTERVAL '90' MINUTE`, where the unit also drops what is smaller.
    fn interval(&mut self, interval: &ast::Interval) -> Result<Typed> {
        let value = self.expr(&interval.value)?;
        let unit = interval
            .last_field
            .as_ref()
            .or(interval.leading_field.as_ref())
            .map(|unit| unit.to_string().to_lowercase());
        let value = self.convert(value, &Type::Text)?;
        let (Some(unit), Some(literal)) = (unit, value.as_str()) else {
            return if interval.leading_field.is_some() {
                Err(unsupported("a unit after an interval that is no literal"))
            } else {
                self.convert(value, &Type::Interval)
            };
        };
        let is_ambiguous = interval.leading_field == Some(DateTimeField::Minute)
            && literal.matches(':').count() == 1
            && unit == "second";
        if is_ambiguous
            || interval
                .leading_precision
                .or(interval.fractional_seconds_precision)
                .is_some()
        {
            return Err(unsupported(interval));
        }
        let parsed = Typed::constant(Interval::parse(literal, &unit)?.into(), Type::Interval)?;
        match &*unit {
            "year" | "month" | "day" | "hour" | "minute" => {
                self.call("date_trunc", vec![Typed::string(&unit), parsed])
            }
            _ => Ok(parsed),
        }
    }
}

pub(super) fn not(condition: Expr) -> Result<Expr> {
    fold(Expr::Not(condition.into()))
}

pub(super) fn operator_name(op: &BinaryOperator) -> String {
    match op {
        BinaryOperator::PGCustomBinaryOperator(path) => path.last().cloned().unwrap_or_default(),
        other => other.to_string(),
    }
}
