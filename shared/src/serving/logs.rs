//! Structured logs on standard error, and the audit log, which can have a file of its own.

use std::fs::File;
use std::io::{self, IsTerminal, Write, stderr};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer, fmt};

use crate::{Error, Result};

/// The target of the audit log's lines, and the version of their fields.
pub const AUDIT: &str = "audit";
pub const AUDIT_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Starts the process's log. `GEOFED_LOG` overrides `level`, in the syntax of [`EnvFilter`].
pub fn start(format: Format, level: &str) {
    start_both(format, level, None);
}

/// The same, but the audit lines go to a file, as JSON and at any level.
pub fn start_with_audit(format: Format, level: &str, path: &Path) -> Result<()> {
    let file = AuditFile(path.to_owned());
    file.open().map_err(|cause| {
        Error::invalid(format_args!("cannot write {}: {cause}", path.display()))
    })?;
    start_both(format, level, Some(file));
    Ok(())
}

fn start_both(format: Format, level: &str, audit: Option<AuditFile>) {
    let mut wanted = std::env::var("GEOFED_LOG").unwrap_or_else(|_| {
        // The database drivers log each notice, and with it the statement's values.
        format!("{level},tokio_postgres=error,mysql_async=error,datafusion=error")
    });
    if audit.is_some() {
        wanted += &format!(",{AUDIT}=off");
    }
    let main = fmt::layer().log_internal_errors(false).with_writer(stderr);
    let main = match format {
        Format::Text => main.with_ansi(stderr().is_terminal()).boxed(),
        Format::Json => main
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .boxed(),
    };
    let audit = audit.map(|file| {
        let json = fmt::layer()
            .json()
            .flatten_event(true)
            .with_span_list(false);
        json.with_current_span(false)
            .with_writer(move || file.clone())
            .with_filter(filter_fn(|line| line.target() == AUDIT))
    });
    // Failure means that a log is running already, which is as good.
    let _ = tracing_subscriber::registry()
        .with(main.with_filter(EnvFilter::new(wanted)))
        .with(audit)
        .try_init();
}

/// The audit line of a caller that is turned away before it can ask anything.
pub fn audit_refusal(
    peer: Option<SocketAddr>,
    coordinator: Option<&str>,
    analyst: Option<&str>,
    error: &Error,
) {
    tracing::warn!(
        target: AUDIT,
        version = AUDIT_VERSION,
        outcome = "refused",
        peer = peer.map(|peer| peer.to_string()),
        coordinator,
        analyst,
        error = error.message,
        "refused a call"
    );
}

/// It is opened for each line, so that it can be rotated by renaming it.
#[derive(Clone)]
struct AuditFile(PathBuf);

impl AuditFile {
    fn open(&self) -> io::Result<File> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o640);
        options.append(true).create(true).open(&self.0)
    }
}

impl Write for AuditFile {
    /// A line that the file does not take goes to standard error.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let written = self.open().and_then(|mut file| file.write_all(line));
        written
            .or_else(|_| stderr().write_all(line))
            .map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
