//! The functions that read the session or the catalog. They run only at the coordinator.

mod aliases;
mod objects;
mod session;

use std::sync::LazyLock;

use arrow::array::ArrayRef;
use geofed_shared::function::{self, Body, Call, Function, Properties, Volatility};
use geofed_shared::interrupt::checkpoint;
use geofed_shared::types::{Column, Datum, to_array};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::relation::Relation;
use crate::types::TypeEntry;
use crate::{Database, oid};

/// A signature, and the code. That is not run if the first argument is NULL.
type Entry = (&'static str, fn(&Arguments) -> Result<Datum>);

/// Those from this one on need the sites' descriptions.
const FIRST_OF_CATALOG: usize = session::ENTRIES.len();

/// These act, so they run for each row and never while a query is planned.
const VOLATILE: [&str; 2] = ["set_config", "geofed_cancel"];

static ENTRIES: LazyLock<Vec<Entry>> =
    LazyLock::new(|| [session::ENTRIES, aliases::ENTRIES, objects::ENTRIES].concat());

/// Every overload, in the order of their names.
pub fn all() -> &'static [Function] {
    static ALL: LazyLock<Vec<Function>> = LazyLock::new(|| {
        let overloads = |(at, (signature, _)): (usize, &Entry)| {
            let mut properties = Properties::default();
            properties.section = "The session and the catalog";
            properties.volatility = if VOLATILE.iter().any(|name| signature.starts_with(name)) {
                Volatility::Volatile
            } else {
                Volatility::Immutable
            };
            Function::overloads(signature, Body::System(at), properties)
        };
        ENTRIES
            .iter()
            .enumerate()
            .flat_map(overloads)
            .sorted_by_key(|function| function.name)
            .collect()
    });
    &ALL
}

pub fn named(name: &str) -> &'static [Function] {
    let rest = &all()[all().partition_point(|function| function.name < name)..];
    &rest[..rest.partition_point(|function| function.name == name)]
}

/// Whether a function of this name needs the sites' descriptions.
pub fn reads_sites(name: &str) -> bool {
    named(name)
        .iter()
        .any(|function| matches!(function.body, Body::System(at) if at >= FIRST_OF_CATALOG))
}

impl Database {
    /// A column of one row stands for every row.
    pub fn evaluate(&self, call: &Call, columns: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let Body::System(at) = call.function.body else {
            return Err(Error::internal(format!(
                "{} is no system function",
                call.function
            )));
        };
        let columns: Vec<Column> = columns
            .iter()
            .map(|column| Column::new(column))
            .try_collect()?;
        let mut results = (0..rows).map(|row| {
            checkpoint();
            let values = columns.iter().map(|column| column.get(row)).collect_vec();
            match values.first() {
                Some(Datum::Null) => Ok(Datum::Null),
                _ => ENTRIES[at].1(&Arguments {
                    database: self,
                    call,
                    values,
                }),
            }
        });
        to_array(&mut results, &call.returns)
    }
}

struct Arguments<'a> {
    database: &'a Database,
    call: &'a Call,
    values: Vec<Datum>,
}

impl Arguments<'_> {
    /// One that is NULL or left out is `None`.
    fn int(&self, at: usize) -> Option<i64> {
        self.values.get(at)?.int()
    }

    fn oid(&self, at: usize) -> u32 {
        self.int(at).unwrap_or_default() as u32
    }

    fn text(&self, at: usize) -> &str {
        self.values
            .get(at)
            .and_then(Datum::text)
            .unwrap_or_default()
    }

    fn is_true(&self, at: usize) -> bool {
        self.values.get(at) == Some(&Datum::Bool(true))
    }

    /// An unknown name is an error, and an unknown oid is `None`.
    fn relation(&self, at: usize) -> Result<Option<&Relation>> {
        match self.values[at].text() {
            Some(name) => self.database.named(name).map(Some),
            None => Ok(self.database.relation(self.oid(at))),
        }
    }
}

/// A row of `pg_proc`.
pub(crate) struct Procedure {
    pub oid: u32,
    pub function: &'static Function,
}

/// In the order of their oids.
pub(crate) static PROCEDURES: LazyLock<Vec<Procedure>> = LazyLock::new(|| {
    let public = function::all()
        .iter()
        .chain(all())
        .filter(|function| !function.properties.is_internal && !function.is_operator());
    let procedures = public.map(|function| Procedure {
        oid: oid::of("function", function.to_string()),
        function,
    });
    procedures
        .sorted_by_key(|procedure| procedure.oid)
        .collect()
});

impl Procedure {
    fn numbered(oid: u32) -> Option<&'static Self> {
        PROCEDURES
            .binary_search_by_key(&oid, |procedure| procedure.oid)
            .ok()
            .map(|at| &PROCEDURES[at])
    }

    pub(crate) fn schema(&self) -> &'static str {
        if self.function.is_spatial() || self.function.name.starts_with("st_") {
            "public"
        } else {
            "pg_catalog"
        }
    }
}

/// That of the function which reads a type's text.
pub(crate) fn input_oid(of: &TypeEntry) -> u32 {
    oid::of("function", of.input())
}
