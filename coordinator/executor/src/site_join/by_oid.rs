//! Takes two sets of rows that are both read already, and gives the pairs that pass an edge's exact
//! test. The far rows are named to their site by oid, and the near rows' shapes are shipped to it.

use async_trait::async_trait;
use datafusion::common::HashMap;
use futures::{StreamExt, TryStreamExt};
use geofed_planner::graph::Attribute;
use geofed_planner::step::DirectedEdge;
use geofed_shared::protocol::{Expr as SiteExpr, Match, Output};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::request::{JoinedTable, RequestBuilder};
use crate::context::StepContext;
use crate::filter::extend_pairs;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::{RowId, Rows, TupleStream, Tuples};
use crate::sites::oids_in;

pub(crate) struct JoinAtSite<'a> {
    cx: StepContext<'a>,
    along: DirectedEdge<'a>,
    /// The pairs that fail the test are wanted instead.
    negated: bool,
}

impl<'a> JoinAtSite<'a> {
    pub(crate) fn new(cx: StepContext<'a>, along: DirectedEdge<'a>, negated: bool) -> Self {
        Self { cx, along, negated }
    }

    /// Whether the near rows lie at the same site, and so are named by oid too.
    fn is_within_site(&self) -> bool {
        self.cx.costs.is_within_site(self.along.edge)
    }

    /// Tuples over the two inputs. The near rows must have their shapes, unless those stay home.
    pub(crate) fn pairs(&self, near: &Rows, far: &Rows) -> Result<TupleStream<'a>> {
        let branches =
            (0..far.stores.len()).filter(|branch| far.in_branch(*branch).next().is_some());
        let replies: Vec<_> = branches
            .map(|branch| self.pairs_in_branch(near, far, branch))
            .try_collect()?;
        Ok(futures::stream::select_all(replies).boxed())
    }

    fn pairs_in_branch(&self, near: &Rows, far: &Rows, branch: usize) -> Result<TupleStream<'a>> {
        let table = |rows: &Rows, branch: usize, on| {
            let oids = rows.stores[branch].sorted_oids(rows.in_branch(branch));
            JoinedTable {
                input: rows.input,
                branch,
                selection: self.cx.inputs[rows.input].branches()[branch]
                    .selection(None, Some(oids)),
                on,
            }
        };
        let named = self.is_within_site().then(|| table(near, 0, None));
        let probes = named.is_none().then_some(near.input);
        let tables = named
            .into_iter()
            .chain([table(far, branch, Some(self.along))])
            .collect();
        let mut request = RequestBuilder::new(self.cx.slice, probes, tables, Vec::new())?;
        if let (Match::Shapes { predicate, .. }, true) = (&mut request.joins[0].on, self.negated) {
            *predicate = predicate.clone().not();
        }
        let request = request.finish(Output {
            columns: vec![SiteExpr::Oid(0), SiteExpr::Oid(1)],
            ..Output::default()
        });
        let (own, far) = (
            self.is_within_site().then(|| ByOid::new(near, 0)),
            ByOid::new(far, branch),
        );
        let pairs = request.send(&self.cx, Some(near))?.map(move |answer| {
            let (batch, probes) = answer?;
            let named = own
                .as_ref()
                .map(|own| own.rows(oids_in(&batch, 0)?))
                .transpose()?;
            Ok(Tuples::new(
                named
                    .or(probes)
                    .into_iter()
                    .chain([far.rows(oids_in(&batch, 1)?)?]),
            ))
        });
        Ok(pairs.boxed())
    }
}

#[async_trait]
impl<'a> Operator<'a> for JoinAtSite<'a> {
    fn requires(&self, position: usize, _: &Tuples) -> Result<Vec<Attribute>> {
        let is_shipped = position == 0 && !self.is_within_site();
        self.cx
            .attributes
            .of(is_shipped.then_some(&self.along.near().expr))
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [near, far] = exactly(inputs)?;
        let sides = vec![
            (near, self.along.near().input),
            (far, self.along.far().input),
        ];
        let [near, far] = [0, 1].map(|side| sides[side].0.distinct(sides[side].1));
        let query = self.cx.slice.query;
        let extended = self
            .pairs(&near, &far)?
            .map_ok(move |pairs| extend_pairs(query, pairs, sides.clone()));
        Ok(Outcome::Tuples(extended.try_flatten().boxed()))
    }
}

/// Finds the rows that a reply names, among those of a branch that the request named.
struct ByOid {
    rows: Rows,
    ids: HashMap<u64, RowId>,
}

impl ByOid {
    fn new(rows: &Rows, branch: usize) -> Self {
        let oids = rows.stores[branch].oids(rows.in_branch(branch));
        let ids = oids
            .iter()
            .zip(rows.in_branch(branch))
            .map(|(oid, number)| (oid.0, RowId::new(branch, number)));
        Self {
            ids: ids.collect(),
            rows: rows.with([]),
        }
    }

    fn rows(&self, oids: &[u64]) -> Result<Rows> {
        let ids: Option<Vec<_>> = oids.iter().map(|oid| self.ids.get(oid).copied()).collect();
        let ids = ids.ok_or_else(|| {
            Error::internal("an agent's reply names a row that was not asked for")
        })?;
        Ok(self.rows.with(ids))
    }
}
