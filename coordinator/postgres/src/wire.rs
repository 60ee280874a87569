//! The two directions of a connection, as messages.

use bytes::BytesMut;
use geofed_shared::serving::Reading;
use geofed_shared::{Error, ErrorKind, Result, SqlState};
use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use pgwire::messages::{DecodeContext, Message, PgWireFrontendMessage, ProtocolVersion};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::violation;

/// So much is written at a time, and read ahead of the message in hand.
const CHUNK_BYTES: usize = 64 << 10;

/// The longest message of a client that has not yet said who it is. PostgreSQL takes as long a password.
pub(crate) const STRANGER_BYTES: usize = 64 << 10;

pub(crate) struct Inbox {
    socket: Box<dyn AsyncRead + Send + Unpin>,
    buffer: BytesMut,
    context: DecodeContext,
    pub(crate) most_bytes: usize,
}

impl Inbox {
    pub(crate) fn new(socket: impl AsyncRead + Send + Unpin + 'static) -> Self {
        let mut context = DecodeContext::new(ProtocolVersion::PROTOCOL3_0);
        context.awaiting_frontend_ssl = false;
        Self {
            socket: Box::new(socket),
            buffer: BytesMut::new(),
            context,
            most_bytes: STRANGER_BYTES,
        }
    }

    /// `None` once the client has gone. After an error, nothing more can be read.
    pub(crate) async fn next(&mut self) -> Result<Option<PgWireFrontendMessage>> {
        loop {
            if let Some(message) = self.decode()? {
                // Only the first message has no letter for its kind.
                self.context.awaiting_frontend_startup = false;
                return Ok(Some(message));
            } else if !self.fill().await {
                return Ok(None);
            }
        }
    }

    /// Ends if the client goes while its statement runs.
    pub(crate) async fn closed(&mut self) {
        while self.buffer.len() < CHUNK_BYTES {
            if !self.fill().await {
                return;
            }
        }
        std::future::pending().await
    }

    async fn fill(&mut self) -> bool {
        self.buffer.reserve(CHUNK_BYTES / 8);
        self.socket
            .read_buf(&mut self.buffer)
            .await
            .is_ok_and(|count| count > 0)
    }

    fn decode(&mut self) -> Result<Option<PgWireFrontendMessage>> {
        let start = usize::from(!self.context.awaiting_frontend_startup);
        let Some(length) = self
            .buffer
            .get(start..)
            .and_then(<[u8]>::first_chunk)
            .map(|bytes| u32::from_be_bytes(*bytes) as usize)
        else {
            return Ok(None);
        };
        if length > self.most_bytes {
            return Err(violation(format!(
                "a message has {length} bytes, and the limit is {}",
                self.most_bytes
            )));
        }
        // `pgwire` would replace what is not UTF-8 in a query, and so change it.
        let texts = match (self.buffer[0], self.buffer.get(5..start + length)) {
            (b'Q' | b'P', Some(body)) if start == 1 => Some(
                body.split(|byte| *byte == 0)
                    .take(if self.buffer[0] == b'Q' { 1 } else { 2 }),
            ),
            _ => None,
        };
        if texts.is_some_and(|mut texts| texts.any(|text| std::str::from_utf8(text).is_err())) {
            return Err(not_utf8());
        }
        PgWireFrontendMessage::decode(&mut self.buffer, &self.context).map_err(violation)
    }
}

pub(crate) fn not_utf8() -> Error {
    SqlState::CHARACTER_NOT_IN_REPERTOIRE.error("invalid byte sequence for encoding \"UTF8\"")
}

pub(crate) struct Outbox {
    socket: Box<dyn AsyncWrite + Send + Unpin>,
    /// It holds only whole messages whenever a statement can be stopped.
    pub(crate) buffer: BytesMut,
}

impl Outbox {
    pub(crate) fn new(socket: impl AsyncWrite + Send + Unpin + 'static) -> Self {
        Self {
            socket: Box::new(socket),
            buffer: BytesMut::new(),
        }
    }

    pub(crate) fn send(&mut self, message: impl Message) -> Result<()> {
        let start = self.buffer.len();
        message
            .encode(&mut self.buffer)
            .map_err(Error::limit)
            .inspect_err(|_| self.buffer.truncate(start))
    }

    /// `severity` is `ERROR`, `FATAL`, `WARNING` or `NOTICE`.
    pub(crate) fn report(&mut self, severity: &str, error: &Error) -> Result<()> {
        // The client draws the place itself.
        let message = error
            .message
            .rsplit_once("\nLINE ")
            .map_or(&*error.message, |(message, _)| message);
        let message = message[..message.floor_char_boundary(STRANGER_BYTES)].replace('\0', "\\0");
        let mut fields = vec![
            (b'S', severity.into()),
            (b'V', severity.into()),
            (b'C', SqlState::of(error).to_string()),
            (b'M', message),
        ];
        fields.extend(error.position.map(|position| (b'P', position.to_string())));
        match severity {
            "ERROR" | "FATAL" => self.send(ErrorResponse::new(fields)),
            _ => self.send(NoticeResponse::new(fields)),
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.buffer.len() >= CHUNK_BYTES
    }

    pub(crate) async fn flush(&mut self) -> Result<()> {
        Reading::count_sent(self.buffer.len());
        let is_swollen = self.buffer.capacity() > 16 * CHUNK_BYTES;
        let written = self.socket.write_all_buf(&mut self.buffer).await;
        written
            .and(self.socket.flush().await)
            .map_err(|_| Error::new(ErrorKind::Cancelled, "the client has gone"))?;
        if is_swollen {
            self.buffer = BytesMut::new();
        }
        Ok(())
    }

    /// Tells the client why its connection ends.
    pub(crate) async fn part(&mut self, error: &Error) {
        if self.report("FATAL", error).is_ok() {
            let _ = tokio::time::timeout(std::time::Duration::from_secs(1), self.flush()).await;
        }
    }
}
