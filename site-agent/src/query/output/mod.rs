//! Turns tuples into the batches of a reply: computes, groups, limits and caps them.

mod group;
mod sizes;
mod top;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::compute::concat_batches;
use arrow::datatypes::{Field, Schema};
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use futures::{TryFutureExt, future};
use geofed_shared::protocol::{Aggregate, Cap, Expr, Output};
use geofed_shared::{Error, Result};

pub(super) use self::sizes::GroupSizes;
use super::{Context, Tuples};
use crate::compute;
use crate::evaluate::{
    Rows, Scope, add_argument, add_leaves, array_bytes, evaluate, ordered, slices,
};
use crate::source::Wanted;

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Smaller batches are sent together, since they compress better so.
const LEAST_BATCH_BYTES: usize = 128 << 10;
const MOST_BATCH_BYTES: usize = 4 << 20;

/// Groups, and the first rows of partitions, are sent once they take this much. So they may repeat.
const MOST_GROUP_BYTES: usize = 16 << 20;

pub(super) fn expressions(output: &Output) -> impl Iterator<Item = &Expr> {
    let aggregates = output.aggregates.iter().flatten();
    per_row(output).chain(aggregates.filter_map(Aggregate::argument))
}

/// The expressions outside its aggregates.
fn per_row(output: &Output) -> impl Iterator<Item = &Expr> {
    (output.columns.iter())
        .chain(output.order.iter().map(|key| &key.expr))
        .chain(output.partition.iter().flatten())
}

/// What an output needs of one input.
pub(super) fn wanted(output: &Output, input: usize) -> Vec<Wanted> {
    let mut wanted = Vec::new();
    per_row(output).for_each(|expr| add_leaves(expr, input, &mut wanted));
    for aggregate in output.aggregates.iter().flatten() {
        match (aggregate, aggregate.argument()) {
            (Aggregate::Fold(call, values), _) => add_argument(call, values, input, &mut wanted),
            (_, Some(argument)) => add_leaves(argument, input, &mut wanted),
            (_, None) => {}
        }
    }
    wanted
}

pub(super) fn bind(output: &mut Output, scope: Scope) -> Result<()> {
    let has_aggregates = output
        .aggregates
        .as_ref()
        .is_some_and(|aggregates| !aggregates.is_empty());
    if !output.order.is_empty() && (output.limit.is_none() || output.aggregates.is_some())
        || has_aggregates && output.limit.is_some()
    {
        return Err(Error::invalid(
            "an order needs a limit, and neither goes with aggregates",
        ));
    }
    for aggregate in output.aggregates.iter_mut().flatten() {
        match aggregate {
            Aggregate::CountRows => {}
            Aggregate::Sum(argument) => drop(group::sum_type(&scope.bind(argument)?)?),
            Aggregate::Fold(call, argument) => scope.bind_argument(argument, &call.returns)?,
            Aggregate::Count(argument) | Aggregate::Min(argument) | Aggregate::Max(argument) => {
                drop(scope.bind(argument)?)
            }
        }
    }
    let mut exprs = output
        .columns
        .iter_mut()
        .chain(output.order.iter_mut().map(|key| &mut key.expr))
        .chain(output.partition.iter_mut().flatten());
    exprs.try_for_each(|expr| scope.bind(expr).map(drop))
}

/// How many tuples settle an output that is not grouped, if not all of them.
pub(super) fn rows_needed(output: &Output) -> Option<u64> {
    match is_ranked(output) {
        false => output
            .limit
            .into_iter()
            .chain(output.cap.map(|cap| cap.rows.saturating_add(1)))
            .min(),
        true => None,
    }
}

/// Whether its limit keeps certain rows, and not just any.
fn is_ranked(output: &Output) -> bool {
    !output.order.is_empty() || output.partition.is_some()
}

