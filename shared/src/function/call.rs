//! A function with the types of its arguments: what a plan holds, and what runs on columns.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::row::{Argument, Row};
use super::{Actual, Body, Formal, Function, Kernel, SridRule, Volatility, named, resolve};
use crate::geometry::Srid;
use crate::interrupt::{checkpoint, in_parallel};
use crate::relation::holds_for_arrays;
use crate::types::time::Zone;
use crate::types::{Datum, Letters, Type, cast, convert, to_array};
use crate::{Error, Result, SqlState};

/// A batch with fewer bytes of shapes than this is not worth handing to other threads.
const PARALLEL_BYTES: usize = 64 << 10;
/// More pieces even out shapes of unequal size, but each reads a recurring shape anew.
const PIECES_PER_THREAD: usize = 4;

/// The name of the function that does every cast with no function of its own.
const CAST: &str = "cast";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Call {
    #[serde(with = "by_number")]
    pub function: &'static Function,
    /// Last parameters that are left out take their defaults.
    pub arguments: Vec<Type>,
    /// For a set, an array of its rows.
    pub returns: Type,
    /// The session's time zone, if the result may depend on it, and else UTC.
    pub zone: Zone,
    /// Those of its arguments' collation, if the function is collated.
    pub letters: Letters,
}

/// A function travels as its place in the library, so only the same library can read it.
mod by_number {
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

    use crate::function::{Function, all};

    pub(super) fn serialize<S: Serializer>(function: &Function, to: S) -> Result<S::Ok, S::Error> {
        let number = all().iter().position(|own| std::ptr::eq(own, function));
        number
            .ok_or_else(|| ser::Error::custom("the library lacks the function"))?
            .serialize(to)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<&'static Function, D::Error> {
        let function = all().get(usize::deserialize(from)?);
        function.ok_or_else(|| de::Error::custom("the library lacks the function"))
    }
}

fn internal(name: &str) -> Result<&'static Function> {
    named(name)
        .first()
        .ok_or_else(|| Error::internal(format!("the library has no {name}")))
}

impl Call {
    /// `returns` is as the signature says.
    pub fn new(
        function: &'static Function,
        arguments: Vec<Type>,
        returns: Type,
        zone: &Zone,
    ) -> Self {
        let is_instant = |of: &Type| of.contains(&|of| *of == Type::TimestampTz);
        let zone = if arguments.iter().chain([&returns]).any(is_instant) {
            zone
        } else {
            Zone::utc()
        };
        let returns = if function.signature.returns_set {
            returns.array()
        } else {
            returns
        };
        Self {
            function,
            arguments,
            returns,
            zone: zone.clone(),
            letters: Letters::default(),
        }
    }

    /// The overload that takes exactly these types.
    pub fn exact(name: &str, arguments: &[Type], zone: &Zone) -> Result<Self> {
        let actuals = arguments
            .iter()
            .map(|of| Actual { name: None, of })
            .collect_vec();
        let overloads = named(name)
            .iter()
            .filter(|function| matches!(function.body, Body::Scalar(_)));
        let found = resolve(overloads, &actuals, &|_, _| false)
            .into_iter()
            .find(|found| found.parameters.iter().map(|(_, of)| of).eq(arguments));
        let found = found.ok_or_else(|| {
            Error::unsupported(format!(
                "there is no function {name}({})",
                arguments.iter().format(", ")
            ))
            .with(SqlState::UNDEFINED_FUNCTION)
        })?;
        Ok(Self::new(
            found.function,
            arguments.to_vec(),
            found.returns,
            zone,
        ))
    }

    /// The record of values with these names and types.
    pub fn row(fields: Arc<[(String, Type)]>) -> Result<Self> {
        let arguments = fields.iter().map(|(_, of)| of.clone()).collect();
        Ok(Self::new(
            internal("row")?,
            arguments,
            Type::Record(fields),
            Zone::utc(),
        ))
    }

    /// Takes a record, and the position from 0 of a field of type `returns`.
    pub fn field(record: Type, returns: Type) -> Result<Self> {
        Ok(Self::new(
            internal("field")?,
            vec![record, Type::Int4],
            returns,
            Zone::utc(),
        ))
    }

    /// As in PostgreSQL, a function that is named after a type casts to it.
    pub fn cast(from: &Type, to: &Type, zone: &Zone) -> Result<Self> {
        cast::context(from, to).ok_or_else(|| cast::impossible(from, to))?;
        let does_it = |function: &&Function| {
            matches!(&function.signature.parameters[..], [only] if only.formal.exact() == Some(from))
                && function.signature.returns.exact() == Some(to)
        };
        let function = named(to.short_name())
            .iter()
            .find(does_it)
            .map_or_else(|| internal(CAST), Ok)?;
        Ok(Self::new(function, vec![from.clone()], to.clone(), zone))
    }

    /// Whether it is a cast that has no function of its own.
    pub fn is_cast(&self) -> bool {
        self.function.name == CAST
    }

    /// Whether an agent of the first release does the same, given only the function's name.
    pub fn is_of_first_release(&self) -> bool {
        let is_known = |of: &Type| !matches!(of, Type::Box3d);
        self.function
            .properties
            .first_release
            .is_some_and(|most| self.arguments.len() <= most)
            && self.arguments.iter().all(is_known)
    }

