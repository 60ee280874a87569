//! `shapes = "blurred"`: reads a table as if it held each shape's snapped box in its place.
//!
//! Nothing above this sees an exact shape. An index or a file gives rows in the order of their exact
//! places, so each read is held whole, and put in the order of its scrambled oids.

use std::sync::Arc;

use arrow::array::{
    ArrayRef, AsArray, BinaryViewArray, LargeBinaryArray, RecordBatch, UInt32Array, UInt64Array,
};
use arrow::compute::{concat_batches, sort_to_indices, take_record_batch};
use arrow::datatypes::UInt64Type;
use futures::TryFutureExt;
use futures::stream::{self, StreamExt, TryStreamExt};
use geofed_shared::Result;
use geofed_shared::geometry::{
    Bbox, GEOMETRY, ShapeArray, Space, boxes_from_array, boxes_to_array, ewkb,
};
use geofed_shared::join::BoxGrid;
use geofed_shared::protocol::Expr;
use itertools::Itertools;

use super::output::{batch, batch_bytes};
use super::{Context, Scan};
use crate::compute;
use crate::evaluate::{Rows, evaluate};
use crate::policy::{View, snap};
use crate::source::{Access, Read, Reading, Wanted};

const BATCH_ROWS: usize = 8192;

const GLOBE: Bbox = Bbox::new(-180.0, -90.0, 180.0, 90.0);

/// At least the rows of `read`, as the policy's condition leaves them.
pub(super) fn read(
    view: &Arc<View>,
    grid: f64,
    read: Read,
    context: &Arc<Context>,
) -> Result<Reading> {
    let is_plane = |name: &str| {
        view.table
            .column(name)
            .is_some_and(|column| column.data_type == GEOMETRY)
    };
    let has_srid = |name: &str| {
        view.table
            .column(name)
            .and_then(|column| column.shape.as_ref()?.srid)
            .is_some()
    };
    // An index also finds rows that only lie near a window, and which those are would tell something.
    let mut windows = None;
    let access = match read.access {
        // A shape lies within one square of each side of its snapped box.
        Access::Boxes {
            column,
            boxes,
            cuts,
            ..
        } if is_plane(&column) && has_srid(&column) => {
            windows = Some((Wanted::Box(column.clone()), BoxGrid::new(&boxes)));
            Access::Boxes {
                boxes: boxes
                    .iter()
                    .map(|bbox| snap(&bbox.grow(grid, grid), grid))
                    .collect(),
                within: false,
                column,
                cuts,
            }
        }
        Access::Boxes { .. } | Access::Near { .. } => Access::All,
        other => other,
    };
    let mut stored = vec![Wanted::Oid];
    for wanted in read.wanted.iter().chain(windows.iter().map(|(own, _)| own)) {
        let wanted = match shape_of(wanted, view) {
            Some(name) if is_plane(name) => Wanted::Envelope(name.clone()),
            Some(name) => Wanted::Column(name.clone()),
            None => wanted.clone(),
        };
        stored.extend((!stored.contains(&wanted)).then_some(wanted));
    }
    let reads_no_shape = |conjunct: &Expr| {
        let mut found = false;
        conjunct.walk(&mut |part| {
            found |= matches!(part, Expr::Column { name, .. } if view.definition.is_shape(name))
        });
        !found
    };
    let exact = Scan::new(Arc::new(view.unrestricted()), None, None, stored)?;
    let exact =
        Arc::new(exact.with_hints(read.conjuncts.into_iter().filter(reads_no_shape).collect()));
    let (rows, view, shared) = (
        exact.read_by(context, access, None),
        Arc::clone(view),
        Arc::clone(context),
    );
    let batches = compute::map(rows, move |mut rows| {
        if let Some((own, windows)) = &windows {
            let boxes = boxes_from_array(&values(own, &view, grid, &rows)?)?;
            rows = rows.retain(|row| {
                let mut is_found = false;
                boxes[row].inspect(|bbox| windows.search(bbox, |_| is_found = true));
                is_found
            });
        }
        let oids = evaluate(&Expr::Oid(0), &rows)?;
        let mask = view.mask(&shared.mask).unwrap_or(&shared.mask);
        let order: UInt64Array = oids
            .as_primitive::<UInt64Type>()
            .unary(|oid| mask.hide(oid));
        let columns = read
            .wanted
            .iter()
            .map(|wanted| values(wanted, &view, grid, &rows));
        batch(
            columns.chain([Ok(Arc::new(order) as _)]).try_collect()?,
            rows.len(),
        )
    });
    Ok(in_order(batches, Arc::clone(context))
        .try_flatten_stream()
        .boxed())
}

