//! The exact tests, at the coordinator or at a site.

use datafusion::common::HashSet;
use geofed_shared::Result;
use geofed_shared::geometry::{Shape, ShapeArray};
use geofed_shared::relation::Predicate;
use rayon::prelude::*;

use super::trial::{Trial, Verdict};
use crate::engine::Technique;
use crate::exec::tuples::Row;
use crate::exec::{Run, compute};
use crate::plan::search::cost::Placement;

/// Between slices of this many tests, a cancelled query stops.
const SLICE: usize = 1 << 16;

impl Run<'_> {
    /// Reads the shapes of some members of a side, each into its own position.
    pub(super) async fn shapes(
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
    pub(super) async fn test_here(&self, trial: &mut Trial<'_>) -> Result<usize> {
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
    pub(super) async fn test_at_site(
        &self,
        trial: &Trial<'_>,
        host: usize,
    ) -> Result<Vec<(usize, bool)>> {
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
