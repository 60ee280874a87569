//! The packed R-tree, stored from its root down. It is searched a level at a time, for all boxes at
//! once, so that a file behind a slow link costs few round trips.

use std::ops::Range;

use flatgeobuf::packed_r_tree::NodeItem;
use geofed_shared::geometry::Bbox;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::source::files::format::Rows;
use crate::source::files::object::{Object, cut_short};

const NODE_BYTES: u64 = size_of::<NodeItem>() as u64;

/// The leaves that one piece of a search looks at.
const LEAVES_AT_ONCE: u64 = 16_384;

/// Statistics come from the lowest level that has no more nodes.
const MOST_EXTENTS: u64 = 1024;

#[derive(Clone)]
pub(super) struct Index {
    file: Object,
    start: u64,
    width: u64,
    /// The numbers of each level's nodes, from the root down.
    levels: Vec<Range<u64>>,
    leaves: Range<u64>,
}

impl Index {
    pub(super) fn new(
        file: &Object,
        start: u64,
        features: u64,
        width: u16,
    ) -> Result<Option<Self>> {
        if features == 0 || width == 0 {
            return Ok(None);
        } else if features > file.size() || width < 2 {
            return Err(cut_short());
        }
        let mut sizes = vec![features, features.div_ceil(width.into())];
        while let Some(&size @ 2..) = sizes.last() {
            sizes.push(size.div_ceil(width.into()));
        }
        let levels = sizes.iter().rev().scan(0, |end, size| {
            Some(std::mem::replace(end, *end + size)..*end)
        });
        let mut levels = levels.collect_vec();
        let index = Self {
            file: file.clone(),
            start,
            width: width.into(),
            leaves: levels.pop().unwrap_or_default(),
            levels,
        };
        (index.end() <= file.size())
            .then_some(Some(index))
            .ok_or_else(cut_short)
    }

    pub(super) fn end(&self) -> u64 {
        self.start + self.leaves.end * NODE_BYTES
    }

    /// Where the feature with this number begins.
    pub(super) fn offset(&self, feature: u64) -> Result<u64> {
        let leaf = self.leaves.start + feature;
        let nodes = self
            .nodes(std::slice::from_ref(&(leaf..leaf + 1)))?
            .concat();
        nodes
            .first()
            .map(|(_, offset)| self.end().saturating_add(*offset))
            .ok_or_else(cut_short)
    }

    /// The box and the offset of each node in these runs.
    fn nodes(&self, runs: &[Range<u64>]) -> Result<Vec<Vec<(Bbox, u64)>>> {
        let bytes = |run: &Range<u64>| {
            self.start + run.start * NODE_BYTES..self.start + run.end * NODE_BYTES
        };
        let node = |bytes: &[u8]| {
            let node = NodeItem::from_reader(bytes).map_err(Error::bad_data)?;
            Ok((
                Bbox::new(node.min_x, node.min_y, node.max_x, node.max_y),
                node.offset,
            ))
        };
        let blocks = self.file.read_all(&runs.iter().map(bytes).collect_vec())?;
        blocks
            .iter()
            .map(|block| block.chunks(NODE_BYTES as usize).map(node).collect())
            .collect()
    }

    /// The runs of leaves whose parents may hold the rows, in groups.
    pub(super) fn leaves(&self, rows: &Rows) -> Result<Vec<Vec<Range<u64>>>> {
        let mut runs = self.levels[..1].to_vec();
        for (level, below) in self.levels.iter().chain([&self.leaves]).tuple_windows() {
            let nodes = runs
                .iter()
                .cloned()
                .flatten()
                .zip(self.nodes(&runs)?.concat());
            let children = nodes
                .filter(|(_, (extent, _))| rows.may_lie_in(extent))
                .map(|(number, _)| {
                    let first = below.start + (number - level.start) * self.width;
                    first..below.end.min(first + self.width)
                });
            runs = children.collect();
        }
        let groups = runs.chunks((LEAVES_AT_ONCE / self.width).max(1) as usize);
        Ok(groups.map(|group| joined(group.iter().cloned())).collect())
    }

    /// The bytes of those features of these leaves that may be among the rows.
    pub(super) fn spans(&self, leaves: &[Range<u64>], rows: &Rows) -> Result<Vec<Range<u64>>> {
        // A feature ends where the next one begins.
        let longer = leaves
            .iter()
            .map(|run| run.start..self.leaves.end.min(run.end + 1));
        let mut spans = Vec::new();
        for (run, nodes) in leaves.iter().zip(self.nodes(&longer.collect_vec())?) {
            let starts = nodes
                .iter()
                .map(|(_, offset)| self.end().saturating_add(*offset));
            let features = starts.chain([self.file.size()]).tuple_windows().zip(&nodes);
            for ((start, end), (extent, _)) in features.take(run.clone().count()) {
                if start >= end {
                    return Err(Error::bad_data("its index is damaged"));
                }
                spans.extend(rows.may_lie_in(extent).then_some(start..end));
            }
        }
        Ok(joined(spans.into_iter()))
    }

    pub(super) fn extents(&self) -> Result<Vec<(Bbox, f64)>> {
        let level = self
            .levels
            .iter()
            .rfind(|level| level.end - level.start <= MOST_EXTENTS);
        let nodes = self.nodes(level.cloned().as_slice())?.concat();
        let rows = (self.leaves.end - self.leaves.start) as f64 / nodes.len() as f64;
        Ok(nodes
            .into_iter()
            .map(|(extent, _)| (extent, rows))
            .collect())
    }
}

fn joined(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    ranges
        .coalesce(|a, b| {
            if a.end == b.start {
                Ok(a.start..b.end)
            } else {
                Err((a, b))
            }
        })
        .collect()
}
