//! The tables and columns that a clause can see, and what a name means among them.

use datafusion::common::TableReference;
use datafusion::logical_expr::{Expr, SortExpr, when};
use datafusion::sql::sqlparser::ast::Ident;
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::{Binder, Typed};
use crate::names::matching;
use crate::plan::{checked, referenced};
use crate::syntax::normalized;

#[derive(Clone, Debug)]
pub(super) struct Field {
    pub(super) name: String,
    pub(super) value: Typed,
}

/// One table, subquery or function in `FROM`.
#[derive(Clone)]
pub(super) struct Range {
    /// Its alias, or else the parts of its name.
    pub(super) name: Vec<String>,
    /// Its alias in the plan.
    pub(super) table: TableReference,
    pub(super) fields: Vec<Field>,
    /// Further names for its columns, which `*` does not show.
    pub(super) synonyms: Vec<Field>,
    /// The columns of its primary key.
    pub(super) key: Vec<Expr>,
    /// A column that is NULL where an outer join pads it.
    pub(super) found: Option<Expr>,
    /// It is a function that gives no record, so its name means its one value.
    pub(super) is_scalar: bool,
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    pub(super) ranges: Vec<Range>,
    /// What `*` shows, and what a name without a table can mean.
    pub(super) fields: Vec<Field>,
    /// The order of a lone subquery. PostgreSQL happens to keep it, and queries rely on that.
    pub(super) order: Vec<SortExpr>,
}

impl Scope {
    /// The ranges of both.
    pub(super) fn and(mut self, other: Self) -> Result<Self> {
        if let Some(twice) = other
            .ranges
            .iter()
            .find(|new| self.ranges.iter().any(|known| known.name == new.name))
        {
            return Err(SqlState::DUPLICATE_ALIAS.error(format!(
                "table name {} is given twice; give one an alias",
                twice.name.join(".")
            )));
        }
        self.ranges.extend(other.ranges);
        self.fields.extend(other.fields);
        self.order.clear();
        Ok(self)
    }

    /// The range that a reference is to.
    pub(super) fn owner(&self, reference: &Expr) -> Option<&Range> {
        let table = referenced(reference)?.relation.as_ref();
        self.ranges
            .iter()
            .find(|range| Some(&range.table) == table || range.found.as_ref() == Some(reference))
    }
}

/// The one field that a name means, if any.
pub(super) fn find<'f>(
    fields: impl IntoIterator<Item = &'f Field>,
    name: &Ident,
) -> Result<Option<&'f Field>> {
    let fields = fields.into_iter().collect_vec();
    let found = matching(
        name,
        fields.iter().map(|field| field.name.as_str()).enumerate(),
    );
    let found = found.into_iter().map(|at| fields[at]).collect_vec();
    let advice = match found.iter().map(|field| &field.name).unique().collect_vec()[..] {
        _ if found.iter().map(|field| &field.value.expr).all_equal() => {
            return Ok(found.first().copied());
        }
        [_] => "name its table".to_owned(),
        ref spellings => format!("quote one of {}", spellings.iter().join(", ")),
    };
    Err(SqlState::AMBIGUOUS_COLUMN.error(format!("column {name} is ambiguous; {advice}")))
}

