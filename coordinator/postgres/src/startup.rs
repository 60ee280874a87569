//! From a new socket to a session: TLS, the client's identity, and its first settings.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use geofed_shared::serving::{Access, Identity, Presented};
use geofed_shared::{Error, ErrorKind, Result, SqlState};
use geofed_system::{DATABASE, Settings};
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::startup::{
    Authentication, BackendKeyData, GssEncRequest, NegotiateProtocolVersion, SecretKey, SslRequest,
    Startup,
};
use rustls::pki_types::CertificateDer;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::connection::Connection;
use crate::wire::{Inbox, Outbox};
use crate::{Registration, Server, violation};

const TIMEOUT: Duration = Duration::from_secs(30);

/// A client that is silent this long is probed, so that a lost one gives up its place.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// The first byte of a TLS handshake, with which a client may also begin.
const HANDSHAKE: u8 = 0x16;

/// What a client has shown. It is checked anew for each statement, so that a token can be withdrawn.
pub(crate) struct Credentials {
    pub(crate) access: Access,
    peer: Option<SocketAddr>,
    token: Option<Presented>,
    chain: Option<Vec<CertificateDer<'static>>>,
}

impl Credentials {
    pub(crate) fn identity(&self) -> Result<Option<Identity>> {
        self.access
            .identify(self.peer, self.token.as_ref(), self.chain.as_deref())
    }
}

struct Stranger {
    inbox: Inbox,
    outbox: Outbox,
    credentials: Credentials,
    is_encrypted: bool,
}

pub(crate) async fn converse(socket: TcpStream, access: Access, server: Arc<Server>) {
    let _ = SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    let greeting = async {
        let peer = socket.peer_addr().ok();
        let mut stranger = negotiate(socket, access.clone()).await?;
        stranger.credentials.peer = peer;
        match stranger.greet(&server).await {
            Ok(greeted) => Some((stranger, greeted?)),
            Err(error) => {
                stranger.outbox.part(&error).await;
                None
            }
        }
    };
    let greeted = tokio::select! {
        greeted = tokio::time::timeout(TIMEOUT, greeting) => greeted.ok().flatten(),
        () = access.draining() => None,
    };
    if let Some((
        Stranger {
            inbox,
            outbox,
            credentials,
            ..
        },
        (registration, settings),
    )) = greeted
    {
        Connection::new(outbox, credentials, registration, settings)
            .serve(inbox)
            .await;
    }
}

/// Reads no byte ahead, so that nothing which was sent in the clear can pass for a part of the encrypted stream.
async fn negotiate(mut socket: TcpStream, access: Access) -> Option<Stranger> {
    let mut first = [0; 8];
    while socket.peek(&mut first[..1]).await.ok()? == 1 && first[0] != HANDSHAKE {
        socket.read_exact(&mut first).await.ok()?;
        if SslRequest::is_ssl_request_packet(&first) && access.has_tls() {
            socket.write_all(b"S").await.ok()?;
            break;
        } else if SslRequest::is_ssl_request_packet(&first)
            || GssEncRequest::is_gss_enc_request_packet(&first)
        {
            socket.write_all(b"N").await.ok()?;
        } else {
            let (reading, writing) = socket.into_split();
            return Some(Stranger::new(
                std::io::Cursor::new(first).chain(reading),
                writing,
                access,
            ));
        }
    }
    let socket = access.encrypt(socket, &["postgresql"]).await?;
    let chain = socket.get_ref().1.peer_certificates().map(<[_]>::to_vec);
    let (reading, writing) = tokio::io::split(socket);
    let mut stranger = Stranger::new(reading, writing, access);
    (stranger.credentials.chain, stranger.is_encrypted) = (chain, true);
    Some(stranger)
}

impl Stranger {
    fn new(
        reading: impl AsyncRead + Send + Unpin + 'static,
        writing: impl AsyncWrite + Send + Unpin + 'static,
        access: Access,
    ) -> Self {
        Self {
            inbox: Inbox::new(reading),
            outbox: Outbox::new(writing),
            credentials: Credentials {
                access,
                peer: None,
                token: None,
                chain: None,
            },
            is_encrypted: false,
        }
    }

