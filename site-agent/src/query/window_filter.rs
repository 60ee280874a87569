//! The part of a table that matters to a request: the rows whose shapes lie near some boxes.

use std::sync::OnceLock;

use geofed_shared::Result;
use geofed_shared::function::Meaning;
use geofed_shared::geometry::{Bbox, BoxRelation, Shape, Space, Srid, ewkb};
use geofed_shared::join::BoxGrid;
use geofed_shared::protocol::{BoxProbes, Comparison, Expr, Value};
use geofed_shared::relation::{Distance, Predicate};

use super::pull_back::number;
use crate::evaluate::Scope;

pub(crate) struct WindowFilter {
    /// Over the table, as input 0.
    pub shape: Expr,
    pub windows: Vec<Bbox>,
    /// Of the shape's box to a window.
    pub relation: BoxRelation,
    /// Of the windows.
    pub srid: Option<Srid>,
    /// Whether rows that lie elsewhere, or nowhere, may matter after all.
    pub with_empty: bool,
    /// Whether the scan must drop the other rows. If not, it may, and a later stage does.
    pub binding: bool,
    index: OnceLock<BoxGrid>,
}

impl WindowFilter {
    pub(super) fn new(
        shape: Expr,
        windows: Vec<Bbox>,
        relation: BoxRelation,
        srid: Option<Srid>,
    ) -> Self {
        Self {
            shape,
            windows,
            relation,
            srid,
            with_empty: false,
            binding: false,
            index: OnceLock::new(),
        }
    }

    pub(super) fn of_probes(probes: BoxProbes, scope: Scope) -> Result<Self> {
        let BoxProbes {
            mut shape,
            boxes,
            relation,
            srid,
            with_empty,
            ..
        } = probes;
        scope.bind(&mut shape)?;
        scope.space(&shape)?;
        scope
            .srid(&shape)
            .map_or(Ok(()), |own| own.must_match(srid))?;
        Ok(Self {
            with_empty,
            binding: true,
            ..Self::new(shape, boxes, relation, Some(srid))
        })
    }

    /// Where the rows that pass a condition lie, if it ties a shape to constant ones.
    pub(super) fn of_condition(condition: &Expr, scope: Scope) -> Option<Self> {
        let within = |limit: &Expr, strict| {
            Some(Predicate::Within(Distance {
                limit: number(limit)?,
                strict,
            }))
        };
        match condition {
            Expr::Relate(predicate, a, b) => Self::of_relation(predicate, a, b, scope),
            Expr::Call(call, arguments) => {
                match (call.function.properties.meaning?, &arguments[..]) {
                    (Meaning::WithinDistance, [a, b, limit]) => {
                        Self::of_relation(&within(limit, false)?, a, b, scope)
                    }
                    _ => None,
                }
            }
            Expr::Compare(comparison, left, right) => {
                let (comparison, measure, limit) = match &**left {
                    Expr::Literal(_) => (comparison.converse(), right, left),
                    _ => (*comparison, left, right),
                };
                let Expr::Call(call, arguments) = &**measure else {
                    return None;
                };
                match (
                    call.function.properties.meaning?,
                    &arguments[..],
                    comparison,
                ) {
                    (
                        Meaning::Distance { exact: true },
                        [a, b],
                        Comparison::Lt | Comparison::LtEq | Comparison::Eq,
                    ) => Self::of_relation(&within(limit, false)?, a, b, scope),
                    _ => None,
                }
            }
            Expr::And(terms) => terms
                .iter()
                .find_map(|term| Self::of_condition(term, scope)),
            Expr::Or(terms) => {
                let mut branches = terms.iter().map(|term| Self::of_condition(term, scope));
                let first = branches.next()??;
                branches.try_fold(first, |mut all, branch| {
                    let branch = branch
                        .filter(|branch| (&branch.shape, branch.srid) == (&all.shape, all.srid))?;
                    all.windows.extend(branch.windows);
                    all.relation = if all.relation == branch.relation {
                        all.relation
                    } else {
                        BoxRelation::Intersects
                    };
                    Some(all)
                })
            }
            _ => None,
        }
    }

    fn of_relation(predicate: &Predicate, a: &Expr, b: &Expr, scope: Scope) -> Option<Self> {
        let (mut a, mut b) = (a.clone(), b.clone());
        let space = scope.bind_pair(&mut a, &mut b).ok()?;
        let (predicate, shape, bytes) = match (a, b) {
            (shape, Expr::Literal(Value::Geometry(bytes) | Value::Geography(bytes))) => {
                (predicate.converse(), shape, bytes)
            }
            (Expr::Literal(Value::Geometry(bytes) | Value::Geography(bytes)), shape) => {
                (predicate.clone(), shape, bytes)
            }
            _ => return None,
        };
        let (filter, bbox) = (predicate.box_filter()?, ewkb::bbox(&bytes, space).ok()?);
        if filter.admits_empty && (bbox.is_empty() || may_hold_with_empty(&predicate, space)) {
            return None;
        }
        Some(Self::new(
            shape,
            vec![filter.window(&bbox, space)],
            filter.relation.converse(),
            ewkb::srid(&bytes).ok(),
        ))
    }

    /// Visits each window to which a shape with this box may stand in the relation.
    #[inline]
    pub(super) fn search(&self, bbox: &Bbox, mut visit: impl FnMut(u32)) {
        self.index
            .get_or_init(|| BoxGrid::new(&self.windows))
            .search(bbox, |window| {
                if self.relation.may_hold(bbox, &self.windows[window as usize]) {
                    visit(window);
                }
            });
    }

    pub(super) fn admits(&self, bbox: &Bbox) -> bool {
        let mut found = self.with_empty && (bbox.is_empty() || !self.binding);
        self.search(bbox, |_| found = true);
        found
    }
}

/// Whether it can hold for a shape that is not empty and, second, one that is. That depends only
/// on the first one's dimension, and on whether it has a boundary.
pub(super) fn may_hold_with_empty(predicate: &Predicate, space: Space) -> bool {
    const KINDS: [&str; 4] = [
        "POINT(0 0)",
        "LINESTRING(0 0,1 1)",
        "LINESTRING(0 0,1 1,1 0,0 0)",
        "POLYGON((0 0,1 1,1 0,0 0))",
    ];
    let shape = |text| Shape::read(&ewkb::from_wkt(text, Srid::WGS84)?, space);
    let holds = |kind| predicate.holds(&shape(kind)?, &shape("POINT EMPTY")?);
    KINDS.into_iter().any(|kind| holds(kind).unwrap_or(true))
}
