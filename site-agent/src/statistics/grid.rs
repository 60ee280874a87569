//! Groups sampled boxes into cells, within each of which they may be taken as alike and evenly
//! spread.
//!
//! A box is a point in four dimensions: its centre and its size. The cell that is fullest and
//! widest is halved along its longest dimension, again and again. So cells are fine where rows
//! crowd, leave out empty space, and keep a few giants apart from the many small boxes under them.

use std::collections::BinaryHeap;
use std::ops::Range;

use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::Cell;

/// More estimate better, and take longer to send and to plan with.
const MOST_CELLS: usize = 1024;

#[derive(Clone, Copy)]
struct Item {
    /// The centre's x and y, the width and the height.
    at: [f64; 4],
    bytes: f64,
    weight: f64,
}

/// A shape of the sample.
#[derive(Clone, Copy)]
pub(super) struct Drawn {
    pub bbox: Bbox,
    pub bytes: f64,
    /// How many rows it stands for.
    pub weight: f64,
}

pub(super) fn cells(shapes: &[Drawn]) -> Vec<Cell> {
    let items = shapes.iter().filter(|shape| !shape.bbox.is_empty()).map(
        |&Drawn {
             bbox,
             bytes,
             weight,
         }| {
            let (x, y) = bbox.center();
            Item {
                at: [x, y, bbox.width(), bbox.height()],
                bytes,
                weight,
            }
        },
    );
    let mut items: Vec<_> = items
        .filter(|item| item.at.iter().all(|value| value.abs() < f32::MAX.into()))
        .collect();
    if items.is_empty() {
        return Vec::new();
    }
    let mut groups = BinaryHeap::from([Group::new(0..items.len(), &items)]);
    while groups.len() < MOST_CELLS
        && groups.peek().is_some_and(|group| group.need > 0)
        && let Some(Group { start, end, .. }) = groups.pop()
    {
        let (axis, [low, high]) = longest(&items[start..end]);
        let middle = low.midpoint(high).min(high.next_down());
        let cut =
            start + itertools::partition(&mut items[start..end], |item| item.at[axis] <= middle);
        groups.extend([Group::new(start..cut, &items), Group::new(cut..end, &items)]);
    }
    groups
        .iter()
        .map(|group| cell(&items[group.start..group.end]))
        .collect()
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    /// How much it needs splitting: the bits of a double that is not negative, which sort as it does.
    need: u64,
    start: usize,
    end: usize,
}

impl Group {
    fn new(Range { start, end }: Range<usize>, items: &[Item]) -> Self {
        let (_, [low, high]) = longest(&items[start..end]);
        Self {
            need: ((end - start) as f64 * (high - low).abs()).to_bits(),
            start,
            end,
        }
    }
}

fn bounds(items: &[Item], axis: usize) -> [f64; 2] {
    let values = items.iter().map(|item| item.at[axis]);
    values.fold([f64::INFINITY, f64::NEG_INFINITY], |[low, high], value| {
        [low.min(value), high.max(value)]
    })
}

fn longest(items: &[Item]) -> (usize, [f64; 2]) {
    let length = |(_, [low, high]): &(usize, [f64; 2])| high - low;
    let others = (1..4).map(|axis| (axis, bounds(items, axis)));
    others.fold((0, bounds(items, 0)), |best, next| {
        if length(&next) > length(&best) {
            next
        } else {
            best
        }
    })
}

fn cell(items: &[Item]) -> Cell {
    let count: f64 = items.iter().map(|item| item.weight).sum();
    let mean = |value: fn(&Item) -> f64| {
        items
            .iter()
            .map(|item| value(item) * item.weight)
            .sum::<f64>()
            / count
    };
    let ([min_x, max_x], [min_y, max_y]) = (bounds(items, 0), bounds(items, 1));
    Cell {
        centers: Bbox::new(min_x, min_y, max_x, max_y),
        count,
        width: mean(|item| item.at[2]),
        height: mean(|item| item.at[3]),
        bytes: mean(|item| item.bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(bbox: Bbox, bytes: f64) -> Drawn {
        Drawn {
            bbox,
            bytes,
            weight: 2.0,
        }
    }

    #[test]
    fn a_giant_gets_a_cell_of_its_own_and_no_row_is_lost() {
        let small =
            (0..10_000).map(|n| Bbox::point(f64::from(n % 100), f64::from(n / 100)).grow(0.1, 0.1));
        let mut shapes: Vec<_> = small.map(|bbox| drawn(bbox, 100.0)).collect();
        shapes.extend([
            drawn(Bbox::new(0.0, 0.0, 99.0, 99.0), 1e7),
            drawn(Bbox::EMPTY, 9.0),
        ]);
        let cells = cells(&shapes);
        assert_eq!(cells.len(), MOST_CELLS);
        assert_eq!(cells.iter().map(|cell| cell.count).sum::<f64>(), 20_002.0);
        let giants: Vec<_> = cells
            .iter()
            .filter(|cell| cell.width > 1.0)
            .map(|cell| (cell.count, cell.bytes))
            .collect();
        assert_eq!(giants, [(2.0, 1e7)]);
    }

    #[test]
    fn boxes_that_are_all_alike_make_one_cell() {
        assert_eq!(cells(&[drawn(Bbox::point(1.0, 2.0), 25.0); 50]).len(), 1);
    }
}
