//! `tighten_filter`, for limits on a measure that the query has wrapped in arithmetic or an overlay.
//!
//! ```text
//! st_distance(a, b) / 1000 < 5                         =>  st_distance(a, b) <= 5000
//! st_area(st_intersection(a, b)) / st_area(a) > 0.5    =>  mbr_intersect(a, b)
//! ```

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, lit};
use geofed_logical::expr::number;
use geofed_logical::function::LibraryFunction;
use geofed_logical::{constant, srid};
use geofed_shared::function::{Call, Meaning};
use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::relation::Predicate;
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

use super::{Reasoner, Related};

/// A degree of latitude at the equator on WGS 84. No degree of arc is shorter there, or on any other spheroid.
const METRES_PER_DEGREE: f64 = 110_574.4;

/// The parts of `value operator number`, written either way round.
fn compared(conjunct: &Expr) -> Option<(&Expr, Operator, f64)> {
    let Expr::BinaryExpr(binary) = conjunct else {
        return None;
    };
    match number(&binary.right) {
        Some(limit) => Some((&binary.left, binary.op, limit)),
        None => Some((&binary.right, binary.op.swap()?, number(&binary.left)?)),
    }
}

/// The arguments, if it is a call of a function with that meaning.
fn arguments(expr: &Expr, meaning: Meaning) -> Option<&[Expr]> {
    let (properties, arguments) = LibraryFunction::properties(expr)?;
    (properties.meaning == Some(meaning)).then_some(arguments)
}

/// The float that is multiplied or divided by positive constants, and what that multiplies it by.
fn unscaled(value: &Expr) -> (&Expr, f64) {
    let positive = |factor: &Expr| number(factor).filter(|own| own.is_normal() && *own > 0.0);
    let scaled = match LibraryFunction::of(value) {
        Some((call, [a, b])) if call.returns == Type::Float8 => match call.function.name {
            "*" => (positive(b).map(|by| (a, by))).or(positive(a).map(|by| (b, by))),
            "/" => positive(b).map(|by| (a, by.recip())),
            _ => None,
        },
        _ => None,
    };
    scaled.map_or((value, 1.0), |(inner, by)| {
        let (inner, factor) = unscaled(inner);
        (inner, factor * by)
    })
}

impl Reasoner<'_> {
    /// Two shapes, and a distance that they must be within.
    pub(super) fn scaled_limit(&self, conjunct: &Expr) -> Option<([Expr; 2], f64)> {
        let (value, Operator::Lt | Operator::LtEq | Operator::Eq, limit) = compared(conjunct)?
        else {
            return None;
        };
        let (measure, factor) = unscaled(value);
        let (call, arguments) = LibraryFunction::of(measure)?;
        match (call.function.properties.meaning?, arguments) {
            (Meaning::Distance { .. } | Meaning::AtLeastDistance, [a, b, ..]) => {
                Some(([a.clone(), b.clone()], limit / factor))
            }
            (Meaning::DistanceOnSurface, [a, b, surface]) => {
                let point = |y| Bbox::point(0.0, y).to_ewkb(Srid::WGS84);
                let [from, to] = [0.0, 1.0].map(|y| lit(ScalarValue::LargeBinary(Some(point(y)))));
                let degree =
                    LibraryFunction::expr(Call::clone(call), vec![from, to, surface.clone()]);
                constant::value(surface)?;
                let size = number(&lit(constant::evaluate(&degree).ok()?))? / METRES_PER_DEGREE;
                // Within a degree of the equator, a very flat spheroid's radius grows by a thousandth.
                let metres = limit / factor / size * 1.001;
                (size > 0.0).then_some(([self.on_globe(a)?, self.on_globe(b)?], metres))
            }
            _ => None,
        }
    }

    /// As geography, if it is known to be on WGS 84.
    fn on_globe(&self, shape: &Expr) -> Option<Expr> {
        let input = &self.inputs[self.inputs.of(shape).iter().next().unwrap_or(0)];
        (srid::of_expr(shape, &input.schema, &input.srids)? == Srid::WGS84).then_some(())?;
        let from = Type::of(&shape.get_type(self.inputs.schema()).ok()?);
        let cast = Call::cast(&from, &Type::Geography, Zone::utc()).ok()?;
        let cast = LibraryFunction::expr(cast, vec![shape.clone()]);
        match constant::value(shape) {
            Some(_) => constant::evaluate(&cast).ok().map(lit),
            None => Some(cast),
        }
    }

    /// That two boxes meet, if the conjunct holds only where the intersection of their shapes is not empty.
    pub(super) fn overlap(&self, conjunct: &Expr) -> Option<Related> {
        let shape = match conjunct {
            Expr::Not(test) => arguments(test, Meaning::IsEmpty)?.first()?,
            _ => {
                let (value, operator, limit) = compared(conjunct)?;
                let holds_for_zero = match operator {
                    Operator::Gt => 0.0 > limit,
                    Operator::GtEq => 0.0 >= limit,
                    Operator::NotEq => 0.0 != limit,
                    _ => true,
                };
                measured(value).filter(|_| !holds_for_zero)?
            }
        };
        let [a, b] = arguments(unconverted(shape), Meaning::Intersection)? else {
            return None;
        };
        (self.inputs.space(a) == Some(Space::Plane))
            .then(|| Related::new(a, Predicate::BoxesIntersect, b))
    }
}

/// The shape whose being empty makes `value` 0: that of a size, or of one size's share of another.
fn measured(value: &Expr) -> Option<&Expr> {
    let (value, _) = unscaled(value);
    match LibraryFunction::of(value)? {
        (call, [part, whole]) if call.function.name == "/" => {
            arguments(unscaled(whole).0, Meaning::Size).and(measured(part))
        }
        _ => arguments(value, Meaning::Size)?.first(),
    }
}

fn unconverted(shape: &Expr) -> &Expr {
    match LibraryFunction::properties(shape) {
        Some((properties, [inner, ..])) if properties.is_conversion => unconverted(inner),
        _ => shape,
    }
}
