//! Arrow Flight SQL, as the ADBC and JDBC drivers speak it.
//!
//! The server keeps no state between calls but a [`session`]'s tables: a handle or a ticket is the [`Statement`] itself. So
//! any replica serves it, and it gives its bearer no right that their own SQL would not have.
//! A driver's three calls plan a query twice: preparing finds the result's columns, GetFlightInfo
//! only wraps the handle in a ticket, and DoGet runs it.

mod browse;
mod cancel;
mod running;
mod session;
mod sql_info;
mod statement;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{
    Any, Command, DoPutPreparedStatementResult, DoPutUpdateResult, TicketStatementQuery,
};
use arrow_flight::{
    Action, ActionType, CancelFlightInfoRequest, CancelFlightInfoResult, CancelStatus, Criteria,
    Empty, FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest,
    HandshakeResponse, IpcMessage, PollInfo, PutResult, SchemaAsIpc, SchemaResult, Ticket,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use geofed_shared::serving::Presented;
use geofed_shared::{Error, Result};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

use super::Coordinator;

use cancel::Cancellable;
use geofed_catalog::Caller;
use session::Client;
use statement::Statement;

type Batches = BoxStream<'static, Result<RecordBatch>>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

const PREPARE: &str = "CreatePreparedStatement";
const CLOSE: &str = "ClosePreparedStatement";
const CANCEL: &str = "CancelFlightInfo";

pub(super) struct FlightSql {
    coordinator: Coordinator,
    running: Arc<Cancellable>,
}

impl FlightSql {
    pub(super) fn new(coordinator: Coordinator) -> Self {
        Self {
            coordinator,
            running: Arc::default(),
        }
    }

    fn client<T>(&self, request: &Request<T>) -> Client {
        Client::of(&self.coordinator, request)
    }

    fn cancel(&self, body: &[u8], caller: &Caller) -> Result<Vec<u8>> {
        let request = CancelFlightInfoRequest::decode(body).map_err(|_| malformed("action"))?;
        let ticket = request
            .info
            .and_then(|info| info.endpoint.into_iter().next()?.ticket);
        if let Command::TicketStatementQuery(ticket) = command(&ticket.unwrap_or_default().ticket)?
            && self.running.cancel(
                caller,
                Statement::from_handle(&ticket.statement_handle)?.run,
            )
        {
            return Ok(CancelFlightInfoResult::new(CancelStatus::Cancelled).encode_to_vec());
        }
        Err(Error::not_found(
            "this query is not running on this replica",
        ))
    }
}

#[tonic::async_trait]
impl FlightService for FlightSql {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    /// The authentication layer has checked the password, which is the user's token. Handing that
    /// back as the session's token needs no secret to be shared among replicas.
    async fn handshake(
        &self,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> Result<Response<Self::HandshakeStream>, Status> {
        let presented = request
            .metadata()
            .get("authorization")
            .and_then(|header| Presented::parse(header.as_bytes()));
        let token = presented
            .map(|presented| presented.token)
            .filter(|token| !token.is_empty());
        let token = token.unwrap_or_else(|| "anonymous".into());
        let bearer = format!("Bearer {token}")
            .parse()
            .map_err(|_| malformed("password"))?;
        let mut response = one(HandshakeResponse {
            protocol_version: 0,
            payload: token.into(),
        });
        response.metadata_mut().insert("authorization", bearer);
        Ok(response)
    }

    async fn get_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<FlightInfo>, Status> {
        let client = self.client(&request);
        let descriptor = request.into_inner();
        let command = command(&descriptor.cmd)?;
        let (ticket, promise_schema) = match &command {
            Command::CommandStatementQuery(statement) => {
                (Statement::new(statement.query.clone()).ticket(), true)
            }
            // Its client has had a schema already, which the bound values may yet refine.
            Command::CommandPreparedStatementQuery(prepared) => (
                Statement::from_handle(&prepared.prepared_statement_handle)?.ticket(),
                false,
            ),
            _ => (Ticket::new(descriptor.cmd.clone()), true),
        };
        let mut info = FlightInfo::new()
            .with_descriptor(descriptor)
            .with_ordered(true);
        if promise_schema {
            info.schema = ipc(&*client.result_schema(command).await?)?;
        }
        Ok(Response::new(
            info.with_endpoint(FlightEndpoint::new().with_ticket(ticket)),
        ))
    }

    async fn poll_flight_info(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<PollInfo>, Status> {
        Ok(self
            .get_flight_info(request)
            .await?
            .map(|info| PollInfo::new().with_info(info)))
    }

    async fn get_schema(
        &self,
        request: Request<FlightDescriptor>,
    ) -> Result<Response<SchemaResult>, Status> {
        let client = self.client(&request);
        let schema = client
            .result_schema(command(&request.get_ref().cmd)?)
            .await?;
        Ok(Response::new(SchemaResult {
            schema: ipc(&schema)?,
        }))
    }

    async fn do_get(
        &self,
        request: Request<Ticket>,
    ) -> Result<Response<Self::DoGetStream>, Status> {
        let client = self.client(&request);
        match command(&request.get_ref().ticket)? {
            Command::TicketStatementQuery(TicketStatementQuery { statement_handle }) => {
                let statement = Statement::from_handle(&statement_handle)?;
                let registered = self.running.register(&client.caller, statement.run);
                let (schema, batches) = client.run(statement, registered.token()).await?;
                let batches = batches.inspect(move |_| {
                    let _until_the_stream_ends = &registered;
                });
                Ok(flight_data(schema, batches.boxed()))
            }
            command => {
                let listing = match browse::scope(&command) {
                    Some(only) => self.coordinator.list(only, &client.caller).await,
                    None => Default::default(),
                };
                let batch = browse::answer(command, &listing)?;
                Ok(flight_data(
                    batch.schema(),
                    stream::iter([Ok(batch)]).boxed(),
                ))
            }
        }
    }

    /// Binds parameters, by giving the client a new handle that holds them, or changes a temporary table.
    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoPutStream>, Status> {
        let (client, mut data) = (self.client(&request), request.into_inner());
        let first = data.message().await?.unwrap_or_default();
        let descriptor = first.flight_descriptor.clone().unwrap_or_default();
        let data = stream::iter([Ok(first)]).chain(data);
        let counted = |rows: u64| {
            DoPutUpdateResult {
                record_count: rows as i64,
            }
            .encode_to_vec()
        };
        let result = match command(&descriptor.cmd)? {
            Command::CommandPreparedStatementQuery(prepared) => {
                let bound = Statement::from_handle(&prepared.prepared_statement_handle)?
                    .bind(data)
                    .await?;
                DoPutPreparedStatementResult {
                    prepared_statement_handle: Some(bound.handle()),
                }
                .encode_to_vec()
            }
            Command::CommandPreparedStatementUpdate(prepared) => {
                let bound = Statement::from_handle(&prepared.prepared_statement_handle)?
                    .bind(data)
                    .await?;
                counted(client.update(bound).await?)
            }
            Command::CommandStatementUpdate(update) => {
                counted(client.update(Statement::new(update.query)).await?)
            }
            Command::CommandStatementIngest(ingest) => counted(client.ingest(ingest, data).await?),
            _ => {
                return Err(Error::unsupported("geofed only reads: it runs no such update").into());
            }
        };
        Ok(one(PutResult {
            app_metadata: result.into(),
        }))
    }

    async fn do_action(
        &self,
        request: Request<Action>,
    ) -> Result<Response<Self::DoActionStream>, Status> {
        let client = self.client(&request);
        let Action { r#type, body } = request.into_inner();
        let result = match r#type.as_str() {
            PREPARE => client.prepare(&body).await?,
            CANCEL => self.cancel(&body, &client.caller)?,
            CLOSE => return Ok(Response::new(stream::empty().boxed())),
            other => {
                return Err(
                    Error::unsupported(format_args!("geofed has no action {other}")).into(),
                );
            }
        };
        Ok(one(arrow_flight::Result::new(result)))
    }

    async fn list_actions(
        &self,
        _: Request<Empty>,
    ) -> Result<Response<Self::ListActionsStream>, Status> {
        let action = |name: &str| {
            Ok(ActionType {
                r#type: name.into(),
                description: "As Flight SQL defines it".into(),
            })
        };
        Ok(Response::new(
            stream::iter([PREPARE, CLOSE, CANCEL].map(action)).boxed(),
        ))
    }

    async fn list_flights(
        &self,
        _: Request<Criteria>,
    ) -> Result<Response<Self::ListFlightsStream>, Status> {
        Err(Error::unsupported("geofed lists its tables by Flight SQL's GetTables").into())
    }

    async fn do_exchange(
        &self,
        _: Request<Streaming<FlightData>>,
    ) -> Result<Response<Self::DoExchangeStream>, Status> {
        Err(Error::unsupported("geofed has no DoExchange").into())
    }
}

fn command(bytes: &[u8]) -> Result<Command> {
    let command = Any::decode(bytes)
        .ok()
        .and_then(|any| Command::try_from(any).ok());
    command.ok_or_else(|| malformed("command"))
}

fn malformed(what: &str) -> Error {
    Error::invalid(format_args!(
        "this is not a Flight SQL {what} that geofed can read"
    ))
}

fn ipc(schema: &Schema) -> Result<Bytes> {
    let IpcMessage(bytes) = SchemaAsIpc::new(schema, &IpcWriteOptions::default()).try_into()?;
    Ok(bytes)
}

fn one<T: Send + 'static>(reply: T) -> Response<Replies<T>> {
    Response::new(stream::iter([Ok(reply)]).boxed())
}

fn flight_data(schema: SchemaRef, batches: Batches) -> Response<Replies<FlightData>> {
    // The batches are cut already, and by their true sizes.
    let encoder = FlightDataEncoderBuilder::new()
        .with_schema(schema)
        .with_max_flight_data_size(usize::MAX);
    let batches = batches.map_err(|error| FlightError::from(Status::from(error)));
    Response::new(encoder.build(batches).err_into().boxed())
}
