//! A topological relation, as the set of matrices for which it holds.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::matrix::{Matrix, rank};
use super::possible::{Members, POSSIBLE};
use super::verdict::Verdicts;
use crate::geometry::Dimension;

/// AND, OR and NOT are operations on its bits. One relation specialises another if it is a subset.
#[derive(Clone)]
pub struct MatrixSet(Arc<(Members, Verdicts)>);

impl MatrixSet {
    pub(super) fn new(members: Members) -> Self {
        Self(Arc::new((members, Verdicts::default())))
    }

    #[inline]
    pub(super) fn members(&self) -> &Members {
        &self.0.0
    }

    #[inline]
    pub(super) fn verdicts(&self) -> &Verdicts {
        &self.0.1
    }

    pub fn all() -> Self {
        Self::new(POSSIBLE.all)
    }

    pub fn none() -> Self {
        Self::new(Members::NONE)
    }

    /// The matrices of two shapes neither of which is empty.
    pub fn non_empty() -> Self {
        Self::new(POSSIBLE.non_empty())
    }

    /// The matrices that two columns can give, empty shapes included. `None` admits any shape.
    pub fn of_dimensions(first: Option<Dimension>, second: Option<Dimension>) -> Self {
        let possible = &*POSSIBLE;
        let column = |side: usize, declared: Option<Dimension>| match declared {
            None => possible.all,
            Some(_) => {
                let by_dimension = &possible.with_dimension[side];
                (by_dimension[0] | by_dimension[rank(declared)]) & possible.uniform[side]
            }
        };
        let pair = if first.and(second).is_some() {
            possible.uniform[2]
        } else {
            possible.all
        };
        Self::new(column(0, first) & column(1, second) & pair)
    }

    #[must_use]
    pub fn and(&self, other: &Self) -> Self {
        Self::new(*self.members() & *other.members())
    }

    #[must_use]
    pub fn or(&self, other: &Self) -> Self {
        Self::new(*self.members() | *other.members())
    }

    #[must_use]
    pub fn not(&self) -> Self {
        Self::new(POSSIBLE.all - *self.members())
    }

    /// The relation with its arguments exchanged.
    #[must_use]
    pub fn converse(&self) -> Self {
        let converses = &POSSIBLE.converses;
        Self::new(
            self.members()
                .iter()
                .map(|position| converses[position])
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        *self.members() == Members::NONE
    }

    pub(super) fn is_all(&self) -> bool {
        *self.members() == POSSIBLE.all
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.members().is_subset(other.members())
    }

    pub fn is_disjoint(&self, other: &Self) -> bool {
        self.members().is_disjoint(other.members())
    }

    pub fn contains(&self, matrix: Matrix) -> bool {
        POSSIBLE
            .position(matrix)
            .is_some_and(|position| self.members().contains(position))
    }

    pub fn len(&self) -> usize {
        self.members().len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Matrix> {
        self.members()
            .iter()
            .map(|position| POSSIBLE.matrices[position])
    }
}

impl PartialEq for MatrixSet {
    fn eq(&self, other: &Self) -> bool {
        self.members() == other.members()
    }
}

impl Eq for MatrixSet {}

impl Hash for MatrixSet {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.members().hash(state);
    }
}

impl fmt::Debug for MatrixSet {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_set().entries(self.patterns()).finish()
    }
}
