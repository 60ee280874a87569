//! Refinement: takes candidate tuples, and gives those that pass their exact tests.
//!
//! Light checks go first. Then boxes [`settle`] what they can of each edge, and each pair that is left
//! is [`place`]d by the true sizes of its shapes. All shapes come in one round, the [`exact`] tests
//! run cheapest edge first, and a tuple is tested no further once it has failed.

mod candidates;
mod cross_join;
mod exact;
mod place;
mod settle;

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use futures::future::try_join_all;
use futures::stream::{StreamExt, TryStreamExt};
use geofed_planner::cost::Placement;
use geofed_planner::graph::{Attribute, Condition, Edge, Test};
use geofed_planner::settings::Technique;
use geofed_shared::Result;
use geofed_shared::relation::Predicate;
use itertools::Itertools;

use self::candidates::Candidates;
pub(crate) use self::cross_join::CrossJoin;
use crate::context::StepContext;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::boxes::OperandRows;
use crate::rows::fetch::{Fetched, fetch, until_whole, with_attributes};
use crate::rows::{Chunks, Evaluator, Rows, TupleStream, Tuples};

/// Gives the tuples of a fetch, or returns from the attempt because they were split.
macro_rules! whole {
    ($fetched:expr) => {
        match $fetched {
            Fetched::Whole(tuples) => tuples,
            split => return Ok(split),
        }
    };
}

#[derive(Clone)]
pub(crate) struct Refinement<'a> {
    cx: StepContext<'a>,
    /// The checks that read only plain columns that are light, and the others.
    light: Vec<Evaluator<'a>>,
    heavy: Vec<Evaluator<'a>>,
    edges: Arc<[(&'a Edge, &'a Predicate)]>,
}

impl<'a> Refinement<'a> {
    pub(crate) fn new(cx: StepContext<'a>, conditions: &[&'a Condition]) -> Result<Self> {
        let (mut edges, mut checks) = (Vec::new(), Vec::new());
        for condition in conditions {
            match condition.edge.as_ref().map(|edge| (edge, &edge.test)) {
                Some((edge, Test::Spatial { predicate, .. })) => edges.push((edge, predicate)),
                _ => checks.push(Evaluator::new(
                    cx.slice,
                    std::slice::from_ref(&condition.expr),
                    None,
                )?),
            }
        }
        let is_plain =
            |attribute: &Attribute| attribute.is_column() && !attribute.is_heavy(cx.inputs);
        let (light, heavy) = checks
            .into_iter()
            .partition(|check| check.attributes.iter().all(is_plain));
        let edges = edges.into();
        Ok(Self {
            cx,
            light,
            heavy,
            edges,
        })
    }

    fn refine(&self, tuples: Tuples) -> TupleStream<'a> {
        let plain = self
            .light
            .iter()
            .flat_map(|check| check.attributes.to_vec());
        let mut passed = self.checked(
            with_attributes(self.cx.clone(), tuples, plain.collect()),
            &self.light,
        );
        if !self.edges.is_empty() {
            let (cx, edges) = (self.cx.clone(), Arc::clone(&self.edges));
            let attempt = move |tuples| test_edges(cx.clone(), Arc::clone(&edges), tuples).boxed();
            passed = passed
                .map_ok(move |tuples| until_whole(tuples, attempt.clone()))
                .try_flatten()
                .boxed();
        }
        self.checked(passed, &self.heavy)
    }

    fn checked(&self, tuples: TupleStream<'a>, checks: &[Evaluator<'a>]) -> TupleStream<'a> {
        checks.iter().cloned().fold(tuples, |tuples, check| {
            let cx = self.cx.clone();
            let filtered = tuples
                .map_ok(move |tuples| check.filter(&cx, tuples))
                .try_flatten();
            Chunks::new(self.cx.slice.query, filtered.boxed()).into_stream()
        })
    }
}

#[async_trait]
impl<'a> Operator<'a> for Refinement<'a> {
    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [tuples] = exactly(inputs)?;
        Ok(Outcome::Tuples(self.refine(tuples)))
    }
}

