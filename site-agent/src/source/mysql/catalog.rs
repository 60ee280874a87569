//! Reads `information_schema` for the database that the URL names. It compares names without
//! regard to case, so its tables are joined here.

use geofed_shared::Result;
use geofed_shared::geometry::{GEOMETRY, Srid};
use geofed_shared::protocol::{TableName, Value};
use geofed_shared::types::Type;
use itertools::Itertools;

use super::column::ColumnType;
use super::dialect::MySqlDialect;
use super::spatial::{Flavor, SpatialColumn};
use crate::source::TableActivity;
use crate::source::database::Connection;
use crate::source::relation::{Relation, RelationKind, Relations, ShapeType, StoredColumn};
use crate::source::sql::{Dialect, Operand, Statement};

type ColumnRow = [String; 8];

/// The table, the index, whether it allows duplicates, its type, and one of its columns.
type IndexRow = [String; 5];

const COLUMNS: &str = "SELECT table_name, column_name, data_type, column_type, is_nullable, numeric_precision, numeric_scale, \
    character_set_name FROM information_schema.columns WHERE table_schema = DATABASE() AND privileges LIKE '%select%'";

const INDEXES: &str = "SELECT table_name, index_name, non_unique, index_type, column_name FROM information_schema.statistics \
    WHERE table_schema = DATABASE() ORDER BY index_name <> 'PRIMARY', index_name, seq_in_index";

/// The comment of every view is `VIEW`.
const COMMENTS: &str = "SELECT '', table_name, '', table_comment FROM information_schema.tables \
    WHERE table_schema = DATABASE() AND table_comment <> '' AND table_type <> 'VIEW' \
    UNION ALL SELECT '', table_name, column_name, column_comment FROM information_schema.columns \
    WHERE table_schema = DATABASE() AND column_comment <> ''";

const MARIADB_SRIDS: &str = "SELECT g_table_name, g_geometry_column, nullif(srid, 0), 0 FROM information_schema.geometry_columns \
    WHERE g_table_schema = DATABASE()";

const MYSQL_SRIDS: &str = "SELECT g.table_name, g.column_name, g.srs_id, s.definition LIKE 'GEOG%' \
    FROM information_schema.st_geometry_columns g LEFT JOIN information_schema.st_spatial_reference_systems s ON s.srs_id = g.srs_id \
    WHERE g.table_schema = DATABASE()";

pub(super) fn relations(connection: &mut dyn Connection) -> Result<Relations> {
    let [database, version] = connection
        .texts("SELECT DATABASE(), VERSION()")?
        .pop()
        .unwrap_or_default();
    let is_mariadb = version.contains("MariaDB");
    let tables = connection.texts("SELECT table_name, table_type FROM information_schema.tables WHERE table_schema = DATABASE() ORDER BY 1")?;
    let mut columns = by_table(connection.texts(format!("{COLUMNS} ORDER BY ordinal_position"))?);
    let mut indexes = by_table(connection.texts(INDEXES)?);
    let mut srids = by_table(connection.texts(if is_mariadb {
        MARIADB_SRIDS
    } else {
        MYSQL_SRIDS
    })?);
    let mut relations = Relations {
        default_schema: Some(database),
        comments: connection.texts(COMMENTS)?,
        ..Relations::default()
    };
    for [name, kind] in tables {
        // GDAL keeps these two beside the tables that it writes.
        if kind == "SEQUENCE" || ["geometry_columns", "spatial_ref_sys"].contains(&name.as_str()) {
            continue;
        }
        let kind = if kind == "VIEW" {
            RelationKind::View
        } else {
            RelationKind::Table
        };
        match columns.remove(&name) {
            Some(columns) => {
                let (indexes, srids) = (
                    indexes.remove(&name).unwrap_or_default(),
                    srids.remove(&name).unwrap_or_default(),
                );
                relations.readable.push(
                    Table {
                        is_mariadb,
                        indexes,
                        srids,
                    }
                    .relation(name, kind, &columns),
                );
            }
            None => relations.unreadable.push((
                TableName::bare(name),
                "the agent may read none of its columns, or it is a view of what no longer exists"
                    .into(),
            )),
        }
    }
    Ok(relations)
}

fn by_table<const N: usize>(
    rows: Vec<[String; N]>,
) -> std::collections::HashMap<String, Vec<[String; N]>> {
    rows.into_iter().into_group_map_by(|row| row[0].clone())
}

