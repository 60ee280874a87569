//! Sizes and distances: in the units of the CRS for geometry, and in metres for geography.

use geo::Coord;

use crate::Result;
use crate::function::row::Row;
use crate::function::{Library, Meaning};
use crate::geometry::ewkb::walk::{Role, runs};
use crate::geometry::segment::{length, signed_area};
use crate::geometry::sphere::Surface;

pub(super) fn define(f: &mut Library) {
    f.section("Measures");
    const LINES: &[Role] = &[Role::Line];
    const RINGS: &[Role] = &[Role::Shell, Role::Hole];
    f.scalar("st_area(geometry) float8", |shape: &[u8]| area(shape, None))
        .doc("The area of its polygons.")
        .total()
        .first_release(1);
    f.scalar(
        "st_area(geog geography, use_spheroid bool = true) float8",
        |shape: &[u8], exact: bool| area(shape, Some(Surface::of(exact))),
    )
    .total()
    .first_release(2);
    f.scalar("st_length(geometry) float8", |shape: &[u8]| {
        path_length(shape, LINES, None)
    })
    .doc("The length of its lines.")
    .total()
    .first_release(1);
    f.scalar(
        "st_length(geog geography, use_spheroid bool = true) float8",
        |shape: &[u8], exact: bool| path_length(shape, LINES, Some(Surface::of(exact))),
    )
    .total()
    .first_release(2);
    f.scalar("st_perimeter(geometry) float8", |shape: &[u8]| {
        path_length(shape, RINGS, None)
    })
    .doc("The length of its rings.")
    .total()
    .first_release(1);
    f.scalar(
        "st_perimeter(geog geography, use_spheroid bool = true) float8",
        |shape: &[u8], exact: bool| path_length(shape, RINGS, Some(Surface::of(exact))),
    )
    .total()
    .first_release(2);

    let (exact, rough) = (
        Meaning::Distance { exact: true },
        Meaning::Distance { exact: false },
    );
    f.scalar(
        "st_distance(geom1 geometry, geom2 geometry) float8",
        |row: &mut Row| distance(row, Surface::Spheroid),
    )
    .doc("The least distance, or NULL if one is empty.")
    .meaning(exact)
    .first_release(2);
    f.scalar(
        "st_distance(geog1 geography, geog2 geography, use_spheroid bool = true) float8",
        |row: &mut Row| distance(row, Surface::of(row.get::<bool>(2)?)),
    )
    .meaning(exact)
    .first_release(3);
    f.scalar("knn_distance(T, T) float8 for geometry geography", |row: &mut Row| distance(row, Surface::Sphere))
        .doc("`a <-> b`. It is the same, but measures geography on a sphere, which differs by up to 0.6%.").meaning(rough).first_release(2);
    f.scalar(
        "st_distancesphere(geom1 geography, geom2 geography) float8",
        |row: &mut Row| distance(row, Surface::Sphere),
    )
    .doc("Metres on a sphere, between shapes in longitude and latitude.")
    .first_release(2);
}

/// Sums a measure over the lines and rings of a shape.
fn total(shape: &[u8], measure: impl Fn(Role, &[Coord]) -> f64) -> Result<f64> {
    let (mut sum, mut path) = (0.0, Vec::new());
    runs(shape, |run| {
        path.clear();
        path.extend(run.coords());
        sum += measure(run.role, &path);
    })?;
    Ok(sum)
}

fn area(shape: &[u8], surface: Option<Surface>) -> Result<f64> {
    total(shape, |role, ring| {
        let area = || surface.map_or_else(|| signed_area(ring).abs(), |on| on.ring_area(ring));
        match role {
            Role::Shell => area(),
            Role::Hole => -area(),
            Role::Point | Role::Line => 0.0,
        }
    })
}

fn path_length(shape: &[u8], roles: &[Role], surface: Option<Surface>) -> Result<f64> {
    total(shape, |role, path| {
        let edges = path.array_windows().filter(|_| roles.contains(&role));
        let edge = |&[a, b]: &[Coord; 2]| surface.map_or_else(|| length(b - a), |s| s.metres(a, b));
        edges.map(edge).sum()
    })
}

fn distance(row: &mut Row, surface: Surface) -> Result<Option<f64>> {
    let [a, b] = row.shapes()?;
    a.distance_on(b, surface)
}
