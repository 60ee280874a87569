//! What the steps of a query did, and what crossed the link to each site.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use geofed_planner::Region;
use geofed_planner::settings::JoinMethod;
use geofed_shared::protocol::SiteName;
use geofed_shared::protocol::client::Traffic;
use geofed_shared::serving::count;
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SiteMetrics {
    pub traffic: Traffic,
    /// Rows that a filter returned.
    pub candidates: u64,
    pub shapes_fetched: u64,
    pub shapes_sent: u64,
    pub exact_tests: u64,
    pub statements: Vec<String>,
}

impl SiteMetrics {
    pub(crate) fn add(&mut self, other: Self) {
        self.traffic += other.traffic;
        self.candidates += other.candidates;
        self.shapes_fetched += other.shapes_fetched;
        self.shapes_sent += other.shapes_sent;
        self.exact_tests += other.exact_tests;
        self.statements.extend(other.statements);
    }
}

/// The sums over all runs of a step. It runs once for each chunk of its input, in each slice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct StepMetrics {
    pub title: String,
    pub runs: u64,
    /// `None` for the fetch of the output's columns, which is not planned.
    pub estimated_tuples: Option<f64>,
    pub tuples: u64,
    pub time: Duration,
    pub refines: bool,
    /// The input whose rows a site has listed for it.
    pub listed_input: Option<usize>,
    pub links: BTreeMap<SiteName, LinkMetrics>,
    pub round_trips: u64,
    /// The reply passed its cap, and was given up.
    pub is_capped: bool,
    /// The rows of a reply that was the output itself.
    pub delivered_rows: Option<u64>,
    pub prefetched: Vec<String>,
    pub probe: Option<ProbeMetrics>,
    pub box_join: Option<BoxJoinMetrics>,
    /// The pairs that were tested exactly: here (`None`), or at the site of the input of that alias.
    pub tested_pairs: BTreeMap<Option<String>, u64>,
}

/// What one step has exchanged with one site.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkMetrics {
    /// Of the replies.
    pub rows: u64,
    /// In both directions.
    pub bytes: u64,
    /// How long some request was open.
    pub time: Duration,
    #[serde(skip)]
    open_requests: u64,
    #[serde(skip)]
    opened: Option<Instant>,
}

impl StepMetrics {
    /// A request while none is open begins a round trip.
    pub(crate) fn begin_request(&mut self, site: &SiteName) {
        self.round_trips += u64::from(self.links.values().all(|link| link.open_requests == 0));
        let link = self.links.entry(site.clone()).or_default();
        link.open_requests += 1;
        link.opened.get_or_insert_with(Instant::now);
    }

    pub(crate) fn end_request(&mut self, site: &SiteName, rows: u64, bytes: u64) {
        let link = self.links.entry(site.clone()).or_default();
        link.rows += rows;
        link.bytes += bytes;
        link.open_requests -= 1;
        if let Some(opened) = link.opened.take_if(|_| link.open_requests == 0) {
            link.time += opened.elapsed();
        }
    }

    /// Adds the runs of the same step on a worker.
    fn add(&mut self, other: Self) {
        self.runs += other.runs;
        self.tuples += other.tuples;
        self.time += other.time;
        self.round_trips += other.round_trips;
        add_optional(
            &mut self.estimated_tuples,
            other.estimated_tuples,
            |a, b| a + b,
        );
        add_optional(&mut self.delivered_rows, other.delivered_rows, |a, b| a + b);
        add_optional(&mut self.probe, other.probe, |a, b| ProbeMetrics {
            boxes: a.boxes + b.boxes,
            candidates: a.candidates + b.candidates,
        });
        add_optional(&mut self.box_join, other.box_join, |a, b| BoxJoinMetrics {
            time: a.time + b.time,
            spilled_bytes: a.spilled_bytes + b.spilled_bytes,
            ..a
        });
        for (site, link) in other.links {
            let own = self.links.entry(site).or_default();
            own.rows += link.rows;
            own.bytes += link.bytes;
            own.time = own.time.max(link.time);
        }
        for (place, pairs) in other.tested_pairs {
            *self.tested_pairs.entry(place).or_default() += pairs;
        }
    }

    /// The rows that it has given, or for a probe those that its site has.
    pub fn listed_rows(&self) -> u64 {
        let candidates = self.probe.map(|probe| probe.candidates);
        self.delivered_rows.or(candidates).unwrap_or(self.tuples)
    }
}

