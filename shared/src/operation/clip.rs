//! Cuts shapes by rectangles.

use super::Overlay;
use super::simplify::douglas_peucker;
use crate::Result;
use crate::geometry::segment::{Segment, signed_area};
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Kind, Part, Vertex};
use crate::geometry::{Bbox, Dimension};
use crate::interrupt::checkpoint;

/// Cuts that deep no longer divide a shape.
const DEEPEST: usize = 50;
/// The width that a box with none is given, and within which a cut counts as on its side.
const HAIR: f64 = 1e-12;

/// What lies in the box, apart from points and lines that only lie on its edge.
pub(crate) fn to_box(root: &Part, bbox: &Bbox) -> Result<Vec<Part>> {
    let is_inside = |point: geo::Coord| {
        bbox.min_x < point.x && point.x < bbox.max_x && bbox.min_y < point.y && point.y < bbox.max_y
    };
    let mut parts = Vec::new();
    for leaf in root.leaves() {
        match leaf {
            Part::Point(point) => {
                parts.extend(point.filter(|point| is_inside(point.xy)).map(Part::point))
            }
            Part::Line(line) => {
                let mut pieces: Vec<Vec<Vertex>> = Vec::new();
                let mut is_open = false;
                for &[from, to] in line.array_windows() {
                    let inside = within(
                        Segment {
                            from: from.xy,
                            to: to.xy,
                        },
                        bbox,
                    )
                    .filter(|edge| is_inside(edge.at(0.5)));
                    let vertex = |xy, end: Vertex| {
                        if end.xy == xy {
                            end
                        } else {
                            Vertex {
                                xy,
                                ..from.toward(to, from.distance(xy.into()) / from.distance(to))
                            }
                        }
                    };
                    match (inside, pieces.last_mut().filter(|_| is_open)) {
                        (Some(edge), Some(piece)) => piece.push(vertex(edge.to, to)),
                        (Some(edge), None) => {
                            pieces.push(vec![vertex(edge.from, from), vertex(edge.to, to)])
                        }
                        (None, _) => {}
                    }
                    is_open = inside.is_some_and(|edge| edge.to == to.xy);
                }
                parts.extend(pieces.into_iter().map(Part::Line));
            }
            _ if bbox.contains(&leaf.bbox()) => parts.push(leaf.clone()),
            _ => parts.extend(intersection(leaf, bbox, None)?.of_dimension(Dimension::Area)),
        }
    }
    Ok(parts)
}

/// The stretch of an edge that lies in a box. An edge and its reverse are cut at the same points.
pub(super) fn within(edge: Segment, bbox: &Bbox) -> Option<Segment> {
    let (low, high) = if (edge.from.x, edge.from.y) <= (edge.to.x, edge.to.y) {
        (edge.from, edge.to)
    } else {
        (edge.to, edge.from)
    };
    let way = high - low;
    let pull = |mut end: geo::Coord| {
        if end.x != bbox.clamp(end).x {
            end.x = bbox.clamp(end).x;
            end.y = low.y + way.y * (end.x - low.x) / way.x;
        }
        if end.y != bbox.clamp(end).y {
            end.y = bbox.clamp(end).y;
            end.x = low.x + way.x * (end.y - low.y) / way.y;
        }
        bbox.clamp(end)
    };
    edge.meets_box(bbox).then(|| Segment {
        from: pull(edge.from),
        to: pull(edge.to),
    })
}

fn intersection(part: &Part, bbox: &Bbox, grid: Option<f64>) -> Result<Part> {
    Overlay::Intersection.on_grid(
        &part.to_shape()?,
        &Part::polygon(bbox.ring()).to_shape()?,
        grid,
    )
}

/// Pieces of at most `most` vertices, which come of halving the shape's box again and again.
pub(crate) fn subdivide(root: Part, most: usize, grid: Option<f64>) -> Result<Vec<Part>> {
    let (dimension, mut pieces, mut pending) = (root.dimension(), Vec::new(), vec![(root, 0)]);
    while let Some((part, depth)) = pending.pop() {
        checkpoint();
        let bbox = part.bbox();
        match part {
            _ if part.is_empty()
                || bbox.width() + bbox.height() == 0.0 && part.kind() != Kind::Point => {}
            Part::Many(kind, members) if kind != Kind::MultiPoint => {
                pending.extend(members.into_iter().rev().map(|member| (member, depth)))
            }
            _ if part.dimension() < dimension => {}
            _ if depth > DEEPEST || part.vertices().count() <= most => pieces.push(part),
            _ => {
                for half in halves(&part, bbox).iter().rev() {
                    let mut piece = intersection(&part, half, grid)?;
                    douglas_peucker(&mut piece, 0.0, true);
                    pending.push((piece, depth + 1));
                }
            }
        }
    }
    Ok(pieces)
}

/// The cut runs across the longer side. In a polygon it passes through the vertex that is nearest the
/// middle, and through the largest hole if holes have most of the vertices.
fn halves(part: &Part, bbox: Bbox) -> [Bbox; 2] {
    let hair = |extent: f64| if extent == 0.0 { HAIR } else { 0.0 };
    let bbox = bbox.grow(hair(bbox.width()), hair(bbox.height()));
    let is_wide = bbox.width() > bbox.height();
    let (low, high) = if is_wide {
        (bbox.min_x, bbox.max_x)
    } else {
        (bbox.min_y, bbox.max_y)
    };
    let middle = f64::midpoint(low, high);
    let guide = match part {
        Part::Polygon(rings) if part.vertices().count() >= 2 * rings[0].len() => {
            let area = |ring: &Vec<Vertex>| signed_area(&coords(ring)).abs();
            rings[1..].iter().max_by(|a, b| area(a).total_cmp(&area(b)))
        }
        Part::Polygon(rings) => rings.first(),
        _ => None,
    };
    let ordinates = guide
        .into_iter()
        .flatten()
        .map(|vertex| if is_wide { vertex.xy.x } else { vertex.xy.y });
    let nearest = ordinates.min_by(|a, b| (a - middle).abs().total_cmp(&(b - middle).abs()));
    let cut = nearest
        .filter(|cut| cut - low > HAIR && high - cut > HAIR)
        .unwrap_or(middle);
    match is_wide {
        true => [Bbox { max_x: cut, ..bbox }, Bbox { min_x: cut, ..bbox }],
        false => [Bbox { max_y: cut, ..bbox }, Bbox { min_y: cut, ..bbox }],
    }
}
