//! What each kind of database implements. Every call blocks, so it belongs on a thread of its own.

use std::borrow::Cow;

use geofed_shared::{Error, ErrorKind, Result};
use tokio_util::sync::CancellationToken;

use super::TableActivity;
use super::relation::{Relation, Relations};
use super::sql::{Dialect, Statement};

pub(crate) trait Database: Send + Sync {
    fn dialect(&self) -> &'static dyn Dialect;

    /// Fails with `LimitExceeded` if the server has no connection to spare.
    fn connect(&self, purpose: Purpose) -> Result<Box<dyn Connection>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Reading,
    /// Only `geofed-agent index` writes.
    Writing,
}

pub(crate) trait Connection: Send {
    /// Whether it is worth using again after lying idle.
    fn is_usable(&mut self) -> bool;

    fn relations(&mut self) -> Result<Relations>;

    fn activity(&mut self, relation: &Relation) -> Result<TableActivity>;

    /// Begins a read-only transaction that sees one moment. A failed query does not end it.
    fn begin(&mut self) -> Result<()>;

    /// A name under which other connections can [`join`](Self::join) this one's moment.
    fn share(&mut self) -> Option<String> {
        None
    }

    fn join(&mut self, _moment: &str) -> Result<()> {
        Err(Error::internal("this database cannot share a snapshot"))
    }

    /// Stops the statement in the database if `on_row` fails or the query is cancelled.
    fn query(&mut self, query: Query, on_row: OnRow) -> Result<()>;

    /// Runs a statement that has no parameters and gives no rows.
    fn execute(&mut self, sql: &str) -> Result<()>;

    /// Ends the transaction. After an error the connection is fit only to be dropped.
    fn end(&mut self) -> Result<()>;
}

#[derive(Clone, Copy)]
pub(crate) struct Query<'a> {
    pub statement: &'a Statement,
    /// Unless the database still defines this so, the query fails with `SchemaChanged`.
    pub expecting: Option<&'a Relation>,
    pub stop: &'a CancellationToken,
}

pub(crate) type OnRow<'a> = &'a mut dyn FnMut(&dyn Row) -> Result<()>;

pub(crate) trait Row {
    /// NULL past the last field.
    fn cell(&self, field: usize) -> Cell<'_>;
}

pub(super) const MICROS_A_DAY: i64 = 86_400_000_000;

/// A value as a database hands it over, which need not be of its column's declared type.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cell<'a> {
    Null,
    /// Booleans too. Wide enough for both signed and unsigned 64 bits.
    Int(i128),
    Float(f64),
    /// Decimals too. Not yet known to be UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
    /// Days since 1970.
    Date(i64),
    /// Microseconds since 1970.
    Timestamp(i64),
}

impl<'a> Cell<'a> {
    /// `None` for NULL, dates and what is not UTF-8.
    pub(crate) fn text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Int(value) => Some(value.to_string().into()),
            Self::Float(value) => Some(value.to_string().into()),
            Self::Text(bytes) | Self::Bytes(bytes) => str::from_utf8(bytes).ok().map(Cow::from),
            Self::Null | Self::Date(_) | Self::Timestamp(_) => None,
        }
    }
}

/// A row of that one field.
impl Row for Cell<'_> {
    fn cell(&self, _: usize) -> Cell<'_> {
        *self
    }
}

impl Row for Vec<Cell<'_>> {
    fn cell(&self, field: usize) -> Cell<'_> {
        self.get(field).copied().unwrap_or(Cell::Null)
    }
}

impl dyn Connection + '_ {
    /// Runs a statement to its end.
    pub(crate) fn for_each(&mut self, statement: &Statement, on_row: OnRow) -> Result<()> {
        let stop = &CancellationToken::new();
        self.query(
            Query {
                statement,
                expecting: None,
                stop,
            },
            on_row,
        )
    }

    /// The answer of a catalog query as text, in which NULL is empty and true is `1`.
    pub(crate) fn texts<const N: usize>(
        &mut self,
        statement: impl Into<Statement>,
    ) -> Result<Vec<[String; N]>> {
        let mut rows = Vec::new();
        self.for_each(&statement.into(), &mut |row| {
            rows.push(std::array::from_fn(|field| {
                row.cell(field).text().unwrap_or_default().into()
            }));
            Ok(())
        })?;
        Ok(rows)
    }
}

pub(crate) fn cancelled() -> Error {
    Error::new(ErrorKind::Cancelled, "the read was cancelled")
}

pub(super) fn redefined() -> Error {
    Error::new(
        ErrorKind::SchemaChanged,
        "it was altered or replaced while the query ran",
    )
}
