//! A site's table as a leaf of DataFusion's plan.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{Constraint, Constraints};
use datafusion::logical_expr::{LogicalPlan, TableSource};
use geofed_shared::protocol::{Column, Description, Link, SiteName, Table};

#[derive(Clone)]
pub struct RemoteTable {
    pub site: SiteName,
    pub link: Link,
    pub description: Arc<Description>,
    index: usize,
    schema: SchemaRef,
    constraints: Option<Constraints>,
}

impl RemoteTable {
    /// The table at `index` in the description. All columns are taken as nullable, since a
    /// constraint that was dropped since must not let the optimizer drop a test.
    pub fn new(site: SiteName, link: Link, description: Arc<Description>, index: usize) -> Self {
        let columns = description.tables[index].columns.iter();
        let fields = columns.map(|column| Field::new(&column.name, column.data_type.clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self {
            site,
            link,
            description,
            index,
            schema,
            constraints: None,
        }
    }

    /// The same table, with its key known to DataFusion.
    pub fn keyed(&self) -> Self {
        let key = self
            .table()
            .key
            .iter()
            .map(|name| self.schema.index_of(name).ok());
        let key = key
            .collect::<Option<Vec<_>>>()
            .filter(|key| !key.is_empty());
        let constraints =
            key.map(|key| Constraints::new_unverified(vec![Constraint::PrimaryKey(key)]));
        Self {
            constraints,
            ..self.clone()
        }
    }

    /// The table that `plan` scans, if it is such a scan.
    pub fn scanned_by(plan: &LogicalPlan) -> Option<&Self> {
        match plan {
            LogicalPlan::TableScan(scan) => scan.source.downcast_ref(),
            _ => None,
        }
    }

    pub fn table(&self) -> &Table {
        &self.description.tables[self.index]
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.table().column(name)
    }

    pub fn shares_site(&self, other: &Self) -> bool {
        self.site == other.site
    }

    /// Whether the agent knows a verb or function.
    pub fn can(&self, ability: &str) -> bool {
        self.description
            .abilities
            .iter()
            .any(|known| known == ability)
    }
}

impl TableSource for RemoteTable {
    fn constraints(&self) -> Option<&Constraints> {
        self.constraints.as_ref()
    }

    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl PartialEq for RemoteTable {
    fn eq(&self, other: &Self) -> bool {
        self.shares_site(other) && self.table().name == other.table().name
    }
}

impl fmt::Display for RemoteTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.site, self.table().name)
    }
}
