//! One row of a call, as a function's body sees it.

use std::any::Any;
use std::sync::OnceLock;

use arrow::array::{Array, ArrayRef};

use super::Call;
use super::adapter::FromRow;
use crate::geometry::{Shape, ShapeArray, ShapeReader, Space};
use crate::types::Column;
use crate::{Error, Result};

/// A column in the type of its parameter.
pub(super) struct Argument {
    array: ArrayRef,
    pub(super) column: Column,
    /// A constant shape is read and indexed once for all threads.
    constant: OnceLock<Result<Shape>>,
}

impl Argument {
    pub(super) fn new(array: ArrayRef) -> Result<Self> {
        Ok(Self {
            column: Column::new(&array)?,
            array,
            constant: OnceLock::new(),
        })
    }

    /// The bytes of shapes that `rows` rows work through.
    pub(super) fn shape_bytes(&self, rows: usize) -> usize {
        let shapes =
            Space::of(self.array.data_type()).and_then(|_| ShapeArray::new(&self.array).ok());
        let lengths = shapes.into_iter().flat_map(ShapeArray::iter).flatten();
        lengths.map(<[u8]>::len).sum::<usize>() * (rows / self.array.len().max(1))
    }
}

pub(super) struct Row<'a> {
    pub(super) call: &'a Call,
    pub(super) arguments: &'a [Argument],
    pub(super) position: usize,
    readers: [Option<ShapeReader<'a>>; 2],
    /// What the previous row prepared, with its key. The next nearly always needs it again.
    prepared: Option<Box<dyn Any>>,
}

impl<'a> Row<'a> {
    pub(super) fn new(call: &'a Call, arguments: &'a [Argument]) -> Self {
        Self {
            call,
            arguments,
            position: 0,
            readers: [None, None],
            prepared: None,
        }
    }

    /// The argument at a position, as a closure would take it.
    #[inline]
    pub(super) fn get<T: FromRow>(&self, at: usize) -> Result<T::Value<'a>> {
        T::read(self, at)
    }

    /// That of its first shape.
    pub(super) fn space(&self) -> Space {
        self.call
            .arguments
            .iter()
            .find_map(|of| of.space())
            .unwrap_or(Space::Plane)
    }

    /// The first two arguments, which share their SRID.
    pub(super) fn shapes(&mut self) -> Result<[&Shape; 2]> {
        let (position, space) = (self.position, self.space());
        let bytes = [self.get::<&[u8]>(0)?, self.get::<&[u8]>(1)?];
        let mut shapes = self.readers.iter_mut().zip(self.arguments).zip(bytes).map(
            |((reader, argument), bytes)| {
                if argument.array.len() == 1 {
                    let constant = argument.constant.get_or_init(|| Shape::read(bytes, space));
                    return constant.as_ref().map(Some).map_err(Error::clone);
                }
                match reader {
                    Some(reader) => reader.get(position),
                    None => reader
                        .insert(ShapeReader::new(&argument.array)?)
                        .get(position),
                }
            },
        );
        let mut next = || {
            let shape = shapes.next().transpose()?.flatten();
            shape.ok_or_else(|| Error::internal("a shape argument is missing"))
        };
        let [a, b] = [next()?, next()?];
        a.must_match(b)?;
        Ok([a, b])
    }

    /// What `prepare` makes of `key`, which is kept for as long as the rows have the same key.
    pub(super) fn prepared<K, T>(
        &mut self,
        key: &K,
        prepare: impl FnOnce() -> Result<T>,
    ) -> Result<&T>
    where
        K: ToOwned<Owned: PartialEq<K> + 'static> + ?Sized,
        T: 'static,
    {
        let known = self
            .prepared
            .as_ref()
            .and_then(|known| known.downcast_ref::<(K::Owned, T)>());
        if !known.is_some_and(|(known, _)| known == key) {
            self.prepared = Some(Box::new((key.to_owned(), prepare()?)));
        }
        let known = self
            .prepared
            .as_ref()
            .and_then(|known| known.downcast_ref::<(K::Owned, T)>());
        known
            .map(|(_, value)| value)
            .ok_or_else(|| Error::internal("nothing was prepared"))
    }
}
