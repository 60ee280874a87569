//! GeoJSON geometry objects. They have Z, but no M.

use itertools::Itertools;
use serde_json::Value;

use super::Srid;
use super::ewkb::walk::{MAX_DEPTH, too_deep};
use super::tree::{Axes, Geometry, Kind, Part, Vertex};
use super::wkt::write_number;
use crate::{Error, Result, crs};

/// `crs` is the name of its coordinate system. `bbox` holds its least and greatest corner.
pub(crate) fn write(
    geometry: &Geometry,
    decimals: usize,
    crs: Option<&str>,
    bbox: Option<[Vertex; 2]>,
) -> String {
    let axes = Axes {
        m: false,
        ..geometry.axes
    };
    let mut writer = Writer {
        out: String::new(),
        axes,
        decimals,
    };
    let mut members = crs
        .map(|name| format!(r#""crs":{{"type":"name","properties":{{"name":"{name}"}}}},"#))
        .unwrap_or_default();
    if let Some(corners) = bbox {
        let mut numbers = corners
            .iter()
            .flat_map(|corner| corner.ordinates(axes))
            .map(|number| format!("{number:.*}", decimals.min(99)));
        members += &format!(r#""bbox":[{}],"#, numbers.join(","));
    }
    writer.object(&geometry.root, &members);
    writer.out
}

/// As in `EPSG:4326`, or else as a URN. An unknown SRID has none.
pub(crate) fn crs_name(srid: Srid, is_urn: bool) -> Result<Option<String>> {
    match crs::authority(srid) {
        _ if srid == Srid::UNKNOWN => Ok(None),
        Some(authority) if is_urn => Ok(Some(format!("urn:ogc:def:crs:{authority}::{srid}"))),
        Some(authority) => Ok(Some(format!("{authority}:{srid}"))),
        None => Err(Error::invalid(format!(
            "SRID {srid} is no known EPSG or ESRI code"
        ))),
    }
}

struct Writer {
    out: String,
    axes: Axes,
    decimals: usize,
}

impl Writer {
    fn object(&mut self, part: &Part, members: &str) {
        self.out
            .extend([r#"{"type":""#, part.kind().name(), r#"","#, members]);
        if let Part::Many(Kind::Collection, members) = part {
            self.out.push_str(r#""geometries":"#);
            self.array(members, |this, member| this.object(member, ""));
        } else {
            self.out.push_str(r#""coordinates":"#);
            self.coordinates(part);
        }
        self.out.push('}');
    }

    fn coordinates(&mut self, part: &Part) {
        match part {
            Part::Point(None) => self.out.push_str("[]"),
            Part::Point(Some(vertex)) => self.position(vertex),
            Part::Line(vertices) => self.array(vertices, Self::position),
            Part::Polygon(rings) => {
                self.array(rings, |this, ring| this.array(ring, Self::position))
            }
            Part::Many(_, members) => self.array(members, Self::coordinates),
        }
    }

    fn position(&mut self, vertex: &Vertex) {
        self.array(
            vertex.ordinates(self.axes),
            |this, ordinate| match ordinate.is_finite() {
                true => write_number(ordinate, this.decimals, &mut this.out),
                false => this.out.push_str("null"),
            },
        );
    }

    fn array<T>(&mut self, items: impl IntoIterator<Item = T>, mut each: impl FnMut(&mut Self, T)) {
        self.out.push('[');
        for (position, item) in items.into_iter().enumerate() {
            if position > 0 {
                self.out.push(',');
            }
            each(self, item);
        }
        self.out.push(']');
    }
}

/// The SRID is `default` unless a `crs` member names an EPSG code.
pub(crate) fn parse(text: &str, default: Srid) -> Result<Geometry> {
    read(&serde_json::from_str(text).map_err(bad)?, default)
}

pub(super) fn read(json: &Value, default: Srid) -> Result<Geometry> {
    let srid = match json["crs"]["properties"]["name"].as_str() {
        None => default,
        Some(name) if name.ends_with(":CRS84") => Srid::WGS84,
        Some(name) => {
            let code = name
                .rsplit(':')
                .next()
                .and_then(|code| code.parse::<u32>().ok());
            let code = code.filter(|_| name.contains("EPSG") || name.contains("ESRI"));
            Srid::new(
                code.ok_or_else(|| bad(format!("the crs {name:?} is no EPSG or ESRI code")))?
                    .into(),
            )?
        }
    };
    let mut axes = Axes::XY;
    let root = object(json, &mut axes, 0)?;
    Ok(Geometry { root, axes, srid })
}

fn object(json: &Value, axes: &mut Axes, depth: usize) -> Result<Part> {
    if depth >= MAX_DEPTH {
        return Err(too_deep());
    }
    let name = json["type"].as_str().unwrap_or_default();
    match Kind::ALL
        .into_iter()
        .find(|kind| kind.name().eq_ignore_ascii_case(name))
    {
        Some(Kind::Collection) => {
            let members = each(&json["geometries"], |member| {
                object(member, axes, depth + 1)
            })?;
            Ok(Part::Many(Kind::Collection, members))
        }
        Some(kind) => coordinates(kind, &json["coordinates"], axes),
        None => Err(bad(format!("{name:?} is no geometry type"))),
    }
}

fn coordinates(kind: Kind, json: &Value, axes: &mut Axes) -> Result<Part> {
    let mut run = |json: &Value| each(json, |item| position(item, axes));
    Ok(match (kind, kind.member()) {
        _ if json.as_array().is_some_and(Vec::is_empty) => Part::empty(kind),
        (_, Some(member)) => Part::Many(kind, each(json, |item| coordinates(member, item, axes))?),
        (Kind::Point, _) => Part::Point(Some(position(json, axes)?)),
        (Kind::Line, _) => Part::Line(run(json)?),
        _ => Part::Polygon(each(json, run)?),
    })
}

fn position(json: &Value, axes: &mut Axes) -> Result<Vertex> {
    let ordinates = each(json, |item| {
        item.as_f64().ok_or_else(|| bad("expected a number"))
    })?;
    if ordinates.len() < 2 {
        return Err(bad("a position needs at least two numbers"));
    }
    axes.z |= ordinates.len() > 2;
    Ok(Vertex::from_ordinates(ordinates, *axes))
}

fn each<T>(json: &Value, item: impl FnMut(&Value) -> Result<T>) -> Result<Vec<T>> {
    let items = json
        .as_array()
        .ok_or_else(|| bad("expected an array of coordinates or geometries"))?;
    items.iter().map(item).collect()
}

fn bad(cause: impl std::fmt::Display) -> Error {
    Error::invalid(format!("bad GeoJSON: {cause}"))
}
