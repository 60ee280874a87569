//! A lossless encoding of a column of shapes or boxes, made to go in front of zstd.
//!
//! The bytes of the shapes are split into structure (headers and counts, which repeat) and one
//! sequence of numbers for each axis, which [`numbers`] packs. Before that, [`repeats`] may take out the
//! vertices that neighbours share.

mod numbers;
mod repeats;
mod residuals;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BinaryViewArray, LargeBinaryArray, NullBufferBuilder};
use arrow::buffer::{Buffer, OffsetBuffer};
use arrow::datatypes::DataType;

use super::ewkb::walk::{Event, plain_point, walk};
use super::{BOX, Bbox, ShapeArray, Space, boxes_from_array, boxes_to_array};
use crate::{Error, Result};

/// x, y, and the two further ordinates that a vertex can have.
type Sequences = [Vec<u64>; 4];

// The steps of the structure stream. Each is followed by a count.
/// That many NULL rows.
const NULLS: u8 = 0;
/// That many bytes, verbatim.
const BYTES: u8 = 1;
/// That many vertices of 2 ordinates. The next two steps are for 3 and 4.
const VERTICES: u8 = 2;
/// The end of a shape, and that many more shapes with just the same steps.
const END: u8 = 5;
/// That many empty boxes, and that many others.
const EMPTY_BOXES: u8 = 6;
const BOXES: u8 = 7;
/// That many bytes of [`repeats`]. It can only be the first step.
const REPEATS: u8 = 8;

/// What the reader is known to understand. [`decode`] reads both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    First,
    /// It adds repeated vertices, and residuals in place of exceptions.
    Second,
}

/// Appends a geometry, geography or box array, with its NULLs.
pub fn encode(array: &dyn Array, version: Version, out: &mut Vec<u8>) -> Result<()> {
    let mut steps = vec![];
    let mut sequences = Sequences::default();
    if *array.data_type() == BOX {
        split_boxes(&boxes_from_array(array)?, &mut steps, &mut sequences);
    } else {
        split_shapes(ShapeArray::new(array)?, &mut steps, &mut sequences);
    }
    let mut first_step = vec![];
    let [xs, ys, ..] = &mut sequences;
    // Points and boxes seldom repeat.
    if version == Version::Second && xs.len() > 2 * array.len() {
        let copies = repeats::remove(xs, ys);
        write_step(REPEATS, copies.len(), &mut first_step);
        first_step.extend(copies);
    }
    write_count(first_step.len() + steps.len(), out);
    out.extend(first_step);
    out.extend(steps);
    for sequence in &mut sequences {
        numbers::encode(sequence, version, out);
    }
    Ok(())
}

/// Reads what [`encode`] wrote. It takes memory in proportion to `max_bytes` at most, and fails
/// if the array would be larger than that.
pub fn decode(bytes: &[u8], data_type: &DataType, max_bytes: usize) -> Result<ArrayRef> {
    let mut input = Input(bytes);
    let length = input.count()?;
    let mut steps = Input(input.take(length)?);
    let mut sequences = Sequences::default();
    let mut room = Room(max_bytes);
    for sequence in &mut sequences {
        *sequence = numbers::decode(&mut input, &mut room)?;
    }
    if !input.0.is_empty() {
        return Err(damaged());
    }
    if steps.0.first() == Some(&REPEATS) {
        let ((_, length), [xs, ys, ..]) = (steps.step()?, &mut sequences);
        let copies = Input(steps.take(length)?);
        *xs = repeats::restore(xs, copies, &mut room)?;
        *ys = repeats::restore(ys, copies, &mut room)?;
    }
    let sequences = sequences.each_ref().map(Vec::as_slice);
    match Space::of(data_type) {
        None if *data_type == BOX => join_boxes(steps, sequences, room),
        None => Err(Error::internal(format!(
            "{data_type} has no shape encoding"
        ))),
        Some(Space::Plane) => Ok(Arc::new(join_shapes(steps, sequences, room)?)),
        Some(Space::Sphere) => Ok(Arc::new(BinaryViewArray::from(&join_shapes(
            steps, sequences, room,
        )?))),
    }
}

