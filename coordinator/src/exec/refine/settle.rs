//! Decides pairs without the exact shapes of both sides.

use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, Space, boxes_from_array};
use geofed_shared::relation::{Approximation, Predicate};
use itertools::Itertools;

use super::trial::{Trial, Verdict};
use crate::engine::{RefineAt, Technique};
use crate::exec::boxes::Measure;
use crate::exec::tuples::Tuples;
use crate::exec::{Run, compute_for};
use crate::plan::body::Edge;
use crate::plan::search::cost::Placement;
use crate::plan::term::Facet;

/// Inner boxes cost a round trip, so they are asked for when the shapes would cost this many.
const INNER_BOX_WORTH: f64 = 5.0;

impl Run<'_> {
    /// The pairs of an edge, of which those are decided that their boxes decide.
    pub(super) fn trial<'e>(
        &self,
        edge: &'e Edge,
        predicate: &'e Predicate,
        tuples: &Tuples,
    ) -> Result<Trial<'e>> {
        let columns = edge.sides.each_ref().map(|side| tuples.column(side.input));
        let (firsts, of_tuple) = compute_for(tuples.len(), || {
            tuples.group(edge.sides.iter().map(|side| side.input).collect())
        });
        let pairs = firsts
            .iter()
            .map(|first| {
                columns
                    .each_ref()
                    .map(|column| column.distinct().of_tuple[*first as usize])
            })
            .collect_vec();
        let verdicts = vec![Verdict::Open(Placement::Coordinator); pairs.len()];
        let mut trial = Trial {
            edge,
            predicate,
            columns,
            measures: Default::default(),
            pairs,
            of_tuple,
            verdicts,
        };
        if !self.settings.allows(Technique::Filter) {
            return Ok(trial);
        }
        for side in 0..2 {
            trial.measures[side] =
                self.measure(&edge.sides[side], &trial.columns[side].distinct().rows)?;
        }
        let apart = predicate
            .when_apart()
            .filter(|(_, value)| !value || self.settings.fire(Technique::TightenFilter));
        let space = edge.sides[0].space;
        trial.settle(|trial, pair| {
            let (Some(Measure { bbox: a, .. }), Some(Measure { bbox: b, .. })) =
                (trial.measure(pair, 0), trial.measure(pair, 1))
            else {
                return Some(false);
            };
            match (edge.filter(), apart) {
                (Some(filter), _) if a.is_empty() || b.is_empty() => {
                    Some(filter.admits_empty && a.is_empty() && b.is_empty()).filter(|may| !may)
                }
                (Some(filter), _) => {
                    Some(filter.relation.may_hold(&filter.window(&a, space), &b)).filter(|may| !may)
                }
                (None, Some((distance, value)))
                    if !a.is_empty()
                        && !b.is_empty()
                        && !a.reach(distance, space).intersects(&b) =>
                {
                    Some(value)
                }
                (None, _) => None,
            }
        });
        Ok(trial)
    }

    /// `decompose`: settles pairs with one shape and the other's box, and then with inner boxes.
    pub(super) async fn approximate(&self, trial: &mut Trial<'_>) -> Result<()> {
        let sides = &trial.edge.sides;
        if !self.settings.allows(Technique::Decompose)
            || !self.settings.allows(Technique::Filter)
            || sides[0].space != Space::Plane
        {
            return Ok(());
        }
        let open = trial.open(Placement::Coordinator);
        let members = [0, 1].map(|side| trial.members(&open, side));
        let rows = [0, 1].map(|side| trial.rows(&members[side], side));
        let held = [
            self.has_values(&sides[0], &rows[0])?,
            self.has_values(&sides[1], &rows[1])?,
        ];
        if let Some(side) = (0..2).find(|side| held[*side] && !held[1 - side] && sides[*side].boxed)
        {
            let shapes = self.shapes(trial, &members[side], side).await?;
            let predicate = if side == 0 {
                trial.predicate.clone()
            } else {
                trial.predicate.converse()
            };
            trial.settle(|trial, pair| {
                predicate.settle_by_box(
                    shapes[trial.pairs[pair][side] as usize].as_ref()?,
                    &trial.measure(pair, 1 - side)?.bbox,
                )
            });
        }
        let open = trial.open(Placement::Coordinator);
        let members = [0, 1].map(|side| trial.members(&open, side));
        let rows = [0, 1].map(|side| trial.rows(&members[side], side));
        let (placement, cost) = self.placement(trial, &open)?;
        let asked = (0..2)
            .filter(|side| {
                !held[*side] && sides[*side].boxed && !sides[*side].restriction.stays_at_site
            })
            .collect_vec();
        let pays = |side: &usize| {
            let price = self.costs.prices[sides[*side].input];
            price.is_slower_than_reading()
                && cost.total() > INNER_BOX_WORTH * price.round_trip().total()
        };
        if placement != Placement::Coordinator
            || self.settings.refine_at != Some(RefineAt::Coordinator) && !asked.iter().any(pays)
        {
            return Ok(());
        }
        let terms = asked
            .iter()
            .map(|side| sides[*side].facet(Facet::InnerBox))
            .collect_vec();
        self.holdings
            .obtain(
                &terms
                    .iter()
                    .zip(&asked)
                    .map(|(term, side)| (term, &rows[*side][..]))
                    .collect_vec(),
            )
            .await?;
        let mut inner = trial
            .measures
            .each_ref()
            .map(|measures| vec![Bbox::EMPTY; measures.len()]);
        for (term, side) in terms.iter().zip(asked) {
            let boxes = boxes_from_array(&self.holdings.gather(term, &rows[side])?)?;
            members[side]
                .iter()
                .zip(boxes)
                .for_each(|(member, bbox)| inner[side][*member] = bbox.unwrap_or(Bbox::EMPTY));
        }
        trial.settle(|trial, pair| {
            let known = |side: usize| {
                Some(Approximation {
                    outer: trial.measure(pair, side)?.bbox,
                    inner: inner[side][trial.pairs[pair][side] as usize],
                })
            };
            trial.predicate.settle_by_inner_boxes(known(0)?, known(1)?)
        });
        Ok(())
    }
}
