//! FlatGeobuf: a header, perhaps an [`index`], and [`feature`]s. A feature's oid is its offset.

mod feature;
mod index;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};
use bytes::Bytes;
use flatgeobuf::{ColumnType, Crs, GeometryType, size_prefixed_root_as_header};
use geofed_shared::geometry::tree::Axes;
use geofed_shared::geometry::{Bbox, Srid};
use geofed_shared::protocol::Oid;
use geofed_shared::types::Type;
use geofed_shared::{Error, Result, crs};
use itertools::Itertools;

use self::index::Index;
use super::format::{Chunk, ChunkBuilder, FileColumn, Format, Piece, Rows, Search, lazily};
use super::object::{Object, cut_short};
use crate::source::database::Cell;
use crate::source::decode::{BATCH_BYTES, timestamp};
use crate::source::relation::ShapeType;

const MAGIC_BYTES: u64 = 8;

/// The header and each feature begin with their length.
const LENGTH_BYTES: u64 = 4;

/// So much of the first features is looked at, for what their dates and times are.
const PEEKED_BYTES: u64 = 16 << 10;

/// How much of the file one piece of a scan reads.
const PIECE_BYTES: u64 = 8 << 20;

pub(super) struct FlatGeobuf {
    file: Object,
    /// The properties, and then the geometry.
    columns: Vec<FileColumn>,
    stored: Vec<ColumnType>,
    geometry_type: GeometryType,
    axes: Axes,
    /// Zero if it is not known.
    count: u64,
    index: Option<Index>,
    /// The offset of the first feature.
    start: u64,
}

impl FlatGeobuf {
    pub(super) fn open(file: &Object) -> Result<Self> {
        let opening = file.read(0..MAGIC_BYTES + LENGTH_BYTES)?;
        if !opening.starts_with(b"fgb\x03fgb") {
            return Err(Error::bad_data("it is no FlatGeobuf file of version 3"));
        }
        let end = MAGIC_BYTES + length(&opening[MAGIC_BYTES as usize..]).unwrap_or_default();
        let bytes = file
            .read(MAGIC_BYTES..end)
            .map_err(|error| error.context("its header"))?;
        let header = size_prefixed_root_as_header(&bytes)
            .map_err(|_| Error::bad_data("its header is damaged"))?;
        let (count, geometry_type) = (header.features_count(), header.geometry_type());
        let index = Index::new(file, end, count, header.index_node_size())
            .map_err(|error| error.context("its index"))?;
        let described = header.columns().into_iter().flatten().collect_vec();
        let mut geom = FileColumn::geom(
            Some(srid(header.crs())),
            ShapeType::from_code(geometry_type.0.into()),
        );
        geom.shape
            .iter_mut()
            .for_each(|shape| shape.is_indexed = index.is_some());
        let columns = described.iter().map(|own| column(own.name(), own.type_()));
        let mut opened = Self {
            file: file.clone(),
            columns: columns.chain([geom]).collect(),
            stored: described.iter().map(|own| own.type_()).collect(),
            geometry_type,
            axes: Axes {
                z: header.has_z(),
                m: header.has_m(),
            },
            count,
            start: index.as_ref().map_or(end, Index::end),
            index,
        };
        if opened.stored.contains(&ColumnType::DateTime) {
            opened.refine_times()?;
        }
        if let Some(index) = &opened.index {
            let last = index.offset(count - 1)?;
            opened
                .feature_at(last, &Bytes::new())
                .map_err(|error| error.context(opened.place(last)))?;
        }
        Ok(opened)
    }

    /// The format has one type for times of day and for moments with or without an offset.
    fn refine_times(&mut self) -> Result<()> {
        let end = self.file.size().min(self.start + PEEKED_BYTES);
        let (bytes, mut at) = (self.file.read(self.start..end)?, self.start);
        while at < end {
            let feature = self.feature_at(at, &bytes.slice((at - self.start) as usize..))?;
            let cells = feature::properties(&feature::parse(&feature)?, &self.stored)?;
            for ((column, stored), cell) in self.columns.iter_mut().zip(&self.stored).zip(cells) {
                match (*stored, cell) {
                    (ColumnType::DateTime, Cell::Text(_)) if timestamp(cell).is_none() => {
                        column.data_type = DataType::Utf8
                    }
                    (ColumnType::DateTime, Cell::Text(text))
                        if column.data_type != DataType::Utf8
                            && text.iter().skip(10).any(|byte| b"Z+-".contains(byte)) =>
                    {
                        column.data_type = Type::TimestampTz.data_type();
                    }
                    _ => {}
                }
            }
            at += feature.len() as u64;
        }
        Ok(())
    }

