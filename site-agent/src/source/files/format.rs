//! What each format of file implements. Every call blocks.

use std::sync::Arc;

use arrow::array::{ArrayRef, LargeBinaryBuilder};
use arrow::datatypes::DataType;
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, GEOMETRY, Srid};
use geofed_shared::join::BoxGrid;
use geofed_shared::protocol::{Comparison, Oid, Value};
use geofed_shared::types::Declared;

use crate::source::database::Cell;
use crate::source::decode::{BATCH_BYTES, BATCH_ROWS, ValueBuilder};
use crate::source::relation::ShapeType;

pub(super) trait Format: Send + Sync {
    fn columns(&self) -> &[FileColumn];

    fn rows(&self) -> Option<u64>;

    /// Cuts a search into pieces that can run side by side, and that read nothing until they do.
    fn pieces(self: Arc<Self>, search: Arc<Search>) -> Result<Vec<Piece>>;

    /// Boxes that hold a column's shapes, each with its number of rows, if the file lists such.
    fn extents(&self, _column: usize) -> Result<Vec<(Bbox, f64)>> {
        Ok(Vec::new())
    }

    /// Where a row lies, for an error message.
    fn locate(&self, oid: Oid) -> String;
}

#[derive(Clone, Debug)]
pub(super) struct FileColumn {
    pub(super) name: String,
    pub(super) data_type: DataType,
    pub(super) declared: Option<Declared>,
    pub(super) shape: Option<FileShape>,
}

#[derive(Clone, Debug)]
pub(super) struct FileShape {
    /// `None` if rows carry their own.
    pub(super) srid: Option<Srid>,
    pub(super) shape_type: ShapeType,
    pub(super) is_indexed: bool,
    pub(super) revealed_by: Vec<String>,
}

impl FileColumn {
    pub(super) fn value(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            declared: None,
            shape: None,
        }
    }

    /// The shapes of a format that has no name for them.
    pub(super) fn geom(srid: Option<Srid>, shape_type: ShapeType) -> Self {
        Self {
            shape: Some(FileShape {
                srid,
                shape_type,
                is_indexed: true,
                revealed_by: Vec::new(),
            }),
            ..Self::value("geom", GEOMETRY)
        }
    }
}

/// A format may give more rows than these, unless they are named by their oids.
pub(super) struct Search {
    /// By position, in the order in which they are wanted.
    pub(super) columns: Vec<usize>,
    pub(super) rows: Rows,
    /// Comparisons of a column with a constant, which all the rows pass.
    pub(super) bounds: Vec<(usize, Comparison, Value)>,
}

pub(super) enum Rows {
    All,
    Meeting {
        column: usize,
        boxes: Box<BoxGrid>,
    },
    /// Sorted.
    Oids(Vec<Oid>),
}

impl Rows {
    pub(super) fn may_lie_in(&self, extent: &Bbox) -> bool {
        let Self::Meeting { boxes, .. } = self else {
            return true;
        };
        let mut meets = false;
        boxes.search(extent, |_| meets = true);
        meets
    }
}

pub(super) type Piece = Box<dyn Iterator<Item = Result<Chunk>> + Send>;

/// A piece that is made when its first chunk is wanted.
pub(super) fn lazily<I>(make: impl FnOnce() -> Result<I> + Send + 'static) -> Piece
where
    I: Iterator<Item = Result<Chunk>> + Send + 'static,
{
    Box::new(std::iter::once_with(make).flat_map(|made| {
        let (chunks, error) = made.map_or_else(
            |error| (None, Some(Err(error))),
            |chunks| (Some(chunks), None),
        );
        chunks.into_iter().flatten().chain(error)
    }))
}

/// About a megabyte of rows. A shape is any kind of WKB, in a `LargeBinary` array.
pub(super) struct Chunk {
    pub(super) oids: Vec<u64>,
    pub(super) columns: Vec<ArrayRef>,
}

/// Makes chunks of the rows of a format that stores them one by one.
pub(super) struct ChunkBuilder {
    columns: Vec<(String, Builder)>,
    oids: Vec<u64>,
    bytes: usize,
}

enum Builder {
    Value(ValueBuilder),
    Shape(LargeBinaryBuilder),
}

impl ChunkBuilder {
    pub(super) fn new<'a>(columns: impl IntoIterator<Item = &'a FileColumn>) -> Result<Self> {
        let builder = |column: &FileColumn| {
            let builder = match column.shape {
                Some(_) => Builder::Shape(LargeBinaryBuilder::new()),
                None => Builder::Value(ValueBuilder::new(&column.data_type)?),
            };
            Ok((column.name.clone(), builder))
        };
        Ok(Self {
            columns: columns.into_iter().map(builder).collect::<Result<_>>()?,
            oids: Vec::new(),
            bytes: 0,
        })
    }

    pub(super) fn push<'a>(
        &mut self,
        oid: u64,
        cells: impl IntoIterator<Item = Cell<'a>>,
    ) -> Result<()> {
        for ((name, builder), cell) in self.columns.iter_mut().zip(cells) {
            match (builder, cell) {
                (Builder::Value(values), _) => {
                    let pushed = values.push(cell);
                    self.bytes +=
                        pushed.map_err(|error| error.context(format_args!("column {name}")))?;
                }
                (Builder::Shape(shapes), Cell::Bytes(wkb)) => {
                    self.bytes += wkb.len();
                    shapes.append_value(wkb);
                }
                (Builder::Shape(shapes), _) => shapes.append_null(),
            }
        }
        self.oids.push(oid);
        Ok(())
    }

    pub(super) fn is_full(&self) -> bool {
        self.oids.len() >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    pub(super) fn take(&mut self) -> Chunk {
        let columns = self.columns.iter_mut().map(|(_, builder)| match builder {
            Builder::Value(values) => values.finish(),
            Builder::Shape(shapes) => Arc::new(shapes.finish()),
        });
        self.bytes = 0;
        Chunk {
            columns: columns.collect(),
            oids: std::mem::take(&mut self.oids),
        }
    }
}
