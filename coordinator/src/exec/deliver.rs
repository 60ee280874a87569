//! A region's output: from tuples, with a late fetch of their columns, or straight from the reply
//! of a last visit.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{Field, Schema};
use datafusion::logical_expr::ExprSchemable;
use futures::future::try_join_all;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_shared::protocol::{Aggregate, Expr as SiteExpr, Output, SortKey, Value};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Run;
use super::ask::at_site;
use super::formula::Formula;
use super::tuples::{REPLY, Row, Tuples};
use crate::plan::body::Body;
use crate::plan::demand::Fold;
use crate::plan::estimate::Profile;
use crate::plan::search::{Delivery, Visit, reply_column};
use crate::plan::translate::Scene;
use crate::sql::diagnose::recover;

/// About this much is fetched ahead of the reader.
const FETCH_BYTES: f64 = 64e6;
const LEAST_FETCHED_ROWS: usize = 1024;

/// The tuples of one side of an outer join that have no match yet.
#[derive(Default)]
pub(super) struct Unmatched {
    tuples: Tuples,
    origin: usize,
    matched: Vec<bool>,
}

impl Unmatched {
    /// The tuples are numbered in the column `origin`.
    pub(super) fn all(tuples: Tuples, origin: usize) -> Self {
        Self {
            matched: vec![false; tuples.len()],
            tuples,
            origin,
        }
    }

    pub(super) fn strike(&mut self, matches: &Tuples) {
        if !self.matched.is_empty() {
            matches
                .column(self.origin)
                .rows
                .iter()
                .for_each(|row| self.matched[row.index() as usize] = true);
        }
    }

    pub(super) fn tuples(&self) -> Tuples {
        self.tuples.retain(|at| !self.matched[at])
    }
}

impl Run<'_> {
    pub(super) async fn emit_all(&self, tuples: &Tuples) -> Result<()> {
        if tuples.is_empty() {
            return Ok(());
        }
        let formula = self.formula(
            &self
                .graph
                .demand
                .unreduced()
                .map_err(|error| recover(&error))?,
            None,
        )?;
        let wanted = match &self.graph.demand.limit {
            Some((rows, order)) if order.is_empty() => tuples.len().min(*rows as usize),
            _ => tuples.len(),
        };
        let bytes = formula.terms.iter().map(|term| {
            Profile::new(&self.graph.inputs[term.input], None, self.settings)
                .bytes(&term.expr, term.is_heavy(&self.graph.inputs))
        });
        let slab = LEAST_FETCHED_ROWS.max((FETCH_BYTES / bytes.sum::<f64>()) as usize);
        for start in (0..wanted).step_by(slab) {
            self.emit(
                &formula,
                &tuples.take(start..wanted.min(start.saturating_add(slab))),
                None,
            )
            .await?;
        }
        Ok(())
    }

    async fn emit(
        &self,
        formula: &Formula,
        tuples: &Tuples,
        reply: Option<&RecordBatch>,
    ) -> Result<()> {
        self.obtain(&formula.terms, tuples).await?;
        for batch in self.batches(&formula.terms, tuples)? {
            self.output
                .send(self.evaluate(formula, &batch, reply)?, batch.len())
                .await?;
        }
        Ok(())
    }

    /// Streams the output of a last visit, which extends `from`. Returns the rows that came.
    pub(super) async fn deliver(
        &self,
        body: &Body,
        visit: &Visit,
        delivery: &Delivery,
        from: Option<&Tuples>,
        unmatched: &mut Unmatched,
    ) -> Result<usize> {
        let folds = delivery.folds.as_deref().unwrap_or_default();
        let columns: Vec<_> = delivery
            .columns
            .iter()
            .map(|column| column.get_type(self.graph.inputs.schema()))
            .try_collect()
            .map_err(|error| recover(&error))?;
        let types = folds
            .iter()
            .map(|fold| fold.data_type.clone())
            .chain(columns);
        let schema = Arc::new(Schema::new(
            types
                .enumerate()
                .map(|(at, data_type)| Field::new(reply_column(at).name, data_type, true))
                .collect_vec(),
        ));
        let outputs = self.formula(&delivery.outputs, Some(&schema))?;
        let check = delivery
            .check
            .as_ref()
            .map(|check| self.formula(std::slice::from_ref(check), Some(&schema)))
            .transpose()?;

        let source = from.zip(visit.probes.as_ref().map(|(_, input)| *input));
        let column = source.map(|(tuples, input)| (input, tuples.column(input)));
        let errands = self.errands(
            body,
            visit,
            column
                .as_ref()
                .map(|(input, column)| (*input, &column.distinct().rows[..])),
        );
        let asked = try_join_all(
            errands
                .iter()
                .map(|errand| self.send(errand, |scene| output(delivery, scene)))
                .collect_vec(),
        )
        .await?;
        // A reply with no other column has one that counts its rows.
        let first = usize::from(source.is_some() || schema.fields().is_empty());
        let width = first + schema.fields().len();
        let replies = asked.into_iter().flatten().map(|asked| {
            let batches = stream::try_unfold(asked, move |mut asked| async move {
                let Some(batch) = asked.reply.next(width).await? else {
                    return Ok::<_, Error>(None);
                };
                let probes = source
                    .map(|(_, input)| Ok::<_, Error>((input, asked.probes_in(&batch)?)))
                    .transpose()?;
                Ok(Some(((batch, probes), asked)))
            });
            batches.boxed()
        });
        let (mut replies, mut rows) = (stream::select_all(replies.collect_vec()), 0);
        while let Some((batch, probes)) = replies.try_next().await? {
            let mut columns = batch.columns()[first..].to_vec();
            columns.rotate_right(folds.len());
            let columns = columns
                .iter()
                .zip(schema.fields())
                .map(|(column, field)| cast(column, field.data_type()))
                .try_collect()?;
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            let reply = RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)?;
            let matches = Tuples::new(
                [(REPLY, Row::sequence(batch.num_rows()))]
                    .into_iter()
                    .chain(probes),
            );
            let mut tuples = self.spread(matches, source.as_slice())?;
            if let Some(check) = &check {
                tuples = self.check(check, &tuples, Some(&reply)).await?;
            }
            unmatched.strike(&tuples);
            self.emit(&outputs, &tuples, Some(&reply)).await?;
            rows += batch.num_rows();
        }
        Ok(rows)
    }
}

fn output(delivery: &Delivery, scene: &mut Scene<'_>) -> Result<Output> {
    let mut output = Output::default();
    if scene.probes.is_some() {
        output.columns.push(SiteExpr::Oid(0));
    } else if delivery.columns.is_empty() && delivery.folds.is_none() {
        output.columns.push(SiteExpr::Literal(Value::Boolean(true)));
    }
    for column in &delivery.columns {
        output.columns.push(at_site(scene, column)?);
    }
    for partial in delivery.folds.iter().flatten() {
        let argument = at_site(scene, &partial.argument)?;
        output
            .aggregates
            .get_or_insert_default()
            .push(match partial.fold {
                Fold::Count if partial.counts_rows() => Aggregate::CountRows,
                Fold::Count => Aggregate::Count(argument),
                Fold::Sum => Aggregate::Sum(argument),
                Fold::Min | Fold::Any => Aggregate::Min(argument),
                Fold::Max => Aggregate::Max(argument),
            });
    }
    if let Some((rows, order)) = &delivery.limit {
        output.limit = Some(*rows);
        for key in order {
            output.order.push(SortKey {
                expr: at_site(scene, &key.expr)?,
                descending: !key.asc,
                nulls_first: key.nulls_first,
            });
        }
    }
    Ok(output)
}
