//! One feature's properties and geometry. The crate's own reader trusts the counts in a feature, and
//! panics where they are damaged.

use std::ops::Range;

use flatgeobuf::{ColumnType, Feature, Geometry, GeometryType, size_prefixed_root_as_feature};
use geofed_shared::geometry::tree::Axes;
use geofed_shared::{Error, Result};

use crate::source::database::Cell;

fn damaged() -> Error {
    Error::bad_data("it is damaged")
}

pub(super) fn parse(bytes: &[u8]) -> Result<Feature<'_>> {
    size_prefixed_root_as_feature(bytes).map_err(|_| damaged())
}

/// A cell for each column. The feature lists the number and the value of each that is not NULL.
pub(super) fn properties<'a>(
    feature: &Feature<'a>,
    columns: &[ColumnType],
) -> Result<Vec<Cell<'a>>> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N]> {
        rest.split_off(..N)
            .and_then(|bytes| bytes.try_into().ok())
            .ok_or_else(damaged)
    }
    let mut cells = Vec::with_capacity(columns.len() + 1);
    cells.resize(columns.len(), Cell::Null);
    let rest = &mut feature.properties().map_or(&[][..], |all| all.bytes());
    // Some writers pad the list with a byte.
    while rest.len() > 1 {
        let at = usize::from(u16::from_le_bytes(take(rest)?));
        cells[at] = match *columns.get(at).ok_or_else(damaged)? {
            ColumnType::Byte => Cell::Int(i8::from_le_bytes(take(rest)?).into()),
            ColumnType::UByte | ColumnType::Bool => {
                Cell::Int(u8::from_le_bytes(take(rest)?).into())
            }
            ColumnType::Short => Cell::Int(i16::from_le_bytes(take(rest)?).into()),
            ColumnType::UShort => Cell::Int(u16::from_le_bytes(take(rest)?).into()),
            ColumnType::Int => Cell::Int(i32::from_le_bytes(take(rest)?).into()),
            ColumnType::UInt => Cell::Int(u32::from_le_bytes(take(rest)?).into()),
            ColumnType::Long => Cell::Int(i64::from_le_bytes(take(rest)?).into()),
            ColumnType::ULong => Cell::Int(u64::from_le_bytes(take(rest)?).into()),
            ColumnType::Float => Cell::Float(f32::from_le_bytes(take(rest)?).into()),
            ColumnType::Double => Cell::Float(f64::from_le_bytes(take(rest)?)),
            other => {
                let length = u32::from_le_bytes(take(rest)?) as usize;
                let bytes = rest.split_off(..length).ok_or_else(damaged)?;
                if other == ColumnType::Binary {
                    Cell::Bytes(bytes)
                } else {
                    Cell::Text(bytes)
                }
            }
        };
    }
    Ok(cells)
}

/// Appends ISO WKB, whose types have the same numbers. `declared` is the type that its place gives it, if any.
pub(super) fn write_wkb(
    geometry: &Geometry,
    declared: GeometryType,
    axes: Axes,
    out: &mut Vec<u8>,
) -> Result<()> {
    let own = if declared == GeometryType::Unknown {
        geometry.type_()
    } else {
        declared
    };
    let xy = geometry.xy().map_or(&[][..], |xy| xy.bytes());
    let (z, m) = (
        geometry.z().map(|z| z.bytes()),
        geometry.m().map(|m| m.bytes()),
    );
    let all = 0..xy.len() / 16;
    let word = |number: usize, out: &mut Vec<u8>| out.extend((number as u32).to_le_bytes());
    let header = |own: GeometryType, out: &mut Vec<u8>| {
        out.push(1);
        word(
            usize::from(own.0) + 1000 * usize::from(axes.z) + 2000 * usize::from(axes.m),
            out,
        );
    };
    let vertex = |at: usize, out: &mut Vec<u8>| {
        out.extend_from_slice(xy.get(16 * at..16 * at + 16).ok_or_else(damaged)?);
        for (_, ordinates) in [(axes.z, z), (axes.m, m)]
            .into_iter()
            .filter(|(is_there, _)| *is_there)
        {
            out.extend_from_slice(
                ordinates
                    .and_then(|all| all.get(8 * at..8 * at + 8))
                    .ok_or_else(damaged)?,
            );
        }
        Result::<()>::Ok(())
    };
    let run = |mut vertices: Range<usize>, out: &mut Vec<u8>| {
        word(vertices.len(), out);
        vertices.try_for_each(|at| vertex(at, out))
    };
    // A single line or ring has no list of ends.
    let runs = || {
        let mut ends: Vec<_> = geometry
            .ends()
            .into_iter()
            .flatten()
            .map(|end| end as usize)
            .collect();
        ends.extend((ends.is_empty() && !all.is_empty()).then_some(all.end));
        let starts = [0].into_iter().chain(ends.clone());
        let runs: Vec<_> = starts.zip(ends).map(|(start, end)| start..end).collect();
        runs.iter()
            .all(|run| run.start <= run.end)
            .then_some(runs)
            .ok_or_else(damaged)
    };
    if own == GeometryType::Unknown
        && all.is_empty()
        && geometry.parts().is_none()
        && out.is_empty()
    {
        return Ok(());
    }
    header(own, out);
    match own {
        GeometryType::Point if all.is_empty() => {
            out.extend(f64::NAN.to_le_bytes().repeat(axes.count()))
        }
        GeometryType::Point => vertex(0, out)?,
        GeometryType::LineString | GeometryType::CircularString => run(all.clone(), out)?,
        GeometryType::MultiPoint => {
            word(all.len(), out);
            for at in all.clone() {
                header(GeometryType::Point, out);
                vertex(at, out)?;
            }
        }
        GeometryType::Polygon | GeometryType::MultiLineString => {
            let runs = runs()?;
            word(runs.len(), out);
            for vertices in runs {
                if own == GeometryType::MultiLineString {
                    header(GeometryType::LineString, out);
                }
                run(vertices, out)?;
            }
        }
        _ => {
            let member = if own == GeometryType::MultiPolygon {
                GeometryType::Polygon
            } else {
                GeometryType::Unknown
            };
            word(geometry.parts().map_or(0, |parts| parts.len()), out);
            for part in geometry.parts().into_iter().flatten() {
                write_wkb(&part, member, axes, out)?;
            }
        }
    }
    Ok(())
}
