//! `tighten_filter`: the strongest condition on boxes that a spatial condition implies.

use datafusion::logical_expr::{Expr, Operator};
use geofed_shared::geometry::BoxRelation;
use geofed_shared::relation::{BoxFilter, Distance, MatrixSet, Predicate, ogc};

use super::{Reasoner, Related};
use crate::settings::Technique;
use geofed_logical::expr::number;
use geofed_logical::function::LibraryFunction;
use geofed_shared::function::Meaning;

impl Reasoner<'_> {
    /// Where it `admits_empty`, that is only for a pair of two empty shapes.
    pub(crate) fn box_filter(&self, predicate: &Predicate) -> Option<BoxFilter> {
        let mut filter = predicate.box_filter()?;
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
        let (Meaning::Distance { exact: true }, [a, b], operator, limit) = compared_measure(expr)?
        else {
            return None;
        };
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
}

/// The parts of `measure(a, b, …) operator limit`, written either way round.
pub(super) fn compared_measure(expr: &Expr) -> Option<(Meaning, &[Expr], Operator, &Expr)> {
    let Expr::BinaryExpr(binary) = expr else {
        return None;
    };
    let orders = [
        (&binary.left, binary.op, &binary.right),
        (&binary.right, binary.op.swap()?, &binary.left),
    ];
    orders.into_iter().find_map(|(measure, operator, limit)| {
        let (properties, arguments) = LibraryFunction::properties(measure)?;
        Some((properties.meaning?, arguments, operator, &**limit))
    })
}
