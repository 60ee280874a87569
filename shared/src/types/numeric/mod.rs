//! `numeric`: decimals of any length that remember how many digits they show.

pub(crate) mod math;
mod text;

use std::cmp::Ordering;

use dashu_int::ops::{Abs, BitTest, DivRem, UnsignedAbs};
use dashu_int::{IBig, UBig};

use super::Type;
use crate::{Error, Result, SqlState};

/// PostgreSQL's limits on the digits before and after the point.
const MOST_WHOLE_DIGITS: i64 = 131_072;
const MOST_SCALE: i64 = 16_383;

/// A quotient, a root or a logarithm has at least so many digits, and at most so many decimals.
const SIGNIFICANT_DIGITS: i64 = 16;
const MOST_COMPUTED_SCALE: i64 = 1000;

/// In ascending order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Numeric {
    NegativeInfinity,
    Finite(Decimal),
    Infinity,
    NaN,
}

/// `digits` divided by ten to the power of `scale`, which is not negative.
#[derive(Clone, Debug)]
pub struct Decimal {
    digits: IBig,
    scale: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rounding {
    HalfAwayFromZero,
    TowardZero,
    Down,
    Up,
}

const POWERS_OF_TEN: [i128; 39] = {
    let (mut powers, mut at) = ([1; 39], 1);
    while at < powers.len() {
        powers[at] = powers[at - 1] * 10;
        at += 1;
    }
    powers
};

#[inline]
fn ten_to(power: i64) -> IBig {
    match POWERS_OF_TEN.get(power as usize) {
        Some(&small) => small.into(),
        None => IBig::from(10).pow(power as usize),
    }
}

fn divide(dividend: IBig, divisor: &IBig, rounding: Rounding) -> IBig {
    let (quotient, remainder) = dividend.div_rem(divisor);
    if remainder.is_zero() {
        return quotient;
    }
    let sign = remainder.signum() * divisor.signum();
    let goes_further = match rounding {
        Rounding::HalfAwayFromZero => remainder.unsigned_abs() * 2_u8 >= divisor.unsigned_abs(),
        Rounding::TowardZero => false,
        Rounding::Down => sign < IBig::ZERO,
        Rounding::Up => sign > IBig::ZERO,
    };
    if goes_further {
        quotient + sign
    } else {
        quotient
    }
}

#[cold]
pub(crate) fn division_by_zero() -> Error {
    SqlState::DIVISION_BY_ZERO.error("division by zero")
}

#[cold]
fn overflow() -> Error {
    SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("value overflows numeric format")
}

impl Decimal {
    #[inline]
    fn new(digits: IBig, scale: i64) -> Self {
        match scale {
            0.. => Self { digits, scale },
            _ => Self {
                digits: digits * ten_to(-scale),
                scale: 0,
            },
        }
    }

    /// The power of ten of its first digit, and 0 for zero.
    fn exponent(&self) -> i64 {
        match u128::try_from((&self.digits).unsigned_abs()) {
            Ok(0) => 0,
            Ok(small) => i64::from(small.ilog10()) - self.scale,
            Err(_) => self.digits.ilog(&UBig::from(10_u8)) as i64 - self.scale,
        }
    }

    /// Its digits if it had so many decimals.
    fn digits_at(&self, scale: i64, rounding: Rounding) -> IBig {
        match scale - self.scale {
            0 => self.digits.clone(),
            more @ 1.. => &self.digits * ten_to(more),
            fewer => divide(self.digits.clone(), &ten_to(-fewer), rounding),
        }
    }

    fn rounded(&self, scale: i64, rounding: Rounding) -> Self {
        Self::new(self.digits_at(scale, rounding), scale)
    }

    /// The digits of both at the greater scale, and that scale.
    fn align(&self, other: &Self) -> (IBig, IBig, i64) {
        let scale = self.scale.max(other.scale);
        let [a, b] = [self, other].map(|number| number.digits_at(scale, Rounding::TowardZero));
        (a, b, scale)
    }

    fn over(&self, divisor: &Self, scale: i64, rounding: Rounding) -> Self {
        let dividend = &self.digits * ten_to(divisor.scale + scale);
        Self::new(
            divide(dividend, &(&divisor.digits * ten_to(self.scale)), rounding),
            scale,
        )
    }

    /// PostgreSQL keeps digits in groups of four. This is the place of the first group, and its value.
    fn first_group(&self) -> (i64, IBig) {
        let weight = self.exponent().div_euclid(4);
        (
            weight,
            self.digits_at(-4 * weight, Rounding::TowardZero).abs(),
        )
    }

