//! Rounding, powers, logarithms and angles.

use std::f64::consts::PI;

use super::arithmetic::{divide, multiply};
use itertools::Itertools;

use crate::function::adapter::Any;
use crate::function::{Call, Library, Scale};
use crate::types::numeric::math::{check_logarithm, check_power, negative_root};
use crate::types::numeric::{Numeric, Rounding};
use crate::types::{Datum, Type, float, order};
use crate::{Result, SqlState};

const DEGREE: f64 = PI / 180.0;

// The standard library has formulas of its own for these, whose last digits are not PostgreSQL's.
#[expect(unsafe_code, reason = "they take and give plain numbers")]
unsafe extern "C" {
    safe fn asinh(x: f64) -> f64;
    safe fn acosh(x: f64) -> f64;
    safe fn atanh(x: f64) -> f64;
}

pub(super) fn define(f: &mut Library) {
    rounding(f);
    powers(f);
    angles(f);
    f.scalar("pi() float8", || PI);
    f.scalar("random() float8", fastrand::f64)
        .volatile()
        .total();
    f.scalar("gcd(T, T) T for int4 int8", |a: i64, b: i64| {
        gcd(a.into(), b.into())?.to_integer(&Type::Int8)
    });
    f.scalar("lcm(T, T) T for int4 int8", |a: i64, b: i64| {
        lcm(a.into(), b.into())?.to_integer(&Type::Int8)
    });
    f.scalar("gcd(numeric, numeric) numeric", gcd)
        .scale(Scale::Greatest);
    f.scalar("lcm(numeric, numeric) numeric", lcm)
        .scale(Scale::Greatest);
    f.scalar("factorial(int8) numeric", |n: i64| match n {
        ..0 => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE
            .error("factorial of a negative number is undefined")),
        // Its factorial has more digits than a `numeric` holds.
        32_178.. => {
            Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value overflows numeric format"))
        }
        _ => (1..=n.max(1))
            .map(|factor| Ok(Numeric::from(factor)))
            .tree_reduce(|a: Result<Numeric>, b| a?.times(&b?))
            .unwrap_or(Ok(1.into())),
    })
    .scale(Scale::Zero);
    f.scalar(
        "width_bucket(float8, float8, float8, int4) int4",
        |x: f64, low: f64, high: f64, count: i64| {
            check_buckets([x, low, high], low == high, count)?;
            let bucket = count as f64 * (x - low) / (high - low) + 1.0;
            Ok(outer_bucket(&x, &low, &high, count).unwrap_or(bucket as i64))
        },
    );
    f.scalar(
        "width_bucket(numeric, numeric, numeric, int4) int4",
        |x: Numeric, low: Numeric, high: Numeric, count: i64| {
            check_buckets([&x, &low, &high].map(Numeric::class), low == high, count)?;
            let within = || {
                x.minus(&low)?
                    .times(&count.into())?
                    .over(&high.minus(&low)?)?
                    .round(0, Rounding::Down)?
                    .to_integer(&Type::Int4)
            };
            outer_bucket(&x, &low, &high, count).map_or_else(|| Ok(within()? + 1), Ok)
        },
    );
    f.scalar(
        "width_bucket(anyelement, anyarray) int4",
        |call: &Call, x: Any, bounds: Vec<Datum>| {
            if bounds.iter().any(Datum::is_null) {
                return Err(SqlState::NULL_VALUE_NOT_ALLOWED
                    .error("thresholds array must not contain NULLs"));
            }
            let (mut low, mut high) = (0, bounds.len());
            while low < high {
                let middle = low.midpoint(high);
                match order::compare(&x.0, &bounds[middle], &call.arguments[0])?.is_lt() {
                    true => high = middle,
                    false => low = middle + 1,
                }
            }
            Ok(low)
        },
    );
}

fn rounding(f: &mut Library) {
    f.scalar("round(float8) float8", f64::round_ties_even)
        .total();
    f.scalar("trunc(float8) float8", f64::trunc).total();
    f.scalar("ceil|ceiling(float8) float8", f64::ceil).total();
    f.scalar("floor(float8) float8", f64::floor).total();
    f.scalar("sign(float8) float8", |x: f64| {
        f64::from(i8::from(x > 0.0) - i8::from(x < 0.0))
    })
    .total();
    f.scalar(
        "round(numeric, int4 = 0) numeric",
        |x: Numeric, scale: i64| x.round(scale, Rounding::HalfAwayFromZero),
    )
    .scale(Scale::Argument);
    f.scalar(
        "trunc(numeric, int4 = 0) numeric",
        |x: Numeric, scale: i64| x.round(scale, Rounding::TowardZero),
    )
    .scale(Scale::Argument);
    f.scalar("ceil|ceiling(numeric) numeric", |x: Numeric| {
        x.round(0, Rounding::Up)
    })
    .scale(Scale::Zero);
    f.scalar("floor(numeric) numeric", |x: Numeric| {
        x.round(0, Rounding::Down)
    })
    .scale(Scale::Zero);
    f.scalar("sign(numeric) numeric", |x: Numeric| {
        Numeric::from_float(x.class().clamp(-1.0, 1.0), &Type::Float8)
    })
    .scale(Scale::Zero);
    f.scalar("scale(numeric) int4", |x: Numeric| x.scale());
    f.scalar("min_scale(numeric) int4", |x: Numeric| x.trimmed().scale());
    f.scalar("trim_scale(numeric) numeric", |x: Numeric| x.trimmed())
        .scale(Scale::Greatest);
}

