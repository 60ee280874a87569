//! TLS to a database server, at the levels that PostgreSQL's and MySQL's own clients offer.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use geofed_shared::serving::{certificates, crypto_provider, private_key, read_text};
use geofed_shared::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TlsMode {
    Disable,
    /// Encrypt if the server can.
    #[default]
    Prefer,
    /// Encrypt, whoever the server is.
    Require,
    VerifyAuthority,
    /// Check the host's name as well.
    VerifyFull,
}

impl TlsMode {
    pub(super) fn parse(word: &str) -> Result<Self> {
        Ok(match word.to_ascii_lowercase().replace('_', "-").as_str() {
            "disable" | "disabled" => Self::Disable,
            "allow" | "prefer" | "preferred" => Self::Prefer,
            "require" | "required" => Self::Require,
            "verify-ca" => Self::VerifyAuthority,
            "verify-full" | "verify-identity" => Self::VerifyFull,
            _ => {
                return Err(Error::invalid(
                    "sslmode is one of disable, prefer, require, verify-ca and verify-full",
                ));
            }
        })
    }
}

/// The files are PEM, and are read at each login.
#[derive(Debug, Default)]
pub(super) struct Tls {
    pub mode: TlsMode,
    /// `None` for the system's.
    pub authority: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl Tls {
    /// Whom to trust. Empty if the mode checks nothing.
    pub(super) fn authorities(&self) -> Result<Vec<CertificateDer<'static>>> {
        match &self.authority {
            _ if self.mode < TlsMode::VerifyAuthority => Ok(Vec::new()),
            Some(path) => read_pem(path, certificates),
            None => Ok(rustls_native_certs::load_native_certs().certs),
        }
    }

    pub(super) fn client_config(&self) -> Result<ClientConfig> {
        let provider = crypto_provider();
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities()?);
        let verifier = Verifier {
            mode: self.mode,
            roots,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(Error::internal)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let (Some(certificate), Some(key)) = (&self.certificate, &self.key) else {
            return Ok(builder.with_no_client_auth());
        };
        builder
            .with_client_auth_cert(
                read_pem(certificate, certificates)?,
                read_pem(key, private_key)?,
            )
            .map_err(Error::invalid)
    }
}

fn read_pem<T>(path: &Path, parse: fn(&str) -> Result<T>) -> Result<T> {
    parse(&read_text(path)?).map_err(|error| error.context(path.display()))
}

/// rustls's own checks, as far as the mode asks for them.
#[derive(Debug)]
struct Verifier {
    mode: TlsMode,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.mode >= TlsMode::VerifyAuthority {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                self.algorithms.all,
            )?;
            if self.mode == TlsMode::VerifyFull {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
