//! Takes the text of a request and the tables that it names, and gives a DataFusion logical plan that
//! is typed and free of correlation. It does not know how that plan will run.
//!
//! `script` parts the settings and definitions from the query. `tokens` and `syntax` turn what
//! PostGIS and the paper write as operators into function calls, and `views` are expanded. The
//! caller looks up the [`TableName`]s. Then `bind` has DataFusion plan the query, and `decorrelate`
//! rewrites the subqueries that DataFusion would refuse or run for all pairs.

mod bind;
mod coercion;
mod decorrelate;
mod diagnose;
mod names;
mod relations;
mod script;
mod syntax;
mod tokens;
mod views;
mod walk;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::common::{ScalarValue, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, TableSource};
use datafusion::sql::sqlparser::ast::Query;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use self::bind::{Binder, session_state};
pub use self::diagnose::locate;
pub use self::names::{TableName, quoted};
pub use self::relations::{RelationDefinition, Vocabulary};
use self::script::Script;
pub use self::script::{Cursor, Mode, explained, is_preamble, split_script};
use self::syntax::Syntax;
pub use self::syntax::shown_name;

pub type Tables = HashMap<TableReference, Arc<dyn TableSource>>;

#[derive(Clone, Copy)]
pub struct SqlLimits {
    pub bytes: usize,
    pub depth: usize,
    /// The tables and subqueries of one query, with those of a view or CTE at each use.
    pub tables: usize,
}

/// SQL as one coordinator speaks it: with its functions, relations and views.
pub struct Frontend {
    state: SessionState,
    relations: Vec<RelationDefinition>,
    vocabulary: Arc<Vocabulary>,
    views: BTreeMap<String, String>,
    limits: SqlLimits,
}

/// A request that is parsed, and whose tables are still to be looked up.
pub struct Statement<'a> {
    pub sql: &'a str,
    pub mode: Mode,
    /// The name and value of each `SET`.
    pub settings: Vec<(String, String)>,
    pub vocabulary: Arc<Vocabulary>,
    pub tables: Vec<TableName>,
    query: Query,
}

impl Frontend {
    pub fn new(
        relations: Vec<RelationDefinition>,
        views: BTreeMap<String, String>,
        limits: SqlLimits,
    ) -> Result<Self> {
        let state = session_state();
        Ok(Self {
            vocabulary: vocabulary(&state, &relations, limits)?,
            state,
            relations,
            views,
            limits,
        })
    }

    /// The functions and options that plans are made with.
    pub fn state(&self) -> &SessionState {
        &self.state
    }

    pub fn views(&self) -> impl Iterator<Item = &str> {
        self.views.keys().map(String::as_str)
    }

    pub fn parse<'a>(&self, sql: &'a str) -> Result<Statement<'a>> {
        if sql.len() > self.limits.bytes {
            return Err(Error::limit(format!(
                "the query is longer than {} bytes (limits.sql_bytes)",
                self.limits.bytes
            )));
        }
        let script = Script::parse(sql)?;
        let vocabulary = match &script.relations[..] {
            [] => Arc::clone(&self.vocabulary),
            own => vocabulary(&self.state, &[&self.relations, own].concat(), self.limits)?,
        };
        let syntax = Syntax {
            relations: &*vocabulary,
            depth: self.limits.depth,
        };
        let mut query = syntax.query(sql, script.query)?;
        let tables = views::expand_views(&mut query, &self.views, &syntax, self.limits.tables)?;
        Ok(Statement {
            sql,
            mode: script.mode,
            settings: script.settings,
            tables: tables.into_iter().unique_by(TableName::reference).collect(),
            vocabulary,
            query,
        })
    }

    /// Without `parameters`, placeholders stay in the plan.
    pub fn bind(
        &self,
        statement: Statement<'_>,
        tables: &Tables,
        parameters: Option<&[ScalarValue]>,
    ) -> Result<LogicalPlan> {
        let binder = Binder {
            state: &self.state,
            vocabulary: &statement.vocabulary,
            tables,
        };
        let plan = binder.bind(statement.query, parameters);
        plan.map_err(|error| locate(&error, statement.sql))
    }
}

fn vocabulary(
    state: &SessionState,
    relations: &[RelationDefinition],
    limits: SqlLimits,
) -> Result<Arc<Vocabulary>> {
    let is_taken = |name: &str| {
        state.scalar_functions().contains_key(name)
            || state.aggregate_functions().contains_key(name)
    };
    Vocabulary::new(relations, limits.depth, &is_taken).map(Arc::new)
}

/// Every function that a query can call, for completion.
pub fn function_names() -> Vec<String> {
    let state = session_state();
    let relations = geofed_shared::relation::OGC
        .iter()
        .chain(geofed_shared::relation::PAPER)
        .map(|name| (*name).to_owned());
    let aggregates = state.aggregate_functions().keys().map(|name| {
        name.strip_suffix("_agg")
            .filter(|name| name.starts_with("st_"))
            .unwrap_or(name)
            .to_owned()
    });
    state
        .scalar_functions()
        .keys()
        .cloned()
        .chain(aggregates)
        .chain(relations)
        .sorted()
        .dedup()
        .collect()
}
