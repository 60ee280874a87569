//! GeoParquet 1.1: Parquet with shapes as WKB, and a `geo` entry that describes them.

use std::io::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch};
use arrow::datatypes::{Field, Schema, SchemaRef};
use geofed_shared::geometry::tree::Geometry;
use geofed_shared::geometry::{Space, Srid, ewkb};
use geofed_shared::{Error, Result, crs};
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use serde_json::{Map, Value, json};

use crate::{Bytes, Encoder, Fault, Warn, distinct_names};
use geofed_engine::column::Shapes;

/// A row group is held in memory until it is whole. Larger ones compress a little better.
const ROW_GROUP_BYTES: usize = 64 << 20;

pub(crate) struct GeoParquet {
    schema: SchemaRef,
    /// Its buffer is emptied into the output after each batch.
    writer: ArrowWriter<Vec<u8>>,
    /// The columns of shapes, each with whether it has lost an M.
    shapes: Vec<(usize, bool)>,
    warn: Warn,
}

impl GeoParquet {
    pub(crate) fn new(answer: &Schema, warn: &Warn) -> Result<Self> {
        let (mut fields, mut columns, mut primary) = (Vec::new(), Map::new(), None);
        let mut positions = Vec::new();
        for (field, name) in answer
            .fields()
            .iter()
            .zip(distinct_names(answer, str::to_owned))
        {
            if let Some(shapes) = Shapes::of(field)? {
                positions.push((fields.len(), false));
                primary.get_or_insert_with(|| name.clone());
                columns.insert(
                    name.clone(),
                    column(shapes).map_err(|error| error.context(format_args!("column {name}")))?,
                );
            }
            fields.push(Field::new(name, field.data_type().clone(), true));
        }
        let geo = primary.map(|primary| {
            json!({"version": "1.1.0", "primary_column": primary, "columns": columns}).to_string()
        });
        // Some readers look among Parquet's own metadata, and some in the Arrow schema stored there.
        let metadata: std::collections::HashMap<_, _> = geo
            .iter()
            .map(|geo| ("geo".to_owned(), geo.clone()))
            .collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, metadata));
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_key_value_metadata(geo.map(|geo| vec![KeyValue::new("geo".to_owned(), geo)]))
            .build();
        let writer =
            ArrowWriter::try_new(Vec::new(), schema.clone(), Some(properties)).map_err(refusal)?;
        Ok(Self {
            schema,
            writer,
            shapes: positions,
            warn: warn.clone(),
        })
    }

    fn drain(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        Ok(out.write_all(&std::mem::take(self.writer.inner_mut()))?)
    }
}

impl Encoder for GeoParquet {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        let mut columns = batch.columns().to_vec();
        for (at, has_lost) in &mut self.shapes {
            if let Some(flat) = without_measures(columns[*at].as_binary())? {
                columns[*at] = flat;
                if !std::mem::replace(has_lost, true) {
                    let name = self.schema.field(*at).name();
                    (self.warn)(&format!(
                        "GeoParquet has no M, so the shapes of {name} lose theirs"
                    ));
                }
            }
        }
        let renamed = RecordBatch::try_new(self.schema.clone(), columns).map_err(Error::from)?;
        self.writer.write(&renamed).map_err(refusal)?;
        if self.writer.memory_size() > ROW_GROUP_BYTES {
            self.writer.flush().map_err(refusal)?;
        }
        self.drain(out)
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        self.writer.finish().map_err(refusal)?;
        self.drain(out)
    }
}

/// `None` if no shape has M.
fn without_measures(shapes: &BinaryArray) -> Result<Option<ArrayRef>> {
    // ISO WKB adds 2000 to the type of such a shape.
    let has_m = |wkb: &[u8]| {
        wkb.get(1..3)
            .is_some_and(|code| u16::from_le_bytes([code[0], code[1]]) > 2000)
    };
    if !shapes.iter().flatten().any(has_m) {
        return Ok(None);
    }
    let flat = |wkb: &[u8]| {
        let mut shape = Geometry::read(wkb)?;
        shape.axes.m = false;
        ewkb::to_iso_wkb(&shape.to_ewkb())
    };
    let shapes: BinaryArray = shapes
        .iter()
        .map(|wkb| wkb.map(flat).transpose())
        .collect::<Result<_>>()?;
    Ok(Some(Arc::new(shapes)))
}

fn column(Shapes { space, srid }: Shapes) -> Result<Value> {
    let edges = if space == Space::Sphere {
        "spherical"
    } else {
        "planar"
    };
    let crs = if srid == Srid::UNKNOWN {
        Value::Null
    } else {
        crs::to_projjson(srid)?
    };
    Ok(json!({"encoding": "WKB", "geometry_types": [], "edges": edges, "crs": crs}))
}

fn refusal(cause: ParquetError) -> Error {
    Error::unsupported(format_args!("cannot write this answer as Parquet: {cause}"))
}
