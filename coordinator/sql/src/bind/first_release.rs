//! What the first release accepted and PostgreSQL does not, and the Arrow types that it gave.
//!
//! Its SQL was DataFusion's. So DataFusion is asked for the type of each result, and its functions
//! and operators get a call that fits nothing in the library.

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, try_cast};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::sqlparser::ast;
use geofed_logical::interchange::Interchange;
use geofed_shared::types::{Category, Declared, Type};
use geofed_shared::{Error, Result, function};
use itertools::Itertools;

use super::call::Arguments;
use super::compare::comparison;
use super::typed::Typing;
use super::{Binder, Typed};
use crate::plan::{reference, type_of};

/// `arrow_cast` reads the name of a type by recursion.
const MOST_BRACKETS_IN_A_TYPE: usize = 200;

impl Binder<'_> {
    pub(super) fn is_engines(&self, name: &str) -> bool {
        self.state.scalar_functions().contains_key(name)
            || self.state.aggregate_functions().contains_key(name)
    }

    fn engines_call(&self, name: &str, values: Vec<Expr>) -> Option<Expr> {
        let name = if name == "extract" { "date_part" } else { name };
        let operator = comparison(name).or(match name {
            "+" => Some(Operator::Plus),
            "-" => Some(Operator::Minus),
            "*" => Some(Operator::Multiply),
            "/" => Some(Operator::Divide),
            "%" => Some(Operator::Modulo),
            "&" => Some(Operator::BitwiseAnd),
            "|" => Some(Operator::BitwiseOr),
            "#" => Some(Operator::BitwiseXor),
            "<<" => Some(Operator::BitwiseShiftLeft),
            ">>" => Some(Operator::BitwiseShiftRight),
            "||" => Some(Operator::StringConcat),
            _ => None,
        });
        Some(match (operator, &values[..]) {
            (Some(operator), [left, right]) => binary_expr(left.clone(), operator, right.clone()),
            (Some(Operator::Plus | Operator::Minus), [only])
                if type_of(only).ok()?.is_numeric() =>
            {
                if name == "-" {
                    -only.clone()
                } else {
                    only.clone()
                }
            }
            _ if let Some(function) = self.state.scalar_functions().get(name) => {
                function.call(values)
            }
            _ if let Some(function) = self.state.aggregate_functions().get(name) => {
                function.call(values)
            }
            _ => self.state.window_functions().get(name)?.call(values),
        })
    }

    /// The type that a call had, if it gives a number, an array or an interval.
    pub(super) fn client_type(
        &self,
        name: &str,
        returns: &Type,
        values: &[Typed],
    ) -> Option<DataType> {
        if !matches!(
            returns.innermost().category(),
            Category::Number | Category::Timespan
        ) {
            return None;
        } else if let ("unnest", [array]) = (name, values) {
            return array.typing.client.clone();
        }
        let types = values
            .iter()
            .map(|value| value.typing.client_type())
            .collect_vec();
        let has_decimal = types.iter().any(DataType::is_decimal);
        let stand_in = |(value, client): (&Typed, &DataType)| match value.expr.as_literal() {
            Some(literal)
                if value.of().is_string() || *value.of() == Type::Unknown && !literal.is_null() =>
            {
                value.expr.clone()
            }
            // Beside a decimal, a literal with a fraction was exact.
            Some(_) if has_decimal && *value.of() == Type::Numeric => column(
                Typing {
                    client: None,
                    ..value.typing.clone()
                }
                .client_type(),
            ),
            Some(literal) if literal.is_null() => lit(ScalarValue::Null),
            _ => column(client.clone()),
        };
        let call = self.engines_call(name, values.iter().zip(&types).map(stand_in).collect());
        match call.and_then(|call| type_of(&call).ok()) {
            // A quotient of sums, or the seconds of a time, have a fraction that an integer would lose.
            Some(whole)
                if whole.is_integer()
                    && *returns == Type::Numeric
                    && (name == "/"
                        || name == "extract"
                            && !values[0].as_str().is_some_and(is_whole_field)) =>
            {
                Some(DataType::Float64)
            }
            None if *returns == Type::Numeric
                && !has_decimal
                && types.contains(&DataType::Float64) =>
            {
                Some(DataType::Float64)
            }
            client => client,
        }
    }

    /// A call that fits no overload. `None` if the first release refused it too.
    pub(super) fn as_first_release(
        &mut self,
        name: &str,
        mut arguments: Arguments,
        written: Option<&ast::Function>,
    ) -> Result<Option<Typed>> {
        let nests_deeply = |value: &Typed| {
            let brackets = value.as_str().map(|name| name.matches('(').count());
            brackets.is_some_and(|brackets| brackets > MOST_BRACKETS_IN_A_TYPE)
        };
        if name.starts_with("arrow_") && arguments.values.iter().skip(1).any(nests_deeply) {
            return Err(Error::limit(format!(
                "the type in {name} has more than {MOST_BRACKETS_IN_A_TYPE} brackets"
            )));
        }
        // JSON, arrays and the like came from the sites as text.
        if arguments.values.iter().any(|value| value.text.is_some()) {
            arguments.values.iter_mut().for_each(|value| {
                *value = value
                    .text
                    .take()
                    .map_or(value.clone(), |text| Typed::new(text, Type::Text))
            });
            return Ok(match (comparison(name), &arguments.values[..]) {
                (Some(_), [left, right]) => self.operator(name, left.clone(), right.clone()).ok(),
                _ => self.apply(name, arguments, written).ok(),
            });
        } else if arguments.names.iter().any(Option::is_some)
            || arguments
                .values
                .iter()
                .any(|value| value.of().contains(&is_new))
        {
            return Ok(None);
        }
        // DataFusion would take bytes for text, where PostGIS has a function of bytes or compares shapes.
        if (!function::named(name).is_empty() || comparison(name).is_some() || name == "nullif")
            && arguments
                .values
                .iter()
                .any(|value| *value.of() == Type::Bytea)
        {
            return Ok(None);
        }
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        let call = self.engines_call(name, arguments.values.iter().map(exported).collect());
        let Some((call, given)) = call
            .and_then(|call| simplifier.coerce(call, &DFSchema::empty()).ok())
            .and_then(|call| Some((call.clone(), type_of(&call).ok()?)))
        else {
            return Ok(None);
        };
        let result = match (call, written) {
            (Expr::AggregateFunction(call), Some(written)) => {
                let aggregation = self.aggregation(written, &arguments.values)?;
                self.register(call.func, call.params.args, &aggregation, true)?
            }
            (Expr::AggregateFunction(_) | Expr::WindowFunction(_), _) => return Ok(None),
            (_, Some(written)) if super::aggregate::first_clause(written).is_some() => {
                return Ok(None);
            }
            (call, _) => call,
        };
        Ok(Some(imported(result, given)))
    }

    /// `TRY_CAST`, which gives NULL where Arrow's cast fails.
    pub(super) fn try_cast(
        &mut self,
        operand: &ast::Expr,
        data_type: &ast::DataType,
    ) -> Result<Typed> {
        let (value, Declared { of, modifier }) =
            (self.expr(operand)?, data_type.to_string().parse()?);
        if of.contains(&|of| is_new(of) || of.space().is_some()) {
            return Err(super::unsupported(format_args!("TRY_CAST to {of}")));
        }
        let to = Typing {
            modifier,
            ..of.into()
        }
        .client_type();
        Ok(imported(try_cast(exported(&value), to.clone()), to))
    }
}

