//! Summarises the sampled values of a column that is no shape.

use arrow::array::{Array, ArrayRef};
use arrow::compute::{filter, is_not_null, partition, sort};
use geofed_shared::Result;
use geofed_shared::protocol::{ColumnStatistics, Value};

use crate::evaluate::array_bytes;

const MOST_COMMON: usize = 100;

/// Even steps of rank. Towards each end the steps halve, since ranges often ask for the largest few.
const QUANTILES: usize = 50;

/// A longer value would cost more to describe than it tells.
const LONGEST_VALUE: usize = 64;

/// `rows` is the size of the whole table.
pub(super) fn summarise(name: String, sample: &ArrayRef, rows: f64) -> Result<ColumnStatistics> {
    let sorted = sort(&filter(sample, &is_not_null(sample)?)?, None)?;
    let (present, drawn) = (sorted.len(), sample.len() as f64);
    let mut statistics = ColumnStatistics {
        name,
        null_fraction: 1.0 - present as f64 / drawn,
        ..ColumnStatistics::default()
    };
    if present == 0 {
        return Ok(statistics);
    }
    statistics.mean_bytes = array_bytes(&sorted) as f64 / present as f64;

    // Haas and Stokes's estimator: the values seen once tell how many were not seen.
    let mut runs = partition(std::slice::from_ref(&sorted))?.ranges();
    let once = runs.iter().filter(|run| run.len() == 1).count() as f64;
    let unseen = 1.0 - (drawn / rows).min(1.0);
    statistics.distinct = runs.len() as f64 / (1.0 - unseen * once / present as f64);

    let value = |row| Value::from_array(&sorted, row);
    let mut positions: Vec<_> = (0..=QUANTILES)
        .map(|step| step * (present - 1) / QUANTILES)
        .collect();
    let tail = std::iter::successors(Some(present / QUANTILES / 2), |position| Some(position / 2))
        .take_while(|position| *position > 0);
    positions.extend(tail.flat_map(|position| [position, present - 1 - position]));
    positions.sort_unstable();
    positions.dedup();
    let quantiles = positions.into_iter().filter_map(|position| {
        Some((
            shortened(value(position)?),
            position as f64 / present as f64,
        ))
    });
    (statistics.quantiles, statistics.ranks) = quantiles.unzip();

    // Unless all values fit the list, one that is no commoner than the others tells nothing.
    let least = if runs.len() <= MOST_COMMON {
        1
    } else {
        (present * 5 / 4 / runs.len() + 1).max(3)
    };
    runs.retain(|run| run.len() >= least);
    runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
    let common = runs
        .iter()
        .take(MOST_COMMON)
        .filter_map(|run| Some((value(run.start)?, run.len() as f64 / drawn)));
    statistics.common = common.filter(|(value, _)| !is_long(value)).collect();
    Ok(statistics)
}

fn is_long(value: &Value) -> bool {
    match value {
        Value::Text(text) => text.len() > LONGEST_VALUE,
        Value::Bytes(bytes) => bytes.len() > LONGEST_VALUE,
        _ => false,
    }
}

fn shortened(mut value: Value) -> Value {
    match &mut value {
        Value::Text(text) => text.truncate(text.floor_char_boundary(LONGEST_VALUE)),
        Value::Bytes(bytes) => bytes.truncate(LONGEST_VALUE),
        _ => {}
    }
    value
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::Int64Array;

    use super::*;

    fn of(values: impl Iterator<Item = Option<i64>>, rows: f64) -> ColumnStatistics {
        summarise(
            String::new(),
            &(Arc::new(values.collect::<Int64Array>()) as _),
            rows,
        )
        .unwrap()
    }

    #[test]
    fn a_sample_stands_for_its_table() {
        let key = of((0..1000).map(Some), 50_000.0);
        assert!((key.distinct - 50_000.0).abs() < 1.0 && key.common.is_empty());
        assert_eq!(
            key.quantiles[key.quantiles.len() - 3..],
            [997, 998, 999].map(Value::Int)
        );
        assert_eq!(key.ranks.last(), Some(&0.999));

        let class = of(
            (0..1000).map(|n| [None, Some(7), Some(7), Some(8)][n % 4]),
            50_000.0,
        );
        assert_eq!((class.distinct, class.null_fraction), (2.0, 0.25));
        assert_eq!(class.common, [(Value::Int(7), 0.5), (Value::Int(8), 0.25)]);

        assert_eq!(of([None].into_iter(), 1.0).null_fraction, 1.0);
    }
}
