//! Parquet and GeoParquet, in one file or in several parts. A row's oid is its number.
//!
//! The [`layout`] says where each column comes from. A search skips the row groups whose
//! [`statistics`] rule them out, and reads only the [`pages`] of the columns that it wants.

mod layout;
mod pages;
mod statistics;
mod values;

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type};
use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::Oid;
use geofed_shared::types::convert;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::errors::ParquetError;
use parquet::file::metadata::RowGroupMetaData;

use self::layout::{Layout, Origin};
use self::pages::Pages;
use super::format::{Chunk, FileColumn, Format, Piece, Rows, Search, lazily};
use super::object::{Object, from_io};
use crate::source::config::TableConfig;
use crate::source::decode::{BATCH_BYTES, BATCH_ROWS};

pub(super) struct Parquet {
    layout: Layout,
    groups: Vec<Group>,
}

struct Part {
    file: Object,
    metadata: ArrowReaderMetadata,
}

#[derive(Clone)]
struct Group {
    part: Arc<Part>,
    number: usize,
    /// The oids of its first row, and of its part's.
    first: u64,
    first_of_part: u64,
}

pub(super) fn open(files: &[Object], config: &TableConfig) -> Result<Parquet> {
    let parts: Vec<_> = files.iter().map(Part::open).try_collect()?;
    Ok(Parquet::new(Layout::of_parts(&parts, config)?, parts))
}

impl Part {
    fn open(file: &Object) -> Result<Self> {
        let metadata = ArrowReaderMetadata::load(&Pages::new(file, []), ArrowReaderOptions::new());
        Ok(Self {
            file: file.clone(),
            metadata: metadata
                .map_err(|cause| failure(cause).context("its footer").context(file.name()))?,
        })
    }
}

impl Parquet {
    /// The file has these columns, and then the four corners of each shape's box.
    pub(super) fn of_copy(file: Object, columns: &[FileColumn]) -> Result<Self> {
        Ok(Self::new(
            Layout::of_copy(columns),
            vec![Part::open(&file)?],
        ))
    }

    fn new(layout: Layout, parts: Vec<Part>) -> Self {
        let (mut groups, mut first) = (Vec::new(), 0);
        for part in parts.into_iter().map(Arc::new) {
            let first_of_part = first;
            for number in 0..part.metadata.metadata().num_row_groups() {
                let group = Group {
                    part: Arc::clone(&part),
                    number,
                    first,
                    first_of_part,
                };
                first += group.rows() as u64;
                groups.push(group);
            }
        }
        Self { layout, groups }
    }

    fn chunks(
        self: Arc<Self>,
        group: Group,
        search: Arc<Search>,
    ) -> Result<impl Iterator<Item = Result<Chunk>>> {
        let origins = search
            .columns
            .iter()
            .map(|at| self.layout.origins[*at].clone())
            .collect_vec();
        let roots = origins
            .iter()
            .flat_map(Origin::roots)
            .sorted()
            .dedup()
            .collect_vec();
        let mask =
            ProjectionMask::roots(group.part.metadata.parquet_schema(), roots.iter().copied());
        let rows = self.select(&group, &search.rows, &mask)?;
        let batches = group.batches(mask, rows.as_deref())?;
        let mut rows = rows
            .unwrap_or_else(|| (0..group.rows()).collect())
            .into_iter();
        let mut batches = batches.fuse();
        Ok(std::iter::from_fn(move || {
            let Some(batch) = batches.next() else {
                let is_short = std::mem::take(&mut rows).len() > 0;
                return is_short
                    .then(|| Err(Error::bad_data("it has fewer rows than the footer says")));
            };
            Some(batch.and_then(|batch| {
                let oids = rows
                    .by_ref()
                    .take(batch.num_rows())
                    .map(|row| group.first + row as u64);
                let root = |root: usize| batch.column(roots.partition_point(|own| *own < root));
                let columns = origins.iter().zip(&search.columns).map(|(origin, at)| {
                    let column = &self.layout.columns[*at];
                    let values =
                        values::of(origin, column, &root, &group.part.file, batch.num_rows());
                    values.map_err(|error| {
                        Error::bad_data(error.message)
                            .context(format_args!("column {}", column.name))
                    })
                });
                Ok(Chunk {
                    oids: oids.collect(),
                    columns: columns.try_collect()?,
                })
            }))
        }))
    }

    /// The rows of the group that are worth reading, or `None` for all.
    fn select(
        &self,
        group: &Group,
        rows: &Rows,
        wanted: &ProjectionMask,
    ) -> Result<Option<Vec<usize>>> {
        let covering = match rows {
            Rows::All => return Ok(None),
            Rows::Oids(oids) => {
                return Ok(Some(
                    group
                        .own(oids)
                        .iter()
                        .map(|oid| (oid.0 - group.first) as usize)
                        .collect(),
                ));
            }
            Rows::Meeting { column, .. } => self.layout.coverings[*column],
        };
        let schema = group.part.metadata.parquet_schema();
        let is_flat = |corners: &[usize; 4]| {
            corners
                .iter()
                .all(|leaf| schema.column(*leaf).max_rep_level() == 0)
        };
        let Some(corners) = covering.filter(is_flat) else {
            return Ok(None);
        };
        // The boxes are read first only where that can spare more than it costs.
        let mask = ProjectionMask::leaves(schema, corners);
        if 2 * group.bytes(&mask) > group.bytes(wanted) {
            return Ok(None);
        }
        let mut meets = Vec::with_capacity(group.rows());
        for batch in group.batches(mask, None)? {
            let batch = batch?;
            let corners = corners.map(|leaf| leaf_of(&batch, schema.column(leaf).path().parts()));
            let is_rounded = corners
                .iter()
                .flatten()
                .any(|own| *own.data_type() != DataType::Float64);
            let corners: Vec<_> = corners
                .into_iter()
                .map(|own| convert(&own?, &DataType::Float64))
                .try_collect()?;
            meets.extend((0..batch.num_rows()).map(|row| {
                let corner = |at: usize| {
                    corners[at]
                        .is_valid(row)
                        .then(|| corners[at].as_primitive::<Float64Type>().value(row))
                };
                statistics::bbox([0, 1, 2, 3].map(corner), is_rounded)
                    .is_none_or(|own| rows.may_lie_in(&own))
            }));
        }
        Ok(Some(meets.into_iter().positions(|meets| meets).collect()))
    }
}

