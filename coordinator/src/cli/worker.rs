//! `geofed worker`.

use geofed_engine::Engine;
use geofed_shared::serving::{self, Server};
use geofed_shared::{Result, memory};

use super::Sites;
use super::reload::follow_config;

const DEFAULT_PORT: u16 = 7490;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    sites: Sites,
    #[command(flatten)]
    pub(super) serving: serving::Options,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    tokio::spawn(serving::allocator::release_when_idle());
    let termination = serving::termination();
    let config = arguments.sites.load_some()?;
    memory::process::limit_to(config.limits.memory);
    let engine = Engine::new(&config)?;
    let server = Server::bind(&arguments.serving, DEFAULT_PORT).await?;
    engine.catalog().watch().await;
    follow_config(arguments.sites, None, engine.clone())?;
    tracing::info!(sites = engine.catalog().sites().len(), "ready");
    let services = geofed_cluster::worker::services(engine);
    server.expecting_resets().serve(services, termination).await
}
