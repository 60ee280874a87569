//! Rows as bytes, just as the database gave them.

use crate::source::database::{Cell, Row};

/// Cells one after another, each a tag, a length and that many bytes.
#[derive(Default)]
pub(super) struct Record(pub Vec<u8>);

impl Record {
    pub(super) fn extend(&mut self, row: &dyn Row, fields: usize) {
        (0..fields).for_each(|field| self.push(row.cell(field)));
    }

    pub(super) fn push(&mut self, cell: Cell) {
        let mut put = |tag: u8, bytes: &[u8]| {
            self.0.push(tag);
            self.0.extend((bytes.len() as u32).to_ne_bytes());
            self.0.extend(bytes);
        };
        match cell {
            Cell::Null => put(b'-', &[]),
            Cell::Int(value) => put(b'i', &value.to_ne_bytes()),
            Cell::Float(value) => put(b'f', &value.to_ne_bytes()),
            Cell::Text(bytes) => put(b't', bytes),
            Cell::Bytes(bytes) => put(b'b', bytes),
            Cell::Date(days) => put(b'd', &days.to_ne_bytes()),
            Cell::Timestamp(micros) => put(b's', &micros.to_ne_bytes()),
        }
    }

    pub(super) fn cells(&self) -> Vec<Cell<'_>> {
        let mut rest = self.0.as_slice();
        let next = || {
            let (&[tag, length @ ..], after) = rest.split_first_chunk::<5>()?;
            let bytes;
            (bytes, rest) = after.split_at_checked(u32::from_ne_bytes(length) as usize)?;
            Some(match tag {
                b'i' => Cell::Int(i128::from_ne_bytes(bytes.try_into().ok()?)),
                b'f' => Cell::Float(f64::from_ne_bytes(bytes.try_into().ok()?)),
                b't' => Cell::Text(bytes),
                b'b' => Cell::Bytes(bytes),
                b'd' => Cell::Date(i64::from_ne_bytes(bytes.try_into().ok()?)),
                b's' => Cell::Timestamp(i64::from_ne_bytes(bytes.try_into().ok()?)),
                _ => Cell::Null,
            })
        };
        std::iter::from_fn(next).collect()
    }
}
