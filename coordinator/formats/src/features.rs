//! An answer's rows as the features of a GIS format: one shape each, and values of a few plain types.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::datatypes::{DataType, Float64Type, Int64Type, Schema};
use geofed_engine::column::Shapes;
use geofed_shared::geometry::tree::{Axes, Geometry, Kind};
use geofed_shared::geometry::{Bbox, Space, Srid, ewkb};
use geofed_shared::types::convert;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::cell::Cells;
use crate::{Warn, distinct_names};

pub(crate) enum Value<'a> {
    Null,
    Boolean(bool),
    Integer(i64),
    Real(f64),
    /// Dates and times too, as ISO 8601 has them.
    Text(String),
    Bytes(&'a [u8]),
    Shape(&'a [u8]),
}

pub(crate) struct Features {
    pub(crate) names: Vec<String>,
    /// As each column is written. Any that the formats lack is text.
    pub(crate) types: Vec<DataType>,
    /// The first column of shapes. Any other is written as WKT.
    pub(crate) geometry: Option<usize>,
    pub(crate) srid: Srid,
    /// The different types and axes of the shapes so far.
    seen: Vec<(Kind, Axes)>,
}

impl Features {
    pub(crate) fn new(schema: &Schema, format: &str, warn: &Warn) -> Result<Self> {
        let (names, mut types, mut first) =
            (distinct_names(schema, str::to_lowercase), Vec::new(), None);
        for (at, (field, name)) in schema.fields().iter().zip(&names).enumerate() {
            types.push(match (Shapes::of(field)?, field.data_type()) {
                (Some(shapes), _) if first.is_none() => {
                    (first = Some((at, shapes.srid)), DataType::Binary).1
                }
                (Some(_), _) => {
                    warn(&format!(
                        "{format} has one column of shapes, so {name} is written as WKT"
                    ));
                    DataType::Utf8
                }
                (_, DataType::Decimal128(..=18, 0) | DataType::UInt32 | DataType::UInt64) => {
                    DataType::Int64
                }
                (_, DataType::Decimal128(..)) => DataType::Float64,
                (
                    _,
                    own @ (DataType::Boolean
                    | DataType::Binary
                    | DataType::Date32
                    | DataType::Timestamp(..)),
                ) => own.clone(),
                (_, own) if own.is_signed_integer() || own.is_floating() => own.clone(),
                _ => DataType::Utf8,
            });
        }
        Ok(Self {
            names,
            types,
            geometry: first.map(|(at, _)| at),
            srid: first.map(|(_, srid)| srid).unwrap_or_default(),
            seen: Vec::new(),
        })
    }

    /// The type of all the shapes so far, if they have one.
    pub(crate) fn kind(&self) -> Option<Kind> {
        self.seen
            .iter()
            .map(|(kind, _)| *kind)
            .all_equal_value()
            .ok()
    }

    /// Whether the shapes so far have Z, and M, if they agree.
    pub(crate) fn ordinates(&self) -> [Option<bool>; 2] {
        let agreed = |has: fn(&Axes) -> bool| {
            let all = self.seen.iter().map(|(_, axes)| has(axes)).dedup();
            all.at_most_one().ok().map(Option::unwrap_or_default)
        };
        [agreed(|axes| axes.z), agreed(|axes| axes.m)]
    }

    /// Gives the values of each row, and the box of its shape.
    pub(crate) fn each(
        &mut self,
        batch: &RecordBatch,
        mut visit: impl FnMut(Vec<Value>, Bbox) -> Result<()>,
    ) -> Result<()> {
        let numbers = batch
            .columns()
            .iter()
            .zip(&self.types)
            .zip(&self.names)
            .map(|((array, of), name)| match of {
                _ if of.is_integer() => convert(array, &DataType::Int64).map(Some),
                _ if of.is_floating() => {
                    must_fit(array, name)?;
                    convert(array, &DataType::Float64).map(Some)
                }
                _ => Ok(None),
            });
        let (numbers, columns): (Vec<_>, _) = (numbers.try_collect()?, Cells::of(batch)?);
        for row in 0..batch.num_rows() {
            let mut bbox = Bbox::EMPTY;
            let mut values = Vec::with_capacity(columns.len());
            for (at, cells) in columns.iter().enumerate() {
                values.push(match (&self.types[at], &numbers[at]) {
                    _ if cells.is_null(row) => Value::Null,
                    _ if self.geometry == Some(at) => {
                        let (wkb, shape) = (cells.wkb(row)?, Geometry::read(cells.wkb(row)?)?);
                        let own = (shape.root.kind(), shape.axes);
                        self.seen.extend((!self.seen.contains(&own)).then_some(own));
                        bbox = ewkb::bbox(wkb, Space::Plane)?;
                        Value::Shape(wkb)
                    }
                    (of, Some(all)) if of.is_integer() => {
                        Value::Integer(all.as_primitive::<Int64Type>().value(row))
                    }
                    (_, Some(all)) => Value::Real(all.as_primitive::<Float64Type>().value(row)),
                    (DataType::Boolean, _) => Value::Boolean(cells.array.as_boolean().value(row)),
                    (DataType::Binary, _) => Value::Bytes(cells.wkb(row)?),
                    _ => Value::Text(cells.text(row)?.unwrap_or_default()),
                });
            }
            visit(values, bbox)?;
        }
        Ok(())
    }
}

/// The formats have no exact numbers. A float may round decimals, but must not change a whole number.
fn must_fit(array: &dyn Array, name: &str) -> Result<()> {
    let whole = array
        .as_primitive_opt::<arrow::datatypes::Decimal128Type>()
        .filter(|all| all.scale() == 0);
    match whole
        .into_iter()
        .flatten()
        .flatten()
        .all(|number| number as f64 as i128 == number)
    {
        true => Ok(()),
        false => Err(Error::invalid(format_args!(
            "column {name} has a number with more digits than this format keeps; cast it to bigint or to text"
        ))),
    }
}
