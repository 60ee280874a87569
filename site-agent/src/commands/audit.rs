//! `geofed-agent audit`, which sums up the audit log.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use geofed_shared::serving::logs::{AUDIT, AUDIT_VERSION};
use geofed_shared::serving::{count, printable};
use geofed_shared::{Error, Result};
use itertools::Itertools;
use serde::Deserialize;

/// One query with so many probes of its own making can sweep a table.
const MANY_PROBES: u64 = 100;
/// So many such queries on one day halve a square of the grid down to a thousandth.
const MANY_QUERIES: u64 = 20;
const MANY_REFUSALS: u64 = 10;

/// Sum up audit logs by analyst and table, and flag what looks like the tracing of guarded shapes
#[derive(Clone, Debug, clap::Args)]
pub struct AuditCommand {
    /// Files that --audit-log wrote, or logs in --log-format json [default: the agent's audit log]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    /// Only lines from this day or moment on, in UTC, such as 2026-03-01
    #[arg(long, value_name = "DATE", value_parser = moment)]
    since: Option<String>,
}

/// The first release wrote no version, no outcome and nothing of probes.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Line {
    target: String,
    version: u32,
    timestamp: String,
    outcome: String,
    coordinator: Option<String>,
    analyst: Option<String>,
    tables: String,
    guarded: String,
    rows: u64,
    bytes: u64,
    probes: u64,
    unvouched_probes: u64,
}

#[derive(Default)]
struct Total {
    queries: u64,
    refused: u64,
    rows: u64,
    bytes: u64,
    probes: u64,
    /// Of the queries in which the table was guarded.
    most_unvouched: u64,
    days: BTreeMap<String, Day>,
}

#[derive(Default)]
struct Day {
    probing: u64,
    refused: u64,
}

/// By coordinator, analyst and table.
type Totals = BTreeMap<[String; 3], Total>;

impl AuditCommand {
    pub fn run(&self, own_log: Option<&Path>, out: &mut impl Write) -> Result<()> {
        let given = self.files.iter().map(PathBuf::as_path);
        let files = given
            .chain(own_log.filter(|_| self.files.is_empty()))
            .collect_vec();
        if files.is_empty() {
            return Err(Error::invalid("name the file that --audit-log wrote"));
        }
        let (mut totals, mut notes) = (Totals::new(), Vec::new());
        for file in files {
            let skipped = self
                .read(file, &mut totals)
                .map_err(|error| error.context(file.display()))?;
            notes.extend((skipped > 0).then(|| {
                format!(
                    "warning: {}: skipped {} of other text than JSON",
                    file.display(),
                    count(skipped, "line")
                )
            }));
        }
        let heading = [
            "coordinator",
            "analyst",
            "table",
            "queries",
            "refused",
            "rows",
            "bytes",
            "probes",
        ];
        let mut rows = vec![heading.map(String::from).to_vec()];
        for (key @ [_, analyst, table], total) in &totals {
            let numbers = [
                total.queries,
                total.refused,
                total.rows,
                total.bytes,
                total.probes,
            ];
            rows.push(
                key.iter()
                    .cloned()
                    .chain(numbers.map(|number| number.to_string()))
                    .collect(),
            );
            notes.extend(
                total.signs().map(|sign| {
                    format!("possible tracing: analyst {analyst}, table {table}: {sign}")
                }),
            );
        }
        let widths = (0..heading.len()).map(|at| {
            rows.iter()
                .map(|row| row[at].chars().count())
                .max()
                .unwrap_or(0)
        });
        let widths = widths.collect_vec();
        let cell = |(at, text): (usize, &String)| match at {
            ..3 => format!("{text:<0$}", widths[at]),
            _ => format!("{text:>0$}", widths[at]),
        };
        let lines = rows
            .iter()
            .map(|row| row.iter().enumerate().map(cell).join("  "));
        drop(writeln!(out, "{}", lines.chain(notes).join("\n")));
        Ok(())
    }

    /// Gives the number of lines that are no JSON.
    fn read(&self, file: &Path, totals: &mut Totals) -> Result<u64> {
        let mut skipped = 0;
        for text in BufReader::new(File::open(file).map_err(Error::invalid)?).split(b'\n') {
            let Ok(line) = serde_json::from_slice::<Line>(&text.map_err(Error::invalid)?) else {
                skipped += 1;
                continue;
            };
            if line.target != AUDIT || Some(&line.timestamp) < self.since.as_ref() {
                continue;
            } else if line.version > AUDIT_VERSION {
                return Err(Error::unsupported("a later release has written it"));
            }
            for table in line.tables.split(',') {
                let names = [
                    line.coordinator.as_deref(),
                    line.analyst.as_deref(),
                    Some(table),
                ];
                let shown = |name: Option<&str>| {
                    printable(name.filter(|name| !name.is_empty()).unwrap_or("-"))
                        .replace('\n', " ")
                };
                totals
                    .entry(names.map(shown))
                    .or_default()
                    .add(&line, table);
            }
        }
        Ok(skipped)
    }
}

impl Total {
    fn add(&mut self, line: &Line, table: &str) {
        let refused = u64::from(line.outcome == "refused");
        self.queries += 1;
        self.refused += refused;
        self.rows = self.rows.saturating_add(line.rows);
        self.bytes = self.bytes.saturating_add(line.bytes);
        self.probes = self.probes.saturating_add(line.probes);
        if !table.is_empty() && line.guarded.split(',').contains(&table) {
            self.most_unvouched = self.most_unvouched.max(line.unvouched_probes);
            let day = self
                .days
                .entry(
                    line.timestamp
                        .chars()
                        .take_while(|c| c.is_ascii_digit() || *c == '-')
                        .collect(),
                )
                .or_default();
            day.probing += u64::from(line.unvouched_probes > 0);
            day.refused += refused;
        }
    }

    fn signs(&self) -> impl Iterator<Item = String> {
        let sweep = (self.most_unvouched >= MANY_PROBES).then(|| {
            format!(
                "one query had {} constant or computed probes",
                self.most_unvouched
            )
        });
        let daily = self.days.iter().flat_map(|(date, day)| {
            [
                (day.probing >= MANY_QUERIES).then(|| {
                    format!(
                        "{} queries had constant or computed probes on {date}",
                        day.probing
                    )
                }),
                (day.refused >= MANY_REFUSALS)
                    .then(|| format!("{} queries were refused on {date}", day.refused)),
            ]
        });
        [sweep].into_iter().chain(daily).flatten()
    }
}

/// As the log writes it, so that the two compare as text.
fn moment(text: &str) -> Result<String> {
    let nanoseconds = arrow::compute::kernels::cast_utils::string_to_timestamp_nanos(text);
    let nanoseconds =
        nanoseconds.map_err(|_| Error::invalid("write it as 2026-03-01 or 2026-03-01T09:30:00"))?;
    Ok(chrono::DateTime::from_timestamp_nanos(nanoseconds)
        .format("%FT%T")
        .to_string())
}
