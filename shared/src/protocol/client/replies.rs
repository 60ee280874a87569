//! The batches that answer one request, decoded a little ahead of their reader.

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use futures::future::{self, BoxFuture, FutureExt};
use futures::stream::{FuturesOrdered, Stream, StreamExt};
use prost::Message;

use super::exchange::Call;
use super::unexpected;
use crate::protocol::v1::{self, session_response::Body};
use crate::protocol::wire::Decoder;
use crate::protocol::{MAX_MESSAGE_BYTES, Summary};
use crate::{Error, Result};

/// Batches decoded ahead: more would use more cores for one reply, and more memory.
const DECODED_AHEAD: usize = 2;

/// A batch of fewer bytes decodes in less time than another thread takes to wake.
const INLINE_BYTES: usize = 16 << 10;

/// Ends only after the agent has said that the answer is whole; otherwise with an error.
pub struct Replies {
    call: Call,
    decoding: FuturesOrdered<BoxFuture<'static, Result<RecordBatch>>>,
    /// Bytes read since the last grant of credit.
    owed: u64,
    summary: Option<Summary>,
    ended: bool,
}

impl Replies {
    pub(super) fn new(call: Call) -> Self {
        Self {
            call,
            decoding: FuturesOrdered::new(),
            owed: 0,
            summary: None,
            ended: false,
        }
    }

    /// Present once the stream has ended well.
    pub fn summary(&self) -> Option<&Summary> {
        self.summary.as_ref()
    }

    /// Of this request so far, both ways.
    pub fn bytes(&self) -> u64 {
        self.call.bytes.load(Relaxed)
    }

    fn decode(&mut self, batch: v1::RowBatch) {
        let bytes = batch.encoded_len();
        self.owed += bytes as u64;
        if self.owed >= self.call.session.0.credit / 4 {
            self.call.grant(std::mem::take(&mut self.owed));
        }
        let decode = move || Decoder::new(MAX_MESSAGE_BYTES).rows(batch);
        self.decoding.push_back(if bytes <= INLINE_BYTES {
            future::ready(decode()).boxed()
        } else {
            let task = self.call.session.0.runtime.spawn_blocking(decode);
            task.map(|decoded| decoded.map_err(Error::internal)?)
                .boxed()
        });
    }
}

impl Stream for Replies {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        while !self.ended && self.decoding.len() < DECODED_AHEAD {
            let Poll::Ready(reply) = self.call.poll_reply(context) else {
                break;
            };
            self.ended = !matches!(reply, Ok(Body::Rows(_)));
            match reply {
                Ok(Body::Rows(batch)) => self.decode(batch),
                Ok(Body::Summary(summary)) => self.summary = Some(summary.into()),
                other => {
                    let error = other.err().unwrap_or_else(unexpected);
                    self.decoding.push_back(future::err(error).boxed());
                }
            }
        }
        match ready!(self.decoding.poll_next_unpin(context)) {
            None if !self.ended => Poll::Pending,
            item => Poll::Ready(item),
        }
    }
}
