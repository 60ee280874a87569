//! The description of a result's columns, and its values as text or in binary.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use bytes::{BufMut, BytesMut};
use geofed_engine::Header;
use geofed_shared::types::time::Zone;
use geofed_shared::types::{Column, Datum, Declared, Type, convert, text};
use geofed_shared::{Error, Result};
use geofed_system::types::{TypeEntry, packed_modifier};
use pgwire::messages::data::{FieldDescription, MESSAGE_TYPE_BYTE_DATA_ROW, RowDescription};

use crate::{binary, violation};

/// A row of this size takes about a millisecond to write as text.
const HUGE_ROW_BYTES: usize = 256 << 10;

/// Whether each value is binary. One entry stands for all, and none for text.
#[derive(Clone, Default)]
pub(crate) struct Formats(Vec<bool>);

impl Formats {
    pub(crate) fn new(codes: Vec<i16>, values: usize) -> Result<Self> {
        match codes.iter().all(|code| matches!(code, 0 | 1))
            && (codes.len() <= 1 || codes.len() == values)
        {
            true => Ok(Self(codes.into_iter().map(|code| code == 1).collect())),
            false => Err(violation(format!(
                "the message has no format of 0 or 1 for each of {values} values"
            ))),
        }
    }

    pub(crate) fn all(are_binary: bool) -> Self {
        Self(vec![are_binary])
    }

    pub(crate) fn is_binary(&self, at: usize) -> bool {
        self.0.get(at).or(self.0.first()) == Some(&true)
    }
}

#[derive(Clone)]
pub(crate) struct Columns(Arc<[FieldDescription]>);

impl Columns {
    pub(crate) fn of(header: &Header) -> Self {
        let field = |(name, typing): &(String, geofed_sql::Typing)| {
            let (entry, modifier) = (
                TypeEntry::of(&typing.of),
                packed_modifier(&Declared {
                    of: typing.of.clone(),
                    modifier: typing.modifier,
                }),
            );
            let (table, column) = typing
                .origin
                .filter(|origin| origin.table != 0)
                .map_or((0, 0), |origin| (origin.table as i32, origin.column));
            FieldDescription::new(
                name.replace('\0', ""),
                table,
                column,
                entry.oid,
                entry.length,
                modifier,
                0,
            )
        };
        Self(header.columns.iter().map(field).collect())
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|field| &*field.name)
    }

    pub(crate) fn has_types_of(&self, other: &Self) -> bool {
        self.0
            .iter()
            .map(|field| field.type_id)
            .eq(other.0.iter().map(|field| field.type_id))
    }

    pub(crate) fn description(&self, formats: &Formats) -> RowDescription {
        let field = |(at, own): (usize, &FieldDescription)| {
            FieldDescription::new(
                own.name.clone(),
                own.table_id,
                own.column_id,
                own.type_id,
                own.type_size,
                own.type_modifier,
                formats.is_binary(at).into(),
            )
        };
        RowDescription::new(self.0.iter().enumerate().map(field).collect())
    }
}

pub(crate) struct Batch {
    /// Each with its type, and whether it holds the text that a site gave for a value of that type.
    columns: Vec<(Column, Type, bool)>,
    zone: Zone,
    /// Whether one row takes too long to write on a thread that does I/O.
    pub(crate) has_huge_rows: bool,
    pub(crate) unread: Range<usize>,
}

