//! A grid over a polygon whose cells are inside, outside, or touched by an edge. It locates most
//! points with one lookup, and shows where a rectangle fits inside.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use geo::Coord;

use super::Bbox;
use super::bbox::ceil_to_f32;
use super::index::Node;
use super::locate::{Fill, Location};
use super::segment::Segment;
use super::shape::Paths;

/// Each raster's cells to a side, and how many points must have gone without it before it is
/// built: about as many as take the time of building it.
const COARSE: (usize, u32) = (32, 128);
const FINE: (usize, u32) = (256, 2048);
/// Cells to a side in the search for an inner box. More find a slightly larger one, more slowly.
const INNER_SIDE: usize = 24;

/// Rasters that appear once a polygon has been asked about enough points.
#[derive(Debug, Default)]
pub(super) struct LazyRaster {
    misses: AtomicU32,
    coarse: OnceLock<Raster>,
    fine: OnceLock<Raster>,
}

impl Clone for LazyRaster {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl LazyRaster {
    #[inline]
    pub(super) fn locate(&self, paths: &Paths, point: Coord) -> Option<Location> {
        if let Some(fine) = self.fine.get() {
            return fine.locate(point);
        }
        self.coarse
            .get()
            .and_then(|coarse| coarse.locate(point))
            .or_else(|| {
                self.count_miss(paths);
                None
            })
    }

    /// One thread builds, while the others carry on without the raster.
    fn count_miss(&self, paths: &Paths) {
        let misses = self.misses.fetch_add(1, Ordering::Relaxed);
        for (raster, (side, due)) in [(&self.coarse, COARSE), (&self.fine, FINE)] {
            if misses == due {
                raster.get_or_init(|| Raster::new(paths, side));
            }
        }
    }
}

#[derive(Debug)]
struct Raster {
    origin: Coord,
    /// Cells to a unit of x and of y.
    scale: Coord,
    side: usize,
    /// By rows. `Boundary` marks a cell that an edge may touch.
    cells: Vec<Location>,
}

impl Raster {
    fn new(paths: &Paths, side: usize) -> Self {
        let bbox = paths.bbox;
        let origin = Coord {
            x: bbox.min_x,
            y: bbox.min_y,
        };
        let scale = Coord {
            x: side as f64 / bbox.width(),
            y: side as f64 / bbox.height(),
        };
        let mut raster = Self {
            origin,
            scale,
            side,
            cells: vec![Location::Exterior; side * side],
        };
        raster.mark_node(paths, &paths.index().root);
        raster.fill(paths);
        raster
    }

    /// Column and row. Each is monotonic in its ordinate, which makes marking exact: a point in a
    /// box has a cell between those of the box's corners.
    #[inline]
    fn cell(&self, x: f64, y: f64) -> (usize, usize) {
        let step = |offset: f64| (offset as u32 as usize).min(self.side - 1);
        (
            step((x - self.origin.x) * self.scale.x),
            step((y - self.origin.y) * self.scale.y),
        )
    }

    fn position(&self, column: f64, row: f64) -> Coord {
        self.origin
            + Coord {
                x: column / self.scale.x,
                y: row / self.scale.y,
            }
    }

    #[inline]
    fn locate(&self, point: Coord) -> Option<Location> {
        let (column, row) = self.cell(point.x, point.y);
        Some(self.cells[row * self.side + column]).filter(|&cell| cell != Location::Boundary)
    }

    /// How many grid lines a box spans in its narrower direction.
    fn thickness(&self, bbox: &Bbox) -> usize {
        let (low, high) = (
            self.cell(bbox.min_x, bbox.min_y),
            self.cell(bbox.max_x, bbox.max_y),
        );
        high.0
            .saturating_sub(low.0)
            .min(high.1.saturating_sub(low.1))
    }

    fn mark(&mut self, bbox: &Bbox) {
        let (low, high) = (
            self.cell(bbox.min_x, bbox.min_y),
            self.cell(bbox.max_x, bbox.max_y),
        );
        for row in low.1..=high.1 {
            for column in low.0..=high.0 {
                self.cells[row * self.side + column] = Location::Boundary;
            }
        }
    }

