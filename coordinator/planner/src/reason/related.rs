//! A predicate with its two operands: the form in which the rewrites see a spatial condition.

use datafusion::logical_expr::Expr;
use geofed_shared::relation::{Distance, MatrixSet, Predicate};

use geofed_logical::expr::{number, shape};
use geofed_logical::function::{LibraryFunction, RelationFunction};
use geofed_shared::function::Meaning;

/// It is NULL exactly where an operand is.
#[derive(Clone)]
pub(crate) struct Related {
    pub(crate) a: Expr,
    pub(crate) b: Expr,
    pub(crate) predicate: Predicate,
}

impl Related {
    /// Recognises a relation, `ST_DWithin` and `ST_Relate`. A constant operand comes second.
    pub(crate) fn of(expr: &Expr) -> Option<Self> {
        if let Some((predicate, a, b)) = RelationFunction::of(expr) {
            return Some(Self::new(a, predicate.clone(), b));
        }
        let (properties, [a, b, third]) = LibraryFunction::properties(expr)? else {
            return None;
        };
        let predicate = match properties.meaning? {
            // A negative limit is an error, which the function itself raises.
            Meaning::WithinDistance => Predicate::Within(Distance {
                limit: number(third).filter(|limit| *limit >= 0.0)?,
                strict: false,
            }),
            Meaning::Pattern => {
                Predicate::Matrices(MatrixSet::pattern(third.as_literal()?.try_as_str()??).ok()?)
            }
            _ => return None,
        };
        Some(Self::new(a, predicate, b))
    }

    pub(super) fn new(a: &Expr, predicate: Predicate, b: &Expr) -> Self {
        let (a, b) = (a.clone(), b.clone());
        match shape(&a) {
            Some(_) => Self {
                a: b,
                b: a,
                predicate: predicate.converse(),
            },
            None => Self { a, b, predicate },
        }
    }

    /// The predicate of `other` with its operands in this one's order, if they are the same two.
    pub(super) fn align(&self, other: &Self) -> Option<Predicate> {
        if self.a == other.a && self.b == other.b {
            Some(other.predicate.clone())
        } else {
            (self.a == other.b && self.b == other.a).then(|| other.predicate.converse())
        }
    }

    pub(super) fn into_expr(self) -> Expr {
        RelationFunction::expr(&self.predicate.to_string(), self.predicate, self.a, self.b)
    }
}
