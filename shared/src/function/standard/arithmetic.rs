//! The operators on numbers. None wraps around or overflows to infinity: each fails instead.

use crate::function::{Call, Library, Scale};
use crate::types::numeric::{Numeric, division_by_zero};
use crate::types::{Type, float};
use crate::{Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("Numbers");
    integers(f);
    floats(f);
    f.scalar("+(numeric, numeric) numeric", |a: Numeric, b: Numeric| {
        a.plus(&b)
    })
    .scale(Scale::Greatest);
    f.scalar("-(numeric, numeric) numeric", |a: Numeric, b: Numeric| {
        a.minus(&b)
    })
    .scale(Scale::Greatest);
    f.scalar("*(numeric, numeric) numeric", |a: Numeric, b: Numeric| {
        a.times(&b)
    })
    .scale(Scale::Sum);
    f.scalar("/(numeric, numeric) numeric", |a: Numeric, b: Numeric| {
        a.over(&b)
    });
    for signature in [
        "%(numeric, numeric) numeric",
        "mod(numeric, numeric) numeric",
    ] {
        f.scalar(signature, |a: Numeric, b: Numeric| a.remainder(&b))
            .scale(Scale::Greatest);
    }
    f.scalar("div(numeric, numeric) numeric", |a: Numeric, b: Numeric| {
        a.whole_quotient(&b)
    })
    .scale(Scale::Zero);
    f.scalar("-(numeric) numeric", |a: Numeric| a.negated())
        .scale(Scale::Greatest)
        .total();
    f.scalar("+(numeric) numeric", |a: Numeric| a)
        .scale(Scale::Greatest)
        .total();
    for signature in ["@(numeric) numeric", "abs(numeric) numeric"] {
        f.scalar(signature, |a: Numeric| a.abs())
            .scale(Scale::Greatest)
            .total();
    }
}

/// They compute in 64 bits. A narrower result is checked when it is put into its column.
#[inline]
fn in_range(result: Option<i64>) -> Result<i64> {
    result.ok_or_else(|| SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("bigint out of range"))
}

#[inline]
fn nonzero(divisor: i64) -> Result<i64> {
    if divisor == 0 {
        Err(division_by_zero())
    } else {
        Ok(divisor)
    }
}

fn integers(f: &mut Library) {
    f.scalar("+(T, T) T for int2 int4 int8", |a: i64, b: i64| {
        in_range(a.checked_add(b))
    });
    f.scalar("-(T, T) T for int2 int4 int8", |a: i64, b: i64| {
        in_range(a.checked_sub(b))
    });
    f.scalar("*(T, T) T for int2 int4 int8", |a: i64, b: i64| {
        in_range(a.checked_mul(b))
    });
    f.scalar("/(T, T) T for int2 int4 int8", |a: i64, b: i64| {
        in_range(a.checked_div(nonzero(b)?))
    });
    for signature in [
        "%(T, T) T for int2 int4 int8",
        "mod(T, T) T for int2 int4 int8",
    ] {
        f.scalar(signature, |a: i64, b: i64| {
            nonzero(b).map(|b| a.wrapping_rem(b))
        });
    }
    f.scalar("-(T) T for int2 int4 int8", |a: i64| {
        in_range(a.checked_neg())
    });
    f.scalar("+(T) T for int2 int4 int8", |a: i64| a).total();
    for signature in ["@(T) T for int2 int4 int8", "abs(T) T for int2 int4 int8"] {
        f.scalar(signature, |a: i64| in_range(a.checked_abs()));
    }
    f.scalar("&(T, T) T for int2 int4 int8", |a: i64, b: i64| a & b)
        .total();
    f.scalar("|(T, T) T for int2 int4 int8", |a: i64, b: i64| a | b)
        .total();
    f.scalar("#(T, T) T for int2 int4 int8", |a: i64, b: i64| a ^ b)
        .total();
    f.scalar("~(T) T for int2 int4 int8", |a: i64| !a).total();
    f.scalar(
        "<<(T, int4) T for int2 int4 int8",
        |call: &Call, a: i64, by: i64| match call.returns {
            Type::Int2 => ((a as i32).wrapping_shl(by as u32) as i16).into(),
            Type::Int4 => (a as i32).wrapping_shl(by as u32).into(),
            _ => a.wrapping_shl(by as u32),
        },
    )
    .total();
    f.scalar(
        ">>(T, int4) T for int2 int4 int8",
        |call: &Call, a: i64, by: i64| a >> (by & if call.returns == Type::Int8 { 63 } else { 31 }),
    )
    .total();
}

#[inline]
pub(super) fn add(a: f64, b: f64) -> Result<f64> {
    float::checked(a + b, a.is_infinite() || b.is_infinite(), true)
}

#[inline]
pub(super) fn multiply(a: f64, b: f64) -> Result<f64> {
    float::checked(
        a * b,
        a.is_infinite() || b.is_infinite(),
        a == 0.0 || b == 0.0,
    )
}

#[inline]
pub(super) fn divide(a: f64, b: f64) -> Result<f64> {
    match b == 0.0 && !a.is_nan() {
        true => Err(division_by_zero()),
        false => float::checked(a / b, a.is_infinite(), a == 0.0 || b.is_infinite()),
    }
}

/// A `real` that is computed in 64 bits and then rounded is the same as one computed in 32. Beside
/// any other type, a `real` becomes `double precision`.
fn floats(f: &mut Library) {
    for signature in [
        "+(T, T) T for float4 float8",
        "+(float4, float8) float8",
        "+(float8, float4) float8",
    ] {
        f.scalar(signature, add);
    }
    for signature in [
        "-(T, T) T for float4 float8",
        "-(float4, float8) float8",
        "-(float8, float4) float8",
    ] {
        f.scalar(signature, |a: f64, b: f64| add(a, -b));
    }
    for signature in [
        "*(T, T) T for float4 float8",
        "*(float4, float8) float8",
        "*(float8, float4) float8",
    ] {
        f.scalar(signature, multiply);
    }
    for signature in [
        "/(T, T) T for float4 float8",
        "/(float4, float8) float8",
        "/(float8, float4) float8",
    ] {
        f.scalar(signature, divide);
    }
    f.scalar("-(T) T for float4 float8", |a: f64| -a).total();
    f.scalar("+(T) T for float4 float8", |a: f64| a).total();
    for signature in ["@(T) T for float4 float8", "abs(T) T for float4 float8"] {
        f.scalar(signature, f64::abs).total();
    }
}
