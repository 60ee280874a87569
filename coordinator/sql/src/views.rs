//! Puts each view's query in place of its name, and lists the tables that the query then names.

use std::collections::{BTreeMap, HashMap, VecDeque};

use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, TableAlias, TableFactor};
use datafusion::sql::sqlparser::tokenizer::Span;
use geofed_logical::temporary::{SCHEMA, Temporary};
use geofed_shared::types::Declared;
use geofed_shared::{Error, Result};
use geofed_system::function;
use itertools::Itertools;

use super::TableName;
use super::names::matching;
use super::script::tokenize;
use super::syntax::{Syntax, last_part, normalized};
use super::walk::{Visitor, walk};

/// What a query names, with its views spelt out.
#[derive(Default)]
pub(crate) struct Named {
    pub(crate) tables: Vec<TableName>,
    pub(crate) bare_views: Vec<TableName>,
    pub(crate) reads_sites: bool,
}

impl Named {
    /// `name` is that of a function or a type.
    fn note(&mut self, name: Option<String>) {
        self.reads_sites |= name
            .is_some_and(|name| function::reads_sites(&name) || Declared::alias(&name).is_some());
    }
}

/// `limit` is how many tables and subqueries the query may have once all are spelt out.
pub(crate) fn expand_views(
    query: &mut Query,
    views: &BTreeMap<String, String>,
    temporary: &Temporary,
    syntax: &Syntax<'_>,
    limit: usize,
) -> Result<Named> {
    let mut expansion = Expansion {
        views,
        temporary,
        syntax,
        limit,
        size: 0,
        scopes: Vec::new(),
        next_view: None,
        named: Named::default(),
    };
    walk(query, &mut expansion)?;
    Ok(expansion.named)
}

struct Expansion<'a> {
    views: &'a BTreeMap<String, String>,
    temporary: &'a Temporary,
    syntax: &'a Syntax<'a>,
    limit: usize,
    /// The tables and subqueries so far. Planning copies a CTE for each use, so each use counts.
    size: usize,
    /// One for each query being visited, outermost first.
    scopes: Vec<Scope>,
    /// The view whose query is visited next.
    next_view: Option<String>,
    named: Named,
}

struct Scope {
    /// The view that it is the query of. The CTEs around a view are hidden from it.
    view: Option<String>,
    size_before: usize,
    /// Its CTEs that have been visited, with their sizes.
    defined: HashMap<String, usize>,
    /// Its other CTEs, which are the next queries that it holds.
    undefined: VecDeque<String>,
    is_recursive: bool,
}

impl<'a> Expansion<'a> {
    fn grow(&mut self, size: usize) -> Result<()> {
        self.size = self.size.saturating_add(size);
        match self.size > self.limit {
            true => Err(Error::limit(format!(
                "the query has more than {} tables and subqueries (limits.tables)",
                self.limit
            ))),
            false => Ok(()),
        }
    }

    /// The size of the CTE that a name means here, if it means one.
    fn cte(&self, name: &String) -> Option<usize> {
        let mut visible = self
            .scopes
            .iter()
            .rev()
            .take_while_inclusive(|scope| scope.view.is_none());
        visible.find_map(|scope| {
            let is_own = scope.is_recursive && scope.undefined.front() == Some(name);
            is_own.then_some(1).or(scope.defined.get(name).copied())
        })
    }

