//! Gives oids to the rows of a table that has no row id, by holding those that a read has seen.
//!
//! A row is known by its content, so two reads agree on its oid. Equal rows cannot be told apart
//! by any condition either, so the nth of them in one read is the nth in every other.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, RandomState};

use geofed_shared::protocol::{Oid, TableName};
use geofed_shared::{Error, Result};

use super::{Record, Scratch};
use crate::source::database::Row;
use crate::source::stored::StoredTable;

#[derive(Default)]
pub(super) struct RowCaches(HashMap<(TableName, u64), RowCache>);

impl RowCaches {
    pub(super) fn of(&mut self, definition: &StoredTable) -> &mut RowCache {
        self.0
            .entry((definition.table.name.clone(), definition.table.version))
            .or_default()
    }
}

/// 128 bits under secret keys: no two rows share one, by chance or by design.
type Digest = [u64; 2];

#[derive(Default)]
pub(super) struct RowCache {
    rows: Scratch,
    /// In `rows`, by oid.
    positions: Vec<u64>,
    /// By content, and by how many equal rows came before.
    oids: HashMap<(Digest, u32), Oid>,
    hashers: [RandomState; 2],
}

impl RowCache {
    pub(super) fn row(&mut self, oid: Oid) -> Result<Record> {
        let position = usize::try_from(oid.0)
            .ok()
            .and_then(|oid| self.positions.get(oid));
        let position = position.ok_or_else(|| Error::invalid("an oid is not from this stream"))?;
        self.rows.get(*position).map(Record)
    }

    pub(super) fn pass(&mut self, fields: usize) -> Pass<'_> {
        Pass {
            held: self,
            fields,
            seen: HashMap::new(),
            record: Record::default(),
        }
    }
}

/// One read of the table.
pub(super) struct Pass<'a> {
    held: &'a mut RowCache,
    fields: usize,
    seen: HashMap<Digest, u32>,
    record: Record,
}

impl Pass<'_> {
    pub(super) fn hold(&mut self, row: &dyn Row) -> Result<Oid> {
        let Self {
            held,
            fields,
            seen,
            record,
        } = self;
        record.0.clear();
        record.extend(row, *fields);
        let digest = held
            .hashers
            .each_ref()
            .map(|hasher| hasher.hash_one(&record.0));
        let before = *seen
            .entry(digest)
            .and_modify(|before| *before += 1)
            .or_default();
        Ok(match held.oids.entry((digest, before)) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                held.positions.push(held.rows.append(&record.0)?);
                *new.insert(Oid(held.positions.len() as u64 - 1))
            }
        })
    }
}
