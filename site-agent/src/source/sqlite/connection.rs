//! Runs statements on an open file.

use std::collections::HashSet;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::SystemTime;

use geofed_shared::protocol::Value;
use geofed_shared::{Error, Result};
use rusqlite::types::{Value as Stored, ValueRef};

use super::{catalog, failure};
use crate::source::TableActivity;
use crate::source::database::{Cell, Connection, OnRow, Query, Row, redefined};
use crate::source::relation::{Relation, RelationKind, Relations};
use crate::source::sql::Parameter;

/// Instructions between two looks at whether the read is still wanted: about a millisecond's worth.
const STEPS_BETWEEN_CHECKS: i32 = 50_000;

/// Tells a file from one that was put in its place, which SQLite itself would not notice.
#[derive(PartialEq, Eq)]
struct Edition(u64, Option<SystemTime>, Option<SystemTime>);

impl Edition {
    fn of(metadata: &Metadata) -> Self {
        Self(
            metadata.len(),
            metadata.modified().ok(),
            metadata.created().ok(),
        )
    }
}

pub(super) struct Session {
    file: rusqlite::Connection,
    path: PathBuf,
    opened: Edition,
    /// The stamps that this transaction has found unchanged.
    verified: HashSet<String>,
}

impl Session {
    pub(super) fn new(file: rusqlite::Connection, path: PathBuf, metadata: &Metadata) -> Self {
        Self {
            file,
            path,
            opened: Edition::of(metadata),
            verified: HashSet::new(),
        }
    }

    fn run(
        &mut self,
        Query {
            statement, stop, ..
        }: Query,
        on_row: OnRow,
    ) -> Result<()> {
        let stop = stop.clone();
        self.file
            .progress_handler(STEPS_BETWEEN_CHECKS, Some(move || stop.is_cancelled()))
            .map_err(failure)?;
        let mut prepared = self.file.prepare_cached(&statement.text).map_err(failure)?;
        for (parameter, number) in statement.parameters.iter().zip(1..) {
            match parameter {
                Parameter::One(value) => prepared.raw_bind_parameter(number, stored(value)),
                Parameter::List(values) => prepared.raw_bind_parameter(
                    number,
                    Rc::new(values.iter().map(stored).collect::<Vec<_>>()),
                ),
                Parameter::Places(_) => {
                    return Err(Error::internal("SQLite has no type for a row's place"));
                }
            }
            .map_err(failure)?;
        }
        let mut rows = prepared.raw_query();
        while let Some(row) = rows.next().map_err(failure)? {
            on_row(row)?;
        }
        Ok(())
    }
}

impl Connection for Session {
    fn is_usable(&mut self) -> bool {
        self.path
            .metadata()
            .is_ok_and(|metadata| Edition::of(&metadata) == self.opened)
    }

    fn relations(&mut self) -> Result<Relations> {
        self.begin()?;
        let relations = catalog::relations(self, None);
        self.end().and(relations)
    }

    /// SQLite counts no changes, but the file and its log show when there was one.
    fn activity(&mut self, relation: &Relation) -> Result<TableActivity> {
        let mut rows = None;
        if let (RelationKind::Table, Some(row_id)) = (relation.kind, &relation.row_id) {
            let (id, table) = (row_id.fields().concat(), &relation.sql);
            // Ids may be sparse, so their span holds only where it is small.
            let span = format!(
                "SELECT (SELECT max({id}) FROM {table} t) - (SELECT min({id}) FROM {table} t) + 1"
            );
            let span = (self as &mut dyn Connection)
                .texts(span)?
                .pop()
                .and_then(|[span]| span.parse().ok());
            rows = span.filter(|span: &f64| *span <= self.opened.0 as f64 / 16.0);
        }
        let written = ["", "-wal"].into_iter().filter_map(|suffix| {
            let mut path = self.path.clone().into_os_string();
            path.push(suffix);
            let metadata = Path::new(&path)
                .metadata()
                .ok()
                .filter(|metadata| metadata.len() > 0)?;
            metadata
                .modified()
                .ok()?
                .duration_since(SystemTime::UNIX_EPOCH)
                .ok()
        });
        Ok(TableActivity {
            rows,
            changes: written.max().map_or(0, |since| since.as_nanos() as u64),
        })
    }

    fn begin(&mut self) -> Result<()> {
        self.execute("BEGIN")
    }

    fn query(&mut self, query: Query, on_row: OnRow) -> Result<()> {
        if let Some(expected) = query
            .expecting
            .filter(|relation| !self.verified.contains(&relation.stamp))
        {
            let found = catalog::relations(self, Some(&expected.name.name))?
                .readable
                .pop();
            self.verified.insert(
                found
                    .filter(|found| found.stamp == expected.stamp)
                    .ok_or_else(redefined)?
                    .stamp,
            );
        }
        let outcome = self.run(query, on_row);
        self.file
            .progress_handler(0, None::<fn() -> bool>)
            .map_err(failure)
            .and(outcome)
    }

    fn execute(&mut self, sql: &str) -> Result<()> {
        self.file.execute_batch(sql).map_err(failure)
    }

    fn end(&mut self) -> Result<()> {
        self.verified.clear();
        self.execute("ROLLBACK")
    }
}

impl Row for rusqlite::Row<'_> {
    fn cell(&self, field: usize) -> Cell<'_> {
        match self.get_ref(field) {
            Ok(ValueRef::Integer(value)) => Cell::Int(value.into()),
            Ok(ValueRef::Real(value)) => Cell::Float(value),
            Ok(ValueRef::Text(text)) => Cell::Text(text),
            Ok(ValueRef::Blob(bytes)) => Cell::Bytes(bytes),
            Ok(ValueRef::Null) | Err(_) => Cell::Null,
        }
    }
}

/// No column of a file is compared with a value of another type than these.
fn stored(value: &Value) -> Stored {
    match value {
        Value::Boolean(value) => Stored::Integer((*value).into()),
        Value::Int(value) => Stored::Integer(*value),
        Value::Float(value) => Stored::Real(*value),
        Value::Text(text) => Stored::Text(text.clone()),
        Value::Bytes(bytes) => Stored::Blob(bytes.clone()),
        _ => Stored::Null,
    }
}
