//! Takes a conjunction and some intermediate results, and gives the tuples that solve it.
//!
//! Each round plans what is left from the true sizes so far, and runs the steps that are ready at the
//! same time. Where a step yields more than one chunk, the rest is solved for each chunk in turn. That
//! is right because a join of a union is the union of the joins.

use std::sync::Arc;

use futures::future::try_join_all;
use futures::stream::BoxStream;
use geofed_planner::estimate::Observed;
use geofed_planner::graph::Set;
use geofed_planner::step::{Step, Task, next_round};
use geofed_shared::Result;
use itertools::Itertools;

use super::distinct::Distinct;
use super::observe::observe;
use crate::context::{SliceContext, StepContext};
use crate::memory::Reservation;
use crate::metrics::{Meter, timed};
use crate::operator::{Outcome, operator};
use crate::rows::fetch::{Fetched, fetch_all};
use crate::rows::{Chunks, Tuples, forward, generate};

/// Under a `LIMIT`, a try takes at least this many tuples, and this many times those of the last.
const FEWEST_TRIED: usize = 8;
const TRY_GROWTH: usize = 4;

#[derive(Clone)]
pub(super) struct Intermediate {
    pub(super) tuples: Tuples,
    pub(super) inputs: Set,
    /// The conditions that hold for it.
    pub(super) applied: Set,
    _memory: Arc<Reservation>,
}

impl Intermediate {
    pub(super) fn new(
        cx: &SliceContext<'_>,
        tuples: Tuples,
        inputs: Set,
        applied: Set,
    ) -> Result<Self> {
        let memory = cx.query.memory.reservation("the tuples of a join");
        memory.grow(tuples.bytes())?;
        Ok(Self {
            tuples,
            inputs,
            applied,
            _memory: Arc::new(memory),
        })
    }
}

pub(super) struct Solution {
    pub(super) tuples: Tuples,
    /// It is one of several chunks.
    pub(super) is_split: bool,
}

#[derive(Clone)]
pub(super) struct Solver<'a> {
    cx: &'a SliceContext<'a>,
    task: Task<'a>,
    /// The conjunction's number in its phase.
    number: usize,
    parts: Vec<Intermediate>,
    observed: Observed,
    distinct: Distinct<'a>,
    is_split: bool,
    /// Its tuples were picked to satisfy a `LIMIT`, and are not cut down again.
    is_limited: bool,
}

/// What came of starting a step.
enum Started<'a> {
    Running(Box<Running<'a>>),
    /// The read of this input was given up at so many rows.
    Capped(usize, f64),
}

/// The chunks that take the place of some intermediate results.
struct Running<'a> {
    replaces: Vec<usize>,
    inputs: Set,
    applied: Set,
    first: Tuples,
    rest: Chunks<'a>,
    meter: Meter,
    /// They are what the step yields. If not, they are parts of what it reads, and it has not run.
    has_run: bool,
}

impl<'a> Solver<'a> {
    pub(super) fn new(
        cx: &'a SliceContext<'a>,
        task: Task<'a>,
        number: usize,
        parts: Vec<Intermediate>,
        distinct: Distinct<'a>,
    ) -> Self {
        Self {
            cx,
            task,
            number,
            parts,
            observed: Observed::default(),
            distinct,
            is_split: false,
            is_limited: false,
        }
    }

