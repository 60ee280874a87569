//! Finds the tables that a statement names, and the catalog if it reads that. This is the only part of
//! planning that may wait for a site, and only while its description is not cached.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::datasource::{MemTable, provider_as_source};
use futures::TryFutureExt;
use futures::future::{join_all, try_join_all};
use geofed_catalog::Caller;
use geofed_logical::error::recover;
use geofed_logical::table::RemoteTable;
use geofed_logical::temporary;
use geofed_shared::geometry::Srid;
use geofed_shared::protocol::{Description, SiteName};
use geofed_shared::types::time::Timestamp;
use geofed_shared::types::{Declared, Modifier, ShapeModifier};
use geofed_shared::{Error, ErrorKind, Result, SqlState};
use geofed_sql::{Bound, Environment, Parameters, Statement, Table, TableName, Tables, quoted};
use geofed_system::{DATABASE, Database, SystemTable, View, oid};
use itertools::Itertools;

use crate::layers::Layers;
use crate::listings::Listing;

type Sites = [(SiteName, Option<Arc<Description>>)];

#[derive(Clone, Copy)]
pub(crate) struct Lookup<'a> {
    pub(crate) layers: &'a Layers,
    pub(crate) caller: &'a Caller,
    pub(crate) statement: &'a Statement<'a>,
    /// Whether to ask the sites again, whatever is cached.
    pub(crate) refresh: bool,
    /// While the catalog's views are bound, the sites as the catalog has them.
    pub(crate) known: Option<&'a Sites>,
}

enum Found {
    Ready(Table),
    System(SystemTable),
}

