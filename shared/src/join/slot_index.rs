//! The slot index join: a hash join whose buckets are the nodes of one level of the left tree.
//!
//! The paper groups that level's nodes into fewer slots, since a disk tree's fan-out is in the
//! hundreds. Here it is six, so some level is always near the wanted count.

use rstar::RTreeNode;

use super::buckets::{Buckets, Spilled};
use super::tree::{BoxTree, Node, bounds};
use super::{Entry, buckets_for};
use crate::Result;
use crate::geometry::Bbox;

/// Past `memory` bytes, the buckets of `right` spill, and are joined one at a time.
pub fn slot_index_join(
    left: &BoxTree,
    right: &[Bbox],
    memory: usize,
    mut emit: impl FnMut(u32, u32) -> Result<()>,
) -> Result<Spilled> {
    let slots = slots(left, buckets_for(right.len()));
    let extents: Vec<_> = slots.iter().map(|slot| bounds(slot)).collect();
    let mut buckets = Buckets::by_extent(&extents, right, memory)?;
    for (bucket, slot) in slots.into_iter().enumerate() {
        descend(slot, &mut buckets.take(bucket)?, 0, &mut emit)?;
    }
    Ok(buckets.spilled)
}

/// The lowest level that has at most `wanted` nodes, or else the top one.
fn slots(tree: &BoxTree, wanted: usize) -> Vec<&Node> {
    let mut level: Vec<_> = tree.top().iter().collect();
    loop {
        let below = level.iter().flat_map(|&node| match node {
            RTreeNode::Parent(parent) => parent.children(),
            RTreeNode::Leaf(_) => std::slice::from_ref(node),
        });
        let below: Vec<_> = below.collect();
        if below.len() > wanted || below.len() == level.len() {
            return level;
        }
        level = below;
    }
}

/// Joins a node with `stack[from..]`, the entries that meet it, by the same partitioning again.
fn descend(
    node: &Node,
    stack: &mut Vec<Entry>,
    from: usize,
    emit: &mut impl FnMut(u32, u32) -> Result<()>,
) -> Result<()> {
    let end = stack.len();
    match node {
        _ if from == end => Ok(()),
        RTreeNode::Leaf(leaf) => stack[from..]
            .iter()
            .try_for_each(|entry| emit(leaf.data, entry.1)),
        RTreeNode::Parent(parent) => parent.children().iter().try_for_each(|child| {
            let extent = bounds(child);
            stack.truncate(end);
            for index in from..end {
                if stack[index].0.intersects(&extent) {
                    stack.push(stack[index]);
                }
            }
            descend(child, stack, end, emit)
        }),
    }
}
