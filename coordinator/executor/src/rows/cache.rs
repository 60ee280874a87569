//! The row cache: for each table, the store that its next rows go to.
//!
//! All aliases, regions and slices of a query share it, so a small table is read once for all. When
//! a store is full, an empty one takes its place, and the full one goes with the last tuple that
//! refers to it.

use std::sync::Arc;

use geofed_logical::table::RemoteTable;
use geofed_planner::settings::Technique;
use parking_lot::Mutex;

use super::{RowStore, Stores};
use crate::context::SliceContext;

#[derive(Default)]
pub(crate) struct RowCache(Mutex<Vec<Entry>>);

struct Entry {
    /// `None` for rows that are computed here.
    table: Option<RemoteTable>,
    /// The region, input and branch that first asked for it.
    owner: [usize; 3],
    store: Arc<RowStore>,
}

impl RowCache {
    pub(crate) fn stores(&self, cx: &SliceContext<'_>, input: usize) -> Stores {
        let store = |branch, table| self.store(cx, [cx.region, input, branch], table);
        match cx.inputs[input].branches() {
            [] => [store(0, None)].into(),
            branches => (0..)
                .zip(branches)
                .map(|(at, branch)| store(at, Some(&branch.table)))
                .collect(),
        }
    }

    fn store(
        &self,
        cx: &SliceContext<'_>,
        owner: [usize; 3],
        table: Option<&RemoteTable>,
    ) -> Arc<RowStore> {
        let mut entries = self.0.lock();
        let empty = || RowStore::new(table.cloned(), &cx.query.memory);
        let is_usable = |entry: &&mut Entry| {
            entry.owner == owner
                || table.is_some()
                    && entry.table.as_ref() == table
                    && cx.settings.fire(Technique::ShareSubexpressions)
        };
        let Some(entry) = entries.iter_mut().find(is_usable) else {
            let (table, store) = (table.cloned(), empty());
            entries.push(Entry {
                table,
                owner,
                store: Arc::clone(&store),
            });
            return store;
        };
        if entry.store.is_full(cx.query) {
            entry.store = empty();
        }
        Arc::clone(&entry.store)
    }
}
