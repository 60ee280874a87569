//! Carries geofed's errors from a worker. DataFusion's protocol would keep only their text.

use datafusion::common::DataFusionError;
use geofed_logical::error::recover;
use geofed_shared::{Error, ErrorKind};
use tonic::Status;
use url::Url;

use crate::members::name;

pub(crate) fn pack(error: &Error) -> DataFusionError {
    let json = serde_json::to_string(error).unwrap_or_else(|_| error.to_string());
    DataFusionError::External(json.into())
}

/// An error in the query or its data reads as it would without workers. Any other names the worker, and one
/// that its task did not give is worth another try.
pub(crate) fn unpack(error: &DataFusionError, worker: &Url) -> Error {
    let lost = match error.find_root() {
        DataFusionError::External(cause) => match serde_json::from_str::<Error>(&cause.to_string())
        {
            Ok(own) if is_about_the_machine(&own) => return blame(worker, own),
            Ok(own) => return own,
            Err(_) => match cause.downcast_ref::<Status>() {
                Some(status) => Error::from(status.clone()),
                None => recover(error),
            },
        },
        _ => recover(error),
    };
    blame(worker, Error::unavailable(lost))
}

/// One that names a worker has come from there through this one.
fn is_about_the_machine(error: &Error) -> bool {
    use ErrorKind::{Internal, LimitExceeded, NotFound, Unauthenticated, Unavailable};
    matches!(
        error.kind,
        Internal | LimitExceeded | NotFound | Unauthenticated | Unavailable
    ) && !error.message.starts_with("worker ")
}

pub(crate) fn blame(worker: &Url, error: Error) -> Error {
    error.context(format_args!("worker {}", name(worker)))
}
