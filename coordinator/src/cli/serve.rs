//! `geofed serve`.

use geofed_shared::Result;
use geofed_shared::serving::{self, Server};

use super::Sites;
use geofed_server::Coordinator;

pub(crate) const DEFAULT_PORT: u16 = 7470;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    sites: Sites,
    #[command(flatten)]
    pub(super) serving: serving::Options,

    /// Where to serve PostgreSQL's protocol, for QGIS, psql, GDAL and JDBC. The database is named
    /// geofed, and a token is the password
    #[arg(long, value_name = "HOST:PORT")]
    postgres_listen: Option<String>,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    tokio::spawn(serving::allocator::release_when_idle());
    let termination = serving::termination();
    let coordinator = Coordinator::new(&arguments.sites.load_some()?)?;
    let server = Server::bind(&arguments.serving, DEFAULT_PORT).await?;
    let postgres = match &arguments.postgres_listen {
        Some(address) => Some(server.port(address, "postgres on postgresql").await?),
        None => None,
    };
    coordinator.catalog().watch().await;
    if let Some(port) = postgres {
        geofed_postgres::serve(
            port,
            coordinator.engine().clone(),
            coordinator.gate().clone(),
        );
    }
    tracing::info!(sites = coordinator.catalog().sites().len(), "ready");
    server.serve(coordinator.services(), termination).await
}
