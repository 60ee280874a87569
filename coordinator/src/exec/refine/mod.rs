//! Refinement: the exact tests of candidate tuples.
//!
//! Light checks go first. Then boxes settle what they can of each edge, and each pair that is left
//! is placed by the true sizes of its shapes. All shapes come in one round, edges run cheapest
//! first, and a tuple is tested no further once it has failed.

mod exact;
mod place;
mod settle;
mod trial;

use std::collections::BTreeMap;
use std::fmt;

use futures::future::try_join_all;
use geofed_shared::Result;
use geofed_shared::relation::Predicate;
use itertools::Itertools;

use self::trial::{Trial, Verdict};
use super::Run;
use super::tuples::Tuples;
use crate::engine::Technique;
use crate::plan::body::{Body, Edge, Test};
use crate::plan::search::cost::Placement;
use crate::plan::set::Set;
use crate::plan::term::Term;

/// How many pairs were tested where, for `EXPLAIN ANALYZE`.
#[derive(Default)]
pub(super) struct Places(BTreeMap<String, usize>);

impl Places {
    fn count(&mut self, place: String, pairs: usize) {
        *self.0.entry(place).or_default() += pairs;
    }
}

impl fmt::Display for Places {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let used = self.0.iter().filter(|(_, pairs)| **pairs > 0);
        used.map(|(place, pairs)| format!("{pairs} pairs {place}"))
            .format(", ")
            .fmt(f)
    }
}

impl Run<'_> {
    /// The tuples that meet `conditions`.
    pub(super) async fn refine(
        &self,
        body: &Body,
        mut tuples: Tuples,
        conditions: Set,
        places: &mut Places,
    ) -> Result<Tuples> {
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
        let is_plain =
            |term: &Term| !term.is_heavy(&self.graph.inputs) && term.expr.try_as_col().is_some();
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
        tuples = self.test_edges(&edges, tuples, places).await?;
        for check in &heavy {
            tuples = self.check(check, &tuples, None).await?;
        }
        Ok(tuples)
    }

    async fn test_edges(
        &self,
        edges: &[(&Edge, &Predicate)],
        tuples: Tuples,
        places: &mut Places,
    ) -> Result<Tuples> {
        if self.settings.allows(Technique::Filter) {
            self.obtain_edge_boxes(edges, &tuples).await?;
        }
        let mut trials: Vec<_> = edges
            .iter()
            .map(|(edge, predicate)| self.trial(edge, predicate, &tuples))
            .try_collect()?;
        let mut alive = vec![true; tuples.len()];
        trials.iter().for_each(|trial| trial.strike(&mut alive));
        for trial in &mut trials {
            trial.prune(&alive);
            self.approximate(trial).await?;
            self.place(trial)?;
        }
        trials.sort_by_cached_key(Trial::work_here);

        self.fetch_shapes(&mut trials, places).await?;
        trials.iter().for_each(|trial| trial.strike(&mut alive));
        for trial in &mut trials {
            trial.prune(&alive);
            places.count("here".to_owned(), self.test_here(trial).await?);
            trial.strike(&mut alive);
        }
        trials.iter_mut().for_each(|trial| trial.prune(&alive));
        let rest = (0..trials.len()).cartesian_product(0..2).collect();
        self.test_at_sites(&mut trials, rest, places).await?;
        trials.iter().for_each(|trial| trial.strike(&mut alive));
        Ok(tuples.retain(|at| alive[at]))
    }

    /// Obtains the boxes of all edges in one round, and checks that they can be compared.
    async fn obtain_edge_boxes(
        &self,
        edges: &[(&Edge, &Predicate)],
        tuples: &Tuples,
    ) -> Result<()> {
        let operands = edges.iter().flat_map(|(edge, _)| &edge.sides);
        let columns = operands
            .map(|operand| (operand, tuples.column(operand.input)))
            .collect_vec();
        let sides = columns
            .iter()
            .map(|(operand, column)| (*operand, &column.distinct().rows[..]))
            .collect_vec();
        self.obtain_boxes(&sides).await?;
        for [(a, a_rows), (b, b_rows)] in sides.as_chunks().0 {
            if a.srid.is_none() || b.srid.is_none() {
                self.check_srids([a, b], [a_rows, b_rows]).await?;
            }
        }
        Ok(())
    }

    /// Fetches the shapes that the open pairs need. A site that waits for none of them runs its
    /// tests in the same round.
    async fn fetch_shapes(&self, trials: &mut [Trial<'_>], places: &mut Places) -> Result<()> {
        let (mut wanted, mut at_once) = (Vec::new(), Vec::new());
        for (at, side) in (0..trials.len()).cartesian_product(0..2) {
            let (trial, operand) = (&trials[at], &trials[at].edge.sides[side]);
            let rows = |placement| trial.rows(&trial.members(&trial.open(placement), side), side);
            let mut fetched = rows(Placement::Coordinator);
            let guests = rows(Placement::Site(1 - side));
            if self.costs.is_within_site(trial.edge) || self.has_values(operand, &guests)? {
                at_once.push((at, 1 - side));
            } else {
                fetched.extend(guests);
            }
            wanted.push((self.value_terms(operand)?, fetched));
        }
        let wanted = wanted
            .iter()
            .flat_map(|(terms, rows)| terms.iter().map(move |term| (term, &rows[..])))
            .collect_vec();
        futures::try_join!(
            self.holdings.obtain(&wanted),
            self.test_at_sites(trials, at_once, places)
        )?;
        Ok(())
    }

    /// Runs the open tests of these trials at these sides' sites, all at once, and counts them.
    async fn test_at_sites(
        &self,
        trials: &mut [Trial<'_>],
        hosts: Vec<(usize, usize)>,
        places: &mut Places,
    ) -> Result<()> {
        let tests = hosts
            .iter()
            .map(|&(at, host)| self.test_at_site(&trials[at], host));
        let answers = try_join_all(tests.collect_vec()).await?;
        for ((at, host), answers) in hosts.into_iter().zip(answers) {
            let alias = &self.graph.inputs[trials[at].edge.sides[host].input].alias;
            places.count(format!("at the site of {alias}"), answers.len());
            for (pair, value) in answers {
                trials[at].verdicts[pair] = Verdict::Known(value);
            }
        }
        Ok(())
    }
}
