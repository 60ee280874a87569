//! Takes the requests of a join at a site, and gives its matches as tuples for further steps.

use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::logical_expr::Expr;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_planner::graph::Attribute;
use geofed_shared::Result;
use geofed_shared::protocol::{Expr as SiteExpr, Output};
use itertools::Itertools;

use super::{JoinRequest, RequestBuilder, shipped_attributes};
use crate::context::{SliceContext, StepContext};
use crate::filter::extend_pairs;
use crate::operator::{Operator, Outcome};
use crate::rows::{RowId, Rows, TupleStream, Tuples};
use crate::sites::oids_in;

/// What comes back for each match.
pub(super) enum Returned<'r> {
    /// Only the probe, and that perhaps once for all its matches.
    ProbeOnly,
    /// The rows, these attributes of theirs, and perhaps a value of the pair for a measured input.
    Rows(&'r [Attribute], Option<(&'r Expr, usize)>),
}

#[derive(Clone)]
pub(super) struct Matches<'a> {
    pub(super) cx: StepContext<'a>,
    pub(super) requests: Vec<(JoinRequest, Arc<Layout>)>,
}

/// The columns of a reply that follow the probe's oid.
pub(super) struct Layout {
    /// For each table: its input, its branch, and the expressions that follow its oid. Those are
    /// `None` if not even its oid comes.
    tables: Vec<(usize, usize, Option<Vec<SiteExpr>>)>,
    measured: Option<usize>,
}

impl<'a> Matches<'a> {
    pub(super) fn new(
        cx: StepContext<'a>,
        requests: Vec<RequestBuilder<'a>>,
        returned: &Returned<'_>,
    ) -> Result<Self> {
        let (prefetch, measured) = match *returned {
            Returned::ProbeOnly => (None, None),
            Returned::Rows(prefetch, measured) => (Some(prefetch), measured),
        };
        cx.meter.lock().prefetched = prefetch
            .into_iter()
            .flatten()
            .map(ToString::to_string)
            .collect();
        let finish = |mut request: RequestBuilder<'a>| {
            let mut columns = Vec::from_iter(request.has_probes().then_some(SiteExpr::Oid(0)));
            let mut tables = Vec::new();
            for (number, &(input, branch)) in (columns.len() as u32..).zip(&request.tables) {
                let exprs = prefetch
                    .map(|prefetch| cx.attributes.site_exprs(prefetch, input, branch))
                    .transpose()?;
                if let Some(exprs) = &exprs {
                    columns.push(SiteExpr::Oid(number));
                    columns.extend(exprs.iter().map(|expr| expr.on_input(number)));
                }
                tables.push((input, branch, exprs));
            }
            columns.extend(
                measured
                    .map(|(value, _)| request.translate(value))
                    .transpose()?,
            );
            let output = Output {
                columns,
                aggregates: prefetch.is_none().then(Vec::new),
                ..Output::default()
            };
            let measured = measured.map(|(_, input)| input);
            Ok((
                request.finish(output),
                Arc::new(Layout { tables, measured }),
            ))
        };
        let requests = requests.into_iter().map(finish).collect::<Result<_>>()?;
        Ok(Self { cx, requests })
    }

    pub(super) fn probe_input(&self) -> Option<usize> {
        self.requests.first()?.0.probe_input()
    }

    pub(super) fn shipped_attributes(&self) -> Result<Vec<Attribute>> {
        shipped_attributes(
            self.cx.slice,
            self.requests.iter().map(|(request, _)| request),
        )
    }

    /// Tuples over the probes' input and the site's tables.
    pub(super) fn send(&self, probes: Option<&Rows>) -> Result<TupleStream<'a>> {
        let cx = self.cx.slice;
        let replies = self.requests.iter().map(|(request, layout)| {
            let (answers, layout) = (request.send(&self.cx, probes)?, Arc::clone(layout));
            Ok(answers.map(move |answer| {
                answer.and_then(|(batch, probes)| layout.read(cx, &batch, probes))
            }))
        });
        Ok(stream::select_all(replies.collect::<Result<Vec<_>>>()?).boxed())
    }
}

#[async_trait]
impl<'a> Operator<'a> for Matches<'a> {
    fn requires(&self, _: usize, _: &Tuples) -> Result<Vec<Attribute>> {
        self.shipped_attributes()
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let from = inputs.into_iter().zip(self.probe_input()).collect_vec();
        let probes = from.first().map(|(tuples, input)| tuples.distinct(*input));
        let query = self.cx.slice.query;
        let extended = self
            .send(probes.as_ref())?
            .map_ok(move |pairs| extend_pairs(query, pairs, from.clone()));
        Ok(Outcome::Tuples(extended.try_flatten().boxed()))
    }
}

impl Layout {
    fn read(
        &self,
        cx: &SliceContext<'_>,
        batch: &RecordBatch,
        probes: Option<Rows>,
    ) -> Result<Tuples> {
        let mut columns = Vec::from_iter(probes);
        let mut at = columns.len();
        for &(input, branch, ref exprs) in &self.tables {
            let Some(exprs) = exprs else {
                // Some row matched, and nothing will ask which.
                let some_row = std::iter::repeat_n(RowId::new(0, 0), batch.num_rows());
                columns.push(Rows::without_values(input, some_row));
                continue;
            };
            let (stores, values) = (cx.stores(input), &batch.columns()[at + 1..][..exprs.len()]);
            let numbers = stores[branch].insert(oids_in(batch, at)?, exprs, values)?;
            columns.push(Rows::of_branch(input, stores, branch, &numbers));
            at += 1 + exprs.len();
        }
        if let Some(input) = self.measured {
            columns.push(cx.attributes.append(
                input,
                cx.stores(input),
                batch.num_rows(),
                &batch.columns()[at..],
            )?);
        }
        Ok(Tuples::new(columns))
    }
}
