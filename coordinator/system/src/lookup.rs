//! Finds the catalog's objects by their names and their oids.

use geofed_shared::function::quote_identifier;
use geofed_shared::{Error, Result, SqlState};

use crate::relation::{Index, Relation};
use crate::{Database, OWNER, oid, tables};

/// The names in a list such as `public, "My Schema"`, or in a dotted name.
pub(crate) fn identifiers(text: &str, separator: char) -> Vec<String> {
    let (mut names, mut name, mut is_quoted) = (Vec::new(), String::new(), false);
    let mut characters = text.chars().peekable();
    while let Some(c) = characters.next() {
        match c {
            '"' if is_quoted && characters.next_if_eq(&'"').is_some() => name.push(c),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(c),
            _ if c == separator => names.push(std::mem::take(&mut name)),
            _ if c.is_whitespace() => {}
            _ => name.push(c.to_ascii_lowercase()),
        }
    }
    names.push(name);
    names
}

impl Database {
    pub(crate) fn relations(&self) -> impl Iterator<Item = &Relation> {
        tables::RELATIONS.iter().chain(&self.own)
    }

    pub(crate) fn indexes(&self) -> impl Iterator<Item = (&Relation, &Index)> {
        self.own
            .iter()
            .filter_map(|relation| Some((relation, relation.as_index()?)))
    }

    pub(crate) fn primary_keys(&self) -> impl Iterator<Item = (&Relation, &Index)> {
        self.indexes().filter(|(_, index)| index.is_primary)
    }

    pub(crate) fn relation(&self, oid: u32) -> Option<&Relation> {
        let own = self.positions.get(&oid).map(|at| &self.own[*at]);
        own.or_else(|| {
            tables::RELATIONS
                .iter()
                .find(|relation| relation.oid == oid)
        })
    }

    /// The schemas of the search path that exist. `pg_catalog` is searched first unless the path places it.
    pub(crate) fn path(&self, has_implicit: bool) -> Vec<String> {
        let mut path = self.settings.search_path();
        path.retain(|schema| self.schemas.contains(schema));
        if has_implicit && !path.iter().any(|schema| schema == "pg_catalog") {
            path.insert(0, "pg_catalog".into());
        }
        path
    }

    pub(crate) fn find(&self, schema: Option<&str>, name: &str) -> Option<&Relation> {
        let within = |schema: &str| {
            self.relations()
                .find(|relation| relation.name == name && relation.schema == schema)
        };
        match schema {
            Some(schema) => within(schema),
            None => self.path(true).iter().find_map(|schema| within(schema)),
        }
    }

    /// `text` is a name as SQL spells it, or an oid.
    pub(crate) fn named(&self, text: &str) -> Result<&Relation> {
        let found = match &identifiers(text, '.')[..] {
            _ if let Ok(oid) = text.parse() => self.relation(oid),
            [.., schema, name] => self.find(Some(schema), name),
            [name] => self.find(None, name),
            [] => None,
        };
        found.ok_or_else(|| {
            Error::not_found(format!("relation \"{text}\" does not exist"))
                .with(SqlState::UNDEFINED_TABLE)
        })
    }

    pub(crate) fn is_visible(&self, relation: &Relation) -> bool {
        self.path(true).contains(&relation.schema)
            && self
                .find(None, &relation.name)
                .is_some_and(|found| found.oid == relation.oid)
    }

    /// With its schema, if it would not be found without.
    pub(crate) fn spelling(&self, relation: &Relation) -> String {
        match self.is_visible(relation) {
            true => quote_identifier(&relation.name),
            false => format!(
                "{}.{}",
                quote_identifier(&relation.schema),
                quote_identifier(&relation.name)
            ),
        }
    }

    /// The owner of everything, and the caller.
    pub(crate) fn roles(&self) -> impl Iterator<Item = (u32, &str)> {
        let caller = Some(&*self.settings.user).filter(|user| *user != OWNER);
        [OWNER]
            .into_iter()
            .chain(caller)
            .map(|name| (oid::of_role(name), name))
    }

    pub(crate) fn schemas(&self) -> impl Iterator<Item = (u32, &str)> {
        self.schemas
            .iter()
            .map(|name| (oid::of_schema(name), &**name))
    }
}
