//! Writes a custodian's layers as a GeoPackage, which GDAL and QGIS open too.

use std::path::Path;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Schema};
use geofed_engine::field;
use geofed_formats::GeoPackage;
use geofed_shared::Result;
use geofed_shared::geometry::tree::{Axes, Geometry, Part, Vertex};
use geofed_shared::geometry::{GEOMETRY, Srid};

use super::region::{Kind, Layer, Row};
use crate::cli::output::warnings;

const UTM_56_SOUTH: Srid = Srid(32756);

pub(super) fn write(path: &Path, layers: &[&Layer]) -> Result<()> {
    let file = GeoPackage::create(path)?;
    for layer in layers {
        let rows = batch(layer)?;
        let mut written = file.begin(layer.table, "id", rows.schema_ref(), &warnings())?;
        file.insert(&mut written, &rows)?;
        file.end(&written)?;
    }
    file.commit()
}

fn batch(
    Layer {
        columns,
        kind,
        rows,
        ..
    }: &Layer,
) -> Result<RecordBatch> {
    let shape = |row: &Row| {
        let mut vertices = row
            .vertices
            .iter()
            .map(|xy| Vertex::from_ordinates(*xy, Axes::XY));
        let root = match kind {
            Kind::Point => Part::Point(vertices.next()),
            Kind::LineString => Part::Line(vertices.collect()),
            Kind::Polygon => Part::Polygon(vec![vertices.collect()]),
        };
        Geometry {
            root,
            axes: Axes::XY,
            srid: Srid::UNKNOWN,
        }
        .to_ewkb()
    };
    let texts = (0..columns.len()).map(|at| {
        Arc::new(StringArray::from_iter_values(
            rows.iter().map(|row| &row.texts[at]),
        )) as ArrayRef
    });
    let shapes: ArrayRef = Arc::new(BinaryArray::from_iter_values(rows.iter().map(shape)));
    let fields = columns
        .iter()
        .map(|name| field(name, &DataType::Utf8, None));
    let fields: Vec<_> = fields
        .chain([field("geom", &GEOMETRY, Some(UTM_56_SOUTH))])
        .collect();
    Ok(RecordBatch::try_new(
        Schema::new(fields).into(),
        texts.chain([shapes]).collect(),
    )?)
}
