//! Roots, logarithms and powers of `numeric`, to as many decimals as PostgreSQL gives.

use std::f64::consts::{LN_10, LOG10_E};

use dashu_float::DBig;
use dashu_int::IBig;
use dashu_int::ops::{SquareRoot, UnsignedAbs};

use super::{
    Decimal, MOST_COMPUTED_SCALE, MOST_WHOLE_DIGITS, Numeric, Rounding, computed_scale,
    division_by_zero, overflow, ten_to,
};
use crate::types::Type;
use crate::{Error, Result, SqlState};

/// The digits that are computed beyond those that are shown.
const GUARD_DIGITS: i64 = 20;
/// PostgreSQL refuses a greater power of e.
const GREATEST_EXPONENT: f64 = 6000.0;
/// A logarithm cannot be stopped midway, and one of so many digits takes a quarter of a second.
const MOST_LOGARITHM_DIGITS: usize = 4000;

impl Decimal {
    fn with_precision(&self, digits: i64) -> DBig {
        let float = DBig::from_parts(self.digits.clone(), -self.scale as isize);
        let own = self.exponent() + self.scale + 1;
        float
            .with_precision((digits.max(own) + GUARD_DIGITS) as usize)
            .value()
    }

    /// As [`Self::with_precision`], for a number whose logarithm is needed.
    fn for_logarithm(&self, digits: i64) -> Result<DBig> {
        let float = self.with_precision(digits);
        match float.precision() <= MOST_LOGARITHM_DIGITS + GUARD_DIGITS as usize {
            true => Ok(float),
            false => Err(Error::limit(format!(
                "a logarithm or a power would need more than {MOST_LOGARITHM_DIGITS} digits; round its operands"
            ))),
        }
    }

    fn of_float(float: DBig, scale: i64) -> Result<Numeric> {
        let (digits, exponent) = float.into_repr().into_parts();
        Self::new(digits, -exponent as i64)
            .rounded(scale, Rounding::HalfAwayFromZero)
            .checked()
    }

    fn minus_one(&self) -> Self {
        Self::new(&self.digits - ten_to(self.scale), self.scale)
    }

    /// Of its magnitude, which may be beyond the range of a float.
    fn rough_ln(&self) -> f64 {
        let near_one = Numeric::Finite(
            Self::new((&self.digits).unsigned_abs().into(), self.scale).minus_one(),
        )
        .to_float();
        if near_one.abs() < 0.5 {
            return near_one.ln_1p();
        }
        let first = self.digits_at(15 - self.exponent(), Rounding::TowardZero);
        first.to_f64().value().abs().ln() + (self.exponent() - 15) as f64 * LN_10
    }

    /// About the power of ten of its logarithm's first digit.
    fn ln_exponent(&self) -> i64 {
        let difference = self.minus_one();
        match (&difference.digits).unsigned_abs() * 10_u8 <= ten_to(self.scale).unsigned_abs() {
            true => difference.exponent(),
            false => self.rough_ln().abs().log10() as i64,
        }
    }
}

pub(crate) fn negative_root() -> Error {
    SqlState::INVALID_ARGUMENT_FOR_POWER.error("cannot take square root of a negative number")
}

/// Fails unless the number has a logarithm.
pub(crate) fn check_logarithm(number: f64) -> Result<()> {
    let what = match number {
        0.0 => "zero",
        ..0.0 => "a negative number",
        _ => return Ok(()),
    };
    Err(SqlState::INVALID_ARGUMENT_FOR_LOGARITHM.error(format!("cannot take logarithm of {what}")))
}

/// Fails unless the power is a real number.
pub(crate) fn check_power(base: f64, exponent: f64, is_whole: bool) -> Result<()> {
    let cause = match base {
        _ if exponent.is_nan() => return Ok(()),
        0.0 if exponent < 0.0 => "zero raised to a negative power is undefined",
        ..0.0 if !is_whole => {
            "a negative number raised to a non-integer power yields a complex result"
        }
        _ => return Ok(()),
    };
    Err(SqlState::INVALID_ARGUMENT_FOR_POWER.error(cause))
}

impl Numeric {
    pub(crate) fn sqrt(&self) -> Result<Self> {
        match self {
            Self::Finite(number) => {
                self.sqrt_to(computed_scale(2 * number.first_group().0 + 1, [number]))
            }
            _ => self.sqrt_to(0),
        }
    }

    pub(crate) fn sqrt_to(&self, scale: i64) -> Result<Self> {
        match self {
            _ if self.class() < 0.0 => Err(negative_root()),
            Self::Finite(number) => {
                let root = number
                    .digits_at(2 * (scale + 1), Rounding::TowardZero)
                    .unsigned_abs()
                    .sqrt();
                Decimal::new(root.into(), scale + 1)
                    .rounded(scale, Rounding::HalfAwayFromZero)
                    .checked()
            }
            other => Ok(other.clone()),
        }
    }

