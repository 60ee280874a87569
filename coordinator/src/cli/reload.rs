//! Applies each change of a server's config file.

use std::time::Duration;

use geofed_cluster::worker::Host;
use geofed_engine::Engine;
use geofed_engine::config::Config;
use geofed_shared::Result;
use geofed_shared::serving::Reloading;

use super::{Sites, with_some_site};

/// How often the config file is read.
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

/// `workers` are a coordinator's flags. A worker has none, and watches no other worker. A pipe can be read
/// only once, and is left alone.
pub(super) fn follow_config(
    Sites { site, config }: Sites,
    workers: Option<Vec<String>>,
    engine: Engine,
) -> Result<()> {
    let Some(path) = config.filter(|path| path.is_file()) else {
        return Ok(());
    };
    let (reloaded, is_coordinator) = (engine.clone(), workers.is_some());
    let file = Reloading::new(vec![path.clone()], move |texts| {
        let mut config = Config::parse(&texts.concat(), &path)?.with_sites(&site)?;
        config
            .cluster
            .workers
            .extend(workers.iter().flatten().cloned());
        reloaded.reload(&with_some_site(config)?)
    })?;
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            file.current();
            engine.catalog().watch().await;
            if is_coordinator {
                engine.cluster().watch().await;
            }
        }
    });
    Ok(())
}
