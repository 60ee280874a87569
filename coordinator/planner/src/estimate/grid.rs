//! How many pairs of boxes meet, from counts and mean extents by cell (after Aref and Samet).
//!
//! Two boxes meet along an axis if their centres are closer than half their summed extents. Centres
//! are taken as uniform in each cell, so the chance has a closed form for every pair of cells.

use std::sync::{Arc, LazyLock, OnceLock, Weak};

use datafusion::common::HashMap;
use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::join::BoxTree;
use geofed_shared::protocol::{Cell, Description};
use itertools::Itertools;
use parking_lot::Mutex;

/// Overlaps that a grid remembers. Each distance makes another.
const MOST_REMEMBERED: usize = 64;

/// One box in so many of a sample is chosen for its size.
const GIANT_SHARE: usize = 16;

pub struct Grid {
    pub(crate) cells: Vec<Cell>,
    pub(super) rows: f64,
    tree: OnceLock<BoxTree>,
    overlaps: Mutex<Vec<Remembered>>,
}

struct Remembered {
    other: Weak<Grid>,
    test: (BoxRelation, f64),
    overlap: Arc<Overlap>,
}

pub(super) struct Overlap {
    pub(super) pairs: f64,
    pub(super) partners: [Partners; 2],
}

/// The rows of one side, classed by how many partners each has.
#[derive(Clone, Default)]
pub(super) struct Partners(pub(super) Vec<Class>);

#[derive(Clone, Copy, Default)]
pub(super) struct Class {
    pub(super) pairs: f64,
    pub(super) rows: f64,
    pub(super) bytes: f64,
}

impl Partners {
    fn new(cells: &[Cell], pairs: &[f64]) -> Self {
        const CLASSES: f64 = 32.0;
        let mut classes = [Class::default(); CLASSES as usize];
        for (cell, pairs) in cells.iter().zip(pairs).filter(|(_, pairs)| **pairs > 0.0) {
            let class = &mut classes
                [((pairs / cell.count).log2() + CLASSES / 3.0).clamp(0.0, CLASSES - 1.0) as usize];
            *class = Class {
                pairs: class.pairs + pairs,
                rows: class.rows + cell.count,
                bytes: class.bytes + cell.count * cell.bytes,
            };
        }
        Self(
            classes
                .into_iter()
                .filter(|class| class.rows > 0.0)
                .collect(),
        )
    }

    /// The rows that have a partner among a `share` of the other side, and their bytes.
    pub(super) fn within(&self, share: f64) -> (f64, f64) {
        self.0.iter().fold((0.0, 0.0), |(rows, bytes), class| {
            let reached = (share * class.pairs / class.rows).min(1.0);
            (rows + reached * class.rows, bytes + reached * class.bytes)
        })
    }
}

impl Grid {
    pub(crate) fn new(mut cells: Vec<Cell>) -> Arc<Self> {
        cells.retain(|cell| cell.count > 0.0 && extent(cell).area().is_finite());
        let rows = cells.iter().map(|cell| cell.count).sum();
        Arc::new(Self {
            cells,
            rows,
            tree: OnceLock::new(),
            overlaps: Mutex::default(),
        })
    }

    /// Of about `most` true boxes with the sizes of their shapes, each standing for `weight` rows.
    /// The largest are all kept, since one of them can meet more rows than all the others.
    /// Equal boxes share a cell, so a giant that is in most tuples is weighed once.
    pub fn of_boxes(mut boxes: Vec<(Bbox, f64)>, weight: f64, most: usize) -> Arc<Self> {
        boxes.retain(|(bbox, _)| !bbox.is_empty());
        let step = boxes.len().div_ceil(most).max(1);
        let giants = if step > 1 { most / GIANT_SHARE } else { 0 };
        if giants > 0 {
            let span = |(bbox, _): &(Bbox, f64)| bbox.width() + bbox.height();
            boxes.select_nth_unstable_by(giants, |a, b| span(b).total_cmp(&span(a)));
        }
        let cell = |((bbox, bytes), rows): ((Bbox, f64), usize)| {
            let (x, y) = bbox.center();
            Cell {
                centers: Bbox::point(x, y),
                count: weight * rows as f64,
                width: bbox.width(),
                height: bbox.height(),
                bytes,
            }
        };
        let (giants, rest) = boxes.split_at(giants);
        let alike = giants.chunks(1).chain(rest.chunks(step));
        let sample = alike
            .map(|alike| (alike[0], alike.len()))
            .sorted_unstable_by_key(|((bbox, _), _)| bbox.to_bits())
            .coalesce(|a, b| (a.0 == b.0).then_some((a.0, a.1 + b.1)).ok_or((a, b)));
        Self::new(sample.map(cell).collect())
    }

