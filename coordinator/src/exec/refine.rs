//! Refinement: the exact tests of candidate tuples.
//!
//! Light checks go first. Then boxes settle what they can of each edge, and each pair that is left
//! is placed by the true sizes of its shapes. All shapes come in one round, edges run cheapest
//! first, and a tuple is tested no further once it has failed.

use std::sync::Arc;

use datafusion::common::HashSet;
use futures::future::try_join_all;
use geofed_shared::geometry::{Bbox, Shape, ShapeArray, Space, boxes_from_array};
use geofed_shared::relation::{Approximation, Predicate};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use rayon::prelude::*;

use super::boxes::Measure;
use super::tuples::{Column, Row, Tuples};
use super::{Run, compute, compute_for};
use crate::engine::{RefineAt, Technique};
use crate::plan::body::{Body, Edge, Test};
use crate::plan::search::cost::{Costs, Load, Placement};
use crate::plan::set::Set;
use crate::plan::term::Facet;

/// Between slices of this many tests, a cancelled query stops.
const SLICE: usize = 1 << 16;
/// Inner boxes cost a round trip, so they are asked for when the shapes would cost this many.
const INNER_BOX_WORTH: f64 = 5.0;
/// A shape stays at its site if it is this many times the size of all its partners together.
const GIANT: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Known(bool),
    Open(Placement),
}

/// The distinct pairs of one edge among the tuples.
struct Trial<'a> {
    edge: &'a Edge,
    predicate: &'a Predicate,
    columns: [Arc<Column>; 2],
    /// By side, for each distinct row.
    measures: [Vec<Option<Measure>>; 2],
    /// Positions among the distinct rows.
    pairs: Vec<[u32; 2]>,
    of_tuple: Vec<u32>,
    verdicts: Vec<Verdict>,
}

impl Trial<'_> {
    fn open(&self, placement: Placement) -> Vec<usize> {
        self.verdicts
            .iter()
            .positions(|verdict| *verdict == Verdict::Open(placement))
            .collect()
    }

    /// The distinct rows of one side of some pairs, as positions.
    fn members(&self, pairs: &[usize], side: usize) -> Vec<usize> {
        let mut is_member = vec![false; self.columns[side].distinct().rows.len()];
        pairs
            .iter()
            .for_each(|pair| is_member[self.pairs[*pair][side] as usize] = true);
        is_member.iter().positions(|is_member| *is_member).collect()
    }

    fn rows(&self, members: &[usize], side: usize) -> Vec<Row> {
        members
            .iter()
            .map(|at| self.columns[side].distinct().rows[*at])
            .collect()
    }

    fn measure(&self, pair: usize, side: usize) -> Option<Measure> {
        self.measures[side]
            .get(self.pairs[pair][side] as usize)
            .copied()
            .flatten()
    }

    fn bytes(&self, member: usize, side: usize) -> f64 {
        self.measures[side]
            .get(member)
            .copied()
            .flatten()
            .map_or(0.0, |measure| measure.bytes.into())
    }

    /// Decides the open pairs for which `settle` has an answer.
    fn settle(&mut self, settle: impl Fn(&Self, usize) -> Option<bool> + Sync) {
        let open = self.open(Placement::Coordinator);
        let values: Vec<_> = compute_for(open.len(), || {
            open.par_iter()
                .with_min_len(1024)
                .map(|pair| settle(self, *pair))
                .collect()
        });
        for (pair, value) in open.into_iter().zip(values) {
            self.verdicts[pair] = value.map_or(self.verdicts[pair], Verdict::Known);
        }
    }

    /// Drops the pairs that no living tuple has, and kills the tuples whose pair has failed.
    fn reconcile(&mut self, alive: &mut [bool]) {
        let mut is_needed = vec![false; self.pairs.len()];
        for (alive, pair) in alive.iter_mut().zip(&self.of_tuple) {
            *alive &= self.verdicts[*pair as usize] != Verdict::Known(false);
            is_needed[*pair as usize] |= *alive;
        }
        is_needed
            .iter()
            .positions(|is_needed| !is_needed)
            .for_each(|pair| self.verdicts[pair] = Verdict::Known(false));
    }
}

