//! Chooses between probing a table's spatial index and scanning it. Either way no row is lost.

use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::join::{BoxGrid, merge_boxes};
use geofed_shared::protocol::{Cell, Expr};

use super::pull_back::pull_back;
use super::window_filter::WindowFilter;
use crate::evaluate::Scope;
use crate::policy::View;
use crate::source::{Access, WORKERS};

/// One search of an index, in rows of a scan.
const PROBE_COST: f64 = 20.0;

/// A row that a search finds, likewise, and fetching it once however many searches find it.
const HIT_COST: f64 = 0.5;
const FETCH_COST: f64 = 2.5;

/// Reading this many bytes of a shape costs as much as a row of a scan.
const BYTES_PER_ROW: f64 = 64.0;

/// More windows than this are merged. Fewer make a shorter statement, and bring more stray rows.
const MOST_WINDOWS: usize = 4096;

/// Without an index, each window is tested against each row.
const MOST_UNINDEXED_WINDOWS: usize = 16;

/// A search that finds fewer rows is over before a second worker would have paid for its start.
const LEAST_CUT_ROWS: f64 = 8000.0;

/// An access that finds at least the rows of the filter, and its cost as a share of a scan's.
/// `shape_bytes` is the most that is read of each row's shape.
pub(super) fn choose(
    filter: &WindowFilter,
    view: &View,
    shape_bytes: f64,
) -> Option<(Access, f64)> {
    if filter.with_empty {
        return None;
    }
    let columns = [view.scanned_columns()];
    let mut windows: Vec<_> = filter
        .windows
        .iter()
        .copied()
        .filter(|window| !window.is_empty())
        .collect();
    windows.dedup();
    let (name, windows) = pull_back(
        &filter.shape,
        merge_boxes(&windows, MOST_WINDOWS),
        Scope(&columns),
    )?;
    let column = view.definition.table.column(name)?;
    let mut boxes = if column.indexed {
        windows
    } else {
        merge_boxes(&windows, MOST_UNINDEXED_WINDOWS)
    };

    let summary = view
        .statistics
        .as_ref()
        .filter(|_| column.indexed && !boxes.is_empty());
    let mut cuts = Vec::new();
    let cost = match summary
        .and_then(|statistics| Some((statistics.rows, &statistics.column(name)?.grid)))
    {
        Some((rows, grid)) => {
            let reading = |cell: &Cell| cell.bytes.min(shape_bytes) / BYTES_PER_ROW;
            let scan = rows.max(1.0)
                + grid
                    .iter()
                    .map(|cell| cell.count * reading(cell))
                    .sum::<f64>();
            let cost = |boxes: &[Bbox]| {
                let index = BoxGrid::new(boxes);
                let found = grid.iter().map(|cell| {
                    let hits = hits(cell, boxes, &index);
                    hits * HIT_COST + hits.min(cell.count) * (FETCH_COST + reading(cell))
                });
                (boxes.len() as f64 * PROBE_COST + found.sum::<f64>()) / scan
            };
            // Windows where no row was sampled are still searched, but a few large ones cover them.
            let cells = grid
                .iter()
                .map(|cell| cell.centers.grow(cell.width, cell.height));
            let extent = cells.fold(Bbox::EMPTY, |all, cell| all.union(&cell));
            let outside: Vec<_> = boxes
                .extract_if(.., |window| !extent.intersects(window))
                .collect();
            boxes.extend(gather_outside(&outside, &extent));
            let mut least = cost(&boxes);
            // Neighbouring windows find the same rows, so fewer and larger ones can be cheaper.
            while boxes.len() >= 32 {
                let fewer = merge_boxes(&boxes, boxes.len() / 4);
                match cost(&fewer) {
                    less if less < least => (boxes, least) = (fewer, less),
                    _ => break,
                }
            }
            cuts = even_cuts(grid, &boxes);
            least
        }
        None if column.indexed => 0.5,
        None => 0.9,
    };
    let stored = matches!(filter.shape, Expr::Column { .. });
    let within = stored && matches!(filter.relation, BoxRelation::Within | BoxRelation::Equals);
    // A few windows cost little even if the statistics are right, and save much if they are stale.
    (cost < 1.0 || boxes.len() <= 1).then(|| {
        (
            Access::Boxes {
                column: name.into(),
                boxes,
                within,
                cuts,
            },
            cost,
        )
    })
}

/// The values of x that share the rows of the windows evenly among the workers.
fn even_cuts(grid: &[Cell], windows: &[Bbox]) -> Vec<f32> {
    let index = BoxGrid::new(windows);
    let found = grid.iter().map(|cell| {
        (
            cell.centers.center().0,
            hits(cell, windows, &index).min(cell.count),
        )
    });
    let mut found: Vec<_> = found.filter(|(_, rows)| *rows > 0.0).collect();
    let total: f64 = found.iter().map(|(_, rows)| rows).sum();
    if total < LEAST_CUT_ROWS {
        return Vec::new();
    }
    found.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (mut cuts, mut before) = (Vec::new(), 0.0);
    for (x, rows) in found {
        if before >= total * (cuts.len() + 1) as f64 / *WORKERS as f64 && (x as f32).is_finite() {
            cuts.push(x as f32);
        }
        before += rows;
    }
    cuts.dedup();
    cuts
}

/// The expected number of pairs of a row of the cell and a window whose boxes meet.
fn hits(cell: &Cell, windows: &[Bbox], index: &BoxGrid) -> f64 {
    let share = |low: f64, high: f64, from: f64, to: f64| match high > low {
        true => ((to.min(high) - from.max(low)) / (high - low)).max(0.0),
        false => 1.0,
    };
    let (centers, dx, dy) = (cell.centers, cell.width / 2.0, cell.height / 2.0);
    let mut shares = 0.0;
    index.search(&centers.grow(dx, dy), |window| {
        let reach = windows[window as usize].grow(dx, dy);
        shares += share(centers.min_x, centers.max_x, reach.min_x, reach.max_x)
            * share(centers.min_y, centers.max_y, reach.min_y, reach.max_y);
    });
    shares * cell.count
}

/// Covers windows that miss the extent with one box on each side of it.
fn gather_outside(windows: &[Bbox], extent: &Bbox) -> impl Iterator<Item = Bbox> {
    let mut sides = [Bbox::EMPTY; 4];
    for window in windows {
        let beyond = [
            window.max_y < extent.min_y,
            window.min_y > extent.max_y,
            window.max_x < extent.min_x,
        ];
        let side = &mut sides[beyond.iter().position(|beyond| *beyond).unwrap_or(3)];
        *side = side.union(window);
    }
    sides.into_iter().filter(|side| !side.is_empty())
}