    fn mark_node(&mut self, paths: &Paths, node: &Node) {
        if node.path().is_some() && self.thickness(&node.bbox) == 0 {
            self.mark(&node.bbox);
        } else if node.is_leaf() {
            paths
                .edges(node)
                .for_each(|edge| self.mark_segment(edge.segment));
        } else {
            paths
                .index()
                .children(node)
                .iter()
                .for_each(|child| self.mark_node(paths, child));
        }
    }

    /// A long diagonal is marked in pieces, each grown by the error of its computed ends.
    fn mark_segment(&mut self, segment: Segment) {
        let bbox = segment.bbox();
        let pieces = self.thickness(&bbox);
        if pieces <= 1 {
            return self.mark(&bbox);
        }
        let error = |low: f64, high: f64| (low.abs() + high.abs()) * 4.0 * f64::EPSILON;
        let (dx, dy) = (error(bbox.min_x, bbox.max_x), error(bbox.min_y, bbox.max_y));
        for piece in 0..pieces {
            let ends = [piece, piece + 1].map(|end| segment.at(end as f64 / pieces as f64));
            self.mark(&Bbox::around(ends).grow(dx, dy));
        }
    }

    /// No edge parts two unmarked neighbours, so a stretch of them takes the location of one
    /// below it, or else that of one point in it.
    fn fill(&mut self, paths: &Paths) {
        let side = self.side;
        for row in 0..side {
            let mut column = 0;
            while column < side {
                let at = row * side + column;
                let unmarked = |cell: &&Location| **cell != Location::Boundary;
                let length = self.cells[at..(row + 1) * side]
                    .iter()
                    .take_while(unmarked)
                    .count();
                if length > 0 {
                    let below = at
                        .checked_sub(side)
                        .map_or(&[][..], |at| &self.cells[at..][..length]);
                    let location = below.iter().find(unmarked).copied().unwrap_or_else(|| {
                        let center = self.position(column as f64 + 0.5, row as f64 + 0.5);
                        match self.cell(center.x, center.y) == (column, row) {
                            true => Fill::unanimous(|fill| paths.locate_in_polygons(center, fill))
                                .unwrap_or(Location::Boundary),
                            false => Location::Boundary,
                        }
                    });
                    self.cells[at..at + length].fill(location);
                }
                column += length + 1;
            }
        }
    }

    /// The largest rectangle of inside cells, a little shrunk.
    fn largest_inside(&self) -> Bbox {
        let mut heights = vec![0; self.side];
        let mut best = (0, Bbox::EMPTY);
        for (row, cells) in self.cells.chunks(self.side).enumerate() {
            for (height, cell) in heights.iter_mut().zip(cells) {
                *height = if *cell == Location::Interior {
                    *height + 1
                } else {
                    0
                };
            }
            for left in 0..self.side {
                let mut height = usize::MAX;
                for right in (left..self.side).take_while(|&right| heights[right] > 0) {
                    height = height.min(heights[right]);
                    if height * (right + 1 - left) > best.0 {
                        let low =
                            self.position(left as f64 + 0.01, (row + 1 - height) as f64 + 0.01);
                        let high = self.position(right as f64 + 0.99, row as f64 + 0.99);
                        best = (height * (right + 1 - left), Bbox::around([low, high]));
                    }
                }
            }
        }
        best.1
    }
}

impl Paths {
    /// Its bounds are 32-bit floats, which travel in half the bytes.
    pub(super) fn inner_box(&self) -> Bbox {
        let found = Raster::new(self, INNER_SIDE).largest_inside();
        let (up, down) = (ceil_to_f32, |bound: f64| -ceil_to_f32(-bound));
        let inner = Bbox::new(
            up(found.min_x),
            up(found.min_y),
            down(found.max_x),
            down(found.max_y),
        );
        let inside = !inner.is_empty() && self.locate_box(&inner) == Some(Location::Interior);
        if inside { inner } else { Bbox::EMPTY }
    }
}
