//! Joins tuples with a table: a chunk of the tuples is indexed, and the table streams past it.

mod keys;
mod nearest;
mod shapes;

use std::sync::Arc;

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use futures::{TryFutureExt, future};
use geofed_shared::Result;
use geofed_shared::protocol::{Expr, Match};

use super::{Context, Scan, Tuples};
use crate::compute;
use crate::evaluate::{Rows, keep};

/// The tuples that are indexed at once. The table is searched again for each such chunk.
const CHUNK_BYTES: usize = 32 << 20;

/// The pairs that are made at once, however many one batch of the table has.
const MOST_PAIRS: usize = 1 << 17;

pub(super) struct Join {
    scan: Arc<Scan>,
    on: Match,
    /// The shape or key of the table, over its rows alone.
    target: Expr,
    conjuncts: Vec<Expr>,
    full_matrix: bool,
    /// Whether the rows that are just as near as the last of the nearest count too.
    ties: bool,
}

/// Positions of a tuple and of a row of the table.
type Pair = (u32, u32);

/// A chunk of tuples, indexed.
trait Matcher: Send + Sync + 'static {
    /// What it works out once for a batch of the table.
    type Batch: Send + 'static;

    fn prepare(&self, right: &Rows) -> Result<Self::Batch>;

    /// The matches of rows from `next` on, which it advances until it has about [`MOST_PAIRS`].
    fn pairs(&self, batch: &Self::Batch, rows: usize, next: &mut usize) -> Result<Vec<Pair>>;
}

impl Join {
    pub(super) fn new(scan: Scan, on: Match, condition: Option<Expr>, full_matrix: bool) -> Self {
        let conjuncts = condition
            .iter()
            .flat_map(Expr::conjuncts)
            .cloned()
            .collect();
        Self {
            scan: Arc::new(scan),
            target: on.sides().1.on_input(0),
            on,
            conjuncts,
            full_matrix,
            ties: false,
        }
    }

    pub(super) fn with_ties(self, ties: bool) -> Self {
        Self { ties, ..self }
    }

    pub(super) fn run(self, left: Tuples, context: &Arc<Context>) -> Tuples {
        let (join, context) = (Arc::new(self), Arc::clone(context));
        let joined = gathered(left, CHUNK_BYTES).map_ok(move |(parts, bytes)| {
            let (join, context) = (Arc::clone(&join), Arc::clone(&context));
            let start = compute::spawn(move || {
                // The shapes are held twice: as bytes, and read and indexed.
                let held = context.memory.another(2 * bytes)?;
                let tuples = join.start(Rows::concat(&parts)?, context)?;
                Ok(tuples.inspect(move |_| _ = &held))
            });
            start.try_flatten_stream()
        });
        joined
            .try_flatten()
            .try_filter(|rows| future::ready(!rows.is_empty()))
            .boxed()
    }

    fn start(self: Arc<Self>, left: Rows, context: Arc<Context>) -> Result<Tuples> {
        match &self.on {
            Match::Shapes {
                probe, predicate, ..
            } => {
                let matcher = shapes::ByShape::new(&self, probe, predicate, &left, &context)?;
                let right = self.scan.read(&context, Some(matcher.filter()));
                Ok(self.pair_up(matcher, left, right))
            }
            Match::Keys { probe, .. } => {
                let (matcher, hint) = keys::ByKey::new(&self, probe, &left)?;
                let scan = hint.map_or_else(
                    || Arc::clone(&self.scan),
                    |hint| Arc::new(self.scan.with_hints(vec![hint])),
                );
                Ok(self.pair_up(matcher, left, scan.read(&context, None)))
            }
            &Match::Nearest { k, exact, .. } => nearest::run(self, left, k, exact, context),
        }
    }

    fn pair_up<M: Matcher>(self: Arc<Self>, matcher: M, left: Rows, right: Tuples) -> Tuples {
        let shared = Arc::new((self, matcher, left));
        let batches = right.map_ok(move |right| {
            let steps = stream::try_unfold(
                Some((Arc::clone(&shared), right, None, 0)),
                |state| async move {
                    let Some((shared, right, batch, mut next)) = state else {
                        return Ok(None);
                    };
                    let step = compute::spawn(move || {
                        let (join, matcher, left) = &*shared;
                        let batch = batch.map_or_else(|| matcher.prepare(&right), Ok)?;
                        let tuples = join.combine(
                            left,
                            &right,
                            matcher.pairs(&batch, right.len(), &mut next)?,
                        )?;
                        Ok(Some((
                            tuples,
                            (next < right.len()).then_some((shared, right, Some(batch), next)),
                        )))
                    });
                    step.await
                },
            );
            steps.boxed()
        });
        batches.try_flatten_unordered(compute::width()).boxed()
    }

    /// The pairs that pass the join's condition, as tuples.
    fn combine(&self, left: &Rows, right: &Rows, pairs: Vec<Pair>) -> Result<Rows> {
        let (tuples, rows) = pairs.into_iter().unzip();
        keep(left.pick(tuples).beside(right.pick(rows)), &self.conjuncts)
    }
}

/// Batches that together have at least so many bytes, but for the last, and how many they have.
fn gathered(tuples: Tuples, least: usize) -> BoxStream<'static, Result<(Vec<Rows>, usize)>> {
    let chunks = stream::try_unfold(tuples.fuse(), move |mut tuples| async move {
        let (mut parts, mut bytes) = (Vec::<Rows>::new(), 0);
        while (parts.is_empty() || bytes < least)
            && let Some(part) = tuples.try_next().await?
        {
            bytes += parts
                .last()
                .map_or_else(|| part.bytes(), |last| part.bytes_beside(last));
            parts.push(part);
        }
        Ok((!parts.is_empty()).then_some(((parts, bytes), tuples)))
    });
    chunks.boxed()
}
