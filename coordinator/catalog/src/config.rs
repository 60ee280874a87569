//! A `[sites.NAME]` table: where the site is, and how the coordinator proves itself there.

use std::path::{Path, PathBuf};
use std::time::Duration;

use geofed_shared::serving::Credentials;
use geofed_shared::{Error, Result};
use serde::Deserialize;

/// Shorter finds a dead link sooner; longer forgives a congested one.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Not `Debug`, since a URL can hold a password.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SiteConfig {
    url: Option<String>,
    url_env: Option<String>,
    tls_ca: Option<PathBuf>,
    tls_certificate: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    token_file: Option<PathBuf>,
    token_env: Option<String>,
    #[serde(with = "humantime_serde")]
    keepalive: Option<Duration>,
    /// The link is taken to be a wide-area one, and never measured. Only the demo sets it.
    #[serde(skip)]
    pub assume_slow_link: bool,
}

pub enum Location {
    Agent {
        urls: Vec<String>,
        credentials: Credentials,
        keepalive: Duration,
    },
    /// A database or a file, for which the coordinator embeds an agent.
    Source(String),
}

impl SiteConfig {
    pub fn set_url(&mut self, url: &str) {
        (self.url, self.url_env) = (Some(url.to_owned()), None);
    }

    /// Makes relative paths start at `folder`, where the config file is.
    pub fn anchor(&mut self, folder: &Path) {
        let files = [
            &mut self.tls_ca,
            &mut self.tls_certificate,
            &mut self.tls_key,
            &mut self.token_file,
        ];
        for path in files.into_iter().flatten() {
            *path = folder.join(&path);
        }
        if let Some(path) = self
            .url
            .as_mut()
            .filter(|url| !url.is_empty() && !url.contains(':'))
        {
            *path = folder.join(&path).to_string_lossy().into_owned();
        }
    }

    pub fn location(&self) -> Result<Location> {
        let url = match (&self.url, &self.url_env) {
            (Some(url), None) if !url.is_empty() => url.clone(),
            (None, Some(name)) => std::env::var(name)
                .map_err(|_| Error::invalid(format_args!("the variable {name} holds no URL")))?,
            (Some(_), Some(_)) => return Err(Error::invalid("give url or url_env, not both")),
            _ => return Err(Error::invalid("its URL is missing")),
        };
        let credentials = Credentials {
            tls_ca: self.tls_ca.clone(),
            tls_certificate: self.tls_certificate.clone(),
            tls_key: self.tls_key.clone(),
            token_file: self.token_file.clone(),
            token_env: self.token_env.clone(),
        };
        let is_http = url.starts_with("http://") || url.starts_with("https://");
        if is_http && !geofed_agent::names_a_file(&url) {
            let urls = url.split(',').map(|url| url.trim().to_owned()).collect();
            let keepalive = self.keepalive.unwrap_or(KEEPALIVE);
            if keepalive.is_zero() {
                return Err(Error::invalid("keepalive must be above 0"));
            }
            return Ok(Location::Agent {
                urls,
                credentials,
                keepalive,
            });
        }
        if credentials != Credentials::default() {
            return Err(Error::invalid(
                "TLS and token keys are for an agent's URL; a database takes its own in its URL",
            ));
        }
        Ok(Location::Source(url))
    }
}
