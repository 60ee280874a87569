//! `geofed serve`.

use geofed_cluster::worker::Host;
use geofed_server::Coordinator;
use geofed_shared::serving::{self, Server};
use geofed_shared::{Result, memory};

use super::Sites;
use super::reload::follow_config;

pub(crate) const DEFAULT_PORT: u16 = 7470;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    sites: Sites,

    /// A worker for large queries (http://HOST:PORT or https://HOST:PORT). Each address of the host is
    /// one worker. Repeat for more
    #[arg(long, value_name = "URL", help_heading = "Sites")]
    worker: Vec<String>,

    #[command(flatten)]
    pub(super) serving: serving::Options,

    /// Where to serve PostgreSQL's protocol, for QGIS, psql, GDAL and JDBC. The database is named
    /// geofed, and a token is the password
    #[arg(long, value_name = "HOST:PORT")]
    postgres_listen: Option<String>,

    /// Also stop when standard input closes, so as to end with the program that started this one
    #[arg(long)]
    until_stdin_closes: bool,

    #[command(flatten)]
    web: geofed_web::Options,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    tokio::spawn(serving::allocator::release_when_idle());
    let signal = serving::termination();
    let termination = async {
        tokio::select! {
            () = signal => {}
            () = end_of_input(), if arguments.until_stdin_closes => {}
        }
    };
    let mut config = arguments.sites.load_some()?;
    config.cluster.workers.extend(arguments.worker.clone());
    memory::process::limit_to(config.limits.memory);
    let coordinator = Coordinator::new(&config)?;
    let server = Server::bind(&arguments.serving, DEFAULT_PORT).await?;
    let postgres = match &arguments.postgres_listen {
        Some(address) => Some(server.port(address, "postgres on postgresql").await?),
        None => None,
    };
    let web = match (&arguments.web.web_listen, server.has_tls()) {
        (Some(address), true) => Some(server.port(address, "console on https").await?),
        (Some(address), false) => Some(server.port(address, "console on http").await?),
        (None, _) => None,
    };
    let (catalog, cluster) = (coordinator.catalog(), coordinator.engine().cluster());
    tokio::join!(catalog.watch(), cluster.watch());
    if let Some(port) = web {
        geofed_web::serve(
            port,
            coordinator.engine().clone(),
            arguments.web,
            Vec::new(),
        );
    }
    if let Some(port) = postgres {
        geofed_postgres::serve(port, coordinator.engine().clone());
    }
    follow_config(
        arguments.sites,
        Some(arguments.worker),
        coordinator.engine().clone(),
    )?;
    tracing::info!(sites = coordinator.catalog().sites().len(), "ready");
    server.serve(coordinator.services(), termination).await
}

async fn end_of_input() {
    // An input that cannot be read counts as closed.
    drop(tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await);
}
