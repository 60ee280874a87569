//! One site's descriptions, an entry for each analyst, since the site's policy may tell them apart.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use geofed_shared::Result;
use geofed_shared::protocol::{DescribeOptions, Description, SHARE};
use geofed_shared::serving::Identity;
use parking_lot::Mutex;

use crate::{Caller, Site, StreamOptions};

/// An entry this old is checked at the next lull, and at [`OVERDUE`] even without one.
const DUE: Duration = Duration::from_secs(30);
const OVERDUE: Duration = Duration::from_secs(300);

/// The time since a site's last query that counts as a lull.
const LULL: Duration = Duration::from_secs(5);

/// An analyst who stays away this long pays one round trip on return.
const FORGOTTEN: Duration = Duration::from_secs(1800);

pub(crate) struct DescriptionCache {
    pub(crate) site: Arc<Site>,
    /// Its last check failed.
    pub(crate) is_down: AtomicBool,
    pub(crate) is_watched: AtomicBool,
    entries: Mutex<HashMap<Option<Identity>, Entry>>,
}

struct Entry {
    description: Arc<Description>,
    checked: Instant,
    used: Instant,
}

impl DescriptionCache {
    pub(crate) fn new(site: Arc<Site>) -> Self {
        Self {
            site,
            is_down: AtomicBool::default(),
            is_watched: AtomicBool::default(),
            entries: Mutex::default(),
        }
    }

    pub(crate) fn get(&self, caller: &Caller) -> Option<Arc<Description>> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&caller.identity())?;
        entry.used = Instant::now();
        Some(entry.description.clone())
    }

    /// It takes one round trip, and a few bytes if nothing has changed.
    pub(crate) async fn refresh(
        &self,
        caller: &Caller,
        wait_for_statistics: bool,
    ) -> Result<Arc<Description>> {
        let known = self
            .entries
            .lock()
            .get(&caller.identity())
            .map(|entry| entry.description.clone());
        if known.is_none() {
            self.site.measure_link(caller).await?;
        }
        let options = DescribeOptions {
            statistics: true,
            wait_for_statistics,
            known: known.as_ref().map(|known| known.fingerprint),
        };
        let mut told = self
            .site
            .open(caller, StreamOptions::default())
            .describe(options)
            .await?;
        // No worker can reach an agent that the coordinator embeds.
        if self.site.replicas().is_none() {
            told.abilities.retain(|ability| ability != SHARE);
        }
        let description = known
            .filter(|known| known.fingerprint == told.fingerprint)
            .unwrap_or_else(|| Arc::new(told));
        self.site.note(&description);
        let (mut entries, now) = (self.entries.lock(), Instant::now());
        let used = entries
            .get(&caller.identity())
            .map_or(now, |entry| entry.used);
        entries.insert(
            caller.identity(),
            Entry {
                description: description.clone(),
                checked: now,
                used,
            },
        );
        Ok(description)
    }

    /// The analysts whose entries want checking now. Forgets those who have long been away.
    pub(crate) fn due(&self) -> Vec<Option<Identity>> {
        let mut entries = self.entries.lock();
        entries.retain(|analyst, entry| analyst.is_none() || entry.used.elapsed() < FORGOTTEN);
        let lull = entries.values().all(|entry| entry.used.elapsed() > LULL);
        let longest = if lull { DUE } else { OVERDUE };
        let due = |entry: &Entry| {
            entry.description.statistics_pending || entry.checked.elapsed() > longest
        };
        entries
            .iter()
            .filter(|(_, entry)| due(entry))
            .map(|(analyst, _)| analyst.clone())
            .collect()
    }

    pub(crate) fn forget(&self, analyst: &Option<Identity>) {
        self.entries.lock().remove(analyst);
    }
}