struct Table {
    is_mariadb: bool,
    indexes: Vec<IndexRow>,
    /// The table, the column, its SRID, and whether that is geographic.
    srids: Vec<[String; 4]>,
}

impl Table {
    fn indexes(&self) -> impl Iterator<Item = &[IndexRow]> {
        self.indexes.chunk_by(|a, b| a[1] == b[1])
    }

    fn relation(&self, name: String, kind: RelationKind, rows: &[ColumnRow]) -> Relation {
        let required = |name: &String| rows.iter().any(|row| row[1] == *name && row[4] == "NO");
        let unique = self.indexes().filter(|index| index[0][2] == "0");
        let key = unique
            .map(|index| {
                index
                    .iter()
                    .map(|[.., column]| column.clone())
                    .collect_vec()
            })
            .find(|key| key.iter().all(required));
        Relation {
            sql: MySqlDialect.quote(&name),
            name: TableName::bare(name),
            qualifier: String::new(),
            kind,
            columns: rows.iter().map(|row| self.column(row)).collect(),
            key: key.unwrap_or_default(),
            row_id: None,
            stamp: format!("{rows:?}"),
        }
    }

    fn column(
        &self,
        [
            _,
            name,
            type_name,
            declared,
            nullable,
            precision,
            scale,
            character_set,
        ]: &ColumnRow,
    ) -> StoredColumn {
        let sql = format!("t.{}", MySqlDialect.quote(name));
        let leads = |kind: &str| {
            self.indexes()
                .any(|index| index[0][3] == kind && index[0][4] == *name)
        };
        let shape = ShapeType::parse(&type_name.replace("geomcollection", "geometrycollection"))
            .map(|shape_type| {
                let system = self.srids.iter().find(|row| row[1] == *name);
                let flavor = match self.is_mariadb {
                    true => Flavor::MariaDb,
                    false => Flavor::MySql {
                        geographic: system.is_some_and(|row| row[3] == "1"),
                    },
                };
                let srid = system.and_then(|row| row[2].parse().ok()).map(Srid);
                SpatialColumn {
                    sql: sql.clone(),
                    flavor,
                    srid,
                    shape_type,
                    has_index: leads("SPATIAL"),
                }
                .stored()
            });
        let (indexed, precision, scale) = (
            leads("BTREE"),
            precision.parse().unwrap_or(u8::MAX),
            scale.parse().unwrap_or(0),
        );
        let (data_type, read, operand) = match shape {
            Some(_) => (GEOMETRY, sql.clone(), Operand::opaque(&sql)),
            None => ColumnType {
                name: type_name,
                declared,
                precision,
                scale,
                character_set,
                indexed,
            }
            .reading(&sql),
        };
        let nullable = nullable == "YES" || data_type.is_temporal();
        StoredColumn {
            name: name.clone(),
            // MySQL takes the blanks off a `char` itself, so it has no length to pad to.
            sql_type: match type_name.as_str() {
                "char" => Some(Type::Bpchar.into()),
                "json" | "uuid" => type_name.parse().ok(),
                "decimal" if data_type.is_floating() => Some(Type::Numeric.into()),
                _ => None,
            },
            exact: MySqlDialect.as_text(&sql),
            sql,
            declared: declared.clone(),
            read,
            data_type,
            nullable,
            indexed,
            operand,
            shape,
        }
    }
}

/// The stamp that the table has now.
pub(super) fn stamp(connection: &mut dyn Connection, table: &str) -> Result<String> {
    let statement = Statement::new(
        format!("{COLUMNS} AND table_name = ? ORDER BY ordinal_position"),
        [Value::Text(table.into())],
    );
    let rows: Vec<ColumnRow> = connection.texts(statement)?;
    Ok(format!(
        "{:?}",
        rows.iter().filter(|row| row[0] == table).collect_vec()
    ))
}

/// The server counts no changes, but it estimates the rows, and notes the second of the last write.
pub(super) fn activity(
    connection: &mut dyn Connection,
    relation: &Relation,
) -> Result<TableActivity> {
    let text = "SELECT table_rows, UNIX_TIMESTAMP(update_time) FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?";
    let [rows, written] = connection
        .texts(Statement::new(
            text,
            [Value::Text(relation.name.name.clone())],
        ))?
        .pop()
        .unwrap_or_default();
    let (rows, written) = (
        rows.parse().unwrap_or(0_u64),
        written.parse().unwrap_or(0_u64),
    );
    Ok(TableActivity {
        rows: (rows > 0).then_some(rows as f64),
        changes: written.wrapping_mul(rows.max(1)),
    })
}
