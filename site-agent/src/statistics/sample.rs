//! Draws a sample of a table's rows, and summarises each column of it.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::UInt32Type;

use futures::TryStreamExt;
use geofed_shared::Result;
use geofed_shared::geometry::boxes_from_array;
use geofed_shared::protocol::{Column, ColumnStatistics, Expr, Statistics};

use super::{attribute, grid};
use crate::evaluate::{Rows, add_leaves, evaluate};
use crate::memory::Budget;
use crate::policy::View;
use crate::query::{Context, Scan};
use crate::source::{Access, Gauge, Source};

/// Enough that a window with a thousandth of the rows is estimated to within about 15%.
const SAMPLE_ROWS: usize = 50_000;

/// Wide rows make do with fewer.
const SAMPLE_BYTES: usize = 12 << 20;

pub(super) async fn summarise(
    view: View,
    gauge: Gauge,
    source: &Arc<dyn Source>,
    memory: &Arc<Budget>,
) -> Result<Statistics> {
    let view = Arc::new(view);
    let context = Arc::new(Context::alone(Arc::clone(source), Arc::clone(memory)));
    let mut wanted = Vec::new();
    view.table
        .columns
        .iter()
        .flat_map(sampled)
        .for_each(|expr| add_leaves(&expr, 0, &mut wanted));
    let scan = Arc::new(Scan::new(Arc::clone(&view), None, None, wanted)?);

    let drawn = gauge
        .rows
        .map_or(1.0, |rows| (SAMPLE_ROWS as f64 / rows.max(1.0)).min(1.0));
    let mut batches = scan.read_by(
        &context,
        if drawn < 1.0 {
            Access::Sample(drawn)
        } else {
            Access::All
        },
        None,
    );
    // The gauge may be far off, so the sample is halved whenever it grows too large.
    let (mut parts, mut seen, mut kept) = (Vec::<Rows>::new(), 0, 1.0);
    let mut random = fastrand::Rng::with_seed(0);
    let mut thin = |rows: Rows, share: f64| rows.retain(|_| random.f64() < share).compact();
    while let Some(rows) = batches.try_next().await? {
        seen += rows.len();
        parts.push(thin(rows, kept)?);
        if parts.iter().map(Rows::len).sum::<usize>() > 2 * SAMPLE_ROWS
            || parts.iter().map(Rows::bytes).sum::<usize>() > SAMPLE_BYTES
        {
            kept /= 2.0;
            parts = parts
                .into_iter()
                .map(|part| thin(part, 0.5))
                .collect::<Result<_>>()?;
        }
        parts.retain(|part| !part.is_empty());
    }
    drop((batches, context));

    let rows = seen as f64 / drawn;
    if parts.is_empty() {
        return Ok(Statistics {
            rows,
            columns: Vec::new(),
        });
    }
    // Off the pool that queries share, since none of them waits for this.
    let work = tokio::task::spawn_blocking(move || {
        let sample = Rows::concat(&parts)?;
        drop(parts);
        let columns = view
            .table
            .columns
            .iter()
            .map(|column| summarise_column(column, &sample, rows));
        Ok(Statistics {
            rows,
            columns: columns.collect::<Result<_>>()?,
        })
    });
    work.await.map_err(geofed_shared::Error::internal)?
}

/// What is read of a column: of a shape only its box and its size.
fn sampled(column: &Column) -> Vec<Expr> {
    let value = Expr::column(0, &column.name);
    match column.shape {
        Some(_) => vec![
            Expr::Bbox(Box::new(value.clone())),
            Expr::Size(Box::new(value)),
        ],
        None => vec![value],
    }
}

fn summarise_column(column: &Column, sample: &Rows, rows: f64) -> Result<ColumnStatistics> {
    let values: Vec<_> = sampled(column)
        .iter()
        .map(|expr| evaluate(expr, sample))
        .collect::<Result<_>>()?;
    let name = column.name.clone();
    let [boxes, sizes] = &values[..] else {
        return attribute::summarise(name, &values[0], rows);
    };
    let sizes = sizes
        .as_primitive::<UInt32Type>()
        .iter()
        .map(|size| f64::from(size.unwrap_or(0)));
    let shapes: Vec<_> = boxes_from_array(boxes)?
        .into_iter()
        .zip(sizes)
        .filter_map(|(bbox, size)| Some((bbox?, size)))
        .collect();
    let (present, weight) = (shapes.len() as f64, rows / sample.len() as f64);
    Ok(ColumnStatistics {
        name,
        null_fraction: 1.0 - present / sample.len() as f64,
        distinct: present * weight,
        mean_bytes: shapes.iter().map(|shape| shape.1).sum::<f64>() / present.max(1.0),
        grid: grid::cells(&shapes, weight),
        ..ColumnStatistics::default()
    })
}
