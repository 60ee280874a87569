//! The `geofed-agent` command.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use geofed_agent::{
    Agent, AuditCommand, CheckCommand, Config, DEFAULT_PORT, IndexCommand, InitCommand,
};
use geofed_shared::memory::{self, HugeFromSystem, Tracking};
use geofed_shared::serving::{self, Server, allocator, logs, printable, without_passwords};
use geofed_shared::{Error, ErrorKind, Result};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Tracking<HugeFromSystem<MiMalloc>> = Tracking(HugeFromSystem(MiMalloc));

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

    /// A TOML file of settings, limits and table definitions. Flags override it
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,

    /// A TOML file that says who gets what. Changes apply from the next query on [default: every
    /// caller sees everything]
    #[arg(long, global = true, value_name = "FILE")]
    policy: Option<PathBuf>,

    /// Count the policy's quotas in this file [default: the policy's name, ending in .quotas]
    #[arg(long, value_name = "FILE")]
    quota_file: Option<PathBuf>,

    /// Append the audit log to this file, as JSON [default: among the log's other lines]
    #[arg(long, value_name = "FILE")]
    audit_log: Option<PathBuf>,

    #[command(flatten)]
    serving: serving::Options,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    Init(InitCommand),
    Check(CheckCommand),
    Audit(AuditCommand),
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
        config.quota_file = self.quota_file.clone().or(config.quota_file);
        config.audit_log = self.audit_log.clone().or(config.audit_log);
        Ok(config)
    }
}

fn main() -> ExitCode {
    allocator::keep_while_busy();
    let arguments: Arguments = serving::parse_arguments();
    match arguments
        .config()
        .and_then(|config| start(&arguments, &config))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {}", printable(&without_passwords(&error.message)));
            ExitCode::FAILURE
        }
    }
}

fn start(arguments: &Arguments, config: &Config) -> Result<()> {
    let (format, out) = (arguments.serving.log_format, &mut std::io::stdout());
    match (&arguments.command, &config.audit_log) {
        (None, Some(file)) => logs::start_with_audit(format, "info", file)?,
        _ => logs::start(format, "info"),
    }
    match &arguments.command {
        // The work is done, whether or not anyone reads of it.
        Some(Command::Index(command)) => command
            .run(config)
            .map(|report| drop(writeln!(out, "{report}"))),
        Some(Command::Init(_)) if arguments.config.is_some() || arguments.policy.is_some() => {
            Err(Error::invalid(
                "init writes a new config and policy, and reads none: leave out --config and --policy, and edit the files afterwards",
            ))
        }
        Some(Command::Init(command)) => block_on(command.run(config, out)),
        Some(Command::Audit(command)) => command.run(config.audit_log.as_deref(), out),
        Some(Command::Check(command)) => block_on(command.run(config, out)),
        None => block_on(serve(arguments, config)),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime = serving::runtime().build().map_err(Error::internal)?;
    runtime.spawn(allocator::release_when_idle());
    let outcome = runtime.block_on(work);
    // A statement that outlasted the drain must not keep the process alive.
    runtime.shutdown_background();
    outcome
}

async fn serve(arguments: &Arguments, config: &Config) -> Result<()> {
    memory::process::limit_to(config.memory_limit());
    let agent = Agent::new(config).await?;
    match agent.check(Path::new(&config.location()?).is_file()).await {
        // The database may only be starting later than its agent.
        Err(error) if error.kind == ErrorKind::Unavailable => {
            tracing::warn!(%error, "the source is down; each query will try it again")
        }
        outcome => outcome?,
    }
    let shutdown = serving::termination();
    let server = Server::bind(&config.serving(arguments.serving.clone()), DEFAULT_PORT).await?;
    server.serve(agent.services(), shutdown).await
}
