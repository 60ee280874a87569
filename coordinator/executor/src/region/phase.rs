//! Takes a graph and the rows of its local inputs, and gives the tuples that its last phase leaves.
//!
//! Each phase extends the chunks of the one before it. An outer join numbers a chunk's tuples, solves
//! its conjunctions as inner joins, and pads the numbers that found no match.

use datafusion::execution::SendableRecordBatchStream;
use futures::future::try_join_all;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_logical::error::recover;
use geofed_planner::graph::{Conjunction, JoinKind, Set, Source};
use geofed_planner::step::Task;
use geofed_shared::Result;
use itertools::Itertools;

use super::distinct::Distinct;
use super::rounds::{Intermediate, Solution, Solver};
use crate::context::SliceContext;
use crate::memory::Reservation;
use crate::rows::{Chunks, LEFT_ORIGIN, RIGHT_ORIGIN, TupleStream, Tuples, forward, generate};

/// What the phases so far have given. The first has `None`, unless a local input streams into it.
type LeftChunks<'a> = BoxStream<'a, Result<Option<Tuples>>>;

pub(super) fn run<'a>(
    cx: &'a SliceContext<'a>,
    children: Vec<SendableRecordBatchStream>,
) -> TupleStream<'a> {
    generate(move |mut out| async move {
        let local = cx
            .inputs
            .iter()
            .positions(|input| matches!(input.source, Source::Local(_)));
        let mut locals = local
            .zip(children)
            .map(|(input, child)| (input, local_rows(cx, input, child)))
            .collect_vec();
        // One local input can stream through the phases. The others are needed again for each chunk.
        let first = &cx.graph.phases[0];
        let driving = locals
            .iter()
            .position(|(input, _)| (first.new - first.existential).contains(*input));
        let (mut before, mut left): (_, LeftChunks) = match driving.map(|at| locals.remove(at)) {
            Some((input, chunks)) => (Set::of(input), chunks.map_ok(Some).boxed()),
            None => (Set::EMPTY, stream::iter([Ok(None)]).boxed()),
        };
        let held = locals
            .into_iter()
            .map(async |(input, chunks)| HeldInput::collect(cx, Set::of(input), chunks).await);
        let mut held = try_join_all(held.collect_vec()).await?;
        for (number, phase) in cx.graph.phases.iter().enumerate() {
            let locals = held
                .extract_if(.., |local| local.inputs.meets(phase.new))
                .collect();
            let run = Phase {
                cx,
                number,
                before,
                locals,
            };
            (before, left) = (before | phase.new, run.extend(left).map_ok(Some).boxed());
        }
        forward(
            left.try_filter_map(async |chunk| Ok(chunk)).boxed(),
            &mut out,
        )
        .await
    })
}

fn local_rows<'a>(
    cx: &'a SliceContext<'a>,
    input: usize,
    child: SendableRecordBatchStream,
) -> TupleStream<'a> {
    let pieces = child.map(move |batch| {
        let batch = batch.map_err(|error| recover(&error))?;
        Ok(Tuples::new([cx.attributes.append(
            input,
            cx.stores(input),
            batch.num_rows(),
            batch.columns(),
        )?]))
    });
    Chunks::new(cx.query, pieces.boxed()).into_stream()
}

/// All the chunks of some inputs, which every chunk of the earlier phases must meet.
struct HeldInput {
    inputs: Set,
    chunks: Vec<Tuples>,
    _memory: Reservation,
}

impl HeldInput {
    async fn collect(cx: &SliceContext<'_>, inputs: Set, chunks: TupleStream<'_>) -> Result<Self> {
        let memory = cx.query.memory.reservation("one side of a join");
        let charged =
            chunks.map(|chunk| chunk.and_then(|chunk| memory.grow(chunk.bytes()).map(|()| chunk)));
        Ok(Self {
            inputs,
            chunks: charged.try_collect().await?,
            _memory: memory,
        })
    }
}

/// Every way to pick one chunk of each, with the chunks' positions.
fn combinations(held: &[HeldInput]) -> Vec<Vec<(usize, Set, Tuples)>> {
    let chunks = |held: &HeldInput| {
        held.chunks
            .iter()
            .enumerate()
            .map(|(at, chunk)| (at, held.inputs, chunk.clone()))
            .collect_vec()
    };
    held.iter().map(chunks).multi_cartesian_product().collect()
}

/// The tuples of one side of an outer join, and which of them have found a match.
struct OuterSide {
    tuples: Tuples,
    origin: usize,
    matched: Vec<bool>,
}

impl OuterSide {
    fn new(tuples: &Tuples, origin: usize) -> Self {
        Self {
            tuples: tuples.numbered(origin),
            origin,
            matched: vec![false; tuples.len()],
        }
    }

    fn mark_matched(&mut self, matches: &Tuples) {
        for position in matches.rows(self.origin).ids.iter() {
            self.matched[position.number() as usize] = true;
        }
    }

    fn unmatched(&self) -> Result<Tuples> {
        self.tuples.retain(|at| !self.matched[at])
    }
}

