//! The system tables. Each has all the columns of PostgreSQL's, and a row names only those that it fills.
//!
//! `scripts/system_tables.sh` writes `layouts.txt`. A table that nothing here fills is empty.

/// The values of one row, by the names of their columns.
macro_rules! row {
    ($($column:ident: $value:expr),* $(,)?) => {
        vec![$((stringify!($column), geofed_shared::types::Datum::from($value))),*]
    };
}

mod postgis;
mod postgres;
mod standard;

use std::sync::LazyLock;

use arrow::array::RecordBatch;
use geofed_shared::Result;
use geofed_shared::types::{Datum, Declared, Type, to_array};
use itertools::Itertools;

use crate::relation::{Attribute, Kind, Relation};
use crate::{Database, oid};

type Row = Vec<(&'static str, Datum)>;

pub(crate) static RELATIONS: LazyLock<Vec<Relation>> = LazyLock::new(|| {
    let attribute = |(number, column): (i16, &str)| {
        let (name, of) = column.split_once(' ')?;
        let declared = of.trim_end_matches('!').parse().ok()?;
        Some(Attribute {
            is_required: of.ends_with('!'),
            ..Attribute::new(number, name, declared)
        })
    };
    let relation = |line: &str| {
        let [schema, name, fixed, kind, columns] = line.split('|').collect_array()?;
        Some(Relation {
            oid: fixed
                .parse()
                .ok()
                .filter(|oid| *oid != 0)
                .unwrap_or_else(|| oid::of_relation(schema, name)),
            schema: schema.into(),
            name: name.into(),
            kind: if kind == "v" {
                Kind::View(None)
            } else {
                Kind::Table
            },
            attributes: (1..)
                .zip(columns.split(','))
                .filter_map(attribute)
                .collect(),
            ..Relation::default()
        })
    };
    include_str!("layouts.txt")
        .lines()
        .filter_map(relation)
        .collect()
});

#[derive(Clone, Copy)]
pub struct SystemTable(&'static Relation);

/// The rows of a system table, and the type of each column.
#[derive(Clone)]
pub struct Table {
    pub oid: u32,
    pub declared: Vec<Declared>,
    pub rows: RecordBatch,
}

impl SystemTable {
    pub fn named(schema: &str, name: &str) -> Option<Self> {
        RELATIONS
            .iter()
            .find(|relation| relation.name == name && relation.schema == schema)
            .map(Self)
    }

    /// Whether its rows depend on the sites.
    pub fn reads_sites(self) -> bool {
        !["pg_proc", "pg_settings", "pg_type", "spatial_ref_sys"].contains(&&*self.0.name)
    }

    pub fn read(self, database: &Database) -> Result<Table> {
        static SYSTEMS: std::sync::OnceLock<Result<Table>> = std::sync::OnceLock::new();
        let name = &*self.0.name;
        match &*self.0.schema {
            "pg_catalog" => self.table(postgres::rows(name, database)),
            "information_schema" => self.table(standard::rows(name, database)),
            _ if self.reads_sites() => self.table(postgis::shape_columns(name, database)),
            _ => SYSTEMS
                .get_or_init(|| self.table(postgis::systems()))
                .clone(),
        }
    }

    fn table(self, mut rows: Vec<Row>) -> Result<Table> {
        let column = |attribute: &Attribute| {
            let of = &attribute.declared.of;
            let default = if attribute.is_required {
                zero(of)
            } else {
                Datum::Null
            };
            let mut values = rows.iter_mut().map(|row| {
                let given = row.iter_mut().find(|(name, _)| *name == attribute.name);
                Ok(given.map_or_else(|| default.clone(), |(_, value)| std::mem::take(value)))
            });
            Ok((attribute.name.clone(), to_array(&mut values, of)?, true))
        };
        let columns = self
            .0
            .attributes
            .iter()
            .map(column)
            .collect::<Result<Vec<_>>>()?;
        Ok(Table {
            oid: self.0.oid,
            declared: self
                .0
                .attributes
                .iter()
                .map(|attribute| attribute.declared.clone())
                .collect(),
            rows: RecordBatch::try_from_iter_with_nullable(columns)?,
        })
    }
}

fn zero(of: &Type) -> Datum {
    match of {
        Type::Bool => false.into(),
        Type::Float4 => 0.0.into(),
        Type::Array(_) => Datum::List(Vec::new()),
        _ if of.is_integer() || *of == Type::Oid => 0.into(),
        _ => "".into(),
    }
}
