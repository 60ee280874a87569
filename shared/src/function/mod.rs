//! The spatial functions, with PostGIS's names and meanings, over Arrow columns.
//!
//! The coordinator and the agents call the same code, so a result does not depend on where the
//! plan computes it. A function is a list of overloads, each a signature and a body for one row.
//! Relations are not here: they are [`Predicate`](crate::relation::Predicate)s.

mod access;
pub mod aggregate;
mod construct;
mod convert;
mod derive;
mod measure;
mod row;
mod signature;

use std::ops::Range;
use std::sync::LazyLock;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use itertools::Itertools;
use rayon::prelude::*;

use self::row::{Argument, Row, Value};
use self::signature::{Overload, Type};
use crate::geometry::{Space, Srid};
use crate::{Error, Result};

/// A batch with fewer bytes of shapes than this is not worth handing to other threads.
const PARALLEL_BYTES: usize = 64 << 10;
/// More pieces even out shapes of unequal size, but each reads a recurring shape anew.
const PIECES_PER_THREAD: usize = 4;

/// Every function, in the order of their names.
pub fn all() -> &'static [Function] {
    static ALL: LazyLock<Vec<Function>> = LazyLock::new(|| {
        let groups = [
            access::functions(),
            construct::functions(),
            convert::functions(),
            derive::functions(),
            measure::functions(),
        ];
        let functions = groups.into_iter().flatten();
        functions.sorted_by_key(|function| function.name).collect()
    });
    &ALL
}

/// The function of that lower-case name.
pub fn find(name: &str) -> Option<&'static Function> {
    let position = all().binary_search_by_key(&name, |function| function.name);
    position.ok().map(|position| &all()[position])
}

/// Where the SRID of a function's result comes from, so that a planner can know it ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SridRule {
    /// The result is no shape.
    None,
    OfFirst,
    /// It is parsed from the first argument.
    InValue,
    Argument {
        index: usize,
        default: Srid,
    },
}

/// The types of a call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Resolved {
    /// What Arrow should cast each argument to. Text or bytes that stand for a shape stay as
    /// they are, as does geometry that stands for geography: [`Function::call`] converts those.
    pub arguments: Vec<DataType>,
    pub returns: DataType,
}

#[derive(Debug)]
pub struct Function {
    pub name: &'static str,
    pub srid: SridRule,
    overloads: Vec<Overload>,
    /// Whether a NULL argument makes the result NULL.
    strict: bool,
}

type Body = fn(&mut Row) -> Result<Value>;

impl Function {
    fn new(name: &'static str, parameters: &'static [Type], returns: Type, body: Body) -> Self {
        let function = Self {
            name,
            srid: match returns.is_shape() {
                true => SridRule::OfFirst,
                false => SridRule::None,
            },
            overloads: vec![],
            strict: true,
        };
        function.or(parameters, returns, body)
    }

    /// Adds an overload. Of those that fit a call equally well, the first is taken.
    fn or(mut self, parameters: &'static [Type], returns: Type, body: Body) -> Self {
        self.overloads.push(Overload {
            parameters,
            required: parameters.len(),
            returns,
            body,
        });
        self
    }

    /// Lets a call leave out up to `count` last parameters of the latest overload.
    fn optional(mut self, count: usize) -> Self {
        if let Some(overload) = self.overloads.last_mut() {
            overload.required -= count;
        }
        self
    }

    fn srid(self, srid: SridRule) -> Self {
        Self { srid, ..self }
    }

    fn srid_at(self, index: usize) -> Self {
        let default = Srid::UNKNOWN;
        self.srid(SridRule::Argument { index, default })
    }

    fn accepting_null(self) -> Self {
        let strict = false;
        Self { strict, ..self }
    }

    /// Picks the overload for arguments of these types.
    pub fn resolve(&self, types: &[DataType]) -> Result<Resolved> {
        let (overload, space) = self.overload(types)?;
        let pairs = overload.parameters.iter().zip(types);
        Ok(Resolved {
            arguments: pairs
                .map(|(parameter, given)| parameter.carrier(given, space))
                .collect(),
            returns: overload.returns.data_type(space),
        })
    }

    /// Each argument has `rows` rows, or one that stands for all.
    pub fn call(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let types = arguments.iter().map(|array| array.data_type().clone());
        let (overload, space) = self.overload(&types.collect_vec())?;
        if arguments.iter().any(|a| a.len() != rows && a.len() != 1) {
            return Err(Error::internal("arguments differ in length").context(self.name));
        }
        self.evaluate(overload, space, arguments, rows)
            .map_err(|error| error.context(self.name))
    }

    fn evaluate(
        &self,
        overload: &Overload,
        space: Space,
        arguments: &[ArrayRef],
        rows: usize,
    ) -> Result<ArrayRef> {
        let arguments: Vec<Argument> = (overload.parameters.iter().zip(arguments))
            .map(|(parameter, array)| Argument::new(array, &parameter.data_type(space)))
            .try_collect()?;
        let values = |positions: Range<usize>| {
            let mut row = Row::new(&arguments, space);
            positions.map(move |position| {
                row.position = position;
                match self.strict && row.has_null() {
                    true => Ok(Value::Null),
                    false => (overload.body)(&mut row),
                }
            })
        };
        let returns = overload.returns.data_type(space);
        let bytes: usize = arguments.iter().map(|a| a.shape_bytes(rows)).sum();
        if rows < 2 || bytes < PARALLEL_BYTES {
            return row::column(values(0..rows), &returns);
        }
        let length = rows.div_ceil(PIECES_PER_THREAD * rayon::current_num_threads());
        let starts = (0..rows).into_par_iter().step_by(length);
        let pieces = starts.map(|start| values(start..rows.min(start + length)).collect());
        let pieces: Vec<Vec<Value>> = pieces.collect::<Result<_>>()?;
        row::column(pieces.into_iter().flatten().map(Ok), &returns)
    }

    /// The best overload, and the space in which it works.
    fn overload(&self, types: &[DataType]) -> Result<(&Overload, Space)> {
        let space = types.iter().filter_map(Space::of);
        let space = space.max_by_key(|&space| space == Space::Sphere);
        let fitting = self.overloads.iter();
        let fitting = fitting.filter_map(|overload| Some((overload.conversions(types)?, overload)));
        match fitting.min_by_key(|(conversions, _)| *conversions) {
            Some((_, overload)) if overload.parameters.contains(&Type::Geography) => {
                Ok((overload, Space::Sphere))
            }
            Some((_, overload)) => Ok((overload, space.unwrap_or(Space::Plane))),
            None => Err(Error::invalid(format!(
                "{} takes {}, not ({}){}",
                self.name,
                self.overloads.iter().format(" or "),
                types.iter().map(signature::name_of).format(", "),
                match space {
                    Some(Space::Sphere) => ": for an answer in the plane, cast to geometry",
                    _ => "",
                }
            ))),
        }
    }
}
