//! The agent of a site: it fronts one custodian's database or files, and enforces their policy.
//!
//! A stream arrives at the `service`, which finds the caller's rule in the `policy`. Each request
//! becomes a `query`: a pipeline that reads from a snapshot of the `source`, and does all exact work
//! itself through `evaluate`. Meanwhile `statistics` samples the tables for the planner.
//!
//! This library exists for the two binaries. The stable interfaces are the protos, the flags and
//! the config files.

mod catalog;
mod commands;
mod compute;
mod config;
mod evaluate;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod memory;
mod policy;
mod query;
mod service;
mod source;
mod statistics;

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Duration;

use geofed_shared::memory::MemoryTracker;
use geofed_shared::protocol::v1::site_service_server::{SERVICE_NAME, SiteServiceServer};
use geofed_shared::protocol::{FILE_DESCRIPTOR_SET, MAX_MESSAGE_BYTES};
use geofed_shared::serving::{Admission, Gate, Reloading, Services};
use geofed_shared::{Error, Result};
use tonic::service::Routes;

use crate::catalog::CatalogCache;
pub use crate::commands::{AuditCommand, CheckCommand, IndexCommand, InitCommand};
pub use crate::config::Config;
use crate::config::Limits;
use crate::memory::Budget;
use crate::policy::Policy;
use crate::policy::quota::Ledger;
use crate::service::{Occupancy, Tickets};
use crate::source::Source;
pub use crate::source::files::{names_a_file, read_file};
use crate::statistics::Sampler;

pub const DEFAULT_PORT: u16 = 7471;

#[derive(Clone)]
pub struct Agent(Arc<Site>);

/// All that outlives a query.
struct Site {
    source: Arc<dyn Source>,
    catalog: CatalogCache,
    sampler: Arc<Sampler>,
    policy: Reloading<Policy>,
    occupancy: Occupancy,
    tickets: Tickets,
    ledger: Arc<Ledger>,
    limits: Limits,
    memory: Arc<Budget>,
    tracker: Arc<MemoryTracker>,
}

impl Agent {
    /// An agent with no policy, for the database at a URL or the file at a path.
    pub async fn open(source: &str) -> Result<Self> {
        Self::with_policy(source, None).await
    }

    pub async fn with_policy(source: &str, policy: Option<PathBuf>) -> Result<Self> {
        Self::new(&Config {
            source: Some(source.into()),
            policy,
            ..Config::default()
        })
        .await
    }

    /// A database server is not contacted until it is needed.
    pub async fn new(config: &Config) -> Result<Self> {
        let policy = Reloading::new(
            config.policy.iter().cloned().collect(),
            |texts| match texts {
                [text] => Policy::parse(text).inspect(|policy| {
                    policy
                        .warnings()
                        .for_each(|warning| tracing::warn!("{warning}"))
                }),
                _ => Ok(Policy::open()),
            },
        )?;
        let beside_policy = config
            .policy
            .as_ref()
            .map(|file| file.with_extension("quotas"));
        let ledger = Arc::new(Ledger::new(
            config
                .quota_file
                .clone()
                .or(beside_policy)
                .unwrap_or_default(),
        ));
        if policy.current().has_quota() {
            ledger.open()?;
        }
        let source = source::open(&config.location()?, &config.tables).await?;
        let memory = Budget::new("limits.memory", config.limits.memory);
        let site = Arc::new(Site {
            catalog: CatalogCache::new(Arc::clone(&source)),
            sampler: Arc::new(Sampler::new(Arc::clone(&source), Arc::clone(&memory))),
            source,
            policy,
            occupancy: Occupancy::default(),
            tickets: Tickets::default(),
            ledger,
            limits: config.limits,
            memory,
            tracker: MemoryTracker::of_server(config.limits.memory),
        });
        if config.policy.is_some() {
            tokio::spawn(watch_policy(Arc::downgrade(&site)));
        }
        Ok(Self(site))
    }

    /// Reads the source's catalog, and logs what it holds. A file with nothing to serve is an error.
    pub async fn check(&self, is_file: bool) -> Result<()> {
        let catalog = self.0.catalog.fresh().await?;
        if let (true, [], [(_, reason)]) = (is_file, &catalog.tables[..], &catalog.unreadable[..]) {
            return Err(Error::bad_data(reason));
        }
        for (table, reason) in &catalog.unreadable {
            tracing::warn!(%table, reason, "cannot be served");
        }
        tracing::info!(tables = catalog.tables.len(), "source opened");
        Ok(())
    }

    pub fn services(self) -> Services {
        let Limits {
            concurrent_queries,
            queued_queries,
            queue_timeout,
            ..
        } = self.0.limits;
        Services {
            routes: Routes::new(
                SiteServiceServer::new(self).max_decoding_message_size(MAX_MESSAGE_BYTES),
            ),
            names: &[SERVICE_NAME],
            descriptors: FILE_DESCRIPTOR_SET,
            gate: Some(Gate::new(Admission {
                methods: &["/geofed.v1.SiteService/Session"],
                concurrent: concurrent_queries,
                per_user: concurrent_queries,
                queued: queued_queries,
                queue_timeout,
            })),
        }
    }
}

/// A faulty edit then shows in the log and the metrics, also while no query comes.
async fn watch_policy(site: Weak<Site>) {
    while site.upgrade().map(|site| site.policy.current()).is_some() {
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
}
