//! Results as clients see them: shapes as ISO WKB marked for GeoArrow, and no view types.

use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryBuilder, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use geofed_shared::geometry::{ShapeArray, Space, Srid, ewkb};
use geofed_shared::protocol::Table;
use geofed_shared::{Error, Result, crs};
use itertools::Itertools;
use serde_json::{Map, Value};

use geofed_logical::interchange::export;
use geofed_sql::{Session, Typing};

pub fn client_schema(table: &Table) -> SchemaRef {
    let fields = table.columns.iter().map(|column| {
        field(
            &column.name,
            &column.data_type,
            column.shape.as_ref().and_then(|shape| shape.srid),
        )
    });
    Arc::new(Schema::new(fields.collect_vec()))
}

pub(super) fn schema_of(columns: &[(String, Typing)]) -> SchemaRef {
    let fields = columns
        .iter()
        .map(|(name, typing)| field(name, &typing.client_type(), typing.srid));
    Arc::new(Schema::new(fields.collect_vec()))
}

/// Always nullable: clients check the rows' schema against the one that they were promised, and
/// optimising a plan can change which columns are known never to be NULL.
pub fn field(name: &str, data_type: &DataType, srid: Option<Srid>) -> Field {
    let Some(space) = Space::of(data_type) else {
        let plain = if data_type.is_string() || data_type.is_null() {
            &DataType::Utf8
        } else {
            data_type
        };
        return Field::new(name, plain.clone(), true);
    };
    let mut metadata = Map::new();
    if let Some(srid) = srid
        .filter(|srid| *srid != Srid::UNKNOWN)
        .or((space == Space::Sphere).then_some(Srid::WGS84))
    {
        let (authority, code) = crs::label(srid);
        metadata.insert("crs".into(), format!("{authority}:{code}").into());
        metadata.insert("crs_type".into(), "authority_code".into());
    }
    if space == Space::Sphere {
        metadata.insert("edges".into(), "spherical".into());
    }
    let extension = [
        ("ARROW:extension:name", "geoarrow.wkb".to_owned()),
        (
            "ARROW:extension:metadata",
            Value::Object(metadata).to_string(),
        ),
    ];
    let extension: std::collections::HashMap<_, _> = extension
        .into_iter()
        .map(|(key, value)| (key.to_owned(), value))
        .collect();
    Field::new(name, DataType::Binary, true).with_metadata(extension)
}

/// The form in which a session gets its rows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Encoding {
    /// In the engine's own types.
    Internal,
    Arrow {
        keeps_srids: bool,
    },
}

impl Encoding {
    pub(super) fn of(session: &Session) -> Self {
        match session.is_postgres || session.destination.is_some() {
            true => Self::Internal,
            false => Self::Arrow {
                keeps_srids: session.keeps_srids,
            },
        }
    }

    pub(super) fn convert(
        self,
        batch: RecordBatch,
        columns: &[(String, Typing)],
        schema: &SchemaRef,
    ) -> Result<RecordBatch> {
        match self {
            Self::Internal => Ok(batch),
            Self::Arrow { keeps_srids } => convert(&batch, columns, schema, keeps_srids),
        }
    }
}

fn convert(
    batch: &RecordBatch,
    columns: &[(String, Typing)],
    schema: &SchemaRef,
    keeps_srids: bool,
) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(columns).zip(schema.fields());
    let columns = columns.map(
        |((column, (name, typing)), field)| match ShapeArray::new(column) {
            Ok(_) if field.data_type().is_binary() && keeps_srids && typing.srid.is_none() => {
                geofed_shared::types::convert(column, field.data_type())
            }
            Ok(shapes) if field.data_type().is_binary() => as_wkb(shapes, column.len()),
            _ => export(column, &typing.of, field.data_type())
                .map_err(|error| error.context(format_args!("column {name}"))),
        },
    );
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns.try_collect()?,
        &rows,
    )?)
}

fn as_wkb(shapes: ShapeArray<'_>, rows: usize) -> Result<ArrayRef> {
    let bytes: usize = shapes.iter().flatten().map(<[u8]>::len).sum();
    if bytes > i32::MAX as usize {
        return Err(Error::limit(
            "one batch of the result holds over 2 GB of shapes",
        ));
    }
    let (mut builder, mut wkb) = (BinaryBuilder::with_capacity(rows, bytes), Vec::new());
    for shape in shapes.iter() {
        wkb.clear();
        let written = shape.map(|shape| ewkb::write_iso_wkb(shape, &mut wkb));
        builder.append_option(written.transpose()?.map(|()| &wkb));
    }
    Ok(Arc::new(builder.finish()))
}
