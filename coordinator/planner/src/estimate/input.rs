//! What the statistics say of one input: its rows, the work of reading them, and where they lie.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use datafusion::logical_expr::Expr;
use geofed_shared::protocol::{Cell, ColumnStatistics, Expr as SiteExpr, Selection, Statistics};
use itertools::Itertools;

use super::grid::Grid;
use super::selectivity::{conjunction, shape_column, window};
use crate::graph::{Branch, Input};
use crate::settings::{self, Settings};

/// For a table with no statistics. It is low, so that a capped read soon finds out the truth.
const UNKNOWN_ROWS: f64 = 1000.0;
const UNKNOWN_SHAPE_BYTES: f64 = 1000.0;
pub(crate) const POINT_BYTES: f64 = 25.0;
const UNKNOWN_VALUE_BYTES: f64 = 16.0;

pub(crate) struct InputEstimate<'a> {
    input: &'a Input,
    branches: Vec<BranchEstimate<'a>>,
}

/// One branch under its selection.
struct BranchEstimate<'a> {
    branch: &'a Branch,
    statistics: Option<&'a Statistics>,
    total: f64,
    /// The rows that the database looks at, once its indexes have done what they can.
    visited: f64,
    rows: f64,
    /// Grids that the selection's windows have clipped, by column.
    clipped: Vec<(&'a str, Arc<Grid>)>,
}

impl<'a> BranchEstimate<'a> {
    fn new(branch: &'a Branch, selection: Option<&'a Selection>, settings: &Settings) -> Self {
        let table = branch.table.table();
        let statistics = table
            .statistics
            .as_ref()
            .filter(|_| settings.statistics != settings::Statistics::Off);
        let mut total = statistics.map_or(UNKNOWN_ROWS, |statistics| statistics.rows);
        if settings.statistics == settings::Statistics::Scrambled {
            let noise =
                BuildHasherDefault::<DefaultHasher>::new().hash_one(branch.table.to_string());
            total *= 10_f64.powi((noise % 9) as i32 - 3);
        }
        let mut part = Self {
            branch,
            statistics,
            total,
            visited: total,
            rows: total,
            clipped: Vec::new(),
        };
        let (unknown, mut others) = (Statistics::default(), Vec::new());
        let statistics = statistics.unwrap_or(&unknown);
        for conjunct in selection
            .iter()
            .flat_map(|selection| &selection.condition)
            .flat_map(SiteExpr::conjuncts)
        {
            let (column, share) = match window(conjunct)
                .and_then(|(column, window)| Some((column, window, part.grid(column)?)))
            {
                Some((column, window, grid)) => {
                    let clipped = grid.clipped(&window);
                    let share = clipped.rows / grid.rows.max(1.0);
                    part.clipped.insert(0, (column, clipped));
                    part.rows *= share;
                    (Some(column), share)
                }
                None => {
                    others.push(conjunct);
                    let tested = conjunct
                        .operands()
                        .into_iter()
                        .next()
                        .and_then(shape_column);
                    (
                        tested.map(|(column, _)| column),
                        conjunction(&[conjunct], statistics),
                    )
                }
            };
            if column
                .and_then(|name| table.column(name))
                .is_some_and(|column| column.indexed)
            {
                part.visited = part.visited.min(total * share);
            }
        }
        part.rows *= conjunction(&others, statistics);
        part
    }

    fn grid(&self, column: &str) -> Option<Arc<Grid>> {
        if let Some((_, grid)) = self.clipped.iter().find(|(name, _)| *name == column) {
            return Some(Arc::clone(grid));
        }
        let cells = &self.statistics?.column(column)?.grid;
        (!cells.is_empty()).then(|| Grid::of_statistics(&self.branch.table.description, cells))
    }
}

impl<'a> InputEstimate<'a> {
    /// Without `selections`, of the whole input.
    pub(crate) fn new(
        input: &'a Input,
        selections: Option<&'a [Option<Selection>]>,
        settings: &Settings,
    ) -> Self {
        let part = |(at, branch)| match selections.map(|all: &'a [Option<Selection>]| &all[at]) {
            Some(None) => None,
            selection => Some(BranchEstimate::new(
                branch,
                selection.and_then(Option::as_ref),
                settings,
            )),
        };
        Self {
            input,
            branches: input
                .branches()
                .iter()
                .enumerate()
                .filter_map(part)
                .collect(),
        }
    }

    fn sum(&self, measure: impl Fn(&BranchEstimate) -> f64) -> f64 {
        self.branches.iter().map(measure).sum::<f64>().max(1.0)
    }

    pub(super) fn rows(&self) -> f64 {
        if self.branches.is_empty() {
            UNKNOWN_ROWS
        } else {
            self.sum(|part| part.rows)
        }
    }

    pub(crate) fn total(&self) -> f64 {
        self.sum(|part| part.total)
    }

    pub(crate) fn visited(&self) -> f64 {
        self.sum(|part| part.visited)
    }

    /// The name of the column that `expr` is made from in a branch, and whether it lies there.
    fn source(&self, expr: &Expr, part: &BranchEstimate) -> Option<(String, bool)> {
        let translated = self.input.translate(expr, part.branch)?;
        shape_column(&translated).map(|(column, in_place)| (column.to_owned(), in_place))
    }

    fn columns(&self, expr: &Expr) -> Option<Vec<&ColumnStatistics>> {
        let column =
            |part: &BranchEstimate<'a>| part.statistics?.column(&self.source(expr, part)?.0);
        self.branches
            .iter()
            .map(column)
            .collect::<Option<Vec<_>>>()
            .filter(|columns| !columns.is_empty())
    }

    /// Whether the databases can find rows by this expression without a scan.
    pub(super) fn is_indexed(&self, expr: &Expr) -> bool {
        let is_indexed = |part: &BranchEstimate| {
            Some(
                part.branch
                    .table
                    .column(&self.source(expr, part)?.0)?
                    .indexed,
            )
        };
        self.branches
            .iter()
            .all(|part| is_indexed(part) == Some(true))
    }

    pub(crate) fn distinct(&self, expr: &Expr) -> Option<f64> {
        Some(
            self.columns(expr)?
                .iter()
                .map(|column| column.distinct)
                .sum(),
        )
    }

    /// The mean size of a value.
    pub(crate) fn bytes(&self, expr: &Expr, is_shape: bool) -> f64 {
        let measured = self
            .columns(expr)
            .filter(|_| is_shape || expr.try_as_col().is_some());
        match measured {
            _ if is_shape && self.input.is_point(expr) => POINT_BYTES,
            Some(columns) => {
                columns.iter().map(|column| column.mean_bytes).sum::<f64>() / columns.len() as f64
            }
            None if is_shape => UNKNOWN_SHAPE_BYTES,
            None => UNKNOWN_VALUE_BYTES,
        }
    }

    /// Where the boxes of a shape lie. Only its proportions count, not its number of rows.
    pub(crate) fn grid(&self, expr: &Expr) -> Option<Arc<Grid>> {
        let grid = |part: &BranchEstimate| {
            part.grid(&self.source(expr, part).filter(|(_, in_place)| *in_place)?.0)
        };
        let mut grids = self.branches.iter().map(grid).collect::<Option<Vec<_>>>()?;
        if grids.len() <= 1 {
            return grids.pop();
        }
        let weighted = grids.iter().zip(&self.branches).flat_map(|(grid, part)| {
            grid.cells.iter().map(move |cell| Cell {
                count: cell.count * part.rows / grid.rows,
                ..*cell
            })
        });
        Some(Grid::new(weighted.collect_vec()))
    }
}
