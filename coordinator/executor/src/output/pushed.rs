//! Takes the requests of a last join whose reply is the output itself, and gives the finished rows
//! as they come. Nothing of the reply is stored.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use async_trait::async_trait;
use datafusion::common::HashMap;
use datafusion::logical_expr::ExprSchemable;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_logical::error::recover;
use geofed_planner::graph::{AggregateKind, Attribute};
use geofed_planner::step::{self, reply_column};
use geofed_shared::protocol::{Aggregate, Expr as SiteExpr, Output, SortKey, Value};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::conform;
use crate::context::StepContext;
use crate::filter::extend_pairs;
use crate::operator::{Operator, Outcome};
use crate::rows::{Evaluator, Rows, TupleStream, Tuples, generate};
use crate::site_join::{GROUP, JoinRequest, RequestBuilder, shipped_attributes};
use crate::sites::oids_in;

pub(crate) struct PushedOutput<'a> {
    cx: StepContext<'a>,
    requests: Vec<JoinRequest>,
    /// The reply as the evaluators read it: the aggregates, and then the columns.
    reply: SchemaRef,
    aggregates: usize,
    check: Option<Evaluator<'a>>,
    outputs: Evaluator<'a>,
    /// If the probes go in groups, the keys of those.
    keys: Option<Evaluator<'a>>,
}

impl<'a> PushedOutput<'a> {
    pub(crate) fn new(
        cx: StepContext<'a>,
        requests: Vec<RequestBuilder<'a>>,
        plan: &step::PushedOutput,
    ) -> Result<Self> {
        let aggregates = plan.aggregates.as_deref().unwrap_or_default();
        let columns = plan
            .columns
            .iter()
            .map(|column| column.get_type(cx.inputs.schema()));
        let columns: Vec<_> = columns.try_collect().map_err(|error| recover(&error))?;
        let reply = schema_of(
            aggregates
                .iter()
                .map(|aggregate| aggregate.data_type.clone())
                .chain(columns),
        );
        let check = plan
            .check
            .as_ref()
            .map(|check| Evaluator::new(cx.slice, std::slice::from_ref(check), Some(&reply)));
        let groups = plan.whole_groups.as_ref();
        if groups.is_some_and(|groups| groups.omits_small) && cx.meter.lock().runs > 1 {
            return Err(Error::limit(
                "geofed.small_groups = omit needs all the rows that the table is joined with at once, and they are too many",
            ));
        }
        let keys = groups.filter(|_| requests.iter().any(RequestBuilder::has_probes));
        let keys = keys.map(|groups| Evaluator::new(cx.slice, &groups.keys, None));
        let finish =
            |mut request| Ok(site_output(plan, &mut request)?).map(|output| request.finish(output));
        cx.meter.lock().delivered_rows.get_or_insert(0);
        Ok(Self {
            requests: requests.into_iter().map(finish).collect::<Result<_>>()?,
            aggregates: aggregates.len(),
            check: check.transpose()?,
            keys: keys.transpose()?,
            outputs: Evaluator::new(cx.slice, &plan.outputs, Some(&reply))?,
            reply,
            cx,
        })
    }

    /// The rows of one batch of the reply that pass the check, each with the tuples of its probe.
    fn matches(
        &self,
        batch: &RecordBatch,
        probes: Option<Rows>,
        from: &[(Tuples, usize)],
    ) -> Result<TupleStream<'a>> {
        *self.cx.meter.lock().delivered_rows.get_or_insert(0) += batch.num_rows() as u64;
        let mut columns =
            batch.columns()[batch.num_columns() - self.reply.fields().len()..].to_vec();
        columns.rotate_right(self.aggregates);
        let values = conform(&columns, batch.num_rows(), &self.reply)?;
        if let (Some(_), [(tuples, _)]) = (&self.keys, from) {
            let firsts = oids_in(batch, 0)?.iter().map(|first| *first as usize);
            if firsts.clone().any(|first| first >= tuples.len()) {
                return Err(Error::internal(
                    "an agent's reply names a group that was not sent",
                ));
            }
            return Ok(stream::iter([Ok(tuples.take(firsts)?.with_values(values))]).boxed());
        }
        let matches = Tuples::new(probes).with_values(values);
        let matches = extend_pairs(self.cx.slice.query, matches, from.to_vec());
        let Some(check) = self.check.clone() else {
            return Ok(matches);
        };
        let cx = self.cx.clone();
        Ok(matches
            .map_ok(move |matches| check.filter(&cx, matches))
            .try_flatten()
            .boxed())
    }
}

