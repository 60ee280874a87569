//! The late fetch: gets the attributes that some tuples lack, from all sites in one round.
//!
//! A reply may hold more than a chunk may. Then the tuples are split as it arrives, and each part
//! has its values in a fork of the store, which goes when the part does.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::future::{BoxFuture, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use geofed_planner::graph::{Attribute, Branch};
use geofed_shared::Result;
use geofed_shared::protocol::{Expr as SiteExpr, Fetch, Request};
use itertools::Itertools;

use super::{RowId, RowStore, Rows, TupleStream, Tuples, forward, generate};
use crate::context::StepContext;
use crate::sites::oids_in;

/// Rows are fetched this many at a time, which keeps a request far below the largest message.
const FETCH_ROWS: usize = 1 << 20;

pub(crate) enum Fetched<'a> {
    /// The tuples, with all that was wanted.
    Whole(Tuples),
    /// Disjoint parts of the tuples. Each lacks less than the whole did, and must ask again.
    Split(TupleStream<'a>),
}

/// The tuples, in parts that each have all the attributes.
pub(crate) fn with_attributes<'a>(
    cx: StepContext<'a>,
    tuples: Tuples,
    attributes: Arc<[Attribute]>,
) -> TupleStream<'a> {
    let attempt = move |tuples| {
        let (cx, attributes) = (cx.clone(), Arc::clone(&attributes));
        async move { fetch_all(&cx, tuples, &attributes).await }.boxed()
    };
    until_whole(tuples, attempt)
}

/// Runs `attempt` on the tuples, and again on each part that it splits them into.
pub(crate) fn until_whole<'a>(
    tuples: Tuples,
    attempt: impl Fn(Tuples) -> BoxFuture<'a, Result<Fetched<'a>>> + Clone + Send + 'a,
) -> TupleStream<'a> {
    generate(move |mut out| async move {
        let attempted = attempt(tuples);
        match attempted.await? {
            Fetched::Whole(tuples) => out.emit(tuples).await,
            Fetched::Split(mut parts) => {
                while let Some(part) = parts.try_next().await? {
                    forward(until_whole(part, attempt.clone()), &mut out).await?;
                }
            }
        }
        Ok(())
    })
}

/// Fetches attributes for every tuple.
pub(crate) async fn fetch_all<'a>(
    cx: &StepContext<'a>,
    tuples: Tuples,
    attributes: &[Attribute],
) -> Result<Fetched<'a>> {
    let wanted = attributes
        .iter()
        .map(|attribute| (attribute.clone(), tuples.rows(attribute.input)));
    let wanted = wanted.collect_vec();
    fetch(cx, tuples, &wanted).await
}

/// Fetches each attribute for some rows of the tuples.
pub(crate) async fn fetch<'a>(
    cx: &StepContext<'a>,
    mut tuples: Tuples,
    wanted: &[(Attribute, Rows)],
) -> Result<Fetched<'a>> {
    let (mut targets, mut downloads) = (Vec::<[Arc<RowStore>; 2]>::new(), Vec::new());
    for missing in missing(cx, wanted)? {
        let known = targets
            .iter()
            .find(|[store, _]| Arc::ptr_eq(store, &missing.store));
        let target = known.map_or_else(
            || missing.store.with_room(cx.query),
            |[_, target]| Arc::clone(target),
        );
        tuples = tuples.moved(&missing.store, &target);
        targets.push([Arc::clone(&missing.store), Arc::clone(&target)]);
        downloads.push(Download::start(cx, missing, target)?);
    }
    let filled = downloads.iter_mut().map(|download| download.fill(cx));
    let arrived = try_join_all(filled.collect_vec()).await?;
    let unfinished = downloads
        .into_iter()
        .zip(arrived)
        .find(|(download, _)| download.owed > 0);
    Ok(match unfinished {
        None => Fetched::Whole(tuples),
        Some((download, arrived)) => Fetched::Split(download.split(cx.clone(), tuples, arrived)),
    })
}

/// Rows of a store that lack the values of some expressions.
struct Missing<'a> {
    store: Arc<RowStore>,
    /// The first input that wants them, and the store's branch in it.
    input: usize,
    branch: (usize, &'a Branch),
    exprs: Vec<SiteExpr>,
    /// Ascending.
    rows: Vec<u32>,
}

