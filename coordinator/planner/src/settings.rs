//! `SET geofed.*`: switches for each technique, and ways to force a plan. Only `small_groups` changes an answer.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use geofed_shared::protocol::Link;
use geofed_shared::serving::suggestion;
use geofed_shared::{Error, Result};
use itertools::Itertools;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::venue::Venue;

/// An enum whose variants have names in SQL and in `EXPLAIN`.
macro_rules! named {
    ($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum $type { $($variant,)* }

        impl $type {
            const NAMES: &[(&str, Self)] = &[$(($name, Self::$variant),)*];
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $name,)* })
            }
        }
    };
}

named! {
    /// Each is on unless it is switched off. The first seven are the rewrites of relations.
    Technique {
        SimplifyRelations = "simplify_relations",
        SimplifyConstants = "simplify_constants",
        TightenFilter = "tighten_filter",
        Decompose = "decompose",
        ShareSubexpressions = "share_subexpressions",
        ComposeRelations = "compose_relations",
        EnlargeBoxes = "enlarge_boxes",
        Filter = "filter",
        MergeProbes = "merge_probes",
        PushConditions = "push_conditions",
        PushFunctions = "push_functions",
        PushAggregates = "push_aggregates",
        PushLimits = "push_limits",
        PushKeys = "push_keys",
    }
}

named! {
    JoinMethod {
        ProbeBoxes = "probe_boxes",
        Site = "site",
        RTree = "rtree",
        SlotIndex = "slot_index",
        Hash = "hash",
    }
}

named! {
    RefineAt {
        Coordinator = "coordinator",
        Site = "site",
    }
}

named! {
    RefineWhen {
        Early = "early",
        Late = "late",
    }
}

named! {
    Statistics {
        On = "on",
        Off = "off",
        Scrambled = "scrambled",
    }
}

const MOST_SLICES: usize = 64;

const OTHER_NAMES: [&str; 11] = [
    "small_groups",
    "join_order",
    "join_method",
    "refine_at",
    "refine_when",
    "statistics",
    "round_trip_ms",
    "megabits",
    "slices",
    "chunk_bytes",
    "distribute",
];

const SWITCH: [(&str, bool); 4] = [
    ("on", true),
    ("off", false),
    ("true", true),
    ("false", false),
];

/// `None` and the empty list leave the choice to the planner.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settings {
    off: BTreeSet<Technique>,
    pub join_order: Vec<String>,
    pub join_method: Option<JoinMethod>,
    pub refine_at: Option<RefineAt>,
    pub refine_when: Option<RefineWhen>,
    pub statistics: Statistics,
    /// Groups below a table's `min_group` are left out, where they would fail the query.
    pub omits_small_groups: bool,
    pub slices: Option<usize>,
    pub chunk_bytes: Option<usize>,
    /// How many slices can run at the same time.
    pub parallelism: usize,
    pub distribute: Option<bool>,
    /// How many workers are ready.
    pub workers: usize,
    round_trip_ms: Option<f64>,
    megabits: Option<f64>,
    #[serde(skip)]
    fired: Arc<Mutex<BTreeSet<Technique>>>,
}

impl Settings {
    pub fn new(assignments: &[(String, String)], parallelism: usize) -> Result<Self> {
        let mut settings = Self {
            off: BTreeSet::new(),
            join_order: Vec::new(),
            join_method: None,
            refine_at: None,
            refine_when: None,
            statistics: Statistics::On,
            omits_small_groups: false,
            slices: None,
            chunk_bytes: None,
            parallelism,
            distribute: None,
            workers: 0,
            round_trip_ms: None,
            megabits: None,
            fired: Arc::default(),
        };
        for (name, value) in assignments {
            let set = settings.set(name, &value.to_lowercase());
            set.map_err(|error| error.context(format_args!("SET geofed.{name}")))?;
        }
        Ok(settings)
    }

    fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let forced = Some(value).filter(|value| !matches!(*value, "auto" | "default"));
        match name {
            "join_order" => {
                let aliases = forced.into_iter().flat_map(|list| list.split(','));
                self.join_order = aliases.map(|alias| alias.trim().to_owned()).collect();
            }
            "join_method" => self.join_method = one_of(forced, JoinMethod::NAMES)?,
            "refine_at" => self.refine_at = one_of(forced, RefineAt::NAMES)?,
            "refine_when" => self.refine_when = one_of(forced, RefineWhen::NAMES)?,
            "statistics" => {
                self.statistics = one_of(forced, Statistics::NAMES)?.unwrap_or(Statistics::On)
            }
            "small_groups" => {
                self.omits_small_groups =
                    one_of(forced, &[("omit", true), ("fail", false)])? == Some(true)
            }
            "round_trip_ms" => self.round_trip_ms = forced.map(measure).transpose()?,
            "slices" => self.slices = forced.map(|value| count(value, MOST_SLICES)).transpose()?,
            "chunk_bytes" => {
                self.chunk_bytes = forced.map(|value| count(value, 1 << 30)).transpose()?
            }
            "distribute" => self.distribute = one_of(forced, &SWITCH)?,
            "megabits" => self.megabits = forced.map(measure).transpose()?,
            _ => {
                let Some((_, technique)) =
                    Technique::NAMES.iter().find(|(known, _)| *known == name)
                else {
                    let names = Technique::NAMES
                        .iter()
                        .map(|(name, _)| *name)
                        .chain(OTHER_NAMES);
                    return Err(Error::invalid(format!(
                        "no such setting{}",
                        suggestion(name, names)
                    )));
                };
                match one_of(forced, &SWITCH)? {
                    Some(false) => self.off.insert(*technique),
                    _ => self.off.remove(technique),
                };
            }
        }
        Ok(())
    }

    /// The tasks of a distributed stage. A single one would not leave the coordinator, so one worker gets two.
    pub fn tasks(&self) -> usize {
        self.workers.max(2)
    }

    /// The settings of a region that runs in this way.
    #[must_use]
    pub fn for_region(&self, venue: Venue) -> Self {
        let mut own = self.clone();
        if venue == Venue::WorkersRefining {
            own.refine_at = Some(RefineAt::Coordinator);
        }
        own
    }

    pub fn allows(&self, technique: Technique) -> bool {
        !self.off.contains(&technique)
    }

    /// Whether a technique that applies may be used. If so, `EXPLAIN` will name it.
    pub fn fire(&self, technique: Technique) -> bool {
        self.allows(technique) && {
            self.fired.lock().insert(technique);
            true
        }
    }

    pub fn fired(&self) -> Vec<Technique> {
        self.fired.lock().iter().copied().collect()
    }

    /// The link that plans are made for.
    pub fn link(&self, measured: Link) -> Link {
        Link {
            round_trip: self
                .round_trip_ms
                .map_or(measured.round_trip, |ms| Duration::from_secs_f64(ms / 1e3)),
            bytes_per_second: self
                .megabits
                .map_or(measured.bytes_per_second, |megabits| megabits * 125e3),
        }
    }
}

fn one_of<T: Copy>(value: Option<&str>, names: &[(&str, T)]) -> Result<Option<T>> {
    let find = |value| {
        let found = names.iter().find(|(name, _)| *name == value);
        let known = || names.iter().map(|(name, _)| name).join(", ");
        found
            .map(|(_, found)| *found)
            .ok_or_else(|| Error::invalid(format!("give one of {}, or auto", known())))
    };
    value.map(find).transpose()
}

fn measure(value: &str) -> Result<f64> {
    let number = value
        .parse()
        .ok()
        .filter(|number| (1e-3..=1e6).contains(number));
    number.ok_or_else(|| Error::invalid("give a number from 0.001 to 1000000"))
}

fn count(value: &str, most: usize) -> Result<usize> {
    let number = value
        .parse()
        .ok()
        .filter(|number| (1..=most).contains(number));
    number.ok_or_else(|| Error::invalid(format_args!("give a whole number from 1 to {most}")))
}
