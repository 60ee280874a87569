//! An index of boxes that is quick to build, and finds those at a point in a few steps.
//!
//! It is a grid whose lines follow the boxes' distribution. Each box is listed in every cell that
//! it meets, so a search looks at few others. Boxes that would fill too many cells go to a tree.

use super::{BoxTree, entries};
use crate::geometry::Bbox;

/// Cells for each box. More hold fewer strangers, and list each box more often.
const CELLS_PER_BOX: usize = 4;
const MOST_SIDE: usize = 1024;

/// A box, or a search, that spans more cells than this is better served by a tree.
const MOST_SPAN: usize = 256;

/// Past this many boxes in one cell, a tree searches them faster.
const MOST_LISTED: usize = 512;

pub struct BoxGrid {
    boxes: Vec<Bbox>,
    extent: Bbox,
    columns: Axis,
    rows: Axis,
    /// Where each cell's boxes begin in `listed`.
    starts: Vec<u32>,
    listed: Vec<u32>,
    /// The boxes that no cell lists, and their indexes.
    unlisted: Option<(BoxTree, Vec<u32>)>,
    whole: std::sync::OnceLock<BoxTree>,
}

/// Maps an ordinate to a cell, monotonically: through even steps, which a table groups into cells.
struct Axis {
    origin: f64,
    scale: f64,
    cell_of_step: Vec<u16>,
    cells: usize,
}

impl Axis {
    const STEPS_PER_CELL: usize = 16;

    fn new(centers: impl Iterator<Item = f64> + Clone, cells: usize) -> Self {
        let bounds = (f64::INFINITY, f64::NEG_INFINITY);
        let (low, high) = centers
            .clone()
            .fold(bounds, |(low, high), at| (low.min(at), high.max(at)));
        let steps = cells * Self::STEPS_PER_CELL;
        let scale =
            Some(steps as f64 / (high - low)).filter(|scale| scale.is_finite() && *scale > 0.0);
        let mut axis = Self {
            origin: low,
            scale: scale.unwrap_or(0.0),
            cell_of_step: vec![0; steps],
            cells,
        };
        let mut counts = vec![0; steps];
        centers.for_each(|at| counts[axis.step(at)] += 1);
        let (total, mut below) = (counts.iter().sum::<usize>() + 1, 0);
        for (cell, count) in axis.cell_of_step.iter_mut().zip(counts) {
            *cell = (below * cells / total) as u16;
            below += count;
        }
        axis
    }

    #[inline]
    fn step(&self, at: f64) -> usize {
        (((at - self.origin) * self.scale) as u32 as usize).min(self.cell_of_step.len() - 1)
    }

    #[inline]
    fn cell(&self, at: f64) -> usize {
        self.cell_of_step[self.step(at)].into()
    }
}

impl BoxGrid {
    pub fn new(boxes: &[Bbox]) -> Self {
        let side = (boxes.len() * CELLS_PER_BOX).isqrt().clamp(1, MOST_SIDE);
        let centers = boxes
            .iter()
            .filter(|bbox| !bbox.is_empty())
            .map(Bbox::center);
        let mut grid = Self {
            boxes: boxes.to_vec(),
            extent: entries(boxes).fold(Bbox::EMPTY, |all, (bbox, _)| all.union(&bbox)),
            columns: Axis::new(centers.clone().map(|center| center.0), side),
            rows: Axis::new(centers.map(|center| center.1), side),
            starts: Vec::new(),
            listed: Vec::new(),
            unlisted: None,
            whole: std::sync::OnceLock::new(),
        };
        // Large boxes that overlap would fill every cell many times over.
        let spans = || entries(boxes).map(|(bbox, _)| grid.span(&bbox).count());
        let fits = |most: &usize| {
            spans().filter(|span| span <= most).sum::<usize>() <= 32 * boxes.len() + 4096
        };
        let most = [MOST_SPAN, 16].into_iter().find(fits).unwrap_or(16);
        let (small, large): (Vec<_>, Vec<_>) =
            entries(boxes).partition(|(bbox, _)| grid.span(bbox).count() <= most);

        let mut starts = vec![0; side * side + 2];
        for (bbox, _) in &small {
            grid.span(bbox)
                .cells(side)
                .for_each(|cell| starts[cell + 2] += 1);
        }
        (1..starts.len()).for_each(|cell| starts[cell] += starts[cell - 1]);
        let mut listed = vec![0; starts[side * side + 1] as usize];
        for (bbox, index) in &small {
            for cell in grid.span(bbox).cells(side) {
                listed[starts[cell + 1] as usize] = *index;
                starts[cell + 1] += 1;
            }
        }
        let (large, indexes): (Vec<_>, Vec<_>) = large.into_iter().unzip();
        grid.unlisted = (!large.is_empty()).then(|| (BoxTree::new(&large), indexes));
        (grid.starts, grid.listed) = (starts, listed);
        grid
    }

