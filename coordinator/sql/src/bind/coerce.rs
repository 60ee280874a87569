//! Casts: those that a query writes, and those that bring values to a wanted or a common type.

use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::{Expr, cast, lit};
use datafusion::sql::sqlparser::ast;
use geofed_shared::function::{Call, common_type};
use geofed_shared::geometry::Srid;
use geofed_shared::types::cast::{self, Context};
use geofed_shared::types::{Alias, Datum, Declared, Modifier, Type, text};
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::collation::Collation;
use super::typed::Typing;
use super::{Binder, Typed, first_release, unsupported};

impl Binder<'_> {
    /// Makes any cast that exists.
    pub(super) fn convert(&mut self, value: Typed, to: &Type) -> Result<Typed> {
        if value.of() == to {
            return Ok(value);
        }
        let collation = Collation::derived(to, [&value])?;
        let mut converted = self.converted(value, to)?;
        converted.typing.collation = collation;
        Ok(converted)
    }

    fn converted(&mut self, value: Typed, to: &Type) -> Result<Typed> {
        let from = value.of().clone();
        let to = &with_dimensions(to, &value);
        if from == *to {
            return Ok(value);
        } else if from == Type::Unknown {
            return self.settle(value, to);
        } else if value.alias().is_some() && to.is_string() {
            return self.spelt(value).and_then(|text| self.convert(text, to));
        } else if let (Type::Bpchar, Type::Text | Type::Varchar, Some(unpadded)) =
            (&from, to, &value.text)
        {
            return Ok(Typed::new(unpadded.clone(), to.clone()));
        }
        let scale = value
            .typing
            .scale
            .filter(|_| *to.innermost() == Type::Numeric);
        let mut converted = match (&from, to) {
            _ if cast::is_relabelling(&from, to) => Typed::new(
                value.expr,
                Typing {
                    srid: value.typing.srid,
                    ..to.clone().into()
                },
            ),
            // DataFusion's optimizer and every agent see through its own casts.
            (Type::Int2, Type::Int4)
            | (Type::Int2 | Type::Int4, Type::Int8)
            | (Type::Int2 | Type::Int4 | Type::Int8 | Type::Float4, Type::Float8) => {
                Typed::new(cast(value.expr, to.data_type()), to.clone()).folded()?
            }
            _ => self.invoke(Call::cast(&from, to, self.environment.zone())?, vec![value])?,
        };
        converted.typing.scale = converted.typing.scale.or(scale);
        Ok(converted)
    }

    /// Gives a literal or a parameter its type.
    fn settle(&mut self, value: Typed, to: &Type) -> Result<Typed> {
        if let Expr::Placeholder(Placeholder { id, .. }) = &value.expr {
            return self.parameter(id, to);
        }
        let parsed = value
            .as_str()
            .map(|literal| text::parse(literal, to, self.environment.zone()));
        Typed::constant(parsed.transpose()?.into(), to.clone())
    }

    /// A value that nothing gives a type is text.
    pub(super) fn known(&mut self, value: Typed) -> Result<Typed> {
        if *value.of() == Type::Unknown {
            self.convert(value, &Type::Text)
        } else {
            Ok(value)
        }
    }

    /// The value for a clause or an operand that takes one type.
    pub(super) fn coerce(&mut self, value: Typed, to: &Type, place: &str) -> Result<Typed> {
        match cast::context(value.of(), to) {
            Some(Context::Implicit | Context::Assignment) => self.convert(value, to),
            _ => Err(SqlState::DATATYPE_MISMATCH.error(format!(
                "argument of {place} must be type {to}, not type {}",
                value.of()
            ))),
        }
    }

    /// Brings values that fill one column to one type, and tells what is known of them all.
    pub(super) fn unify(
        &mut self,
        values: Vec<Typed>,
        place: &str,
    ) -> Result<(Vec<Typed>, Typing)> {
        let of = common_type(values.iter().map(Typed::of)).or_else(|[a, b]| {
            let mismatch = || {
                SqlState::DATATYPE_MISMATCH
                    .error(format!("{place} types {a} and {b} cannot be matched"))
            };
            first_release::common_type(&values).ok_or_else(mismatch)
        })?;
        let of = if place != "COALESCE" && first_release::has_words_among_numbers(&values, &of) {
            Type::Text
        } else {
            of
        };
        let client = first_release::common_client_type(&values);
        let values: Vec<Typed> = values
            .into_iter()
            .map(|value| self.convert(value, &of))
            .try_collect()?;
        let present = || {
            values
                .iter()
                .filter(|value| !value.is_null())
                .map(|value| &value.typing)
        };
        let typing = Typing {
            collation: Collation::among(&values)?,
            modifier: values
                .iter()
                .map(|value| value.typing.modifier)
                .all_equal_value()
                .ok()
                .flatten(),
            srid: present()
                .map(|typing| typing.srid)
                .all_equal_value()
                .ok()
                .flatten(),
            scale: present()
                .try_fold(0, |most, typing| Some(typing.scale?.max(most)))
                .filter(|_| of.innermost().category() == Type::Numeric.category()),
            ..values
                .first()
                .map_or(of.clone(), |first| first.of().clone())
                .into()
        };
        if let Some((a, b)) = values
            .iter()
            .map(Typed::of)
            .tuple_windows()
            .find(|(a, b)| a != b)
        {
            return Err(unsupported(format_args!(
                "{place} of arrays of {} and {} dimensions",
                dimensions(a),
                dimensions(b)
            )));
        }
        Ok((
            values,
            Typed::new(lit(true), typing)
                .with_client_type(client)
                .typing,
        ))
    }

    /// `CAST(operand AS data_type)`.
    pub(super) fn cast(&mut self, operand: &ast::Expr, data_type: &ast::DataType) -> Result<Typed> {
        let declared: Declared = data_type.to_string().parse()?;
        let value = match (operand, declared.of.element()) {
            (ast::Expr::Array(array), Some(element)) => self.array(&array.elem, Some(element))?,
            _ => self.expr(operand)?,
        };
        self.declare(value, &declared)
    }

    pub(super) fn declare(
        &mut self,
        value: Typed,
        Declared { of, modifier }: &Declared,
    ) -> Result<Typed> {
        match *modifier {
            Some(Modifier::Alias(alias)) => return self.as_alias(value, of, alias),
            // An array keeps its first index through a cast.
            None if value.is_vector() && of.element().is_some() => {
                return self.as_alias(value, of, Alias::Vector);
            }
            _ => {}
        }
        let of = if value.of().base() == of && modifier.is_none() {
            value.of().clone()
        } else {
            of.clone()
        };
        let mut value = self.convert(value, &of)?;
        (value.typing.client, value.typing.modifier, value.text) = (None, None, None);
        value.typing.origin = value.typing.origin.filter(|_| modifier.is_none());
        let Some(modifier) = *modifier else {
            return Ok(value);
        };
        let (name, numbers) = match modifier {
            Modifier::Length(length) => (of.short_name(), vec![length]),
            Modifier::Digits { precision, scale } => ("numeric", vec![precision, scale]),
            Modifier::Precision(decimals) => ("round_seconds", vec![decimals]),
            Modifier::Shape(shape) => ("with_modifier", vec![shape.0]),
            Modifier::Alias(_) => return Ok(value),
        };
        let srid = match modifier {
            Modifier::Shape(shape) if shape.srid() != Srid::UNKNOWN => Some(shape.srid()),
            _ => value.typing.srid,
        };
        let mut value = match value.of().element() {
            None => self.internal(
                name,
                [value]
                    .into_iter()
                    .chain(numbers.into_iter().map(Typed::integer))
                    .collect(),
            )?,
            Some(element) => {
                let element = Declared {
                    of: element.clone(),
                    modifier: Some(modifier),
                };
                self.map_elements(value, |binder, item| binder.declare(item, &element))?
            }
        };
        (value.typing.modifier, value.typing.srid) = (Some(modifier), srid);
        Ok(value)
    }

    /// `ARRAY[items]`. A cast around it gives the elements their type.
    pub(super) fn array(&mut self, items: &[ast::Expr], element: Option<&Type>) -> Result<Typed> {
        let mut values = Vec::new();
        for item in items {
            let value = match item {
                ast::Expr::Array(inner) => self.array(&inner.elem, element)?,
                _ => self.expr(item)?,
            };
            values.push(match element {
                Some(element) if value.of().element().is_some() => {
                    self.convert(value, &element.clone().array())?
                }
                Some(element) => self.convert(value, element)?,
                None => value,
            });
        }
        if values.is_empty() {
            return Typed::constant(
                Datum::List(Vec::new()),
                element.unwrap_or(&Type::Text).clone().array(),
            );
        }
        let (values, typing) = self.unify(values, "ARRAY")?;
        let mut array = self.internal("array", values)?;
        (array.typing.scale, array.typing.modifier) = (typing.scale, typing.modifier);
        Ok(array.with_client_type(
            typing
                .client
                .map(|client| arrow::datatypes::DataType::new_list(client, true)),
        ))
    }
}

fn dimensions(of: &Type) -> usize {
    of.element().map_or(0, |element| 1 + dimensions(element))
}

/// PostgreSQL has one array type for any number of dimensions, so a value keeps its own.
fn with_dimensions(to: &Type, value: &Typed) -> Type {
    let braces = |literal: &str| {
        literal
            .chars()
            .filter(|c| !c.is_whitespace())
            .take_while(|c| *c == '{')
            .take(7)
            .count()
    };
    let own = value.as_str().map_or(dimensions(value.of()), braces);
    match to.element() {
        Some(_) if own > dimensions(to) => {
            (0..own).fold(to.innermost().clone(), |of, _| of.array())
        }
        _ => to.clone(),
    }
}

/// Likewise for a value that is given apart from the query.
pub(super) fn with_own_dimensions(of: &Type, value: &Datum) -> Type {
    match (of.element(), value.list().and_then(<[_]>::first)) {
        (Some(Type::Record(_)) | None, _) => of.clone(),
        (Some(_), Some(inner @ Datum::List(_))) => with_own_dimensions(of, inner).array(),
        (Some(_), _) => of.innermost().clone().array(),
    }
}
