//! Takes two sets of tuples that no filter links, and gives the pairs that meet some conditions. It
//! makes and refines one block of pairs at a time.

use async_trait::async_trait;
use geofed_planner::graph::Condition;
use geofed_shared::Result;
use geofed_shared::serving::compute_for;

use super::Refinement;
use crate::context::StepContext;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::{Tuples, forward, generate};

/// What a pair takes while it is tested.
const PAIR_BYTES: usize = 128;
const FEWEST_PAIRS: usize = 1 << 10;

pub(crate) struct CrossJoin<'a>(Refinement<'a>);

impl<'a> CrossJoin<'a> {
    pub(crate) fn new(cx: StepContext<'a>, conditions: &[&'a Condition]) -> Result<Self> {
        Refinement::new(cx, conditions).map(Self)
    }
}

#[async_trait]
impl<'a> Operator<'a> for CrossJoin<'a> {
    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [left, right] = exactly(inputs)?;
        let pairs = (self.0.cx.query.chunk_bytes() / PAIR_BYTES).max(FEWEST_PAIRS);
        let [height, width] = block([left.len(), right.len()], pairs);
        Ok(Outcome::Tuples(generate(move |mut out| async move {
            for left in left.runs(height) {
                let left = left?;
                for right in right.clone().runs(width) {
                    let right = right?;
                    let block = compute_for(left.len() * right.len(), || left.cross(&right))?;
                    forward(self.0.refine(block), &mut out).await?;
                    tokio::task::yield_now().await;
                }
            }
            Ok(())
        })))
    }
}

/// The sides of a block of up to so many pairs. A shape is read once for each block that has it, so
/// a block is as square as the lengths allow.
fn block(lengths: [usize; 2], pairs: usize) -> [usize; 2] {
    let short = lengths[0].min(lengths[1]).clamp(1, pairs.isqrt());
    if lengths[0] <= lengths[1] {
        [short, pairs / short]
    } else {
        [pairs / short, short]
    }
}
