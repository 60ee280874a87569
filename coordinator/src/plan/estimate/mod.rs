//! Sizes of inputs and joins: from the sites' statistics, and from true rows once there are some.
//! They choose the plan, and never the answer.

mod grid;
mod profile;
mod selectivity;

use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use geofed_shared::geometry::{Bbox, BoxRelation, Space};

pub(crate) use self::grid::Grid;
use self::grid::{Class, Overlap, Reach};
use self::profile::POINT_BYTES;
pub(crate) use self::profile::Profile;
use super::body::{Body, Edge, Operand, Test};
use super::graph::Inputs;
use super::term::{Facet, Term};
use crate::engine::Settings;

/// The share of candidates that pass an exact test, and of tuples that pass any other check.
const HITS: f64 = 0.6;
const CHECK_HITS: f64 = 0.3;
const SAMPLED_PROBES: usize = 2048;
const METRES_PER_DEGREE: f64 = 111e3;
/// Each capped read multiplies an input's estimate by this.
const DOUBT: f64 = 32.0;

/// What execution has found out so far.
#[derive(Clone, Default)]
pub(crate) struct Observed {
    /// The distinct rows that each input still has in the tuples.
    pub(crate) rows: HashMap<usize, f64>,
    /// Where an operand's boxes lie, each counted once.
    pub(crate) grids: HashMap<Expr, Arc<Grid>>,
    /// The same, each counted once for every tuple, where some are in many. One huge box can be in
    /// most tuples, and then multiplies the next join.
    pub(crate) weighted_grids: HashMap<Expr, Arc<Grid>>,
    /// How often a read of an input has run into its cap, and at how many rows the last time.
    pub(crate) capped: HashMap<usize, (i32, f64)>,
}

pub(crate) struct Estimates<'a> {
    inputs: &'a Inputs,
    pub(crate) profiles: Vec<Profile<'a>>,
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
    reach: Reach,
    /// The rows that `reach` is drawn from.
    basis: f64,
    /// The mean size of a value.
    pub(crate) bytes: f64,
    /// The mean width and height of a box.
    pub(crate) extent: [f64; 2],
    pub(crate) is_indexed: bool,
    grid: Option<Arc<Grid>>,
}

impl SideEstimate {
    /// The share of its rows that have a partner among `share` of the other side's, and their mean
    /// size, which is above that of all rows since large shapes have more partners.
    pub(crate) fn reached(&self, share: f64) -> (f64, f64) {
        match self.reach.within(share) {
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

    /// The share of its rows whose boxes meet these.
    pub(crate) fn share_in(&self, boxes: &[Bbox]) -> Option<f64> {
        let grid = self.grid.as_ref()?;
        let boxes = boxes.iter().map(|bbox| (*bbox, 0.0)).collect();
        let probes = Grid::of_boxes(boxes, 1.0, SAMPLED_PROBES);
        Some(
            probes.overlap(grid, BoxRelation::Intersects, 0.0).reach[1]
                .within(1.0)
                .0
                / grid.rows.max(1.0),
        )
    }
}

impl<'a> Estimates<'a> {
    pub(crate) fn new(
        inputs: &'a Inputs,
        body: &'a Body,
        observed: &Observed,
        settings: &Settings,
    ) -> Self {
        let profile = |(number, input)| {
            let scan = body.scans.iter().find(|scan| scan.input == number);
            Profile::new(input, scan.map(|scan| &scan.selections[..]), settings)
        };
        let profiles: Vec<_> = inputs.iter().enumerate().map(profile).collect();
        let rows = |(input, profile): (usize, &Profile)| match (
            observed.rows.get(&input),
            observed.capped.get(&input),
        ) {
            (Some(rows), _) => rows.max(1.0),
            (None, Some((times, cap))) => (profile.rows() * DOUBT.powi(*times)).max(*cap),
            (None, None) => profile.rows(),
        };
        let rows = profiles.iter().enumerate().map(rows).collect();
        let hits = body.conditions.iter().map(|condition| {
            match condition.edge.as_ref().map(|edge| &edge.test) {
                Some(Test::Spatial { .. }) if !condition.derived => HITS,
                Some(_) => 1.0,
                None => CHECK_HITS,
            }
        });
        let mut estimates = Self {
            inputs,
            profiles,
            rows,
            edges: Vec::new(),
            hits: hits.collect(),
        };
        estimates.edges = body
            .conditions
            .iter()
            .map(|condition| Some(estimates.edge(condition.edge.as_ref()?, observed)))
            .collect();
        estimates
    }

    /// The mean size of a term.
    pub(crate) fn bytes(&self, term: &Term) -> f64 {
        match term.facet {
            Facet::Value => {
                self.profiles[term.input].bytes(&term.expr, self.inputs.space(&term.expr).is_some())
            }
            Facet::Box | Facet::InnerBox => size_of::<Bbox>() as f64,
            Facet::Size => size_of::<u32>() as f64,
        }
    }

    fn edge(&self, edge: &Edge, observed: &Observed) -> EdgeEstimate {
        let grid = |side: &Operand| {
            observed
                .grids
                .get(&side.expr)
                .cloned()
                .or_else(|| self.profiles[side.input].grid(&side.expr))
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
            _ => self.bytes(&edge.sides[at].facet(Facet::Value)),
        });
        let overlap = overlap.unwrap_or_else(|| {
            let pairs = self.guess(edge) * rows[0] * rows[1];
            let reach = [0, 1].map(|at| {
                Reach(vec![Class {
                    pairs,
                    rows: rows[at],
                    bytes: rows[at] * bytes[at],
                }])
            });
            Arc::new(Overlap { pairs, reach })
        });
        let side = |at: usize| {
            let mut reach = overlap.reach[at].clone();
            reach
                .0
                .iter_mut()
                .for_each(|class| class.pairs *= rows[1 - at] / basis[1 - at]);
            SideEstimate {
                reach,
                basis: basis[at],
                bytes: bytes[at],
                extent: grids[at].as_ref().map_or([0.0; 2], |grid| {
                    [grid.mean(|cell| cell.width), grid.mean(|cell| cell.height)]
                }),
                is_indexed: self.profiles[edge.sides[at].input].is_indexed(&edge.sides[at].expr),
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
        let total = |side: &Operand| self.profiles[side.input].total().max(self.rows[side.input]);
        let [a, b] = &edge.sides;
        match edge.test {
            Test::Spatial { filter: None, .. } => 1.0,
            Test::Spatial { .. } => 1.0 / total(a).min(total(b)).max(UNKNOWN_PARTS),
            Test::Nearest { k, .. } => (k as f64 / self.rows[b.input]).min(1.0),
            Test::Key => {
                let distinct = |side: &Operand| {
                    self.profiles[side.input]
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
