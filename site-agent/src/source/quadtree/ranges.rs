//! Turns windows into ranges of tile numbers, as in Kriegel, Kunath, Pfeifle and Renz's statistics-based
//! acceleration of the relational quadtree.
//!
//! A window is cut into tiles. An entry can meet it only if its tile lies within one of those (the
//! lower hull, a range) or around one (the upper hull, single numbers). Upper hulls are kept only at
//! levels that hold entries, and the gap between two ranges is read through where that costs less
//! than starting anew.

use geofed_shared::geometry::Bbox;
use geofed_shared::join::merge_boxes;

use super::summary::Summary;
use super::tile::{self, Cells, DEPTH, Tile};

/// A window is cut into tiles this many levels below its own size. Finer tiles read fewer entries
/// outside it, and make more ranges.
const REFINEMENT: u32 = 4;

/// Both keep a statement below about a megabyte.
const MOST_WINDOWS: usize = 2048;
const MOST_RANGES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Range {
    pub first: i64,
    pub last: i64,
    /// Holds the windows that it serves, so that the entries of a closed gap are dropped in the index.
    pub window: Cells,
}

/// In order, and apart. `seek_cost` is in entries.
pub(super) fn of(boxes: &[Bbox], summary: &Summary, seek_cost: f64) -> Vec<Range> {
    let windows = if boxes.len() > MOST_WINDOWS {
        merge_boxes(boxes, MOST_WINDOWS)
    } else {
        boxes.into()
    };
    // The edge of a window doubles its tiles with each level.
    let refinement = REFINEMENT.min((MOST_RANGES / 8 / windows.len().max(1)).max(1).ilog2());
    let mut ranges = Vec::new();
    for window in windows {
        let window = summary.grid.cells(&window);
        descend(
            Tile::ROOT,
            window,
            (window.level() + refinement).min(DEPTH),
            summary.levels,
            &mut ranges,
        );
    }
    ranges.sort_unstable_by_key(|range| range.first);
    let mut seek_cost = seek_cost;
    loop {
        ranges.dedup_by(|next, range| {
            let close = tile::adjoin(range.last, next.first)
                || summary.entries_between(range.last, next.first) < seek_cost;
            if close {
                (range.last, range.window) =
                    (range.last.max(next.last), range.window.union(next.window));
            }
            close
        });
        if ranges.len() <= MOST_RANGES {
            return ranges;
        }
        seek_cost = 2.0 * seek_cost + 1.0;
    }
}

fn descend(tile: Tile, window: Cells, deepest: u32, levels: u32, ranges: &mut Vec<Range>) {
    let (cells, first, from_here) = (tile.cells(), tile.number(), levels >> tile.level);
    if !cells.meets(window) || from_here == 0 {
        return;
    }
    if tile.level == deepest || window.union(cells) == window {
        return ranges.push(Range {
            first,
            last: tile.last_number(),
            window,
        });
    }
    if from_here & 1 != 0 {
        ranges.push(Range {
            first,
            last: first,
            window,
        });
    }
    for child in tile.children() {
        descend(child, window, deepest, levels, ranges);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::quadtree::tile::Grid;

    fn random_box(random: &mut fastrand::Rng, largest: f64) -> Bbox {
        // On a lattice, so that many boxes merely touch, and some lie outside the grid.
        let [x, y] = [(); 2].map(|()| f64::from(random.i32(-50..1074)) / 8.0);
        let [width, height] =
            [(); 2].map(|()| (random.f64().powi(4) * largest * 8.0).floor() / 8.0);
        Bbox::new(x, y, x + width, y + height)
    }

    fn index(boxes: &[Bbox]) -> Summary {
        let grid = Grid(Bbox::new(0.0, 0.0, 128.0, 128.0));
        let mut numbers: Vec<_> = boxes
            .iter()
            .flat_map(|bbox| grid.cells(bbox).tiles())
            .map(Tile::number)
            .collect();
        numbers.sort_unstable();
        let mut summary = Summary::new(grid, numbers.len() as u64);
        numbers
            .into_iter()
            .zip(0..)
            .for_each(|(number, rank)| summary.add(number, rank));
        summary
    }

    #[test]
    fn ranges_hold_every_box_that_meets_a_window() {
        let mut random = fastrand::Rng::with_seed(1);
        let boxes: Vec<_> = (0..1500).map(|_| random_box(&mut random, 60.0)).collect();
        let (summary, mut met) = (index(&boxes), 0);
        for round in 0..120 {
            let windows: Vec<_> = (0..=round % 5)
                .map(|_| random_box(&mut random, 30.0))
                .collect();
            let ranges = of(&windows, &summary, [0.0, 64.0][round % 2]);
            assert!(ranges.is_sorted_by(|a, b| a.last < b.first));
            for bbox in boxes
                .iter()
                .filter(|bbox| windows.iter().any(|window| window.intersects(bbox)))
            {
                let cells = summary.grid.cells(bbox);
                assert!(cells.tiles().count() <= 4);
                let finds = |range: &Range| {
                    range.window.meets(cells)
                        && cells
                            .tiles()
                            .any(|tile| (range.first..=range.last).contains(&tile.number()))
                };
                assert!(ranges.iter().any(finds), "{bbox:?} in {windows:?}");
                met += 1;
            }
        }
        assert!(met > 1000);
    }

    #[test]
    fn empty_levels_and_cheap_gaps_cost_no_range() {
        let mut random = fastrand::Rng::with_seed(2);
        let points = index(
            &(0..20_000)
                .map(|_| random_box(&mut random, 0.0))
                .collect::<Vec<_>>(),
        );
        let window = [Bbox::new(30.3, 40.7, 35.1, 44.9)];
        let exact = of(&window, &points, 0.0);
        assert!(
            exact.iter().all(|range| range.first < range.last),
            "points have no upper hull"
        );
        assert!(
            of(
                &window,
                &Summary {
                    levels: u32::MAX,
                    ..points.clone()
                },
                0.0
            )
            .len()
                > exact.len()
        );
        assert!(of(&window, &points, 64.0).len() * 4 < exact.len());
    }
}
