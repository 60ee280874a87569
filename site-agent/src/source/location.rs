//! A database server's URL, and the parameters in it that geofed reads itself.

use std::path::{Path, PathBuf};

use geofed_shared::serving::read_text;
use geofed_shared::{Error, Result};
use percent_encoding::percent_decode_str;

use super::tls::{Tls, TlsMode};

pub(super) struct Location {
    /// Those that are the client library's.
    pub parameters: Vec<(String, String)>,
    pub tls: Tls,
    password_file: Option<PathBuf>,
    password_variable: &'static str,
}

pub(super) fn query_pairs(query: &str) -> impl Iterator<Item = (String, String)> {
    query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            (
                key.into(),
                percent_decode_str(value).decode_utf8_lossy().into(),
            )
        })
}

impl Location {
    /// TLS is set in the words of either PostgreSQL or MySQL, whichever the server is.
    pub(super) fn new(
        all: impl IntoIterator<Item = (String, String)>,
        password_variable: &'static str,
    ) -> Result<Self> {
        let (mut tls, mut mode, mut password_file) = (Tls::default(), None, None);
        let (mut parameters, mut has_authority) = (Vec::new(), false);
        for (key, value) in all {
            let path = Some(PathBuf::from(&value));
            match key.as_str() {
                "sslmode" | "ssl-mode" => mode = Some(TlsMode::parse(&value)?),
                "sslrootcert" | "ssl-ca" => {
                    has_authority = true;
                    let named = path.filter(|path| path != Path::new("system"));
                    tls.authority = tls.authority.or(named);
                }
                "sslcert" | "ssl-cert" => tls.certificate = tls.certificate.or(path),
                "sslkey" | "ssl-key" => tls.key = tls.key.or(path),
                "password_file" => password_file = path,
                _ => parameters.push((key, value)),
            }
        }
        if tls.certificate.is_some() != tls.key.is_some() {
            return Err(Error::invalid(
                "a client certificate needs both sslcert and sslkey",
            ));
        }
        // Whoever names an authority means it to be used.
        tls.mode = match (mode, has_authority) {
            (None, true) => TlsMode::VerifyFull,
            (Some(TlsMode::Require), true) => TlsMode::VerifyAuthority,
            (mode, _) => mode.unwrap_or_default(),
        };
        Ok(Self {
            parameters,
            tls,
            password_file,
            password_variable,
        })
    }

    /// For a URL that holds none. It is read at each login, so it can be renewed.
    pub(super) fn password(&self) -> Result<Option<String>> {
        match &self.password_file {
            Some(path) => Ok(Some(read_text(path)?.trim_end_matches(['\r', '\n']).into())),
            None => Ok(std::env::var(self.password_variable).ok()),
        }
    }
}

/// Says nothing of the URL, since a misplaced character can put the password in any part of it.
pub(super) fn malformed(scheme: &str) -> Error {
    Error::invalid(format!(
        "the source's URL is malformed: write \
         {scheme}://user:password@host:port/database, and percent-encode any of @ : / ? # % in a password"
    ))
}

/// A `?` in a password would make a parameter of the rest of it, which is then not to be shown.
pub(super) fn unknown(parameter: &str, url: &str) -> Error {
    let (scheme, _) = url.split_once(':').unwrap_or_default();
    match url.split_once('?') {
        Some((_, query)) if query.contains('@') => malformed(scheme),
        _ => Error::invalid(format_args!(
            "the source's URL has the unknown parameter {parameter}"
        )),
    }
}
