//! Reads a file's schema.

use std::collections::HashSet;
use std::sync::Arc;

use geofed_shared::geometry::GEOMETRY;
use geofed_shared::protocol::{TableName, Value};
use geofed_shared::types::Type;
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;

use super::column::{Declaration, type_of_values};
use super::dialect::SqliteDialect;
use super::registry::{self, Layer};
use super::rtree::Rtree;
use crate::source::database::Connection;
use crate::source::relation::{Relation, RelationKind, Relations, StoredColumn, StoredShape};
use crate::source::sql::{Dialect, IntegerKey, Operand, Statement};

/// All of them, or `only` the one of that name.
pub(super) fn relations(connection: &mut dyn Connection, only: Option<&str>) -> Result<Relations> {
    let listed = connection.texts::<3>(
        "SELECT name, type, wr FROM pragma_table_list WHERE schema = 'main' ORDER BY name",
    )?;
    let tables: HashSet<_> = listed
        .iter()
        .map(|[name, ..]| name.to_ascii_lowercase())
        .collect();
    let layers = registry::layers(connection, &tables)?;
    let rasters = match tables.contains("gpkg_tile_matrix_set") {
        true => connection.texts("SELECT table_name FROM gpkg_tile_matrix_set")?,
        false => Vec::new(),
    };
    let [encoding] = connection
        .texts("PRAGMA encoding")?
        .pop()
        .unwrap_or_default();
    let file = File {
        is_utf8: encoding == "UTF-8",
        tables,
        layers,
        looks_at_values: only.is_none(),
    };

    let mut relations = Relations::default();
    for (registry, column) in [
        ("gpkg_contents", "''"),
        ("gpkg_data_columns", "column_name"),
    ] {
        if file.tables.contains(registry) {
            // A file whose registry has no descriptions is still read.
            let comments = connection.texts(format!(
                "SELECT '', table_name, {column}, description FROM {registry}"
            ));
            relations.comments.extend(comments.unwrap_or_default());
        }
    }
    for [name, kind, without_rowid] in listed
        .into_iter()
        .filter(|[name, ..]| only.is_none_or(|only| only == name))
    {
        let is_layer = file.layers_of(&name).next().is_some();
        let hidden = registry::is_bookkeeping(&name.to_ascii_lowercase(), &file.tables)
            || rasters.iter().any(|[raster]| *raster == name);
        let kind = match kind.as_str() {
            _ if hidden && !is_layer => continue,
            "table" => RelationKind::Table,
            "view" => RelationKind::View,
            _ if is_layer => RelationKind::View,
            _ => continue,
        };
        match file.relation(
            connection,
            &name,
            kind,
            kind == RelationKind::Table && without_rowid == "0",
        ) {
            Ok(relation) => relations.readable.push(relation),
            Err(Error {
                kind: ErrorKind::BadData,
                message,
                ..
            }) => relations.unreadable.push((TableName::bare(name), message)),
            Err(error) => return Err(error),
        }
    }
    Ok(relations)
}

struct File {
    is_utf8: bool,
    /// In lower case.
    tables: HashSet<String>,
    layers: Vec<Layer>,
    /// A check of a table's stamp needs no types.
    looks_at_values: bool,
}

impl File {
    fn layers_of(&self, table: &str) -> impl Iterator<Item = &Layer> {
        self.layers
            .iter()
            .filter(move |layer| layer.table.eq_ignore_ascii_case(table))
    }

