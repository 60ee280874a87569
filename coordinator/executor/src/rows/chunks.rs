//! Streams of tuples, and the gathering of their pieces into chunks that are worth a round trip.

use datafusion::execution::{TryEmitter, async_try_stream};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use geofed_shared::{Error, Result};

use super::Tuples;
use crate::QueryContext;

pub(crate) type TupleStream<'a> = BoxStream<'a, Result<Tuples>>;

/// The stream of what `generator` emits, which runs only while the stream is polled.
pub(crate) fn generate<'a, T: Send + 'a, F: Future<Output = Result<()>> + Send + 'a>(
    generator: impl FnOnce(TryEmitter<T, Error>) -> F + Send + 'a,
) -> BoxStream<'a, Result<T>> {
    async_try_stream(generator).boxed()
}

/// Emits all of a stream.
pub(crate) async fn forward<T>(
    mut items: impl Stream<Item = Result<T>> + Unpin,
    out: &mut TryEmitter<T, Error>,
) -> Result<()> {
    while let Some(item) = items.try_next().await? {
        out.emit(item).await;
    }
    Ok(())
}

/// Concatenates pieces until a chunk is full, or the next piece has its values in other stores.
pub(crate) struct Chunks<'a> {
    query: &'a QueryContext,
    /// `None` once it has ended.
    pieces: Option<TupleStream<'a>>,
    next_piece: Option<Tuples>,
    /// The next chunk ends once it has this many tuples. It doubles with each chunk.
    enough_tuples: usize,
}

impl<'a> Chunks<'a> {
    pub(crate) fn new(query: &'a QueryContext, pieces: TupleStream<'a>) -> Self {
        Self {
            query,
            pieces: Some(pieces),
            next_piece: None,
            enough_tuples: usize::MAX,
        }
    }

    /// Makes the first chunk end early, at so many tuples.
    pub(crate) fn starting_with(mut self, tuples: usize) -> Self {
        self.enough_tuples = tuples.max(1);
        self
    }

    /// Whether the chunks so far are known to be all.
    pub(crate) fn has_ended(&self) -> bool {
        self.pieces.is_none()
    }

    /// A chunk is empty only at the end.
    pub(crate) async fn next(&mut self) -> Result<Tuples> {
        let mut parts = Vec::from_iter(self.next_piece.take());
        let mut bytes = parts.iter().map(Tuples::bytes).sum::<usize>();
        let mut tuples = parts.iter().map(Tuples::len).sum::<usize>();
        while let Some(pieces) = &mut self.pieces
            && tuples < self.enough_tuples
            && bytes < self.query.chunk_bytes()
            && parts.iter().all(|part| part.values.is_none())
        {
            match pieces.try_next().await? {
                None => self.pieces = None,
                Some(piece) if piece.is_empty() => {}
                Some(piece) if parts.iter().all(|part| part.shares_stores(&piece)) => {
                    (bytes, tuples) = (bytes + piece.bytes(), tuples + piece.len());
                    parts.push(piece);
                }
                Some(piece) => {
                    self.next_piece = Some(piece);
                    break;
                }
            }
        }
        self.enough_tuples = self.enough_tuples.saturating_mul(2);
        if !self.has_ended() {
            self.query.memory.return_freed();
        }
        Ok(Tuples::concat(parts))
    }

    pub(crate) fn into_stream(mut self) -> TupleStream<'a> {
        generate(move |mut out| async move {
            while !self.has_ended() {
                let chunk = self.next().await?;
                if !chunk.is_empty() {
                    out.emit(chunk).await;
                }
            }
            Ok(())
        })
    }
}
