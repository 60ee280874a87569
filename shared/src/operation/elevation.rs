//! Z for the vertices of a shape that was computed in the plane.

use std::ops::ControlFlow;

use geo::Coord;

use crate::Result;
use crate::geometry::ewkb::walk::{Role, header, runs};
use crate::geometry::segment::length;
use crate::geometry::shape::Paths;
use crate::geometry::tree::{Geometry, Part};
use crate::geometry::{Bbox, Srid};

/// How far, for its magnitude, a computed vertex may lie from the edge that it came from.
const STRAY: f64 = 1e-12;

/// The result has Z if any of the EWKB `inputs` has. As in PostGIS, it has no M.
///
/// A vertex of an input keeps its Z, a point on edges takes the mean of their slopes, and any
/// other takes the mean of all vertices.
pub(crate) fn with_elevation(root: Part, srid: Srid, inputs: &[&[u8]]) -> Result<Geometry> {
    let mut result = Geometry::flat(root, srid);
    let (mut paths, mut heights) = (Paths::default(), vec![]);
    for bytes in inputs {
        if header(bytes)?.0.axes.z {
            result.axes.z = true;
            runs(bytes, |run| {
                paths.append(Role::Line, run.coords());
                heights.extend(run.vertices().map(|vertex| vertex.z));
            })?;
        }
    }
    if let Some(overall) = mean(&heights) {
        for vertex in result.root.vertices_mut() {
            vertex.z = height(&paths, &heights, vertex.xy).unwrap_or(overall);
        }
    }
    Ok(result)
}

fn mean(values: &[f64]) -> Option<f64> {
    (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
}

fn height(paths: &Paths, heights: &[f64], point: Coord) -> Option<f64> {
    let stray = STRAY * length(point).max(1.0);
    let mut slopes = vec![];
    let at_vertex = paths.edges_near(&Bbox::around([point]).grow(stray, stray), |edge| {
        let (segment, low) = (edge.segment, heights[edge.start]);
        if segment.from == point {
            return ControlFlow::Break(low);
        }
        if segment.from != segment.to && length(segment.nearest(point) - point) <= stray {
            let high = heights[edge.start + 1];
            if segment.to == point {
                return ControlFlow::Break(high);
            }
            let share = length(point - segment.from) / length(segment.to - segment.from);
            slopes.push(low + (high - low) * share);
        }
        ControlFlow::Continue(())
    });
    at_vertex.break_value().or_else(|| mean(&slopes))
}
