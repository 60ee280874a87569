//! Snap rounding, for linework whose crossings do not settle in floating point.
//!
//! Every vertex and crossing moves to the centre of its cell in a fine grid, and every edge is led
//! through each such cell that it passes. No two edges then cross, as Hobby, and Guibas and
//! Marimont, have shown. All tests are made on integers, so they are exact.

use geo::Coord;
use itertools::Itertools;

use super::linework::{Cuts, Linework};
use crate::Result;
use crate::geometry::Bbox;
use crate::geometry::index::stop_if;
use crate::geometry::segment::Segment;
use crate::interrupt::checkpoint;

/// The bits of an ordinate that are kept. With more, a crossing would overflow 128 bits.
const BITS: i32 = 40;

type Cell = [i128; 2];

/// The width of a cell, which is a power of two.
#[derive(Clone, Copy)]
struct Grid(f64);

impl Grid {
    fn cell(self, point: Coord) -> Cell {
        [point.x, point.y].map(|ordinate| (ordinate / self.0).round() as i128)
    }

    fn center(self, [x, y]: Cell) -> Coord {
        Coord {
            x: x as f64,
            y: y as f64,
        } * self.0
    }

    fn ends(self, segment: Segment) -> [Cell; 2] {
        [segment.from, segment.to].map(|end| self.cell(end))
    }
}

impl Linework {
    /// `magnitude` is its greatest ordinate. No point moves by more than 2⁻⁴⁰ of that.
    pub(super) fn snapped(&self, magnitude: f64) -> Result<Self> {
        let grid = Grid(2_f64.powi(magnitude.max(1e-290).log2().ceil() as i32 - BITS));
        let mut rounded = Self::default();
        for (path, &label) in self.paths.list.iter().zip(&self.labels) {
            let vertices = self
                .paths
                .vertices(path)
                .iter()
                .map(|&vertex| grid.center(grid.cell(vertex)));
            rounded.add(&vertices.collect_vec(), label);
        }
        if rounded.labels.is_empty() {
            return Ok(rounded);
        }
        let (mut cuts, mut cells) = (
            Cuts::new(&rounded.paths),
            rounded
                .paths
                .coords
                .iter()
                .map(|&vertex| grid.cell(vertex))
                .collect_vec(),
        );
        let search = rounded.paths.own_edge_pairs(|a, b| {
            cells.extend(
                a.segment
                    .crosses(b.segment)
                    .then(|| crossing(grid.ends(a.segment), grid.ends(b.segment))),
            );
            stop_if(cells.len() > cuts.most() + rounded.paths.coords.len())
        });
        cells.sort_unstable();
        let search = search.continue_value().and_then(|()| {
            let cut = |cell: Cell| {
                checkpoint();
                let center = grid.center(cell);
                rounded
                    .paths
                    .edges_near(&Bbox::point(center.x, center.y), |edge| {
                        if edge.segment.bbox().holds(center)
                            && passes(grid.ends(edge.segment), cell)
                        {
                            cuts.cut(edge, center, false);
                        }
                        cuts.within_limit()
                    })
            };
            cells.into_iter().dedup().try_for_each(cut).continue_value()
        });
        search
            .map(|()| cuts.apply(&rounded).0)
            .ok_or_else(super::linework::too_many_crossings)
    }
}

fn turn([from, to]: [Cell; 2], point: Cell) -> i128 {
    (to[0] - from[0]) * (point[1] - from[1]) - (to[1] - from[1]) * (point[0] - from[0])
}

/// The cell in which two segments cross. A cell holds its western and its southern side.
fn crossing([from, to]: [Cell; 2], other: [Cell; 2]) -> Cell {
    let (before, after) = (turn(other, from).abs(), turn(other, to).abs());
    let whole = (before + after).max(1);
    [0, 1].map(|axis| {
        from[axis] + (2 * (to[axis] - from[axis]) * before + whole).div_euclid(2 * whole)
    })
}

/// Whether a segment meets a cell within its box. In doubled coordinates the corners are whole too.
fn passes(segment: [Cell; 2], [x, y]: Cell) -> bool {
    let doubled = segment.map(|end| end.map(|ordinate| 2 * ordinate));
    let sides = [[-1, -1], [1, -1], [1, 1], [-1, 1]]
        .map(|[east, north]| turn(doubled, [2 * x + east, 2 * y + north]).signum());
    sides[0] == 0 || sides.contains(&1) && sides.contains(&-1)
}
