//! The exact tests of an edge's open pairs, at the coordinator or at a site.

use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::HashMap;
use futures::TryStreamExt;
use geofed_planner::cost::Placement;
use geofed_planner::settings::Technique;
use geofed_planner::step::DirectedEdge;
use geofed_shared::Result;
use geofed_shared::geometry::{Shape, ShapeArray};
use geofed_shared::interrupt::in_parallel;
use geofed_shared::relation::Predicate;
use geofed_shared::serving::compute;
use itertools::Itertools;

use super::candidates::Candidates;
use crate::context::StepContext;
use crate::memory::Reservation;
use crate::rows::array_bytes;
use crate::site_join::JoinAtSite;

/// Between runs of this many tests, a cancelled query stops.
const TESTS_AT_ONCE: usize = 1 << 16;

/// The shapes of one side of some pairs, each read once and at its row's position.
pub(super) struct Shapes {
    shapes: Vec<Option<Shape>>,
    _memory: Reservation,
}

impl Shapes {
    pub(super) fn read(candidates: &Candidates<'_>, pairs: &[usize], side: usize) -> Result<Self> {
        let members = candidates.members(pairs, side);
        let values = candidates.sides[side]
            .take(members.iter().copied())
            .values()?;
        let memory = candidates
            .cx
            .query
            .memory
            .reservation("the shapes that are being tested");
        memory.grow(array_bytes(&values))?;
        let values = ShapeArray::new(&values)?;
        let read = |at| {
            values
                .get(at)
                .map(|shape| Shape::read(shape, values.space()))
                .transpose()
        };
        let read = compute(|| in_parallel(members.len(), 16, read))?;
        let mut shapes = Vec::new();
        shapes.resize_with(candidates.sides[side].rows.len(), || None);
        members
            .iter()
            .zip(read)
            .for_each(|(member, shape)| shapes[*member] = shape);
        Ok(Self {
            shapes,
            _memory: memory,
        })
    }

    pub(super) fn get(&self, member: usize) -> Option<&Shape> {
        self.shapes[member].as_ref()
    }
}

pub(super) async fn test_here(cx: &StepContext<'_>, candidates: &mut Candidates<'_>) -> Result<()> {
    let mut open = candidates.open(Placement::Coordinator);
    if open.is_empty() {
        return Ok(());
    }
    let shapes = [
        Shapes::read(candidates, &open, 0)?,
        Shapes::read(candidates, &open, 1)?,
    ];
    // The pairs of one larger shape stay together, and so its index stays in the cache.
    let fewer =
        usize::from(candidates.members(&open, 1).len() < candidates.members(&open, 0).len());
    open.sort_unstable_by_key(|pair| candidates.member(*pair, fewer));
    let test = match cx.settings.allows(Technique::Decompose) {
        true => Predicate::holds,
        false => Predicate::holds_by_full_matrix,
    };
    for run in open.chunks(TESTS_AT_ONCE) {
        let holds = |pair: &usize| match [0, 1]
            .map(|side| shapes[side].get(candidates.member(*pair, side)))
        {
            [Some(a), Some(b)] => test(candidates.predicate, a, b),
            _ => Ok(false),
        };
        let results: Vec<_> = compute(|| in_parallel(run.len(), 1, |at| holds(&run[at])))?;
        candidates.decide(run.iter().copied().zip(results));
        tokio::task::yield_now().await;
    }
    cx.query.exact_tests.fetch_add(open.len() as u64, Relaxed);
    *cx.meter.lock().tested_pairs.entry(None).or_default() += open.len() as u64;
    Ok(())
}

/// The results of the pairs that are placed at the site of `host`. A site finds pairs by their boxes,
/// so where shapes apart pass, it is asked for those that fail.
pub(super) async fn test_at_site<'a>(
    cx: &StepContext<'a>,
    candidates: &Candidates<'a>,
    host: usize,
) -> Result<Vec<(usize, bool)>> {
    let open = candidates.open(Placement::Site(host));
    if open.is_empty() {
        return Ok(Vec::new());
    }
    let along = DirectedEdge {
        edge: candidates.edge,
        from: 1 - host,
    };
    let negated = candidates.predicate.box_filter().is_none();
    let [near, far] = [1 - host, host].map(|side| candidates.operand(&open, side).rows);
    let mut replies = JoinAtSite::new(cx.clone(), along, negated).pairs(&near, &far)?;

    let ids = |pair| {
        [1 - host, host].map(|side| candidates.sides[side].rows.ids[candidates.member(pair, side)])
    };
    let positions: HashMap<_, _> = open
        .iter()
        .enumerate()
        .map(|(at, pair)| (ids(*pair), at))
        .collect();
    let mut results = open.iter().map(|pair| (*pair, negated)).collect_vec();
    while let Some(found) = replies.try_next().await? {
        for (a, b) in found
            .rows(near.input)
            .ids
            .iter()
            .zip(&*found.rows(far.input).ids)
        {
            if let Some(at) = positions.get(&[*a, *b]) {
                results[*at].1 = !negated;
            }
        }
    }
    let alias = cx.inputs[far.input].alias.clone();
    *cx.meter.lock().tested_pairs.entry(Some(alias)).or_default() += open.len() as u64;
    Ok(results)
}
