//! Turns windows on a computed shape into windows on the stored one, which has the index.
//!
//! Each step keeps one promise: if a point of the result lies in a window, the box of the argument
//! meets one of the windows that the step gives. A function with no such step means a scan.

use geofed_shared::crs::Transform;
use geofed_shared::function::{Bounds, Output};
use geofed_shared::geometry::{Bbox, Space, Srid};
use geofed_shared::protocol::{Expr, Value};
use geofed_shared::types::Datum;
use itertools::Itertools;

use crate::evaluate::Scope;

/// A computed vertex may miss its box by this much of its coordinates.
const ROUNDING: f64 = 1e-9;

/// The stored column under `shape`, and the windows on it.
pub(super) fn pull_back<'a>(
    shape: &'a Expr,
    windows: Vec<Bbox>,
    scope: Scope,
) -> Option<(&'a str, Vec<Bbox>)> {
    let (call, arguments) = match shape {
        Expr::Column { name, .. } => return Some((name, windows)),
        Expr::Call(call, arguments) => (call, arguments),
        _ => return None,
    };
    let (inner, rest) = arguments.split_first()?;
    let grown = |by: f64, space| {
        windows
            .iter()
            .map(|window| padded(&window.reach(by, space)))
            .collect()
    };
    let constant = |argument: &Expr| match argument {
        Expr::Literal(Value::Text(text)) => Some(text.as_str().into()),
        other => number(other).map(Datum::Float),
    };
    let windows = match (
        call.function.properties.bounds,
        scope.space(inner).ok()?,
        scope.space(shape).ok()?,
    ) {
        (Bounds::Same, from, to) if from == to => windows,
        (Bounds::Same, Space::Plane, _) => from_sphere(&windows, is_point(inner, scope)),
        (Bounds::Inside, Space::Plane, Space::Plane) => grown(0.0, Space::Plane),
        (Bounds::Near(distance), from, to)
            if from == to && (to == Space::Plane || is_point(inner, scope)) =>
        {
            grown(
                distance(&rest.iter().map(constant).collect::<Option<Vec<_>>>()?)?,
                to,
            )
        }
        (Bounds::Mapped(preimage), Space::Plane, Space::Plane) => {
            let numbers = rest.iter().map(number).collect::<Option<Vec<_>>>()?;
            let filled = windows.iter().filter(|window| !window.is_empty());
            filled
                .map(|window| preimage(&numbers, window).map(|found| padded(&found)))
                .collect::<Option<_>>()?
        }
        (Bounds::Transformed, Space::Plane, _) => {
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
        Expr::Call(call, arguments) => {
            let properties = &call.function.properties;
            properties.output == Output::Point
                || properties.is_conversion
                    && arguments
                        .first()
                        .is_some_and(|inner| is_point(inner, scope))
        }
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
