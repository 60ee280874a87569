//! The client's end: a gRPC channel that balances over the replicas of one server.
//!
//! Tonic's own channel fails a call that it gave to a replica which has just gone away. This one
//! gets the unsent call back and offers it to the next, so a rolling restart loses nothing.

mod connection;
mod credentials;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::{self, BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt};
use http::header::AUTHORIZATION;
use http::uri::Scheme;
use http::{HeaderValue, Request, Response, Uri};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use rustls::ClientConfig;
use tonic::Status;
use tonic::body::Body;

use super::{Reloading, STREAM_WINDOW};
use crate::{Error, Result};
use connection::{Connection, Endpoint, Tuning};
pub use credentials::Credentials;

/// A connection, or the attempt at one, which all callers share.
type Dial = Shared<BoxFuture<'static, Result<Connection>>>;

#[derive(Clone)]
pub struct Remote {
    replicas: Arc<Replicas>,
    /// The one replica that gets all calls, if they are not balanced.
    only: Option<(Endpoint, SocketAddr)>,
}

struct Replicas {
    endpoints: Vec<Endpoint>,
    tls: Option<Reloading<Arc<ClientConfig>>>,
    authorization: Option<Reloading<HeaderValue>>,
    tuning: Tuning,
    dials: Mutex<BTreeMap<SocketAddr, Dial>>,
    turn: AtomicUsize,
}

impl Remote {
    /// Each address of each URL's host is a replica. Nothing connects before it is needed.
    /// A link that is silent for `keepalive` is pinged, and given up after as long again.
    pub fn new(urls: &[String], credentials: &Credentials, keepalive: Duration) -> Result<Self> {
        Self::with_window(urls, credentials, keepalive, STREAM_WINDOW)
    }

    /// The same, where each response may run `window` bytes ahead of its reader.
    pub fn with_window(
        urls: &[String],
        credentials: &Credentials,
        keepalive: Duration,
        window: u32,
    ) -> Result<Self> {
        let endpoints = urls
            .iter()
            .map(|url| Endpoint::parse(url))
            .collect::<Result<Vec<_>>>()?;
        let encrypted = endpoints
            .iter()
            .filter(|at| at.scheme == Scheme::HTTPS)
            .count();
        if encrypted < endpoints.len() && (encrypted > 0 || credentials.uses_tls()) {
            return Err(Error::invalid(
                "with TLS, every URL must begin with https://",
            ));
        }
        let replicas = Arc::new(Replicas {
            endpoints,
            tls: (encrypted > 0).then(|| credentials.tls()).transpose()?,
            authorization: credentials.authorization()?,
            tuning: Tuning { keepalive, window },
            dials: Mutex::default(),
            turn: AtomicUsize::new(0),
        });
        Ok(Self {
            replicas,
            only: None,
        })
    }

    /// Looks the replicas up, and gives the address of each with a channel to it alone.
    pub async fn each(&self) -> Result<Vec<(SocketAddr, Self)>> {
        let (found, _) = self.replicas.look_up().await?;
        let each = found.into_iter();
        Ok(each
            .map(|(address, endpoint)| (address, self.only(Some(endpoint), address)))
            .collect())
    }

    /// A channel to one address of the first URL's host.
    #[must_use]
    pub fn at(&self, address: SocketAddr) -> Self {
        self.only(self.replicas.endpoints.first(), address)
    }

    fn only(&self, endpoint: Option<&Endpoint>, address: SocketAddr) -> Self {
        Self {
            replicas: Arc::clone(&self.replicas),
            only: endpoint.map(|endpoint| (endpoint.clone(), address)),
        }
    }

    /// Looks the replicas up, and dials each that has no connection. It returns once any one is
    /// connected, and sends nothing if all are.
    pub async fn connect(&self) -> Result<()> {
        self.replicas.connect().await.map(drop)
    }

    /// The replicas that are connected now.
    pub fn connected(&self) -> Vec<SocketAddr> {
        let dials = self.replicas.dials.lock();
        dials
            .iter()
            .filter(|(_, dial)| open(dial).is_some())
            .map(|(address, _)| *address)
            .collect()
    }
}

fn open(dial: &Dial) -> Option<&Connection> {
    dial.peek()?
        .as_ref()
        .ok()
        .filter(|connection| !connection.sender.is_closed())
}

fn is_usable(dial: &Dial) -> bool {
    dial.peek().is_none() || open(dial).is_some()
}

