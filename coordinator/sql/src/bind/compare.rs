//! Comparisons, and the other predicates that SQL writes with keywords.
//!
//! They become DataFusion's own, which its optimizer, its joins and every agent understand. Values
//! that Arrow would order otherwise than PostgreSQL are compared by their sort keys.

use datafusion::logical_expr::{Expr, Operator, binary_expr, cast, lit};
use datafusion::sql::sqlparser::ast::{self, FunctionArguments, ValueWithSpan};
use geofed_logical::constant::evaluate;
use geofed_logical::expr::number;
use geofed_logical::lazy::Raise;
use geofed_shared::function::common_type;
use geofed_shared::types::order::{self, Purpose};
use geofed_shared::types::{Category, Type};
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::conditional::connect;
use super::expr::{not, operator_name};
use super::fold::fold;
use super::{Binder, Typed, unsupported};
use crate::plan::checked;
use crate::syntax::called;

pub(super) fn comparison(name: &str) -> Option<Operator> {
    Some(match name {
        "=" => Operator::Eq,
        "<>" => Operator::NotEq,
        "<" => Operator::Lt,
        "<=" => Operator::LtEq,
        ">" => Operator::Gt,
        ">=" => Operator::GtEq,
        "<=>" => Operator::IsNotDistinctFrom,
        _ => return None,
    })
}