    fn relation(
        &self,
        connection: &mut dyn Connection,
        name: &str,
        kind: RelationKind,
        has_rowid: bool,
    ) -> Result<Relation> {
        let about = |sql: &str| Statement::new(sql, [Value::Text(name.into())]);
        let declared = connection.texts::<4>(about(
            "SELECT name, type, \"notnull\", pk FROM pragma_table_xinfo(?) WHERE hidden <> 1",
        ))?;
        let indexes = connection.texts(about(
            "SELECT l.name, l.origin, l.\"unique\", i.name FROM pragma_index_list(?) l, pragma_index_info(l.name) i WHERE NOT l.partial ORDER BY l.name, i.seqno",
        ))?;
        let schema = connection.texts(about(
            "SELECT type, sql FROM sqlite_schema WHERE tbl_name = ? COLLATE NOCASE ORDER BY name",
        ))?;
        let sql = format!("main.{}", SqliteDialect.quote(name));
        if kind == RelationKind::View {
            // It may call a function of an extension.
            connection.texts::<0>(format!("SELECT * FROM {sql} LIMIT 0"))?;
        }

        let indexes: Vec<_> = indexes
            .chunk_by(|a: &[String; 4], b| a[0] == b[0])
            .collect();
        let primary = declared
            .iter()
            .filter(|[.., position]| position != "0")
            .sorted_by_key(|[.., position]| position.parse::<u32>().ok());
        let primary: Vec<_> = primary.map(|[name, _, _, _]| name.clone()).collect();
        // A primary key that has no index of its own is the rowid.
        let alias = primary
            .first()
            .filter(|_| has_rowid && !indexes.iter().any(|index| index[0][1] == "pk"));
        let unshadowed = ["rowid", "_rowid_", "oid"].into_iter().find(|id| {
            !declared
                .iter()
                .any(|[name, ..]| name.eq_ignore_ascii_case(id))
        });
        let rowid = alias
            .map(|alias| SqliteDialect.quote(alias))
            .or(unshadowed.map(String::from))
            .filter(|_| has_rowid)
            .map(|id| format!("t.{id}"));

        let mut columns = Vec::new();
        let table = sql.clone();
        for [column, type_name, not_null, _] in &declared {
            let sql = format!("t.{}", SqliteDialect.quote(column));
            let is_rowid = alias == Some(column);
            let layer = self
                .layers_of(name)
                .find(|layer| layer.column.eq_ignore_ascii_case(column));
            let shape = layer.map(|layer| {
                let triggers = schema
                    .iter()
                    .filter(|[kind, _]| kind == "trigger")
                    .map(|[_, sql]| sql.as_str());
                let rtree = rowid
                    .as_ref()
                    .and_then(|rowid| Rtree::find(layer, rowid, &self.tables, triggers));
                let filters = rtree
                    .into_iter()
                    .map(|rtree| Arc::new(rtree) as _)
                    .collect();
                StoredShape {
                    encoding: layer.encoding(),
                    srid: Some(layer.srid),
                    shape_type: layer.shape_type,
                    header: None,
                    filters,
                }
            });
            let (data_type, operand) = match shape {
                Some(_) => (GEOMETRY, Operand::opaque(&sql)),
                None if type_name.is_empty() && self.looks_at_values => (
                    type_of_values(connection, &table, &sql)?,
                    Operand::opaque(&sql),
                ),
                None => Declaration {
                    type_name,
                    is_rowid,
                    in_view: kind == RelationKind::View,
                    is_utf8: self.is_utf8,
                    in_geopackage: self.tables.contains("gpkg_contents"),
                }
                .reading(&sql),
            };
            columns.push(StoredColumn {
                name: column.clone(),
                read: sql.clone(),
                exact: sql.clone(),
                sql_type: type_name
                    .eq_ignore_ascii_case("json")
                    .then(|| Type::Json.into()),
                sql,
                declared: type_name.clone(),
                data_type,
                nullable: not_null == "0" && !is_rowid,
                indexed: is_rowid || indexes.iter().any(|index| index[0][3] == *column),
                operand,
                shape,
            });
        }

        let required = |name: &String| {
            columns
                .iter()
                .any(|column| column.name == *name && !column.nullable)
        };
        let unique = indexes
            .iter()
            .filter(|index| index[0][2] == "1")
            .map(|index| {
                index
                    .iter()
                    .map(|[.., name]| name.clone())
                    .collect::<Vec<_>>()
            });
        let key = if primary.is_empty() {
            { unique }
                .find(|key| key.iter().all(required))
                .unwrap_or_default()
        } else {
            primary
        };
        let layers: Vec<_> = self.layers_of(name).collect();
        let indexed: Vec<_> = columns
            .iter()
            .filter_map(|column| Some(column.shape.as_ref()?.filters.len()))
            .collect();
        Ok(Relation {
            name: TableName::bare(name),
            qualifier: String::new(),
            sql,
            kind,
            key,
            row_id: rowid.map(|rowid| Arc::new(IntegerKey::new(rowid)) as _),
            stamp: format!("{schema:?}{declared:?}{layers:?}{indexed:?}"),
            columns,
        })
    }
}
