//! Covers many boxes with a few, so that fewer probes travel and fewer index searches run.

use std::collections::BinaryHeap;
use std::ops::Range;

use crate::geometry::Bbox;

/// At most `at_most` boxes (but one at least), such that each box given lies within one of them.
///
/// It starts from one group, and keeps splitting the group whose split frees the most space.
pub fn merge_boxes(boxes: &[Bbox], at_most: usize) -> Vec<Bbox> {
    let mut boxes: Vec<_> = boxes
        .iter()
        .copied()
        .filter(|bbox| !bbox.is_empty())
        .collect();
    if boxes.len() <= at_most.max(1) {
        return boxes;
    }
    // Without a margin, points along a line would seem to waste no space however they are grouped.
    let all = cover(&boxes);
    let margin = (all.width() + all.height()) / boxes.len() as f64;

    let mut groups = BinaryHeap::from([Group::new(0..boxes.len(), &mut boxes, margin)]);
    while groups.len() < at_most
        && let Some(Group {
            start, middle, end, ..
        }) = groups.pop()
    {
        groups.push(Group::new(start..middle, &mut boxes, margin));
        groups.push(Group::new(middle..end, &mut boxes, margin));
    }
    groups
        .iter()
        .map(|group| cover(&boxes[group.start..group.end]))
        .collect()
}

fn cover(boxes: &[Bbox]) -> Bbox {
    boxes.iter().fold(Bbox::EMPTY, |all, bbox| all.union(bbox))
}

/// A run of the boxes, and where it is best split.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    /// The space that the split frees, as the bits of a double that is not negative, which sort
    /// as it does. `None` for a single box, which so comes last.
    gain: Option<u64>,
    /// Among splits that free nothing, the largest group goes first.
    size: usize,
    start: usize,
    middle: usize,
    end: usize,
}

impl Group {
    /// Sorts the run along its longer side.
    fn new(Range { start, end }: Range<usize>, boxes: &mut [Bbox], margin: f64) -> Self {
        let boxes = &mut boxes[start..end];
        let (all, size) = (cover(boxes), boxes.len());
        let wide = all.width() >= all.height();
        let along = |bbox: &Bbox| {
            if wide {
                bbox.center().0
            } else {
                bbox.center().1
            }
        };
        boxes.sort_unstable_by(|a, b| along(a).total_cmp(&along(b)));

        let space = |bbox: &Bbox| (bbox.width() + margin) * (bbox.height() + margin);
        let grow = |so_far: &mut Bbox, bbox: &Bbox| {
            *so_far = so_far.union(bbox);
            Some(space(so_far))
        };
        let first: Vec<_> = boxes.iter().scan(Bbox::EMPTY, grow).collect();
        let last: Vec<_> = boxes.iter().rev().scan(Bbox::EMPTY, grow).collect();
        let after = |cut: usize| first[cut - 1] + last[size - cut - 1];
        // Cuts stay off the ends, which bounds the depth, and so the sorting, of any input.
        let edge = (size / 16).max(1);
        let cut = (edge..=size - edge).min_by(|&a, &b| after(a).total_cmp(&after(b)));
        let gain = cut.map(|cut| (space(&all) - after(cut)).max(0.0).to_bits());
        Self {
            gain,
            size,
            start,
            middle: start + cut.unwrap_or(size),
            end,
        }
    }
}