impl Binder<'_> {
    /// `None` if `expr` is no predicate.
    pub(super) fn predicate(&mut self, expr: &ast::Expr) -> Result<Option<Typed>> {
        use ast::Expr as E;
        let (test, negated) = match expr {
            E::IsNull(value) | E::IsNotNull(value) => {
                (self.is_null(value, matches!(expr, E::IsNull(_)))?, false)
            }
            E::IsTrue(value) | E::IsNotTrue(value) => (
                fold(self.truth(value)?.is_true())?,
                matches!(expr, E::IsNotTrue(_)),
            ),
            E::IsFalse(value) | E::IsNotFalse(value) => (
                fold(self.truth(value)?.is_false())?,
                matches!(expr, E::IsNotFalse(_)),
            ),
            E::IsUnknown(value) | E::IsNotUnknown(value) => (
                fold(self.truth(value)?.is_null())?,
                matches!(expr, E::IsNotUnknown(_)),
            ),
            E::IsDistinctFrom(a, b) => (self.binary(a, "<=>", b)?.expr, true),
            E::IsNotDistinctFrom(a, b) => (self.binary(a, "<=>", b)?.expr, false),
            E::Between {
                expr,
                negated,
                low,
                high,
            } => {
                let (value, low, high) =
                    (self.operand(expr)?, self.operand(low)?, self.operand(high)?);
                (
                    connect(
                        [
                            self.rows(">=", value.clone(), low)?.expr,
                            self.rows("<=", value, high)?.expr,
                        ],
                        false,
                    )?,
                    *negated,
                )
            }
            E::InList {
                expr,
                list,
                negated,
            } => {
                let (value, list) = (
                    self.operand(expr)?,
                    list.iter().map(|item| self.operand(item)).try_collect()?,
                );
                (self.is_in(value, list)?, *negated)
            }
            E::InSubquery {
                expr,
                subquery,
                negated,
            } => (
                self.quantified(expr, "=", &E::Subquery(subquery.clone()), false)?,
                *negated,
            ),
            E::AnyOp {
                left,
                compare_op,
                right,
                ..
            } => (
                self.quantified(left, &operator_name(compare_op), right, false)?,
                false,
            ),
            E::AllOp {
                left,
                compare_op,
                right,
            } => (
                self.quantified(left, &operator_name(compare_op), right, true)?,
                false,
            ),
            E::Like {
                negated,
                expr,
                pattern,
                escape_char,
                any: false,
            } => (
                self.like(expr, "~~", pattern, escape_char.as_ref())?,
                *negated,
            ),
            E::ILike {
                negated,
                expr,
                pattern,
                escape_char,
                any: false,
            } => (
                self.like(expr, "~~*", pattern, escape_char.as_ref())?,
                *negated,
            ),
            E::SimilarTo {
                negated,
                expr,
                pattern,
                escape_char,
            } => (
                self.like(expr, "~", pattern, escape_char.as_ref())?,
                *negated,
            ),
            _ => return Ok(None),
        };
        Ok(Some(Typed::boolean(if negated {
            not(test)?
        } else {
            test
        })))
    }

    fn truth(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let value = self.expr(expr)?;
        Ok(self.coerce(value, &Type::Bool, "IS")?.expr)
    }

    /// A record is NULL if all its fields are, and not NULL if none is.
    fn is_null(&mut self, expr: &ast::Expr, is_null: bool) -> Result<Expr> {
        let value = self.expr(expr)?;
        let values = match value.of() {
            Type::Record(_) => self
                .fields_of(&value)?
                .into_iter()
                .map(|field| field.value)
                .collect(),
            _ => vec![self.known(value)?],
        };
        let test = |value: &Typed| {
            fold(if is_null {
                value.held().clone().is_null()
            } else {
                value.held().clone().is_not_null()
            })
        };
        connect(values.iter().map(test).collect::<Result<Vec<_>>>()?, false)
    }

    fn like(
        &mut self,
        value: &ast::Expr,
        operator: &str,
        pattern: &ast::Expr,
        escape: Option<&ValueWithSpan>,
    ) -> Result<Expr> {
        let (value, mut pattern) = (self.expr(value)?, self.expr(pattern)?);
        let escape = escape
            .map(|escape| self.literal(&escape.value))
            .transpose()?;
        if operator == "~" || escape.is_some() {
            pattern = self.call(
                if operator == "~" {
                    "similar_to_escape"
                } else {
                    "like_escape"
                },
                [pattern].into_iter().chain(escape).collect(),
            )?;
        }
        Ok(self.call(operator, vec![value, pattern])?.expr)
    }

    /// The values of a row constructor, or else the one value.
    pub(super) fn operand(&mut self, expr: &ast::Expr) -> Result<Vec<Typed>> {
        match (expr, called(expr)) {
            (ast::Expr::Nested(inner), _) => self.operand(inner),
            (ast::Expr::Tuple(items), _) => self.exprs(items),
            (ast::Expr::Function(row), Some((name, items)))
                if name == "row"
                    && items.len() > 1
                    && row.parameters == FunctionArguments::None =>
            {
                self.exprs(items)
            }
            _ => self.exprs([expr]),
        }
    }

    pub(super) fn binary(
        &mut self,
        left: &ast::Expr,
        name: &str,
        right: &ast::Expr,
    ) -> Result<Typed> {
        let left = self.operand(left)?;
        let right = match right {
            ast::Expr::Subquery(query) if left.len() > 1 => self.row_subquery(query)?,
            _ => self.operand(right)?,
        };
        self.rows(name, left, right)
    }

    /// Row constructors compare field by field.
    pub(super) fn rows(
        &mut self,
        name: &str,
        left: Vec<Typed>,
        right: Vec<Typed>,
    ) -> Result<Typed> {
        if left.len().min(right.len()) == 1 || comparison(name).is_none() {
            let mut whole = |mut values: Vec<Typed>| {
                if values.len() == 1 {
                    Ok(values.remove(0))
                } else {
                    self.row(values)
                }
            };
            let (left, right) = (whole(left)?, whole(right)?);
            return self.operator(name, left, right);
        } else if left.len() != right.len() {
            return Err(
                SqlState::SYNTAX_ERROR.error("unequal number of entries in row expressions")
            );
        }
        let pairs = left.into_iter().zip(right);
        if matches!(name, "=" | "<>" | "<=>") {
            let tests: Vec<Expr> = pairs
                .map(|(a, b)| self.operator(name, a, b).map(|test| test.expr))
                .try_collect()?;
            return connect(tests, name == "<>").map(Typed::boolean);
        }
        let mut fields = Vec::new();
        for (a, b) in pairs {
            let Some(of) = comparison_type(&[a.clone(), b.clone()]) else {
                return Err(SqlState::UNDEFINED_FUNCTION.error(format!(
                    "there is no operator {} {name} {}",
                    a.of(),
                    b.of()
                )));
            };
            fields.extend([self.convert(a, &of)?, self.convert(b, &of)?]);
        }
        let order = self.internal("row_order", fields)?;
        self.operator(name, order, Typed::integer(0))
    }

    pub(super) fn operator(&mut self, name: &str, left: Typed, right: Typed) -> Result<Typed> {
        let operands = vec![left, right];
        if let Some(operator) = comparison(name)
            && let Some((left, right)) = self
                .comparable(name, &operands)?
                .into_iter()
                .flatten()
                .collect_tuple()
        {
            return fold(binary_expr(left, operator, right)).map(Typed::boolean);
        }
        self.call(if name == "<->" { "knn_distance" } else { name }, operands)
    }

    pub(super) fn is_in(&mut self, value: Vec<Typed>, list: Vec<Vec<Typed>>) -> Result<Expr> {
        let operands = value
            .iter()
            .chain(list.iter().flatten())
            .cloned()
            .collect_vec();
        // PostgreSQL computes the items that read no column as one array, whatever the value is.
        let fixed = operands[value.len()..]
            .iter()
            .filter(|item| item.is_fixed())
            .collect_vec();
        if let (1, 2..) = (value.len(), fixed.len())
            && let Some(error) = fixed
                .iter()
                .find_map(|item| checked(evaluate(&item.expr)).err())
        {
            return Ok(Raise::expr(error, Type::Bool.data_type()));
        }
        let is_plain = list.len() > 1
            && operands.len() == list.len() + 1
            && operands[1..]
                .iter()
                .all(|item| item.as_constant().is_some());
        // The items take their common type with the value, as the elements of an array would.
        if is_plain && let Ok(of) = common_type(operands.iter().map(Typed::of)) {
            let mut operands = operands.into_iter();
            let operands: Vec<Typed> = operands
                .next()
                .map(Ok)
                .into_iter()
                .chain(operands.map(|item| self.convert(item, of.base())))
                .try_collect()?;
            if let Some(mut keys) = self.comparable("=", &operands)? {
                // DataFusion looks a float up by its bits, which differ for the two zeros.
                let zeros = keys[1..].iter().filter_map(Expr::as_literal).filter(|key| {
                    key.data_type().is_floating() && number(&lit((*key).clone())) == Some(0.0)
                });
                keys.extend(
                    zeros
                        .filter_map(|zero| zero.arithmetic_negate().ok())
                        .map(lit)
                        .collect_vec(),
                );
                return fold(keys.remove(0).in_list(keys, false));
            }
        }
        let tests: Vec<Expr> = list
            .into_iter()
            .map(|item| self.rows("=", value.clone(), item).map(|test| test.expr))
            .try_collect()?;
        connect(tests, true)
    }

    /// The operands in one Arrow type that compares as they do. `None` if they cannot be compared.
    pub(super) fn comparable(
        &mut self,
        operator: &str,
        operands: &[Typed],
    ) -> Result<Option<Vec<Expr>>> {
        let Some(of) = comparison_type(operands) else {
            return Ok(None);
        };
        let purpose = if matches!(operator, "=" | "<>" | "<=>") {
            Purpose::Equality
        } else {
            Purpose::Order
        };
        let settled = operands.iter().map(|each| {
            if *each.of() == Type::Unknown {
                self.convert(each.clone(), &of)
            } else {
                Ok(each.clone())
            }
        });
        let operands: Vec<Typed> = settled.try_collect()?;
        if let Some(narrowed) = self.narrowed(&operands, &of) {
            return Ok(Some(narrowed));
        } else if let Some(decimal) = fixed_point(&operands).filter(|_| of == Type::Numeric) {
            let widen = |each: Typed| match each.of() {
                Type::Numeric => Ok(self.convert(each, &decimal)?.expr),
                _ => fold(cast(each.expr, decimal.data_type())),
            };
            return operands.into_iter().map(widen).try_collect().map(Some);
        }
        operands
            .into_iter()
            .map(|each| {
                self.convert(each, &of)
                    .and_then(|each| self.key(each, purpose))
            })
            .try_collect()
            .map(Some)
    }

    /// Brings constants to the type of the one operand that varies, if that loses nothing. The
    /// operand then stays as it is, and a database can use its index.
    fn narrowed(&mut self, operands: &[Typed], of: &Type) -> Option<Vec<Expr>> {
        let constants = operands.iter().map(Typed::as_constant).collect_vec();
        let varying = &operands[constants
            .iter()
            .positions(Option::is_none)
            .exactly_one()
            .ok()?];
        let own = varying.of();
        let keeps_order = match (own, of) {
            (Type::Int2 | Type::Int4 | Type::Int8 | Type::Decimal(..), Type::Numeric)
            | (Type::Float4, Type::Float8)
            | (Type::Date, Type::Timestamp) => true,
            (Type::Date | Type::Timestamp, Type::TimestampTz) => self.environment.zone().is_fixed(),
            _ => false,
        };
        let mut narrow = |constant: Typed| {
            let wide = self.convert(constant, of).ok()?.as_constant()?;
            let narrow = self.convert(wide.clone(), own).ok()?.as_constant()?;
            let back = self.convert(narrow.clone(), of).ok()?.as_constant()?;
            order::compare(&wide.datum()?, &back.datum()?, of)
                .ok()?
                .is_eq()
                .then_some(narrow.expr)
        };
        keeps_order.then(|| {
            constants
                .into_iter()
                .map(|constant| constant.map_or_else(|| Some(varying.expr.clone()), &mut narrow))
                .collect()
        })?
    }

    /// What Arrow must compare, group or sort in place of `value`.
    pub(super) fn key(&mut self, value: Typed, purpose: Purpose) -> Result<Expr> {
        let value = self.known(value)?;
        Ok(match value.of() {
            of if of.contains(&|of| *of == Type::Json) => value.text.ok_or_else(|| {
                unsupported("comparing json, which has no equality,")
                    .with(SqlState::UNDEFINED_FUNCTION)
            })?,
            Type::Bpchar => self.convert(value, &Type::Text)?.expr,
            of if of.needs_key(purpose) => self.internal("sort_key", vec![value])?.expr,
            _ => value.expr,
        })
    }
}

