//! A prepared statement's handle, and a ticket: the SQL and the values bound to it.

use arrow::array::{Array, RecordBatch};
use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::sql::{ProstMessageExt, TicketStatementQuery};
use arrow_flight::{FlightData, Ticket};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, future};
use geofed_shared::protocol::v1::Datum;
use geofed_shared::protocol::v1::datum::Kind;
use geofed_shared::{Error, Result};
use prost::Message;
use tonic::Status;

use super::malformed;
use crate::column::Shapes;
use crate::datum;

/// Replicas of two releases read each other's during an upgrade, so tags are never reused.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Statement {
    #[prost(string, tag = "1")]
    pub(super) sql: String,
    #[prost(message, repeated, tag = "2")]
    parameters: Vec<Datum>,
    /// In a ticket: tells this run of the statement from others, so that it can be cancelled.
    #[prost(fixed64, tag = "3")]
    pub(super) run: u64,
}

impl Statement {
    pub(super) fn new(sql: String) -> Self {
        Self {
            sql,
            ..Self::default()
        }
    }

    pub(super) fn from_handle(handle: &[u8]) -> Result<Self> {
        Self::decode(handle).map_err(|_| malformed("handle"))
    }

    pub(super) fn handle(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub(super) fn ticket(self) -> Ticket {
        let statement_handle = Self {
            run: fastrand::u64(..),
            ..self
        }
        .handle();
        Ticket::new(
            TicketStatementQuery { statement_handle }
                .as_any()
                .encode_to_vec(),
        )
    }

    pub(super) fn values(&self) -> Result<Vec<ScalarValue>> {
        datum::parameters(self.parameters.clone())
    }

    /// Takes the parameters from a stream of Arrow data that holds one row.
    pub(super) async fn bind(
        self,
        data: impl Stream<Item = Result<FlightData, Status>> + Send + 'static,
    ) -> Result<Self> {
        // Some clients send the descriptor in a message of its own.
        let data = data.try_filter(|message| future::ready(!message.data_header.is_empty()));
        let data = data.and_then(|message| future::ready(uncompressed(message)));
        let mut batches = FlightRecordBatchStream::new_from_flight_data(data.err_into());
        let mut parameters = None;
        // Arrow's decoder panics on some damaged messages.
        while let Some(batch) = std::panic::AssertUnwindSafe(batches.next())
            .catch_unwind()
            .await
            .map_err(|_| malformed("batch"))?
        {
            let batch =
                batch.map_err(|cause| Error::invalid(format_args!("parameters: {cause}")))?;
            match batch.num_rows() {
                0 => {}
                1 if parameters.is_none() => parameters = Some(only_row(&batch)?),
                _ => return Err(Error::unsupported("bind one row of parameters at a time")),
            }
        }
        Ok(Self {
            parameters: parameters.unwrap_or_default(),
            ..self
        })
    }
}

/// A compressed buffer states its own full size, which nothing would bound.
fn uncompressed(message: FlightData) -> Result<FlightData, Status> {
    let header =
        arrow::ipc::root_as_message(&message.data_header).map_err(|_| malformed("batch"))?;
    let batch = header
        .header_as_record_batch()
        .or_else(|| header.header_as_dictionary_batch()?.data());
    match batch.and_then(|batch| batch.compression()) {
        Some(_) => Err(Error::unsupported("send them uncompressed").into()),
        None => Ok(message),
    }
}

fn only_row(batch: &RecordBatch) -> Result<Vec<Datum>> {
    let mut values = datum::rows(batch)?.rows.pop().unwrap_or_default().values;
    for ((field, array), value) in batch
        .schema_ref()
        .fields()
        .iter()
        .zip(batch.columns())
        .zip(&mut values)
    {
        if array.data_type().is_nested() && array.is_valid(0) {
            return Err(Error::unsupported(format_args!(
                "parameter {} is a list or a record; a shape must be WKB or WKT",
                field.name()
            )));
        }
        // The column's CRS moves into the shape, where a `Datum` keeps it.
        if let (Some(shapes), Some(Kind::Geometry(wkb) | Kind::Geography(wkb))) =
            (Shapes::of(field)?, &mut value.kind)
        {
            *wkb = datum::ewkb(wkb, shapes)?;
        }
    }
    Ok(values)
}
