//! Reads WKB that may hold circular arcs, and turns those into lines as `ST_CurveToLine` does.

use std::f64::consts::{FRAC_PI_2, PI, TAU};

use geo::Coord;

use super::walk::{Header, Input, MAX_DEPTH, Role, damaged, too_deep, unknown_type};
use crate::Result;
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};

/// PostGIS draws a quarter of a circle with 32 segments.
const STEP: f64 = FRAC_PI_2 / 32.0;

/// PostGIS takes three points as lying on a line if they span less than this.
const LEAST_SPAN: f64 = 1e-8;

const CIRCULAR_STRING: u32 = 8;
const COMPOUND_CURVE: u32 = 9;
const CURVE_POLYGON: u32 = 10;
const MULTI_CURVE: u32 = 11;
const MULTI_SURFACE: u32 = 12;

pub(super) fn read(bytes: &[u8]) -> Result<Geometry> {
    let mut input = Input(bytes);
    let (Header { axes, srid, .. }, root) = part(&mut input, 0)?;
    match input.0 {
        [] => Ok(Geometry { root, axes, srid }),
        _ => Err(damaged("bytes follow its end")),
    }
}

fn part(input: &mut Input, depth: usize) -> Result<(Header, Part)> {
    if depth > MAX_DEPTH {
        return Err(too_deep());
    }
    let (header, code) = input.header_with(|code| match code % 1000 {
        1..=MULTI_SURFACE => Ok(Kind::from_code(code % 1000).unwrap_or(Kind::Collection)),
        _ => Err(unknown_type(code)),
    })?;
    let run = |input: &mut Input, role| -> Result<Vec<Vertex>> {
        Ok(input.run(header, role)?.checked()?.vertices().collect())
    };
    let members = |input: &mut Input| -> Result<Vec<Part>> {
        let count = input.word(header.big_endian)?;
        (0..count).map(|_| Ok(part(input, depth + 1)?.1)).collect()
    };
    let lines = |input: &mut Input| -> Result<Vec<Vec<Vertex>>> {
        let line = |member| match member {
            Part::Line(vertices) => Ok(vertices),
            _ => Err(damaged("a member of a curve is no line")),
        };
        members(input)?.into_iter().map(line).collect()
    };
    let part = match (code % 1000, header.kind) {
        (CIRCULAR_STRING, _) => Part::Line(arcs(&run(input, Role::Line)?)?),
        (COMPOUND_CURVE, _) => {
            let mut vertices = lines(input)?.concat();
            vertices.dedup_by_key(|vertex| vertex.xy);
            Part::Line(vertices)
        }
        (CURVE_POLYGON, _) => Part::Polygon(lines(input)?),
        (MULTI_CURVE, _) => Part::many(Kind::MultiLine, members(input)?),
        (MULTI_SURFACE, _) => Part::many(Kind::MultiPolygon, members(input)?),
        (_, Kind::Point) => Part::Point(run(input, Role::Point)?.pop()),
        (_, Kind::Line) => Part::Line(run(input, Role::Line)?),
        (_, Kind::Polygon) => {
            let rings = (0..input.word(header.big_endian)?).map(|_| run(input, Role::Shell));
            Part::Polygon(rings.collect::<Result<_>>()?)
        }
        (_, kind) => Part::many(kind, members(input)?),
    };
    Ok((header, part))
}

fn arcs(controls: &[Vertex]) -> Result<Vec<Vertex>> {
    if !controls.is_empty() && controls.len().is_multiple_of(2) {
        return Err(damaged("an arc lacks one of its three points"));
    }
    let mut vertices = Vec::new();
    for three in controls.windows(3).step_by(2) {
        arc([three[0], three[1], three[2]], &mut vertices);
    }
    vertices.extend(controls.last());
    Ok(vertices)
}

/// Appends all of the arc but its end.
fn arc(controls @ [start, middle, end]: [Vertex; 3], out: &mut Vec<Vertex>) {
    out.push(start);
    let (near, far) = (middle.xy - start.xy, end.xy - start.xy);
    let (is_circle, span) = (start.xy == end.xy, 2.0 * (near.x * far.y - far.x * near.y));
    let squared = |offset: Coord| offset.x * offset.x + offset.y * offset.y;
    let centre = if is_circle {
        start.xy + near / 2.0
    } else if span.abs() < LEAST_SPAN {
        return out.push(middle);
    } else {
        Coord {
            x: start.xy.x + (squared(near) * far.y - squared(far) * near.y) / span,
            y: start.xy.y - (squared(near) * far.x - squared(far) * near.x) / span,
        }
    };
    let radius = squared(centre - start.xy).sqrt();
    let angles = controls.map(|own| (own.xy.y - centre.y).atan2(own.xy.x - centre.x));
    let turn = if span < 0.0 { -1.0 } else { 1.0 };
    let swept = |angle: f64| match turn * (angle - angles[0]) {
        ahead if ahead > 0.0 => ahead,
        behind => behind + TAU,
    };
    let (halfway, whole) = match is_circle {
        true => (PI, TAU),
        false => (swept(angles[1]), swept(angles[2])),
    };
    let (segments, step) = match (whole / STEP).ceil() as usize {
        ..2 => (2, whole / 2.0),
        // PostGIS closes a whole circle with one edge of two steps.
        segments => (segments - usize::from(is_circle), STEP),
    };
    for gone in (1..segments).map(|segment| step * segment as f64) {
        let (from, to, share) = match gone <= halfway {
            true => (start, middle, gone / halfway),
            false => (middle, end, (gone - halfway) / (whole - halfway)),
        };
        let (sin, cos) = (angles[0] + turn * gone).sin_cos();
        out.push(Vertex {
            xy: centre + Coord { x: cos, y: sin } * radius,
            z: from.z + (to.z - from.z) * share,
            m: from.m + (to.m - from.m) * share,
        });
    }
}
