//! The dimensionally extended nine-intersection matrix (DE-9IM).

use std::fmt::{self, Write};
use std::str::FromStr;

use crate::geometry::Dimension;
use crate::{Error, Result};

/// What a cell holds: nothing, or a set of dimension 0, 1 or 2.
pub(super) type Extent = Option<Dimension>;

pub(super) const EXTENTS: [Extent; 4] = [
    None,
    Some(Dimension::Point),
    Some(Dimension::Line),
    Some(Dimension::Area),
];
pub(super) const SYMBOLS: [u8; 4] = *b"F012";

/// The position in [`EXTENTS`].
#[inline]
pub(super) fn rank(extent: Extent) -> usize {
    extent.map_or(0, |dimension| dimension as usize + 1)
}

/// For the interior, boundary and exterior of one shape, the dimension of what it shares with
/// those of another, row by row: `212101212` for two squares that overlap.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Matrix(pub(super) [Extent; 9]);

impl Matrix {
    /// The matrix with the shapes exchanged.
    #[must_use]
    pub fn converse(self) -> Self {
        Self([0, 3, 6, 1, 4, 7, 2, 5, 8].map(|cell| self.0[cell]))
    }

    /// Those of the two shapes, which are `None` for an empty one.
    pub(super) fn dimensions(self) -> [Extent; 2] {
        let [ii, ib, ie, bi, _, _, ei, ..] = self.0;
        [ii.max(ib).max(ie), ii.max(bi).max(ei)]
    }

    pub(super) fn intersects(self) -> bool {
        [0, 1, 3, 4].into_iter().any(|cell| self.0[cell].is_some())
    }
}

impl fmt::Display for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|&extent| f.write_char(SYMBOLS[rank(extent)].into()))
    }
}

impl fmt::Debug for Matrix {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Matrix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let extent = |symbol: u8| {
            SYMBOLS
                .iter()
                .position(|known| known.eq_ignore_ascii_case(&symbol))
                .map(|at| EXTENTS[at])
        };
        let cells: Option<Vec<Extent>> = text.bytes().map(extent).collect();
        cells
            .and_then(|cells| cells.try_into().ok())
            .map(Self)
            .ok_or_else(|| {
                Error::invalid(format!(
                    "{text:?} is no DE-9IM matrix: write nine of F, 0, 1 and 2"
                ))
            })
    }
}
