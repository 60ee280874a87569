//! Lets a call pass only with a known token or a trusted certificate, and notes whose it is.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use rustls::pki_types::CertificateDer;
use tower::{Layer, ServiceExt, service_fn};

use super::{Request, Stack, refusal};
use crate::serving::tls::ServerTls;
use crate::serving::tokens::{Presented, Tokens};
use crate::serving::{Call, Reloading};
use crate::{Error, ErrorKind, Result};

/// With neither field, everybody passes, and has no name.
#[derive(Clone, Default)]
pub(in crate::serving) struct Authentication {
    pub(in crate::serving) tokens: Option<Arc<Reloading<Tokens>>>,
    pub(in crate::serving) certificates: Option<Arc<Reloading<ServerTls>>>,
}

impl Authentication {
    pub(in crate::serving) fn is_required(&self) -> bool {
        self.tokens.is_some() || self.certificates.is_some()
    }

    /// A token comes before a certificate.
    pub(in crate::serving) fn identify(
        &self,
        token: Option<&Presented>,
        chain: Option<&[CertificateDer<'_>]>,
    ) -> Result<Option<String>> {
        let identity = self.owner(token, chain);
        identity.inspect_err(|error| tracing::warn!(%error, "refused a call"))
    }

    fn owner(
        &self,
        token: Option<&Presented>,
        chain: Option<&[CertificateDer<'_>]>,
    ) -> Result<Option<String>> {
        let refuse = |cause| Error::new(ErrorKind::Unauthenticated, cause);
        if let (Some(tokens), Some(token)) = (&self.tokens, token) {
            let owner = tokens.current().owner(token).map(str::to_owned);
            return owner
                .map(Some)
                .ok_or_else(|| refuse("the token or password is wrong"));
        }
        match (&self.certificates, chain, &self.tokens) {
            (Some(tls), Some(chain), _) => tls.current().client_name(chain).map(Some),
            (Some(_), None, Some(_)) => Err(refuse("a token or a client certificate is required")),
            (Some(_), None, None) => Err(refuse("a client certificate is required")),
            (None, _, Some(_)) => Err(refuse("a token is required")),
            (None, _, None) => Ok(None),
        }
    }
}

impl Layer<Stack> for Authentication {
    type Service = Stack;

    fn layer(&self, inner: Stack) -> Stack {
        let authentication = self.clone();
        Stack::new(service_fn(move |mut request: Request| {
            let header = request.headers().get(AUTHORIZATION);
            let token =
                header.map(|header| Presented::parse(header.as_bytes()).unwrap_or_default());
            let peer = request.extensions().get::<crate::serving::Peer>();
            let identity = authentication
                .identify(token.as_ref(), peer.and_then(|peer| peer.chain.as_deref()));
            let inner = inner.clone();
            async move {
                match identity {
                    Ok(identity) => {
                        let call = Call::new(identity, request.headers());
                        request.extensions_mut().insert(call);
                        inner.oneshot(request).await
                    }
                    Err(error) => Ok(refusal(error)),
                }
            }
        }))
    }
}
