//! SQLite files: GeoPackage, SpatiaLite, OGR's layout and plain tables. No extension is loaded.

pub(super) mod blob;
mod catalog;
mod column;
mod connection;
mod dialect;
mod registry;
mod rtree;

use std::path::{Path, PathBuf};
use std::time::Duration;

use geofed_shared::serving::without_passwords;
use geofed_shared::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;
use rusqlite::{ErrorCode, OpenFlags};

use super::database::{Connection, Database, Purpose, cancelled};
use super::sql::Dialect;
use connection::Session;

/// How long to wait for another program's lock on the file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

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
        Ok(Session::new(file, self.path.clone(), &metadata))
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
        let name = without_passwords(&name.to_string());
        Ok(Box::new(self.open(purpose).map_err(|error| {
            error.context(format_args!("cannot open {name}"))
        })?))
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
