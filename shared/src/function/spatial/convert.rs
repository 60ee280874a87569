//! Shapes between geometry and geography, and between CRSs.

use crate::crs::{System, Transform};
use crate::function::row::Row;
use crate::function::{Bounds, Call, Library, SridRule};
use crate::geometry::ewkb::walk::header;
use crate::geometry::text::{geographic, to_geography};
use crate::geometry::tree::{Geometry, Kind, Part};
use crate::geometry::{Srid, ewkb};
use crate::types::{Datum, ShapeModifier, Type};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Conversions");
    let copy = |shape: &[u8]| shape.to_vec();
    f.scalar("geometry(T) geometry for geography geometry", copy)
        .doc("The cast to `geometry`. Text may be WKT, EWKT, hexadecimal EWKB or GeoJSON.")
        .conversion(Bounds::Same)
        .first_release(1);
    f.scalar("geography(geometry) geography", to_geography)
        .doc("The cast to `geography`. SRID 0 becomes 4326, and a projected SRID is an error.")
        .conversion(Bounds::Same)
        .first_release(1);
    f.scalar("geography(geography) geography", copy)
        .conversion(Bounds::Same)
        .first_release(1);
    f.scalar(
        "with_modifier(T, int4) T for geometry geography",
        with_modifier,
    )
    .srid(SridRule::InValue)
    .internal();
    for signature in [
        "geometry(geometry, int4, bool) geometry",
        "geography(geography, int4, bool) geography",
    ] {
        f.scalar(signature, with_modifier)
            .srid(SridRule::InValue)
            .strict();
    }
    f.scalar(
        "st_setsrid(G T, srid int4) T for geometry geography",
        |call: &Call, shape: &[u8], srid: Srid| {
            let mut out = Vec::new();
            ewkb::with_srid(
                shape,
                if call.returns == Type::Geography && srid != Srid::UNKNOWN {
                    geographic(srid)?
                } else {
                    srid
                },
                &mut out,
            )
            .map(|()| out)
        },
    )
    .doc("The same coordinates under another SRID.")
    .srid(SridRule::Argument(1))
    .conversion(Bounds::Same)
    .first_release(2);
    f.scalar("st_transform(geometry, int4) geometry", |row: &mut Row| {
        let (mut shape, to) = (row.get::<Geometry>(0)?, row.get::<Srid>(1)?);
        row.prepared(&(shape.srid, to), || Transform::new(shape.srid, to))?
            .apply(&mut shape)
            .map(|()| shape)
    })
    .doc("The shape in another CRS, vertex by vertex.")
    .srid(SridRule::Argument(1))
    .conversion(Bounds::Transformed)
    .first_release(2);
    f.scalar("st_transform(geom geometry, to_proj text) geometry", transform_as_written)
        .doc("A system may also be a PROJ string, or text such as `EPSG:4326`. The result then has SRID 0.").srid(SridRule::InValue);
    for signature in [
        "st_transform(geom geometry, from_proj text, to_proj text) geometry",
        "st_transform(geom geometry, from_proj text, to_srid int4) geometry",
    ] {
        f.scalar(signature, transform_as_written)
            .srid(SridRule::InValue);
    }
    f.scalar("postgis_typmod_srid(int4) int4", |modifier: i64| {
        if modifier < 0 {
            0
        } else {
            ShapeModifier(modifier as i32).srid().0 as usize
        }
    })
    .doc("The SRID in a column's type modifier.");
    f.scalar("postgis_typmod_dims(int4) int4", |modifier: i64| {
        (modifier >= 0).then(|| ShapeModifier(modifier as i32).axes().count())
    })
    .doc("The number of ordinates in it.");
    f.scalar("postgis_typmod_type(int4) text", |modifier: i64| {
        ShapeModifier(modifier.max(0) as i32).type_name()
    })
    .doc("The type in it.");
}

/// A cast such as `::geometry(Point, 4326)` gives its SRID to a shape that has none.
fn with_modifier(bytes: &[u8], modifier: i64) -> Result<Vec<u8>> {
    if modifier < 0 {
        return Ok(bytes.to_vec());
    }
    let (modifier, (header, _)) = (ShapeModifier(modifier as i32), header(bytes)?);
    let mismatch = |what: &str, own: &dyn std::fmt::Display, wanted: &dyn std::fmt::Display| {
        Err(Error::invalid(format!(
            "the shape's {what} ({own}) does not match that of the type ({wanted})"
        )))
    };
    let srid = if header.srid == Srid::UNKNOWN {
        modifier.srid()
    } else {
        header.srid
    };
    let mut shape = Geometry {
        srid,
        ..Geometry::read(bytes)?
    };
    if modifier.kind() == Some(Kind::Point)
        && header.kind == Kind::MultiPoint
        && shape.root.is_empty()
    {
        shape.root = Part::Point(None);
    }
    let kind = shape.root.kind();
    let is_admitted = modifier.kind().is_none_or(|wanted| wanted == kind);
    match () {
        () if modifier.srid() != Srid::UNKNOWN && srid != modifier.srid() => {
            mismatch("SRID", &srid, &modifier.srid())
        }
        () if !is_admitted => mismatch("type", &kind.name(), &modifier.type_name()),
        () if header.axes != modifier.axes() => mismatch(
            "number of dimensions",
            &header.axes.count(),
            &modifier.type_name(),
        ),
        () => Ok(shape.to_ewkb()),
    }
}

fn transform_as_written(row: &mut Row) -> Result<Geometry> {
    let (mut shape, last) = (row.get::<Geometry>(0)?, row.call.arguments.len() - 1);
    let from = if last == 2 {
        row.get::<Datum>(1)?
    } else {
        Datum::Int(shape.srid.0.into())
    };
    let ends = [from, row.get::<Datum>(last)?];
    let system = |end: &Datum| {
        end.text().map_or_else(
            || System::new(Srid::new(end.int().unwrap_or_default())?),
            System::parse,
        )
    };
    row.prepared(&ends, || {
        Ok(Transform::between(system(&ends[0])?, system(&ends[1])?))
    })?
    .apply(&mut shape)
    .map(|()| shape)
}
