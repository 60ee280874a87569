//! Cuts an input into tiles of the plane, so that a slice's probes lie near each other and touch few
//! other rows.

use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::protocol::{Expr, Value};
use geofed_shared::relation::Predicate;
use itertools::Itertools;

use super::Slice;
use crate::graph::{Edge, Graph, JoinKind};
use crate::search::Problem;

/// No stored box lies wholly beyond these bounds.
const EVERYWHERE: Bbox = Bbox::new(
    f32::MIN as f64,
    f32::MIN as f64,
    f32::MAX as f64,
    f32::MAX as f64,
);

/// The other side of a join is cut instead only if its heaviest tile is this much lighter, since each of
/// its slices may have to read the whole driving input.
const UNEVEN: f64 = 1.5;

/// Some rows that lie together: the bounds of the south-west corners of their boxes, and their work.
struct Lump {
    corners: Bbox,
    weight: f64,
}

/// Slices on one machine share its cores, but those on workers must weigh the same. So the rows that they
/// join with count too. Where one row has much of the work, as a county with half of all points has, the
/// other side is cut.
pub(super) fn evenly(
    problem: &Problem<'_>,
    input: usize,
    count: usize,
    has_overlays: bool,
) -> Option<Vec<Slice>> {
    let graph = problem.graph;
    let own = by_place(problem, input, count, Some(has_overlays));
    let other = edge_with_a_box(graph, input).map(|(edge, side)| edge.sides[1 - side].input);
    let other = other
        .filter(|other| graph.can_slice(*other) && graph.inputs[*other].table().is_some())
        .and_then(|other| by_place(problem, other, count, Some(has_overlays)));
    match (own, other) {
        (Some(own), Some(other)) if heaviest(&own) <= UNEVEN * heaviest(&other) => Some(own),
        (own, other) => other.or(own),
    }
}

/// The greatest share of the weight that one of them has.
fn heaviest(slices: &[Slice]) -> f64 {
    let weights = || slices.iter().map(|slice| slice.weight);
    weights().fold(0.0, f64::max) / weights().sum::<f64>()
}

/// With `partners`, a row also weighs what it joins with, and that says whether each pair is overlaid.
pub(super) fn by_place(
    problem: &Problem<'_>,
    input: usize,
    count: usize,
    partners: Option<bool>,
) -> Option<Vec<Slice>> {
    let (graph, table) = (problem.graph, &problem.graph.inputs[input]);
    let (edge, side) = edge_with_a_box(graph, input)?;
    let operand = Some(&edge.sides[side])
        .filter(|shape| shape.space == Space::Plane && !shape.restriction.applies())?;
    let column = table
        .stored(&operand.expr, &table.branches()[0])
        .filter(|column| column.indexed)?;
    let srid = column.shape.as_ref()?.srid?;
    let grid = |side: usize| {
        let operand = &edge.sides[side];
        problem.estimates.tables[operand.input].grid(&operand.expr)
    };
    let own = grid(side)?;
    let joined = partners.and_then(|by_pair| {
        let distance = edge.filter()?.distance.min(1e15);
        Some(own.joined_bytes(&*grid(1 - side)?, distance, by_pair))
    });
    let joined = joined.into_iter().flatten().chain(std::iter::repeat(0.0));
    let lumps = own.cells.iter().zip(joined).map(|(cell, joined)| {
        // A cell knows only the mean size of its boxes.
        let (centers, width, height) = (cell.centers, cell.width, cell.height);
        Lump {
            corners: Bbox::new(
                centers.min_x - 0.6 * width,
                centers.min_y - 0.6 * height,
                centers.max_x - 0.4 * width,
                centers.max_y - 0.4 * height,
            ),
            weight: cell.count * cell.bytes.max(1.0) + joined,
        }
    });
    let tiles = tiles(EVERYWHERE, &mut lumps.collect_vec(), count);
    let slice = |(tile, weight): &(Bbox, f64)| Slice {
        input,
        condition: in_tile(&Expr::column(0, &column.name), tile, srid),
        weight: *weight,
    };
    (tiles.len() > 1).then(|| tiles.iter().map(slice).collect())
}

/// An edge whose filter demands a box of the input in every tuple of the answer, and the input's side of it.
fn edge_with_a_box(graph: &Graph, input: usize) -> Option<(&Edge, usize)> {
    let inner = graph
        .phases
        .iter()
        .filter(|phase| matches!(phase.kind, JoinKind::Inner));
    let sole = inner.filter_map(|phase| phase.conjunctions.iter().exactly_one().ok());
    let edges = sole
        .flat_map(|conjunction| &conjunction.conditions)
        .flat_map(|condition| &condition.edge);
    edges
        .filter(|edge| edge.filter().is_some_and(|filter| !filter.admits_empty))
        .find_map(|edge| {
            Some((
                edge,
                edge.sides.iter().position(|side| side.input == input)?,
            ))
        })
}