pub(super) fn run(
    output: Output,
    sizes: Option<GroupSizes>,
    tuples: Tuples,
    context: &Arc<Context>,
) -> Batches {
    let (output, sizes) = (Arc::new(output), sizes.map(Arc::new));
    let counting = sizes.clone().map(|sizes| (sizes, Arc::clone(context)));
    let (slicing, projecting) = (Arc::clone(&output), Arc::clone(&output));
    let sliced = tuples.and_then(move |rows| {
        let ranges = slices(&rows, expressions(&slicing));
        future::ready(
            ranges.map(|ranges| stream::iter(ranges).map(move |range| Ok(rows.slice(range)))),
        )
    });
    let mut batches = compute::map(sliced.try_flatten(), move |rows| {
        if let Some((sizes, context)) = &counting {
            sizes.count(&projecting, &rows, context)?;
        }
        project(&projecting, &rows)
    });

    let (reducing, limit) = (
        Arc::clone(&output),
        output
            .limit
            .map(|limit| limit.try_into().unwrap_or(usize::MAX)),
    );
    batches = match (&output.aggregates, limit) {
        (_, Some(0)) => stream::empty().boxed(),
        (Some(_), _) => {
            // Groups may repeat, so only those of one batch count towards a limit.
            let enough = limit.unwrap_or(usize::MAX).min(
                output
                    .cap
                    .map_or(usize::MAX, |cap| (cap.rows as usize).saturating_add(1)),
            );
            let may_repeat = sizes.is_none();
            let is_due = move |batch: &RecordBatch| {
                may_repeat && (batch.num_rows() >= enough || batch_bytes(batch) >= MOST_GROUP_BYTES)
            };
            let groups = reduce(
                batches,
                context,
                move |batch| group::merge(&reducing, &batch),
                is_due,
            );
            let groups = match sizes.zip(Some(Arc::clone(&output))) {
                Some((sizes, output)) => {
                    compute::map(groups, move |groups| sizes.large_enough(&output, &groups))
                }
                None => groups,
            };
            take_while_short(
                groups
                    .try_filter(|groups| future::ready(groups.num_rows() > 0))
                    .boxed(),
                limit,
                false,
            )
        }
        (None, Some(limit)) if is_ranked(&output) => {
            let is_partitioned = output.partition.is_some();
            let columns: Vec<_> = (0..output.columns.len()).collect();
            let best = reduce(
                batches,
                context,
                move |batch| top::first_rows(&reducing, &batch, limit),
                move |batch| is_partitioned && batch_bytes(batch) >= MOST_GROUP_BYTES,
            );
            best.and_then(move |batch| future::ready(batch.project(&columns).map_err(Error::from)))
                .boxed()
        }
        (None, _) => take_while_short(batches, limit, true),
    };
    if let Some(cap) = output.cap {
        batches = hold_to_cap(batches, cap, Arc::clone(context))
            .try_flatten_stream()
            .boxed();
    }
    resize(batches)
}

/// The columns, and then the partial aggregates, or the keys of the order and of the partitions.
fn project(output: &Output, rows: &Rows) -> Result<RecordBatch> {
    if let Some(aggregates) = &output.aggregates {
        return group::partial(&output.columns, aggregates, rows);
    }
    let mut columns: Vec<_> = output
        .columns
        .iter()
        .map(|expr| evaluate(expr, rows))
        .collect::<Result<_>>()?;
    let order = output.order.iter().map(|key| &key.expr);
    for key in order.chain(output.partition.iter().flatten()) {
        columns.push(ordered(&evaluate(key, rows)?)?);
    }
    let all = batch(columns, rows.len())?;
    match output.limit.filter(|_| is_ranked(output)) {
        Some(limit) if limit < rows.len() as u64 => top::first_rows(output, &all, limit as usize),
        _ => Ok(all),
    }
}

pub(super) fn batch(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let fields: Vec<_> = columns
        .iter()
        .map(|column| Field::new("", column.data_type().clone(), true))
        .collect();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(
        Arc::new(Schema::new(fields)),
        columns,
        &options,
    )?)
}

pub(super) fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(array_bytes).sum()
}

fn concat(parts: &[RecordBatch]) -> Result<RecordBatch> {
    match parts {
        [only] => Ok(only.clone()),
        _ => Ok(concat_batches(parts[0].schema_ref(), parts)?),
    }
}

