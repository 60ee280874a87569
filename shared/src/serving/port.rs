//! A further port of a server, for a protocol other than gRPC. It has the same TLS, identities and drain.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::server::TlsStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::layer::Authentication;
use super::tls::ServerTls;
use super::{Identity, Presented, Provider, Reloading, listener};
use crate::Result;

/// What all the ports of a server have in common.
#[derive(Clone, Default)]
pub struct Access {
    pub(super) tls: Option<Arc<Reloading<ServerTls>>>,
    pub(super) authentication: Authentication,
    pub(super) draining: CancellationToken,
    pub(super) connections: TaskTracker,
}

pub struct Port {
    pub(super) listener: TcpListener,
    pub(super) access: Access,
}

impl Port {
    pub fn number(&self) -> u16 {
        self.listener
            .local_addr()
            .map_or(0, |address| address.port())
    }

    /// Gives each connection a task of its own, until the server drains. The drain waits for those tasks.
    pub fn serve<F>(self, converse: impl Fn(TcpStream, Access) -> F + Send + 'static)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Self { listener, access } = self;
        tokio::spawn(async move {
            while let Some(socket) = access
                .draining
                .run_until_cancelled(listener::accept(&listener))
                .await
            {
                access.connections.spawn(converse(socket, access.clone()));
            }
        });
    }
}

impl Access {
    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// `protocols` are the names that a client may ask for by ALPN. `None` if the handshake fails.
    pub async fn encrypt(
        &self,
        socket: TcpStream,
        protocols: &[&str],
    ) -> Option<TlsStream<TcpStream>> {
        let mut config = rustls::ServerConfig::clone(&self.tls.as_ref()?.current().config);
        config.alpn_protocols = protocols
            .iter()
            .map(|name| name.as_bytes().to_vec())
            .collect();
        listener::shake_hands(socket, Arc::new(config).into()).await
    }

    pub fn takes_tokens(&self) -> bool {
        self.authentication.takes_tokens()
    }

    /// The issuer of the access tokens that it takes, if there is one.
    pub async fn provider(&self) -> Option<Provider> {
        Some(self.authentication.issuer.as_ref()?.provider().await)
    }

    /// Comes before a token is first identified, since it may need a key of its issuer's.
    pub async fn prepare_for(&self, token: Option<&Presented>) {
        self.authentication.prepare_for(token).await;
    }

    /// Who the caller is, unless the server lets everybody in.
    pub fn identify(
        &self,
        peer: Option<SocketAddr>,
        token: Option<&Presented>,
        chain: Option<&[CertificateDer<'_>]>,
    ) -> Result<Option<Identity>> {
        self.authentication.identify(peer, token, chain)
    }

    /// Ends when the server begins to drain.
    pub async fn draining(&self) {
        self.draining.cancelled().await;
    }
}
