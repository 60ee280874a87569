//! The box and size of an operand's shapes: as the site gave them, or from the shapes if those are here.

use arrow::array::AsArray;
use arrow::datatypes::UInt32Type;
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, ShapeArray, Srid, boxes_from_array, ewkb};
use geofed_shared::protocol::Value;
use itertools::Itertools;

use super::tuples::{Row, Tuples};
use super::{Run, compute_for};
use crate::plan::body::Operand;
use crate::plan::term::{Facet, Term};
use crate::sql::diagnose::recover;
use crate::sql::functions::SpatialFunction;

/// Of a shape that is not NULL.
#[derive(Clone, Copy)]
pub(super) struct Measure {
    /// It may be rounded outward.
    pub(super) bbox: Bbox,
    pub(super) bytes: u32,
}

impl Run<'_> {
    /// The terms that an operand's value is computed from.
    pub(super) fn value_terms(&self, operand: &Operand) -> Result<Vec<Term>> {
        self.graph
            .inputs
            .terms([&operand.expr], self.settings)
            .map_err(|error| recover(&error))
    }

    fn has_all(&self, terms: &[Term], rows: &[Row]) -> Result<bool> {
        terms
            .iter()
            .try_fold(true, |all, term| Ok(all && self.holdings.has(term, rows)?))
    }

    pub(super) fn has_values(&self, operand: &Operand, rows: &[Row]) -> Result<bool> {
        self.has_all(&self.value_terms(operand)?, rows)
    }

    /// What must still be obtained before [`Run::measure`].
    pub(super) fn box_terms(&self, operand: &Operand, rows: &[Row]) -> Result<Vec<Term>> {
        let terms = operand
            .box_terms(&self.graph.inputs, self.settings)
            .map_err(|error| recover(&error))?;
        Ok(
            if self.has_all(&terms, rows)? || self.has_values(operand, rows)? {
                Vec::new()
            } else {
                terms
            },
        )
    }

    /// Obtains the boxes of several operands in one round.
    pub(super) async fn obtain_boxes(&self, operands: &[(&Operand, &[Row])]) -> Result<()> {
        let terms: Vec<_> = operands
            .iter()
            .map(|(operand, rows)| self.box_terms(operand, rows))
            .try_collect()?;
        let wanted = terms
            .iter()
            .zip(operands)
            .flat_map(|(terms, (_, rows))| terms.iter().map(move |term| (term, *rows)));
        self.holdings.obtain(&wanted.collect_vec()).await
    }

    pub(super) fn measure(&self, operand: &Operand, rows: &[Row]) -> Result<Vec<Option<Measure>>> {
        let [bbox, size] = [Facet::Box, Facet::Size].map(|facet| operand.facet(facet));
        if !operand.boxed {
            return self.measure_values(operand, rows);
        } else if self.holdings.has(&bbox, rows)? {
            let sizes = self
                .holdings
                .has(&size, rows)?
                .then(|| self.holdings.gather(&size, rows))
                .transpose()?;
            let bytes = |at| {
                sizes
                    .as_ref()
                    .map_or(0, |sizes| sizes.as_primitive::<UInt32Type>().value(at))
            };
            let boxes = boxes_from_array(&self.holdings.gather(&bbox, rows)?)?
                .into_iter()
                .enumerate();
            return Ok(boxes
                .map(|(at, bbox)| {
                    Some(Measure {
                        bbox: bbox?,
                        bytes: bytes(at),
                    })
                })
                .collect());
        }
        let mut known = self
            .holdings
            .measures
            .lock()
            .remove(&operand.expr)
            .unwrap_or_default();
        let missing = rows
            .iter()
            .copied()
            .filter(|row| !known.contains_key(row))
            .collect_vec();
        known.extend(
            missing
                .iter()
                .copied()
                .zip(self.measure_values(operand, &missing)?),
        );
        let measures = rows.iter().map(|row| known[row]).collect();
        self.holdings
            .measures
            .lock()
            .insert(operand.expr.clone(), known);
        Ok(measures)
    }

    /// The SRID that an operand declares, or else that of one of its shapes, whose boxes are here.
    pub(super) async fn srid_of(&self, operand: &Operand, rows: &[Row]) -> Result<Option<Srid>> {
        if operand.srid.is_some() || operand.restriction.stays_at_site {
            return Ok(operand.srid);
        }
        let Some(first) = self
            .measure(operand, rows)?
            .iter()
            .position(Option::is_some)
        else {
            return Ok(None);
        };
        let row = &rows[first..=first];
        if self.has_values(operand, row)? {
            let shape = self
                .values(std::slice::from_ref(&operand.expr), operand.input, row)
                .await?;
            return ShapeArray::new(&shape[0])?
                .get(0)
                .map(ewkb::srid)
                .transpose();
        }
        let srid = SpatialFunction::call("st_srid", vec![operand.expr.clone()])
            .map_err(|error| recover(&error))?;
        Ok(
            match Value::from_array(&self.values(&[srid], operand.input, row).await?[0], 0) {
                Some(Value::Int(srid)) => u32::try_from(srid).ok().map(Srid),
                _ => None,
            },
        )
    }

    /// Boxes of two coordinate systems would match nothing, and no exact test would notice.
    pub(super) async fn check_srids(&self, sides: [&Operand; 2], rows: [&[Row]; 2]) -> Result<()> {
        match futures::try_join!(
            self.srid_of(sides[0], rows[0]),
            self.srid_of(sides[1], rows[1])
        )? {
            (Some(a), Some(b)) => a.must_match(b),
            _ => Ok(()),
        }
    }

    fn measure_values(&self, operand: &Operand, rows: &[Row]) -> Result<Vec<Option<Measure>>> {
        let formula = self.formula(std::slice::from_ref(&operand.expr), None)?;
        let values = self.evaluate(
            &formula,
            &Tuples::new([(operand.input, rows.to_vec())]),
            None,
        )?;
        let shapes = ShapeArray::new(&values[0])?;
        let measure = |shape: &[u8]| {
            Ok(Measure {
                bbox: ewkb::bbox(shape, shapes.space())?,
                bytes: shape.len() as u32,
            })
        };
        compute_for(rows.len(), || {
            shapes
                .iter()
                .map(|shape| shape.map(measure).transpose())
                .collect()
        })
    }
}

/// A NULL shape has the empty box, which meets none.
pub(super) fn boxes_of(measures: &[Option<Measure>]) -> Vec<Bbox> {
    measures
        .iter()
        .map(|measure| measure.map_or(Bbox::EMPTY, |measure| measure.bbox))
        .collect()
}

/// The positions of the shapes that are empty.
pub(super) fn empties(measures: &[Option<Measure>]) -> impl Iterator<Item = usize> + Clone {
    (0..measures.len()).filter(|at| measures[*at].is_some_and(|measure| measure.bbox.is_empty()))
}
