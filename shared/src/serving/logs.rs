//! Structured logs on standard error.

use std::io::{IsTerminal, stderr};

use tracing_subscriber::EnvFilter;

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Starts the process's log. `GEOFED_LOG` overrides `level`, in the syntax of [`EnvFilter`].
pub fn start(format: Format, level: &str) {
    let wanted = std::env::var("GEOFED_LOG").unwrap_or_else(|_| {
        // The database drivers log each notice, and with it the statement's values.
        format!("{level},tokio_postgres=error,mysql_async=error,datafusion=error")
    });
    let builder = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(wanted))
        .log_internal_errors(false)
        .with_writer(stderr);
    // Failure means that a log is running already, which is as good.
    let _ = match format {
        Format::Text => builder.with_ansi(stderr().is_terminal()).try_init(),
        Format::Json => builder
            .json()
            .flatten_event(true)
            .with_span_list(false)
            .try_init(),
    };
}
