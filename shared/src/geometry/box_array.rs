//! Boxes in an Arrow column: four little-endian doubles each, `min_x, min_y, max_x, max_y`.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeBinaryArray, NullBufferBuilder};
use arrow::buffer::Buffer;

use super::{BOX, Bbox};
use crate::{Error, Result};

/// `None` stands for a NULL shape, and [`Bbox::EMPTY`] for an empty one.
pub fn boxes_to_array(boxes: impl IntoIterator<Item = Option<Bbox>>) -> ArrayRef {
    let boxes = boxes.into_iter();
    let mut nulls = NullBufferBuilder::new(boxes.size_hint().0);
    let rows: Vec<[[u8; 8]; 4]> = boxes
        .map(|bbox| {
            nulls.append(bbox.is_some());
            let b = bbox.unwrap_or(Bbox::EMPTY);
            [b.min_x, b.min_y, b.max_x, b.max_y].map(f64::to_le_bytes)
        })
        .collect();
    let bytes = Buffer::from_vec(rows.into_flattened().into_flattened());
    Arc::new(FixedSizeBinaryArray::new(32, bytes, nulls.finish()))
}

pub fn boxes_from_array(array: &dyn Array) -> Result<Vec<Option<Bbox>>> {
    let found = array.data_type();
    let Some(boxes) = array.as_fixed_size_binary_opt().filter(|_| *found == BOX) else {
        return Err(Error::invalid(format!(
            "expected a column of boxes, not {found}"
        )));
    };
    let rows = boxes.value_data().as_chunks::<8>().0.as_chunks::<4>().0;
    let read = |(row, bounds): (usize, &[[u8; 8]; 4])| {
        let [min_x, min_y, max_x, max_y] = bounds.map(f64::from_le_bytes);
        boxes
            .is_valid(row)
            .then(|| Bbox::new(min_x, min_y, max_x, max_y).or_empty())
    };
    Ok(rows
        .iter()
        .take(boxes.len())
        .enumerate()
        .map(read)
        .collect())
}
