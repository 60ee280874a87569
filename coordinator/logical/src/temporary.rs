//! The tables and views that belong to one session. None is ever changed in place, so a query keeps
//! the rows that it began with, and a rollback is the return to an earlier copy.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::concat_batches;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use geofed_shared::geometry::{ShapeArray, Srid, ewkb};
use geofed_shared::types::{Column, Datum, Declared, Modifier, ShapeModifier, Type, convert};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use crate::error::recover;

/// The schema by which SQL can name them.
pub const SCHEMA: &str = "pg_temp";

/// Rows that come one at a time are merged into segments of up to this size.
const SEGMENT_BYTES: usize = 4 << 20;
const BATCH_ROWS: usize = 8192;

/// What a set takes for each key, beside the key's own bytes.
const KEY_BYTES: usize = 48;

#[derive(Clone, Default)]
pub struct Temporary {
    pub tables: BTreeMap<String, Arc<TemporaryTable>>,
    /// The query of each.
    pub views: BTreeMap<String, Arc<TemporaryView>>,
    /// What they all count against, once there has been one.
    pub memory: Option<Arc<dyn MemoryPool>>,
}

impl Temporary {
    pub fn has(&self, name: &str) -> bool {
        self.tables.contains_key(name) || self.views.contains_key(name)
    }

    pub fn commit(&mut self) {
        self.tables
            .retain(|_, table| table.on_commit != OnCommit::Drop);
        for table in self
            .tables
            .values_mut()
            .filter(|table| table.on_commit == OnCommit::DeleteRows)
        {
            Arc::make_mut(table).truncate();
        }
    }
}

pub struct TemporaryView {
    pub sql: String,
    pub held: MemoryReservation,
}

