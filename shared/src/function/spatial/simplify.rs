//! Functions that give a shape fewer vertices or fewer digits, or smooth it.

use geo::Coord;

use super::require;
use crate::Result;
use crate::function::{Bounds, Library, Output};
use crate::geometry::Dimension;
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};
use crate::operation::{self, simplify, validity, visvalingam};
use crate::types::Datum;

/// A vertex moves by no more than the greatest of the numbers that follow the shape.
pub(super) const BY_ITS_NUMBERS: Bounds = Bounds::Near(|numbers| {
    numbers
        .iter()
        .map(Datum::float)
        .try_fold(0.0, |most, next| Some(next?.abs().max(most)))
});

pub(super) fn define(f: &mut Library) {
    f.section("Simplification");
    let simplified =
        |shape: Geometry, tolerance: f64, keeps: Option<bool>| match shape.root.is_empty() {
            true => Some(shape),
            false => Some(if_thinned(shape, |root| {
                simplify::douglas_peucker(root, tolerance, keeps == Some(true))
            }))
            .filter(|left| !left.root.is_empty()),
        };
    f.scalar("st_simplify(geometry, float8) geometry", simplified)
        .doc("The shape with fewer vertices, by Douglas and Peucker. It is NULL if it collapses, unless the last argument is true.")
        .inside().output(Output::Lighter).strict().first_release(2);
    f.scalar("st_simplify(geometry, float8, bool) geometry", simplified)
        .inside()
        .output(Output::Lighter)
        .strict();
    f.scalar(
        "st_simplifypreservetopology(geometry, float8) geometry",
        |shape: Geometry, tolerance: f64| {
            if shape.root.is_empty() {
                return Ok(shape);
            }
            require(tolerance >= 0.0, "the tolerance must not be negative")?;
            Ok(shape
                .edited(|root| {
                    simplify::preserving_topology(root, tolerance);
                    root.tidy();
                })
                .unmeasured())
        },
    )
    .doc("The shape with fewer vertices, but with no new crossings and no ring lost.")
    .inside()
    .output(Output::Lighter);
    f.scalar(
        "st_simplifyvw(geometry, float8) geometry",
        |shape: Geometry, area: f64| by_area(shape, area, false),
    )
    .doc("The shape without the corners of less than that area, by Visvalingam and Whyatt.")
    .inside()
    .output(Output::Lighter);
    f.scalar(
        "st_seteffectivearea(geometry, float8 = -1, int4 = 1) geometry",
        |shape: Geometry, area: f64, notes: i64| by_area(shape, area, notes != 0),
    )
    .doc("The same, with the area of each corner as its M.")
    .inside();
    f.scalar("st_simplifypolygonhull(geom geometry, vertex_fraction float8, is_outer bool = true) geometry", |shape: Geometry, share: f64, is_outer: bool| {
        shape.must_be(&[Kind::Polygon, Kind::MultiPolygon])?;
        Ok(match share.abs() {
            1.0.. => shape,
            share => shape.edited(|root| visvalingam::polygon_hull(root, share, is_outer)),
        }.unmeasured())
    })
    .doc("Polygons with that share of the vertices, which cover the shape or lie within it.")
    .inside().output(Output::Lighter);
    f.scalar(
        "st_removerepeatedpoints(geom geometry, tolerance float8 = 0) geometry",
        |shape: Geometry, tolerance: f64| {
            if_thinned(shape, |root| {
                simplify::remove_repeats(root, tolerance);
                root.prune();
            })
        },
    )
    .doc("The shape without the vertices that lie that near to the one before.")
    .inside()
    .output(Output::Lighter);
    f.scalar(
        "st_chaikinsmoothing(geometry, int4 = 1, bool = false) geometry",
        |mut shape: Geometry, rounds: i64, keeps_ends: bool| {
            require(
                (1..=5).contains(&rounds) || shape.root.kind().multiple() == Kind::MultiPoint,
                "there must be from 1 to 5 rounds",
            )?;
            simplify::smooth(&mut shape.root, rounds.clamp(1, 5) as u32, keeps_ends).map(|()| shape)
        },
    )
    .doc("The shape with its corners cut, in so many rounds.")
    .inside();

    let snapped = |shape: Geometry, origin: Vertex, size: Vertex| match shape.root.is_empty()
        || size == Coord::zero().into()
    {
        true => shape,
        false => shape.edited(|root| operation::snap_to_grid(root, origin, size)),
    };
    let flat = |x: f64, y: f64| Vertex::from(Coord { x, y });
    f.scalar(
        "st_snaptogrid(geometry, float8) geometry",
        move |shape: Geometry, size: f64| snapped(shape, flat(0.0, 0.0), flat(size, size)),
    )
    .doc("The shape with each vertex on a grid. An origin may come before the sizes.")
    .bounds(BY_ITS_NUMBERS)
    .output(Output::Lighter);
    f.scalar(
        "st_snaptogrid(geometry, float8, float8) geometry",
        move |shape: Geometry, x: f64, y: f64| snapped(shape, flat(0.0, 0.0), flat(x, y)),
    )
    .bounds(BY_ITS_NUMBERS)
    .output(Output::Lighter);
    f.scalar(
        "st_snaptogrid(geometry, float8, float8, float8, float8) geometry",
        move |shape: Geometry, x: f64, y: f64, width: f64, height: f64| {
            snapped(shape, flat(x, y), flat(width, height))
        },
    )
    .bounds(BY_ITS_NUMBERS)
    .output(Output::Lighter);
    f.scalar(
        "st_snaptogrid(geom1 geometry, geom2 geometry, float8, float8, float8, float8) geometry",
        move |shape: Geometry, origin: Geometry, x: f64, y: f64, z: f64, m: f64| {
            Ok(snapped(
                shape,
                origin.as_filled_point()?,
                Vertex { z, m, ..flat(x, y) },
            ))
        },
    )
    .mixes_srids();
    f.scalar(
        "st_reduceprecision(geom geometry, gridsize float8) geometry",
        reduce_precision,
    )
    .doc("A valid shape with each vertex on a grid.")
    .output(Output::Lighter);
    f.scalar("st_quantizecoordinates(g geometry, prec_x int4, prec_y int4 = null, prec_z int4 = null, prec_m int4 = null) geometry",
        |shape: Geometry, x: Option<i64>, y: Option<i64>, z: Option<i64>, m: Option<i64>| {
            require(x.is_some(), "the number of decimals must not be NULL")?;
            let [x, y, z, m] = [x, y, z, m].map(|decimals| decimals.or(x).unwrap_or_default());
            Ok(shape.moved(|vertex| {
                *vertex = Vertex { xy: (quantize(vertex.xy.x, x), quantize(vertex.xy.y, y)).into(), z: quantize(vertex.z, z), m: quantize(vertex.m, m) };
            }))
        })
    .doc("The shape with zeros for the bits that so many decimals do not need, which compresses better.");
}

