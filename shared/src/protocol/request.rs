//! The verbs that return rows: filter, fetch and refine.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use serde::{Deserialize, Serialize};

use super::{Expr, INITIAL_CREDIT, TableName};
use crate::function::Call;
use crate::geometry::{Bbox, BoxRelation, Srid};
use crate::relation::Predicate;

/// Names a row within one stream, and means nothing outside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Oid(pub u64);

/// What a stream says about itself before its first request.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Opening {
    /// The agent refuses the stream unless it has all of these.
    pub abilities: Vec<String>,
    pub query_id: String,
    /// Whom the coordinator vouches for.
    pub analyst: Option<String>,
    pub groups: Vec<String>,
    /// The name by which the coordinator knows the site, if it says so.
    pub site: String,
    /// Fill [`Summary::statements`].
    pub report_statements: bool,
    /// The link's measured speed, which compression follows. 0 is unknown, and taken as slow.
    pub bytes_per_second: f64,
    /// How long the query has left.
    pub timeout: Option<Duration>,
    /// The credit that each request starts with, if less than [`INITIAL_CREDIT`].
    pub initial_credit: Option<u64>,
    /// The coordinator reads the second version of the encoding of coordinates.
    pub reads_coordinates_2: bool,
    /// So does the agent. This is not sent.
    pub writes_coordinates_2: bool,
    /// W3C trace context. It travels as a header.
    pub traceparent: Option<String>,
    /// The secret of the stream that this one joins. It travels as a header too.
    pub ticket: Option<String>,
}

impl Opening {
    /// The bytes that a request may send before it is granted more.
    pub fn credit(&self) -> u64 {
        self.initial_credit
            .map_or(INITIAL_CREDIT, |bytes| bytes.clamp(1, INITIAL_CREDIT))
    }
}

/// Each replies with batches of its output's columns and then its aggregates, in any row order.
#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    Filter(Filter),
    Fetch(Fetch),
    Refine(Refine),
}

/// Rows of one table, each once.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub selection: Selection,
    pub probes: Option<BoxProbes>,
    pub output: Output,
}

/// Keeps the rows whose box may stand in a relation to some probe.
#[derive(Clone, Debug, PartialEq)]
pub struct BoxProbes {
    pub shape: Expr,
    pub boxes: Vec<Bbox>,
    /// Of the row's box to the probe.
    pub relation: BoxRelation,
    pub srid: Srid,
    /// Keep the rows with empty shapes too.
    pub with_empty: bool,
    /// Of the shapes that the boxes were drawn around.
    pub origin: Option<Origin>,
}

/// Says that some values are those of a stored column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// Each value is from one of these, written as a query does.
    pub tables: Arc<[String]>,
    pub is_transformed: bool,
}

impl Origin {
    pub fn of_table(name: String) -> Self {
        Self {
            tables: [name].into(),
            is_transformed: false,
        }
    }

    /// Of a call's results, if this is the origin of its first argument. A shape may be cast, and
    /// transformed once: a detour through other datums would shift it.
    pub fn after(self, call: &Call, has_constant_rest: bool) -> Option<Self> {
        match call.function.name {
            _ if !(call.function.properties.is_conversion && has_constant_rest) => None,
            "geometry" | "geography" => Some(self),
            "st_transform" if !self.is_transformed => Some(Self {
                is_transformed: true,
                ..self
            }),
            _ => None,
        }
    }
}

/// Columns of the rows that a selection names by oid.
#[derive(Clone, Debug, PartialEq)]
pub struct Fetch {
    pub selection: Selection,
    pub columns: Vec<Expr>,
}

/// Exact, left-deep inner joins of probes with the site's tables.
#[derive(Clone, Debug, PartialEq)]
pub struct Refine {
    /// Input 0.
    pub probes: Probes,
    /// By the name of a shipped column. One that is not here was computed or uploaded.
    pub origins: HashMap<String, Origin>,
    /// Inputs 1 and up.
    pub joins: Vec<Join>,
    pub output: Output,
    /// Compute the whole matrix of every pair, with no shortcut.
    pub full_matrix: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Probes {
    /// Shipped with the request. Expressions read its columns by name.
    Rows(RecordBatch),
    Table(Selection),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Join {
    pub selection: Selection,
    pub on: Match,
    /// Over the inputs so far and this one.
    pub condition: Option<Expr>,
}

/// `probe` reads earlier inputs; `shape` and `key` read the joined table, under its input number.
#[derive(Clone, Debug, PartialEq)]
pub enum Match {
    /// The predicate takes (probe, shape), and must have a box filter.
    Shapes {
        probe: Expr,
        predicate: Predicate,
        shape: Expr,
    },
    Keys {
        probe: Expr,
        key: Expr,
    },
    /// The `k` nearest rows that pass both conditions, by `st_distance` if `exact` and otherwise
    /// by `knn_distance`. NULL distances come last, as in ORDER BY.
    Nearest {
        probe: Expr,
        shape: Expr,
        k: u64,
        exact: bool,
    },
}

impl Match {
    /// The probe, and the shape or key that it is matched with.
    pub fn sides(&self) -> (&Expr, &Expr) {
        match self {
            Self::Shapes { probe, shape, .. } | Self::Nearest { probe, shape, .. } => {
                (probe, shape)
            }
            Self::Keys { probe, key } => (probe, key),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Selection {
    pub table: TableName,
    /// As described. A stale one gives [`crate::ErrorKind::SchemaChanged`].
    pub version: u64,
    /// Over the table's own columns, as input 0. Applied exactly.
    pub condition: Option<Expr>,
    /// Only these rows. Ascending.
    pub oids: Option<Vec<Oid>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Output {
    pub columns: Vec<Expr>,
    /// Group by `columns` and compute these; an empty list is DISTINCT. The results are partial:
    /// a group may repeat, and no input gives no row.
    pub aggregates: Option<Vec<Aggregate>>,
    /// Which rows a limit keeps. Not with aggregates.
    pub order: Vec<SortKey>,
    pub limit: Option<u64>,
    /// The limit holds for each set of rows that agree on these. More rows may then come.
    pub partition: Option<Vec<Expr>>,
    pub cap: Option<Cap>,
    /// Groups below a table's `min_group` are left out. Otherwise one of them fails the request.
    pub omits_small_groups: bool,
}

impl Output {
    /// How many columns its reply has.
    pub fn width(&self) -> usize {
        self.columns.len() + self.aggregates.as_ref().map_or(0, Vec::len)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SortKey {
    pub expr: Expr,
    pub descending: bool,
    pub nulls_first: bool,
}

/// Past either bound the agent stops, and replies no rows and [`Summary::capped`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cap {
    pub rows: u64,
    /// Of the values in memory, before encoding.
    pub bytes: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Aggregate {
    CountRows,
    Count(Expr),
    /// Int64, Float64 or Decimal128, as DataFusion's.
    Sum(Expr),
    Min(Expr),
    Max(Expr),
    /// A function of an array, which may be applied to its own results again.
    Fold(Arc<Call>, Expr),
}

impl Aggregate {
    pub fn argument(&self) -> Option<&Expr> {
        match self {
            Self::CountRows => None,
            Self::Count(expr)
            | Self::Sum(expr)
            | Self::Min(expr)
            | Self::Max(expr)
            | Self::Fold(_, expr) => Some(expr),
        }
    }
}

/// Ends a reply.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub capped: bool,
    pub rows_read: u64,
    pub exact_tests: u64,
    /// The SQL that ran, if the opening asked for it.
    pub statements: Vec<String>,
}
