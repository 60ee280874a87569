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

use super::Reloading;
use crate::{Error, Result};
use connection::{Connection, Endpoint};
pub use credentials::Credentials;

/// A connection, or the attempt at one, which all callers share.
type Dial = Shared<BoxFuture<'static, Result<Connection>>>;

#[derive(Clone)]
pub struct Remote(Arc<Replicas>);

struct Replicas {
    endpoints: Vec<Endpoint>,
    tls: Option<Reloading<Arc<ClientConfig>>>,
    authorization: Option<Reloading<HeaderValue>>,
    keepalive: Duration,
    dials: Mutex<BTreeMap<SocketAddr, Dial>>,
    turn: AtomicUsize,
}

impl Remote {
    /// Each address of each URL's host is a replica. Nothing connects before it is needed.
    /// A link that is silent for `keepalive` is pinged, and given up after as long again.
    pub fn new(urls: &[String], credentials: &Credentials, keepalive: Duration) -> Result<Self> {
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
        Ok(Self(Arc::new(Replicas {
            endpoints,
            tls: (encrypted > 0).then(|| credentials.tls()).transpose()?,
            authorization: credentials.authorization()?,
            keepalive,
            dials: Mutex::default(),
            turn: AtomicUsize::new(0),
        })))
    }

    /// Looks the replicas up, and dials each that has no connection. It returns once any one is
    /// connected, and sends nothing if all are.
    pub async fn connect(&self) -> Result<()> {
        self.0.connect().await.map(drop)
    }

    /// The replicas that are connected now.
    pub fn connected(&self) -> Vec<SocketAddr> {
        let dials = self.0.dials.lock();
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

impl Replicas {
    async fn connect(&self) -> Result<Connection> {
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
        let attempts: Vec<Dial> = {
            let mut dials = self.dials.lock();
            // A name server's hiccup is no reason to leave a replica that works.
            dials.retain(|address, dial| {
                (failure.is_some() || wanted.contains_key(address))
                    && (dial.peek().is_none() || open(dial).is_some())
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

    fn dial(&self, endpoint: &Endpoint, address: SocketAddr) -> Dial {
        let tls = self.tls.as_ref().map(|tls| Arc::clone(&*tls.current()));
        let dial = endpoint
            .clone()
            .connect(address, tls, self.keepalive)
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

    async fn send(self: Arc<Self>, mut request: Request<Body>) -> Result<Response<Body>> {
        if let Some(authorization) = &self.authorization {
            request
                .headers_mut()
                .insert(AUTHORIZATION, (*authorization.current()).clone());
        }
        // Every known connection may have gone stale, and a fresh one deserves a try after them.
        let mut spare_tries = self.dials.lock().len() + 1;
        loop {
            let Connection {
                endpoint,
                mut sender,
            } = match self.next_open() {
                Some(connection) => connection,
                None => self.connect().await?,
            };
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
        self.0.clone().send(request).map_err(Status::from).boxed()
    }
}
