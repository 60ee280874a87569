//! Functions that read a property or a part of a shape.

use crate::function::{Bounds, Library, Output};
use crate::geometry::ewkb;
use crate::geometry::ewkb::walk::{header, plain_point, runs};
use crate::geometry::text::corners;
use crate::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Properties and parts");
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
    type Bound = fn([Vertex; 2]) -> f64;
    let bounds: [(&str, &str, Bound); 6] = [
        (
            "st_xmin(T) float8 for geometry box3d",
            "Its least x.",
            |[low, _]| low.xy.x,
        ),
        (
            "st_ymin(T) float8 for geometry box3d",
            "Its least y.",
            |[low, _]| low.xy.y,
        ),
        (
            "st_zmin(T) float8 for geometry box3d",
            "Its least Z.",
            |[low, _]| low.z,
        ),
        (
            "st_xmax(T) float8 for geometry box3d",
            "Its greatest x.",
            |[_, high]| high.xy.x,
        ),
        (
            "st_ymax(T) float8 for geometry box3d",
            "Its greatest y.",
            |[_, high]| high.xy.y,
        ),
        (
            "st_zmax(T) float8 for geometry box3d",
            "Its greatest Z.",
            |[_, high]| high.z,
        ),
    ];
    for (signature, doc, bound) in bounds {
        f.scalar(
            signature,
            move |shape: &[u8]| Ok(corners(shape)?.map(bound)),
        )
        .doc(doc)
        .first_release(1);
    }
    f.scalar(
        "st_srid(geom T) int4 for geometry geography",
        |shape: &[u8]| Ok(ewkb::srid(shape)?.0 as usize),
    )
    .doc("The code of its CRS, or 0 if that is unknown.")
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
    .first_release(1);
    f.scalar("st_npoints(geometry) int4", vertex_count)
        .doc("How many vertices it has.")
        .total()
        .first_release(1);
    f.scalar("st_numgeometries(geometry) int4", |shape: Geometry| {
        members(shape.root).len()
    })
    .doc("How many members it has.")
    .first_release(1);
    f.scalar(
        "st_geometryn(geometry, int4) geometry",
        |shape: Geometry, n: i64| {
            shape.try_map(|root| members(root).into_iter().nth((n - 1) as usize))
        },
    )
    .doc("A member, counted from 1.")
    .bounds(Bounds::Inside)
    .first_release(2);
    f.scalar("st_startpoint(geometry) geometry", |shape: Geometry| {
        shape.try_map(|mut root| Some(Part::Point(Some(*root.vertices_mut().next()?))))
    })
    .doc("Its first vertex.")
    .first_release(1);
    f.scalar("st_endpoint(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| match root {
            Part::Line(line) => Some(Part::Point(Some(*line.last()?))),
            _ => None,
        })
    })
    .doc("The last vertex of a line.")
    .first_release(1);
    f.scalar("st_exteriorring(geometry) geometry", |shape: Geometry| {
        shape.try_map(|root| match root {
            Part::Polygon(rings) => Some(Part::Line(rings.into_iter().next().unwrap_or_default())),
            _ => None,
        })
    })
    .doc("The shell of a polygon.")
    .first_release(1);
    f.scalar("st_collectionextract(geometry, int4 = 0) geometry", collection_extract)
        .doc("Its points (1), lines (2) or polygons (3), and by default the highest of those that it has.").first_release(2);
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

/// A single shape is its own one member, and an empty shape has none.
fn members(root: Part) -> Vec<Part> {
    match root {
        _ if root.is_empty() => vec![],
        Part::Many(_, members) => members,
        single => vec![single],
    }
}

fn collection_extract(shape: Geometry, asked: i64) -> Result<Option<Geometry>> {
    if !(0..=3).contains(&asked) {
        return Err(Error::invalid(
            "the type must be 1 for points, 2 for lines or 3 for polygons",
        ));
    }
    Ok(shape.try_map(|root| {
        let leaves = root.leaves();
        let highest = leaves.iter().map(|leaf| leaf.kind() as u32).max();
        let Some(kind) =
            Kind::from_code(asked as u32).or_else(|| highest.and_then(Kind::from_code))
        else {
            return Some(match root {
                Part::Many(..) => Part::empty(Kind::Collection),
                single => single,
            });
        };
        Some(match root {
            Part::Many(..) => {
                let wanted = leaves.into_iter().filter(|leaf| leaf.kind() == kind);
                Part::Many(kind.multiple(), wanted.cloned().collect())
            }
            _ if root.kind() == kind => root,
            _ => Part::empty(kind),
        })
    }))
}
