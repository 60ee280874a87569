//! What differs between sources, behind two traits.
//!
//! A [`Source`] lists its tables and hands out snapshots. A [`Snapshot`] answers any number of
//! [`Read`]s, all from one state of the database. A database sees only attributes, boxes and keys:
//! a read may return more rows than were asked for, never fewer, and the caller narrows them.
//!
//! Each kind of database has a folder that implements [`database::Database`]: it connects, reports
//! [`relation`]s and spells SQL. The rest is shared. A read goes to a worker of its [`snapshot`],
//! which writes one statement ([`sql`]), runs it, and turns the rows into Arrow ([`decode`]). A table
//! without a spatial index can be searched through a [`quadtree`].
//!
//! The other implementation reads [`files`], and knows no SQL.

mod certificate;
mod config;
pub(crate) mod database;
mod decode;
mod definition;
mod driver;
pub(crate) mod files;
mod location;
mod mysql;
mod pool;
mod postgres;
pub(crate) mod quadtree;
pub(crate) mod relation;
mod relational;
mod snapshot;
pub(crate) mod sql;
mod sqlite;
pub(crate) mod stored;
mod tls;

use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use futures::stream::BoxStream;
use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::{Expr, Oid, Statistics, TableName};
use geofed_shared::{Error, Result};

pub(crate) use config::TablesConfig;
use database::Database;
pub(crate) use decode::ShapeDecoder;
pub(crate) use definition::Definition;
pub(crate) use snapshot::WORKERS;
#[cfg(any(test, fuzzing))]
pub(crate) use sqlite::blob::unpack as unpack_blob;

/// Opens the database, file or folder at a URL or a path. A server is not contacted until first use.
pub(crate) async fn open(location: &str, tables: &TablesConfig) -> Result<Arc<dyn Source>> {
    Ok(match files::Folder::open(location, tables)? {
        Some(folder) => Arc::new(folder),
        None => Arc::new(relational::Relational::new(
            database(location)?,
            tables.clone(),
            None,
        )),
    })
}

pub(crate) fn database(location: &str) -> Result<Box<dyn Database>> {
    let scheme = location
        .split_once("://")
        .map(|(scheme, _)| scheme.to_ascii_lowercase());
    Ok(match scheme.as_deref() {
        Some("postgres" | "postgresql") => Box::new(postgres::Postgres::new(location)?),
        Some("mysql" | "mariadb") => Box::new(mysql::MySql::new(location)?),
        None | Some("file") => Box::new(sqlite::Sqlite::new(location)?),
        Some(other) => {
            return Err(Error::invalid(format!(
                "{other}:// is no kind of source: give a postgresql://, mysql:// or mariadb:// URL, \
                 or the path or URL of a file whose name ends in its format, such as .gpkg or .parquet"
            )));
        }
    })
}

#[async_trait]
pub(crate) trait Source: Send + Sync {
    /// Reads the definitions afresh. It takes milliseconds, so keep the answer until a read fails
    /// with `SchemaChanged`.
    async fn catalog(&self) -> Result<Catalog>;

    /// Tells, without reading the table, whether its statistics are worth taking again.
    async fn activity(&self, table: &Arc<Definition>) -> Result<TableActivity>;

    /// Statistics from an index, for a table that a sample would cost too much of.
    async fn outline(&self, _table: &Arc<Definition>) -> Result<Option<Statistics>> {
        Ok(None)
    }

    /// Whether a read applies this conjunct exactly. If not, the read applies a weaker condition or
    /// none, and the caller must test it again.
    fn applies_exactly(&self, table: &Definition, conjunct: &Expr) -> bool;

    /// Does no I/O: the transaction begins with the first read, and ends once the snapshot and all
    /// its readings are dropped.
    fn snapshot(&self) -> Arc<dyn Snapshot>;
}

pub(crate) trait Snapshot: Send + Sync {
    /// Starts at once. Any number of readings may be open, and a half-read one blocks no other.
    /// Fails with `SchemaChanged` if the table no longer has the definition given.
    fn read(&self, read: Read) -> Reading;

    /// The SQL of the reads so far, without the bound values, which this call takes.
    fn take_statements(&self) -> Vec<String>;
}

/// Non-empty batches of a read's `wanted` columns, by position, each row once and in any order. A
/// batch holds about a megabyte, or one larger row. Dropping it cancels the work in the database.
pub(crate) type Reading = BoxStream<'static, Result<RecordBatch>>;

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    pub default_schema: Option<String>,
    /// A table in the default schema has `schema: None`.
    pub tables: Vec<Arc<Definition>>,
    /// Tables that exist but cannot be served, each with the reason.
    pub unreadable: Vec<(TableName, String)>,
}

impl Catalog {
    /// Of all tables, readable or not.
    pub(crate) fn names(&self) -> impl Iterator<Item = &TableName> {
        let readable = self.tables.iter().map(|definition| &definition.table.name);
        readable.chain(self.unreadable.iter().map(|(name, _)| name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct TableActivity {
    /// An estimate, if the database keeps one.
    pub rows: Option<f64>,
    /// Grows by about one for each row written, or by `rows` where only the fact of a change is
    /// known. It may restart.
    pub changes: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Read<Table = Arc<Definition>> {
    pub table: Table,
    pub access: Access,
    /// Over this table's columns, under any input number. See [`Source::applies_exactly`].
    pub conjuncts: Vec<Expr>,
    /// May be empty, which gives batches with a row count only.
    pub wanted: Vec<Wanted>,
    /// The read may stop after this many rows, so set it only when every row will count.
    pub limit: Option<u64>,
}

#[derive(Clone, Debug)]
pub(crate) enum Access {
    All,
    /// At least the rows whose box meets one of `boxes`, which are in the column's own CRS, or in
    /// longitude and latitude for geography. If the column is not `indexed`, this is one scan.
    /// With `within`, rows whose box lies inside none of them may be left out.
    Boxes {
        column: String,
        boxes: Vec<Bbox>,
        within: bool,
        /// Ascending values of x at which a long search may be cut into bands, one for each worker.
        cuts: Vec<f32>,
    },
    /// Exactly these rows. The oids are sorted, distinct, and from this snapshot.
    Oids(Vec<Oid>),
    /// For each point, the `count` rows whose boxes lie about nearest, among those that pass the
    /// conjuncts. They bound the distance of the true neighbours, which `Boxes` then finds.
    Near {
        column: String,
        points: Vec<(f64, f64)>,
        count: u32,
    },
    /// Each row with about this chance.
    Sample(f64),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Wanted {
    /// `UInt64`.
    Oid,
    /// In the type of its definition. Shapes are valid little-endian EWKB with their SRID.
    Column(String),
    /// `Utf8`: every digit of a `numeric` whose column is of floats.
    Exact(String),
    /// `BOX`: the shape's box, perhaps rounded outward, but exact for a column of single points.
    /// It comes from the stored header where there is one.
    Box(String),
    /// The shape, or its exact envelope where the database can make that.
    Envelope(String),
    /// `UInt32`: about the bytes of the shape, likewise.
    Size(String),
    /// The shape if its `Size` is at most this, else NULL. Light shapes come with the first read,
    /// and heavy ones are fetched by oid only if they turn out to be needed.
    ShapeUpTo(String, u32),
}
