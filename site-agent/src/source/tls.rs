//! TLS to a database server, at the levels that PostgreSQL's and MySQL's own clients offer.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use geofed_shared::serving::{certificates, crypto_provider, decode_text, private_key};
use geofed_shared::{Error, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use super::certificate;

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
        let (mut roots, authorities) = (RootCertStore::empty(), self.authorities()?);
        roots.add_parsable_certificates(authorities.clone());
        let verifier = Verifier {
            mode: self.mode,
            roots,
            own_roots: Some(authorities).filter(|_| self.authority.is_some()),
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
    parse(&pem_text(path)?).map_err(|error| error.context(path.display()))
}

/// MySQL ends the files that it makes with a NUL.
pub(super) fn pem_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).map_err(Error::invalid);
    let text = bytes.and_then(|bytes| decode_text(bytes.strip_suffix(b"\n\0").unwrap_or(&bytes)));
    text.map_err(|error| error.context(path.display()))
}

/// rustls's own checks, as far as the mode asks for them.
#[derive(Debug)]
struct Verifier {
    mode: TlsMode,
    roots: RootCertStore,
    /// Those of a file. Under them the certificates that psql accepts pass too.
    own_roots: Option<Vec<CertificateDer<'static>>>,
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
        let parsed = || ParsedCertificate::try_from(certificate);
        let unless = |passes: bool, outcome: Result<(), _>| if passes { Ok(()) } else { outcome };
        let own_roots = self.own_roots.as_deref();
        if self.mode >= TlsMode::VerifyAuthority {
            let all = self.algorithms.all;
            unless(
                own_roots.is_some_and(|roots| certificate::is_vouched_for(certificate, roots, now)),
                parsed().and_then(|own| {
                    verify_server_cert_signed_by_trust_anchor(
                        &own,
                        &self.roots,
                        intermediates,
                        now,
                        all,
                    )
                }),
            )?;
        }
        if self.mode == TlsMode::VerifyFull {
            let misnamed = |_| CertificateError::NotValidForName.into();
            unless(
                own_roots.is_some() && certificate::names(certificate, name),
                parsed()
                    .map_err(misnamed)
                    .and_then(|own| verify_server_name(&own, name)),
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    /// rustls would read the key from the certificate, and refuse one of version 1.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let parsed = certificate::parse(certificate).ok_or(CertificateError::BadEncoding)?;
        let key = &parsed.public_key().subject_public_key.data;
        let of_scheme = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|own| {
            own.verify_signature(key, message, signed.signature())
                .is_ok()
        }) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let parsed = certificate::parse(certificate).ok_or(CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(
            message,
            &parsed.public_key().raw.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
