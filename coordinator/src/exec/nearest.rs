//! Nearest neighbours where no site can search for them: among a subquery's rows, or for probes
//! that may not travel. Boxes bound who they can be, and the ranking above the join does the rest.

use geofed_shared::Result;
use geofed_shared::geometry::Bbox;
use geofed_shared::join::BoxTree;
use itertools::Itertools;

use super::boxes::boxes_of;
use super::join::Pairs;
use super::tuples::{Row, Tuples};
use super::{Run, compute};
use crate::plan::body::Edge;

impl Run<'_> {
    /// Pairs each row of the first side with at least its `k` nearest of the second, and their ties.
    pub(super) async fn nearest_pairs(
        &self,
        edge: &Edge,
        rows: [&[Row]; 2],
        k: usize,
    ) -> Result<Tuples> {
        let sides = edge.sides.each_ref();
        self.obtain_boxes(&[(sides[0], rows[0]), (sides[1], rows[1])])
            .await?;
        let (probes, targets) = (
            boxes_of(&self.measure(sides[0], rows[0])?),
            boxes_of(&self.measure(sides[1], rows[1])?),
        );
        compute(|| {
            let (tree, mut pairs, mut found) =
                (BoxTree::new(&targets), Pairs::new(self), Vec::new());
            for (probe, row) in probes.iter().zip(rows[0]) {
                let (x, y) = probe.center();
                let near = (!probe.is_empty()).then(|| {
                    tree.nearest(x, y)
                        .take(k)
                        .map(|(at, _)| span(probe, &targets[at as usize]))
                        .collect_vec()
                });
                match near
                    .filter(|spans| spans.len() == k)
                    .and_then(|spans| spans.into_iter().reduce(f64::max))
                {
                    Some(reach) => tree.search(&probe.reach(reach, sides[0].space), |at| {
                        found.push(at as usize)
                    }),
                    // Rows at no distance at all then count among the nearest.
                    None => found.extend(0..targets.len()),
                }
                found
                    .drain(..)
                    .try_for_each(|at| pairs.push(*row, rows[1][at]))?;
            }
            Ok(pairs.finish(sides))
        })
    }
}

/// No two points of these boxes are further apart.
fn span(a: &Bbox, b: &Bbox) -> f64 {
    let both = a.union(b);
    both.width().hypot(both.height()) * (1.0 + 1e-9)
}