    /// `known` are bytes from that offset on, which may or may not hold it all.
    fn feature_at(&self, offset: u64, known: &Bytes) -> Result<Bytes> {
        let length = match length(known) {
            Some(length) => length,
            None => length(
                &self
                    .file
                    .read(offset..offset.saturating_add(LENGTH_BYTES))?,
            )
            .ok_or_else(cut_short)?,
        };
        match known.get(..length as usize) {
            Some(bytes) => Ok(known.slice_ref(bytes)),
            None => self.file.read(offset..offset + length),
        }
    }

    fn place(&self, offset: u64) -> String {
        format!("the feature at byte {offset}")
    }

    /// Reads the features that begin in the spans.
    fn piece(
        self: &Arc<Self>,
        search: &Arc<Search>,
        spans: impl FnOnce(&Self, &Search) -> Result<Vec<Range<u64>>> + Send + 'static,
    ) -> Piece {
        let (file, search) = (Arc::clone(self), Arc::clone(search));
        let is_whole = self.index.is_none() && !matches!(search.rows, Rows::Oids(_));
        let name = self.file.name();
        let chunks = lazily(move || {
            let (mut spans, mut seen) = (VecDeque::from(spans(&file, &search)?), 0);
            Ok(std::iter::from_fn(move || {
                if spans.is_empty() {
                    let is_short = is_whole && std::mem::replace(&mut seen, u64::MAX) < file.count;
                    return is_short
                        .then(|| Err(cut_short().context(file.place(file.file.size()))));
                }
                Some(
                    file.chunk(&mut spans, &search)
                        .inspect(|chunk| seen += chunk.oids.len() as u64),
                )
            }))
        });
        Box::new(chunks.map(move |chunk| chunk.map_err(|error| error.context(&name))))
    }

    fn chunk(&self, spans: &mut VecDeque<Range<u64>>, search: &Search) -> Result<Chunk> {
        // A span that names one feature by its first byte is read as far as most features go.
        let usual = 2 * (self.file.size() - self.start) / self.count.max(1);
        let (mut taken, mut room) = (Vec::new(), BATCH_BYTES as u64);
        while room > 0
            && let Some(span) = spans.pop_front()
        {
            let length = match span.end - span.start {
                1 => usual.min(PEEKED_BYTES),
                length => length.min(room),
            };
            let is_cut = span.start + length < span.end;
            room = if is_cut {
                0
            } else {
                room.saturating_sub(length)
            };
            taken.push((span.start..self.file.size().min(span.start + length), span));
        }
        let blocks = self
            .file
            .read_all(&taken.iter().map(|(read, _)| read.clone()).collect_vec())?;
        let mut builder = ChunkBuilder::new(search.columns.iter().map(|at| &self.columns[*at]))?;
        let mut wkb = Vec::new();
        for ((read, span), block) in taken.into_iter().zip(blocks) {
            let mut at = span.start;
            while at < span.end.min(read.end.max(span.start + 1)) {
                let mut push = || {
                    let bytes = self.feature_at(at, &block.slice((at - read.start) as usize..))?;
                    let feature = feature::parse(&bytes)?;
                    let mut cells = feature::properties(&feature, &self.stored)?;
                    wkb.clear();
                    if let Some(geometry) = feature
                        .geometry()
                        .filter(|_| search.columns.contains(&cells.len()))
                    {
                        feature::write_wkb(&geometry, self.geometry_type, self.axes, &mut wkb)?;
                    }
                    cells.push(if wkb.is_empty() {
                        Cell::Null
                    } else {
                        Cell::Bytes(&wkb)
                    });
                    builder.push(at, search.columns.iter().map(|column| cells[*column]))?;
                    Result::<_>::Ok(bytes.len() as u64)
                };
                at += push().map_err(|error| error.context(self.place(at)))?;
            }
            if at < span.end {
                spans.push_front(at..span.end);
            }
        }
        Ok(builder.take())
    }
}

