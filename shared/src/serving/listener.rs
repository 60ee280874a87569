//! Accepts connections, and shakes hands with each apart, so that a slow client holds up nobody.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt, stream};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::peer::Accepted;
use super::reload::Reloading;
use super::tls::ServerTls;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long to rest when the process is out of file descriptors, rather than spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            // With Nagle's algorithm a small reply waits 40 ms for a delayed acknowledgement.
            Ok((socket, _)) if socket.set_nodelay(true).is_ok() => return socket,
            Ok(_) => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

pub(super) fn plain(listener: TcpListener) -> impl Stream<Item = io::Result<Accepted<TcpStream>>> {
    stream::unfold(listener, async |listener| {
        Some((accept(&listener).await, listener))
    })
    .map(|socket| Ok(Accepted::new(socket.peer_addr().ok(), socket, None)))
}

pub(super) fn encrypted(
    listener: TcpListener,
    tls: Arc<Reloading<ServerTls>>,
) -> impl Stream<Item = io::Result<Accepted<TlsStream<TcpStream>>>> {
    stream::unfold(
        (listener, tls, JoinSet::new()),
        async |(listener, tls, mut handshakes)| {
            loop {
                tokio::select! {
                    socket = accept(&listener) => {
                        handshakes.spawn(shake_hands(socket, tls.current().config.clone().into()));
                    }
                    Some(done) = handshakes.join_next() => {
                        if let Ok(Some(socket)) = done {
                            let chain = socket.get_ref().1.peer_certificates().map(Arc::from);
                            let accepted = Accepted::new(socket.get_ref().0.peer_addr().ok(), socket, chain);
                            return Some((Ok(accepted), (listener, tls, handshakes)));
                        }
                    }
                }
            }
        },
    )
}

pub(super) async fn shake_hands(
    socket: TcpStream,
    acceptor: TlsAcceptor,
) -> Option<TlsStream<TcpStream>> {
    let peer = socket.peer_addr().ok()?;
    let handshake =
        tokio::time::timeout(HANDSHAKE_TIMEOUT, acceptor.accept(socket).into_fallible());
    match handshake.await.ok()? {
        Ok(socket) => Some(socket),
        // A load balancer's probe connects and hangs up.
        Err((error, _)) if error.kind() == io::ErrorKind::UnexpectedEof => None,
        Err((error, mut socket)) => {
            tracing::warn!(%peer, %error, "TLS handshake failed");
            // Closing with unread data sends a reset, which can overtake the alert that says why.
            let mut nowhere = tokio::io::sink();
            let _ = tokio::io::AsyncWriteExt::shutdown(&mut socket).await;
            let _ = tokio::time::timeout(
                HANDSHAKE_TIMEOUT,
                tokio::io::copy(&mut socket, &mut nowhere),
            )
            .await;
            None
        }
    }
}
