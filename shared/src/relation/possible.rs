//! The matrices that two shapes can have.
//!
//! The rules here hold for all valid shapes, with a collection taken as the union of its parts.
//! They may admit a matrix that never occurs, which costs a simplification but never a row.

use std::sync::LazyLock;

use super::bits::Bits;
use super::matrix::{EXTENTS, Extent, Matrix, rank};
use crate::geometry::Dimension::{Area, Line, Point};

/// A subset of [`Possible::matrices`].
pub(super) type Members = Bits<WORDS>;
const WORDS: usize = 26;

pub(super) struct Possible {
    /// In order, so a matrix's position is found by binary search.
    pub matrices: Vec<Matrix>,
    pub all: Members,
    /// For each cell and extent, the matrices that have it there.
    pub with_cell: [[Members; 4]; 9],
    /// For the first and the second shape, the matrices that give it each dimension.
    pub with_dimension: [[Members; 4]; 2],
    /// Those that remain if the first, the second, or both have parts of one dimension only.
    pub uniform: [Members; 3],
    /// The position of each matrix's converse.
    pub converses: Vec<usize>,
}

pub(super) static POSSIBLE: LazyLock<Possible> = LazyLock::new(Possible::new);

impl Possible {
    fn new() -> Self {
        let mut matrices = vec![Matrix([Some(Area); 9])];
        for cell in 0..8 {
            // Odd cells, and the middle one, belong to a boundary, which has no area.
            let extents = if cell % 2 == 1 || cell == 4 {
                &EXTENTS[..3]
            } else {
                &EXTENTS[..]
            };
            let with = |mut matrix: Matrix, extent| {
                matrix.0[cell] = extent;
                matrix
            };
            let vary = |matrix| extents.iter().map(move |&extent| with(matrix, extent));
            matrices = matrices.into_iter().flat_map(vary).collect();
        }
        matrices.retain(|&matrix| fits_any_shape(matrix) && fits_any_shape(matrix.converse()));

        let mut with_cell = [[Members::NONE; 4]; 9];
        let mut with_dimension = [[Members::NONE; 4]; 2];
        let mut uniform = [Members::NONE; 3];
        for (position, &matrix) in matrices.iter().enumerate() {
            for (sets, extent) in with_cell.iter_mut().zip(matrix.0) {
                sets[rank(extent)].insert(position);
            }
            for (sets, extent) in with_dimension.iter_mut().zip(matrix.dimensions()) {
                sets[rank(extent)].insert(position);
            }
            let both_ways = [matrix, matrix.converse()];
            let [first, second] = both_ways.map(fits_uniform_shape);
            let both = first && second && both_ways.into_iter().all(fits_uniform_pair);
            for (set, _) in uniform
                .iter_mut()
                .zip([first, second, both])
                .filter(|(_, fits)| *fits)
            {
                set.insert(position);
            }
        }
        let converse = |matrix: &Matrix| matrices.partition_point(|m| *m < matrix.converse());
        let converses = matrices.iter().map(converse).collect();
        let all = (0..matrices.len()).collect();
        Self {
            matrices,
            all,
            with_cell,
            with_dimension,
            uniform,
            converses,
        }
    }

    pub(super) fn position(&self, matrix: Matrix) -> Option<usize> {
        self.matrices.binary_search(&matrix).ok()
    }

    /// Those of two shapes that each have parts of one dimension, or none.
    pub(super) fn of_uniform(&self, first: Extent, second: Extent) -> Members {
        self.with_dimension[0][rank(first)] & self.with_dimension[1][rank(second)] & self.uniform[2]
    }

    pub(super) fn non_empty(&self) -> Members {
        self.all - self.with_dimension[0][0] - self.with_dimension[1][0]
    }
}

/// The rules for the first shape, whatever its parts.
fn fits_any_shape(matrix: Matrix) -> bool {
    let [_, _, ie, bi, bb, be, ..] = matrix.0;
    let [ours, theirs] = matrix.dimensions();
    let boundary = bi.max(bb).max(be);
    let boundary_fits = match ours {
        Some(Area) => boundary == Some(Line),
        Some(Line) => boundary <= Some(Point),
        _ => boundary.is_none(),
    };
    // An exterior is open, so with a piece of boundary it holds the interior beside that piece.
    let interior_follows = be.is_none() || ie > be;
    let too_large_to_cover = ours <= theirs || ie == ours;
    boundary_fits && interior_follows && too_large_to_cover
}

/// The further rules for a first shape whose parts all have one dimension.
fn fits_uniform_shape(matrix: Matrix) -> bool {
    let [ii, ib, ie, _, _, be, ..] = matrix.0;
    let [ours, _] = matrix.dimensions();
    // What an open set holds of the shape has the shape's full dimension. An area's interior is
    // open too, so it holds the other's interior beside any of its boundary.
    (ie.is_none() || ie == ours) && (ours != Some(Area) || (be != Some(Point) && ib <= ii))
}

/// The further rules for an area beside a shape of one dimension.
fn fits_uniform_pair(matrix: Matrix) -> bool {
    let [ii, ib, ie, ..] = matrix.0;
    let [ours, theirs] = matrix.dimensions();
    let holds_both_sides =
        theirs != Some(Area) || ib.is_none() || (ib == Some(Line) && ie.is_some());
    ours != Some(Area) || ((ii.is_none() || ii == theirs) && holds_both_sides)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bit_sets_are_just_large_enough() {
        assert_eq!(POSSIBLE.matrices.len().div_ceil(64), WORDS);
        let dimensions = EXTENTS.into_iter().flat_map(|a| EXTENTS.map(|b| (a, b)));
        let largest = dimensions
            .map(|(a, b)| POSSIBLE.of_uniform(a, b).len())
            .max();
        assert!(largest <= Some(8 * size_of::<super::super::evidence::Candidates>()));
        assert!(POSSIBLE.matrices.is_sorted());
    }
}
