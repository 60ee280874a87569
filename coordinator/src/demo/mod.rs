//! `geofed demo`: a made-up region with five custodians, an agent for each, and a few questions.

mod files;
mod region;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use geofed_agent::Agent;
use geofed_shared::serving::{self, Server};
use geofed_shared::{Error, ErrorKind, Result};
use geofed_web::Example;
use indicatif::HumanCount;
use itertools::Itertools;
use tokio::net::TcpListener;

use crate::cli::Stop;
use crate::cli::client::Client;
use crate::cli::output::{Grid, Output};
use crate::cli::query;
use crate::cli::serve::DEFAULT_PORT;
use geofed_engine::config::Config;
use geofed_server::Coordinator;
use region::Layer;

/// Paragraphs, each a comment that puts a question and the SQL that answers it.
const QUESTIONS: &str = include_str!("questions.sql");

/// More such paragraphs for the console, whose answers are shapes.
const MAPS: &str = include_str!("maps.sql");

/// The policy of one custodian, and a question that it refuses.
const GUARDED_SITE: &str = "environment";
const POLICY: &str = include_str!("policy.toml");
const REFUSED: &str = include_str!("refused.sql");

const POSTGRES_PORT: u16 = 7432;
const WEB_PORT: u16 = 7480;

const NEXT: &str = "SELECT s.name, z.zone FROM council.schools s \
                    JOIN planning.zoning z ON ST_Contains(z.geom, s.geom) LIMIT 5";

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Write the GeoPackages into this new or empty folder [default: a temporary one]
    #[arg(long, value_name = "FOLDER")]
    folder: Option<PathBuf>,

    /// Another number gives another region
    #[arg(long, default_value_t = 1)]
    seed: u64,

    /// Ask no questions, but keep the sites up until Ctrl-C, for the map console, QGIS, psql and other clients
    #[arg(long)]
    serve: bool,
}

pub(crate) async fn run(
    Arguments {
        folder,
        seed,
        serve,
    }: Arguments,
) -> Result<(), Stop> {
    let (mut out, folder) = (io::stdout(), prepare(folder)?);
    let layers = region::generate(seed);
    let policy_file = folder.join(format!("{GUARDED_SITE}-policy.toml"));
    std::fs::write(&policy_file, POLICY)
        .map_err(|cause| Error::cannot_write(&policy_file, cause))?;
    let (mut agents, mut config) = (Vec::new(), "version = 1\n".to_owned());
    for (site, tables) in layers
        .iter()
        .into_group_map_by(|layer| layer.site)
        .into_iter()
        .sorted_by_key(|(site, _)| *site)
    {
        let path = folder.join(format!("{site}.gpkg"));
        files::write(&path, &tables).map_err(|cause| Error::cannot_write(&path, cause))?;
        let policy = (site == GUARDED_SITE).then(|| policy_file.clone());
        agents.push(format!("{site}={}", start_agent(&path, policy).await?));
        config += &format!("\n[sites.{site}]\nurl = \"{site}.gpkg\"\n");
    }
    let config_file = folder.join("geofed.toml");
    std::fs::write(&config_file, config)
        .map_err(|cause| Error::cannot_write(&config_file, cause))?;

    writeln!(
        out,
        "A made-up region. Each of {} custodians keeps a GeoPackage behind an agent.\n\
         Queries are planned as if each were at the end of a wide-area link.\n",
        agents.len()
    )?;
    let mut grid = Grid::new([("table", false), ("rows", true), ("size", true)]);
    for layer in &layers {
        grid.push([
            layer.sql_name(),
            HumanCount(layer.rows.len() as u64).to_string(),
            size(layer.bytes()),
        ]);
    }
    grid.flush(&mut out)?;

    // Loopback is so fast that saving bytes on it would not pay.
    let mut config = Config::load(None, &agents)?;
    config
        .sites
        .values_mut()
        .for_each(|site| site.assume_slow_link = true);
    let coordinator = Coordinator::new(&config)?;
    coordinator.catalog().watch().await;
    if serve {
        return keep_serving(coordinator).await;
    }
    let (client, output) = (Client::of(coordinator), Output::new(None, None, true)?);
    for sql in QUESTIONS.trim().split("\n\n") {
        writeln!(out, "\n\n{sql}\n")?;
        let traffic = query::answer(&client, sql, &output, None).await?.sites;
        let moved = traffic
            .iter()
            .map(|site| site.bytes_sent + site.bytes_received)
            .sum();
        let held = layers
            .iter()
            .filter(|layer| sql.contains(&layer.sql_name()))
            .map(Layer::bytes)
            .sum();
        writeln!(
            out,
            "Moved {}. The tables hold {}.",
            size(moved),
            size(held)
        )?;
    }
    writeln!(out, "\n\n{REFUSED}")?;
    match query::answer(&client, REFUSED, &output, None).await {
        Err(Stop::Failed(error)) if error.kind == ErrorKind::PermissionDenied => {
            writeln!(out, "Refused: {error}")?
        }
        other => drop(other?),
    }

    let program = std::env::args_os()
        .next()
        .unwrap_or_else(|| "geofed".into());
    let (program, config_file) = (shell_word(Path::new(&program)), shell_word(&config_file));
    Ok(writeln!(
        out,
        "\n\nThe files stay. Try next:\n\n{program} query --config {config_file} '{NEXT}'"
    )?)
}

