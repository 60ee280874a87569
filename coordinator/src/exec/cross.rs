//! The join of all tuples with all. It makes and tests one block of pairs at a time, so that only
//! those that pass take up memory.

use geofed_shared::Result;
use itertools::Itertools;

use super::refine::Places;
use super::tuples::Tuples;
use super::{Run, compute_for};
use crate::plan::body::Body;
use crate::plan::set::Set;

/// What a pair takes while it is tested.
const PAIR_BYTES: usize = 128;
const FEWEST_PAIRS: usize = 1 << 10;
const MOST_PAIRS: usize = 1 << 20;

impl Run<'_> {
    /// The pairs that meet `conditions`.
    pub(super) async fn cross(
        &self,
        body: &Body,
        [left, right]: [&Tuples; 2],
        conditions: Set,
        places: &mut Places,
    ) -> Result<Tuples> {
        let admit = |numbers| self.admit(numbers);
        let pair = |left: &Tuples, right: &Tuples| {
            compute_for(left.len().saturating_mul(right.len()), || {
                left.cross(right, &admit)
            })
        };
        if conditions.is_empty() {
            return pair(left, right);
        }
        let pairs = (self.join_memory() / PAIR_BYTES).clamp(FEWEST_PAIRS, MOST_PAIRS);
        let [height, width] = block([left.len(), right.len()], pairs);
        let (rows, columns) = (left.chunks(height), right.chunks(width));
        let (mut passed, mut numbers) = (Vec::new(), 0);
        for (left, right) in rows.iter().cartesian_product(&columns) {
            let tuples = self
                .refine(body, pair(left, right)?, conditions, places)
                .await?;
            numbers += tuples.numbers();
            admit(numbers)?;
            passed.extend((!tuples.is_empty()).then_some(tuples));
            tokio::task::yield_now().await;
        }
        Ok(compute_for(numbers, || Tuples::concat(passed)))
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
