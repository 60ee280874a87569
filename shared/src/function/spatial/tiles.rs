//! What web maps are made of: tiles, geohashes, encoded polylines and SVG.

use geo::Coord;

use super::edit::reverse;
use super::require;
use crate::function::adapter::Finite;
use crate::function::{Call, Library, Output, SridRule};
use crate::geometry::mvt::{TileBuilder, Value};
use crate::geometry::tree::{Axes, Geometry, Kind, Part};
use crate::geometry::{Bbox, Dimension, Srid, geohash, polyline, svg};
use crate::operation::{self, Overlay, clip, simplify};
use crate::types::json::Jsonb;
use crate::types::{Datum, Type, text};
use crate::{Error, Result};

pub(super) fn define(f: &mut Library) {
    f.section("Web maps");
    f.scalar("st_tileenvelope(zoom int4, x int4, y int4, bounds geometry = 0102000020110F00000200000093107C45F81B73C193107C45F81B73C193107C45F81B734193107C45F81B7341, margin float8 = 0) geometry", tile_envelope)
        .doc("The square of a tile, by default in Web Mercator.")
        .srid(SridRule::InValue);
    f.scalar("st_asmvtgeom(geom geometry, bounds box2d, extent int4 = 4096, buffer int4 = 256, clip_geom bool = true) geometry",
        |shape: Geometry, bounds: Option<Bbox>, extent: Option<i64>, buffer: Option<i64>, clips: Option<bool>| {
            let (bounds, extent) = (bounds.unwrap_or(Bbox::EMPTY), extent.unwrap_or(4096) as f64);
            require(bounds.area() > 0.0 && extent > 0.0, "the bounds and the extent of a tile must have a size")?;
            let buffer = buffer.unwrap_or(256) as f64;
            let frame = Bbox::new(-buffer, -buffer, extent + buffer, extent + buffer);
            let shape = in_tile(shape, bounds, extent, (clips != Some(false)).then_some(frame))?;
            Ok((!shape.root.is_empty()).then_some(shape))
        })
    .doc("The shape in a tile's coordinates, valid and cut to the tile. It is NULL if nothing is left.")
    .output(Output::Lighter)
    .mixes_srids();
    for (signature, definition) in [
        ("st_asmvt(r record) bytea", "tile_of(native.array_agg(r))"),
        (
            "st_asmvt(r record, name text) bytea",
            "tile_of(native.array_agg(r), native.min(name))",
        ),
        (
            "st_asmvt(r record, name text, extent int4) bytea",
            "tile_of(native.array_agg(r), native.min(name), native.min(extent))",
        ),
        (
            "st_asmvt(r record, name text, extent int4, geom_name text) bytea",
            "tile_of(native.array_agg(r), native.min(name), native.min(extent), native.min(geom_name))",
        ),
        (
            "st_asmvt(r record, name text, extent int4, geom_name text, feature_id_name text) bytea",
            "tile_of(native.array_agg(r), native.min(name), native.min(extent), native.min(geom_name), native.min(feature_id_name))",
        ),
    ] {
        f.aggregate(signature, definition)
            .doc("A vector tile with one layer of the rows. Their other columns are properties.");
    }
    f.scalar(
        "tile_of(anyarray, text = null, int4 = null, text = null, text = null) bytea",
        tile,
    )
    .internal();

    f.scalar(
        "st_geohash(G T, maxchars int4 = 0) text for geometry geography",
        |bbox: Bbox, length: i64| {
            let length = usize::try_from(length).ok().filter(|length| *length > 0);
            (!bbox.is_empty())
                .then(|| geohash::encode(&bbox, length))
                .transpose()
        },
    )
    .doc("The geohash of its middle, by default of the least cell that holds it.")
    .output(Output::Small);
    let cell = |hash: &str, length: Option<i64>| {
        geohash::decode(
            hash,
            length
                .and_then(|length| length.try_into().ok())
                .unwrap_or(usize::MAX),
        )
    };
    for signature in [
        "st_box2dfromgeohash(text, int4 = null) box2d",
        "st_geomfromgeohash(text, int4 = null) geometry",
    ] {
        f.scalar(signature, move |hash: &str, length: Option<i64>| {
            Ok(cell(hash, length)?.to_ewkb(Srid::UNKNOWN))
        })
        .doc("The cell of a geohash, or of so many of its characters.");
    }
    f.scalar(
        "st_pointfromgeohash(text, int4 = null) geometry",
        move |hash: &str, length: Option<i64>| {
            Ok(Geometry::flat(
                Part::point(Coord::from(cell(hash, length)?.center())),
                Srid::UNKNOWN,
            ))
        },
    )
    .doc("The middle of that cell.")
    .output(Output::Point);

    let decimals = |asked: i64| if asked < 0 { 5 } else { asked as i32 };
    f.scalar(
        "st_asencodedpolyline(geom geometry, nprecision int4 = 5) text",
        move |shape: Geometry, asked: i64| {
            require(
                shape.srid == Srid::WGS84,
                "an encoded polyline needs SRID 4326",
            )?;
            shape.must_be(&[Kind::Line, Kind::MultiPoint])?;
            Ok(polyline::encode(
                shape.root.vertices().map(|vertex| vertex.xy),
                decimals(asked),
            ))
        },
    )
    .doc("A line as one of Google's encoded polylines.");
    f.scalar(
        "st_linefromencodedpolyline(txtin text, nprecision int4 = 5) geometry",
        move |text: &str, asked: i64| {
            Ok(Geometry::flat(
                Part::line(&polyline::decode(text, decimals(asked))?),
                Srid::WGS84,
            ))
        },
    )
    .doc("The line of an encoded polyline.")
    .srid(SridRule::Fixed(Srid::WGS84));
    f.scalar(
        "st_assvg(G T, rel int4 = 0, maxdecimaldigits int4 = 15) text for geometry geography",
        |shape: Geometry, relative: i64, decimals: i64| {
            svg::write(&shape.root, relative != 0, decimals.max(0) as usize)
        },
    )
    .doc("Its SVG path data, with relative moves if `rel` is 1.");
}

