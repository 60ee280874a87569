//! A server's life: check the options, bind, serve, drain.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::FutureExt;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;
use tonic_health::ServingStatus;

use super::layer::{self, Authentication, Gate};
use super::oidc::Issuer;
use super::tls::ServerTls;
use super::tokens::Tokens;
use super::{
    Access, CONNECTION_WINDOW, FRAME_BYTES, Options, Port, Reloading, STREAM_WINDOW, listener,
    operations,
};
use crate::{Error, Result};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(60);

/// A client that is silent this long is pinged, and after twice as long again it is dropped with
/// its queries. The answer can be stuck behind megabytes on a slow link, so this is patient.
const KEEPALIVE: Duration = Duration::from_secs(20);

/// Calls at once on one connection. Admission, not this, is meant to be the limit.
const STREAMS: u32 = 4096;

/// What a binary serves. Health and reflection are added to it.
pub struct Services {
    pub routes: Routes,
    /// The full names of the services that reflection lists.
    pub names: &'static [&'static str],
    /// An encoded `FileDescriptorSet` that describes them.
    pub descriptors: &'static [u8],
    /// `None` if the services admit their queries themselves.
    pub gate: Option<Gate>,
}

pub struct Server {
    listener: TcpListener,
    access: Access,
    /// Whether it may listen beyond loopback.
    may_face_network: bool,
    drain_timeout: Duration,
    /// How many calls may be reset before they have begun, if not HTTP/2's few.
    early_resets: Option<usize>,
    ready: Arc<AtomicBool>,
    _operations: Option<AbortOnDropHandle<()>>,
}

impl Server {
    /// Binds the ports and prints their addresses. Until [`Server::serve`], callers wait in the
    /// backlog and the process is alive but not ready.
    pub async fn bind(options: &Options, default_port: u16) -> Result<Self> {
        let tls = server_tls(options)?.map(Arc::new);
        let authentication = Authentication {
            tokens: tokens(options)?.map(Arc::new),
            issuer: Issuer::new(&options.oidc)?.map(Arc::new),
            certificates: tls.clone().filter(|_| options.tls_client_ca.is_some()),
        };
        if let Some(issuer) = authentication.issuer.clone() {
            // A wrong URL then shows in the log at once, and not at the first login.
            tokio::spawn(async move { issuer.fetch_keys().await });
        }
        let address = options
            .listen
            .clone()
            .unwrap_or_else(|| format!("127.0.0.1:{default_port}"));
        let may_face_network = tls.is_some() && authentication.is_required() || options.insecure;
        if !may_face_network {
            require_loopback(&address).await?;
        }
        let mut server = Self::plain(bind(&address).await?);
        if let Some(address) = &options.operations_listen {
            let listener = bind(address).await?;
            announce("operations on http", &listener);
            let task = tokio::spawn(operations::serve(listener, server.ready.clone()));
            server._operations = Some(AbortOnDropHandle::new(task));
        }
        announce(
            if tls.is_some() {
                "listening on https"
            } else {
                "listening on http"
            },
            &server.listener,
        );
        let drain_timeout = options.drain_timeout.unwrap_or(DRAIN_TIMEOUT);
        Ok(Self {
            access: Access {
                tls,
                authentication,
                ..Access::default()
            },
            may_face_network,
            drain_timeout,
            ..server
        })
    }

    /// Binds a further port. `label` goes before its address, as in `postgres on postgresql`.
    pub async fn port(&self, address: &str, label: &str) -> Result<Port> {
        if !self.may_face_network {
            require_loopback(address).await?;
        }
        let listener = bind(address).await?;
        announce(label, &listener);
        Ok(self.port_on(listener))
    }

    /// For a server whose clients cancel many calls at once, which it would else take for an attack.
    #[must_use]
    pub fn expecting_resets(self) -> Self {
        Self {
            early_resets: Some(STREAMS as usize),
            ..self
        }
    }

    pub fn has_tls(&self) -> bool {
        self.access.has_tls()
    }

    pub fn port_on(&self, listener: TcpListener) -> Port {
        Port {
            listener,
            access: self.access.clone(),
        }
    }

    /// A server without TLS or authentication, for a listener on loopback.
    pub fn plain(listener: TcpListener) -> Self {
        Self {
            listener,
            access: Access::default(),
            may_face_network: false,
            drain_timeout: DRAIN_TIMEOUT,
            early_resets: None,
            ready: Arc::default(),
            _operations: None,
        }
    }

