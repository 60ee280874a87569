//! Functions that tell a number or a fact about a shape.

use itertools::Itertools;

use super::require;
use crate::function::Meaning;
use crate::function::{Call, Library, Output};
use crate::geometry::ewkb::walk::{header, plain_point, runs};
use crate::geometry::segment::signed_area;
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::geometry::{Srid, ewkb};
use crate::operation::validity;
use crate::types::Type;
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Properties");
    f.scalar("st_x(geometry) float8", |point: &[u8]| {
        ordinate(point, |v, _| Some(v.xy.x))
    })
    .doc("The x of a point.")
    .first_release(1);
    f.scalar("st_y(geometry) float8", |point: &[u8]| {
        ordinate(point, |v, _| Some(v.xy.y))
    })
    .doc("The y of a point.")
    .first_release(1);
    f.scalar("st_z(geometry) float8", |point: &[u8]| {
        ordinate(point, |v, has| has.z.then_some(v.z))
    })
    .doc("The Z of a point, if it has one.")
    .first_release(1);
    f.scalar("st_m(geometry) float8", |point: &[u8]| {
        ordinate(point, |v, has| has.m.then_some(v.m))
    })
    .doc("The M of a point, if it has one.")
    .first_release(1);
    f.scalar(
        "st_srid(G T) int4 for geometry geography",
        |shape: &[u8]| Ok(ewkb::srid(shape)?.0 as usize),
    )
    .doc("The code of its CRS, or 0 if that is unknown.")
    .meaning(Meaning::Srid)
    .first_release(1);
    f.scalar("st_geometrytype(geometry) text", |shape: &[u8]| {
        Ok(format!("ST_{}", header(shape)?.0.kind.name()))
    })
    .doc("Its type, as in `ST_Polygon`.")
    .output(Output::Small)
    .first_release(1);
    f.scalar(
        "geometrytype(T) text for geometry geography",
        |shape: &[u8]| {
            let (header, _) = header(shape)?;
            let only_m = header.axes.m && !header.axes.z;
            Ok(header.kind.name().to_uppercase() + if only_m { "M" } else { "" })
        },
    )
    .doc("Its type, as in `POLYGON`.")
    .output(Output::Small)
    .first_release(1);
    f.scalar("st_dimension(geometry) int4", |shape: Geometry| {
        shape.root.dimension() as usize
    })
    .doc("0 for points, 1 for lines and 2 for polygons.")
    .first_release(1);
    f.scalar("st_isempty(geometry) bool", |shape: &[u8]| {
        Ok(vertex_count(shape)? == 0)
    })
    .doc("Whether it has no points.")
    .meaning(Meaning::IsEmpty)
    .first_release(1);
    f.scalar("st_npoints(geometry) int4", vertex_count)
        .doc("How many vertices it has.")
        .total()
        .first_release(1);
    f.scalar(
        "st_ndims|st_coorddim(geometry geometry) int2",
        |shape: &[u8]| Ok(header(shape)?.0.axes.count()),
    )
    .doc("How many ordinates its vertices have.");
    f.scalar("st_zmflag(geometry) int2", |shape: &[u8]| {
        header(shape).map(|(header, _)| 2 * i32::from(header.axes.z) + i32::from(header.axes.m))
    })
    .doc("0 if it is flat, 1 if it has M, 2 if it has Z, and 3 if it has both.");
    f.scalar("st_iscollection(geometry) bool", |shape: &[u8]| {
        Ok(header(shape)?.0.kind.is_many())
    })
    .doc("Whether its type has members.");
    f.scalar("st_hasarc(geometry geometry) bool", |_: &[u8]| false)
        .doc("False, since there are no curves.");
    f.scalar("st_nrings(geometry) int4", |shape: Geometry| {
        shape.root.polygons().map(<[_]>::len).sum::<usize>()
    })
    .doc("How many rings its polygons have.");
    f.scalar("st_isclosed(geometry) bool", |shape: Geometry| {
        is_closed(&shape.root)
    })
    .doc("Whether each of its lines ends where it starts.");
    f.scalar("st_isring(geometry) bool", |shape: Geometry| {
        require(
            shape.root.is_empty() || shape.root.kind() == Kind::Line,
            "only a line can be a ring",
        )?;
        let ends = shape
            .root
            .runs()
            .first()
            .and_then(|line| line.first().zip(line.last()));
        Ok(ends.is_some_and(|(first, last)| first.xy == last.xy)
            && validity::is_simple(&shape.root))
    })
    .doc("Whether a line is closed and simple.");
    f.scalar("st_ispolygoncw(geometry) bool", |shape: Geometry| {
        shells_run(&shape.root, false)
    })
    .doc("Whether its shells run clockwise, and its holes the other way.");
    f.scalar("st_ispolygonccw(geometry) bool", |shape: Geometry| {
        shells_run(&shape.root, true)
    })
    .doc("Whether its shells run counterclockwise, and its holes the other way.");
    f.scalar("st_memsize(geometry) int4", |shape: Geometry| {
        let floats = usize::from(has_stored_box(&shape.root)) * 2 * shape.axes.count();
        8 + 4 * floats + stored_size(&shape.root, shape.axes)
    })
    .doc("The bytes that PostGIS would hold it in.");
    f.scalar("postgis_hasbbox(geometry) bool", |shape: Geometry| {
        has_stored_box(&shape.root)
    })
    .doc("Whether PostGIS would store its box with it.");
    f.scalar(
        "st_summary(T) text for geometry geography",
        |call: &Call, shape: Geometry| {
            let is_geography = call.arguments[0] == Type::Geography;
            let flags = |has_box: bool| {
                let flags = [
                    shape.axes.z,
                    shape.axes.m,
                    has_box,
                    is_geography,
                    shape.srid != Srid::UNKNOWN,
                ];
                "ZMBGS"
                    .chars()
                    .zip(flags)
                    .filter_map(|(letter, is_set)| is_set.then_some(letter))
                    .collect::<String>()
            };
            summary(
                &shape.root,
                0,
                [&flags(has_stored_box(&shape.root)), &flags(false)],
            )
        },
    )
    .doc("Its structure in words.");
}

