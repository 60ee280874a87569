//! Evaluates DataFusion's expressions for tuples whose attributes are held.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use futures::{StreamExt, TryStreamExt};
use geofed_logical::error::recover;
use geofed_logical::expr::compile;
use geofed_logical::lazy::guard;
use geofed_planner::graph::{Attribute, placeholder};
use geofed_shared::Result;
use geofed_shared::serving::compute_for;
use itertools::Itertools;

use super::fetch::with_attributes;
use super::{Rows, TupleStream, Tuples, generate};
use crate::context::{SliceContext, StepContext};
use crate::wide_rows::copied_bytes;

/// A batch has at most this many rows, and no further row once its shapes have this many bytes.
const BATCH_ROWS: usize = 32 << 10;
const BATCH_BYTES: usize = 2 << 20;

/// Expressions over placeholders, and over further columns after those.
pub(super) struct Program {
    schema: SchemaRef,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
}

impl Program {
    pub(super) fn new(
        exprs: &[Expr],
        leaves: impl Iterator<Item = DataType>,
        extra: Option<&Schema>,
    ) -> datafusion::common::Result<Self> {
        let leaves = leaves
            .enumerate()
            .map(|(at, data_type)| Arc::new(Field::new(placeholder(at).name, data_type, true)));
        let fields = leaves.chain(
            extra
                .iter()
                .flat_map(|extra| extra.fields().iter().cloned()),
        );
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let logical = DFSchema::try_from(Arc::clone(&schema))?;
        let guarded = |expr: &Expr| compile(&guard(expr.clone(), &logical)?.data, &logical);
        Ok(Self {
            exprs: exprs.iter().map(guarded).try_collect()?,
            schema,
        })
    }

    pub(super) fn evaluate(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<Vec<ArrayRef>> {
        let batch = RecordBatch::try_new_with_options(
            Arc::clone(&self.schema),
            columns,
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?;
        let values = self
            .exprs
            .iter()
            .map(|expr| expr.evaluate(&batch)?.into_array(rows));
        values.try_collect().map_err(|error| recover(&error))
    }
}

/// Expressions over the inputs of a graph, split into attributes and what is computed from them.
#[derive(Clone)]
pub(crate) struct Evaluator<'a> {
    cx: &'a SliceContext<'a>,
    pub(crate) attributes: Arc<[Attribute]>,
    program: Arc<Program>,
}

impl<'a> Evaluator<'a> {
    /// `extra` describes the tuples' own values, which the expressions may read too.
    pub(crate) fn new(
        cx: &'a SliceContext<'a>,
        exprs: &[Expr],
        extra: Option<&Schema>,
    ) -> Result<Self> {
        let mut attributes = Vec::new();
        let mut compile = || {
            let exprs = exprs
                .iter()
                .map(|expr| cx.inputs.split(expr, &mut attributes, cx.settings));
            let exprs: Vec<_> = exprs.try_collect()?;
            let types: Vec<_> = attributes
                .iter()
                .map(|own| own.data_type(cx.inputs))
                .try_collect()?;
            Program::new(&exprs, types.into_iter(), extra)
        };
        Ok(Self {
            cx,
            program: Arc::new(compile().map_err(|error| recover(&error))?),
            attributes: attributes.into(),
        })
    }

    /// For tuples that have the attributes.
    pub(crate) fn evaluate(&self, tuples: &Tuples) -> Result<Vec<ArrayRef>> {
        compute_for(tuples.len(), || {
            let gather = |own: &Attribute| self.cx.attributes.gather(own, &tuples.rows(own.input));
            let mut columns: Vec<_> = self.attributes.iter().map(gather).try_collect()?;
            columns.extend(
                tuples
                    .values
                    .iter()
                    .flat_map(|values| values.columns().to_vec()),
            );
            self.program.evaluate(columns, tuples.len())
        })
    }

    /// Fetches the attributes, and cuts the tuples into batches that are small enough to evaluate:
    /// a large shape that many of them share is copied for each.
    pub(crate) fn batches(&self, cx: &StepContext<'a>, tuples: Tuples) -> TupleStream<'a> {
        let mut parts = with_attributes(cx.clone(), tuples, Arc::clone(&self.attributes));
        let this = self.clone();
        generate(move |mut out| async move {
            while let Some(part) = parts.try_next().await? {
                let (mut start, mut total) = (0, 0);
                for (end, bytes) in (1..).zip(this.shape_bytes(&part)?) {
                    total += bytes;
                    if total >= BATCH_BYTES || end - start == BATCH_ROWS || end == part.len() {
                        out.emit(part.take(start..end)?).await;
                        (start, total) = (end, 0);
                    }
                }
            }
            Ok(())
        })
    }

    /// The tuples for which its one expression is true.
    pub(crate) fn filter(&self, cx: &StepContext<'a>, tuples: Tuples) -> TupleStream<'a> {
        let this = self.clone();
        let filtered = self.batches(cx, tuples).and_then(move |batch| {
            let passed = this.passing(&batch);
            async {
                tokio::task::yield_now().await;
                passed
            }
        });
        filtered.boxed()
    }

    fn passing(&self, batch: &Tuples) -> Result<Tuples> {
        let values = cast(&self.evaluate(batch)?[0], &DataType::Boolean)?;
        let mut values = values.as_boolean().iter();
        batch.retain(|_| values.next() == Some(Some(true)))
    }

    fn shape_bytes(&self, tuples: &Tuples) -> Result<Vec<usize>> {
        let constants = self.program.exprs.iter().map(copied_bytes).sum();
        let mut bytes = vec![constants; tuples.len()];
        for attribute in self
            .attributes
            .iter()
            .filter(|own| own.is_heavy(self.cx.inputs))
        {
            self.cx
                .attributes
                .weigh(attribute, &tuples.rows(attribute.input), &mut bytes)?;
        }
        Ok(bytes)
    }
}

/// The values of expressions over one input, for rows that have their attributes.
pub(crate) fn values<'a>(
    cx: &'a SliceContext<'a>,
    exprs: &[Expr],
    rows: &Rows,
) -> Result<Vec<ArrayRef>> {
    Evaluator::new(cx, exprs, None)?.evaluate(&Tuples::new([rows.clone()]))
}