fn tile_envelope(zoom: i64, x: i64, y: i64, bounds: Geometry, margin: Finite) -> Result<Geometry> {
    let (world, margin) = (bounds.root.bbox(), margin.0);
    require(world.area() > 0.0, "the bounds must have a size")?;
    require(margin >= -0.5, "the margin must not be under -0.5")?;
    let tiles = 1_i64 << zoom.clamp(0, 31);
    require(
        (0..32).contains(&zoom) && (0..tiles).contains(&x) && (0..tiles).contains(&y),
        "there is no such tile",
    )?;
    let [x, y, tiles] = [x, y, tiles].map(|number| number as f64);
    let (width, height) = (world.width() / tiles, world.height() / tiles);
    let (west, east) = match 1.0 + 2.0 * margin > tiles {
        true => (world.min_x, world.max_x),
        false => (
            world.min_x + width * (x - margin),
            world.min_x + width * (x + 1.0 + margin),
        ),
    };
    let (south, north) = (
        world.max_y - height * (y + 1.0 + margin),
        world.max_y - height * (y - margin),
    );
    let tile = Bbox::new(west, south.max(world.min_y), east, north.min(world.max_y));
    Ok(Geometry::flat(Part::polygon(tile.ring()), bounds.srid))
}

/// The parts of the highest dimension, in whole units from the tile's upper left corner.
fn in_tile(whole: Geometry, bounds: Bbox, extent: f64, frame: Option<Bbox>) -> Result<Geometry> {
    let Geometry {
        root,
        mut axes,
        srid,
    } = whole;
    let dimension = root
        .leaves()
        .iter()
        .map(|leaf| leaf.dimension())
        .max()
        .unwrap_or(Dimension::Point);
    let (scale, own) = (
        Coord {
            x: extent / bounds.width(),
            y: -extent / bounds.height(),
        },
        root.bbox(),
    );
    let is_speck = root.kind() != Kind::Collection
        && dimension != Dimension::Point
        && own.width() * scale.x < 0.5
        && own.height() * -scale.y < 0.5;
    let mut shape = Part::collect(if is_speck {
        Vec::new()
    } else {
        root.of_dimension(dimension)
    });
    let round = |part: &mut Part| {
        operation::snap_to_grid(part, Coord::zero().into(), Coord { x: 1.0, y: 1.0 }.into())
    };
    for vertex in shape.vertices_mut() {
        vertex.xy = Coord {
            x: vertex.xy.x * scale.x - bounds.min_x * scale.x,
            y: vertex.xy.y * scale.y - bounds.max_y * scale.y,
        };
    }
    round(&mut shape);
    simplify::douglas_peucker(&mut shape, 0.0, false);
    match frame {
        _ if shape.is_empty() => {}
        _ if dimension == Dimension::Area => {
            let frame = Part::polygon(frame.unwrap_or(shape.bbox()).ring()).to_shape()?;
            let valid = Part::collect(operation::make_valid(shape)?.of_dimension(dimension));
            shape = Overlay::Intersection.on_grid(&valid.to_shape()?, &frame, Some(1.0))?;
            reverse(&mut shape);
            axes = Axes::XY;
        }
        Some(frame) if !frame.contains(&shape.bbox()) => {
            shape = Part::collect(clip::to_box(&shape, &frame)?);
            round(&mut shape);
            axes.m = false;
        }
        _ => {}
    }
    simplify::remove_repeats(&mut shape, 0.0);
    let root = Part::simplest(shape.of_dimension(dimension), Kind::Collection);
    Ok(Geometry { root, axes, srid })
}

