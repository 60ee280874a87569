//! Carries geofed's errors through DataFusion, and turns DataFusion's into geofed's.

use datafusion::common::{Column, DataFusionError, SchemaError};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, ErrorKind};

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
        DataFusionError::SchemaError(cause, _) => match &**cause {
            SchemaError::FieldNotFound {
                field,
                valid_fields,
            } => unknown_column(field, valid_fields),
            other => Error::invalid(other),
        },
        DataFusionError::ArrowError(cause, _) => Error::invalid(cause),
        DataFusionError::Plan(cause) => {
            let unknown = cause.starts_with("Invalid function");
            let kind = if unknown {
                ErrorKind::NotFound
            } else {
                ErrorKind::InvalidInput
            };
            Error::new(
                kind,
                without_backtrace(cause).replace("Invalid function", "unknown function"),
            )
        }
        DataFusionError::Execution(cause) => Error::invalid(without_backtrace(cause)),
        DataFusionError::NotImplemented(cause) => Error::unsupported(without_backtrace(cause)),
        DataFusionError::ResourcesExhausted(cause) => Error::limit(without_backtrace(cause)),
        other @ DataFusionError::SQL(..) => Error::invalid(other.strip_backtrace()),
        other => Error::internal(other.strip_backtrace()),
    }
}

pub fn several_rows() -> Error {
    Error::invalid("more than one row returned by a subquery used as an expression")
}

fn without_backtrace(message: &str) -> &str {
    let mut parts = message.split(DataFusionError::BACK_TRACE_SEP);
    parts.next().unwrap_or(message)
}

fn unknown_column(column: &Column, known: &[Column]) -> Error {
    let near = suggestion(
        &column.name,
        known.iter().map(|column| column.name.as_str()),
    );
    Error::not_found(format!("unknown column {}{near}", column.flat_name()))
}
