//! What a site offers: its tables, how far their shapes may travel, and their statistics.

use std::fmt;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::Value;
use crate::geometry::{Bbox, Dimension, Srid};
use crate::types::{Declared, Type};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DescribeOptions {
    pub statistics: bool,
    /// Reply only once every table has been summarised.
    pub wait_for_statistics: bool,
    /// The fingerprint of the description that the caller holds.
    pub known: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Description {
    /// The verbs and functions that the agent knows.
    pub abilities: Vec<String>,
    pub default_schema: Option<String>,
    pub tables: Vec<Table>,
    /// Tables that exist but cannot be served, each with the reason.
    pub unreadable: Vec<(TableName, String)>,
    /// Some tables are still being summarised.
    pub statistics_pending: bool,
    /// A hash of all the above. If it is [`DescribeOptions::known`], the lists are left empty.
    pub fingerprint: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableName {
    /// `None` is the site's default schema.
    pub schema: Option<String>,
    pub name: String,
}

impl TableName {
    /// A table of the default schema.
    pub fn bare(name: impl Into<String>) -> Self {
        let name = name.into();
        Self { schema: None, name }
    }

    /// The ways in which a config file or a flag may name it, the fullest first.
    pub fn spellings(&self, default_schema: Option<&str>) -> impl Iterator<Item = String> + use<> {
        let schema = self.schema.as_deref().or(default_schema);
        let qualified = schema.map(|schema| format!("{schema}.{}", self.name));
        qualified.into_iter().chain([self.to_string()])
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.schema {
            Some(schema) => write!(f, "{schema}.{}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    pub name: TableName,
    /// Changes with the definition as this caller sees it, policy included; not with the rows.
    pub version: u64,
    pub columns: Vec<Column>,
    pub key: Vec<String>,
    pub travel: Travel,
    pub defences: Defences,
    pub statistics: Option<Statistics>,
    pub is_view: bool,
    /// What its database says about it, or nothing.
    pub comment: String,
}

impl Table {
    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.name == name)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub name: String,
    pub data_type: DataType,
    /// Its type in SQL, if that says more than `data_type`.
    pub declared: Option<Declared>,
    pub nullable: bool,
    pub shape: Option<ShapeColumn>,
    /// Has a spatial index or a B-tree.
    pub indexed: bool,
    /// Its values may reach the coordinator, but no other site.
    pub stays_at_coordinator: bool,
    pub comment: String,
}

impl Column {
    pub fn sql_type(&self) -> Declared {
        self.declared
            .clone()
            .unwrap_or_else(|| Type::of(&self.data_type).into())
    }

    /// Whether it is a `numeric` with more digits than its `data_type`: see [`Expr::Exact`](super::Expr::Exact).
    pub fn is_rounded(&self) -> bool {
        self.data_type == DataType::Float64 && self.sql_type().of == Type::Numeric
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ShapeColumn {
    /// `None`: undeclared, so each row carries its own.
    pub srid: Option<Srid>,
    /// `None`: shapes of any dimension.
    pub dimension: Option<Dimension>,
    /// Every shape is one point.
    pub single_point: bool,
    /// As `geometry_columns` shows it, such as `MULTIPOLYGON`.
    pub type_name: String,
}

/// How far a table's exact shapes may go.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Travel {
    #[default]
    Anywhere,
    /// Other sites get only boxes snapped outward to the grid.
    Coordinator { grid: f64 },
    /// Only snapped boxes, matches and these functions of a shape leave the site.
    Nowhere { grid: f64, functions: Vec<String> },
}

/// What a policy demands of a table's uses, beside how far its shapes may go.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Defences {
    /// The tables against whose stored shapes its exact ones may be tested. `None` allows any test.
    pub tested_against: Option<Vec<String>>,
    /// The distances that those tests may have.
    pub distances: Vec<f64>,
    /// Each shape is its box, snapped outward to a grid of this side.
    pub blurred_to: Option<f64>,
    /// Only groups of at least so many rows leave.
    pub min_group: Option<u64>,
}

/// Estimates from a sample. They choose plans, never answers.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Statistics {
    pub rows: f64,
    pub columns: Vec<ColumnStatistics>,
}

impl Statistics {
    /// The size of all the table's values.
    pub fn bytes(&self) -> f64 {
        let width = |own: &ColumnStatistics| own.mean_bytes * (1.0 - own.null_fraction);
        self.rows * self.columns.iter().map(width).sum::<f64>()
    }

    pub fn column(&self, name: &str) -> Option<&ColumnStatistics> {
        self.columns.iter().find(|column| column.name == name)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ColumnStatistics {
    pub name: String,
    pub null_fraction: f64,
    pub distinct: f64,
    /// Of the values that are not NULL.
    pub mean_bytes: f64,
    /// The commonest values, each with its fraction of all rows.
    pub common: Vec<(Value, f64)>,
    /// Ascending and equi-depth over all values that are not NULL, finer in both tails.
    pub quantiles: Vec<Value>,
    /// The fraction of those values below each quantile.
    pub ranks: Vec<f64>,
    /// Of a shape column. Cells may overlap: boxes are classed by size before they are split.
    pub grid: Vec<Cell>,
}

/// A group of boxes of like size and place.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cell {
    /// The bounds of the boxes' centres.
    pub centers: Bbox,
    /// How many rows of the whole table it stands for.
    pub count: f64,
    /// The mean width of a box.
    pub width: f64,
    /// The mean height of a box.
    pub height: f64,
    /// The mean size of a shape.
    pub bytes: f64,
}
