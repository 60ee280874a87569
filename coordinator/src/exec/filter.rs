//! The filter verb: reads a table's candidates, alone or by the boxes of the tuples so far.

use futures::future::try_join_all;
use geofed_shared::geometry::{Bbox, BoxRelation, Space, Srid};
use geofed_shared::join::merge_boxes;
use geofed_shared::protocol::{BoxProbes, Cap, Filter, Output, Request};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::boxes::{boxes_of, empties};
use super::holdings::{absorb, with_oid};
use super::tuples::{Row, Tuples};
use super::{Run, compute_for};
use crate::engine::Technique;
use crate::plan::body::{Operand, Scan};
use crate::plan::search::cost::PROBE;
use crate::plan::search::{Along, Planner};
use crate::plan::term::Term;

/// More probe boxes than this are always merged, so that they fit a message.
const MOST_PROBES: usize = 1 << 20;
/// Other probe sets are weighed only if the exact one costs at least this many seconds.
const WORTH_WEIGHING: f64 = 5e-3;
/// Merging is tried at these fractions of the boxes.
const MERGE_RATIOS: [usize; 2] = [8, 64];

/// The boxes for an operand of the table to be read.
pub(super) struct Probing<'a> {
    target: &'a Operand,
    boxes: Vec<Bbox>,
    relation: BoxRelation,
    srid: Srid,
    with_empty: bool,
    /// The rows that the boxes should find, if they were weighed. Merged ones find more than planned.
    pub(super) expected_rows: f64,
}

impl Probing<'_> {
    pub(super) fn len(&self) -> usize {
        self.boxes.len()
    }

    /// A larger box than the shape's own is never the inner one of a containment.
    fn coarsen(&mut self, boxes: Vec<Bbox>) {
        self.boxes = boxes;
        self.relation = match self.relation {
            BoxRelation::Within | BoxRelation::Equals => BoxRelation::Within,
            BoxRelation::Contains | BoxRelation::Intersects => BoxRelation::Intersects,
        };
    }
}

