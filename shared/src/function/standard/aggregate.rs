//! The general aggregates and the window functions.

use std::cmp::Ordering;

use itertools::Itertools;

use super::general::extreme;
use super::text::join;
use crate::function::{Body, Call, Library, Scale};
use crate::types::numeric::Numeric;
use crate::types::time::Interval;
use crate::types::{Datum, order};
use crate::{Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("Aggregates");
    f.aggregate("count(x any) int8", "native.count(x)");
    f.aggregate("sum(x T) int8 for int2 int4", "native.sum(x)");
    f.aggregate("sum(x T) numeric for int8 numeric", "native.sum(x)")
        .scale(Scale::Greatest);
    f.aggregate("sum(x T) T for float4 float8 interval", "native.sum(x)");
    f.aggregate(
        "avg(x T) numeric for int2 int4 int8 numeric",
        "sum(x)::numeric / count(x)",
    );
    f.aggregate(
        "avg(x T) float8 for float4 float8",
        "sum(x::float8) / count(x)",
    );
    f.aggregate("avg(x interval) interval", "sum(x) / count(x)");
    f.aggregate("min(x anyelement) anyelement", "native.min(x)")
        .scale(Scale::Greatest);
    f.aggregate("max(x anyelement) anyelement", "native.max(x)")
        .scale(Scale::Greatest);
    f.aggregate("bool_and|every(x bool) bool", "native.min(x)");
    f.aggregate("bool_or(x bool) bool", "native.max(x)");
    f.aggregate("bit_and(x T) T for int2 int4 int8", "fold.and_of(x)");
    f.aggregate("bit_or(x T) T for int2 int4 int8", "fold.or_of(x)");
    f.aggregate("bit_xor(x T) T for int2 int4 int8", "fold.xor_of(x)");
    f.aggregate("array_agg(x anyelement) anyarray", "native.array_agg(x)")
        .scale(Scale::Greatest);
    f.aggregate(
        "string_agg(x text, delimiter text) text",
        "joined(native.array_agg(row(delimiter, x)))",
    );
    f.aggregate(
        "mode(x anyelement) anyelement",
        "commonest(native.array_agg(x))",
    )
    .ordered_set()
    .scale(Scale::Greatest);
    f.aggregate(
        "percentile_disc(fraction float8, x anyelement) anyelement",
        "ranked(native.array_agg(x), fraction)",
    )
    .ordered_set()
    .scale(Scale::Greatest);
    f.aggregate(
        "percentile_disc(fraction float8[], x anyelement) anyarray",
        "ranked(native.array_agg(x), fraction)",
    )
    .ordered_set();
    f.aggregate(
        "percentile_cont(fraction float8, x T) T for float8 interval",
        "interpolated(native.array_agg(x), fraction)",
    )
    .ordered_set();
    f.aggregate(
        "percentile_cont(fraction float8[], x T) T[] for float8 interval",
        "interpolated(native.array_agg(x), fraction)",
    )
    .ordered_set();
    folds(f);

    f.section("Window functions");
    for signature in [
        "row_number|rank|dense_rank() int8",
        "percent_rank|cume_dist() float8",
        "ntile(int4) int4",
        "lag|lead(anyelement, int4 = 1, anyelement = null) anyelement",
        "first_value|last_value(anyelement) anyelement",
        "nth_value(anyelement, int4) anyelement",
    ] {
        f.add(signature, Body::Window).scale(Scale::Greatest);
    }
}

