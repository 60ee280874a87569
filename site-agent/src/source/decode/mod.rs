//! Turns a statement's rows into batches of what a read wants.

mod shape;
mod value;

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, UInt64Array,
};
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Field, Schema};
use geofed_shared::geometry::{Space, boxes_to_array, ewkb};
use geofed_shared::protocol::Oid;
use geofed_shared::{Error, Result};

pub(super) use shape::ShapeBuilder;
pub(crate) use shape::ShapeDecoder;
pub(super) use value::{ValueBuilder, timestamp};

use super::Wanted;
use super::database::Row;
use super::relation::{Encoding, ShapeType};
use super::sql::Fields;
use super::stored::StoredTable;

/// A batch ends at either. Small ones stay in the cache and let the next stage start early; large
/// ones cost less to hand over.
pub(super) const BATCH_BYTES: usize = 1 << 20;
pub(super) const BATCH_ROWS: usize = 16_384;

pub(super) struct Decoder {
    /// Each with its column's name, for errors.
    builders: Vec<(String, Builder)>,
    outputs: Vec<Output>,
    oids: Vec<u64>,
    rows: usize,
    bytes: usize,
}

enum Builder {
    Value(usize, ValueBuilder),
    Shape(ShapeBuilder),
}

/// How a wanted column follows from the array of a builder.
#[derive(Clone, Copy)]
pub(super) enum Output {
    Oid,
    Value(usize),
    Shape {
        builder: usize,
        space: Space,
        up_to: Option<u32>,
    },
    Box(usize, Space),
    Size(usize),
}

impl Decoder {
    /// Adds what it needs to `fields`. Without `headers`, that is only the columns as they are stored.
    pub(super) fn new(
        table: &StoredTable,
        wanted: &[Wanted],
        headers: bool,
        fields: &mut Fields,
    ) -> Result<Self> {
        let mut decoder = Self {
            builders: Vec::new(),
            outputs: Vec::new(),
            oids: Vec::new(),
            rows: 0,
            bytes: 0,
        };
        for wanted in wanted {
            let output = decoder.plan(table, wanted, headers, fields)?;
            decoder.outputs.push(output);
        }
        Ok(decoder)
    }

    fn plan(
        &mut self,
        table: &StoredTable,
        wanted: &Wanted,
        headers: bool,
        fields: &mut Fields,
    ) -> Result<Output> {
        let name = match wanted {
            Wanted::Oid => return Ok(Output::Oid),
            Wanted::Exact(name) => {
                let field = fields.position(&table.relation.column(name)?.exact);
                return Ok(Output::Value(self.value(name, field, &DataType::Utf8)?));
            }
            Wanted::Column(name) if table.shape(name).is_err() => {
                let column = table.relation.column(name)?;
                return Ok(Output::Value(self.value(
                    name,
                    fields.position(&column.read),
                    &column.data_type,
                )?));
            }
            Wanted::Column(name)
            | Wanted::Box(name)
            | Wanted::Envelope(name)
            | Wanted::Size(name)
            | Wanted::ShapeUpTo(name, _) => name,
        };
        let shape = table.shape(name)?;
        let space = shape.space;
        // A point's stored box is rounded, and no cheaper than the point.
        let header = shape
            .stored
            .header
            .as_ref()
            .filter(|_| headers && shape.stored.shape_type != ShapeType::POINT);
        let mut stand_in = |sql: &str| {
            let field = fields.position(sql);
            ShapeDecoder::of_field(field, Encoding::Wkb, shape.stored.srid, ShapeType::ANY)
        };
        Ok(match (wanted, header) {
            (Wanted::Size(_), Some(header)) => {
                Output::Value(self.value(name, fields.position(&header.size), &DataType::UInt32)?)
            }
            (Wanted::Box(_), Some(header)) => {
                Output::Box(self.shape(name, stand_in(&header.outline)), space)
            }
            (Wanted::Envelope(_), Some(header)) => Output::Shape {
                builder: self.shape(name, stand_in(&header.envelope)),
                space,
                up_to: None,
            },
            (Wanted::ShapeUpTo(_, bytes), Some(header)) => {
                let light = format!(
                    "CASE WHEN {} <= {bytes} THEN {} END",
                    header.size,
                    table.relation.column(name)?.read
                );
                let stored = &shape.stored;
                let light = ShapeDecoder::of_field(
                    fields.position(&light),
                    stored.encoding,
                    stored.srid,
                    stored.shape_type,
                );
                Output::Shape {
                    builder: self.shape(name, light),
                    space,
                    up_to: None,
                }
            }
            _ => {
                let builder = self.shape(name, ShapeDecoder::new(&table.relation, shape, fields)?);
                match *wanted {
                    Wanted::Size(_) => Output::Size(builder),
                    Wanted::Box(_) => Output::Box(builder, space),
                    Wanted::ShapeUpTo(_, bytes) => Output::Shape {
                        builder,
                        space,
                        up_to: Some(bytes),
                    },
                    _ => Output::Shape {
                        builder,
                        space,
                        up_to: None,
                    },
                }
            }
        })
    }

