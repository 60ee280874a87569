//! Shapes to and from text and bytes.

use itertools::Itertools;

use super::require;
use crate::function::{Call, Library, SridRule};
use crate::geometry::sphere::wrap;
use crate::geometry::text::{self, corners, to_geography};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::wkt::{self, Dialect};
use crate::geometry::{Srid, degrees, ewkb, geojson, twkb};
use crate::types::text::hex;
use crate::types::{Datum, Type, json};
use crate::{Error, Result, crs};

pub(super) fn define(f: &mut Library) {
    f.section("Input and output");
    input(f);
    output(f);
}

fn input(f: &mut Library) {
    f.defaults.srid = SridRule::InValue;
    f.scalar("geometry(text) geometry", text::parse)
        .first_release(1);
    f.scalar("geometry(bytea) geometry", |shape: Geometry| shape)
        .first_release(1);
    f.scalar("geography(text) geography", |text: &str| {
        to_geography(text::parse(text)?)
    })
    .first_release(1);
    f.scalar("geography(bytea) geography", to_geography)
        .first_release(1);
    f.scalar(
        "st_geogfromtext|st_geographyfromtext(text) geography",
        |text: &str| to_geography(text::parse(text)?),
    )
    .doc("Geography from WKT or EWKT.")
    .first_release(1);
    f.scalar("st_geomfromewkt(text) geometry", text::parse)
        .doc("Geometry from EWKT.")
        .first_release(1);
    f.scalar("st_geomfromewkb(bytea) geometry", |shape: Geometry| shape)
        .doc("Geometry from EWKB.")
        .first_release(1);
    f.scalar(
        "st_geomfromgeojson(T) geometry for text json jsonb",
        |json: &str| geojson::parse(json, Srid::WGS84),
    )
    .doc("Geometry from GeoJSON, in SRID 4326 unless that names a CRS.")
    .first_release(1);
    f.scalar("st_geomfromtext(text) geometry", |text: &str| {
        wkt::parse(text, Srid::UNKNOWN)
    })
    .doc("Geometry from WKT.")
    .first_release(1);
    f.scalar(
        "st_geomfromtext(text, int4) geometry",
        |text: &str, srid: Srid| {
            Ok(Geometry {
                srid,
                ..wkt::parse(text, srid)?
            })
        },
    )
    .srid(SridRule::Argument(1))
    .first_release(2);
    f.scalar("st_geomfromwkb(bytea) geometry", |shape: Geometry| shape)
        .doc("Geometry from WKB.")
        .first_release(1);
    f.scalar(
        "st_geomfromwkb(bytea, int4) geometry",
        |shape: Geometry, srid: Srid| Geometry { srid, ..shape },
    )
    .srid(SridRule::Argument(1))
    .first_release(2);
    f.scalar(
        "st_geometryfromtext|st_wkttosql(text) geometry",
        |text: &str| wkt::parse(text, Srid::UNKNOWN),
    )
    .doc("Geometry from WKT.");
    f.scalar(
        "st_geometryfromtext(text, int4) geometry",
        |text: &str, srid: Srid| {
            Ok(Geometry {
                srid,
                ..wkt::parse(text, srid)?
            })
        },
    )
    .srid(SridRule::Argument(1));
    f.scalar(
        "st_wkbtosql|geomfromewkb(wkb bytea) geometry",
        |shape: Geometry| shape,
    )
    .doc("Geometry from WKB.");
    f.scalar("geomfromewkt(text) geometry", text::parse)
        .doc("Geometry from EWKT.");
    f.scalar("st_geogfromwkb(bytea) geography", to_geography)
        .doc("Geography from WKB or EWKB.");
    typed_input(f);
    f.scalar("st_geomfromtwkb(bytea) geometry", twkb::read)
        .doc("Geometry from TWKB.");
    f.defaults.srid = SridRule::OfShape;
}

