//! Solves a body in rounds. Each plans what is left from the true sizes so far, and runs the steps
//! that are ready at the same time.

use std::sync::Arc;
use std::time::Instant;

use futures::future::try_join_all;
use geofed_shared::protocol::Cap;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Run;
use super::deliver::Unmatched;
use super::tuples::{Row, Tuples};
use crate::engine::JoinMethod;
use crate::plan::body::{Operand, Scan, Test};
use crate::plan::estimate::{Grid, Observed};
use crate::plan::explain::{count, describe};
use crate::plan::search::{Along, Known, Need, Op, Planner, Step, Task};
use crate::plan::set::Set;
use crate::plan::term::{Facet, Term};
use crate::sql::diagnose::recover;

/// Up to this many true boxes stand in for the statistics' grid. More take longer than they help.
const OBSERVED_BOXES: usize = 512;

#[derive(Clone)]
pub(super) struct Part {
    pub(super) tuples: Tuples,
    pub(super) inputs: Set,
    /// The conditions that hold for it.
    done: Set,
}

impl Part {
    pub(super) fn new(tuples: Tuples, inputs: Set) -> Self {
        Self {
            tuples,
            inputs,
            done: Set::EMPTY,
        }
    }
}

enum Outcome {
    /// With a remark for `EXPLAIN ANALYZE`.
    Tuples(Tuples, String),
    Capped(usize, Cap),
}