fn leaf_of(batch: &RecordBatch, path: &[String]) -> Result<ArrayRef> {
    let root = path.first().and_then(|name| batch.column_by_name(name));
    let leaf = path.iter().skip(1).fold(root, |parent, name| {
        parent?.as_struct_opt()?.column_by_name(name)
    });
    leaf.cloned()
        .ok_or_else(|| Error::bad_data("its covering names no column"))
}

impl Group {
    fn metadata(&self) -> &RowGroupMetaData {
        self.part.metadata.metadata().row_group(self.number)
    }

    fn rows(&self) -> usize {
        self.metadata().num_rows().try_into().unwrap_or_default()
    }

    fn own<'a>(&self, oids: &'a [Oid]) -> &'a [Oid] {
        let before = |end: u64| oids.partition_point(|oid| oid.0 < end);
        &oids[before(self.first)..before(self.first + self.rows() as u64)]
    }

    fn chunks(
        &self,
        mask: &ProjectionMask,
    ) -> impl Iterator<Item = &parquet::file::metadata::ColumnChunkMetaData> {
        let all = self.metadata().columns().iter().enumerate();
        all.filter(|(leaf, _)| mask.leaf_included(*leaf))
            .map(|(_, chunk)| chunk)
    }

    fn bytes(&self, mask: &ProjectionMask) -> u64 {
        self.chunks(mask)
            .map(|chunk| chunk.uncompressed_size().unsigned_abs())
            .sum()
    }

    fn batches(
        &self,
        mask: ProjectionMask,
        rows: Option<&[usize]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let size = BATCH_BYTES as u64 * self.rows() as u64 / self.bytes(&mask).max(1);
        let pages = Pages::new(
            &self.part.file,
            self.chunks(&mask).map(|chunk| chunk.byte_range()),
        );
        let mut builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(pages, self.part.metadata.clone())
                .with_row_groups(vec![self.number])
                .with_projection(mask)
                .with_batch_size((size as usize).clamp(1, BATCH_ROWS));
        if let Some(rows) = rows {
            let mut kept = vec![false; self.rows()];
            rows.iter().for_each(|row| kept[*row] = true);
            builder =
                builder.with_row_selection(RowSelection::from_filters(&[BooleanArray::from(kept)]));
        }
        let file = self.part.file.clone();
        // The reader keeps only the text of an error, so the file itself is asked whether it has changed.
        let blame = move |cause| file.read(0..1).err().unwrap_or_else(|| damaged(cause));
        Ok(builder
            .build()
            .map_err(failure)?
            .map(move |batch| batch.map_err(&blame)))
    }
}

impl Format for Parquet {
    fn columns(&self) -> &[FileColumn] {
        &self.layout.columns
    }

    fn rows(&self) -> Option<u64> {
        Some(self.groups.iter().map(|group| group.rows() as u64).sum())
    }

    fn pieces(self: Arc<Self>, search: Arc<Search>) -> Result<Vec<Piece>> {
        let is_needed = |group: &&Group| {
            let holds_rows = match &search.rows {
                Rows::All => true,
                Rows::Oids(oids) => !group.own(oids).is_empty(),
                Rows::Meeting { column, .. } => statistics::extent(&self.layout, group, *column)
                    .is_none_or(|extent| search.rows.may_lie_in(&extent)),
            };
            holds_rows
                && search
                    .bounds
                    .iter()
                    .all(|bound| statistics::may_pass(&self.layout, group, bound))
        };
        let piece = |group: &Group| {
            let place = format!("{}: row group {}", group.part.file.name(), group.number + 1);
            let (file, group, search) = (Arc::clone(&self), group.clone(), Arc::clone(&search));
            let chunks = lazily(move || file.chunks(group, search));
            Box::new(chunks.map(move |chunk| chunk.map_err(|error| error.context(&place)))) as Piece
        };
        Ok(self.groups.iter().filter(is_needed).map(piece).collect())
    }

    fn extents(&self, column: usize) -> Result<Vec<(Bbox, f64)>> {
        let extent = |group| {
            Some((
                statistics::extent(&self.layout, group, column)?,
                Group::rows(group) as f64,
            ))
        };
        Ok(self
            .groups
            .iter()
            .map(extent)
            .collect::<Option<_>>()
            .unwrap_or_default())
    }

    fn locate(&self, oid: Oid) -> String {
        let group = self.groups.iter().rfind(|group| group.first <= oid.0);
        let place = |group: &Group| {
            format!(
                "{}: row {}",
                group.part.file.name(),
                oid.0 - group.first_of_part + 1
            )
        };
        group.map(place).unwrap_or_default()
    }
}

pub(super) fn failure(cause: ParquetError) -> Error {
    let ParquetError::External(cause) = cause else {
        return damaged(cause);
    };
    match cause.downcast::<Error>().map_err(|other| other.downcast()) {
        Ok(error) => *error,
        Err(Ok(cause)) => from_io(*cause),
        Err(Err(other)) => damaged(other),
    }
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::bad_data(format_args!("the file is cut short or damaged: {cause}"))
}
