//! A thread that runs a snapshot's statements over one connection.

use std::sync::Arc;

use geofed_shared::{Error, Result};

use super::pipe::Fault;
use super::queue::Queue;
use super::row_cache::RowCaches;
use super::task::PartReader;
use crate::source::pool::Lease;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Owns the transaction, and stays until the snapshot closes.
    Owner,
    Helper,
    /// A helper for reads by oid alone, so that those do not wait for long scans to end.
    Fetcher,
}

pub(super) fn own(queue: &Arc<Queue>) {
    let _unwinding = Refusal(
        queue,
        Error::internal("the thread that reads the database panicked"),
    );
    let begun = queue.pool.lease().and_then(|mut lease| {
        lease.connection().begin()?;
        Ok(lease)
    });
    let mut lease = match begun {
        Ok(lease) => lease,
        Err(error) => return drop(Refusal(queue, error)),
    };
    let mut caches = RowCaches::default();
    while let Some((task, part)) = queue.take(Role::Owner) {
        for _ in 0..queue.helpers_wanted() {
            queue.snapshot_id.get_or_init(|| lease.connection().share());
            queue.start_helper(Role::Helper);
        }
        let outcome = PartReader::new(queue, &task, &part).finish(lease.connection(), &mut caches);
        task.outlet.end_part(outcome);
    }
    end(lease);
}

/// Fails if the helper could not help, which no reader learns of.
pub(super) fn help(queue: &Arc<Queue>, snapshot_id: &str, role: Role) -> Result<()> {
    let mut lease = queue.pool.try_lease()?;
    let joined = lease.connection().join(snapshot_id);
    while joined.is_ok()
        && let Some((task, part)) = queue.take(role)
    {
        let mut reader = PartReader::new(queue, &task, &part);
        match reader.finish(lease.connection(), &mut RowCaches::default()) {
            Err(_) if reader.rows == 0 && !task.outlet.stop.is_cancelled() => {
                queue.put_back(Arc::clone(&task), part.clone());
                break;
            }
            outcome => task.outlet.end_part(outcome),
        }
    }
    end(lease);
    joined
}

fn end(mut lease: Lease) {
    if lease.connection().end().is_ok() {
        lease.give_back();
    }
}

/// When dropped, answers every read with its error until the snapshot closes, so that none waits for ever.
struct Refusal<'a>(&'a Queue, Error);

impl Drop for Refusal<'_> {
    fn drop(&mut self) {
        while let Some((task, _)) = self.0.take(Role::Owner) {
            task.outlet.end_part(Err(Fault::from(self.1.clone())));
        }
    }
}
