//! The filter for a database with no spatial ability: comparisons of numbers.

use geofed_shared::Result;
use geofed_shared::geometry::Bbox;
use geofed_shared::join::merge_boxes;
use geofed_shared::protocol::Value;
use itertools::Itertools;

use super::Select;
use crate::source::database::Connection;
use crate::source::relation::{BoxFilter, StoredColumn};

/// In a scan each row is tested against every box. More of them cost the database more than the
/// rows that they save cost the agent.
const MOST_BOXES: usize = 16;

/// Four columns of a box, or x and y twice.
#[derive(Debug)]
pub(crate) struct BoxColumns {
    corners: [String; 4],
    /// Conditions for the rows whose columns say nothing of their shape.
    unknown: Vec<String>,
    indexed: bool,
}

impl BoxColumns {
    /// `None` unless there are four, and the database compares them as numbers.
    pub(crate) fn of(corners: &[&StoredColumn]) -> Option<Self> {
        let corners @ [min_x, _, max_x, _]: [&StoredColumn; 4] = corners.try_into().ok()?;
        if !corners
            .iter()
            .all(|column| column.data_type.is_numeric() && column.read_as_declared())
        {
            return None;
        }
        let mut unknown: Vec<_> = corners
            .iter()
            .filter_map(|column| column.operand.strays.clone())
            .unique()
            .collect();
        if min_x.name != max_x.name {
            let nullable = corners.iter().filter(|column| column.nullable);
            unknown.extend(nullable.map(|column| format!("{} IS NULL", column.sql)));
        }
        Some(Self {
            corners: corners.map(|column| column.sql.clone()),
            unknown,
            indexed: corners.iter().any(|column| column.indexed),
        })
    }
}

impl StoredColumn {
    /// A column that the config gives another type has no tests left.
    fn read_as_declared(&self) -> bool {
        self.operand.null.is_some()
    }
}

impl BoxFilter for BoxColumns {
    fn is_index(&self) -> bool {
        self.indexed
    }

    fn narrow(
        &self,
        boxes: &[Bbox],
        _within: bool,
        select: &mut Select,
        _: &mut dyn Connection,
    ) -> Result<()> {
        let [min_x, min_y, max_x, max_y] = &self.corners;
        let mut tests = Vec::new();
        for probe in merge_boxes(boxes, MOST_BOXES) {
            // The columns may be 32-bit floats, rounded either way.
            let probe = probe.rounded_outward().intersection(&Bbox::EVERYTHING);
            let [west, south, east, north] = [probe.min_x, probe.min_y, probe.max_x, probe.max_y]
                .map(|edge| select.bind_value(Value::Float(edge)));
            tests.push(format!("{max_x} >= {west} AND {min_x} <= {east} AND {max_y} >= {south} AND {min_y} <= {north}"));
        }
        select.and(format!(
            "({})",
            tests.iter().chain(&self.unknown).join(" OR ")
        ));
        Ok(())
    }
}