/// Gathers batches, and shrinks them each time that they have doubled. It gives up what it holds
/// at the end, and whenever that `is_due`.
fn reduce(
    batches: Batches,
    context: &Arc<Context>,
    shrink: impl Fn(RecordBatch) -> Result<RecordBatch> + Send + Sync + 'static,
    is_due: impl Fn(&RecordBatch) -> bool + Copy + Send + Sync + 'static,
) -> Batches {
    let (shrink, context) = (Arc::new(shrink), Arc::clone(context));
    let reduced = stream::try_unfold(batches.fuse(), move |mut batches| {
        let (shrink, context) = (Arc::clone(&shrink), Arc::clone(&context));
        async move {
            let (mut parts, mut held) = (Vec::new(), context.memory.another(0)?);
            let (mut bytes, mut shrunk) = (0, 0);
            loop {
                let next = batches.try_next().await?;
                let (ended, due) = (next.is_none(), next.as_ref().is_some_and(is_due));
                bytes += next.as_ref().map_or(0, batch_bytes);
                held.resize(bytes)?;
                parts.extend(next);
                if parts.is_empty() {
                    return Ok(None);
                }
                if ended || due || bytes > 2 * shrunk + LEAST_BATCH_BYTES {
                    let shrink = Arc::clone(&shrink);
                    let all = compute::spawn(move || shrink(concat(&parts)?)).await?;
                    if ended || is_due(&all) {
                        return Ok(Some((all, batches)));
                    }
                    (bytes, shrunk) = (batch_bytes(&all), batch_bytes(&all));
                    parts = vec![all];
                }
            }
        }
    });
    reduced.boxed()
}

/// Ends, and stops the work behind it, once it has `limit` rows: in all, or else in one batch.
fn take_while_short(batches: Batches, limit: Option<usize>, in_all: bool) -> Batches {
    let Some(limit) = limit else { return batches };
    let taken = stream::try_unfold(Some((batches, limit)), move |state| async move {
        let Some((mut batches, left)) = state else {
            return Ok(None);
        };
        Ok(batches
            .try_next()
            .await?
            .map(|batch| match batch.num_rows() {
                rows if rows >= left => (batch.slice(0, left), None),
                rows => (
                    batch,
                    Some((batches, if in_all { left - rows } else { left })),
                ),
            }))
    });
    taken.boxed()
}

async fn hold_to_cap(mut batches: Batches, cap: Cap, context: Arc<Context>) -> Result<Batches> {
    let (mut parts, mut held) = (Vec::new(), context.memory.another(0)?);
    let (mut rows, mut bytes) = (0, 0);
    while let Some(batch) = batches.try_next().await? {
        (rows, bytes) = (rows + batch.num_rows(), bytes + batch_bytes(&batch));
        if rows as u64 > cap.rows || bytes as u64 > cap.bytes {
            context.counters.capped.store(true, Relaxed);
            return Ok(stream::empty().boxed());
        }
        held.resize(bytes)?;
        parts.push(batch);
    }
    Ok(stream::iter(parts)
        .map(Ok)
        .inspect(move |_| _ = &held)
        .boxed())
}

/// Joins small batches and cuts up large ones, such as the groups or the top rows.
fn resize(batches: Batches) -> Batches {
    let joined = stream::try_unfold(batches.fuse(), |mut batches| async move {
        let (mut small, mut bytes, mut pieces) = (Vec::new(), 0, Vec::new());
        while bytes < LEAST_BATCH_BYTES
            && let Some(batch) = batches.try_next().await?
        {
            let (rows, size) = (batch.num_rows(), batch_bytes(&batch) + batch.num_rows());
            bytes += size;
            if size < LEAST_BATCH_BYTES {
                small.push(batch);
            } else {
                let step = rows.div_ceil(size.div_ceil(MOST_BATCH_BYTES)).max(1);
                pieces.extend(
                    (0..rows)
                        .step_by(step)
                        .map(|start| Ok(batch.slice(start, step.min(rows - start)))),
                );
            }
        }
        pieces.extend((!small.is_empty()).then(|| concat(&small)));
        Result::<_>::Ok((!pieces.is_empty()).then(|| (stream::iter(pieces), batches)))
    });
    joined.try_flatten().boxed()
}
