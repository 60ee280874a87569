//! Functions that change the vertices, the axes or the type of a shape.

use itertools::Itertools;

use super::require;
use crate::function::adapter::Finite;
use crate::function::{Bounds, Library};
use crate::geometry::Bbox;
use crate::geometry::segment::signed_area;
use crate::geometry::traverse::coords;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::operation::{self, linear, network};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Editing");
    vertices(f);
    f.defaults.bounds = Bounds::Inside;
    order(f);
    types(f);
    f.defaults.bounds = Bounds::Unknown;
}

fn vertices(f: &mut Library) {
    for signature in [
        "st_addpoint(geom1 geometry, geom2 geometry) geometry",
        "st_addpoint(geom1 geometry, geom2 geometry, int4) geometry",
    ] {
        f.scalar(
            signature,
            |shape: Geometry, point: Geometry, at: Option<i64>| {
                let mut line = shape.as_line()?.to_vec();
                let at = position(
                    at.filter(|at| *at != -1).unwrap_or(line.len() as i64),
                    line.len() + 1,
                )?;
                line.splice(at..at, point.as_point()?);
                Ok(shape.with(Part::Line(line)))
            },
        )
        .doc("The line with one more vertex, at its end or at a position from 0.")
        .strict()
        .mixes_srids();
    }
    f.scalar(
        "st_removepoint(geometry, int4) geometry",
        |shape: Geometry, at: i64| {
            let mut line = shape.as_line()?.to_vec();
            require(line.len() > 2, "the line has no vertex to spare")?;
            line.remove(position(at, line.len())?);
            Ok(shape.with(Part::Line(line)))
        },
    )
    .doc("The line without the vertex at a position from 0.")
    .inside();
    f.scalar(
        "st_setpoint(geometry, int4, geometry) geometry",
        |shape: Geometry, at: i64, point: Geometry| {
            let mut line = shape.as_line()?.to_vec();
            let at = position(if at < 0 { at + line.len() as i64 } else { at }, line.len())?;
            line[at] = point.as_filled_point()?;
            Ok(shape.with(Part::Line(line)))
        },
    )
    .doc("The line with another vertex at a position from 0, or from -1 at its end.")
    .mixes_srids();
    f.scalar(
        "st_segmentize(geometry, float8) geometry",
        |mut shape: Geometry, longest: f64| {
            require(
                longest > 0.0 || shape.root.kind().multiple() == Kind::MultiPoint,
                "the length must be positive",
            )?;
            linear::densify(
                &mut shape.root,
                |from, to| (from.distance(to) / longest).ceil(),
                Vertex::toward,
            )
            .map(|()| shape)
        },
    )
    .doc("The shape with no edge longer than that.")
    .inside();
    f.scalar(
        "st_flipcoordinates(geometry) geometry",
        |shape: Geometry| swap(shape, "xy"),
    )
    .doc("The shape with x and y exchanged.")
    .bounds(Bounds::Mapped(|_, window| {
        Some(Bbox::new(
            window.min_y,
            window.min_x,
            window.max_y,
            window.max_x,
        ))
    }));
    f.scalar(
        "st_swapordinates(geom geometry, ords cstring) geometry",
        swap,
    )
    .doc("The shape with two ordinates exchanged, as in `'zm'`.");
    f.scalar("st_shiftlongitude(geometry) geometry", |shape: Geometry| {
        shape.moved(|Vertex { xy, .. }| {
            xy.x += if xy.x < 0.0 {
                360.0
            } else if xy.x > 180.0 {
                -360.0
            } else {
                0.0
            }
        })
    })
    .doc("Longitudes from -180 to 180 as from 0 to 360, and the other way round.");
    f.scalar("st_wrapx(geom geometry, wrap float8, move float8) geometry", |shape: Geometry, cut: Finite, by: Finite| {
        let wrapped = shape.with(wrap(&shape, shape.root.clone(), cut.0, by.0)?);
        let is_cut = wrapped.root.vertices().count() != shape.root.vertices().count();
        Ok(if is_cut { wrapped.unmeasured() } else { wrapped })
    })
    .doc("What lies west of `wrap` moved east by `move`, or what lies east of it moved west if that is negative.");
}

