//! Takes a caller and the text of a request, and gives a stream of rows and what they cost. It knows
//! no protocol.
//!
//! `running` admits the query, holds it to its deadline, and keeps its entry in the `registry`. The SQL
//! layer parses the text, and `tables` looks up what it names. Each `attempt` binds, plans and executes it.
//! `profile` tells what each of its steps cost. `changes` runs the statements that fill a session's temporary tables.

mod attempt;
mod changes;
pub mod column;
pub mod config;
mod layers;
mod listings;
mod output;
mod pieces;
pub mod profile;
mod registry;
mod running;
mod subqueries;
mod tables;
mod thread;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use futures::stream::BoxStream;
use geofed_catalog::{Caller, Catalog};
use geofed_cluster::Cluster;
use geofed_cluster::worker::{Host, Resources};
use geofed_executor::{Shares, Sites, StepLog};
use geofed_planner::settings::Settings;
use geofed_shared::memory::MemoryTracker;
use geofed_shared::protocol::SiteName;
use geofed_shared::protocol::client::Traffic;
use geofed_shared::serving::Call;
use geofed_shared::types::Type;
use geofed_shared::{Error, Result};
use geofed_sql::{Parameter, Session, Typing, quoted};
use geofed_system::Database;
use itertools::Itertools;
use parking_lot::Mutex;

pub use self::changes::{Changed, STAGED};
use self::config::{Config, Limits};
use self::layers::Layers;
pub use self::output::{client_schema, field};
pub use self::registry::{Report, Viewer};
use self::running::Gates;
pub use self::running::Purpose;

#[derive(Clone)]
pub struct Engine(Arc<State>);

struct State {
    layers: Mutex<Arc<Layers>>,
    limits: Limits,
    gates: Gates,
    tracker: Arc<MemoryTracker>,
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
pub struct Progress(Arc<Mutex<Moved>>);

#[derive(Default)]
struct Moved {
    sites: Option<Arc<Sites>>,
    /// Those that have begun to run, in their order.
    plans: Vec<LogicalPlan>,
    steps: Arc<StepLog>,
    shares: Arc<Shares>,
    notes: Vec<String>,
}

impl Progress {
    pub fn sites(&self) -> Vec<(SiteName, Traffic)> {
        let metrics = self.0.lock().sites.as_ref().map(|sites| sites.metrics());
        let metrics = metrics.into_iter().flatten();
        metrics
            .map(|(site, metrics)| (site, metrics.traffic))
            .collect()
    }

    /// Why it has pulled a large table, once all its rows are out.
    pub fn notes(&self) -> Vec<String> {
        self.0.lock().notes.clone()
    }
}

impl Engine {
    /// Contacts no site.
    pub fn new(config: &Config) -> Result<Self> {
        // It fails only if an earlier engine has set it.
        let _ = datafusion::common::runtime::set_join_set_tracer(&thread::Inherit);
        Ok(Self(Arc::new(State {
            layers: Layers::new(config, None)?.into(),
            limits: config.limits.clone(),
            gates: Gates::new(&config.limits),
            tracker: MemoryTracker::of_server(config.limits.memory),
        })))
    }

    /// Later queries get all of `config` but its limits. After an error nothing has changed.
    pub fn reload(&self, config: &Config) -> Result<()> {
        let former = self.layers();
        let layers = Layers::new(config, Some(&former))?;
        for (name, sql) in layers.frontend.views() {
            if former.frontend.views().get(name) != Some(sql) {
                let sql = format!("SELECT * FROM {}", quoted(name));
                layers.frontend.parse(&sql, Session::default())?;
            }
        }
        if config.limits != self.0.limits {
            tracing::warn!("the changed limits apply after a restart");
        }
        *self.0.layers.lock() = layers;
        Ok(())
    }

    fn layers(&self) -> Arc<Layers> {
        self.0.layers.lock().clone()
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.layers().catalog.clone()
    }

    pub fn limits(&self) -> &Limits {
        &self.0.limits
    }

    pub fn views(&self) -> Vec<String> {
        self.layers().frontend.views().keys().cloned().collect()
    }

    /// The columns of a view, as this caller would get them.
    pub async fn describe_view(&self, name: &str, caller: &Caller) -> Result<Arc<Header>> {
        let (sql, session) = (
            format!("SELECT * FROM {}", quoted(name)),
            Session::default(),
        );
        self.describe(&sql, &[], caller, &session, Purpose::Browsing)
            .await
    }

    /// The names of the spatial relations that every session has.
    pub fn relations(&self) -> Result<Vec<String>> {
        let vocabulary = self.layers().frontend.vocabulary(&Session::default())?;
        Ok(vocabulary
            .listing()
            .into_iter()
            .map(|own| own.name)
            .collect())
    }

    /// The client of a call, under a new query id.
    pub fn caller(&self, call: Call) -> Caller {
        let latest = std::time::Instant::now().checked_add(self.limits().query_timeout);
        Caller {
            deadline: call.deadline.into_iter().chain(latest).min(),
            traceparent: call.traceparent,
            ..Caller::of(call.identity)
        }
    }

    pub fn viewer(&self, caller: &Caller) -> Viewer {
        self.layers().viewer(caller)
    }

    /// Fails if a setting of the optimizer or a relation of the session is faulty.
    pub fn check(&self, session: &Session) -> Result<()> {
        Settings::new(&session.settings.of_optimizer(), 1)?;
        self.layers().frontend.vocabulary(session).map(drop)
    }
}

impl Host for Engine {
    fn cluster(&self) -> Arc<Cluster> {
        Arc::clone(&self.layers().cluster)
    }

    fn resources(&self) -> Resources {
        let layers = self.layers();
        Resources {
            catalog: Arc::clone(&layers.catalog),
            cluster: Arc::clone(&layers.cluster),
            state: layers.frontend.state().clone(),
            memory: layers.query_memory(),
            interrupt: self.interrupt(None),
        }
    }
}
