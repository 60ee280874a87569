//! The k nearest rows of each tuple, exactly.
//!
//! Any k rows that pass the conditions bound the distance of the nearest k. So a first read looks
//! for some rows near each probe, and a second reads all that lie within the bounds. A search for
//! which no k rows turn up is answered by a scan. So are probes so many that their searches would
//! cost more: the table is then indexed here, and the probes go through it in spatial order.

use std::borrow::Cow;
use std::sync::Arc;

use futures::TryFutureExt;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_shared::Result;
use geofed_shared::function::Bounds;
use geofed_shared::geometry::{Bbox, BoxRelation, Space, Srid};
use geofed_shared::interrupt::{Interrupt, checkpoint};
use geofed_shared::join::{BoxTree, spatial_order};
use geofed_shared::protocol::Expr;
use rayon::prelude::*;

use super::shapes::locate;
use super::{Join, MOST_PAIRS, gathered};
use crate::compute;
use crate::evaluate::{Rows, Scope, Shapes, passing};
use crate::query::pull_back::pull_back;
use crate::query::window_filter::WindowFilter;
use crate::query::{Context, Tuples, count};
use crate::source::Access;

/// How often the first read is tried, and how much wider each try looks than the one before.
const ROUNDS: u32 = 7;
const WIDENING: u32 = 4;

/// Where no index finds near rows, the first try looks this far: in metres on the sphere, and in
/// the plane as a share of the probe's coordinates, which are all that tells the scale.
const FIRST_METRES: f64 = 500.0;
const FIRST_SHARE: f64 = 1e-4;

/// Asking a database for the rows near one point costs about as much as reading this many bytes of a
/// table, each of whose rows counts for so many beside its shape.
const SEARCH_BYTES: f64 = 20e3;
const ROW_BYTES: f64 = 300.0;

/// A database is asked for the rows near at most this many points. Those rows bound all probes.
const MOST_POINTS: usize = 16_384;

/// The rows that are indexed at once, where the probes are many. Each probe searches each such index.
const INDEXED_BYTES: usize = 32 << 20;

/// A bound on the sphere holds on the spheroid with this much room, and the other way round.
const SURFACE_SLACK: f64 = 1.01;

struct Search {
    join: Arc<Join>,
    context: Arc<Context>,
    left: Rows,
    probes: Shapes,
    /// Empty for a probe from which every distance is NULL.
    boxes: Vec<Bbox>,
    srid: Option<Srid>,
    k: usize,
    exact: bool,
}

/// The nearest rows that are known for one tuple.
struct Neighbours {
    tuple: u32,
    /// No neighbour is further.
    bound: f64,
    /// Distances, with NULL as infinity, and positions among the rows kept. Nearest first.
    best: Vec<(f64, u32)>,
}

/// The rows of one batch, indexed.
struct Batch<'a> {
    rows: &'a Rows,
    shapes: Shapes,
    boxes: Vec<Bbox>,
    tree: BoxTree,
}

pub(super) fn run(
    join: Arc<Join>,
    left: Rows,
    k: u64,
    exact: bool,
    context: Arc<Context>,
) -> Result<Tuples> {
    let probes = Shapes::of(join.on.sides().0, &left)?;
    let (boxes, srid) = locate(&join, &probes, left.len())?;
    let boxes = boxes
        .into_iter()
        .map(|bbox| bbox.unwrap_or(Bbox::EMPTY))
        .collect();
    let k = k.min(u32::MAX.into()) as usize;
    let search = Arc::new(Search {
        join,
        context,
        left,
        probes,
        boxes,
        srid,
        k,
        exact,
    });
    Ok(search
        .answer()
        .map_ok(|parts| stream::iter(parts).map(Ok))
        .try_flatten_stream()
        .boxed())
}

impl Search {
    async fn answer(self: Arc<Self>) -> Result<Vec<Rows>> {
        let search = Arc::clone(&self);
        let tuples = compute::spawn(move || Ok(spatial_order(&search.boxes))).await?;
        let probes = tuples
            .into_iter()
            .filter(|_| self.k > 0)
            .map(|tuple| Neighbours {
                tuple,
                bound: f64::INFINITY,
                best: Vec::new(),
            });
        let (nowhere, mut open): (Vec<_>, Vec<_>) =
            probes.partition(|probe| self.bbox(probe).is_empty());
        let mut bounded = Vec::new();
        for round in 0..ROUNDS {
            let Some(rows) = self.rows_near(&open, WIDENING.pow(round)) else {
                break;
            };
            (open, _) = self.pass(open, rows).await?;
            bounded.extend(open.extract_if(.., |probe| probe.bound.is_finite()));
        }
        let mut parts = Vec::new();
        for (mut probes, by_bound) in [(bounded, true), (open, false), (nowhere, false)] {
            if !probes.is_empty() {
                probes.iter_mut().for_each(|probe| probe.best.clear());
                let filter = by_bound.then(|| self.filter(&probes, |probe| probe.bound));
                let (probes, kept) = self
                    .pass(probes, self.join.scan.read(&self.context, filter))
                    .await?;
                let Some(kept) = kept else { continue };
                for probes in probes.chunks((MOST_PAIRS / self.k).max(1)) {
                    let pairs = probes
                        .iter()
                        .flat_map(|probe| probe.best.iter().map(|best| (probe.tuple, best.1)));
                    let (tuples, rows) = pairs.unzip();
                    parts.push(self.left.pick(tuples).beside(kept.pick(rows)));
                }
            }
        }
        Ok(parts)
    }