/// Cuts `bounds` across the longer side of its lumps, until there are `count` tiles of like weight. Gives
/// each with its weight.
fn tiles(bounds: Bbox, lumps: &mut [Lump], count: usize) -> Vec<(Bbox, f64)> {
    let weight = lumps.iter().map(|lump| lump.weight).sum::<f64>();
    let whole = vec![(bounds, weight)];
    let extent = (lumps.iter()).fold(Bbox::EMPTY, |all, lump| all.union(&lump.corners));
    let is_wide = extent.width() >= extent.height();
    let span = |Lump { corners, .. }: &Lump| match is_wide {
        true => (corners.min_x, corners.max_x),
        false => (corners.min_y, corners.max_y),
    };
    let wanted = weight * (count / 2) as f64 / count as f64;
    let Some((cut, at)) = (count > 1).then(|| best_cut(lumps, span, wanted)).flatten() else {
        return whole;
    };
    let (mut before, mut after) = (bounds, bounds);
    match is_wide {
        true => (before.max_x, after.min_x) = (cut, cut),
        false => (before.max_y, after.min_y) = (cut, cut),
    }
    if [before, after]
        .iter()
        .any(|tile| !(tile.width() > 0.0 && tile.height() > 0.0))
    {
        return whole;
    }
    // A heavy lump can make the halves uneven, so each gets tiles by its weight.
    let (low, high) = lumps.split_at_mut(at);
    let share = low.iter().map(|lump| lump.weight).sum::<f64>() / weight;
    let of_low = ((share * count as f64).round() as usize).clamp(1, count - 1);
    [
        tiles(before, low, of_low),
        tiles(after, high, count - of_low),
    ]
    .concat()
}

/// Where about the `wanted` weight lies before the cut, and no heavy lump across it: its work may all be on
/// either side. It sorts the lumps, and also gives the number of those before the cut.
fn best_cut(
    lumps: &mut [Lump],
    span: impl Fn(&Lump) -> (f64, f64),
    wanted: f64,
) -> Option<(f64, usize)> {
    const TRIED_LUMPS: usize = 32;
    let middle = |lump: &Lump| span(lump).0.midpoint(span(lump).1);
    lumps.sort_by(|a, b| middle(a).total_cmp(&middle(b)));
    let mut so_far = 0.0;
    let median = lumps.iter().position(|lump| {
        so_far += lump.weight;
        so_far >= wanted
    })?;
    let tried = lumps.iter().skip(median.saturating_sub(TRIED_LUMPS / 2));
    // Stored boxes have 32 bits, so a cut with no more is tested exactly.
    let cuts = tried.take(TRIED_LUMPS).map(&span).flat_map(|(from, to)| {
        [(from as f32).next_down().next_down(), (to as f32).next_up()].map(f64::from)
    });
    let error = |(cut, at): &(f64, usize)| {
        let before = lumps[..*at].iter().map(|lump| lump.weight).sum::<f64>();
        let across = lumps
            .iter()
            .filter(|lump| span(lump).0 < *cut && *cut < span(lump).1);
        (before - wanted).powi(2) + across.map(|lump| lump.weight.powi(2)).sum::<f64>()
    };
    cuts.map(|cut| (cut, lumps.partition_point(|lump| middle(lump) < cut)))
        .filter(|(_, at)| (1..lumps.len()).contains(at))
        .map(|cut| (cut, error(&cut)))
        .min_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(cut, _)| cut)
}

/// Whether the tile holds the south-west corner of the shape's box: the box meets the tile, and
/// meets nothing to the west or the south of it.
fn in_tile(shape: &Expr, tile: &Bbox, srid: Srid) -> Expr {
    let meets = |bbox: &Bbox| {
        let window = Expr::Literal(Value::Geometry(bbox.to_ewkb(srid)));
        Expr::Relate(
            Predicate::StoredBoxesIntersect,
            shape.clone().into(),
            window.into(),
        )
    };
    let beyond = [
        Bbox {
            max_x: tile.min_x,
            ..EVERYWHERE
        },
        Bbox {
            max_y: tile.min_y,
            ..EVERYWHERE
        },
    ];
    let beyond = beyond.iter().filter(|side| side.area() > 0.0);
    let misses = beyond.map(|side| Expr::Not(meets(side).into()));
    Expr::And([meets(tile)].into_iter().chain(misses).collect())
}
