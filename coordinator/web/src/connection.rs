//! One client's connection, with the server's TLS and its drain.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use axum::Router;
use geofed_shared::serving::Access;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tower::ServiceExt;

/// An extension of every request.
#[derive(Clone)]
pub(crate) struct Client {
    pub(crate) access: Access,
    pub(crate) address: Option<SocketAddr>,
    pub(crate) chain: Option<Arc<[CertificateDer<'static>]>>,
}

pub(crate) async fn converse(socket: TcpStream, access: Access, router: Router) {
    let mut client = Client {
        access,
        address: socket.peer_addr().ok(),
        chain: None,
    };
    if !client.access.has_tls() {
        return answer(socket, client, router).await;
    }
    let encrypted = tokio::select! {
        encrypted = client.access.encrypt(socket, &["http/1.1"]) => encrypted,
        () = client.access.draining() => None,
    };
    if let Some(socket) = encrypted {
        client.chain = socket.get_ref().1.peer_certificates().map(Arc::from);
        answer(socket, client, router).await;
    }
}

/// A client that hangs up drops the answer to its request, which cancels its query.
async fn answer(socket: impl AsyncRead + AsyncWrite + Unpin, client: Client, router: Router) {
    let access = client.access.clone();
    let service = router.map_request(move |mut request: http::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(client.clone());
        request
    });
    // With a timer, a connection that sends no request for 30 s is closed.
    let mut connection = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(service))
    );
    tokio::select! {
        _ = connection.as_mut() => return,
        () = access.draining() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
