//! Errors as HTTP clients get them.

use axum::response::{IntoResponse, Response};
use geofed_shared::{Error, ErrorKind, SqlState};
use http::StatusCode;
use http::header::WWW_AUTHENTICATE;
use serde_json::{Value, json};

use crate::Json;

pub(crate) struct Failure(Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind {
            ErrorKind::InvalidInput | ErrorKind::Unsupported => StatusCode::BAD_REQUEST,
            ErrorKind::Unauthenticated => StatusCode::UNAUTHORIZED,
            ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Cancelled | ErrorKind::SchemaChanged => StatusCode::CONFLICT,
            ErrorKind::BadData => StatusCode::UNPROCESSABLE_ENTITY,
            ErrorKind::LimitExceeded => StatusCode::TOO_MANY_REQUESTS,
            ErrorKind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        };
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (
            status,
            challenge,
            Json(json!({ "error": describe(&self.0) })),
        )
            .into_response()
    }
}

pub(crate) fn describe(error: &Error) -> Value {
    json!({
        "message": error.message,
        "sqlstate": SqlState::of(error).to_string(),
        "position": error.position,
    })
}