fn powers(f: &mut Library) {
    for signature in ["sqrt(float8) float8", "|/(float8) float8"] {
        f.scalar(signature, |x: f64| {
            if x < 0.0 {
                Err(negative_root())
            } else {
                Ok(x.sqrt())
            }
        });
    }
    for signature in ["cbrt(float8) float8", "||/(float8) float8"] {
        f.scalar(signature, cube_root).total();
    }
    for signature in [
        "power|pow(float8, float8) float8",
        "^(float8, float8) float8",
    ] {
        f.scalar(signature, |base: f64, exponent: f64| {
            check_power(base, exponent, exponent.floor() == exponent)?;
            let is_limit = base.is_infinite() || exponent.is_infinite();
            float::checked(base.powf(exponent), is_limit, is_limit || base == 0.0)
        });
    }
    f.scalar("exp(float8) float8", |x: f64| {
        float::checked(x.exp(), x.is_infinite(), x.is_infinite())
    });
    f.scalar("ln(float8) float8", |x: f64| {
        check_logarithm(x).map(|()| x.ln())
    });
    f.scalar("log|log10(float8) float8", |x: f64| {
        check_logarithm(x).map(|()| x.log10())
    });
    f.scalar("sqrt(numeric) numeric", |x: Numeric| x.sqrt());
    for signature in [
        "power|pow(numeric, numeric) numeric",
        "^(numeric, numeric) numeric",
    ] {
        f.scalar(signature, |base: Numeric, exponent: Numeric| {
            base.power(&exponent)
        });
    }
    f.scalar("exp(numeric) numeric", |x: Numeric| x.exp());
    f.scalar("ln(numeric) numeric", |x: Numeric| x.ln());
    f.scalar("log|log10(numeric) numeric", |x: Numeric| x.log(&10.into()));
    f.scalar(
        "log(numeric, numeric) numeric",
        |base: Numeric, x: Numeric| x.log(&base),
    );
}

fn angles(f: &mut Library) {
    type Curve = fn(f64) -> f64;
    let curves: [(&str, Curve); 20] = [
        ("sin(float8) float8", f64::sin),
        ("cos(float8) float8", f64::cos),
        ("tan(float8) float8", f64::tan),
        ("cot(float8) float8", |x| 1.0 / x.tan()),
        ("asin(float8) float8", f64::asin),
        ("acos(float8) float8", f64::acos),
        ("atan(float8) float8", f64::atan),
        ("sinh(float8) float8", f64::sinh),
        ("cosh(float8) float8", f64::cosh),
        ("tanh(float8) float8", f64::tanh),
        ("asinh(float8) float8", |x| asinh(x)),
        ("acosh(float8) float8", |x| acosh(x)),
        ("atanh(float8) float8", |x| atanh(x)),
        ("sind(float8) float8", |x| sine_and_cosine(x).0),
        ("cosd(float8) float8", |x| sine_and_cosine(x).1),
        ("tand(float8) float8", |x| {
            tangent(x, |sine, cosine| sine / cosine)
        }),
        ("cotd(float8) float8", |x| {
            tangent(x, |sine, cosine| cosine / sine)
        }),
        ("asind(float8) float8", |x| {
            if x < 0.0 { -arcsine(-x) } else { arcsine(x) }
        }),
        ("acosd(float8) float8", |x| {
            if x > 0.5 {
                x.acos() / 0.5_f64.acos() * 60.0
            } else if x < 0.0 {
                90.0 + arcsine(-x)
            } else {
                90.0 - arcsine(x)
            }
        }),
        ("atand(float8) float8", |x| x.atan() / 1_f64.atan() * 45.0),
    ];
    for (signature, curve) in curves {
        f.scalar(signature, move |x: f64| match curve(x) {
            y if y.is_nan() && !x.is_nan() => {
                Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("input is out of range"))
            }
            y => Ok(y),
        });
    }
    f.scalar("atan2(float8, float8) float8", f64::atan2).total();
    f.scalar("atan2d(float8, float8) float8", |y: f64, x: f64| {
        y.atan2(x) / 1_f64.atan() * 45.0
    })
    .total();
    f.scalar("degrees(float8) float8", |x: f64| divide(x, DEGREE));
    f.scalar("radians(float8) float8", |x: f64| multiply(x, DEGREE));
}

