//! Takes a large query graph, and gives the slices that can run independently of each other.
//!
//! A join over an input is the union of the same join over disjoint parts of that input. A slice is
//! one such part, named by a condition that its site evaluates. So it is plain data, which the site
//! protocol can carry. Statistics only balance the slices: every row is in exactly one.

use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::protocol::{Cell, Comparison, Expr, Value};
use geofed_shared::relation::Predicate;
use itertools::Itertools;

use crate::estimate::Observed;
use crate::graph::{Graph, Input, JoinKind, Operand, Source};
use crate::search::{Node, Problem, Task, best_plan};
use crate::settings::Settings;
use crate::step::Needs;

/// A slice is worth its own round trips if it has about this many bytes to work through.
const SLICE_BYTES: f64 = 16e6;

/// No stored box lies wholly beyond these bounds.
const EVERYWHERE: Bbox = Bbox::new(
    f32::MIN as f64,
    f32::MIN as f64,
    f32::MAX as f64,
    f32::MAX as f64,
);

#[derive(Clone, Debug, PartialEq)]
pub struct Slice {
    /// The driving input.
    pub input: usize,
    /// Picks its rows, as input 0.
    pub condition: Expr,
}

impl Slice {
    /// The graph that gives this slice's part of the answer.
    pub fn restrict(&self, graph: &Graph) -> Graph {
        let mut graph = graph.clone();
        let conjunctions = graph
            .phases
            .iter_mut()
            .flat_map(|phase| &mut phase.conjunctions);
        let scans = conjunctions.flat_map(|conjunction| &mut conjunction.scans);
        for scan in scans.filter(|scan| scan.input == self.input) {
            for selection in scan.selections.iter_mut().flatten() {
                let own = selection.condition.take();
                selection.condition = Expr::all(own.into_iter().chain([self.condition.clone()]));
            }
        }
        graph
    }
}

/// Empty if the graph is best run whole: it is small, or a `LIMIT` will stop it early.
pub(crate) fn choose(graph: &Graph, settings: &Settings) -> Vec<Slice> {
    let stays_whole =
        |input: &Input| matches!(input.source, Source::Local(_)) || input.has_min_group();
    let Some(conjunction) = graph
        .phases
        .first()
        .and_then(|first| first.conjunctions.first())
    else {
        return Vec::new();
    };
    if graph.inputs.iter().any(stays_whole) || settings.slices.is_none() && !may_be_large(graph) {
        return Vec::new();
    }
    let task = Task {
        graph,
        phase: 0,
        conjunction,
        settings,
    };
    let problem = Problem::ahead(task, Vec::new(), Observed::default());
    let slices = best_plan(&problem).ok().and_then(|plan| {
        let worthwhile = (Needs::of(&problem, &plan).ok()?.bytes(&problem) / SLICE_BYTES) as usize;
        let count = settings
            .slices
            .unwrap_or(worthwhile.min(settings.parallelism));
        let input = driving_input(graph, &plan).filter(|_| count > 1)?;
        let conditions =
            by_place(&problem, input, count).or_else(|| by_key(&graph.inputs[input], count))?;
        Some(
            conditions
                .into_iter()
                .map(move |condition| Slice { input, condition }),
        )
    });
    slices.into_iter().flatten().collect()
}

/// Spares a small query the search for its plan.
fn may_be_large(graph: &Graph) -> bool {
    let tables = graph.inputs.iter().flat_map(Input::branches);
    let statistics = tables.filter_map(|branch| branch.table.table().statistics.as_ref());
    let bytes = statistics.map(|table| {
        table.rows
            * table
                .columns
                .iter()
                .map(|column| column.mean_bytes)
                .sum::<f64>()
    });
    graph.inputs.len() > 1
        && graph.output.unordered_limit().is_none()
        && bytes.sum::<f64>() >= 2.0 * SLICE_BYTES
}

/// The largest of the tables that the plan starts from.
fn driving_input(graph: &Graph, plan: &Node) -> Option<usize> {
    let leaves = plan
        .pending()
        .into_iter()
        .filter(|node| node.children().is_empty());
    let inputs = leaves.flat_map(|leaf| {
        leaf.inputs
            .iter()
            .map(|input| (input, leaf.distinct(input)))
    });
    let usable = inputs
        .filter(|(input, _)| graph.can_slice(*input) && graph.inputs[*input].table().is_some());
    usable
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(input, _)| input)
}

