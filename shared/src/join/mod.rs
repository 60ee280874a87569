//! Joins of two lists of boxes, after Mamoulis and Papadias: [`rtree_join`] where both are indexed,
//! [`slot_index_join`] where one is, and [`hash_join`] where neither is.
//!
//! Each calls `emit(left index, right index)` once for every pair of intersecting boxes, and stops
//! at its first error. An empty box matches nothing.

mod buckets;
mod grid;
mod hash;
mod merge;
mod order;
mod slot_index;
mod tree;

pub use buckets::Spilled;
pub use grid::BoxGrid;
pub use hash::hash_join;
pub use merge::merge_boxes;
pub use order::spatial_order;
pub use slot_index::slot_index_join;
pub use tree::{BoxTree, rtree_join};

use crate::geometry::Bbox;

/// A box, and its place in its list.
type Entry = (Bbox, u32);

/// How many boxes a bucket should hold. Fewer join faster, and take longer to hash.
const BUCKET_ENTRIES: usize = 256;

/// Past this many buckets, a spill would write runs too short to read well.
const MOST_BUCKETS: usize = 4096;

fn entries(boxes: &[Bbox]) -> impl Iterator<Item = Entry> {
    boxes
        .iter()
        .copied()
        .zip(0..)
        .filter(|(bbox, _)| !bbox.is_empty())
}

fn buckets_for(entries: usize) -> usize {
    entries.div_ceil(BUCKET_ENTRIES).clamp(1, MOST_BUCKETS)
}

#[cfg(test)]
mod tests;
