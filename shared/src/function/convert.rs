//! Shapes to and from text and bytes, between geometry and geography, and between CRSs.

use super::row::{Row, Value};
use super::signature::Type::{self, Bytes, Geography, Integer, Shape, Text};
use super::{Function, SridRule};
use crate::geometry::sphere::wrap;
use crate::geometry::tree::Geometry;
use crate::geometry::wkt::{self, Dialect};
use crate::geometry::{Space, Srid, ewkb, geojson};
use crate::{Error, Result, crs};

/// How many decimals `ST_AsGeoJSON` prints unless told otherwise.
const GEOJSON_DECIMALS: usize = 9;

pub(super) fn functions() -> Vec<Function> {
    // Passing an argument to a shape parameter converts it, which is all that these have to do.
    let copy = |row: &mut Row| Ok(row.bytes(0).to_vec().into());
    let planar = Type::Geometry;
    let reader = |name, parameters, returns, body| {
        Function::new(name, parameters, returns, body).srid(SridRule::InValue)
    };
    vec![
        Function::new("geometry", &[Shape], planar, copy),
        Function::new("geography", &[Geography], Geography, copy),
        reader("st_geogfromtext", &[Geography], Geography, copy),
        reader("st_geographyfromtext", &[Geography], Geography, copy),
        reader("st_geomfromewkb", &[Type::Geometry], planar, copy),
        reader("st_geomfromewkt", &[Text], planar, |row| {
            Ok(parse_any(row.text(0))?.into())
        }),
        reader("st_geomfromgeojson", &[Text], planar, |row| {
            Ok(geojson::parse(row.text(0), Srid::WGS84)?.into())
        }),
        Function::new("st_geomfromtext", &[Text, Integer], planar, |row| {
            with_given_srid(wkt::parse(row.text(0), Srid::UNKNOWN)?, row)
        })
        .optional(1)
        .srid_at(1),
        Function::new("st_geomfromwkb", &[Bytes, Integer], planar, |row| {
            with_given_srid(row.geometry(0)?, row)
        })
        .optional(1)
        .srid_at(1),
        Function::new("st_astext", &[Shape, Integer], Text, |row| {
            as_text(row, Dialect::Iso)
        })
        .optional(1),
        Function::new("st_asewkt", &[Shape, Integer], Text, |row| {
            as_text(row, Dialect::Extended)
        })
        .optional(1),
        Function::new("st_asgeojson", &[Shape, Integer], Text, as_geojson).optional(1),
        Function::new("st_asbinary", &[Shape], Bytes, |row| {
            Ok(ewkb::to_iso_wkb(row.bytes(0))?.into())
        }),
        Function::new("st_asewkb", &[Type::Geometry], Bytes, copy),
        Function::new("st_setsrid", &[Shape, Integer], Shape, set_srid).srid_at(1),
        Function::new("st_transform", &[Type::Geometry, Integer], planar, |row| {
            let mut geometry = row.geometry(0)?;
            let transform = row.transform(geometry.srid, row.srid(1)?)?;
            transform.apply(&mut geometry)?;
            Ok(geometry.into())
        })
        .srid_at(1),
    ]
}

/// Reads what `'…'::geometry` does: WKT, EWKT, hexadecimal EWKB or GeoJSON.
pub(super) fn parse_any(text: &str) -> Result<Geometry> {
    match text.trim_start().as_bytes() {
        [b'{', ..] => geojson::parse(text, Srid::UNKNOWN),
        [b'0', ..] => {
            let bytes = ewkb::from_hex(text.trim().as_bytes());
            Geometry::read(&bytes.ok_or_else(|| Error::invalid("bad hexadecimal WKB"))?)
        }
        _ => wkt::parse(text, Srid::UNKNOWN),
    }
}

/// As in PostGIS, an unknown SRID becomes 4326, and coordinates off the globe are wrapped onto it.
pub(super) fn to_geography(mut geometry: Geometry) -> Result<Geometry> {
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

fn geographic(srid: Srid) -> Result<Srid> {
    match srid {
        Srid::UNKNOWN | Srid::WGS84 => Ok(Srid::WGS84),
        _ if crs::is_geographic(srid) => Ok(srid),
        _ => Err(Error::invalid(format!(
            "geography needs longitude and latitude, which SRID {srid} is not: \
             write ST_Transform(shape, 4326)::geography"
        ))),
    }
}

fn with_given_srid(mut geometry: Geometry, row: &Row) -> Result<Value> {
    if row.has(1) {
        geometry.srid = row.srid(1)?;
    }
    Ok(geometry.into())
}

fn set_srid(row: &mut Row) -> Result<Value> {
    let srid = match row.space {
        Space::Plane => row.srid(1)?,
        Space::Sphere => geographic(row.srid(1)?)?,
    };
    let mut out = Vec::new();
    ewkb::with_srid(row.bytes(0), srid, &mut out)?;
    Ok(out.into())
}

fn decimals(row: &Row, default: usize) -> usize {
    let given = row.optional(1, Row::integer);
    given.map_or(default, |count| usize::try_from(count).unwrap_or(0))
}

fn as_text(row: &Row, dialect: Dialect) -> Result<Value> {
    Ok(wkt::write(&row.geometry(0)?, dialect, decimals(row, wkt::DECIMALS)).into())
}

fn as_geojson(row: &mut Row) -> Result<Value> {
    let geometry = row.geometry(0)?;
    let implied =
        row.space == Space::Sphere || matches!(geometry.srid, Srid::UNKNOWN | Srid::WGS84);
    Ok(geojson::write(&geometry, decimals(row, GEOJSON_DECIMALS), !implied).into())
}
