//! SQLite's SQL.

use geofed_shared::protocol::Value;
use itertools::Itertools;

use crate::source::quadtree::{Names, SideTables, Watched};
use crate::source::relation::StoredColumn;
use crate::source::sql::{Dialect, Form, Parameter, Select, Statement, json_of_rows};

pub(super) struct SqliteDialect;

impl Dialect for SqliteDialect {
    fn as_text(&self, sql: &str) -> String {
        // Values are converted as they come, and a cast would round a float.
        sql.into()
    }

    fn one_of(&self, operand: &Form, values: Vec<Value>, select: &mut Select) -> String {
        format!(
            "{} IN rarray({})",
            operand.sql,
            select.bind(Parameter::List(values))
        )
    }

    fn sample(&self, fraction: f64, select: &mut Select) {
        select.and(format!(
            "(random() & 0xffffffff) < {}",
            (fraction * 2_f64.powi(32)).ceil()
        ));
    }
}

/// A table `r` from a JSON array of rows. The limit keeps each value from being parsed anew
/// wherever it is used.
pub(super) fn json_rows<'a>(json: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    let mut columns = names
        .into_iter()
        .enumerate()
        .map(|(position, name)| format!("value ->> {position} AS {name}"));
    format!(
        "(SELECT {} FROM jsonb_each({json}) LIMIT -1 OFFSET 0) r",
        columns.join(", ")
    )
}

impl SideTables for SqliteDialect {
    fn numbers(&self, columns: &[(&str, Vec<i64>)], select: &mut Select) -> String {
        json_rows(
            &select.bind_value(json_of_rows(columns)),
            columns.iter().map(|(name, _)| *name),
        )
    }

    /// Here even a primary key may hold NULL.
    fn keep_keys(&self, keys: &[&StoredColumn], candidates: &str, select: &mut Select) {
        let nulls: String = keys
            .iter()
            .filter(|key| key.nullable)
            .map(|key| format!(" OR {} IS NULL", key.sql))
            .collect();
        select.and(format!(
            "(({}) IN (SELECT * FROM ({candidates})){nulls})",
            keys.iter().map(|key| &key.sql).join(", ")
        ));
    }

    fn temporary(&self, name: &str) -> String {
        format!("temp.{name}")
    }

    fn create_index(&self, name: &str, table: &str, columns: &str) -> String {
        match table.strip_prefix("temp.") {
            Some(table) => format!("CREATE INDEX temp.{name} ON {table} ({columns})"),
            None => format!("CREATE INDEX {name} ON {table} ({columns})"),
        }
    }

    fn begin_writing(&self) -> &'static str {
        "BEGIN IMMEDIATE"
    }

    fn pending_number(&self) -> &'static str {
        "rowid"
    }

    fn watch(&self, watched: &Watched) -> Vec<String> {
        watched.row_triggers(&self.quote(&watched.name)).collect()
    }

    fn unwatch(&self, names: &Names) -> Vec<String> {
        names
            .row_triggers()
            .map(|name| format!("DROP TRIGGER IF EXISTS {name}"))
            .into()
    }

    fn seal(&self, watched: &Watched) -> Statement {
        let text = "SELECT count(*) FROM sqlite_schema WHERE type = 'trigger' AND tbl_name = ? AND name IN (?, ?, ?) HAVING count(*) = 3";
        Statement::new(
            text,
            [watched.name.clone()]
                .into_iter()
                .chain(watched.names.row_triggers())
                .map(Value::Text),
        )
    }
}