    /// Serves until `shutdown`, then takes no new call and waits for the running ones.
    pub async fn serve(self, services: Services, shutdown: impl Future<Output = ()>) -> Result<()> {
        let (health, health_service) = tonic_health::server::health_reporter();
        for name in services.names {
            health
                .set_service_status(name, ServingStatus::Serving)
                .await;
        }
        let reflection = || {
            let builder = tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(services.descriptors)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(tonic_health::pb::health_server::SERVICE_NAME);
            services
                .names
                .iter()
                .fold(builder, |builder, name| builder.with_service_name(*name))
        };
        let routes = (services.routes)
            .add_service(health_service)
            .add_service(reflection().build_v1().map_err(Error::internal)?)
            .add_service(reflection().build_v1alpha().map_err(Error::internal)?);
        let Access {
            tls,
            authentication,
            draining,
            connections,
        } = self.access;
        let stack = layer::stack(routes, authentication, services.gate);

        let transport = tonic::transport::Server::builder()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .max_concurrent_streams(STREAMS)
            .http2_max_pending_accept_reset_streams(self.early_resets)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(2 * KEEPALIVE));
        let (drain, draining) = (draining.clone().drop_guard(), draining.cancelled_owned());
        let mut serving = match tls {
            Some(tls) => transport
                .serve_with_incoming_shutdown(
                    stack,
                    listener::encrypted(self.listener, tls),
                    draining,
                )
                .boxed(),
            None => transport
                .serve_with_incoming_shutdown(stack, listener::plain(self.listener), draining)
                .boxed(),
        };

        self.ready.store(true, Ordering::Relaxed);
        tokio::select! {
            ended = &mut serving => return ended.map_err(Error::internal),
            () = shutdown => {}
        }
        self.ready.store(false, Ordering::Relaxed);
        for name in services.names.iter().chain(&[""]) {
            health
                .set_service_status(name, ServingStatus::NotServing)
                .await;
        }
        drop(drain);
        tracing::info!("draining");
        connections.close();
        match tokio::time::timeout(
            self.drain_timeout,
            futures::future::join(serving, connections.wait()),
        )
        .await
        {
            Ok((ended, ())) => ended.map_err(Error::internal),
            Err(_) => {
                tracing::warn!("the drain timed out; the calls that remain are cut off");
                Ok(())
            }
        }
    }
}

/// Ends at SIGTERM or Ctrl-C. It listens from the moment of this call, not from its first poll.
pub fn termination() -> impl Future<Output = ()> + Send + 'static {
    #[cfg(unix)]
    let signals = {
        use tokio::signal::unix::{SignalKind, signal};
        (
            signal(SignalKind::terminate()),
            signal(SignalKind::interrupt()),
        )
    };
    #[cfg(windows)]
    let signals = (
        tokio::signal::windows::ctrl_close(),
        tokio::signal::windows::ctrl_c(),
    );
    async move {
        let (Ok(mut terminate), Ok(mut interrupt)) = signals else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

fn server_tls(options: &Options) -> Result<Option<Reloading<ServerTls>>> {
    let files = [
        &options.tls_certificate,
        &options.tls_key,
        &options.tls_client_ca,
    ];
    let paths: Vec<_> = files.into_iter().flatten().cloned().collect();
    let load = |texts: &[String]| match texts {
        [certificate, key, ca @ ..] => {
            ServerTls::new(certificate, key, ca.first().map(String::as_str))
        }
        _ => Err(Error::invalid("TLS needs a certificate and its key")),
    };
    (!paths.is_empty())
        .then(|| Reloading::new(paths, load))
        .transpose()
}

fn tokens(options: &Options) -> Result<Option<Reloading<Tokens>>> {
    const VARIABLE: &str = "GEOFED_TOKENS";
    match (&options.tokens, std::env::var_os(VARIABLE)) {
        (Some(path), _) => {
            Reloading::new(vec![path.clone()], |texts| Tokens::parse(&texts.concat())).map(Some)
        }
        (None, Some(lines)) => {
            let load = move |_: &[String]| Tokens::parse(&lines.to_string_lossy());
            Reloading::new(Vec::new(), load)
                .map(Some)
                .map_err(|error| error.context(VARIABLE))
        }
        (None, None) => Ok(None),
    }
}

async fn require_loopback(address: &str) -> Result<()> {
    let found = tokio::net::lookup_host(address).await;
    if found
        .map_err(|cause| cannot_listen(address, cause))?
        .all(|at| at.ip().is_loopback())
    {
        return Ok(());
    }
    Err(Error::invalid(format_args!(
        "{address} is open to the network, so it needs TLS (--tls-certificate and --tls-key) and \
         authentication (--tokens, --oidc-issuer or --tls-client-ca). To let anybody read the data, pass --insecure"
    )))
}

async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .map_err(|cause| cannot_listen(address, cause))
}

fn cannot_listen(address: &str, cause: std::io::Error) -> Error {
    let hint = match cause.kind() {
        std::io::ErrorKind::InvalidInput => "; write it as HOST:PORT",
        _ => "",
    };
    Error::invalid(format_args!("cannot listen on {address}: {cause}{hint}"))
}

/// On standard output, where a script that asked for port 0 can read it.
fn announce(what: &str, listener: &TcpListener) {
    if let Ok(address) = listener.local_addr() {
        let _ = writeln!(std::io::stdout(), "{what}://{address}");
    }
}
