//! The one error type of geofed, sorted by what the caller should do about it.

use std::fmt::Display;
use std::num::NonZeroU32;
use std::path::Path;

use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status};

use crate::SqlState;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorKind {
    /// Mend the query, the argument or the config file.
    InvalidInput,
    /// Name a site, table, column or file that exists.
    NotFound,
    /// Ask another way: the request is well formed, but geofed does not do that.
    Unsupported,
    /// Present other credentials.
    Unauthenticated,
    /// Ask the custodian.
    PermissionDenied,
    /// Try again later.
    Unavailable,
    /// Ask for less, or raise the limit.
    LimitExceeded,
    DeadlineExceeded,
    Cancelled,
    /// Mend the stored row that the message names.
    BadData,
    /// Describe the site again, and plan the query anew.
    SchemaChanged,
    /// Report it: this is a fault in geofed.
    Internal,
}

/// Each kind and its gRPC code. No two share a code, so a kind survives every hop.
const CODES: [(ErrorKind, Code); 12] = [
    (ErrorKind::InvalidInput, Code::InvalidArgument),
    (ErrorKind::NotFound, Code::NotFound),
    (ErrorKind::Unsupported, Code::Unimplemented),
    (ErrorKind::Unauthenticated, Code::Unauthenticated),
    (ErrorKind::PermissionDenied, Code::PermissionDenied),
    (ErrorKind::Unavailable, Code::Unavailable),
    (ErrorKind::LimitExceeded, Code::ResourceExhausted),
    (ErrorKind::DeadlineExceeded, Code::DeadlineExceeded),
    (ErrorKind::Cancelled, Code::Cancelled),
    (ErrorKind::BadData, Code::FailedPrecondition),
    (ErrorKind::SchemaChanged, Code::Aborted),
    (ErrorKind::Internal, Code::Internal),
];

impl ErrorKind {
    pub fn code(self) -> Code {
        let entry = CODES.iter().find(|(kind, _)| *kind == self);
        entry.map_or(Code::Internal, |(_, code)| *code)
    }

    /// Codes that geofed never sends come from the transport, which is worth another try.
    pub fn from_code(code: Code) -> Self {
        match CODES.iter().find(|(_, known)| *known == code) {
            Some((kind, _)) => *kind,
            None if code == Code::OutOfRange => Self::LimitExceeded,
            None => Self::Unavailable,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
    /// PostgreSQL's code for it, if that says more than the kind.
    pub state: Option<SqlState>,
    /// The character of the query's text that it is about, counted from 1.
    pub position: Option<NonZeroU32>,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self {
            kind,
            message: message.to_string(),
            state: None,
            position: None,
        }
    }

    #[must_use]
    pub fn with(self, state: SqlState) -> Self {
        Self {
            state: Some(state),
            ..self
        }
    }

    pub fn invalid(message: impl Display) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn unsupported(message: impl Display) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub fn denied(message: impl Display) -> Self {
        Self::new(ErrorKind::PermissionDenied, message)
    }

    pub fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub fn limit(message: impl Display) -> Self {
        Self::new(ErrorKind::LimitExceeded, message)
    }

    pub fn cannot_write(path: &Path, cause: impl Display) -> Self {
        Self::invalid(format_args!("cannot write {}: {cause}", path.display()))
    }

    pub fn bad_data(message: impl Display) -> Self {
        Self::new(ErrorKind::BadData, message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(ErrorKind::Internal, message)
    }

    /// Says where it happened, as in `site hydro: table lakes: …`.
    #[must_use]
    pub fn context(self, place: impl Display) -> Self {
        Self {
            message: format!("{place}: {}", self.message),
            ..self
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(error.kind.code(), error.message)
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let message = match status.message() {
            "" => status.code().description(),
            message => message,
        };
        Self::new(ErrorKind::from_code(status.code()), message)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::CastError(cause)
            | ArrowError::ParseError(cause)
            | ArrowError::ArithmeticOverflow(cause) => Self::invalid(cause),
            ArrowError::DivideByZero => SqlState::DIVISION_BY_ZERO.error("division by zero"),
            other => Self::internal(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_survives_a_hop() {
        for (kind, _) in CODES {
            let error = Error::new(kind, "cause").context("site hydro");
            assert_eq!(Error::from(Status::from(error.clone())), error);
        }
    }
}
