//! Reads PostgreSQL's catalog, in a fixed number of statements.

use std::collections::HashMap;
use std::sync::Arc;

use geofed_shared::Result;
use geofed_shared::geometry::Space;
use geofed_shared::protocol::{TableName, Value};
use geofed_shared::types::{Declared, Type};
use itertools::Itertools;

use super::column::BaseType;
use super::dialect::PostgresDialect;
use super::place::{MOST_PARTITIONS, Place};
use super::postgis::SpatialColumn;
use crate::source::TableActivity;
use crate::source::database::Connection;
use crate::source::relation::{Relation, RelationKind, Relations, StoredColumn};
use crate::source::sql::{Dialect, Operand, Statement};

/// Sums up the definition of the relation `c`.
const STAMP: &str = "concat(c.oid, c.relhassubclass, c.relrowsecurity, \
    ARRAY(SELECT (attname, atttypid, atttypmod, attnotnull, attcollation) FROM pg_attribute \
          WHERE attrelid = c.oid AND attnum > 0 ORDER BY attnum), \
    ARRAY(SELECT indexrelid FROM pg_index WHERE indrelid = c.oid AND indisvalid ORDER BY 1))";

/// The relation `c` and all that inherit from it.
const FAMILY: &str = "WITH RECURSIVE family(oid) AS (SELECT c.oid UNION \
    SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid) SELECT oid FROM family";

/// What the role may read, but for what belongs to the system or to an extension.
const SERVED: &str = "c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't' \
    AND c.relnamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace) \
    AND has_schema_privilege(c.relnamespace, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT') \
    AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')";

/// PostgreSQL 14 learnt to scan a range of pages.
const FIRST_WITH_RANGE_SCANS: u32 = 140_000;

fn tables_query() -> String {
    format!(
        "SELECT c.oid, n.nspname, c.relname, c.relkind::text, c.relispopulated, {STAMP}, \
           has_table_privilege(c.oid, 'SELECT'), row_security_active(c.oid), \
           CASE WHEN c.relhassubclass OR c.relkind = 'p' THEN \
             (SELECT string_agg(CASE WHEN relkind = 'f' THEN 'foreign' ELSE oid::text END, ' ' ORDER BY oid) \
              FROM pg_class WHERE oid IN ({FAMILY})) END, \
           c.relpages, (SELECT relpages FROM pg_class WHERE oid = c.reltoastrelid), c.reltuples::int8, \
           (SELECT array_to_string(indkey[:indnkeyatts - 1], ' ') FROM pg_index \
            WHERE indrelid = c.oid AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL \
              AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY(indkey[:indnkeyatts - 1]) AND NOT attnotnull) \
            ORDER BY indisprimary DESC, indnkeyatts, indexrelid LIMIT 1) \
         FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE {SERVED} ORDER BY 2, 3"
    )
}

fn columns_query() -> String {
    format!(
        "WITH RECURSIVE typed(relation, number, type, modifier) AS ( \
           SELECT attrelid, attnum, atttypid, atttypmod FROM pg_class c JOIN pg_attribute ON attrelid = c.oid \
           WHERE {SERVED} AND attnum > 0 AND NOT attisdropped AND has_column_privilege(c.oid, attnum, 'SELECT') \
           UNION ALL SELECT relation, number, typbasetype, typtypmod FROM typed JOIN pg_type y ON y.oid = type WHERE typtype = 'd') \
         SELECT relation, number, attname, format_type(atttypid, atttypmod), attnotnull, typname, nspname, modifier, \
           coalesce((SELECT collisdeterministic FROM pg_collation WHERE oid = attcollation), true), \
           (SELECT string_agg(CASE WHEN amname = 'btree' THEN amname ELSE opcname END, ' ') FROM pg_index \
              JOIN pg_opclass o ON o.oid = indclass[0] JOIN pg_am m ON m.oid = opcmethod \
            WHERE indrelid = relation AND indkey[0] = number AND indisvalid AND indpred IS NULL), \
           format_type(type, modifier), \
           (SELECT json_agg(enumlabel ORDER BY enumsortorder)::text FROM pg_enum WHERE enumtypid = type) \
         FROM typed JOIN pg_attribute ON attrelid = relation AND attnum = number \
           JOIN pg_type y ON y.oid = type AND typtype <> 'd' JOIN pg_namespace n ON n.oid = typnamespace \
         ORDER BY 1, 2"
    )
}

