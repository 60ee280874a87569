//! What the joins at the coordinator share. Each finds the pairs between two inputs' distinct rows,
//! and those are then extended by the tuples that have them.

use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_shared::serving::compute_for;
use geofed_shared::{Error, Result};

use crate::QueryContext;
use crate::context::SliceContext;
use crate::rows::boxes::OperandRows;
use crate::rows::{TupleStream, Tuples, forward, generate};

/// Positions among the near rows and among the far rows.
pub(super) struct Pairs {
    positions: [Vec<u32>; 2],
    most: usize,
}

impl Pairs {
    /// Fails once there are more pairs than a chunk holds, which must end the join.
    pub(super) fn push(&mut self, near: usize, far: usize) -> Result<()> {
        self.positions[0].push(near as u32);
        self.positions[1].push(far as u32);
        match self.is_too_long() {
            true => Err(Error::limit("a join has more pairs than a chunk holds")),
            false => Ok(()),
        }
    }

    fn is_too_long(&self) -> bool {
        self.positions[0].len() > self.most
    }
}

/// The tuples that `join` pairs up. Where it finds too many pairs at once, the longer side is halved,
/// and it tries each half.
pub(super) fn join_in_blocks<'a>(
    cx: &'a SliceContext<'a>,
    sides: [OperandRows<'a>; 2],
    tuples: [Tuples; 2],
    join: impl Fn(&[OperandRows<'a>; 2], &mut Pairs) -> Result<()> + Send + 'a,
) -> TupleStream<'a> {
    generate(move |mut out| async move {
        let mut blocks = vec![sides];
        while let Some(block) = blocks.pop() {
            let lengths = block.each_ref().map(|side| side.rows.len());
            let mut pairs = Pairs {
                positions: Default::default(),
                most: cx.query.chunk_tuples(2),
            };
            let outcome = compute_for(lengths[0].saturating_mul(lengths[1]), || {
                join(&block, &mut pairs)
            });
            if pairs.is_too_long() {
                let long = usize::from(lengths[1] > lengths[0]);
                for half in [lengths[long] / 2..lengths[long], 0..lengths[long] / 2] {
                    blocks.push_mut(block.clone())[long] = block[long].take(half);
                }
                tokio::task::yield_now().await;
                continue;
            }
            outcome?;
            let rows = [0, 1].map(|side| {
                block[side]
                    .rows
                    .take(pairs.positions[side].iter().map(|at| *at as usize))
            });
            drop(pairs);
            let sides = [0, 1].map(|side| (tuples[side].clone(), block[side].operand.input));
            forward(
                extend_pairs(cx.query, Tuples::new(rows), sides.to_vec()),
                &mut out,
            )
            .await?;
        }
        Ok(())
    })
}

/// Extends `pairs` by the tuples of each side, on the input that they share with it.
pub(crate) fn extend_pairs<'a>(
    query: &'a QueryContext,
    pairs: Tuples,
    sides: Vec<(Tuples, usize)>,
) -> TupleStream<'a> {
    let mut extended = stream::iter([Ok(pairs)]).boxed();
    for (tuples, on) in sides {
        let join = move |pairs: Tuples| {
            let (rows, width) = (
                pairs.len() + tuples.len(),
                (pairs.inputs() | tuples.inputs()).len(),
            );
            let mut runs = pairs.join(tuples.clone(), on, query.chunk_tuples(width));
            stream::iter(std::iter::from_fn(move || {
                compute_for(rows, || runs.next())
            }))
        };
        extended = extended.map_ok(join).try_flatten().boxed();
    }
    extended
}
