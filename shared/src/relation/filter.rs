//! What boxes can say about a predicate: the condition that they must meet, and the pairs that
//! they settle without the exact shapes.

use serde::{Deserialize, Serialize};

use super::Predicate;
use super::named::{BASIC, Basic};
use super::possible::POSSIBLE;
use super::verdict::Fact;
use crate::geometry::locate::Location;
use crate::geometry::shape::Content;
use crate::geometry::{Bbox, BoxRelation, Shape, Space};

/// A condition on boxes that every pair of non-empty shapes meets if the predicate holds for it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BoxFilter {
    /// Of the first shape's box to the second's.
    pub relation: BoxRelation,
    /// How far apart the boxes may be. It is above zero only with `Intersects`.
    pub distance: f64,
    /// Whether the predicate can hold with an empty shape. Such pairs bypass the filter.
    pub admits_empty: bool,
    /// Whether the boxes may be apart by a 32-bit rounding, as for `&&`. Only with `Intersects`.
    pub rounded: bool,
}

impl BoxFilter {
    /// The box to compare by `relation` in place of either shape's own.
    #[inline]
    pub fn window(&self, bbox: &Bbox, space: Space) -> Bbox {
        let window = if self.distance > 0.0 {
            bbox.reach(self.distance, space)
        } else {
            *bbox
        };
        match self.rounded {
            // The second rounding stands in for that of the other box.
            true => window
                .rounded_outward()
                .grow(f64::MIN_POSITIVE, f64::MIN_POSITIVE)
                .rounded_outward(),
            false => window,
        }
    }
}

/// What is known of a shape: a box around it, and one in its interior, which may be empty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Approximation {
    pub outer: Bbox,
    pub inner: Bbox,
}

impl Predicate {
    /// The tightest box condition that it implies, or `None` if it can hold for shapes far apart.
    pub fn box_filter(&self) -> Option<BoxFilter> {
        let Basic {
            covers, covered_by, ..
        } = *BASIC;
        let (distance, rounded) = self.farthest(true)?;
        let may = *self.may().members();
        let non_empty = may & POSSIBLE.non_empty();
        let relation = match (
            non_empty.is_subset(&covers),
            non_empty.is_subset(&covered_by),
        ) {
            (true, true) => BoxRelation::Equals,
            (true, false) => BoxRelation::Contains,
            (false, true) => BoxRelation::Within,
            (false, false) => BoxRelation::Intersects,
        };
        Some(BoxFilter {
            relation,
            distance,
            admits_empty: may != non_empty,
            rounded,
        })
    }

    /// A distance, and its value for all non-empty shapes whose boxes are further apart than that.
    pub fn when_apart(&self) -> Option<(f64, bool)> {
        [false, true]
            .into_iter()
            .find_map(|value| match self.farthest(!value)? {
                (distance, false) => Some((distance, value)),
                (_, true) => None,
            })
    }

    /// How far apart the boxes of non-empty shapes can be if it has this value, and whether a
    /// rounding comes on top.
    fn farthest(&self, value: bool) -> Option<(f64, bool)> {
        let cases = if value { self.may() } else { self.must().not() };
        if cases.given(Fact::Disjoint) == Some(false) {
            return Some((0.0, false));
        }
        match (self, value) {
            (Self::Within(distance), true) => Some((distance.greatest(), false)),
            (Self::BoxesIntersect, true) => Some((0.0, false)),
            (Self::StoredBoxesIntersect, true) => Some((0.0, true)),
            (Self::Not(inner), _) => inner.farthest(!value),
            (Self::And(terms), true) | (Self::Or(terms), false) => {
                let limits = terms.iter().filter_map(|term| term.farthest(value));
                limits.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)))
            }
            (Self::Or(terms), true) | (Self::And(terms), false) => {
                terms
                    .iter()
                    .try_fold((0.0, false), |(distance, rounded), term| {
                        term.farthest(value)
                            .map(|next| (next.0.max(distance), next.1 || rounded))
                    })
            }
            _ => None,
        }
    }

    /// Its value for two shapes, if their approximations decide it.
    pub fn settle_by_inner_boxes(&self, a: Approximation, b: Approximation) -> Option<bool> {
        let fact = if a.outer.is_empty() || b.outer.is_empty() {
            return None;
        } else if !a.outer.intersects(&b.outer) {
            Fact::Disjoint
        } else if a.inner.contains(&b.outer) {
            Fact::Surrounds
        } else if b.inner.contains(&a.outer) {
            Fact::Surrounded
        } else if a.inner.intersects(&b.inner) {
            Fact::InteriorsMeet
        } else {
            return None;
        };
        self.settle(fact, [&a.outer, &b.outer], &|_| false)
    }

    /// Its value for `a` and any non-empty shape in the box `b`, if that box lies wholly in the
    /// interior of `a`, or wholly off it.
    pub fn settle_by_box(&self, a: &Shape, b: &Bbox) -> Option<bool> {
        if a.is_empty() || b.is_empty() {
            return None;
        }
        let locate = |bbox: &Bbox| match &a.content {
            _ if !a.bbox().intersects(bbox) => Some(Location::Exterior),
            Content::Paths(paths) if a.space() == Space::Plane => paths.locate_box(bbox),
            _ => None,
        };
        let fact = match locate(b)? {
            Location::Exterior => Fact::Disjoint,
            Location::Interior if a.planar_area().is_some() => Fact::Surrounds,
            _ => Fact::Intersect,
        };
        let beyond = |limit| locate(&b.reach(limit, a.space())) == Some(Location::Exterior);
        self.settle(fact, [&a.bbox(), b], &beyond)
    }

    /// `beyond` says whether the shapes are known to be further apart than a distance.
    fn settle(&self, fact: Fact, outer: [&Bbox; 2], beyond: &dyn Fn(f64) -> bool) -> Option<bool> {
        let unanimous = |terms: &[Self], decisive: bool| {
            let mut value = Some(!decisive);
            for term in terms {
                match term.settle(fact, outer, beyond) {
                    Some(found) if found == decisive => return Some(decisive),
                    Some(_) => {}
                    None => value = None,
                }
            }
            value
        };
        let apart = |[a, b]: [Bbox; 2]| (!a.intersects(&b)).then_some(false);
        match self {
            Self::Matrices(set) => set.given(fact),
            Self::And(terms) => unanimous(terms, false),
            Self::Or(terms) => unanimous(terms, true),
            Self::Not(inner) => inner.settle(fact, outer, beyond).map(|value| !value),
            Self::Within(distance) if distance.greatest() < 0.0 => Some(false),
            _ if fact != Fact::Disjoint => Some(true),
            Self::Within(distance) => beyond(distance.greatest()).then_some(false),
            Self::BoxesIntersect => apart(outer.map(|bbox| *bbox)),
            Self::StoredBoxesIntersect => apart(outer.map(Bbox::rounded_outward)),
        }
    }
}
