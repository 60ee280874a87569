//! Calls of functions and operators: the overload, the casts of its arguments, and what is known of
//! its result.

use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, FunctionArg, FunctionArgExpr, FunctionArguments,
};
use geofed_logical::function::{LibraryFunction, RelationFunction};
use geofed_logical::srid;
use geofed_shared::function::{self, Actual, Body, Call, Formal, Function, Resolution, Scale};
use geofed_shared::relation::Predicate;
use geofed_shared::serving::suggestion;
use geofed_shared::types::{Category, Datum, Declared, Type};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::collation::Collation;
use super::system::SystemFunction;
use super::typed::Typing;
use super::{Binder, Typed, unsupported};
use crate::syntax::normalized;

/// The values of a call, and the names of those that are written `name => value`.
#[derive(Default)]
pub(super) struct Arguments {
    pub(super) names: Vec<Option<String>>,
    pub(super) values: Vec<Typed>,
}

impl From<Vec<Typed>> for Arguments {
    fn from(values: Vec<Typed>) -> Self {
        Self {
            names: vec![None; values.len()],
            values,
        }
    }
}

/// An overload, and its arguments in its own order and types.
pub(super) struct Resolved {
    pub(super) function: &'static Function,
    pub(super) values: Vec<Typed>,
    pub(super) returns: Type,
}

