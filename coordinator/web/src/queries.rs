//! `/api/v1/queries`: the queries that wait and run, and the latest that have ended.

use axum::extract::{Extension, Path};
use chrono::SecondsFormat;
use geofed_catalog::Caller;
use geofed_engine::Report;
use geofed_shared::Error;
use http::StatusCode;
use serde_json::{Value, json};

use crate::{Failure, Json, State, failure};

pub(crate) async fn list(web: State, Extension(caller): Extension<Caller>) -> Json {
    let mut queries = web.engine.viewer(&caller).queries();
    queries.sort_by_key(|query| std::cmp::Reverse(query.started));
    Json(json!({ "queries": Value::from_iter(queries.iter().map(describe)) }))
}

pub(crate) async fn one(
    web: State,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<Json, Failure> {
    let queries = web.engine.viewer(&caller).queries();
    let found = queries.iter().find(|query| query.id == id);
    let found = found.ok_or_else(|| Error::not_found("no query that you may see has this id"))?;
    Ok(Json(describe(found)))
}

pub(crate) async fn cancel(
    web: State,
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> Result<StatusCode, Failure> {
    match web.engine.viewer(&caller).cancel(&id) {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Error::not_found("no running query that you may cancel has this id").into()),
    }
}

/// With the names of the columns of `geofed_queries`.
fn describe(query: &Report) -> Value {
    json!({
        "id": query.id,
        "user_name": query.user,
        "state": query.state(),
        "started": query.started.to_rfc3339_opts(SecondsFormat::Millis, true),
        "seconds": query.elapsed.as_millis() as f64 / 1e3,
        "sites": Value::from_iter(query.sites.iter().map(|site| site.as_str())),
        "result_rows": query.rows,
        "bytes": query.bytes_sent + query.bytes_received,
        "error": query.error().map(failure::describe),
        "query": query.sql,
    })
}
