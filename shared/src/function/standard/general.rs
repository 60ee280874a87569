//! Casts, type modifiers, and the functions that take values of any type.

use std::cmp::Ordering;

use crate::Result;
use crate::function::adapter::{Any, Rest};
use crate::function::{Call, Library, Scale};
use crate::types::numeric::Numeric;
use crate::types::time::{DAY, DAYS_TO_2000, Interval, Time, Timestamp, round_micros};
use crate::types::{Datum, Type, cast, order};

pub(super) fn define(f: &mut Library) {
    f.section("Any type");
    f.scalar("cast(any) any", |call: &Call, value: Any| {
        cast::convert(value.0, &call.arguments[0], &call.returns, &call.zone)
    })
    .internal();
    f.scalar("sort_key(any) bytea", |call: &Call, value: Any| {
        order::key(&value.0, &call.arguments[0])
    })
    .internal()
    .total();
    f.scalar(
        "greatest(anyelement, variadic anyelement) anyelement",
        |call: &Call, values: Rest| extreme(values.0, &call.returns, Ordering::Greater),
    )
    .scale(Scale::Greatest)
    .total();
    f.scalar(
        "least(anyelement, variadic anyelement) anyelement",
        |call: &Call, values: Rest| extreme(values.0, &call.returns, Ordering::Less),
    )
    .scale(Scale::Greatest)
    .total();
    f.scalar(
        "null_if(anyelement, anyelement) anyelement",
        |call: &Call, value: Any, other: Datum| {
            order::compare(&value.0, &other, &call.returns)
                .map(|order| order.is_ne().then_some(value.0))
        },
    )
    .scale(Scale::Greatest)
    .internal()
    .total();
    f.scalar("canonical(T) T for float4 float8", |value: f64| {
        if value.is_nan() {
            f64::NAN
        } else {
            value + 0.0
        }
    })
    .internal()
    .total();
    // The fields of two rows by turns. The first two that are not equal decide, and give NULL if one is.
    f.scalar(
        "row_order(variadic any) int4",
        |call: &Call, fields: Rest| {
            for ([a, b], of) in fields
                .0
                .as_chunks()
                .0
                .iter()
                .zip(call.arguments.iter().step_by(2))
            {
                match (!a.is_null() && !b.is_null())
                    .then(|| order::compare(a, b, of))
                    .transpose()?
                {
                    Some(Ordering::Equal) => {}
                    decided => return Ok(decided.map(|order| order as i32)),
                }
            }
            Ok(Some(0))
        },
    )
    .internal()
    .total();
    f.scalar("num_nulls(variadic any) int4", |values: Rest| {
        values.0.iter().filter(|value| value.is_null()).count()
    });
    f.scalar("num_nonnulls(variadic any) int4", |values: Rest| {
        values.0.iter().filter(|value| !value.is_null()).count()
    });
    f.scalar("gen_random_uuid() uuid", || {
        uuid::Uuid::new_v4().to_string()
    })
    .volatile();

    // The binder gives these two their types, since no signature can.
    f.scalar("row(variadic any) record", |fields: Rest| fields.0)
        .internal()
        .total();
    f.scalar("field(record, int4) any", |fields: Vec<Datum>, at: i64| {
        fields.into_iter().nth(at as usize)
    })
    .internal()
    .total();

    f.scalar(
        "numeric(numeric, int4, int4) numeric",
        |number: Numeric, precision: i64, scale: i64| number.fit(precision, scale),
    )
    .scale(Scale::Argument)
    .internal();
    f.scalar(
        "within_length(text, int4) text",
        |text: &str, length: i64| match text.trim_end_matches(' ').chars().count() as i64 <= length
        {
            true => Ok(text.to_owned()),
            false => Err(crate::SqlState::STRING_DATA_RIGHT_TRUNCATION.error(format!(
                "value too long for a column of {length} characters"
            ))),
        },
    )
    .internal()
    .doc("The text, unless it is too long to store.");
    f.scalar(
        "varchar(varchar, int4) varchar",
        |text: &str, length: i64| text.chars().take(length as usize).collect::<String>(),
    )
    .internal()
    .total();
    f.scalar("bpchar(bpchar, int4) bpchar", |text: &str, length: i64| {
        super::must_fit(length as usize, 1)?;
        Ok(text
            .chars()
            .chain(std::iter::repeat(' '))
            .take(length as usize)
            .collect::<String>())
    })
    .internal()
    .total();
    f.scalar(
        "round_seconds(time, int4) time",
        |time: Time, decimals: i64| Time(round_micros(time.0.into(), decimals) as i64),
    )
    .internal();
    f.scalar(
        "round_seconds(interval, int4) interval",
        |interval: Interval, decimals: i64| {
            Interval::new(
                interval.months,
                interval.days,
                round_micros(interval.micros.into(), decimals),
            )
        },
    )
    .internal();
    f.scalar(
        "round_seconds(T, int4) T for timestamp timestamptz",
        |instant: Timestamp, decimals: i64| {
            // A half goes away from where PostgreSQL starts counting.
            let micros = i128::from(instant.0) - i128::from(i64::from(DAYS_TO_2000) * DAY);
            instant.plus_micros(round_micros(micros, decimals) - micros)
        },
    )
    .internal();
}

/// The first of the greatest or the least values. NULLs are passed over.
pub(super) fn extreme(values: Vec<Datum>, of: &Type, better: Ordering) -> Result<Datum> {
    values
        .into_iter()
        .filter(|value| !value.is_null())
        .try_fold(Datum::Null, |best, value| {
            Ok(
                if best.is_null() || order::compare(&value, &best, of)? == better {
                    value
                } else {
                    best
                },
            )
        })
}
