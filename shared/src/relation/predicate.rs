//! Conditions on two shapes, and their algebra.

use std::fmt;
use std::hash::{Hash, Hasher};

use itertools::Itertools;

use super::MatrixSet;
use super::named::{BASIC, name_of};

/// A two-valued test on two shapes that are not NULL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Predicate {
    Matrices(MatrixSet),
    /// As `ST_DWithin`. It is false if either shape is empty.
    Within(Distance),
    /// The exact boxes intersect.
    BoxesIntersect,
    /// `&&`: the boxes intersect once rounded outward to 32 bits, as PostGIS stores them.
    StoredBoxesIntersect,
    And(Vec<Predicate>),
    Or(Vec<Predicate>),
    Not(Box<Predicate>),
}

/// Distances up to `limit`, which is itself left out if `strict`.
#[derive(Clone, Copy, Debug)]
pub struct Distance {
    pub limit: f64,
    pub strict: bool,
}

impl Distance {
    /// The greatest distance that passes. As in SQL, NaN lies above every number.
    #[inline]
    pub(super) fn greatest(self) -> f64 {
        match self.limit {
            limit if limit.is_nan() => f64::INFINITY,
            limit if self.strict => limit.next_down() + 0.0,
            limit => limit + 0.0,
        }
    }
}

impl PartialEq for Distance {
    fn eq(&self, other: &Self) -> bool {
        self.greatest() == other.greatest()
    }
}

impl Eq for Distance {}

impl Hash for Distance {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.greatest().to_bits().hash(state);
    }
}

impl Predicate {
    /// Sets fold into one, and a term that another implies is dropped.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        Self::join([self, other], true)
    }

    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self::join([self, other], false)
    }

    /// The negation, pushed down to the distances and boxes.
    #[must_use]
    #[expect(
        clippy::should_implement_trait,
        reason = "it reads as `and` and `or` do"
    )]
    pub fn not(self) -> Self {
        match self {
            Self::Matrices(set) => Self::Matrices(set.not()),
            Self::And(terms) => Self::join(terms.into_iter().map(Self::not), false),
            Self::Or(terms) => Self::join(terms.into_iter().map(Self::not), true),
            Self::Not(inner) => *inner,
            other => Self::Not(Box::new(other)),
        }
    }

    /// The same test with its arguments exchanged.
    #[must_use]
    pub fn converse(&self) -> Self {
        match self {
            Self::Matrices(set) => Self::Matrices(set.converse()),
            Self::And(terms) => Self::And(terms.iter().map(Self::converse).collect()),
            Self::Or(terms) => Self::Or(terms.iter().map(Self::converse).collect()),
            Self::Not(inner) => Self::Not(Box::new(inner.converse())),
            symmetric => symmetric.clone(),
        }
    }

    /// The matrices of all the pairs for which it holds, and perhaps more.
    pub fn may(&self) -> MatrixSet {
        self.bound(true)
    }

    /// Matrices for all of whose pairs it holds.
    pub fn must(&self) -> MatrixSet {
        self.bound(false)
    }

    fn bound(&self, upper: bool) -> MatrixSet {
        match self {
            Self::Matrices(set) => set.clone(),
            Self::Within(distance) if distance.greatest() < 0.0 => MatrixSet::none(),
            Self::And(terms) => terms
                .iter()
                .fold(MatrixSet::all(), |set, term| set.and(&term.bound(upper))),
            Self::Or(terms) => terms
                .iter()
                .fold(MatrixSet::none(), |set, term| set.or(&term.bound(upper))),
            Self::Not(inner) => inner.bound(!upper).not(),
            Self::Within(distance) if distance.greatest() == 0.0 => {
                MatrixSet::new(BASIC.intersects)
            }
            _ if upper => MatrixSet::non_empty(),
            _ => MatrixSet::new(BASIC.intersects),
        }
    }

    /// Whether `other` holds wherever this does. It may miss an implication, but invents none.
    pub fn implies(&self, other: &Self) -> bool {
        let by_form = match (self, other) {
            (Self::Within(near), Self::Within(far)) => near.greatest() <= far.greatest(),
            (Self::BoxesIntersect, Self::StoredBoxesIntersect) => true,
            (Self::Not(ours), Self::Not(theirs)) => theirs.implies(ours),
            (Self::Or(terms), _) => terms.iter().all(|term| term.implies(other)),
            (_, Self::And(terms)) => terms.iter().all(|term| self.implies(term)),
            (Self::And(terms), _) => terms.iter().any(|term| term.implies(other)),
            (_, Self::Or(terms)) => terms.iter().any(|term| self.implies(term)),
            _ => false,
        };
        by_form || self == other || self.may().is_subset(&other.must())
    }

    /// The conjunction of the operands if `all`, and else their disjunction.
    fn join(operands: impl IntoIterator<Item = Self>, all: bool) -> Self {
        let constant = |value| {
            Self::Matrices(if value {
                MatrixSet::all()
            } else {
                MatrixSet::none()
            })
        };
        let needless = |term: &Self, beside: &Self| {
            if all {
                beside.implies(term)
            } else {
                term.implies(beside)
            }
        };
        let mut set = if all {
            MatrixSet::all()
        } else {
            MatrixSet::none()
        };
        let mut others = vec![];
        for operand in operands {
            let flat = match (operand, all) {
                (Self::And(terms), true) | (Self::Or(terms), false) => terms,
                (single, _) => vec![single],
            };
            for term in flat {
                match term {
                    Self::Matrices(next) => set = if all { set.and(&next) } else { set.or(&next) },
                    other => others.push(other),
                }
            }
        }
        let mut terms = vec![Self::Matrices(set)];
        for term in others {
            let opposite = term.clone().not();
            if terms.iter().any(|kept| needless(&opposite, kept)) {
                return constant(!all);
            }
            if !terms.iter().any(|kept| needless(&term, kept)) {
                terms.retain(|kept| !needless(kept, &term));
                terms.push(term);
            }
        }
        let joined = match <[Self; 1]>::try_from(terms) {
            Ok([only]) => only,
            Err(terms) if all => Self::And(terms),
            Err(terms) => Self::Or(terms),
        };
        let may = joined.may();
        if may == joined.must() {
            Self::Matrices(may)
        } else {
            joined
        }
    }
}

/// A name that can stand before `(a, b)`.
impl fmt::Display for Predicate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Matrices(set) if set.is_empty() => f.write_str("never"),
            Self::Matrices(set) if set.is_all() => f.write_str("always"),
            Self::Matrices(set) => match (name_of(set), name_of(&set.not())) {
                (Some(name), _) => f.write_str(name),
                (_, Some(name)) => write!(f, "not {name}"),
                _ => write!(f, "relate[{}]", set.patterns().join(" ")),
            },
            Self::Within(Distance {
                limit,
                strict: true,
            }) => write!(f, "distance[< {limit}]"),
            Self::Within(Distance {
                limit,
                strict: false,
            }) => write!(f, "distance[<= {limit}]"),
            Self::BoxesIntersect => f.write_str("mbr_intersect"),
            Self::StoredBoxesIntersect => f.write_str("&&"),
            Self::And(terms) => write!(f, "({})", terms.iter().format(" and ")),
            Self::Or(terms) => write!(f, "({})", terms.iter().format(" or ")),
            Self::Not(inner) => write!(f, "not {inner}"),
        }
    }
}
