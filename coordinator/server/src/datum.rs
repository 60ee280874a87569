//! Between Arrow's columns and the typed values of `coordinator.proto`.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{
    DECIMAL128_MAX_PRECISION, DataType, Date32Type, Field, Float64Type, Int64Type, TimeUnit,
    TimestampMicrosecondType,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::ScalarValue;
use geofed_shared::geometry::{Space, Srid};
use geofed_shared::protocol::v1::datum::Kind;
use geofed_shared::protocol::v1::{Datum, DatumKind, ResultRow, ResultRows};
use geofed_shared::types::convert;
use geofed_shared::{Error, Result};
use geofed_sql::Parameter;

use super::column::{self, Shapes};

pub(super) fn rows(batch: &RecordBatch) -> Result<ResultRows> {
    let empty = || ResultRow {
        values: Vec::with_capacity(batch.num_columns()),
    };
    let mut rows: Vec<_> = std::iter::repeat_with(empty)
        .take(batch.num_rows())
        .collect();
    for (field, array) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let values = values(field, array)
            .map_err(|error| error.context(format_args!("column {}", field.name())))?;
        for (row, kind) in rows.iter_mut().zip(values) {
            row.values.push(Datum { kind });
        }
    }
    Ok(ResultRows { rows })
}

fn values(field: &Field, array: &ArrayRef) -> Result<Vec<Option<Kind>>> {
    fn each<T>(
        values: impl IntoIterator<Item = Option<T>>,
        kind: impl Fn(T) -> Kind,
    ) -> Vec<Option<Kind>> {
        values.into_iter().map(|value| value.map(&kind)).collect()
    }
    let cast = |to: DataType| convert(array, &to);
    let binary = |kind: fn(Vec<u8>) -> Kind| -> Result<_> {
        Ok(each(cast(DataType::Binary)?.as_binary::<i32>(), |bytes| {
            kind(bytes.to_vec())
        }))
    };
    let instants = |zone: Option<&str>, kind: fn(i64) -> Kind| -> Result<_> {
        let instants = cast(DataType::Timestamp(
            TimeUnit::Microsecond,
            zone.map(Into::into),
        ))?;
        Ok(each(
            instants.as_primitive::<TimestampMicrosecondType>(),
            kind,
        ))
    };
    let printed = |kind: fn(String) -> Kind| -> Result<_> {
        let formatter = ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL"))?;
        let nulls = array.logical_nulls();
        let value = |row| match nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            true => Ok(None),
            false => Ok(Some(kind(formatter.value(row).try_to_string()?))),
        };
        (0..array.len()).map(value).collect()
    };
    match column::describe(field).kind() {
        DatumKind::Boolean => Ok(each(cast(DataType::Boolean)?.as_boolean(), Kind::Boolean)),
        DatumKind::Integer => Ok(each(
            cast(DataType::Int64)?.as_primitive::<Int64Type>(),
            Kind::Integer,
        )),
        DatumKind::Real => Ok(each(
            cast(DataType::Float64)?.as_primitive::<Float64Type>(),
            Kind::Real,
        )),
        DatumKind::Date => Ok(each(
            cast(DataType::Date32)?.as_primitive::<Date32Type>(),
            Kind::Date,
        )),
        DatumKind::Timestamp => instants(None, Kind::Timestamp),
        DatumKind::TimestampUtc => instants(Some("UTC"), Kind::TimestampUtc),
        DatumKind::Binary => binary(Kind::Binary),
        DatumKind::Geometry => binary(Kind::Geometry),
        DatumKind::Geography => binary(Kind::Geography),
        DatumKind::Decimal => printed(Kind::Decimal),
        DatumKind::Text | DatumKind::Unspecified => printed(Kind::Text),
    }
}

pub(super) fn parameters(data: Vec<Datum>) -> Result<Vec<Parameter>> {
    let numbered = (1..).zip(data);
    numbered
        .map(|(n, datum)| {
            parameter(datum)
                .and_then(|value| Parameter::from_arrow(&value))
                .map_err(|error| error.context(format_args!("parameter ${n}")))
        })
        .collect()
}

fn parameter(datum: Datum) -> Result<ScalarValue> {
    let shape = |wkb: Vec<u8>, space| {
        let srid = Srid::UNKNOWN;
        Shapes { space, srid }.ewkb(&wkb).map(Some)
    };
    Ok(match datum.kind {
        None => ScalarValue::Null,
        Some(Kind::Boolean(value)) => value.into(),
        Some(Kind::Integer(value)) => value.into(),
        Some(Kind::Real(value)) => value.into(),
        Some(Kind::Decimal(digits)) => decimal(&digits)?,
        Some(Kind::Text(text)) => ScalarValue::Utf8(Some(text)),
        Some(Kind::Binary(bytes)) => ScalarValue::Binary(Some(bytes)),
        Some(Kind::Date(days)) => ScalarValue::Date32(Some(days)),
        Some(Kind::Timestamp(micros)) => ScalarValue::TimestampMicrosecond(Some(micros), None),
        Some(Kind::TimestampUtc(micros)) => {
            ScalarValue::TimestampMicrosecond(Some(micros), Some("UTC".into()))
        }
        Some(Kind::Geometry(wkb)) => ScalarValue::LargeBinary(shape(wkb, Space::Plane)?),
        Some(Kind::Geography(wkb)) => ScalarValue::BinaryView(shape(wkb, Space::Sphere)?),
    })
}

fn decimal(text: &str) -> Result<ScalarValue> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let value = format!("{whole}{fraction}")
        .parse::<i128>()
        .ok()
        .filter(|_| !fraction.starts_with(['+', '-']));
    let scale = u8::try_from(fraction.len())
        .ok()
        .filter(|scale| *scale <= DECIMAL128_MAX_PRECISION);
    let digits = value.map(|value| {
        value
            .unsigned_abs()
            .checked_ilog10()
            .map_or(1, |log| log as u8 + 1)
    });
    match (value, digits, scale) {
        (Some(value), Some(digits @ ..=DECIMAL128_MAX_PRECISION), Some(scale)) => Ok(
            ScalarValue::Decimal128(Some(value), digits.max(scale), scale as i8),
        ),
        _ => Err(Error::invalid(
            "a decimal is written as in -12.50, with at most 38 digits",
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_decimal_keeps_its_digits() {
        assert_eq!(
            decimal("-12.50"),
            Ok(ScalarValue::Decimal128(Some(-1250), 4, 2))
        );
        assert_eq!(decimal("0.001"), Ok(ScalarValue::Decimal128(Some(1), 3, 3)));
        for text in ["", "1e3", "1.2.3", ".-5", &format!("1{}", "0".repeat(38))] {
            assert!(decimal(text).is_err(), "{text}");
        }
    }
}
