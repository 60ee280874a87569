//! The coordinator's half of a stream: pipelines requests, and sorts their interleaved replies.

mod exchange;
mod replies;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::client::GrpcService;
use tonic::codegen::{Body as HttpBody, StdError};
use tonic::metadata::AsciiMetadataValue;

use self::exchange::{Call, Exchange};
pub use self::replies::Replies;
use super::v1::site_service_client::SiteServiceClient;
use super::v1::{self, session_request, session_response};
use super::wire::Encoder;
use super::{DescribeOptions, Description, MAX_MESSAGE_BYTES, Opening, Request, TICKET_HEADER};
use crate::{Error, Result};

/// How long a dropped session waits for the agent to end the stream, before resetting it. Servers
/// take many resets on one connection for an attack.
const CLOSING_TIME: Duration = Duration::from_secs(1);

/// What a session has cost so far. Bytes are those of gRPC messages, without HTTP/2's framing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    /// Requests sent while none was outstanding.
    pub round_trips: u64,
    pub rows: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.round_trips += other.round_trips;
        self.rows += other.rows;
        self.bytes_sent += other.bytes_sent;
        self.bytes_received += other.bytes_received;
    }
}

/// One query's stream to one site. It ends when its last clone and its last [`Replies`] drop.
#[derive(Clone)]
pub struct Session(Arc<Stream>);

struct Stream {
    exchange: Arc<Exchange>,
    encoder: Encoder,
    credit: u64,
    runtime: Handle,
    /// It is set once the agent has given the stream a place among its running queries, or has refused to.
    answered: Arc<AtomicBool>,
    dropped: CancellationToken,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.exchange
            .close(Error::internal("the session was dropped"));
        self.dropped.cancel();
    }
}

impl Session {
    /// Returns at once. If the stream cannot be opened, its requests fail with the reason.
    pub fn open<T>(channel: T, opening: Opening) -> Self
    where
        T: GrpcService<tonic::body::Body, Future: Send> + Send + 'static,
        T::ResponseBody: HttpBody<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
    {
        let (outbound, messages) = mpsc::unbounded_channel();
        let exchange = Arc::new(Exchange::new(outbound, (&opening).into()));
        let mut request = tonic::Request::new(UnboundedReceiverStream::new(messages));
        for (name, value) in [
            ("traceparent", &opening.traceparent),
            (TICKET_HEADER, &opening.ticket),
        ] {
            if let Some(value) = value {
                // A ticket that is left out would open a snapshot of its own.
                let value = value
                    .parse()
                    .unwrap_or(AsciiMetadataValue::from_static("-"));
                request.metadata_mut().insert(name, value);
            }
        }

        let (answered, dropped) = (Arc::<AtomicBool>::default(), CancellationToken::new());
        let stream = Stream {
            exchange: exchange.clone(),
            encoder: Encoder::for_link(opening.bytes_per_second, opening.writes_coordinates_2),
            credit: opening.credit(),
            runtime: Handle::current(),
            answered: answered.clone(),
            dropped: dropped.clone(),
        };
        tokio::spawn(async move {
            let receive = async {
                let client = SiteServiceClient::new(channel);
                let mut client = client.max_decoding_message_size(MAX_MESSAGE_BYTES);
                let response = client.session(request).await;
                answered.store(true, Relaxed);
                let mut responses = response?.into_inner();
                while let Some(response) = responses.message().await? {
                    exchange.deliver(response);
                }
                Err::<(), _>(Status::unavailable("the agent ended the stream"))
            };
            let abandoned = async {
                dropped.cancelled().await;
                tokio::time::sleep(CLOSING_TIME).await;
            };
            tokio::select! {
                Err(status) = receive => exchange.close(explain(&status)),
                () = abandoned => {}
            }
        });
        Self(Arc::new(stream))
    }

    pub async fn describe(&self, options: DescribeOptions) -> Result<Description> {
        let DescribeOptions {
            statistics,
            wait_for_statistics,
            known,
        } = options;
        let describe = v1::Describe {
            statistics,
            wait_for_statistics,
            known,
        };
        match self.ask(session_request::Body::Describe(describe)).await? {
            session_response::Body::Description(description) => description.try_into(),
            _ => Err(unexpected()),
        }
    }

    /// One round trip, whose reply has this many bytes.
    pub async fn ping(&self, bytes: usize) -> Result<()> {
        let bytes = bytes.try_into().unwrap_or(u32::MAX);
        self.ask(session_request::Body::Ping(v1::Ping { bytes }))
            .await
            .map(drop)
    }

    /// Gives the ticket by which other streams can join this one.
    pub async fn share(&self) -> Result<String> {
        match self.ask(session_request::Body::Share(v1::Share {})).await? {
            session_response::Body::Ticket(ticket) => Ok(ticket.secret),
            _ => Err(unexpected()),
        }
    }

    /// Sends the request now, whether or not its replies are polled.
    pub fn request(&self, request: Request) -> Replies {
        let call = Call::begin(self);
        let (id, exchange, encoder) = (call.id, self.0.exchange.clone(), self.0.encoder);
        self.0
            .runtime
            .spawn_blocking(move || exchange.send(id, encoder.request(&request)));
        Replies::new(call)
    }

    /// Whether it is still on its way to the agent, or in the agent's queue.
    pub fn is_waiting(&self) -> bool {
        !self.0.answered.load(Relaxed)
    }

    pub fn traffic(&self) -> Traffic {
        self.0.exchange.traffic()
    }

    async fn ask(&self, body: session_request::Body) -> Result<session_response::Body> {
        let mut call = Call::begin(self);
        self.0.exchange.send(call.id, Ok(body));
        std::future::poll_fn(|context| call.poll_reply(context)).await
    }
}

fn unexpected() -> Error {
    Error::unsupported("the agent sent a reply of an unexpected kind")
}

/// A status that has a source was made on this side, by the transport, whatever its code.
fn explain(status: &Status) -> Error {
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    let causes: Vec<_> = causes.collect();
    let ours = causes
        .iter()
        .find_map(|cause| cause.downcast_ref::<Error>());
    match (ours, causes.last()) {
        (Some(error), _) => error.clone(),
        (None, Some(root)) => Error::unavailable(format_args!("cannot reach the agent: {root}")),
        (None, None) => status.clone().into(),
    }
}
