//! Reads the values of an Arrow array row by row, and makes an array of values.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, BooleanArray, FixedSizeBinaryArray,
    GenericByteBuilder, LargeBinaryArray, ListArray, PrimitiveBuilder, StringArray, StructArray,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, OffsetBuffer, ScalarBuffer};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, BinaryType, ByteArrayType, DataType, Date32Type,
    Decimal128Type, Float32Type, Float64Type, Int16Type, Int32Type, Int64Type, LargeBinaryType,
    Time64MicrosecondType, TimestampMicrosecondType, Utf8Type,
};

use super::numeric::Numeric;
use super::time::Interval;
use super::{Datum, Type, float};
use crate::{Error, Result, SqlState};

/// The most bytes of one text, shape or array that a function makes.
pub const MOST_VALUE_BYTES: usize = 128 << 20;

/// Fails unless so many items of so many bytes make a value of an allowed size.
pub(crate) fn must_fit(items: usize, bytes_each: usize) -> Result<()> {
    match items.saturating_mul(bytes_each) <= MOST_VALUE_BYTES {
        true => Ok(()),
        false => Err(Error::limit(format!(
            "a value would be larger than {} MiB",
            MOST_VALUE_BYTES >> 20
        ))),
    }
}

/// An array whose type has been looked up once. An array of one row stands for every row.
pub struct Column {
    values: Values,
    nulls: Option<NullBuffer>,
    is_constant: bool,
}

enum Values {
    Bool(BooleanBuffer),
    Int16(ScalarBuffer<i16>),
    Int32(ScalarBuffer<i32>),
    Int64(ScalarBuffer<i64>),
    Float32(ScalarBuffer<f32>),
    Float64(ScalarBuffer<f64>),
    Decimal(ScalarBuffer<i128>, i8),
    Text(StringArray),
    Bytes(BinaryArray),
    Geometry(LargeBinaryArray),
    Geography(BinaryViewArray),
    Interval(FixedSizeBinaryArray),
    Array(OffsetBuffer<i32>, Box<Column>),
    Record(Vec<Column>),
}

impl Column {
    /// The array has some type's [`Type::data_type`].
    pub fn new(array: &dyn Array) -> Result<Self> {
        fn numbers<T: ArrowPrimitiveType>(array: &dyn Array) -> ScalarBuffer<T::Native> {
            array.as_primitive::<T>().values().clone()
        }
        use arrow::datatypes::TimeUnit::Microsecond;
        let values = match array.data_type() {
            DataType::Boolean => Values::Bool(array.as_boolean().values().clone()),
            DataType::Int16 => Values::Int16(numbers::<Int16Type>(array)),
            DataType::Int32 => Values::Int32(numbers::<Int32Type>(array)),
            DataType::Date32 => Values::Int32(numbers::<Date32Type>(array)),
            DataType::Int64 => Values::Int64(numbers::<Int64Type>(array)),
            DataType::Time64(Microsecond) => Values::Int64(numbers::<Time64MicrosecondType>(array)),
            DataType::Timestamp(Microsecond, _) => {
                Values::Int64(numbers::<TimestampMicrosecondType>(array))
            }
            DataType::Float32 => Values::Float32(numbers::<Float32Type>(array)),
            DataType::Float64 => Values::Float64(numbers::<Float64Type>(array)),
            &DataType::Decimal128(_, scale) => {
                Values::Decimal(numbers::<Decimal128Type>(array), scale)
            }
            DataType::Utf8 => Values::Text(array.as_string().clone()),
            DataType::Binary => Values::Bytes(array.as_binary().clone()),
            DataType::LargeBinary => Values::Geometry(array.as_binary().clone()),
            DataType::BinaryView => Values::Geography(array.as_binary_view().clone()),
            &super::INTERVAL => Values::Interval(array.as_fixed_size_binary().clone()),
            DataType::List(_) => {
                let list = array.as_list();
                Values::Array(list.offsets().clone(), Box::new(Self::new(list.values())?))
            }
            DataType::Struct(_) => {
                let fields = array.as_struct().columns().iter();
                Values::Record(
                    fields
                        .map(|field| Self::new(field))
                        .collect::<Result<_>>()?,
                )
            }
            other => {
                return Err(Error::unsupported(format!(
                    "this cannot be done with a value of type {other}"
                )));
            }
        };
        Ok(Self {
            values,
            nulls: array
                .nulls()
                .filter(|nulls| nulls.null_count() > 0)
                .cloned(),
            is_constant: array.len() == 1,
        })
    }

    #[inline]
    fn at(&self, row: usize) -> usize {
        if self.is_constant { 0 } else { row }
    }

