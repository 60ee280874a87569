//! A table as the rest of the agent knows it, whatever holds its rows.

use std::collections::HashMap;
use std::sync::Arc;

use geofed_shared::Result;
use geofed_shared::protocol::Table;

use super::stored::StoredTable;

#[derive(Debug)]
pub(crate) struct Definition {
    /// Without statistics, and free to travel anywhere.
    pub table: Table,
    /// Whether a row that was read can be read again by its oid, at little cost.
    pub finds_by_oid: bool,
    /// For each shape column, the other columns that give it away: its x and y, or its box.
    pub(super) revealing: HashMap<String, Vec<String>>,
    /// How SQL reaches it, if it lies in a database.
    pub(super) stored: Option<Arc<StoredTable>>,
}

impl Definition {
    pub(crate) fn is_shape(&self, column: &str) -> bool {
        self.revealing.contains_key(column)
    }

    pub(crate) fn reveals(&self, column: &str, shape: &str) -> bool {
        let mut revealing = self.revealing.get(shape).into_iter().flatten();
        revealing.any(|own| own == column)
    }

    /// Whether [`Access::Near`](super::Access::Near) works on this column.
    pub(crate) fn finds_near(&self, shape: &str) -> bool {
        let shape = self.stored().and_then(|stored| stored.shape(shape));
        shape.is_ok_and(|shape| shape.near_search().is_some())
    }

    pub(crate) fn stored(&self) -> Result<&Arc<StoredTable>> {
        self.stored.as_ref().ok_or_else(super::database::redefined)
    }
}
