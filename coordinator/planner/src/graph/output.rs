//! What the plan above a region wants of its tuples.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, SortExpr, cast, lit, when};
use geofed_logical::message;
use geofed_shared::function::Call;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct RegionOutput {
    #[serde(with = "message")]
    pub columns: Vec<Expr>,
    /// If the rows will be grouped by `columns`: a further column for each of these. A row may then
    /// stand for many tuples.
    pub partials: Option<Vec<PartialAggregate>>,
    /// Whether those groups are the statement's rows, so that one that is left out is simply absent.
    pub gives_result: bool,
    pub limit: Option<Limit>,
}

/// Only so many rows will be read, the first in this order.
#[derive(Clone, Serialize, Deserialize)]
pub struct Limit {
    pub rows: u64,
    #[serde(with = "message")]
    pub order: Vec<SortExpr>,
    /// If so, that holds for each set of rows that agree on these.
    #[serde(with = "message")]
    pub partition: Option<Vec<Expr>>,
}

impl Limit {
    /// Whether any rows will do, so that the work can stop once it has enough.
    pub fn takes_any(&self) -> bool {
        self.order.is_empty() && self.partition.is_none()
    }
}

/// One column from which the plan above finishes an aggregate.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct PartialAggregate {
    pub kind: AggregateKind,
    #[serde(with = "message")]
    pub argument: Expr,
    pub data_type: DataType,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AggregateKind {
    Count,
    Sum,
    Min,
    Max,
    /// One of the library's functions of an array, which may be applied to its own results again.
    Fold(Arc<Call>),
    /// The argument itself, for an aggregate that repeated rows do not change.
    Any,
}

impl RegionOutput {
    pub(crate) fn rows(columns: Vec<Expr>, limit: Option<Limit>) -> Self {
        Self {
            columns,
            partials: None,
            gives_result: false,
            limit,
        }
    }

    /// How many rows will be read, if any rows will do.
    pub fn unordered_limit(&self) -> Option<u64> {
        let limit = self.limit.as_ref()?;
        limit.takes_any().then_some(limit.rows)
    }

    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.columns.iter().chain(
            self.partials
                .iter()
                .flatten()
                .map(|partial| &partial.argument),
        )
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let arguments = self
            .partials
            .iter_mut()
            .flatten()
            .map(|partial| &mut partial.argument);
        let keys = self.limit.iter_mut().flat_map(|limit| {
            let order = limit.order.iter_mut().map(|key| &mut key.expr);
            order.chain(limit.partition.iter_mut().flatten())
        });
        self.columns.iter_mut().chain(arguments).chain(keys)
    }

    /// The output columns where each row is one tuple.
    pub fn unreduced(&self) -> Result<Vec<Expr>> {
        let partials = self
            .partials
            .iter()
            .flatten()
            .map(|partial| partial.weighted(None));
        self.columns
            .iter()
            .cloned()
            .map(Ok)
            .chain(partials)
            .collect()
    }
}

impl PartialAggregate {
    /// Its value for a row that stands for `weight` tuples which agree on the argument.
    pub fn weighted(&self, weight: Option<&Expr>) -> Result<Expr> {
        let typed = |value: &Expr| cast(value.clone(), self.data_type.clone());
        let count = weight.cloned().unwrap_or_else(|| lit(1_i64));
        Ok(match (&self.kind, weight) {
            (AggregateKind::Count, _) if self.counts_rows() => count,
            (AggregateKind::Count, _) => {
                when(self.argument.clone().is_not_null(), count).otherwise(lit(0_i64))?
            }
            (AggregateKind::Sum, Some(_)) if self.data_type.is_decimal() => {
                typed(&(self.argument.clone() * cast(count, DataType::Decimal128(19, 0))))
            }
            (AggregateKind::Sum, Some(weight)) => typed(&self.argument) * typed(weight),
            _ => typed(&self.argument),
        })
    }

    /// Whether a row can stand for many tuples which agree on the argument.
    pub(crate) fn takes_weight(&self) -> bool {
        !matches!(&self.kind, AggregateKind::Fold(call) if !call.function.properties.is_idempotent)
    }

    /// Whether it stays the same if a row comes twice.
    pub(crate) fn is_idempotent(&self) -> bool {
        !matches!(self.kind, AggregateKind::Count | AggregateKind::Sum) && self.takes_weight()
    }

    pub fn counts_rows(&self) -> bool {
        self.kind == AggregateKind::Count
            && self
                .argument
                .as_literal()
                .is_some_and(|value| !value.is_null())
    }
}
