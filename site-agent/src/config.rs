//! The agent's config file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use geofed_shared::serving::{Options, read_text, read_toml};
use geofed_shared::{Error, Result};
use serde::Deserialize;

use crate::source::TablesConfig;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// A database's URL, or a file's path.
    pub source: Option<String>,
    /// A file that holds the source, so that its password can be kept apart.
    pub source_file: Option<PathBuf>,
    /// Without one, every caller that gets in sees everything.
    pub policy: Option<PathBuf>,
    /// Where the policy's quotas are counted, if not beside it.
    pub quota_file: Option<PathBuf>,
    /// Where the audit lines go, if not to the log.
    pub audit_log: Option<PathBuf>,
    pub(crate) listen: Option<String>,
    pub(crate) operations_listen: Option<String>,
    pub(crate) tls_certificate: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_client_ca: Option<PathBuf>,
    pub(crate) tokens: Option<PathBuf>,
    pub(crate) limits: Limits,
    pub(crate) tables: TablesConfig,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub concurrent_queries: usize,
    pub queued_queries: usize,
    #[serde(with = "humantime_serde")]
    pub queue_timeout: Duration,
    #[serde(with = "humantime_serde")]
    pub query_timeout: Duration,
    pub query_memory: ByteSize,
    pub memory: ByteSize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            concurrent_queries: 32,
            queued_queries: 256,
            queue_timeout: Duration::from_secs(30),
            query_timeout: Duration::from_secs(3600),
            query_memory: ByteSize::mib(512),
            memory: ByteSize::gib(1),
        }
    }
}

impl Config {
    /// Paths in the file are taken from its folder.
    pub fn read(path: &Path) -> Result<Self> {
        let mut config: Self = read_toml(path)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        for file in [
            &mut config.source_file,
            &mut config.policy,
            &mut config.quota_file,
            &mut config.audit_log,
            &mut config.tls_certificate,
            &mut config.tls_key,
            &mut config.tls_client_ca,
            &mut config.tokens,
        ]
        .into_iter()
        .flatten()
        {
            *file = folder.join(&file);
        }
        if let Some(file) = config.source.as_mut().filter(|source| is_path(source)) {
            *file = folder.join(&file).to_string_lossy().into_owned();
        }
        let has_tls = config.tls_certificate.is_some();
        let problem = if config.source.is_some() && config.source_file.is_some() {
            "give `source` or `source_file`, not both"
        } else if config.limits.concurrent_queries == 0 {
            "`limits.concurrent_queries` must be at least 1"
        } else if has_tls != config.tls_key.is_some() {
            "`tls_certificate` and `tls_key` go together"
        } else if !has_tls && config.tls_client_ca.is_some() {
            "`tls_client_ca` needs `tls_certificate` and `tls_key`"
        } else {
            return Ok(config);
        };
        Err(Error::invalid(problem).context(path.display()))
    }

    /// How to serve: as the flags say, and else as this file does.
    pub fn serving(&self, flags: Options) -> Options {
        Options {
            listen: flags.listen.or(self.listen.clone()),
            operations_listen: flags.operations_listen.or(self.operations_listen.clone()),
            tls_certificate: flags.tls_certificate.or(self.tls_certificate.clone()),
            tls_key: flags.tls_key.or(self.tls_key.clone()),
            tls_client_ca: flags.tls_client_ca.or(self.tls_client_ca.clone()),
            tokens: flags.tokens.or(self.tokens.clone()),
            ..flags
        }
    }

    pub fn memory_limit(&self) -> ByteSize {
        self.limits.memory
    }

    /// The database's URL, or the file's path.
    pub fn location(&self) -> Result<String> {
        let location = match &self.source_file {
            Some(file) => read_text(file)?.trim().to_owned(),
            None => self.source.clone().unwrap_or_default(),
        };
        match &self.source_file {
            _ if !location.is_empty() => Ok(location),
            Some(file) => Err(Error::invalid("it holds no source").context(file.display())),
            None => Err(Error::invalid(
                "there is no source: pass --source with a database's URL or a file's path",
            )),
        }
    }
}

pub(crate) fn is_path(source: &str) -> bool {
    !(source.is_empty() || source.contains("://") || source.starts_with("file:"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_starts_at_the_folder_and_a_url_stays_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("agent.toml");
        std::fs::write(folder.path().join("blank"), "\n").unwrap();
        let location = |line: &str| {
            std::fs::write(&file, format!("version = 1\n{line}")).unwrap();
            Config::read(&file).unwrap().location()
        };
        let path = location("source = 'a.gpkg'").unwrap();
        assert_eq!(Path::new(&path), folder.path().join("a.gpkg"));
        for url in ["file:/data/a.gpkg?immutable=1", "mysql://host/a"] {
            assert_eq!(location(&format!("source = '{url}'")).unwrap(), url);
        }
        for line in ["", "source = ''", "source_file = 'blank'"] {
            assert!(location(line).unwrap_err().message.contains("no source"));
        }
    }
}
