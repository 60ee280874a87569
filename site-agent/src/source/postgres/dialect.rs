//! PostgreSQL's SQL.

use geofed_shared::protocol::Value;
use itertools::Itertools;

use crate::source::quadtree::{Names, SideTables, Watched};
use crate::source::relation::RelationKind;
use crate::source::sql::{Dialect, Form, Parameter, Select, Statement};

pub(super) struct PostgresDialect;

impl Dialect for PostgresDialect {
    fn placeholder(&self, number: usize, parameter: &Parameter) -> String {
        match parameter {
            Parameter::One(Value::Decimal { .. }) => format!("${number}::numeric"),
            Parameter::List(values) if matches!(values.first(), Some(Value::Decimal { .. })) => {
                format!("${number}::numeric[]")
            }
            _ => format!("${number}"),
        }
    }

    fn as_text(&self, sql: &str) -> String {
        format!("{sql}::text")
    }

    fn one_of(&self, operand: &Form, values: Vec<Value>, select: &mut Select) -> String {
        let cast = operand
            .list_type
            .map(|name| format!("::{name}"))
            .unwrap_or_default();
        format!(
            "{} = ANY({}{cast})",
            operand.sql,
            select.bind(Parameter::List(values))
        )
    }

    fn sample(&self, fraction: f64, select: &mut Select) {
        match select.relation.kind {
            RelationKind::View => select.and(format!("random() < {fraction:e}")),
            _ => select.from += &format!(" TABLESAMPLE BERNOULLI ({:e})", fraction * 100.0),
        }
    }
}

impl SideTables for PostgresDialect {
    fn numbers(&self, columns: &[(&str, Vec<i64>)], select: &mut Select) -> String {
        let arrays = columns.iter().map(|(_, values)| {
            select.bind(Parameter::List(
                values.iter().copied().map(Value::Int).collect(),
            ))
        });
        format!(
            "unnest({}) r({})",
            { arrays }.join(", "),
            columns.iter().map(|(name, _)| name).join(", ")
        )
    }

    fn temporary(&self, name: &str) -> String {
        format!("pg_temp.{name}")
    }

    fn analyze(&self, table: &str) -> Option<String> {
        Some(format!("ANALYZE {table}"))
    }

    /// Where a policy hides rows, the index would show where they lie.
    fn readers(&self, watched: &Watched) -> Option<Statement> {
        let text = "SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END FROM pg_class c, aclexplode(coalesce(relacl, acldefault('r', relowner))) \
                    WHERE c.oid = $1::regclass AND privilege_type = 'SELECT' AND NOT relrowsecurity";
        Some(Statement::new(text, [Value::Text(watched.table.clone())]))
    }

    fn watch(&self, watched: &Watched) -> Vec<String> {
        let Watched { names, table, .. } = watched;
        let (pending, function) = (names.pending(), names.qualified("note"));
        let [new, old] = ["NEW", "OLD"].map(|row| watched.noting(&[row]));
        let body = format!(
            "BEGIN IF TG_OP <> 'DELETE' THEN {new}; END IF; IF TG_OP <> 'INSERT' THEN {old}; END IF; RETURN NULL; END"
        );
        let body = body.replace('\\', "\\\\").replace('\'', "''");
        let trigger = names.bare("note");
        vec![
            format!("ALTER TABLE {pending} ADD n bigserial PRIMARY KEY"),
            // It runs as its owner, so those who write the table need no further rights.
            format!(
                "CREATE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS E'{body}'"
            ),
            format!("REVOKE ALL ON FUNCTION {function}() FROM PUBLIC"),
            // Replication and bulk loaders switch ordinary triggers off.
            format!(
                "CREATE TRIGGER {trigger} AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION {function}(); \
                 ALTER TABLE {table} ENABLE ALWAYS TRIGGER {trigger}"
            ),
        ]
    }

    fn unwatch(&self, names: &Names) -> Vec<String> {
        vec![format!(
            "DROP FUNCTION IF EXISTS {}() CASCADE",
            names.qualified("note")
        )]
    }

    /// `xmin` changes with a catalog row: when the trigger is disabled for a while, or a column is
    /// converted in place.
    fn seal(&self, watched: &Watched) -> Statement {
        let text = "SELECT concat(g.xmin, ARRAY(SELECT a.xmin FROM pg_attribute a WHERE attrelid = tgrelid AND attname = ANY($3) ORDER BY attnum)) \
                    FROM pg_trigger g WHERE tgrelid = $1::regclass AND tgname = $2 AND tgenabled = 'A'";
        let mut statement = Statement::new(
            text,
            [watched.table.clone(), watched.names.bare("note")].map(Value::Text),
        );
        statement.parameters.push(Parameter::List(
            watched.columns.iter().cloned().map(Value::Text).collect(),
        ));
        statement
    }
}