/// Takes so many bytes of a session's memory until it is dropped.
pub fn reserve(memory: &Arc<dyn MemoryPool>, bytes: usize) -> Result<MemoryReservation> {
    let held = MemoryConsumer::new("temporary tables").register(memory);
    held.try_grow(bytes)
        .map(|()| held)
        .map_err(|error| recover(&error))
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum OnCommit {
    #[default]
    PreserveRows,
    DeleteRows,
    Drop,
}

#[derive(Clone, Debug)]
pub struct ColumnDefinition {
    pub name: String,
    pub declared: Declared,
    pub is_required: bool,
    /// A row that leaves it out gets the next number.
    pub is_serial: bool,
}

impl ColumnDefinition {
    pub fn new(name: String, declared: Declared) -> Self {
        Self {
            name,
            declared,
            is_required: false,
            is_serial: false,
        }
    }
}

#[derive(Clone)]
pub struct TemporaryTable {
    pub columns: Arc<[ColumnDefinition]>,
    pub schema: SchemaRef,
    on_commit: OnCommit,
    /// The columns of each unique key.
    keys: Vec<Vec<usize>>,
    segments: Vec<Arc<Segment>>,
    /// For each column, the SRIDs of up to two of its shapes that differ, and its last serial number.
    seen: Vec<(Vec<Srid>, i64)>,
    held: Arc<MemoryReservation>,
}

struct Segment {
    rows: RecordBatch,
    keys: HashSet<String>,
    held: MemoryReservation,
}

impl TemporaryTable {
    pub fn new(
        columns: Vec<ColumnDefinition>,
        keys: &[Vec<String>],
        on_commit: OnCommit,
        memory: &Arc<dyn MemoryPool>,
    ) -> Result<Self> {
        if let Some(name) = columns
            .iter()
            .map(|column| &column.name)
            .duplicates()
            .next()
        {
            return Err(SqlState::DUPLICATE_COLUMN
                .error(format!("column \"{name}\" specified more than once")));
        }
        let fields = columns
            .iter()
            .map(|own| Field::new(&own.name, own.declared.of.data_type(), true));
        let schema = Schema::new(fields.collect_vec());
        let mut table = Self {
            held: reserve(memory, 1024 + 2 * schema.fields().size())?.into(),
            schema: schema.into(),
            seen: vec![Default::default(); columns.len()],
            columns: columns.into(),
            on_commit,
            keys: Vec::new(),
            segments: Vec::new(),
        };
        table.keys = keys.iter().map(|key| table.positions(key)).try_collect()?;
        Ok(table)
    }

    /// Those of all columns, if none is named.
    pub fn positions(&self, names: &[String]) -> Result<Vec<usize>> {
        let position = |name: &String| {
            let missing =
                || SqlState::UNDEFINED_COLUMN.error(format!("column \"{name}\" does not exist"));
            self.columns
                .iter()
                .position(|column| column.name == *name)
                .ok_or_else(missing)
        };
        match names.iter().duplicates().next() {
            Some(name) => Err(SqlState::DUPLICATE_COLUMN
                .error(format!("column \"{name}\" specified more than once"))),
            None if names.is_empty() => Ok((0..self.columns.len()).collect()),
            None => names.iter().map(position).collect(),
        }
    }

    /// With the SRID that all of a column's shapes have, if it declares none.
    pub fn types(&self) -> Vec<Declared> {
        let declared = |(column, (srids, _)): (&ColumnDefinition, &(Vec<Srid>, _))| {
            let shared = srids
                .iter()
                .exactly_one()
                .ok()
                .filter(|srid| **srid != Srid::UNKNOWN);
            let found = shared.and_then(|srid| ShapeModifier::new("Geometry", *srid));
            Declared {
                of: column.declared.of.clone(),
                modifier: column.declared.modifier.or(found.map(Modifier::Shape)),
            }
        };
        self.columns.iter().zip(&self.seen).map(declared).collect()
    }

    pub fn batches(&self) -> Vec<RecordBatch> {
        let slices = self.segments.iter().flat_map(|segment| {
            let rows = segment.rows.num_rows();
            (0..rows)
                .step_by(BATCH_ROWS)
                .map(move |start| segment.rows.slice(start, BATCH_ROWS.min(rows - start)))
        });
        slices.collect()
    }

    pub fn truncate(&mut self) {
        self.segments.clear();
        self.seen.iter_mut().for_each(|(srids, _)| srids.clear());
    }

    /// The batch has the columns at these positions, or the first of them.
    pub fn append(&mut self, positions: &[usize], batch: &RecordBatch) -> Result<()> {
        let (count, mut arrays) = (batch.num_rows(), Vec::new());
        for (at, (column, (srids, serial))) in self.columns.iter().zip(&mut self.seen).enumerate() {
            let given = positions
                .iter()
                .zip(batch.columns())
                .find(|(own, _)| **own == at);
            let data_type = column.declared.of.data_type();
            let array: ArrayRef = match given {
                Some((_, array)) => convert(array, &data_type)?,
                None if column.is_serial => {
                    let first = std::mem::replace(serial, *serial + count as i64) + 1;
                    convert(&Int64Array::from_iter_values(first..=*serial), &data_type)?
                }
                None => new_null_array(&data_type, count),
            };
            if column.is_required && array.null_count() > 0 {
                let message = format!(
                    "null value in column \"{}\" violates not-null constraint",
                    column.name
                );
                return Err(SqlState::NOT_NULL_VIOLATION.error(message));
            }
            if column.declared.of.space().is_some() {
                let own: Vec<_> = ShapeArray::new(&array)?
                    .iter()
                    .flatten()
                    .map(ewkb::srid)
                    .try_collect()?;
                *srids = srids
                    .iter()
                    .copied()
                    .chain(own)
                    .dedup()
                    .unique()
                    .take(2)
                    .collect();
            }
            arrays.push(array);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        let mut parts = vec![RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            arrays,
            &options,
        )?];
        let (mut keys, mut rows) = (self.keys_of(&parts[0])?, count);
        while let Some(last) = self
            .segments
            .pop_if(|last| last.rows.num_rows() <= 2 * rows && last.held.size() < SEGMENT_BYTES)
        {
            rows += last.rows.num_rows();
            parts.insert(0, last.rows.clone());
            keys.extend(last.keys.iter().cloned());
        }
        // A second part makes it a copy, which frees what a slice would keep of a larger array.
        parts.push(RecordBatch::new_empty(Arc::clone(&self.schema)));
        let (rows, held) = (concat_batches(&self.schema, &parts)?, self.held.new_empty());
        let bytes = rows.get_array_memory_size()
            + keys.iter().map(|key| KEY_BYTES + key.len()).sum::<usize>();
        held.try_grow(bytes + rows.num_rows())
            .map_err(|error| recover(&error))?;
        self.segments.push(Arc::new(Segment { rows, keys, held }));
        Ok(())
    }

    /// Fails if a row has the same key as another.
    fn keys_of(&self, rows: &RecordBatch) -> Result<HashSet<String>> {
        let mut keys = HashSet::new();
        for key in &self.keys {
            let columns: Vec<_> = key
                .iter()
                .map(|at| Column::new(rows.column(*at)))
                .try_collect()?;
            for row in
                (0..rows.num_rows()).filter(|row| columns.iter().all(|own| !own.is_null(*row)))
            {
                let values = key
                    .iter()
                    .zip(&columns)
                    .map(|(at, own)| canonical(own.get(row), &self.columns[*at].declared.of));
                let text = format!("{key:?}{:?}", values.collect_vec());
                if self
                    .segments
                    .iter()
                    .any(|segment| segment.keys.contains(&text))
                    || !keys.insert(text)
                {
                    return Err(duplicate(
                        key.iter().map(|at| &self.columns[*at].name).join(", "),
                    ));
                }
            }
        }
        Ok(keys)
    }
}

/// One form for all the values that are equal.
fn canonical(value: Datum, of: &Type) -> Datum {
    match (value, of) {
        (Datum::Float(value), _) => Datum::Float(value + 0.0),
        (Datum::Interval(value), _) => Datum::Text(value.span().to_string()),
        (Datum::Text(text), Type::Bpchar) => Datum::Text(text.trim_end_matches(' ').into()),
        (Datum::Text(digits), Type::Numeric) if digits.contains('.') => {
            Datum::Text(digits.trim_end_matches('0').trim_end_matches('.').into())
        }
        (value, _) => value,
    }
}

fn duplicate(columns: String) -> Error {
    SqlState::UNIQUE_VIOLATION.error(format!(
        "duplicate key value violates unique constraint on ({columns})"
    ))
}
