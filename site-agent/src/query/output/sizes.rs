//! Counts the different rows behind each group and each aggregate, for tables with a `min_group`.
//! A join can repeat a row, and a `FILTER` or NULLs can leave an aggregate few rows of a large group.

use std::collections::{HashMap, HashSet};

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::UInt64Type;
use geofed_shared::protocol::{Aggregate, Expr, Output, TableName};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use super::group::Groups;
use crate::evaluate::{Rows, evaluate, ordered, row_keys};
use crate::memory::Reservation;
use crate::policy::View;
use crate::query::Context;

/// About what a set takes when it is empty, and for each oid.
const SET_BYTES: usize = 64;
const OID_BYTES: usize = 16;

pub(in crate::query) struct GroupSizes {
    /// Each with its input and its `min_group`.
    tables: Vec<(TableName, u32, u64)>,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// By a group's key: for each table, the oids of all its rows, and then those of each aggregate
    /// that has an argument. A set stops growing once it is large enough.
    groups: HashMap<Vec<u8>, Vec<HashSet<u64>>>,
    memory: Vec<Reservation>,
}

impl GroupSizes {
    /// `tables` has an entry for each input, which is `None` for shipped probes.
    pub(in crate::query) fn new(tables: &[Option<&View>]) -> Option<Self> {
        let tables = tables.iter().zip(0..).filter_map(|(view, input)| {
            let table = &view.as_ref()?.table;
            Some((table.name.clone(), input, table.defences.min_group?))
        });
        let tables = tables.collect_vec();
        (!tables.is_empty()).then(|| Self {
            tables,
            seen: Mutex::default(),
        })
    }

    /// What it needs to have been read.
    pub(in crate::query) fn oids(&self) -> impl Iterator<Item = Expr> {
        self.tables.iter().map(|(_, input, _)| Expr::Oid(*input))
    }

    pub(super) fn count(&self, output: &Output, rows: &Rows, context: &Context) -> Result<()> {
        let all = |exprs: Vec<Expr>| {
            exprs
                .iter()
                .map(|expr| evaluate(expr, rows))
                .collect::<Result<Vec<_>>>()
        };
        let (keys, oids) = (all(output.columns.clone())?, all(self.oids().collect())?);
        let arguments = all(output
            .aggregates
            .iter()
            .flatten()
            .filter_map(Aggregate::argument)
            .cloned()
            .collect())?;
        let nulls = [None]
            .into_iter()
            .chain(arguments.iter().map(Array::logical_nulls))
            .collect_vec();
        let (members, key_of) = (
            Groups::new(&keys, rows.len())?.members(|_| true),
            encoded(&keys)?,
        );

        let (mut seen, mut bytes) = (self.seen.lock(), 0);
        for members in members {
            let sets = seen
                .groups
                .entry(key_of(members[0] as usize))
                .or_insert_with_key(|key| {
                    bytes += key.len() + SET_BYTES * oids.len() * nulls.len();
                    vec![HashSet::new(); oids.len() * nulls.len()]
                });
            let kinds = self.tables.iter().zip(&oids).cartesian_product(&nulls);
            for (set, (((.., least), oids), nulls)) in sets.iter_mut().zip(kinds) {
                let counted = members.iter().map(|row| *row as usize);
                for row in
                    counted.filter(|row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row)))
                {
                    if set.len() as u64 >= *least {
                        break;
                    }
                    bytes += OID_BYTES
                        * usize::from(set.insert(oids.as_primitive::<UInt64Type>().value(row)));
                }
            }
        }
        seen.memory.push(context.memory.another(bytes)?);
        Ok(())
    }

    /// Takes all the groups, each once.
    pub(super) fn large_enough(
        &self,
        output: &Output,
        groups: &RecordBatch,
    ) -> Result<RecordBatch> {
        let (seen, key_of) = (
            self.seen.lock(),
            encoded(&groups.columns()[..output.columns.len()])?,
        );
        let is_kept = |row| {
            let sets = seen
                .groups
                .get(&key_of(row))
                .ok_or_else(|| Error::internal("a group was not counted"))?;
            let mut tables = self
                .tables
                .iter()
                .zip(sets.chunks(sets.len() / self.tables.len()));
            match tables.find(|((.., least), sets)| {
                sets.iter()
                    .any(|set| (1..*least).contains(&(set.len() as u64)))
            }) {
                Some(((table, _, least), _)) if !output.omits_small_groups => {
                    Err(Error::denied(format_args!(
                        "table {table}: the custodian's policy releases only aggregates over at least {least} of its rows, \
                     and a group has fewer. Make the groups larger, or SET geofed.small_groups = omit, which leaves \
                     them out of a statement's last GROUP BY over inner joins"
                    )))
                }
                small => Ok(small.is_none()),
            }
        };
        let kept: Vec<_> = (0..groups.num_rows()).map(is_kept).try_collect()?;
        Ok(filter_record_batch(groups, &BooleanArray::from(kept))?)
    }
}

/// Gives a row's keys as bytes.
fn encoded(keys: &[ArrayRef]) -> Result<impl Fn(usize) -> Vec<u8>> {
    let keys: Vec<_> = keys.iter().map(ordered).try_collect()?;
    let rows = (!keys.is_empty()).then(|| row_keys(&keys)).transpose()?;
    Ok(move |row| {
        rows.as_ref()
            .map_or_else(Vec::new, |rows| rows.row(row).data().to_vec())
    })
}
