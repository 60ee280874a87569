//! Draws a sample of a table's rows, and summarises each column of it.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::datatypes::UInt32Type;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use geofed_shared::geometry::boxes_from_array;
use geofed_shared::protocol::{Column, ColumnStatistics, Expr, Statistics};
use geofed_shared::{Error, Result};

use super::attribute;
use super::grid::{self, Drawn};
use crate::evaluate::{Rows, add_leaves, evaluate};
use crate::memory::Budget;
use crate::policy::View;
use crate::query::{Context, Scan};
use crate::source::{Access, Source, TableActivity};

/// Enough that a window with a thousandth of the rows is estimated to within about 15%.
const SAMPLE_ROWS: usize = 50_000;

/// Wide rows make do with fewer.
const SAMPLE_BYTES: usize = 12 << 20;

/// A search for giants looks at the boxes of at most this many rows, and of shapes of about this
/// many bytes, since some databases read a whole shape to give its box.
const SEARCHED_ROWS: f64 = 1e6;
const SEARCHED_BYTES: f64 = 256e6;

pub(super) async fn summarise(
    view: View,
    activity: TableActivity,
    source: &Arc<dyn Source>,
    memory: &Arc<Budget>,
) -> Result<Statistics> {
    let table = Table {
        view: Arc::new(view),
        context: Arc::new(Context::alone(Arc::clone(source), Arc::clone(memory))),
    };
    let (parts, rows) = table.sample(activity).await?;
    if parts.is_empty() {
        return Ok(Statistics {
            rows,
            columns: Vec::new(),
        });
    }
    let sample = in_background(move || Rows::concat(&parts)).await?;
    let mut columns = Vec::new();
    for column in &table.view.table.columns {
        let name = column.name.clone();
        columns.push(match &column.shape {
            None => {
                let values = evaluate(&Expr::column(0, &name), &sample)?;
                in_background(move || attribute::summarise(name, &values, rows)).await?
            }
            Some(shape) => {
                let mut shapes = shapes(&sample, column, rows / sample.len() as f64)?;
                let null_fraction = 1.0 - shapes.len() as f64 / sample.len() as f64;
                if !shape.single_point && rows > sample.len() as f64 {
                    shapes = table.with_giants(column, shapes, rows).await?;
                }
                let (distinct, mean_bytes) = (
                    rows * (1.0 - null_fraction),
                    mean(&shapes, |shape| shape.bytes),
                );
                let grid = in_background(move || Ok(grid::cells(&shapes))).await?;
                ColumnStatistics {
                    name,
                    null_fraction,
                    distinct,
                    mean_bytes,
                    grid,
                    ..ColumnStatistics::default()
                }
            }
        });
    }
    Ok(Statistics { rows, columns })
}

struct Table {
    view: Arc<View>,
    context: Arc<Context>,
}

impl Table {
    /// Each row with this chance.
    fn read(&self, columns: &[Column], chance: f64) -> Result<BoxStream<'static, Result<Rows>>> {
        let mut wanted = Vec::new();
        for column in columns {
            match column.shape {
                Some(_) => outline(column)
                    .iter()
                    .for_each(|expr| add_leaves(expr, 0, &mut wanted)),
                None => add_leaves(&Expr::column(0, &column.name), 0, &mut wanted),
            }
        }
        let scan = Arc::new(Scan::new(Arc::clone(&self.view), None, None, wanted)?);
        Ok(scan.read_by(
            &self.context,
            if chance < 1.0 {
                Access::Sample(chance)
            } else {
                Access::All
            },
            None,
        ))
    }

    /// An even sample, and about how many rows it was drawn from.
    async fn sample(&self, activity: TableActivity) -> Result<(Vec<Rows>, f64)> {
        let chance = activity
            .rows
            .map_or(1.0, |rows| (SAMPLE_ROWS as f64 / rows.max(1.0)).min(1.0));
        let mut batches = self.read(&self.view.table.columns, chance)?;
        let (mut parts, mut seen, mut kept) = (Vec::<Rows>::new(), 0, 1.0);
        let mut random = fastrand::Rng::with_seed(0);
        let mut thin = |rows: Rows, share: f64| rows.retain(|_| random.f64() < share).compact();
        while let Some(rows) = batches.try_next().await? {
            seen += rows.len();
            parts.push(thin(rows, kept)?);
            // The activity may be far off.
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
        Ok((parts, seen as f64 / chance))
    }

    /// An even sample misses the few shapes that hold most of the bytes and meet most probes, such
    /// as continents among islands. This one draws a shape the likelier, the larger it is.
    async fn with_giants(
        &self,
        column: &Column,
        even: Vec<Drawn>,
        rows: f64,
    ) -> Result<Vec<Drawn>> {
        let extent = |shape: &Drawn| shape.bbox.width() + shape.bbox.height();
        let (mean_bytes, mean_extent) = (mean(&even, |shape| shape.bytes), mean(&even, extent));
        let chance = (SEARCHED_ROWS.min(SEARCHED_BYTES / mean_bytes) / rows).min(1.0);
        let share = SAMPLE_ROWS as f64 / (rows * chance);
        if share >= 1.0 || !mean_extent.is_normal() {
            return Ok(even);
        }
        let (mut random, mut drawn) = (fastrand::Rng::with_seed(0), Vec::new());
        let mut batches = self.read(std::slice::from_ref(column), chance)?;
        while let Some(batch) = batches.try_next().await? {
            drawn.extend(
                shapes(&batch, column, 1.0 / chance)?
                    .into_iter()
                    .filter_map(|shape| {
                        let odds = (share
                            * (1.0 + shape.bytes / mean_bytes + extent(&shape) / mean_extent)
                            / 3.0)
                            .min(1.0);
                        (random.f64() < odds).then_some(Drawn {
                            weight: shape.weight / odds,
                            ..shape
                        })
                    }),
            );
        }
        Ok(drawn)
    }
}

/// All that is read of a shape.
fn outline(column: &Column) -> [Expr; 2] {
    [Expr::Bbox, Expr::Size].map(|part| part(Box::new(Expr::column(0, &column.name))))
}

/// Those that are not NULL.
fn shapes(rows: &Rows, column: &Column, weight: f64) -> Result<Vec<Drawn>> {
    let [boxes, sizes] = outline(column).map(|expr| evaluate(&expr, rows));
    let sizes = sizes?;
    let shapes = boxes_from_array(&boxes?)?
        .into_iter()
        .zip(sizes.as_primitive::<UInt32Type>());
    Ok(shapes
        .filter_map(|(bbox, size)| {
            Some(Drawn {
                bbox: bbox?,
                bytes: size?.into(),
                weight,
            })
        })
        .collect())
}

fn mean(shapes: &[Drawn], value: impl Fn(&Drawn) -> f64) -> f64 {
    let rows: f64 = shapes.iter().map(|shape| shape.weight).sum();
    shapes
        .iter()
        .map(|shape| value(shape) * shape.weight)
        .sum::<f64>()
        / rows.max(1.0)
}

/// Off the pool that queries share, since none of them waits for this.
async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(Error::internal)?
}
