//! Where an answer goes: to standard output, or to a file that appears once it is whole.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use geofed_formats::{Bytes, Encoder, Fault, Options, Warn};
pub(crate) use geofed_formats::{Format, Grid};
use geofed_shared::{Error, Result};
use tempfile::TempPath;

use super::{Stop, complain};

pub(crate) fn warnings() -> Warn {
    Arc::new(|message| complain("warning", message))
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
        let options = Options {
            layer,
            guard_formulas: self.guard_formulas,
            is_terminal: self.is_terminal(),
            warn: warnings(),
        };
        let encoder = self.format.encoder(schema, options)?;
        let (out, draft) = match &self.file {
            Some(path) => create(path).map_err(|cause| Error::cannot_write(path, cause.kind()))?,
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
                .map_err(|failure| Error::cannot_write(&becomes, failure.error.kind()))?;
        }
        Ok(())
    }

    async fn step(
        self,
        work: impl FnOnce(&mut dyn Encoder, &mut Bytes) -> Result<(), Fault> + Send + 'static,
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

#[cfg(test)]
mod tests;
