//! Takes two sets of tuples, and gives the pairs of them whose boxes pass an edge's filter.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use geofed_planner::graph::Attribute;
use geofed_planner::settings::JoinMethod;
use geofed_planner::step::DirectedEdge;
use geofed_shared::geometry::Bbox;
use geofed_shared::join::{BoxTree, Spilled, hash_join, rtree_join, slot_index_join};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::pairs::{Pairs, join_in_blocks};
use crate::context::StepContext;
use crate::metrics::BoxJoinMetrics;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::boxes::{OperandRows, boxes_of, empties};
use crate::rows::{TupleStream, Tuples};

/// The buckets of a join may take so many times a chunk before they spill.
const BUCKET_CHUNKS: usize = 4;

#[derive(Clone)]
pub(crate) struct BoxJoin<'a> {
    cx: StepContext<'a>,
    /// The near side's boxes go into the tree, if the method has one.
    along: DirectedEdge<'a>,
}

impl<'a> BoxJoin<'a> {
    pub(crate) fn new(cx: StepContext<'a>, along: DirectedEdge<'a>) -> Self {
        Self { cx, along }
    }

    /// Of near and far tuples whose boxes are held.
    pub(super) async fn join(self, tuples: [Tuples; 2]) -> Result<TupleStream<'a>> {
        let sides = [0, 1].map(|position| self.side(position, &tuples[position]));
        sides[0].must_share_srid(&sides[1], &self.cx).await?;
        Ok(join_in_blocks(
            self.cx.slice,
            sides,
            tuples,
            move |sides, pairs| self.pairs(sides, pairs),
        ))
    }

    fn side(&self, position: usize, tuples: &Tuples) -> OperandRows<'a> {
        OperandRows::of(
            self.cx.slice,
            [self.along.near(), self.along.far()][position],
            tuples,
        )
    }

    fn pairs(&self, [near, far]: &[OperandRows<'a>; 2], pairs: &mut Pairs) -> Result<()> {
        let filter = self.along.edge.filter();
        let filter = filter.ok_or_else(|| Error::internal("an edge with no filter was joined"))?;
        let relation = if self.along.from == 0 {
            filter.relation
        } else {
            filter.relation.converse()
        };
        let extents = [near.extents()?, far.extents()?];
        let window = |bbox: &Bbox| {
            if bbox.is_empty() {
                *bbox
            } else {
                filter.window(bbox, far.operand.space)
            }
        };
        let (left, right) = (
            boxes_of(&extents[0]),
            boxes_of(&extents[1]).iter().map(window).collect_vec(),
        );

        let emit = |a: u32, b: u32| match relation.may_hold(&left[a as usize], &right[b as usize]) {
            true => pairs.push(a as usize, b as usize),
            false => Ok(()),
        };
        let (method, _) = self
            .cx
            .costs
            .box_join([left.len() as f64, right.len() as f64]);
        let (memory, began) = (BUCKET_CHUNKS * self.cx.query.chunk_bytes(), Instant::now());
        let spilled = match method {
            JoinMethod::RTree => rtree_join(&BoxTree::new(&left), &BoxTree::new(&right), emit)
                .map(|()| Spilled::default()),
            JoinMethod::SlotIndex => slot_index_join(&BoxTree::new(&left), &right, memory, emit),
            _ => hash_join(&left, &right, memory, emit),
        }?;
        self.note(method, began.elapsed(), spilled);
        let both_empty = empties(&extents[0]).filter(|_| filter.admits_empty);
        both_empty
            .cartesian_product(empties(&extents[1]).collect_vec())
            .try_for_each(|(a, b)| pairs.push(a, b))
    }

    fn note(&self, method: JoinMethod, time: Duration, spilled: Spilled) {
        let mut step = self.cx.meter.lock();
        let metrics = step.box_join.get_or_insert(BoxJoinMetrics {
            method,
            time: Duration::ZERO,
            spilled_bytes: 0,
        });
        metrics.time += time;
        metrics.spilled_bytes += spilled.bytes;
    }
}

#[async_trait]
impl<'a> Operator<'a> for BoxJoin<'a> {
    fn requires(&self, position: usize, tuples: &Tuples) -> Result<Vec<Attribute>> {
        self.side(position, tuples).missing_boxes()
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        self.join(exactly(inputs)?).await.map(Outcome::Tuples)
    }
}
