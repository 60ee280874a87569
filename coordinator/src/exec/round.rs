//! Solves a body in rounds. Each plans what is left from the true sizes so far, and runs the steps
//! that are ready at the same time.

use std::sync::Arc;
use std::time::Instant;

use futures::future::try_join_all;

use geofed_shared::Result;
use itertools::Itertools;

use super::Run;
use super::deliver::Unmatched;
use super::step::Outcome;
use super::tuples::{Row, Tuples};

use crate::plan::body::{Operand, Test};
use crate::plan::estimate::{Grid, Observed};
use crate::plan::explain::{count, describe};
use crate::plan::search::{Known, Op, Planner, Step, Task};
use crate::plan::set::Set;

use crate::sql::diagnose::recover;

/// Up to this many true boxes stand in for the statistics' grid. More take longer than they help.
const OBSERVED_BOXES: usize = 512;
/// They are chosen from up to this many.
const SURVEYED_BOXES: usize = 16_384;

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
        let step = rows.len().div_ceil(SURVEYED_BOXES).max(1);
        let sample = self.measure(operand, &rows.iter().copied().step_by(step).collect_vec())?;
        let boxes = sample
            .into_iter()
            .flatten()
            .map(|measure| (measure.bbox, measure.bytes.into()));
        Ok(Grid::of_boxes(boxes.collect(), step as f64, OBSERVED_BOXES))
    }
}