/// Of degrees, and scaled so that the values at 30, 60 and 90 are exact.
fn sine_and_cosine(degrees: f64) -> (f64, f64) {
    let low_sine = |x: f64| (x * DEGREE).sin() / (30.0 * DEGREE).sin() / 2.0;
    let low_cosine =
        |x: f64| 1.0 - (1.0 - (x * DEGREE).cos()) / (1.0 - (60.0 * DEGREE).cos()) / 2.0;
    let (mut x, mut signs) = (degrees % 360.0, (1.0, 1.0));
    if x < 0.0 {
        (x, signs.0) = (-x, -1.0);
    }
    if x > 180.0 {
        (x, signs.0) = (360.0 - x, -signs.0);
    }
    if x > 90.0 {
        (x, signs.1) = (180.0 - x, -1.0);
    }
    let sine = if x <= 30.0 {
        low_sine(x)
    } else {
        low_cosine(90.0 - x)
    };
    let cosine = if x <= 60.0 {
        low_cosine(x)
    } else {
        low_sine(90.0 - x)
    };
    (signs.0 * sine, signs.1 * cosine)
}

fn tangent(degrees: f64, ratio: fn(f64, f64) -> f64) -> f64 {
    let [own, unit] = [degrees, 45.0]
        .map(sine_and_cosine)
        .map(|(sine, cosine)| ratio(sine, cosine));
    own / unit + 0.0
}

/// In degrees, of a number that is not negative.
fn arcsine(x: f64) -> f64 {
    if x <= 0.5 {
        x.asin() / 0.5_f64.asin() * 30.0
    } else {
        90.0 - x.acos() / 0.5_f64.acos() * 60.0
    }
}

fn gcd(mut a: Numeric, mut b: Numeric) -> Result<Numeric> {
    let (Some(first), Some(second)) = (a.scale(), b.scale()) else {
        return Ok(Numeric::NaN);
    };
    while b.class() != 0.0 {
        (b, a) = (a.remainder(&b)?, b);
    }
    a.abs().round(first.max(second), Rounding::TowardZero)
}

fn lcm(a: Numeric, b: Numeric) -> Result<Numeric> {
    match gcd(a.clone(), b.clone())? {
        divisor if divisor.class() != 1.0 => Ok(divisor),
        divisor => a
            .whole_quotient(&divisor)?
            .times(&b)?
            .abs()
            .round(divisor.scale().unwrap_or(0), Rounding::TowardZero),
    }
}

fn check_buckets([x, low, high]: [f64; 3], is_empty: bool, count: i64) -> Result<()> {
    let cause = match () {
        () if count <= 0 => "count must be greater than zero",
        () if x.is_nan() || !low.is_finite() || !high.is_finite() => {
            "the operand cannot be NaN, and the bounds must be finite"
        }
        () if is_empty => "lower bound cannot equal upper bound",
        () => return Ok(()),
    };
    Err(SqlState::INVALID_ARGUMENT_FOR_WIDTH_BUCKET.error(cause))
}

/// The bucket of a value that lies outside the bounds, which may descend.
fn outer_bucket<T: PartialOrd>(x: &T, low: &T, high: &T, count: i64) -> Option<i64> {
    let (is_before, is_past) = if low < high {
        (x < low, x >= high)
    } else {
        (x > low, x <= high)
    };
    is_before.then_some(0).or(is_past.then_some(count + 1))
}

/// The GNU C library's method, which PostgreSQL's last digit comes from on Linux: a polynomial for the
/// mantissa's root, and one step of Halley's iteration.
fn cube_root(x: f64) -> f64 {
    const POLYNOMIAL: [f64; 7] = [
        -0.145_263_899_385_486_37,
        0.784_932_344_976_639_2,
        -1.834_692_774_836_130_8,
        2.446_931_225_635_344_4,
        -2.114_994_941_673_713,
        1.508_191_937_815_849,
        0.354_895_765_043_919_84,
    ];
    if x == 0.0 || !x.is_finite() {
        return x;
    } else if x.is_subnormal() {
        return cube_root(x * 2_f64.powi(54)) / 2_f64.powi(18);
    }
    let exponent = (x.abs().to_bits() >> 52) as i32 - 1022;
    let mantissa = f64::from_bits(x.to_bits() & ((1 << 52) - 1) | 1022 << 52);
    let guess = POLYNOMIAL
        .into_iter()
        .fold(0.0, |sum, next| sum * mantissa + next);
    let cubed = guess * guess * guess;
    let root = [1.0, 1.259_921_049_894_873_2, 1.587_401_051_968_199_6]
        [(exponent % 3).unsigned_abs() as usize];
    let factor = if exponent < 0 { 1.0 / root } else { root };
    (guess * (cubed + 2.0 * mantissa) / (2.0 * cubed + mantissa) * factor).copysign(x)
        * 2_f64.powi(exponent / 3)
}