    /// Visits the index of each box that intersects the window, once.
    #[inline]
    pub fn search(&self, window: &Bbox, mut visit: impl FnMut(u32)) {
        if !self.extent.intersects(window) || window.is_empty() {
            return;
        }
        let (span, side) = (self.span(window), self.columns.cells);
        let list =
            |cell: usize| &self.listed[self.starts[cell] as usize..self.starts[cell + 1] as usize];
        if span.count() > MOST_SPAN || span.cells(side).any(|cell| list(cell).len() > MOST_LISTED) {
            return self
                .whole
                .get_or_init(|| BoxTree::new(&self.boxes))
                .search(window, visit);
        }
        for row in span.bottom..=span.top {
            for column in span.left..=span.right {
                for &index in list(row * side + column) {
                    let bbox = &self.boxes[index as usize];
                    // Of the cells that both meet, the lowest and leftmost reports the pair.
                    if bbox.intersects(window)
                        && (column == span.left || column == self.columns.cell(bbox.min_x))
                        && (row == span.bottom || row == self.rows.cell(bbox.min_y))
                    {
                        visit(index);
                    }
                }
            }
        }
        if let Some((tree, indexes)) = &self.unlisted {
            tree.search(window, |at| visit(indexes[at as usize]));
        }
    }

    #[inline]
    fn span(&self, bbox: &Bbox) -> Span {
        Span {
            left: self.columns.cell(bbox.min_x),
            right: self.columns.cell(bbox.max_x),
            bottom: self.rows.cell(bbox.min_y),
            top: self.rows.cell(bbox.max_y),
        }
    }
}

#[derive(Clone, Copy)]
struct Span {
    left: usize,
    right: usize,
    bottom: usize,
    top: usize,
}

impl Span {
    #[inline]
    fn count(self) -> usize {
        (self.right - self.left + 1) * (self.top - self.bottom + 1)
    }

    #[inline]
    fn cells(self, side: usize) -> impl Iterator<Item = usize> {
        (self.bottom..=self.top)
            .flat_map(move |row| row * side + self.left..row * side + self.right + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_what_a_loop_finds_once_each() {
        let mut random = fastrand::Rng::with_seed(7);
        for count in [0, 1, 2, 40, 1500] {
            let mut bbox = || {
                let (x, y) = (
                    f64::from(random.i32(-50..50)),
                    f64::from(random.i32(-9..9)).powi(3),
                );
                let mut side = || f64::from(random.i32(0..5)).powi(random.i32(1..5));
                let plain = Bbox::new(x, y, x + side(), y + side());
                [Bbox::EMPTY, Bbox::EVERYTHING]
                    .get(random.usize(..600))
                    .copied()
                    .unwrap_or(plain)
            };
            let boxes: Vec<_> = (0..count).map(|_| bbox()).collect();
            let grid = BoxGrid::new(&boxes);
            for _ in 0..200 {
                let (window, mut found) = (bbox(), Vec::new());
                grid.search(&window, |index| found.push(index));
                found.sort_unstable();
                let expected = entries(&boxes).filter(|(bbox, _)| bbox.intersects(&window));
                assert_eq!(found, expected.map(|(_, index)| index).collect::<Vec<_>>());
            }
        }
    }
}