/// The functions of the SQL standard that read one type of shape, and give NULL for any other.
fn typed_input(f: &mut Library) {
    for (kind, of_text, of_wkb) in [
        (Kind::Point, "point", "point"),
        (Kind::Line, "line", "line linestring"),
        (Kind::Polygon, "poly polygon", "poly polygon"),
        (Kind::MultiPoint, "mpoint multipoint", "mpoint multipoint"),
        (Kind::MultiLine, "mline multilinestring", "mline multiline"),
        (Kind::MultiPolygon, "mpoly multipolygon", "mpoly multipoly"),
        (Kind::Collection, "geomcoll", "geomcoll"),
    ] {
        // PostGIS tests the name of the type, which ends in M for a shape with M and no Z.
        let of_kind = move |shape: Geometry, srid: Option<Srid>| {
            let is_it = shape.root.kind() == kind && (shape.axes.z || !shape.axes.m);
            is_it.then(|| Geometry {
                srid: srid.unwrap_or(shape.srid),
                ..shape
            })
        };
        for rest in ["", ", int4"] {
            let signature = |stems: &str, format: &str, of: &str| {
                let names = stems
                    .split(' ')
                    .map(|stem| format!("st_{stem}from{format}"))
                    .join("|");
                &*format!("{names}({of}{rest}) geometry").leak()
            };
            f.scalar(
                signature(of_text, "text", "text"),
                move |text: &str, srid: Option<Srid>| {
                    Ok(of_kind(wkt::parse(text, Srid::UNKNOWN)?, srid))
                },
            )
            .doc("Geometry from WKT, if it is of that type.")
            .strict();
            f.scalar(signature(of_wkb, "wkb", "bytea"), of_kind)
                .doc("Geometry from WKB, if it is of that type.")
                .strict();
        }
    }
}

fn output(f: &mut Library) {
    f.scalar(
        "st_astext(T, int4 = 15) text for geometry geography",
        |shape: Geometry, decimals: i64| wkt::write(&shape, Dialect::Iso, decimals.max(0) as usize),
    )
    .doc("Its WKT, with at most so many decimals.")
    .first_release(2);
    f.scalar(
        "st_asewkt(T, int4 = 15) text for geometry geography",
        |shape: Geometry, decimals: i64| {
            wkt::write(&shape, Dialect::Extended, decimals.max(0) as usize)
        },
    )
    .doc("Its WKT with the SRID.")
    .first_release(2);
    f.scalar("st_asgeojson(geom geometry, maxdecimaldigits int4 = 9, options int4 = 8) text", as_geojson)
        .doc("A GeoJSON geometry in the shape's own coordinates, or a feature if it is given a row. The options add up: 1 adds the box, 2 the CRS, 4 the CRS as a URN, and 8 the CRS unless it is 4326.")
        .first_release(2);
    f.scalar(
        "st_asgeojson(geog geography, maxdecimaldigits int4 = 9, options int4 = 0) text",
        // PostGIS names WGS 84 as the CRS of any geography.
        |shape: Geometry, decimals: i64, options: i64| {
            as_geojson(
                &Geometry {
                    srid: Srid::WGS84,
                    ..shape
                }
                .to_ewkb(),
                decimals,
                options,
            )
        },
    )
    .first_release(2);
    f.scalar("st_asgeojson(text) text", |text: &str| {
        as_geojson(&text::parse(text)?.to_ewkb(), 9, 0)
    });
    f.scalar("st_asgeojson(r record, geom_column text = '', maxdecimaldigits int4 = 9, pretty_bool bool = false) text", as_feature);
    f.scalar(
        "st_asbinary(T) bytea for geometry geography",
        ewkb::to_iso_wkb,
    )
    .doc("Its ISO WKB. It is big-endian if the text is `'XDR'`.")
    .first_release(1);
    f.scalar(
        "st_asbinary(T, text) bytea for geometry geography",
        |shape: &[u8], order: &str| in_order(&ewkb::to_iso_wkb(shape)?, order),
    );
    f.scalar("st_asewkb(geometry) bytea", |shape: &[u8]| shape.to_vec())
        .doc("Its EWKB.")
        .first_release(1);
    f.scalar("st_asewkb(geometry, text) bytea", in_order);
    f.scalar(
        "st_ashexewkb(geometry, text = 'ndr') text",
        |shape: &[u8], order: &str| Ok(hex(&in_order(shape, order)?).to_uppercase()),
    )
    .doc("Its EWKB in hexadecimal.");
    f.scalar("st_astwkb(geom geometry, prec int4 = null, prec_z int4 = null, prec_m int4 = null, with_sizes bool = null, with_boxes bool = null) bytea",
        |shape: Geometry, xy: Option<i64>, z: Option<i64>, m: Option<i64>, sizes: Option<bool>, boxes: Option<bool>| as_twkb(&shape, &[], [xy, z, m], [sizes, boxes]))
        .doc("Its TWKB, with so many decimals. An array of shapes goes with an array of their ids.");
    f.scalar("st_astwkb(geom geometry[], ids int8[], prec int4 = null, prec_z int4 = null, prec_m int4 = null, with_sizes bool = null, with_boxes bool = null) bytea",
        |shapes: Vec<Datum>, ids: Vec<Datum>, xy: Option<i64>, z: Option<i64>, m: Option<i64>, sizes: Option<bool>, boxes: Option<bool>| {
            require(shapes.len() == ids.len(), "there must be one id for each shape")?;
            let (shapes, ids): (Vec<_>, Vec<_>) = shapes.iter().zip(&ids).filter_map(|(shape, id)| shape.bytes().zip(id.int())).unzip();
            let all = super::construct::collect(shapes.into_iter().map(Geometry::read).try_collect()?)?;
            all.map(|all| as_twkb(&all, &ids, [xy, z, m], [sizes, boxes])).transpose()
        });
    f.scalar(
        "st_aslatlontext(geom geometry, tmpl text = '') text",
        |point: Geometry, template: &str| {
            let mut place = point.as_filled_point()?.xy;
            let around = wrap(place.y);
            // A latitude beyond a pole comes down on the other side of the globe.
            if around.abs() > 90.0 {
                place.x += 180.0;
            }
            let place = to_geography(Geometry::flat(Part::point(place), Srid::WGS84))?
                .as_filled_point()?
                .xy;
            Ok([
                degrees::write(place.y, template, ['N', 'S'])?,
                degrees::write(place.x, template, ['E', 'W'])?,
            ]
            .join(" "))
        },
    )
    .doc("A point in degrees, minutes and seconds, by a template such as `'D°M.MMM C'`.");
}

