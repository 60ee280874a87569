//! The `geofed` command. Each subcommand has a file.

mod check;
pub(crate) mod client;
pub(crate) mod output;
mod progress;
mod queries;
pub(crate) mod query;
mod relations;
mod reload;
pub(crate) mod serve;
mod shell;
mod tables;
mod upload;
mod worker;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use geofed_formats::Fault;
use geofed_shared::serving::{self, logs, printable};
use geofed_shared::{Error, Result};

use crate::demo;
use geofed_engine::config::Config;

/// Planning recurses over the SQL, as deeply as `limits.sql_depth` lets it. Untouched stack costs
/// no memory.
const STACK_BYTES: usize = 64 << 20;

/// Exact spatial SQL over databases that stay where they are.
#[derive(Parser)]
#[command(name = "geofed", version)]
enum Command {
    /// Run SQL, and print or save the answer
    Query(query::Arguments),
    /// Run SQL interactively
    Shell(shell::Arguments),
    /// List the tables that each site offers
    Tables(tables::Arguments),
    /// Draw the tree of spatial relations
    Relations(client::Target),
    /// List the queries that wait or run at a coordinator
    Queries(queries::List),
    /// Cancel queries at a coordinator
    Cancel(queries::Cancel),
    /// Serve SQL over gRPC, Arrow Flight SQL, PostgreSQL's protocol and HTTP, with a map console
    Serve(Box<serve::Arguments>),
    /// Run parts of a coordinator's large queries. It takes the coordinator's sites and config
    Worker(Box<worker::Arguments>),
    /// Try each site and worker, and say what is wrong
    Check(Sites),
    /// Make up a region with several custodians, and ask it a few questions
    Demo(demo::Arguments),
    /// Print the completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Sites", about = None, long_about = None)]
struct Sites {
    /// A site, by its agent's URL (http://HOST:PORT or https://HOST:PORT, with commas between
    /// replicas), by its database's URL, or by the path or URL of a file or a folder of files.
    /// Repeat for each site
    #[arg(long, value_name = "NAME=URL")]
    site: Vec<String>,

    /// A TOML file of sites, credentials, relations, views and limits
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Sites {
    fn load(&self) -> Result<Config> {
        Config::load(self.config.as_deref(), &self.site)
    }

    fn load_some(&self) -> Result<Config> {
        with_some_site(self.load()?)
    }
}

fn with_some_site(config: Config) -> Result<Config> {
    let config = Some(config).filter(|config| !config.sites.is_empty());
    config.ok_or_else(|| Error::invalid("there is no site: give --site NAME=URL, or --config FILE"))
}

/// Why a command ended early.
#[derive(Debug)]
pub(crate) enum Stop {
    Failed(Error),
    /// Ctrl-C.
    Interrupted,
    /// Whoever read the output has seen enough, as `head` does.
    PipeClosed,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<Fault> for Stop {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Answer(error) => error.into(),
            Fault::Output(cause) => cause.into(),
        }
    }
}

impl From<io::Error> for Stop {
    fn from(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self::PipeClosed,
            _ => Self::Failed(Error::invalid(format_args!(
                "cannot write the output: {cause}"
            ))),
        }
    }
}

pub(crate) fn main() -> ExitCode {
    let command: Command = serving::parse_arguments();
    match &command {
        Command::Serve(arguments) => logs::start(arguments.serving.log_format, "info"),
        Command::Worker(arguments) => logs::start(arguments.serving.log_format, "info"),
        _ => logs::start(logs::Format::Text, "off"),
    }
    let runtime = serving::runtime().thread_stack_size(STACK_BYTES).build();
    let outcome = runtime
        .map_err(|cause| Error::internal(cause).into())
        .and_then(|runtime| {
            let outcome = runtime.block_on(run(command));
            // A cancelled read may still be winding down, and nobody needs its result.
            runtime.shutdown_background();
            outcome
        });
    match outcome {
        Ok(()) | Err(Stop::PipeClosed) => ExitCode::SUCCESS,
        Err(Stop::Interrupted) => ExitCode::from(130),
        Err(Stop::Failed(error)) => {
            complain("error", &error.message);
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> Result<(), Stop> {
    match command {
        Command::Query(arguments) => query::run(arguments).await,
        Command::Shell(arguments) => shell::run(arguments).await,
        Command::Tables(arguments) => tables::run(arguments).await,
        Command::Relations(target) => relations::run(target).await,
        Command::Queries(arguments) => queries::list(arguments).await,
        Command::Cancel(arguments) => queries::cancel(arguments).await,
        Command::Serve(arguments) => Ok(serve::run(*arguments).await?),
        Command::Worker(arguments) => Ok(worker::run(*arguments).await?),
        Command::Check(sites) => check::run(sites).await,
        Command::Demo(arguments) => demo::run(arguments).await,
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "geofed", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
    }
}

/// A message can quote what a site or a query holds, so it is made safe for a terminal.
fn complain(severity: &str, message: &str) {
    let lines: Vec<_> = message.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{severity}: {}", lines.join("\n"));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent() {
        Command::command().debug_assert();
    }
}