impl Binder<'_> {
    pub(super) fn function(&mut self, call: &ast::Function) -> Result<Typed> {
        let path = call
            .name
            .0
            .iter()
            .filter_map(|part| part.as_ident())
            .map(normalized)
            .collect_vec();
        let (schema, name) = match &path[..] {
            [name] => ("public", name.as_str()),
            [schema, name] => (schema.as_str(), name.as_str()),
            _ => return Err(unknown(&path.join("."), "")),
        };
        let mut arguments = match &call.args {
            FunctionArguments::Subquery(query) if name == "array" => {
                return self.array_subquery(query);
            }
            FunctionArguments::Subquery(query) => vec![self.scalar_subquery(query)?].into(),
            FunctionArguments::List(list) => self.arguments(&list.args)?,
            FunctionArguments::None => Arguments::default(),
        };
        match (schema, self.level()?.definition.clone()) {
            ("native" | "fold", Some(aggregation)) => {
                return self.primitive(schema == "fold", name, arguments.values, &aggregation);
            }
            ("public" | "pg_catalog" | "information_schema", _)
                if call.parameters == FunctionArguments::None => {}
            _ => return Err(unknown(&path.join("."), "")),
        }
        for key in &call.within_group {
            arguments.names.push(None);
            arguments.values.push(self.expr(&key.expr)?);
        }
        self.apply(name, arguments, Some(call))
    }

    pub(super) fn arguments(&mut self, written: &[FunctionArg]) -> Result<Arguments> {
        let mut arguments = Arguments::default();
        for argument in written {
            let (name, value) = match argument {
                FunctionArg::Named { name, arg, .. } => (Some(name), arg),
                FunctionArg::Unnamed(value) => (None, value),
                other => return Err(unsupported(other)),
            };
            let (name, value) = match value {
                FunctionArgExpr::Expr(ast::Expr::BinaryOp {
                    left,
                    op: BinaryOperator::Assignment,
                    right,
                }) if let ast::Expr::Identifier(name) = &**left => (Some(name), self.expr(right)?),
                FunctionArgExpr::Expr(value) => (name, self.expr(value)?),
                FunctionArgExpr::QualifiedWildcard(table) => {
                    let range = self.starred(table)?;
                    (name, self.whole_row(&range)?)
                }
                // Only `count` takes it, and no parameter has this name.
                _ => {
                    return Ok(Arguments {
                        names: vec![Some("*".into())],
                        values: vec![Typed::new(lit(1_i64), Type::Int8)],
                    });
                }
            };
            arguments.names.push(name.map(normalized));
            arguments.values.push(value);
        }
        Ok(arguments)
    }

    /// A function or an operator that a query can write.
    pub(super) fn call(&mut self, name: &str, values: Vec<Typed>) -> Result<Typed> {
        self.apply(name, values.into(), None)
    }

    /// One of the library's scalar functions, which may be hidden from queries.
    pub(super) fn internal(&mut self, name: &str, values: Vec<Typed>) -> Result<Typed> {
        let arguments = Arguments::from(values);
        let overloads = function::named(name)
            .iter()
            .filter(|function| matches!(function.body, Body::Scalar(_)));
        let found = resolutions(overloads, &arguments, &|_, _| false)
            .pop()
            .ok_or_else(|| self.no_overload(name, &arguments, false))?;
        let Resolved {
            function,
            values,
            returns,
        } = self.prepare(found, arguments)?;
        self.invoke(self.call_of(function, &values, returns), values)
    }

    /// `written` holds the clauses of an aggregate or a window function.
    pub(super) fn apply(
        &mut self,
        name: &str,
        arguments: Arguments,
        written: Option<&ast::Function>,
    ) -> Result<Typed> {
        let is_vector = arguments.values.first().is_some_and(Typed::is_vector);
        let mut value = self.apply_overload(name, arguments, written)?;
        match name {
            "array_lower" | "array_upper" | "generate_subscripts" if is_vector => {
                return self.call("-", vec![value, Typed::integer(1)]);
            }
            _ if let Some(alias) = name.strip_prefix("to_").and_then(Declared::alias) => {
                value.typing.modifier = alias.modifier
            }
            _ => {}
        }
        Ok(value)
    }

    fn apply_overload(
        &mut self,
        name: &str,
        mut arguments: Arguments,
        written: Option<&ast::Function>,
    ) -> Result<Typed> {
        if name == "count" && arguments.names == [Some("*".into())] {
            arguments.names[0] = None;
        }
        let clause = written.and_then(super::aggregate::first_clause);
        if clause.is_none()
            && arguments.names.iter().all(Option::is_none)
            && let Some(value) = self.special(name, &arguments.values)?
        {
            return Ok(value);
        }
        let is_of_shapes = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
            || arguments
                .values
                .iter()
                .all(|value| value.of().space().is_some());
        if let Some(reason) = function::left_out(name).filter(|_| is_of_shapes) {
            return Err(Error::unsupported(format!(
                "PostGIS's {name} is left out: {reason}"
            )));
        }
        let sees_internal = self
            .levels
            .last()
            .is_some_and(|level| level.definition.is_some());
        let overloads =
            overloads(name).filter(|function| sees_internal || !function.properties.is_internal);
        let mut found = resolutions(overloads.clone(), &arguments, &|_, _| false);
        if found.is_empty() {
            found = resolutions(
                overloads.filter(|function| function.is_spatial()),
                &arguments,
                &function::first_release_converts,
            );
        }
        let is_ambiguous = found.len() > 1;
        let Some(found) = found.pop().filter(|_| {
            !is_ambiguous && !super::first_release::means_otherwise(name, &arguments.values)
        }) else {
            let error = self.no_overload(name, &arguments, is_ambiguous);
            return self
                .as_first_release(name, arguments, written)?
                .ok_or(error);
        };
        let client = self.client_type(name, &found.returns, &arguments.values);
        let resolved = self.prepare(found, arguments)?;
        let value = match (&resolved.function.body, written, clause) {
            (Body::Aggregate(definition), Some(written), _) => {
                self.aggregate(resolved, definition, written)?
            }
            (Body::Window, Some(written), _) => self.window_function(resolved, written)?,
            (Body::Partition(of_array), Some(written), _) => {
                self.partition_function(resolved, of_array, written)?
            }
            (_, _, Some(clause)) => {
                return Err(SqlState::WRONG_OBJECT_TYPE.error(format!(
                    "{name} is no aggregate or window function, so it takes no {clause}"
                )));
            }
            (Body::Relation(predicate), ..) => self.relate(name, predicate, resolved.values)?,
            _ => {
                let Resolved {
                    function,
                    mut values,
                    returns,
                } = resolved;
                if function.is_operator() && function.properties.mixes_srids {
                    self.share_srid(&mut values)?;
                } else if function.properties.needs_only_hull {
                    values[0] = self.same_hull(values[0].clone())?;
                }
                let value = self.invoke(self.call_of(function, &values, returns), values)?;
                if function.signature.returns_set {
                    let row = self.set(name, value.with_client_type(client))?;
                    return match only_output(function) {
                        Some(_) => Ok(self.fields_of(&row)?.remove(0).value),
                        None => Ok(row),
                    };
                } else {
                    value
                }
            }
        };
        Ok(value.with_client_type(client))
    }

    pub(super) fn prepare(&mut self, found: Resolution, arguments: Arguments) -> Result<Resolved> {
        let Resolution {
            function,
            parameters,
            mut returns,
        } = found;
        let mut values = Vec::new();
        for (at, (source, of)) in parameters.into_iter().enumerate() {
            let default = || {
                function
                    .signature
                    .parameter(at)
                    .and_then(|parameter| parameter.default.clone())
            };
            values.push(
                match source.and_then(|source| arguments.values.get(source)) {
                    // A function that takes any type writes its text.
                    Some(given)
                        if given.alias().is_some()
                            && matches!(
                                function.signature.parameter(at).map(|each| &each.formal),
                                Some(Formal::Any | Formal::NonArray)
                            ) =>
                    {
                        self.spelt(given.clone())?
                    }
                    Some(given) => self.convert(given.clone(), &of)?,
                    None => Typed::constant(default().unwrap_or_default(), of)?,
                },
            );
        }
        if function.name == "unnest" {
            returns = returns.innermost().clone();
        }
        Ok(Resolved {
            function,
            values,
            returns,
        })
    }

    pub(super) fn call_of(
        &self,
        function: &'static Function,
        values: &[Typed],
        returns: Type,
    ) -> Call {
        Call::new(
            function,
            values.iter().map(|value| value.of().clone()).collect(),
            returns,
            self.environment.zone(),
        )
    }

    /// The arguments have the types of the call.
    pub(super) fn invoke(&self, mut call: Call, values: Vec<Typed>) -> Result<Typed> {
        if call.function.is_spatial() && !call.function.properties.mixes_srids {
            srid::must_match(
                call.function.name,
                values.iter().map(|value| value.typing.srid),
            )?;
        }
        if call.function.properties.is_collated {
            call.letters = Collation::among(&values)?.letters()?;
        }
        let typing = Typing {
            srid: call.srid(
                |at| values.get(at)?.typing.srid,
                |at| values.get(at)?.datum()?.int(),
            ),
            ..result_typing(call.function, call.returns.clone(), &values)?
        };
        let arguments = values.into_iter().map(|value| value.expr).collect();
        let expr = match call.function.body {
            Body::System(_) => SystemFunction::expr(call, &self.environment.database, arguments),
            _ => LibraryFunction::expr(call, arguments),
        };
        Typed::new(expr, typing).folded()
    }

    /// The operators on boxes look at no SRID, but their filters do. So the side that reads no column,
    /// or else the second, takes the other's.
    fn share_srid(&mut self, shapes: &mut [Typed]) -> Result<()> {
        let is_constant = |shape: &Typed| crate::plan::references_in(&shape.expr).is_empty();
        let [first, second] = shapes else {
            return Ok(());
        };
        let (fixed, other) = if is_constant(first) {
            (second, first)
        } else {
            (first, second)
        };
        if let Some(srid) = fixed.typing.srid
            && other
                .typing
                .srid
                .map_or(is_constant(other), |own| own != srid)
        {
            *other = self.internal(
                "st_setsrid",
                vec![other.clone(), Typed::integer(srid.0 as i32)],
            )?;
        }
        Ok(())
    }

    pub(super) fn relate(
        &mut self,
        name: &str,
        predicate: &Predicate,
        mut shapes: Vec<Typed>,
    ) -> Result<Typed> {
        if *predicate == Predicate::StoredBoxesIntersect {
            self.share_srid(&mut shapes)?;
        }
        srid::must_match(name, shapes.iter().map(|shape| shape.typing.srid))?;
        let (a, b): (Expr, Expr) = shapes
            .into_iter()
            .map(|shape| shape.expr)
            .collect_tuple()
            .ok_or_else(|| Error::internal("a relation takes two shapes"))?;
        Typed::boolean(RelationFunction::expr(name, predicate.clone(), a, b)).folded()
    }

    fn no_overload(&self, name: &str, arguments: &Arguments, is_ambiguous: bool) -> Error {
        let types = arguments.values.iter().map(Typed::of).collect_vec();
        let overloads = overloads(name)
            .filter(|function| !function.properties.is_internal)
            .collect_vec();
        let named = |(name, of): (&Option<String>, &&Type)| {
            name.as_ref()
                .map_or(of.to_string(), |name| format!("{name} => {of}"))
        };
        let call = match types[..] {
            _ if name.starts_with(|c: char| c.is_alphabetic() || c == '_') => format!(
                "function {name}({})",
                arguments.names.iter().zip(&types).map(named).join(", ")
            ),
            [left, right] => format!("operator {left} {name} {right}"),
            _ => format!("operator {name} {}", types.iter().join(", ")),
        };
        if is_ambiguous {
            return SqlState::AMBIGUOUS_FUNCTION
                .error(format!("{call} is not unique; cast its arguments"));
        } else if call.starts_with("function") && overloads.is_empty() && !self.is_engines(name) {
            let public = function::all()
                .iter()
                .filter(|function| !function.properties.is_internal)
                .map(|function| function.name);
            return unknown(
                name,
                &suggestion(name, public.dedup().chain(self.vocabulary.names())),
            );
        }
        let advice = match overloads.first() {
            Some(first) if first.is_spatial() && types.contains(&&Type::Geography) => {
                "; for an answer in the plane, cast to geometry".to_owned()
            }
            Some(first) if !first.is_operator() && overloads.len() <= 4 => format!(
                "; it takes {}",
                overloads
                    .iter()
                    .map(|function| &function.signature)
                    .join(" or ")
            ),
            _ => String::new(),
        };
        SqlState::UNDEFINED_FUNCTION.error(format!("there is no {call}{advice}"))
    }
}

