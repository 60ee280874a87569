//! What the casts among `text`, `geometry`, `geography`, `box2d` and `box3d` do.

use itertools::Itertools;

use super::sphere::{Spheroid, wrap};
use super::tree::{Axes, Geometry, Part, Vertex};
use super::{Bbox, Space, Srid, ewkb, geojson, wkt};
use crate::{Error, Result, crs};

/// Reads WKT, EWKT, hexadecimal EWKB or GeoJSON.
pub(crate) fn parse(text: &str) -> Result<Geometry> {
    match (text.trim_start().as_bytes(), text.split_once(";0")) {
        ([b'{', ..], _) => geojson::parse(text, Srid::UNKNOWN),
        ([b'0', ..], _) => {
            let bytes = ewkb::from_hex(text.as_bytes());
            Geometry::read(&bytes.ok_or_else(|| Error::invalid("bad hexadecimal WKB"))?)
        }
        (_, Some((prefix, _))) => Ok(Geometry {
            srid: wkt::parse(&format!("{prefix};POINT EMPTY"), Srid::UNKNOWN)?.srid,
            ..parse(&text[prefix.len() + 1..])?
        }),
        _ => wkt::parse(text, Srid::UNKNOWN),
    }
}

/// As in PostGIS, an unknown SRID becomes 4326, and coordinates off the globe are wrapped onto it.
pub(crate) fn to_geography(mut geometry: Geometry) -> Result<Geometry> {
    geometry.srid = geographic(geometry.srid)?;
    for vertex in geometry.root.vertices_mut() {
        let point = &mut vertex.xy;
        if point.x.abs() > 180.0 {
            point.x = wrap(point.x);
        }
        if point.y.abs() > 90.0 {
            let around = wrap(point.y);
            point.y = around.abs().min(180.0 - around.abs()).copysign(around);
        }
    }
    Ok(geometry)
}

pub(crate) fn geographic(srid: Srid) -> Result<Srid> {
    match srid {
        Srid::UNKNOWN | Srid::WGS84 => Ok(Srid::WGS84),
        _ if crs::ellipsoid(srid).is_some() => Spheroid::of(srid).map(|_| srid),
        _ => Err(Error::invalid(format!(
            "geography needs longitude and latitude, which SRID {srid} is not: \
             write ST_Transform(shape, 4326)::geography"
        ))),
    }
}

/// The least and the greatest corner of a shape's box, unless it is empty.
pub(crate) fn corners(shape: &[u8]) -> Result<Option<[Vertex; 2]>> {
    let bbox = ewkb::bbox(shape, Space::Plane)?;
    let mut rest = Bbox::point(0.0, 0.0);
    if ewkb::walk::header(shape)?.0.axes != Axes::XY {
        rest = Bbox::around(
            Geometry::read(shape)?
                .root
                .vertices_mut()
                .map(|v| (v.z, v.m).into()),
        );
    }
    Ok((!bbox.is_empty()).then(|| Vertex::corners(bbox, rest)))
}

/// The box with these opposite corners.
pub(crate) fn make_box([a, b]: [Vertex; 2], srid: Srid, is_3d: bool) -> Vec<u8> {
    let bbox = Bbox::around([a.xy, b.xy]);
    if !is_3d {
        return bbox.to_ewkb(srid);
    }
    let corner = |x, y, z| Vertex {
        xy: (x, y).into(),
        z,
        m: 0.0,
    };
    let line = vec![
        corner(bbox.min_x, bbox.min_y, a.z.min(b.z)),
        corner(bbox.max_x, bbox.max_y, a.z.max(b.z)),
    ];
    Geometry {
        root: Part::Line(line),
        axes: Axes { z: true, m: false },
        srid,
    }
    .to_ewkb()
}

/// A `box2d` has no SRID.
pub(crate) fn box_of(shape: &[u8], is_3d: bool) -> Result<Option<Vec<u8>>> {
    let srid = if is_3d {
        ewkb::srid(shape)?
    } else {
        Srid::UNKNOWN
    };
    Ok(corners(shape)?.map(|corners| make_box(corners, srid, is_3d)))
}

/// A point, a line or a rectangle, which may stand upright.
pub(crate) fn box_to_geometry(box3d: &[u8]) -> Result<Geometry> {
    let diagonal = Geometry::read(box3d)?;
    let [low, high] = corners(box3d)?.ok_or_else(|| Error::internal("a box has no corners"))?;
    let extends = [
        low.xy.x != high.xy.x,
        low.xy.y != high.xy.y,
        low.z != high.z,
    ];
    let ring =
        |first: Vertex, second: Vertex| Part::Polygon(vec![vec![low, first, high, second, low]]);
    let at = |x, y, z| Vertex {
        xy: (x, y).into(),
        z,
        m: 0.0,
    };
    let root = match extends {
        [false, false, false] => Part::Point(Some(low)),
        [true, true, true] => {
            return Err(Error::unsupported(
                "a box3d with a volume is a polyhedral surface, and surfaces are not supported: cast it to box2d",
            ));
        }
        [true, true, false] => ring(
            at(low.xy.x, high.xy.y, low.z),
            at(high.xy.x, low.xy.y, low.z),
        ),
        [true, _, true] | [_, true, true] => {
            ring(Vertex { z: low.z, ..high }, Vertex { z: high.z, ..low })
        }
        _ => diagonal.root,
    };
    Ok(Geometry { root, ..diagonal })
}

/// As in `BOX(0 0,1 1)` or `BOX3D(0 0 0,1 1 1)`.
pub(crate) fn parse_box(text: &str, is_3d: bool) -> Option<Vec<u8>> {
    let text = text.trim().to_ascii_uppercase();
    let inside = text
        .strip_prefix(if is_3d { "BOX3D(" } else { "BOX(" })?
        .strip_suffix(')')?;
    let corner = |text: &str| {
        let numbers = text.split_whitespace().map(|number| {
            number
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
        });
        let numbers = numbers
            .collect::<Option<Vec<_>>>()
            .filter(|all| all.len() == 2 || is_3d && all.len() == 3)?;
        Some(Vertex::from_ordinates(numbers, Axes { z: true, m: false }))
    };
    let (a, b) = inside.split_once(',')?;
    Some(make_box([corner(a)?, corner(b)?], Srid::UNKNOWN, is_3d))
}

pub(crate) fn print_box(shape: &[u8], is_3d: bool) -> Result<String> {
    let number = |value| {
        let mut text = String::new();
        wkt::write_number(value, wkt::DECIMALS, &mut text);
        text
    };
    let corner = |corner: Vertex| {
        corner
            .ordinates(Axes { z: is_3d, m: false })
            .map(number)
            .join(" ")
    };
    let corners = corners(shape)?.into_iter().flatten().map(corner).join(",");
    Ok(format!("BOX{}({corners})", if is_3d { "3D" } else { "" }))
}
