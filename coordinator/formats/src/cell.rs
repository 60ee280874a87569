//! A column's values as text.

use std::fmt::Write;

use arrow::array::{Array, AsArray, BinaryArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{Date32Type, Field, TimestampMicrosecondType};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use geofed_shared::geometry::ewkb;
use geofed_shared::protocol::v1::DatumKind;
use geofed_shared::{Error, Result};

use geofed_engine::column;

const OPTIONS: FormatOptions = FormatOptions::new().with_null("NULL");

pub struct Cells<'a> {
    pub kind: DatumKind,
    pub array: &'a dyn Array,
    nulls: Option<NullBuffer>,
    formatter: ArrayFormatter<'a>,
}

impl<'a> Cells<'a> {
    pub fn new(field: &Field, array: &'a dyn Array) -> Result<Self> {
        let (kind, nulls) = (column::describe(field).kind(), array.logical_nulls());
        Ok(Self {
            kind,
            array,
            nulls,
            formatter: ArrayFormatter::try_new(array, &OPTIONS)?,
        })
    }

    pub fn of(batch: &'a RecordBatch) -> Result<Vec<Self>> {
        let columns = batch.schema_ref().fields().iter().zip(batch.columns());
        columns
            .map(|(field, array)| Self::new(field, array))
            .collect()
    }

    pub fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    pub fn is_shape(&self) -> bool {
        matches!(self.kind, DatumKind::Geometry | DatumKind::Geography)
    }

    pub fn wkb(&self, row: usize) -> Result<&'a [u8]> {
        let shapes: Option<&BinaryArray> = self.array.as_binary_opt();
        shapes
            .map(|shapes| shapes.value(row))
            .ok_or_else(|| Error::internal("a shape is not Binary"))
    }

    /// Shapes as WKT, and bytes as PostgreSQL prints them. `None` is NULL.
    pub fn text(&self, row: usize) -> Result<Option<String>> {
        if self.is_null(row) {
            return Ok(None);
        }
        if self.is_shape() {
            return ewkb::to_wkt(self.wkb(row)?).map(Some);
        }
        if let Some(infinity) = self.infinity(row) {
            return Ok(Some(infinity.to_owned()));
        }
        let mut text = String::from(if self.kind == DatumKind::Binary {
            r"\x"
        } else {
            ""
        });
        self.formatter
            .value(row)
            .write(&mut text as &mut dyn Write)?;
        Ok(Some(text))
    }

    /// The greatest and the least date or timestamp stand for PostgreSQL's infinities.
    fn infinity(&self, row: usize) -> Option<&'static str> {
        let (is_greatest, is_least) = match self.array.as_primitive_opt::<Date32Type>() {
            Some(dates) => (dates.value(row) == i32::MAX, dates.value(row) == i32::MIN),
            None => self
                .array
                .as_primitive_opt::<TimestampMicrosecondType>()
                .map(|times| (times.value(row) == i64::MAX, times.value(row) == i64::MIN))?,
        };
        is_greatest
            .then_some("infinity")
            .or(is_least.then_some("-infinity"))
    }
}

pub fn is_number(kind: DatumKind) -> bool {
    matches!(
        kind,
        DatumKind::Integer | DatumKind::Real | DatumKind::Decimal
    )
}
