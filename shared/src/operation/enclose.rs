//! The circles and the rectangle that fit around a shape, or within it.

use std::collections::BinaryHeap;

use geo::Coord;
use itertools::Itertools;

use super::{centroid, convex_hull};
use crate::Result;
use crate::geometry::locate::{Fill, Location};
use crate::geometry::segment::{length, turn};
use crate::geometry::tree::Part;
use crate::geometry::{Bbox, Dimension};
use crate::interrupt::checkpoint;

#[derive(Clone, Copy)]
pub(crate) struct Circle {
    pub center: Coord,
    pub radius: f64,
}

impl Circle {
    fn holds(self, point: Coord) -> bool {
        length(point - self.center) <= self.radius * (1.0 + 1e-14)
    }

    fn across(a: Coord, b: Coord) -> Self {
        Self {
            center: (a + b) / 2.0,
            radius: length(b - a) / 2.0,
        }
    }

    fn through(a: Coord, b: Coord, c: Coord) -> Self {
        let (u, v) = (b - a, c - a);
        let (uu, vv) = (dot(u, u), dot(v, v));
        let offset = Coord {
            x: v.y * uu - u.y * vv,
            y: u.x * vv - v.x * uu,
        } / (2.0 * turn(a, b, c));
        Self {
            center: a + offset,
            radius: length(offset),
        }
    }
}

fn dot(a: Coord, b: Coord) -> f64 {
    a.x * b.x + a.y * b.y
}

/// The corners of the convex hull, clockwise and each once.
fn corners(root: &Part) -> Option<Vec<Coord>> {
    let hull = convex_hull(root)?;
    let corners = hull.vertices().map(|vertex| vertex.xy);
    Some(
        corners
            .skip(usize::from(hull.dimension() == Dimension::Area))
            .collect(),
    )
}

/// Welzl's method, which takes linear time if the points come in a random order.
pub(crate) fn bounding_circle(root: &Part) -> Option<Circle> {
    let mut points = corners(root)?;
    fastrand::Rng::with_seed(0).shuffle(&mut points);
    let mut circle = Circle::across(points[0], points[0]);
    for (i, &a) in points.iter().enumerate() {
        if circle.holds(a) {
            continue;
        }
        circle = Circle::across(a, a);
        for (j, &b) in points[..i].iter().enumerate() {
            if !circle.holds(b) {
                checkpoint();
                let widen = |circle: Circle, &c| {
                    if circle.holds(c) {
                        circle
                    } else {
                        Circle::through(a, b, c)
                    }
                };
                circle = points[..j].iter().fold(Circle::across(a, b), widen);
            }
        }
    }
    Some(circle)
}

/// The narrowest rectangle around a shape, which has one side along an edge of its hull. `geo` gives
/// that of the least area, where PostGIS 3.3 gives this one.
pub(crate) fn narrowest_rectangle(root: &Part) -> Option<Part> {
    let points = corners(root)?;
    match points[..] {
        [only] => return Some(Part::point(only)),
        [_, _] => return Some(Part::line(&points)),
        _ => {}
    }
    let count = points.len();
    let (mut far, mut narrowest) = (0, (f64::INFINITY, Coord::zero(), Coord::zero()));
    for at in (count - 1..2 * count - 1).map(|at| at % count) {
        let (from, to) = (points[at], points[(at + 1) % count]);
        let width = |at: usize| turn(from, to, points[at % count]).abs() / length(to - from);
        far = if narrowest.0.is_finite() { far } else { at + 1 };
        far += (0..count)
            .take_while(|step| width(far + step + 1) >= width(far + step))
            .count();
        if width(far) < narrowest.0 {
            narrowest = (width(far), from, (to - from) / length(to - from));
        }
    }
    let (_, origin, along) = narrowest;
    let across = Coord {
        x: -along.y,
        y: along.x,
    };
    let turned = points.iter().map(|point| Coord {
        x: dot(*point - origin, along),
        y: dot(*point - origin, across),
    });
    Some(Part::polygon(
        Bbox::around(turned)
            .ring()
            .map(|corner| origin + along * corner.x + across * corner.y),
    ))
}

/// The largest circle in a polygon, and where it touches. For other shapes it is the largest that
/// has its centre in their hull and holds none of them. Its radius is right to a thousandth of the shape's size.
pub(crate) fn inscribed_circle(root: &Part, is_polygon: bool) -> Result<Option<(Circle, Coord)>> {
    let (Some(edges), Some(hull), Some(middle)) = (root.edges(), convex_hull(root), centroid(root))
    else {
        return Ok(None);
    };
    let ground = if is_polygon { root } else { &hull }.to_shape()?;
    let Some(ground) = ground.paths() else {
        return Ok(None);
    };
    // The nearest point of the ground, and how far off that is.
    let pulled = |point: Coord| match ground.locate(point, Fill::NonZero) {
        Location::Exterior => ground.nearest_edge(point),
        _ => (0.0, point),
    };
    let room = |point: Coord| (edges.nearest_edge(point).0, point);
    let bbox = root.bbox();
    let size = bbox.width().max(bbox.height());
    let mut best = room(pulled(middle).1);
    // Squares with the most room that a point in them could have. Those bits sort as the float does.
    let (mut squares, mut queue) = (Vec::new(), BinaryHeap::new());
    let mut new = Vec::from_iter(
        (ground.dimension == Dimension::Area).then_some((Coord::from(bbox.center()), size / 2.0)),
    );
    loop {
        checkpoint();
        for (center, half) in new.drain(..) {
            let ((gap, point), reach) = (pulled(center), half * std::f64::consts::SQRT_2);
            let own = room(point);
            best = if own.0 > best.0 { own } else { best };
            if gap <= reach {
                let most = own.0 + if is_polygon { reach - gap } else { reach };
                queue.push((most.to_bits(), squares.len()));
                squares.push((center, half));
            }
        }
        let Some((_, at)) = queue
            .pop()
            .filter(|(most, _)| f64::from_bits(*most) - best.0 > size / 1000.0)
        else {
            break;
        };
        let (center, quarter) = (squares[at].0, squares[at].1 / 2.0);
        let steps = [-quarter, quarter]
            .into_iter()
            .cartesian_product([-quarter, quarter]);
        new.extend(steps.map(|step| (center + step.into(), quarter)));
    }
    let (radius, nearest) = edges.nearest_edge(best.1);
    Ok(Some((
        Circle {
            center: best.1,
            radius,
        },
        nearest,
    )))
}
