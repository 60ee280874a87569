//! One HTTP/2 connection to one replica, with errors that say which step failed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::uri::{Authority, Scheme};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::body::Body;
use url::{Host, Url};

use crate::serving::{CONNECTION_WINDOW, FRAME_BYTES, without_passwords};
use crate::{Error, ErrorKind, Result};

/// For finding a name, and again for connecting: time for two lost packets.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub(super) struct Tuning {
    pub(super) keepalive: Duration,
    pub(super) window: u32,
}

#[derive(Clone)]
pub(super) struct Endpoint {
    pub(super) scheme: Scheme,
    pub(super) authority: Authority,
    host: String,
    port: u16,
}

impl Endpoint {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let parsed = || {
            let url = Url::parse(text).ok()?;
            let scheme = match url.scheme() {
                "http" | "grpc" => Scheme::HTTP,
                "https" | "grpc+tls" => Scheme::HTTPS,
                _ => return None,
            };
            let (host, port) = (url.host()?, url.port_or_known_default()?);
            let authority = format!("{host}:{port}").parse().ok()?;
            let host = match host {
                Host::Ipv6(address) => address.to_string(),
                other => other.to_string(),
            };
            let bare =
                url.username().is_empty() && url.password().is_none() && url.query().is_none();
            (bare && url.path().len() <= 1).then_some(Self {
                scheme,
                authority,
                host,
                port,
            })
        };
        parsed().ok_or_else(|| {
            let text = without_passwords(text);
            Error::invalid(format_args!(
                "{text} is not of the form http://HOST:PORT or https://HOST:PORT"
            ))
        })
    }

    pub(super) async fn resolve(&self) -> Result<Vec<SocketAddr>> {
        let lookup = tokio::net::lookup_host((self.host.as_str(), self.port));
        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, lookup).await {
            Ok(Ok(addresses)) => return Ok(addresses.collect()),
            Ok(Err(cause)) => cause.to_string(),
            Err(_) => "the name server is silent".to_owned(),
        };
        Err(Error::unavailable(format_args!(
            "cannot find the host {}: {cause}",
            self.host
        )))
    }

    pub(super) async fn connect(
        self,
        address: SocketAddr,
        tls: Option<Arc<ClientConfig>>,
        tuning: Tuning,
    ) -> Result<Connection> {
        let unreachable = |cause: &dyn std::fmt::Display| {
            Error::unavailable(format_args!(
                "cannot connect to {}: {cause}",
                self.authority
            ))
        };
        let connecting = async {
            let socket = TcpStream::connect(address)
                .await
                .map_err(|cause| unreachable(&cause))?;
            socket
                .set_nodelay(true)
                .map_err(|cause| unreachable(&cause))?;
            let Some(tls) = tls else {
                return self.speak_http2(socket, tuning).await;
            };
            let name = ServerName::try_from(self.host.clone()).map_err(Error::invalid)?;
            let socket = TlsConnector::from(tls).connect(name, socket).await;
            self.speak_http2(socket.map_err(|cause| self.explain(&cause))?, tuning)
                .await
        };
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await;
        connected.unwrap_or_else(|_| {
            Err(unreachable(&format_args!(
                "no answer in {CONNECT_TIMEOUT:?}"
            )))
        })
    }

    async fn speak_http2<S>(&self, socket: S, tuning: Tuning) -> Result<Connection>
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let (sender, driver) = Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .initial_stream_window_size(tuning.window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .keep_alive_interval(tuning.keepalive)
            .keep_alive_timeout(tuning.keepalive)
            .keep_alive_while_idle(true)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|cause| self.explain(&cause))?;
        tokio::spawn(driver);
        Ok(Connection {
            endpoint: self.clone(),
            sender,
        })
    }

    /// The innermost cause is the telling one. TLS errors reach us only as its text.
    pub(super) fn explain(&self, error: &(dyn std::error::Error + 'static)) -> Error {
        let chain = std::iter::successors(Some(error), |error| error.source());
        let causes: Vec<String> = chain.map(ToString::to_string).collect();
        let (at, cause) = (&self.authority, causes.last().map_or("", String::as_str));
        let mentions = |words| causes.iter().any(|cause| cause.contains(words));
        let untrusted = |message: String| Error::new(ErrorKind::Unauthenticated, message);
        if mentions("CaUsedAsEndEntity") {
            untrusted(format!(
                "TLS: {at} shows an authority's certificate; its own must be made with CA:FALSE"
            ))
        } else if mentions("invalid peer certificate") {
            untrusted(format!(
                "TLS: the certificate of {at} is not trusted: {cause}"
            ))
        } else if mentions("received fatal alert") {
            untrusted(format!("TLS: {at} refused our certificate: {cause}"))
        } else if mentions("corrupt message") {
            Error::unavailable(format_args!("{at} does not speak TLS; try http://"))
        } else if mentions("keep-alive timed out") {
            Error::unavailable(format_args!("the link to {at} has gone silent"))
        } else {
            Error::unavailable(format_args!("lost the connection to {at}: {cause}"))
        }
    }
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) endpoint: Endpoint,
    pub(super) sender: SendRequest<Body>,
}
