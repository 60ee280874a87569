//! Functions that join, cut and compare lines, and that make polygons of them.

use super::require;
use crate::Result;
use crate::function::adapter::Finite;
use crate::function::row::Row;
use crate::function::{Bounds, Library, SridRule};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::{Dimension, Srid, wkt};
use crate::operation::{self, network};

const LINES: &[Kind] = &[Kind::Line, Kind::MultiLine];

pub(super) fn define(f: &mut Library) {
    f.section("Networks of lines");
    for signature in [
        "st_linemerge(geometry) geometry",
        "st_linemerge(geometry, bool) geometry",
    ] {
        f.scalar(signature, |shape: Geometry, is_directed: Option<bool>| match shape.root.is_empty() {
            true => Ok(shape),
            false => shape.derived(Part::simplest(network::merge(&shape.root, is_directed == Some(true)), Kind::Collection)),
        })
        .doc("Its lines, joined wherever just two of them end. With true, none is reversed for that.")
        .strict();
    }
    f.scalar("st_node(g geometry) geometry", |shape: Geometry| {
        require(
            shape.root.dimension() == Dimension::Line,
            "only lines can be noded",
        )?;
        shape.derived(Part::simplest(
            network::node(&shape.root)?,
            Kind::Collection,
        ))
    })
    .doc("Its lines, cut wherever they meet.");
    f.scalar(
        "st_split(geom1 geometry, geom2 geometry) geometry",
        |shape: Geometry, blade: Geometry| {
            shape.srid.must_match(blade.srid)?;
            require(
                shape.root.kind() != Kind::MultiPoint,
                "a point cannot be split",
            )?;
            let mut leaves = shape.root.clone();
            let pieces = leaves
                .leaves_mut()
                .into_iter()
                .map(|leaf| network::split(leaf, &blade.root));
            let pieces = Part::Many(
                Kind::Collection,
                pieces.collect::<Result<Vec<_>>>()?.concat(),
            );
            if blade.root.dimension() == Dimension::Point {
                Ok(shape.with(pieces))
            } else {
                shape.derived(pieces)
            }
        },
    )
    .doc("The pieces into which the second cuts the first.");
    f.scalar(
        "st_snap(geom1 geometry, geom2 geometry, float8) geometry",
        |shape: Geometry, targets: Geometry, tolerance: f64| {
            shape.srid.must_match(targets.srid)?;
            // A vertex has the Z of the shape that it came from, if any, and the first decides for the result.
            let [mut shape, targets] = [shape, targets].map(|shape| {
                if shape.axes.z {
                    shape
                } else {
                    shape.moved(|vertex| vertex.z = f64::NAN)
                }
            });
            operation::snap_to(&mut shape.root, &targets.root, tolerance);
            shape.axes.z = shape
                .root
                .vertices()
                .next()
                .is_some_and(|first| !first.z.is_nan());
            Ok(shape.edited(Part::tidy).unmeasured())
        },
    )
    .doc(
        "The first, with the vertices of the second that lie that near to its own or to its edges.",
    );
    f.scalar("st_sharedpaths(geom1 geometry, geom2 geometry) geometry", |a: Geometry, b: Geometry| {
        a.srid.must_match(b.srid).and(a.must_be(LINES)).and(b.must_be(LINES))?;
        let ways = network::shared_paths(&a.root, &b.root)?.map(|lines| Part::Many(Kind::MultiLine, lines));
        let source = if a.axes.z { a } else { b };
        source.derived(Part::Many(Kind::Collection, ways.into()))
    })
    .doc("The stretches that two lines follow the same way, and those that they follow in opposite ways.")
    .inside();
    f.scalar("st_linecrossingdirection(line1 geometry, line2 geometry) int4", |row: &mut Row| {
        row.get::<Geometry>(0)?.as_line().and(row.get::<Geometry>(1)?.as_line())?;
        row.shapes().map(|[first, second]| network::crossing_direction(first, second))
    })
    .doc("0 if the second does not cross the first, -1 if it crosses to the left and 1 if to the right. 2 and 3 are for several crossings.");
    f.scalar("st_offsetcurve(line geometry, distance float8, params text = '') geometry", |shape: Geometry, distance: Finite, style: &str| {
        if distance.0 == 0.0 || shape.root.is_empty() {
            return Ok(shape);
        }
        require(shape.root.leaves().iter().all(|leaf| leaf.kind() == Kind::Line), "only lines have an offset")?;
        let (style, mut curves) = (style.parse()?, Vec::new());
        for line in shape.root.lines() {
            curves.push(Part::line(&operation::offset_curve(line, distance.0, style)?));
        }
        Ok(Geometry::flat(Part::simplest(curves, Kind::Line), shape.srid))
    })
    .doc("The line that runs so far to its left, or to its right if that is negative. The options are those of `ST_Buffer`.")
    .bounds(Bounds::Near(|rest| rest.first()?.float().filter(|_| rest.len() == 1).map(|distance| distance.abs() * 1.02)));

    f.scalar("st_polygonize(geometry[]) geometry", |shapes: Vec<Geometry>| {
        let polygons = |all: Geometry| all.derived(Part::Many(Kind::Collection, network::polygonize(&all.root)?));
        Geometry::gathered(shapes)?.map(polygons).transpose()
    })
    .doc("The polygons that the lines enclose. Lines connect only at their ends, so cut them with `ST_Node` first.");
    f.aggregate(
        "st_polygonize(x geometry) geometry",
        "st_polygonize(native.array_agg(x))",
    );
    f.scalar("st_buildarea(geometry) geometry", build_area)
        .doc("The area that its lines enclose, where a ring within another is a hole.");
    f.scalar(
        "st_bdpolyfromtext(text, int4) geometry",
        |text: &str, srid: Srid| {
            let area = area_of_text(text, srid)?;
            area.iter()
                .try_for_each(|area| area.must_be(&[Kind::Polygon]))
                .map(|()| area)
        },
    )
    .doc("That of the WKT of a multiline, which must make one polygon.")
    .srid(SridRule::Argument(1));
    f.scalar(
        "st_bdmpolyfromtext(text, int4) geometry",
        |text: &str, srid: Srid| {
            Ok(area_of_text(text, srid)?.map(|area| {
                area.with(Part::Many(
                    Kind::MultiPolygon,
                    area.root.of_dimension(Dimension::Area),
                ))
            }))
        },
    )
    .doc("The same as a multipolygon.")
    .srid(SridRule::Argument(1));
}

fn build_area(shape: Geometry) -> Result<Option<Geometry>> {
    let polygons = network::build_area(&shape.root)?;
    let is_found = !polygons.is_empty() || shape.root.is_empty();
    is_found
        .then(|| shape.derived(Part::simplest(polygons, Kind::Polygon)))
        .transpose()
}

fn area_of_text(text: &str, srid: Srid) -> Result<Option<Geometry>> {
    let lines = Geometry {
        srid,
        ..wkt::parse(text, srid)?
    };
    lines.must_be(&[Kind::MultiLine])?;
    build_area(lines)
}
