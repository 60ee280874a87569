//! The shapes of an expression over some tuples, each read and indexed at most once.

use std::borrow::Cow;
use std::sync::OnceLock;

use arrow::array::{ArrayRef, UInt32Array};
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, Shape, ShapeArray, Space, Srid, ewkb};
use geofed_shared::protocol::Expr;

use super::{Rows, values};

/// Up to this many bytes a shape is a point, which is quicker to read again than to keep.
const POINT_BYTES: usize = 41;

pub(crate) struct Shapes {
    array: ArrayRef,
    space: Space,
    /// Each tuple's row of the array, if that is not its own position.
    rows: Option<UInt32Array>,
    read: OnceLock<Vec<OnceLock<Result<Shape>>>>,
}

impl Shapes {
    pub(crate) fn of(expr: &Expr, rows: &Rows) -> Result<Self> {
        let (array, rows) = match (rows.stored(expr), expr) {
            (Some((array, picks)), _) => (array.clone(), picks.cloned()),
            (None, _) => match rows.distinct([expr]) {
                Some((distinct, positions)) => (values(expr, &distinct)?, Some(positions)),
                None => (values(expr, rows)?, None),
            },
        };
        let space = ShapeArray::new(&array)?.space();
        Ok(Self {
            array,
            space,
            rows,
            read: OnceLock::new(),
        })
    }

    pub(crate) fn space(&self) -> Space {
        self.space
    }

    /// Looks up the array's type once, for a loop.
    pub(crate) fn reader(&self) -> Result<Reader<'_>> {
        Ok(Reader {
            shapes: self,
            array: ShapeArray::new(&self.array)?,
        })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    shapes: &'a Shapes,
    array: ShapeArray<'a>,
}

impl<'a> Reader<'a> {
    #[inline]
    fn row(self, tuple: usize) -> usize {
        match &self.shapes.rows {
            _ if self.shapes.array.len() == 1 => 0,
            Some(rows) => rows.value(tuple) as usize,
            None => tuple,
        }
    }

    #[inline]
    pub(crate) fn bytes(self, tuple: usize) -> Option<&'a [u8]> {
        self.array.get(self.row(tuple))
    }

    pub(crate) fn srid(self, tuple: usize) -> Result<Option<Srid>> {
        self.bytes(tuple).map(ewkb::srid).transpose()
    }

    /// Does not keep the shape.
    #[inline]
    pub(crate) fn bbox(self, tuple: usize) -> Result<Option<Bbox>> {
        self.bytes(tuple)
            .map(|bytes| ewkb::bbox(bytes, self.shapes.space))
            .transpose()
    }

    #[inline]
    pub(crate) fn get(self, tuple: usize) -> Result<Option<Cow<'a, Shape>>> {
        let row = self.row(tuple);
        let Some(bytes) = self.array.get(row) else {
            return Ok(None);
        };
        let read = || Shape::read(bytes, self.shapes.space);
        if bytes.len() <= POINT_BYTES {
            return read().map(|shape| Some(Cow::Owned(shape)));
        }
        let kept = self.shapes.read.get_or_init(|| {
            (0..self.shapes.array.len())
                .map(|_| OnceLock::new())
                .collect()
        });
        match kept[row].get_or_init(read) {
            Ok(shape) => Ok(Some(Cow::Borrowed(shape))),
            Err(error) => Err(error.clone()),
        }
    }
}
