//! Takes a caller and the text of a request, and gives a stream of rows and what they cost. It knows
//! no protocol.
//!
//! The SQL layer parses the text, and `tables` looks up what it names. Each `attempt` binds, plans and
//! executes it. `running` holds the query to its deadline, and writes its line in the log.

mod attempt;
pub mod config;
mod listings;
mod output;
mod pieces;
mod running;
mod subqueries;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use geofed_catalog::{Caller, Catalog};
use geofed_executor::{MemoryBudget, Sites};
use geofed_planner::Planner;
use geofed_planner::settings::Settings;
use geofed_shared::protocol::SiteName;
use geofed_shared::protocol::client::Traffic;
use geofed_shared::types::Type;
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::{Bound, Frontend, Mode, Parameter, Parameters, Session, Typing};
use geofed_system::Database;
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
    pub parameters: Vec<Parameter>,
    pub caller: Caller,
    pub session: Session,
}

/// What is known of a query's answer before its rows.
pub struct Header {
    /// The batches have it, unless the session is PostgreSQL's. Then they have the types of `columns`.
    pub schema: SchemaRef,
    pub columns: Vec<(String, Typing)>,
    /// The types of `$1` and on, if the query was only described.
    pub parameters: Vec<Type>,
    pub database: Arc<Database>,
    pub warnings: Vec<Error>,
}

impl Header {
    pub fn parameter_schema(&self) -> Schema {
        let field = |(number, of): (usize, &Type)| {
            output::field(
                &format!("${number}"),
                &Typing::from(of.clone()).client_type(),
                None,
            )
        };
        Schema::new((1..).zip(&self.parameters).map(field).collect_vec())
    }
}

pub struct Answer {
    pub header: Arc<Header>,
    /// Dropping it cancels the query.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
    pub progress: Progress,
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
    plan: LogicalPlan,
    header: Arc<Header>,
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
        Ok(Self(Arc::new(Layers {
            catalog: Catalog::new(&config.sites)?,
            frontend: Frontend::new(config.relations.clone(), views.collect(), limits.sql())?,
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
        self.0.frontend.views().keys().cloned().collect()
    }

    /// Fails if a setting of the optimizer or a relation of the session is faulty.
    pub fn check(&self, session: &Session) -> Result<()> {
        Settings::new(&session.settings.of_optimizer(), 1)?;
        self.0.frontend.vocabulary(session).map(drop)
    }

    /// `types` are those of the first parameters. The others are inferred, as are those that are `Unknown`.
    pub async fn describe(
        &self,
        sql: &str,
        types: &[Type],
        caller: &Caller,
        session: &Session,
    ) -> Result<Arc<Header>> {
        let bind = |refresh| self.bind(sql, Parameters::Types(types), caller, session, refresh);
        match bind(false).await {
            Err(error) if error.kind == ErrorKind::NotFound => bind(true).await,
            bound => bound,
        }
        .map(|request| request.header)
    }

    /// A query that fails before its first row, in a way that may pass, is tried once more, whole.
    async fn answer(&self, query: Query) -> Result<Answer> {
        let (query, progress) = (Arc::new(query), Progress::default());
        let first_try = async {
            let (header, batches) = self.attempt(&query, &progress, false).await?;
            let mut batches = batches.peekable();
            match tokio::time::timeout(HEADER_DELAY, std::pin::Pin::new(&mut batches).peek()).await
            {
                Ok(Some(Err(error))) => Err(error.clone()),
                _ => Ok((header, batches)),
            }
        };
        let (header, mut batches) = match first_try.await {
            Err(error) if may_pass(&error) => {
                let (header, batches) = self.attempt(&query, &progress, true).await?;
                return Ok(Answer {
                    header,
                    batches,
                    progress,
                });
            }
            begun => begun?,
        };
        let (engine, promised, watched) = (self.clone(), Arc::clone(&header), progress.clone());
        let resumed = async move {
            match batches.next().await {
                Some(Err(error)) if may_pass(&error) => {
                    drop(batches);
                    let (header, batches) = engine.attempt(&query, &watched, true).await?;
                    if header.schema == promised.schema {
                        Ok(batches)
                    } else {
                        Err(error)
                    }
                }
                first => Ok(stream::iter(first).chain(batches).boxed()),
            }
        };
        Ok(Answer {
            header,
            batches: stream::once(resumed).try_flatten().boxed(),
            progress,
        })
    }

    /// `refresh` describes the sites again.
    async fn bind(
        &self,
        sql: &str,
        parameters: Parameters<'_>,
        caller: &Caller,
        session: &Session,
        refresh: bool,
    ) -> Result<Request> {
        let statement = &self.0.frontend.parse(sql, session.clone())?;
        let lookup = Lookup {
            layers: &self.0,
            caller,
            statement,
            refresh,
            known: None,
        };
        let (
            Bound {
                plan,
                mut columns,
                parameters,
            },
            database,
            warnings,
        ) = lookup.bind(parameters).await?;
        if statement.mode != Mode::Run {
            columns = vec![(
                if session.is_postgres {
                    "QUERY PLAN"
                } else {
                    "plan"
                }
                .into(),
                Type::Text.into(),
            )];
        }
        let header = Header {
            schema: output::schema_of(&columns),
            columns,
            parameters,
            database,
            warnings,
        };
        Ok(Request {
            mode: statement.mode,
            plan,
            header: Arc::new(header),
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