    pub fn volatility(&self) -> Volatility {
        match &self.arguments[..] {
            [from] if self.is_cast() && cast::is_stable(from, &self.returns) => Volatility::Stable,
            _ => self.function.properties.volatility,
        }
    }

    /// The SRID of all its results, given those of its arguments and the value of an integer one.
    pub fn srid(
        &self,
        of_argument: impl Fn(usize) -> Option<Srid>,
        integer: impl Fn(usize) -> Option<i64>,
    ) -> Option<Srid> {
        let holds_shape = |of: &Type| {
            of.contains(&|of| of.space().is_some() || matches!(of, Type::Box2d | Type::Box3d))
        };
        let first_shape = self.arguments.iter().position(holds_shape);
        let default = |at: usize| {
            self.function
                .signature
                .parameter(at)?
                .default
                .as_ref()?
                .int()
        };
        let is_copy = self.is_cast() && cast::is_relabelling(&self.arguments[0], &self.returns);
        let srid = match self.function.properties.srid {
            _ if !holds_shape(&self.returns) || !(self.function.is_spatial() || is_copy) => {
                return None;
            }
            SridRule::OfShape => first_shape.map_or(Some(Srid::UNKNOWN), of_argument)?,
            SridRule::Argument(at) => Srid::new(if at < self.arguments.len() {
                integer(at)
            } else {
                default(at)
            }?)
            .ok()?,
            SridRule::Fixed(srid) => srid,
            SridRule::InValue => return None,
        };
        Some(
            if srid == Srid::UNKNOWN && self.returns == Type::Geography {
                Srid::WGS84
            } else {
                srid
            },
        )
    }

    /// Each argument has `rows` rows, or one that stands for all. A number may be of a narrower type.
    pub fn evaluate(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        if arguments.len() != self.arguments.len()
            || arguments
                .iter()
                .any(|each| each.len() != rows && each.len() != 1)
        {
            return Err(
                Error::internal("the arguments do not fit their call").context(self.function.name)
            );
        }
        let values = match (&self.function.body, arguments) {
            (_, [integers])
                if self.is_cast()
                    && self.arguments[0].is_integer()
                    && matches!(self.returns, Type::Numeric | Type::Decimal(19.., 0))
                    && integers.len() == rows =>
            {
                Ok(arrow::compute::cast(integers, &self.returns.data_type())?)
            }
            (Body::Scalar(kernel), _) => self.run(kernel, arguments, rows),
            (Body::Relation(predicate), [a, b]) => {
                holds_for_arrays(predicate, a, b, rows).map(|holds| Arc::new(holds) as _)
            }
            _ => Err(Error::invalid("it is no scalar function")),
        };
        values.map_err(|error| {
            if self.function.is_spatial() {
                error.context(self.function.name)
            } else {
                error
            }
        })
    }

    fn run(&self, kernel: &Kernel, given: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let mut arguments = Vec::new();
        for (array, of) in given.iter().zip(&self.arguments) {
            arguments.push(Argument::new(convert(array, &of.data_type())?)?);
        }
        for parameter in self.function.signature.parameters.iter().skip(given.len()) {
            if let (Some(default), Formal::Exact(of)) = (&parameter.default, &parameter.formal) {
                arguments.push(Argument::new(to_array(
                    &mut [Ok(default.clone())].into_iter(),
                    of,
                )?)?);
            }
        }
        let strict = arguments
            .iter()
            .enumerate()
            .filter(|(at, _)| self.function.is_strict_in(*at));
        let strict = strict
            .map(|(_, argument)| &argument.column)
            .filter(|column| column.has_nulls())
            .collect_vec();
        let values = |positions: Range<usize>| {
            let (mut row, strict) = (Row::new(self, &arguments), &strict);
            positions.map(move |position| {
                checkpoint();
                row.position = position;
                match strict.iter().any(|column| column.is_null(position)) {
                    true => Ok(Datum::Null),
                    false => kernel.0(&mut row),
                }
            })
        };
        let bytes: usize = arguments.iter().map(|each| each.shape_bytes(rows)).sum();
        if rows < 2 || bytes < PARALLEL_BYTES {
            return to_array(&mut values(0..rows), &self.returns);
        }
        let length = rows.div_ceil(PIECES_PER_THREAD * rayon::current_num_threads());
        let piece = |at: usize| values(at * length..rows.min((at + 1) * length)).collect();
        let pieces: Vec<Vec<Datum>> = in_parallel(rows.div_ceil(length), 1, piece)?;
        to_array(&mut pieces.into_iter().flatten().map(Ok), &self.returns)
    }

    /// The call as SQL writes it.
    pub fn write(&self, arguments: &[impl fmt::Display]) -> String {
        let name = self.function.name;
        match arguments {
            [value] if self.is_cast() => format!("{value}::{}", self.returns),
            [left, right] if self.function.is_operator() => format!("({left} {name} {right})"),
            _ => format!("{name}({})", arguments.iter().format(", ")),
        }
    }
}