/// What the definitions above are made of.
fn folds(f: &mut Library) {
    f.defaults.is_internal = true;
    f.scalar("sum_of(numeric[]) numeric", |values: Vec<&str>| {
        Numeric::sum(values.into_iter())
    });
    f.scalar("sum_of(float8[]) float8", |values: Vec<Datum>| {
        values
            .iter()
            .filter_map(Datum::float)
            .try_fold(-0.0, super::arithmetic::add)
    });
    f.scalar("sum_of(interval[]) interval", |values: Vec<Datum>| {
        values.iter().try_fold(Interval::default(), |sum, next| {
            if let Datum::Interval(next) = next {
                sum.plus(*next, 1)
            } else {
                Ok(sum)
            }
        })
    });
    // Of equal values, PostgreSQL keeps the last.
    f.scalar(
        "min_of(anyarray) anyelement",
        |call: &Call, values: Vec<Datum>| {
            extreme(
                values.into_iter().rev().collect(),
                &call.returns,
                Ordering::Less,
            )
        },
    )
    .idempotent();
    f.scalar(
        "max_of(anyarray) anyelement",
        |call: &Call, values: Vec<Datum>| {
            extreme(
                values.into_iter().rev().collect(),
                &call.returns,
                Ordering::Greater,
            )
        },
    )
    .idempotent();
    f.scalar("and_of(T[]) T for int2 int4 int8", |values: Vec<Datum>| {
        values.iter().filter_map(Datum::int).reduce(|a, b| a & b)
    })
    .idempotent();
    f.scalar("or_of(T[]) T for int2 int4 int8", |values: Vec<Datum>| {
        values.iter().filter_map(Datum::int).reduce(|a, b| a | b)
    })
    .idempotent();
    f.scalar("xor_of(T[]) T for int2 int4 int8", |values: Vec<Datum>| {
        values.iter().filter_map(Datum::int).reduce(|a, b| a ^ b)
    });
    f.scalar("joined(anyarray) text", |rows: Vec<Datum>| {
        let pairs = rows.iter().filter_map(|row| {
            Some([
                row.list()?.first()?.text().unwrap_or_default(),
                row.list()?.get(1)?.text()?,
            ])
        });
        let parts = pairs.flatten().skip(1).collect_vec();
        (!parts.is_empty()).then(|| join(parts, "")).transpose()
    });
    f.scalar(
        "commonest(anyarray) anyelement",
        |call: &Call, values: Vec<Datum>| {
            let values = present(values);
            let runs = values
                .chunk_by(|a, b| order::compare(a, b, &call.returns).is_ok_and(Ordering::is_eq));
            runs.rev()
                .max_by_key(|run| run.len())
                .and_then(|run| run.first().cloned())
        },
    );
    for signature in [
        "ranked(anyarray, float8) anyelement",
        "ranked(anyarray, float8[]) anyarray",
    ] {
        f.scalar(signature, |values: Vec<Datum>, fraction: Datum| {
            percentiles(values, fraction, &|values, fraction| {
                Ok(values[((fraction * values.len() as f64).ceil() as usize).max(1) - 1].clone())
            })
        });
    }
    for signature in [
        "interpolated(T[], float8) T for float8 interval",
        "interpolated(T[], float8[]) T[] for float8 interval",
    ] {
        f.scalar(signature, |values: Vec<Datum>, fraction: Datum| {
            percentiles(values, fraction, &interpolate)
        });
    }
    f.defaults.is_internal = false;
}

fn present(values: Vec<Datum>) -> Vec<Datum> {
    values
        .into_iter()
        .filter(|value| !value.is_null())
        .collect()
}

/// Of one fraction, or of each in an array. `pick` gets values, and a fraction from 0 to 1.
fn percentiles(
    values: Vec<Datum>,
    fractions: Datum,
    pick: &dyn Fn(&[Datum], f64) -> Result<Datum>,
) -> Result<Datum> {
    let values = present(values);
    let one = |fraction: &Datum| match fraction.float() {
        Some(fraction @ 0.0..=1.0) => pick(&values, fraction),
        Some(fraction) => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!(
            "percentile value {fraction} is not between 0 and 1"
        ))),
        None => Ok(Datum::Null),
    };
    match fractions {
        _ if values.is_empty() => Ok(Datum::Null),
        Datum::List(fractions) => fractions.iter().map(one).collect(),
        fraction => one(&fraction),
    }
}

fn interpolate(values: &[Datum], fraction: f64) -> Result<Datum> {
    let position = fraction * (values.len() - 1) as f64;
    Ok(
        match (
            &values[position.floor() as usize],
            &values[position.ceil() as usize],
            position.fract(),
        ) {
            (low, _, 0.0) => low.clone(),
            (Datum::Float(low), Datum::Float(high), share) => (low + share * (high - low)).into(),
            (Datum::Interval(low), Datum::Interval(high), share) => low
                .plus(high.plus(*low, -1)?.scaled(|field| field * share)?, 1)?
                .into(),
            _ => Datum::Null,
        },
    )
}
