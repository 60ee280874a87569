//! Directions, distances and centres on the globe.

use geo::Coord;

use super::measure::{LINES, RINGS, path_length};
use super::require;
use crate::Result;
use crate::function::adapter::Finite;
use crate::function::row::Row;
use crate::function::{Library, Meaning, Output};
use crate::geometry::sphere::{self, Spheroid, Surface, Vector};
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};
use crate::geometry::{Dimension, Shape, Space, Srid};
use crate::operation::linear;

pub(super) fn define(f: &mut Library) {
    f.section("On the globe");
    f.scalar(
        "st_distancesphere(geom1 geography, geom2 geography) float8",
        |row: &mut Row| {
            row.shapes()
                .and_then(|[a, b]| a.distance_on(b, Surface::Sphere))
        },
    )
    .doc("Metres on a sphere, between shapes in longitude and latitude.")
    .meaning(Meaning::Distance { exact: false })
    .first_release(2);
    f.scalar(
        "st_distancesphere(geom1 geometry, geom2 geometry, radius float8) float8",
        |a: &[u8], b: &[u8], radius: f64| {
            distance(a, b, &Spheroid::new(radius, 0.0), Surface::Sphere)
        },
    )
    .meaning(Meaning::DistanceOnSurface);
    f.scalar("st_distancespheroid(geom1 geography, geom2 geography) float8", |row: &mut Row| {
        let [a, b] = row.shapes()?;
        Ok(sphere::distance(a, b, Spheroid::of(Srid::WGS84)?, Surface::Spheroid))
    })
    .doc("Metres on WGS 84, or on a spheroid such as `'SPHEROID[\"GRS 1980\",6378137,298.257222101]'`.")
    .meaning(Meaning::AtLeastDistance);
    f.scalar(
        "st_distancespheroid(geom1 geometry, geom2 geometry, spheroid) float8",
        |a: &[u8], b: &[u8], on: &str| distance(a, b, &Spheroid::parse(on)?, Surface::Spheroid),
    )
    .meaning(Meaning::DistanceOnSurface);
    f.scalar(
        "st_length2dspheroid(geometry, spheroid) float8",
        |shape: &[u8], on: &str| {
            path_length(
                shape,
                &[LINES, RINGS].concat(),
                Some((&Spheroid::parse(on)?, Surface::Spheroid)),
            )
        },
    )
    .doc("The length of its lines and rings on a spheroid.");
    f.scalar(
        "st_lengthspheroid(geometry, spheroid) float8",
        |shape: Geometry, on: &str| {
            let on = Spheroid::parse(on)?;
            let edges = shape
                .root
                .runs()
                .into_iter()
                .flat_map(|run| run.array_windows());
            Ok(edges.fold(0.0, |sum, [from, to]| {
                sum + on
                    .metres(Surface::Spheroid, from.xy, to.xy)
                    .hypot(to.z - from.z)
            }))
        },
    )
    .doc("The same, with Z as metres of height.");
    f.scalar(
        "st_azimuth(geog1 geography, geog2 geography) float8",
        |a: Geometry, b: Geometry| {
            let (from, to) = (a.as_filled_point()?.xy, b.as_filled_point()?.xy);
            Ok((from != to).then_some(Spheroid::of(a.srid)?.azimuth(from, to)))
        },
    );
    f.scalar(
        "st_project(geog geography, distance float8, azimuth float8) geography",
        |start: Geometry, metres: Finite, azimuth: Option<Finite>| {
            let (from, on) = (start.as_filled_point()?.xy, Spheroid::of(start.srid)?);
            require(
                metres.0.abs() <= std::f64::consts::PI * on.radius(),
                "the distance must not be more than half way around the globe",
            )?;
            let there = || {
                Geometry::flat(
                    Part::point(on.project(
                        from,
                        azimuth.map_or(0.0, |azimuth| azimuth.0),
                        metres.0,
                    )),
                    start.srid,
                )
            };
            Ok(if metres.0 == 0.0 {
                start.clone()
            } else {
                there()
            })
        },
    )
    .doc("The point so many metres away, in a direction of so many radians clockwise from north.")
    .output(Output::Point);
    f.scalar(
        "st_segmentize(geog geography, max_segment_length float8) geography",
        |mut shape: Geometry, longest: f64| {
            require(
                longest > 0.0 || shape.root.paths_mut().iter().all(|path| path.is_empty()),
                "the length must be positive",
            )?;
            let on = Spheroid::of(Srid::WGS84)?;
            // An edge is halved until it is short enough.
            let parts = |from: Vertex, to: Vertex| {
                (on.metres(Surface::Sphere, from.xy, to.xy) / longest)
                    .log2()
                    .ceil()
                    .max(0.0)
                    .exp2()
            };
            linear::densify(&mut shape.root, parts, linear::along_arc).map(|()| shape)
        },
    );
    f.scalar(
        "st_centroid(geography, use_spheroid bool = true) geography",
        |shape: Geometry, exact: bool| {
            Ok(Geometry::flat(
                centroid(&shape, Surface::of(exact))?,
                shape.srid,
            ))
        },
    )
    .output(Output::Small);
}

fn distance(a: &[u8], b: &[u8], on: &Spheroid, surface: Surface) -> Result<Option<f64>> {
    let (a, b) = (
        Shape::read(a, Space::Sphere)?,
        Shape::read(b, Space::Sphere)?,
    );
    a.must_match(&b)
        .map(|()| sphere::distance(&a, &b, on, surface))
}

/// As PostGIS has it: the mean in space of the points, of the ends of the edges by their length, or
/// of the triangles from the first vertex to each edge by their area.
fn centroid(shape: &Geometry, surface: Surface) -> Result<Part> {
    if shape.root.is_empty() {
        return Ok(Part::empty(Kind::Collection));
    }
    require(
        shape.root.kind() != Kind::Collection,
        "a collection has no centroid on the globe",
    )?;
    let (on, runs) = (Spheroid::of(shape.srid)?, shape.root.runs());
    let first = shape
        .root
        .vertices()
        .next()
        .map_or(Coord::zero(), |first| first.xy);
    let sum = |points: &[Coord]| {
        points
            .iter()
            .copied()
            .map(Vector::from_degrees)
            .fold(Vector::ZERO, |sum, next| sum + next)
    };
    let edges = runs
        .iter()
        .flat_map(|run| run.array_windows())
        .map(|[from, to]| [from.xy, to.xy]);
    let pulls: Vec<Vector> = match shape.root.dimension() {
        Dimension::Point => shape
            .root
            .vertices()
            .map(|point| sum(&[point.xy]))
            .collect(),
        Dimension::Line => edges
            .map(|[from, to]| sum(&[from, to]) * on.metres(surface, from, to))
            .collect(),
        Dimension::Area => edges
            .map(|[from, to]| {
                sum(&[from, to, first]).unit() * on.ring_area(surface, &[from, to, first, from])
            })
            .collect(),
    };
    let total = pulls.into_iter().fold(Vector::ZERO, |sum, next| sum + next);
    Ok(Part::point(if total.length() > 0.0 {
        total.degrees()
    } else {
        first
    }))
}
