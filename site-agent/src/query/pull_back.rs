//! Turns windows on a computed shape into windows on the stored one, which has the index.
//!
//! Each step keeps one promise: if a point of the result lies in a window, the box of the argument
//! meets one of the windows that the step gives. A function with no such step means a scan.

use geofed_shared::crs::Transform;
use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::protocol::{Expr, Value};
use itertools::Itertools;

use crate::evaluate::Scope;

/// Functions whose result, in the plane, lies in the box of their first argument. A boundary, a hull
/// or an overlay need not: a hole of an invalid polygon can stray out of that box.
const INSIDE_THE_BOX: &[&str] = &[
    "st_centroid",
    "st_envelope",
    "st_geometryn",
    "st_pointonsurface",
    "st_simplify",
];

/// A computed vertex may miss that box by this much of its coordinates.
const ROUNDING: f64 = 1e-9;

/// The stored column under `shape`, and the windows on it.
pub(super) fn pull_back<'a>(
    shape: &'a Expr,
    windows: Vec<Bbox>,
    scope: Scope,
) -> Option<(&'a str, Vec<Bbox>)> {
    let (name, arguments) = match shape {
        Expr::Column { name, .. } => return Some((name, windows)),
        Expr::Function(name, arguments) => (name.as_str(), arguments),
        _ => return None,
    };
    let (inner, rest) = arguments.split_first()?;
    let grown = |by: f64, space| {
        windows
            .iter()
            .map(|window| padded(&window.reach(by, space)))
            .collect()
    };
    let windows = match (
        name,
        rest,
        scope.space(inner).ok()?,
        scope.space(shape).ok()?,
    ) {
        ("st_setsrid" | "geometry", _, Space::Plane, Space::Plane)
        | ("geography", _, Space::Sphere, _) => windows,
        (_, _, Space::Plane, Space::Plane) if INSIDE_THE_BOX.contains(&name) => {
            grown(0.0, Space::Plane)
        }
        ("st_expand", [by], Space::Plane, _) => grown(number(by)?.abs(), Space::Plane),
        // Arcs are drawn with their vertices on the circle, but thinning the input can add a little.
        ("st_buffer", [by] | [by, Expr::Literal(Value::Int(_))], Space::Plane, _) => {
            grown(number(by)? * 1.02, Space::Plane)
        }
        // It is drawn on a map, whose scale is this true near the point.
        ("st_buffer", [by], Space::Sphere, _) if is_point(inner, scope) && number(by)? < 1e6 => {
            grown(number(by)? * 1.5, Space::Sphere)
        }
        ("geography", [], Space::Plane, _) => from_sphere(&windows, is_point(inner, scope)),
        ("st_transform", [_], Space::Plane, _) => {
            let (from, to) = (scope.srid(inner)?, scope.srid(shape)?);
            from_crs(&windows, from, to, is_point(inner, scope))?
        }
        _ => return None,
    };
    pull_back(inner, windows, scope)
}

pub(super) fn number(expr: &Expr) -> Option<f64> {
    let number = match expr {
        Expr::Literal(Value::Int(value)) => *value as f64,
        Expr::Literal(Value::Float(value)) => *value,
        Expr::Literal(Value::Decimal { value, scale }) => (*value as f64
            / 10_f64.powi((*scale).into()))
        .next_up()
        .next_up(),
        _ => return None,
    };
    number.is_finite().then_some(number)
}

fn is_point(shape: &Expr, scope: Scope) -> bool {
    match shape {
        Expr::Column { input, name } => scope.column(*input, name).is_ok_and(|column| {
            column
                .shape
                .as_ref()
                .is_some_and(|shape| shape.single_point)
        }),
        Expr::Function(name, arguments) => match name.as_str() {
            "st_centroid" | "st_pointonsurface" => true,
            "geography" | "geometry" | "st_setsrid" | "st_transform" => arguments
                .first()
                .is_some_and(|inner| is_point(inner, scope)),
            _ => false,
        },
        _ => false,
    }
}

fn padded(window: &Bbox) -> Bbox {
    let margin = |low: f64, high: f64| low.abs().max(high.abs()) * ROUNDING + f64::MIN_POSITIVE;
    window.grow(
        margin(window.min_x, window.max_x),
        margin(window.min_y, window.max_y),
    )
}

/// An edge is drawn straight between its transformed ends, so it can pass through a window that
/// the stored edge stays far from. Only points are safe, and maps that treat each axis alone.
fn from_crs(windows: &[Bbox], from: Srid, to: Srid, points: bool) -> Option<Vec<Bbox>> {
    let transform = Transform::new(from, to)
        .ok()
        .filter(|transform| points || transform.keeps_boxes())?;
    Some(
        windows
            .iter()
            .flat_map(|window| transform.preimage(window))
            .unique_by(Bbox::to_bits)
            .collect(),
    )
}

/// Great circles bulge towards the poles, and an edge that crosses the antimeridian has a planar
/// box that holds the prime meridian. Coordinates out of range may wrap to anywhere.
fn from_sphere(windows: &[Bbox], points: bool) -> Vec<Bbox> {
    let windows = windows
        .iter()
        .filter(|window| !window.is_empty())
        .map(padded);
    let mut planar: Vec<_> = match points {
        true => windows.collect(),
        false => windows
            .map(|window| Bbox {
                min_y: window.min_y.min(0.0),
                max_y: window.max_y.max(0.0),
                ..window
            })
            .collect(),
    };
    if !points {
        let all = planar
            .iter()
            .fold(Bbox::EMPTY, |all, window| all.union(window));
        planar.push(Bbox {
            min_x: 0.0,
            max_x: 0.0,
            ..all
        });
    }
    let all = Bbox::EVERYTHING;
    planar.extend([
        Bbox {
            max_x: -180.0,
            ..all
        },
        Bbox {
            min_x: 180.0,
            ..all
        },
        Bbox {
            max_y: -90.0,
            ..all
        },
        Bbox { min_y: 90.0, ..all },
    ]);
    planar
}