impl Binder<'_> {
    fn scopes(&self) -> impl Iterator<Item = &Scope> + Clone {
        self.levels.iter().rev().map(|level| &level.scope)
    }

    /// The innermost range whose name ends with `path`.
    pub(super) fn range(&self, path: &[Ident]) -> Result<Option<&Range>> {
        let path = path.iter().map(normalized).collect_vec();
        for scope in self.scopes() {
            match scope
                .ranges
                .iter()
                .filter(|range| range.name.ends_with(&path))
                .at_most_one()
            {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(_) => {
                    return Err(SqlState::DUPLICATE_ALIAS.error(format!(
                        "table name {} is ambiguous; give each an alias",
                        path.join(".")
                    )));
                }
            }
        }
        Ok(None)
    }

    pub(super) fn unknown_range(&self, path: &[Ident]) -> Error {
        let (name, known) = (
            path.iter().map(normalized).join("."),
            self.scopes().flat_map(|scope| &scope.ranges),
        );
        let near = suggestion(
            &name,
            known.filter_map(|range| Some(range.name.last()?.as_str())),
        );
        Error::not_found(format!(
            "FROM has no table {name} that can be used here{near}"
        ))
        .with(SqlState::UNDEFINED_TABLE)
    }

    /// A column, or a whole row. Parts of `path` after it name fields of a record.
    pub(super) fn column(&mut self, path: &[Ident]) -> Result<Typed> {
        let mut value = self.resolve(path)?;
        value
            .typing
            .origin
            .iter_mut()
            .for_each(|origin| origin.is_listed = true);
        Ok(value)
    }

    fn resolve(&mut self, path: &[Ident]) -> Result<Typed> {
        for at in (1..path.len()).rev() {
            if let Some(range) = self.range(&path[..at])? {
                let found = find(&range.fields, &path[at])?.or(find(&range.synonyms, &path[at])?);
                let value = found
                    .ok_or_else(|| unknown_column(&path[..=at], &range.fields))?
                    .value
                    .clone();
                return path[at + 1..]
                    .iter()
                    .try_fold(value, |record, name| self.field(record, name));
            }
        }
        let (name, fields) = path
            .split_first()
            .ok_or_else(|| Error::internal("a column has no name"))?;
        match (self.unqualified(name)?, fields) {
            (Some(value), []) => Ok(value),
            (Some(record), _) if !record.of().fields().is_empty() => fields
                .iter()
                .try_fold(record, |record, name| self.field(record, name)),
            (_, [_, ..]) => Err(self.unknown_range(&path[..fields.len()])),
            (None, []) => match self.range(path)?.cloned() {
                Some(range) => self.whole_row(&range),
                None if let bare @ ("current_schema" | "current_role") = &*normalized(name) => {
                    self.call(bare, Vec::new())
                }
                None => Err(unknown_column(
                    path,
                    self.scopes().flat_map(|scope| &scope.fields),
                )),
            },
        }
    }

    /// A name that is spelt exactly, even in an outer query, comes before one in another case.
    fn unqualified(&self, name: &Ident) -> Result<Option<Typed>> {
        let exact = Ident::with_quote('"', normalized(name));
        let has_it = |scope: &&Scope| scope.fields.iter().any(|field| field.name == exact.value);
        let scopes = self.scopes().filter(has_it).chain(self.scopes());
        let columns = scopes.map(|scope| find(&scope.fields, name));
        let synonyms = self
            .scopes()
            .map(|scope| find(scope.ranges.iter().flat_map(|range| &range.synonyms), name));
        let outputs = self.levels.last().map(|level| find(&level.outputs, name));
        let found = columns
            .chain(synonyms)
            .chain(outputs)
            .find_map(Result::transpose)
            .transpose()?;
        Ok(found.map(|field| field.value.clone()))
    }

    pub(super) fn whole_row(&mut self, range: &Range) -> Result<Typed> {
        if let ([only], true) = (&range.fields[..], range.is_scalar) {
            return Ok(only.value.clone());
        }
        let mut row = self.record(range.fields.clone())?;
        if let Some(found) = &range.found {
            row.expr = checked(when(found.clone(), row.expr).end())?;
        }
        Ok(row)
    }
}

fn unknown_column<'f>(path: &[Ident], known: impl IntoIterator<Item = &'f Field>) -> Error {
    let name = path.last().map(normalized).unwrap_or_default();
    let near = suggestion(&name, known.into_iter().map(|field| field.name.as_str()));
    Error::not_found(format!("unknown column {}{near}", path.iter().join(".")))
        .with(SqlState::UNDEFINED_COLUMN)
}
