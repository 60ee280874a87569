//! The tables and views that a caller can query, asked of the sites anew.

use arrow::datatypes::SchemaRef;
use futures::future::join_all;
use geofed_shared::ErrorKind;
use geofed_shared::geometry::Srid;
use geofed_shared::protocol::v1::{ListedTable, ListingFault};
use geofed_shared::protocol::{Description, Table};
use geofed_shared::types::{Modifier, ShapeModifier};
use geofed_sql::quoted;

use super::{Coordinator, column};
use geofed_catalog::Caller;
use geofed_engine as engine;
use geofed_shared::protocol::SiteName;

#[derive(Default)]
pub(super) struct Listing {
    pub(super) entries: Vec<Entry>,
    pub(super) faults: Vec<ListingFault>,
}

pub(super) struct Entry {
    pub(super) table: ListedTable,
    /// Its schema at the site, even where that is the default one.
    pub(super) database_schema: String,
    pub(super) columns: SchemaRef,
}

impl Coordinator {
    /// What is wrong with each view that the caller cannot query.
    pub async fn view_faults(&self, caller: &Caller) -> Vec<String> {
        let faults = self.list(Some(""), caller).await.faults;
        faults.into_iter().map(|fault| fault.message).collect()
    }

    /// `only` narrows it to one site, or if empty to the views. A site that fails is a fault of the
    /// listing, not its end.
    pub(super) async fn list(&self, only: Option<&str>, caller: &Caller) -> Listing {
        let catalog = self.catalog();
        let sites = catalog.sites().iter().map(|site| site.name());
        let sites: Vec<_> = sites
            .filter(|site| only.is_none_or(|only| only == site.as_str()))
            .collect();
        let descriptions = join_all(sites.iter().map(|site| catalog.survey(site, caller))).await;
        let mut listing = Listing::default();
        for (site, description) in sites.into_iter().zip(descriptions) {
            match description {
                Ok(description) => listing.add_site(site, &description),
                Err(error) => listing.faults.push(ListingFault {
                    site: site.to_string(),
                    table: String::new(),
                    is_refusal: error.kind == ErrorKind::PermissionDenied,
                    message: error.message,
                }),
            }
        }
        if only.is_none_or(str::is_empty) {
            for view in self.engine.views() {
                let sql_name = quoted(&view).into_owned();
                match self.engine.describe_view(&view, caller).await {
                    Ok(prepared) => {
                        let table = ListedTable {
                            name: view,
                            sql_name,
                            ..ListedTable::default()
                        };
                        listing.add(table, String::new(), prepared.schema.clone());
                    }
                    Err(error) => listing.add_fault("", &view, format!("view {view}: {error}")),
                }
            }
        }
        listing
    }
}

impl Listing {
    fn add_site(&mut self, site: &SiteName, description: &Description) {
        for table in &description.tables {
            let schema = table
                .name
                .schema
                .as_ref()
                .or(description.default_schema.as_ref());
            self.add(
                listed(site, table),
                schema.cloned().unwrap_or_default(),
                engine::client_schema(table),
            );
            let listed = self
                .entries
                .last_mut()
                .into_iter()
                .flat_map(|entry| &mut entry.table.columns);
            for (listed, column) in listed.zip(&table.columns) {
                let declared = match column.sql_type().modifier {
                    Some(Modifier::Shape(declared)) => Some(declared),
                    _ => column
                        .shape
                        .as_ref()
                        .and_then(|shape| ShapeModifier::new(&shape.type_name, Srid::UNKNOWN)),
                };
                listed.shape_type = declared.map(ShapeModifier::type_name).unwrap_or_default();
            }
        }
        for (table, reason) in &description.unreadable {
            self.add_fault(
                site.as_str(),
                &table.to_string(),
                format!("site {site}: table {table}: {reason}"),
            );
        }
    }

    fn add(&mut self, mut table: ListedTable, database_schema: String, columns: SchemaRef) {
        table.columns = columns
            .fields()
            .iter()
            .map(|field| column::describe(field))
            .collect();
        self.entries.push(Entry {
            table,
            database_schema,
            columns,
        });
    }

    fn add_fault(&mut self, site: &str, table: &str, message: String) {
        self.faults.push(ListingFault {
            site: site.to_owned(),
            table: table.to_owned(),
            message,
            is_refusal: false,
        });
    }
}

fn listed(site: &SiteName, table: &Table) -> ListedTable {
    let parts = [
        Some(site.as_str()),
        table.name.schema.as_deref(),
        Some(&table.name.name),
    ];
    ListedTable {
        site: site.to_string(),
        schema: table.name.schema.clone().unwrap_or_default(),
        name: table.name.name.clone(),
        sql_name: parts
            .into_iter()
            .flatten()
            .map(quoted)
            .collect::<Vec<_>>()
            .join("."),
        columns: Vec::new(),
        key: table.key.clone(),
        estimated_rows: table
            .statistics
            .as_ref()
            .map(|statistics| statistics.rows as u64),
    }
}
