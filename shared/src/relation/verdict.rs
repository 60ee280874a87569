//! What a relation makes of the facts that are cheap to find, worked out once for all its pairs.

use std::sync::OnceLock;

use super::MatrixSet;
use super::evidence::{Candidates, Table};
use super::named::{BASIC, Basic};
use super::pattern::matching;
use super::possible::{Members, POSSIBLE};
use crate::geometry::Dimension::{Area, Point};
use crate::geometry::locate::Location;

/// Something known of two shapes, neither of which is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fact {
    Disjoint,
    Intersect,
    /// Both are areas, and their interiors meet.
    InteriorsMeet,
    /// The first is an area, and the second lies in its interior.
    Surrounds,
    Surrounded,
    /// The first is an area, and the second a point on its boundary.
    PointOnRim,
    OnRim,
    /// As `Surrounds`, `Surrounded` and `Disjoint`, for an area and one point.
    PointInside,
    Inside,
    PointOutside,
    Outside,
    /// Whether each has every point of the other, for two that intersect.
    CoversBothWays,
    CoversOnly,
    CoveredOnly,
    CoversNeitherWay,
}

const FACTS: usize = Fact::CoversNeitherWay as usize + 1;

impl Fact {
    /// For an area, and a point at this location in it.
    #[inline]
    pub(super) fn of_point(location: Location, area_first: bool) -> Self {
        match (location, area_first) {
            (Location::Interior, true) => Self::PointInside,
            (Location::Boundary, true) => Self::PointOnRim,
            (Location::Exterior, true) => Self::PointOutside,
            (Location::Interior, false) => Self::Inside,
            (Location::Boundary, false) => Self::OnRim,
            (Location::Exterior, false) => Self::Outside,
        }
    }

    /// The matrices that the fact leaves open.
    fn matrices(self) -> Members {
        let Basic {
            intersects,
            covers,
            covered_by,
        } = *BASIC;
        let [first_uniform, second_uniform, _] = POSSIBLE.uniform;
        let (area_point, point_area) = (
            Table::of(Area, Point).members,
            Table::of(Point, Area).members,
        );
        match self {
            Self::Disjoint => POSSIBLE.non_empty() - intersects,
            Self::Intersect => intersects,
            Self::InteriorsMeet => Table::of(Area, Area).members & matching(b"2********"),
            Self::Surrounds => first_uniform & matching(b"T*2FF1FF2"),
            Self::Surrounded => second_uniform & matching(b"TFF*FF212"),
            Self::PointOnRim => area_point & matching(b"FF20F1FF2"),
            Self::OnRim => point_area & matching(b"F0FFFF212"),
            Self::PointInside => area_point & matching(b"0F2FF1FF2"),
            Self::Inside => point_area & matching(b"0FFFFF212"),
            Self::PointOutside => area_point - intersects,
            Self::Outside => point_area - intersects,
            Self::CoversBothWays => covers & covered_by,
            Self::CoversOnly => covers - covered_by,
            Self::CoveredOnly => covered_by - covers,
            Self::CoversNeitherWay => intersects - covers - covered_by,
        }
    }
}

#[derive(Default)]
pub(super) struct Verdicts {
    by_fact: [OnceLock<Option<bool>>; FACTS],
    by_table: [OnceLock<Candidates>; 9],
}

impl MatrixSet {
    /// Whether the relation holds, if the fact alone decides that.
    #[inline]
    pub(super) fn given(&self, fact: Fact) -> Option<bool> {
        *self.verdicts().by_fact[fact as usize]
            .get_or_init(|| self.members().decides(&fact.matrices()))
    }

    /// The rows of a table for which the relation holds.
    #[inline]
    pub(super) fn rows_in(&self, table: &Table) -> Candidates {
        *self.verdicts().by_table[table.number].get_or_init(|| table.rows_among(self.members()))
    }

    /// Whether it asks only if the shapes intersect and if one covers the other, which is all that
    /// is known on the sphere.
    pub(super) fn ignores_boundaries(&self) -> bool {
        use Fact::{CoveredOnly, CoversBothWays, CoversNeitherWay, CoversOnly, Disjoint};
        let facts = [
            Disjoint,
            CoversBothWays,
            CoversOnly,
            CoveredOnly,
            CoversNeitherWay,
        ];
        facts.into_iter().all(|fact| self.given(fact).is_some())
    }
}
