//! Work on a shape's bytes that needs no [`Shape`](super::Shape).
//!
//! Every function here takes WKB, ISO WKB or EWKB in either byte order.

mod curves;
pub(crate) mod walk;

use self::walk::{Event, Header, Role, plain_point, runs, walk};
use super::tree::{Axes, Geometry, Kind};
use super::{Bbox, Shape, Space, Srid, geojson, wkt};
use crate::Result;

#[inline]
pub fn srid(bytes: &[u8]) -> Result<Srid> {
    Ok(walk::header(bytes)?.0.srid)
}

/// The same box as [`Shape::bbox`].
#[inline]
pub fn bbox(bytes: &[u8], space: Space) -> Result<Bbox> {
    if space == Space::Sphere {
        return Ok(Shape::read(bytes, space)?.bbox());
    }
    if let Some((point, _)) = plain_point(bytes) {
        return Ok(Bbox::point(point.x, point.y));
    }
    let mut bbox = Bbox::EMPTY;
    runs(bytes, |run| {
        if run.role != Role::Hole {
            bbox = bbox.union(&Bbox::around(run.coords()));
        }
    })?;
    Ok(bbox)
}

/// Appends the shape as little-endian EWKB, with the SRID `default` if it carries none.
///
/// Curves, NaN or infinite coordinates, damage and collections more than 32 deep are errors,
/// which leave `out` as it was.
pub fn normalize(bytes: &[u8], default: Srid, out: &mut Vec<u8>) -> Result<()> {
    let known = |own| if own == Srid::UNKNOWN { default } else { own };
    if let Some((point, own)) = plain_point(bytes) {
        write_point(point.x, point.y, known(own), out);
        return Ok(());
    }
    with_srid(bytes, known(srid(bytes)?), out)
}

/// As [`normalize`], but `srid` replaces the shape's own.
pub fn with_srid(bytes: &[u8], mut srid: Srid, out: &mut Vec<u8>) -> Result<()> {
    rewrite(bytes, out, |header, out| {
        // Only the outermost header carries it.
        Header::new(header.kind, header.axes, std::mem::take(&mut srid)).write_extended(out);
    })
}

/// The shape with its circular arcs drawn as lines, as `ST_CurveToLine` draws them.
pub fn without_curves(bytes: &[u8]) -> Result<Vec<u8>> {
    Ok(curves::read(bytes)?.to_ewkb())
}

pub fn to_iso_wkb(bytes: &[u8]) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    write_iso_wkb(bytes, &mut out)?;
    Ok(out)
}

/// Appends what [`to_iso_wkb`] gives, which is never longer than `bytes`.
pub fn write_iso_wkb(bytes: &[u8], out: &mut Vec<u8>) -> Result<()> {
    rewrite(bytes, out, Header::write_iso)
}

/// The same WKB or EWKB, which is little-endian, with its bytes in the other order.
pub(crate) fn to_big_endian(bytes: &[u8]) -> Result<Vec<u8>> {
    let (mut out, mut at) = (bytes.to_vec(), 0);
    let mut swap = |width: usize, count: usize| {
        out[at..at + width * count]
            .chunks_mut(width)
            .for_each(<[u8]>::reverse);
        // The one field of a single byte is the order itself.
        out[at..at + usize::from(width == 1)].fill(0);
        at += width * count;
    };
    let mut ordinates = 0;
    walk(bytes, |event| {
        match event {
            Event::Begin(header, count) => {
                swap(1, 1);
                swap(
                    4,
                    1 + usize::from(header.srid != Srid::UNKNOWN && ordinates == 0)
                        + usize::from(count.is_some()),
                );
                ordinates = header.axes.count();
            }
            Event::Run(run) if run.role == Role::Point => swap(8, ordinates),
            Event::Run(run) => {
                swap(4, 1);
                swap(8, ordinates * run.coords().len());
            }
            Event::End => {}
        }
        Ok(())
    })?;
    Ok(out)
}

/// The text that `ST_AsText` gives.
pub fn to_wkt(bytes: &[u8]) -> Result<String> {
    Ok(wkt::write(
        &Geometry::read(bytes)?,
        wkt::Dialect::Iso,
        wkt::DECIMALS,
    ))
}

/// A GeoJSON geometry object with every digit, in the shape's own coordinates, and with no `crs`.
pub fn to_geojson(bytes: &[u8]) -> Result<String> {
    Ok(geojson::write(
        &Geometry::read(bytes)?,
        usize::MAX,
        None,
        None,
    ))
}

/// Reads a GeoJSON geometry object, whose SRID is unknown unless it has a `crs`.
pub fn from_geojson(object: &serde_json::Value) -> Result<Vec<u8>> {
    Ok(geojson::read(object, Srid::UNKNOWN)?.to_ewkb())
}

/// Parses WKT or EWKT. The SRID is `default` unless the text gives one.
pub fn from_wkt(text: &str, default: Srid) -> Result<Vec<u8>> {
    Ok(wkt::parse(text, default)?.to_ewkb())
}

/// The bytes that hexadecimal digits spell, which are not yet known to be a shape.
pub fn from_hex(digits: &[u8]) -> Option<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let (pairs, []) = digits.trim_ascii().as_chunks() else {
        return None;
    };
    pairs
        .iter()
        .map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8))
        .collect()
}

#[inline]
pub fn write_point(x: f64, y: f64, srid: Srid, out: &mut Vec<u8>) {
    Header::new(Kind::Point, Axes::XY, srid).write_extended(out);
    out.extend_from_slice([x.to_le_bytes(), y.to_le_bytes()].as_flattened());
}

fn rewrite(
    bytes: &[u8],
    out: &mut Vec<u8>,
    mut write_header: impl FnMut(Header, &mut Vec<u8>),
) -> Result<()> {
    let start = out.len();
    out.reserve(bytes.len() + 4);
    let walked = walk(bytes, |event| {
        match event {
            Event::Begin(header, count) => {
                write_header(header, out);
                out.extend(count.into_iter().flat_map(u32::to_le_bytes));
            }
            Event::Run(run) => {
                if run.role != Role::Point {
                    out.extend((run.coords().len() as u32).to_le_bytes());
                }
                run.checked()?.write(out);
            }
            Event::End => {}
        }
        Ok(())
    });
    walked.map(drop).inspect_err(|_| out.truncate(start))
}