    /// `None` if the client wants no session.
    async fn greet(&mut self, server: &Arc<Server>) -> Result<Option<(Registration, Settings)>> {
        let Startup {
            mut parameters,
            protocol_number_minor,
            ..
        } = match self.inbox.next().await? {
            Some(Frontend::Startup(startup)) => startup,
            Some(Frontend::CancelRequest(request)) => {
                request
                    .secret_key
                    .as_i32()
                    .inspect(|secret| server.cancel(request.pid, *secret));
                return Ok(None);
            }
            _ => return Ok(None),
        };
        let extensions: Vec<_> = parameters
            .extract_if(.., |name, _| name.starts_with("_pq_."))
            .map(|(name, _)| name)
            .collect();
        if protocol_number_minor > 0 || !extensions.is_empty() {
            self.outbox.send(NegotiateProtocolVersion::new(
                Startup::PROTOCOL_VERSION_3_0,
                extensions,
            ))?;
        }
        let user = parameters
            .remove("user")
            .ok_or_else(|| violation("the startup message names no user"))?;
        let Some(user) = self.authenticate(user).await? else {
            return Ok(None);
        };
        if let Some(name) = parameters
            .remove("database")
            .filter(|name| name != DATABASE)
        {
            return Err(SqlState::INVALID_CATALOG_NAME.error(format!(
                "database \"{name}\" does not exist; the only one is {DATABASE}"
            )));
        }
        let (registration, mut settings) = (server.register()?, first_settings(parameters)?);
        (settings.user, settings.process) = (user, registration.process);
        self.outbox.send(Authentication::Ok)?;
        self.outbox.send(BackendKeyData::new(
            registration.process,
            SecretKey::I32(registration.secret),
        ))?;
        self.inbox.most_bytes = server.engine.limits().request_bytes();
        Ok(Some((registration, settings)))
    }

    /// The session's user. `None` if the client leaves, as psql does to ask for the password.
    async fn authenticate(&mut self, user: String) -> Result<Option<String>> {
        let Credentials {
            access,
            token,
            chain,
            ..
        } = &mut self.credentials;
        if access.has_tls() && !self.is_encrypted {
            return Err(Error::new(
                ErrorKind::Unauthenticated,
                "this server takes only TLS; connect with sslmode=verify-full",
            ));
        } else if access.takes_tokens() && chain.is_none() {
            self.outbox.send(Authentication::CleartextPassword)?;
            self.outbox.flush().await?;
            let Some(Frontend::PasswordMessageFamily(message)) = self.inbox.next().await? else {
                return Ok(None);
            };
            *token = Some(Presented {
                user: Some(user.clone()),
                token: message.into_password().map_err(violation)?.password,
            });
        }
        access.prepare_for(token.as_ref()).await;
        Ok(Some(
            self.credentials
                .identity()?
                .map_or(user, |identity| identity.name),
        ))
    }
}

fn first_settings(mut parameters: BTreeMap<String, String>) -> Result<Settings> {
    // The client is told that its text is UTF-8, whatever it would have preferred.
    parameters.remove("client_encoding");
    if parameters
        .remove("replication")
        .is_some_and(|value| geofed_shared::types::text::boolean(&value) != Some(false))
    {
        return Err(Error::unsupported("there is no replication"));
    }
    let (options, mut settings) = (
        parameters
            .remove("options")
            .unwrap_or_default()
            .replace("\\ ", "\0"),
        Settings::default(),
    );
    for option in options.split_whitespace().filter(|word| *word != "-c") {
        let assignment = option
            .trim_start_matches("-c")
            .trim_start_matches("--")
            .split_once('=');
        let (name, value) = assignment.ok_or_else(|| {
            Error::invalid(format!(
                "the option {option} is not of the form -c name=value"
            ))
        })?;
        settings.set(&name.replace('-', "_"), &value.replace('\0', " "))?;
    }
    parameters
        .iter()
        .try_for_each(|(name, value)| settings.set(name, value))?;
    Ok(settings)
}
