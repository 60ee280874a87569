//! `tighten_filter`, for conditions that are no relation but imply one that has a filter.
//!
//! ```text
//! st_hausdorffdistance(a, b) < 5   =>  also distance[<= 5](a, b)
//! st_dwithin(a, b, a.radius)       =>  also mbr_intersect(reach(a, a.radius), b)
//! a @ b                            =>  also a && b
//! ```

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, Operator, cast, lit};
use geofed_logical::constant::value_or_failure;
use geofed_logical::expr::{number, shape};
use geofed_logical::function::LibraryFunction;
use geofed_logical::marker::Marker;
use geofed_shared::function::{Meaning, Side};
use geofed_shared::geometry::{Bbox, GEOMETRY, Space, ewkb};
use geofed_shared::relation::{Distance, Predicate, ogc};

use super::tighten::compared_measure;
use super::{Reasoner, Related};
use crate::settings::Technique;

/// A limit on a distance grows by this factor: for rounding in the plane, and on the globe because
/// a sphere and a spheroid differ.
fn slack(space: Space) -> f64 {
    match space {
        Space::Plane => 1.0 + 1e-9,
        Space::Sphere => 1.011,
    }
}

impl Reasoner<'_> {
    pub(super) fn implied(&self, conjunct: &Expr) -> Result<Option<Expr>> {
        use Meaning::{
            AtLeastDistance, BoxDistance, BoxesMeet, FullyWithin, Toward, WithinDistance,
        };
        let called = LibraryFunction::properties(conjunct)
            .and_then(|(own, arguments)| Some((own.meaning?, arguments)));
        let limited = compared_measure(conjunct).filter(|(.., operator, _)| {
            matches!(operator, Operator::Lt | Operator::LtEq | Operator::Eq)
        });
        let related = match (called, limited) {
            _ if Related::of(conjunct).is_some() => None,
            (Some((WithinDistance | FullyWithin, [a, b, limit, ..])), _)
            | (_, Some((Meaning::Distance { .. } | AtLeastDistance, [a, b, ..], _, limit))) => {
                self.within(a, b, limit)?
            }
            (_, Some((BoxDistance, [a, b], _, limit))) => self.boxes_within(a, b, limit)?,
            (Some((BoxesMeet, [a, b])), _) => ogc("st_equals").map(|equal| {
                Related::new(
                    a,
                    Predicate::StoredBoxesIntersect.or(Predicate::Matrices(equal)),
                    b,
                )
            }),
            (Some((Toward(side), [a, b])), _) => toward(a, side, b),
            _ => match self.scaled_limit(conjunct) {
                Some(([a, b], limit)) => self.within(&a, &b, &lit(limit))?,
                None => self.overlap(conjunct),
            },
        };
        Ok(related
            .filter(|_| {
                self.settings.fire(Technique::TightenFilter) || self.inputs.is_guarded(conjunct)
            })
            .map(Related::into_expr))
    }

    /// A limit that differs by row still filters: by the box within reach of that row's shape.
    fn within(&self, a: &Expr, b: &Expr, limit: &Expr) -> Result<Option<Related>> {
        let Some(space) = self.inputs.space(a) else {
            return Ok(None);
        };
        if let Some(limit) = number(limit) {
            let distance = Distance {
                limit: limit * slack(space),
                strict: false,
            };
            return Ok((limit >= 0.0).then(|| Related::new(a, Predicate::Within(distance), b)));
        }
        let Some((own, other)) = self
            .with_limit(a, b, limit)
            .filter(|(own, other)| (self.inputs.of(own) | self.inputs.of(other)).len() == 2)
        else {
            return Ok(None);
        };
        let bounds = match space {
            Space::Plane => LibraryFunction::of_shape("st_envelope", own.clone(), &GEOMETRY)?,
            Space::Sphere => own.clone(),
        };
        let reach = Marker::Reach.call(vec![
            bounds,
            cast(limit.clone(), DataType::Float64) * lit(slack(space)),
        ]);
        Ok(Some(Related::new(&reach, Predicate::BoxesIntersect, other)))
    }

    /// The shape of the same input as the limit, and the other one.
    fn with_limit<'e>(
        &self,
        a: &'e Expr,
        b: &'e Expr,
        limit: &Expr,
    ) -> Option<(&'e Expr, &'e Expr)> {
        [(a, b), (b, a)]
            .into_iter()
            .find(|(own, _)| self.inputs.of(limit).is_subset(self.inputs.of(own)))
    }

    /// An empty shape has the greatest distance, which only a huge limit lets pass.
    fn boxes_within(&self, a: &Expr, b: &Expr, limit: &Expr) -> Result<Option<Related>> {
        let Some(limit) = number(limit).filter(|limit| *limit < 1e30) else {
            return Ok(None);
        };
        let (own, other) = if shape(a).is_some() { (a, b) } else { (b, a) };
        let stored = LibraryFunction::of_shape("st_boundingdiagonal", own.clone(), &GEOMETRY)?;
        let reach = Marker::Reach.call(vec![stored, lit(limit * slack(Space::Plane))]);
        let reach = if shape(own).is_some() {
            value_or_failure(&reach)?
        } else {
            reach
        };
        Ok(Some(Related::new(
            other,
            Predicate::StoredBoxesIntersect,
            &reach,
        )))
    }
}

/// The half of the plane that a shape must meet, if the other one is constant.
fn toward(a: &Expr, side: Side, b: &Expr) -> Option<Related> {
    let (varying, constant, is_first) = shape(b)
        .map(|constant| (a, constant, true))
        .or(shape(a).map(|constant| (b, constant, false)))?;
    let (own, all) = (
        ewkb::bbox(constant, Space::Plane).ok()?.rounded_outward(),
        Bbox::EVERYTHING,
    );
    let half = match (side, is_first) {
        _ if own.is_empty() => return None,
        (Side::West, true) | (Side::East, false) => Bbox {
            max_x: own.max_x,
            ..all
        },
        (Side::East, true) | (Side::West, false) => Bbox {
            min_x: own.min_x,
            ..all
        },
        (Side::South, true) | (Side::North, false) => Bbox {
            max_y: own.max_y,
            ..all
        },
        (Side::North, true) | (Side::South, false) => Bbox {
            min_y: own.min_y,
            ..all
        },
    };
    let window = ScalarValue::LargeBinary(Some(half.to_ewkb(ewkb::srid(constant).ok()?)));
    Some(Related::new(
        varying,
        Predicate::StoredBoxesIntersect,
        &lit(window),
    ))
}
