//! JSON, newline-delimited JSON and GeoJSON. In all three a shape is a GeoJSON geometry.

use std::io::{self, Write};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use geofed_shared::crs::Transform;
use geofed_shared::geometry::tree::Geometry;
use geofed_shared::geometry::{Srid, ewkb};
use geofed_shared::protocol::v1::DatumKind;
use geofed_shared::{Error, Result};

use crate::cell::{Cells, is_number};
use crate::{Bytes, Encoder, Fault, distinct_names};
use geofed_engine::column::Shapes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Layout {
    Array,
    Lines,
    /// A FeatureCollection, whose geometry is the first column of shapes.
    Features,
}

pub(crate) struct Json {
    layout: Layout,
    names: Vec<String>,
    /// For each column, the way to WGS 84, if it holds the shapes of features.
    transforms: Vec<Option<(Srid, Result<Transform>)>>,
    geometry: Option<usize>,
    rows: usize,
}

impl Json {
    pub(crate) fn new(schema: &Schema, layout: Layout) -> Result<Self> {
        let mut json = Self {
            layout,
            names: distinct_names(schema, str::to_owned),
            transforms: Vec::new(),
            geometry: None,
            rows: 0,
        };
        for (position, field) in schema.fields().iter().enumerate() {
            let srid = Shapes::of(field)?
                .filter(|_| layout == Layout::Features)
                .map(|shapes| shapes.srid);
            json.geometry = json.geometry.or(srid.map(|_| position));
            let transform = |srid| match srid {
                Srid::UNKNOWN => Err(Error::invalid(format_args!(
                    "GeoJSON is in WGS 84, but column {} has no CRS; give it one with ST_SetSRID",
                    field.name()
                ))),
                _ => Transform::new(srid, Srid::WGS84),
            };
            json.transforms
                .push(srid.map(|srid| (srid, transform(srid))));
        }
        Ok(json)
    }

    fn opening(&self) -> &'static str {
        match self.layout {
            Layout::Array => "[",
            Layout::Lines => "",
            Layout::Features => r#"{"type":"FeatureCollection","features":["#,
        }
    }

    fn object(&self, columns: &[Cells], row: usize, out: &mut Bytes) -> Result<(), Fault> {
        out.write_all(b"{")?;
        let members = (0..columns.len()).filter(|position| Some(*position) != self.geometry);
        for (written, position) in members.enumerate() {
            out.write_all(if written > 0 { b"," } else { b"" })?;
            string(&self.names[position], out)?;
            out.write_all(b":")?;
            self.member(columns, position, row, out)?;
        }
        Ok(out.write_all(b"}")?)
    }

    fn member(
        &self,
        columns: &[Cells],
        position: usize,
        row: usize,
        out: &mut Bytes,
    ) -> Result<(), Fault> {
        let cells = &columns[position];
        match &self.transforms[position] {
            Some((srid, transform)) if !cells.is_null(row) => {
                let mut located = Vec::new();
                ewkb::normalize(cells.wkb(row)?, *srid, &mut located)?;
                let mut shape =
                    Geometry::read(&transform.as_ref().map_err(Error::clone)?.ewkb(&located)?)?;
                shape.root.follow_right_hand_rule();
                geometry(&shape.to_ewkb(), out)
            }
            _ => value(cells, row, out),
        }
    }
}

impl Encoder for Json {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        let columns = Cells::of(batch)?;
        for row in 0..batch.num_rows() {
            if self.layout != Layout::Lines {
                writeln!(out, "{}", if self.rows == 0 { self.opening() } else { "," })?;
            }
            if self.layout == Layout::Features {
                out.write_all(br#"{"type":"Feature","geometry":"#)?;
                match self.geometry {
                    Some(position) => self.member(&columns, position, row, out)?,
                    None => out.write_all(b"null")?,
                }
                out.write_all(br#","properties":"#)?;
            }
            self.object(&columns, row, out)?;
            out.write_all(match self.layout {
                Layout::Array => b"",
                Layout::Lines => b"\n",
                Layout::Features => b"}",
            })?;
            self.rows += 1;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        let before = if self.rows == 0 { self.opening() } else { "\n" };
        match self.layout {
            Layout::Array => writeln!(out, "{before}]")?,
            Layout::Lines => {}
            Layout::Features => writeln!(out, "{before}]}}")?,
        }
        Ok(())
    }
}

fn value(cells: &Cells, row: usize, out: &mut Bytes) -> Result<(), Fault> {
    if cells.is_null(row) {
        return Ok(out.write_all(b"null")?);
    }
    if cells.is_shape() {
        return geometry(cells.wkb(row)?, out);
    }
    if let DataType::List(item) = cells.array.data_type() {
        return list(item, &cells.array.as_list::<i32>().value(row), out);
    }
    let text = cells.text(row)?.unwrap_or_default();
    // JSON has no number for NaN and the infinities, which end in a letter.
    let finite = is_number(cells.kind) && text.ends_with(|c: char| c.is_ascii_digit());
    if finite || cells.kind == DatumKind::Boolean {
        Ok(out.write_all(text.as_bytes())?)
    } else {
        Ok(string(&text, out)?)
    }
}

fn list(item: &Field, items: &dyn arrow::array::Array, out: &mut Bytes) -> Result<(), Fault> {
    let cells = Cells::new(item, items)?;
    out.write_all(b"[")?;
    for position in 0..items.len() {
        out.write_all(if position > 0 { b"," } else { b"" })?;
        value(&cells, position, out)?;
    }
    Ok(out.write_all(b"]")?)
}

fn geometry(wkb: &[u8], out: &mut Bytes) -> Result<(), Fault> {
    Ok(out.write_all(ewkb::to_geojson(&ewkb::to_iso_wkb(wkb)?)?.as_bytes())?)
}

fn string(text: &str, out: &mut Bytes) -> io::Result<()> {
    Ok(serde_json::to_writer(out, text)?)
}
