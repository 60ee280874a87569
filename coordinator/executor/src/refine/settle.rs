//! Decides pairs without the exact shapes of both sides.

use geofed_planner::cost::Placement;
use geofed_planner::graph::{Attribute, AttributeKind};
use geofed_planner::settings::{RefineAt, Technique};
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, Space, boxes_from_array};
use geofed_shared::relation::Approximation;

use super::candidates::Candidates;
use super::exact::Shapes;
use super::place::cheapest;
use crate::rows::Rows;

/// Inner boxes cost a round trip, so they are asked for when the shapes would cost this many.
const INNER_BOX_WORTH: f64 = 5.0;

/// Decides the pairs that their two boxes decide.
pub(super) fn by_boxes(candidates: &mut Candidates<'_>) -> Result<()> {
    let (settings, edge) = (candidates.cx.settings, candidates.edge);
    if !settings.allows(Technique::Filter) {
        return Ok(());
    }
    let apart = candidates.predicate.when_apart();
    let apart = apart.filter(|(_, value)| !value || settings.fire(Technique::TightenFilter));
    let space = edge.sides[0].space;
    candidates.settle(|candidates, pair| {
        let [Some(a), Some(b)] =
            [0, 1].map(|side| candidates.extent(pair, side).map(|extent| extent.bbox))
        else {
            return Some(false);
        };
        match (edge.filter(), apart) {
            (Some(filter), _) if a.is_empty() || b.is_empty() => {
                Some(filter.admits_empty && a.is_empty() && b.is_empty()).filter(|may| !may)
            }
            (Some(filter), _) => {
                Some(filter.relation.may_hold(&filter.window(&a, space), &b)).filter(|may| !may)
            }
            (None, Some((distance, value)))
                if !a.is_empty() && !b.is_empty() && !a.reach(distance, space).intersects(&b) =>
            {
                Some(value)
            }
            (None, _) => None,
        }
    });
    Ok(())
}

fn may_decompose(candidates: &Candidates<'_>) -> bool {
    let settings = candidates.cx.settings;
    settings.allows(Technique::Decompose)
        && settings.allows(Technique::Filter)
        && candidates.edge.sides[0].space == Space::Plane
}

/// `decompose`: where one side's shapes are here, decides pairs by that shape and the other's box.
pub(super) fn by_one_shape(candidates: &mut Candidates<'_>) -> Result<()> {
    if !may_decompose(candidates) {
        return Ok(());
    }
    let open = candidates.open(Placement::Coordinator);
    let held = [
        candidates.operand(&open, 0).has_values()?,
        candidates.operand(&open, 1).has_values()?,
    ];
    let Some(side) =
        (0..2).find(|side| held[*side] && !held[1 - side] && candidates.edge.sides[*side].boxed)
    else {
        return Ok(());
    };
    let shapes = Shapes::read(candidates, &open, side)?;
    let predicate = if side == 0 {
        candidates.predicate.clone()
    } else {
        candidates.predicate.converse()
    };
    candidates.settle(|candidates, pair| {
        predicate.settle_by_box(
            shapes.get(candidates.member(pair, side))?,
            &candidates.extent(pair, 1 - side)?.bbox,
        )
    });
    Ok(())
}

/// `decompose`: the rectangles inside the open pairs' shapes, if those would otherwise be brought here
/// at a much higher cost.
pub(super) fn inner_boxes_worth_fetching(
    candidates: &Candidates<'_>,
) -> Result<Option<Vec<(Attribute, Rows)>>> {
    if !may_decompose(candidates) {
        return Ok(None);
    }
    let (cx, open) = (candidates.cx, candidates.open(Placement::Coordinator));
    let (placement, cost) = cheapest(candidates, &open)?;
    let (mut wanted, mut pays) = (
        Vec::new(),
        cx.settings.refine_at == Some(RefineAt::Coordinator),
    );
    for shapes in [0, 1].map(|side| candidates.operand(&open, side)) {
        let (operand, link) = (shapes.operand, cx.costs.links[shapes.operand.input]);
        if operand.boxed && !operand.restriction.stays_at_site && !shapes.has_values()? {
            pays |= link.is_slower_than_reading()
                && cost.total() > INNER_BOX_WORTH * link.round_trip().total();
            wanted.push((operand.attribute(AttributeKind::InnerBox), shapes.rows));
        }
    }
    Ok((pays && placement == Placement::Coordinator).then_some(wanted))
}

/// Decides pairs by the inner boxes that were `fetched`.
pub(super) fn by_inner_boxes(
    candidates: &mut Candidates<'_>,
    fetched: &[(Attribute, Rows)],
) -> Result<()> {
    let open = candidates.open(Placement::Coordinator);
    let mut inner = candidates
        .sides
        .each_ref()
        .map(|side| vec![Bbox::EMPTY; side.rows.len()]);
    for (attribute, _) in fetched {
        let side = usize::from(attribute.input == candidates.edge.sides[1].input);
        let boxes = candidates
            .cx
            .attributes
            .gather(attribute, &candidates.operand(&open, side).rows)?;
        for (member, bbox) in candidates
            .members(&open, side)
            .into_iter()
            .zip(boxes_from_array(&boxes)?)
        {
            inner[side][member] = bbox.unwrap_or(Bbox::EMPTY);
        }
    }
    candidates.settle(|candidates, pair| {
        let known = |side: usize| {
            Some(Approximation {
                outer: candidates.extent(pair, side)?.bbox,
                inner: inner[side][candidates.member(pair, side)],
            })
        };
        candidates
            .predicate
            .settle_by_inner_boxes(known(0)?, known(1)?)
    });
    Ok(())
}
