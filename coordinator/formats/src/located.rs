//! A file states the CRS of a column once. Where only the rows can tell it, they are held back until
//! they have.

use std::sync::Arc;

use arrow::array::{AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use geofed_engine::column::Shapes;
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::{Error, Result};

use crate::{Bytes, Encoder, Fault};

/// A column whose shapes are all NULL for so long is taken to have no CRS.
const MOST_HELD_BYTES: usize = 256 << 20;

type Open = Box<dyn Fn(&Schema) -> Result<Box<dyn Encoder>> + Send>;

pub(crate) struct Located {
    schema: SchemaRef,
    /// The position of each column that came with no CRS, and its SRID once that is known.
    columns: Vec<(usize, Shapes, Option<Srid>)>,
    held: Vec<RecordBatch>,
    held_bytes: usize,
    open: Open,
    encoder: Option<Box<dyn Encoder>>,
}

impl Located {
    pub(crate) fn new(schema: SchemaRef, open: Open) -> Result<Self> {
        let mut columns = Vec::new();
        for (at, field) in schema.fields().iter().enumerate() {
            let unknown = Shapes::of(field)?.filter(|shapes| shapes.srid == Srid::UNKNOWN);
            columns.extend(unknown.map(|shapes| (at, shapes, None)));
        }
        Ok(Self {
            encoder: columns.is_empty().then(|| open(&schema)).transpose()?,
            schema,
            columns,
            held: Vec::new(),
            held_bytes: 0,
            open,
        })
    }

    /// Notes the SRIDs, and takes them out of the shapes.
    fn plain(&mut self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut arrays = batch.columns().to_vec();
        for (at, _, srid) in &mut self.columns {
            let mut plain = |shape: &[u8]| match (
                ewkb::srid(shape)?,
                *srid.get_or_insert(ewkb::srid(shape)?),
            ) {
                (own, known) if own == known => ewkb::to_iso_wkb(shape),
                (own, known) => Err(Error::invalid(format_args!(
                    "column {} has shapes with SRID {known} and {own}, and a file has one CRS for it; use ST_Transform",
                    self.schema.field(*at).name()
                ))),
            };
            let shapes = arrays[*at]
                .as_binary::<i32>()
                .iter()
                .map(|shape| shape.map(&mut plain).transpose());
            arrays[*at] = Arc::new(shapes.collect::<Result<BinaryArray>>()?);
        }
        match self.columns.is_empty() {
            true => Ok(batch.clone()),
            false => Ok(RecordBatch::try_new(batch.schema(), arrays)?),
        }
    }

    fn release(&mut self, out: &mut Bytes) -> Result<&mut Box<dyn Encoder>, Fault> {
        let encoder = match self.encoder.take() {
            Some(encoder) => encoder,
            None => {
                let mut fields: Vec<Field> = self
                    .schema
                    .fields()
                    .iter()
                    .map(|own| (**own).clone())
                    .collect();
                for (at, shapes, srid) in &mut self.columns {
                    let known = Some(*srid.get_or_insert_default());
                    fields[*at] =
                        geofed_engine::field(fields[*at].name(), &shapes.space.data_type(), known);
                }
                (self.open)(&Schema::new(fields))?
            }
        };
        let encoder = self.encoder.insert(encoder);
        self.held
            .drain(..)
            .try_for_each(|batch| encoder.write(&batch, out))?;
        Ok(encoder)
    }
}

impl Encoder for Located {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        let batch = self.plain(batch)?;
        self.held_bytes += batch.get_array_memory_size();
        self.held.push(batch);
        if self.columns.iter().all(|(.., srid)| srid.is_some()) || self.held_bytes > MOST_HELD_BYTES
        {
            self.release(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        self.release(out)?.finish(out)
    }
}
