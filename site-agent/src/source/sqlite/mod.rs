//! SQLite files: GeoPackage, SpatiaLite, OGR's layout and plain tables. No extension is loaded.

pub(super) mod blob;
mod catalog;
mod column;
mod dialect;
mod registry;
mod rtree;

use std::collections::HashSet;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use geofed_shared::protocol::Value;
use geofed_shared::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;
use rusqlite::types::{Value as Stored, ValueRef};
use rusqlite::{ErrorCode, OpenFlags};

use super::Gauge;
use super::database::{
    Cell, Connection, Database, OnRow, Purpose, Query, Row, cancelled, redefined,
};
use super::relation::{Relation, RelationKind, Relations};
use super::sql::{Dialect, Parameter};

/// How long to wait for another program's lock on the file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

/// Instructions between two looks at whether the read is still wanted: about a millisecond's worth.
const STEPS_BETWEEN_CHECKS: i32 = 50_000;

pub(super) struct Sqlite {
    /// A path, or a `file:` URL with SQLite's own parameters.
    location: String,
    path: PathBuf,
}

impl Sqlite {
    pub(super) fn new(location: &str) -> Result<Self> {
        let path = match location.strip_prefix("file:") {
            Some(url) => {
                let path = url.split_once('?').map_or(url, |(path, _)| path);
                percent_decode_str(path.strip_prefix("//").unwrap_or(path))
                    .decode_utf8_lossy()
                    .as_ref()
                    .into()
            }
            None => PathBuf::from(location),
        };
        let database = Self {
            location: location.into(),
            path,
        };
        database
            .connect(Purpose::Reading)
            .map_err(|error| match error.kind {
                ErrorKind::Unavailable if !database.path.exists() => Error::not_found(error),
                _ => error,
            })?;
        Ok(database)
    }

    fn open(&self, purpose: Purpose) -> Result<Session> {
        let metadata = self.path.metadata().map_err(Error::unavailable)?;
        if !metadata.is_file() {
            return Err(Error::invalid("it is not a file"));
        }
        let access = match purpose {
            Purpose::Reading => OpenFlags::SQLITE_OPEN_READ_ONLY,
            Purpose::Writing => OpenFlags::SQLITE_OPEN_READ_WRITE,
        };
        let flags = access | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let file = rusqlite::Connection::open_with_flags(&self.location, flags).map_err(failure)?;
        file.busy_timeout(BUSY_TIMEOUT).map_err(failure)?;
        rusqlite::vtab::array::load_module(&file).map_err(failure)?;
        // The second statement reads the schema, and so finds out what is no database.
        match file.execute_batch("PRAGMA cache_size = -16384; SELECT 1 FROM sqlite_schema LIMIT 0")
        {
            Err(error)
                if matches!(
                    error.sqlite_error_code(),
                    Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly)
                ) =>
            {
                Err(Error::unavailable(format!(
                    "{error}. A file in WAL mode needs a folder that the agent can write to. If the file never changes, \
                 give it as file:PATH?immutable=1"
                )))
            }
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => Err(
                Error::invalid("it is no GeoPackage, SpatiaLite or SQLite file"),
            ),
            outcome => outcome.map_err(failure),
        }?;
        Ok(Session {
            file,
            path: self.path.clone(),
            opened: Edition::of(&metadata),
            verified: HashSet::new(),
        })
    }
}

impl Database for Sqlite {
    fn dialect(&self) -> &'static dyn Dialect {
        &dialect::SqliteDialect
    }

    fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>> {
        let name = self
            .path
            .file_name()
            .map_or(self.path.as_path(), Path::new)
            .display();
        let name = geofed_shared::serving::without_passwords(&name.to_string());
        Ok(Box::new(self.open(purpose).map_err(|error| {
            error.context(format_args!("cannot open {name}"))
        })?))
    }
}

/// Tells a file from one that was put in its place, which SQLite itself would not notice.
#[derive(PartialEq, Eq, Hash)]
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

struct Session {
    file: rusqlite::Connection,
    path: PathBuf,
    opened: Edition,
    /// The stamps that this transaction has found unchanged.
    verified: HashSet<String>,
}

impl Session {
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
    fn gauge(&mut self, relation: &Relation) -> Result<Gauge> {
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
        Ok(Gauge {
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

fn failure(error: rusqlite::Error) -> Error {
    let message = match &error {
        // Its own text would quote the whole statement.
        rusqlite::Error::SqlInputError { msg, .. } => format!("SQLite: {msg}"),
        _ => format!("SQLite: {error}"),
    };
    match error.sqlite_error_code() {
        Some(ErrorCode::OperationInterrupted) => cancelled(),
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase | ErrorCode::Unknown) | None => {
            Error::bad_data(message)
        }
        _ => Error::unavailable(message),
    }
}
