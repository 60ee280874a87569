//! `simplify_constants`: two conditions on one shape and two constants are compared by way of how
//! the constants lie to each other.
//!
//! ```text
//! inside(x, R1) AND inside(x, R2)   =>  inside(x, R1)   if R2 encloses R1
//!                                   =>  false           if they are apart
//! inside(x, R1) OR inside(x, R2)    =>  inside(x, R2)   if R2 encloses R1
//! ```

use arrow::array::AsArray;
use datafusion::logical_expr::Expr;
use geofed_shared::function::Call;
use geofed_shared::geometry::{Shape, Space};
use geofed_shared::relation::{Distance, MatrixSet, Predicate, ogc, relate};
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

use super::compose::composed;
use super::{Reasoner, Related};
use crate::settings::Technique;
use geofed_logical::expr::shape;

/// The triangle inequality is applied with this much to spare, for rounding.
const MARGIN: f64 = 1e-9;

/// A constant that matrices can speak of: valid, and in the plane.
pub(super) fn constant(expr: &Expr) -> Option<Shape> {
    let literal = geofed_logical::constant::value(expr)
        .filter(|value| Space::of(&value.data_type()) == Some(Space::Plane))?;
    let valid = Call::exact("st_isvalid", &[Type::Geometry], Zone::utc())
        .ok()?
        .evaluate(&[literal.to_array().ok()?], 1)
        .ok()?;
    let shape = Shape::read(shape(expr)?, Space::Plane).ok()?;
    (valid.as_boolean_opt()?.true_count() == 1 && !shape.is_empty()).then_some(shape)
}

pub(super) fn relation_between(a: &Shape, b: &Shape) -> Option<MatrixSet> {
    MatrixSet::pattern(&relate(a, b).ok()?.to_string()).ok()
}

impl Reasoner<'_> {
    /// One condition that equals the conjunction of two if `all`, or else their disjunction.
    pub(super) fn merge_by_constants(
        &self,
        first: &Related,
        second: &Related,
        all: bool,
    ) -> Option<Related> {
        if first.a != second.a || !self.settings.allows(Technique::SimplifyConstants) {
            return None;
        }
        let is_point = self
            .inputs
            .of(&first.a)
            .only()
            .is_some_and(|input| self.inputs[input].is_point(&first.a));
        let (first, second) = ((first, constant(&first.b)?), (second, constant(&second.b)?));
        for ((given, from), (asked, to)) in [(&first, &second), (&second, &first)] {
            let merged = match follows(&given.predicate, from, &asked.predicate, to, is_point) {
                Some(true) => {
                    if all {
                        (*given).clone()
                    } else {
                        (*asked).clone()
                    }
                }
                Some(false) if all => Related {
                    predicate: Predicate::Matrices(MatrixSet::none()),
                    ..(*given).clone()
                },
                _ => continue,
            };
            self.settings.fire(Technique::SimplifyConstants);
            return Some(merged);
        }
        None
    }
}

/// The value of `asked(x, to)` for every `x` with `given(x, from)`, if they all agree.
fn follows(
    given: &Predicate,
    from: &Shape,
    asked: &Predicate,
    to: &Shape,
    is_point: bool,
) -> Option<bool> {
    let between = relation_between(from, to)?;
    let implied = composed(&given.may(), &between);
    if implied.is_subset(&asked.must()) {
        return Some(true);
    } else if implied.is_disjoint(&asked.may()) {
        return Some(false);
    }
    let (intersects, covered_by) = (ogc("st_intersects")?, ogc("st_coveredby")?);
    let limit = |predicate: &Predicate| match predicate {
        Predicate::Within(distance) => Some(distance.limit),
        other => other.may().is_subset(&intersects).then_some(0.0),
    };
    let within = |limit| {
        Predicate::Within(Distance {
            limit,
            strict: false,
        })
        .holds(from, to)
        .ok()
    };
    let (near, far) = (limit(given)?, limit(asked)?);
    // Only a shape that cannot stretch from one constant to the other is ruled out by their gap.
    if (is_point || given.may().is_subset(&covered_by)) && !within((near + far) * (1.0 + MARGIN))? {
        return Some(false);
    }
    let slack = far * (1.0 - MARGIN) - near;
    let is_one_point = from.bbox().width() == 0.0 && from.bbox().height() == 0.0;
    let reaches = slack > 0.0 && (between.is_subset(&covered_by) || is_one_point && within(slack)?);
    (matches!(asked, Predicate::Within(_)) && reaches).then_some(true)
}