fn order(f: &mut Library) {
    f.scalar("st_reverse(geometry) geometry", |shape: Geometry| {
        shape.edited(reverse)
    })
    .doc("The shape with each line and ring running the other way.");
    f.scalar(
        "st_forcepolygoncw|st_forcerhr(geometry) geometry",
        |shape: Geometry| shape.edited(turn_clockwise),
    )
    .doc("The shape with shells that run clockwise, and holes that run the other way.");
    f.scalar(
        "st_forcepolygonccw(geometry) geometry",
        |shape: Geometry| shape.edited(turn_clockwise).edited(reverse),
    )
    .doc("The reverse of that.");
    f.scalar("st_normalize(geom geometry) geometry", |shape: Geometry| {
        shape.edited(operation::normalize).unmeasured()
    })
    .doc("The shape with its vertices, rings and members in a standard order.");
    f.scalar(
        "st_scroll(geometry, geometry) geometry",
        |shape: Geometry, start: Geometry| {
            let (mut ring, start) = (shape.as_line()?.to_vec(), start.as_filled_point()?);
            let last = ring.pop();
            require(
                last.is_some_and(|last| Some(last.xy) == ring.first().map(|first| first.xy)),
                "the line must be closed",
            )?;
            let is_start =
                |vertex: &Vertex| vertex.ordinates(shape.axes).eq(start.ordinates(shape.axes));
            let at = ring
                .iter()
                .position(is_start)
                .ok_or_else(|| Error::invalid("the point is no vertex of the line"))?;
            ring.rotate_left(at);
            ring.push(ring[0]);
            Ok(shape.with(Part::Line(ring)))
        },
    )
    .doc("A closed line that starts at another of its vertices.")
    .mixes_srids();
}

fn types(f: &mut Library) {
    f.scalar("st_multi(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| {
            Some(match root {
                many @ Part::Many(..) => many,
                single if single.is_empty() => Part::empty(single.kind().multiple()),
                single => Part::collect(vec![single]),
            })
        })
    })
    .doc("The shape in its multi-part type.")
    .first_release(1);
    f.scalar("st_force2d(geometry) geometry", |shape: Geometry| {
        Geometry::flat(shape.root, shape.srid)
    })
    .doc("The shape without Z and M.")
    .first_release(1);
    f.scalar(
        "st_force3d|st_force3dz(geom geometry, zvalue float8 = 0) geometry",
        |shape: Geometry, z: f64| with_axes(shape, Some(z), None),
    )
    .doc("The shape with Z and without M.");
    f.scalar(
        "st_force3dm(geom geometry, mvalue float8 = 0) geometry",
        |shape: Geometry, m: f64| with_axes(shape, None, Some(m)),
    )
    .doc("The shape with M and without Z.");
    f.scalar(
        "st_force4d(geom geometry, zvalue float8 = 0, mvalue float8 = 0) geometry",
        |shape: Geometry, z: f64, m: f64| with_axes(shape, Some(z), Some(m)),
    )
    .doc("The shape with Z and M.");
    f.scalar(
        "st_forcecollection(geometry) geometry",
        |shape: Geometry| {
            shape.try_map(|root| match root {
                Part::Many(_, members) => Some(Part::Many(Kind::Collection, members)),
                single => Some(Part::Many(Kind::Collection, vec![single])),
            })
        },
    )
    .doc("The shape as a collection.");
    f.scalar(
        "st_collectionhomogenize(geometry) geometry",
        |shape: Geometry| shape.try_map(|root| Some(homogenize(root))),
    )
    .doc("The shape in the simplest type that holds its parts.");
    for signature in [
        "st_forcesfs|postgis_noop|postgis_addbbox|postgis_dropbbox(geometry) geometry",
        "st_forcesfs(geometry, version text) geometry",
        "st_curvetoline(geom geometry, tol float8 = 32, toltype int4 = 0, flags int4 = 0) geometry",
    ] {
        f.scalar(signature, |shape: &[u8]| shape.to_vec())
            .doc("The shape as it is, since none has curves or carries a box.");
    }
}

