//! Packs the values of a column so that they are short, and so that zstd finds what they share.
//! `ColumnChunk.Packing` in `site.proto` specifies the layouts.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BinaryViewArray, BooleanArray, GenericByteArray,
    NullArray, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, MutableBuffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowNativeType, BinaryType, ByteArrayType, DataType, LargeBinaryType, Utf8Type,
};
use bytes::Bytes;
use prost::encoding::{decode_varint, encode_varint, encoded_len_varint};

use super::malformed;
use crate::Result;
use crate::protocol::v1::column_chunk::Packing;

/// Appends the bitmap of an array that has NULLs, and then its values.
pub(super) fn pack(array: &dyn Array, out: &mut Vec<u8>) -> Packing {
    if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
        pack_bits(nulls.inner(), out);
    }
    let (data, rows) = (array.to_data(), array.len());
    match array.data_type() {
        DataType::Null => {}
        DataType::Boolean => pack_bits(array.as_boolean().values(), out),
        DataType::Int16 => return pack_integers::<i16>(&data, out),
        DataType::Int32 | DataType::Date32 => return pack_integers::<i32>(&data, out),
        DataType::UInt32 => return pack_integers::<u32>(&data, out),
        DataType::Int64 | DataType::UInt64 | DataType::Timestamp(..) => {
            return pack_integers::<i64>(&data, out);
        }
        DataType::Utf8 => {
            let texts = array.as_string::<i32>();
            pack_strings(|| texts.iter().map(|text| text.map(str::as_bytes)), out);
        }
        DataType::Binary => pack_strings(|| array.as_binary::<i32>().iter(), out),
        DataType::LargeBinary => pack_strings(|| array.as_binary::<i64>().iter(), out),
        DataType::BinaryView => pack_strings(|| array.as_binary_view().iter(), out),
        fixed => {
            let width = width_of(fixed);
            let values = &data.buffers()[0][data.offset() * width..][..rows * width];
            for plane in 0..width {
                let bytes = values.chunks_exact(width).enumerate();
                out.extend(bytes.map(|(row, value)| value[plane] * u8::from(data.is_valid(row))));
            }
        }
    }
    Packing::Plain
}

/// The bytes of a value in memory, beside those that a string or a shape points to.
pub(super) fn width_of(data_type: &DataType) -> usize {
    match data_type {
        DataType::FixedSizeBinary(width) => width.as_usize(),
        DataType::BinaryView => size_of::<u128>(),
        DataType::Null | DataType::Boolean => 1,
        other => other.primitive_width().unwrap_or(size_of::<i64>()),
    }
}

fn pack_bits(bits: &BooleanBuffer, out: &mut Vec<u8>) {
    // Collected anew, since a slice's last byte holds bits of rows that are not to be sent.
    let own: BooleanBuffer = bits.iter().collect();
    out.extend_from_slice(&own.values()[..bits.len().div_ceil(8)]);
}

fn pack_integers<T: ArrowNativeType + Into<i64>>(data: &ArrayData, out: &mut Vec<u8>) -> Packing {
    let values = data.buffer::<T>(0)[..data.len()].iter().enumerate();
    let plain = values.map(|(row, &value)| if data.is_valid(row) { value.into() } else { 0 });
    let deltas = plain.clone().scan(0, |last, value: i64| {
        Some(value.wrapping_sub(std::mem::replace(last, value)))
    });
    let zigzag = |value: i64| ((value << 1) ^ (value >> 63)).cast_unsigned();
    let length = |value| encoded_len_varint(zigzag(value));
    if deltas.clone().map(length).sum::<usize>() < plain.clone().map(length).sum() {
        deltas.for_each(|delta| encode_varint(zigzag(delta), out));
        Packing::Delta
    } else {
        plain.for_each(|value| encode_varint(zigzag(value), out));
        Packing::Plain
    }
}

fn pack_strings<'a, I>(values: impl Fn() -> I, out: &mut Vec<u8>)
where
    I: Iterator<Item = Option<&'a [u8]>>,
{
    values().for_each(|value| encode_varint(value.map_or(0, <[u8]>::len) as u64, out));
    out.reserve(values().flatten().map(<[u8]>::len).sum());
    values()
        .flatten()
        .for_each(|value| out.extend_from_slice(value));
}

/// What is left of a column's packed bytes.
pub(super) struct Packed {
    pub(super) bytes: Bytes,
    pub(super) rows: usize,
}