    fn bbox(&self, probe: &Neighbours) -> &Bbox {
        &self.boxes[probe.tuple as usize]
    }

    fn window(&self, probe: &Neighbours, distance: f64) -> Bbox {
        let space = self.probes.space();
        self.bbox(probe).reach(
            if space == Space::Sphere {
                distance * SURFACE_SLACK
            } else {
                distance
            },
            space,
        )
    }

    fn filter(
        &self,
        probes: &[Neighbours],
        distance: impl Fn(&Neighbours) -> f64,
    ) -> Arc<WindowFilter> {
        let windows = probes
            .iter()
            .map(|probe| self.window(probe, distance(probe)))
            .collect();
        Arc::new(WindowFilter::new(
            self.join.target.clone(),
            windows,
            BoxRelation::Intersects,
            self.srid,
        ))
    }

    /// Some rows near each probe, if there are probes and an index to find them by.
    fn rows_near(&self, probes: &[Neighbours], effort: u32) -> Option<Tuples> {
        let scan = &self.join.scan;
        let table = &scan.view.definition;
        let (column, _) = pull_back(
            &self.join.target,
            Vec::new(),
            Scope(&[&table.table.columns]),
        )?;
        if probes.is_empty() || scan.is_by_oid() || !table.table.column(column)?.indexed {
            return None;
        }
        let statistics = scan.view.statistics.as_ref();
        let whole = statistics
            .and_then(|own| Some(own.rows * (ROW_BYTES + own.column(column)?.mean_bytes)));
        if whole.is_some_and(|whole| whole < probes.len() as f64 * SEARCH_BYTES) {
            return None;
        }
        // The probes are in the column's own coordinates, unless it is transformed.
        let mut is_moved = false;
        self.join.target.walk(&mut |expr| {
            is_moved |= matches!(expr, Expr::Call(call, _) if matches!(call.function.properties.bounds, Bounds::Transformed))
        });
        if !is_moved && table.finds_near(column) && scan.view.blurred_to().is_none() {
            let points = probes
                .iter()
                .step_by(probes.len().div_ceil(MOST_POINTS))
                .map(|probe| self.bbox(probe).center())
                .collect();
            let access = Access::Near {
                column: column.into(),
                points,
                count: (self.k as u32).saturating_mul(effort),
            };
            return Some(scan.read_by(&self.context, access, None));
        }
        let distance = |probe: &Neighbours| {
            let (x, y) = self.bbox(probe).center();
            let first = if self.probes.space() == Space::Sphere {
                FIRST_METRES
            } else {
                x.abs().max(y.abs()).max(1.0) * FIRST_SHARE
            };
            first * f64::from(effort)
        };
        Some(scan.read(&self.context, Some(self.filter(probes, distance))))
    }

    /// Finds each probe's nearest among these rows, and keeps the rows that some probe names.
    async fn pass(
        self: &Arc<Self>,
        mut probes: Vec<Neighbours>,
        batches: Tuples,
    ) -> Result<(Vec<Neighbours>, Option<Rows>)> {
        probes.iter_mut().for_each(|probe| probe.best.clear());
        let (mut kept, mut held) = (None::<Rows>, self.context.memory.another(0)?);
        let at_once = INDEXED_BYTES.min(probes.len() * SEARCH_BYTES as usize);
        let mut batches = gathered(batches, at_once);
        while let Some((parts, bytes)) = batches.try_next().await? {
            let search = Arc::clone(self);
            let step = compute::spawn(move || {
                let _indexed = search.context.memory.another(2 * bytes)?;
                search
                    .visit(&mut probes, kept, &Rows::concat(&parts)?)
                    .map(|kept| (probes, Some(kept)))
            });
            (probes, kept) = step.await?;
            let entries: usize = probes
                .iter()
                .map(|probe| size_of_val(&probe.best[..]))
                .sum();
            held.resize(entries + kept.as_ref().map_or(0, Rows::bytes))?;
            if !self.join.ties
                && probes
                    .iter()
                    .all(|probe| self.bbox(probe).is_empty() && probe.best.len() == self.k)
            {
                break;
            }
        }
        Ok((probes, kept))
    }

