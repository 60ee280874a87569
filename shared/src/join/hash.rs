//! The spatial hash join. Each left box goes to one bucket, whose extent grows to hold it, and each
//! right box to every bucket that it meets. So no pair is found twice.

use super::buckets::{Buckets, Spilled};
use super::{Entry, buckets_for, entries};
use crate::Result;
use crate::geometry::Bbox;

/// A larger sample evens out the buckets, and takes longer to split.
const SAMPLED_PER_BUCKET: usize = 8;

/// Past `memory` bytes, the buckets spill, and are joined one at a time.
pub fn hash_join(
    left: &[Bbox],
    right: &[Bbox],
    memory: usize,
    mut emit: impl FnMut(u32, u32) -> Result<()>,
) -> Result<Spilled> {
    let count = buckets_for(left.len()).next_power_of_two();
    let partition = Partition::of_sample(left, count);
    let (mut lefts, mut extents) = (Buckets::new(count, memory / 2), vec![Bbox::EMPTY; count]);
    for entry in entries(left) {
        let bucket = partition.bucket(&entry.0);
        extents[bucket] = extents[bucket].union(&entry.0);
        lefts.push(bucket, entry)?;
    }
    let mut rights = Buckets::by_extent(&extents, right, memory / 2)?;
    for bucket in 0..count {
        let right = rights.take(bucket)?;
        if !right.is_empty() {
            sweep(lefts.take(bucket)?, right, &mut emit)?;
        }
    }
    Ok(Spilled {
        bytes: lefts.spilled.bytes + rights.spilled.bytes,
    })
}

/// A complete k-d tree over the boxes' centres: node `n` has an axis and a median, and its
/// children are `2n` and `2n + 1`.
struct Partition(Vec<(usize, f64)>);

impl Partition {
    fn of_sample(boxes: &[Bbox], buckets: usize) -> Self {
        let step = boxes.len().div_ceil(buckets * SAMPLED_PER_BUCKET).max(1);
        let sample = entries(boxes)
            .step_by(step)
            .map(|(bbox, _)| bbox.center().into());
        let mut partition = Self(vec![(0, 0.0); buckets]);
        partition.split(1, 0, &mut sample.collect::<Vec<_>>());
        partition
    }

    fn split(&mut self, node: usize, axis: usize, centers: &mut [[f64; 2]]) {
        if node >= self.0.len() || centers.is_empty() {
            return;
        }
        let middle = centers.len() / 2;
        centers.select_nth_unstable_by(middle, |a, b| a[axis].total_cmp(&b[axis]));
        self.0[node] = (axis, centers[middle][axis]);
        let (low, high) = centers.split_at_mut(middle);
        self.split(2 * node, 1 - axis, low);
        self.split(2 * node + 1, 1 - axis, high);
    }

    fn bucket(&self, bbox: &Bbox) -> usize {
        let (center, mut node): ([f64; 2], _) = (bbox.center().into(), 1);
        while let Some(&(axis, median)) = self.0.get(node) {
            node = 2 * node + usize::from(center[axis] >= median);
        }
        node - self.0.len()
    }
}

/// A plane sweep: whichever box starts first is tested against the others that start within it.
fn sweep(
    mut left: Vec<Entry>,
    mut right: Vec<Entry>,
    emit: &mut impl FnMut(u32, u32) -> Result<()>,
) -> Result<()> {
    fn meeting(bbox: &Bbox, others: &[Entry]) -> impl Iterator<Item = u32> {
        let started = others
            .iter()
            .take_while(|(other, _)| other.min_x <= bbox.max_x);
        started
            .filter(|(other, _)| other.intersects(bbox))
            .map(|(_, index)| *index)
    }
    for side in [&mut left, &mut right] {
        side.sort_unstable_by(|a, b| a.0.min_x.total_cmp(&b.0.min_x));
    }
    let (mut left, mut right) = (&left[..], &right[..]);
    while let ([a, later_left @ ..], [b, later_right @ ..]) = (left, right) {
        if a.0.min_x <= b.0.min_x {
            meeting(&a.0, right).try_for_each(|other| emit(a.1, other))?;
            left = later_left;
        } else {
            meeting(&b.0, left).try_for_each(|other| emit(other, b.1))?;
            right = later_right;
        }
    }
    Ok(())
}