/// Tiles of the plane, so that a slice's probes lie near each other and touch few other rows.
fn by_place(problem: &Problem<'_>, input: usize, count: usize) -> Option<Vec<Expr>> {
    let (graph, table) = (problem.graph, &problem.graph.inputs[input]);
    let operand = shape_with_a_box(graph, input)
        .filter(|shape| shape.space == Space::Plane && !shape.restriction.applies())?;
    let column = table
        .stored(&operand.expr, &table.branches()[0])
        .filter(|column| column.indexed)?;
    let srid = column.shape.as_ref()?.srid?;
    let mut cells = problem.estimates.tables[input]
        .grid(&operand.expr)?
        .cells
        .clone();
    let tiles = tiles(EVERYWHERE, &mut cells, count);
    let condition = |tile: &Bbox| in_tile(&Expr::column(0, &column.name), tile, srid);
    (tiles.len() > 1).then(|| tiles.iter().map(condition).collect())
}

/// A shape of the input that has a box in every tuple of the answer, since a filter demands one.
fn shape_with_a_box(graph: &Graph, input: usize) -> Option<&Operand> {
    let inner = graph
        .phases
        .iter()
        .filter(|phase| matches!(phase.kind, JoinKind::Inner));
    let sole = inner.filter_map(|phase| phase.conjunctions.iter().exactly_one().ok());
    let edges = sole
        .flat_map(|conjunction| &conjunction.conditions)
        .flat_map(|condition| &condition.edge);
    let demanding = edges.filter(|edge| edge.filter().is_some_and(|filter| !filter.admits_empty));
    demanding
        .flat_map(|edge| &edge.sides)
        .find(|side| side.input == input)
}

/// Cuts `bounds` across the longer side of its cells, until there are `count` tiles of like weight.
fn tiles(bounds: Bbox, cells: &mut [Cell], count: usize) -> Vec<Bbox> {
    let extent = cells
        .iter()
        .fold(Bbox::EMPTY, |all, cell| all.union(&cell.centers));
    let is_wide = extent.width() >= extent.height();
    let position = |cell: &Cell| {
        if is_wide {
            cell.centers.center().0
        } else {
            cell.centers.center().1
        }
    };
    cells.sort_by(|a, b| position(a).total_cmp(&position(b)));
    let weight = |cell: &Cell| cell.count * cell.bytes.max(1.0);
    let mut wanted = cells.iter().map(weight).sum::<f64>() * (count / 2) as f64 / count as f64;
    let first = cells.iter().take_while(|cell| {
        wanted -= weight(cell);
        wanted > -weight(cell) / 2.0
    });
    let (low, high) = cells.split_at_mut(first.count());
    let Some((last, next)) = low.last().zip(high.first()) else {
        return vec![bounds];
    };
    // Stored boxes have 32 bits, so a cut with no more is tested exactly.
    let cut = f64::from(position(last).midpoint(position(next)) as f32);
    let (before, after) = match is_wide {
        true => (
            Bbox {
                max_x: cut,
                ..bounds
            },
            Bbox {
                min_x: cut,
                ..bounds
            },
        ),
        false => (
            Bbox {
                max_y: cut,
                ..bounds
            },
            Bbox {
                min_y: cut,
                ..bounds
            },
        ),
    };
    if [before, after]
        .iter()
        .any(|tile| !(tile.width() > 0.0 && tile.height() > 0.0))
    {
        return vec![bounds];
    }
    [
        tiles(before, low, count / 2),
        tiles(after, high, count - count / 2),
    ]
    .concat()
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

/// Ranges of an indexed integer key. A row whose key is NULL is in the first.
fn by_key(input: &Input, count: usize) -> Option<Vec<Expr>> {
    let table = input.table()?.table();
    let column = table
        .column(table.key.first()?)
        .filter(|key| key.indexed && key.data_type.is_integer())?;
    let statistics = table.statistics.as_ref()?.column(&column.name)?;
    let quantile = |part: usize| {
        let at = statistics
            .ranks
            .partition_point(|rank| *rank < part as f64 / count as f64);
        match statistics.quantiles.get(at)? {
            Value::Int(key) => Some(*key),
            _ => None,
        }
    };
    let cuts = (1..count)
        .filter_map(quantile)
        .sorted()
        .dedup()
        .collect_vec();
    let key = Expr::column(0, &column.name);
    let compare = |comparison, cut: &i64| {
        Expr::Compare(
            comparison,
            key.clone().into(),
            Expr::Literal(Value::Int(*cut)).into(),
        )
    };
    let first = Expr::Or(vec![
        compare(Comparison::Lt, cuts.first()?),
        Expr::IsNull(key.clone().into()),
    ]);
    let later = cuts.iter().enumerate().map(|(at, cut)| {
        let upper = cuts.get(at + 1).map(|next| compare(Comparison::Lt, next));
        Expr::And(
            [compare(Comparison::GtEq, cut)]
                .into_iter()
                .chain(upper)
                .collect(),
        )
    });
    Some([first].into_iter().chain(later).collect())
}
