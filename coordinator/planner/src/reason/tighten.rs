//! `tighten_filter`: the strongest condition on boxes that a spatial condition implies.

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, Operator, cast};
use geofed_shared::geometry::{BoxRelation, GEOMETRY, Space};
use geofed_shared::relation::{BoxFilter, Distance, MatrixSet, Predicate, ogc};

use super::{Reasoner, Related};
use crate::settings::Technique;
use geofed_logical::expr::number;
use geofed_logical::function::LibraryFunction;
use geofed_logical::marker::Marker;
use geofed_shared::function::Meaning;

impl Reasoner<'_> {
    /// Where it `admits_empty`, that is only for a pair of two empty shapes.
    pub(crate) fn box_filter(&self, predicate: &Predicate) -> Option<BoxFilter> {
        let mut filter = predicate
            .box_filter()
            .filter(|_| self.settings.allows(Technique::Filter))?;
        if filter.admits_empty
            && !predicate
                .may()
                .is_subset(&MatrixSet::non_empty().or(&ogc("st_equals")?))
        {
            return None;
        }
        if filter.relation != BoxRelation::Intersects
            && !self.settings.fire(Technique::TightenFilter)
        {
            filter.relation = BoxRelation::Intersects;
        }
        Some(filter)
    }

    /// `ST_Distance(a, b) < d` as a relation that is true for the same pairs. For an empty shape
    /// the comparison is NULL and the relation false.
    pub(super) fn distance_as_relation(&self, expr: &Expr) -> Option<Related> {
        let (a, b, operator, limit) = compared_distance(expr)?;
        let limit = number(limit)?;
        let within = |strict| Predicate::Within(Distance { limit, strict });
        let beyond = |strict| {
            within(strict)
                .not()
                .and(Predicate::Matrices(MatrixSet::non_empty()))
        };
        let predicate = match operator {
            Operator::Lt => within(true),
            Operator::LtEq => within(false),
            Operator::Gt => beyond(false),
            Operator::GtEq => beyond(true),
            Operator::Eq => within(false).and(beyond(true)),
            _ => return None,
        };
        self.settings
            .fire(Technique::TightenFilter)
            .then(|| Related::new(a, predicate, b))
    }

    /// A distance that differs by row still filters: by the box within reach of that row's shape.
    pub(super) fn reach(&self, conjunct: &Expr) -> Result<Option<Expr>> {
        let (a, b, limit) = match (
            LibraryFunction::properties(conjunct),
            compared_distance(conjunct),
        ) {
            (Some((properties, [a, b, limit, ..])), _)
                if properties.meaning == Some(Meaning::WithinDistance) =>
            {
                (a, b, limit)
            }
            (_, Some((a, b, Operator::Lt | Operator::LtEq | Operator::Eq, limit))) => (a, b, limit),
            _ => return Ok(None),
        };
        let mut orders = [(a, b), (b, a)].into_iter();
        let owner = orders.find(|(own, _)| self.inputs.of(limit).is_subset(self.inputs.of(own)));
        let Some((own, other)) = owner.filter(|_| {
            self.inputs.of(conjunct).len() == 2 && self.settings.fire(Technique::TightenFilter)
        }) else {
            return Ok(None);
        };
        let bounds = match self.inputs.space(own) {
            Some(Space::Plane) => LibraryFunction::of_shape("st_envelope", own.clone(), &GEOMETRY)?,
            _ => own.clone(),
        };
        let reach = Marker::Reach.call(vec![
            bounds,
            cast(limit.clone(), arrow::datatypes::DataType::Float64),
        ]);
        Ok(Some(
            Related::new(&reach, Predicate::BoxesIntersect, other).into_expr(),
        ))
    }
}

/// The parts of `ST_Distance(a, b) operator limit`, written either way round.
fn compared_distance(expr: &Expr) -> Option<(&Expr, &Expr, Operator, &Expr)> {
    let Expr::BinaryExpr(binary) = expr else {
        return None;
    };
    let orders = [
        (&binary.left, binary.op, &binary.right),
        (&binary.right, binary.op.swap()?, &binary.left),
    ];
    orders.into_iter().find_map(|(distance, operator, limit)| {
        match LibraryFunction::properties(distance)? {
            (properties, [a, b])
                if properties.meaning == Some(Meaning::Distance { exact: true }) =>
            {
                Some((a, b, operator, &**limit))
            }
            _ => None,
        }
    })
}
