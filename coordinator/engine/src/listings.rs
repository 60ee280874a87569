//! The tables that describe the federation to a client of gRPC or Flight SQL, where each site is a
//! catalog with its own schemas. Every client has those of the relations and the queries.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, Float64Array, Int32Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray,
};
use futures::FutureExt;
use futures::future::try_join_all;
use geofed_shared::geometry::Space;
use geofed_shared::protocol::{Column, Table};
use geofed_shared::types::Type;
use geofed_shared::{ErrorKind, Result};
use itertools::Itertools;

use super::registry::Report;
use super::tables::Lookup;

#[derive(Clone, Copy)]
pub(super) enum Listing {
    Schemata,
    Tables,
    Columns,
    ShapeColumns(Space),
    Relations,
    Queries,
}

/// A table with the catalog and schema that SQL's standard views show: its site, and its schema there.
struct Listed<'a> {
    site: &'a str,
    schema: &'a str,
    table: &'a Table,
}

type Columns = Vec<(&'static str, ArrayRef)>;

impl Listing {
    /// A PostgreSQL client has PostgreSQL's own tables under most of these names.
    pub(super) fn named(name: &str, is_postgres: bool) -> Option<Self> {
        Some(match name {
            "geofed_relations" => Self::Relations,
            "geofed_queries" => Self::Queries,
            _ if is_postgres => return None,
            "information_schema.schemata" => Self::Schemata,
            "information_schema.tables" => Self::Tables,
            "information_schema.columns" => Self::Columns,
            "geometry_columns" | "public.geometry_columns" => Self::ShapeColumns(Space::Plane),
            "geography_columns" | "public.geography_columns" => Self::ShapeColumns(Space::Sphere),
            _ => return None,
        })
    }

    pub(super) async fn read(self, lookup: &Lookup<'_>) -> Result<RecordBatch> {
        let sites = match self {
            Self::Relations | Self::Queries => Vec::new(),
            _ => lookup.sites(),
        };
        let shown = |described: Result<_>| match described {
            Err(error) if error.kind == ErrorKind::PermissionDenied => Ok(Arc::default()),
            other => other,
        };
        let descriptions =
            try_join_all(sites.iter().map(|site| lookup.describe(site).map(shown))).await?;
        let tables = sites
            .iter()
            .zip(&descriptions)
            .flat_map(|(site, description)| {
                let default = description.default_schema.as_deref().unwrap_or("public");
                description.tables.iter().map(move |table| Listed {
                    site: site.as_str(),
                    schema: table.name.schema.as_deref().unwrap_or(default),
                    table,
                })
            });
        let tables = tables.collect_vec();
        Ok(RecordBatch::try_from_iter(match self {
            Self::Schemata => schemata(&tables),
            Self::Tables => {
                let mut columns = place(tables.iter(), TABLE_PLACE);
                columns.push(("table_type", text(tables.iter().map(|_| "BASE TABLE"))));
                columns
            }
            Self::Columns => columns(&tables),
            Self::ShapeColumns(space) => shape_columns(&tables, space),
            Self::Queries => queries(&lookup.layers.viewer(lookup.caller).queries()),
            Self::Relations => {
                let relations = lookup.statement.vocabulary.listing();
                vec![
                    ("name", text(relations.iter().map(|r| &r.name))),
                    (
                        "parents",
                        text(relations.iter().map(|r| r.parents.join(","))),
                    ),
                    ("matrix", text(relations.iter().map(|r| &r.matrix))),
                    (
                        "box_condition",
                        text(relations.iter().map(|r| &r.box_condition)),
                    ),
                    ("definition", text(relations.iter().map(|r| &r.definition))),
                ]
            }
        })?)
    }
}

const TABLE_PLACE: [&str; 3] = ["table_catalog", "table_schema", "table_name"];

fn place<'a>(
    tables: impl Iterator<Item = &'a Listed<'a>> + Clone,
    names: [&'static str; 3],
) -> Columns {
    vec![
        (names[0], text(tables.clone().map(|t| t.site))),
        (names[1], text(tables.clone().map(|t| t.schema))),
        (names[2], text(tables.map(|t| &t.table.name.name))),
    ]
}

fn schemata(tables: &[Listed<'_>]) -> Columns {
    let schemas = tables
        .iter()
        .map(|t| (t.site, t.schema))
        .unique()
        .collect_vec();
    vec![
        ("catalog_name", text(schemas.iter().map(|(site, _)| site))),
        (
            "schema_name",
            text(schemas.iter().map(|(_, schema)| schema)),
        ),
    ]
}

fn each_column<'a>(tables: &'a [Listed<'a>]) -> Vec<(&'a Listed<'a>, i32, &'a Column)> {
    let of = |t: &'a Listed<'a>| (1..).zip(&t.table.columns).map(move |(at, c)| (t, at, c));
    tables.iter().flat_map(of).collect()
}

fn columns(tables: &[Listed<'_>]) -> Columns {
    let all = each_column(tables);
    let nullable = |column: &Column| if column.nullable { "YES" } else { "NO" };
    let mut columns = place(all.iter().map(|row| row.0), TABLE_PLACE);
    columns.extend([
        ("column_name", text(all.iter().map(|row| &row.2.name))),
        ("ordinal_position", integers(all.iter().map(|row| row.1))),
        ("is_nullable", text(all.iter().map(|row| nullable(row.2)))),
        (
            "data_type",
            text(all.iter().map(|row| row.2.sql_type().of.to_string())),
        ),
    ]);
    columns
}

fn shape_columns(tables: &[Listed<'_>], space: Space) -> Columns {
    let all = each_column(tables).into_iter();
    let all = all.filter(|(_, _, column)| Space::of(&column.data_type) == Some(space));
    let all = all.filter_map(|(table, _, column)| Some((table, column, column.shape.as_ref()?)));
    let all = all.collect_vec();
    let name = match space {
        Space::Plane => "f_geometry_column",
        Space::Sphere => "f_geography_column",
    };
    let names = ["f_table_catalog", "f_table_schema", "f_table_name"];
    let mut columns = place(all.iter().map(|row| row.0), names);
    columns.extend([
        (name, text(all.iter().map(|row| &row.1.name))),
        (
            "coord_dimension",
            integers(all.iter().map(|row| dimensions(&row.2.type_name))),
        ),
        (
            "srid",
            integers(
                all.iter()
                    .map(|row| row.2.srid.map_or(0, |srid| srid.0 as i32)),
            ),
        ),
        (
            "type",
            text(all.iter().map(|row| row.2.type_name.to_uppercase())),
        ),
    ]);
    columns
}

fn queries(all: &[Report]) -> Columns {
    let optional = |value: fn(&Report) -> Option<&str>| -> ArrayRef {
        Arc::new(StringArray::from_iter(all.iter().map(value)))
    };
    let count = |value: fn(&Report) -> u64| -> ArrayRef {
        Arc::new(Int64Array::from_iter_values(
            all.iter().map(|query| value(query) as i64),
        ))
    };
    let started = all.iter().map(|query| query.started.timestamp_micros());
    let started = TimestampMicrosecondArray::from_iter_values(started)
        .with_data_type(Type::TimestampTz.data_type());
    let seconds = all
        .iter()
        .map(|query| query.elapsed.as_millis() as f64 / 1e3);
    vec![
        ("id", text(all.iter().map(|query| &query.id))),
        ("user_name", optional(|query| query.user.as_deref())),
        ("state", text(all.iter().map(Report::state))),
        ("started", Arc::new(started)),
        ("seconds", Arc::new(Float64Array::from_iter_values(seconds))),
        (
            "sites",
            text(all.iter().map(|query| query.sites.iter().join(","))),
        ),
        ("result_rows", count(|query| query.rows)),
        (
            "bytes",
            count(|query| query.bytes_sent + query.bytes_received),
        ),
        (
            "error",
            optional(|query| Some(query.error()?.message.as_str())),
        ),
        ("query", text(all.iter().map(|query| &query.sql))),
    ]
}

fn dimensions(type_name: &str) -> i32 {
    let extra = type_name.chars().rev().take_while(|c| "ZMzm".contains(*c));
    2 + extra.count() as i32
}

fn text(values: impl Iterator<Item = impl AsRef<str>>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values.collect_vec()))
}

fn integers(values: impl Iterator<Item = i32>) -> ArrayRef {
    Arc::new(Int32Array::from_iter_values(values))
}
