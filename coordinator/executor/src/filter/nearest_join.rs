//! Takes two sets of tuples, and pairs each near row with at least its nearest far rows.
//!
//! It serves where no site can search: among a subquery's rows, or for probes that may not travel.
//! Boxes bound who the neighbours can be, and the ranking above the join does the rest.

use async_trait::async_trait;
use geofed_planner::graph::Attribute;
use geofed_planner::step::DirectedEdge;
use geofed_shared::Result;
use geofed_shared::geometry::Bbox;
use geofed_shared::join::BoxTree;
use itertools::Itertools;

use super::pairs::{Pairs, join_in_blocks};
use crate::context::{SliceContext, StepContext};
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::Tuples;
use crate::rows::boxes::{OperandRows, boxes_of};

pub(crate) struct NearestJoin<'a> {
    cx: &'a SliceContext<'a>,
    along: DirectedEdge<'a>,
    k: usize,
}

impl<'a> NearestJoin<'a> {
    pub(crate) fn new(cx: StepContext<'a>, along: DirectedEdge<'a>, k: usize) -> Self {
        Self {
            cx: cx.slice,
            along,
            k,
        }
    }

    fn side(&self, position: usize, tuples: &Tuples) -> OperandRows<'a> {
        OperandRows::of(
            self.cx,
            [self.along.near(), self.along.far()][position],
            tuples,
        )
    }

    /// The edge's first side asks for its neighbours among the second.
    fn pairs(&self, [probes, targets]: &[OperandRows<'_>; 2], pairs: &mut Pairs) -> Result<()> {
        let space = probes.operand.space;
        let (probes, targets) = (boxes_of(&probes.extents()?), boxes_of(&targets.extents()?));
        let (tree, mut found) = (BoxTree::new(&targets), Vec::new());
        for (position, probe) in probes.iter().enumerate() {
            let (x, y) = probe.center();
            let spans = (!probe.is_empty()).then(|| {
                let near = tree.nearest(x, y).take(self.k);
                near.map(|(at, _)| span(probe, &targets[at as usize]))
                    .collect_vec()
            });
            let spans = spans.filter(|spans| spans.len() == self.k);
            match spans.and_then(|spans| spans.into_iter().reduce(f64::max)) {
                Some(reach) => {
                    tree.search(&probe.reach(reach, space), |at| found.push(at as usize))
                }
                // Rows at no distance at all then count among the nearest.
                None => found.extend(0..targets.len()),
            }
            found
                .drain(..)
                .try_for_each(|target| pairs.push(position, target))?;
        }
        Ok(())
    }
}

#[async_trait]
impl<'a> Operator<'a> for NearestJoin<'a> {
    fn requires(&self, position: usize, tuples: &Tuples) -> Result<Vec<Attribute>> {
        self.side(position, tuples).missing_boxes()
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let mut tuples: [_; 2] = exactly(inputs)?;
        let mut sides = [0, 1].map(|position| self.side(position, &tuples[position]));
        tuples.rotate_left(self.along.from);
        sides.rotate_left(self.along.from);
        let joined = join_in_blocks(self.cx, sides, tuples, move |sides, pairs| {
            self.pairs(sides, pairs)
        });
        Ok(Outcome::Tuples(joined))
    }
}

/// No two points of these boxes are further apart.
fn span(a: &Bbox, b: &Bbox) -> f64 {
    let both = a.union(b);
    both.width().hypot(both.height()) * (1.0 + 1e-9)
}
