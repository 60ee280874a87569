//! Chooses between probing a table's spatial index and scanning it. Either way no row is lost.

use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::join::{BoxGrid, merge_boxes};
use geofed_shared::protocol::{Cell, Expr};

use super::focus::Focus;
use super::pull_back::pull_back;
use crate::evaluate::Scope;
use crate::policy::View;
use crate::source::Access;

/// One search of an index, in rows of a scan.
const PROBE_COST: f64 = 40.0;

/// A row that is found through an index, likewise.
const HIT_COST: f64 = 2.5;

/// More windows than this are merged. Fewer make a shorter statement, and bring more stray rows.
const MOST_WINDOWS: usize = 4096;

/// Without an index, each window is tested against each row.
const MOST_UNINDEXED_WINDOWS: usize = 16;

/// An access that finds at least the rows of the focus, and its cost as a share of a scan's.
pub(super) fn choose(focus: &Focus, view: &View) -> Option<(Access, f64)> {
    if focus.with_empty {
        return None;
    }
    let columns = [&view.definition.table.columns[..]];
    let mut windows: Vec<_> = focus
        .windows
        .iter()
        .copied()
        .filter(|window| !window.is_empty())
        .collect();
    windows.dedup();
    let (name, windows) = pull_back(
        &focus.shape,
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
    let cost = match summary
        .and_then(|statistics| Some((statistics.rows, &statistics.column(name)?.grid)))
    {
        Some((rows, grid)) => {
            let cost = |boxes: &[Bbox]| {
                (boxes.len() as f64 * PROBE_COST + hits(grid, boxes) * HIT_COST) / rows.max(1.0)
            };
            let mut least = cost(&boxes);
            // Neighbouring windows find the same rows, so fewer and larger ones can be cheaper.
            while boxes.len() >= 32 {
                let fewer = merge_boxes(&boxes, boxes.len() / 4);
                match cost(&fewer) {
                    less if less < least => (boxes, least) = (fewer, less),
                    _ => break,
                }
            }
            least
        }
        None if column.indexed => 0.5,
        None => 0.9,
    };
    let stored = matches!(focus.shape, Expr::Column { .. });
    let within = stored && matches!(focus.relation, BoxRelation::Within | BoxRelation::Equals);
    // A few windows cost little even if the statistics are right, and save much if they are stale.
    (cost < 1.0 || boxes.len() <= 1).then(|| {
        (
            Access::Boxes {
                column: name.into(),
                boxes,
                within,
            },
            cost,
        )
    })
}

/// The expected number of pairs of a row and a window whose boxes meet.
fn hits(grid: &[Cell], windows: &[Bbox]) -> f64 {
    let share = |low: f64, high: f64, from: f64, to: f64| match high > low {
        true => ((to.min(high) - from.max(low)) / (high - low)).max(0.0),
        false => 1.0,
    };
    let index = BoxGrid::new(windows);
    let mut hits = 0.0;
    for Cell {
        centers,
        count,
        width,
        height,
        ..
    } in grid
    {
        index.search(&centers.grow(width / 2.0, height / 2.0), |window| {
            let reach = windows[window as usize].grow(width / 2.0, height / 2.0);
            hits += count
                * share(centers.min_x, centers.max_x, reach.min_x, reach.max_x)
                * share(centers.min_y, centers.max_y, reach.min_y, reach.max_y);
        });
    }
    hits
}
