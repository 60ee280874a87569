//! `COPY … FROM STDIN`: takes the client's data whole, and then reads its rows as text, CSV or binary.

use arrow::array::RecordBatch;
use bytes::Buf;
use geofed_engine::STAGED;
use geofed_shared::serving::compute;
use geofed_shared::types::time::Zone;
use geofed_shared::types::{Datum, Type, text, to_array};
use geofed_shared::{Error, ErrorKind, Result, SqlState};
use geofed_sql::{CopyFormat, CopyOptions};
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::copy::CopyInResponse;

use crate::connection::Connection;
use crate::copy::BINARY_HEADER;
use crate::wire::not_utf8;
use crate::{binary, violation};

const BATCH_ROWS: usize = 8192;

/// `None` is NULL.
type Fields = Vec<Option<Vec<u8>>>;

impl Connection {
    /// Counts the rows.
    pub(crate) async fn copy_in(
        &mut self,
        table: &str,
        columns: &[String],
        options: &CopyOptions,
    ) -> Result<u64> {
        let (engine, query) = (self.server().engine.clone(), self.query(Vec::new())?);
        let mut staging = query.session.temporary.clone();
        let types = engine.stage(&mut staging, table, columns)?;
        let is_binary = options.format == CopyFormat::Binary;
        self.out.send(CopyInResponse::new(
            is_binary.into(),
            types.len() as i16,
            vec![is_binary.into(); types.len()],
        ))?;
        self.out.flush().await?;

        let (mut data, held) = (Vec::new(), engine.reservation(&mut staging)?);
        loop {
            match self.receive().await? {
                Frontend::CopyData(piece) => {
                    held.try_grow(piece.data.len())
                        .map_err(|cause| Error::limit(cause.message()))?;
                    data.extend_from_slice(&piece.data);
                }
                Frontend::CopyDone(_) => break,
                Frontend::CopyFail(failure) => {
                    return Err(Error::new(
                        ErrorKind::Cancelled,
                        format!("COPY from stdin failed: {}", failure.message),
                    ));
                }
                Frontend::Flush(_) | Frontend::Sync(_) => {}
                _ => return Err(violation("a message has no place in a COPY")),
            }
        }
        let mut rows = Rows::new(&data, options)
            .map_err(|error| error.context(format_args!("COPY {table}")))?;
        while !rows.rest.is_empty() {
            let batch = compute(|| rows.batch(&types, &query.session.settings.zone));
            let batch = batch
                .map_err(|error| error.context(format_args!("COPY {table}, line {}", rows.line)))?;
            engine.load(&mut staging, STAGED, &batch)?;
            tokio::task::yield_now().await;
        }
        drop((data, held));
        let changed = engine.insert_staged(table, columns, staging, query).await?;
        self.keep(changed.temporary).map(|()| changed.rows)
    }
}

struct Rows<'a> {
    rest: &'a [u8],
    options: &'a CopyOptions,
    /// That of the last row, with a row of several lines as one.
    line: u64,
}

fn malformed(cause: &str) -> Error {
    SqlState::BAD_COPY_FILE_FORMAT.error(cause)
}

impl<'a> Rows<'a> {
    fn new(data: &'a [u8], options: &'a CopyOptions) -> Result<Self> {
        let mut rows = Self {
            rest: data,
            options,
            line: 0,
        };
        if options.format == CopyFormat::Binary {
            rows.rest = data
                .strip_prefix(BINARY_HEADER)
                .ok_or_else(|| malformed("COPY file signature not recognized"))?;
        } else if options.has_header {
            rows.next()?;
        }
        Ok(rows)
    }

