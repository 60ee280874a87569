//! An answer as a table for people to read.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;

use crate::cell::{Cells, is_number};
use crate::{Bytes, Encoder, Fault, Grid};
use geofed_engine::column;
use geofed_shared::serving::count;

/// Rows are held back this many at a time, to find the columns' widths.
const PAGE: usize = 1000;

/// How much of a shape, or of bytes, is shown.
const SHAPE_CHARACTERS: usize = 48;

pub(crate) struct Table {
    grid: Grid,
    rows: usize,
}

impl Table {
    pub(crate) fn new(schema: &Schema) -> Self {
        let columns = schema.fields().iter().map(|field| {
            (
                field.name().as_str(),
                is_number(column::describe(field).kind()),
            )
        });
        Self {
            grid: Grid::new(columns),
            rows: 0,
        }
    }
}

impl Encoder for Table {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        let columns = Cells::of(batch)?;
        for row in 0..batch.num_rows() {
            let cells = columns.iter().map(|cells| shown(cells, row));
            self.grid.push(cells.collect::<Result<Vec<_>, Fault>>()?);
        }
        self.rows += batch.num_rows();
        if self.grid.waiting() >= PAGE {
            self.grid.flush(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        self.grid.flush(out)?;
        Ok(writeln!(out, "({})", count(self.rows, "row"))?)
    }
}

fn shown(cells: &Cells, row: usize) -> Result<String, Fault> {
    let mut text = cells.text(row)?.unwrap_or_else(|| "NULL".to_owned());
    if cells.array.data_type().is_binary() && text.len() > SHAPE_CHARACTERS {
        text.replace_range(text.floor_char_boundary(SHAPE_CHARACTERS - 1).., "…");
    }
    Ok(text)
}

/// Each row as a list of its columns' names and whole values.
#[derive(Default)]
pub(crate) struct Expanded {
    rows: usize,
}

impl Encoder for Expanded {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        let columns = Cells::of(batch)?;
        for row in 0..batch.num_rows() {
            self.rows += 1;
            let mut grid = Grid::new([(format!("row {}", self.rows).as_str(), false), ("", false)]);
            for (field, cells) in batch.schema_ref().fields().iter().zip(&columns) {
                grid.push([field.name(), cells.text(row)?.as_deref().unwrap_or("NULL")]);
            }
            grid.flush(out)?;
            writeln!(out)?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        Ok(writeln!(out, "({})", count(self.rows, "row"))?)
    }
}
