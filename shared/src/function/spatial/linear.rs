//! Linear referencing: places along a line, by their share of its length or by their M.

use itertools::Itertools;

use super::require;
use crate::function::adapter::Finite;
use crate::function::{Library, Output};
use crate::geometry::traverse::{must_hold, path_length};
use crate::geometry::tree::{Geometry, Kind, Part, Vertex};
use crate::operation::{self, linear};
use crate::{Error, Result};

const LINES: &[Kind] = &[Kind::Line, Kind::MultiLine];
const HAS_NO_M: &str = "the shape has no M";

pub(super) fn define(f: &mut Library) {
    f.section("Linear referencing");
    f.scalar(
        "st_lineinterpolatepoint(geometry, float8) geometry",
        |line: Geometry, share: f64| interpolate(&line, share, false),
    )
    .doc("The point at a share of a line's length.")
    .inside()
    .output(Output::Point);
    f.scalar(
        "st_lineinterpolatepoints(geometry, float8, repeat bool = true) geometry",
        |line: Geometry, share: f64, repeats: bool| interpolate(&line, share, repeats),
    )
    .doc("The points at each multiple of that share.")
    .inside();
    f.scalar(
        "st_linelocatepoint(geom1 geometry, geom2 geometry) float8",
        |line: Geometry, point: Geometry| {
            let (along, _) = nearest(&line, &point)?;
            Ok(if along > 0.0 {
                along / path_length(line.as_line()?)
            } else {
                0.0
            })
        },
    )
    .doc("The share of a line's length at which it is nearest to a point.");
    f.scalar(
        "st_interpolatepoint(line geometry, point geometry) float8",
        |line: Geometry, point: Geometry| {
            require(line.axes.m, HAS_NO_M)?;
            Ok(nearest(&line, &point)?.1.m)
        },
    )
    .doc("The M of the line there.");
    f.scalar(
        "st_linesubstring(geometry, float8, float8) geometry",
        substring,
    )
    .doc("The stretch between two shares of its length.")
    .inside();
    f.scalar(
        "st_addmeasure(geometry, float8, float8) geometry",
        |mut shape: Geometry, from: f64, to: f64| {
            shape.must_be(LINES)?;
            shape.axes.m = true;
            Ok(shape.edited(|root| linear::add_measure(root, from, to)))
        },
    )
    .doc("The lines with an M that runs from one number to the other.")
    .inside();
    f.scalar(
        "st_locatealong(geometry geometry, measure float8, leftrightoffset float8 = 0) geometry",
        along,
    )
    .doc("The points that have that M, moved so far to the left.");
    f.scalar("st_locatebetween(geometry geometry, frommeasure float8, tomeasure float8, leftrightoffset float8 = 0) geometry", |shape: Geometry, from: f64, to: f64, offset: Finite| {
        if from == to {
            return along(shape, from, offset);
        }
        require(shape.axes.m, HAS_NO_M)?;
        let within = between(&shape, |vertex| &mut vertex.m, from, to);
        if offset.0 == 0.0 || within.root.is_empty() {
            return Ok(within);
        }
        let moved = within.root.lines().map(|line| Ok(Part::line(&operation::offset_curve(line, offset.0, "".parse()?)?)));
        Ok(Geometry::flat(Part::Many(Kind::MultiLine, moved.collect::<Result<_>>()?), shape.srid))
    })
    .doc("The parts whose M lies in that range.");
    f.scalar("st_locatebetweenelevations(geometry geometry, fromelevation float8, toelevation float8) geometry", |shape: Geometry, from: f64, to: f64| {
        require(shape.axes.z, "the shape has no Z").map(|()| between(&shape, |vertex| &mut vertex.z, from, to))
    })
    .doc("The parts whose Z lies in that range.").inside();
    f.scalar(
        "st_filterbym(geometry, float8, float8 = null, bool = false) geometry",
        |mut shape: Geometry, least: Option<f64>, most: Option<f64>, keeps_m: Option<bool>| {
            let range = least.unwrap_or(f64::MIN_POSITIVE)..=most.unwrap_or(f64::MAX);
            require(
                !range.is_empty(),
                "the least M must not be above the greatest",
            )?;
            if shape.axes.m {
                shape.axes.m = keeps_m == Some(true);
                for leaf in shape.root.leaves_mut() {
                    match leaf {
                        Part::Point(point) => {
                            *point = point.filter(|point| range.contains(&point.m))
                        }
                        _ => leaf
                            .paths_mut()
                            .into_iter()
                            .for_each(|path| path.retain(|vertex| range.contains(&vertex.m))),
                    }
                }
                shape.root.drop_collapsed();
            }
            Ok(shape)
        },
    )
    .doc("The shape with only the vertices whose M lies in a range.")
    .inside();
}

