//! Takes a caller and the text of a request, and gives a stream of rows and what they cost. It knows
//! no protocol.
//!
//! The SQL layer parses the text, and `tables` looks up what it names. Each `attempt` binds, plans and
//! executes it. `running` holds the query to its deadline, and writes its line in the log.

mod attempt;
pub mod config;
mod output;
mod pieces;
mod running;
mod subqueries;
mod system_tables;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_catalog::{Caller, Catalog};
use geofed_executor::{MemoryBudget, Sites};
use geofed_planner::Planner;
use geofed_shared::protocol::SiteName;
use geofed_shared::protocol::client::Traffic;
use geofed_shared::types::time::{Timestamp, Zone};
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::{Bound, Environment, Frontend, Mode, Parameter, SqlLimits};
use itertools::Itertools;
use parking_lot::Mutex;

use self::config::{Config, Limits};
pub use self::output::client_schema;
use self::tables::Lookup;

/// How long the header of an answer waits for the first rows. A query that fails sooner can be
/// tried again even if its columns have changed.
const HEADER_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Engine(Arc<Layers>);

struct Layers {
    catalog: Arc<Catalog>,
    frontend: Frontend,
    planner: Planner,
    limits: Limits,
    memory: Arc<MemoryBudget>,
}

pub struct Query {
    pub sql: String,
    pub parameters: Vec<ScalarValue>,
    pub caller: Caller,
}

pub struct Answer {
    pub schema: SchemaRef,
    /// Dropping it cancels the query.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    pub progress: Progress,
}

pub struct Prepared {
    pub schema: SchemaRef,
    pub parameters: SchemaRef,
}

/// What the query's latest attempt has moved so far.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Option<Arc<Sites>>>>);

impl Progress {
    pub fn sites(&self) -> Vec<(SiteName, Traffic)> {
        let metrics = self.0.lock().as_ref().map(|sites| sites.metrics());
        let metrics = metrics.into_iter().flatten();
        metrics
            .map(|(site, metrics)| (site, metrics.traffic))
            .collect()
    }
}

/// A request whose query is typed and decorrelated.
struct Request {
    mode: Mode,
    settings: Vec<(String, String)>,
    query: Bound,
    schema: SchemaRef,
}

impl Engine {
    /// Contacts no site.
    pub fn new(config: &Config) -> Result<Self> {
        // It fails only if an earlier engine has set it.
        let _ = datafusion::common::runtime::set_join_set_tracer(&running::Inherit);
        let limits = config.limits.clone();
        let views = config
            .views
            .iter()
            .map(|view| (view.name.clone(), view.sql.clone()));
        let sql_limits = SqlLimits {
            bytes: limits.sql_bytes,
            depth: limits.sql_depth,
            tables: limits.tables,
        };
        Ok(Self(Arc::new(Layers {
            catalog: Catalog::new(&config.sites)?,
            frontend: Frontend::new(config.relations.clone(), views.collect(), sql_limits)?,
            planner: Planner::default(),
            memory: MemoryBudget::new("limits.memory", limits.memory, None),
            limits,
        })))
    }

    pub fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    pub fn views(&self) -> Vec<String> {
        self.0.frontend.views().map(str::to_owned).collect()
    }

    pub async fn prepare(&self, sql: &str, caller: &Caller) -> Result<Prepared> {
        let bound = match self.bind(sql, None, caller, false).await {
            Err(error) if error.kind == ErrorKind::NotFound => {
                self.bind(sql, None, caller, true).await
            }
            bound => bound,
        };
        let Request { query, schema, .. } = bound?;
        let parameters = (1..).zip(query.parameters).map(|(number, of)| {
            output::field(
                &format!("${number}"),
                &geofed_sql::Typing::from(of).client_type(),
                None,
            )
        });
        Ok(Prepared {
            schema,
            parameters: Arc::new(Schema::new(parameters.collect_vec())),
        })
    }

    /// A query that fails before its first row, in a way that may pass, is tried once more, whole.
    async fn answer(&self, query: Query) -> Result<Answer> {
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
    ) -> Result<Request> {
        let statement = self.0.frontend.parse(sql)?;
        let (mode, settings) = (statement.mode, statement.settings.clone());
        let lookup = Lookup {
            catalog: &self.0.catalog,
            caller,
            statement: &statement,
            refresh,
        };
        let tables = lookup.tables().await?;
        let parameters: Option<Vec<Parameter>> = parameters
            .map(|values| values.iter().map(Parameter::from_arrow).try_collect())
            .transpose()?;
        let environment = Environment {
            zone: statement.zone.as_ref().unwrap_or(Zone::utc()),
            now: Timestamp(chrono::Utc::now().timestamp_micros()),
            parameters: parameters.as_deref(),
        };
        let query = self.0.frontend.bind(&statement, &tables, &environment)?;
        let rows = output::schema_of(&query.columns);
        let lines = || {
            Arc::new(Schema::new(vec![output::field(
                "plan",
                &DataType::Utf8,
                None,
            )]))
        };
        Ok(Request {
            mode,
            settings,
            query,
            schema: if mode == Mode::Run { rows } else { lines() },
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
