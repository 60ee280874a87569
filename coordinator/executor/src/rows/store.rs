//! The values that a query holds of some rows of one table. A column fills in as its rows are needed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::compute::{cast, interleave};
use arrow::datatypes::DataType;
use datafusion::common::HashMap;
use geofed_logical::table::RemoteTable;
use geofed_shared::geometry::ShapeArray;
use geofed_shared::protocol::{BoxProbes, Expr as SiteExpr, Oid, Selection};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use crate::QueryContext;
use crate::memory::{MemoryBudget, Reservation};

/// One for each branch of an input.
pub(crate) type Stores = Arc<[Arc<RowStore>]>;

/// A value's array and its position there. Arrays count from 1.
type Place = (u32, u32);
const MISSING: Place = (0, 0);

/// An oid, and its entry in the map of oids.
const ROW_BYTES: usize = 32;

/// The rows that a scan gave, once it has. Whoever holds the lock is asking the site.
pub(crate) type ScanResult = Arc<tokio::sync::Mutex<Option<Vec<u32>>>>;

pub(crate) struct RowStore {
    /// `None` for rows that are computed here, and so have all their values.
    table: Option<RemoteTable>,
    numbering: Arc<Mutex<Numbering>>,
    columns: Mutex<Vec<SparseColumn>>,
    scans: Mutex<Vec<(Selection, Option<BoxProbes>, ScanResult)>>,
    memory: Reservation,
    /// The store that it was forked from, which is charged for the values that both have.
    _base: Option<Arc<RowStore>>,
}

/// A row's number is its position among the oids.
#[derive(Default)]
struct Numbering {
    oids: Vec<Oid>,
    rows: HashMap<Oid, u32>,
}

#[derive(Clone)]
struct SparseColumn {
    expr: SiteExpr,
    arrays: Vec<ArrayRef>,
    places: Arc<Vec<Place>>,
}

impl SparseColumn {
    fn place(&self, row: u32) -> Option<(usize, usize)> {
        let (array, at) = self
            .places
            .get(row as usize)
            .filter(|place| **place != MISSING)?;
        Some((*array as usize - 1, *at as usize))
    }
}

impl RowStore {
    pub(super) fn new(table: Option<RemoteTable>, memory: &Arc<MemoryBudget>) -> Arc<Self> {
        let purpose = table.as_ref().map(|table| format!("the rows of {table}"));
        Arc::new(Self {
            table,
            numbering: Arc::default(),
            columns: Mutex::default(),
            scans: Mutex::default(),
            memory: memory.reservation(purpose.unwrap_or_else(|| "a subquery's rows".into())),
            _base: None,
        })
    }

    /// Whether it holds as much as a chunk may.
    pub(crate) fn is_full(&self, query: &QueryContext) -> bool {
        self.memory.bytes() >= query.chunk_bytes()
    }

    /// This store, or if it is full, a fork of it: one with the same rows and values, whose further
    /// values go when it does.
    pub(super) fn with_room(self: &Arc<Self>, query: &QueryContext) -> Arc<Self> {
        match self.is_full(query) {
            true => self.fork(),
            false => Arc::clone(self),
        }
    }

