//! Testing a predicate on exact shapes.

use arrow::array::{Array, BooleanArray};

use super::evidence::Evidence;
use super::relate::{Pair, on_sphere, relate, with_empty};
use super::verdict::Fact;
use super::{MatrixSet, Predicate, ogc};
use crate::Result;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::shape::Content;
use crate::geometry::{Shape, ShapeReader, Space, sphere};

/// Tests each row. A column of one value stands for all rows, and NULL gives NULL.
pub fn holds_for_arrays(
    predicate: &Predicate,
    a: &dyn Array,
    b: &dyn Array,
    rows: usize,
) -> Result<BooleanArray> {
    let (mut a, mut b) = (ShapeReader::new(a)?, ShapeReader::new(b)?);
    let mut values = BooleanArray::builder(rows);
    for row in 0..rows {
        match (a.get(row)?, b.get(row)?) {
            (Some(a), Some(b)) => values.append_value(predicate.holds(a, b)?),
            _ => values.append_null(),
        }
    }
    Ok(values.finish())
}

impl Predicate {
    /// Finds only as much of the matrix as decides the predicate, and shares it among the terms.
    #[inline]
    pub fn holds(&self, a: &Shape, b: &Shape) -> Result<bool> {
        a.must_match(b)?;
        match self {
            Self::Matrices(set) => set.holds(a, b, &mut None),
            _ => {
                let mut evidence = None;
                self.evaluate(a, b, &mut |set| set.holds(a, b, &mut evidence))
            }
        }
    }

    /// The same answer as [`Predicate::holds`], from a whole matrix for each term.
    pub fn holds_by_full_matrix(&self, a: &Shape, b: &Shape) -> Result<bool> {
        a.must_match(b)?;
        let has_matrix = a.space() == Space::Plane;
        self.evaluate(a, b, &mut |set| match has_matrix {
            true => set
                .of_collapsed(a, b)
                .map_or_else(|| Ok(set.contains(relate(a, b)?)), Ok),
            false => set.holds(a, b, &mut None),
        })
    }

    /// Fails as [`Predicate::holds`] would if it is not implemented in this space, so that a query
    /// can be refused whatever its rows.
    pub fn must_be_implemented(&self, space: Space) -> Result<()> {
        match self {
            Self::Matrices(set) if space == Space::Sphere && !set.ignores_boundaries() => {
                Err(on_sphere())
            }
            Self::And(terms) | Self::Or(terms) => terms
                .iter()
                .try_for_each(|term| term.must_be_implemented(space)),
            Self::Not(inner) => inner.must_be_implemented(space),
            _ => Ok(()),
        }
    }

    fn evaluate(
        &self,
        a: &Shape,
        b: &Shape,
        test: &mut impl FnMut(&MatrixSet) -> Result<bool>,
    ) -> Result<bool> {
        Ok(match self {
            Self::Matrices(set) => test(set)?,
            Self::Within(distance) => {
                distance.greatest() >= 0.0 && a.is_within(b, distance.greatest())
            }
            Self::BoxesIntersect => a.bbox().intersects(&b.bbox()),
            Self::StoredBoxesIntersect => a
                .bbox()
                .rounded_outward()
                .intersects(&b.bbox().rounded_outward()),
            Self::Not(inner) => !inner.evaluate(a, b, test)?,
            Self::And(terms) | Self::Or(terms) => {
                let decisive = matches!(self, Self::Or(_));
                for term in terms {
                    if term.evaluate(a, b, test)? == decisive {
                        return Ok(decisive);
                    }
                }
                !decisive
            }
        })
    }
}

impl MatrixSet {
    #[inline]
    fn holds(&self, a: &Shape, b: &Shape, evidence: &mut Option<Evidence>) -> Result<bool> {
        if let Some(value) = self.of_collapsed(a, b) {
            return Ok(value);
        }
        let fact = match (&a.content, &b.content) {
            _ if a.space() == Space::Sphere => return self.holds_on_sphere(a, b),
            (Content::Point(a), Content::Point(b)) => Some(if a == b {
                Fact::CoversBothWays
            } else {
                Fact::Disjoint
            }),
            (Content::Paths(paths), &Content::Point(point)) => {
                Some(point_fact(a, paths.locate(point, Fill::NonZero), true))
            }
            (&Content::Point(point), Content::Paths(paths)) => {
                Some(point_fact(b, paths.locate(point, Fill::NonZero), false))
            }
            _ => None,
        };
        match fact.and_then(|fact| self.given(fact)) {
            Some(value) => Ok(value),
            None => self.holds_by_evidence(a, b, evidence),
        }
    }

    /// A line of no length has the matrix of a point. But equality also asks for the same dimension,
    /// which goes by a shape's type.
    #[inline]
    fn of_collapsed(&self, a: &Shape, b: &Shape) -> Option<bool> {
        let equals = (a.is_collapsed != b.is_collapsed).then(|| ogc("st_equals"))??;
        (*self == equals)
            .then_some(false)
            .or((*self == equals.not()).then_some(true))
    }

    fn holds_by_evidence(
        &self,
        a: &Shape,
        b: &Shape,
        evidence: &mut Option<Evidence>,
    ) -> Result<bool> {
        let (Some(first), Some(second)) = (a.paths(), b.paths()) else {
            return Ok(self.contains(with_empty(a, b)));
        };
        if first.mixed || second.mixed {
            let fact = if a.is_within(b, 0.0) {
                Fact::Intersect
            } else {
                Fact::Disjoint
            };
            return self
                .given(fact)
                .map_or_else(|| Ok(self.contains(relate(a, b)?)), Ok);
        }
        let evidence =
            evidence.get_or_insert_with(|| Evidence::new(first.dimension, second.dimension));
        evidence.wanted = Some(self.rows_in(evidence.table));
        if evidence.verdict().is_none() {
            Pair {
                shapes: [&first, &second],
                evidence,
            }
            .decide();
        }
        Ok(evidence.verdict() == Some(true))
    }

    fn holds_on_sphere(&self, a: &Shape, b: &Shape) -> Result<bool> {
        if !self.ignores_boundaries() {
            return Err(on_sphere());
        }
        if a.is_empty() || b.is_empty() {
            return Ok(self.contains(with_empty(a, b)));
        }
        let fact = if !a.bbox().intersects(&b.bbox()) || !a.is_within(b, 0.0) {
            Fact::Disjoint
        } else if self.given(Fact::Intersect).is_some() {
            Fact::Intersect
        } else {
            let covers = |outer: &Shape, inner: &Shape| {
                outer.dimension() >= inner.dimension() && sphere::covers(outer, inner)
            };
            match (covers(a, b), covers(b, a)) {
                (true, true) => Fact::CoversBothWays,
                (true, false) => Fact::CoversOnly,
                (false, true) => Fact::CoveredOnly,
                (false, false) => Fact::CoversNeitherWay,
            }
        };
        self.given(fact).ok_or_else(on_sphere)
    }
}

#[inline]
fn point_fact(shape: &Shape, location: Location, shape_first: bool) -> Fact {
    match location {
        _ if shape.planar_area().is_some() => Fact::of_point(location, shape_first),
        Location::Exterior => Fact::Disjoint,
        _ => Fact::Intersect,
    }
}
