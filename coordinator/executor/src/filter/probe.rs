//! Takes tuples and a table that is not read yet. It sends the tuples' boxes to that table's site,
//! and gives each tuple with each candidate whose box passes the edge's filter.

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use geofed_planner::graph::Attribute;
use geofed_planner::settings::Technique;
use geofed_planner::step;
use geofed_shared::geometry::{Bbox, BoxRelation, Space};
use geofed_shared::join::merge_boxes;
use geofed_shared::serving::compute_for;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::scan::Windows;
use super::{BoxJoin, Scan};
use crate::context::StepContext;
use crate::operator::{Operator, Outcome, exactly};
use crate::rows::boxes::{OperandRows, boxes_of, empties};
use crate::rows::fetch::with_attributes;
use crate::rows::{Chunks, TupleStream, Tuples, forward, generate};

/// More probe boxes than this are always merged, so that they fit a message.
const MOST_PROBES: usize = 1 << 20;
/// Other probe sets are weighed only if the exact one costs at least this many seconds.
const WORTH_WEIGHING: f64 = 5e-3;
/// Merging is tried at these fractions of the boxes.
const MERGE_RATIOS: [usize; 2] = [8, 64];

pub(crate) struct Probe<'a> {
    cx: StepContext<'a>,
    step: step::Probe<'a>,
}

impl<'a> Probe<'a> {
    pub(crate) fn new(cx: StepContext<'a>, step: step::Probe<'a>) -> Self {
        Self { cx, step }
    }

    /// The tuples' own boxes, as they may go to the other site.
    async fn windows(&self, tuples: &Tuples) -> Result<Windows<'a>> {
        let along = self.step.along;
        let filter = along
            .edge
            .filter()
            .ok_or_else(|| Error::internal("an edge with no filter was probed"))?;
        let (near, far) = (
            OperandRows::of(self.cx.slice, along.near(), tuples),
            along.far(),
        );
        let boxes = released(&near)?;
        let mut windows = Windows {
            shape: far,
            origin: self.cx.inputs[near.operand.input].origin(&near.operand.expr),
            boxes: boxes
                .iter()
                .map(|bbox| filter.window(bbox, far.space))
                .collect(),
            relation: if along.from == 1 {
                filter.relation
            } else {
                filter.relation.converse()
            },
            srid: near.srid(&self.cx).await?.or(far.srid).unwrap_or_default(),
            with_empty: filter.admits_empty && empties(&near.extents()?).next().is_some(),
        };
        if !near.operand.restriction.grids.is_empty() {
            coarsen(&mut windows, None);
        }
        Ok(windows)
    }

    /// Puts fewer and larger boxes in their place if that is cheaper. Returns the rows that the boxes
    /// should find, or 0 if they were not weighed.
    fn economise(&self, windows: &mut Windows<'a>, tuples: &Tuples) -> Result<f64> {
        let costs = &self.step.costs;
        let weighed = (costs.sending(windows.boxes.len()) >= WORTH_WEIGHING)
            .then(|| costs.weigh(&windows.boxes));
        let Some((mut least, mut expected)) = weighed.flatten() else {
            return Ok(0.0);
        };
        let mut consider = |windows: &mut Windows<'a>, boxes: Vec<Bbox>, technique| {
            let cheaper = costs
                .weigh(&boxes)
                .filter(|(cost, _)| *cost < least && self.cx.settings.fire(technique));
            cheaper.inspect(|better| {
                (least, expected) = *better;
                coarsen(windows, Some(boxes));
            })
        };
        for enlarged in self.enlarged(tuples, &windows.boxes)? {
            consider(windows, enlarged, Technique::EnlargeBoxes);
        }
        let exact = windows.boxes.clone();
        for ratio in MERGE_RATIOS
            .into_iter()
            .filter(|_| self.cx.settings.allows(Technique::MergeProbes))
        {
            let merged = compute_for(exact.len(), || merge_boxes(&exact, exact.len() / ratio));
            if consider(windows, merged, Technique::MergeProbes).is_none() {
                break;
            }
        }
        Ok(expected)
    }

    /// `enlarge_boxes`: if A meets B, then A's box, grown by the greatest width and height of B's
    /// `windows`, holds the window of each B that it meets. So A's boxes can probe in B's place.
    fn enlarged(&self, tuples: &Tuples, windows: &[Bbox]) -> Result<Vec<Vec<Bbox>>> {
        let greatest =
            |extent: fn(&Bbox) -> f64| windows.iter().map(extent).fold(0.0, f64::max).next_up();
        let (width, height) = (greatest(Bbox::width), greatest(Bbox::height));
        let mut sets = Vec::new();
        for &(operand, filter) in &self.step.neighbours {
            if operand.space != Space::Plane
                || operand.restriction.withholds_box
                || !tuples.inputs().contains(operand.input)
            {
                continue;
            }
            let neighbour = OperandRows::of(self.cx.slice, operand, tuples);
            if neighbour.rows.len() < windows.len() && neighbour.missing_boxes()?.is_empty() {
                let enlarge = |bbox: &Bbox| {
                    filter
                        .window(bbox, Space::Plane)
                        .grow(width, height)
                        .rounded_outward()
                };
                sets.push(released(&neighbour)?.iter().map(enlarge).collect());
            }
        }
        Ok(sets)
    }
}

