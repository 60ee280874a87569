//! Sizes and distances: in the units of the CRS for geometry, and in metres for geography.

use geo::Coord;

use super::Function;
use super::row::{Row, Value};
use super::signature::Type::{Boolean, Float, Geography, Geometry, Shape, Text};
use crate::Result;
use crate::geometry::Space;
use crate::geometry::ewkb::walk::{Role, runs};
use crate::geometry::segment::{length, signed_area};
use crate::geometry::sphere::Surface;
use crate::relation::{Distance, Predicate, relate};

pub(super) fn functions() -> Vec<Function> {
    let size = |name, body| {
        Function::new(name, &[Shape], Float, body).or(&[Geography, Boolean], Float, body)
    };
    vec![
        size("st_area", area),
        size("st_length", |row| path_length(row, &[Role::Line])),
        size("st_perimeter", |row| {
            path_length(row, &[Role::Shell, Role::Hole])
        }),
        Function::new("st_distance", &[Shape, Shape], Float, |row| {
            distance(row, Surface::Spheroid)
        })
        .or(&[Geography, Geography, Boolean], Float, |row| {
            distance(row, surface(row, 2))
        }),
        Function::new("knn_distance", &[Shape, Shape], Float, |row| {
            distance(row, Surface::Sphere)
        }),
        Function::new("st_distancesphere", &[Geography, Geography], Float, |row| {
            distance(row, Surface::Sphere)
        }),
        Function::new("st_dwithin", &[Shape, Shape, Float], Boolean, is_within).or(
            &[Geography, Geography, Float, Boolean],
            Boolean,
            is_within,
        ),
        Function::new("st_relate", &[Geometry, Geometry], Text, |row| {
            let [a, b] = row.shapes()?;
            Ok(relate(a, b)?.to_string().into())
        })
        .or(&[Geometry, Geometry, Text], Boolean, |row| {
            let pattern = row.pattern(2)?;
            let [a, b] = row.shapes()?;
            Ok(pattern.holds(a, b)?.into())
        }),
    ]
}

/// What a `use_spheroid` argument asks for.
fn surface(row: &Row, at: usize) -> Surface {
    match row.optional(at, Row::boolean) {
        Some(false) => Surface::Sphere,
        _ => Surface::Spheroid,
    }
}

/// Sums a measure over the lines and rings of the first argument.
fn total(row: &Row, measure: impl Fn(Role, &[Coord], Option<Surface>) -> f64) -> Result<Value> {
    let surface = (row.space == Space::Sphere).then(|| surface(row, 1));
    let (mut sum, mut path) = (0.0, Vec::new());
    runs(row.bytes(0), |run| {
        path.clear();
        path.extend(run.coords());
        sum += measure(run.role, &path, surface);
    })?;
    Ok(sum.into())
}

fn area(row: &mut Row) -> Result<Value> {
    total(row, |role, ring, surface| {
        let area = || surface.map_or_else(|| signed_area(ring).abs(), |on| on.ring_area(ring));
        match role {
            Role::Shell => area(),
            Role::Hole => -area(),
            Role::Point | Role::Line => 0.0,
        }
    })
}

fn path_length(row: &Row, roles: &[Role]) -> Result<Value> {
    total(row, |role, path, surface| {
        let edges = path.array_windows().filter(|_| roles.contains(&role));
        let edge = |&[a, b]: &[Coord; 2]| surface.map_or_else(|| length(b - a), |s| s.metres(a, b));
        edges.map(edge).sum()
    })
}

fn distance(row: &mut Row, surface: Surface) -> Result<Value> {
    let [a, b] = row.shapes()?;
    Ok(a.distance_on(b, surface)?.into())
}

fn is_within(row: &mut Row) -> Result<Value> {
    let (limit, surface) = (row.float(2), surface(row, 3));
    let [a, b] = row.shapes()?;
    let strict = false;
    Ok(match surface {
        Surface::Spheroid => Predicate::Within(Distance { limit, strict }).holds(a, b)?,
        Surface::Sphere => a.knn_distance(b)?.is_some_and(|metres| metres <= limit),
    }
    .into())
}