    fn batch(&mut self, types: &[(String, Type)], zone: &Zone) -> Result<RecordBatch> {
        let mut columns = vec![Vec::new(); types.len()];
        for _ in 0..BATCH_ROWS {
            let Some(fields) = self.next()? else { break };
            if let Some((name, _)) = types.get(fields.len()) {
                return Err(malformed(&format!("missing data for column \"{name}\"")));
            } else if fields.len() > types.len() {
                return Err(malformed("extra data after last expected column"));
            }
            for ((field, (name, of)), values) in fields.into_iter().zip(types).zip(&mut columns) {
                let value = match field {
                    None => Ok(Datum::Null),
                    Some(bytes) if self.options.format == CopyFormat::Binary => {
                        binary::read(&bytes, of)
                    }
                    Some(bytes) => str::from_utf8(&bytes)
                        .map_err(|_| not_utf8())
                        .and_then(|own| text::parse(own, of, zone)),
                };
                values.push(value.map_err(|error| error.context(format_args!("column {name}")))?);
            }
        }
        let arrays = columns
            .into_iter()
            .zip(types)
            .map(|(values, (name, of))| Ok((name, to_array(&mut values.into_iter().map(Ok), of)?)));
        Ok(RecordBatch::try_from_iter(
            arrays.collect::<Result<Vec<_>>>()?,
        )?)
    }

    fn next(&mut self) -> Result<Option<Fields>> {
        let is_marker = |mark: &[u8]| {
            self.rest
                .strip_prefix(mark)
                .is_some_and(|rest| matches!(rest, [] | [b'\r' | b'\n', ..]))
        };
        let has_ended = match self.options.format {
            CopyFormat::Binary => self.rest.starts_with(b"\xff\xff"),
            _ => is_marker(b"\\."),
        };
        if has_ended || self.rest.is_empty() {
            self.rest = &[];
            return Ok(None);
        }
        self.line += 1;
        match self.options.format {
            CopyFormat::Binary => self
                .tuple()
                .ok_or_else(|| malformed("unexpected EOF in COPY data")),
            _ => self.fields(),
        }
        .map(Some)
    }

    fn tuple(&mut self) -> Option<Fields> {
        let fields =
            (0..self.rest.try_get_i16().ok()?).map(|_| match self.rest.try_get_i32().ok()? {
                -1 => Some(None),
                length => Some(Some(
                    self.rest
                        .split_off(..usize::try_from(length).ok()?)?
                        .to_vec(),
                )),
            });
        fields.collect()
    }

    fn fields(&mut self) -> Result<Fields> {
        let CopyOptions {
            format,
            delimiter,
            quote,
            escape,
            ref null,
            ..
        } = *self.options;
        let (mut fields, mut field, mut start) = (Vec::new(), Vec::new(), self.rest);
        loop {
            let written = &start[..start.len() - self.rest.len()];
            match self.rest.split_off_first().copied() {
                Some(b'\\') if format == CopyFormat::Text => field.push(self.escaped()),
                Some(byte) if byte == quote && format == CopyFormat::Csv => loop {
                    let (byte, length) = match *self.rest {
                        [] => return Err(malformed("unterminated CSV quoted field")),
                        [first, second, ..]
                            if first == escape && [escape, quote].contains(&second) =>
                        {
                            (Some(second), 2)
                        }
                        [byte, ..] => ((byte != quote).then_some(byte), 1),
                    };
                    self.rest = &self.rest[length..];
                    let Some(byte) = byte else { break };
                    field.push(byte);
                },
                Some(byte) if ![delimiter, b'\r', b'\n'].contains(&byte) => field.push(byte),
                end => {
                    fields.push(
                        Some(std::mem::take(&mut field)).filter(|_| written != null.as_bytes()),
                    );
                    if end == Some(b'\r') {
                        self.rest = self.rest.strip_prefix(b"\n").unwrap_or(self.rest);
                    }
                    if end != Some(delimiter) {
                        return Ok(fields);
                    }
                    start = self.rest;
                }
            }
        }
    }

    /// The byte that follows a backslash stands for.
    fn escaped(&mut self) -> u8 {
        let (radix, skipped, most) = if self.rest.starts_with(b"x") {
            (16, 1, 2)
        } else {
            (8, 0, 3)
        };
        let digits = self
            .rest
            .iter()
            .skip(skipped)
            .take(most)
            .map_while(|byte| char::from(*byte).to_digit(radix));
        let (count, value) = digits.fold((0, 0), |(count, value), digit| {
            (count + 1, value * radix + digit)
        });
        if count > 0 {
            self.rest = &self.rest[skipped + count..];
            return value as u8;
        }
        let letter = self.rest.split_off_first().copied().unwrap_or(b'\\');
        b"btnvfr"
            .iter()
            .position(|known| *known == letter)
            .map_or(letter, |at| 8 + at as u8)
    }
}
