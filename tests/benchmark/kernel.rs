//! geofed's side of `scripts/benchmark kernel`: one operation, timed on shapes from files.
//!
//! Usage: `geofed-kernel-benchmark OPERATION FOLDER`. The folder holds `first` and `second`, each a
//! run of WKB values led by their lengths, and `pairs` of positions in them, all as little-endian
//! 32-bit numbers. It prints a JSON object of figures.

use std::borrow::Cow;
use std::error::Error;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::ListArray;
use arrow::array::{Array, ArrayRef, AsArray, Float64Array, LargeBinaryArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{Field, Float64Type};
use geofed_shared::function::Call;
use geofed_shared::geometry::{GEOMETRY, Shape, Space, codec, ewkb};
use geofed_shared::relation::{Distance, Predicate, ogc};
use geofed_shared::types::{Type, time::Zone};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// The distance of `st_dwithin` and `st_buffer`, as in kernel.py.
const REACH: f64 = 0.05;
const ZSTD_LEVEL: i32 = 1;

fn main() -> Result<()> {
    let arguments: Vec<String> = std::env::args().collect();
    let [_, operation, folder] = &arguments[..] else {
        return Err("usage: geofed-kernel-benchmark OPERATION FOLDER".into());
    };
    let read = |name| std::fs::read(Path::new(folder).join(name));
    let (first, second) = (values(&read("first")?)?, values(&read("second")?)?);
    let pairs = read("pairs")?;
    let position = |bytes: [u8; 4]| u32::from_le_bytes(bytes) as usize;
    let pairs = pairs.as_chunks().0.as_chunks().0.iter();
    let pairs: Vec<[usize; 2]> = pairs.map(|pair| pair.map(position)).collect();
    let (answer, seconds) = match operation.as_str() {
        "codec" => return encode(&first),
        "st_intersection" | "st_buffer" | "st_union" => build(operation, [first, second], &pairs)?,
        _ => test(operation, [&first, &second], &pairs)?,
    };
    println!(r#"{{"answer": {answer}, "seconds": {seconds}}}"#);
    Ok(())
}

fn values(mut bytes: &[u8]) -> Result<LargeBinaryArray> {
    let mut values = vec![];
    while let Some((length, rest)) = bytes.split_first_chunk() {
        let split = rest.split_at_checked(u32::from_le_bytes(*length) as usize);
        let (value, rest) = split.ok_or("a file of shapes is cut short")?;
        values.push(value);
        bytes = rest;
    }
    Ok(values.into())
}

fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let start = Instant::now();
    Ok((work()?, start.elapsed().as_secs_f64()))
}

/// The number of pairs that pass, or the sum of their distances. Indexes are built on the clock.
fn test(name: &str, sides: [&LargeBinaryArray; 2], pairs: &[[usize; 2]]) -> Result<(f64, f64)> {
    let [first, second] = sides.map(|side| {
        let shapes = side
            .iter()
            .flatten()
            .map(|wkb| Shape::read(wkb, Space::Plane));
        shapes.collect::<geofed_shared::Result<Vec<_>>>()
    });
    let (first, second) = (first?, second?);
    let predicate = match name {
        "st_distance" => None,
        "st_dwithin" => Some(Predicate::Within(Distance {
            limit: REACH,
            strict: false,
        })),
        _ => Some(Predicate::Matrices(ogc(name).ok_or("no such operation")?)),
    };
    // Points are laid out in the order of the pairs, as they are for GEOS.
    let laid_out = |shape| match Shape::vertices(shape) {
        1 => Cow::Owned(Shape::clone(shape)),
        _ => Cow::Borrowed(shape),
    };
    let pairs: Vec<_> = pairs
        .iter()
        .map(|&[a, b]| (&first[a], laid_out(&second[b])))
        .collect();
    timed(|| {
        let mut sum = 0.0;
        for (a, b) in &pairs {
            sum += match &predicate {
                Some(predicate) => f64::from(predicate.holds(a, b)?),
                None => a.distance(b)?.unwrap_or(0.0),
            };
        }
        Ok(sum)
    })
}

/// The total area of the results. Reading and writing WKB are on the clock.
fn build(name: &str, sides: [LargeBinaryArray; 2], pairs: &[[usize; 2]]) -> Result<(f64, f64)> {
    let call = |name, arguments: &[ArrayRef]| -> Result<ArrayRef> {
        let types: Vec<Type> = arguments
            .iter()
            .map(|each| Type::of(each.data_type()))
            .collect();
        Ok(Call::exact(name, &types, Zone::utc())?.evaluate(arguments, arguments[0].len())?)
    };
    let paired = [0, 1].map(|side| {
        let values = pairs.iter().map(|pair| sides[side].value(pair[side]));
        Arc::new(LargeBinaryArray::from_iter_values(values)) as ArrayRef
    });
    let first: ArrayRef = Arc::new(sides[0].clone());
    let (shapes, seconds) = timed(|| match name {
        "st_intersection" => call(name, &paired),
        "st_buffer" => call(name, &[first, Arc::new(Float64Array::from(vec![REACH]))]),
        _ => call(
            name,
            &[Arc::new(ListArray::new(
                Field::new_list_field(GEOMETRY, true).into(),
                OffsetBuffer::from_lengths([first.len()]),
                first,
                None,
            ))],
        ),
    })?;
    let areas = call("st_area", &[shapes])?;
    Ok((
        areas.as_primitive::<Float64Type>().values().iter().sum(),
        seconds,
    ))
}

/// The bytes of a column, and the seconds to pack and unpack it, with and without the codec. Also the
/// seconds to write it as standard WKB, by geofed and by the `wkb` crate.
fn encode(column: &LargeBinaryArray) -> Result<()> {
    let wkb = column.value_data();
    let (plain, plain_seconds) = timed(|| Ok(zstd::bulk::compress(wkb, ZSTD_LEVEL)?))?;
    let (packed, packing) = timed(|| {
        let mut bytes = vec![];
        codec::encode(column, codec::Version::Second, &mut bytes)?;
        Ok(zstd::bulk::compress(&bytes, ZSTD_LEVEL)?)
    })?;
    let (unpacked, unpacking) = timed(|| {
        let bytes = zstd::bulk::decompress(&packed, 2 * wkb.len())?;
        Ok(codec::decode(&bytes, &GEOMETRY, usize::MAX)?)
    })?;
    if unpacked.as_binary::<i64>() != column {
        return Err("the column did not survive the codec".into());
    }
    let ((), walking) = timed(|| {
        let mut out = Vec::with_capacity(wkb.len());
        Ok(column
            .iter()
            .flatten()
            .try_for_each(|shape| ewkb::write_iso_wkb(shape, &mut out))?)
    })?;
    let ((), by_crate) = timed(|| {
        let (mut out, options) = (Vec::with_capacity(wkb.len()), Default::default());
        let copy =
            |shape| wkb::writer::write_geometry(&mut out, &wkb::reader::read_wkb(shape)?, &options);
        Ok(column.iter().flatten().try_for_each(copy)?)
    })?;
    println!(
        r#"{{"walking": {walking}, "by_crate": {by_crate}, "wkb": {}, "zstd": {}, "zstd_seconds": {plain_seconds}, "codec": {}, "packing": {packing}, "unpacking": {unpacking}}}"#,
        wkb.len(),
        plain.len(),
        packed.len(),
    );
    Ok(())
}
