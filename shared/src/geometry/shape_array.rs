//! Shapes in an Arrow column.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use arrow::array::{Array, AsArray, BinaryViewArray, LargeBinaryArray};

use super::{Shape, Space};
use crate::{Error, Result};

/// The EWKB values of a geometry or geography array.
#[derive(Clone, Copy)]
pub enum ShapeArray<'a> {
    Plane(&'a LargeBinaryArray),
    Sphere(&'a BinaryViewArray),
}

impl<'a> ShapeArray<'a> {
    pub fn new(array: &'a dyn Array) -> Result<Self> {
        let plane = array.as_binary_opt().map(Self::Plane);
        plane
            .or_else(|| array.as_binary_view_opt().map(Self::Sphere))
            .ok_or_else(|| {
                Error::invalid(format!(
                    "expected geometry or geography, not {}",
                    array.data_type()
                ))
            })
    }

    pub fn space(self) -> Space {
        match self {
            Self::Plane(_) => Space::Plane,
            Self::Sphere(_) => Space::Sphere,
        }
    }

    fn rows(self) -> usize {
        match self {
            Self::Plane(array) => array.len(),
            Self::Sphere(array) => array.len(),
        }
    }

    /// The value of a row, or `None` if it is NULL or past the end.
    #[inline]
    pub fn get(self, row: usize) -> Option<&'a [u8]> {
        match self {
            _ if row >= self.rows() => None,
            Self::Plane(array) => array.is_valid(row).then(|| array.value(row)),
            Self::Sphere(array) => array.is_valid(row).then(|| array.value(row)),
        }
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = Option<&'a [u8]>> {
        (0..self.rows()).map(move |row| self.get(row))
    }
}

/// A shape of at least this many bytes is kept for the rest of its column. A smaller one is as
/// quick to read again as to look up.
const KEPT_BYTES: usize = 256;

/// Reads the rows of a column, so that a shape that recurs is read and indexed once.
pub(crate) struct ShapeReader<'a> {
    array: ShapeArray<'a>,
    latest: Option<Read<'a>>,
    /// By length and first bytes, which tell nearly all shapes apart without hashing them whole.
    kept: HashMap<(usize, &'a [u8]), Read<'a>>,
}

/// A shape, and the bytes that it was read from.
type Read<'a> = (&'a [u8], Shape);

impl<'a> ShapeReader<'a> {
    pub(crate) fn new(array: &'a dyn Array) -> Result<Self> {
        Ok(Self {
            array: ShapeArray::new(array)?,
            latest: None,
            kept: HashMap::new(),
        })
    }

    /// A column of one value gives it for every row.
    #[inline]
    pub(crate) fn get(&mut self, row: usize) -> Result<Option<&Shape>> {
        let row = if self.array.rows() == 1 { 0 } else { row };
        let Some(bytes) = self.array.get(row) else {
            return Ok(None);
        };
        let same = |known: &[u8]| std::ptr::eq(known, bytes) || known == bytes;
        let space = self.array.space();
        let read = || Shape::read(bytes, space).map(|shape| (bytes, shape));
        if bytes.len() < KEPT_BYTES {
            if !self.latest.as_ref().is_some_and(|(known, _)| same(known)) {
                self.latest = Some(read()?);
            }
            return Ok(self.latest.as_ref().map(|(_, shape)| shape));
        }
        let (_, shape) = match self.kept.entry((bytes.len(), &bytes[..KEPT_BYTES / 4])) {
            Entry::Occupied(entry) if same(entry.get().0) => entry.into_mut(),
            entry => entry.insert_entry(read()?).into_mut(),
        };
        Ok(Some(shape))
    }
}