impl Run<'_> {
    /// The tuples of a body over `parts` and its scans. There are none if the last step has
    /// delivered them, in which case it has struck their origins off `unmatched`.
    pub(super) async fn solve(
        &self,
        task: Task<'_>,
        mut parts: Vec<Part>,
        unmatched: &mut Unmatched,
    ) -> Result<Tuples> {
        self.trees.lock().clear();
        let mut observed = Observed::default();
        while parts.iter().all(|part| !part.tuples.is_empty()) {
            if let [only] = &parts[..]
                && task.body.is_solved(only.inputs, only.done)
            {
                return Ok(only.tuples.clone());
            }
            observed.weighted_grids.clear();
            let known = parts
                .iter()
                .map(|part| self.observe(task, part, &mut observed))
                .try_collect()?;
            let began = Instant::now();
            let planner = Planner::new(task, known, observed.clone());
            let plan = planner.plan()?;
            let ready = plan.ready();
            let from = |step: &Step| {
                step.children()
                    .into_iter()
                    .filter_map(|child| {
                        if let Op::Known(at) = child.op {
                            Some(at)
                        } else {
                            None
                        }
                    })
                    .collect_vec()
            };
            if let (Op::Visit(visit), [only]) = (&plan.op, &ready[..])
                && std::ptr::eq(*only, &*plan)
                && let Some(delivery) = planner.delivery(&plan)
            {
                let rows = self
                    .deliver(
                        task.body,
                        visit,
                        &delivery,
                        from(&plan).first().map(|at| &parts[*at].tuples),
                        unmatched,
                    )
                    .await?;
                self.note(
                    began,
                    &planner,
                    &plan,
                    &format!("{} delivered", count(rows, "row")),
                );
                break;
            }

            let needs = planner.needs(&plan).map_err(|error| recover(&error))?;
            let steps = ready.iter().map(|step| {
                self.step(
                    &planner,
                    step,
                    from(step).into_iter().map(|at| &parts[at].tuples).collect(),
                    &needs,
                )
            });
            let outcomes = try_join_all(steps.collect_vec()).await?;
            let mut next = parts.into_iter().map(Some).collect_vec();
            for (step, outcome) in ready.into_iter().zip(outcomes) {
                match outcome {
                    Outcome::Tuples(tuples, remark) => {
                        self.note(
                            began,
                            &planner,
                            step,
                            &[format!("{} found", tuples.len()), remark]
                                .iter()
                                .filter(|part| !part.is_empty())
                                .join(", "),
                        );
                        from(step).into_iter().for_each(|used| next[used] = None);
                        next.push(Some(Part {
                            tuples,
                            inputs: step.inputs,
                            done: step.done,
                        }));
                    }
                    Outcome::Capped(input, cap) => {
                        self.note(
                            began,
                            &planner,
                            step,
                            "far more found, so the rest is planned again",
                        );
                        let times = observed.capped.get(&input).map_or(0, |(times, _)| *times);
                        observed.capped.insert(input, (times + 1, cap.rows as f64));
                    }
                }
            }
            parts = next.into_iter().flatten().collect();
        }
        Ok(Tuples::default())
    }

    fn note(&self, began: Instant, planner: &Planner<'_>, step: &Step, outcome: &str) {
        self.trace.lock().push(format!(
            "{}: {:.0} estimated, {outcome} ({:.1} ms)",
            describe(planner, step),
            step.size.tuples(),
            began.elapsed().as_secs_f64() * 1e3
        ));
    }

    /// What the planner should know of a part: its sizes, where its boxes lie, and what is here.
    fn observe(&self, task: Task<'_>, part: &Part, observed: &mut Observed) -> Result<Known> {
        let mut known = Known {
            inputs: part.inputs,
            done: part.done,
            tuples: part.tuples.len() as f64,
            ..Known::default()
        };
        observed
            .rows
            .extend(part.inputs.iter().map(|input| (input, known.tuples)));
        let edges = task
            .body
            .conditions
            .iter()
            .enumerate()
            .filter(|(at, _)| !part.done.contains(*at))
            .flat_map(|(_, condition)| &condition.edge);
        let operands = edges.flat_map(|edge| {
            edge.sides
                .iter()
                .map(move |side| (side, matches!(edge.test, Test::Key)))
        });
        let (mut lack_boxes, mut lack_values) = (Set::EMPTY, Set::EMPTY);
        for (operand, is_key) in operands
            .filter(|(side, _)| part.inputs.contains(side.input))
            .unique_by(|(side, _)| &side.expr)
        {
            let column = part.tuples.column(operand.input);
            let rows = &column.distinct().rows;
            observed.rows.insert(operand.input, rows.len() as f64);
            if !self.has_values(operand, rows)? {
                lack_values = lack_values | Set::of(operand.input);
            }
            if !self.box_terms(operand, rows)?.is_empty() {
                lack_boxes = lack_boxes | Set::of(operand.input);
            } else if !is_key {
                observed
                    .grids
                    .insert(operand.expr.clone(), self.sampled_grid(operand, rows)?);
                if column.rows.len() > rows.len() {
                    observed.weighted_grids.insert(
                        operand.expr.clone(),
                        self.sampled_grid(operand, &column.rows)?,
                    );
                }
            }
        }
        let operands = task
            .body
            .conditions
            .iter()
            .filter(|condition| condition.edge.is_some())
            .map(|condition| condition.inputs)
            .collect::<Set>()
            & part.inputs;
        (known.boxes, known.values) = (operands - lack_boxes, operands - lack_values);
        Ok(known)
    }

    fn sampled_grid(&self, operand: &Operand, rows: &[Row]) -> Result<Arc<Grid>> {
        let step = rows.len().div_ceil(OBSERVED_BOXES).max(1);
        let sample = self.measure(operand, &rows.iter().copied().step_by(step).collect_vec())?;
        let boxes = sample
            .into_iter()
            .flatten()
            .map(|measure| (measure.bbox, measure.bytes.into()));
        Ok(Grid::of_boxes(boxes, step as f64))
    }

    async fn step(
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
                let cap = planner.cap(step, input, &rides);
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
                let cap = planner.cap(step, target.input, &rides);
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
            (&Op::Join(_, _, Some((along, method))), [left, right]) => {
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
            (Op::Join(_, _, None), [left, right]) => Outcome::Tuples(
                super::compute(|| left.cross(right, &|numbers| self.admit(numbers)))?,
                String::new(),
            ),
            (Op::Refine(_, conditions), [from]) => {
                let (tuples, remark) = self
                    .refine(
                        body,
                        (*from).clone(),
                        conditions.iter().map(|(condition, _)| *condition).collect(),
                    )
                    .await?;
                Outcome::Tuples(tuples, remark)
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