    pub(crate) fn has_nulls(&self) -> bool {
        self.nulls.is_some()
    }

    #[inline]
    pub fn is_null(&self, row: usize) -> bool {
        self.nulls
            .as_ref()
            .is_some_and(|nulls| nulls.is_null(self.at(row)))
    }

    pub fn get(&self, row: usize) -> Datum {
        let at = self.at(row);
        match &self.values {
            _ if self.is_null(row) => Datum::Null,
            Values::Bool(values) => values.value(at).into(),
            Values::Int16(_) | Values::Int32(_) | Values::Int64(_) => self.int(row).into(),
            Values::Float32(_) | Values::Float64(_) => self.float(row).into(),
            Values::Decimal(values, scale) => Numeric::from_scaled(values[at], *scale).into(),
            Values::Text(values) => values.value(at).into(),
            Values::Bytes(_) | Values::Geometry(_) | Values::Geography(_) => {
                self.bytes(row).map(<[u8]>::to_vec).into()
            }
            Values::Interval(values) => Interval::from_bytes(values.value(at)).into(),
            Values::Array(offsets, items) => (offsets[at]..offsets[at + 1])
                .map(|item| items.get(item as usize))
                .collect(),
            Values::Record(fields) => fields.iter().map(|field| field.get(at)).collect(),
        }
    }

