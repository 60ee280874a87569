//! One row of a call as a function's body sees it, and the column that the results make.

use std::sync::{Arc, OnceLock};

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, Float64Array, GenericByteBuilder,
    Int32Array,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    ArrowNativeType, BinaryType, ByteArrayType, DataType, Float64Type, Int32Type, LargeBinaryType,
    Utf8Type,
};

use super::convert;
use crate::crs::Transform;
use crate::geometry::tree::Geometry;
use crate::geometry::{Shape, ShapeArray, ShapeReader, Space, Srid};
use crate::relation::{MatrixSet, Predicate};
use crate::{Error, Result};

/// PostGIS's greatest SRID.
const MAX_SRID: i32 = 999_999;

/// A column in the type of its parameter.
pub(super) struct Argument {
    array: ArrayRef,
    /// A constant shape is read and indexed once for all threads.
    constant: OnceLock<Result<Shape>>,
}

impl Argument {
    pub(super) fn new(array: &ArrayRef, wanted: &DataType) -> Result<Self> {
        let array = match Space::of(wanted) {
            _ if array.data_type() == wanted => array.clone(),
            Some(space) if !array.data_type().is_null() => to_shapes(array, space)?,
            _ => cast(array, wanted)?,
        };
        let constant = OnceLock::new();
        Ok(Self { array, constant })
    }

    /// The bytes of shapes that `rows` rows work through.
    pub(super) fn shape_bytes(&self, rows: usize) -> usize {
        let shapes = Space::of(self.array.data_type()).and(ShapeArray::new(&self.array).ok());
        let lengths = shapes.into_iter().flat_map(ShapeArray::iter).flatten();
        lengths.map(<[u8]>::len).sum::<usize>() * (rows / self.array.len().max(1))
    }
}

fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    let options = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    Ok(cast_with_options(array, to, &options)?)
}

/// Reads text, WKB or geometry as shapes of `space`.
fn to_shapes(array: &ArrayRef, space: Space) -> Result<ArrayRef> {
    let is_text = !matches!(array.data_type(), DataType::Binary | DataType::LargeBinary);
    let array = cast(array, &DataType::LargeBinary)?;
    let values = array.as_binary::<i64>().iter().map(|value| {
        let Some(bytes) = value else {
            return Ok(Value::Null);
        };
        let geometry = match is_text {
            true => convert::parse_any(&String::from_utf8_lossy(bytes))?,
            false => Geometry::read(bytes)?,
        };
        Ok(match space {
            Space::Plane => geometry.into(),
            Space::Sphere => convert::to_geography(geometry)?.into(),
        })
    });
    column(values, &space.data_type())
}

