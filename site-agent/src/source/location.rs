//! A database server's URL, and the parameters in it that geofed reads itself.

use std::path::{Path, PathBuf};

use geofed_shared::serving::read_text;
use geofed_shared::{Error, Result};
use percent_encoding::percent_decode_str;

use super::tls::{Tls, TlsMode};

pub(super) struct Location {
    /// With only the parameters that are the client library's.
    pub url: String,
    pub tls: Tls,
    password_file: Option<PathBuf>,
    password_variable: &'static str,
}

impl Location {
    /// TLS is set in the words of either PostgreSQL or MySQL, whichever the server is.
    pub(super) fn parse(url: &str, password_variable: &'static str) -> Result<Self> {
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let (mut tls, mut mode, mut password_file, mut kept) =
            (Tls::default(), None, None, Vec::new());
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let value = percent_decode_str(value).decode_utf8_lossy();
            let path = Some(PathBuf::from(value.as_ref()));
            match key {
                "sslmode" | "ssl-mode" => mode = Some(TlsMode::parse(&value)?),
                "sslrootcert" | "ssl-ca" => {
                    tls.authority = path.filter(|path| path != Path::new("system"))
                }
                "sslcert" | "ssl-cert" => tls.certificate = path,
                "sslkey" | "ssl-key" => tls.key = path,
                "password_file" => password_file = path,
                _ => kept.push(parameter),
            }
        }
        if tls.certificate.is_some() != tls.key.is_some() {
            return Err(Error::invalid(
                "a client certificate needs both sslcert and sslkey",
            ));
        }
        // Whoever names an authority means it to be used.
        tls.mode = match (
            mode,
            query.contains("sslrootcert=") || query.contains("ssl-ca="),
        ) {
            (None, true) => TlsMode::VerifyFull,
            (Some(TlsMode::Require), true) => TlsMode::VerifyAuthority,
            (mode, _) => mode.unwrap_or_default(),
        };
        let url = if kept.is_empty() {
            base.into()
        } else {
            format!("{base}?{}", kept.join("&"))
        };
        Ok(Self {
            url,
            tls,
            password_file,
            password_variable,
        })
    }

    pub(super) fn is_local(&self) -> bool {
        let url = url::Url::parse(&self.url)
            .ok()
            .filter(|url| !url.query_pairs().any(|(key, _)| key.starts_with("host")));
        url.is_some_and(|url| matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")))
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
        "the source's URL is malformed or has an unknown parameter: write \
         {scheme}://user:password@host:port/database, and percent-encode any of @ : / ? # % in a password"
    ))
}
