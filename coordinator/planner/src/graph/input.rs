//! The inputs of a graph: remote tables, unions of them, and rows that the coordinator computes.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, Result, TableReference};
use datafusion::logical_expr::{Expr, ExprSchemable};
use geofed_logical::expr::substitute;
use geofed_logical::function::LibraryFunction;
use geofed_logical::message;
use geofed_logical::origin;
use geofed_logical::restriction::Restriction;
use geofed_logical::table::RemoteTable;
use geofed_shared::function::Output;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::protocol::{self, Origin, ShapeColumn};
use serde::{Deserialize, Serialize};

use super::Set;

/// A column of every input: the row's branch and oid, or NULL where an outer join pads.
pub const ROW: &str = "#row";
pub const ROW_TYPE: DataType = DataType::FixedSizeBinary(12);
/// A column of every input: true, or NULL where an outer join pads.
pub const FOUND: &str = "#found";

#[derive(Clone, Serialize, Deserialize)]
pub struct Input {
    /// Unique in the graph. It qualifies the input's columns.
    pub alias: String,
    #[serde(with = "message")]
    pub schema: DFSchema,
    pub srids: Vec<Option<Srid>>,
    /// Of its first columns. The others have none.
    origins: Vec<Option<Origin>>,
    pub source: Source,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Source {
    /// The union of these.
    Remote(Vec<Branch>),
    /// The rows of the region's next child plan, which the coordinator computes.
    Local(Restriction),
    /// Values that a site computes for each match, such as its distance.
    Measured,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Branch {
    pub table: RemoteTable,
    /// The table's columns, which the two below are written in.
    #[serde(with = "message")]
    pub schema: DFSchema,
    #[serde(with = "message")]
    pub conditions: Vec<Expr>,
    /// One for each column of the input.
    #[serde(with = "message")]
    pub columns: Vec<Expr>,
}

impl Input {
    /// Whether the agents of all its branches have an ability.
    pub fn can(&self, ability: &str) -> bool {
        self.branches()
            .iter()
            .all(|branch| branch.table.can(ability))
    }

    /// None unless it is remote.
    pub fn branches(&self) -> &[Branch] {
        match &self.source {
            Source::Remote(branches) => branches,
            _ => &[],
        }
    }

    /// The one table that it reads.
    pub fn table(&self) -> Option<&RemoteTable> {
        match self.branches() {
            [branch] => Some(&branch.table),
            _ => None,
        }
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.source, Source::Remote(_))
    }

    pub fn is_measured(&self) -> bool {
        matches!(self.source, Source::Measured)
    }

    pub fn column(&self, name: &str) -> Expr {
        Expr::Column(Column::new(Some(TableReference::bare(&*self.alias)), name))
    }

    /// An expression over this input, in the columns of a branch's table.
    pub fn in_branch(&self, expr: &Expr, branch: &Branch) -> Result<Expr> {
        substitute(expr, &self.schema, &branch.columns)
    }

    /// The stored column that `expr` is in a branch.
    pub fn stored<'a>(&self, expr: &Expr, branch: &'a Branch) -> Option<&'a protocol::Column> {
        let at = self.schema.maybe_index_of_column(expr.try_as_col()?)?;
        branch.table.column(&branch.columns[at].try_as_col()?.name)
    }

    /// What all branches declare of a shape column.
    pub fn declares(&self, expr: &Expr, test: impl Fn(&ShapeColumn) -> bool) -> bool {
        let declared = |branch| {
            self.stored(expr, branch)
                .and_then(|column| column.shape.as_ref())
        };
        self.is_remote()
            && self
                .branches()
                .iter()
                .all(|branch| declared(branch).is_some_and(&test))
    }

    /// Whether every value of a shape expression is a single point, and so as light as a box.
    pub fn is_point(&self, expr: &Expr) -> bool {
        match LibraryFunction::properties(expr) {
            Some((properties, _)) if properties.output == Output::Point => true,
            Some((properties, [shape, ..])) if properties.is_conversion => self.is_point(shape),
            _ => self.declares(expr, |shape| shape.single_point),
        }
    }

    pub fn origin(&self, expr: &Expr) -> Option<Origin> {
        origin::of_expr(expr, &self.schema, &self.origins)
    }

    /// Whether one of its tables releases only groups of some size.
    pub fn has_min_group(&self) -> bool {
        let mut branches = self.branches().iter();
        branches.any(|branch| branch.table.table().defences.min_group.is_some())
    }

    pub fn restriction(&self, expr: &Expr) -> Restriction {
        if let Source::Local(restriction) = &self.source {
            return restriction.clone();
        }
        let mut restriction = Restriction::default();
        for branch in self.branches() {
            let positions = expr
                .column_refs()
                .into_iter()
                .filter_map(|column| self.schema.maybe_index_of_column(column));
            for column in positions.flat_map(|at| branch.columns[at].column_refs()) {
                restriction.add(&branch.table, &column.name);
            }
        }
        restriction
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Inputs {
    list: Vec<Input>,
    /// The columns of all inputs, [`ROW`] and [`FOUND`] among them.
    #[serde(with = "message")]
    schema: DFSchema,
}

impl Inputs {
    /// Tuples use the numbers above this for their own bookkeeping.
    pub const MOST: usize = Set::CAPACITY - 8;

    pub(crate) fn new() -> Self {
        Self {
            list: Vec::new(),
            schema: DFSchema::empty(),
        }
    }

    /// Adds an input under `alias` or a name like it, and returns its number.
    pub fn add(
        &mut self,
        alias: &str,
        fields: Vec<(Field, Option<Srid>)>,
        origins: Vec<Option<Origin>>,
        source: Source,
    ) -> Result<usize> {
        let mut names =
            std::iter::once(alias.to_owned()).chain((2..).map(|n| format!("{alias}_{n}")));
        let alias = names
            .find(|name| self.list.iter().all(|input| input.alias != *name))
            .unwrap_or_default();
        let qualified = |fields: Vec<Field>| {
            let fields = fields.into_iter().map(|field| {
                (
                    Some(TableReference::bare(&*alias)),
                    Arc::new(field.with_nullable(true)),
                )
            });
            DFSchema::new_with_metadata(
                fields.collect(),
                std::collections::HashMap::<String, String>::new(),
            )
        };
        let (fields, srids) = fields.into_iter().unzip();
        let schema = qualified(fields)?;
        let own = qualified(vec![
            Field::new(ROW, ROW_TYPE, true),
            Field::new(FOUND, DataType::Boolean, true),
        ])?;
        self.schema = self.schema.join(&schema)?.join(&own)?;
        self.list.push(Input {
            alias,
            schema,
            srids,
            origins,
            source,
        });
        Ok(self.list.len() - 1)
    }

    /// For a worker, which has links of its own to the sites.
    pub fn tables_mut(&mut self) -> impl Iterator<Item = &mut RemoteTable> {
        let branches = self
            .list
            .iter_mut()
            .flat_map(|input| match &mut input.source {
                Source::Remote(branches) => &mut branches[..],
                _ => &mut [],
            });
        branches.map(|branch| &mut branch.table)
    }

    pub fn schema(&self) -> &DFSchema {
        &self.schema
    }

    pub fn owner(&self, column: &Column) -> Option<usize> {
        let alias = column.relation.as_ref()?.table();
        self.list.iter().position(|input| input.alias == alias)
    }

    /// The inputs that an expression reads.
    pub fn of(&self, expr: &Expr) -> Set {
        expr.column_refs()
            .into_iter()
            .filter_map(|column| self.owner(column))
            .collect()
    }

    pub fn space(&self, expr: &Expr) -> Option<Space> {
        Space::of(&expr.get_type(&self.schema).ok()?)
    }

    /// Whether it reads a shape that stays at its site, so that no setting may keep it from there.
    pub(crate) fn is_guarded(&self, expr: &Expr) -> bool {
        let mut inputs = self.of(expr).iter();
        inputs.any(|input| self[input].restriction(expr).stays_at_site)
    }
}

impl std::ops::Deref for Inputs {
    type Target = [Input];

    fn deref(&self) -> &[Input] {
        &self.list
    }
}
