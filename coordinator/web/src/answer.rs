//! `/api/v1/query`: streams an answer in one of the formats.
//!
//! The response begins with the answer's first bytes, so an error before those has a status of its own.
//! A later one ends the connection without the last chunk, which every HTTP client reports.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Extension, Request};
use axum::response::{AppendHeaders, IntoResponse, Response};
use bytes::Bytes;
use clap::ValueEnum;
use futures::{StreamExt, TryStreamExt, stream};
use geofed_catalog::Caller;
use geofed_engine::Answer;
use geofed_formats::{Fault, Format, Options};
use geofed_shared::serving::Reading;
use geofed_shared::{Error, Result};
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tokio::runtime::Handle;
use tokio::sync::mpsc::{self, Sender};
use tokio_util::sync::CancellationToken;

use crate::{Failure, State, Web, request};

const CHUNK_BYTES: usize = 64 << 10;

const NOT_IN_HEADERS: &AsciiSet = &CONTROLS.add(b'%');

enum Piece {
    Bytes(Bytes),
    Warning(String),
    End(Result<()>),
}

pub(crate) async fn query(
    web: State,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Response {
    let (id, mut reading) = (caller.query_id.clone(), Some(Reading::new("HttpQuery")));
    let outcome = respond(&web, caller, request, &mut reading).await;
    if let Some(reading) = reading {
        reading.close(&outcome);
    }
    ([("geofed-query-id", id)], outcome.map_err(Failure::from)).into_response()
}

/// It takes the reading if the response goes on after it has returned.
async fn respond(
    web: &Web,
    caller: Caller,
    request: Request,
    reading: &mut Option<Reading>,
) -> Result<Response> {
    let (format, guard_formulas) = choices(request.uri().query().unwrap_or_default())?;
    let query = request::query(&web.engine, caller, request).await?;
    let cancelled = CancellationToken::new();
    let abandoned = cancelled.clone().drop_guard();
    let answer = web.engine.start(query, cancelled).await?;
    let mut warnings = Vec::from_iter(answer.header.warnings.iter().map(Error::to_string));

    let ((sender, mut pieces), engine) = (mpsc::channel(2), web.engine.clone());
    tokio::task::spawn_blocking(move || {
        let outcome = engine.within_memory(|| {
            encode(answer, format, guard_formulas, &sender).map_err(|fault| match fault {
                Fault::Answer(error) => error,
                other => Error::limit(other),
            })
        });
        let _ = sender.blocking_send(Piece::End(outcome));
    });
    let first = loop {
        match pieces.recv().await {
            Some(Piece::Bytes(bytes)) => break Some(bytes),
            Some(Piece::Warning(warning)) => warnings.push(warning),
            other => break ending(other).map(|()| None)?,
        }
    };
    let body = match first {
        None => Body::empty(),
        Some(first) => {
            let rest =
                stream::try_unfold((pieces, abandoned, reading.take()), async |mut state| {
                    match state.0.recv().await {
                        Some(Piece::Bytes(bytes)) => Ok(Some((bytes, state))),
                        other => {
                            let outcome = ending(other);
                            state
                                .2
                                .into_iter()
                                .for_each(|reading| reading.close(&outcome));
                            outcome.map(|()| None)
                        }
                    }
                });
            let all = stream::iter([Ok(first)]).chain(rest);
            Body::from_stream(all.inspect_ok(|bytes| Reading::count_sent(bytes.len())))
        }
    };
    let (media_type, extension) = media_type(format);
    let file = format!("attachment; filename=\"answer.{extension}\"");
    let warnings = warnings
        .iter()
        .map(|text| utf8_percent_encode(text, NOT_IN_HEADERS));
    let warnings = AppendHeaders(warnings.map(|text| ("geofed-warning", text.to_string())));
    let headers = [(CONTENT_TYPE, media_type), (CONTENT_DISPOSITION, &file)];
    Ok((headers, warnings, body).into_response())
}

/// What any piece but bytes means once the headers are out.
fn ending(piece: Option<Piece>) -> Result<()> {
    let outcome = match piece {
        Some(Piece::End(outcome)) => return outcome,
        Some(Piece::Warning(warning)) => Error::unsupported(warning),
        _ => Error::internal("the answer has no end"),
    };
    Err(outcome)
}

/// The format, and whether CSV guards against formulas.
fn choices(query: &str) -> Result<(Format, bool)> {
    let (mut format, mut guard_formulas) = (Format::Ndjson, true);
    for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
        match (&*key, Format::from_str(&value, true), value.parse()) {
            ("format", Ok(named), _) => format = named,
            ("formula_guard", _, Ok(is_on)) => guard_formulas = is_on,
            _ => {
                let names = Format::value_variants()
                    .iter()
                    .filter_map(Format::to_possible_value);
                let names: Vec<_> = names.map(|own| own.get_name().to_owned()).collect();
                return Err(Error::invalid(format_args!(
                    "{key}={value} is unknown; the SQL goes in the body, formula_guard is true or false, and \
                     format is one of {}",
                    names.join(", ")
                )));
            }
        }
    }
    Ok((format, guard_formulas))
}

/// With the extension of a file's name.
fn media_type(format: Format) -> (&'static str, &'static str) {
    match format {
        Format::Table | Format::Expanded => ("text/plain; charset=utf-8", "txt"),
        Format::Csv => ("text/csv; charset=utf-8", "csv"),
        Format::Json => ("application/json", "json"),
        Format::Ndjson => ("application/x-ndjson", "ndjson"),
        Format::Geojson => ("application/geo+json", "geojson"),
        Format::Geoparquet => ("application/vnd.apache.parquet", "parquet"),
        Format::Geopackage => ("application/geopackage+sqlite3", "gpkg"),
        Format::Flatgeobuf => ("application/flatgeobuf", "fgb"),
        Format::Arrow => ("application/vnd.apache.arrow.stream", "arrows"),
    }
}

fn encode(
    mut answer: Answer,
    format: Format,
    guard_formulas: bool,
    sender: &Sender<Piece>,
) -> Result<(), Fault> {
    let warnings = sender.clone();
    let options = Options {
        layer: "answer".into(),
        guard_formulas,
        is_terminal: false,
        warn: Arc::new(move |text| drop(warnings.blocking_send(Piece::Warning(text.into())))),
    };
    let mut encoder = format.encoder(answer.header.schema.clone(), options)?;
    let mut out = BufWriter::with_capacity(
        CHUNK_BYTES,
        Box::new(Pipe(sender.clone())) as Box<dyn Write + Send>,
    );
    let mut write = || {
        while let Some(batch) = Handle::current().block_on(answer.batches.try_next())? {
            encoder.write(&batch, &mut out)?;
            out.flush()?;
        }
        encoder.finish(&mut out)?;
        Ok(out.flush()?)
    };
    let outcome = write();
    // What a failure has left in the buffer would only take the place of its status.
    drop(out.into_parts());
    outcome
}

struct Pipe(Sender<Piece>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent = self
            .0
            .blocking_send(Piece::Bytes(Bytes::copy_from_slice(bytes)));
        sent.map(|()| bytes.len())
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