impl Lookup<'_> {
    /// Also gives the catalog that it was bound in, and why any site is missing from that.
    pub(crate) async fn bind(
        &self,
        parameters: Parameters<'_>,
    ) -> Result<(Bound, Arc<Database>, Vec<Error>)> {
        let found = self.find_all().await?;
        let reads_sites = found
            .iter()
            .any(|found| matches!(found, Found::System(table) if table.reads_sites()));
        let (mut database, warnings) = self
            .database(reads_sites || self.statement.reads_sites)
            .await;
        let viewer = self.layers.viewer(self.caller);
        database.cancel = Box::new(move |id| viewer.cancel(id));
        let database = Arc::new(database);
        Ok((
            self.bind_in(&database, found, parameters)?,
            database,
            warnings,
        ))
    }

    async fn find_all(&self) -> Result<Vec<Found>> {
        self.check_views().await?;
        let found = self.statement.tables.iter().map(|name| {
            self.find(name)
                .map_err(|error| name.locate(error, self.statement.sql))
        });
        try_join_all(found.collect_vec()).await
    }

    fn bind_in(
        &self,
        database: &Arc<Database>,
        found: Vec<Found>,
        parameters: Parameters<'_>,
    ) -> Result<Bound> {
        let mut tables = Tables::new();
        for (name, found) in self.statement.tables.iter().zip(found) {
            let table = match found {
                Found::Ready(table) => table,
                Found::System(table) => table
                    .read(database)
                    .and_then(|table| local(table.rows, table.oid, table.declared))?,
            };
            tables.extend(name.reference().map(|reference| (reference, table)));
        }
        let now = Timestamp(chrono::Utc::now().timestamp_micros());
        let environment = Environment {
            database: Arc::clone(database),
            now,
            parameters,
        };
        self.layers
            .frontend
            .bind(self.statement, &tables, &environment)
    }

    async fn find(&self, name: &TableName) -> Result<Found> {
        let (parts, session) = (name.parts(), &self.statement.session);
        if let Some(listing) = Listing::named(&parts.join("."), session.is_postgres) {
            return Ok(Found::Ready(local(
                listing.read(self).await?,
                0,
                Vec::new(),
            )?));
        }
        match &parts[..] {
            [schema, table] if schema == temporary::SCHEMA => {
                let missing =
                    || Error::not_found(format_args!("there is no temporary table {table}"));
                let table = session.temporary.tables.get(table).ok_or_else(missing)?;
                let rows = MemTable::try_new(Arc::clone(&table.schema), vec![table.batches()]);
                Ok(Found::Ready(Table {
                    source: provider_as_source(Arc::new(rows.map_err(|error| recover(&error))?)),
                    oid: 0,
                    declared: table.types(),
                }))
            }
            [_] => {
                for schema in ["pg_catalog".to_owned()]
                    .into_iter()
                    .chain(session.settings.search_path())
                {
                    match self.in_schema(&name.within(&schema, 0)).await {
                        Err(error) if error.kind == ErrorKind::NotFound => {}
                        found => return found,
                    }
                }
                self.in_schema(name).await
            }
            [database, schema, _]
                if database == DATABASE
                    && !self.sites().iter().any(|site| site.as_str() == DATABASE) =>
            {
                self.in_schema(&name.within(schema, 2)).await
            }
            [_, _] | [_, _, _] => self.in_schema(name).await,
            _ => Err(Error::invalid("write site.table or site.schema.table")),
        }
    }

    async fn in_schema(&self, name: &TableName) -> Result<Found> {
        if let [schema, table] = &name.parts()[..]
            && let Some(table) = SystemTable::named(schema, table)
        {
            return Ok(Found::System(table));
        }
        let site = name.site(&self.sites())?;
        let description = self.describe(site).await?;
        let position = name.position(site, &description)?;
        let table = RemoteTable::new(
            site.clone(),
            self.layers.catalog.site(site)?.link(),
            description,
            position,
        );
        Ok(Found::Ready(Table {
            oid: oid::of_table(site, &table.table().name),
            source: Arc::new(table),
            declared: Vec::new(),
        }))
    }

    /// A view is spelt out before any site is asked, so the search path must not hide it.
    async fn check_views(&self) -> Result<()> {
        let path = self.statement.session.settings.search_path();
        for (view, schema) in self
            .statement
            .bare_views
            .iter()
            .cartesian_product(
                path.split(|schema| schema == "public")
                    .next()
                    .unwrap_or_default(),
            )
            .collect_vec()
        {
            if self.in_schema(&view.within(schema, 0)).await.is_ok() {
                let name = view.parts().concat();
                return Err(SqlState::AMBIGUOUS_COLUMN.error(format!(
                    "{name} is both a view and a table of {schema}; name its schema"
                )));
            }
        }
        Ok(())
    }

    pub(crate) fn sites(&self) -> Vec<&SiteName> {
        self.layers
            .catalog
            .sites()
            .iter()
            .map(|site| site.name())
            .collect()
    }

    pub(crate) async fn describe(&self, site: &SiteName) -> Result<Arc<Description>> {
        let catalog = &self.layers.catalog;
        match self.known {
            Some(known) => known
                .iter()
                .find(|(name, _)| name == site)
                .and_then(|(_, known)| known.clone())
                .ok_or_else(|| Error::unavailable("the site is down")),
            None if self.refresh => catalog.refresh(site, self.caller).await,
            None => catalog.describe(site, self.caller).await,
        }
    }

    /// A site that is down, or that refuses the caller, is an empty schema. A view of it is left out.
    async fn database(&self, reads_sites: bool) -> (Database, Vec<Error>) {
        let (settings, mut warnings) = (self.statement.session.settings.clone(), Vec::new());
        let mut sites = self
            .sites()
            .into_iter()
            .map(|site| (site.clone(), None))
            .collect_vec();
        if !reads_sites {
            return (Database::new(settings, &sites, Vec::new()), warnings);
        }
        let glances = sites
            .iter()
            .map(|(site, _)| self.layers.catalog.glance(site, self.caller));
        let glances = join_all(glances.collect_vec()).await;
        for ((_, description), glance) in sites.iter_mut().zip(glances) {
            match glance {
                Ok(found) => *description = Some(found),
                Err(error) if error.kind == ErrorKind::PermissionDenied => {}
                Err(error) => warnings.push(error.context("the catalog lacks some tables")),
            }
        }
        let mut views = Vec::new();
        for (name, sql) in self.layers.frontend.views() {
            let columns = self.columns_of(name, &sites).await;
            views.extend(columns.map(|columns| View {
                name: name.clone(),
                sql: sql.clone(),
                columns,
            }));
        }
        (Database::new(settings, &sites, views), warnings)
    }

    async fn columns_of(&self, view: &str, sites: &Sites) -> Result<Vec<(String, Declared)>> {
        let sql = format!("SELECT * FROM {}", quoted(view));
        let statement = &self
            .layers
            .frontend
            .parse(&sql, self.statement.session.clone())?;
        let lookup = Lookup {
            statement,
            known: Some(sites),
            ..*self
        };
        let database = Database::new(statement.session.settings.clone(), &[], Vec::new());
        let bound = lookup.bind_in(
            &database.into(),
            lookup.find_all().await?,
            Parameters::Types(&[]),
        )?;
        let declared = bound.columns.into_iter().map(|(name, typing)| {
            // With the SRID in the catalog, a client need not scan the view for it.
            let srid = typing
                .srid
                .filter(|srid| *srid != Srid::UNKNOWN && typing.of.space().is_some());
            let modifier = srid
                .and_then(|srid| ShapeModifier::new("Geometry", srid))
                .map(Modifier::Shape);
            let declared = typing.declared();
            (
                name,
                Declared {
                    modifier: declared.modifier.or(modifier),
                    ..declared
                },
            )
        });
        Ok(declared.collect())
    }
}

fn local(rows: RecordBatch, oid: u32, declared: Vec<Declared>) -> Result<Table> {
    let table =
        MemTable::try_new(rows.schema(), vec![vec![rows]]).map_err(|error| recover(&error))?;
    Ok(Table {
        source: provider_as_source(Arc::new(table)),
        oid,
        declared,
    })
}
