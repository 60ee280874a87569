//! Reads and writes a `numeric`. A column holds its text, so each operation on a row passes through here.

use std::cell::OnceCell;
use std::fmt;
use std::iter::repeat_n;
use std::str::FromStr;

use dashu_int::IBig;

use super::{Decimal, MOST_SCALE, MOST_WHOLE_DIGITS, Numeric, POWERS_OF_TEN, overflow};
use crate::types::text::{invalid, trim};
use crate::types::{Type, float};
use crate::{Error, Result};

impl FromStr for Numeric {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some((digits, scale)) = plain(text) {
            return Ok(Self::Finite(Decimal::new(digits.into(), scale)));
        }
        let (malformed, number) = (|| invalid(text, &Type::Numeric), trim(text));
        let (is_negative, unsigned) = (
            number.starts_with('-'),
            number.strip_prefix(['+', '-']).unwrap_or(number),
        );
        if unsigned.starts_with(char::is_alphabetic) {
            return match unsigned.to_ascii_lowercase().as_str() {
                "nan" if unsigned == number => Ok(Self::NaN),
                "inf" | "infinity" if is_negative => Ok(Self::NegativeInfinity),
                "inf" | "infinity" => Ok(Self::Infinity),
                _ => Err(malformed()),
            };
        }
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let count = whole.len() + fraction.len();
        if count == 0
            || !whole
                .bytes()
                .chain(fraction.bytes())
                .all(|digit| digit.is_ascii_digit())
        {
            return Err(malformed());
        }
        let scale =
            (fraction.len() as i64).saturating_sub(exponent.parse().map_err(|_| malformed())?);
        if !(-MOST_WHOLE_DIGITS..=MOST_SCALE).contains(&scale)
            || count as i64 > MOST_WHOLE_DIGITS + MOST_SCALE
        {
            return Err(overflow());
        }
        let digits: IBig = [whole, fraction]
            .concat()
            .parse()
            .map_err(|_| malformed())?;
        Decimal::new(if is_negative { -digits } else { digits }, scale).checked()
    }
}

/// The digits and scale in the usual case: up to 38 digits, with a point and a minus sign at most.
#[inline]
fn plain(text: &str) -> Option<(i128, i64)> {
    let unsigned = text.strip_prefix('-').unwrap_or(text).as_bytes();
    if !(1..=38).contains(&unsigned.len()) || unsigned == b"." {
        return None;
    }
    let point = unsigned.iter().position(|&byte| byte == b'.');
    let (whole, rest) = unsigned.split_at(point.unwrap_or(unsigned.len()));
    let fraction = rest.get(1..).unwrap_or_default();
    let mut digits = 0_i128;
    for piece in whole.chunks(18).chain(fraction.chunks(18)) {
        let value = piece.iter().try_fold(0_u64, |value, byte| {
            byte.is_ascii_digit()
                .then(|| value * 10 + u64::from(byte - b'0'))
        });
        digits = digits * POWERS_OF_TEN[piece.len()] + i128::from(value?);
    }
    let is_negative = unsigned.len() < text.len();
    Some((
        if is_negative { -digits } else { digits },
        fraction.len() as i64,
    ))
}

impl Numeric {
    /// Numbers of one scale are added as integers for as long as those hold the sum.
    pub(crate) fn sum<'a>(texts: impl Iterator<Item = &'a str>) -> Result<Self> {
        let of = |digits: i128, scale| Self::Finite(Decimal::new(digits.into(), scale));
        let (mut sum, mut run, mut scale) = (Self::from(0), 0_i128, 0);
        for text in texts {
            match plain(text) {
                Some((digits, own))
                    if own == scale
                        && let Some(longer) = run.checked_add(digits) =>
                {
                    run = longer
                }
                Some(next) => (sum, (run, scale)) = (sum.plus(&of(run, scale))?, next),
                None => sum = sum.plus(&text.parse()?)?,
            }
        }
        sum.plus(&of(run, scale))
    }

    /// As it is displayed, and as a column holds it.
    pub(crate) fn to_text(&self) -> String {
        let Self::Finite(Decimal { digits, scale }) = self else {
            return float::print(self.class(), &Type::Float8);
        };
        let (mut short, long) = (itoa::Buffer::new(), OnceCell::new());
        let signed = match i128::try_from(digits) {
            Ok(digits) if let Ok(digits) = u64::try_from(digits) => short.format(digits),
            Ok(digits) => short.format(digits),
            Err(_) => long.get_or_init(|| digits.to_string()),
        };
        let (sign, digits) = signed.split_at(signed.starts_with('-').into());
        let scale = *scale as usize;
        let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
        let mut text = String::with_capacity(whole.len() + scale + "-0.".len());
        text.push_str(sign);
        text.push_str(if whole.is_empty() { "0" } else { whole });
        if scale > 0 {
            text.push('.');
            text.extend(repeat_n('0', scale - fraction.len()));
            text.push_str(fraction);
        }
        text
    }
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.to_text())
    }
}
