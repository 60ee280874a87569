//! Removes repeated tuples: those that several cases of an OR give, and those that differ only in
//! the row that an `EXISTS` found.

use std::sync::Arc;

use arrow::array::AsArray;
use datafusion::common::HashSet;
use geofed_planner::graph::Set;
use geofed_shared::Result;
use geofed_shared::serving::compute_for;
use itertools::Itertools;
use parking_lot::Mutex;

use crate::context::SliceContext;
use crate::memory::Reservation;
use crate::rows::{Tuples, identities};

/// What a key takes in a hash set, beside its own bytes.
const ENTRY_BYTES: usize = 32;

#[derive(Clone)]
pub(super) struct Distinct<'a> {
    cx: &'a SliceContext<'a>,
    /// The inputs whose rows do not tell tuples apart.
    existential: Set,
    /// `None` while no tuple can recur in another chunk.
    seen: Option<Arc<Seen>>,
}

/// The identities of the rows of each tuple so far.
struct Seen {
    keys: Mutex<HashSet<Box<[u8]>>>,
    memory: Reservation,
}

impl<'a> Distinct<'a> {
    pub(super) fn new(cx: &'a SliceContext<'a>, existential: Set, across_chunks: bool) -> Self {
        let mut distinct = Self {
            cx,
            existential,
            seen: None,
        };
        if across_chunks {
            distinct.remember();
        }
        distinct
    }

    /// Tuples over these inputs are about to be cut into chunks. If an existential input is among
    /// them, two chunks may then find the same tuple.
    pub(super) fn before_split(&mut self, inputs: Set) {
        if inputs.meets(self.existential) {
            self.remember();
        }
    }

    fn remember(&mut self) {
        self.seen.get_or_insert_with(|| {
            Arc::new(Seen {
                keys: Mutex::default(),
                memory: self
                    .cx
                    .query
                    .memory
                    .reservation("the distinct rows of a join"),
            })
        });
    }

    pub(super) fn apply(&self, tuples: Tuples) -> Result<Tuples> {
        let inputs = tuples.inputs() - self.existential;
        compute_for(tuples.len(), || match &self.seen {
            Some(seen) => seen.first_occurrences(&tuples, inputs),
            None if self.existential.is_empty() => Ok(tuples),
            None => tuples.take(tuples.group(inputs).0.iter().map(|first| *first as usize)),
        })
    }
}

impl Seen {
    fn first_occurrences(&self, tuples: &Tuples, inputs: Set) -> Result<Tuples> {
        let columns: Vec<_> = inputs
            .iter()
            .map(|input| identities(&tuples.rows(input)))
            .try_collect()?;
        let (mut keys, mut bytes) = (self.keys.lock(), 0);
        let firsts = tuples.retain(|at| {
            let key = columns
                .iter()
                .flat_map(|column| column.as_fixed_size_binary().value(at));
            let key: Box<[u8]> = key.copied().collect();
            let size = key.len() + ENTRY_BYTES;
            let is_new = keys.insert(key);
            bytes += size * usize::from(is_new);
            is_new
        });
        self.memory.grow(bytes).and(firsts)
    }
}
