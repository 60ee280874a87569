//! Finds the workers, and keeps track of which are ready.
//!
//! A worker's URL is the configured one with its address as the fragment, as in
//! `https://workers:7490/#10.0.0.5:7490`. So whoever is given it knows which name its certificate must have.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use datafusion_distributed::GetWorkerInfoRequest;
use futures::future::join_all;
use geofed_shared::serving::{Remote, metrics};
use geofed_shared::{Error, Result};
use parking_lot::Mutex;
use prometheus_client::metrics::gauge::Gauge;
use url::Url;

use crate::{ClusterConfig, channel, fault};

/// How soon a worker that has come or gone is noticed.
const ROUND: Duration = Duration::from_secs(1);

/// A worker that takes longer to answer gets no new task.
const PATIENCE: Duration = Duration::from_secs(3);

/// The bytes that one partition may run ahead of its reader. It fills 10 Gbit/s at a round trip of under a
/// millisecond, and a query may read hundreds of partitions.
pub(crate) const WINDOW: u32 = 1 << 20;

static READY: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register("workers_ready", "Workers that take tasks", Gauge::default())
});

pub struct Cluster {
    pub(crate) config: ClusterConfig,
    /// By their configured URLs.
    remotes: Mutex<HashMap<Url, Remote>>,
    /// What the last round found. `None` until the cluster is watched.
    states: Mutex<Option<States>>,
}

/// By the name of each worker, or of a URL that leads to none.
type States = BTreeMap<String, Result<Url>>;

/// The address by which users know a worker.
pub(crate) fn name(worker: &Url) -> &str {
    worker.fragment().unwrap_or(worker.as_str())
}

impl Cluster {
    /// Checks the config, and contacts nobody. The `former` cluster stays if its config is the same.
    pub fn new(config: &ClusterConfig, former: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        if let Some(former) = former.filter(|former| former.config == *config) {
            return Ok(Arc::clone(former));
        }
        if config.keepalive.is_zero() {
            return Err(Error::invalid("cluster.keepalive must be above 0"));
        }
        let cluster = Self {
            config: config.clone(),
            remotes: Mutex::default(),
            states: Mutex::default(),
        };
        for url in &config.workers {
            cluster
                .remote(url)
                .map_err(|error| error.context("workers"))?;
        }
        Ok(cluster.into())
    }

    fn remote(&self, url: &str) -> Result<(Url, Remote)> {
        let known = Url::parse(url).ok().and_then(|url| {
            let remote = self.remotes.lock().get(&url)?.clone();
            Some((url, remote))
        });
        if let Some(known) = known {
            return Ok(known);
        }
        let (credentials, keepalive) = (self.config.credentials(), self.config.keepalive);
        let remote = Remote::with_window(&[url.to_owned()], &credentials, keepalive, WINDOW)?;
        let url = Url::parse(url).map_err(Error::invalid)?;
        self.remotes.lock().insert(url.clone(), remote.clone());
        Ok((url, remote))
    }

    pub(crate) fn channel(&self, worker: &Url) -> Result<Remote> {
        let (address, mut configured) = (name(worker).parse(), worker.clone());
        configured.set_fragment(None);
        let (_, remote) = self.remote(configured.as_str())?;
        Ok(remote.at(address.map_err(Error::invalid)?))
    }

    pub fn ready(&self) -> Vec<Url> {
        let states = self.states.lock();
        let states = states.iter().flat_map(States::values);
        states.flatten().cloned().collect()
    }

    /// Looks the workers up, and tries a call to each. Errors name their worker.
    pub async fn survey(&self) -> States {
        let of_url = async |configured: &String| {
            let found = async {
                let (url, remote) = self.remote(configured)?;
                Ok::<_, Error>((url, remote.each().await?))
            };
            let (url, workers) = match found.await {
                Ok(found) => found,
                Err(error) => return vec![(configured.clone(), Err(error.context("workers")))],
            };
            let ask = |(address, remote)| {
                let mut worker = url.clone();
                worker.set_fragment(Some(&format!("{address}")));
                async move { (name(&worker).to_owned(), greet(worker, remote).await) }
            };
            join_all(workers.into_iter().map(ask)).await
        };
        let all: Vec<_> = self.config.workers.iter().map(of_url).collect();
        join_all(all).await.into_iter().flatten().collect()
    }

    /// Finds the workers now, and from then on each second, while the cluster is in use.
    pub async fn watch(self: &Arc<Self>) {
        {
            let mut states = self.states.lock();
            if states.is_some() {
                return;
            }
            *states = Some(States::new());
        }
        self.refresh().await;
        if !self.config.workers.is_empty() {
            tokio::spawn(keep_fresh(Arc::downgrade(self)));
        }
    }

    /// Does nothing unless the cluster is watched.
    pub async fn refresh(&self) {
        if self.states.lock().is_none() {
            return;
        }
        let now = self.survey().await;
        let mut states = self.states.lock();
        let before = states.get_or_insert_default();
        for (worker, state) in &now {
            match (before.get(worker).map(Result::is_ok), state) {
                (None | Some(false), Ok(_)) => tracing::info!(worker, "the worker is ready"),
                (None | Some(true), Err(error)) => tracing::warn!(%error, "the worker is down"),
                _ => {}
            }
        }
        READY.set(now.values().flatten().count() as i64);
        *before = now;
    }
}

async fn keep_fresh(cluster: Weak<Cluster>) {
    loop {
        tokio::time::sleep(ROUND).await;
        match cluster.upgrade() {
            Some(cluster) => cluster.refresh().await,
            None => return,
        }
    }
}

async fn greet(worker: Url, remote: Remote) -> Result<Url> {
    let mut client = channel::client(remote);
    let asked = tokio::time::timeout(PATIENCE, client.get_worker_info(GetWorkerInfoRequest {}));
    match asked.await {
        Ok(Ok(_)) => Ok(worker),
        Ok(Err(error)) => Err(fault::unpack(&error, &worker)),
        Err(_) => {
            let silent = Error::unavailable(format_args!("no answer in {PATIENCE:?}"));
            Err(fault::blame(&worker, silent))
        }
    }
}