    fn visit(&self, probes: &mut [Neighbours], kept: Option<Rows>, rows: &Rows) -> Result<Rows> {
        let shapes = Shapes::of(&self.join.target, rows)?;
        let reader = shapes.reader()?;
        let boxes = (0..rows.len()).map(|row| Ok(reader.bbox(row)?.unwrap_or(Bbox::EMPTY)));
        let boxes = boxes.collect::<Result<Vec<_>>>()?;
        let tree = BoxTree::new(&boxes);
        let (batch, offset) = (
            Batch {
                rows,
                shapes,
                boxes,
                tree,
            },
            kept.as_ref().map_or(0, Rows::len),
        );
        let mut held = self.context.memory.another(0)?;
        held.resize(
            probes
                .len()
                .saturating_mul(self.k.min(rows.len()) * size_of::<(f64, u32)>()),
        )?;
        let improve = |probe: &mut Neighbours| {
            let mut found = self.nearest_in(&batch, probe)?;
            let measured = found.len();
            found.iter_mut().for_each(|(_, row)| *row += offset as u32);
            found.splice(0..0, probe.best.drain(..));
            probe.best = found;
            probe.best.sort_by(|a, b| a.0.total_cmp(&b.0));
            probe.bound = probe
                .best
                .get(self.k - 1)
                .map_or(probe.bound, |last| last.0.min(probe.bound));
            let tied = if self.join.ties {
                probe.best.partition_point(|best| best.0 <= probe.bound)
            } else {
                0
            };
            probe.best.truncate(self.k.max(tied));
            probe.best.shrink_to_fit();
            Result::<_>::Ok(measured)
        };
        let improve = |some: &mut [Neighbours]| {
            let measured = some.iter_mut().map(improve).sum::<Result<usize>>();
            measured.map(|measured| count(&self.context.counters.exact_tests, measured))
        };
        let at_once = (probes.len() / 256).max(8);
        let interrupt = Interrupt::current();
        interrupt.on_own_threads(|| {
            probes
                .par_chunks_mut(at_once)
                .try_for_each(|some| interrupt.within(|| improve(some)))
        })?;

        let (mut named, mut positions) = (Vec::new(), vec![None; offset + rows.len()]);
        for (_, row) in probes.iter_mut().flat_map(|probe| &mut probe.best) {
            *row = *positions[*row as usize].get_or_insert_with(|| {
                named.push(*row);
                named.len() as u32 - 1
            });
        }
        let parts: Vec<_> = kept.into_iter().chain([rows.clone()]).collect();
        Rows::concat(&parts)?.pick(named).compact()
    }

    /// Rows of the batch among which are all that can be the probe's neighbours.
    fn nearest_in(&self, batch: &Batch, probe: &Neighbours) -> Result<Vec<(f64, u32)>> {
        checkpoint();
        let (own, mut bound) = (self.bbox(probe), probe.bound);
        let (mut tried, mut found) = (Vec::new(), Vec::new());
        if bound.is_infinite() && !own.is_empty() {
            let (x, y) = own.center();
            let mut nearest = batch.tree.nearest(x, y).map(|(row, _)| row);
            while found.len() < self.k {
                let before = tried.len();
                tried.extend(
                    nearest
                        .by_ref()
                        .take(self.k.max(before * WIDENING as usize)),
                );
                if tried.len() == before {
                    break;
                }
                found.extend(self.measure(batch, probe, &tried[before..])?);
            }
            if found.len() >= self.k {
                found.select_nth_unstable_by(self.k - 1, |a, b| a.0.total_cmp(&b.0));
                bound = found[self.k - 1].0;
            }
            tried.sort_unstable();
        }
        // In the plane no shape is nearer than its box.
        let is_plane = self.probes.space() == Space::Plane;
        let mut rows = Vec::new();
        let mut offer = |row: u32| {
            let is_far =
                is_plane && bound.is_finite() && own.distance(&batch.boxes[row as usize]) > bound;
            rows.extend((!is_far && tried.binary_search(&row).is_err()).then_some(row));
        };
        match bound.is_finite() {
            true => batch.tree.search(&self.window(probe, bound), offer),
            false => (0..batch.rows.len() as u32).for_each(&mut offer),
        }
        found.extend(self.measure(batch, probe, &rows)?);
        Ok(found)
    }

    /// Those of the rows that pass the join's condition, with their distances.
    fn measure(&self, batch: &Batch, probe: &Neighbours, rows: &[u32]) -> Result<Vec<(f64, u32)>> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let mut rows = Cow::Borrowed(rows);
        if !self.join.conjuncts.is_empty() {
            let pairs = self
                .left
                .pick(vec![probe.tuple; rows.len()])
                .beside(batch.rows.pick(rows.to_vec()));
            let mut passes = passing(&pairs, &self.join.conjuncts)?.into_iter();
            rows.to_mut().retain(|_| passes.next() == Some(true));
        }
        let (probe, shapes) = (
            self.probes.reader()?.get(probe.tuple as usize)?,
            batch.shapes.reader()?,
        );
        let measure = |row: u32| {
            let distance = match (&probe, shapes.get(row as usize)?) {
                (Some(probe), Some(shape)) if self.exact => probe.distance(&shape)?,
                (Some(probe), Some(shape)) => probe.knn_distance(&shape)?,
                _ => None,
            };
            Ok((distance.unwrap_or(f64::INFINITY), row))
        };
        rows.iter().copied().map(measure).collect()
    }
}
