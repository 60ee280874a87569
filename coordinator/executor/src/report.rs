//! What a worker has done for a query, and how the coordinator adds that to its own metrics.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use geofed_planner::settings::Technique;
use geofed_shared::protocol::SiteName;
use geofed_shared::serving::count;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::metrics::Place;
use crate::{QueryContext, SiteMetrics, StepMetrics};

#[derive(Serialize, Deserialize)]
pub struct Report {
    share: Share,
    steps: Vec<(Place, StepMetrics)>,
    sites: Vec<(SiteName, SiteMetrics)>,
    techniques: Vec<Technique>,
}

/// One worker's part of a query.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Share {
    pub slices: u64,
    /// That its slices have given.
    pub rows: u64,
    /// To and from the sites.
    pub bytes: u64,
    pub exact_tests: u64,
}

/// The share of each worker, by its address.
#[derive(Default)]
pub struct Shares(Mutex<BTreeMap<String, Share>>);

impl Shares {
    pub fn all(&self) -> BTreeMap<String, Share> {
        self.0.lock().clone()
    }
}

impl QueryContext {
    /// How many slices have begun here.
    pub fn slices(&self) -> u64 {
        self.slices.load(Relaxed)
    }

    pub fn report(&self) -> Report {
        let sites = self.sites.metrics();
        let traffic = sites.iter().map(|(_, site)| site.traffic);
        Report {
            share: Share {
                slices: self.slices(),
                rows: self.rows.load(Relaxed),
                bytes: traffic.map(|own| own.bytes_sent + own.bytes_received).sum(),
                exact_tests: self.exact_tests(),
            },
            steps: self.steps.all(),
            sites,
            techniques: self.settings.fired(),
        }
    }

    pub fn add_report(&self, worker: &str, report: Report) {
        for (place, step) in report.steps {
            self.steps.add(place, step);
        }
        for technique in report.techniques {
            self.settings.fire(technique);
        }
        self.sites.add_metrics(report.sites);
        let mut shares = self.shares.0.lock();
        let share = shares.entry(worker.to_owned()).or_default();
        share.slices += report.share.slices;
        share.rows += report.share.rows;
        share.bytes += report.share.bytes;
        share.exact_tests += report.share.exact_tests;
    }
}

/// As in a line of `EXPLAIN ANALYZE`.
impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = [
            count(self.slices, "slice"),
            count(self.rows, "row"),
            count(self.exact_tests, "exact test"),
            count(self.bytes, "byte"),
        ];
        f.write_str(&counts.join(", "))
    }
}