impl Batch {
    pub(crate) fn new(rows: &RecordBatch, header: &Header) -> Result<Self> {
        if rows.num_columns() > i16::MAX as usize {
            return Err(Error::limit("the result has too many columns"));
        }
        let columns = rows
            .columns()
            .iter()
            .zip(&header.columns)
            .map(|(array, (_, typing))| match &typing.of {
                Type::Arrow(_) => Ok((
                    Column::new(&convert(array, &DataType::Utf8)?)?,
                    Type::Text,
                    false,
                )),
                of => Ok((
                    Column::new(array)?,
                    of.clone(),
                    *array.data_type() == DataType::Utf8 && of.data_type() != DataType::Utf8,
                )),
            });
        let sizes = rows.columns().iter();
        let sizes = sizes.filter_map(|array| array.to_data().get_slice_memory_size().ok());
        Ok(Self {
            columns: columns.collect::<Result<_>>()?,
            has_huge_rows: sizes.sum::<usize>() > HUGE_ROW_BYTES * rows.num_rows(),
            zone: header.database.settings.zone.clone(),
            unread: 0..rows.num_rows(),
        })
    }

    pub(crate) fn width(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn is_null(&self, column: usize, row: usize) -> bool {
        self.columns[column].0.is_null(row)
    }

    fn value(&self, column: usize, row: usize) -> Result<Datum> {
        match &self.columns[column] {
            (values, of, true) if !values.is_null(row) => {
                text::parse(values.text(row).unwrap_or_default(), of, &self.zone)
            }
            (values, ..) => Ok(values.get(row)),
        }
    }

    pub(crate) fn values(&self, row: usize) -> Result<Vec<(Datum, Type)>> {
        (0..self.width())
            .map(|column| Ok((self.value(column, row)?, self.columns[column].1.clone())))
            .collect()
    }

    /// The value is not NULL.
    pub(crate) fn write_value(
        &self,
        column: usize,
        row: usize,
        is_binary: bool,
        out: &mut BytesMut,
    ) -> Result<()> {
        let (values, of, _) = &self.columns[column];
        match (values.text(row), values.bytes(row), is_binary) {
            (Some(text), _, _)
                if of.is_string() || !is_binary && !of.contains(&|of| *of == Type::TimestampTz) =>
            {
                out.put_slice(text.as_bytes())
            }
            (_, Some(bytes), true)
                if matches!(of, Type::Bytea | Type::Geometry | Type::Geography) =>
            {
                out.put_slice(bytes)
            }
            (_, Some(shape), false) if of.space().is_some() => write_hex(shape, out),
            (.., true) => binary::write(&self.value(column, row)?, of, out)?,
            (.., false) => match self.value(column, row)? {
                Datum::Int(number) if of.is_integer() => {
                    write!(out.writer(), "{number}").map_err(Error::internal)?
                }
                value => out.put_slice(text::print(&value, of, &self.zone)?.as_bytes()),
            },
        }
        Ok(())
    }

    /// The count of values and then each with its length, as a `DataRow` and a binary `COPY` both have them.
    pub(crate) fn write_tuple(
        &self,
        row: usize,
        formats: &Formats,
        out: &mut BytesMut,
    ) -> Result<()> {
        out.put_i16(self.width() as i16);
        (0..self.width()).try_for_each(|column| match self.is_null(column, row) {
            true => binary::write_null(out),
            false => binary::with_length(0, out, |out| {
                self.write_value(column, row, formats.is_binary(column), out)
            }),
        })
    }

    /// It writes in place, where `pgwire`'s `DataRow` would copy each row.
    pub(crate) fn write_row(
        &self,
        row: usize,
        formats: &Formats,
        out: &mut BytesMut,
    ) -> Result<()> {
        write_message(MESSAGE_TYPE_BYTE_DATA_ROW, out, |out| {
            self.write_tuple(row, formats, out)
        })
    }
}

pub(crate) fn write_message(
    kind: u8,
    out: &mut BytesMut,
    body: impl FnOnce(&mut BytesMut) -> Result<()>,
) -> Result<()> {
    out.put_u8(kind);
    binary::with_length(size_of::<i32>(), out, body)
}

fn write_hex(bytes: &[u8], out: &mut BytesMut) {
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    for (digits, byte) in out[start..].as_chunks_mut().0.iter_mut().zip(bytes) {
        *digits =
            [byte >> 4, byte & 15].map(|digit| digit + if digit < 10 { b'0' } else { b'A' - 10 });
    }
}
