//! The spatial join: boxes find the candidate pairs, and the exact shapes decide them.

use std::sync::Arc;

use geofed_shared::geometry::{Bbox, Shape, Srid};
use geofed_shared::interrupt::in_parallel;
use geofed_shared::protocol::Expr;
use geofed_shared::relation::Predicate;
use geofed_shared::{Error, Result};

use super::{Join, MOST_PAIRS, Matcher, Pair};
use crate::evaluate::{Rows, Scope, Shapes};
use crate::query::window_filter::{WindowFilter, may_hold_with_empty};
use crate::query::{Context, count};

/// A core takes pairs until their rows' shapes have this many bytes, and this many for each pair.
/// Less balances better, and costs more to hand out.
const SHARE_BYTES: usize = 64 << 10;
const PAIR_BYTES: usize = 16;

pub(super) struct ByShape {
    context: Arc<Context>,
    predicate: Predicate,
    full_matrix: bool,
    probes: Shapes,
    /// A window for each tuple.
    filter: Arc<WindowFilter>,
    /// The tuples that are tested against every row, and those that are against every empty row.
    empty: Vec<u32>,
    for_empty: Vec<u32>,
}

/// The boxes of some shapes, and the SRID that they and the table's must share.
pub(super) fn locate(
    join: &Join,
    probes: &Shapes,
    tuples: usize,
) -> Result<(Vec<Option<Bbox>>, Option<Srid>)> {
    let reader = probes.reader()?;
    let boxes = (0..tuples).map(|tuple| Ok(reader.get(tuple)?.map(|shape| shape.bbox())));
    let boxes = boxes.collect::<Result<_>>()?;
    let declared = Scope(&[&join.scan.view.table.columns]).srid(&join.target);
    let mut first = None;
    for tuple in 0..tuples {
        if let Some(srid) = reader.srid(tuple)? {
            declared.map_or(Ok(()), |declared| srid.must_match(declared))?;
            first.get_or_insert(srid);
        }
    }
    Ok((boxes, first))
}

impl ByShape {
    pub(super) fn new(
        join: &Join,
        probe: &Expr,
        predicate: &Predicate,
        left: &Rows,
        context: &Arc<Context>,
    ) -> Result<Self> {
        let box_filter = predicate.box_filter().ok_or_else(|| {
            Error::invalid(format_args!(
                "{predicate} can hold for shapes far apart, so no join can search by it"
            ))
        })?;
        let probes = Shapes::of(probe, left)?;
        let (boxes, srid) = locate(join, &probes, left.len())?;
        let windows = boxes
            .iter()
            .map(|bbox| bbox.map_or(Bbox::EMPTY, |bbox| box_filter.window(&bbox, probes.space())));
        let mut filter = WindowFilter::new(
            join.target.clone(),
            windows.collect(),
            box_filter.relation.converse(),
            srid,
        );

        let (mut empty, mut for_empty) = (Vec::new(), Vec::new());
        if box_filter.admits_empty {
            let those = |is_empty| {
                (0..)
                    .zip(&boxes)
                    .filter(move |(_, bbox)| bbox.is_some_and(|bbox| bbox.is_empty() == is_empty))
            };
            empty.extend(those(true).map(|(tuple, _)| tuple));
            if may_hold_with_empty(predicate, probes.space()) {
                for_empty.extend(those(false).map(|(tuple, _)| tuple));
            }
            filter.with_empty = !(empty.is_empty() && for_empty.is_empty());
        }
        let (context, predicate) = (Arc::clone(context), predicate.clone());
        Ok(Self {
            context,
            predicate,
            full_matrix: join.full_matrix,
            probes,
            filter: Arc::new(filter),
            empty,
            for_empty,
        })
    }

    pub(super) fn filter(&self) -> Arc<WindowFilter> {
        Arc::clone(&self.filter)
    }

    /// Tests pairs that are in the order of their rows, so that each row's shape is read once.
    fn test(&self, targets: &Shapes, pairs: &[Pair]) -> Result<Vec<Pair>> {
        let (probes, targets) = (self.probes.reader()?, targets.reader()?);
        let mut matches = Vec::with_capacity(pairs.len());
        for same_row in pairs.chunk_by(|a, b| a.1 == b.1) {
            let Some(target) = targets.get(same_row[0].1 as usize)? else {
                continue;
            };
            for &pair in same_row {
                if let Some(probe) = probes.get(pair.0 as usize)?
                    && self.holds(&probe, &target)?
                {
                    matches.push(pair);
                }
            }
        }
        Ok(matches)
    }

    #[inline]
    fn holds(&self, probe: &Shape, target: &Shape) -> Result<bool> {
        match self.full_matrix {
            true => self.predicate.holds_by_full_matrix(probe, target),
            false => self.predicate.holds(probe, target),
        }
    }
}

impl Matcher for ByShape {
    type Batch = Shapes;

    fn prepare(&self, right: &Rows) -> Result<Shapes> {
        Shapes::of(&self.filter.shape, right)
    }

    fn pairs(&self, targets: &Shapes, rows: usize, next: &mut usize) -> Result<Vec<Pair>> {
        let reader = targets.reader()?;
        let (mut candidates, mut shares, mut bytes) = (Vec::new(), vec![0], 0);
        while *next < rows && candidates.len() < MOST_PAIRS {
            let (row, before) = (*next, candidates.len());
            *next += 1;
            let Some(bbox) = reader.bbox(row)? else {
                continue;
            };
            let pair = |tuple: u32| (tuple, row as u32);
            match bbox.is_empty() {
                true => candidates.extend(self.for_empty.iter().copied().map(pair)),
                false => self
                    .filter
                    .search(&bbox, |tuple| candidates.push(pair(tuple))),
            }
            candidates.extend(self.empty.iter().copied().map(pair));
            if candidates.len() > before {
                bytes += reader.bytes(row).map_or(0, <[u8]>::len)
                    + (candidates.len() - before) * PAIR_BYTES;
                if bytes >= SHARE_BYTES {
                    shares.push(candidates.len());
                    bytes = 0;
                }
            }
        }
        shares.push(candidates.len());
        count(&self.context.counters.exact_tests, candidates.len());
        let shares = shares
            .windows(2)
            .flat_map(|ends| candidates[ends[0]..ends[1]].chunks(2 * SHARE_BYTES / PAIR_BYTES));
        let shares: Vec<_> = shares.collect();
        Ok(in_parallel(shares.len(), 1, |share| self.test(targets, shares[share]))?.concat())
    }
}
