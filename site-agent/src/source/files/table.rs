//! The [`Source`] over the files of one table.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use async_trait::async_trait;
use futures::{StreamExt, TryFutureExt, TryStreamExt, future, stream};
use geofed_shared::protocol::{Expr, Statistics};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::listing::Entry;
use super::opened::Opened;
use crate::source::config::TableConfig;
use crate::source::database::redefined;
use crate::source::{Catalog, Definition, Read, Reading, Snapshot, Source, TableActivity, WORKERS};

#[derive(Clone)]
pub(super) struct FileSource(Arc<State>);

struct State {
    entry: Entry,
    config: TableConfig,
    /// It is locked while the files are opened, so that two queries do not both read them.
    latest: Mutex<Option<Arc<Opened>>>,
}

impl FileSource {
    pub(super) fn new(config: TableConfig, entry: Entry) -> Self {
        Self(Arc::new(State {
            entry,
            config,
            latest: Mutex::default(),
        }))
    }

    /// The files as they are now.
    async fn current(&self) -> Result<Arc<Opened>> {
        let state = Arc::clone(&self.0);
        blocking(move || {
            let objects = state.entry.objects()?;
            let mut latest = state.latest.lock();
            if let Some(opened) = latest.as_ref().filter(|opened| opened.is_of(&objects)) {
                return Ok(Arc::clone(opened));
            }
            let opened = Opened::new(&state.entry, objects, &state.config)?;
            Ok(Arc::clone(latest.insert(Arc::new(opened))))
        })
        .await
    }
}

/// Runs work that waits for a file. Some decoders panic on damaged bytes.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let caught = tokio::task::spawn_blocking(|| catch_unwind(AssertUnwindSafe(work)));
    let outcome = caught.await.map_err(Error::internal)?;
    outcome.unwrap_or_else(|_| Err(Error::bad_data("its file is damaged")))
}

#[async_trait]
impl Source for FileSource {
    async fn catalog(&self) -> Result<Catalog> {
        Ok(Catalog {
            tables: vec![Arc::clone(&self.current().await?.definition)],
            ..Catalog::default()
        })
    }

    async fn activity(&self, _: &Arc<Definition>) -> Result<TableActivity> {
        let (opened, mut editions) = (self.current().await?, DefaultHasher::new());
        opened
            .objects
            .iter()
            .for_each(|object| object.edition.hash(&mut editions));
        Ok(TableActivity {
            rows: opened.format.rows().map(|rows| rows as f64),
            changes: editions.finish(),
        })
    }

    async fn outline(&self, _: &Arc<Definition>) -> Result<Option<Statistics>> {
        let opened = self.current().await?;
        blocking(move || opened.outline()).await
    }

    fn applies_exactly(&self, _: &Definition, _: &Expr) -> bool {
        false
    }

    fn snapshot(&self) -> Arc<dyn Snapshot> {
        Arc::new(FileSnapshot {
            source: self.clone(),
            opened: Arc::default(),
        })
    }
}

/// Keeps to the files that its first read finds.
struct FileSnapshot {
    source: FileSource,
    opened: Arc<OnceCell<Arc<Opened>>>,
}

impl Snapshot for FileSnapshot {
    fn read(&self, read: Read) -> Reading {
        let (source, opened) = (self.source.clone(), Arc::clone(&self.opened));
        let name = read.table.table.name.clone();
        let pieces = async move {
            let opened = Arc::clone(opened.get_or_try_init(|| source.current()).await?);
            if opened.definition.table.version != read.table.table.version {
                return Err(redefined());
            }
            let pieces = blocking(move || opened.pieces(read)).await?;
            // A piece holds a thread only while it makes a batch, so a half-read one blocks no other.
            let batches = stream::iter(pieces).map(|piece| {
                let next = |mut piece: Box<dyn Iterator<Item = Result<_>> + Send>| {
                    blocking(move || Ok(piece.next().transpose()?.map(|batch| (batch, piece))))
                };
                stream::try_unfold(piece, next).boxed()
            });
            Ok(batches.flatten_unordered(*WORKERS))
        };
        pieces
            .try_flatten_stream()
            .try_filter(|batch: &arrow::array::RecordBatch| future::ready(batch.num_rows() > 0))
            .map_err(move |error| error.context(format_args!("table {name}")))
            .boxed()
    }

    fn take_statements(&self) -> Vec<String> {
        Vec::new()
    }
}