fn split_shapes(shapes: ShapeArray, steps: &mut Vec<u8>, sequences: &mut Sequences) {
    // The steps of this shape, and of those before it that are alike and not yet written.
    let (mut own, mut alike, mut repeats) = (vec![], vec![], 0);
    let mut flush = |alike: &[u8], rows: usize| match rows {
        0 => {}
        _ if alike.is_empty() => write_step(NULLS, rows, steps),
        _ => {
            steps.extend(alike);
            write_step(END, rows - 1, steps);
        }
    };
    for shape in shapes.iter() {
        own.clear();
        if let Some(shape) = shape {
            split_shape(shape, &mut own, sequences);
        }
        if own != alike {
            flush(&alike, std::mem::take(&mut repeats));
            std::mem::swap(&mut own, &mut alike);
        }
        repeats += 1;
    }
    flush(&alike, repeats);
}

fn split_shape(shape: &[u8], steps: &mut Vec<u8>, sequences: &mut Sequences) {
    let verbatim = |bytes: &[u8], steps: &mut Vec<u8>| {
        write_step(BYTES, bytes.len(), steps);
        steps.extend_from_slice(bytes);
    };
    if let Some((point, _)) = plain_point(shape) {
        verbatim(&shape[..shape.len() - 16], steps);
        sequences[0].push(point.x.to_bits());
        sequences[1].push(point.y.to_bits());
        return write_step(VERTICES, 1, steps);
    }
    let mut done = 0;
    // What is not WKB goes verbatim, from where it goes wrong.
    let _ = walk(shape, |event| {
        if let Event::Run(run) = event {
            let axes = run.header.axes.count();
            let start = run.ordinates.as_ptr().addr() - shape.as_ptr().addr();
            verbatim(&shape[done..start], steps);
            write_step(VERTICES + axes as u8 - 2, run.ordinates.len() / axes, steps);
            for (axis, sequence) in sequences[..axes].iter_mut().enumerate() {
                sequence.extend(
                    run.ordinates
                        .chunks_exact(axes)
                        .map(|row| u64::from_le_bytes(row[axis])),
                );
            }
            done = start + 8 * run.ordinates.len();
        }
        Ok(())
    });
    if done < shape.len() || shape.is_empty() {
        verbatim(&shape[done..], steps);
    }
}

fn join_shapes(
    mut steps: Input,
    mut sequences: [&[u64]; 4],
    mut room: Room,
) -> Result<LargeBinaryArray> {
    let ordinates: usize = sequences.iter().map(|sequence| sequence.len()).sum();
    let mut values = Vec::with_capacity(8 * ordinates + steps.0.len());
    let (mut offsets, mut nulls) = (vec![0], NullBufferBuilder::new(0));
    // Where the current shape's steps begin, and how many more times to follow them.
    let (mut start, mut repeats) = (steps, None);
    while !steps.0.is_empty() {
        match steps.step()? {
            (NULLS, rows) => {
                room.spend(rows, 8)?;
                offsets.resize(offsets.len() + rows, values.len() as i64);
                nulls.append_n_nulls(rows);
                start = steps;
            }
            (BYTES, length) => {
                room.spend(length.max(1), 1)?;
                values.extend_from_slice(steps.take(length)?);
            }
            (step @ VERTICES..END, vertices) => {
                room.spend(usize::from(vertices == 0), 1)?;
                interleave(
                    &mut sequences[..usize::from(step - VERTICES) + 2],
                    vertices,
                    &mut values,
                )?;
            }
            (END, more) => {
                room.spend(1, 8)?;
                offsets.push(values.len() as i64);
                nulls.append_non_null();
                repeats = repeats.unwrap_or(more).checked_sub(1);
                if repeats.is_some() {
                    steps = start
                } else {
                    start = steps
                }
            }
            _ => return Err(damaged()),
        }
    }
    if !start.0.is_empty() || sequences.iter().any(|rest| !rest.is_empty()) {
        return Err(damaged());
    }
    let offsets = OffsetBuffer::new(offsets.into());
    Ok(LargeBinaryArray::try_new(
        offsets,
        Buffer::from_vec(values),
        nulls.finish(),
    )?)
}

