//! An R-tree over a list of boxes, and the join of two by synchronised descent.

use std::ops::ControlFlow;

use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree, RTreeNode, RTreeObject};

use super::entries;
use crate::Result;
use crate::geometry::Bbox;

type Leaf = GeomWithData<Rectangle<[f64; 2]>, u32>;
pub(super) type Node = RTreeNode<Leaf>;

pub struct BoxTree(RTree<Leaf>);

impl BoxTree {
    pub fn new(boxes: &[Bbox]) -> Self {
        let leaves = entries(boxes).map(|(bbox, index)| Leaf::new(envelope(&bbox).into(), index));
        Self(RTree::bulk_load(leaves.collect()))
    }

    /// Visits the index of each box that intersects the window.
    pub fn search(&self, window: &Bbox, mut visit: impl FnMut(u32)) {
        if window.is_empty() {
            return;
        }
        let _ = self
            .0
            .locate_in_envelope_intersecting_int(envelope(window), |leaf| {
                visit(leaf.data);
                ControlFlow::<()>::Continue(())
            });
    }

    /// Each index with its box's squared distance from a point, nearest first.
    pub fn nearest(&self, x: f64, y: f64) -> impl Iterator<Item = (u32, f64)> {
        let leaves = self.0.nearest_neighbor_iter_with_distance_2([x, y]);
        leaves.map(|(leaf, squared)| (leaf.data, squared))
    }

    pub(super) fn top(&self) -> &[Node] {
        self.0.root().children()
    }
}

/// Finite, since the tree's arithmetic would turn infinities into NaN.
fn envelope(bbox: &Bbox) -> AABB<[f64; 2]> {
    let finite = |corner: [f64; 2]| corner.map(|value| value.clamp(f64::MIN, f64::MAX));
    AABB::from_corners(
        finite([bbox.min_x, bbox.min_y]),
        finite([bbox.max_x, bbox.max_y]),
    )
}

pub(super) fn bounds(node: &Node) -> Bbox {
    let envelope = node.envelope();
    let ([min_x, min_y], [max_x, max_y]) = (envelope.lower(), envelope.upper());
    Bbox {
        min_x,
        min_y,
        max_x,
        max_y,
    }
}

pub fn rtree_join(
    left: &BoxTree,
    right: &BoxTree,
    mut emit: impl FnMut(u32, u32) -> Result<()>,
) -> Result<()> {
    let mut pairs = left.0.intersection_candidates_with_other_tree(&right.0);
    pairs.try_for_each(|(left, right)| emit(left.data, right.data))
}
