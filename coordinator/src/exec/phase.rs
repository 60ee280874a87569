//! Runs a graph's phases in order. An outer join numbers the tuples so far, solves its bodies as
//! inner joins, and pads the numbers that no match has.

use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;
use futures::future::try_join_all;
use geofed_shared::Result;
use itertools::Itertools;

use super::deliver::Unmatched;
use super::round::Part;
use super::tuples::{LEFT_ORIGIN, RIGHT_ORIGIN, Tuples};
use super::{Run, compute_for};
use crate::plan::graph::{Kind, Source};
use crate::plan::search::Task;
use crate::plan::set::Set;
use crate::sql::diagnose::recover;

impl Run<'_> {
    /// `children` give the rows of the local inputs.
    pub(super) async fn run(&self, children: Vec<SendableRecordBatchStream>) -> Result<()> {
        let local = self
            .graph
            .inputs
            .iter()
            .positions(|input| matches!(input.source, Source::Local(_)));
        let mut locals = try_join_all(
            local
                .zip(children)
                .map(|(input, child)| self.collect(input, child))
                .collect_vec(),
        )
        .await?;
        let mut so_far: Option<Part> = None;
        for (number, phase) in self.graph.phases.iter().enumerate() {
            let own = locals
                .extract_if(.., |part| part.inputs.meets(phase.new))
                .collect();
            let before = so_far.as_ref().map_or(Set::EMPTY, |part| part.inputs);
            so_far = Some(Part::new(
                self.phase(number, so_far, own).await?,
                before | phase.new,
            ));
        }
        self.emit_all(&so_far.map(|part| part.tuples).unwrap_or_default())
            .await
    }

    async fn collect(&self, input: usize, mut child: SendableRecordBatchStream) -> Result<Part> {
        let mut rows = Vec::new();
        while let Some(batch) = child.try_next().await.map_err(|error| recover(&error))? {
            rows.extend(
                self.holdings
                    .append(input, batch.num_rows(), batch.columns())?,
            );
        }
        Ok(Part::new(Tuples::new([(input, rows)]), Set::of(input)))
    }

    async fn phase(
        &self,
        number: usize,
        mut left: Option<Part>,
        mut added: Vec<Part>,
    ) -> Result<Tuples> {
        let phase = &self.graph.phases[number];
        let task = |body| Task {
            graph: self.graph,
            phase: number,
            body,
            settings: self.settings,
        };
        let (mut unmatched, mut unmatched_right) = (Unmatched::default(), Unmatched::default());
        if let Some(left) = left.as_mut().filter(|_| !matches!(phase.kind, Kind::Inner)) {
            left.tuples = left.tuples.numbered(LEFT_ORIGIN);
            unmatched = Unmatched::all(left.tuples.clone(), LEFT_ORIGIN);
        }
        if let Kind::Full(own) = &phase.kind {
            let mut right = Tuples::default();
            if let Some(body) = own {
                right = self
                    .solve(task(body), added, &mut Unmatched::default())
                    .await?;
            }
            let right = if phase.existential.is_empty() {
                right
            } else {
                right.deduplicated(phase.existential)
            }
            .numbered(RIGHT_ORIGIN);
            unmatched_right = Unmatched::all(right.clone(), RIGHT_ORIGIN);
            added = vec![Part::new(right, phase.new)];
        }

        let mut matches = Vec::new();
        for body in &phase.bodies {
            matches.push(
                self.solve(
                    task(body),
                    left.iter().chain(&added).cloned().collect(),
                    &mut unmatched,
                )
                .await?,
            );
        }
        let mut matches = Tuples::concat(matches);
        unmatched.strike(&matches);
        unmatched_right.strike(&matches);
        if matches!(phase.kind, Kind::Anti) {
            matches = Tuples::default();
        } else if phase.bodies.len() > 1 || !phase.existential.is_empty() {
            matches = compute_for(matches.len(), || matches.deduplicated(phase.existential));
        }
        Ok(
            Tuples::concat(vec![matches, unmatched.tuples(), unmatched_right.tuples()])
                .without(Set::of(LEFT_ORIGIN) | Set::of(RIGHT_ORIGIN)),
        )
    }
}
