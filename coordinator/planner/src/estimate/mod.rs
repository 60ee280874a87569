//! Sizes of inputs and joins: from the sites' statistics, and from true rows once there are some.
//! They choose the plan, and never the answer.

mod grid;
mod input;
mod selectivity;

use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use geofed_shared::geometry::{Bbox, Space};

pub use self::grid::Grid;
use self::grid::{Class, Overlap, Partners};
pub(crate) use self::input::InputEstimate;
use self::input::POINT_BYTES;
use crate::graph::Inputs;
use crate::graph::{Attribute, AttributeKind};
use crate::graph::{Conjunction, Edge, Operand, Test};
use crate::settings::Settings;

/// The share of candidates that pass an exact test, and of tuples that pass any other check.
const HITS: f64 = 0.6;
const CHECK_HITS: f64 = 0.3;
const METRES_PER_DEGREE: f64 = 111e3;
/// Each capped read multiplies an input's estimate by this.
const DOUBT: f64 = 32.0;

/// What execution has found out so far.
#[derive(Clone, Default)]
pub struct Observed {
    /// The distinct rows that each input still has in the tuples.
    pub rows: HashMap<usize, f64>,
    /// Where an operand's boxes lie, each counted once.
    pub grids: HashMap<Expr, Arc<Grid>>,
    /// The same, each counted once for every tuple, where some are in many. One huge box can be in
    /// most tuples, and then multiplies the next join.
    pub weighted_grids: HashMap<Expr, Arc<Grid>>,
    /// How often a read of an input has run into its cap, and at how many rows the last time.
    pub capped: HashMap<usize, (i32, f64)>,
}

impl Observed {
    /// A read of the input was given up at so many rows.
    pub fn note_at_least(&mut self, input: usize, rows: f64) {
        let times = self.capped.get(&input).map_or(0, |(times, _)| *times);
        self.capped.insert(input, (times + 1, rows));
    }
}

pub(crate) struct Estimates<'a> {
    inputs: &'a Inputs,
    pub(crate) tables: Vec<InputEstimate<'a>>,
    pub(crate) rows: Vec<f64>,
    /// For each condition that is an edge.
    pub(crate) edges: Vec<Option<EdgeEstimate>>,
    /// For each condition: the share of its candidates that it keeps.
    pub(crate) hits: Vec<f64>,
}

pub(crate) struct EdgeEstimate {
    /// The share of all pairs that are candidates.
    pub(crate) selectivity: f64,
    pub(crate) sides: [SideEstimate; 2],
}

pub(crate) struct SideEstimate {
    partners: Partners,
    /// The rows that `partners` is drawn from.
    basis: f64,
    /// The mean size of a value.
    pub(crate) bytes: f64,
    /// The mean width and height of a box.
    pub(crate) extent: [f64; 2],
    pub(crate) is_indexed: bool,
    pub(crate) grid: Option<Arc<Grid>>,
}

impl SideEstimate {
    /// The share of its rows that have a partner among `share` of the other side's, and their mean
    /// size, which is above that of all rows since large shapes have more partners.
    pub(crate) fn reached(&self, share: f64) -> (f64, f64) {
        match self.partners.within(share) {
            (rows, bytes) if rows > 0.0 => (
                rows / self.basis,
                if self.bytes == POINT_BYTES {
                    POINT_BYTES
                } else {
                    bytes / rows
                },
            ),
            _ => (0.0, self.bytes),
        }
    }
}

impl<'a> Estimates<'a> {
    pub(crate) fn new(
        inputs: &'a Inputs,
        conjunction: &'a Conjunction,
        observed: &Observed,
        settings: &Settings,
    ) -> Self {
        let estimate = |(number, input)| {
            let scan = conjunction.scan(number);
            InputEstimate::new(input, scan.map(|scan| &scan.selections[..]), settings)
        };
        let tables: Vec<_> = inputs.iter().enumerate().map(estimate).collect();
        let rows = |(input, estimate): (usize, &InputEstimate)| match (
            observed.rows.get(&input),
            observed.capped.get(&input),
        ) {
            (Some(rows), _) => rows.max(1.0),
            (None, Some((times, cap))) => (estimate.rows() * DOUBT.powi(*times)).max(*cap),
            (None, None) => estimate.rows(),
        };
        let rows = tables.iter().enumerate().map(rows).collect();
        let hits = conjunction.conditions.iter().map(|condition| {
            match condition.edge.as_ref().map(|edge| &edge.test) {
                Some(Test::Spatial { .. }) if !condition.derived => HITS,
                Some(_) => 1.0,
                None => CHECK_HITS,
            }
        });
        let mut estimates = Self {
            inputs,
            tables,
            rows,
            edges: Vec::new(),
            hits: hits.collect(),
        };
        estimates.edges = conjunction
            .conditions
            .iter()
            .map(|condition| Some(estimates.edge(condition.edge.as_ref()?, observed)))
            .collect();
        estimates
    }

