//! Carries geofed's errors through DataFusion, and turns DataFusion's into geofed's.

use arrow::error::ArrowError;
use datafusion::common::DataFusionError;
use geofed_shared::{Error, SqlState};

/// Lets one of our errors pass through DataFusion; [`recover`] takes it out again.
pub fn external(error: impl Into<Error>) -> DataFusionError {
    DataFusionError::External(Box::new(error.into()))
}

pub fn recover(error: &DataFusionError) -> Error {
    match error.find_root() {
        DataFusionError::External(cause) => match cause.downcast_ref::<Error>() {
            Some(ours) => ours.clone(),
            None => Error::invalid(cause),
        },
        DataFusionError::Collection(errors) if !errors.is_empty() => recover(&errors[0]),
        DataFusionError::ArrowError(cause, _) => match &**cause {
            ArrowError::ExternalError(cause) if let Some(ours) = cause.downcast_ref::<Error>() => {
                ours.clone()
            }
            ArrowError::IoError(_, cause) => cannot_spill(cause),
            ArrowError::DivideByZero => SqlState::DIVISION_BY_ZERO.error("division by zero"),
            // Arrow's messages begin with the name of their kind.
            other => Error::invalid(
                other
                    .to_string()
                    .split_once(": ")
                    .map_or("bad value", |(_, cause)| cause),
            ),
        },
        DataFusionError::IoError(cause) => cannot_spill(cause),
        DataFusionError::Plan(cause) => Error::invalid(without_backtrace(cause)),
        DataFusionError::Execution(cause) => Error::invalid(without_backtrace(cause)),
        DataFusionError::NotImplemented(cause) => Error::unsupported(without_backtrace(cause)),
        DataFusionError::ResourcesExhausted(cause) => Error::limit(without_backtrace(cause)),
        other => {
            let cause = other.message();
            Error::internal(format!(
                "geofed cannot run this query: {}",
                cause.lines().next().unwrap_or_default()
            ))
        }
    }
}

/// The only files that DataFusion touches are those that it spills to.
fn cannot_spill(cause: &std::io::Error) -> Error {
    Error::limit(format!(
        "the query outgrew its memory, and cannot spill to the coordinator's temporary folder {}: {}",
        std::env::temp_dir().display(),
        cause.kind()
    ))
}

pub fn several_rows() -> Error {
    SqlState::CARDINALITY_VIOLATION
        .error("more than one row returned by a subquery used as an expression")
}

fn without_backtrace(message: &str) -> &str {
    let mut parts = message.split(DataFusionError::BACK_TRACE_SEP);
    parts.next().unwrap_or(message)
}