    /// The session's own table or view of this name. It hides any other, except from the config's views.
    fn own(&self, parts: &[Ident]) -> Option<&'a String> {
        let mut around = self.scopes.iter().filter_map(|scope| scope.view.as_ref());
        let name = match parts {
            _ if around.any(|view| self.views.contains_key(view)) => return None,
            [name] => name,
            [schema, name] if normalized(schema) == SCHEMA => name,
            _ => return None,
        };
        let names = self
            .temporary
            .tables
            .keys()
            .chain(self.temporary.views.keys())
            .collect_vec();
        let found = matching(name, names.iter().map(|own| own.as_str()).enumerate());
        found.into_iter().exactly_one().ok().map(|at| names[at])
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
        self.scopes.push(Scope {
            view: self.next_view.take(),
            size_before: self.size,
            defined: HashMap::new(),
            undefined: ctes.map(|cte| normalized(&cte.alias.name)).collect(),
            is_recursive: query.with.as_ref().is_some_and(|with| with.recursive),
        });
        self.grow(usize::from(self.scopes.len() > 1))
    }

    fn leave_query(&mut self) {
        if let Some(left) = self.scopes.pop()
            && let Some(outer) = self.scopes.last_mut()
            && let Some(name) = outer.undefined.pop_front()
        {
            outer.defined.insert(name, self.size - left.size_before);
            self.size = left.size_before + 1;
        }
    }

    fn leave_expr(&mut self, expr: &mut Expr) -> Result<()> {
        self.named.note(match expr {
            Expr::Function(call) => last_part(&call.name),
            Expr::Cast { data_type, .. } => Some(data_type.to_string().to_lowercase()),
            _ => None,
        });
        Ok(())
    }

    fn enter_table(&mut self, table: &mut TableFactor) -> Result<()> {
        let (name, alias) = match table {
            TableFactor::Table {
                name,
                alias,
                args: None,
                ..
            } => (name, alias),
            TableFactor::Derived { .. } | TableFactor::NestedJoin { .. } => return Ok(()),
            TableFactor::Table { name, .. } | TableFactor::Function { name, .. } => {
                self.named.note(last_part(name));
                return self.grow(1);
            }
            _ => return self.grow(1),
        };
        let parts = name.0.iter().filter_map(|part| part.as_ident().cloned());
        let parts = parts.collect_vec();
        let dotted = parts.iter().map(normalized).join(".");
        if let Some(size) = self.cte(&dotted).filter(|_| parts.len() == 1) {
            return self.grow(size);
        }
        let local = dotted
            .strip_prefix("geofed.")
            .filter(|_| parts.len() == 3)
            .unwrap_or(&dotted);
        let spellings = [
            &dotted,
            local,
            local.strip_prefix("public.").unwrap_or(local),
        ];
        let mut views = spellings.iter().cartesian_product(self.views);
        let view = views
            .find(|(spelling, (name, _))| name.eq_ignore_ascii_case(spelling))
            .map(|(_, (name, sql))| (name.clone(), sql));
        let own = self.own(&parts);
        let view = match own.map(|own| (own, self.temporary.views.get(own))) {
            Some((own, Some(view))) => Some((format!("{SCHEMA}.{own}"), &view.sql)),
            Some((own, None)) => {
                let written = parts.last().cloned();
                *alias = alias.take().or(written.map(plain_alias));
                let parts = [SCHEMA, own]
                    .map(|part| Ident::with_quote('"', part))
                    .to_vec();
                *name = parts.clone().into();
                self.named.tables.push(TableName(parts));
                return self.grow(1);
            }
            None => view,
        };
        let (Some((view, sql)), Some(last)) = (view, parts.last()) else {
            self.named.tables.push(TableName(parts));
            return self.grow(1);
        };
        if self
            .scopes
            .iter()
            .any(|scope| scope.view.as_ref() == Some(&view))
        {
            return Err(Error::invalid(format!("view {dotted} is circular")));
        }
        if parts.len() == 1 && own.is_none() && self.scopes.iter().all(|scope| scope.view.is_none())
        {
            self.named.bare_views.push(TableName(parts.clone()));
        }
        let alias = alias.take().unwrap_or_else(|| plain_alias(last.clone()));
        let query = self
            .parse(sql)
            .map_err(|error| error.context(format!("view {dotted}")))?;
        *table = TableFactor::Derived {
            lateral: false,
            subquery: Box::new(query),
            alias: Some(alias),
            sample: None,
        };
        self.next_view = Some(view);
        Ok(())
    }
}

fn plain_alias(name: Ident) -> TableAlias {
    TableAlias {
        explicit: true,
        name,
        columns: Vec::new(),
        at: None,
    }
}
