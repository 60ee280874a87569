//! The values that a query has of one table, by row. A column fills in as its rows are needed.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, new_null_array};
use arrow::compute::{cast, interleave};
use arrow::datatypes::DataType;
use datafusion::common::HashMap;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use geofed_shared::geometry::ShapeArray;
use geofed_shared::protocol::{BoxProbes, Expr as SiteExpr, Oid, Selection};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use crate::plan::table::RemoteTable;
use crate::sql::diagnose::recover;

/// A value's chunk and its position there. Chunks count from 1.
type Place = (u32, u32);
const MISSING: Place = (0, 0);

/// An oid, and its entry in the map of oids.
const ROW_BYTES: usize = 32;

/// The rows that a filter gave, once it has. Whoever holds the lock is asking the site.
pub(super) type Filtered = Arc<tokio::sync::Mutex<Option<Vec<u32>>>>;

pub(super) struct Store {
    /// `None` for rows that are computed here, and so have all their values.
    pub(super) table: Option<RemoteTable>,
    content: Mutex<Content>,
    memory: MemoryReservation,
}

#[derive(Default)]
struct Content {
    oids: Vec<Oid>,
    rows: HashMap<Oid, u32>,
    columns: Vec<Sparse>,
    filters: Vec<(Selection, Option<BoxProbes>, Filtered)>,
}

struct Sparse {
    piece: SiteExpr,
    chunks: Vec<ArrayRef>,
    places: Vec<Place>,
}

impl Sparse {
    fn place(&self, row: u32) -> Option<(usize, usize)> {
        let (chunk, at) = self
            .places
            .get(row as usize)
            .filter(|place| **place != MISSING)?;
        Some((*chunk as usize - 1, *at as usize))
    }
}

impl Content {
    fn column(&self, piece: &SiteExpr) -> Option<&Sparse> {
        self.columns.iter().find(|column| column.piece == *piece)
    }

    fn put(&mut self, rows: &[u32], pieces: &[SiteExpr], arrays: &[ArrayRef]) {
        for (piece, array) in pieces.iter().zip(arrays) {
            let at = self
                .columns
                .iter()
                .position(|column| column.piece == *piece)
                .unwrap_or_else(|| {
                    self.columns.push(Sparse {
                        piece: piece.clone(),
                        chunks: Vec::new(),
                        places: Vec::new(),
                    });
                    self.columns.len() - 1
                });
            let column = &mut self.columns[at];
            column.chunks.push(Arc::clone(array));
            column.places.resize(self.oids.len(), MISSING);
            for (position, row) in rows.iter().enumerate() {
                column.places[*row as usize] = (column.chunks.len() as u32, position as u32);
            }
        }
    }
}

impl Store {
    pub(super) fn new(table: Option<RemoteTable>, pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        let name = table.as_ref().map_or("a subquery's rows".into(), |table| {
            format!("the rows of {table}")
        });
        Arc::new(Self {
            table,
            content: Mutex::default(),
            memory: MemoryConsumer::new(name).register(pool),
        })
    }

    fn reserve(&self, rows: usize, arrays: &[ArrayRef]) -> Result<()> {
        let values: usize = arrays
            .iter()
            .map(|array| array.to_data().get_slice_memory_size())
            .try_fold(0, |sum, bytes| bytes.map(|bytes| sum + bytes))?;
        self.memory
            .try_grow(values + rows * (ROW_BYTES + arrays.len() * size_of::<Place>()))
            .map_err(|error| recover(&error))
    }

    /// Takes in a site's rows, and returns their numbers.
    pub(super) fn absorb(
        &self,
        oids: &[u64],
        pieces: &[SiteExpr],
        arrays: &[ArrayRef],
    ) -> Result<Vec<u32>> {
        self.reserve(oids.len(), arrays)?;
        let content = &mut *self.content.lock();
        let number = |oid: &u64| {
            *content.rows.entry(Oid(*oid)).or_insert_with(|| {
                content.oids.push(Oid(*oid));
                content.oids.len() as u32 - 1
            })
        };
        let rows = oids.iter().map(number).collect_vec();
        content.put(&rows, pieces, arrays);
        Ok(rows)
    }

