//! Cuts a batch into pieces that a gRPC client with default settings accepts.

use arrow::array::{Array, AsArray, RecordBatch};

/// A quarter of gRPC's default limit, which leaves room for a wordier encoding of the rows.
const PIECE_BYTES: usize = 1 << 20;

/// What a value is taken to cost beside its text or bytes: a timestamp in a protobuf row.
const VALUE_BYTES: usize = 16;

/// Cuts by each row's own size: one shape can outweigh all the other rows of its batch.
pub(super) fn split(batch: &RecordBatch) -> Vec<RecordBatch> {
    let rows = batch.num_rows();
    let (mut offsets, mut even) = (Vec::new(), VALUE_BYTES * batch.num_columns());
    for column in batch.columns() {
        if let Some(texts) = column.as_string_opt::<i32>() {
            offsets.push(texts.value_offsets());
        } else if let Some(binaries) = column.as_binary_opt::<i32>() {
            offsets.push(binaries.value_offsets());
        } else if column.data_type().is_nested() {
            even += column.get_buffer_memory_size() / rows.max(1);
        }
    }
    let bytes = |start: usize, end: usize| {
        let varying: usize = offsets
            .iter()
            .map(|at| (at[end] - at[start]) as usize)
            .sum();
        varying + even * (end - start)
    };
    let (mut pieces, mut start) = (Vec::new(), 0);
    while start < rows {
        let end = if bytes(start, rows) <= PIECE_BYTES {
            rows
        } else {
            (start + 1..rows)
                .find(|&end| bytes(start, end + 1) > PIECE_BYTES)
                .unwrap_or(rows)
        };
        pieces.push(batch.slice(start, end - start));
        start = end;
    }
    pieces
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, BinaryArray};

    use super::*;

    #[test]
    fn a_giant_row_travels_alone() {
        let sizes = [
            10,
            10,
            3 * PIECE_BYTES,
            10,
            PIECE_BYTES / 2,
            PIECE_BYTES / 2,
            10,
        ];
        let shapes: ArrayRef = Arc::new(BinaryArray::from_iter_values(
            sizes.map(|size| vec![0; size]),
        ));
        let batch = RecordBatch::try_from_iter([("geom", shapes)]).unwrap();
        let rows: Vec<_> = split(&batch).iter().map(RecordBatch::num_rows).collect();
        assert_eq!(rows, [2, 1, 2, 2]);
        assert!(split(&batch.slice(0, 0)).is_empty());
    }
}
