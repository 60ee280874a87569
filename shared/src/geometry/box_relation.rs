//! The conditions on two boxes by which a filter drops pairs.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Bbox;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BoxRelation {
    Intersects,
    Contains,
    Within,
    Equals,
}

impl BoxRelation {
    #[must_use]
    pub fn converse(self) -> Self {
        match self {
            Self::Contains => Self::Within,
            Self::Within => Self::Contains,
            symmetric => symmetric,
        }
    }

    /// Whether the exact boxes can stand in this relation, given boxes that a database may have
    /// rounded outward to 32 bits. It never holds for an empty box.
    #[inline]
    pub fn may_hold(self, a: &Bbox, b: &Bbox) -> bool {
        a.intersects(b)
            && match self {
                Self::Intersects => true,
                Self::Contains => may_contain(a, b),
                Self::Within => may_contain(b, a),
                Self::Equals => may_contain(a, b) && may_contain(b, a),
            }
    }
}

/// Shrinks `inner` by the most that rounding can have grown it. SQLite's R-tree is the coarsest,
/// at up to three 32-bit steps.
#[inline]
fn may_contain(outer: &Bbox, inner: &Bbox) -> bool {
    let lowered = |bound: f64| {
        let bound = bound.min(f32::MAX.into());
        bound - bound.abs() * f64::from(4.0 * f32::EPSILON) - f64::from(f32::MIN_POSITIVE)
    };
    outer.contains(&Bbox::new(
        -lowered(-inner.min_x),
        -lowered(-inner.min_y),
        lowered(inner.max_x),
        lowered(inner.max_y),
    ))
}

impl fmt::Display for BoxRelation {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Intersects => "intersects",
            Self::Contains => "contains",
            Self::Within => "within",
            Self::Equals => "equals",
        })
    }
}
