//! Every function, operator and aggregate, with PostgreSQL's and PostGIS's names and meanings.
//!
//! One entry of the [`Library`] describes one overload: its signature, its code, its line in the
//! docs, and the [`Properties`] that the planner and the policy go by. [`resolve`] picks the overload
//! for some argument types, and a [`Call`] runs it on Arrow columns. The coordinator and the agents
//! run the same code, so a result does not depend on where the plan computes it.

mod adapter;
mod call;
mod properties;
mod resolve;
mod row;
mod signature;
mod spatial;
mod standard;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use self::adapter::Adapter;
pub use self::call::Call;
pub use self::properties::{
    Bounds, Meaning, Output, Properties, Scale, Side, SridRule, Volatility,
};
pub use self::resolve::{Actual, Resolution, common_type, resolve};
use self::row::Row;
pub use self::signature::{Formal, Parameter, Signature};
pub use self::spatial::{LEFT_OUT, left_out};
pub use self::standard::{KEYWORDS, quote_identifier};
use crate::Result;
use crate::relation::Predicate;
use crate::types::{Category, Datum, Type};

/// One overload.
pub struct Function {
    pub name: &'static str,
    pub signature: Signature,
    pub body: Body,
    pub properties: Properties,
}

#[derive(Clone)]
pub enum Body {
    /// A function that returns a set gives it as one array.
    Scalar(Kernel),
    /// A relation between two shapes, which the planner reasons about.
    Relation(Predicate),
    /// SQL over the parameters' names, in which `native.f(x)` is one of the engine's own
    /// aggregates, and `fold.f(x)` applies `f` to an array of the values that are not NULL. A fold
    /// may be applied to its own results again, so it can run in parts.
    Aggregate(&'static str),
    /// The engine's window function of the same name.
    Window,
    /// A window function that the scalar function of this name computes for a whole partition. That
    /// takes the array of the first argument and the first row's other arguments, and gives an array.
    Partition(&'static str),
    /// It reads the session or its catalog, so only the coordinator has its code. This is its place there.
    System(usize),
}

type RowFunction = dyn Fn(&mut Row) -> Result<Datum> + Send + Sync;

#[derive(Clone)]
pub struct Kernel(Arc<RowFunction>);

/// Every overload, in the order of their names and then of their definition.
pub fn all() -> &'static [Function] {
    static ALL: LazyLock<Vec<Function>> = LazyLock::new(|| {
        let mut library = Library::default();
        standard::define(&mut library);
        spatial::define(&mut library);
        library.into_functions()
    });
    &ALL
}

/// The overloads of a lower-case name or an operator.
pub fn named(name: &str) -> &'static [Function] {
    let rest = &all()[all().partition_point(|function| function.name < name)..];
    &rest[..rest.partition_point(|function| function.name == name)]
}

/// The casts that the first release made for a spatial function, beyond the implicit ones.
pub fn first_release_converts(from: &Type, to: &Type) -> bool {
    let is_number = |of: &Type| of.category() == Category::Number;
    is_number(from) && is_number(to)
        || *from == Type::Text && (to.space().is_some() || is_number(to) || *to == Type::Bool)
}

impl Function {
    /// The overloads that an entry stands for. Its signature is written as [`signature`] describes.
    pub fn overloads(text: &str, body: Body, properties: Properties) -> impl Iterator<Item = Self> {
        signature::expand(text).map(move |(name, signature)| Self {
            name: name.leak(),
            signature,
            body: body.clone(),
            properties: properties.clone(),
        })
    }

    /// Whether it is one of PostGIS's.
    pub fn is_spatial(&self) -> bool {
        self.properties.is_spatial
    }

    pub fn is_operator(&self) -> bool {
        !self
            .name
            .starts_with(|c: char| c.is_alphabetic() || c == '_')
    }

    /// Whether NULL in this argument makes the result NULL.
    pub fn is_strict_in(&self, argument: usize) -> bool {
        match &self.body {
            Body::Scalar(_) => self.properties.nullable >> argument.min(63) & 1 == 0,
            Body::Relation(_) => true,
            Body::Aggregate(_) | Body::Window | Body::Partition(_) | Body::System(_) => false,
        }
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}{}", self.name, self.signature)
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// The entries so far. A signature is written as [`signature`] describes.
#[derive(Default)]
struct Library {
    entries: Vec<(&'static str, Body, Properties)>,
    /// What the next entries start from.
    defaults: Properties,
}

impl Library {
    /// The heading of the next entries in the function reference.
    fn section(&mut self, title: &'static str) {
        self.defaults.section = title;
    }

    fn add(&mut self, signature: &'static str, body: Body) -> &mut Properties {
        &mut self
            .entries
            .push_mut((signature, body, self.defaults.clone()))
            .2
    }

    /// The closure's parameters say how it takes its arguments: see [`adapter`].
    fn scalar<Marker, F: Adapter<Marker>>(
        &mut self,
        signature: &'static str,
        body: F,
    ) -> &mut Properties {
        let kernel = Kernel(Arc::new(move |row: &mut Row| body.run(row)));
        let properties = self.add(signature, Body::Scalar(kernel));
        properties.nullable = F::NULLABLE;
        properties
    }

    fn aggregate(&mut self, signature: &'static str, definition: &'static str) -> &mut Properties {
        self.add(signature, Body::Aggregate(definition))
    }

    fn into_functions(self) -> Vec<Function> {
        let overloads = |(text, body, properties)| Function::overloads(text, body, properties);
        let mut functions: Vec<_> = self.entries.into_iter().flat_map(overloads).collect();
        functions.sort_by_key(|function| function.name);
        functions
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    #[test]
    fn no_overload_is_defined_twice() {
        let types = |function: &Function| {
            function
                .signature
                .parameters
                .iter()
                .map(|each| &each.formal)
                .join(",")
        };
        let twice = all()
            .iter()
            .duplicates_by(|function| (function.name, types(function)));
        assert_eq!(twice.collect_vec(), Vec::<&Function>::new());
    }
}
