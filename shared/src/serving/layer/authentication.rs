//! Lets a call pass only with a known token or a trusted certificate, and notes whose it is.

use std::net::SocketAddr;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use rustls::pki_types::CertificateDer;
use tower::{Layer, ServiceExt, service_fn};

use super::{Request, Stack, refusal};
use crate::serving::oidc::Issuer;
use crate::serving::tls::ServerTls;
use crate::serving::tokens::{Presented, Tokens};
use crate::serving::{Call, Identity, Peer, Reloading, logs};
use crate::{Error, ErrorKind, Result};

/// With no field, everybody passes, and has no name.
#[derive(Clone, Default)]
pub(in crate::serving) struct Authentication {
    pub(in crate::serving) tokens: Option<Arc<Reloading<Tokens>>>,
    pub(in crate::serving) issuer: Option<Arc<Issuer>>,
    pub(in crate::serving) certificates: Option<Arc<Reloading<ServerTls>>>,
}

impl Authentication {
    pub(in crate::serving) fn takes_tokens(&self) -> bool {
        self.tokens.is_some() || self.issuer.is_some()
    }

    pub(in crate::serving) fn is_required(&self) -> bool {
        self.takes_tokens() || self.certificates.is_some()
    }

    /// Does whatever [`Self::identify`] would have to wait for.
    pub(in crate::serving) async fn prepare_for(&self, token: Option<&Presented>) {
        if let (Some(issuer), Some(presented)) = (&self.issuer, token) {
            issuer.prepare_for(&presented.token).await;
        }
    }

    /// A token comes before a certificate.
    pub(in crate::serving) fn identify(
        &self,
        peer: Option<SocketAddr>,
        token: Option<&Presented>,
        chain: Option<&[CertificateDer<'_>]>,
    ) -> Result<Option<Identity>> {
        let identity = match (token, &self.certificates, chain, self.takes_tokens()) {
            (Some(token), _, _, true) => self.holder(token),
            (_, Some(tls), Some(chain), _) => tls.current().client_name(chain).map(Identity::from),
            (_, Some(_), None, true) => Err(refuse("a token or a client certificate is required")),
            (_, Some(_), None, false) => Err(refuse("a client certificate is required")),
            (_, None, _, true) => Err(refuse("a token is required")),
            (_, None, _, false) => return Ok(None),
        };
        identity
            .map(Some)
            .inspect_err(|error| logs::audit_refusal(peer, None, None, error))
    }

    fn holder(&self, presented: &Presented) -> Result<Identity> {
        let listed = self
            .tokens
            .as_ref()
            .and_then(|tokens| tokens.current().owner(presented).map(String::from));
        match (listed, &self.issuer) {
            (Some(name), _) => Ok(name.into()),
            (None, Some(issuer)) if presented.token.contains('.') => {
                issuer.holder(&presented.token)
            }
            (None, _) => Err(refuse("the token or password is wrong")),
        }
    }
}

fn refuse(cause: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, cause)
}

impl Layer<Stack> for Authentication {
    type Service = Stack;

    fn layer(&self, inner: Stack) -> Stack {
        let authentication = self.clone();
        Stack::new(service_fn(move |mut request: Request| {
            let header = request.headers().get(AUTHORIZATION);
            let token =
                header.map(|header| Presented::parse(header.as_bytes()).unwrap_or_default());
            let peer = request.extensions().get::<Peer>();
            let (peer, chain) =
                peer.map_or((None, None), |peer| (peer.address, peer.chain.clone()));
            let (call, authentication, inner) = (
                Call::new(request.headers()),
                authentication.clone(),
                inner.clone(),
            );
            async move {
                authentication.prepare_for(token.as_ref()).await;
                match authentication.identify(peer, token.as_ref(), chain.as_deref()) {
                    Ok(identity) => {
                        request.extensions_mut().insert(Call {
                            identity,
                            peer,
                            ..call
                        });
                        inner.oneshot(request).await
                    }
                    Err(error) => Ok(refusal(error)),
                }
            }
        }))
    }
}