fn shape_of<'a>(wanted: &'a Wanted, view: &View) -> Option<&'a String> {
    match wanted {
        Wanted::Oid | Wanted::Exact(_) => None,
        Wanted::Column(name)
        | Wanted::Box(name)
        | Wanted::Envelope(name)
        | Wanted::Size(name)
        | Wanted::ShapeUpTo(name, _) => view.definition.is_shape(name).then_some(name),
    }
}

fn values(wanted: &Wanted, view: &View, grid: f64, rows: &Rows) -> Result<ArrayRef> {
    let Some(name) = shape_of(wanted, view) else {
        return rows.values_of(wanted);
    };
    let exact = evaluate(&Expr::column(0, name), rows)?;
    let exact = ShapeArray::new(&exact)?;
    let blur = |shape: &[u8]| {
        let square = snap(&ewkb::bbox(shape, Space::Plane)?, grid);
        let square = match exact.space() {
            Space::Plane => square,
            Space::Sphere => square.intersection(&GLOBE),
        };
        Ok(square.to_ewkb(ewkb::srid(shape)?))
    };
    let shapes = (0..rows.len()).map(|row| exact.get(row).map(blur).transpose());
    let shapes = shapes.collect::<Result<Vec<_>>>()?;
    let shapes = shapes.iter().map(Option::as_deref);
    Ok(match (wanted, exact.space()) {
        (Wanted::Box(_), space) => {
            let boxes = shapes.map(|shape| shape.map(|shape| ewkb::bbox(shape, space)).transpose());
            boxes_to_array(boxes.collect::<Result<Vec<_>>>()?)
        }
        (Wanted::Size(_), _) => Arc::new(UInt32Array::from_iter(
            shapes.map(|shape| Some(shape?.len() as u32)),
        )),
        (_, Space::Plane) => Arc::new(LargeBinaryArray::from_iter(shapes)),
        (_, Space::Sphere) => Arc::new(BinaryViewArray::from_iter(shapes)),
    })
}

/// Sorts by the last column, and drops that.
async fn in_order(mut batches: Reading, context: Arc<Context>) -> Result<Reading> {
    let (mut parts, mut bytes, mut held) =
        (Vec::<RecordBatch>::new(), 0, context.memory.another(0)?);
    while let Some(part) = batches.try_next().await? {
        bytes += batch_bytes(&part);
        held.resize(2 * bytes)?;
        parts.push(part);
    }
    let Some(schema) = parts.first().map(RecordBatch::schema) else {
        return Ok(stream::empty().boxed());
    };
    let (all, order) = compute::spawn(move || {
        let mut all = concat_batches(&schema, &parts)?;
        let order = sort_to_indices(&all.remove_column(all.num_columns() - 1), None, None)?;
        Ok((all, order))
    })
    .await?;
    held.resize(bytes)?;
    let pieces = (0..order.len()).step_by(BATCH_ROWS).map(move |start| {
        let (_held, rows) = (
            &held,
            order.slice(start, BATCH_ROWS.min(order.len() - start)),
        );
        match all.num_columns() {
            0 => Ok(all.slice(start, rows.len())),
            _ => Ok(take_record_batch(&all, &rows)?),
        }
    });
    Ok(stream::iter(pieces).boxed())
}