fn in_order(little_endian: &[u8], order: &str) -> Result<Vec<u8>> {
    match order.starts_with("xdr") || order.starts_with("XDR") {
        true => ewkb::to_big_endian(little_endian),
        false => Ok(little_endian.to_vec()),
    }
}

fn as_geojson(bytes: &[u8], decimals: i64, options: i64) -> Result<String> {
    let (shape, asks) = (Geometry::read(bytes)?, |option: i64| options & option != 0);
    let has_crs = asks(2) || asks(4) || asks(8) && shape.srid != Srid::WGS84;
    let crs = geojson::crs_name(if has_crs { shape.srid } else { Srid::UNKNOWN }, asks(4))?;
    let bbox = asks(1).then_some(corners(bytes)?.unwrap_or([geo::Coord::zero().into(); 2]));
    Ok(geojson::write(
        &shape,
        decimals.max(0) as usize,
        crs.as_deref(),
        bbox,
    ))
}

/// The shape is the field of that name, or else the first geometry.
fn as_feature(
    call: &Call,
    values: Vec<Datum>,
    column: &str,
    decimals: i64,
    is_pretty: bool,
) -> Result<String> {
    let fields = call.arguments[0].fields();
    let is_it =
        |(name, of): &(String, Type)| of.space().is_some() && (column.is_empty() || name == column);
    let at = fields.iter().position(is_it).ok_or_else(|| {
        Error::invalid(format!("the row has no shape column {column}").trim_end())
    })?;
    let shape = match values[at].bytes() {
        Some(shape) => as_geojson(
            shape,
            decimals,
            if fields[at].1 == Type::Geography {
                0
            } else {
                8
            },
        )?,
        None => r#"{"type": null}"#.to_owned(),
    };
    let others = fields
        .iter()
        .zip(&values)
        .enumerate()
        .filter(|(other, _)| *other != at);
    let properties = others.map(|(_, ((name, of), value))| {
        Ok(format!(
            "{}: {}",
            json::quote(name),
            json::of_datum(value, of, &call.zone)?
        ))
    });
    let properties =
        properties
            .collect::<Result<Vec<_>>>()?
            .join(if is_pretty { ",\n " } else { ", " });
    Ok(format!(
        r#"{{"type": "Feature", "geometry": {shape}, "properties": {{{properties}}}}}"#
    ))
}

/// By default it keeps about a metre, which is five decimals of a degree.
fn as_twkb(
    shape: &Geometry,
    ids: &[i64],
    [xy, z, m]: [Option<i64>; 3],
    [sizes, boxes]: [Option<bool>; 2],
) -> Result<Vec<u8>> {
    let decimals = [
        xy.unwrap_or(if crs::ellipsoid(shape.srid).is_some() {
            5
        } else {
            0
        }),
        z.unwrap_or(0),
        m.unwrap_or(0),
    ];
    twkb::write(
        shape,
        ids,
        twkb::Options {
            decimals,
            has_sizes: sizes == Some(true),
            has_boxes: boxes == Some(true),
        },
    )
}