/// The shape is the field of that name, or else the first geometry. A `jsonb` field gives a property for each of its keys.
fn tile(
    call: &Call,
    rows: Option<Vec<Datum>>,
    name: Option<&str>,
    extent: Option<i64>,
    shape: Option<&str>,
    id: Option<&str>,
) -> Result<Vec<u8>> {
    let fields = call.arguments[0].innermost().fields();
    let find = |name: Option<&str>, what: &str, fits: fn(&Type) -> bool| {
        let found = fields
            .iter()
            .position(|(own, of)| fits(of) && name.is_none_or(|name| name == own));
        found.ok_or_else(|| {
            Error::invalid(
                format!(
                    "the rows have no {what} column {}",
                    name.unwrap_or_default()
                )
                .trim_end(),
            )
        })
    };
    let Some(rows) = rows else {
        return Ok(Vec::new());
    };
    let (shape, id) = (
        find(shape, "geometry", |of| *of == Type::Geometry)?,
        id.map(|_| find(id, "integer", Type::is_integer))
            .transpose()?,
    );
    let extent = u32::try_from(extent.unwrap_or(4096))
        .ok()
        .filter(|extent| *extent > 0);
    let mut tile = TileBuilder::new(
        name.unwrap_or("default"),
        extent.ok_or_else(|| Error::invalid("the extent must be positive"))?,
    );
    let others = fields
        .iter()
        .enumerate()
        .filter(|(at, _)| *at != shape && Some(*at) != id);
    let others: Vec<_> = others
        .map(|(at, (name, of))| (at, of, (*of != Type::Jsonb).then(|| tile.key(name))))
        .collect();
    for row in rows.iter().filter_map(Datum::list) {
        let Some(bytes) = row[shape].bytes() else {
            continue;
        };
        let mut properties = Vec::new();
        for &(at, of, key) in others.iter().filter(|(at, ..)| !row[*at].is_null()) {
            match (key, &row[at]) {
                (Some(key), &Datum::Bool(value)) => properties.push((key, Value::Bool(value))),
                (Some(key), &Datum::Int(value)) if of.is_integer() => {
                    properties.push((key, value.into()))
                }
                (Some(key), &Datum::Float(value)) => properties.push((
                    key,
                    if *of == Type::Float4 {
                        Value::Float(value as f32)
                    } else {
                        Value::Double(value)
                    },
                )),
                (Some(key), other) => {
                    properties.push((key, Value::Text(text::print(other, of, &call.zone)?)))
                }
                (None, json) => {
                    properties.extend(members(json.text().unwrap_or_default().parse()?, &mut tile))
                }
            }
        }
        tile.add(
            &Geometry::read(bytes)?.root,
            id.and_then(|id| row[id].int()?.try_into().ok()),
            properties,
        )?;
    }
    Ok(tile.finish())
}

/// The strings, numbers and truth values at the top of an object.
fn members(json: Jsonb, tile: &mut TileBuilder) -> Vec<(u32, Value)> {
    let Jsonb::Object(members) = json else {
        return Vec::new();
    };
    let property = |(name, value): (String, Jsonb)| {
        let key = tile.key(&name);
        Some((
            key,
            match value {
                Jsonb::String(text) => Value::Text(text),
                Jsonb::Bool(value) => Value::Bool(value),
                Jsonb::Number(number) => match number.to_string().parse::<f64>().ok()? {
                    whole if whole.fract() == 0.0 && whole.abs() < i64::MAX as f64 => {
                        number.to_integer(&Type::Int8).ok()?.into()
                    }
                    other => Value::Double(other),
                },
                _ => return None,
            },
        ))
    };
    members.into_iter().filter_map(property).collect()
}
