//! CSV as PostgreSQL writes it: NULL is nothing, and the empty string is `""`. Shapes are WKT.

use std::borrow::Cow;
use std::io::{self, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use geofed_shared::protocol::v1::DatumKind;
use geofed_shared::serving::printable;

use crate::cell::Cells;
use crate::{Bytes, Encoder, Fault};

pub(crate) struct Csv {
    /// Taken when it is written.
    header: Option<Vec<String>>,
    guard_formulas: bool,
    is_terminal: bool,
}

impl Csv {
    pub(crate) fn new(schema: &Schema, guard_formulas: bool, is_terminal: bool) -> Self {
        Self {
            header: Some(
                schema
                    .fields()
                    .iter()
                    .map(|field| field.name().clone())
                    .collect(),
            ),
            guard_formulas,
            is_terminal,
        }
    }

    fn shown<'a>(&self, text: &'a str) -> Cow<'a, str> {
        if self.is_terminal {
            printable(text)
        } else {
            text.into()
        }
    }

    fn begin(&mut self, out: &mut Bytes) -> io::Result<()> {
        let Some(names) = self.header.take() else {
            return Ok(());
        };
        for (position, name) in names.iter().enumerate() {
            field(position, Some(&self.shown(name)), self.guard_formulas, out)?;
        }
        out.write_all(b"\n")
    }
}

impl Encoder for Csv {
    fn write(&mut self, batch: &RecordBatch, out: &mut Bytes) -> Result<(), Fault> {
        self.begin(out)?;
        let columns = Cells::of(batch)?;
        for row in 0..batch.num_rows() {
            for (position, cells) in columns.iter().enumerate() {
                let guard = self.guard_formulas && cells.kind == DatumKind::Text;
                let text = cells.text(row)?;
                let text = text.as_deref().map(|text| self.shown(text));
                field(position, text.as_deref(), guard, out)?;
            }
            out.write_all(b"\n")?;
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Bytes) -> Result<(), Fault> {
        Ok(self.begin(out)?)
    }
}

fn field(position: usize, text: Option<&str>, guard: bool, out: &mut Bytes) -> io::Result<()> {
    if position > 0 {
        out.write_all(b",")?;
    }
    let Some(text) = text else {
        return Ok(());
    };
    let apostrophe = if guard && is_formula(text) { "'" } else { "" };
    // Some spreadsheets split at semicolons and tabs too, which would start a new cell.
    if text.is_empty() || text.contains([',', '"', '\n', '\r', ';', '\t']) {
        write!(out, "\"{apostrophe}{}\"", text.replace('"', "\"\""))
    } else {
        write!(out, "{apostrophe}{text}")
    }
}

fn is_formula(text: &str) -> bool {
    let signed_number = text.parse::<f64>().is_ok_and(f64::is_finite);
    text.starts_with(['\t', '\r'])
        || (text.trim_start().starts_with(['=', '+', '-', '@']) && !signed_number)
}