fn add_optional<T>(sum: &mut Option<T>, more: Option<T>, add: impl Fn(T, T) -> T) {
    *sum = sum.take().into_iter().chain(more).reduce(add);
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ProbeMetrics {
    pub boxes: u64,
    pub candidates: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BoxJoinMetrics {
    pub method: JoinMethod,
    pub time: Duration,
    pub spilled_bytes: u64,
}

pub(crate) type Meter = Arc<Mutex<StepMetrics>>;

/// The steps of each region, in the order in which they first ran.
#[derive(Default)]
pub struct StepLog(Mutex<Vec<(Place, Meter)>>);

/// A region's identity, and the number of a phase and of a conjunction in it.
pub(crate) type Place = [usize; 3];

impl StepLog {
    /// Counts a run of the step of that title, and gives its metrics.
    pub(crate) fn begin(&self, place: Place, title: &str) -> Meter {
        let mut steps = self.0.lock();
        let is_same = |(known, meter): &(Place, Meter)| {
            let metrics = meter.lock();
            *known == place && metrics.title == title && !metrics.is_capped
        };
        let position = steps.iter().position(is_same).unwrap_or_else(|| {
            let metrics = StepMetrics {
                title: title.to_owned(),
                ..StepMetrics::default()
            };
            steps.push((place, Arc::new(metrics.into())));
            steps.len() - 1
        });
        steps[position].1.lock().runs += 1;
        Arc::clone(&steps[position].1)
    }

    pub(crate) fn all(&self) -> Vec<(Place, StepMetrics)> {
        let steps = self.0.lock();
        let copy = |(place, meter): &(Place, Meter)| (*place, meter.lock().clone());
        steps.iter().map(copy).collect()
    }

    /// Adds a step that a worker has run.
    pub(crate) fn add(&self, place: Place, step: StepMetrics) {
        let mut steps = self.0.lock();
        let same = steps.iter().find(|(known, meter)| {
            let own = meter.lock();
            (*known, &own.title, own.is_capped) == (place, &step.title, step.is_capped)
        });
        match same {
            Some((_, meter)) => meter.lock().add(step),
            None => steps.push((place, Arc::new(step.into()))),
        }
    }

    /// The steps that a region has run so far.
    pub fn of_region(&self, region: &Region) -> Vec<StepMetrics> {
        let steps = self.0.lock();
        let own = steps
            .iter()
            .filter(|(place, _)| place[0] == region.identity());
        let own = own.map(|(_, meter)| meter.lock().clone());
        own.filter(|step| step.estimated_tuples.is_some() || step.round_trips > 0)
            .collect()
    }
}

fn milliseconds(time: Duration) -> String {
    format!("{:.1} ms", time.as_secs_f64() * 1e3)
}

/// As a line of `EXPLAIN ANALYZE`.
impl fmt::Display for StepMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = Vec::from_iter(
            self.estimated_tuples
                .map(|tuples| format!("{tuples:.0} estimated")),
        );
        parts.push(match self.delivered_rows {
            _ if self.is_capped => "far more found, so the rest is planned again".into(),
            Some(rows) => count(rows, "row") + " delivered",
            None => format!("{} found", self.tuples),
        });
        if let Some(ProbeMetrics { boxes, candidates }) = self.probe {
            parts.push(format!(
                "{} out, {} back",
                count(boxes, "box"),
                count(candidates, "row")
            ));
        }
        if !self.prefetched.is_empty() {
            parts.push(format!("with {}", self.prefetched.join(", ")));
        }
        if let Some(join) = self.box_join {
            parts.push(format!(
                "{} join in {}",
                join.method,
                milliseconds(join.time)
            ));
            parts.extend(
                (join.spilled_bytes > 0).then(|| count(join.spilled_bytes, "byte") + " spilled"),
            );
        }
        for (place, pairs) in self.tested_pairs.iter().filter(|(_, pairs)| **pairs > 0) {
            parts.push(match place {
                Some(alias) => format!("{pairs} pairs at the site of {alias}"),
                None => format!("{pairs} pairs here"),
            });
        }
        let bytes: u64 = self.links.values().map(|link| link.bytes).sum();
        let costs = [
            (self.runs > 1).then(|| count(self.runs, "run")),
            (self.round_trips > 0).then(|| count(bytes, "byte")),
            (self.round_trips > 0).then(|| count(self.round_trips, "round trip")),
            Some(milliseconds(self.time)),
        ];
        let costs = costs.iter().flatten().format(", ");
        write!(f, "{}: {} ({costs})", self.title, parts.join(", "))
    }
}

/// As in a line of `EXPLAIN ANALYZE`, without the statements.
impl fmt::Display for SiteMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = [
            count(self.traffic.rows, "row"),
            count(self.candidates, "candidate"),
            count(self.shapes_fetched, "shape") + " fetched",
            count(self.shapes_sent, "shape") + " sent",
            count(self.exact_tests, "exact test"),
            count(
                self.traffic.bytes_sent + self.traffic.bytes_received,
                "byte",
            ),
            count(self.traffic.round_trips, "round trip"),
        ];
        f.write_str(&counts.join(", "))
    }
}

/// Adds the time that `work` takes to a step's.
pub(crate) async fn timed<T>(meter: &Meter, work: impl Future<Output = T>) -> T {
    let began = Instant::now();
    let result = work.await;
    meter.lock().time += began.elapsed();
    result
}