    /// Of cells in a description. Its tree and overlaps last as long as the description does.
    pub(super) fn of_statistics(description: &Arc<Description>, cells: &[Cell]) -> Arc<Self> {
        type ByAddress = HashMap<usize, (Weak<Description>, Arc<Grid>)>;
        static GRIDS: LazyLock<Mutex<ByAddress>> = LazyLock::new(Mutex::default);
        let mut grids = GRIDS.lock();
        grids.retain(|_, (owner, _)| owner.strong_count() > 0);
        let entry = grids.entry(cells.as_ptr().addr());
        Arc::clone(
            &entry
                .or_insert_with(|| (Arc::downgrade(description), Self::new(cells.to_vec())))
                .1,
        )
    }

    /// Visits each cell that has boxes near those of `probe`, with the chance that two of them
    /// stand in `relation` once the probe is grown by `distance`.
    fn near(
        &self,
        probe: &Cell,
        relation: BoxRelation,
        distance: f64,
        mut visit: impl FnMut(usize, f64),
    ) {
        let tree = self
            .tree
            .get_or_init(|| BoxTree::new(&self.cells.iter().map(extent).collect::<Vec<_>>()));
        tree.search(&extent(probe).grow(distance, distance), |at| {
            let cell = &self.cells[at as usize];
            let slack = |own: f64, other: f64| match relation {
                BoxRelation::Intersects => (own + other) / 2.0 + distance,
                BoxRelation::Contains => own * own / (own + other + f64::MIN_POSITIVE) / 2.0,
                BoxRelation::Within => other * other / (own + other + f64::MIN_POSITIVE) / 2.0,
                BoxRelation::Equals => own.min(other) / 4.0,
            };
            let (a, b) = (&probe.centers, &cell.centers);
            let across = closer(
                [a.min_x, a.max_x],
                [b.min_x, b.max_x],
                slack(probe.width, cell.width),
            );
            visit(
                at as usize,
                across
                    * closer(
                        [a.min_y, a.max_y],
                        [b.min_y, b.max_y],
                        slack(probe.height, cell.height),
                    ),
            );
        });
    }

    /// For each cell, the bytes of `other`'s rows that its rows call for in a join. With `by_pair`, both
    /// shapes count again for each pair. Otherwise a row of `other` counts once, shared among its partners.
    pub(crate) fn joined_bytes(&self, other: &Self, distance: f64, by_pair: bool) -> Vec<f64> {
        const PAIR_BYTES: f64 = 16.0;
        let (mut meetings, mut all_pairs) = (Vec::new(), vec![0.0; other.cells.len()]);
        for (own, cell) in self.cells.iter().enumerate() {
            other.near(cell, BoxRelation::Intersects, distance, |at, chance| {
                let pairs = chance * cell.count * other.cells[at].count;
                all_pairs[at] += pairs;
                meetings.push((own, at, pairs));
            });
        }
        let mut bytes = vec![0.0; self.cells.len()];
        for (own, at, pairs) in meetings {
            let theirs = &other.cells[at];
            let each = match by_pair {
                true => self.cells[own].bytes + theirs.bytes,
                false => theirs.bytes * theirs.count / all_pairs[at].max(theirs.count),
            };
            bytes[own] += pairs * (PAIR_BYTES + each);
        }
        bytes
    }

    /// The part whose boxes meet a window.
    pub(super) fn clipped(&self, window: &Bbox) -> Arc<Self> {
        // The size of a window far larger than the data would swallow the digits of its edges.
        let reach = |cell: &Cell| cell.centers.grow(cell.width, cell.height);
        let extent = (self.cells.iter()).fold(Bbox::EMPTY, |all, cell| all.union(&reach(cell)));
        let extent = extent.grow(extent.width() + 1.0, extent.height() + 1.0);
        let mut kept = Vec::new();
        for probe in &Self::of_boxes(vec![(window.intersection(&extent), 0.0)], 1.0, 1).cells {
            self.near(probe, BoxRelation::Intersects, 0.0, |at, chance| {
                let cell = self.cells[at];
                let centers = cell
                    .centers
                    .intersection(&window.grow(cell.width / 2.0, cell.height / 2.0));
                kept.push(Cell {
                    centers,
                    count: cell.count * chance,
                    ..cell
                });
            });
        }
        Self::new(kept)
    }