/// A shape that loses no vertex keeps its order and its empty members too.
fn if_thinned(shape: Geometry, thin: impl FnOnce(&mut Part)) -> Geometry {
    let thinned = shape.clone().edited(thin);
    if thinned.root.vertices().count() < shape.root.vertices().count() {
        thinned
    } else {
        shape
    }
}

fn by_area(mut shape: Geometry, threshold: f64, notes_area: bool) -> Geometry {
    let has_corners = shape
        .as_line()
        .map_or(shape.root.kind().multiple() != Kind::MultiPoint, |line| {
            line.len() > 2
        });
    if has_corners {
        visvalingam::by_effective_area(&mut shape.root, shape.axes.z, threshold, notes_area);
        shape.axes.m |= notes_area;
    }
    shape
}

fn reduce_precision(shape: Geometry, size: f64) -> Result<Geometry> {
    fn reduced(part: &Part, size: f64) -> Result<Part> {
        Ok(match part {
            Part::Polygon(_) | Part::Many(Kind::MultiPolygon, _) => {
                require(
                    validity::is_valid(part)?,
                    "the polygon is not valid: repair it with ST_MakeValid",
                )?;
                let parts = Part::collect(operation::union_all(
                    [part.to_shape()].into_iter(),
                    Some(size),
                )?);
                Part::simplest(parts.of_dimension(part.dimension()), Kind::Polygon)
            }
            Part::Many(kind, members) => {
                let mut members: Vec<Part> = members
                    .iter()
                    .map(|member| reduced(member, size))
                    .collect::<Result<_>>()?;
                members.retain(|member| !member.is_empty());
                if *kind == Kind::Collection {
                    Part::Many(*kind, members)
                } else {
                    Part::simplest(members, *kind)
                }
            }
            _ => {
                let mut part = part.clone();
                operation::round_to_grid(&mut part, size);
                part
            }
        })
    }
    match size.abs() {
        _ if shape.root.is_empty() => Ok(shape.unmeasured()),
        size @ f64::MIN_POSITIVE..f64::INFINITY if shape.root.dimension() == Dimension::Area => {
            shape.derived(reduced(&shape.root, size)?)
        }
        size @ f64::MIN_POSITIVE..f64::INFINITY => {
            Ok(shape.with(reduced(&shape.root, size)?).unmeasured())
        }
        _ => Ok(shape.unmeasured()),
    }
}

/// Keeps the leading bits of the fraction that so many decimals need.
fn quantize(value: f64, decimals: i64) -> f64 {
    const FRACTION: i64 = f64::MANTISSA_DIGITS as i64 - 1;
    let digits = (1.0 + value.abs().log10()).trunc() + decimals as f64;
    let needed = (digits / std::f64::consts::LOG10_2).ceil() as i64;
    f64::from_bits(value.to_bits() & u64::MAX << (FRACTION - needed.clamp(1, FRACTION)))
}
