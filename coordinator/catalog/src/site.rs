//! The coordinator's handle on one site: an agent's replicas over the network, or an agent that it
//! embeds. Both speak the same protocol, so nothing above this module can tell them apart.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use futures::future::select_ok;
use geofed_shared::protocol::client::Session;
use geofed_shared::protocol::{Description, LIBRARY, Link, Opening, SHARE, SiteName};
use geofed_shared::serving::Remote;
use geofed_shared::{Error, Result};
use parking_lot::Mutex;

use crate::embedded::Embedded;
use crate::{Caller, Location, SiteConfig, link};

/// What a query asks of its streams.
#[derive(Clone, Copy, Default)]
pub struct StreamOptions {
    /// The agent reports the SQL that it runs.
    pub report_statements: bool,
    /// How many bytes a reply may run ahead of its reader, if not the protocol's default.
    pub initial_credit: Option<u64>,
}

pub struct Site {
    name: SiteName,
    agent: Agent,
    link: Mutex<Link>,
    measures_link: bool,
    /// The replicas that were connected when the link was measured.
    measured_with: Mutex<Vec<SocketAddr>>,
    /// As its latest description says.
    has_library: AtomicBool,
}

enum Agent {
    Remote(Remote),
    Embedded(Embedded),
}

impl Site {
    /// Checks the config, and connects to nothing yet.
    pub fn new(name: SiteName, config: &SiteConfig) -> Result<Self> {
        let located = config.location().and_then(|location| match location {
            Location::Agent {
                urls,
                credentials,
                keepalive,
            } => Ok((
                Agent::Remote(Remote::new(&urls, &credentials, keepalive)?),
                Link::ASSUMED,
            )),
            Location::Source(url) => Ok((Agent::Embedded(Embedded::new(url)), Link::IN_PROCESS)),
        });
        let (agent, link) = located.map_err(|error| name.blame(error))?;
        Ok(Self {
            name,
            agent,
            link: Mutex::new(link),
            measures_link: !config.assume_slow_link,
            measured_with: Mutex::default(),
            has_library: AtomicBool::default(),
        })
    }

    pub fn name(&self) -> &SiteName {
        &self.name
    }

    pub fn link(&self) -> Link {
        *self.link.lock()
    }

    /// How many replicas are connected; `None` for an embedded agent.
    pub fn replicas(&self) -> Option<usize> {
        match &self.agent {
            Agent::Remote(remote) => Some(remote.connected().len()),
            Agent::Embedded(_) => None,
        }
    }

    pub(crate) fn note(&self, description: &Description) {
        let has_library = description.abilities.iter().any(|own| own == LIBRARY);
        self.has_library.store(has_library, Relaxed);
    }

    /// Opens a query's stream on the next replica. It costs no round trip of its own.
    pub fn open(&self, caller: &Caller, options: StreamOptions) -> Session {
        let opening = self.opening(caller, options);
        match &self.agent {
            Agent::Remote(remote) => Session::open(remote.clone(), opening),
            Agent::Embedded(embedded) => Session::open(embedded.clone(), opening),
        }
    }

    /// Opens a worker's stream, which joins the coordinator's. Of several replicas, it finds the one that
    /// knows the ticket.
    pub async fn join(
        &self,
        caller: &Caller,
        options: StreamOptions,
        ticket: &str,
    ) -> Result<Session> {
        let Agent::Remote(remote) = &self.agent else {
            return Err(Error::invalid(
                "the worker's config must give the URL of its agent",
            ));
        };
        let opening = Opening {
            abilities: vec![SHARE.into()],
            ticket: Some(ticket.into()),
            writes_coordinates_2: true,
            ..self.opening(caller, options)
        };
        let replicas = remote.each().await?;
        let is_sole = replicas.len() == 1;
        let tries = replicas.into_iter().map(|(_, replica)| {
            let session = Session::open(replica, opening.clone());
            Box::pin(async move {
                if !is_sole {
                    session.ping(0).await?;
                }
                Ok::<_, Error>(session)
            })
        });
        Ok(select_ok(tries).await?.0)
    }

    fn opening(&self, caller: &Caller, options: StreamOptions) -> Opening {
        Opening {
            query_id: caller.query_id.clone(),
            analyst: caller.analyst.clone(),
            groups: caller.groups.clone(),
            site: self.name.to_string(),
            report_statements: options.report_statements,
            initial_credit: options.initial_credit,
            bytes_per_second: self.link().bytes_per_second,
            timeout: caller
                .deadline
                .map(|at| at.saturating_duration_since(Instant::now())),
            traceparent: caller.traceparent.clone(),
            reads_coordinates_2: true,
            // Of several replicas, one may still be of the first release.
            writes_coordinates_2: self.has_library.load(Relaxed) && self.replicas() == Some(1),
            ..Opening::default()
        }
    }

    /// Connects to each replica that has appeared. It sends nothing where nothing has changed.
    pub async fn connect(&self) -> Result<()> {
        match &self.agent {
            Agent::Remote(remote) => remote.connect().await,
            Agent::Embedded(_) => Ok(()),
        }
    }

    /// Measures the link, unless that was done with a replica which is still connected.
    pub async fn measure_link(&self, caller: &Caller) -> Result<()> {
        let (Agent::Remote(remote), true) = (&self.agent, self.measures_link) else {
            return Ok(());
        };
        if remote.connected().is_empty() {
            remote.connect().await?;
        }
        {
            // Noted beforehand, so that queries which arrive together do not all measure.
            let (connected, mut measured_with) = (remote.connected(), self.measured_with.lock());
            if connected
                .iter()
                .any(|replica| measured_with.contains(replica))
            {
                return Ok(());
            }
            *measured_with = connected;
        }
        let measured = link::measure(&self.open(caller, StreamOptions::default())).await;
        let link = measured.inspect_err(|_| self.measured_with.lock().clear())?;
        tracing::debug!(site = %self.name, ?link, "measured the link");
        *self.link.lock() = link;
        Ok(())
    }
}