fn ordinate(point: &[u8], pick: fn(Vertex, Axes) -> Option<f64>) -> Result<Option<f64>> {
    if let Some((point, _)) = plain_point(point) {
        return Ok(pick(point.into(), Axes::XY));
    }
    let Geometry { root, axes, .. } = Geometry::read(point)?;
    match root {
        Part::Point(vertex) => Ok(vertex.and_then(|vertex| pick(vertex, axes))),
        other => Err(Error::invalid(format!(
            "expected a Point, not a {}: take its ST_Centroid or ST_GeometryN",
            other.kind().name()
        ))),
    }
}

fn vertex_count(shape: &[u8]) -> Result<usize> {
    let mut count = 0;
    runs(shape, |run| count += run.coords().len())?;
    Ok(count)
}

fn is_closed(part: &Part) -> bool {
    let meets = |run: &&[Vertex]| {
        run.first()
            .zip(run.last())
            .is_some_and(|(a, b)| (a.xy, a.z) == (b.xy, b.z))
    };
    match part {
        _ if part.is_empty() => false,
        Part::Many(_, members) => members.iter().all(is_closed),
        _ => part.runs().iter().all(meets),
    }
}

/// A ring with no area passes for a hole either way, and never for a shell.
fn shells_run(root: &Part, counterclockwise: bool) -> bool {
    let mut rings = root.polygons().flat_map(|rings| rings.iter().enumerate());
    rings.all(|(at, ring)| {
        let area = signed_area(&coords(ring));
        (if counterclockwise {
            area <= 0.0
        } else {
            area >= 0.0
        }) == (at > 0)
    })
}

/// PostGIS stores none with a shape whose one or two vertices are as quick to read.
fn has_stored_box(root: &Part) -> bool {
    !root.is_empty()
        && match root {
            Part::Point(_) => false,
            Part::Line(line) => line.len() > 2,
            Part::Many(Kind::MultiPoint | Kind::MultiLine, members) if members.len() == 1 => {
                has_stored_box(&members[0])
            }
            _ => true,
        }
}

fn stored_size(part: &Part, axes: Axes) -> usize {
    let vertices = || 8 * axes.count() * part.vertices().count();
    8 + match part {
        Part::Many(_, members) => members.iter().map(|member| stored_size(member, axes)).sum(),
        Part::Polygon(rings) => 4 * rings.len().next_multiple_of(2) + vertices(),
        _ => vertices(),
    }
}

/// `flags` are its own, and those of its members.
fn summary(part: &Part, indent: usize, flags: [&str; 2]) -> String {
    let list = |noun: &str, lines: Vec<String>| match lines.len() {
        0 => format!(" with 0 {noun}s"),
        count => format!(
            " with {count} {noun}{}:\n{}",
            if count > 1 { "s" } else { "" },
            lines.join("\n")
        ),
    };
    let rest = match part {
        Part::Point(_) => String::new(),
        Part::Line(line) => format!(" with {} points", line.len()),
        Part::Polygon(rings) => list(
            "ring",
            rings
                .iter()
                .enumerate()
                .map(|(at, ring)| format!("   ring {at} has {} points", ring.len()))
                .collect_vec(),
        ),
        Part::Many(_, members) => list(
            "element",
            members
                .iter()
                .map(|member| summary(member, indent + 2, [flags[1]; 2]))
                .collect(),
        ),
    };
    format!("{:indent$}{}[{}]{rest}", "", part.kind().name(), flags[0])
}