struct Phase<'a> {
    cx: &'a SliceContext<'a>,
    number: usize,
    /// The inputs of the chunks that it extends.
    before: Set,
    /// Its own inputs that are not scanned: the local ones, or all of a full join's.
    locals: Vec<HeldInput>,
}

impl<'a> Phase<'a> {
    fn extend(mut self, mut left: LeftChunks<'a>) -> TupleStream<'a> {
        let extended = generate(move |mut out| async move {
            let mut right = self.take_full_side().await?;
            while let Some(chunk) = left.try_next().await? {
                forward(self.extend_chunk(chunk, &mut right), &mut out).await?;
            }
            for side in right {
                out.emit(side.unmatched()?).await;
            }
            Ok(())
        });
        let origins = Set::of(LEFT_ORIGIN) | Set::of(RIGHT_ORIGIN);
        let kept = move |chunk: Tuples| {
            std::future::ready(Ok((!chunk.is_empty()).then(|| chunk.without(origins))))
        };
        extended.try_filter_map(kept).boxed()
    }

    /// In a full join, solves the new inputs' own conditions, and makes the result its one held input.
    async fn take_full_side(&mut self) -> Result<Vec<OuterSide>> {
        let phase = &self.cx.graph.phases[self.number];
        let JoinKind::Full(own) = &phase.kind else {
            return Ok(Vec::new());
        };
        let distinct = Distinct::new(
            self.cx,
            phase.existential,
            self.locals.iter().any(|local| local.chunks.len() > 1),
        );
        let solutions = own
            .iter()
            .cartesian_product(combinations(&self.locals))
            .map(|(conjunction, parts)| {
                self.solve(conjunction, usize::MAX, parts, distinct.clone())
                    .map_ok(|solution| solution.tuples)
            });
        let solutions = stream::iter(solutions.collect_vec()).flatten().boxed();
        let mut held = HeldInput::collect(self.cx, phase.new, solutions).await?;
        let sides = held
            .chunks
            .iter()
            .map(|chunk| OuterSide::new(chunk, RIGHT_ORIGIN))
            .collect_vec();
        held.chunks = sides.iter().map(|side| side.tuples.clone()).collect();
        self.locals = vec![held];
        Ok(sides)
    }

    fn extend_chunk<'s>(
        &'s self,
        chunk: Option<Tuples>,
        right: &'s mut [OuterSide],
    ) -> TupleStream<'s> {
        generate(move |mut out| async move {
            let phase = &self.cx.graph.phases[self.number];
            let is_outer = !matches!(phase.kind, JoinKind::Inner);
            let mut left = chunk
                .as_ref()
                .filter(|_| is_outer)
                .map(|chunk| OuterSide::new(chunk, LEFT_ORIGIN));
            let chunk = left.as_ref().map(|side| side.tuples.clone()).or(chunk);

            let combinations = combinations(&self.locals);
            let may_repeat = phase.conjunctions.len() > 1
                || combinations.len() > 1 && !phase.existential.is_empty();
            let distinct = Distinct::new(self.cx, phase.existential, may_repeat);
            // Results that were not split go on together, so that they share the later round trips.
            let mut small = Vec::new();
            let is_one_combination = combinations.len() == 1;
            for (mut parts, number) in combinations
                .into_iter()
                .cartesian_product(0..phase.conjunctions.len())
            {
                let mut right = parts.first().and_then(|(at, ..)| right.get_mut(*at));
                parts.splice(0..0, chunk.clone().map(|chunk| (0, self.before, chunk)));
                let mut solutions =
                    self.solve(&phase.conjunctions[number], number, parts, distinct.clone());
                while let Some(Solution { tuples, is_split }) = solutions.try_next().await? {
                    left.iter_mut()
                        .chain(right.as_deref_mut())
                        .for_each(|side| side.mark_matched(&tuples));
                    match phase.kind {
                        JoinKind::Anti => {}
                        _ if is_split || !is_one_combination => out.emit(tuples).await,
                        _ => small.push(Ok(tuples)),
                    }
                }
            }
            small.extend(left.as_ref().map(OuterSide::unmatched));
            forward(
                Chunks::new(self.cx.query, stream::iter(small).boxed()).into_stream(),
                &mut out,
            )
            .await
        })
    }

    fn solve(
        &self,
        conjunction: &'a Conjunction,
        number: usize,
        parts: Vec<(usize, Set, Tuples)>,
        distinct: Distinct<'a>,
    ) -> BoxStream<'a, Result<Solution>> {
        let task = Task {
            graph: self.cx.graph,
            phase: self.number,
            conjunction,
            settings: self.cx.settings,
        };
        let parts = parts
            .into_iter()
            .map(|(_, inputs, tuples)| Intermediate::new(self.cx, tuples, inputs, Set::EMPTY));
        match parts.try_collect() {
            Ok(parts) => Solver::new(self.cx, task, number, parts, distinct).run(),
            Err(error) => stream::iter([Err(error)]).boxed(),
        }
    }
}
