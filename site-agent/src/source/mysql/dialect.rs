//! The SQL that MySQL 8 and MariaDB share.

use geofed_shared::protocol::Value;
use itertools::Itertools;

use crate::source::quadtree::{Names, SideTables, Watched};
use crate::source::relation::StoredColumn;
use crate::source::sql::{Dialect, Form, Parameter, Select, Statement, json_of_rows};

/// For all the lists of a statement together. Past 65,535 values the server refuses it, and past
/// `max_allowed_packet` it hangs up. A full list of keys can still be added.
const MOST_VALUES: usize = 10_000;
const MOST_BYTES: usize = 1 << 20;

pub(super) struct MySqlDialect;

impl Dialect for MySqlDialect {
    fn quote(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    fn placeholder(&self, _number: usize, parameter: &Parameter) -> String {
        let one = |value: &Value| match value {
            // As text it would be compared as a float.
            Value::Decimal { scale, .. } => format!("CAST(? AS DECIMAL(65, {scale}))"),
            _ => "?".into(),
        };
        match parameter {
            Parameter::One(value) => one(value),
            Parameter::List(values) => values.iter().map(one).join(", "),
            Parameter::Places(_) => "NULL".into(),
        }
    }

    fn as_text(&self, sql: &str) -> String {
        format!("CONVERT({sql} USING utf8mb4)")
    }

    fn can_list(&self, values: &mut dyn Iterator<Item = &Value>) -> bool {
        let bytes = |value: &Value| match value {
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
            _ => 8,
        };
        let (count, bytes) = values.fold((0, 0), |(count, sum), value| {
            (count + 1, sum + bytes(value))
        });
        count <= MOST_VALUES && bytes <= MOST_BYTES
    }

    fn one_of(&self, operand: &Form, values: Vec<Value>, select: &mut Select) -> String {
        format!(
            "{} IN ({})",
            operand.sql,
            select.bind(Parameter::List(values))
        )
    }

    fn sample(&self, fraction: f64, select: &mut Select) {
        select.and(format!("RAND() < {fraction:e}"));
    }
}

impl SideTables for MySqlDialect {
    fn numbers(&self, columns: &[(&str, Vec<i64>)], select: &mut Select) -> String {
        let json = select.bind_value(json_of_rows(columns));
        let mut columns = columns
            .iter()
            .enumerate()
            .map(|(position, (name, _))| format!("{name} BIGINT PATH '$[{position}]'"));
        format!(
            "JSON_TABLE({json}, '$[*]' COLUMNS ({})) r",
            columns.join(", ")
        )
    }

    fn join_in_order(&self, table: &str) -> String {
        format!("STRAIGHT_JOIN {table}")
    }

    fn keep_keys(&self, keys: &[&StoredColumn], candidates: &str, select: &mut Select) {
        select.from = format!("({candidates}) c STRAIGHT_JOIN {}", select.from);
        select.conditions.extend(
            keys.iter()
                .zip(1..)
                .map(|(key, number)| format!("{} = c.k{number}", key.sql)),
        );
    }

    fn temporary(&self, name: &str) -> String {
        name.into()
    }

    fn analyze(&self, table: &str) -> Option<String> {
        Some(format!("ANALYZE TABLE {table}"))
    }

    /// A foreign key's cascade fires no trigger.
    fn unwatchable(&self, watched: &Watched) -> Option<Statement> {
        let text = "SELECT k.column_name FROM information_schema.referential_constraints r JOIN information_schema.key_column_usage k \
            ON k.constraint_schema = r.constraint_schema AND k.constraint_name = r.constraint_name AND k.table_name = r.table_name \
            WHERE r.constraint_schema = DATABASE() AND r.table_name = ? AND r.update_rule = 'CASCADE'";
        Some(Statement::new(text, [Value::Text(watched.name.clone())]))
    }

    /// A reader is not shown a table's triggers, so a view asks for it with its maker's rights.
    fn watch(&self, watched: &Watched) -> Vec<String> {
        let names = &watched.names;
        let (function, triggers) = (
            names.bare("seal"),
            names
                .row_triggers()
                .map(|name| format!("'{name}'"))
                .join(", "),
        );
        let table = watched
            .name
            .bytes()
            .map(|byte| format!("{byte:02x}"))
            .join("");
        let mut statements = vec![format!(
            "ALTER TABLE {} ADD n BIGINT AUTO_INCREMENT PRIMARY KEY",
            names.pending()
        )];
        statements.extend(watched.row_triggers(&watched.table));
        statements.push(format!(
            "CREATE FUNCTION {function}() RETURNS TEXT READS SQL DATA SQL SECURITY DEFINER RETURN \
             (SELECT CONCAT(MIN(created), MAX(created)) FROM information_schema.triggers WHERE event_object_schema = DATABASE() \
              AND event_object_table = _utf8mb4 x'{table}' AND trigger_name IN ({triggers}) HAVING COUNT(*) = 3)"
        ));
        statements.push(format!(
            "CREATE SQL SECURITY DEFINER VIEW {function} AS SELECT {function}() AS seal"
        ));
        statements
    }

    fn unwatch(&self, names: &Names) -> Vec<String> {
        let triggers = names
            .row_triggers()
            .map(|name| format!("DROP TRIGGER IF EXISTS {name}"));
        let seal = ["VIEW", "FUNCTION"]
            .map(|kind| format!("DROP {kind} IF EXISTS {}", names.bare("seal")));
        triggers.into_iter().chain(seal).collect()
    }

    fn seal(&self, watched: &Watched) -> Statement {
        format!("SELECT seal FROM {}", watched.names.bare("seal")).into()
    }
}