#[async_trait]
impl<'a> Operator<'a> for Probe<'a> {
    fn requires(&self, _: usize, tuples: &Tuples) -> Result<Vec<Attribute>> {
        OperandRows::of(self.cx.slice, self.step.along.near(), tuples).missing_boxes()
    }

    async fn run(self: Box<Self>, inputs: Vec<Tuples>) -> Result<Outcome<'a>> {
        let [tuples] = exactly(inputs)?;
        let mut windows = self.windows(&tuples).await?;
        let expected = self.economise(&mut windows, &tuples)?;
        if windows.boxes.len() > MOST_PROBES {
            let merged = compute_for(MOST_PROBES, || merge_boxes(&windows.boxes, MOST_PROBES));
            coarsen(&mut windows, Some(merged));
        }
        let Self { cx, step } = *self;
        cx.meter.lock().probe.get_or_insert_default().boxes += windows.boxes.len() as u64;
        let scan = Scan::new(
            cx.clone(),
            step.table,
            step.cap.and_then(|rule| rule.cap(expected)),
        );
        Ok(match scan.within(windows).read().await? {
            Outcome::Tuples(candidates) => {
                Outcome::Tuples(pair_up(cx, step.along, tuples, candidates))
            }
            capped => capped,
        })
    }
}

/// Joins the tuples with each chunk of the candidates that their boxes found.
fn pair_up<'a>(
    cx: StepContext<'a>,
    along: step::DirectedEdge<'a>,
    tuples: Tuples,
    candidates: TupleStream<'a>,
) -> TupleStream<'a> {
    let fetching = cx.clone();
    // Candidates that an earlier scan left in the row cache may have come without their boxes.
    let with_boxes = move |chunk: Tuples| {
        let missing = OperandRows::of(fetching.slice, along.far(), &chunk).missing_boxes()?;
        Ok(with_attributes(fetching.clone(), chunk, missing.into()))
    };
    let chunks = Chunks::new(cx.slice.query, candidates).into_stream();
    let mut chunks = chunks
        .map(move |chunk| chunk.and_then(&with_boxes))
        .try_flatten()
        .boxed();
    generate(move |mut out| async move {
        while let Some(found) = chunks.try_next().await? {
            cx.meter.lock().probe.get_or_insert_default().candidates += found.len() as u64;
            let joined = match found.len() < tuples.distinct(along.near().input).len() {
                true => {
                    BoxJoin::new(cx.clone(), along.back())
                        .join([found, tuples.clone()])
                        .await?
                }
                false => {
                    BoxJoin::new(cx.clone(), along)
                        .join([tuples.clone(), found])
                        .await?
                }
            };
            forward(joined, &mut out).await?;
        }
        Ok(())
    })
}

/// Notes that the boxes, or these in their place, are larger than the shapes' own. Such a box is
/// never the inner one of a containment.
fn coarsen(windows: &mut Windows<'_>, boxes: Option<Vec<Bbox>>) {
    if let Some(boxes) = boxes {
        windows.boxes = boxes;
    }
    windows.relation = match windows.relation {
        BoxRelation::Within | BoxRelation::Equals => BoxRelation::Within,
        BoxRelation::Contains | BoxRelation::Intersects => BoxRelation::Intersects,
    };
}

/// The boxes that are not empty, as they may go to another site.
fn released(shapes: &OperandRows<'_>) -> Result<Vec<Bbox>> {
    let mut boxes = boxes_of(&shapes.extents()?);
    boxes.retain(|bbox| !bbox.is_empty());
    for grid in &shapes.operand.restriction.grids {
        let snapped = boxes.iter().map(|bbox| bbox.snapped_outward(*grid));
        boxes = snapped.unique_by(Bbox::to_bits).collect();
    }
    Ok(boxes)
}
