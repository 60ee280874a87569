//! Takes a table, its conditions and perhaps probe boxes, and gives the rows that its sites return.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_planner::graph::{Branch, Operand};
use geofed_planner::step::TableScan;
use geofed_shared::geometry::{Bbox, BoxRelation, Srid};
use geofed_shared::protocol::{
    BoxProbes, Cap, Expr as SiteExpr, Filter, Origin, Output, Request, Selection,
};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::context::StepContext;
use crate::operator::{Operator, Outcome};
use crate::rows::{RowId, RowStore, Rows, TupleStream, Tuples};
use crate::sites::{Reply, oids_in};

pub(crate) struct Scan<'a> {
    cx: StepContext<'a>,
    table: TableScan<'a>,
    cap: Option<Cap>,
    windows: Option<Windows<'a>>,
}

/// Keeps the rows whose box may stand in a relation to one of these boxes.
pub(super) struct Windows<'a> {
    pub(super) shape: &'a Operand,
    pub(super) boxes: Vec<Bbox>,
    pub(super) relation: BoxRelation,
    pub(super) srid: Srid,
    pub(super) with_empty: bool,
    pub(super) origin: Option<Origin>,
}

/// The rows of a branch that fit its store, and the rest of the reply if there is more.
type FirstRows<'a> = (Vec<RowId>, Option<TupleStream<'a>>);

impl<'a> Scan<'a> {
    pub(crate) fn new(cx: StepContext<'a>, table: TableScan<'a>, cap: Option<Cap>) -> Self {
        cx.meter.lock().prefetched = table.prefetch.iter().map(ToString::to_string).collect();
        Self {
            cx,
            table,
            cap,
            windows: None,
        }
    }

    pub(super) fn within(self, windows: Windows<'a>) -> Self {
        let windows = Some(windows);
        Self { windows, ..self }
    }

    pub(super) async fn read(self) -> Result<Outcome<'a>> {
        let (cx, scan) = (self.cx.slice, self.table.scan);
        let stores = cx.stores(scan.input);
        let reads = scan.live(cx.inputs).map(|(number, branch, selection)| {
            self.read_branch(number, branch, selection, &stores[number])
        });
        let firsts = try_join_all(reads.collect_vec()).await?;
        let Some(firsts) = firsts.into_iter().collect::<Option<Vec<_>>>() else {
            let cap = self
                .cap
                .ok_or_else(|| Error::internal("an agent capped a reply that had no cap"))?;
            return Ok(Outcome::Capped(scan.input, cap));
        };
        let (ids, rests): (Vec<_>, Vec<_>) = firsts.into_iter().unzip();
        let first = Tuples::new([Rows {
            input: scan.input,
            stores,
            ids: ids.concat().into(),
        }]);
        let rest = stream::select_all(rests.into_iter().flatten());
        Ok(Outcome::Tuples(
            stream::iter([Ok(first)]).chain(rest).boxed(),
        ))
    }

    /// `None` if the site ran into the cap.
    async fn read_branch(
        &self,
        number: usize,
        branch: &Branch,
        selection: &Selection,
        store: &Arc<RowStore>,
    ) -> Result<Option<FirstRows<'a>>> {
        let ids = |rows: &[u32]| rows.iter().map(|row| RowId::new(number, *row)).collect();
        let probes = self
            .windows
            .as_ref()
            .map(|windows| self.probes(windows, branch))
            .transpose()?;
        let result = store.scan_result(selection, &probes)?;
        let mut result = result.lock().await;
        if let Some(rows) = &*result {
            return Ok(Some((ids(rows), None)));
        }
        let exprs =
            self.cx
                .attributes
                .site_exprs(&self.table.prefetch, self.table.scan.input, number)?;
        let request = Request::Filter(Filter {
            selection: selection.clone(),
            probes,
            output: Output {
                columns: [&[SiteExpr::Oid(0)], &exprs[..]].concat(),
                cap: self.cap,
                ..Output::default()
            },
        });
        let (mut reply, mut rows) = (self.cx.ask(&branch.table.site, request)?, Vec::new());
        while let Some(batch) = reply.next().await? {
            rows.extend(store.insert(oids_in(&batch, 0)?, &exprs, &batch.columns()[1..])?);
            if store.is_full(self.cx.query) {
                return Ok(Some((ids(&rows), Some(self.rest(reply, number, exprs)))));
            }
        }
        Ok((!reply.is_capped()).then(|| (ids(result.insert(rows)), None)))
    }

    /// Each batch goes to whichever store has room by then.
    fn rest(&self, reply: Reply, branch: usize, exprs: Vec<SiteExpr>) -> TupleStream<'a> {
        let (cx, input) = (self.cx.slice, self.table.scan.input);
        let store = move |batch: arrow::array::RecordBatch| {
            let stores = cx.stores(input);
            let rows = stores[branch].insert(oids_in(&batch, 0)?, &exprs, &batch.columns()[1..])?;
            Ok(Tuples::new([Rows::of_branch(input, stores, branch, &rows)]))
        };
        reply
            .into_stream()
            .and_then(move |batch| std::future::ready(store(batch)))
            .boxed()
    }

    fn probes(&self, windows: &Windows<'_>, branch: &Branch) -> Result<BoxProbes> {
        let shape = self.cx.inputs[windows.shape.input].translate(&windows.shape.expr, branch);
        Ok(BoxProbes {
            shape: shape.ok_or_else(|| Error::internal("a site cannot compute a probed shape"))?,
            boxes: windows.boxes.clone(),
            relation: windows.relation,
            srid: windows.srid,
            with_empty: windows.with_empty,
            origin: windows.origin.clone(),
        })
    }
}

#[async_trait]
impl<'a> Operator<'a> for Scan<'a> {
    async fn run(self: Box<Self>, _: Vec<Tuples>) -> Result<Outcome<'a>> {
        self.read().await
    }
}
