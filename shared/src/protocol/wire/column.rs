//! Columns and batches on the wire: each column is packed for its type, and then compressed.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{Field, Schema};
use bytes::Bytes;

use super::packing::{self, Packed};
use super::value::{decode_type, encode_type};
use super::{Decoder, Encoder, malformed, unknown};
use crate::geometry::{BOX, Space, codec};
use crate::protocol::MAX_MESSAGE_BYTES;
use crate::protocol::v1::{self, column_chunk::Packing};
use crate::{Error, Result};

/// Higher levels find little more in packed columns, and would be slower than a fast WAN.
const ZSTD_LEVEL: i32 = 1;

/// A zstd frame costs more than it saves on fewer bytes.
const LEAST_COMPRESSED: usize = 96;

impl Encoder {
    /// The columns lose their names: a reply's are known by position.
    pub fn rows(self, batch: &RecordBatch) -> Result<v1::RowBatch> {
        let columns = batch.columns().iter().map(|column| self.column(column));
        Ok(v1::RowBatch {
            rows: fits(batch.num_rows())?,
            columns: columns.collect::<Result<_>>()?,
        })
    }

    pub(super) fn column(self, array: &dyn Array) -> Result<v1::ColumnChunk> {
        let value_type = encode_type(array.data_type())?;
        let data_type = decode_type(Some(value_type))?;
        let array = cast(array, &data_type)?;

        let mut data = Vec::new();
        let has_coordinates = data_type == BOX || Space::of(&data_type).is_some();
        let (packing, has_nulls) = if self.compress && has_coordinates {
            codec::encode(&array, self.coordinates, &mut data)?;
            match self.coordinates {
                codec::Version::First => (Packing::Coordinates, false),
                codec::Version::Second => (Packing::Coordinates2, false),
            }
        } else {
            (packing::pack(&array, &mut data), array.null_count() > 0)
        };

        let mut packed_bytes = 0;
        if self.compress && data.len() >= LEAST_COMPRESSED {
            let compressed = zstd::bulk::compress(&data, ZSTD_LEVEL).map_err(Error::internal)?;
            if compressed.len() < data.len() {
                packed_bytes = fits(std::mem::replace(&mut data, compressed).len())?;
            }
        }
        Ok(v1::ColumnChunk {
            name: String::new(),
            r#type: Some(value_type),
            rows: fits(array.len())?,
            packing: packing.into(),
            has_nulls,
            packed_bytes,
            data: data.into(),
        })
    }
}

fn fits(count: usize) -> Result<u32> {
    let fitting = u32::try_from(count)
        .ok()
        .filter(|_| count <= MAX_MESSAGE_BYTES);
    fitting.ok_or_else(|| {
        Error::limit(format_args!(
            "a column is over the limit of {MAX_MESSAGE_BYTES} bytes"
        ))
    })
}

impl Decoder {
    /// A column with no name is named by its position.
    pub fn rows(&mut self, batch: v1::RowBatch) -> Result<RecordBatch> {
        // Rows cost their reader something even when they have no columns.
        let rows = batch.rows as usize;
        self.charge(rows.saturating_mul(size_of::<u32>()))?;

        let (mut fields, mut columns) = (Vec::new(), Vec::new());
        for (position, mut chunk) in batch.columns.into_iter().enumerate() {
            let name = Some(std::mem::take(&mut chunk.name)).filter(|name| !name.is_empty());
            let column = self.column(chunk)?;
            let name = name.unwrap_or_else(|| position.to_string());
            fields.push(Field::new(name, column.data_type().clone(), true));
            columns.push(column);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)
            .map_err(|_| malformed("columns of different lengths"))
    }

    pub(super) fn column(&mut self, chunk: v1::ColumnChunk) -> Result<ArrayRef> {
        let data_type = decode_type(chunk.r#type)?;
        let (rows, packing) = (chunk.rows as usize, chunk.packing());
        self.charge(rows.saturating_mul(packing::width_of(&data_type)))?;
        let bytes = self.decompress(chunk.data, chunk.packed_bytes as usize)?;

        let array = match packing {
            Packing::Unspecified => return Err(unknown("a column's packing")),
            Packing::Coordinates | Packing::Coordinates2 => {
                let array = codec::decode(&bytes, &data_type, self.left)?;
                self.charge(array.get_buffer_memory_size().min(self.left))?;
                array
            }
            Packing::Plain | Packing::Delta => {
                self.charge(bytes.len())?;
                Packed { bytes, rows }.unpack(&data_type, packing, chunk.has_nulls)?
            }
        };
        if array.len() != rows || *array.data_type() != data_type {
            return Err(malformed("a column is not what it declares"));
        }
        Ok(array)
    }

    fn decompress(&self, data: Bytes, packed_bytes: usize) -> Result<Bytes> {
        if packed_bytes == 0 {
            return Ok(data);
        }
        if packed_bytes > self.left {
            return Err(self.too_large());
        }
        let packed = zstd::bulk::decompress(&data, packed_bytes);
        Ok(packed.map_err(|_| malformed("a zstd frame"))?.into())
    }
}
