//! What each site offers each analyst, kept so that planning needs no I/O.
//!
//! A stale entry never gives a wrong answer: a request carries its table's version, an agent
//! refuses an old one, and the engine then calls [`Catalog::refresh`].

mod shelf;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use geofed_shared::protocol::Description;
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use tokio::sync::oneshot;

use crate::config::Config;
use crate::site::{Caller, Site, SiteName};
use shelf::Shelf;

/// How long the start waits for the sites. A slower one catches up in the background.
const WARM_UP: Duration = Duration::from_secs(3);

/// How long the start waits for the links to be measured, before the sites begin their sampling.
const MEASURING: Duration = Duration::from_secs(1);

/// How long a listing waits for the sizes of tables.
const SURVEY: Duration = Duration::from_secs(1);

pub(crate) struct Catalog {
    sites: Vec<Arc<Site>>,
    shelves: Vec<Arc<Shelf>>,
}

impl Catalog {
    /// Contacts no site: each is reached when a query first names it, or by [`Catalog::watch`].
    pub(crate) fn new(config: &Config) -> Result<Arc<Self>> {
        let sites = config
            .sites
            .iter()
            .map(|(name, site)| Site::new(name.clone(), site).map(Arc::new));
        let sites: Vec<_> = sites.collect::<Result<_>>()?;
        let shelves = sites
            .iter()
            .cloned()
            .map(Shelf::new)
            .map(Arc::new)
            .collect();
        Ok(Arc::new(Self { sites, shelves }))
    }

    /// Connects to all sites, measures their links and describes them, so that the first query
    /// finds that done. From then on it keeps them so, for as long as the catalog lives.
    pub(crate) async fn watch(&self) {
        // A failure here comes again in the site's first round, which reports it.
        let measurements =
            self.sites.iter().cloned().map(|site| {
                tokio::spawn(async move { site.measure_link(&Caller::anonymous()).await })
            });
        let _ = tokio::time::timeout(MEASURING, join_all(measurements)).await;
        let first_rounds = self.shelves.iter().map(|shelf| {
            let (done, first_round) = oneshot::channel();
            tokio::spawn(watch::watch(Arc::downgrade(shelf), done));
            first_round
        });
        let _ = tokio::time::timeout(WARM_UP, join_all(first_rounds)).await;
    }

    /// Sorted by name.
    pub(crate) fn sites(&self) -> &[Arc<Site>] {
        &self.sites
    }

    /// The site as this caller last saw it. Only a caller's first use does I/O.
    pub(crate) async fn describe(
        &self,
        site: &SiteName,
        caller: &Caller,
    ) -> Result<Arc<Description>> {
        match self.shelf(site)?.take_down(caller) {
            Some(description) => Ok(description),
            None => self.refresh(site, caller).await,
        }
    }

    /// The site as it is now.
    pub(crate) async fn refresh(
        &self,
        site: &SiteName,
        caller: &Caller,
    ) -> Result<Arc<Description>> {
        self.shelf(site)?
            .refresh(caller, false)
            .await
            .map_err(|error| site.blame(error))
    }

    /// The site as it is now, with its statistics if it has them soon.
    pub(crate) async fn survey(
        &self,
        site: &SiteName,
        caller: &Caller,
    ) -> Result<Arc<Description>> {
        let description = self.refresh(site, caller).await?;
        if !description.statistics_pending {
            return Ok(description);
        }
        let summarised =
            tokio::time::timeout(SURVEY, self.shelf(site)?.refresh(caller, true)).await;
        Ok(summarised.ok().and_then(Result::ok).unwrap_or(description))
    }

    fn shelf(&self, name: &SiteName) -> Result<&Shelf> {
        let shelf = self.shelves.iter().find(|shelf| shelf.site.name() == name);
        shelf.map(Arc::as_ref).ok_or_else(|| {
            let known = self.sites.iter().map(|site| site.name().as_str());
            Error::not_found(format_args!(
                "no site is named {name}{}",
                suggestion(name.as_str(), known)
            ))
        })
    }
}