    /// This and the next getters do not look whether the row is NULL. They give `None` if the
    /// column holds something else.
    #[inline]
    pub(crate) fn int(&self, row: usize) -> Option<i64> {
        match &self.values {
            Values::Int16(values) => Some(values[self.at(row)].into()),
            Values::Int32(values) => Some(values[self.at(row)].into()),
            Values::Int64(values) => Some(values[self.at(row)]),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn float(&self, row: usize) -> Option<f64> {
        match &self.values {
            Values::Float32(values) => Some(values[self.at(row)].into()),
            Values::Float64(values) => Some(values[self.at(row)]),
            _ => None,
        }
    }

    #[inline]
    pub fn text(&self, row: usize) -> Option<&str> {
        match &self.values {
            Values::Text(values) => Some(values.value(self.at(row))),
            _ => None,
        }
    }

    /// The texts of an array, without its NULLs.
    pub(crate) fn texts(&self, row: usize) -> Option<Vec<&str>> {
        let Values::Array(offsets, items) = &self.values else {
            return None;
        };
        let at = self.at(row);
        let own = offsets[at] as usize..offsets[at + 1] as usize;
        own.filter(|&item| !items.is_null(item))
            .map(|item| items.text(item))
            .collect()
    }

    #[inline]
    pub fn bytes(&self, row: usize) -> Option<&[u8]> {
        match &self.values {
            Values::Bytes(values) => Some(values.value(self.at(row))),
            Values::Geometry(values) => Some(values.value(self.at(row))),
            Values::Geography(values) => Some(values.value(self.at(row))),
            _ => None,
        }
    }
}

type Datums<'a> = &'a mut dyn Iterator<Item = Result<Datum>>;

/// Fails if a number is out of the type's range, so a function need not know its integers' width.
pub fn to_array(values: Datums, of: &Type) -> Result<ArrayRef> {
    macro_rules! each {
        ($variant:ident) => {
            collect(values, |datum| match datum {
                Datum::$variant(value) => Ok(value),
                _ => Err(mistyped(of)),
            })?
        };
    }
    Ok(match of.data_type() {
        DataType::Boolean => Arc::new(BooleanArray::from(each!(Bool))),
        DataType::Int16 => integers::<Int16Type>(values, of)?,
        DataType::Int32 => integers::<Int32Type>(values, of)?,
        DataType::Date32 => integers::<Date32Type>(values, of)?,
        DataType::Int64 => integers::<Int64Type>(values, of)?,
        DataType::Time64(_) => integers::<Time64MicrosecondType>(values, of)?,
        DataType::Timestamp(..) => integers::<TimestampMicrosecondType>(values, of)?,
        DataType::Float32 => numbers::<Float32Type>(values, of, |datum| {
            float::narrow(datum.float().ok_or_else(|| mistyped(of))?)
        })?,
        // A NaN with its sign set would sort below all numbers, and not above them.
        DataType::Float64 => numbers::<Float64Type>(values, of, |datum| match datum {
            Datum::Float(value) => Ok(if value.is_nan() { f64::NAN } else { value }),
            _ => Err(mistyped(of)),
        })?,
        DataType::Decimal128(precision, scale) => numbers::<Decimal128Type>(values, of, |datum| {
            let number: Numeric = datum.text().ok_or_else(|| mistyped(of))?.parse()?;
            number.to_scaled(precision, scale)
        })?,
        DataType::Utf8 => packed::<Utf8Type>(&each!(Text))?,
        DataType::Binary => packed::<BinaryType>(&each!(Bytes))?,
        DataType::LargeBinary => packed::<LargeBinaryType>(&each!(Bytes))?,
        DataType::BinaryView => Arc::new(BinaryViewArray::from_iter(each!(Bytes))),
        super::INTERVAL => {
            let bytes = each!(Interval)
                .into_iter()
                .map(|each| each.map(Interval::to_bytes));
            Arc::new(FixedSizeBinaryArray::try_from_sparse_iter_with_size(
                bytes, 16,
            )?)
        }
        DataType::List(field) => {
            let lists = each!(List);
            let nulls = lists.iter().map(Option::is_some).collect();
            let lengths = lists.iter().map(|list| list.as_ref().map_or(0, Vec::len));
            if lengths.clone().sum::<usize>() > i32::MAX as usize {
                return Err(too_large());
            }
            let offsets = OffsetBuffer::from_lengths(lengths);
            let mut items = lists.into_iter().flatten().flatten().map(Ok);
            let items = to_array(&mut items, of.element().ok_or_else(|| mistyped(of))?)?;
            Arc::new(ListArray::try_new(field, offsets, items, Some(nulls))?)
        }
        DataType::Struct(fields) => {
            let mut records = each!(List);
            let nulls = records.iter().map(Option::is_some).collect();
            let column = |(at, (_, of)): (usize, &(String, Type))| {
                let field = |record: &mut Option<Vec<Datum>>| {
                    Some(std::mem::take(record.as_mut()?.get_mut(at)?))
                };
                to_array(
                    &mut records.iter_mut().map(|record| Ok(field(record).into())),
                    of,
                )
            };
            let columns = of
                .fields()
                .iter()
                .enumerate()
                .map(column)
                .collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(
                fields,
                columns,
                Some(nulls),
                records.len(),
            )?)
        }
        _ => return Err(mistyped(of)),
    })
}

fn collect<T>(values: Datums, convert: impl Fn(Datum) -> Result<T>) -> Result<Vec<Option<T>>> {
    let mut all = Vec::with_capacity(values.size_hint().0);
    for datum in values {
        all.push(match datum? {
            Datum::Null => None,
            datum => Some(convert(datum)?),
        });
    }
    Ok(all)
}

fn numbers<T: ArrowPrimitiveType>(
    values: Datums,
    of: &Type,
    convert: impl Fn(Datum) -> Result<T::Native>,
) -> Result<ArrayRef> {
    let mut numbers = PrimitiveBuilder::<T>::with_capacity(values.size_hint().0);
    for datum in values {
        match datum? {
            Datum::Null => numbers.append_null(),
            datum => numbers.append_value(convert(datum)?),
        }
    }
    Ok(Arc::new(numbers.finish().with_data_type(of.data_type())))
}

fn integers<T: ArrowPrimitiveType<Native: TryFrom<i64>>>(
    values: Datums,
    of: &Type,
) -> Result<ArrayRef> {
    numbers::<T>(values, of, |datum| {
        let value = datum.int().ok_or_else(|| mistyped(of))?;
        value
            .try_into()
            .map_err(|_| SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("{of} out of range")))
    })
}

/// In a buffer of the right size, since growing one would copy large shapes again and again.
fn packed<T: ByteArrayType>(
    values: &[Option<impl AsRef<T::Native> + AsRef<[u8]>>],
) -> Result<ArrayRef> {
    let lengths = values
        .iter()
        .flatten()
        .map(|value| AsRef::<[u8]>::as_ref(value).len());
    let bytes = lengths.sum();
    T::Offset::from_usize(bytes).ok_or_else(too_large)?;
    let mut builder = GenericByteBuilder::<T>::with_capacity(values.len(), bytes);
    builder.extend(values.iter().map(Option::as_ref));
    Ok(Arc::new(builder.finish()))
}

fn too_large() -> Error {
    Error::limit("one batch of values holds over 2 GB")
}

#[cold]
fn mistyped(of: &Type) -> Error {
    Error::internal(format!("a value is not of its type, {of}"))
}

/// Arrow's cast. It fails on a value that does not fit, where Arrow's default gives NULL.
pub fn convert(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    let strictly = CastOptions {
        safe: false,
        ..CastOptions::default()
    };
    Ok(cast_with_options(array, to, &strictly)?)
}
