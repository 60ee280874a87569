//! A line that runs beside another: the stretch of its buffer's outline that lies on one side.

use std::ops::ControlFlow;

use geo::Coord;
use itertools::Itertools;

use super::buffer::{Pen, Style};
use super::validity::distinct;
use crate::Result;
use crate::geometry::Bbox;
use crate::geometry::segment::{length, signed_area};
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Part, Vertex};
use crate::interrupt::checkpoint;

/// The share of the distance within which an edge of the outline counts as on the offset.
const NEAR: f64 = 1e-4;

/// To the left, or to the right if `distance` is negative. It runs the same way as the line, and
/// ends where it would first come nearer to it.
pub(crate) fn offset_curve(line: &[Vertex], distance: f64, style: Style) -> Result<Vec<Coord>> {
    let (pen, mut path) = (Pen::new(distance.abs(), style), distinct(line));
    if path.len() < 2 {
        return Ok(Vec::new());
    } else if distance == 0.0 {
        return Ok(path);
    }
    let outline = pen.outline(&Part::line(&path).to_shape()?)?;
    let is_left = distance > 0.0;
    if is_left {
        path.reverse();
    }
    let mut raw = pen.beside(&path);
    if is_left {
        raw.reverse();
    }
    let area = |ring: &[Vertex]| signed_area(&coords(ring)).abs();
    let rings = outline
        .polygons()
        .max_by(|a, b| area(&a[0]).total_cmp(&area(&b[0])));
    let (Some(rings), Some(raw)) = (rings, Part::line(&raw).edges()) else {
        return Ok(Vec::new());
    };
    let near = distance.abs() * NEAR;
    // How far along the raw curve an edge of the outline begins, if it lies on it.
    let station = |&[from, to]: &[Coord; 2]| {
        checkpoint();
        let mut first = None;
        let _ = raw.edges_near::<()>(&Bbox::around([from]).grow(near, near), |edge| {
            if [from, to]
                .iter()
                .all(|&end| length(edge.segment.nearest(end) - end) <= near)
            {
                let own = (edge.start, length(from - edge.segment.from).to_bits());
                first = Some(first.map_or(own, |first| own.min(first)));
            }
            ControlFlow::Continue(())
        });
        first
    };
    let stretch = |ring: &Vec<Vertex>| {
        let mut ring = coords(ring);
        if !is_left {
            ring.reverse();
        }
        let stations = ring.array_windows().map(station).collect_vec();
        let (_, start) = stations
            .iter()
            .enumerate()
            .filter_map(|(at, station)| Some(((*station)?, at)))
            .min()?;
        let edges = stations
            .iter()
            .cycle()
            .skip(start)
            .take(stations.len())
            .take_while(|station| station.is_some());
        Some(
            ring[..stations.len()]
                .iter()
                .copied()
                .cycle()
                .skip(start)
                .take(edges.count() + 1)
                .collect(),
        )
    };
    let largest_hole = rings[1..].iter().max_by(|a, b| area(a).total_cmp(&area(b)));
    Ok(stretch(&rings[0])
        .or_else(|| stretch(largest_hole?))
        .unwrap_or_default())
}
