//! What the relations of A to B and of B to C imply about A and C.
//!
//! Every point of the plane lies in one part (interior, boundary or exterior) of each of the three
//! shapes. So a cell of the A, C matrix can be filled only by way of some part of B that meets both
//! its parts, and each filled cell of the other two matrices needs a part of the third shape to lie
//! in. The argument uses only which cells are filled: a matrix's outline.

use std::sync::LazyLock;

use super::MatrixSet;
use super::bits::Bits;
use super::possible::{Members, POSSIBLE};

/// A set of outlines. An outline has a bit for each of the first eight cells.
type Outlines = Bits<4>;
/// The exteriors always meet.
const EXTERIORS: usize = 1 << 8;
const FIRST_COLUMN: usize = 0b001_001_001;

struct Tables {
    /// Each outline that occurs, fullest first, and its matrices.
    matrices: Vec<(usize, Members)>,
    /// For each set of the nine cells, the outlines that fill at least one.
    filling: Vec<Outlines>,
}

static TABLES: LazyLock<Tables> = LazyLock::new(|| {
    let mut by_outline = vec![Members::NONE; 256];
    for (position, matrix) in POSSIBLE.matrices.iter().enumerate() {
        let outline: usize = (0..8)
            .map(|cell| usize::from(matrix.0[cell].is_some()) << cell)
            .sum();
        by_outline[outline].insert(position);
    }
    let occurring = by_outline
        .into_iter()
        .enumerate()
        .filter(|(_, set)| *set != Members::NONE);
    let with_cell = |cell: usize| {
        (0..256)
            .filter(|outline| (outline | EXTERIORS) >> cell & 1 == 1)
            .collect()
    };
    let mut filling = vec![Outlines::NONE];
    for outlines in (0..9).map(with_cell) {
        filling.extend(filling.clone().into_iter().map(|others| others | outlines));
    }
    Tables {
        matrices: occurring.rev().collect(),
        filling,
    }
});

impl MatrixSet {
    /// Given this relation of A to B, and `next` of B to C, a relation that A must have to C.
    #[must_use]
    pub fn compose(&self, next: &Self) -> Self {
        let tables = &*TABLES;
        let outlines = |members: &Members| -> Vec<usize> {
            let present = tables
                .matrices
                .iter()
                .filter(|(_, set)| !set.is_disjoint(members));
            present.map(|(outline, _)| *outline).collect()
        };
        // A and C keep the dimensions that they can have.
        let dimensions = |side: usize, members: &Members| {
            let kept = POSSIBLE.with_dimension[side]
                .iter()
                .filter(|set| !set.is_disjoint(members));
            kept.fold(Members::NONE, |all, set| all | *set)
        };
        let bound = dimensions(0, self.members()) & dimensions(1, next.members());

        let mut unreached: Outlines = outlines(&bound).into_iter().collect();
        let seconds = outlines(next.members());
        for first in outlines(self.members()) {
            for &second in &seconds {
                unreached = unreached - tables.consistent(first, second, unreached);
            }
            if unreached == Outlines::NONE {
                break;
            }
        }
        let excluded = tables
            .matrices
            .iter()
            .filter(|(outline, _)| unreached.contains(*outline));
        Self::new(excluded.fold(bound, |members, (_, set)| members - *set))
    }
}

impl Tables {
    /// Those of `outlines` for A and C that fit these two for A and B, and for B and C.
    fn consistent(&self, first: usize, second: usize, outlines: Outlines) -> Outlines {
        // For each part of B: the parts of A that meet it, as a column, and those of C, as a row.
        let through = [0, 1, 2].map(|part| {
            (
                (first | EXTERIORS) >> part & FIRST_COLUMN,
                (second | EXTERIORS) >> (3 * part) & 0b111,
            )
        });
        let reachable = through
            .iter()
            .fold(0, |cells, (column, row)| cells | (column * row));
        let mut outlines = outlines - self.filling[!reachable & 0x1ff];
        for (column, row) in through {
            for part in 0..3 {
                if outlines == Outlines::NONE {
                    return outlines;
                }
                if column >> (3 * part) & 1 == 1 {
                    outlines = outlines & self.filling[row << (3 * part)];
                }
                if row >> part & 1 == 1 {
                    outlines = outlines & self.filling[column << part];
                }
            }
        }
        outlines
    }
}
