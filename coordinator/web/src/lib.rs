//! Takes HTTP requests, and gives calls on the engine. It also serves the console's files.
//!
//! A request comes over a `connection`, and passes the `guard` against other sites' pages. The paths
//! under `/api/v1` are a stable interface. Those under `/console` serve the console alone, and change
//! with its bundle.

mod answer;
mod catalog;
mod connection;
mod console;
mod failure;
mod guard;
mod options;
mod queries;
mod request;

use std::sync::Arc;

use axum::Router;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use geofed_engine::Engine;
use geofed_shared::Error;
use geofed_shared::serving::Port;
use http::header::CONTENT_TYPE;
use serde_json::Value;

use self::failure::Failure;
pub use self::options::Options;

/// A question that the console offers, with the SQL that answers it.
#[derive(serde::Serialize)]
pub struct Example {
    pub title: String,
    pub sql: String,
}

struct Web {
    engine: Engine,
    options: Options,
    examples: Vec<Example>,
}

type State = axum::extract::State<Arc<Web>>;

/// Serves in the background, until the port's server drains.
pub fn serve(port: Port, engine: Engine, options: Options, examples: Vec<Example>) {
    let web = Arc::new(Web {
        engine,
        options,
        examples,
    });
    let router = Router::new()
        .route("/api/v1/query", post(answer::query))
        .route("/api/v1/catalog", get(catalog::list))
        .route("/api/v1/queries", get(queries::list))
        .route(
            "/api/v1/queries/{id}",
            get(queries::one).delete(queries::cancel),
        )
        .route("/console/run", post(console::run))
        .route("/console/session", get(console::session))
        .route_layer(from_fn_with_state(Arc::clone(&web), guard::authenticate))
        .route("/", get(console::page))
        .route("/console/sign-in", get(console::sign_in))
        .route("/console/files/{name}", get(console::file))
        .fallback(async || Failure::from(Error::not_found("there is no such path")))
        .layer(from_fn_with_state(Arc::clone(&web), guard::protect))
        .with_state(web);
    port.serve(move |socket, access| connection::converse(socket, access, router.clone()));
}

struct Json(Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        (
            [(CONTENT_TYPE, "application/json")],
            format!("{}\n", self.0),
        )
            .into_response()
    }
}
