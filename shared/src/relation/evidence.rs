//! What is known so far of a pair's matrix: the candidates that no finding has ruled out.
//!
//! Two shapes of given dimensions can have under 200 matrices, so recording a finding and asking
//! whether the relation is decided are a few operations on three words. Since only possible
//! matrices are candidates, cells that follow from others need no work, and an invalid polygon
//! still gets a matrix that the planner's reasoning holds for.

use std::ops::ControlFlow;
use std::sync::OnceLock;

use super::bits::Bits;
use super::matrix::Matrix;
use super::possible::{Members, POSSIBLE};
use crate::geometry::Dimension;
use crate::geometry::index::stop_if;
use crate::geometry::locate::Location;

/// A subset of the rows of a [`Table`].
pub(super) type Candidates = Bits<3>;

/// The matrices of two shapes of given dimensions.
pub(super) struct Table {
    pub number: usize,
    pub members: Members,
    /// Positions among all possible matrices. Each comes before any that is greater in every cell,
    /// and the disjoint ones come first.
    rows: Vec<usize>,
    all: Candidates,
    /// For each cell and dimension, the rows that have at least that there.
    at_least: [[Candidates; 3]; 9],
}

impl Table {
    #[inline]
    pub(super) fn of(first: Dimension, second: Dimension) -> &'static Self {
        static TABLES: [OnceLock<Table>; 9] = [const { OnceLock::new() }; 9];
        let number = 3 * first as usize + second as usize;
        TABLES[number]
            .get_or_init(|| Self::new(number, POSSIBLE.of_uniform(Some(first), Some(second))))
    }

    fn new(number: usize, members: Members) -> Self {
        let matrix = |position: usize| POSSIBLE.matrices[position];
        let mut rows: Vec<usize> = members.iter().collect();
        rows.sort_by_key(|&position| matrix(position).intersects());
        let at_least = std::array::from_fn(|cell| {
            [Dimension::Point, Dimension::Line, Dimension::Area].map(|dimension| {
                (0..rows.len())
                    .filter(|&row| matrix(rows[row]).0[cell] >= Some(dimension))
                    .collect()
            })
        });
        Self {
            number,
            members,
            all: (0..rows.len()).collect(),
            rows,
            at_least,
        }
    }

    pub(super) fn rows_among(&self, members: &Members) -> Candidates {
        self.all
            .iter()
            .filter(|&row| members.contains(self.rows[row]))
            .collect()
    }
}

pub(super) struct Evidence {
    pub table: &'static Table,
    candidates: Candidates,
    /// The rows for which the relation in question holds, or `None` if the matrix is wanted.
    pub wanted: Option<Candidates>,
    /// Whether the search ran to its end, so that the least candidate is the matrix.
    pub complete: bool,
}

impl Evidence {
    #[inline]
    pub(super) fn new(first: Dimension, second: Dimension) -> Self {
        let table = Table::of(first, second);
        Self {
            table,
            candidates: table.all,
            wanted: None,
            complete: false,
        }
    }

    /// Records that these parts of the first and second shape share a set of this dimension.
    /// It breaks once the relation is decided.
    #[inline]
    pub(super) fn found(&mut self, [a, b]: [Location; 2], shared: Dimension) -> ControlFlow<()> {
        let left =
            self.candidates & self.table.at_least[3 * a as usize + b as usize][shared as usize];
        if left == self.candidates || left == Candidates::NONE {
            return ControlFlow::Continue(());
        }
        self.candidates = left;
        stop_if(self.verdict().is_some())
    }

    #[inline]
    pub(super) fn verdict(&self) -> Option<bool> {
        let wanted = self.wanted?;
        if self.complete {
            Some(wanted.contains(self.least()))
        } else {
            wanted.decides(&self.candidates)
        }
    }

    pub(super) fn matrix(&self) -> Matrix {
        POSSIBLE.matrices[self.table.rows[self.least()]]
    }

    fn least(&self) -> usize {
        self.candidates.iter().next().unwrap_or(0)
    }
}