    /// The mean size of a attribute.
    pub(crate) fn bytes(&self, attribute: &Attribute) -> f64 {
        match attribute.kind {
            AttributeKind::Value => self.tables[attribute.input].bytes(
                &attribute.expr,
                self.inputs.space(&attribute.expr).is_some(),
            ),
            AttributeKind::Box | AttributeKind::InnerBox => size_of::<Bbox>() as f64,
            AttributeKind::Size => size_of::<u32>() as f64,
        }
    }

    fn edge(&self, edge: &Edge, observed: &Observed) -> EdgeEstimate {
        let grid = |side: &Operand| {
            observed
                .grids
                .get(&side.expr)
                .cloned()
                .or_else(|| self.tables[side.input].grid(&side.expr))
        };
        let grids = edge
            .sides
            .each_ref()
            .map(|side| edge.filter().and_then(|_| grid(side)));
        let rows = edge.sides.each_ref().map(|side| self.rows[side.input]);
        let overlap_of = |grids: &[Option<Arc<Grid>>; 2]| match (edge.filter(), grids) {
            (Some(filter), [Some(a), Some(b)]) => {
                let scale = if edge.sides[0].space == Space::Sphere {
                    METRES_PER_DEGREE
                } else {
                    1.0
                };
                let overlap = a.overlap(b, filter.relation, (filter.distance / scale).min(1e15));
                Some((
                    overlap.pairs / (a.rows * b.rows).max(f64::MIN_POSITIVE),
                    overlap,
                ))
            }
            _ => None,
        };
        let weighted = edge
            .sides
            .each_ref()
            .map(|side| observed.weighted_grids.get(&side.expr));
        let (selectivity, overlap) = overlap_of(&grids).unzip();
        let selectivity = match weighted {
            [None, None] => selectivity,
            _ => overlap_of(&[0, 1].map(|at| weighted[at].or(grids[at].as_ref()).cloned()))
                .map(|(share, _)| share),
        };
        let basis = [0, 1].map(|at| {
            grids[at]
                .as_ref()
                .filter(|_| overlap.is_some())
                .map_or(rows[at], |grid| grid.rows.max(f64::MIN_POSITIVE))
        });
        let bytes = [0, 1].map(|at| match observed.grids.get(&edge.sides[at].expr) {
            Some(grid) if grid.rows > 0.0 => grid.mean(|cell| cell.bytes),
            _ => self.bytes(&edge.sides[at].attribute(AttributeKind::Value)),
        });
        let overlap = overlap.unwrap_or_else(|| {
            let pairs = self.guess(edge) * rows[0] * rows[1];
            let partners = [0, 1].map(|at| {
                Partners(vec![Class {
                    pairs,
                    rows: rows[at],
                    bytes: rows[at] * bytes[at],
                }])
            });
            Arc::new(Overlap { pairs, partners })
        });
        let side = |at: usize| {
            let mut partners = overlap.partners[at].clone();
            partners
                .0
                .iter_mut()
                .for_each(|class| class.pairs *= rows[1 - at] / basis[1 - at]);
            SideEstimate {
                partners,
                basis: basis[at],
                bytes: bytes[at],
                extent: grids[at].as_ref().map_or([0.0; 2], |grid| {
                    [grid.mean(|cell| cell.width), grid.mean(|cell| cell.height)]
                }),
                is_indexed: self.tables[edge.sides[at].input].is_indexed(&edge.sides[at].expr),
                grid: grids[at].clone(),
            }
        };
        EdgeEstimate {
            selectivity: selectivity.unwrap_or_else(|| self.guess(edge)).min(1.0),
            sides: [side(0), side(1)],
        }
    }

    /// The selectivity of an edge without grids: each row of the larger table has one partner.
    fn guess(&self, edge: &Edge) -> f64 {
        let total = |side: &Operand| self.tables[side.input].total().max(self.rows[side.input]);
        let [a, b] = &edge.sides;
        match edge.test {
            Test::Spatial { filter: None, .. } => 1.0,
            Test::Spatial { .. } => 1.0 / total(a).min(total(b)).max(UNKNOWN_PARTS),
            Test::Nearest { k, .. } => (k as f64 / self.rows[b.input]).min(1.0),
            Test::Key => {
                let distinct = |side: &Operand| {
                    self.tables[side.input]
                        .distinct(&side.expr)
                        .unwrap_or_else(|| total(side))
                };
                1.0 / distinct(a).max(distinct(b)).max(1.0)
            }
        }
    }
}

/// A few shapes of unknown extent are taken to cover this small a part of the other table each.
const UNKNOWN_PARTS: f64 = 1000.0;
