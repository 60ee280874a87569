//! The `geofed-agent` command.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use geofed_agent::{Agent, Config, IndexCommand};
use geofed_shared::memory::{self, HugeFromSystem, Tracking};
use geofed_shared::serving::{self, Server, allocator, logs, printable, without_passwords};
use geofed_shared::{Error, ErrorKind, Result};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Tracking<HugeFromSystem<MiMalloc>> = Tracking(HugeFromSystem(MiMalloc));

const DEFAULT_PORT: u16 = 7471;

/// Serves one database or folder to geofed coordinators, read-only and within its custodian's policy.
#[derive(clap::Parser)]
#[command(version)]
struct Arguments {
    /// A postgresql://, mysql:// or mariadb:// URL; or a file or a folder of files: GeoPackage,
    /// SpatiaLite, SQLite, shapefile, GeoJSON, FlatGeobuf, GeoParquet or CSV; or the https:// or
    /// s3:// URL of a file
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "GEOFED_SOURCE",
        hide_env_values = true
    )]
    source: Option<String>,

    /// Read the source from this file, which keeps its password off the command line
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "source")]
    source_file: Option<PathBuf>,

    /// A TOML file of limits and table definitions. Flags override it
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,

    /// A TOML file that says who gets what. Changes apply from the next query on [default: every
    /// caller sees everything]
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,

    #[command(flatten)]
    serving: serving::Options,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    Index(IndexCommand),
}

impl Arguments {
    fn config(&self) -> Result<Config> {
        let mut config = self
            .config
            .as_deref()
            .map(Config::read)
            .transpose()?
            .unwrap_or_default();
        if self.source.is_some() || self.source_file.is_some() {
            (config.source, config.source_file) = (self.source.clone(), self.source_file.clone());
        }
        config.policy = self.policy.clone().or(config.policy);
        Ok(config)
    }
}

fn main() -> ExitCode {
    allocator::keep_while_busy();
    let arguments: Arguments = serving::parse_arguments();
    logs::start(arguments.serving.log_format, "info");
    let outcome = match &arguments.command {
        Some(Command::Index(command)) => index(command, &arguments),
        None => serve(&arguments),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", printable(&without_passwords(&error.message)));
            ExitCode::FAILURE
        }
    }
}

fn index(command: &IndexCommand, arguments: &Arguments) -> Result<()> {
    let report = command.run(&arguments.config()?)?;
    // The work is done, whether or not anyone reads of it.
    drop(writeln!(std::io::stdout(), "{report}"));
    Ok(())
}

fn serve(arguments: &Arguments) -> Result<()> {
    let runtime = serving::runtime().build().map_err(Error::internal)?;
    runtime.spawn(allocator::release_when_idle());
    let outcome = runtime.block_on(run(arguments));
    // A statement that outlasted the drain must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn run(arguments: &Arguments) -> Result<()> {
    let config = arguments.config()?;
    memory::process::limit_to(config.memory_limit());
    let agent = Agent::new(&config).await?;
    match agent.check().await {
        // The database may only be starting later than its agent.
        Err(error) if error.kind == ErrorKind::Unavailable => {
            tracing::warn!(%error, "the source is down; each query will try it again")
        }
        outcome => outcome?,
    }
    let shutdown = serving::termination();
    let server = Server::bind(&arguments.serving, DEFAULT_PORT).await?;
    server.serve(agent.services(), shutdown).await
}