#[async_trait]
impl<'a> Operator<'a> for PushedOutput<'a> {
    fn requires(&self, _: usize, _: &Tuples) -> Result<Vec<Attribute>> {
        let mut attributes = shipped_attributes(self.cx.slice, &self.requests)?;
        attributes.extend(self.keys.iter().flat_map(|keys| keys.attributes.to_vec()));
        Ok(attributes)
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let input = self.requests.first().and_then(JoinRequest::probe_input);
        let from = inputs.into_iter().zip(input).collect_vec();
        let requests = self.requests.iter();
        let replies: Vec<_> = match (&self.keys, from.first()) {
            (Some(keys), Some((tuples, input))) => {
                let (probes, groups) = (
                    tuples.rows(*input),
                    first_alike(&keys.evaluate(tuples)?, tuples.len())?,
                );
                requests
                    .map(|request| request.send_in_groups(&self.cx, &probes, Arc::clone(&groups)))
                    .try_collect()?
            }
            (_, first) => {
                let probes = first.map(|(tuples, input)| tuples.distinct(*input));
                requests
                    .map(|request| request.send(&self.cx, probes.as_ref()))
                    .try_collect()?
            }
        };
        Ok(Outcome::Tuples(generate(move |mut out| async move {
            let mut replies = stream::select_all(replies);
            while let Some((batch, probes)) = replies.try_next().await? {
                let matches = self.matches(&batch, probes, &from)?;
                let mut batches = matches
                    .map_ok(|matches| self.outputs.batches(&self.cx, matches))
                    .try_flatten()
                    .boxed();
                while let Some(batch) = batches.try_next().await? {
                    let columns = self.outputs.evaluate(&batch)?;
                    let schema = schema_of(columns.iter().map(|column| column.data_type().clone()));
                    let finished = conform(&columns, batch.len(), &schema)?;
                    out.emit(batch.with_values(finished)).await;
                }
            }
            Ok(())
        })))
    }
}

/// For each row, the position of the first row that has the same keys.
fn first_alike(keys: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
    if keys.is_empty() {
        return Ok(Arc::new(UInt64Array::from_value(0, rows)));
    }
    let fields = keys
        .iter()
        .map(|key| SortField::new(key.data_type().clone()));
    let encoded = RowConverter::new(fields.collect())?.convert_columns(keys)?;
    let mut firsts = HashMap::new();
    let positions = encoded
        .iter()
        .zip(0..)
        .map(|(key, at)| *firsts.entry(key).or_insert(at));
    Ok(Arc::new(UInt64Array::from_iter_values(positions)))
}

fn schema_of(types: impl Iterator<Item = DataType>) -> SchemaRef {
    let fields = types
        .enumerate()
        .map(|(at, data_type)| Field::new(reply_column(at).name, data_type, true));
    Arc::new(Schema::new(fields.collect_vec()))
}

fn site_output(plan: &step::PushedOutput, request: &mut RequestBuilder<'_>) -> Result<Output> {
    let groups = plan.whole_groups.as_ref();
    let mut output = Output {
        omits_small_groups: groups.is_some_and(|groups| groups.omits_small),
        ..Output::default()
    };
    if request.has_probes() {
        output
            .columns
            .push(groups.map_or(SiteExpr::Oid(0), |_| SiteExpr::column(0, GROUP)));
    } else if plan.columns.is_empty() && plan.aggregates.is_none() {
        // A reply with no other column needs one that counts its rows.
        output.columns.push(SiteExpr::Literal(Value::Boolean(true)));
    }
    for column in &plan.columns {
        output.columns.push(request.translate(column)?);
    }
    for aggregate in plan.aggregates.iter().flatten() {
        let argument = request.translate(&aggregate.argument)?;
        output
            .aggregates
            .get_or_insert_default()
            .push(match &aggregate.kind {
                AggregateKind::Count if aggregate.counts_rows() => Aggregate::CountRows,
                AggregateKind::Count => Aggregate::Count(argument),
                AggregateKind::Sum => Aggregate::Sum(argument),
                AggregateKind::Min | AggregateKind::Any => Aggregate::Min(argument),
                AggregateKind::Max => Aggregate::Max(argument),
                AggregateKind::Fold(call) => Aggregate::Fold(Arc::clone(call), argument),
            });
    }
    if let Some(limit) = &plan.limit {
        output.limit = Some(limit.rows);
        if let Some(keys) = &limit.partition {
            let probe = request.has_probes().then_some(Ok(SiteExpr::Oid(0)));
            let keys = keys.iter().map(|key| request.translate(key));
            output.partition = Some(probe.into_iter().chain(keys).try_collect()?);
        }
        for key in &limit.order {
            output.order.push(SortKey {
                expr: request.translate(&key.expr)?,
                descending: !key.asc,
                nulls_first: key.nulls_first,
            });
        }
    }
    Ok(output)
}
