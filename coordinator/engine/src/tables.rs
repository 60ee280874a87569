//! Finds the tables that a statement names. This is the only part of planning that may wait for a
//! site, and only while its description is not cached.

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::logical_expr::TableSource;
use futures::future::try_join_all;
use geofed_catalog::{Caller, Catalog};
use geofed_logical::table::RemoteTable;
use geofed_shared::protocol::{Description, SiteName};
use geofed_shared::{Error, Result};
use geofed_sql::{Statement, TableName, Tables};
use itertools::Itertools;

use crate::system_tables::SystemTable;

pub(crate) struct Lookup<'a> {
    pub(crate) catalog: &'a Catalog,
    pub(crate) caller: &'a Caller,
    pub(crate) statement: &'a Statement<'a>,
    /// Whether to ask the sites again, whatever is cached.
    pub(crate) refresh: bool,
}

impl Lookup<'_> {
    pub(crate) async fn tables(&self) -> Result<Tables> {
        let found = self.statement.tables.iter().map(|name| self.table(name));
        Ok(try_join_all(found).await?.into_iter().collect())
    }

    async fn table(&self, name: &TableName) -> Result<(TableReference, Arc<dyn TableSource>)> {
        let located = |error| name.locate(error, self.statement.sql);
        let too_long = || located(Error::invalid("write site.table or site.schema.table"));
        let reference = name.reference().ok_or_else(too_long)?;
        if let Some(table) = SystemTable::named(&reference.to_string()) {
            return Ok((reference, table.read(self).await?));
        }
        let sites = self.catalog.sites().iter().map(|site| site.name());
        let site = name.site(&sites.collect_vec()).map_err(located)?;
        let description = self.describe(site).await?;
        let position = name.position(site, &description).map_err(located)?;
        let table = RemoteTable::new(
            site.clone(),
            self.catalog.site(site)?.link(),
            description,
            position,
        );
        Ok((reference, Arc::new(table)))
    }

    pub(crate) async fn describe(&self, site: &SiteName) -> Result<Arc<Description>> {
        match self.refresh {
            true => self.catalog.refresh(site, self.caller).await,
            false => self.catalog.describe(site, self.caller).await,
        }
    }
}
