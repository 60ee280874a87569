//! Where an answer goes, and in what form. Each format has a file.

mod cell;
mod csv;
mod features;
mod flatgeobuf;
mod geopackage;
mod geoparquet;
mod grid;
mod json;
mod located;
mod table;

use std::collections::HashSet;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use geofed_shared::{Error, Result};
use tempfile::TempPath;

use super::Stop;
pub(crate) use geopackage::GeoPackage;
pub(crate) use grid::Grid;
use json::{Json, Layout};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Format {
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
}

impl Format {
    fn is_binary(self) -> bool {
        matches!(self, Self::Geoparquet | Self::Geopackage | Self::Flatgeobuf)
    }

    fn of(path: &Path) -> Result<Self> {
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
            _ => Err(Error::invalid(format_args!(
                "{}: end the name in .csv, .json, .ndjson, .geojson, .parquet, .gpkg, .fgb or .txt, or give --format",
                path.display()
            ))),
        }
    }
}

type Bytes = BufWriter<Box<dyn Write + Send>>;

/// A format's state between the batches of one answer.
trait Encoder: Send {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Stop>;
    fn finish(&mut self, out: &mut Bytes) -> Result<(), Stop>;
}

pub(crate) struct Output {
    /// `None` is standard output.
    file: Option<PathBuf>,
    format: Format,
    guard_formulas: bool,
}

impl Output {
    pub(crate) fn new(
        file: Option<PathBuf>,
        format: Option<Format>,
        guard_formulas: bool,
    ) -> Result<Self> {
        let format = match (format, &file) {
            (Some(format), _) => format,
            (None, Some(path)) => Format::of(path)?,
            (None, None) => Format::Table,
        };
        let output = Self {
            file,
            format,
            guard_formulas,
        };
        if format.is_binary() && output.is_terminal() {
            return Err(Error::invalid(
                "this format is not for a terminal; give --output FILE",
            ));
        }
        Ok(output)
    }

    pub(super) fn is_terminal(&self) -> bool {
        self.file.is_none() && io::stdout().is_terminal()
    }

    /// Whether each batch leaves the cursor at the start of a line.
    pub(super) fn ends_its_lines(&self) -> bool {
        matches!(
            self.format,
            Format::Table | Format::Expanded | Format::Csv | Format::Ndjson
        )
    }

    pub(super) fn must_hold(&self, answers: usize) -> Result<()> {
        if answers > 1 && (self.file.is_some() || self.format.is_binary()) {
            return Err(Error::invalid(format_args!(
                "a file holds one answer, but there are {answers} queries"
            )));
        }
        Ok(())
    }

    pub(super) fn open(&self, schema: SchemaRef) -> Result<Writer> {
        let layer = self.file.as_deref().and_then(Path::file_stem);
        let layer = layer.map_or("answer".into(), |stem| stem.to_string_lossy().into_owned());
        let located = |open| located::Located::new(schema.clone(), open).map(Box::new);
        let encoder: Box<dyn Encoder> = match self.format {
            Format::Table => Box::new(table::Table::new(&schema)),
            Format::Expanded => Box::new(table::Expanded::default()),
            Format::Csv => Box::new(csv::Csv::new(
                &schema,
                self.guard_formulas,
                self.is_terminal(),
            )),
            Format::Json => Box::new(Json::new(&schema, Layout::Array)?),
            Format::Ndjson => Box::new(Json::new(&schema, Layout::Lines)?),
            Format::Geojson => located(Box::new(|schema| {
                Ok(Box::new(Json::new(schema, Layout::Features)?))
            }))?,
            Format::Geoparquet => located(Box::new(|schema| {
                Ok(Box::new(geoparquet::GeoParquet::new(schema)?))
            }))?,
            Format::Geopackage => located(Box::new(move |schema| {
                Ok(Box::new(geopackage::Answer::new(&layer, schema)?))
            }))?,
            Format::Flatgeobuf => located(Box::new(move |schema| {
                Ok(Box::new(flatgeobuf::FlatGeobuf::new(&layer, schema)?))
            }))?,
        };
        let (out, draft) = match &self.file {
            Some(path) => create(path).map_err(|cause| cannot_write(path, cause))?,
            None => (Box::new(io::stdout()) as _, None),
        };
        Ok(Writer {
            encoding: (encoder, BufWriter::with_capacity(64 << 10, out)),
            draft,
        })
    }
}

/// A file beside the one that it will become. It is removed when dropped.
struct Draft {
    at: TempPath,
    becomes: PathBuf,
}

fn create(path: &Path) -> io::Result<(Box<dyn Write + Send>, Option<Draft>)> {
    let existing = path.metadata().ok();
    // A device or a pipe must be written to, and never replaced.
    if existing
        .as_ref()
        .is_some_and(|existing| !existing.is_file())
    {
        return Ok((
            Box::new(std::fs::OpenOptions::new().write(true).open(path)?),
            None,
        ));
    }
    let becomes = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    // Made as any other file is, so that the umask decides who may read it.
    let draft = tempfile::Builder::new()
        .prefix(".geofed-")
        .make_in(becomes.parent().unwrap_or(path), |at| {
            std::fs::File::create_new(at)
        });
    let (file, at) = draft?.into_parts();
    if let Some(existing) = existing {
        file.set_permissions(existing.permissions())?;
    }
    Ok((Box::new(file), Some(Draft { at, becomes })))
}

fn cannot_write(path: &Path, cause: io::Error) -> Error {
    Error::invalid(format_args!(
        "cannot write {}: {}",
        path.display(),
        cause.kind()
    ))
}

/// Encodes and writes on a thread that may block, so that a full pipe silences no connection.
pub(super) struct Writer {
    encoding: (Box<dyn Encoder>, Bytes),
    draft: Option<Draft>,
}

impl Writer {
    pub(super) async fn write(self, batches: Vec<RecordBatch>) -> Result<Self, Stop> {
        self.step(move |encoder, out| {
            batches
                .iter()
                .try_for_each(|batch| encoder.write(batch, out))
        })
        .await
    }

    pub(super) async fn finish(self) -> Result<(), Stop> {
        if let Some(Draft { at, becomes }) =
            self.step(|encoder, out| encoder.finish(out)).await?.draft
        {
            at.persist(&becomes)
                .map_err(|failure| cannot_write(&becomes, failure.error))?;
        }
        Ok(())
    }

    async fn step(
        self,
        work: impl FnOnce(&mut dyn Encoder, &mut Bytes) -> Result<(), Stop> + Send + 'static,
    ) -> Result<Self, Stop> {
        let Self {
            encoding: (mut encoder, mut out),
            draft,
        } = self;
        let encoding = tokio::task::spawn_blocking(move || {
            work(encoder.as_mut(), &mut out)?;
            out.flush()?;
            Ok::<_, Stop>((encoder, out))
        });
        Ok(Self {
            encoding: encoding.await.map_err(Error::internal)??,
            draft,
        })
    }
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

#[cfg(test)]
mod tests;