/// The tuples that pass all the edges, unless their shapes do not fit one chunk.
async fn test_edges<'a>(
    cx: StepContext<'a>,
    edges: Arc<[(&'a Edge, &'a Predicate)]>,
    mut tuples: Tuples,
) -> Result<Fetched<'a>> {
    if cx.settings.allows(Technique::Filter) {
        let wanted = missing_boxes(&cx, &edges, &tuples)?;
        tuples = whole!(fetch(&cx, tuples, &wanted).await?);
        for (edge, _) in edges
            .iter()
            .filter(|(edge, _)| edge.sides.iter().any(|side| side.srid.is_none()))
        {
            let [a, b] = edge
                .sides
                .each_ref()
                .map(|side| OperandRows::of(cx.slice, side, &tuples));
            a.must_share_srid(&b, &cx).await?;
        }
    }
    let all = edges
        .iter()
        .map(|(edge, predicate)| Candidates::new(cx.slice, edge, predicate, &tuples));
    let mut all: Vec<_> = all.try_collect()?;
    let mut alive = vec![true; tuples.len()];
    for candidates in &mut all {
        settle::by_boxes(candidates)?;
        candidates.remove_failed(&mut alive);
    }
    for candidates in &mut all {
        candidates.keep_needed(&alive, &tuples);
        settle::by_one_shape(candidates)?;
        let wanted = settle::inner_boxes_worth_fetching(candidates)?;
        if let Some(wanted) = wanted {
            tuples = whole!(fetch(&cx, tuples, &wanted).await?);
            candidates.keep_needed(&alive, &tuples);
            settle::by_inner_boxes(candidates, &wanted)?;
        }
        place::place(candidates)?;
    }
    all.sort_by_cached_key(Candidates::work_here);

    // A site that waits for none of the shapes runs its tests in the round that fetches them.
    let (wanted, at_once) = shapes_to_fetch(&all)?;
    let (fetched, ()) = futures::try_join!(
        fetch(&cx, tuples, &wanted),
        test_at_sites(&cx, &mut all, at_once)
    )?;
    tuples = whole!(fetched);
    all.iter()
        .for_each(|candidates| candidates.remove_failed(&mut alive));
    for candidates in &mut all {
        candidates.keep_needed(&alive, &tuples);
        exact::test_here(&cx, candidates).await?;
        candidates.remove_failed(&mut alive);
    }
    all.iter_mut()
        .for_each(|candidates| candidates.keep_needed(&alive, &tuples));
    let everywhere = (0..all.len()).cartesian_product(0..2).collect();
    test_at_sites(&cx, &mut all, everywhere).await?;
    all.iter()
        .for_each(|candidates| candidates.remove_failed(&mut alive));
    tuples.retain(|at| alive[at]).map(Fetched::Whole)
}

fn missing_boxes<'a>(
    cx: &StepContext<'a>,
    edges: &[(&'a Edge, &Predicate)],
    tuples: &Tuples,
) -> Result<Vec<(Attribute, Rows)>> {
    let mut wanted = Vec::new();
    for operand in edges.iter().flat_map(|(edge, _)| &edge.sides) {
        let side = OperandRows::of(cx.slice, operand, tuples);
        wanted.extend(
            side.missing_boxes()?
                .into_iter()
                .map(|attribute| (attribute, side.rows.clone())),
        );
    }
    Ok(wanted)
}

/// An edge's position, and the side of it at whose site tests run.
type Host = (usize, usize);

/// A shape, and the rows whose values of it are wanted.
type Fetch = (Attribute, Rows);

/// The shapes that the open pairs need here or at another site, and the hosts that need none of them.
fn shapes_to_fetch(all: &[Candidates<'_>]) -> Result<(Vec<Fetch>, Vec<Host>)> {
    let (mut wanted, mut at_once) = (Vec::new(), Vec::new());
    for ((at, candidates), side) in all.iter().enumerate().cartesian_product(0..2) {
        let mut fetched = vec![candidates.operand(&candidates.open(Placement::Coordinator), side)];
        let shipped = candidates.operand(&candidates.open(Placement::Site(1 - side)), side);
        if candidates.cx.costs.is_within_site(candidates.edge) || shipped.has_values()? {
            at_once.push((at, 1 - side));
        } else {
            fetched.push(shipped);
        }
        for shapes in fetched {
            wanted.extend(
                shapes
                    .value_attributes()?
                    .into_iter()
                    .map(|attribute| (attribute, shapes.rows.clone())),
            );
        }
    }
    Ok((wanted, at_once))
}

/// Runs the open tests that are placed at these hosts, all at once.
async fn test_at_sites<'a>(
    cx: &StepContext<'a>,
    all: &mut [Candidates<'a>],
    hosts: Vec<Host>,
) -> Result<()> {
    let tests = hosts
        .iter()
        .map(|&(at, side)| exact::test_at_site(cx, &all[at], side));
    let results = try_join_all(tests.collect_vec()).await?;
    for ((at, _), results) in hosts.into_iter().zip(results) {
        all[at].decide(results);
    }
    Ok(())
}
