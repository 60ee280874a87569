//! Turns the arrays that Parquet's reader gives into those of a table's columns.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, LargeBinaryBuilder, StringArray};
use arrow::datatypes::{DataType, Field, Float64Type, TimeUnit};
use arrow::json::writer::{EncoderOptions, make_encoder};
use geofed_shared::function::Call;
use geofed_shared::geometry::tree::{Axes, Geometry, Kind, Part, Vertex};
use geofed_shared::geometry::{GEOMETRY, Srid, ewkb};
use geofed_shared::types::time::Zone;
use geofed_shared::types::{Type, convert};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::layout::{Origin, partition};
use crate::source::files::format::FileColumn;
use crate::source::files::object::Object;

/// The type in which a site gives such values, if it has one.
fn plain(stored: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match stored {
        Dictionary(_, values) => plain(values)?,
        UInt64 => Decimal128(20, 0),
        Null | Utf8 | LargeUtf8 | Utf8View => Utf8,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Timestamp(_, zone) => Timestamp(TimeUnit::Microsecond, zone.as_ref().map(|_| "UTC".into())),
        Boolean | Date32 | Date64 => Type::of(stored).data_type(),
        _ if stored.is_numeric() => {
            Some(Type::of(stored).data_type()).filter(DataType::is_numeric)?
        }
        _ => return None,
    })
}

/// Any other value is given as the text of this type.
fn spelt(stored: &DataType) -> Type {
    match stored {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            plain(item.data_type())
                .map_or(Type::Json, |item| Type::of(&item).base().clone().array())
        }
        _ if stored.is_nested() => Type::Json,
        _ => Type::of(stored),
    }
}

pub(super) fn column(field: &Field) -> FileColumn {
    let own = plain(field.data_type());
    let declared =
        Some(spelt(field.data_type())).filter(|of| own.is_none() && !matches!(of, Type::Arrow(_)));
    FileColumn {
        declared: declared.map(Into::into),
        ..FileColumn::value(field.name(), own.unwrap_or(DataType::Utf8))
    }
}

/// `root` gives the array of a field.
pub(super) fn of<'a>(
    origin: &Origin,
    column: &FileColumn,
    root: &dyn Fn(usize) -> &'a ArrayRef,
    file: &Object,
    rows: usize,
) -> Result<ArrayRef> {
    let shapes = |shape: &mut dyn FnMut(usize) -> Result<Option<Vec<u8>>>| {
        let mut shapes = LargeBinaryBuilder::new();
        (0..rows).try_for_each(|row| shape(row).map(|shape| shapes.append_option(shape)))?;
        Ok(Arc::new(shapes.finish()) as ArrayRef)
    };
    match *origin {
        Origin::Field(at) if column.shape.is_some() => convert(root(at), &GEOMETRY),
        Origin::Field(at) if plain(root(at).data_type()).is_some() => {
            convert(root(at), &column.data_type)
        }
        Origin::Field(at) => texts(root(at)),
        Origin::Partition(ref key) => convert(
            &StringArray::from(vec![partition(file, key); rows]),
            &column.data_type,
        ),
        Origin::Wkt(at) => {
            let texts = convert(root(at), &DataType::Utf8)?;
            let mut texts = texts
                .as_string::<i32>()
                .iter()
                .map(|text| text.filter(|text| !text.is_empty()));
            shapes(&mut |_| {
                texts
                    .next()
                    .flatten()
                    .map(|text| ewkb::from_wkt(text, Srid::UNKNOWN))
                    .transpose()
            })
        }
        Origin::Points(x, y) => {
            let (x, y) = (
                convert(root(x), &DataType::Float64)?,
                convert(root(y), &DataType::Float64)?,
            );
            let mut points = x
                .as_primitive::<Float64Type>()
                .iter()
                .zip(y.as_primitive::<Float64Type>());
            shapes(&mut |_| {
                Ok(points.next().and_then(|(x, y)| x.zip(y)).map(|(x, y)| {
                    let mut point = Vec::new();
                    ewkb::write_point(x, y, Srid::UNKNOWN, &mut point);
                    point
                }))
            })
        }
        Origin::GeoArrow(at, kind) => shapes(&mut |row| {
            let (array, mut axes) = (root(at), Axes::XY);
            let malformed =
                || Error::bad_data("its coordinates are not laid out as its encoding says");
            let root = array
                .is_valid(row)
                .then(|| part(array, row, kind, &mut axes).ok_or_else(malformed));
            Ok(root.transpose()?.map(|root| {
                Geometry {
                    root,
                    axes,
                    srid: Srid::UNKNOWN,
                }
                .to_ewkb()
            }))
        }),
    }
}

fn texts(array: &ArrayRef) -> Result<ArrayRef> {
    match spelt(array.data_type()) {
        Type::Json => {
            let field = Arc::new(Field::new("", array.data_type().clone(), true));
            let options = EncoderOptions::default().with_explicit_nulls(true);
            let mut encoder = make_encoder(&field, array, &options)?;
            let text = |row: usize| {
                let mut json = Vec::new();
                array
                    .is_valid(row)
                    .then(|| encoder.encode(row, &mut json))?;
                String::from_utf8(json).ok()
            };
            Ok(Arc::new(
                (0..array.len()).map(text).collect::<StringArray>(),
            ))
        }
        of @ Type::Array(_) => {
            let lists = convert(array, &of.data_type())?;
            Call::cast(&of, &Type::Text, Zone::utc())?.evaluate(&[lists], array.len())
        }
        _ => convert(array, &DataType::Utf8),
    }
}

fn items(lists: &ArrayRef, row: usize) -> Option<ArrayRef> {
    let short = lists.as_list_opt::<i32>().map(|lists| lists.value(row));
    short.or_else(|| Some(lists.as_list_opt::<i64>()?.value(row)))
}

fn part(array: &ArrayRef, row: usize, kind: Kind, axes: &mut Axes) -> Option<Part> {
    if kind == Kind::Point {
        let point = vertices(&array.slice(row, 1), axes)?.pop();
        return Some(Part::Point(point.filter(|point| !point.xy.x.is_nan())));
    }
    let inner = items(array, row)?;
    let each = 0..inner.len();
    Some(match kind {
        Kind::Line => Part::Line(vertices(&inner, axes)?),
        Kind::Polygon => Part::Polygon(
            each.map(|ring| vertices(&items(&inner, ring)?, axes))
                .collect::<Option<_>>()?,
        ),
        _ => Part::Many(
            kind,
            each.map(|at| part(&inner, at, kind.member()?, axes))
                .collect::<Option<_>>()?,
        ),
    })
}

fn vertices(points: &ArrayRef, axes: &mut Axes) -> Option<Vec<Vertex>> {
    let points = points.as_struct_opt()?;
    let ordinates = ["x", "y", "z", "m"].map(|name| {
        points
            .column_by_name(name)?
            .as_primitive_opt::<Float64Type>()
    });
    let [Some(_), Some(_), z, m] = ordinates else {
        return None;
    };
    *axes = Axes {
        z: z.is_some(),
        m: m.is_some(),
    };
    let vertex =
        |at| Vertex::from_ordinates(ordinates.iter().flatten().map(|own| own.value(at)), *axes);
    Some((0..points.len()).map(vertex).collect_vec())
}
