//! The background task that keeps one site connected and its descriptions fresh.

use std::sync::atomic::Ordering;
use std::sync::{LazyLock, Weak};
use std::time::Duration;

use geofed_shared::serving::metrics;
use geofed_shared::{ErrorKind, Result};
use prometheus_client::metrics::gauge::Gauge;
use tokio::sync::oneshot;

use crate::Caller;
use crate::descriptions::DescriptionCache;

/// How soon a new replica or fresh statistics are noticed. A round that finds nothing due sends
/// nothing to the site.
const ROUND: Duration = Duration::from_secs(1);

/// Failed rounds back off to this. A query never waits for a round: it dials for itself.
const SLOWEST_ROUND: Duration = Duration::from_secs(16);

/// How long the first round waits for statistics. Later rounds pick up those that take longer.
const FIRST_STATISTICS: Duration = Duration::from_secs(2);

static DOWN: LazyLock<Gauge> = LazyLock::new(|| {
    metrics::register(
        "sites_down",
        "Sites that failed their last check",
        Gauge::default(),
    )
});

pub(crate) async fn watch(cache: Weak<DescriptionCache>, first_round: oneshot::Sender<()>) {
    LazyLock::force(&DOWN);
    let (mut first_round, mut failing, mut pause) = (Some(first_round), false, ROUND);
    while let Some(cache) = cache.upgrade() {
        let site = cache.site.name().clone();
        let outcome = round(&cache, first_round.is_some() || failing).await;
        match (&outcome, failing) {
            (Err(error), false) => {
                DOWN.inc();
                tracing::warn!(%site, %error, "the site is down");
            }
            (Ok(()), true) => {
                DOWN.dec();
                tracing::info!(%site, "the site is up");
            }
            _ => {}
        }
        failing = outcome.is_err();
        cache.is_down.store(failing, Ordering::Relaxed);
        pause = if failing {
            SLOWEST_ROUND.min(2 * pause)
        } else {
            ROUND
        };
        if first_round.is_some() && !failing {
            // The first queries would be planned blind, and share the databases with the sampling.
            let anybody = Caller::anonymous();
            let _ = tokio::time::timeout(FIRST_STATISTICS, cache.refresh(&anybody, true)).await;
        }
        drop((cache, first_round.take()));
        tokio::time::sleep(pause).await;
    }
    DOWN.dec_by(failing.into());
}

async fn round(cache: &DescriptionCache, from_scratch: bool) -> Result<()> {
    cache.site.connect().await?;
    let mut analysts = cache.due();
    if from_scratch && !analysts.contains(&None) {
        analysts.push(None);
    }
    for analyst in analysts {
        let caller = Caller::of(analyst);
        let refreshed = async {
            cache.site.measure_link(&caller).await?;
            cache.refresh(&caller, false).await
        };
        match refreshed.await {
            // The site is well, and does not want this caller.
            Err(error) if error.kind == ErrorKind::PermissionDenied => {
                cache.forget(&caller.identity())
            }
            other => drop(other?),
        }
    }
    Ok(())
}
