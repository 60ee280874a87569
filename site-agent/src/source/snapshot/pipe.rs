//! Carries one read's batches from the workers to its reader, through memory or a temporary file.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use geofed_shared::protocol::Oid;
use geofed_shared::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio_util::sync::CancellationToken;

use super::Scratch;
use super::queue::Queue;

/// How far the workers may run ahead of a reader: enough to keep them busy while it works on a batch.
const AHEAD_BYTES: usize = 8 << 20;

pub(super) struct Fault {
    pub error: Error,
    /// The row at fault, if that is known.
    pub culprit: Option<Oid>,
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self {
            error,
            culprit: None,
        }
    }
}

enum Item {
    Batch(RecordBatch),
    /// The position of a batch in the spill.
    Spilled(u64),
    EndOfPart(Result<(), Fault>),
}

#[derive(Default)]
struct Backlog {
    bytes: AtomicUsize,
    spill: Mutex<Scratch>,
}

pub(super) fn new(queue: Arc<Queue>, parts: usize) -> (Outlet, Inlet) {
    let (sender, receiver) = unbounded_channel();
    let (backlog, stop) = (Arc::<Backlog>::default(), CancellationToken::new());
    (
        Outlet {
            sender,
            backlog: Arc::clone(&backlog),
            stop: stop.clone(),
        },
        Inlet {
            receiver,
            backlog,
            stop,
            queue,
            parts,
        },
    )
}

pub(super) struct Outlet {
    sender: UnboundedSender<(Item, usize)>,
    backlog: Arc<Backlog>,
    /// Cancelled once the reader has left.
    pub stop: CancellationToken,
}

impl Outlet {
    pub(super) fn has_room(&self) -> bool {
        self.backlog.bytes.load(Ordering::Relaxed) < AHEAD_BYTES
    }

    pub(super) fn send(&self, batch: RecordBatch) {
        let bytes = batch.get_array_memory_size();
        self.put(Item::Batch(batch), bytes);
    }

    pub(super) fn spill(&self, batch: &RecordBatch) -> Result<()> {
        let mut writer = StreamWriter::try_new(Vec::new(), batch.schema_ref())?;
        writer.write(batch)?;
        let bytes = writer.into_inner()?;
        let position = self.backlog.spill.lock().append(&bytes)?;
        self.put(Item::Spilled(position), bytes.len());
        Ok(())
    }

    pub(super) fn end_part(&self, outcome: Result<(), Fault>) {
        self.put(Item::EndOfPart(outcome), 0);
    }

    fn put(&self, item: Item, bytes: usize) {
        self.backlog.bytes.fetch_add(bytes, Ordering::Relaxed);
        // A reader that has left needs nothing.
        let _ = self.sender.send((item, bytes));
    }
}

pub(super) struct Inlet {
    receiver: UnboundedReceiver<(Item, usize)>,
    backlog: Arc<Backlog>,
    stop: CancellationToken,
    queue: Arc<Queue>,
    /// The read is whole only when every part has said that it ended.
    parts: usize,
}

impl Inlet {
    pub(super) async fn next(&mut self) -> Option<Result<RecordBatch, Fault>> {
        while self.parts > 0 {
            let Some((item, bytes)) = self.receiver.recv().await else {
                return Some(Err(Error::internal(
                    "a thread that read the database ended early",
                )
                .into()));
            };
            if self.backlog.bytes.fetch_sub(bytes, Ordering::Relaxed) >= AHEAD_BYTES {
                self.queue.wake();
            }
            match item {
                Item::Batch(batch) => return Some(Ok(batch)),
                Item::Spilled(position) => {
                    return Some(self.unspill(position).await.map_err(Fault::from));
                }
                Item::EndOfPart(Ok(())) => self.parts -= 1,
                Item::EndOfPart(Err(fault)) => return Some(Err(fault)),
            }
        }
        None
    }

    async fn unspill(&self, position: u64) -> Result<RecordBatch> {
        let backlog = Arc::clone(&self.backlog);
        let read = tokio::task::spawn_blocking(move || {
            let bytes = backlog.spill.lock().get(position)?;
            let batch = StreamReader::try_new(bytes.as_slice(), None)?
                .next()
                .transpose()?;
            batch.ok_or_else(|| Error::internal("a spilled batch is empty"))
        });
        read.await.map_err(Error::internal)?
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        if self.parts > 0 {
            self.stop.cancel();
            self.queue.wake();
        }
    }
}