impl Packed {
    pub(super) fn unpack(
        mut self,
        data_type: &DataType,
        packing: Packing,
        has_nulls: bool,
    ) -> Result<ArrayRef> {
        let nulls = has_nulls
            .then(|| self.bits())
            .transpose()?
            .map(NullBuffer::new);
        let rows = self.rows;
        let fixed = |values: Buffer, nulls| -> Result<ArrayRef> {
            let builder = ArrayData::builder(data_type.clone()).len(rows).nulls(nulls);
            let data = builder.add_buffer(values).build();
            Ok(make_array(
                data.map_err(|_| malformed("a column's values"))?,
            ))
        };
        let array = match (data_type, packing) {
            (DataType::Int16, _) => fixed(self.integers::<i16>(packing)?, nulls)?,
            (DataType::Int32 | DataType::Date32, _) => {
                fixed(self.integers::<i32>(packing)?, nulls)?
            }
            (DataType::UInt32, _) => fixed(self.integers::<u32>(packing)?, nulls)?,
            (DataType::Int64 | DataType::UInt64 | DataType::Timestamp(..), _) => {
                fixed(self.integers::<i64>(packing)?, nulls)?
            }
            (_, Packing::Delta) => return Err(malformed("differences of what is no integer")),
            (DataType::Null, _) => Arc::new(NullArray::new(rows)),
            (DataType::Boolean, _) => Arc::new(BooleanArray::new(self.bits()?, nulls)),
            (DataType::Utf8, _) => Arc::new(self.strings::<Utf8Type>(nulls)?),
            (DataType::Binary, _) => Arc::new(self.strings::<BinaryType>(nulls)?),
            (DataType::LargeBinary, _) => Arc::new(self.strings::<LargeBinaryType>(nulls)?),
            (DataType::BinaryView, _) => {
                Arc::new(BinaryViewArray::from(&self.strings::<BinaryType>(nulls)?))
            }
            _ => fixed(self.planes(width_of(data_type))?, nulls)?,
        };
        if !self.bytes.is_empty() {
            return Err(malformed("a column is longer than its rows"));
        }
        Ok(array)
    }

    fn take(&mut self, length: usize) -> Result<Bytes> {
        if length > self.bytes.len() {
            return Err(malformed("a column is shorter than its rows"));
        }
        Ok(self.bytes.split_to(length))
    }

    /// A varint for each row, each turned into a value.
    fn varints<T>(&mut self, mut convert: impl FnMut(u64) -> Option<T>) -> Result<Vec<T>> {
        let mut rest = &self.bytes[..];
        let mut values = Vec::with_capacity(self.rows.min(rest.len()));
        for _ in 0..self.rows {
            let value = decode_varint(&mut rest).ok().and_then(&mut convert);
            values.push(value.ok_or_else(|| malformed("a column's integers"))?);
        }
        self.take(self.bytes.len() - rest.len())?;
        Ok(values)
    }

    fn bits(&mut self) -> Result<BooleanBuffer> {
        let bytes = self.take(self.rows.div_ceil(8))?;
        Ok(BooleanBuffer::new(bytes.into(), 0, self.rows))
    }

    fn integers<T: ArrowNativeType + TryFrom<i64>>(&mut self, packing: Packing) -> Result<Buffer> {
        let mut last = 0_i64;
        let values = self.varints(|zigzag| {
            let value = (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed();
            last = if packing == Packing::Delta {
                last.wrapping_add(value)
            } else {
                value
            };
            T::try_from(last).ok()
        })?;
        Ok(Buffer::from_vec(values))
    }

    fn strings<T: ByteArrayType>(
        &mut self,
        nulls: Option<NullBuffer>,
    ) -> Result<GenericByteArray<T>> {
        let mut end = 0_usize;
        let mut offsets = self.varints(|length| {
            end = end.checked_add(length.try_into().ok()?)?;
            i32::try_from(end).ok().map(|_| T::Offset::usize_as(end))
        })?;
        offsets.insert(0, T::Offset::default());
        let (offsets, values) = (OffsetBuffer::new(offsets.into()), self.take(end)?);
        GenericByteArray::try_new(offsets, values.into(), nulls)
            .map_err(|_| malformed("text that is not UTF-8"))
    }

    fn planes(&mut self, width: usize) -> Result<Buffer> {
        let planes = self.take(self.rows.saturating_mul(width))?;
        let mut values = MutableBuffer::from_len_zeroed(planes.len());
        for (index, plane) in planes.chunks(self.rows.max(1)).enumerate() {
            for (value, &byte) in values.chunks_exact_mut(width).zip(plane) {
                value[index] = byte;
            }
        }
        Ok(values.into())
    }
}
