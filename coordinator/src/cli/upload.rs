//! `--table`: a local file that goes along with each query that names it.

use arrow::ipc::writer::StreamWriter;
use geofed_shared::protocol::v1::InlineTable;
use geofed_shared::{Error, Result};

/// What `coordinator.proto` lets the tables of one request take.
const MOST_BYTES: usize = 64 << 20;

/// Reads the file of `NAME=FILE`.
pub(super) async fn read(argument: &str) -> Result<InlineTable> {
    let parts = argument
        .split_once('=')
        .filter(|(name, _)| !name.is_empty() && !name.contains(['?', '/', '.']));
    let (name, location) =
        parts.ok_or_else(|| Error::invalid("write a table as NAME=FILE, as in mine=wells.csv"))?;
    let mut stream = None;
    let read = geofed_agent::read_file(location, name, geofed_engine::field, |batch| {
        let writer = match &mut stream {
            Some(writer) => writer,
            None => stream.insert(StreamWriter::try_new(Vec::new(), batch.schema_ref())?),
        };
        writer.write(&batch)?;
        match writer.get_ref().len() <= MOST_BYTES {
            true => Ok(()),
            false => Err(Error::limit(
                "it is over 64 MiB, too large to send with a query; serve it as a site",
            )),
        }
    });
    read.await
        .map_err(|error| match error.message.starts_with("table ") {
            true => error,
            false => error.context(format_args!("table {name}")),
        })?;
    Ok(InlineTable {
        name: name.to_owned(),
        arrow: stream
            .map(StreamWriter::into_inner)
            .transpose()?
            .unwrap_or_default(),
    })
}
