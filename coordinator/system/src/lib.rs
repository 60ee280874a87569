//! Takes the descriptions of sites and views, and shows them as one PostgreSQL database named `geofed`,
//! in which each site is a schema. It does no I/O.
//!
//! A [`Database`] holds the `relation`s that one caller can see. Its `tables` are those of `pg_catalog`,
//! `information_schema` and PostGIS, and its [`function`]s are those that read the catalog or the [`Settings`].

pub mod function;
mod lookup;
pub mod oid;
mod relation;
mod settings;
mod tables;
pub mod types;

use std::collections::HashMap;
use std::sync::Arc;

use geofed_shared::protocol::{Description, SiteName};
use geofed_shared::types::Declared;
use itertools::Itertools;
use parking_lot::Mutex;

use self::relation::Relation;
pub use self::settings::{Assignment, Settings};
pub use self::tables::{SystemTable, Table};

pub const DATABASE: &str = "geofed";
/// The release of PostgreSQL whose answers geofed gives.
const RELEASE: &str = "15.0";
/// The role that owns everything.
const OWNER: &str = "geofed";

/// Cancels the query with this id if the caller may, and says whether it did.
pub type Canceller = Box<dyn Fn(&str) -> bool + Send + Sync>;

pub struct Database {
    pub settings: Settings,
    pub cancel: Canceller,
    /// The names of the sites, and of the other schemas.
    schemas: Vec<String>,
    /// Those of the sites and the views.
    own: Vec<Relation>,
    positions: HashMap<u32, usize>,
    /// What `set_config` has been asked for.
    assignments: Mutex<Vec<Assignment>>,
}

/// A view of the config, once its query is bound.
pub struct View {
    pub name: String,
    pub sql: String,
    pub columns: Vec<(String, Declared)>,
}

impl Database {
    /// A site with no description is an empty schema.
    pub fn new(
        settings: Settings,
        sites: &[(SiteName, Option<Arc<Description>>)],
        views: Vec<View>,
    ) -> Self {
        let tables = sites.iter().flat_map(|(site, description)| {
            let tables = description
                .iter()
                .flat_map(|description| &description.tables);
            tables.flat_map(move |table| Relation::of_table(site, table))
        });
        let own = tables
            .chain(views.into_iter().map(Relation::of_view))
            .collect_vec();
        let named = sites
            .iter()
            .map(|(site, _)| site.as_str())
            .chain(own.iter().map(|relation| &*relation.schema));
        let schemas = ["pg_catalog", "information_schema", "public"]
            .into_iter()
            .chain(named);
        Self {
            settings,
            cancel: Box::new(|_| false),
            schemas: schemas.unique().map(str::to_owned).collect(),
            positions: own.iter().map(|relation| relation.oid).zip(0..).collect(),
            own,
            assignments: Mutex::default(),
        }
    }

    /// The settings that the query has changed, which its session is to take over.
    pub fn take_assignments(&self) -> Vec<Assignment> {
        std::mem::take(&mut self.assignments.lock())
    }
}