/// The getters take the position of a parameter of their type.
pub(super) struct Row<'a> {
    pub position: usize,
    pub space: Space,
    arguments: &'a [Argument],
    readers: [Option<ShapeReader<'a>>; 2],
    // What the previous row prepared, which the next nearly always needs again.
    transform: Option<((Srid, Srid), Transform)>,
    pattern: Option<(&'a str, Predicate)>,
}

impl<'a> Row<'a> {
    pub(super) fn new(arguments: &'a [Argument], space: Space) -> Self {
        let reader = |at: usize| ShapeReader::new(&arguments.get(at)?.array).ok();
        Self {
            position: 0,
            space,
            arguments,
            readers: [0, 1].map(reader),
            transform: None,
            pattern: None,
        }
    }

    #[inline]
    fn cell(&self, at: usize) -> (&'a dyn Array, usize) {
        let array = self.arguments[at].array.as_ref();
        (array, if array.len() == 1 { 0 } else { self.position })
    }

    /// Whether the call has this argument, and it is not NULL.
    #[inline]
    pub(super) fn has(&self, at: usize) -> bool {
        at < self.arguments.len() && {
            let (array, row) = self.cell(at);
            array.is_valid(row)
        }
    }

    pub(super) fn has_null(&self) -> bool {
        !(0..self.arguments.len()).all(|at| self.has(at))
    }

    /// An argument that the call may leave out.
    pub(super) fn optional<T>(&self, at: usize, get: fn(&Self, usize) -> T) -> Option<T> {
        self.has(at).then(|| get(self, at))
    }

    pub(super) fn float(&self, at: usize) -> f64 {
        let (array, row) = self.cell(at);
        array.as_primitive::<Float64Type>().value(row)
    }

    pub(super) fn finite(&self, at: usize) -> Result<f64> {
        match self.float(at) {
            number if number.is_finite() => Ok(number),
            _ => Err(Error::invalid("an argument is NaN or infinite")),
        }
    }

    pub(super) fn integer(&self, at: usize) -> i32 {
        let (array, row) = self.cell(at);
        array.as_primitive::<Int32Type>().value(row)
    }

    pub(super) fn boolean(&self, at: usize) -> bool {
        let (array, row) = self.cell(at);
        array.as_boolean().value(row)
    }

    pub(super) fn text(&self, at: usize) -> &'a str {
        let (array, row) = self.cell(at);
        array.as_string::<i32>().value(row)
    }

    /// A bytea, or the EWKB of a shape.
    #[inline]
    pub(super) fn bytes(&self, at: usize) -> &'a [u8] {
        let (array, row) = self.cell(at);
        match array.data_type() {
            DataType::LargeBinary => array.as_binary::<i64>().value(row),
            DataType::BinaryView => array.as_binary_view().value(row),
            _ => array.as_binary::<i32>().value(row),
        }
    }

    /// An SRID that is left out or negative is unknown.
    pub(super) fn srid(&self, at: usize) -> Result<Srid> {
        match self.optional(at, Self::integer).unwrap_or(0) {
            code @ ..=MAX_SRID => Ok(Srid(code.max(0).unsigned_abs())),
            code => Err(Error::invalid(format!("{code} is too large for an SRID"))),
        }
    }

    pub(super) fn geometry(&self, at: usize) -> Result<Geometry> {
        Geometry::read(self.bytes(at))
    }

    /// The first two arguments, which share their SRID.
    pub(super) fn shapes(&mut self) -> Result<[&Shape; 2]> {
        let (position, space) = (self.position, self.space);
        let bytes = [self.bytes(0), self.bytes(1)];
        let mut shapes = (self.readers.iter_mut().zip(self.arguments).zip(bytes)).map(
            |((reader, argument), bytes)| match reader {
                Some(reader) if argument.array.len() > 1 => reader.get(position),
                _ => {
                    let constant = argument.constant.get_or_init(|| Shape::read(bytes, space));
                    constant.as_ref().map(Some).map_err(Error::clone)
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

    pub(super) fn transform(&mut self, from: Srid, to: Srid) -> Result<&Transform> {
        let entry = match self.transform.take() {
            Some(entry) if entry.0 == (from, to) => entry,
            _ => ((from, to), Transform::new(from, to)?),
        };
        Ok(&self.transform.insert(entry).1)
    }

    /// The relation that a DE-9IM pattern stands for.
    pub(super) fn pattern(&mut self, at: usize) -> Result<Predicate> {
        let text = self.text(at);
        let entry = match self.pattern.take() {
            Some(entry) if entry.0 == text => entry,
            _ => (text, Predicate::Matrices(MatrixSet::pattern(text)?)),
        };
        Ok(self.pattern.insert(entry).1.clone())
    }
}

pub(super) enum Value {
    Null,
    Float(f64),
    Integer(i32),
    Boolean(bool),
    Text(String),
    /// A bytea, or the EWKB of a shape.
    Bytes(Vec<u8>),
}

macro_rules! value_from {
    ($($source:ty => $convert:expr,)*) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Self {
                $convert(value)
            }
        }
    )*};
}

value_from! {
    f64 => Value::Float,
    bool => Value::Boolean,
    String => Value::Text,
    Vec<u8> => Value::Bytes,
    usize => |count| Value::Integer(i32::try_from(count).unwrap_or(i32::MAX)),
    Geometry => |geometry: Geometry| Value::Bytes(geometry.to_ewkb()),
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub(super) fn column(
    values: impl Iterator<Item = Result<Value>>,
    data_type: &DataType,
) -> Result<ArrayRef> {
    macro_rules! all {
        ($variant:ident) => {{
            let values = values.map(|value| match value? {
                Value::$variant(value) => Ok(Some(value)),
                Value::Null => Ok(None),
                _ => Err(Error::internal("a result is not of its declared type")),
            });
            values.collect::<Result<Vec<_>>>()?
        }};
    }
    Ok(match data_type {
        DataType::Float64 => Arc::new(Float64Array::from_iter(all!(Float))),
        DataType::Int32 => Arc::new(Int32Array::from_iter(all!(Integer))),
        DataType::Boolean => Arc::new(BooleanArray::from_iter(all!(Boolean))),
        DataType::Utf8 => packed::<Utf8Type>(&all!(Text))?,
        DataType::Binary => packed::<BinaryType>(&all!(Bytes))?,
        DataType::BinaryView => Arc::new(BinaryViewArray::from_iter(all!(Bytes))),
        _ => packed::<LargeBinaryType>(&all!(Bytes))?,
    })
}

/// In a buffer of the right size, since growing one would copy large shapes again and again.
fn packed<T: ByteArrayType>(
    values: &[Option<impl AsRef<T::Native> + AsRef<[u8]>>],
) -> Result<ArrayRef> {
    let bytes = values
        .iter()
        .flatten()
        .map(|value| AsRef::<[u8]>::as_ref(value).len())
        .sum();
    if T::Offset::from_usize(bytes).is_none() {
        return Err(Error::limit("one batch of its results holds over 2 GB"));
    }
    let mut builder = GenericByteBuilder::<T>::with_capacity(values.len(), bytes);
    builder.extend(values.iter().map(Option::as_ref));
    Ok(Arc::new(builder.finish()))
}
