//! Checks an expression against the columns that it may read, before any row is.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use geofed_shared::function::{self, Actual, Call};
use geofed_shared::geometry::{BOX, GEOGRAPHY, Space, Srid, ewkb};
use geofed_shared::protocol::{Column, Expr, Value};
use geofed_shared::serving::suggestion;
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::{Rows, common_type, evaluate};

/// The columns of each input.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a>(pub &'a [&'a [Column]]);

/// The type that the results of a CASE or a COALESCE share.
pub(super) fn of_branches(mut types: impl Iterator<Item = DataType>) -> Result<DataType> {
    types.try_fold(DataType::Null, |all, next| match (&all, &next) {
        (DataType::Null, _) => Ok(next),
        _ if all == next => Ok(all),
        // The protocol has no decimal of more digits.
        _ => common_type(&all, &next).map(|common| match common {
            DataType::Decimal256(_, scale) => DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale),
            other => other,
        }),
    })
}

impl<'a> Scope<'a> {
    /// Gives the type of an expression, after writing out its casts and folding its constants.
    pub(crate) fn bind(self, expr: &mut Expr) -> Result<DataType> {
        let types: Vec<_> = expr
            .operands_mut()
            .into_iter()
            .map(|operand| self.bind(operand))
            .collect::<Result<_>>()?;
        match expr {
            Expr::Function(name, arguments) => {
                *expr = self.call(name, std::mem::take(arguments), &types)?
            }
            Expr::Call(call, _) => types
                .iter()
                .zip(&call.arguments)
                .try_for_each(|(found, of)| must_pass_for(found, of))?,
            Expr::Case(_) => types
                .as_chunks()
                .0
                .iter()
                .try_for_each(|[condition, _]| require(condition, &DataType::Boolean))?,
            Expr::Exact(column) if !matches!(&**column, Expr::Column { input, name } if self.column(*input, name)?.is_rounded()) =>
            {
                return Err(Error::invalid(format_args!(
                    "{column} is no numeric column"
                )));
            }
            Expr::Relate(predicate, a, b) => {
                predicate.must_be_implemented(self.bind_pair(a, b)?)?
            }
            Expr::Compare(..) => drop(common_type(&types[0], &types[1])?),
            Expr::In(_, list) => drop(common_type(&types[0], list.data_type())?),
            Expr::Like { .. } => require(&types[0], &DataType::Utf8)?,
            Expr::And(_) | Expr::Or(_) | Expr::Not(_) => types
                .iter()
                .try_for_each(|found| require(found, &DataType::Boolean))?,
            Expr::Bbox(_) | Expr::Size(_) | Expr::InnerBox(_) => drop(space(&types[0])?),
            _ => {}
        }
        let data_type = self.type_of(expr)?;
        if let Expr::Call(_, arguments) = expr
            && arguments
                .iter()
                .all(|argument| matches!(argument, Expr::Literal(_)))
            // A constant that fails may lie in a branch that no row takes.
            && let Some(value) = evaluate(expr, &Rows::unit()).ok().and_then(|value| Value::from_array(&value, 0))
            && value.data_type() == data_type
        {
            *expr = Expr::Literal(value);
        }
        Ok(data_type)
    }

    /// Picks the overload for a function that is given by its name, and writes out its casts.
    fn call(self, name: &str, arguments: Vec<Expr>, types: &[DataType]) -> Result<Expr> {
        let types = types.iter().map(Type::of).collect_vec();
        let actuals = types
            .iter()
            .map(|of| Actual { name: None, of })
            .collect_vec();
        let overloads = function::named(name)
            .iter()
            .filter(|function| function.properties.first_release.is_some());
        if overloads.clone().next().is_none() {
            return Err(Error::unsupported(format_args!(
                "this agent has no function {name}"
            )));
        }
        let strictly = function::resolve(overloads.clone(), &actuals, &|_, _| false);
        let found = strictly
            .into_iter()
            .chain(function::resolve(
                overloads,
                &actuals,
                &function::first_release_converts,
            ))
            .next();
        let found = found.ok_or_else(|| {
            Error::invalid(format_args!(
                "{name} does not take ({})",
                types.iter().format(", ")
            ))
        })?;
        let wanted = found.parameters.into_iter().map(|(_, of)| of).collect_vec();
        let arguments = arguments
            .into_iter()
            .zip(&wanted)
            .map(|(argument, to)| self.cast(argument, to))
            .try_collect()?;
        Ok(Expr::Call(
            Call::new(found.function, wanted, found.returns, Zone::utc()).into(),
            arguments,
        ))
    }