impl Run<'_> {
    /// The tuples that meet `conditions`, and where the tests ran.
    pub(super) async fn refine(
        &self,
        body: &Body,
        mut tuples: Tuples,
        conditions: Set,
    ) -> Result<(Tuples, String)> {
        let (mut edges, mut checks) = (Vec::new(), Vec::new());
        for condition in conditions
            .iter()
            .map(|condition| &body.conditions[condition])
        {
            match &condition.edge {
                Some(
                    edge @ Edge {
                        test: Test::Spatial { predicate, .. },
                        ..
                    },
                ) => edges.push((edge, predicate)),
                _ => checks.push(self.formula(std::slice::from_ref(&condition.expr), None)?),
            }
        }
        let is_plain = |term: &crate::plan::term::Term| {
            !term.is_heavy(&self.graph.inputs) && term.expr.try_as_col().is_some()
        };
        let (light, heavy): (Vec<_>, Vec<_>) = checks
            .into_iter()
            .partition(|check| check.terms.iter().all(is_plain));
        self.obtain(
            &light
                .iter()
                .flat_map(|check| check.terms.clone())
                .collect_vec(),
            &tuples,
        )
        .await?;
        for check in &light {
            tuples = self.check(check, &tuples, None).await?;
        }
        let (mut tuples, places) = self.test_edges(&edges, tuples).await?;
        for check in &heavy {
            tuples = self.check(check, &tuples, None).await?;
        }
        Ok((tuples, places))
    }

    async fn test_edges(
        &self,
        edges: &[(&Edge, &Predicate)],
        tuples: Tuples,
    ) -> Result<(Tuples, String)> {
        let operands = edges
            .iter()
            .flat_map(|(edge, _)| &edge.sides)
            .filter(|_| self.settings.allows(Technique::Filter));
        let columns = operands
            .map(|operand| (operand, tuples.column(operand.input)))
            .collect_vec();
        self.obtain_boxes(
            &columns
                .iter()
                .map(|(operand, column)| (*operand, &column.distinct().rows[..]))
                .collect_vec(),
        )
        .await?;
        for pair in columns
            .chunks(2)
            .filter(|pair| pair.iter().any(|(operand, _)| operand.srid.is_none()))
        {
            self.check_srids(
                [pair[0].0, pair[1].0],
                [&pair[0].1.distinct().rows, &pair[1].1.distinct().rows],
            )
            .await?;
        }
        let mut trials: Vec<_> = edges
            .iter()
            .map(|(edge, predicate)| self.trial(edge, predicate, &tuples))
            .try_collect()?;
        let mut alive = vec![true; tuples.len()];
        trials
            .iter_mut()
            .for_each(|trial| trial.reconcile(&mut alive));
        for trial in &mut trials {
            trial.reconcile(&mut alive);
            self.approximate(trial).await?;
            self.place(trial)?;
        }

        let mut wanted = Vec::new();
        for (trial, side) in trials.iter().cartesian_product(0..2) {
            let mut pairs = trial.open(Placement::Coordinator);
            if !Costs::new(&self.graph.inputs, self.settings).is_within_site(trial.edge) {
                pairs.extend(trial.open(Placement::Site(1 - side)));
            }
            wanted.push((
                self.value_terms(&trial.edge.sides[side])?,
                trial.rows(&trial.members(&pairs, side), side),
            ));
        }
        self.holdings
            .obtain(
                &wanted
                    .iter()
                    .flat_map(|(terms, rows)| terms.iter().map(move |term| (term, &rows[..])))
                    .collect_vec(),
            )
            .await?;

        trials.sort_by_cached_key(|trial| {
            trial
                .open(Placement::Coordinator)
                .iter()
                .map(|pair| {
                    (0..2)
                        .filter_map(|side| trial.measure(*pair, side))
                        .map(|measure| u64::from(measure.bytes))
                        .min()
                        .unwrap_or(1)
                })
                .sum::<u64>()
        });
        let mut places = Vec::new();
        for trial in &mut trials {
            trial.reconcile(&mut alive);
            places.push(("here".to_owned(), self.test_here(trial).await?));
            trial.reconcile(&mut alive);
        }
        let tests = trials
            .iter()
            .cartesian_product(0..2)
            .map(|(trial, host)| self.test_at_site(trial, host));
        let answers = try_join_all(tests.collect_vec()).await?;
        for (at, answers) in answers.into_iter().enumerate() {
            let trial = &mut trials[at / 2];
            places.push((
                format!(
                    "at the site of {}",
                    self.graph.inputs[trial.edge.sides[at % 2].input].alias
                ),
                answers.len(),
            ));
            answers
                .into_iter()
                .for_each(|(pair, value)| trial.verdicts[pair] = Verdict::Known(value));
            trial.reconcile(&mut alive);
        }
        let places = places
            .iter()
            .filter(|(_, pairs)| *pairs > 0)
            .map(|(place, pairs)| format!("{pairs} pairs {place}"))
            .join(", ");
        Ok((tuples.retain(|at| alive[at]), places))
    }

    /// The pairs of an edge, of which those are decided that their boxes decide.
    fn trial<'e>(
        &self,
        edge: &'e Edge,
        predicate: &'e Predicate,
        tuples: &Tuples,
    ) -> Result<Trial<'e>> {
        let columns = edge.sides.each_ref().map(|side| tuples.column(side.input));
        let (firsts, of_tuple) = compute_for(tuples.len(), || {
            tuples.group(edge.sides.iter().map(|side| side.input).collect())
        });
        let pairs = firsts
            .iter()
            .map(|first| {
                columns
                    .each_ref()
                    .map(|column| column.distinct().of_tuple[*first as usize])
            })
            .collect_vec();
        let verdicts = vec![Verdict::Open(Placement::Coordinator); pairs.len()];
        let mut trial = Trial {
            edge,
            predicate,
            columns,
            measures: Default::default(),
            pairs,
            of_tuple,
            verdicts,
        };
        if !self.settings.allows(Technique::Filter) {
            return Ok(trial);
        }
        for side in 0..2 {
            trial.measures[side] =
                self.measure(&edge.sides[side], &trial.columns[side].distinct().rows)?;
        }
        let apart = predicate
            .when_apart()
            .filter(|(_, value)| !value || self.settings.fire(Technique::TightenFilter));
        let space = edge.sides[0].space;
        trial.settle(|trial, pair| {
            let (Some(Measure { bbox: a, .. }), Some(Measure { bbox: b, .. })) =
                (trial.measure(pair, 0), trial.measure(pair, 1))
            else {
                return Some(false);
            };
            match (edge.filter(), apart) {
                (Some(filter), _) if a.is_empty() || b.is_empty() => {
                    Some(filter.admits_empty && a.is_empty() && b.is_empty()).filter(|may| !may)
                }
                (Some(filter), _) => {
                    Some(filter.relation.may_hold(&filter.window(&a, space), &b)).filter(|may| !may)
                }
                (None, Some((distance, value)))
                    if !a.is_empty()
                        && !b.is_empty()
                        && !a.reach(distance, space).intersects(&b) =>
                {
                    Some(value)
                }
                (None, _) => None,
            }
        });
        Ok(trial)
    }

    /// `decompose`: settles pairs with one shape and the other's box, and then with inner boxes.
    async fn approximate(&self, trial: &mut Trial<'_>) -> Result<()> {
        let sides = &trial.edge.sides;
        if !self.settings.allows(Technique::Decompose)
            || !self.settings.allows(Technique::Filter)
            || sides[0].space != Space::Plane
        {
            return Ok(());
        }
        let open = trial.open(Placement::Coordinator);
        let members = [0, 1].map(|side| trial.members(&open, side));
        let rows = [0, 1].map(|side| trial.rows(&members[side], side));
        let held = [
            self.has_values(&sides[0], &rows[0])?,
            self.has_values(&sides[1], &rows[1])?,
        ];
        if let Some(side) = (0..2).find(|side| held[*side] && !held[1 - side] && sides[*side].boxed)
        {
            let shapes = self.shapes(trial, &members[side], side).await?;
            let predicate = if side == 0 {
                trial.predicate.clone()
            } else {
                trial.predicate.converse()
            };
            trial.settle(|trial, pair| {
                predicate.settle_by_box(
                    shapes[trial.pairs[pair][side] as usize].as_ref()?,
                    &trial.measure(pair, 1 - side)?.bbox,
                )
            });
        }
        let open = trial.open(Placement::Coordinator);
        let members = [0, 1].map(|side| trial.members(&open, side));
        let rows = [0, 1].map(|side| trial.rows(&members[side], side));
        let costs = Costs::new(&self.graph.inputs, self.settings);
        let (placement, cost) = costs.place(trial.edge, &self.load(trial, &open, &costs)?);
        let asked = (0..2)
            .filter(|side| {
                !held[*side] && sides[*side].boxed && !sides[*side].restriction.stays_at_site
            })
            .collect_vec();
        let pays = |side: &usize| {
            cost.total() > INNER_BOX_WORTH * costs.prices[sides[*side].input].round_trip().total()
        };
        let is_slow = |side: &usize| costs.prices[sides[*side].input].is_slower_than_reading();
        if placement != Placement::Coordinator
            || self.settings.refine_at != Some(RefineAt::Coordinator)
                && !asked.iter().any(|side| pays(side) && is_slow(side))
        {
            return Ok(());
        }
        let terms = asked
            .iter()
            .map(|side| sides[*side].facet(Facet::InnerBox))
            .collect_vec();
        self.holdings
            .obtain(
                &terms
                    .iter()
                    .zip(&asked)
                    .map(|(term, side)| (term, &rows[*side][..]))
                    .collect_vec(),
            )
            .await?;
        let mut inner = trial
            .measures
            .each_ref()
            .map(|measures| vec![Bbox::EMPTY; measures.len()]);
        for (term, side) in terms.iter().zip(asked) {
            let boxes = boxes_from_array(&self.holdings.gather(term, &rows[side])?)?;
            members[side]
                .iter()
                .zip(boxes)
                .for_each(|(member, bbox)| inner[side][*member] = bbox.unwrap_or(Bbox::EMPTY));
        }
        trial.settle(|trial, pair| {
            let known = |side: usize| {
                Some(Approximation {
                    outer: trial.measure(pair, side)?.bbox,
                    inner: inner[side][trial.pairs[pair][side] as usize],
                })
            };
            trial.predicate.settle_by_inner_boxes(known(0)?, known(1)?)
        });
        Ok(())
    }

    fn load(&self, trial: &Trial<'_>, pairs: &[usize], costs: &Costs<'_>) -> Result<Load> {
        let mut load = Load {
            pairs: pairs.len() as f64,
            ..Load::default()
        };
        for (side, operand) in trial.edge.sides.iter().enumerate() {
            let members = trial.members(pairs, side);
            (load.rows[side], load.bytes[side]) = (
                members.len() as f64,
                members
                    .iter()
                    .map(|member| trial.bytes(*member, side))
                    .sum(),
            );
            if !self.has_values(operand, &trial.rows(&members, side))? {
                let price = costs.prices[operand.input];
                load.fetch[side] = price.name(load.rows[side]) + price.bring(load.bytes[side]);
            }
        }
        Ok(load)
    }

    /// Places all open pairs alike, or the pairs of giant shapes apart, whichever costs less.
    fn place(&self, trial: &mut Trial<'_>) -> Result<()> {
        let (open, costs) = (
            trial.open(Placement::Coordinator),
            Costs::new(&self.graph.inputs, self.settings),
        );
        if open.is_empty() {
            return Ok(());
        }
        let (placement, cost) = costs.place(trial.edge, &self.load(trial, &open, &costs)?);
        if cost.total() == f64::INFINITY {
            let policies = trial
                .edge
                .sides
                .iter()
                .filter_map(|side| side.restriction.explain())
                .join(", and ");
            return Err(Error::denied(format!(
                "no plan keeps within the sites' policies: {policies}"
            )));
        }
        let mut partners = trial
            .columns
            .each_ref()
            .map(|column| vec![0.0; column.distinct().rows.len()]);
        for (pair, side) in open.iter().cartesian_product(0..2) {
            partners[side][trial.pairs[*pair][side] as usize] +=
                trial.bytes(trial.pairs[*pair][1 - side] as usize, 1 - side);
        }
        let is_giant = |pair: usize, side: usize| {
            let member = trial.pairs[pair][side] as usize;
            trial.bytes(member, side) > GIANT * partners[side][member]
        };
        let by_size = |pair: &usize| {
            (0..2)
                .find(|side| is_giant(*pair, *side))
                .map_or(2, |side| side)
        };
        let groups = open
            .iter()
            .copied()
            .into_group_map_by(by_size)
            .into_values()
            .collect_vec();
        let mut apart = Vec::new();
        for group in groups.iter().filter(|_| groups.len() > 1) {
            apart.push(costs.place(trial.edge, &self.load(trial, group, &costs)?));
        }
        open.iter()
            .for_each(|pair| trial.verdicts[*pair] = Verdict::Open(placement));
        if apart
            .iter()
            .map(|(_, cost)| *cost)
            .reduce(|a, b| a.beside(b))
            .is_some_and(|apart| apart.total() < cost.total())
        {
            for (group, (placement, _)) in groups.iter().zip(apart) {
                group
                    .iter()
                    .for_each(|pair| trial.verdicts[*pair] = Verdict::Open(placement));
            }
        }
        Ok(())
    }

    /// Reads the shapes of some members of a side, each into its own position.
    async fn shapes(
        &self,
        trial: &Trial<'_>,
        members: &[usize],
        side: usize,
    ) -> Result<Vec<Option<Shape>>> {
        let operand = &trial.edge.sides[side];
        let values = self
            .values(
                std::slice::from_ref(&operand.expr),
                operand.input,
                &trial.rows(members, side),
            )
            .await?;
        let values = ShapeArray::new(&values[0])?;
        let read = |at| {
            values
                .get(at)
                .map(|shape| Shape::read(shape, values.space()))
                .transpose()
        };
        let read: Vec<_> = compute(|| {
            (0..members.len())
                .into_par_iter()
                .with_min_len(16)
                .map(read)
                .collect::<Result<_>>()
        })?;
        let mut shapes = Vec::new();
        shapes.resize_with(trial.columns[side].distinct().rows.len(), || None);
        members
            .iter()
            .zip(read)
            .for_each(|(member, shape)| shapes[*member] = shape);
        Ok(shapes)
    }

    /// Returns how many pairs it tested.
    async fn test_here(&self, trial: &mut Trial<'_>) -> Result<usize> {
        let mut open = trial.open(Placement::Coordinator);
        if open.is_empty() {
            return Ok(0);
        }
        let members = [0, 1].map(|side| trial.members(&open, side));
        let shapes = [
            self.shapes(trial, &members[0], 0).await?,
            self.shapes(trial, &members[1], 1).await?,
        ];
        // The pairs of one larger shape stay together, and so its index stays in the cache.
        let fewer = usize::from(members[1].len() < members[0].len());
        open.sort_unstable_by_key(|pair| trial.pairs[*pair][fewer]);
        let test = if self.settings.allows(Technique::Decompose) {
            Predicate::holds
        } else {
            Predicate::holds_by_full_matrix
        };
        for slice in open.chunks(SLICE) {
            let holds = |pair: &usize| match [0, 1]
                .map(|side| &shapes[side][trial.pairs[*pair][side] as usize])
            {
                [Some(a), Some(b)] => test(trial.predicate, a, b),
                _ => Ok(false),
            };
            let values: Vec<_> = compute(|| slice.par_iter().map(holds).collect::<Result<_>>())?;
            slice
                .iter()
                .zip(values)
                .for_each(|(pair, value)| trial.verdicts[*pair] = Verdict::Known(value));
            tokio::task::yield_now().await;
        }
        self.execution.sites.count_tests_here(open.len());
        Ok(open.len())
    }

    /// A site finds pairs by their boxes. So where shapes apart pass, it is asked for those that fail.
    async fn test_at_site(&self, trial: &Trial<'_>, host: usize) -> Result<Vec<(usize, bool)>> {
        let open = trial.open(Placement::Site(host));
        if open.is_empty() {
            return Ok(Vec::new());
        }
        let rows = [0, 1].map(|side| trial.rows(&trial.members(&open, side), side));
        let negated = trial.predicate.box_filter().is_none();
        let found = self
            .match_at_site(trial.edge, [&rows[0], &rows[1]], host, negated)
            .await?;
        let [a, b] = trial
            .edge
            .sides
            .each_ref()
            .map(|side| found.column(side.input));
        let found: HashSet<[Row; 2]> = a.rows.iter().zip(&b.rows).map(|(a, b)| [*a, *b]).collect();
        let rows_of = |pair: usize| {
            [0, 1].map(|side| trial.columns[side].distinct().rows[trial.pairs[pair][side] as usize])
        };
        Ok(open
            .into_iter()
            .map(|pair| (pair, found.contains(&rows_of(pair)) != negated))
            .collect())
    }
}
