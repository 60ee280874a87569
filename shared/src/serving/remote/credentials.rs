//! Whom a client trusts, and how it proves who it is.

use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderValue;
use rustls::ClientConfig;

use crate::serving::{Reloading, tls};
use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The authorities to trust; the system's by default.
    pub tls_ca: Option<PathBuf>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    /// The name of an environment variable that holds the token.
    pub token_env: Option<String>,
}

impl Credentials {
    pub(super) fn uses_tls(&self) -> bool {
        self.tls_ca.is_some() || self.tls_certificate.is_some() || self.tls_key.is_some()
    }

    pub(super) fn tls(&self) -> Result<Reloading<Arc<ClientConfig>>> {
        if self.tls_certificate.is_some() != self.tls_key.is_some() {
            return Err(Error::invalid(
                "a client certificate and its key go together",
            ));
        }
        let files = [&self.tls_ca, &self.tls_certificate, &self.tls_key];
        let has_ca = self.tls_ca.is_some();
        Reloading::new(
            files.into_iter().flatten().cloned().collect(),
            move |texts| {
                let mut texts = texts.iter().map(String::as_str);
                let ca = if has_ca { texts.next() } else { None };
                tls::client_config(ca, texts.next().zip(texts.next())).map(Arc::new)
            },
        )
    }

    pub(super) fn authorization(&self) -> Result<Option<Reloading<HeaderValue>>> {
        match (&self.token_file, &self.token_env) {
            (Some(_), Some(_)) => Err(Error::invalid(
                "give the token in a file or in a variable, not both",
            )),
            (Some(path), None) => {
                Reloading::new(vec![path.clone()], |texts| bearer(&texts.concat())).map(Some)
            }
            (None, Some(name)) => {
                let token = std::env::var(name).map_err(|_| {
                    Error::invalid(format_args!("the variable {name} holds no token"))
                })?;
                Reloading::new(Vec::new(), move |_| bearer(&token)).map(Some)
            }
            (None, None) => Ok(None),
        }
    }
}

fn bearer(token: &str) -> Result<HeaderValue> {
    let token = token.trim();
    if token.is_empty() || !token.bytes().all(|b| b.is_ascii_graphic()) {
        return Err(Error::invalid(
            "expected one token, of ASCII characters without spaces",
        ));
    }
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(Error::internal)?;
    header.set_sensitive(true);
    Ok(header)
}
