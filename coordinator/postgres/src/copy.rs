//! Rows as `COPY` writes them: as text, as CSV or in binary.

use bytes::{BufMut, BytesMut};
use geofed_shared::{Result, SqlState};
use geofed_sql::{CopyFormat, CopyOptions};
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse, MESSAGE_TYPE_BYTE_COPY_DATA};

use crate::connection::Connection;
use crate::cursor::Cursor;
use crate::rows::{Formats, write_message};

/// The signature, no flags, and no extension of the header.
pub(crate) const BINARY_HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
const BINARY_TRAILER: &[u8] = b"\xff\xff";

impl Connection {
    /// Counts the rows.
    pub(crate) async fn copy(&mut self, cursor: &mut Cursor, options: &CopyOptions) -> Result<u64> {
        let (columns, is_binary) = (
            self.columns(cursor).await?,
            options.format == CopyFormat::Binary,
        );
        if let Some(name) = options
            .forced
            .iter()
            .find(|name| *name != "*" && !columns.names().any(|own| own == *name))
        {
            return Err(
                SqlState::UNDEFINED_COLUMN.error(format!("column \"{name}\" does not exist"))
            );
        }
        let forced: Vec<bool> = columns
            .names()
            .map(|own| options.forced.iter().any(|name| name == "*" || name == own))
            .collect();
        let (width, formats, mut value) = (columns.len(), Formats::all(true), BytesMut::new());
        self.out.send(CopyOutResponse::new(
            is_binary.into(),
            width as i16,
            vec![is_binary.into(); width],
        ))?;
        if options.has_header {
            let mut line = BytesMut::new();
            for (at, name) in columns.names().enumerate() {
                write_field(Some(name.as_bytes()), at, width, false, options, &mut line);
            }
            line.put_u8(b'\n');
            self.out.send(CopyData::new(line.freeze()))?;
        }
        // Clients expect the header in one message with what follows it.
        let mut header = if is_binary { BINARY_HEADER } else { &[] };
        let count = self.read(cursor, u64::MAX, |batch, row, out| {
            write_message(MESSAGE_TYPE_BYTE_COPY_DATA, out, |out| {
                if is_binary {
                    out.put_slice(std::mem::take(&mut header));
                    return batch.write_tuple(row, &formats, out);
                }
                for (at, &is_forced) in forced.iter().enumerate() {
                    value.clear();
                    let written = (!batch.is_null(at, row))
                        .then(|| batch.write_value(at, row, false, &mut value))
                        .transpose()?;
                    write_field(
                        written.map(|()| &value[..]),
                        at,
                        width,
                        is_forced,
                        options,
                        out,
                    );
                }
                out.put_u8(b'\n');
                Ok(())
            })
        });
        let count = count.await?;
        if is_binary {
            self.out
                .send(CopyData::new([header, BINARY_TRAILER].concat().into()))?;
        }
        self.out.send(CopyDone::new()).map(|()| count)
    }
}

/// `at` is its position among so many fields.
fn write_field(
    text: Option<&[u8]>,
    at: usize,
    width: usize,
    is_forced: bool,
    options: &CopyOptions,
    out: &mut BytesMut,
) {
    let CopyOptions {
        format,
        delimiter,
        quote,
        escape,
        ref null,
        ..
    } = *options;
    out.extend((at > 0).then_some(delimiter));
    let is_special = |byte: &u8| [delimiter, quote, b'\n', b'\r'].contains(byte);
    match text {
        None => out.put_slice(null.as_bytes()),
        Some(text) if format == CopyFormat::Text => {
            for &byte in text {
                match byte {
                    8..=13 => out.put_slice(&[b'\\', b"btnvfr"[usize::from(byte - 8)]]),
                    _ if byte == b'\\' || byte == delimiter => out.put_slice(&[b'\\', byte]),
                    _ => out.put_u8(byte),
                }
            }
        }
        // A line of `\.` alone would end the data.
        Some(text)
            if is_forced
                || text == null.as_bytes()
                || text.iter().any(is_special)
                || width == 1 && text == b"\\." =>
        {
            out.put_u8(quote);
            for &byte in text {
                out.extend((byte == quote || byte == escape).then_some(escape));
                out.put_u8(byte);
            }
            out.put_u8(quote);
        }
        Some(text) => out.put_slice(text),
    }
}
