//! A site's table as a leaf of DataFusion's plan.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::{LogicalPlan, TableSource};
use geofed_shared::protocol::{Column, Description, Link, SiteName, Table};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Clone)]
pub struct RemoteTable {
    pub site: SiteName,
    pub link: Link,
    pub description: Arc<Description>,
    index: usize,
    schema: SchemaRef,
}

impl RemoteTable {
    /// The table at `index` in the description. All columns are taken as nullable, since a
    /// constraint that was dropped since must not let the optimizer drop a test.
    pub fn new(site: SiteName, link: Link, description: Arc<Description>, index: usize) -> Self {
        let columns = description.tables[index].columns.iter();
        let data_type = |column: &Column| {
            if column.is_rounded() {
                DataType::Utf8
            } else {
                column.data_type.clone()
            }
        };
        let fields = columns.map(|column| Field::new(&column.name, data_type(column), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self {
            site,
            link,
            description,
            index,
            schema,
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

/// The site's other tables are left out.
impl Serialize for RemoteTable {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let description = Description {
            abilities: self.description.abilities.clone(),
            default_schema: self.description.default_schema.clone(),
            tables: vec![self.table().clone()],
            ..Description::default()
        };
        (&self.site, self.link, description).serialize(to)
    }
}

impl<'de> Deserialize<'de> for RemoteTable {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let (site, link, description) = <(_, _, Description)>::deserialize(from)?;
        match description.tables.len() {
            1 => Ok(Self::new(site, link, description.into(), 0)),
            tables => Err(de::Error::invalid_length(tables, &"one table")),
        }
    }
}

impl TableSource for RemoteTable {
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
