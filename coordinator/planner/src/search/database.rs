//! What it costs a site to find rows in its database.

use super::{EdgeFrom, Problem};
use crate::cost::{
    Cost, EXACT_TEST, FORBIDDEN, INDEXED_ROW, PROBE, READ_BYTE, RETURN_ROW, SCAN_ROW,
};
use crate::graph::Test;
use crate::settings::{JoinMethod, RefineAt};

/// An agent reads shapes up to this size before it knows whether a probe needs them.
const LIGHT_BYTES: f64 = 16e3;

/// For a database to read a table, with `per_row` spent on each row that its conditions keep.
pub(super) fn scan_cost(problem: &Problem<'_>, table: usize, per_row: f64) -> Cost {
    let (whole, rows) = (
        &problem.estimates.tables[table],
        problem.estimates.rows[table],
    );
    Cost::work(whole.visited() * SCAN_ROW + rows * (RETURN_ROW + per_row))
}

/// For a database to find the candidates of so many probes: by its index, or by one scan.
pub(super) fn search_cost(
    problem: &Problem<'_>,
    along: EdgeFrom,
    probes: f64,
    per_row: f64,
) -> Cost {
    let (edge, estimate) = problem.edge(along.condition);
    let table = edge.sides[1 - along.from].input;
    let (whole, rows) = (
        &problem.estimates.tables[table],
        problem.estimates.rows[table],
    );
    let by_index =
        Cost::work(probes * (PROBE + estimate.selectivity * whole.total().max(rows) * INDEXED_ROW));
    let by_scan = scan_cost(problem, table, per_row);
    if estimate.sides[1 - along.from].is_indexed {
        by_index.min(by_scan)
    } else {
        by_scan
    }
}

/// For a site to find the exact matches of so many probes.
pub(super) fn match_cost(problem: &Problem<'_>, along: EdgeFrom, probes: f64) -> Cost {
    let (edge, estimate) = problem.edge(along.condition);
    let rows = edge
        .sides
        .each_ref()
        .map(|side| problem.estimates.rows[side.input]);
    let (share, bytes) =
        estimate.sides[1 - along.from].reached((probes / rows[along.from]).min(1.0));
    let pairs = probes * rows[1 - along.from] * estimate.selectivity;
    let is_spatial = matches!(edge.test, Test::Spatial { .. });
    let light = estimate.sides[1 - along.from].bytes.min(LIGHT_BYTES);
    search_cost(problem, along, probes, light * READ_BYTE)
        + Cost::work(
            rows[1 - along.from] * share * (RETURN_ROW + bytes * READ_BYTE) + pairs * EXACT_TEST,
        )
        + problem.unless_forced(JoinMethod::Site)
        + FORBIDDEN.only_if(is_spatial && problem.settings.refine_at == Some(RefineAt::Coordinator))
}
