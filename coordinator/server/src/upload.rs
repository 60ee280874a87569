//! Takes the Arrow data that a client sends, as a table or as parameters, and gives the engine's batches.

use std::panic::AssertUnwindSafe;

use arrow::array::RecordBatch;
use arrow::ipc::root_as_message;
use arrow_flight::FlightData;
use arrow_flight::decode::{DecodedPayload, FlightDataDecoder};
use arrow_flight::error::FlightError;
use bytes::{Buf, Bytes};
use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use geofed_shared::serving::compute_for;
use geofed_shared::{Error, Result};
use tonic::Status;

use crate::column::with_own_shapes;

/// A batch of NULLs takes no bytes, however many rows it says it has.
const MOST_BATCH_ROWS: i64 = 1 << 24;

fn malformed() -> Error {
    Error::invalid("this is not Arrow data that geofed can read")
}

/// First an empty batch, for the columns.
pub(super) fn batches(
    data: impl Stream<Item = Result<FlightData, Status>> + Send + 'static,
) -> impl Stream<Item = Result<RecordBatch>> + Send {
    // Some clients send the descriptor in a message of its own.
    let data = data.try_filter(|message| future::ready(!message.data_header.is_empty()));
    let data = data.and_then(|message| future::ready(bounded(message).map_err(Status::from)));
    // Arrow's decoder panics on some damaged messages.
    let decoded = AssertUnwindSafe(FlightDataDecoder::new(data.err_into())).catch_unwind();
    let batches = decoded.map(|decoded| match decoded.map_err(|_| malformed())? {
        Ok(decoded) => match decoded.payload {
            DecodedPayload::Schema(schema) => {
                with_own_shapes(&RecordBatch::new_empty(schema)).map(Some)
            }
            DecodedPayload::RecordBatch(batch) => {
                compute_for(batch.num_rows(), || with_own_shapes(&batch)).map(Some)
            }
            DecodedPayload::None => Ok(None),
        },
        Err(FlightError::Tonic(status)) => Err((*status).into()),
        Err(cause) => Err(Error::invalid(cause)),
    });
    batches.try_filter_map(future::ok)
}

/// The same for a whole IPC stream.
pub(super) fn batches_of(mut bytes: Bytes) -> impl Stream<Item = Result<RecordBatch>> + Send {
    let mut next = move || {
        let (_continuation, length) = (
            bytes.try_get_i32_le().ok(),
            bytes.try_get_i32_le().unwrap_or(0),
        );
        let mut take = |length: i64| {
            let length = usize::try_from(length)
                .ok()
                .filter(|length| *length <= bytes.len());
            length
                .map(|length| bytes.split_to(length))
                .ok_or_else(malformed)
        };
        if length == 0 {
            return Ok(None);
        }
        let data_header = take(length.into())?;
        let data_body = take(
            root_as_message(&data_header)
                .map_err(|_| malformed())?
                .bodyLength(),
        )?;
        Result::<_>::Ok(Some(FlightData {
            data_header,
            data_body,
            ..FlightData::default()
        }))
    };
    batches(stream::iter(std::iter::from_fn(move || {
        next().map_err(Status::from).transpose()
    })))
}

/// A compressed buffer states its own full size, which nothing would bound.
fn bounded(message: FlightData) -> Result<FlightData> {
    let header = root_as_message(&message.data_header).map_err(|_| malformed())?;
    let batch = header
        .header_as_record_batch()
        .or_else(|| header.header_as_dictionary_batch()?.data());
    match batch {
        Some(batch) if batch.compression().is_some() => {
            Err(Error::unsupported("send the Arrow data uncompressed"))
        }
        Some(batch) if batch.length() > MOST_BATCH_ROWS => Err(Error::limit(format_args!(
            "a batch has over {MOST_BATCH_ROWS} rows"
        ))),
        _ => Ok(message),
    }
}