/// The type of the operator that PostgreSQL would choose. Text beside a shape is read as a shape.
pub(super) fn comparison_type(operands: &[Typed]) -> Option<Type> {
    let types = operands
        .iter()
        .map(|each| each.of().base())
        .filter(|of| **of != Type::Unknown)
        .unique()
        .collect_vec();
    let all = |category| types.iter().all(|of| of.category() == category);
    let is_shape = |of: &Type| of.space().is_some() || matches!(of, Type::Box2d | Type::Box3d);
    Some(match types[..] {
        [] | [Type::Varchar] => Type::Text,
        [Type::Json] => return None,
        [only] if !matches!(only, Type::Box3d) => only.clone(),
        _ if all(Category::Number) && types.iter().any(|of| of.is_float()) => Type::Float8,
        _ if all(Category::String)
            && types
                .iter()
                .all(|of| matches!(of, Type::Bpchar | Type::Varchar)) =>
        {
            Type::Bpchar
        }
        _ if all(Category::String) => Type::Text,
        [Type::Bytea, Type::Geometry] | [Type::Geometry, Type::Bytea] => Type::Bytea,
        [Type::Time, Type::Interval] | [Type::Interval, Type::Time] => Type::Interval,
        _ if types.iter().any(|of| is_shape(of))
            && types
                .iter()
                .all(|of| is_shape(of) || of.is_string() || **of == Type::Bytea) =>
        {
            if types.contains(&&Type::Geography) {
                Type::Geography
            } else {
                Type::Geometry
            }
        }
        _ => common_type(types).ok()?,
    })
}

/// A decimal type that holds all the operands, if each has a fixed number of digits.
fn fixed_point(operands: &[Typed]) -> Option<Type> {
    let digits = |each: &Typed| match each.of() {
        Type::Decimal(precision, scale) => {
            Some((i16::from(*precision) - i16::from(*scale), *scale))
        }
        Type::Numeric if each.is_null() => Some((0, 0)),
        Type::Numeric => {
            let literal = each
                .as_str()
                .filter(|literal| literal.ends_with(|c: char| c.is_ascii_digit()))?;
            Some((
                literal.split('.').next()?.len().try_into().ok()?,
                each.typing.scale?,
            ))
        }
        _ => Some((19, 0)),
    };
    let (whole, scale) = operands.iter().try_fold((1, 0), |(whole, scale), each| {
        digits(each).map(|own| (own.0.max(whole), own.1.max(scale)))
    })?;
    u8::try_from(whole + i16::from(scale))
        .ok()
        .filter(|precision| *precision <= 38)
        .map(|precision| Type::Decimal(precision, scale))
}