    pub(super) fn fork(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            table: self.table.clone(),
            numbering: Arc::clone(&self.numbering),
            columns: Mutex::new(self.columns.lock().clone()),
            scans: Mutex::default(),
            memory: self.memory.another(),
            _base: Some(Arc::clone(self)),
        })
    }

    /// Takes in a site's rows with the values of `exprs`, and returns their numbers.
    pub(crate) fn insert(
        &self,
        oids: &[u64],
        exprs: &[SiteExpr],
        arrays: &[ArrayRef],
    ) -> Result<Vec<u32>> {
        let mut guard = self.numbering.lock();
        let numbering = &mut *guard;
        let before = numbering.oids.len();
        let number = |oid: &u64| {
            *numbering.rows.entry(Oid(*oid)).or_insert_with(|| {
                numbering.oids.push(Oid(*oid));
                numbering.oids.len() as u32 - 1
            })
        };
        let rows = oids.iter().map(number).collect_vec();
        self.memory
            .grow((numbering.oids.len() - before) * ROW_BYTES)?;
        drop(guard);
        self.put(&rows, exprs, arrays).map(|()| rows)
    }

    /// Takes in rows that are computed here, gives each an oid of its own, and returns their numbers.
    pub(crate) fn append(
        &self,
        count: usize,
        exprs: &[SiteExpr],
        arrays: &[ArrayRef],
    ) -> Result<Vec<u32>> {
        static NEXT_OID: AtomicU64 = AtomicU64::new(0);
        self.memory.grow(count * size_of::<Oid>())?;
        let first = NEXT_OID.fetch_add(count as u64, Relaxed);
        let rows = {
            let oids = &mut self.numbering.lock().oids;
            oids.extend((first..).take(count).map(Oid));
            ((oids.len() - count) as u32..oids.len() as u32).collect_vec()
        };
        self.put(&rows, exprs, arrays).map(|()| rows)
    }

    /// Adds the values of `exprs` for rows that it has.
    pub(super) fn put(&self, rows: &[u32], exprs: &[SiteExpr], arrays: &[ArrayRef]) -> Result<()> {
        let places = rows.len() * arrays.len() * size_of::<Place>();
        self.memory
            .grow(arrays.iter().map(array_bytes).sum::<usize>() + places)?;
        let length = rows.iter().max().map_or(0, |last| *last as usize + 1);
        let mut columns = self.columns.lock();
        for (expr, array) in exprs.iter().zip(arrays) {
            let at = columns.iter().position(|column| column.expr == *expr);
            let at = at.unwrap_or_else(|| {
                columns.push(SparseColumn {
                    expr: expr.clone(),
                    arrays: Vec::new(),
                    places: Arc::default(),
                });
                columns.len() - 1
            });
            let column = &mut columns[at];
            column.arrays.push(Arc::clone(array));
            let places = Arc::make_mut(&mut column.places);
            places.resize(length.max(places.len()), MISSING);
            for (position, row) in rows.iter().enumerate() {
                places[*row as usize] = (column.arrays.len() as u32, position as u32);
            }
        }
        Ok(())
    }

    /// In the order of `rows`.
    pub(crate) fn oids(&self, rows: impl Iterator<Item = u32>) -> Vec<Oid> {
        let numbering = self.numbering.lock();
        rows.map(|row| numbering.oids[row as usize]).collect()
    }

    /// As a request names them: ascending, and each once.
    pub(crate) fn sorted_oids(&self, rows: impl Iterator<Item = u32>) -> Vec<Oid> {
        let mut oids = self.oids(rows);
        oids.sort_unstable();
        oids.dedup();
        oids
    }

    fn with_column<T>(&self, expr: &SiteExpr, read: impl FnOnce(Option<&SparseColumn>) -> T) -> T {
        read(
            self.columns
                .lock()
                .iter()
                .find(|column| column.expr == *expr),
        )
    }

    pub(super) fn missing(&self, expr: &SiteExpr, rows: impl Iterator<Item = u32>) -> Vec<u32> {
        self.with_column(expr, |column| {
            rows.filter(|row| column.and_then(|column| column.place(*row)).is_none())
                .collect()
        })
    }

    /// A row that is `None` gives NULL.
    pub(super) fn gather(
        &self,
        expr: &SiteExpr,
        rows: impl Iterator<Item = Option<u32>>,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let (mut arrays, places) = self.with_column(expr, |column| {
            let arrays = column.map_or(Vec::new(), |column| column.arrays.clone());
            let place =
                |row: Option<u32>| row.map_or(Some((arrays.len(), 0)), |row| column?.place(row));
            let places = rows.map(place).collect::<Option<Vec<_>>>();
            (arrays, places)
        });
        let places = places.ok_or_else(|| self.lost(expr))?;
        if let Some(&(array, first)) = places.first().filter(|(array, _)| *array < arrays.len())
            && places
                .iter()
                .zip(first..)
                .all(|(place, at)| *place == (array, at))
        {
            return Ok(cast(&arrays[array].slice(first, places.len()), data_type)?);
        }
        arrays.push(new_null_array(
            arrays.first().map_or(data_type, |array| array.data_type()),
            1,
        ));
        Ok(cast(
            &interleave(&arrays.iter().map(AsRef::as_ref).collect_vec(), &places)?,
            data_type,
        )?)
    }

    /// Adds the size of each row's shape to its total, if `expr` is a shape that is here.
    pub(super) fn weigh<'a>(
        &self,
        expr: &SiteExpr,
        rows: impl Iterator<Item = (u32, &'a mut usize)>,
    ) {
        self.with_column(expr, |column| {
            let Some(column) = column else { return };
            let arrays = column
                .arrays
                .iter()
                .map(|array| ShapeArray::new(array).ok())
                .collect_vec();
            for (row, total) in rows {
                let shape = column
                    .place(row)
                    .and_then(|(array, at)| arrays[array]?.get(at));
                *total += shape.map_or(0, <[u8]>::len);
            }
        })
    }

    /// The slot for the rows of a scan, which everything with the same scan shares.
    pub(crate) fn scan_result(
        &self,
        selection: &Selection,
        probes: &Option<BoxProbes>,
    ) -> Result<ScanResult> {
        let mut scans = self.scans.lock();
        if let Some((.., result)) = scans
            .iter()
            .find(|known| known.0 == *selection && known.1 == *probes)
        {
            return Ok(Arc::clone(result));
        }
        self.memory.grow(
            probes
                .as_ref()
                .map_or(0, |probes| size_of_val(&probes.boxes[..])),
        )?;
        let result = ScanResult::default();
        scans.push((selection.clone(), probes.clone(), Arc::clone(&result)));
        Ok(result)
    }

    /// The error for a value that was asked of the site, and did not come.
    pub(super) fn lost(&self, expr: &SiteExpr) -> Error {
        let error = Error::unavailable(format_args!("a row vanished before its {expr} was read"));
        match &self.table {
            Some(table) => table
                .site
                .blame(error.context(format_args!("table {}", table.table().name))),
            None => error,
        }
    }
}

/// The memory that the values of an array take, without the slack of its buffers.
pub(crate) fn array_bytes(array: &ArrayRef) -> usize {
    let used = array.to_data().get_slice_memory_size();
    used.unwrap_or_else(|_| array.get_array_memory_size())
}