impl Replicas {
    /// Gives the replicas that it has found, and whether some name could not be looked up.
    async fn look_up(&self) -> Result<(BTreeMap<SocketAddr, &Endpoint>, bool)> {
        let lookups = future::join_all(self.endpoints.iter().map(Endpoint::resolve)).await;
        let mut failure = None;
        let mut wanted = BTreeMap::new();
        for (endpoint, lookup) in self.endpoints.iter().zip(lookups) {
            match lookup {
                Ok(addresses) => wanted.extend(addresses.into_iter().map(|at| (at, endpoint))),
                Err(error) => failure = Some(error),
            }
        }
        if wanted.is_empty() {
            return Err(failure.unwrap_or_else(|| Error::unavailable("no address to connect to")));
        }
        Ok((wanted, failure.is_some()))
    }

    async fn connect(&self) -> Result<Connection> {
        let (wanted, is_partial) = self.look_up().await?;
        let attempts: Vec<Dial> = {
            let mut dials = self.dials.lock();
            // A name server's hiccup is no reason to leave a replica that works.
            dials.retain(|address, dial| {
                (is_partial || wanted.contains_key(address)) && is_usable(dial)
            });
            for (address, endpoint) in wanted {
                dials
                    .entry(address)
                    .or_insert_with(|| self.dial(endpoint, address));
            }
            dials.values().cloned().collect()
        };
        Ok(future::select_ok(attempts).await?.0)
    }

    fn connect_to(&self, endpoint: &Endpoint, address: SocketAddr) -> Dial {
        let mut dials = self.dials.lock();
        dials.retain(|_, dial| is_usable(dial));
        let dial = dials.entry(address);
        dial.or_insert_with(|| self.dial(endpoint, address)).clone()
    }

    fn dial(&self, endpoint: &Endpoint, address: SocketAddr) -> Dial {
        let tls = self.tls.as_ref().map(|tls| Arc::clone(&*tls.current()));
        let dial = endpoint
            .clone()
            .connect(address, tls, self.tuning)
            .boxed()
            .shared();
        // It must go on when its caller has settled for a faster replica.
        tokio::spawn(dial.clone());
        dial
    }

    fn next_open(&self) -> Option<Connection> {
        let dials = self.dials.lock();
        let open: Vec<_> = dials.values().filter_map(open).collect();
        let turn = self
            .turn
            .fetch_add(1, Ordering::Relaxed)
            .checked_rem(open.len())?;
        Some(open[turn].clone())
    }
}

impl Remote {
    async fn connection(&self) -> Result<Connection> {
        match &self.only {
            Some((endpoint, address)) => self.replicas.connect_to(endpoint, *address).await,
            None => match self.replicas.next_open() {
                Some(connection) => Ok(connection),
                None => self.replicas.connect().await,
            },
        }
    }

    async fn send(self, mut request: Request<Body>) -> Result<Response<Body>> {
        if let Some(authorization) = &self.replicas.authorization {
            request
                .headers_mut()
                .insert(AUTHORIZATION, (*authorization.current()).clone());
        }
        // Every known connection may have gone stale, and a fresh one deserves a try after them.
        let mut spare_tries = self.replicas.dials.lock().len() + 1;
        loop {
            let Connection {
                endpoint,
                mut sender,
            } = self.connection().await?;
            let mut uri = request.uri().clone().into_parts();
            (uri.scheme, uri.authority) = (
                Some(endpoint.scheme.clone()),
                Some(endpoint.authority.clone()),
            );
            *request.uri_mut() = Uri::from_parts(uri).map_err(Error::internal)?;
            match sender.try_send_request(request).await {
                Ok(response) => {
                    let lost = move |cause| Status::from(endpoint.explain(&cause));
                    return Ok(response.map(|body| Body::new(body.map_err(lost))));
                }
                Err(mut failure) => match failure.take_message() {
                    Some(unsent) if spare_tries > 0 => {
                        (request, spare_tries) = (unsent, spare_tries - 1)
                    }
                    _ => {
                        let mut error = endpoint.explain(&failure.into_error());
                        if endpoint.scheme == Scheme::HTTP && error.message.contains("frame") {
                            error.message = format!(
                                "{} does not speak plain gRPC; try https://",
                                endpoint.authority
                            );
                        }
                        return Err(error);
                    }
                },
            }
        }
    }
}

impl tower::Service<Request<Body>> for Remote {
    type Response = Response<Body>;
    type Error = Status;
    type Future = BoxFuture<'static, Result<Response<Body>, Status>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Status>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        self.clone().send(request).map_err(Status::from).boxed()
    }
}
