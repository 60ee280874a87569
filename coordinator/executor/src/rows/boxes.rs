//! The box and size of an operand's shapes: as the site gave them, or from the shapes if those are here.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array};
use arrow::datatypes::UInt32Type;
use futures::TryStreamExt;
use geofed_logical::error::recover;
use geofed_logical::function::LibraryFunction;
use geofed_planner::graph::{Attribute, AttributeKind, Operand};
use geofed_shared::Result;
use geofed_shared::geometry::{Bbox, ShapeArray, Srid, boxes_from_array, boxes_to_array, ewkb};
use geofed_shared::protocol::Value;
use geofed_shared::serving::compute_for;
use itertools::Itertools;

use super::{Evaluator, Rows, Tuples, values};
use crate::context::{SliceContext, StepContext};

/// Of a shape that is not NULL.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    /// It may be rounded outward.
    pub(crate) bbox: Bbox,
    pub(crate) bytes: u32,
}

/// One side of an edge, for some of its input's rows.
#[derive(Clone)]
pub(crate) struct OperandRows<'a> {
    cx: &'a SliceContext<'a>,
    pub(crate) operand: &'a Operand,
    pub(crate) rows: Rows,
}

impl<'a> OperandRows<'a> {
    pub(crate) fn new(cx: &'a SliceContext<'a>, operand: &'a Operand, rows: Rows) -> Self {
        Self { cx, operand, rows }
    }

    /// For its distinct rows among the tuples.
    pub(crate) fn of(cx: &'a SliceContext<'a>, operand: &'a Operand, tuples: &Tuples) -> Self {
        Self::new(cx, operand, tuples.distinct(operand.input))
    }

    pub(crate) fn take(&self, positions: impl IntoIterator<Item = usize>) -> Self {
        Self::new(self.cx, self.operand, self.rows.take(positions))
    }

    /// The attributes that its value is computed from.
    pub(crate) fn value_attributes(&self) -> Result<Vec<Attribute>> {
        self.cx.attributes.of([&self.operand.expr])
    }

    pub(crate) fn has_values(&self) -> Result<bool> {
        self.cx
            .attributes
            .are_held(&self.value_attributes()?, &self.rows)
    }

    pub(crate) fn values(&self) -> Result<ArrayRef> {
        Ok(values(
            self.cx,
            std::slice::from_ref(&self.operand.expr),
            &self.rows,
        )?
        .remove(0))
    }

    /// What must still be fetched before [`Self::extents`].
    pub(crate) fn missing_boxes(&self) -> Result<Vec<Attribute>> {
        let attributes = self
            .operand
            .box_attributes(self.cx.inputs, self.cx.settings);
        let attributes = attributes.map_err(|error| recover(&error))?;
        let is_held = self.cx.attributes.are_held(&attributes, &self.rows)? || self.has_values()?;
        Ok(if is_held { Vec::new() } else { attributes })
    }

    pub(crate) fn extents(&self) -> Result<Vec<Option<Extent>>> {
        if !self.operand.boxed {
            return self.extents_of_values();
        }
        let attributes = &self.cx.attributes;
        let [bbox, size] =
            [AttributeKind::Box, AttributeKind::Size].map(|kind| [self.operand.attribute(kind)]);
        if !attributes.are_held(&bbox, &self.rows)? {
            let extents = self.extents_of_values()?;
            let boxes = boxes_to_array(
                extents
                    .iter()
                    .map(|extent| extent.map(|extent| extent.bbox))
                    .collect_vec(),
            );
            let sizes = UInt32Array::from_iter(
                extents
                    .iter()
                    .map(|extent| extent.map(|extent| extent.bytes)),
            );
            attributes.remember(&bbox[0], &self.rows, &boxes)?;
            attributes.remember(&size[0], &self.rows, &(Arc::new(sizes) as _))?;
            return Ok(extents);
        }
        let sizes = attributes
            .are_held(&size, &self.rows)?
            .then(|| attributes.gather(&size[0], &self.rows));
        let sizes = sizes.transpose()?;
        let sizes = sizes
            .as_ref()
            .map(|sizes| sizes.as_primitive::<UInt32Type>());
        let boxes = boxes_from_array(&attributes.gather(&bbox[0], &self.rows)?)?;
        let extent = |(at, bbox): (usize, Option<Bbox>)| {
            let bytes = sizes.map_or(0, |sizes| sizes.value(at));
            bbox.map(|bbox| Extent { bbox, bytes })
        };
        Ok(boxes.into_iter().enumerate().map(extent).collect())
    }

    /// The SRID that the operand declares, or else that of one of its shapes, whose boxes are here.
    pub(crate) async fn srid(&self, cx: &StepContext<'a>) -> Result<Option<Srid>> {
        if self.operand.srid.is_some() || self.operand.restriction.stays_at_site {
            return Ok(self.operand.srid);
        }
        let Some(first) = self.extents()?.iter().position(Option::is_some) else {
            return Ok(None);
        };
        let first = self.take([first]);
        if first.has_values()? {
            return ShapeArray::new(&first.values()?)?
                .get(0)
                .map(ewkb::srid)
                .transpose();
        }
        let srid = LibraryFunction::of_shape(
            "st_srid",
            self.operand.expr.clone(),
            &self.operand.space.data_type(),
        );
        let srid = Evaluator::new(self.cx, &[srid.map_err(|error| recover(&error))?], None)?;
        let Some(row) = srid
            .batches(cx, Tuples::new([first.rows]))
            .try_next()
            .await?
        else {
            return Ok(None);
        };
        Ok(match Value::from_array(&srid.evaluate(&row)?[0], 0) {
            Some(Value::Int(srid)) => u32::try_from(srid).ok().map(Srid),
            _ => None,
        })
    }

    /// Boxes of two coordinate systems would match nothing, and no exact test would notice.
    pub(crate) async fn must_share_srid(&self, other: &Self, cx: &StepContext<'a>) -> Result<()> {
        match futures::try_join!(self.srid(cx), other.srid(cx))? {
            (Some(a), Some(b)) => a.must_match(b),
            _ => Ok(()),
        }
    }

    fn extents_of_values(&self) -> Result<Vec<Option<Extent>>> {
        let values = self.values()?;
        let shapes = ShapeArray::new(&values)?;
        let extent = |shape: &[u8]| {
            Ok(Extent {
                bbox: ewkb::bbox(shape, shapes.space())?,
                bytes: shape.len() as u32,
            })
        };
        compute_for(values.len(), || {
            shapes
                .iter()
                .map(|shape| shape.map(extent).transpose())
                .collect()
        })
    }
}

/// A NULL shape has the empty box, which meets none.
pub(crate) fn boxes_of(extents: &[Option<Extent>]) -> Vec<Bbox> {
    let bbox = |extent: &Option<Extent>| extent.map_or(Bbox::EMPTY, |extent| extent.bbox);
    extents.iter().map(bbox).collect()
}

/// The positions of the shapes that are empty.
pub(crate) fn empties(extents: &[Option<Extent>]) -> impl Iterator<Item = usize> + Clone {
    extents
        .iter()
        .positions(|extent| extent.is_some_and(|extent| extent.bbox.is_empty()))
}
