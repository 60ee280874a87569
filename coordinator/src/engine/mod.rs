//! Takes a request from its text to a stream of rows.
//!
//! The text is parsed and bound by [`crate::sql`]. DataFusion pushes filters and projections down,
//! [`crate::plan`] lifts what touches the sites into regions, and [`crate::exec`] runs those.

mod attempt;
mod memory;
mod output;
#[cfg(test)]
mod plans;
mod settings;
mod subqueries;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_shared::protocol::client::Traffic;
use geofed_shared::{Error, ErrorKind, Result};
use itertools::Itertools;
use parking_lot::Mutex;

use self::memory::Budget;
pub(crate) use self::output::client_schema;
pub(crate) use self::settings::{
    JoinMethod, RefineAt, RefineWhen, Settings, Statistics, Technique,
};
use crate::catalog::Catalog;
use crate::config::{Config, Limits, RelationConfig};
use crate::exec::Sites;
use crate::plan::lift::push_down_filter;
use crate::plan::reason::Vocabulary;
use crate::site::{Caller, SiteName};
use crate::sql::diagnose::locate;
use crate::sql::script::{Mode, Script};
use crate::sql::syntax::Syntax;
use crate::sql::tables::Lookup;
use crate::sql::views::expand_views;
use crate::sql::{Binder, session_state};

/// How long the header of an answer waits for the first rows. A query that fails sooner can be
/// tried again even if its columns have changed.
const HEADER_DELAY: Duration = Duration::from_millis(200);

/// DataFusion's rules that put projections where they would hide a region's conditions.
const UNWANTED_RULES: [&str; 3] = [
    "common_sub_expression_eliminate",
    "extract_leaf_expressions",
    "push_down_leaf_projections",
];

#[derive(Clone)]
pub(crate) struct Engine(Arc<Parts>);

struct Parts {
    catalog: Arc<Catalog>,
    state: SessionState,
    optimizer: Optimizer,
    relations: Vec<RelationConfig>,
    vocabulary: Arc<Vocabulary>,
    views: BTreeMap<String, String>,
    limits: Limits,
    memory: Arc<Budget>,
}

pub(crate) struct Query {
    pub(crate) sql: String,
    pub(crate) parameters: Vec<ScalarValue>,
    pub(crate) caller: Caller,
}

pub(crate) struct Answer {
    pub(crate) schema: SchemaRef,
    /// Dropping it cancels the query.
    pub(crate) batches: BoxStream<'static, Result<RecordBatch>>,
    pub(crate) progress: Progress,
}

pub(crate) struct Prepared {
    pub(crate) schema: SchemaRef,
    pub(crate) parameters: SchemaRef,
}

/// What the query's latest attempt has moved so far.
#[derive(Clone, Default)]
pub(crate) struct Progress(Arc<Mutex<Option<Arc<Sites>>>>);

impl Progress {
    pub(crate) fn sites(&self) -> Vec<(SiteName, Traffic)> {
        let tallies = self
            .0
            .lock()
            .iter()
            .flat_map(|sites| sites.tallies())
            .collect_vec();
        tallies
            .into_iter()
            .map(|(site, tally)| (site, tally.traffic))
            .collect()
    }
}

/// A request whose query is typed and decorrelated.
struct Bound {
    mode: Mode,
    settings: Settings,
    plan: LogicalPlan,
    schema: SchemaRef,
}

impl Engine {
    pub(crate) fn new(catalog: Arc<Catalog>, config: &Config) -> Result<Self> {
        let state = session_state();
        let mut rules = Optimizer::new().rules;
        rules.retain(|rule| !UNWANTED_RULES.contains(&rule.name()));
        let ours = push_down_filter();
        for rule in rules.iter_mut().filter(|rule| rule.name() == ours.name()) {
            *rule = Arc::clone(&ours);
        }
        let vocabulary = vocabulary(&state, &config.relations, &config.limits)?;
        Ok(Self(Arc::new(Parts {
            catalog,
            state,
            optimizer: Optimizer::with_rules(rules),
            relations: config.relations.clone(),
            vocabulary,
            views: config
                .views
                .iter()
                .map(|view| (view.name.clone(), view.sql.clone()))
                .collect(),
            limits: config.limits.clone(),
            memory: Budget::new("limits.memory", config.limits.memory, None),
        })))
    }

    pub(crate) fn views(&self) -> Vec<String> {
        self.0.views.keys().cloned().collect()
    }

