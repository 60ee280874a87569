//! The relational quadtree: a spatial index for any table, kept in ordinary side tables.
//!
//! The plane is cut into [`tile`]s, numbered in Z-order, and each row is entered under the few that
//! cover its box. A window becomes [`ranges`] of those numbers, which a B-tree finds. Triggers note
//! the key of each row that changes in a pending table, and those rows are candidates in every
//! search until [`build`] folds them in. So the index can be slow, but it hides no row.

mod build;
mod ranges;
mod side_tables;
mod summary;
mod tile;

use std::collections::HashSet;
use std::time::{Duration, Instant};

use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::TableName;
use geofed_shared::{Error, ErrorKind, Result};
use parking_lot::Mutex;

pub(crate) use build::{BuildCounts, Builder, drop_index};
pub(crate) use side_tables::{Names, SideTables, Watched, is_side_table};
pub(crate) use summary::Summary;

use crate::source::database::Connection;
use crate::source::relation::{BoxFilter, Relation};
use crate::source::sql::Select;
use crate::source::stored::ShapeDefinition;

/// What it costs to start another range scan, in index entries that could be read instead.
pub(crate) const SEEK_COST: f64 = 64.0;

/// Past this share of the entries, one scan of the table is cheaper than fetching rows by key.
const SCAN_SHARE: f64 = 0.25;

const WARNING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub(crate) struct Quadtree {
    watched: Watched,
    seek_cost: f64,
    warned: Mutex<Option<Instant>>,
}

impl Quadtree {
    /// The index that was built for this shape as it is now defined, if there is one.
    pub(crate) fn find(
        relation: &Relation,
        shape: &ShapeDefinition,
        side_tables: &HashSet<TableName>,
        seek_cost: f64,
    ) -> Option<Self> {
        let watched = Watched::new(relation, shape).ok()?;
        let summary = TableName {
            schema: relation.name.schema.clone(),
            name: watched.names.bare(side_tables::SUMMARY),
        };
        side_tables.contains(&summary).then(|| Self {
            watched,
            seek_cost,
            warned: Mutex::default(),
        })
    }

    fn warn(&self, error: &Error) {
        let mut warned = self.warned.lock();
        if warned.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) {
            *warned = Some(Instant::now());
            tracing::warn!(
                table = self.watched.name,
                "scanning instead of using the quadtree: {error}. Build it again with `geofed-agent index`"
            );
        }
    }
}

impl BoxFilter for Quadtree {
    fn is_index(&self) -> bool {
        true
    }

    fn narrow(
        &self,
        boxes: &[Bbox],
        _within: bool,
        select: &mut Select,
        connection: &mut dyn Connection,
    ) -> Result<()> {
        let (dialect, relation, names) = (select.dialect, select.relation, &self.watched.names);
        let summary = match Summary::read(&self.watched, dialect, connection) {
            Err(error) if error.kind != ErrorKind::Unavailable => {
                self.warn(&error);
                return Ok(());
            }
            summary => summary?,
        };
        let ranges = ranges::of(boxes, &summary, self.seek_cost);
        let entries: f64 = ranges
            .iter()
            .map(|range| summary.entries_between(range.first, range.last))
            .sum();
        if entries > SCAN_SHARE * summary.entries as f64 + SEEK_COST {
            return Ok(());
        }

        let column =
            |name, value: fn(&ranges::Range) -> i64| (name, ranges.iter().map(value).collect());
        let columns = [
            column("low", |range| range.first),
            column("high", |range| range.last),
            column("west", |range| range.window.west.into()),
            column("south", |range| range.window.south.into()),
            column("east", |range| range.window.east.into()),
            column("north", |range| range.window.north.into()),
        ];
        let keys: Vec<_> = relation
            .key
            .iter()
            .map(|name| relation.column(name))
            .collect::<Result<_>>()?;
        let key_names = Names::keys("", keys.len());
        let mut candidates = format!("SELECT {key_names} FROM {}", names.pending());
        candidates = match ranges.is_empty() {
            true => format!("{candidates} UNION {candidates}"),
            false => format!(
                "SELECT {key_names} FROM {} {} WHERE i.z BETWEEN r.low AND r.high \
                 AND i.east >= r.west AND i.west <= r.east AND i.north >= r.south AND i.south <= r.north UNION {candidates}",
                dialect.numbers(&columns, select),
                dialect.join_in_order(&format!("{} i", names.tiles())),
            ),
        };
        dialect.keep_keys(&keys, &candidates, select);
        select.shuns_scans = true;
        Ok(())
    }
}
