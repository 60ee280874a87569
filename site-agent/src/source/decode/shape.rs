//! Reads a stored shape as EWKB, and holds it to what its column declares.

use std::sync::Arc;

use arrow::array::{ArrayRef, LargeBinaryArray, NullBufferBuilder};
use arrow::buffer::OffsetBuffer;
use geofed_shared::geometry::{Space, Srid, ewkb};
use geofed_shared::{Error, ErrorKind, Result};

use super::BATCH_BYTES;
use super::value::float;
use crate::source::config::Curves;
use crate::source::database::{Cell, Row};
use crate::source::relation::{Encoding, Relation, ShapeType};
use crate::source::sql::Fields;
use crate::source::stored::ShapeDefinition;

pub(crate) struct ShapeDecoder {
    pub(super) field: usize,
    y_field: usize,
    encoding: Encoding,
    srid: Option<Srid>,
    shape_type: ShapeType,
    pub(in crate::source) curves: Curves,
}

impl ShapeDecoder {
    /// Adds the columns that hold the shape to `fields`.
    pub(crate) fn new(
        relation: &Relation,
        shape: &ShapeDefinition,
        fields: &mut Fields,
    ) -> Result<Self> {
        let stored = &shape.stored;
        let mut decoder = Self::of_field(0, stored.encoding, stored.srid, stored.shape_type);
        decoder.curves = shape.curves;
        for (field, holder) in [&mut decoder.field, &mut decoder.y_field]
            .into_iter()
            .zip(&shape.holders)
        {
            *field = fields.position(&relation.column(holder)?.read);
        }
        Ok(decoder)
    }

    pub(in crate::source) fn of_field(
        field: usize,
        encoding: Encoding,
        srid: Option<Srid>,
        shape_type: ShapeType,
    ) -> Self {
        Self {
            field,
            y_field: field,
            encoding,
            srid,
            shape_type,
            curves: Curves::Refuse,
        }
    }

    /// Appends the row's shape to `out`, or returns false if it is NULL.
    pub(crate) fn decode(&self, row: &dyn Row, out: &mut Vec<u8>) -> Result<bool> {
        let (start, srid) = (out.len(), self.srid.unwrap_or(Srid::UNKNOWN));
        match (self.encoding, row.cell(self.field)) {
            (_, Cell::Null) => return Ok(false),
            (Encoding::Xy, x) => return point(x, row.cell(self.y_field), srid, out),
            (Encoding::Native(unpack), Cell::Bytes(blob)) => {
                let (wkb, srid) = unpack(blob, srid)?;
                self.append(&wkb, |wkb| ewkb::with_srid(wkb, srid, out))?
            }
            (Encoding::Point(unpack), Cell::Bytes(point)) => unpack(point, srid, out)?,
            // Text has no NULL in the files that plain tables are often loaded from.
            (Encoding::Wkb | Encoding::Wkt, Cell::Text([])) => return Ok(false),
            (Encoding::Wkb, Cell::Bytes(wkb)) => {
                self.append(wkb, |wkb| ewkb::normalize(wkb, srid, out))?
            }
            (Encoding::Wkb, Cell::Text(digits)) => {
                let wkb = ewkb::from_hex(digits).ok_or_else(no_shape)?;
                self.append(&wkb, |wkb| ewkb::normalize(wkb, srid, out))?
            }
            (Encoding::Wkt, text) => {
                out.extend(ewkb::from_wkt(&text.text().ok_or_else(no_shape)?, srid)?)
            }
            _ => return Err(no_shape()),
        }
        self.check(&out[start..])?;
        Ok(true)
    }

    /// `write` refuses curves, and then leaves its output as it was.
    fn append(&self, wkb: &[u8], mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        match write(wkb) {
            Err(error) if error.kind == ErrorKind::Unsupported => {
                let lines = ewkb::without_curves(wkb)?;
                match self.curves {
                    Curves::Lines => write(&lines),
                    Curves::Refuse => Err(Error::bad_data(
                        "the shape has curves: set `curves = \"lines\"` for it in the agent's config, \
                         and they are turned into lines as ST_CurveToLine does",
                    )),
                }
            }
            outcome => outcome,
        }
    }

    /// The planner relies on the declared SRID and type, and few databases enforce them.
    fn check(&self, shape: &[u8]) -> Result<()> {
        let own = ewkb::srid(shape)?;
        if let Some(declared) = self.srid.filter(|declared| *declared != own) {
            return Err(Error::bad_data(format!(
                "the shape has SRID {own}, but its column is declared with SRID {declared}"
            )));
        }
        let own = ShapeType::from_code(shape.get(1).copied().unwrap_or_default().into());
        if !self.shape_type.admits(own) && !ewkb::bbox(shape, Space::Plane)?.is_empty() {
            return Err(Error::bad_data(format!(
                "the shape is a {}, but its column is declared as {}: mend it, or set `type = \"geometry\"` in the agent's config",
                own.name(),
                self.shape_type.name()
            )));
        }
        Ok(())
    }
}

fn no_shape() -> Error {
    Error::bad_data("the value is not a shape")
}

fn point(x: Cell, y: Cell, srid: Srid, out: &mut Vec<u8>) -> Result<bool> {
    if [x, y]
        .iter()
        .any(|cell| matches!(cell, Cell::Null | Cell::Text([])))
    {
        return Ok(false);
    }
    match (float(x), float(y)) {
        (Some(x), Some(y)) if x.is_finite() && y.is_finite() => ewkb::write_point(x, y, srid, out),
        _ => {
            return Err(Error::bad_data(
                "a coordinate is NaN, infinite or not a number",
            ));
        }
    }
    Ok(true)
}

/// Decodes straight into the buffers of a geometry array.
pub(crate) struct ShapeBuilder {
    pub decoder: ShapeDecoder,
    bytes: Vec<u8>,
    offsets: Vec<i64>,
    nulls: NullBufferBuilder,
}

impl ShapeBuilder {
    pub(crate) fn new(decoder: ShapeDecoder) -> Self {
        Self {
            decoder,
            bytes: Vec::new(),
            offsets: vec![0],
            nulls: NullBufferBuilder::new(0),
        }
    }

    /// Gives the bytes that it added.
    pub(crate) fn push(&mut self, row: &dyn Row) -> Result<usize> {
        let start = self.bytes.len();
        // A batch that has come this far will likely fill up, and each doubling would copy it.
        if start > BATCH_BYTES / 16 {
            self.bytes
                .reserve_exact((BATCH_BYTES + BATCH_BYTES / 8).saturating_sub(start));
        }
        self.nulls
            .append(self.decoder.decode(row, &mut self.bytes)?);
        self.offsets.push(self.bytes.len() as i64);
        Ok(self.bytes.len() - start)
    }

    pub(crate) fn finish(&mut self) -> Result<ArrayRef> {
        let offsets = OffsetBuffer::new(std::mem::replace(&mut self.offsets, vec![0]).into());
        let bytes = std::mem::take(&mut self.bytes);
        Ok(Arc::new(LargeBinaryArray::try_new(
            offsets,
            bytes.into(),
            self.nulls.finish(),
        )?))
    }
}
