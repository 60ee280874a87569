//! The first rows by an order: of a batch, or of each of its partitions.

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{SortOptions, take_record_batch};
use arrow::row::{RowConverter, SortField};
use geofed_shared::Result;
use geofed_shared::protocol::Output;

use super::group::Groups;

/// The batch has the output's columns, then its sort keys, and then the keys of its partitions.
pub(super) fn first_rows(
    output: &Output,
    batch: &RecordBatch,
    limit: usize,
) -> Result<RecordBatch> {
    let (order, partition) = batch.columns()[output.columns.len()..].split_at(output.order.len());
    let fields = order.iter().zip(&output.order).map(|(values, key)| {
        let options = SortOptions::new(key.descending, key.nulls_first);
        SortField::new_with_options(values.data_type().clone(), options)
    });
    let keys = RowConverter::new(fields.collect())?.convert_columns(order)?;
    let mut kept = Vec::new();
    for mut rows in Groups::new(partition, batch.num_rows())?.members(|_| true) {
        if rows.len() > limit && !order.is_empty() {
            rows.select_nth_unstable_by_key(limit, |row| keys.row(*row as usize));
        }
        kept.extend(rows.into_iter().take(limit));
    }
    Ok(take_record_batch(batch, &UInt32Array::from(kept))?)
}
