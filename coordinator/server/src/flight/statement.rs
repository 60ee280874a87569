//! A prepared statement's handle, and a ticket: the SQL and the values bound to it.

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use arrow::ipc::writer::StreamWriter;
use arrow_flight::sql::{ProstMessageExt, TicketStatementQuery};
use arrow_flight::{FlightData, Ticket};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use futures::{Stream, TryStreamExt};
use geofed_shared::geometry::Space;
use geofed_shared::protocol::v1::Datum;
use geofed_shared::{Error, Result};
use geofed_sql::Parameter;
use prost::Message;
use tonic::Status;

use super::malformed;
use crate::{datum, upload};

/// A ticket carries the parameters, and drivers take a message of up to 16 MiB.
const MOST_BATCH_BYTES: usize = 12 << 20;

/// The statement runs once for each.
const MOST_ROWS: usize = 100_000;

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
    /// In place of `parameters` if those cannot hold them: any number of rows, as an Arrow IPC stream.
    #[prost(bytes = "bytes", tag = "4")]
    rows: Bytes,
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

    /// The parameters of each run.
    pub(super) async fn values(&self) -> Result<Vec<Vec<Parameter>>> {
        if self.rows.is_empty() {
            return Ok(vec![datum::parameters(self.parameters.clone())?]);
        }
        let (mut batches, mut rows) = (
            std::pin::pin!(upload::batches_of(self.rows.clone())),
            Vec::new(),
        );
        while let Some(batch) = batches.try_next().await? {
            if rows.len() + batch.num_rows() > MOST_ROWS {
                return Err(too_many());
            }
            for row in 0..batch.num_rows() {
                let value = |array| {
                    Parameter::from_arrow(
                        &ScalarValue::try_from_array(array, row).map_err(Error::unsupported)?,
                    )
                };
                rows.push(
                    batch
                        .columns()
                        .iter()
                        .map(|array| value(array))
                        .collect::<Result<_>>()?,
                );
            }
        }
        Ok(rows)
    }

    pub(super) async fn bind(
        self,
        data: impl Stream<Item = Result<FlightData, Status>> + Send + 'static,
    ) -> Result<Self> {
        let (mut batches, mut all, mut bytes) =
            (std::pin::pin!(upload::batches(data)), Vec::new(), 0);
        while let Some(batch) = batches.try_next().await? {
            if all.len() > 1 && bytes > MOST_BATCH_BYTES || all.len() > MOST_ROWS {
                return Err(too_many());
            }
            let batch = marked(batch)?;
            bytes += batch
                .columns()
                .iter()
                .filter_map(|own| own.to_data().get_slice_memory_size().ok())
                .sum::<usize>();
            all.extend((batch.num_rows() > 0).then_some(batch));
        }
        let has_datum = |of: &DataType| {
            !of.is_nested() && !matches!(of, DataType::Interval(_) | DataType::Duration(_))
        };
        let (mut parameters, mut rows) = (Vec::new(), Vec::new());
        match &all[..] {
            [] => {}
            [only]
                if only.num_rows() == 1
                    && only.columns().iter().all(|own| has_datum(own.data_type())) =>
            {
                parameters = datum::rows(only)?.rows.pop().unwrap_or_default().values;
            }
            [first, ..] => {
                let mut writer = StreamWriter::try_new(&mut rows, first.schema_ref())?;
                all.iter().try_for_each(|batch| writer.write(batch))?;
            }
        }
        Ok(Self {
            parameters,
            rows: rows.into(),
            ..self
        })
    }
}

fn too_many() -> Error {
    Error::limit(
        "there are too many rows of parameters; ingest them into a temporary table, and join that",
    )
}

/// With its shapes marked as a client would mark them. Each has its SRID within.
fn marked(batch: RecordBatch) -> Result<RecordBatch> {
    let fields = batch
        .schema_ref()
        .fields()
        .iter()
        .map(|own| match Space::of(own.data_type()) {
            Some(_) => geofed_engine::field(own.name(), own.data_type(), None)
                .with_data_type(own.data_type().clone()),
            None => (**own).clone(),
        });
    let schema = arrow::datatypes::Schema::new(fields.collect::<Vec<_>>());
    Ok(batch.with_schema(schema.into())?)
}
