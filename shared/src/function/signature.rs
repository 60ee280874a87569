//! Signatures, and the text that the library writes them in:
//!
//! ```text
//! ceil|ceiling(T) T for float8 numeric
//! st_dump(geom geometry) setof record(path int4[], geom geometry)
//! lpad(string text, length int4, fill text = ' ') text
//! concat(variadic any) text
//! ```
//!
//! `|` parts the names of one function, and `T` stands for each type after `for`. `G` stands for
//! the first four letters of that type, by which PostGIS names a parameter `geom` or `geog`.

use std::fmt;

use itertools::Itertools;

use crate::types::time::Zone;
use crate::types::{Datum, Type, text};

#[derive(Clone, Debug)]
pub struct Signature {
    pub parameters: Vec<Parameter>,
    /// The last parameter may repeat, or be left out.
    pub is_variadic: bool,
    pub returns: Formal,
    pub returns_set: bool,
}

#[derive(Clone, Debug)]
pub struct Parameter {
    pub name: Option<String>,
    pub formal: Formal,
    pub default: Option<Datum>,
}

/// A type, or a family of types.
#[derive(Clone, Debug, PartialEq)]
pub enum Formal {
    Exact(Type),
    /// `any`: each such argument keeps its own type.
    Any,
    /// `anyelement`: all such arguments, and the elements of each `anyarray`, take one type.
    Element,
    /// `anynonarray`.
    NonArray,
    /// `anyarray`.
    Array,
    /// `record`.
    Record,
}

/// The overloads that an entry stands for. The library's entries are known to be well written.
pub(super) fn expand(entry: &str) -> impl Iterator<Item = (String, Signature)> {
    let (entry, types) = entry.split_once(" for ").unwrap_or((entry, "T"));
    types.split(' ').flat_map(move |each| {
        let entry = entry.replace('T', each).replace('G', &format!("{each:.4}"));
        let (names, rest) = entry.split_once('(').expect("a signature has parameters");
        let (separator, signature) = (
            if names.starts_with(char::is_alphabetic) {
                '|'
            } else {
                ' '
            },
            parse(rest),
        );
        names
            .split(separator)
            .map(|name| (name.to_owned(), signature.clone()))
            .collect_vec()
    })
}

fn parse(text: &str) -> Signature {
    let (parameters, returns) = text.split_once(") ").expect("a signature has a result");
    let parameter = |text: &str| {
        let (declaration, default) = text
            .split_once(" = ")
            .map_or((text, None), |(left, right)| (left, Some(right)));
        let declaration = declaration.trim_start_matches("variadic ");
        let (name, of) = declaration
            .split_once(' ')
            .map_or((None, declaration), |(name, of)| (Some(name), of));
        let formal = Formal::parse(of);
        let default = default.map(|default| match &formal {
            Formal::Exact(of) if default != "null" => {
                text::parse(default.trim_matches('\''), of, Zone::utc())
                    .expect("a default fits its type")
            }
            _ => Datum::Null,
        });
        Parameter {
            name: name.map(str::to_owned),
            formal,
            default,
        }
    };
    Signature {
        parameters: parameters
            .split(", ")
            .filter(|text| !text.is_empty())
            .map(parameter)
            .collect(),
        is_variadic: parameters.contains("variadic "),
        returns: Formal::parse(returns.trim_start_matches("setof ")),
        returns_set: returns.starts_with("setof "),
    }
}

impl Formal {
    fn parse(text: &str) -> Self {
        let exact = |text: &str| text.parse::<Type>().expect("a signature names known types");
        match text {
            "any" => Self::Any,
            "anyelement" => Self::Element,
            "anynonarray" => Self::NonArray,
            "anyarray" => Self::Array,
            "record" => Self::Record,
            _ => Self::Exact(match text.strip_prefix("record(") {
                Some(fields) => {
                    let fields = fields
                        .trim_end_matches(')')
                        .split(", ")
                        .filter_map(|field| field.split_once(' '));
                    Type::Record(
                        fields
                            .map(|(name, of)| (name.to_owned(), exact(of)))
                            .collect(),
                    )
                }
                None => exact(text),
            }),
        }
    }

    pub fn exact(&self) -> Option<&Type> {
        match self {
            Self::Exact(of) => Some(of),
            _ => None,
        }
    }
}

impl Signature {
    /// What it returns, as in `setof geometry`.
    pub fn result(&self) -> String {
        format!(
            "{}{}",
            if self.returns_set { "setof " } else { "" },
            self.returns
        )
    }

    /// The parameter that takes the argument at a position.
    pub fn parameter(&self, position: usize) -> Option<&Parameter> {
        self.parameters
            .get(position)
            .or(self.parameters.last().filter(|_| self.is_variadic))
    }
}

impl fmt::Display for Formal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Exact(of) => return of.fmt(f),
            Self::Any => "any",
            Self::Element => "anyelement",
            Self::NonArray => "anynonarray",
            Self::Array => "anyarray",
            Self::Record => "record",
        })
    }
}

/// The parameters, as in `(geom geometry [, decimals integer])`.
impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("(")?;
        for (
            position,
            Parameter {
                name,
                formal,
                default,
            },
        ) in self.parameters.iter().enumerate()
        {
            let comma = if position == 0 { "" } else { ", " };
            let name = name
                .as_ref()
                .map(|name| format!("{name} "))
                .unwrap_or_default();
            match default {
                Some(_) => write!(f, " [{comma}{name}{formal}]")?,
                None => write!(f, "{comma}{name}{formal}")?,
            }
        }
        f.write_str(if self.is_variadic { ", …)" } else { ")" })
    }
}
