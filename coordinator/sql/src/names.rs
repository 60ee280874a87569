//! Matches the name of a table, as a query writes it, with the sites and their descriptions.

use std::borrow::Cow;

use datafusion::common::TableReference;
use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::keywords::{
    ALL_KEYWORDS, ALL_KEYWORDS_INDEX, RESERVED_FOR_TABLE_ALIAS,
};
use datafusion::sql::sqlparser::tokenizer::Span;
use geofed_shared::protocol::{self, Description, SiteName};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::diagnose::located;
use crate::syntax::normalized;

/// The dotted parts of a table's name.
#[derive(Clone)]
pub struct TableName(pub(crate) Vec<Ident>);

impl TableName {
    /// The key under which the binder looks for the table.
    pub fn reference(&self) -> Option<TableReference> {
        Some(match &self.0.iter().map(normalized).collect_vec()[..] {
            [table] => TableReference::bare(&**table),
            [site, table] => TableReference::partial(&**site, &**table),
            [site, schema, table] => TableReference::full(&**site, &**schema, &**table),
            _ => return None,
        })
    }

    /// Its parts as PostgreSQL reads them.
    pub fn parts(&self) -> Vec<String> {
        self.0.iter().map(normalized).collect()
    }

    /// The same name in a schema, in place of its first `skipped` parts.
    pub fn within(&self, schema: &str, skipped: usize) -> Self {
        let schema = Ident::with_quote('"', schema);
        Self(
            [schema]
                .into_iter()
                .chain(self.0.iter().skip(skipped).cloned())
                .collect(),
        )
    }

    /// Adds the name's place in `sql` to an error.
    pub fn locate(&self, error: Error, sql: &str) -> Error {
        let place = self.0.first().map_or(Span::empty(), |part| part.span).start;
        located(error, sql, place)
    }

    /// The site that the first part names.
    pub fn site<'s>(&self, sites: &[&'s SiteName]) -> Result<&'s SiteName> {
        let names = || sites.iter().map(|site| site.as_str());
        let [site, _, ..] = &self.0[..] else {
            return Err(Error::not_found(format!(
                "unknown table {}; tables are named site.table, and the sites are {}",
                self.0.iter().join("."),
                names().join(", ")
            )));
        };
        match matching(site, names().enumerate())[..] {
            [index] => Ok(sites[index]),
            _ => Err(Error::not_found(format!(
                "unknown site {site}{}",
                suggestion(&site.value, names())
            ))),
        }
    }

    /// The position of the table in its site's description.
    pub fn position(&self, site: &SiteName, description: &Description) -> Result<usize> {
        let parts = self.0.get(1..).unwrap_or_default();
        let default = description.default_schema.as_deref().unwrap_or("public");
        let readable = description.tables.iter().map(|table| &table.name);
        let unreadable = description.unreadable.iter().map(|(name, _)| name);
        let names: Vec<&protocol::TableName> = readable.chain(unreadable).collect();
        let Some((table, schema)) = parts.split_last() else {
            return Err(Error::internal("a table has no name"));
        };
        let schemas = names
            .iter()
            .map(|name| name.schema.as_deref().unwrap_or(default));
        let in_schema = match schema.first() {
            Some(schema) => matching(schema, schemas.enumerate()),
            None => (0..names.len()).collect(),
        };
        let written = format!("{}.{}", site, parts.iter().join("."));
        // `site."schema.table"` is how a client that knows only two parts names a table of another schema.
        let spelling = |name: &protocol::TableName| match (schema, &name.schema) {
            ([], Some(own)) if own != default => name.to_string(),
            _ => name.name.clone(),
        };
        let spellings = in_schema
            .iter()
            .map(|&index| spelling(names[index]))
            .collect_vec();
        let candidates = in_schema
            .iter()
            .copied()
            .zip(spellings.iter().map(String::as_str));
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
}

/// The candidates that a name means: those spelt as PostgreSQL would read it, or failing that, for
/// an unquoted name, those that differ from it only in case.
pub(crate) fn matching<'c>(
    name: &Ident,
    candidates: impl Iterator<Item = (usize, &'c str)>,
) -> Vec<usize> {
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

/// A name as SQL must spell it.
pub fn quoted(name: &str) -> Cow<'_, str> {
    let plain = name.starts_with(|c: char| !c.is_ascii_digit())
        && name
            .chars()
            .all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
    let keyword = ALL_KEYWORDS.binary_search(&name.to_ascii_uppercase().as_str());
    if plain && !keyword.is_ok_and(|at| RESERVED_FOR_TABLE_ALIAS.contains(&ALL_KEYWORDS_INDEX[at]))
    {
        Cow::Borrowed(name)
    } else {
        Cow::Owned(format!("\"{}\"", name.replace('"', "\"\"")))
    }
}
