//! Takes the text of a request and the tables that it names, and gives a DataFusion logical plan that
//! is typed and free of correlation. It does not know how that plan will run.
//!
//! `script` parts the settings and definitions from the query. `tokens`, `dialect` and `syntax` parse
//! it, and `views` are expanded. The caller looks up the [`TableName`]s. Then `bind` resolves names
//! and types as PostgreSQL would, and `decorrelate` turns subqueries into joins.

mod bind;
mod decorrelate;
mod diagnose;
mod dialect;
mod names;
mod plan;
mod relations;
mod script;
mod syntax;
mod tokens;
mod views;
mod walk;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::TableSource;
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::Query;
use geofed_shared::types::time::Zone;
use geofed_shared::{Error, Result, function, relation};
use itertools::Itertools;

use self::bind::Binder;
pub use self::bind::{Bound, Environment, Parameter, Typing};
pub use self::names::{TableName, quoted};
pub use self::relations::{RelationDefinition, Vocabulary};
use self::script::Script;
pub use self::script::{Cursor, Mode, explained, is_preamble, split_script};
use self::syntax::Syntax;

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
    /// That of `SET TIME ZONE`.
    pub zone: Option<Zone>,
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
            zone: script.zone,
            tables: tables.into_iter().unique_by(TableName::reference).collect(),
            vocabulary,
            query,
        })
    }

    pub fn bind(
        &self,
        statement: &Statement<'_>,
        tables: &Tables,
        environment: &Environment<'_>,
    ) -> Result<Bound> {
        Binder::new(
            statement.sql,
            &self.state,
            &statement.vocabulary,
            tables,
            environment,
        )
        .bind(&statement.query)
    }
}

/// DataFusion's own functions, and the options that every query runs with.
fn session_state() -> SessionState {
    // The heavy work lies in the federated operators, which use all cores themselves. What is left
    // above them is small, and faster without exchanges.
    let mut config = SessionConfig::new().with_target_partitions(1);
    let options = config.options_mut();
    options.optimizer.max_passes = 2;
    options.optimizer.enable_dynamic_filter_pushdown = false;
    options.execution.time_zone = "UTC".parse().ok();
    options.execution.skip_physical_aggregate_schema_check = true;
    SessionStateBuilder::new()
        .with_config(config)
        .with_default_features()
        .build()
}

fn vocabulary(
    state: &SessionState,
    relations: &[RelationDefinition],
    limits: SqlLimits,
) -> Result<Arc<Vocabulary>> {
    let is_taken = |name: &str| {
        state.scalar_functions().contains_key(name)
            || state.aggregate_functions().contains_key(name)
            || function::named(name)
                .iter()
                .any(|function| function.is_spatial())
    };
    Vocabulary::new(relations, limits.depth, &is_taken).map(Arc::new)
}

/// Every function that a query can call, for completion.
pub fn function_names() -> Vec<String> {
    let public = function::all()
        .iter()
        .filter(|function| !function.properties.is_internal && !function.is_operator());
    let names = public
        .map(|function| function.name)
        .chain(relation::PAPER.iter().copied())
        .chain(["coalesce", "nullif", "now"]);
    names.sorted().dedup().map(str::to_owned).collect()
}