    fn cast(self, bound: Expr, to: &Type) -> Result<Expr> {
        let from = self.type_of(&bound)?;
        if from == to.data_type() || from.is_numeric() && to.data_type().is_numeric() {
            return Ok(bound);
        } else if from.is_null() {
            return Ok(Expr::Literal(Value::Null(to.data_type())));
        }
        let mut cast = Expr::Call(
            Call::cast(&Type::of(&from), to, Zone::utc())?.into(),
            vec![bound],
        );
        self.bind(&mut cast).map(|_| cast)
    }

    pub(crate) fn bind_argument(self, argument: &mut Expr, of: &Type) -> Result<()> {
        must_pass_for(&self.bind(argument)?, of)
    }

    pub(crate) fn bind_condition(self, condition: &mut Expr) -> Result<()> {
        require(&self.bind(condition)?, &DataType::Boolean)
    }

    /// Makes two bound operands shapes of one space, and checks their SRIDs where those are known.
    pub(crate) fn bind_pair(self, a: &mut Expr, b: &mut Expr) -> Result<Space> {
        let on_sphere = self.type_of(a)? == GEOGRAPHY || self.type_of(b)? == GEOGRAPHY;
        let space = if on_sphere {
            Space::Sphere
        } else {
            Space::Plane
        };
        for operand in [&mut *a, &mut *b] {
            *operand = self.cast(operand.clone(), &Type::of(&space.data_type()))?;
        }
        if let (Some(a), Some(b)) = (self.srid(a), self.srid(b)) {
            a.must_match(b)?;
        }
        Ok(space)
    }

    pub(crate) fn type_of(self, expr: &Expr) -> Result<DataType> {
        Ok(match expr {
            Expr::Column { input, name } => self.column(*input, name)?.data_type.clone(),
            Expr::Literal(value) => value.data_type(),
            Expr::Oid(input) => self.input(*input).map(|_| DataType::UInt64)?,
            Expr::Function(..) => return self.bind(&mut expr.clone()),
            Expr::Call(call, _) => call.returns.data_type(),
            Expr::Case(parts) | Expr::Coalesce(parts) => {
                let results = parts
                    .chunks(if matches!(expr, Expr::Case(_)) { 2 } else { 1 })
                    .filter_map(<[Expr]>::last);
                results
                    .map(|result| self.type_of(result))
                    .process_results(|types| of_branches(types))??
            }
            Expr::Exact(_) => DataType::Utf8,
            Expr::Bbox(_) | Expr::InnerBox(_) => BOX,
            Expr::Size(_) => DataType::UInt32,
            _ => DataType::Boolean,
        })
    }

    pub(crate) fn space(self, shape: &Expr) -> Result<Space> {
        space(&self.type_of(shape)?)
    }

    /// The SRID of all the values of a shape, if that is known without reading them.
    pub(crate) fn srid(self, shape: &Expr) -> Option<Srid> {
        let srid = match shape {
            Expr::Column { input, name } => self.column(*input, name).ok()?.shape.as_ref()?.srid?,
            Expr::Literal(Value::Geometry(bytes) | Value::Geography(bytes)) => {
                ewkb::srid(bytes).ok()?
            }
            Expr::Call(call, arguments) => {
                let integer = |at: usize| match arguments.get(at)? {
                    Expr::Literal(Value::Int(srid)) => Some(*srid),
                    _ => None,
                };
                call.srid(|at| self.srid(arguments.get(at)?), integer)?
            }
            _ => return None,
        };
        // A cast to geography gives an SRID to a shape that has none.
        (srid != Srid::UNKNOWN || self.space(shape).ok()? == Space::Plane).then_some(srid)
    }

    pub(crate) fn column(self, input: u32, name: &str) -> Result<&'a Column> {
        let columns = self.input(input)?;
        columns
            .iter()
            .find(|column| column.name == name)
            .ok_or_else(|| {
                let hint = suggestion(name, columns.iter().map(|column| column.name.as_str()));
                Error::not_found(format_args!("there is no column {name}{hint}"))
            })
    }

    fn input(self, input: u32) -> Result<&'a [Column]> {
        let columns = self.0.get(input as usize).copied();
        columns.ok_or_else(|| {
            Error::invalid(format_args!(
                "an expression reads input {input}, which is not in its scope"
            ))
        })
    }
}

/// A call converts its numbers itself.
fn must_pass_for(found: &DataType, of: &Type) -> Result<()> {
    match found.is_numeric() && of.data_type().is_numeric() {
        true => Ok(()),
        false => require(found, &of.data_type()),
    }
}

fn require(found: &DataType, expected: &DataType) -> Result<()> {
    if found == expected || found.is_null() {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "expected a value of type {expected}, not {found}"
    )))
}

fn space(found: &DataType) -> Result<Space> {
    Space::of(found)
        .ok_or_else(|| Error::invalid(format_args!("expected geometry or geography, not {found}")))
}
