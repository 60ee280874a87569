//! Runs one step of a plan, on the tuples that its children have given.

use std::sync::Arc;

use geofed_shared::protocol::Cap;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Run;
use super::refine::Places;
use super::tuples::{Row, Tuples};
use crate::engine::JoinMethod;
use crate::plan::body::{Scan, Test};
use crate::plan::explain::count;
use crate::plan::search::{Along, Need, Op, Placements, Planner, Step};
use crate::plan::set::Set;
use crate::plan::term::{Facet, Term};
use crate::sql::diagnose::recover;

pub(super) enum Outcome {
    /// With a remark for `EXPLAIN ANALYZE`.
    Tuples(Tuples, String),
    Capped(usize, Cap),
}

impl Run<'_> {
    pub(super) async fn step(
        &self,
        planner: &Planner<'_>,
        step: &Step,
        from: Vec<&Tuples>,
        needs: &[Need],
    ) -> Result<Outcome> {
        let (body, mut rides) = (planner.body, planner.rides(step, needs));
        let remark = |rides: &[Term]| {
            if rides.is_empty() {
                String::new()
            } else {
                format!("with {}", rides.iter().format(", "))
            }
        };
        Ok(match (&step.op, &from[..]) {
            (Op::Visit(visit), []) if visit.tables.len() == 1 => {
                let (input, _) = visit.tables[0];
                let cap = planner.cap(step, input, &rides, 0.0);
                match (
                    self.read(scan_of(planner, input)?, None, &rides, cap)
                        .await?,
                    cap,
                ) {
                    (None, Some(cap)) => Outcome::Capped(input, cap),
                    (rows, _) => Outcome::Tuples(
                        Tuples::new([(input, rows.ok_or_else(unasked_cap)?)]),
                        remark(&rides),
                    ),
                }
            }
            (Op::Visit(visit), _) => {
                let source = from
                    .first()
                    .copied()
                    .zip(visit.probes.as_ref().map(|(_, input)| *input));
                let column = source.map(|(tuples, input)| (input, tuples.column(input)));
                let matches = self
                    .visit(
                        body,
                        visit,
                        column
                            .as_ref()
                            .map(|(input, column)| (*input, &column.distinct().rows[..])),
                        &rides,
                    )
                    .await?;
                Outcome::Tuples(self.spread(matches, source.as_slice())?, remark(&rides))
            }
            (&Op::Probe(_, along), [from]) => {
                let edge = planner.edge(along.condition).0;
                let (own, target) = (&edge.sides[along.from], &edge.sides[1 - along.from]);
                if !rides.contains(&target.facet(Facet::Value)) {
                    rides.extend(
                        target
                            .box_terms(&self.graph.inputs, self.settings)
                            .map_err(|error| recover(&error))?,
                    );
                    rides = rides.into_iter().unique().collect();
                }
                let probing = self
                    .probing(
                        planner,
                        from,
                        along,
                        rides.iter().map(|term| planner.estimates.bytes(term)).sum(),
                    )
                    .await?;
                let cap = planner.cap(step, target.input, &rides, probing.expected_rows);
                let found = match (
                    self.read(scan_of(planner, target.input)?, Some(&probing), &rides, cap)
                        .await?,
                    cap,
                ) {
                    (None, Some(cap)) => return Ok(Outcome::Capped(target.input, cap)),
                    (found, _) => found.ok_or_else(unasked_cap)?,
                };
                let column = from.column(own.input);
                let smaller = if found.len() < column.distinct().rows.len() {
                    1 - along.from
                } else {
                    along.from
                };
                let (pairs, method) = self
                    .box_pairs(
                        edge,
                        by_side(along, &column.distinct().rows, &found),
                        smaller,
                    )
                    .await?;
                let remark = format!(
                    "{} out, {} back {}, {method}",
                    count(probing.len(), "box"),
                    count(found.len(), "row"),
                    remark(&rides)
                );
                Outcome::Tuples(self.spread(pairs, &[(from, own.input)])?, remark)
            }
            (&Op::Join(_, _, along, method), [left, right]) => {
                let edge = planner.edge(along.condition).0;
                let sides = [
                    (*left, edge.sides[along.from].input),
                    (*right, edge.sides[1 - along.from].input),
                ];
                let columns: [Arc<_>; 2] = sides.map(|(tuples, input)| tuples.column(input));
                let rows = by_side(
                    along,
                    &columns[0].distinct().rows,
                    &columns[1].distinct().rows,
                );
                let (pairs, remark) = match (&edge.test, method) {
                    (Test::Key, _) => (self.key_pairs(body, edge, rows).await?, String::new()),
                    (Test::Nearest { k, .. }, _) => (
                        self.nearest_pairs(edge, rows, *k as usize).await?,
                        String::new(),
                    ),
                    (_, JoinMethod::Site) => (
                        self.match_at_site(edge, rows, 1 - along.from, false)
                            .await?,
                        String::new(),
                    ),
                    _ => self.box_pairs(edge, rows, along.from).await?,
                };
                Outcome::Tuples(self.spread(pairs, &sides)?, remark)
            }
            (Op::Cross(_, _, placements), [left, right]) => {
                let mut places = Places::default();
                let tuples = self
                    .cross(body, [left, right], conditions(placements), &mut places)
                    .await?;
                Outcome::Tuples(tuples, places.to_string())
            }
            (Op::Refine(_, placements), [from]) => {
                let mut places = Places::default();
                let tuples = self
                    .refine(body, (*from).clone(), conditions(placements), &mut places)
                    .await?;
                Outcome::Tuples(tuples, places.to_string())
            }
            _ => return Err(Error::internal("a step was run before its inputs")),
        })
    }
}

fn scan_of<'p>(planner: &Planner<'p>, input: usize) -> Result<&'p Scan> {
    planner
        .body
        .scans
        .iter()
        .find(|scan| scan.input == input)
        .ok_or_else(|| Error::internal("an input has no scan"))
}

fn conditions(placements: &Placements) -> Set {
    placements.iter().map(|(condition, _)| *condition).collect()
}

fn unasked_cap() -> Error {
    Error::internal("an agent capped a reply that had no cap")
}

/// The rows that a step starts from and those that it reaches, in the order of the edge's sides.
fn by_side<'r>(along: Along, from: &'r [Row], to: &'r [Row]) -> [&'r [Row]; 2] {
    if along.from == 0 {
        [from, to]
    } else {
        [to, from]
    }
}
