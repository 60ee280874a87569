//! The flags that every server takes.

use std::path::PathBuf;
use std::time::Duration;

use humantime_serde::re::humantime::parse_duration;

use super::text::without_passwords;
use super::{logs, oidc};

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "Serving", about = None, long_about = None)]
#[group(id = "serving")]
pub struct Options {
    /// Where to serve gRPC; port 0 picks a free one [default: 127.0.0.1, port 7470 for the
    /// coordinator, 7471 for an agent and 7490 for a worker]
    #[arg(long, value_name = "HOST:PORT")]
    pub listen: Option<String>,

    /// Where to serve /livez, /readyz and /metrics, over plain HTTP
    #[arg(long, value_name = "HOST:PORT")]
    pub operations_listen: Option<String>,

    /// Serve TLS with this certificate chain (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_certificate: Option<PathBuf>,

    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    pub tls_key: Option<PathBuf>,

    /// Accept clients whose certificate one of these authorities signed (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    pub tls_client_ca: Option<PathBuf>,

    /// Accept the bearer tokens in this file, one `name:token` a line. The variable GEOFED_TOKENS
    /// can hold the lines instead
    #[arg(long, value_name = "FILE")]
    pub tokens: Option<PathBuf>,

    #[command(flatten)]
    pub oidc: oidc::Options,

    /// Listen beyond loopback without TLS or without authentication, so that anybody on the
    /// network can read the data
    #[arg(long)]
    pub insecure: bool,

    /// How long running queries may take to finish after SIGTERM [default: 60s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    pub drain_timeout: Option<Duration>,

    /// The form of the log, on standard error. GEOFED_LOG sets its level
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t)]
    pub log_format: logs::Format,
}

/// Parses the command line, or exits. A misplaced URL is shown without its password.
pub fn parse_arguments<T: clap::Parser>() -> T {
    T::try_parse().unwrap_or_else(|error| {
        let shown = error.to_string();
        let masked = without_passwords(&shown);
        if masked == shown || !error.use_stderr() {
            error.exit();
        }
        eprint!("{masked}");
        std::process::exit(error.exit_code())
    })
}
