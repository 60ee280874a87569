//! The plain HTTP port for probes and scrapers, which carry no credentials.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::routing::get;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;

use super::metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Readiness does not depend on a site or database: every replica would fail it together, and
/// callers would lose the message that says what is down.
pub(super) async fn serve(listener: TcpListener, ready: Arc<AtomicBool>) {
    let readiness = move || {
        std::future::ready(match ready.load(Ordering::Relaxed) {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        })
    };
    let router = Router::new()
        .route("/livez", get(async || "alive\n"))
        .route("/readyz", get(readiness))
        .route(
            "/metrics",
            get(async || ([(CONTENT_TYPE, OPEN_METRICS)], metrics::exposition())),
        );
    if let Err(error) = axum::serve(listener, router).await {
        tracing::error!(%error, "the operations port has stopped");
    }
}
