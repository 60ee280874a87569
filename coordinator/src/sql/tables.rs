//! Finds the tables that a query names. This is the only step of planning that may wait
//! for a site, and only while its catalog is not cached.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::logical_expr::TableSource;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::Span;
use futures::future::try_join_all;
use geofed_shared::protocol::{Description, TableName};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::diagnose::point_at;

use super::syntax::normalized;
use super::system_tables::SystemTable;
use super::views::Names;
use crate::catalog::Catalog;
use crate::plan::reason::Vocabulary;
use crate::plan::table::RemoteTable;
use crate::site::{Caller, Site};

pub(crate) type Tables = HashMap<TableReference, Arc<dyn TableSource>>;

pub(crate) struct Lookup<'a> {
    pub(crate) catalog: &'a Catalog,
    pub(crate) caller: &'a Caller,
    pub(crate) vocabulary: &'a Vocabulary,
    pub(crate) sql: &'a str,
    /// Whether to ask the sites again, whatever is cached.
    pub(crate) refresh: bool,
}

impl Lookup<'_> {
    pub(crate) async fn resolve(&self, names: &Names) -> Result<Tables> {
        let names = names.0.iter().unique_by(|parts| reference(parts));
        let found = try_join_all(names.map(|parts| async move {
            let place = parts.first().map_or(Span::empty(), |part| part.span).start;
            let located = |mut error: Error| {
                error.message += &point_at(self.sql, place.line, place.column);
                error
            };
            let Some(reference) = reference(parts) else {
                return Err(located(Error::invalid(
                    "write site.table or site.schema.table",
                )));
            };
            if let Some(table) = SystemTable::named(&reference.to_string()) {
                return Ok((reference, table.read(self).await?));
            }
            let (site, rest) = self.site(parts).map_err(located)?;
            let description = self.describe(site).await?;
            let index = find_table(site, &description, rest).map_err(located)?;
            let table = RemoteTable::new(Arc::clone(site), description, index);
            Ok((reference, Arc::new(table) as Arc<dyn TableSource>))
        }));
        Ok(found.await?.into_iter().collect())
    }

    pub(super) async fn describe(&self, site: &Site) -> Result<Arc<Description>> {
        match self.refresh {
            true => self.catalog.refresh(site.name(), self.caller).await,
            false => self.catalog.describe(site.name(), self.caller).await,
        }
    }

    fn site<'n>(&self, parts: &'n [Ident]) -> Result<(&Arc<Site>, &'n [Ident])> {
        let sites = self.catalog.sites();
        let names = || sites.iter().map(|site| site.name().as_str());
        let Some((site, rest)) = parts.split_first().filter(|(_, rest)| !rest.is_empty()) else {
            return Err(Error::not_found(format!(
                "unknown table {}; tables are named site.table, and the sites are {}",
                parts.iter().join("."),
                names().join(", ")
            )));
        };
        match matching(site, names().enumerate())[..] {
            [index] => Ok((&sites[index], rest)),
            _ => Err(Error::not_found(format!(
                "unknown site {site}{}",
                suggestion(&site.value, names())
            ))),
        }
    }
}

fn reference(parts: &[Ident]) -> Option<TableReference> {
    Some(match &parts.iter().map(normalized).collect_vec()[..] {
        [table] => TableReference::bare(&**table),
        [site, table] => TableReference::partial(&**site, &**table),
        [site, schema, table] => TableReference::full(&**site, &**schema, &**table),
        _ => return None,
    })
}

fn find_table(site: &Site, description: &Description, parts: &[Ident]) -> Result<usize> {
    let default = description.default_schema.as_deref().unwrap_or("public");
    let readable = description.tables.iter().map(|table| &table.name);
    let unreadable = description.unreadable.iter().map(|(name, _)| name);
    let names: Vec<&TableName> = readable.chain(unreadable).collect();
    let Some((table, schema)) = parts.split_last() else {
        return Err(Error::internal("a table has no name"));
    };
    let schemas = names
        .iter()
        .map(|name| name.schema.as_deref().unwrap_or(default));
    let in_schema = match schema.first() {
        Some(schema) => matching(schema, schemas.enumerate()),
        None => schemas.positions(|schema| schema == default).collect(),
    };
    let written = format!("{}.{}", site.name(), parts.iter().join("."));
    let candidates = in_schema
        .iter()
        .map(|&index| (index, names[index].name.as_str()));
    match matching(table, candidates)[..] {
        [index] => match index.checked_sub(description.tables.len()) {
            None => Ok(index),
            Some(index) => Err(Error::bad_data(format!(
                "table {written} cannot be read: {}",
                description.unreadable[index].1
            ))),
        },
        [] => {
            let known = names.iter().map(ToString::to_string).collect_vec();
            let near = suggestion(&parts.iter().join("."), known.iter().map(String::as_str));
            Err(Error::not_found(format!("unknown table {written}{near}")))
        }
        ref several => Err(Error::invalid(format!(
            "table {written} is ambiguous; quote one of {}",
            several.iter().map(|&index| names[index]).join(", ")
        ))),
    }
}

/// The candidates that a name means: those spelt as PostgreSQL would read it, or failing that, for
/// an unquoted name, those that differ from it only in case.
fn matching<'c>(name: &Ident, candidates: impl Iterator<Item = (usize, &'c str)>) -> Vec<usize> {
    let (exact, folded) = (normalized(name), name.value.to_lowercase());
    let (same, other): (Vec<_>, Vec<_>) = candidates.partition(|(_, spelt)| *spelt == exact);
    let found = match same.is_empty() && name.quote_style.is_none() {
        true => other
            .into_iter()
            .filter(|(_, spelt)| spelt.to_lowercase() == folded)
            .collect(),
        false => same,
    };
    found.into_iter().map(|(index, _)| index).collect()
}
