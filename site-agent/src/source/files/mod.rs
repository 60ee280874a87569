//! Files as a source: one file or a folder of them, on a disk or in an object store.
//!
//! A [`listing`] says which files make which table. Each is an [`object`], which is read by ranges
//! and fails if it has changed. Each format implements [`format::Format`], and [`opened`] turns its
//! rows into what a read wants. GeoParquet and FlatGeobuf are read where they lie. The formats that
//! cannot be searched are first put into a temporary [`copy`].

mod copy;
mod csv;
mod flatgeobuf;
mod folder;
mod format;
mod geojson;
mod listing;
mod object;
mod opened;
mod parquet;
mod settings;
mod shapefile;
mod store;
mod table;
mod text;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use futures::TryStreamExt;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::protocol::Column;
use geofed_shared::{Error, Result};
use itertools::Itertools;

pub(super) use self::csv::CsvConfig;
pub(super) use self::folder::Folder;
pub use self::listing::names_a_file;
use super::{Access, Read, TablesConfig, Wanted};

/// All of a file's only table, or else of the one with this name. `mark` makes the field of each column.
pub async fn read_file(
    location: &str,
    name: &str,
    mark: fn(&str, &DataType, Option<Srid>) -> Field,
    mut take: impl FnMut(RecordBatch) -> Result<()>,
) -> Result<()> {
    let source = super::open(location, &TablesConfig::default()).await?;
    let catalog = source.catalog().await?;
    let table = match (&catalog.tables[..], &catalog.unreadable[..]) {
        ([table], []) => table,
        (tables, _) if let Some(table) = tables.iter().find(|own| own.table.name.name == name) => {
            table
        }
        ([], [(_, reason)]) => return Err(Error::bad_data(reason)),
        _ => {
            return Err(Error::invalid(format_args!(
                "{location} must hold one table, or one named {name}, and holds these: {}",
                catalog.names().join(", ")
            )));
        }
    };
    let columns = &table.table.columns;
    let field = |column: &Column| {
        let srid = column.shape.as_ref().and_then(|shape| shape.srid);
        mark(&column.name, &column.data_type, srid)
    };
    let schema = Arc::new(Schema::new(columns.iter().map(field).collect_vec()));
    let mut batches = source.snapshot().read(Read {
        table: Arc::clone(table),
        access: Access::All,
        conjuncts: Vec::new(),
        wanted: columns
            .iter()
            .map(|own| Wanted::Column(own.name.clone()))
            .collect(),
        limit: None,
    });
    take(RecordBatch::new_empty(Arc::clone(&schema)))?;
    while let Some(batch) = batches.try_next().await? {
        let arrays = batch.columns().iter().zip(schema.fields());
        let arrays = arrays.map(|(array, field)| match Space::of(array.data_type()) {
            Some(_) => arrow::compute::cast(array, field.data_type()),
            None => Ok(Arc::clone(array)),
        });
        take(RecordBatch::try_new(
            Arc::clone(&schema),
            arrays.try_collect()?,
        )?)?;
    }
    Ok(())
}