impl Format for FlatGeobuf {
    fn columns(&self) -> &[FileColumn] {
        &self.columns
    }

    fn rows(&self) -> Option<u64> {
        (self.count > 0).then_some(self.count)
    }

    fn pieces(self: Arc<Self>, search: Arc<Search>) -> Result<Vec<Piece>> {
        let given = |spans: Vec<Range<u64>>| self.piece(&search, |_, _| Ok(spans));
        let pieces = || match (&search.rows, &self.index) {
            (Rows::Oids(oids), _) => {
                let inside = oids
                    .iter()
                    .filter(|oid| (self.start..self.file.size()).contains(&oid.0));
                Ok(vec![given(inside.map(|oid| oid.0..oid.0 + 1).collect())])
            }
            (Rows::Meeting { .. }, Some(index)) => {
                let piece = |leaves: Vec<Range<u64>>| {
                    let index = index.clone();
                    self.piece(&search, move |_, search| index.spans(&leaves, &search.rows))
                };
                Ok(index.leaves(&search.rows)?.into_iter().map(piece).collect())
            }
            (_, index) => {
                let rows = self.count;
                let count = (self.file.size() / PIECE_BYTES).min(rows).min(64);
                let cuts = index
                    .iter()
                    .flat_map(|index| (1..count).map(move |at| index.offset(rows / count * at)));
                let cuts: Vec<_> = cuts.try_collect()?;
                let ends = [self.start]
                    .into_iter()
                    .chain(cuts)
                    .chain([self.file.size()]);
                let spans = ends.tuple_windows().map(|(start, end)| start..end);
                Ok(spans
                    .map(|span| {
                        given(
                            Some(span)
                                .filter(|own| !own.is_empty())
                                .into_iter()
                                .collect(),
                        )
                    })
                    .collect())
            }
        };
        pieces().map_err(|error: Error| error.context(self.file.name()))
    }

    fn extents(&self, _: usize) -> Result<Vec<(Bbox, f64)>> {
        self.index.as_ref().map_or(Ok(Vec::new()), Index::extents)
    }

    fn locate(&self, oid: Oid) -> String {
        format!("{}: {}", self.file.name(), self.place(oid.0))
    }
}

/// Of what begins with its length, and counting that.
fn length(bytes: &[u8]) -> Option<u64> {
    Some(LENGTH_BYTES + u64::from(u32::from_le_bytes(*bytes.first_chunk()?)))
}

fn srid(crs: Option<Crs>) -> Srid {
    let named = crs.and_then(|crs| {
        let code = crs
            .code_string()
            .map_or(crs.code().to_string(), str::to_owned);
        let coded = crs::identify(&format!("{}:{code}", crs.org().unwrap_or("EPSG")));
        coded
            .filter(|srid| *srid != Srid::UNKNOWN)
            .or_else(|| crs::identify(crs.wkt()?))
    });
    named.unwrap_or_default()
}

fn column(name: &str, stored: ColumnType) -> FileColumn {
    let data_type = match stored {
        ColumnType::Bool => DataType::Boolean,
        ColumnType::Byte | ColumnType::UByte | ColumnType::Short => DataType::Int16,
        ColumnType::UShort | ColumnType::Int => DataType::Int32,
        ColumnType::UInt | ColumnType::Long => DataType::Int64,
        ColumnType::ULong => DataType::Decimal128(20, 0),
        ColumnType::Float => DataType::Float32,
        ColumnType::Double => DataType::Float64,
        ColumnType::DateTime => DataType::Timestamp(TimeUnit::Microsecond, None),
        ColumnType::Binary => DataType::Binary,
        _ => DataType::Utf8,
    };
    FileColumn {
        declared: (stored == ColumnType::Json).then(|| Type::Json.into()),
        ..FileColumn::value(name, data_type)
    }
}
