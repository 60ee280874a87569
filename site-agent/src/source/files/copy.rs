//! A format that can only be read from its start is copied into a temporary Parquet file, with the
//! box of each shape, when a query first needs its rows. The copy can be searched and read by oid.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema};
use geofed_shared::geometry::{Bbox, Space, ewkb};
use geofed_shared::protocol::Oid;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;
use parquet::arrow::ArrowWriter;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::format::{ChunkBuilder, FileColumn, Format, Piece, Search};
use super::object::Object;
use super::parquet::{Parquet, failure};
use crate::source::database::Cell;

pub(super) type OnRecord<'a> = &'a mut dyn FnMut(&[Cell]) -> Result<()>;

pub(super) trait Records: Send + Sync + 'static {
    fn columns(&self) -> &[FileColumn];

    fn rows(&self) -> u64;

    /// Gives a cell for each column, with a shape as WKB. It adds the record's place to any error.
    fn read(&self, on_record: OnRecord) -> Result<()>;
}

/// The cells of a record whose attributes are all text, with its shape last.
pub(super) fn cells<'a>(
    texts: &'a [Option<impl AsRef<str>>],
    shape: Option<&'a [u8]>,
) -> Vec<Cell<'a>> {
    let cell = |text: &'a Option<_>| match text {
        Some(text) => Cell::Text(AsRef::<str>::as_ref(text).as_bytes()),
        None => Cell::Null,
    };
    let shape = shape.map_or(Cell::Null, Cell::Bytes);
    texts.iter().map(cell).chain([shape]).collect()
}

pub(super) struct Copied<R> {
    name: String,
    records: R,
    copy: Mutex<Option<Arc<Parquet>>>,
}

impl<R: Records> Copied<R> {
    pub(super) fn of(name: &str, records: R) -> Arc<dyn Format> {
        Arc::new(Self {
            name: name.to_owned(),
            records,
            copy: Mutex::default(),
        })
    }

    fn write(&self, out: &mut (dyn std::io::Write + Send)) -> Result<()> {
        let columns = self.records.columns();
        let shapes = columns
            .iter()
            .positions(|own| own.shape.is_some())
            .collect_vec();
        let types = columns.iter().map(|column| column.data_type.clone());
        let types = types.chain(std::iter::repeat_n(DataType::Float64, 4 * shapes.len()));
        let fields = types
            .enumerate()
            .map(|(at, data_type)| Field::new(at.to_string(), data_type, true));
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let properties = WriterProperties::builder()
            .set_dictionary_enabled(false)
            .set_statistics_enabled(EnabledStatistics::Chunk);
        let mut writer = ArrowWriter::try_new(out, Arc::clone(&schema), Some(properties.build()))
            .map_err(failure)?;

        let mut flush = |builder: &mut ChunkBuilder, boxes: &mut [Vec<Bbox>]| {
            let mut chunk = builder.take();
            chunk.columns.extend(
                boxes
                    .iter_mut()
                    .flat_map(|boxes| corners(&std::mem::take(boxes))),
            );
            let rows = RecordBatchOptions::new().with_row_count(Some(chunk.oids.len()));
            let batch =
                RecordBatch::try_new_with_options(Arc::clone(&schema), chunk.columns, &rows)?;
            writer
                .write(&batch)
                .and_then(|()| writer.flush())
                .map_err(failure)
        };
        let (mut builder, mut boxes) =
            (ChunkBuilder::new(columns)?, vec![Vec::new(); shapes.len()]);
        self.records.read(&mut |cells| {
            for (at, boxes) in shapes.iter().zip(&mut boxes) {
                boxes.push(match cells[*at] {
                    Cell::Bytes(wkb) => ewkb::bbox(wkb, Space::Plane).map_err(Error::bad_data)?,
                    _ => Bbox::EMPTY,
                });
            }
            builder.push(0, cells.iter().copied())?;
            if builder.is_full() {
                flush(&mut builder, &mut boxes)
            } else {
                Ok(())
            }
        })?;
        flush(&mut builder, &mut boxes)?;
        writer.close().map(drop).map_err(failure)
    }
}

fn corners(boxes: &[Bbox]) -> [ArrayRef; 4] {
    let corner = |at: usize| {
        let of = |own: &Bbox| {
            (!own.is_empty()).then(|| [own.min_x, own.min_y, own.max_x, own.max_y][at])
        };
        Arc::new(boxes.iter().map(of).collect::<Float64Array>()) as _
    };
    std::array::from_fn(corner)
}

impl<R: Records> Format for Copied<R> {
    fn columns(&self) -> &[FileColumn] {
        self.records.columns()
    }

    fn rows(&self) -> Option<u64> {
        Some(self.records.rows())
    }

    fn pieces(self: Arc<Self>, search: Arc<Search>) -> Result<Vec<Piece>> {
        let mut made = self.copy.lock();
        let copy = match &*made {
            Some(copy) => Arc::clone(copy),
            None => {
                let file = Object::temporary(vec![self.name.clone()], |out| self.write(out));
                let file = file.map_err(|error| error.context(&self.name))?;
                Arc::clone(made.insert(Arc::new(Parquet::of_copy(file, self.columns())?)))
            }
        };
        copy.pieces(search)
    }

    fn locate(&self, oid: Oid) -> String {
        format!("{}: row {}", self.name, oid.0 + 1)
    }
}