async fn keep_serving(coordinator: Coordinator) -> Result<(), Stop> {
    let (termination, listener) = (serving::termination(), listen(DEFAULT_PORT).await?);
    let address = listener.local_addr()?;
    let server = Server::plain(listener);
    let postgres = server.port_on(listen(POSTGRES_PORT).await?);
    let port = postgres.number();
    geofed_postgres::serve(postgres, coordinator.engine().clone());
    let web = server.port_on(listen(WEB_PORT).await?);
    let web_port = web.number();
    geofed_web::serve(
        web,
        coordinator.engine().clone(),
        Default::default(),
        examples(),
    );
    writeln!(
        io::stdout(),
        "\nThe sites stay up until Ctrl-C. Any user may connect, with no password.\n\n\
         console  http://127.0.0.1:{web_port}\n\
         QGIS     a PostgreSQL connection to host 127.0.0.1, port {port}, database geofed\n\
         psql     psql postgresql://analyst@127.0.0.1:{port}/geofed\n\
         GDAL     ogrinfo postgresql://analyst@127.0.0.1:{port}/geofed\n\
         geofed   geofed shell --server http://{address}"
    )?;
    Ok(server.serve(coordinator.services(), termination).await?)
}

/// Each under its question, which is the first sentence of its comment.
fn examples() -> Vec<Example> {
    let paragraphs = [MAPS, QUESTIONS, REFUSED]
        .into_iter()
        .flat_map(|all| all.trim().split("\n\n"));
    let example = |sql: &str| Example {
        title: sql
            .trim_start_matches("-- ")
            .split_inclusive('?')
            .take(1)
            .collect(),
        sql: sql.to_owned(),
    };
    paragraphs.map(example).collect()
}

/// On loopback, and on any free port if that one is taken.
async fn listen(port: u16) -> Result<TcpListener> {
    let addresses = [port, 0].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    TcpListener::bind(&addresses[..])
        .await
        .map_err(|cause| Error::unavailable(format_args!("cannot listen on loopback: {cause}")))
}

/// The demo never writes over anybody's files.
fn prepare(folder: Option<PathBuf>) -> Result<PathBuf> {
    let Some(folder) = folder else {
        let made = tempfile::Builder::new().prefix("geofed-demo-").tempdir();
        return Ok(made
            .map_err(|cause| Error::cannot_write(&std::env::temp_dir(), cause))?
            .keep());
    };
    let entries = std::fs::create_dir_all(&folder).and_then(|()| folder.read_dir());
    match entries
        .map_err(|cause| Error::cannot_write(&folder, cause))?
        .next()
    {
        Some(_) => Err(Error::invalid(format_args!(
            "{} is not empty; name a new folder",
            folder.display()
        ))),
        None => Ok(folder),
    }
}

/// Returns its URL. It serves until the process ends.
async fn start_agent(source: &Path, policy: Option<PathBuf>) -> Result<String> {
    let agent = Agent::with_policy(&source.to_string_lossy(), policy).await?;
    let listener = listen(0).await?;
    let url = format!("http://{}", listener.local_addr().map_err(Error::internal)?);
    tokio::spawn(Server::plain(listener).serve(agent.services(), std::future::pending()));
    Ok(url)
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    match text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => text.into_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