    pub(super) fn run(mut self) -> BoxStream<'a, Result<Solution>> {
        generate(move |mut out| async move {
            let mut tried = 0;
            while self.parts.iter().all(|part| !part.tuples.is_empty()) {
                if let [only] = &self.parts[..]
                    && self.task.conjunction.is_solved(only.inputs, only.applied)
                {
                    let (tuples, is_split) =
                        (self.distinct.apply(only.tuples.clone())?, self.is_split);
                    drop(self);
                    out.emit(Solution { tuples, is_split }).await;
                    break;
                }
                let known = self.observe()?;
                let round = next_round(self.task, known, self.observed.clone())?;
                if let Some(first) = self.split_for_limit(round.sufficient_share, &mut tried)? {
                    forward(first.run(), &mut out).await?;
                    continue;
                }
                let started = round.steps.into_iter().map(|step| self.start(step));
                let started = try_join_all(started.collect_vec()).await?;
                let Some(mut running) = self.advance(started)? else {
                    continue;
                };
                self.note_split(running.inputs);
                let mut chunk = std::mem::take(&mut running.first);
                while !chunk.is_empty() {
                    let mut rest = self.clone();
                    rest.parts.push(Intermediate::new(
                        self.cx,
                        chunk,
                        running.inputs,
                        running.applied,
                    )?);
                    forward(rest.run(), &mut out).await?;
                    chunk = running.next().await?;
                }
                break;
            }
            Ok(())
        })
    }

    fn observe(&mut self) -> Result<Vec<geofed_planner::step::Intermediate>> {
        self.observed.weighted_grids.clear();
        let parts = self.parts.iter();
        parts
            .map(|part| observe(self.cx, self.task.conjunction, part, &mut self.observed))
            .collect()
    }

    fn note_split(&mut self, inputs: Set) {
        self.is_split = true;
        self.distinct.before_split(inputs);
    }

    /// If a `share` of the largest intermediate result should satisfy a `LIMIT`, takes that many of
    /// its tuples away, and returns the solver for them. `tried` is how many the last try took.
    fn split_for_limit(&mut self, share: Option<f64>, tried: &mut usize) -> Result<Option<Self>> {
        let Some((share, at)) = share.zip(
            self.parts
                .iter()
                .position_max_by_key(|part| part.tuples.len()),
        ) else {
            return Ok(None);
        };
        let part = self.parts[at].clone();
        let len = part.tuples.len();
        *tried = ((len as f64 * share) as usize)
            .max(FEWEST_TRIED)
            .max(*tried * TRY_GROWTH);
        if 2 * *tried > len || self.is_limited {
            return Ok(None);
        }
        self.note_split(part.inputs);
        let mut first = self.clone();
        first.is_limited = true;
        first.parts[at].tuples = part.tuples.take(0..*tried)?;
        self.parts[at].tuples = part.tuples.take(*tried..len)?;
        Ok(Some(first))
    }

    /// Fetches what a step requires, and runs it as far as its first chunk.
    async fn start(&self, step: Step<'a>) -> Result<Started<'a>> {
        let place = [self.cx.region, self.task.phase, self.number];
        let meter = self.cx.query.steps.begin(place, &step.title);
        {
            let mut metrics = meter.lock();
            metrics.estimated_tuples.get_or_insert(0.0);
            metrics.refines = step.operation.refines();
            metrics.listed_input = step.operation.listed_input();
        }
        timed(&meter, self.start_metered(step, Arc::clone(&meter))).await
    }

    async fn start_metered(&self, step: Step<'a>, meter: Meter) -> Result<Started<'a>> {
        let cx = StepContext {
            slice: self.cx,
            meter: Arc::clone(&meter),
        };
        let operator = operator(cx.clone(), step.operation)?;
        let fetches = step.reads.iter().enumerate().map(async |(position, at)| {
            let tuples = self.parts[*at].tuples.clone();
            let required = operator.requires(position, &tuples)?;
            fetch_all(&cx, tuples, &required).await
        });
        let mut inputs = Vec::new();
        for (&at, fetched) in step
            .reads
            .iter()
            .zip(try_join_all(fetches.collect_vec()).await?)
        {
            match fetched {
                Fetched::Whole(tuples) => inputs.push(tuples),
                Fetched::Split(parts) => {
                    let (part, rest) = (&self.parts[at], Chunks::new(self.cx.query, parts));
                    return Running::start(vec![at], part.inputs, part.applied, rest, meter, false)
                        .await;
                }
            }
        }
        *meter.lock().estimated_tuples.get_or_insert(0.0) += step.estimated_tuples;
        match operator.run(inputs).await? {
            Outcome::Tuples(pieces) => {
                let rest = Chunks::new(self.cx.query, pieces).starting_with(step.first_tuples);
                Running::start(step.reads, step.inputs, step.applied, rest, meter, true).await
            }
            Outcome::Capped(input, cap) => {
                meter.lock().is_capped = true;
                Ok(Started::Capped(input, cap.rows as f64))
            }
        }
    }

    /// Takes in the results of the steps that have ended, and returns the first step that has more
    /// chunks to come. Any other such step is given up, and is planned again for each of those chunks.
    fn advance(&mut self, started: Vec<Started<'a>>) -> Result<Option<Box<Running<'a>>>> {
        let (mut replaced, mut unfinished) = (Vec::new(), None);
        for started in started {
            match started {
                Started::Capped(input, rows) => self.observed.note_at_least(input, rows),
                Started::Running(running) if running.rest.has_ended() => {
                    replaced.extend(running.replaces);
                    self.parts.push(Intermediate::new(
                        self.cx,
                        running.first,
                        running.inputs,
                        running.applied,
                    )?);
                }
                Started::Running(running) if unfinished.is_none() => {
                    replaced.extend(&running.replaces);
                    unfinished = Some(running);
                }
                Started::Running(_) => {}
            }
        }
        for at in replaced.into_iter().sorted().rev() {
            self.parts.remove(at);
        }
        Ok(unfinished)
    }
}

impl<'a> Running<'a> {
    async fn start(
        replaces: Vec<usize>,
        inputs: Set,
        applied: Set,
        mut rest: Chunks<'a>,
        meter: Meter,
        has_run: bool,
    ) -> Result<Started<'a>> {
        let first = rest.next().await?;
        meter.lock().tuples += u64::from(has_run) * first.len() as u64;
        Ok(Started::Running(Box::new(Self {
            replaces,
            inputs,
            applied,
            first,
            rest,
            meter,
            has_run,
        })))
    }

    /// A chunk is empty only at the end.
    async fn next(&mut self) -> Result<Tuples> {
        let chunk = timed(&self.meter, self.rest.next()).await?;
        self.meter.lock().tuples += u64::from(self.has_run) * chunk.len() as u64;
        Ok(chunk)
    }
}
