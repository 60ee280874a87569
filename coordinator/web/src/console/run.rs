//! `/console/run`: one query as lines of JSON. The first has its columns, those that follow have rows
//! or progress, and the last has its outcome and its profile.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{Extension, Request};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, TryStreamExt, stream};
use geofed_catalog::Caller;
use geofed_engine::column::{self, Shapes};
use geofed_engine::{Answer, Engine, Header, Progress, Query};
use geofed_formats::is_number;
use geofed_shared::serving::{Reading, compute};
use geofed_shared::{Error, Result};
use http::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::mpsc::{self, Sender};
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use super::rows::{Rows, Shown};
use crate::{Failure, State, failure, request};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum Event {
    Columns(Value),
    Rows(Rows),
    Progress(Value),
    End(Value),
}

pub(crate) async fn run(
    web: State,
    Extension(caller): Extension<Caller>,
    request: Request,
) -> Result<Response, Failure> {
    let query = request::query(&web.engine, caller, request).await?;
    let ((sender, mut lines), engine) = (mpsc::channel(2), web.engine.clone());
    tokio::spawn(async move {
        tokio::select! {
            () = sender.closed() => {}
            () = report(&engine, query, &sender) => {}
        }
    });
    let lines = stream::poll_fn(move |cx| lines.poll_recv(cx)).map(Ok::<_, Infallible>);
    // A proxy that reads this header passes progress on at once.
    let headers = [
        (CONTENT_TYPE.as_str(), "application/x-ndjson"),
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(lines)).into_response())
}

async fn report(engine: &Engine, query: Query, lines: &Sender<Vec<u8>>) {
    let (began, reading) = (Instant::now(), Reading::new("ConsoleQuery"));
    let (cancelled, mut shown) = (CancellationToken::new(), Shown::default());
    let (mut progress, mut warnings) = (Progress::default(), Vec::new());
    let outcome = async {
        let mut answer = engine.start(query, cancelled.clone()).await?;
        progress = answer.progress.clone();
        warnings.extend(answer.header.warnings.iter().map(Error::to_string));
        send(Event::Columns(columns(&answer.header)), lines).await?;
        send_rows(engine, &mut answer, &mut shown, lines).await?;
        if shown.is_partial {
            // Its figures are whole once it has stopped.
            cancelled.cancel();
            answer.batches.count().await;
        }
        Ok(())
    }
    .await;
    let end = json!({
        "error": outcome.as_ref().err().map(failure::describe),
        "is_partial": shown.is_partial,
        "warnings": warnings,
        "seconds": began.elapsed().as_secs_f64(),
        "sites": traffic(&progress),
        "profile": compute(|| progress.profile()),
    });
    reading.close(&outcome);
    let _ = send(Event::End(end), lines).await;
}

async fn send_rows(
    engine: &Engine,
    answer: &mut Answer,
    shown: &mut Shown,
    lines: &Sender<Vec<u8>>,
) -> Result<()> {
    let mut ticks = tokio::time::interval(PROGRESS_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while !shown.is_partial {
        let event = tokio::select! {
            batch = answer.batches.try_next() => match batch? {
                Some(batch) => Event::Rows(compute(|| engine.within_memory(|| shown.take(&batch)))?),
                None => break,
            },
            _ = ticks.tick() => Event::Progress(traffic(&answer.progress)),
        };
        send(event, lines).await?;
    }
    Ok(())
}

async fn send(event: Event, lines: &Sender<Vec<u8>>) -> Result<()> {
    let mut line = serde_json::to_vec(&event).map_err(Error::internal)?;
    line.push(b'\n');
    Reading::count_sent(line.len());
    lines
        .send(line)
        .await
        .map_err(|_| geofed_shared::interrupt::cancellation())
}

fn columns(header: &Header) -> Value {
    let columns = header.columns.iter().zip(header.schema.fields());
    let columns = columns.map(|((name, typing), field)| {
        let shapes = Shapes::of(field).ok().flatten();
        json!({
            "name": name,
            "type": typing.of.to_string(),
            "is_number": is_number(column::describe(field).kind()),
            "is_shape": shapes.is_some(),
            "srid": shapes.map(|shapes| shapes.srid.0).filter(|srid| *srid != 0),
        })
    });
    columns.collect()
}

fn traffic(progress: &Progress) -> Value {
    let sites = progress.sites().into_iter().map(|(site, traffic)| {
        json!({
            "name": site.as_str(),
            "rows": traffic.rows,
            "bytes": traffic.bytes_sent + traffic.bytes_received,
            "round_trips": traffic.round_trips,
        })
    });
    sites.collect()
}