#[inline]
fn interleave(sequences: &mut [&[u64]], vertices: usize, out: &mut Vec<u8>) -> Result<()> {
    if sequences.iter().any(|sequence| sequence.len() < vertices) {
        return Err(damaged());
    }
    let (start, axes) = (out.len(), sequences.len());
    out.resize(start + 8 * axes * vertices, 0);
    let ordinates = out[start..].as_chunks_mut::<8>().0;
    for (axis, sequence) in sequences.iter_mut().enumerate() {
        for (row, number) in ordinates.chunks_exact_mut(axes).zip(*sequence) {
            row[axis] = number.to_le_bytes();
        }
        *sequence = &sequence[vertices..];
    }
    Ok(())
}

/// The two bounds of an axis go side by side, so that the upper is a small step from the lower.
fn split_boxes(boxes: &[Option<Bbox>], steps: &mut Vec<u8>, sequences: &mut Sequences) {
    let step = |bbox: &Option<Bbox>| {
        bbox.map_or(NULLS, |b| if b.is_empty() { EMPTY_BOXES } else { BOXES })
    };
    for alike in boxes.chunk_by(|a, b| step(a) == step(b)) {
        write_step(step(&alike[0]), alike.len(), steps);
    }
    for bbox in boxes.iter().flatten().filter(|bbox| !bbox.is_empty()) {
        sequences[0].extend([bbox.min_x, bbox.max_x].map(f64::to_bits));
        sequences[1].extend([bbox.min_y, bbox.max_y].map(f64::to_bits));
    }
}

fn join_boxes(mut steps: Input, [xs, ys, ..]: [&[u64]; 4], mut room: Room) -> Result<ArrayRef> {
    let mut bounds = xs
        .as_chunks::<2>()
        .0
        .iter()
        .zip(ys.as_chunks::<2>().0)
        .map(|(x, y)| {
            let ([min_x, max_x], [min_y, max_y]) = (x.map(f64::from_bits), y.map(f64::from_bits));
            Some(Bbox::new(min_x, min_y, max_x, max_y))
        });
    let mut boxes = Vec::with_capacity(bounds.len());
    while !steps.0.is_empty() {
        match steps.step()? {
            (BOXES, rows) if rows <= bounds.len() => boxes.extend(bounds.by_ref().take(rows)),
            (step @ (NULLS | EMPTY_BOXES), rows) => {
                room.spend(rows, 32)?;
                boxes.resize(
                    boxes.len() + rows,
                    (step == EMPTY_BOXES).then_some(Bbox::EMPTY),
                );
            }
            _ => return Err(damaged()),
        }
    }
    if bounds.len() == 0 {
        Ok(boxes_to_array(boxes))
    } else {
        Err(damaged())
    }
}

#[inline]
fn write_step(step: u8, count: usize, out: &mut Vec<u8>) {
    out.push(step);
    write_count(count, out);
}

/// Seven bits to a byte, lowest first.
#[inline]
fn write_count(mut count: usize, out: &mut Vec<u8>) {
    while count >= 0x80 {
        out.push(count as u8 | 0x80);
        count >>= 7;
    }
    out.push(count as u8);
}

#[derive(Clone, Copy)]
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(damaged)
    }

    #[inline]
    fn byte(&mut self) -> Result<u8> {
        self.0.split_off_first().copied().ok_or_else(damaged)
    }

    #[inline]
    fn count(&mut self) -> Result<usize> {
        let mut count = 0;
        for shift in (0..usize::BITS).step_by(7) {
            let byte = self.byte()?;
            count |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(count);
            }
        }
        Err(damaged())
    }

    #[inline]
    fn step(&mut self) -> Result<(u8, usize)> {
        Ok((self.byte()?, self.count()?))
    }
}

/// The bytes that a decoder may still produce. Every step spends some, so this bounds time too.
struct Room(usize);

impl Room {
    #[inline]
    fn spend(&mut self, items: usize, bytes_each: usize) -> Result<()> {
        let left = items
            .checked_mul(bytes_each)
            .and_then(|bytes| self.0.checked_sub(bytes));
        self.0 =
            left.ok_or_else(|| Error::limit("a column of shapes is larger than a batch may be"))?;
        Ok(())
    }
}

#[cold]
fn damaged() -> Error {
    Error::invalid("a column of shapes arrived damaged")
}
