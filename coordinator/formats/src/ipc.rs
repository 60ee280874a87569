//! Arrow's IPC stream, with shapes marked for GeoArrow.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::writer::StreamWriter;
use geofed_shared::{Error, Result};

use crate::{Bytes, Encoder, Fault};

/// Its buffer is emptied into the output after each batch.
pub(crate) struct Ipc(StreamWriter<Vec<u8>>);

impl Ipc {
    pub(crate) fn new(schema: &Schema) -> Result<Self> {
        Ok(Self(StreamWriter::try_new(Vec::new(), schema)?))
    }
}

impl Encoder for Ipc {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        self.0.write(batch).map_err(Error::from)?;
        Ok(out.write_all(&std::mem::take(self.0.get_mut()))?)
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        self.0.finish().map_err(Error::from)?;
        Ok(out.write_all(self.0.get_ref())?)
    }
}