fn must_be_share(share: f64) -> Result<()> {
    require(
        (0.0..=1.0).contains(&share),
        "a share of the length must be from 0 to 1",
    )
}

fn interpolate(shape: &Geometry, share: f64, repeats: bool) -> Result<Geometry> {
    must_be_share(share)?;
    let line = shape.as_line()?;
    let count = if line.is_empty() {
        0.0
    } else if repeats && share > 0.0 {
        (1.0 / share).floor()
    } else {
        1.0
    };
    must_hold(2.0 * count)?;
    let length = path_length(line);
    let distances = (1..=count as usize).map(|at| at as f64 * share * length);
    let points = linear::places(line, distances).map(Part::point).collect();
    Ok(shape.with(Part::simplest(points, Kind::Point)))
}

/// How far along a line its nearest place to a point is, and that place.
fn nearest(line: &Geometry, point: &Geometry) -> Result<(f64, Vertex)> {
    line.srid.must_match(point.srid)?;
    let found = linear::project(line.as_line()?, point.as_filled_point()?.xy);
    found
        .map(|(_, along, place)| (along, place))
        .ok_or_else(|| Error::invalid("the line is empty"))
}

fn substring(shape: Geometry, from: f64, to: f64) -> Result<Option<Geometry>> {
    [from, to].into_iter().try_for_each(must_be_share)?;
    require(from <= to, "the first share must not be above the second")?;
    shape.must_be(LINES)?;
    let (total, mut before) = (shape.root.lines().map(path_length).sum::<f64>(), 0.0);
    let stretches = shape.root.lines().filter_map(|line| {
        let (length, start, end) = (
            path_length(line),
            from * total - before,
            to * total - before,
        );
        before += length;
        (start <= length && end >= 0.0)
            .then(|| linear::substring(line, start, if to == 1.0 { f64::INFINITY } else { end }))
    });
    let mut stretches = stretches.collect_vec();
    Ok(match shape.root.kind() {
        _ if stretches.is_empty() => None,
        Kind::Line => stretches.pop().map(|stretch| shape.with(stretch)),
        _ => Some(shape.with(Part::many(Kind::MultiLine, stretches))),
    })
}

fn along(shape: Geometry, measure: f64, offset: Finite) -> Result<Geometry> {
    require(shape.axes.m, HAS_NO_M)?;
    shape.must_be(&[Kind::Point, Kind::MultiPoint, Kind::Line, Kind::MultiLine])?;
    let of_run = |run: &[Vertex]| match run {
        [point] => Vec::from_iter((point.m == measure).then_some(*point)),
        line => linear::along(line, measure, offset.0),
    };
    Ok(shape.with(Part::multipoint(
        shape.root.runs().into_iter().flat_map(of_run),
    )))
}

fn between(
    shape: &Geometry,
    ordinate: fn(&mut Vertex) -> &mut f64,
    from: f64,
    to: f64,
) -> Geometry {
    let parts = linear::between(&shape.root, ordinate, [from.min(to), from.max(to)]);
    shape.with(Part::many(shape.root.kind().multiple(), parts))
}
