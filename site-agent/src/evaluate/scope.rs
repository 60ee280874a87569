//! Checks an expression against the columns that it may read, before any row is.

use arrow::datatypes::DataType;
use geofed_shared::function::{self, Function, SridRule};
use geofed_shared::geometry::{BOX, GEOGRAPHY, Space, Srid, ewkb};
use geofed_shared::protocol::{Column, Expr, Value};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};

use super::{Rows, common_type, evaluate};

/// The columns of each input.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a>(pub &'a [&'a [Column]]);

pub(super) fn function(name: &str) -> Result<&'static Function> {
    function::find(name)
        .ok_or_else(|| Error::unsupported(format_args!("this agent has no function {name}")))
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
        if let Expr::Function(_, arguments) = expr
            && arguments
                .iter()
                .all(|argument| matches!(argument, Expr::Literal(_)))
            && let Some(value) = Value::from_array(&evaluate(expr, &Rows::unit())?, 0)
            && value.data_type() == data_type
        {
            *expr = Expr::Literal(value);
        }
        Ok(data_type)
    }

    pub(crate) fn bind_condition(self, condition: &mut Expr) -> Result<()> {
        require(&self.bind(condition)?, &DataType::Boolean)
    }

    /// Makes two bound operands shapes of one space, and checks their SRIDs where those are known.
    pub(crate) fn bind_pair(self, a: &mut Expr, b: &mut Expr) -> Result<Space> {
        let on_sphere = self.type_of(a)? == GEOGRAPHY || self.type_of(b)? == GEOGRAPHY;
        let (space, cast) = if on_sphere {
            (Space::Sphere, "geography")
        } else {
            (Space::Plane, "geometry")
        };
        for operand in [&mut *a, &mut *b] {
            if self.type_of(operand)? != space.data_type() {
                *operand = Expr::Function(cast.into(), vec![operand.clone()]);
                self.bind(operand)?;
            }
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
            Expr::Function(name, arguments) => {
                let types: Vec<_> = arguments
                    .iter()
                    .map(|argument| self.type_of(argument))
                    .collect::<Result<_>>()?;
                function(name)?.resolve(&types)?.returns
            }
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
            Expr::Function(name, arguments) => match function::find(name)?.srid {
                SridRule::OfFirst => self.srid(arguments.first()?)?,
                SridRule::Argument { index, .. } => match arguments.get(index)? {
                    Expr::Literal(Value::Int(srid)) => Srid(u32::try_from(*srid).ok()?),
                    _ => return None,
                },
                _ => return None,
            },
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
