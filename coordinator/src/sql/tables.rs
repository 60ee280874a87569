//! Finds the tables and views that a query names. This is the only step of planning that may wait
//! for a site, and only while its catalog is not cached.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::logical_expr::TableSource;
use datafusion::sql::sqlparser::ast::{Ident, Query, TableAlias, TableFactor};
use datafusion::sql::sqlparser::tokenizer::Span;
use futures::future::try_join_all;
use geofed_shared::protocol::{Description, TableName};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::diagnose::point_at;
use super::script::tokenize;
use super::syntax::{Syntax, normalized};
use super::system_tables::SystemTable;
use super::walk::{Visitor, walk};
use crate::catalog::Catalog;
use crate::plan::reason::Vocabulary;
use crate::plan::table::RemoteTable;
use crate::site::{Caller, Site};

/// Views may use views this many levels deep. A circular definition runs into it.
const VIEW_DEPTH: usize = 32;

pub(crate) type Tables = HashMap<TableReference, Arc<dyn TableSource>>;

/// The dotted names of the tables in a query.
pub(crate) struct Names(Vec<Vec<Ident>>);

/// Puts each view's query in place of its name, and returns the names that remain.
pub(crate) fn expand_views(
    query: &mut Query,
    views: &BTreeMap<String, String>,
    syntax: &Syntax<'_>,
    limit: usize,
) -> Result<Names> {
    let mut expansion = Expansion {
        views,
        syntax,
        limit,
        ctes: HashSet::new(),
        open: Vec::new(),
        names: Vec::new(),
    };
    walk(query, &mut expansion)?;
    Ok(Names(expansion.names))
}

struct Expansion<'a> {
    views: &'a BTreeMap<String, String>,
    syntax: &'a Syntax<'a>,
    limit: usize,
    ctes: HashSet<String>,
    /// For each table factor being visited, whether it is a view.
    open: Vec<bool>,
    names: Vec<Vec<Ident>>,
}

impl Expansion<'_> {
    /// Returns whether the table is a view.
    fn expand(&mut self, factor: &mut TableFactor) -> Result<bool> {
        let TableFactor::Table {
            name,
            alias,
            args: None,
            ..
        } = factor
        else {
            return Ok(false);
        };
        let parts = name.0.iter().filter_map(|part| part.as_ident().cloned());
        let parts = parts.collect_vec();
        let dotted = parts.iter().map(normalized).join(".");
        if parts.len() == 1 && self.ctes.contains(&dotted) {
            return Ok(false);
        }
        let view = self
            .views
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&dotted));
        let (Some((_, sql)), Some(last)) = (view, parts.last()) else {
            self.names.push(parts);
            return match self.names.len() > self.limit {
                true => Err(Error::limit(format!(
                    "the query names more than {} tables (limits.tables)",
                    self.limit
                ))),
                false => Ok(false),
            };
        };
        if self.open.iter().filter(|is_view| **is_view).count() > VIEW_DEPTH {
            return Err(Error::invalid(format!("view {dotted} is circular")));
        }
        let alias = alias.take().unwrap_or_else(|| TableAlias {
            explicit: true,
            name: last.clone(),
            columns: Vec::new(),
            at: None,
        });
        *factor = TableFactor::Derived {
            lateral: false,
            subquery: Box::new(
                self.parse(sql)
                    .map_err(|e| e.context(format!("view {dotted}")))?,
            ),
            alias: Some(alias),
            sample: None,
        };
        Ok(true)
    }

    fn parse(&self, view: &str) -> Result<Query> {
        let mut tokens = tokenize(view.trim_end().trim_end_matches(';'))?;
        // A place in the view would be shown as that place in the query.
        tokens
            .iter_mut()
            .for_each(|token| token.span = Span::empty());
        self.syntax.query(view, tokens)
    }
}

impl Visitor for Expansion<'_> {
    fn enter_query(&mut self, query: &mut Query) -> Result<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.ctes
            .extend(ctes.map(|cte| normalized(&cte.alias.name)));
        Ok(())
    }

    fn enter_table(&mut self, table: &mut TableFactor) -> Result<()> {
        let is_view = self.expand(table)?;
        self.open.push(is_view);
        Ok(())
    }

    fn leave_table(&mut self) {
        self.open.pop();
    }
}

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
