//! `geofed serve`.

use std::time::Duration;

use geofed_engine::Engine;
use geofed_engine::config::Config;
use geofed_server::Coordinator;
use geofed_shared::serving::{self, Reloading, Server};
use geofed_shared::{Result, memory};

use super::{Sites, with_some_site};

/// How often the config file is read.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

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

    #[command(flatten)]
    web: geofed_web::Options,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    tokio::spawn(serving::allocator::release_when_idle());
    let termination = serving::termination();
    let config = arguments.sites.load_some()?;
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
    coordinator.catalog().watch().await;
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
    follow_config(arguments.sites, coordinator.engine().clone())?;
    tracing::info!(sites = coordinator.catalog().sites().len(), "ready");
    server.serve(coordinator.services(), termination).await
}

/// Applies each change of the config file from now on. A pipe can be read only once, and is left alone.
fn follow_config(Sites { site, config }: Sites, engine: Engine) -> Result<()> {
    let Some(path) = config.filter(|path| path.is_file()) else {
        return Ok(());
    };
    let reloaded = engine.clone();
    let file = Reloading::new(vec![path.clone()], move |texts| {
        let config = Config::parse(&texts.concat(), &path)?.with_sites(&site)?;
        reloaded.reload(&with_some_site(config)?)
    })?;
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            file.current();
            engine.catalog().watch().await;
        }
    });
    Ok(())
}
