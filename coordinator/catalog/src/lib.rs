//! Takes the sites of a config, and gives a stream to each site and what it offers each analyst.
//! The descriptions are cached, so that planning needs no I/O.
//!
//! A stale entry never gives a wrong answer: a request carries its table's version, an agent
//! refuses an old one, and the engine then calls [`Catalog::refresh`].

mod caller;
mod config;
mod descriptions;
mod embedded;
mod link;
mod site;
mod watch;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use geofed_shared::protocol::{Description, SiteName};
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use tokio::sync::oneshot;

pub use self::caller::Caller;
pub use self::config::{Location, SiteConfig};
use self::descriptions::DescriptionCache;
pub use self::site::{Site, StreamOptions};

/// How long the start waits for the sites. A slower one catches up in the background.
const WARM_UP: Duration = Duration::from_secs(3);

/// How long the start waits for the links to be measured, before the sites begin their sampling.
const MEASURING: Duration = Duration::from_secs(1);

/// How long a listing waits for the sizes of tables.
const SURVEY: Duration = Duration::from_secs(1);

/// How long the system catalog waits for a site that it has not yet heard from.
const GLANCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Catalog {
    configs: BTreeMap<SiteName, SiteConfig>,
    sites: Vec<Arc<Site>>,
    caches: Vec<Arc<DescriptionCache>>,
}

impl Catalog {
    /// A catalog of these sites. One whose config is the same here keeps its connections and descriptions.
    /// It contacts no site: each is reached when a query first names it, or by [`Catalog::watch`].
    pub fn with(&self, sites: &BTreeMap<SiteName, SiteConfig>) -> Result<Arc<Self>> {
        let cache = |(name, config): (&SiteName, &SiteConfig)| {
            if self.configs.get(name) == Some(config) {
                return self.cache(name).cloned();
            }
            let site = Site::new(name.clone(), config)?;
            Ok(Arc::new(DescriptionCache::new(site.into())))
        };
        let caches: Vec<_> = sites.iter().map(cache).collect::<Result<_>>()?;
        Ok(Arc::new(Self {
            configs: sites.clone(),
            sites: caches.iter().map(|cache| cache.site.clone()).collect(),
            caches,
        }))
    }

    /// Connects to the sites that are not yet watched, measures their links and describes them, so
    /// that the first query finds that done. From then on it keeps them so, while a catalog has them.
    pub async fn watch(&self) {
        let is_new =
            |cache: &&Arc<DescriptionCache>| !cache.is_watched.swap(true, Ordering::Relaxed);
        let new: Vec<_> = self.caches.iter().filter(is_new).collect();
        // A failure here comes again in the site's first round, which reports it.
        let measurements = new.iter().map(|cache| {
            let site = cache.site.clone();
            tokio::spawn(async move { site.measure_link(&Caller::anonymous()).await })
        });
        let measurements: Vec<_> = measurements.collect();
        let _ = tokio::time::timeout(MEASURING, join_all(measurements)).await;
        let mut first_rounds = Vec::new();
        for cache in new {
            let (done, first_round) = oneshot::channel();
            tokio::spawn(watch::watch(Arc::downgrade(cache), done));
            first_rounds.push(first_round);
        }
        let _ = tokio::time::timeout(WARM_UP, join_all(first_rounds)).await;
    }

    /// Sorted by name.
    pub fn sites(&self) -> &[Arc<Site>] {
        &self.sites
    }

    pub fn site(&self, name: &SiteName) -> Result<&Site> {
        Ok(&self.cache(name)?.site)
    }

    /// The site as this caller last saw it. Only a caller's first use does I/O.
    pub async fn describe(&self, site: &SiteName, caller: &Caller) -> Result<Arc<Description>> {
        match self.cache(site)?.get(caller) {
            Some(description) => Ok(description),
            None => self.refresh(site, caller).await,
        }
    }

    /// The same for one of many sites, which is not worth a long wait.
    pub async fn glance(&self, site: &SiteName, caller: &Caller) -> Result<Arc<Description>> {
        let (cache, down) = (self.cache(site)?, || {
            site.blame(Error::unavailable("it does not answer"))
        });
        match cache.get(caller) {
            Some(description) => Ok(description),
            None if cache.is_down.load(Ordering::Relaxed) => Err(down()),
            None => tokio::time::timeout(GLANCE, self.refresh(site, caller))
                .await
                .map_err(|_| down())?,
        }
    }

    /// The site as it is now.
    pub async fn refresh(&self, site: &SiteName, caller: &Caller) -> Result<Arc<Description>> {
        self.cache(site)?
            .refresh(caller, false)
            .await
            .map_err(|error| site.blame(error))
    }

    /// The site as it is now, with its statistics if it has them soon.
    pub async fn survey(&self, site: &SiteName, caller: &Caller) -> Result<Arc<Description>> {
        let description = self.refresh(site, caller).await?;
        if !description.statistics_pending {
            return Ok(description);
        }
        let summarised =
            tokio::time::timeout(SURVEY, self.cache(site)?.refresh(caller, true)).await;
        Ok(summarised.ok().and_then(Result::ok).unwrap_or(description))
    }

    fn cache(&self, name: &SiteName) -> Result<&Arc<DescriptionCache>> {
        let cache = self.caches.iter().find(|cache| cache.site.name() == name);
        cache.ok_or_else(|| {
            let known = self.sites.iter().map(|site| site.name().as_str());
            Error::not_found(format_args!(
                "no site is named {name}{}",
                suggestion(name.as_str(), known)
            ))
        })
    }
}
