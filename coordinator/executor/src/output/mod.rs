//! Post-processing: takes the tuples that are left, fetches their columns, and gives the region's rows.

mod pushed;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::SchemaRef;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use geofed_logical::error::recover;
use geofed_shared::Result;
use itertools::Itertools;

pub(crate) use self::pushed::PushedOutput;
use crate::context::{SliceContext, StepContext};
use crate::metrics::timed;
use crate::rows::{Evaluator, TupleStream, generate};

/// Ends as soon as a `LIMIT` has all the rows that it will read.
pub(crate) fn rows<'a>(
    cx: &'a SliceContext<'a>,
    mut chunks: TupleStream<'a>,
    schema: SchemaRef,
) -> BoxStream<'a, Result<RecordBatch>> {
    generate(move |mut out| async move {
        let mut wanted = cx
            .graph
            .output
            .unordered_limit()
            .map_or(usize::MAX, |rows| rows as usize);
        while wanted > 0
            && let Some(chunk) = chunks.try_next().await?
        {
            let chunk = chunk.take(0..chunk.len().min(wanted))?;
            wanted -= chunk.len();
            if let Some(finished) = &chunk.values {
                out.emit(conform(finished.columns(), chunk.len(), &schema)?)
                    .await;
                continue;
            }
            let meter = cx
                .query
                .steps
                .begin([cx.region, usize::MAX, 0], "Fetch the output's columns");
            let exprs = cx
                .graph
                .output
                .unreduced()
                .map_err(|error| recover(&error))?;
            let columns = Evaluator::new(cx, &exprs, None)?;
            let step = StepContext { slice: cx, meter };
            let mut batches = columns.batches(&step, chunk);
            while let Some(batch) = timed(&step.meter, batches.try_next()).await? {
                step.meter.lock().tuples += batch.len() as u64;
                out.emit(conform(&columns.evaluate(&batch)?, batch.len(), &schema)?)
                    .await;
            }
        }
        Ok(())
    })
}

/// The columns as a batch of that schema.
fn conform(columns: &[ArrayRef], rows: usize, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = columns.iter().zip(schema.fields());
    let columns = columns
        .map(|(column, field)| cast(column, field.data_type()))
        .try_collect()?;
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::clone(schema),
        columns,
        &options,
    )?)
}