/// Whether the first release lacked the type, so that no query of its time can hold it.
fn is_new(of: &Type) -> bool {
    matches!(
        of,
        Type::Json | Type::Jsonb | Type::Uuid | Type::Box2d | Type::Box3d | Type::Oid
    )
}

fn column(data_type: DataType) -> Expr {
    reference(Column::new_unqualified("value"), data_type)
}

fn exported(value: &Typed) -> Expr {
    let client = value.typing.client_type();
    let constant = value
        .expr
        .as_literal()
        .filter(|_| client.is_integer() || client.is_floating())
        .and_then(|literal| literal.cast_to(&client).ok());
    match constant {
        _ if *value.of() == Type::Unknown && value.is_null() => lit(ScalarValue::Null),
        Some(constant) => lit(constant),
        None => Interchange::export(value.expr.clone(), value.of(), client),
    }
}

fn imported(result: Expr, given: DataType) -> Typed {
    let of = if given.is_null() {
        Type::Text
    } else {
        Type::of(&given)
    };
    let client = Some(given.clone()).filter(|given| !given.is_null() && of.space().is_none());
    Typed::new(
        Interchange::import(result, &given),
        Typing {
            client,
            ..of.into()
        },
    )
}

/// Whether a call that PostgreSQL would take, and fail on, meant something else: a time in
/// `strftime`'s pattern, or in none.
pub(super) fn means_otherwise(name: &str, values: &[Typed]) -> bool {
    match (name, values) {
        ("to_date" | "to_timestamp", [_, pattern]) => pattern
            .as_str()
            .is_some_and(|pattern| pattern.contains('%')),
        ("to_timestamp", [only]) => only
            .as_str()
            .is_some_and(|text| text.parse::<f64>().is_err()),
        _ => false,
    }
}

/// Text beside values of another type made text of them all.
pub(super) fn common_type(values: &[Typed]) -> Option<Type> {
    let is_text = |value: &Typed| value.of().is_string() || value.text.is_some();
    let is_plain = |value: &Typed| {
        is_text(value) || matches!(value.of().category(), Category::Number | Category::Unknown)
    };
    let shapes = values
        .iter()
        .map(Typed::of)
        .filter(|of| of.space().is_some())
        .max_by_key(|of| **of == Type::Geography);
    match shapes {
        Some(shape) => values
            .iter()
            .all(|value| {
                is_text(value)
                    || value.of().space().is_some()
                    || matches!(value.of(), Type::Unknown | Type::Bytea)
            })
            .then(|| shape.clone()),
        None => (values.iter().any(is_text) && values.iter().all(is_plain)).then_some(Type::Text),
    }
}

/// As in `CASE WHEN … THEN 'none' ELSE id END`, which was text too.
pub(super) fn has_words_among_numbers(values: &[Typed], common: &Type) -> bool {
    let is_word = |value: &Typed| {
        *value.of() == Type::Unknown
            && value
                .as_str()
                .is_some_and(|text| text.trim().parse::<f64>().is_err())
    };
    common.category() == Category::Number && values.iter().any(is_word)
}

pub(super) fn common_client_type(values: &[Typed]) -> Option<DataType> {
    let types = values
        .iter()
        .filter(|value| *value.of() != Type::Unknown)
        .map(|value| Some(value.typing.client_type()));
    types.dedup().reduce(|a, b| comparison_coercion(&a?, &b?))?
}

/// Whether `extract` gives this field without a fraction.
pub(super) fn is_whole_field(field: &str) -> bool {
    !["s", "ms", "millis", "epoch", "j"]
        .iter()
        .any(|start| field.to_ascii_lowercase().starts_with(start))
}
