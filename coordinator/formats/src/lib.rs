//! Takes the batches of an answer, and gives the bytes of a file. Each format has a file of its own.

mod cell;
mod csv;
mod features;
mod flatgeobuf;
mod geopackage;
mod geoparquet;
mod grid;
mod ipc;
mod json;
mod located;
mod table;

use std::collections::HashSet;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use geofed_shared::{Error, Result};

pub use self::cell::{Cells, is_number};
pub use self::geopackage::{GeoPackage, Layer};
pub use self::grid::Grid;
use self::json::{Json, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    /// One line for each value
    Expanded,
    Csv,
    Json,
    /// One JSON object a line
    Ndjson,
    /// In WGS 84
    Geojson,
    Geoparquet,
    Geopackage,
    /// In the order of its index
    Flatgeobuf,
    /// Arrow's IPC stream
    Arrow,
}

impl Format {
    pub fn is_binary(self) -> bool {
        matches!(
            self,
            Self::Geoparquet | Self::Geopackage | Self::Flatgeobuf | Self::Arrow
        )
    }

    pub fn of(path: &Path) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        match extension.to_str().unwrap_or_default() {
            "txt" => Ok(Self::Table),
            "csv" => Ok(Self::Csv),
            "json" => Ok(Self::Json),
            "ndjson" | "jsonl" => Ok(Self::Ndjson),
            "geojson" => Ok(Self::Geojson),
            "parquet" | "geoparquet" => Ok(Self::Geoparquet),
            "gpkg" => Ok(Self::Geopackage),
            "fgb" => Ok(Self::Flatgeobuf),
            "arrows" => Ok(Self::Arrow),
            _ => Err(Error::invalid(format_args!(
                "{}: end the name in .csv, .json, .ndjson, .geojson, .parquet, .gpkg, .fgb, .arrows or .txt, or give --format",
                path.display()
            ))),
        }
    }

    pub fn encoder(self, schema: SchemaRef, options: Options) -> Result<Box<dyn Encoder>> {
        let Options {
            layer,
            guard_formulas,
            is_terminal,
            warn,
        } = options;
        let located = |open| located::Located::new(schema.clone(), open).map(Box::new);
        Ok(match self {
            Self::Table => Box::new(table::Table::new(&schema)),
            Self::Expanded => Box::new(table::Expanded::default()),
            Self::Csv => Box::new(csv::Csv::new(&schema, guard_formulas, is_terminal)),
            Self::Json => Box::new(Json::new(&schema, Layout::Array)?),
            Self::Ndjson => Box::new(Json::new(&schema, Layout::Lines)?),
            Self::Geojson => located(Box::new(|schema| {
                Ok(Box::new(Json::new(schema, Layout::Features)?))
            }))?,
            Self::Geoparquet => located(Box::new(move |schema| {
                Ok(Box::new(geoparquet::GeoParquet::new(schema, &warn)?))
            }))?,
            Self::Geopackage => located(Box::new(move |schema| {
                Ok(Box::new(geopackage::Answer::new(&layer, schema, &warn)?))
            }))?,
            Self::Flatgeobuf => located(Box::new(move |schema| {
                Ok(Box::new(flatgeobuf::FlatGeobuf::new(
                    &layer, schema, &warn,
                )?))
            }))?,
            Self::Arrow => located(Box::new(|schema| Ok(Box::new(ipc::Ipc::new(schema)?))))?,
        })
    }
}

pub struct Options {
    /// The name of the layer, in a format that has one.
    pub layer: String,
    /// In CSV, an apostrophe goes before text that a spreadsheet would run.
    pub guard_formulas: bool,
    pub is_terminal: bool,
    pub warn: Warn,
}

/// Is told what a format cannot keep of an answer.
pub type Warn = Arc<dyn Fn(&str) + Send + Sync>;

pub type Bytes = BufWriter<Box<dyn Write + Send>>;

/// A format's state between the batches of one answer.
pub trait Encoder: Send {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault>;
    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault>;
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Answer(#[from] Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

/// The columns' names, for a format in which a second `name` would hide the first: it becomes `name_2`.
/// The format takes two names as one if `fold` makes them equal.
fn distinct_names(schema: &Schema, fold: fn(&str) -> String) -> Vec<String> {
    let given: HashSet<_> = schema
        .fields()
        .iter()
        .map(|field| fold(field.name()))
        .collect();
    let (mut names, mut taken) = (Vec::new(), HashSet::new());
    for field in schema.fields() {
        let numbered = (2..)
            .map(|n| format!("{}_{n}", field.name()))
            .filter(|name| !given.contains(&fold(name)));
        let free = std::iter::once(field.name().clone())
            .chain(numbered)
            .find(|name| taken.insert(fold(name)));
        names.extend(free);
    }
    names
}