    fn value(&mut self, name: &str, field: usize, data_type: &DataType) -> Result<usize> {
        self.builders.push((
            name.into(),
            Builder::Value(field, ValueBuilder::new(data_type)?),
        ));
        Ok(self.builders.len() - 1)
    }

    /// A shape is decoded once, however much is wanted of it.
    fn shape(&mut self, name: &str, decoder: ShapeDecoder) -> usize {
        let same = |(column, builder): &(String, Builder)| {
            column == name
                && matches!(builder, Builder::Shape(builder) if builder.decoder.field == decoder.field)
        };
        self.builders.iter().position(same).unwrap_or_else(|| {
            self.builders
                .push((name.into(), Builder::Shape(ShapeBuilder::new(decoder))));
            self.builders.len() - 1
        })
    }

    /// After an error the decoder is fit only to be dropped.
    pub(super) fn push(&mut self, row: &dyn Row, oid: Option<Oid>) -> Result<()> {
        for (name, builder) in &mut self.builders {
            let bytes = match builder {
                Builder::Value(field, builder) => builder.push(row.cell(*field)),
                Builder::Shape(builder) => builder.push(row),
            };
            self.bytes += bytes.map_err(|error| {
                Error::bad_data(error.message).context(format_args!("column {name}"))
            })?;
        }
        self.oids.extend(oid.map(|oid| oid.0));
        self.rows += 1;
        Ok(())
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    /// The rows since the last batch, if there are any.
    pub(super) fn take(&mut self) -> Result<Option<RecordBatch>> {
        if self.rows == 0 {
            return Ok(None);
        }
        let arrays = self.builders.iter_mut().map(|(_, builder)| match builder {
            Builder::Value(_, builder) => Ok(builder.finish()),
            Builder::Shape(builder) => builder.finish(),
        });
        let arrays: Vec<_> = arrays.collect::<Result<_>>()?;
        let rows = std::mem::take(&mut self.rows);
        self.bytes = 0;
        assemble(&self.outputs, &arrays, std::mem::take(&mut self.oids), rows).map(Some)
    }
}

/// The batch that a read wants, of so many rows.
pub(super) fn assemble(
    outputs: &[Output],
    arrays: &[ArrayRef],
    oids: Vec<u64>,
    rows: usize,
) -> Result<RecordBatch> {
    let oids: ArrayRef = Arc::new(UInt64Array::from(oids));
    let columns = outputs.iter().map(|output| output.array(arrays, &oids));
    let columns: Vec<_> = columns.collect::<Result<_>>()?;
    let fields = columns.iter().enumerate().map(|(position, column)| {
        Field::new(position.to_string(), column.data_type().clone(), true)
    });
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        schema, columns, &options,
    )?)
}

impl Output {
    fn array(self, arrays: &[ArrayRef], oids: &ArrayRef) -> Result<ArrayRef> {
        let shapes = |builder: usize| arrays[builder].as_binary::<i64>();
        Ok(match self {
            Self::Oid => Arc::clone(oids),
            Self::Value(builder) => Arc::clone(&arrays[builder]),
            Self::Shape {
                builder,
                space,
                up_to: None,
            } => cast(&arrays[builder], &space.data_type())?,
            Self::Shape {
                builder,
                space,
                up_to: Some(bytes),
            } => {
                let heavy =
                    BooleanArray::from_unary(shapes(builder), |shape| shape.len() > bytes as usize);
                cast(&nullif(&arrays[builder], &heavy)?, &space.data_type())?
            }
            Self::Box(builder, space) => {
                let boxes = shapes(builder)
                    .iter()
                    .map(|shape| shape.map(|shape| ewkb::bbox(shape, space)).transpose());
                itertools::process_results(boxes, |boxes| boxes_to_array(boxes))?
            }
            Self::Size(builder) => {
                let sizes = shapes(builder)
                    .iter()
                    .map(|shape| Some(shape?.len().try_into().unwrap_or(u32::MAX)));
                Arc::new(sizes.collect::<UInt32Array>())
            }
        })
    }
}