/// Those of the library, and those of the session.
fn overloads(name: &str) -> impl Iterator<Item = &'static Function> + Clone + use<> {
    function::named(name)
        .iter()
        .chain(geofed_system::function::named(name))
}

/// A function with one named output gives its value and no record. The name is for its column in `FROM`.
pub(super) fn only_output(function: &Function) -> Option<&str> {
    match function.signature.returns.exact()?.fields() {
        [(name, _)] => Some(name),
        _ => None,
    }
}

fn unknown(name: &str, advice: &str) -> Error {
    Error::not_found(format!("unknown function {name}{advice}")).with(SqlState::UNDEFINED_FUNCTION)
}

pub(super) fn resolutions(
    overloads: impl Iterator<Item = &'static Function>,
    arguments: &Arguments,
    also_converts: &dyn Fn(&Type, &Type) -> bool,
) -> Vec<Resolution> {
    let actuals = arguments
        .names
        .iter()
        .zip(&arguments.values)
        .map(|(name, value)| Actual {
            name: name.as_deref(),
            of: value.of(),
        });
    function::resolve(overloads, &actuals.collect_vec(), also_converts)
}

pub(super) fn result_typing(
    function: &Function,
    returns: Type,
    values: &[Typed],
) -> Result<Typing> {
    let numbers = values
        .iter()
        .filter(|value| value.of().innermost().category() == Category::Number && !value.is_null());
    let mut scales = numbers.map(|value| value.typing.scale);
    let scale = match function.properties.scale {
        Scale::Varies => None,
        Scale::Zero => Some(0),
        Scale::Greatest => scales.try_fold(0, |most, scale| Some(scale?.max(most))),
        Scale::Sum => scales.try_fold(0_i8, |sum, scale| sum.checked_add(scale?)),
        Scale::Argument => match values {
            [_] => Some(0),
            _ => values
                .last()
                .and_then(Typed::datum)
                .as_ref()
                .and_then(Datum::int)
                .and_then(|scale| scale.max(0).try_into().ok()),
        },
    };
    let typing = Typing::from(returns);
    let is_whole = matches!(function.name, "extract" | "date_part")
        && values
            .first()
            .and_then(Typed::as_str)
            .is_some_and(super::first_release::is_whole_field);
    Ok(Typing {
        collation: Collation::derived(&typing.of, values)?,
        scale: typing
            .scale
            .or(scale.filter(|_| *typing.of.innermost() == Type::Numeric))
            .or(is_whole.then_some(0)),
        ..typing
    })
}
