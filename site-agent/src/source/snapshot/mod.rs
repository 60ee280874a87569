//! One snapshot of a database, read by several readers at once.
//!
//! A read becomes a [`task`] of one or more parts, each of which is a statement. The parts wait in a
//! [`queue`] for a [`worker`]: a thread with a connection. The first worker owns the transaction, and
//! where the database can share its snapshot, helpers join it. Batches reach the reader through a
//! [`pipe`], which spills to disk rather than let a half-read reading hold up another.

mod pipe;
mod queue;
mod record;
mod row_cache;
mod scratch;
mod task;
mod worker;

use std::sync::Arc;

use arrow::util::display::array_value_to_string;
use futures::StreamExt;
use geofed_shared::protocol::Oid;
use geofed_shared::{Error, ErrorKind};
use itertools::Itertools;
use tokio::runtime::Handle;

use pipe::{Fault, Inlet};
use queue::Queue;
pub(crate) use queue::WORKERS;
use record::Record;
use scratch::Scratch;

use super::pool::Pool;
use super::stored::StoredTable;
use super::{Access, Read, Reading, Snapshot, Wanted};

type StoredRead = Read<Arc<StoredTable>>;

/// Readings hold a clone, so the transaction ends with the last of them.
#[derive(Clone)]
pub(super) struct Transaction(Arc<Open>);

struct Open(Arc<Queue>);

impl Drop for Open {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Transaction {
    pub(super) fn new(pool: Arc<Pool>, runtime: Handle) -> Self {
        Self(Arc::new(Open(Arc::new(Queue::new(pool, runtime)))))
    }

    fn queue(&self) -> &Arc<Queue> {
        &self.0.0
    }

    /// Names a row for an error message, as in `id = 17`.
    async fn key(&self, table: &Arc<StoredTable>, oid: Oid) -> String {
        // Without a key, the first attribute is the best clue.
        let attributes = table
            .table
            .columns
            .iter()
            .filter(|column| column.shape.is_none());
        let names = match table.relation.key.as_slice() {
            [] => attributes
                .map(|column| column.name.clone())
                .take(1)
                .collect(),
            key => key.to_vec(),
        };
        let read = Read {
            table: Arc::clone(table),
            access: Access::Oids(vec![oid]),
            conjuncts: Vec::new(),
            wanted: names.iter().cloned().map(Wanted::Column).collect(),
            limit: None,
        };
        match self.queue().submit(Arc::new(read)).next().await {
            Some(Ok(row)) if !names.is_empty() => {
                let values = row
                    .columns()
                    .iter()
                    .map(|column| array_value_to_string(column, 0).unwrap_or_default());
                names
                    .iter()
                    .zip(values)
                    .map(|(name, value)| format!("{name} = {value:.80}"))
                    .join(", ")
            }
            _ => "without a key".into(),
        }
    }

    /// Says in which table and row the fault lies.
    async fn locate(&self, read: &StoredRead, Fault { error, mut culprit }: Fault) -> Error {
        let table = &read.table.table.name;
        if error.kind == ErrorKind::BadData && !read.wanted.contains(&Wanted::Oid) {
            // Reads do not pay for oids that they do not want, so look for the row once more.
            let mut again = read.clone();
            again.wanted.push(Wanted::Oid);
            culprit = first_fault(self.queue().submit(Arc::new(again)))
                .await
                .and_then(|fault| fault.culprit);
        }
        match culprit {
            Some(oid) => error.context(format_args!(
                "table {table}, row {}",
                self.key(&read.table, oid).await
            )),
            None => error.context(format_args!("table {table}")),
        }
    }
}

async fn first_fault(mut inlet: Inlet) -> Option<Fault> {
    loop {
        if let Err(fault) = inlet.next().await? {
            return Some(fault);
        }
    }
}

impl Snapshot for Transaction {
    fn read(&self, read: Read) -> Reading {
        let read = match read.table.stored() {
            Ok(table) => Arc::new(Read {
                table: Arc::clone(table),
                access: read.access,
                conjuncts: read.conjuncts,
                wanted: read.wanted,
                limit: read.limit,
            }),
            Err(error) => return futures::stream::iter([Err(error)]).boxed(),
        };
        let inlet = self.queue().submit(Arc::clone(&read));
        let batches = futures::stream::try_unfold(
            (self.clone(), read, inlet),
            |(transaction, read, mut inlet)| async move {
                match inlet.next().await.transpose() {
                    Ok(batch) => Ok(batch.map(|batch| (batch, (transaction, read, inlet)))),
                    Err(fault) => {
                        drop(inlet);
                        Err(transaction.locate(&read, fault).await)
                    }
                }
            },
        );
        batches.boxed()
    }

    fn take_statements(&self) -> Vec<String> {
        self.queue().take_statements()
    }
}

#[cfg(test)]
mod tests;
