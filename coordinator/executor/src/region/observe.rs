//! Takes an intermediate result, and tells the planner its true sizes, where its boxes lie, and what
//! the coordinator holds of it.

use std::sync::Arc;

use geofed_planner::estimate::{Grid, Observed};
use geofed_planner::graph::{Conjunction, Set, Test};
use geofed_planner::step;
use geofed_shared::Result;
use itertools::Itertools;

use super::rounds::Intermediate;
use crate::context::SliceContext;
use crate::rows::boxes::OperandRows;

/// Up to this many true boxes stand in for the statistics' grid. More take longer than they help.
const OBSERVED_BOXES: usize = 512;
/// They are chosen from up to this many.
const SURVEYED_BOXES: usize = 16_384;

pub(super) fn observe<'a>(
    cx: &'a SliceContext<'a>,
    conjunction: &'a Conjunction,
    part: &Intermediate,
    observed: &mut Observed,
) -> Result<step::Intermediate> {
    let tuples = part.tuples.len() as f64;
    observed
        .rows
        .extend(part.inputs.iter().map(|input| (input, tuples)));
    let conditions = conjunction.conditions.iter().enumerate();
    let pending = conditions.filter(|(at, _)| !part.applied.contains(*at));
    let edges = pending.flat_map(|(_, condition)| &condition.edge);
    let operands = edges.flat_map(|edge| edge.sides.iter().map(move |side| (side, &edge.test)));
    let operands = operands.filter(|(side, _)| part.inputs.contains(side.input));

    let (mut lack_boxes, mut lack_values) = (Set::EMPTY, Set::EMPTY);
    for (operand, test) in operands.unique_by(|(side, _)| &side.expr) {
        let distinct = OperandRows::of(cx, operand, &part.tuples);
        observed
            .rows
            .insert(operand.input, distinct.rows.len() as f64);
        if !distinct.has_values()? {
            lack_values = lack_values | Set::of(operand.input);
        }
        if !distinct.missing_boxes()?.is_empty() {
            lack_boxes = lack_boxes | Set::of(operand.input);
        } else if !matches!(test, Test::Key) {
            observed
                .grids
                .insert(operand.expr.clone(), sampled_grid(&distinct)?);
            if distinct.rows.len() < part.tuples.len() {
                let of_each_tuple = OperandRows::new(cx, operand, part.tuples.rows(operand.input));
                observed
                    .weighted_grids
                    .insert(operand.expr.clone(), sampled_grid(&of_each_tuple)?);
            }
        }
    }
    let edges = conjunction
        .conditions
        .iter()
        .filter(|condition| condition.edge.is_some());
    let joined = edges.map(|condition| condition.inputs).collect::<Set>() & part.inputs;
    Ok(step::Intermediate {
        inputs: part.inputs,
        applied: part.applied,
        boxes: joined - lack_boxes,
        values: joined - lack_values,
        tuples,
        is_future: false,
    })
}

fn sampled_grid(shapes: &OperandRows<'_>) -> Result<Arc<Grid>> {
    let step = shapes.rows.len().div_ceil(SURVEYED_BOXES).max(1);
    let sample = shapes
        .take((0..shapes.rows.len()).step_by(step))
        .extents()?;
    let boxes = sample
        .into_iter()
        .flatten()
        .map(|extent| (extent.bbox, extent.bytes.into()));
    Ok(Grid::of_boxes(boxes.collect(), step as f64, OBSERVED_BOXES))
}
