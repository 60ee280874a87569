//! The layers as one version of the config makes them. A query keeps those that it began with.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use datafusion::logical_expr::LogicalPlan;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_catalog::{Caller, Catalog};
use geofed_cluster::Cluster;
use geofed_executor::MemoryBudget;
use geofed_planner::Planner;
use geofed_shared::types::Type;
use geofed_shared::{Error, ErrorKind, Result};
use geofed_sql::{Bound, Frontend, Mode, Parameters, Session};

use crate::config::{Config, Limits};
use crate::registry::{Registry, Viewer};
use crate::tables::Lookup;
use crate::{Answer, Header, Progress, Query, output};

/// How long the header of an answer waits for the first rows. A query that fails sooner can be
/// tried again even if its columns have changed.
const HEADER_DELAY: Duration = Duration::from_millis(200);

pub(crate) struct Layers {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) frontend: Frontend,
    pub(crate) planner: Planner,
    operators: BTreeSet<String>,
    pub(crate) limits: Limits,
    pub(crate) memory: Arc<MemoryBudget>,
    /// The share of that which the temporary tables of all sessions may take.
    pub(crate) temporary_memory: Arc<MemoryBudget>,
    pub(crate) registry: Arc<Registry>,
}

/// A request whose query is typed and decorrelated.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) mode: Mode,
    pub(crate) plan: LogicalPlan,
    pub(crate) header: Arc<Header>,
    pub(crate) selects_all: bool,
}

impl Layers {
    /// The limits, and what is counted against them, stay those of the `former` layers.
    pub(crate) fn new(config: &Config, former: Option<&Self>) -> Result<Arc<Self>> {
        let limits = former.map_or(&config.limits, |former| &former.limits);
        let (catalog, memory, registry) = match former {
            Some(former) => (
                former.catalog.clone(),
                former.memory.clone(),
                former.registry.clone(),
            ),
            None => (
                Arc::default(),
                MemoryBudget::new("limits.memory", limits.memory, None),
                Arc::default(),
            ),
        };
        let temporary_memory = former
            .map(|former| former.temporary_memory.clone())
            .unwrap_or_else(|| {
                let share = bytesize::ByteSize(limits.memory.as_u64() / 4);
                MemoryBudget::new("a quarter of limits.memory", share, Some(memory.clone()))
            });
        let views = config
            .views
            .iter()
            .map(|view| (view.name.clone(), view.sql.clone()));
        Ok(Arc::new(Self {
            catalog: catalog.with(&config.sites)?,
            cluster: Cluster::new(&config.cluster, former.map(|former| &former.cluster))?,
            frontend: Frontend::new(config.relations.clone(), views.collect(), limits.sql())?,
            planner: Planner::default(),
            operators: config.operators.clone(),
            limits: limits.clone(),
            memory,
            temporary_memory,
            registry,
        }))
    }

    /// The memory of one more query.
    pub(crate) fn query_memory(&self) -> Arc<MemoryBudget> {
        let within = Some(Arc::clone(&self.memory));
        MemoryBudget::new("limits.query_memory", self.limits.query_memory, within)
    }

    pub(crate) fn viewer(&self, caller: &Caller) -> Viewer {
        let is_operator = |user: &String| self.operators.contains(user);
        Viewer {
            registry: Arc::clone(&self.registry),
            is_operator: caller.analyst.as_ref().is_some_and(is_operator),
            caller: caller.clone(),
        }
    }

    /// A query that fails before its first row, in a way that may pass, is tried once more, whole.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        query: Query,
        progress: Progress,
    ) -> Result<Answer> {
        let query = Arc::new(query);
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
        let (layers, promised, watched) = (Arc::clone(self), Arc::clone(&header), progress.clone());
        let resumed = async move {
            match batches.next().await {
                Some(Err(error)) if may_pass(&error) => {
                    drop(batches);
                    let (header, batches) = layers.attempt(&query, &watched, true).await?;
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
    pub(crate) async fn bind(
        &self,
        sql: &str,
        parameters: Parameters<'_>,
        caller: &Caller,
        session: &Session,
        refresh: bool,
    ) -> Result<Request> {
        let mut own = session.clone();
        if let Some(user) = &caller.analyst {
            own.settings.user.clone_from(user);
        }
        let statement = &self.frontend.parse(sql, own)?;
        let lookup = Lookup {
            layers: self,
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
            selects_all: statement.selects_all(),
        })
    }
}

/// A site may be back, other workers may be ready, or a table may have appeared or changed since it was described.
fn may_pass(error: &Error) -> bool {
    matches!(
        error.kind,
        ErrorKind::Unavailable | ErrorKind::SchemaChanged | ErrorKind::NotFound
    )
}