pub(super) fn relations(connection: &mut dyn Connection) -> Result<Relations> {
    let settings = "SELECT current_schema(), current_setting('server_encoding'), current_setting('server_version_num'), \
        (SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'postgis')";
    let [default_schema, encoding, version, postgis] =
        connection.texts(settings)?.pop().unwrap_or_default();
    let server = Server {
        default_schema,
        encoding,
        postgis,
        scans_ranges: version
            .parse()
            .is_ok_and(|version: u32| version >= FIRST_WITH_RANGE_SCANS),
    };
    let mut columns: HashMap<_, _> = connection
        .texts(columns_query())?
        .into_iter()
        .into_group_map_by(|column: &ColumnRow| column[0].clone());
    let mut relations = Relations::default();
    for table in connection.texts::<13>(tables_query())? {
        let (populated, columns) = (
            table[4] == "1",
            columns.remove(&table[0]).unwrap_or_default(),
        );
        let relation = server.relation(table, &columns);
        match populated {
            true => relations.readable.push(relation),
            false => relations.unreadable.push((
                relation.name,
                "the materialized view has not been populated".into(),
            )),
        }
    }
    relations.comments = connection.texts(format!(
        "SELECT nspname, relname, attname, description FROM pg_description \
           JOIN pg_class c ON c.oid = objoid AND classoid = 'pg_class'::regclass JOIN pg_namespace n ON n.oid = relnamespace \
           LEFT JOIN pg_attribute ON attrelid = c.oid AND attnum = objsubid WHERE {SERVED}"
    ))?;
    relations.default_schema = Some(server.default_schema).filter(|schema| !schema.is_empty());
    Ok(relations)
}

type ColumnRow = [String; 12];

struct Server {
    default_schema: String,
    encoding: String,
    /// The extension's schema, or nothing.
    postgis: String,
    scans_ranges: bool,
}

impl Server {
    fn relation(&self, table: [String; 13], columns: &[ColumnRow]) -> Relation {
        let [
            _,
            schema,
            name,
            letter,
            _,
            stamp,
            whole,
            secured,
            family,
            pages,
            overflow_pages,
            rows,
            key,
        ] = table;
        let kind = match letter.as_str() {
            "v" | "f" => RelationKind::View,
            _ if family.contains("foreign") => RelationKind::View,
            _ if family.is_empty() => RelationKind::Table,
            _ => RelationKind::Parent,
        };
        // A parent's keys and indexes cover its partitions, but not tables that merely inherit.
        let covered = kind == RelationKind::Table || letter == "p";
        let partitions: Vec<_> = family
            .split(' ')
            .filter_map(|oid| oid.parse().ok())
            .collect();
        let placed =
            kind != RelationKind::View && whole == "1" && partitions.len() <= MOST_PARTITIONS;
        let estimate = |count: &str| {
            count
                .parse()
                .ok()
                .filter(|_| self.scans_ranges && kind == RelationKind::Table)
                .unwrap_or(0)
        };
        let place = Place {
            partitions,
            pages: estimate(&pages),
            overflow_pages: estimate(&overflow_pages),
            rows: estimate(&rows),
        };

        // Under row security `&&` cannot use an index, since it is not leakproof.
        let (searchable, by_ctid) = (
            covered && secured != "1",
            placed && kind == RelationKind::Table,
        );
        let key = key
            .split(' ')
            .map(|number| Some(columns.iter().find(|column| column[1] == number)?[2].clone()));
        let qualifier = PostgresDialect.quote(&schema) + ".";
        Relation {
            sql: format!("{qualifier}{}", PostgresDialect.quote(&name)),
            name: TableName {
                schema: Some(schema).filter(|schema| *schema != self.default_schema),
                name,
            },
            qualifier,
            kind,
            columns: columns
                .iter()
                .map(|column| self.column(column, searchable, by_ctid))
                .collect(),
            key: key
                .collect::<Option<_>>()
                .filter(|_| covered)
                .unwrap_or_default(),
            row_id: placed.then(|| Arc::new(place) as _),
            stamp,
        }
    }

