//! `geofed serve`.

use geofed_shared::Result;
use geofed_shared::serving::{self, Server};

use super::Sites;
use geofed_server::Coordinator;

pub(super) const DEFAULT_PORT: u16 = 7470;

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
    let coordinator = Coordinator::new(&arguments.sites.load_some()?)?;
    let server = Server::bind(&arguments.serving, DEFAULT_PORT).await?;
    coordinator.catalog().watch().await;
    tracing::info!(sites = coordinator.catalog().sites().len(), "ready");
    server.serve(coordinator.services(), termination).await
}