    pub(crate) fn exp(&self) -> Result<Self> {
        let Self::Finite(number) = self else {
            return Ok(Self::of_class(self.class().exp()));
        };
        let rough = self.to_float();
        let exponent = (rough * LOG10_E).clamp(-3000.0, 3000.0) as i64;
        let scale = computed_scale(exponent, [number]);
        match rough {
            GREATEST_EXPONENT.. => Err(overflow()),
            _ if rough <= -GREATEST_EXPONENT => Decimal::new(IBig::ZERO, scale).checked(),
            _ => Decimal::of_float(number.with_precision(scale + exponent).exp(), scale),
        }
    }

    pub(crate) fn ln(&self) -> Result<Self> {
        check_logarithm(self.class())?;
        let Self::Finite(number) = self else {
            return Ok(self.clone());
        };
        let scale = computed_scale(number.ln_exponent(), [number]);
        Decimal::of_float(number.for_logarithm(scale)?.ln(), scale)
    }

    pub(crate) fn log(&self, base: &Self) -> Result<Self> {
        if *self == Self::NaN || *base == Self::NaN {
            return Ok(Self::NaN);
        }
        check_logarithm(base.class().min(self.class()))?;
        let (Self::Finite(number), Self::Finite(base)) = (self, base) else {
            return Ok(Self::of_class(self.class() / base.class()));
        };
        if base.minus_one().digits.is_zero() {
            return Err(division_by_zero());
        }
        let exponent = number.ln_exponent() - base.ln_exponent();
        let scale = computed_scale(exponent, [number, base]);
        let [above, below] = [number, base].map(|each| each.for_logarithm(scale + exponent.max(0)));
        Decimal::of_float(above?.ln() / below?.ln(), scale)
    }

    pub(crate) fn power(&self, exponent: &Self) -> Result<Self> {
        let is_whole = exponent.trimmed().scale().is_none_or(|scale| scale == 0);
        let is_odd = is_whole && exponent.remainder(&2.into())?.class().abs() == 1.0;
        check_power(self.class(), exponent.class(), is_whole)?;
        let (Self::Finite(base), Self::Finite(power)) = (self, exponent) else {
            // The result goes by the signs, by whether the base is above 1, and by the parity.
            let base = self.class() * 2_f64.powi(self.abs().cmp(&1.into()) as i32);
            return Ok(Self::of_class(
                base.powf(exponent.class() * if is_odd { 1.0 } else { 2.0 }),
            ));
        };
        let small = exponent
            .to_scaled(10, 0)
            .ok()
            .filter(|whole| is_whole && i32::try_from(*whole).is_ok());
        if base.digits.is_zero() {
            let scale = if small.is_some() {
                computed_scale(0, [base])
            } else {
                16
            };
            return Self::from(i64::from(power.digits.is_zero()))
                .round(scale, Rounding::TowardZero);
        }
        let ln = Some(base.rough_ln() * exponent.to_float())
            .filter(|ln| !ln.is_nan())
            .unwrap_or(0.0);
        let digits = ln * LOG10_E;
        let scale = match small {
            Some(_) if digits >= MOST_WHOLE_DIGITS as f64 => return Err(overflow()),
            Some(_) => computed_scale(0, [base]),
            None if ln >= GREATEST_EXPONENT => return Err(overflow()),
            None => {
                // At a power of ten the scale turns on PostgreSQL's estimate, which has eight digits.
                let decimals = (8 - Decimal::new((&base.digits).unsigned_abs().into(), base.scale)
                    .ln_exponent())
                .max(0);
                let rough = |number: Self| number.round(decimals, Rounding::HalfAwayFromZero);
                let ln = rough(
                    rough(Self::from_float(base.rough_ln(), &Type::Float8))?.times(exponent)?,
                )?
                .to_float();
                computed_scale(
                    (ln * LOG10_E).max(-2.0 * MOST_COMPUTED_SCALE as f64) as i64,
                    [base, power],
                )
            }
        };
        if digits < -(scale + GUARD_DIGITS) as f64 {
            return Decimal::new(IBig::ZERO, scale).checked();
        }
        let precision = scale + digits as i64;
        let magnitude = Decimal::new((&base.digits).unsigned_abs().into(), base.scale);
        let result = match small {
            Some(whole) => magnitude.with_precision(precision).powi(whole.into()),
            None => magnitude
                .for_logarithm(precision)?
                .powf(&power.for_logarithm(precision)?),
        };
        Decimal::of_float(
            if self.class() < 0.0 && is_odd {
                -result
            } else {
                result
            },
            scale,
        )
    }
}