/// Asks for each value once, and for all the values of the same rows together.
fn missing<'a>(cx: &StepContext<'a>, wanted: &[(Attribute, Rows)]) -> Result<Vec<Missing<'a>>> {
    let mut by_expr: Vec<Missing<'a>> = Vec::new();
    for (attribute, rows) in wanted {
        for gap in cx.attributes.gaps(attribute, rows)? {
            let store = &rows.stores[gap.branch];
            let is_same = |known: &&mut Missing| {
                Arc::ptr_eq(&known.store, store) && known.exprs[0] == gap.expr
            };
            match by_expr.iter_mut().find(is_same) {
                Some(known) => known.rows.extend(gap.rows),
                None => by_expr.push(Missing {
                    store: Arc::clone(store),
                    input: rows.input,
                    branch: (
                        gap.branch,
                        &cx.slice.inputs[rows.input].branches()[gap.branch],
                    ),
                    exprs: vec![gap.expr],
                    rows: gap.rows,
                }),
            }
        }
    }
    let mut by_rows: Vec<Missing<'a>> = Vec::new();
    for mut missing in by_expr {
        missing.rows.sort_unstable();
        missing.rows.dedup();
        let is_same = |known: &&mut Missing| {
            Arc::ptr_eq(&known.store, &missing.store) && known.rows == missing.rows
        };
        match by_rows.iter_mut().find(is_same) {
            Some(known) => known.exprs.extend(missing.exprs),
            None => by_rows.push(missing),
        }
    }
    Ok(by_rows)
}

/// A fetch whose reply is being read.
struct Download<'a> {
    missing: Missing<'a>,
    /// Where the next values go.
    target: Arc<RowStore>,
    batches: BoxStream<'static, Result<RecordBatch>>,
    /// The rows that are still to come.
    owed: usize,
}

impl<'a> Download<'a> {
    fn start(cx: &StepContext<'a>, missing: Missing<'a>, target: Arc<RowStore>) -> Result<Self> {
        let (branch, oids) = (
            missing.branch.1,
            target.sorted_oids(missing.rows.iter().copied()),
        );
        let replies = oids.chunks(FETCH_ROWS).map(|oids| {
            let fetch = Fetch {
                selection: branch.selection(None, Some(oids.to_vec())),
                columns: [&[SiteExpr::Oid(0)], &missing.exprs[..]].concat(),
            };
            Ok(cx
                .ask(&branch.table.site, Request::Fetch(fetch))?
                .into_stream())
        });
        Ok(Self {
            batches: stream::iter(replies.collect::<Result<Vec<_>>>()?)
                .flatten()
                .boxed(),
            owed: oids.len(),
            missing,
            target,
        })
    }

    /// Reads until the target is full or the reply has ended, and returns the rows that came.
    async fn fill(&mut self, cx: &StepContext<'_>) -> Result<Vec<u32>> {
        let mut arrived = Vec::new();
        while let Some(batch) = self.batches.try_next().await? {
            arrived.extend(self.target.insert(
                oids_in(&batch, 0)?,
                &self.missing.exprs,
                &batch.columns()[1..],
            )?);
            self.owed = self.owed.saturating_sub(batch.num_rows());
            if self.owed > 0 && self.target.is_full(cx.query) {
                return Ok(arrived);
            }
        }
        match self.owed {
            0 => Ok(arrived),
            _ => Err(self.target.lost(&self.missing.exprs[0])),
        }
    }

    /// The tuples of the rows that have `arrived`, then those of each further chunk of the reply, and
    /// last those whose rows were not asked for.
    fn split(
        mut self,
        cx: StepContext<'a>,
        tuples: Tuples,
        mut arrived: Vec<u32>,
    ) -> TupleStream<'a> {
        generate(move |mut out| async move {
            let (base, column) = (Arc::clone(&self.target), tuples.column(self.missing.input));
            let mut is_left = vec![true; tuples.len()];
            loop {
                let ids = arrived
                    .iter()
                    .map(|number| RowId::new(self.missing.branch.0, *number));
                let positions = ids
                    .flat_map(|id| column.tuples_with(id))
                    .map(|at| *at as usize);
                let positions = positions
                    .filter(|at| std::mem::take(&mut is_left[*at]))
                    .collect_vec();
                let part = tuples
                    .take(positions.into_iter())?
                    .moved(&base, &self.target);
                self.target = base.fork();
                cx.query.memory.return_freed();
                if !part.is_empty() {
                    out.emit(part).await;
                }
                if self.owed == 0 {
                    break;
                }
                arrived = self.fill(&cx).await?;
            }
            let rest = tuples.retain(|at| is_left[at])?;
            if !rest.is_empty() {
                out.emit(rest).await;
            }
            Ok(())
        })
    }
}
