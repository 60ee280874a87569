//! Turns PEM text into the TLS settings of a server or a client, and a certificate into a name.

use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use x509_parser::extensions::GeneralName;

use crate::{Error, ErrorKind, Result};

pub(super) struct ServerTls {
    pub(super) config: Arc<ServerConfig>,
    clients: Option<Arc<dyn ClientCertVerifier>>,
}

impl ServerTls {
    pub(super) fn new(certificate: &str, key: &str, client_ca: Option<&str>) -> Result<Self> {
        // A client without a certificate gets as far as the authentication layer, which takes a
        // token instead or says what is missing.
        let verifier = |pem| {
            WebPkiClientVerifier::builder_with_provider(roots(pem)?.into(), crypto_provider())
                .allow_unauthenticated()
                .build()
                .map_err(Error::invalid)
        };
        let clients = client_ca.map(verifier).transpose()?;
        let mut config = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .with_client_cert_verifier(
                clients
                    .clone()
                    .unwrap_or_else(WebPkiClientVerifier::no_client_auth),
            )
            .with_single_cert(certificates(certificate)?, private_key(key)?)
            .map_err(mismatch)?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self {
            config: Arc::new(config),
            clients,
        })
    }

    /// Checks the chain again, because a connection can outlive its certificate and its CA.
    pub(super) fn client_name(&self, chain: &[CertificateDer<'_>]) -> Result<String> {
        let refuse = |cause: String| Error::new(ErrorKind::Unauthenticated, cause);
        let (Some(clients), [own, intermediates @ ..]) = (&self.clients, chain) else {
            return Err(refuse("no client certificate".into()));
        };
        clients
            .verify_client_cert(own, intermediates, UnixTime::now())
            .map_err(|cause| refuse(cause.to_string()))?;
        subject(own).ok_or_else(|| refuse("the client certificate names nobody".into()))
    }
}

/// The common name, or else the first alternative name.
fn subject(certificate: &CertificateDer<'_>) -> Option<String> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    if let Some(name) = parsed.subject().iter_common_name().next() {
        return name.as_str().ok().map(str::to_owned);
    }
    let alternatives = parsed.subject_alternative_name().ok()??;
    alternatives
        .value
        .general_names
        .iter()
        .find_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) | GeneralName::RFC822Name(name) => {
                Some((*name).to_owned())
            }
            _ => None,
        })
}

/// Trusts `ca`, or else the system's authorities. `own` is a certificate and its key.
pub(super) fn client_config(ca: Option<&str>, own: Option<(&str, &str)>) -> Result<ClientConfig> {
    let trusted = match ca {
        Some(pem) => roots(pem)?,
        None => {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            store
        }
    };
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .map_err(Error::internal)?
        .with_root_certificates(trusted);
    let mut config = match own {
        Some((certificate, key)) => builder
            .with_client_auth_cert(certificates(certificate)?, private_key(key)?)
            .map_err(mismatch)?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

/// The cryptography of every TLS connection.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn mismatch(cause: rustls::Error) -> Error {
    Error::invalid(format_args!(
        "the key does not fit the certificate: {cause}"
    ))
}

pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| Error::invalid("expected a certificate in PEM form"))
}

/// The parser's own error is dropped, since it can quote the key.
pub fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .map_err(|_| Error::invalid("expected an unencrypted private key in PEM form"))
}

fn roots(pem: &str) -> Result<RootCertStore> {
    let mut store = RootCertStore::empty();
    for certificate in certificates(pem)? {
        store.add(certificate).map_err(Error::invalid)?;
    }
    Ok(store)
}
