//! A row's physical place as its oid. It holds within a snapshot, whatever key the table has, and
//! the server finds it without an index.

use geofed_shared::Result;
use geofed_shared::protocol::{Oid, Value};
use itertools::Itertools;

use crate::source::database::{Cell, Row, redefined};
use crate::source::relation::RowId;
use crate::source::sql::{Parameter, Select};

/// A page and a slot. The two bytes above them number the partition.
pub(super) const TID_BYTES: usize = 6;
const TID_BITS: usize = 8 * TID_BYTES;
pub(super) const MOST_PARTITIONS: usize = 1 << (64 - TID_BITS);

/// A part of a read should be long beside a statement's fixed cost, and short enough to share the
/// work evenly.
const PART_MICROS: u64 = 4000;

/// About what the server takes to test rows, to visit a page, and to unpack and send its shapes.
const ROWS_A_MICRO: u64 = 12;
const PAGE_MICROS: u64 = 1;
const SHAPE_PAGE_MICROS: u64 = 25;
const MOST_STRETCHES: u64 = 64;

#[derive(Debug)]
pub(super) struct Place {
    /// The tables that hold the rows, sorted. Empty if that is the table itself.
    pub partitions: Vec<u32>,
    /// Estimates, which are zero where the server cannot scan a range of pages.
    pub pages: u64,
    pub overflow_pages: u64,
    pub rows: u64,
}

impl RowId for Place {
    fn fields(&self) -> Vec<String> {
        let partition = (!self.partitions.is_empty()).then_some("t.tableoid");
        ["t.ctid"]
            .into_iter()
            .chain(partition)
            .map(String::from)
            .collect()
    }

    fn oid(&self, row: &dyn Row) -> Result<Oid> {
        let Cell::Bytes(&[a, b, c, d, e, f]) = row.cell(0) else {
            return Err(redefined());
        };
        let mut partition = 0;
        if !self.partitions.is_empty() {
            let Cell::Int(table) = row.cell(1) else {
                return Err(redefined());
            };
            partition = self
                .partitions
                .binary_search(&(table as u32))
                .map_err(|_| redefined())?;
        }
        Ok(Oid(
            (partition as u64) << TID_BITS | u64::from_be_bytes([0, 0, a, b, c, d, e, f])
        ))
    }

    fn narrow(&self, oids: &[Oid], select: &mut Select) {
        // Behind a subquery the list costs nothing to plan, and its length tempts to no scan.
        let among = |oids: &[Oid], select: &mut Select| {
            format!(
                "t.ctid = ANY((SELECT {})::tid[])",
                select.bind(Parameter::Places(oids.into()))
            )
        };
        let condition = if self.partitions.is_empty() {
            among(oids, select)
        } else {
            let groups = oids
                .chunk_by(|a, b| a.0 >> TID_BITS == b.0 >> TID_BITS)
                .map(|oids| {
                    let table = self
                        .partitions
                        .get((oids[0].0 >> TID_BITS) as usize)
                        .copied()
                        .unwrap_or_default();
                    format!(
                        "t.tableoid = {}::oid AND {}",
                        select.bind_value(Value::Int(table.into())),
                        among(oids, select)
                    )
                });
            format!("({})", { groups }.join(" OR "))
        };
        select.and(condition);
        select.shuns_scans = true;
    }

    fn oids_at_once(&self, with_shapes: bool) -> usize {
        let rows = self.rows.max(1) * PART_MICROS / self.micros(with_shapes).max(1);
        if self.pages == 0 {
            4096
        } else {
            rows.clamp(8, 32_768) as usize
        }
    }

    fn stretches(&self, with_shapes: bool) -> Vec<String> {
        let count = (self.micros(with_shapes) / PART_MICROS)
            .next_multiple_of(2)
            .min(self.pages)
            .min(MOST_STRETCHES);
        if count < 2 || self.micros(with_shapes) < 2 * PART_MICROS {
            return Vec::new();
        }
        let start = |stretch: u64| format!("'({},0)'", self.pages * stretch / count);
        // The last has no end, since the table may have grown.
        let condition = |stretch| match stretch + 1 {
            next if next == count => format!("t.ctid >= {}", start(stretch)),
            next => format!("t.ctid >= {} AND t.ctid < {}", start(stretch), start(next)),
        };
        (0..count).map(condition).collect()
    }
}

impl Place {
    /// For the whole table.
    fn micros(&self, with_shapes: bool) -> u64 {
        let shapes = if with_shapes {
            (self.pages + self.overflow_pages) * SHAPE_PAGE_MICROS
        } else {
            0
        };
        self.rows / ROWS_A_MICRO + self.pages * PAGE_MICROS + shapes
    }
}
