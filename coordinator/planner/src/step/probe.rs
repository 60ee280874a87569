//! What a step must decide from the true boxes and counts, which the planner has not seen.

use std::sync::Arc;

use geofed_shared::geometry::Bbox;
use geofed_shared::protocol::Cap;

use crate::cost::{LinkCost, PROBE};
use crate::estimate::Grid;

/// A reply may be this many times its estimate before the plan is made again.
const CAP_FACTOR: f64 = 8.0;

/// A reply this small is not worth the round trip of another plan.
const LEAST_CAP: Cap = Cap {
    rows: 5000,
    bytes: 1 << 20,
};

/// An agent holds a capped reply until it is whole, so a larger one streams without a cap.
const MOST_CAPPED_BYTES: u64 = 32 << 20;

/// Weighs one set of probe boxes against another. Fewer and larger boxes are cheaper to send, and
/// find more rows.
pub struct ProbeCosts {
    pub(super) link: LinkCost,
    /// Where the probed table's rows lie, and how many it has.
    pub(super) grid: Option<Arc<Grid>>,
    pub(super) rows: f64,
    /// Of the attributes that come back with each.
    pub(super) row_bytes: f64,
}

impl ProbeCosts {
    /// The seconds to send so many boxes, and to search an index for each.
    pub fn sending(&self, boxes: usize) -> f64 {
        boxes as f64 * (PROBE + self.link.ship_boxes(1.0).total())
    }

    /// The seconds that a probe with these boxes takes, and the rows that it should find. `None` if
    /// the statistics do not tell.
    pub fn weigh(&self, boxes: &[Bbox]) -> Option<(f64, f64)> {
        let found = self.grid.as_ref()?.share_in(boxes) * self.rows;
        let replying = self.link.candidates(found, self.row_bytes).total();
        Some((self.sending(boxes.len()) + replying, found))
    }
}

/// The size past which a read is given up, since another plan is then likely to be better.
#[derive(Clone, Copy)]
pub struct CapRule {
    pub(super) estimated_rows: f64,
    pub(super) row_bytes: f64,
}

impl CapRule {
    /// `expected` rows are no surprise, whatever the step's own estimate.
    pub fn cap(self, expected: f64) -> Option<Cap> {
        let rows = self.estimated_rows.max(expected) * CAP_FACTOR;
        let cap = Cap {
            rows: LEAST_CAP.rows.max(rows as u64),
            bytes: LEAST_CAP.bytes.max((rows * self.row_bytes) as u64),
        };
        (cap.bytes <= MOST_CAPPED_BYTES).then_some(cap)
    }
}
