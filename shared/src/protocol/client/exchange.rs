//! The open requests of one stream: gives each its id, its messages and its end.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use prost::Message;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Session, Traffic, unexpected};
use crate::protocol::MAX_MESSAGE_BYTES;
use crate::protocol::v1::{self, session_request, session_response};
use crate::{Error, Result};

/// The flag and the length that gRPC puts before each message.
const FRAMING_BYTES: u64 = 5;

type Reply = Result<session_response::Body>;

pub(super) struct Exchange(Mutex<State>);

struct State {
    /// Once the stream has ended, why.
    outbound: Result<UnboundedSender<v1::SessionRequest>>,
    open: HashMap<u32, Open>,
    last_id: u32,
    traffic: Traffic,
}

struct Open {
    /// Unbounded in type only: the request's credit bounds it.
    replies: UnboundedSender<Reply>,
    bytes: Arc<AtomicU64>,
    sent: bool,
}

impl State {
    fn push(&mut self, id: u32, body: session_request::Body) {
        let message = v1::SessionRequest {
            id,
            body: Some(body),
        };
        let bytes = message.encoded_len() as u64 + FRAMING_BYTES;
        if self
            .outbound
            .as_ref()
            .is_ok_and(|outbound| outbound.send(message).is_ok())
        {
            self.traffic.bytes_sent += bytes;
            self.open
                .get(&id)
                .map(|open| open.bytes.fetch_add(bytes, Relaxed));
        }
    }

    fn end(&mut self, id: u32, reply: Reply) {
        self.open.remove(&id).map(|open| open.replies.send(reply));
    }
}

impl Exchange {
    pub(super) fn new(outbound: UnboundedSender<v1::SessionRequest>, opening: v1::Opening) -> Self {
        let (open, traffic) = Default::default();
        let mut state = State {
            outbound: Ok(outbound),
            open,
            last_id: 0,
            traffic,
        };
        state.push(0, session_request::Body::Opening(opening));
        Self(Mutex::new(state))
    }

    /// Sends a request, unless it was cancelled while it was being encoded.
    pub(super) fn send(&self, id: u32, body: Result<session_request::Body>) {
        let body = body.and_then(|body| match body.encoded_len() {
            bytes if bytes < MAX_MESSAGE_BYTES => Ok(body),
            bytes => Err(Error::limit(format_args!(
                "a request of {bytes} bytes is over the limit of {MAX_MESSAGE_BYTES}"
            ))),
        });
        let mut state = self.0.lock();
        match (body, state.open.get_mut(&id)) {
            (Ok(body), Some(open)) => {
                open.sent = true;
                state.push(id, body);
            }
            (Err(error), _) => state.end(id, Err(error)),
            (Ok(_), None) => {}
        }
    }

    pub(super) fn deliver(&self, response: v1::SessionResponse) {
        let bytes = response.encoded_len() as u64 + FRAMING_BYTES;
        let mut guard = self.0.lock();
        let state = &mut *guard;
        state.traffic.bytes_received += bytes;
        let Some(open) = state.open.get(&response.id) else {
            return;
        };
        open.bytes.fetch_add(bytes, Relaxed);
        match response.body {
            Some(session_response::Body::Rows(batch)) => {
                state.traffic.rows += u64::from(batch.rows);
                open.replies
                    .send(Ok(session_response::Body::Rows(batch)))
                    .ok();
            }
            Some(session_response::Body::Failure(failure)) => {
                state.end(response.id, Err(failure.into()));
            }
            last => state.end(response.id, last.ok_or_else(unexpected)),
        }
    }

    /// Closes the sending side. Open and later requests fail with this error.
    pub(super) fn close(&self, error: Error) {
        let mut state = self.0.lock();
        for (_, open) in state.open.drain() {
            open.replies.send(Err(error.clone())).ok();
        }
        state.outbound = Err(error);
    }

    pub(super) fn traffic(&self) -> Traffic {
        self.0.lock().traffic
    }
}

/// One request, from its id to its last reply. Dropping it sooner cancels it.
pub(super) struct Call {
    pub(super) id: u32,
    pub(super) bytes: Arc<AtomicU64>,
    pub(super) session: Session,
    replies: UnboundedReceiver<Reply>,
}

impl Call {
    pub(super) fn begin(session: &Session) -> Self {
        let (sender, replies) = unbounded_channel();
        let bytes = Arc::<AtomicU64>::default();
        let mut state = session.0.exchange.0.lock();
        state.last_id = state.last_id.wrapping_add(1);
        let id = state.last_id;
        state.traffic.round_trips += u64::from(state.open.is_empty());
        state.open.insert(
            id,
            Open {
                replies: sender,
                bytes: bytes.clone(),
                sent: false,
            },
        );
        if let Err(error) = state.outbound.clone() {
            state.end(id, Err(error));
        }
        Self {
            id,
            bytes,
            session: session.clone(),
            replies,
        }
    }

    pub(super) fn poll_reply(&mut self, context: &mut Context) -> Poll<Reply> {
        let reply = ready!(self.replies.poll_recv(context));
        Poll::Ready(reply.unwrap_or_else(|| Err(Error::internal("a request has no more replies"))))
    }

    pub(super) fn grant(&self, bytes: u64) {
        let mut state = self.session.0.exchange.0.lock();
        if state.open.contains_key(&self.id) {
            state.push(self.id, session_request::Body::Credit(v1::Credit { bytes }));
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut state = self.session.0.exchange.0.lock();
        if state.open.remove(&self.id).is_some_and(|open| open.sent) {
            state.push(self.id, session_request::Body::Cancel(v1::Cancel {}));
        }
    }
}
