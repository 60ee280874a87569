//! The R-tree that a GeoPackage or SpatiaLite file may keep for a geometry column.

use std::collections::HashSet;

use geofed_shared::Result;
use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::Value;
use itertools::Itertools;

use super::dialect::{SqliteDialect, json_rows};
use super::registry::{Format, Layer};
use crate::source::database::{Cell, Connection};
use crate::source::relation::BoxFilter;
use crate::source::sql::{Dialect, Select};

/// SpatiaLite boxes a shape before it compresses the steps between vertices to 32 bits, so a vertex
/// can stray from the box by 2^-24 of the way to it. This allows for ways of 16 times the layer's
/// extent on which every step errs alike.
const DRIFT: f64 = 1.0 / (1 << 20) as f64;

#[derive(Debug)]
pub(super) struct Rtree {
    name: String,
    format: Format,
    rowid: String,
}

impl Rtree {
    /// An R-tree that no triggers maintain may be out of date, so it does not count.
    pub(super) fn find<'a>(
        layer: &Layer,
        rowid: &str,
        tables: &HashSet<String>,
        triggers: impl Iterator<Item = &'a str>,
    ) -> Option<Self> {
        let prefix = if layer.format == Format::GeoPackage {
            "rtree"
        } else {
            "idx"
        };
        let name = format!("{prefix}_{}_{}", layer.table, layer.column).to_ascii_lowercase();
        let bare = |sql: &str| sql.to_ascii_lowercase().replace(['"', '\''], "");
        let triggers: Vec<_> = triggers
            .map(bare)
            .filter(|sql| sql.contains(&bare(&name)))
            .collect();
        let maintained = ["after insert", "after update"].iter().all(|event| {
            triggers
                .iter()
                .any(|sql| sql.split_whitespace().join(" ").contains(event))
        });
        (maintained && tables.contains(&format!("{name}_node"))).then(|| Self {
            name,
            format: layer.format,
            rowid: rowid.into(),
        })
    }

    /// From the root node: four bytes, then for each child an id and its four bounds.
    fn extent(&self, connection: &mut dyn Connection) -> Result<Bbox> {
        let mut extent = Bbox::EMPTY;
        let root = format!(
            "SELECT data FROM {} WHERE nodeno = 1",
            SqliteDialect.quote(&format!("{}_node", self.name))
        );
        connection.for_each(&root.into(), &mut |row| {
            if let Cell::Bytes([_, _, high, low, children @ ..]) = row.cell(0) {
                for child in children
                    .as_chunks::<24>()
                    .0
                    .iter()
                    .take(u16::from_be_bytes([*high, *low]).into())
                {
                    let [min_x, max_x, min_y, max_y] = [2, 3, 4, 5].map(|word: usize| {
                        f64::from(f32::from_be_bytes(child.as_chunks::<4>().0[word]))
                    });
                    extent = extent.union(&Bbox::new(min_x, min_y, max_x, max_y));
                }
            }
            Ok(())
        })?;
        Ok(extent)
    }
}

impl BoxFilter for Rtree {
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
        let ([id, min_x, min_y, max_x, max_y], extent) = match self.format {
            Format::GeoPackage => (["id", "minx", "miny", "maxx", "maxy"], Bbox::EMPTY),
            Format::SpatiaLite => (
                ["pkid", "xmin", "ymin", "xmax", "ymax"],
                self.extent(connection)?,
            ),
        };
        let probes = boxes.iter().map(|probe| {
            let probe = probe.grow(extent.width() * DRIFT, extent.height() * DRIFT);
            // Old writers rounded the stored bounds to the nearest, and SQLite parses numbers inexactly.
            let low = |bound: f64| {
                f64::from(
                    (bound.min(f32::MAX.into()) as f32)
                        .next_down()
                        .next_down()
                        .max(f32::MIN),
                )
            };
            [
                low(probe.min_x),
                low(probe.min_y),
                -low(-probe.max_x),
                -low(-probe.max_y),
            ]
            .map(|bound: f64| format!("{bound:e}"))
        });
        let probes = select.bind_value(Value::Text(format!(
            "[{}]",
            probes
                .map(|bounds| format!("[{}]", bounds.join(",")))
                .join(",")
        )));
        select.and(format!(
            "{} IN (SELECT i.{id} FROM {} CROSS JOIN {} i WHERE i.{max_x} >= r.west AND i.{min_x} <= r.east AND i.{max_y} >= r.south AND i.{min_y} <= r.north)",
            self.rowid,
            json_rows(&probes, ["west", "south", "east", "north"]),
            SqliteDialect.quote(&self.name),
        ));
        Ok(())
    }
}