    fn column(&self, row: &ColumnRow, searchable: bool, by_ctid: bool) -> StoredColumn {
        let [
            _,
            _,
            name,
            declared,
            not_null,
            type_name,
            type_schema,
            modifier,
            deterministic,
            indexes,
            base_type,
            labels,
        ] = row;
        let (sql, modifier) = (
            format!("t.{}", PostgresDialect.quote(name)),
            modifier.parse().unwrap_or(-1),
        );
        let has_index = |names: &[&str]| indexes.split(' ').any(|index| names.contains(&index));
        let space = match type_name.as_str() {
            "geometry" if *type_schema == self.postgis => Some(Space::Plane),
            "geography" if *type_schema == self.postgis => Some(Space::Sphere),
            _ => None,
        };
        let spatial = space.map(|space| {
            let gist = searchable && has_index(&["gist_geometry_ops_2d", "gist_geography_ops"]);
            let indexed = gist
                || searchable && has_index(&["spgist_geometry_ops_2d", "spgist_geography_ops_nd"]);
            let schema = PostgresDialect.quote(type_schema);
            SpatialColumn {
                sql: sql.clone(),
                schema,
                space,
                modifier,
                indexed,
                finds_near: gist && by_ctid,
            }
        });
        let (data_type, read, operand) = match &spatial {
            Some(column) => (
                column.space.data_type(),
                column.read(),
                Operand::opaque(&sql),
            ),
            None => {
                let name = if type_schema == "pg_catalog" {
                    type_name
                } else {
                    ""
                };
                BaseType {
                    name,
                    modifier,
                    deterministic: deterministic == "1",
                    encoding: &self.encoding,
                }
                .reading(&sql)
            }
        };
        let named = base_type
            .trim_start_matches(&format!("{type_schema}."))
            .parse::<Declared>()
            .ok()
            .filter(|_| Declared::alias(base_type).is_none());
        let labels = serde_json::from_str::<Vec<String>>(labels).ok();
        let sql_type = match labels {
            Some(labels) => Some(Type::Enum(labels.into()).into()),
            None => named.filter(|_| type_schema == "pg_catalog" || space.is_some()),
        };
        let says_more = |declared: &Declared| {
            !data_type.is_decimal() && *declared != Type::of(&data_type).into()
        };
        StoredColumn {
            name: name.clone(),
            sql_type: sql_type.filter(says_more),
            exact: format!("{sql}::text"),
            sql,
            declared: declared.clone(),
            read,
            data_type,
            nullable: not_null != "1",
            indexed: has_index(&["btree"]),
            operand,
            shape: spatial.map(SpatialColumn::stored),
        }
    }
}

/// Locks the relation, and gives a row if it is still as it was described.
///
/// A table that was truncated or rewritten since the snapshot began would look empty in it. Its
/// file then differs from the one that the snapshot's catalog names.
pub(super) fn check(relation: &Relation) -> Statement {
    let (lock, rewritten) = match relation.kind {
        RelationKind::Table => (
            "WHERE false",
            "c.relfilenode <> pg_relation_filenode(c.oid)",
        ),
        _ => (
            "LIMIT 0",
            "EXISTS (SELECT FROM pg_locks l JOIN pg_class r ON r.oid = l.relation \
             WHERE l.pid = pg_backend_pid() AND r.relkind IN ('r', 'm') AND r.relfilenode NOT IN (0, pg_relation_filenode(r.oid)))",
        ),
    };
    let text = format!(
        "SELECT EXISTS (SELECT FROM {} {lock}) FROM pg_class c WHERE c.oid = $1::regclass AND {STAMP} = $2 AND NOT {rewritten}",
        relation.sql
    );
    Statement::new(
        text,
        [&relation.sql, &relation.stamp].map(|text| Value::Text(text.clone())),
    )
}

pub(super) fn activity(
    connection: &mut dyn Connection,
    relation: &Relation,
) -> Result<TableActivity> {
    let text = format!(
        "SELECT sum(greatest(m.reltuples, pg_stat_get_live_tuples(m.oid))::float8), \
           sum(pg_stat_get_tuples_inserted(m.oid) + pg_stat_get_tuples_updated(m.oid) + pg_stat_get_tuples_deleted(m.oid))::int8 \
         FROM pg_class c, LATERAL ({FAMILY}) f JOIN pg_class m ON m.oid = f.oid WHERE c.oid = $1::regclass AND m.relkind IN ('r', 'm')"
    );
    let [rows, changes] = connection
        .texts(Statement::new(text, [Value::Text(relation.sql.clone())]))?
        .pop()
        .unwrap_or_default();
    // Zero is also what a table shows that has not been counted yet.
    Ok(TableActivity {
        rows: rows.parse().ok().filter(|rows| *rows > 0.0),
        changes: changes.parse().unwrap_or(0),
    })
}
