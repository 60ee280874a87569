//! Takes the text of a request and the tables that it names, and gives a DataFusion logical plan that
//! is typed and free of correlation. It does not know how that plan will run.
//!
//! `script` parts the settings and definitions from the query. `tokens`, `dialect` and `syntax` parse
//! it, and `views` are expanded. The caller looks up the [`TableName`]s. Then `bind` resolves names
//! and types as PostgreSQL would, and `decorrelate` turns subqueries into joins.
//! `command` reads the other statements of a session.

mod bind;
mod command;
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
use datafusion::sql::sqlparser::ast::{Query, SelectItem, SetExpr};
pub use geofed_logical::temporary::Temporary;
use geofed_shared::types::Declared;
use geofed_shared::types::time::Timestamp;
use geofed_shared::{Error, Result, function, relation};
use geofed_system::Settings;
use itertools::Itertools;

use self::bind::Binder;
pub use self::bind::{Bound, Destination, Environment, Origin, Parameter, Parameters, Typing};
pub use self::command::{
    Change, Command, Content, CopyFormat, CopyOptions, Direction, QueryText, Transaction,
};
pub use self::names::{TableName, quoted};
pub use self::relations::{RelationDefinition, Vocabulary};
use self::script::Script;
pub use self::script::{Cursor, Mode, explained, is_preamble, split_script};
use self::syntax::Syntax;

pub type Tables = HashMap<TableReference, Table>;

#[derive(Clone)]
pub struct Table {
    pub source: Arc<dyn TableSource>,
    pub oid: u32,
    /// The types of its columns, if no site describes them and they say more than Arrow's.
    pub declared: Vec<Declared>,
}

/// What lasts from one statement of a connection to the next. A request of gRPC begins a new one.
#[derive(Clone, Default)]
pub struct Session {
    pub settings: Settings,
    pub relations: Vec<RelationDefinition>,
    /// Its client takes the federation for one PostgreSQL database, and gets values in PostgreSQL's types.
    pub is_postgres: bool,
    pub transaction_began: Option<Timestamp>,
    pub temporary: Temporary,
    /// Set for a query whose rows go into a temporary table.
    pub destination: Option<Destination>,
    /// Shapes whose column has no known CRS go to its client as EWKB, each with its SRID.
    pub keeps_srids: bool,
}

#[derive(Clone, Copy)]
pub struct SqlLimits {
    pub bytes: usize,
    pub depth: usize,
    /// The tables and subqueries of one query, with those of a view or CTE at each use.
    pub tables: usize,
}

impl SqlLimits {
    pub fn check_length(&self, sql: &str) -> Result<()> {
        match sql.len() <= self.bytes {
            true => Ok(()),
            false => Err(Error::limit(format!(
                "the query is longer than {} bytes (limits.sql_bytes)",
                self.bytes
            ))),
        }
    }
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
    /// With the request's own settings and definitions.
    pub session: Session,
    pub vocabulary: Arc<Vocabulary>,
    pub tables: Vec<TableName>,
    /// The views that it names without a schema.
    pub bare_views: Vec<TableName>,
    /// Whether it has a function or a cast that looks objects up in the catalog.
    pub reads_sites: bool,
    query: Query,
}

impl Statement<'_> {
    /// Whether a `*` gives some of its columns.
    pub fn selects_all(&self) -> bool {
        let mut body = &*self.query.body;
        loop {
            body = match body {
                SetExpr::Query(inner) => &inner.body,
                SetExpr::SetOperation { left, .. } => left,
                SetExpr::Select(select) => {
                    use SelectItem::{QualifiedWildcard, Wildcard};
                    let mut items = select.projection.iter();
                    return items.any(|item| matches!(item, Wildcard(_) | QualifiedWildcard(..)));
                }
                _ => return false,
            };
        }
    }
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

    /// The query of each, by its name.
    pub fn views(&self) -> &BTreeMap<String, String> {
        &self.views
    }

    /// The relations of the config, and the session's own. It fails if one of those is faulty.
    pub fn vocabulary(&self, session: &Session) -> Result<Arc<Vocabulary>> {
        match &session.relations[..] {
            [] => Ok(Arc::clone(&self.vocabulary)),
            own => vocabulary(&self.state, &[&self.relations, own].concat(), self.limits),
        }
    }

    pub fn parse<'a>(&self, sql: &'a str, mut session: Session) -> Result<Statement<'a>> {
        self.limits.check_length(sql)?;
        let script = Script::parse(sql, &mut session)?;
        let vocabulary = self.vocabulary(&session)?;
        let syntax = Syntax {
            relations: &*vocabulary,
            depth: self.limits.depth,
        };
        let mut query = syntax.query(sql, script.query)?;
        let named = views::expand_views(
            &mut query,
            &self.views,
            &session.temporary,
            &syntax,
            self.limits.tables,
        )?;
        Ok(Statement {
            sql,
            mode: script.mode,
            session,
            tables: named
                .tables
                .into_iter()
                .unique_by(TableName::reference)
                .collect(),
            bare_views: named.bare_views,
            reads_sites: named.reads_sites,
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
        Binder::new(statement, &self.state, tables, environment).bind(&statement.query)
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
        .chain(geofed_system::function::all())
        .filter(|function| !function.properties.is_internal && !function.is_operator());
    let names = public
        .map(|function| function.name)
        .chain(relation::PAPER.iter().copied())
        .chain(["coalesce", "nullif", "now"]);
    names.sorted().dedup().map(str::to_owned).collect()
}
