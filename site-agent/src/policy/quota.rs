//! Quotas over time, counted in a SQLite file so that they outlast the process.

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use chrono::DateTime;
use geofed_shared::{Error, Result};
use humantime_serde::re::humantime::format_duration;
use parking_lot::Mutex;
use rusqlite::{Connection, TransactionBehavior};
use serde::{Deserialize, Deserializer};

use super::Rule;

/// The version of the file's format.
const VERSION: u32 = 1;

/// How long to wait while another replica writes.
const PATIENCE: Duration = Duration::from_secs(5);

/// `analyst` is empty for a rule's own count, and else a name after an `@`.
const TABLE: &str = "CREATE TABLE IF NOT EXISTS taken (
    rule TEXT, analyst TEXT, period INTEGER, began INTEGER, queries INTEGER, rows INTEGER, bytes INTEGER, probes INTEGER,
    PRIMARY KEY (rule, analyst, period, began)) WITHOUT ROWID";

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Quota {
    /// In seconds. Periods follow each other from the start of 1970, so a day begins at midnight UTC.
    #[serde(default = "a_day", deserialize_with = "seconds")]
    period: i64,
    queries: Option<u64>,
    rows: Option<u64>,
    bytes: Option<ByteSize>,
    probes: Option<u64>,
}

fn a_day() -> i64 {
    24 * 3600
}

fn seconds<'de, D: Deserializer<'de>>(text: D) -> Result<i64, D::Error> {
    let period: Duration = humantime_serde::deserialize(text)?;
    let seconds = u32::try_from(period.as_secs())
        .ok()
        .filter(|seconds| *seconds > 0);
    seconds
        .map(i64::from)
        .ok_or_else(|| serde::de::Error::custom("a period lasts from a second to a century"))
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Amounts {
    pub queries: u64,
    pub rows: u64,
    pub bytes: u64,
    pub probes: u64,
}

impl Quota {
    /// Each limit with its unit, in the order of the table's columns.
    fn limits(&self) -> [(Option<u64>, &'static str); 4] {
        let bytes = self.bytes.map(|bytes| bytes.as_u64());
        [
            (self.queries, "queries"),
            (self.rows, "rows"),
            (bytes, "bytes"),
            (self.probes, "probes"),
        ]
    }

    fn period(&self) -> impl fmt::Display {
        format_duration(Duration::from_secs(self.period.unsigned_abs()))
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let limits = self
            .limits()
            .into_iter()
            .filter_map(|(most, unit)| Some(format!("{} {unit}", most?)));
        write!(f, "{} in {}", itertools::join(limits, ", "), self.period())
    }
}

/// It opens its file when a quota first needs it.
pub(crate) struct Ledger {
    path: PathBuf,
    file: Mutex<Option<Connection>>,
}

impl Ledger {
    pub(crate) fn new(path: PathBuf) -> Self {
        Self {
            path,
            file: None.into(),
        }
    }

    /// Fails now if each query with a quota would.
    pub(crate) fn open(&self) -> Result<()> {
        self.with_file(|_| Ok(Ok(())))
    }

    /// Counts the amounts against the rule's quotas, unless they would pass one. It blocks.
    pub(crate) fn charge(
        &self,
        rule: &Rule,
        analyst: Option<&str>,
        amounts: Amounts,
    ) -> Result<()> {
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs() as i64;
        let more = [amounts.queries, amounts.rows, amounts.bytes, amounts.probes]
            .map(|amount| amount as i64);
        let quotas = [
            (
                &rule.analyst_quota,
                format!("@{}", analyst.unwrap_or_default()),
                "for each analyst",
            ),
            (
                &rule.rule_quota,
                String::new(),
                "for all the rule's callers",
            ),
        ];
        self.with_file(|file| {
            let file = file.transaction_with_behavior(TransactionBehavior::Immediate)?;
            for (quota, analyst, whose) in &quotas {
                let Some(quota) = quota else { continue };
                let began = now - now % quota.period;
                let totals: [i64; 4] = file.query_row(
                    "INSERT INTO taken VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT DO UPDATE
                     SET queries = queries + ?5, rows = rows + ?6, bytes = bytes + ?7, probes = probes + ?8
                     RETURNING queries, rows, bytes, probes",
                    (&rule.name, analyst, quota.period, began, more[0], more[1], more[2], more[3]),
                    |row| Ok([row.get(0)?, row.get(1)?, row.get(2)?, row.get(3)?]),
                )?;
                for ((most, unit), (total, more)) in quota.limits().into_iter().zip(totals.into_iter().zip(more)) {
                    if let Some(most) = most.filter(|most| more > 0 && total.unsigned_abs() > *most) {
                        let renewed = DateTime::from_timestamp(began + quota.period, 0).unwrap_or_default();
                        return Ok(Err(Error::limit(format_args!(
                            "the query would pass the custodian's quota of {most} {unit} in {} {whose}; it begins anew at {renewed}",
                            quota.period()
                        ))));
                    }
                }
            }
            if amounts.queries > 0 {
                file.execute("DELETE FROM taken WHERE began + 2 * period < ?1", [now])?;
            }
            file.commit().map(Ok)
        })
    }

    /// What cannot be counted is not released.
    fn with_file(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<Result<()>>,
    ) -> Result<()> {
        let mut slot = self.file.lock();
        let outcome = slot
            .take()
            .map_or_else(|| self.connect(), Ok)
            .and_then(|mut file| {
                let outcome = work(&mut file).map_err(Error::unavailable)?;
                *slot = Some(file);
                Ok(outcome)
            });
        outcome.map_err(|error| {
            error.context(format_args!(
                "quotas cannot be counted in {}",
                self.path.display()
            ))
        })?
    }

    fn connect(&self) -> Result<Connection> {
        let opened = Connection::open(&self.path).and_then(|file| {
            file.busy_timeout(PATIENCE)?;
            let version: u32 = file.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version <= VERSION {
                file.execute_batch(&format!(
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; {TABLE}; PRAGMA user_version = {VERSION}"
                ))?;
            }
            Ok((version <= VERSION).then_some(file))
        });
        let file = opened.map_err(Error::unavailable)?;
        file.ok_or_else(|| Error::unavailable("a later release has written it"))
    }
}