    pub(super) fn overlap(
        self: &Arc<Self>,
        other: &Arc<Self>,
        relation: BoxRelation,
        distance: f64,
    ) -> Arc<Overlap> {
        if self.cells.len() > other.cells.len() {
            let Overlap {
                pairs,
                partners: [theirs, ours],
            } = &*other.overlap(self, relation.converse(), distance);
            return Arc::new(Overlap {
                pairs: *pairs,
                partners: [ours.clone(), theirs.clone()],
            });
        }
        let test = (relation, distance);
        let is_same =
            |known: &&Remembered| known.test == test && known.other.as_ptr() == Arc::as_ptr(other);
        if let Some(known) = self.overlaps.lock().iter().find(is_same) {
            return Arc::clone(&known.overlap);
        }
        let (mut ours, mut theirs) = (vec![0.0; self.cells.len()], vec![0.0; other.cells.len()]);
        for (cell, total) in self.cells.iter().zip(&mut ours) {
            other.near(cell, relation, distance, |at, chance| {
                let pairs = chance * cell.count * other.cells[at].count;
                (*total, theirs[at]) = (*total + pairs, theirs[at] + pairs);
            });
        }
        let partners = [
            Partners::new(&self.cells, &ours),
            Partners::new(&other.cells, &theirs),
        ];
        let overlap = Arc::new(Overlap {
            pairs: ours.iter().sum(),
            partners,
        });
        let mut overlaps = self.overlaps.lock();
        overlaps.retain(|known| known.other.strong_count() > 0);
        overlaps.truncate(MOST_REMEMBERED - 1);
        overlaps.insert(
            0,
            Remembered {
                other: Arc::downgrade(other),
                test,
                overlap: Arc::clone(&overlap),
            },
        );
        overlap
    }

    /// The share of its rows whose boxes meet one of `probes`.
    pub(crate) fn share_in(self: &Arc<Self>, probes: &[Bbox]) -> f64 {
        const SAMPLED_PROBES: usize = 2048;
        let probes = probes.iter().map(|bbox| (*bbox, 0.0)).collect();
        let overlap =
            Self::of_boxes(probes, 1.0, SAMPLED_PROBES).overlap(self, BoxRelation::Intersects, 0.0);
        overlap.partners[1].within(1.0).0 / self.rows.max(1.0)
    }

    /// The mean of a measure over all boxes.
    pub(super) fn mean(&self, measure: impl Fn(&Cell) -> f64) -> f64 {
        self.cells
            .iter()
            .map(|cell| cell.count * measure(cell))
            .sum::<f64>()
            / self.rows.max(f64::MIN_POSITIVE)
    }
}

fn extent(cell: &Cell) -> Bbox {
    cell.centers.grow(cell.width / 2.0, cell.height / 2.0)
}

/// The chance that uniform points of two intervals lie within `slack` of each other.
fn closer(a: [f64; 2], b: [f64; 2], slack: f64) -> f64 {
    let (long, short) = (
        (a[1] - a[0]).max(b[1] - b[0]),
        (a[1] - a[0]).min(b[1] - b[0]),
    );
    if long <= 0.0 {
        return f64::from((a[0] - b[0]).abs() <= slack);
    }
    // Their difference has the density of a trapezoid, whose integral this is.
    let below = |difference: f64| {
        let x = (difference - (a[0] - b[1])).clamp(0.0, long + short);
        match x {
            _ if x < short => x * x / (2.0 * long * short),
            _ if x <= long => (x - short / 2.0) / long,
            _ => 1.0 - (long + short - x).powi(2) / (2.0 * long * short),
        }
    };
    below(slack) - below(-slack)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_counts_a_giant_once_wherever_it_stands() {
        for position in [0, 1, 4999] {
            let mut boxes = vec![(Bbox::point(0.0, 0.0), 1.0); 5000];
            boxes[position].0 = Bbox::new(0.0, 0.0, 5000.0, 1.0);
            let grid = Grid::of_boxes(boxes, 1.0, 64);
            assert_eq!((grid.rows, grid.mean(|cell| cell.width)), (5000.0, 1.0));
        }
    }

    #[test]
    fn a_box_that_is_in_many_tuples_takes_one_cell() {
        let giant = Bbox::new(0.0, 0.0, 5000.0, 1.0);
        let bbox = |at| match at % 4 {
            0 => Bbox::point(f64::from(at), 0.0),
            _ => giant,
        };
        let grid = Grid::of_boxes((0..400).map(|at| (bbox(at), 1.0)).collect(), 1.0, 512);
        assert_eq!(grid.cells.len(), 101);
        assert_eq!((grid.rows, grid.mean(|cell| cell.width)), (400.0, 3750.0));
    }

    #[test]
    fn uniform_boxes_meet_as_the_formula_says() {
        let uniform = |count, side| {
            Grid::new(vec![Cell {
                centers: Bbox::new(0.0, 0.0, 1000.0, 1000.0),
                count,
                width: side,
                height: side,
                bytes: 1.0,
            }])
        };
        let overlap = uniform(1e4, 2.0).overlap(&uniform(1e3, 8.0), BoxRelation::Intersects, 0.0);
        assert!(
            (overlap.pairs / 1000.0 - 1.0).abs() < 0.01,
            "{}",
            overlap.pairs
        );
        assert!((overlap.partners[0].within(0.5).0 / 500.0 - 1.0).abs() < 0.01);
        assert!(
            (uniform(1e4, 0.0)
                .clipped(&Bbox::new(0.0, 0.0, 100.0, 500.0))
                .rows
                - 500.0)
                .abs()
                < 1e-6
        );
    }
}