impl Run<'_> {
    /// The rows of a scan, with `terms`. `None` if a site ran into the cap.
    pub(super) async fn read(
        &self,
        scan: &Scan,
        probing: Option<&Probing<'_>>,
        terms: &[Term],
        cap: Option<Cap>,
    ) -> Result<Option<Vec<Row>>> {
        let input = &self.graph.inputs[scan.input];
        let reads = scan
            .live(&self.graph.inputs)
            .map(async |(number, branch, selection)| {
                let probes = probing.map(
                    |Probing {
                         target,
                         boxes,
                         relation,
                         srid,
                         with_empty,
                         ..
                     }| {
                        let shape = input.translate(&target.expr, branch).ok_or_else(|| {
                            Error::internal("a site cannot compute a probed shape")
                        })?;
                        Ok::<_, Error>(BoxProbes {
                            shape,
                            boxes: boxes.clone(),
                            relation: *relation,
                            srid: *srid,
                            with_empty: *with_empty,
                        })
                    },
                );
                let (probes, store) =
                    (probes.transpose()?, self.holdings.store(scan.input, number));
                let filtered = store.filtered(selection, &probes);
                let mut rows = filtered.lock().await;
                if rows.is_none() {
                    let pieces = self.holdings.pieces(terms, scan.input, number)?;
                    let output = Output {
                        columns: with_oid(&pieces),
                        cap,
                        ..Output::default()
                    };
                    let request = Request::Filter(Filter {
                        selection: selection.clone(),
                        probes,
                        output,
                    });
                    *rows = absorb(
                        store,
                        self.execution.sites.ask(&branch.table.site, request)?,
                        &pieces,
                    )
                    .await?;
                }
                Ok::<_, Error>(
                    rows.as_ref()
                        .map(|rows| rows.iter().map(|row| Row::new(number, *row)).collect_vec()),
                )
            });
        Ok(try_join_all(reads.collect_vec())
            .await?
            .into_iter()
            .collect::<Option<Vec<_>>>()
            .map(|rows| rows.concat()))
    }

    /// The probes along an edge: the tuples' own boxes, or fewer and larger ones if that is cheaper.
    pub(super) async fn probing<'p>(
        &self,
        planner: &Planner<'p>,
        tuples: &Tuples,
        along: Along,
        row_bytes: f64,
    ) -> Result<Probing<'p>> {
        let (edge, estimate) = planner.edge(along.condition);
        let filter = edge
            .filter()
            .ok_or_else(|| Error::internal("an edge with no filter was probed"))?;
        let (own, target) = (&edge.sides[along.from], &edge.sides[1 - along.from]);
        let column = tuples.column(own.input);
        self.obtain_boxes(&[(own, &column.distinct().rows)]).await?;
        let measures = self.measure(own, &column.distinct().rows)?;
        let windows = released(own, boxes_of(&measures))
            .iter()
            .map(|bbox| filter.window(bbox, target.space))
            .collect_vec();
        let mut probing = Probing {
            target,
            boxes: windows,
            relation: if along.from == 1 {
                filter.relation
            } else {
                filter.relation.converse()
            },
            srid: self
                .srid_of(own, &column.distinct().rows)
                .await?
                .or(target.srid)
                .unwrap_or_default(),
            with_empty: filter.admits_empty && empties(&measures).next().is_some(),
            expected_rows: 0.0,
        };
        if !own.restriction.grids.is_empty() {
            probing.coarsen(probing.boxes.clone());
        }

        let price = planner.costs.prices[target.input];
        let sending = |boxes: &[Bbox]| boxes.len() as f64 * (PROBE + price.ship_boxes(1.0).total());
        let per_row = price.candidates(1.0, row_bytes).total();
        let cost = |boxes: &[Bbox]| {
            Some(
                sending(boxes)
                    + estimate.sides[1 - along.from].share_in(boxes)?
                        * planner.estimates.rows[target.input]
                        * per_row,
            )
        };
        if sending(&probing.boxes) >= WORTH_WEIGHING
            && let Some(mut least) = cost(&probing.boxes)
        {
            let mut consider = |probing: &mut Probing, boxes: Vec<Bbox>, technique| {
                let cheaper =
                    cost(&boxes).filter(|cost| *cost < least && self.settings.fire(technique));
                cheaper
                    .map(|cost| (least, _) = (cost, probing.coarsen(boxes)))
                    .is_some()
            };
            for enlarged in self.enlarged(planner, tuples, own, &probing.boxes)? {
                consider(&mut probing, enlarged, Technique::EnlargeBoxes);
            }
            let exact = probing.boxes.clone();
            for ratio in MERGE_RATIOS
                .into_iter()
                .filter(|_| self.settings.allows(Technique::MergeProbes))
            {
                if !consider(
                    &mut probing,
                    compute_for(exact.len(), || merge_boxes(&exact, exact.len() / ratio)),
                    Technique::MergeProbes,
                ) {
                    break;
                }
            }
            probing.expected_rows = (least - sending(&probing.boxes)) / per_row;
        }
        if probing.len() > MOST_PROBES {
            probing.coarsen(compute_for(probing.len(), || {
                merge_boxes(&probing.boxes, MOST_PROBES)
            }));
        }
        Ok(probing)
    }

    /// `enlarge_boxes`: if A meets B, then A's box, grown by the greatest width and height of B's
    /// `windows`, holds the window of each B that it meets. So A's boxes can probe in B's place.
    fn enlarged(
        &self,
        planner: &Planner<'_>,
        tuples: &Tuples,
        middle: &Operand,
        windows: &[Bbox],
    ) -> Result<Vec<Vec<Bbox>>> {
        let greatest =
            |extent: fn(&Bbox) -> f64| windows.iter().map(extent).fold(0.0, f64::max).next_up();
        let mut sets = Vec::new();
        for edge in planner
            .body
            .conditions
            .iter()
            .flat_map(|condition| &condition.edge)
        {
            let other = (0..2)
                .find(|side| edge.sides[*side].expr == middle.expr)
                .map(|side| &edge.sides[1 - side]);
            let (Some(other), Some(filter)) = (other, edge.filter()) else {
                continue;
            };
            let column = tuples.column(other.input);
            let rows = &column.distinct().rows;
            let is_usable = other.space == Space::Plane
                && !other.restriction.withholds_box
                && tuples.has(other.input)
                && rows.len() < windows.len();
            if is_usable && self.box_terms(other, rows)?.is_empty() {
                let boxes = released(other, boxes_of(&self.measure(other, rows)?));
                let enlarge = |bbox: &Bbox| {
                    filter
                        .window(bbox, Space::Plane)
                        .grow(greatest(Bbox::width), greatest(Bbox::height))
                        .rounded_outward()
                };
                sets.push(boxes.iter().map(enlarge).collect());
            }
        }
        Ok(sets)
    }
}

/// The boxes that are not empty, as they may go to another site.
fn released(operand: &Operand, mut boxes: Vec<Bbox>) -> Vec<Bbox> {
    boxes.retain(|bbox| !bbox.is_empty());
    for grid in &operand.restriction.grids {
        let snapped = boxes.iter().map(|bbox| bbox.snapped_outward(*grid));
        boxes = snapped
            .unique_by(|bbox| [bbox.min_x, bbox.min_y, bbox.max_x, bbox.max_y].map(f64::to_bits))
            .collect();
    }
    boxes
}