    #[inline]
    fn checked(self) -> Result<Numeric> {
        // A digit takes over three bits, which spares most numbers the logarithm.
        let is_short = self.digits.bit_len() as i64 / 3 - self.scale < MOST_WHOLE_DIGITS;
        match (is_short || self.exponent() < MOST_WHOLE_DIGITS) && self.scale <= MOST_SCALE {
            true => Ok(Numeric::Finite(self)),
            false => Err(overflow()),
        }
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let (a, b, _) = self.align(other);
        a.cmp(&b)
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Decimal {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Decimal {}

impl From<i64> for Numeric {
    fn from(value: i64) -> Self {
        Self::from_scaled(value.into(), 0)
    }
}

impl Numeric {
    pub fn from_scaled(digits: i128, scale: i8) -> Self {
        Self::Finite(Decimal::new(digits.into(), scale.into()))
    }

    /// Keeps the digits that every float of that type is sure of.
    pub fn from_float(value: f64, of: &Type) -> Self {
        let decimals = if *of == Type::Float4 { 5 } else { 14 };
        let number = format!("{value:.decimals$e}").parse::<Self>();
        number.unwrap_or(Self::NaN).trimmed()
    }

    fn finite(&self) -> Option<&Decimal> {
        match self {
            Self::Finite(decimal) => Some(decimal),
            _ => None,
        }
    }

    /// How many decimals it shows.
    pub fn scale(&self) -> Option<i64> {
        self.finite().map(|decimal| decimal.scale)
    }

    /// Its sign, or its own value if it is not finite. Operations on infinity go by that alone.
    pub(crate) fn class(&self) -> f64 {
        match self {
            Self::NegativeInfinity => f64::NEG_INFINITY,
            Self::Finite(decimal) => f64::from(decimal.digits.cmp(&IBig::ZERO) as i8),
            Self::Infinity => f64::INFINITY,
            Self::NaN => f64::NAN,
        }
    }

    fn of_class(class: f64) -> Self {
        Self::from_float(class + 0.0, &Type::Float8)
    }

    pub fn to_float(&self) -> f64 {
        self.to_string().parse().unwrap_or(f64::NAN)
    }

    pub(crate) fn to_integer(&self, of: &Type) -> Result<i64> {
        let decimal = self.finite().ok_or_else(|| {
            let what = if *self == Self::NaN {
                "NaN"
            } else {
                "infinity"
            };
            Error::unsupported(format!("cannot convert {what} to {of}"))
        })?;
        let whole = decimal.digits_at(0, Rounding::HalfAwayFromZero).try_into();
        whole.map_err(|_| SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!("{of} out of range")))
    }

    /// Its digits as a `numeric(precision, scale)`.
    pub fn to_scaled(&self, precision: u8, scale: i8) -> Result<i128> {
        let fitted = self.fit(precision.into(), scale.into())?;
        let digits = fitted
            .finite()
            .map(|decimal| decimal.digits_at(scale.into(), Rounding::TowardZero));
        digits
            .and_then(|digits| digits.try_into().ok())
            .ok_or_else(overflow)
    }

    /// A cast to `numeric(precision, scale)`.
    pub(crate) fn fit(&self, precision: i64, scale: i64) -> Result<Self> {
        match self.round(scale, Rounding::HalfAwayFromZero)? {
            Self::Finite(decimal)
                if decimal.digits.is_zero() || decimal.exponent() < precision - scale =>
            {
                Ok(Self::Finite(decimal))
            }
            Self::NaN => Ok(Self::NaN),
            _ => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error(format!(
                "numeric field overflow: a value does not fit numeric({precision},{scale})"
            ))),
        }
    }

    pub(crate) fn round(&self, scale: i64, rounding: Rounding) -> Result<Self> {
        let scale = scale.clamp(-MOST_WHOLE_DIGITS - 1, MOST_SCALE);
        self.finite().map_or_else(
            || Ok(self.clone()),
            |decimal| decimal.rounded(scale, rounding).checked(),
        )
    }

    /// Without the zeros at the end of its decimals.
    pub(crate) fn trimmed(&self) -> Self {
        let Some(decimal) = self.finite() else {
            return self.clone();
        };
        let zeros = (&decimal.digits).unsigned_abs().remove(&UBig::from(10_u8));
        let scale = zeros.map_or(0, |zeros| (decimal.scale - zeros as i64).max(0));
        Self::Finite(decimal.rounded(scale, Rounding::TowardZero))
    }

    pub(crate) fn negated(&self) -> Self {
        match self {
            Self::Finite(decimal) => Self::Finite(Decimal::new(-&decimal.digits, decimal.scale)),
            other => Self::of_class(-other.class()),
        }
    }

    pub(crate) fn abs(&self) -> Self {
        if self.class() < 0.0 {
            self.negated()
        } else {
            self.clone()
        }
    }

    pub(crate) fn plus(&self, other: &Self) -> Result<Self> {
        let (Some(a), Some(b)) = (self.finite(), other.finite()) else {
            return Ok(Self::of_class(self.class() + other.class()));
        };
        let (a, b, scale) = a.align(b);
        Decimal::new(a + b, scale).checked()
    }

    pub(crate) fn minus(&self, other: &Self) -> Result<Self> {
        self.plus(&other.negated())
    }

    pub(crate) fn times(&self, other: &Self) -> Result<Self> {
        let (Some(a), Some(b)) = (self.finite(), other.finite()) else {
            return Ok(Self::of_class(self.class() * other.class()));
        };
        let product = Decimal::new(&a.digits * &b.digits, a.scale + b.scale);
        product
            .rounded(product.scale.min(MOST_SCALE), Rounding::HalfAwayFromZero)
            .checked()
    }

    pub(crate) fn over(&self, divisor: &Self) -> Result<Self> {
        self.quotient(divisor, |a, b| {
            let [(weight_a, first_a), (weight_b, first_b)] = [a, b].map(Decimal::first_group);
            let weight = weight_a - weight_b - i64::from(first_a <= first_b);
            a.over(
                b,
                computed_scale(4 * weight, [a, b]),
                Rounding::HalfAwayFromZero,
            )
        })
    }

    pub(crate) fn whole_quotient(&self, divisor: &Self) -> Result<Self> {
        self.quotient(divisor, |a, b| a.over(b, 0, Rounding::TowardZero))
    }

    fn quotient(&self, divisor: &Self, of: impl Fn(&Decimal, &Decimal) -> Decimal) -> Result<Self> {
        match (self, divisor) {
            _ if divisor.class() == 0.0 && *self != Self::NaN => Err(division_by_zero()),
            (Self::Finite(a), Self::Finite(b)) => of(a, b).checked(),
            _ => Ok(Self::of_class(self.class() / divisor.class())),
        }
    }

    pub(crate) fn remainder(&self, divisor: &Self) -> Result<Self> {
        match (self, divisor) {
            (Self::Finite(_), Self::Infinity | Self::NegativeInfinity) => Ok(self.clone()),
            (Self::Finite(_), _) => self.minus(&self.whole_quotient(divisor)?.times(divisor)?),
            _ => self.whole_quotient(divisor).map(|_| Self::NaN),
        }
    }

    /// Its class, the place of its first digit, and its digits. Below zero all are inverted.
    pub(super) fn write_key(&self, key: &mut Vec<u8>) {
        let class = self.class();
        let classes = [f64::NEG_INFINITY, -1.0, 0.0, 1.0, f64::INFINITY];
        key.push(
            classes
                .iter()
                .position(|known| *known == class)
                .unwrap_or(classes.len()) as u8,
        );
        if let Some(decimal) = self.finite().filter(|_| class != 0.0) {
            let exponent = (decimal.exponent() as i32 ^ i32::MIN).to_be_bytes();
            let digits = (&decimal.digits).unsigned_abs().to_string();
            let bytes = exponent
                .into_iter()
                .chain(digits.trim_end_matches('0').bytes())
                .chain([0]);
            key.extend(bytes.map(|byte| if class < 0.0 { !byte } else { byte }));
        }
    }

    /// Of a finite number.
    pub(super) fn from_key(key: &[u8]) -> Option<Self> {
        let (sign, bytes): (_, Vec<u8>) = match key {
            [2] => return Some(0.into()),
            [1, rest @ .., _] => ("-", rest.iter().map(|byte| !byte).collect()),
            [3, rest @ .., _] => ("", rest.to_vec()),
            _ => return None,
        };
        let (exponent, digits) = bytes.split_first_chunk()?;
        let exponent = i64::from(i32::from_be_bytes(*exponent) ^ i32::MIN) + 1;
        format!("{sign}.{}e{exponent}", str::from_utf8(digits).ok()?)
            .parse()
            .ok()
    }
}

/// The scale of a result whose first digit is at about this power of ten.
fn computed_scale<const N: usize>(exponent: i64, operands: [&Decimal; N]) -> i64 {
    let shown = operands.iter().map(|operand| operand.scale);
    shown
        .fold(SIGNIFICANT_DIGITS - exponent, i64::max)
        .clamp(0, MOST_COMPUTED_SCALE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_sort_as_their_numbers_do() {
        let ascending = [
            "-inf", "-10", "-1.25", "-1.2", "-0.001", "0", "0.001", "1.2", "1.25", "10", "1e30",
            "inf", "nan",
        ];
        let keys = ascending.map(|text| {
            let (number, mut key) = (text.parse::<Numeric>().unwrap(), Vec::new());
            number.write_key(&mut key);
            assert_eq!(
                Numeric::from_key(&key),
                number.scale().map(|_| number),
                "{text}"
            );
            key
        });
        assert!(keys.is_sorted_by(|a, b| a < b));
    }
}
