//! The `[cluster]` table: how a coordinator and its workers prove themselves to a worker.

use std::path::{Path, PathBuf};
use std::time::Duration;

use geofed_shared::serving::Credentials;
use serde::Deserialize;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    /// The URLs of the key `workers` and of the flags.
    #[serde(skip)]
    pub workers: Vec<String>,
    /// The one name, of a token or a certificate, from which a worker takes tasks.
    pub(crate) identity: String,
    tls_ca: Option<PathBuf>,
    tls_certificate: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    token_file: Option<PathBuf>,
    token_env: Option<String>,
    #[serde(with = "humantime_serde")]
    pub(crate) keepalive: Duration,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            workers: Vec::new(),
            identity: "coordinator".into(),
            tls_ca: None,
            tls_certificate: None,
            tls_key: None,
            token_file: None,
            token_env: None,
            keepalive: Duration::from_secs(10),
        }
    }
}

impl ClusterConfig {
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
    }

    pub(crate) fn credentials(&self) -> Credentials {
        Credentials {
            tls_ca: self.tls_ca.clone(),
            tls_certificate: self.tls_certificate.clone(),
            tls_key: self.tls_key.clone(),
            token_file: self.token_file.clone(),
            token_env: self.token_env.clone(),
        }
    }
}
