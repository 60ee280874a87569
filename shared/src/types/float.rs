//! `real` and `double precision`: their text, and the errors that stand for overflow and underflow.

use std::fmt::{Display, LowerExp};
use std::str::FromStr;

use crate::{Error, Result, SqlState};

use super::Type;
use super::text::{invalid, trim};

#[cold]
pub(crate) fn overflow() -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value out of range: overflow")
}

#[cold]
pub(crate) fn underflow() -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value out of range: underflow")
}

/// Fails if `result` is infinite or zero although exact arithmetic would not have been.
#[inline]
pub(crate) fn checked(result: f64, may_be_infinite: bool, may_be_zero: bool) -> Result<f64> {
    if result.is_infinite() && !may_be_infinite {
        Err(overflow())
    } else if result == 0.0 && !may_be_zero {
        Err(underflow())
    } else {
        Ok(result)
    }
}

pub(crate) fn narrow(value: f64) -> Result<f32> {
    let narrow = if value.is_nan() {
        f32::NAN
    } else {
        value as f32
    };
    checked(narrow.into(), value.is_infinite(), value == 0.0).map(|_| narrow)
}

/// PostgreSQL's order: NaN equals itself and is above all numbers, and -0 equals 0.
pub(crate) fn compare(a: f64, b: f64) -> std::cmp::Ordering {
    a.partial_cmp(&b)
        .unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

pub(super) fn parse(text: &str, of: &Type) -> Result<f64> {
    let number = trim(text);
    let parsed = match of {
        Type::Float4 => number.parse::<f32>().map(f64::from),
        _ => number.parse(),
    };
    let value = parsed.map_err(|_| invalid(text, of))?;
    let digits = number.split(['e', 'E']).next().unwrap_or_default();
    let is_zero = !digits.contains(|c| matches!(c, '1'..='9'));
    checked(value, is_zero, is_zero).map_err(|_| {
        SqlState::NUMERIC_VALUE_OUT_OF_RANGE
            .error(format!("\"{text}\" is out of range for type {of}"))
    })
}

/// The shortest digits that read back as the value, with an exponent where `%g` would have one.
pub(crate) fn print(value: f64, of: &Type) -> String {
    match value {
        f64::INFINITY => return "Infinity".into(),
        f64::NEG_INFINITY => return "-Infinity".into(),
        _ if value.is_nan() => return "NaN".into(),
        _ => {}
    }
    let is_real = *of == Type::Float4;
    let scientific = shortest(value, is_real);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    match exponent.parse::<i32>().unwrap_or(0) {
        -4..6 if is_real => to_even((value as f32).to_string(), value as f32),
        -4..15 if !is_real => to_even(value.to_string(), value),
        exponent => format!("{mantissa}e{exponent:+03}"),
    }
}

/// Where a float lies exactly between two shortest texts, Rust gives the greater and PostgreSQL the even one.
pub(crate) fn to_even<T>(shortest: String, value: T) -> String
where
    T: Copy + Display + LowerExp + FromStr + PartialEq + Into<f64>,
{
    // With more bits than these behind its point, a float has too many decimals for that.
    let has_few_bits = (value.into() * 2_f64.powi(26)).fract() == 0.0;
    let Some((_, fraction)) = shortest.split_once('.').filter(|_| has_few_bits) else {
        return shortest;
    };
    let exact = match fraction.find('e') {
        Some(decimals) => format!("{value:.decimals$e}"),
        None => format!("{value:.0$}", fraction.len()),
    };
    if exact.parse().ok() == Some(value) {
        exact
    } else {
        shortest
    }
}

/// Rust's shortest digits may lie exactly halfway to the next float, which PostgreSQL's never do.
fn shortest(value: f64, is_real: bool) -> String {
    let (rusts, exact_below, neighbours) = match is_real {
        true => {
            let real = value as f32;
            (
                to_even(format!("{real:e}"), real),
                2_f64.powi(24),
                [real.next_down(), real.next_up()].map(f64::from),
            )
        }
        false => (
            to_even(format!("{value:e}"), value),
            2_f64.powi(53),
            [value.next_down(), value.next_up()],
        ),
    };
    if !(exact_below..1e37).contains(&value.abs()) {
        return rusts;
    }
    let is_inside = |text: &String| {
        let twice = text
            .parse::<super::numeric::Numeric>()
            .ok()
            .and_then(|number| number.to_scaled(38, 0).ok());
        let [low, high] = neighbours.map(|next| next as i128 + value as i128);
        twice.is_some_and(|number| low < 2 * number && 2 * number < high)
    };
    let longer = (1..17).map(|decimals| format!("{value:.decimals$e}"));
    [rusts.clone()]
        .into_iter()
        .chain(longer)
        .find(is_inside)
        .unwrap_or(rusts)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[expect(clippy::excessive_precision, reason = "the digits are exact")]
    fn floats_print_as_in_postgresql() {
        for (value, expected) in [
            (1000.0, "1000"),
            (-0.0, "-0"),
            (1e15, "1e+15"),
            (0.0001, "0.0001"),
            (1.5e-5, "1.5e-05"),
            (100_000_001_490_116.125, "100000001490116.12"),
            (1_125_899_906_842_624.25, "1.1258999068426242e+15"),
            (1e23, "9.999999999999999e+22"),
        ] {
            assert_eq!(print(value, &Type::Float8), expected);
        }
        assert_eq!(print(1234567.0, &Type::Float4), "1.234567e+06");
    }
}
