//! Sends the messages that answer one request, as fast as its reader grants credit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use geofed_shared::Result;
use geofed_shared::protocol::v1::session_response::Body;
use geofed_shared::protocol::v1::{RowBatch, SessionResponse};
use prost::Message;
use tokio::sync::Notify;

use super::Outbound;

pub(super) struct Credit {
    /// Negative after a batch that was larger than what was left.
    bytes: AtomicI64,
    granted: Notify,
    closed: AtomicBool,
}

impl Credit {
    pub(super) fn grant(&self, bytes: u64) {
        self.bytes
            .update(Relaxed, Relaxed, |left| left.saturating_add_unsigned(bytes));
        self.granted.notify_one();
    }

    /// Whether the request has ended, so that its id is free.
    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }
}

pub(super) struct Reply {
    id: u32,
    outbound: Outbound,
    credit: Arc<Credit>,
}

impl Reply {
    pub(super) fn new(id: u32, outbound: Outbound, credit: u64) -> Self {
        let credit = Credit {
            bytes: AtomicI64::new(credit as i64),
            granted: Notify::new(),
            closed: false.into(),
        };
        Self {
            id,
            outbound,
            credit: Arc::new(credit),
        }
    }

    pub(super) fn credit(&self) -> Arc<Credit> {
        Arc::clone(&self.credit)
    }

    pub(super) async fn wait_for_credit(&self) {
        while self.credit.bytes.load(Relaxed) <= 0 {
            self.credit.granted.notified().await;
        }
    }

    pub(super) async fn rows(&self, batch: RowBatch) {
        self.credit
            .bytes
            .fetch_sub(batch.encoded_len() as i64, Relaxed);
        self.send(Body::Rows(batch)).await;
    }

    pub(super) async fn end(self, last: Result<Body>) {
        self.credit.closed.store(true, Relaxed);
        self.send(last.unwrap_or_else(|error| Body::Failure(error.into())))
            .await;
    }

    /// If the caller has gone, the stream notices and ends this task.
    async fn send(&self, body: Body) {
        self.outbound
            .send(Ok(SessionResponse {
                id: self.id,
                body: Some(body),
            }))
            .await
            .ok();
    }
}