    pub(crate) async fn prepare(&self, sql: &str, caller: &Caller) -> Result<Prepared> {
        let bound = match self.bind(sql, None, caller, false).await {
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.bind(sql, None, caller, true).await
            }
            bound => bound,
        };
        let Bound { plan, schema, .. } = bound?;
        let types = plan
            .get_parameter_types()
            .map_err(|error| locate(&error, sql))?;
        let field = |name: String| {
            output::field(
                &name,
                types
                    .get(&name)
                    .and_then(Option::as_ref)
                    .unwrap_or(&DataType::Null),
                None,
            )
        };
        let parameters = (1..=types.len()).map(|number| field(format!("${number}")));
        Ok(Prepared {
            schema,
            parameters: Arc::new(Schema::new(parameters.collect_vec())),
        })
    }

    /// A query that fails before its first row, in a way that may pass, is tried once more, whole.
    pub(crate) async fn query(&self, query: Query) -> Result<Answer> {
        let (query, progress) = (Arc::new(query), Progress::default());
        let first_try = async {
            let (schema, batches) = self.attempt(&query, &progress, false).await?;
            let mut batches = batches.peekable();
            match tokio::time::timeout(HEADER_DELAY, std::pin::Pin::new(&mut batches).peek()).await
            {
                Ok(Some(Err(error))) => Err(error.clone()),
                _ => Ok((schema, batches)),
            }
        };
        let (schema, mut batches) = match first_try.await {
            Err(error) if may_pass(&error) => {
                let (schema, batches) = self.attempt(&query, &progress, true).await?;
                return Ok(Answer {
                    schema,
                    batches,
                    progress,
                });
            }
            begun => begun?,
        };
        let (engine, promised, watched) = (self.clone(), Arc::clone(&schema), progress.clone());
        let resumed = async move {
            match batches.next().await {
                Some(Err(error)) if may_pass(&error) => {
                    drop(batches);
                    let (schema, batches) = engine.attempt(&query, &watched, true).await?;
                    if schema == promised {
                        Ok(batches)
                    } else {
                        Err(error)
                    }
                }
                first => Ok(stream::iter(first).chain(batches).boxed()),
            }
        };
        Ok(Answer {
            schema,
            batches: stream::once(resumed).try_flatten().boxed(),
            progress,
        })
    }

    /// `refresh` describes the sites again.
    async fn bind(
        &self,
        sql: &str,
        parameters: Option<&[ScalarValue]>,
        caller: &Caller,
        refresh: bool,
    ) -> Result<Bound> {
        let Parts {
            catalog,
            state,
            limits,
            ..
        } = &*self.0;
        if sql.len() > limits.sql_bytes {
            return Err(Error::limit(format!(
                "the query is longer than {} bytes (limits.sql_bytes)",
                limits.sql_bytes
            )));
        }
        let script = Script::parse(sql)?;
        let settings = Settings::new(&script.settings)?;
        let vocabulary = match script.relations.is_empty() {
            true => Arc::clone(&self.0.vocabulary),
            false => vocabulary(
                state,
                &[&self.0.relations[..], &script.relations].concat(),
                limits,
            )?,
        };
        let (query, names) = {
            let syntax = Syntax {
                relations: &*vocabulary,
                depth: limits.sql_depth,
            };
            let mut query = syntax.query(sql, script.query)?;
            let names = expand_views(&mut query, &self.0.views, &syntax, limits.tables)?;
            (query, names)
        };
        let tables = Lookup {
            catalog,
            caller,
            vocabulary: &vocabulary,
            sql,
            refresh,
        }
        .resolve(&names)
        .await?;
        let plan = Binder {
            state,
            vocabulary: &vocabulary,
            tables: &tables,
        }
        .bind(query, parameters)
        .map_err(|error| locate(&error, sql))?;
        let schema = output::schema_of(&plan).map_err(|error| locate(&error, sql))?;
        let schema = if script.mode == Mode::Run {
            schema
        } else {
            Arc::new(Schema::new(vec![output::field(
                "plan",
                &DataType::Utf8,
                None,
            )]))
        };
        Ok(Bound {
            mode: script.mode,
            settings,
            plan,
            schema,
        })
    }
}

/// A site may be back, or a table may have appeared or changed since it was described.
fn may_pass(error: &Error) -> bool {
    matches!(
        error.kind,
        ErrorKind::Unavailable | ErrorKind::SchemaChanged | ErrorKind::NotFound
    )
}

fn vocabulary(
    state: &SessionState,
    relations: &[RelationConfig],
    limits: &Limits,
) -> Result<Arc<Vocabulary>> {
    let is_taken = |name: &str| {
        state.scalar_functions().contains_key(name)
            || state.aggregate_functions().contains_key(name)
    };
    Vocabulary::new(relations, limits.sql_depth, &is_taken).map(Arc::new)
}

/// Every function that a query can call, for completion.
pub(crate) fn function_names() -> Vec<String> {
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