fn position(at: i64, count: usize) -> Result<usize> {
    let fitting = usize::try_from(at).ok().filter(|at| *at < count);
    fitting.ok_or_else(|| Error::invalid(format!("the line has no position {at}")))
}

pub(super) fn reverse(root: &mut Part) {
    root.paths_mut().into_iter().for_each(|path| path.reverse());
}

fn turn_clockwise(root: &mut Part) {
    for leaf in root.leaves_mut() {
        let Part::Polygon(rings) = leaf else { continue };
        for (at, ring) in rings.iter_mut().enumerate() {
            if (signed_area(&coords(ring)) >= 0.0) == (at == 0) {
                ring.reverse();
            }
        }
    }
}

/// An ordinate that is given fills that axis if the shape lacks it. An axis with none is dropped.
fn with_axes(shape: Geometry, z: Option<f64>, m: Option<f64>) -> Geometry {
    let (had, axes) = (
        shape.axes,
        Axes {
            z: z.is_some(),
            m: m.is_some(),
        },
    );
    Geometry { axes, ..shape }.moved(|vertex| {
        vertex.z = z.filter(|_| !had.z).unwrap_or(vertex.z);
        vertex.m = m.filter(|_| !had.m).unwrap_or(vertex.m);
    })
}

fn swap(shape: Geometry, names: &str) -> Result<Geometry> {
    let has = [true, true, shape.axes.z, shape.axes.m];
    let axes = names.chars().map(|name| {
        "xyzm"
            .find(name.to_ascii_lowercase())
            .filter(|axis| has[*axis])
    });
    let Some((Some(a), Some(b))) = axes.collect_tuple() else {
        return Err(Error::invalid(format!(
            "{names:?} does not name two of the shape's ordinates"
        )));
    };
    Ok(shape.moved(|vertex| {
        let mut ordinates = [vertex.xy.x, vertex.xy.y, vertex.z, vertex.m];
        ordinates.swap(a, b);
        *vertex = Vertex::from_ordinates(ordinates, Axes { z: true, m: true });
    }))
}

fn homogenize(mut root: Part) -> Part {
    match root {
        _ if root.is_empty() => Part::empty(root.kind()),
        Part::Many(Kind::Collection, _) => {
            let leaves = root
                .leaves_mut()
                .into_iter()
                .map(|leaf| leaf.clone())
                .sorted_by_key(Part::kind);
            match Part::Many(Kind::Collection, leaves.collect()).grouped() {
                Part::Many(kind, groups) => Part::simplest(groups, kind),
                other => other,
            }
        }
        Part::Many(_, mut members) if members.len() == 1 => members.remove(0),
        other => other,
    }
}

fn wrap(shape: &Geometry, mut part: Part, cut: f64, by: f64) -> Result<Part> {
    let bbox = part.bbox();
    let (moves, stays) = if by > 0.0 {
        (bbox.max_x <= cut, bbox.min_x >= cut)
    } else {
        (bbox.min_x >= cut, bbox.max_x <= cut)
    };
    Ok(match part {
        Part::Many(kind, members) => Part::many(
            kind,
            members
                .into_iter()
                .map(|member| wrap(shape, member, cut, by))
                .try_collect()?,
        ),
        _ if by == 0.0 || stays && !(moves && part.kind() != Kind::Point) => part,
        _ if moves => {
            part.vertices_mut().for_each(|vertex| vertex.xy.x += by);
            part
        }
        _ => {
            let blade = Part::line(&[
                (cut, bbox.min_y - 1.0).into(),
                (cut, bbox.max_y + 1.0).into(),
            ]);
            let pieces = shape.derived(Part::collect(network::split(&part, &blade)?))?;
            let moved = shape.with(wrap(shape, pieces.root, cut, by)?);
            moved
                .derived(Part::simplest(
                    operation::union_all([moved.root.to_shape()].into_iter(), None)?,
                    part.kind(),
                ))?
                .root
        }
    })
}
