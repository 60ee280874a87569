//! Asks the server to stop a statement, and waits for it to hang up, as libpq does.
//!
//! The client library hangs up first. PgBouncer then drops the request, and version 1.18 aborts.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::TryFutureExt;
use futures::future::MapOk;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_postgres::config::Host;
use tokio_postgres::tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres::{CancelToken, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

const DEFAULT_PORT: u16 = 5432;

pub(super) struct Canceller {
    pub token: CancelToken,
    pub config: Config,
    pub tls: MakeRustlsConnect,
}

impl Canceller {
    /// Of several hosts, only the session's own knows the token. A request that cannot be sent is
    /// no error, since the caller repeats it like one that was lost.
    pub(super) async fn send(&self) {
        let (hosts, addresses, ports) = (
            self.config.get_hosts(),
            self.config.get_hostaddrs(),
            self.config.get_ports(),
        );
        let requests = (0..hosts.len().max(addresses.len())).map(async |position| {
            let port = ports
                .get(position)
                .or(ports.first())
                .copied()
                .unwrap_or(DEFAULT_PORT);
            let address = addresses.get(position).map(ToString::to_string);
            let name = match hosts.get(position) {
                Some(Host::Tcp(name)) => name,
                #[cfg(unix)]
                Some(Host::Unix(folder)) if address.is_none() => {
                    let socket =
                        tokio::net::UnixStream::connect(folder.join(format!(".s.PGSQL.{port}")))
                            .await
                            .ok()?;
                    return self.send_over(socket, "localhost").await;
                }
                _ => address.as_ref()?,
            };
            let socket = TcpStream::connect((address.as_ref().unwrap_or(name).as_str(), port))
                .await
                .ok()?;
            self.send_over(socket, name).await
        });
        futures::future::join_all(requests).await;
    }

    async fn send_over<S: AsyncRead + AsyncWrite + Unpin + Send + 'static>(
        &self,
        socket: S,
        host: &str,
    ) -> Option<()> {
        let tls =
            MakeTlsConnect::<Lingering<S>>::make_tls_connect(&mut self.tls.clone(), host).ok()?;
        self.token
            .cancel_query_raw(Lingering(socket), Lingering(tls))
            .await
            .ok()
    }
}

/// A stream that shuts down by waiting for its peer to, or a connector that makes such streams.
struct Lingering<T>(T);

impl<S: AsyncRead + Unpin> AsyncRead for Lingering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Lingering<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        // The server sends nothing, so any outcome means that it has done.
        drop(ready!(self.poll_read(context, &mut ReadBuf::new(&mut [0]))));
        Poll::Ready(Ok(()))
    }
}

impl<S: TlsStream + Unpin> TlsStream for Lingering<S> {
    fn channel_binding(&self) -> ChannelBinding {
        self.0.channel_binding()
    }
}

impl<S, T: TlsConnect<S>> TlsConnect<S> for Lingering<T> {
    type Stream = Lingering<T::Stream>;
    type Error = T::Error;
    type Future = MapOk<T::Future, fn(T::Stream) -> Self::Stream>;

    fn connect(self, stream: S) -> Self::Future {
        self.0.connect(stream).map_ok(Lingering)
    }
}
