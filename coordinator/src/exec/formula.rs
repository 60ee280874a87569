//! Evaluates DataFusion's expressions for tuples.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt64Array};
use arrow::compute::take;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::DFSchema;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use geofed_shared::Result;
use itertools::Itertools;

use super::tuples::{REPLY, Row, Tuples};
use super::{Run, compute_for};
use crate::plan::term::{Term, placeholder};
use crate::sql::diagnose::recover;

/// A batch has at most this many rows, and no further row once its shapes have this many bytes.
const BATCH_ROWS: usize = 32 << 10;
const BATCH_BYTES: usize = 8 << 20;

/// Expressions over placeholders, and over the columns of a reply after those.
pub(super) struct Program {
    schema: SchemaRef,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
}

impl Program {
    pub(super) fn new(
        exprs: &[Expr],
        leaves: impl Iterator<Item = DataType>,
        reply: Option<&Schema>,
    ) -> datafusion::common::Result<Self> {
        let leaves = leaves
            .enumerate()
            .map(|(at, data_type)| Arc::new(Field::new(placeholder(at).name, data_type, true)));
        let fields = leaves.chain(
            reply
                .iter()
                .flat_map(|reply| reply.fields().iter().cloned()),
        );
        let schema = Arc::new(Schema::new(fields.collect_vec()));
        let (logical, properties) = (
            DFSchema::try_from(Arc::clone(&schema))?,
            ExecutionProps::new(),
        );
        let compile = |expr| {
            create_physical_expr(
                expr,
                &logical,
                &properties,
                &PhysicalPlanningContext::default(),
            )
        };
        Ok(Self {
            exprs: exprs.iter().map(compile).try_collect()?,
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

pub(super) struct Formula {
    pub(super) terms: Vec<Term>,
    program: Program,
}

impl Run<'_> {
    pub(super) fn formula(&self, exprs: &[Expr], reply: Option<&Schema>) -> Result<Formula> {
        let compile = || {
            let (inputs, mut terms) = (&self.graph.inputs, Vec::new());
            let exprs: Vec<_> = exprs
                .iter()
                .map(|expr| inputs.split(expr, &mut terms, self.settings))
                .try_collect()?;
            let types: Vec<_> = terms
                .iter()
                .map(|term| term.data_type(inputs))
                .try_collect()?;
            Ok(Formula {
                program: Program::new(&exprs, types.into_iter(), reply)?,
                terms,
            })
        };
        compile().map_err(|error| recover(&error))
    }

    pub(super) async fn obtain(&self, terms: &[Term], tuples: &Tuples) -> Result<()> {
        let columns = terms
            .iter()
            .map(|term| tuples.column(term.input))
            .collect_vec();
        self.holdings
            .obtain(
                &terms
                    .iter()
                    .zip(&columns)
                    .map(|(term, column)| (term, &column.rows[..]))
                    .collect_vec(),
            )
            .await
    }

    /// Cuts tuples whose terms have been obtained into batches, so that a large shape which many
    /// of them share is not copied for all at once.
    pub(super) fn batches(&self, terms: &[Term], tuples: &Tuples) -> Result<Vec<Tuples>> {
        let mut bytes = vec![0; tuples.len()];
        for term in terms
            .iter()
            .filter(|term| term.is_heavy(&self.graph.inputs))
        {
            self.holdings
                .weigh(term, &tuples.column(term.input).rows, &mut bytes)?;
        }
        let (mut batches, mut start, mut total) = (Vec::new(), 0, 0);
        for (end, bytes) in (1..).zip(bytes) {
            total += bytes;
            if total >= BATCH_BYTES || end - start == BATCH_ROWS || end == tuples.len() {
                batches.push(if end - start == tuples.len() {
                    tuples.clone()
                } else {
                    tuples.take(start..end)
                });
                (start, total) = (end, 0);
            }
        }
        Ok(batches)
    }

    /// For tuples whose terms have been obtained.
    pub(super) fn evaluate(
        &self,
        formula: &Formula,
        tuples: &Tuples,
        reply: Option<&RecordBatch>,
    ) -> Result<Vec<ArrayRef>> {
        compute_for(tuples.len(), || {
            let gather = |term: &Term| self.holdings.gather(term, &tuples.column(term.input).rows);
            let mut columns: Vec<_> = formula.terms.iter().map(gather).try_collect()?;
            if let Some(reply) = reply {
                let rows = &tuples.column(REPLY).rows;
                let is_whole = *rows == Row::sequence(reply.num_rows());
                let rows = UInt64Array::from_iter(
                    rows.iter()
                        .take(if is_whole { 0 } else { usize::MAX })
                        .map(|row| row.number()),
                );
                for column in reply.columns() {
                    columns.push(if is_whole {
                        Arc::clone(column)
                    } else {
                        take(column, &rows, None)?
                    });
                }
            }
            formula.program.evaluate(columns, tuples.len())
        })
    }

    /// The values of expressions over one input, for some of its rows.
    pub(super) async fn values(
        &self,
        exprs: &[Expr],
        input: usize,
        rows: &[Row],
    ) -> Result<Vec<ArrayRef>> {
        let (formula, tuples) = (
            self.formula(exprs, None)?,
            Tuples::new([(input, rows.to_vec())]),
        );
        self.obtain(&formula.terms, &tuples).await?;
        self.evaluate(&formula, &tuples, None)
    }

    /// The tuples for which a formula of one condition is true.
    pub(super) async fn check(
        &self,
        condition: &Formula,
        tuples: &Tuples,
        reply: Option<&RecordBatch>,
    ) -> Result<Tuples> {
        self.obtain(&condition.terms, tuples).await?;
        let mut keep = Vec::with_capacity(tuples.len());
        for batch in self.batches(&condition.terms, tuples)? {
            let values = arrow::compute::cast(
                &self.evaluate(condition, &batch, reply)?[0],
                &DataType::Boolean,
            )?;
            keep.extend(values.as_boolean().iter().map(|value| value == Some(true)));
            tokio::task::yield_now().await;
        }
        Ok(tuples.retain(|at| keep[at]))
    }
}