    /// Takes in rows that have no oids, and returns their numbers.
    pub(super) fn append(
        &self,
        count: usize,
        pieces: &[SiteExpr],
        arrays: &[ArrayRef],
    ) -> Result<Vec<u32>> {
        self.reserve(count, arrays)?;
        let mut content = self.content.lock();
        let first = content.oids.len();
        content.oids.resize(first + count, Oid(0));
        let rows = (first as u32..(first + count) as u32).collect_vec();
        content.put(&rows, pieces, arrays);
        Ok(rows)
    }

    /// Ascending.
    pub(super) fn oids(&self, rows: impl Iterator<Item = u32>) -> Vec<Oid> {
        let content = self.content.lock();
        rows.map(|row| content.oids[row as usize])
            .sorted_unstable()
            .dedup()
            .collect()
    }

    pub(super) fn missing(&self, piece: &SiteExpr, rows: impl Iterator<Item = u32>) -> Vec<u32> {
        let content = self.content.lock();
        let column = content.column(piece);
        rows.filter(|row| column.and_then(|column| column.place(*row)).is_none())
            .collect()
    }

    /// A row that is `None` gives NULL.
    pub(super) fn gather(
        &self,
        piece: &SiteExpr,
        rows: impl Iterator<Item = Option<u32>>,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let content = self.content.lock();
        let column = content.column(piece);
        let mut chunks = column.map_or(Vec::new(), |column| column.chunks.clone());
        let null = (chunks.len(), 0);
        let place = |row: Option<u32>| row.map_or(Some(null), |row| column?.place(row));
        let places = rows
            .map(place)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| self.lost(piece))?;
        drop(content);
        if let (Some(&(chunk, first)), Some(last)) = (places.first(), places.last())
            && chunk != null.0
            && *last == (chunk, first + places.len() - 1)
            && places
                .iter()
                .zip(first..)
                .all(|(place, at)| *place == (chunk, at))
        {
            return Ok(cast(&chunks[chunk].slice(first, places.len()), data_type)?);
        }
        chunks.push(new_null_array(
            chunks.first().map_or(data_type, |chunk| chunk.data_type()),
            1,
        ));
        Ok(cast(
            &interleave(&chunks.iter().map(AsRef::as_ref).collect_vec(), &places)?,
            data_type,
        )?)
    }

    /// Adds the size of each row's shape to its total, if `piece` is a shape that is here.
    pub(super) fn weigh<'a>(
        &self,
        piece: &SiteExpr,
        rows: impl Iterator<Item = (u32, &'a mut usize)>,
    ) {
        let content = self.content.lock();
        let Some(column) = content.column(piece) else {
            return;
        };
        let chunks = column
            .chunks
            .iter()
            .map(|chunk| ShapeArray::new(chunk).ok())
            .collect_vec();
        for (row, total) in rows {
            *total += column
                .place(row)
                .and_then(|(chunk, at)| chunks[chunk]?.get(at))
                .map_or(0, <[u8]>::len);
        }
    }

    /// The slot for the rows of a filter, which every alias with the same filter shares.
    pub(super) fn filtered(&self, selection: &Selection, probes: &Option<BoxProbes>) -> Filtered {
        let filters = &mut self.content.lock().filters;
        let known = filters
            .iter()
            .position(|known| known.0 == *selection && known.1 == *probes)
            .unwrap_or_else(|| {
                filters.push((selection.clone(), probes.clone(), Filtered::default()));
                filters.len() - 1
            });
        Arc::clone(&filters[known].2)
    }

    fn lost(&self, piece: &SiteExpr) -> Error {
        let error = Error::unavailable(format_args!("a row vanished before its {piece} was read"));
        match &self.table {
            Some(table) => table
                .site
                .name()
                .blame(error.context(format_args!("table {}", table.table().name))),
            None => error,
        }
    }
}
