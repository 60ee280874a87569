//! `interval`: months, days and microseconds, which are kept apart since their lengths vary.

use std::fmt;
use std::str::FromStr;

use super::fields::Field;
use super::{DAY, HOUR, MINUTE, SECOND, Time, out_of_range};
use crate::types::text::trim;
use crate::{Error, Result, SqlState};

/// Where a month has to have a length.
const MONTH_DAYS: i64 = 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Interval {
    pub months: i32,
    pub days: i32,
    pub micros: i64,
}

impl Interval {
    pub(crate) fn new(
        months: impl Into<i128>,
        days: impl Into<i128>,
        micros: impl Into<i128>,
    ) -> Result<Self> {
        match (
            months.into().try_into(),
            days.into().try_into(),
            micros.into().try_into(),
        ) {
            (Ok(months), Ok(days), Ok(micros)) => Ok(Self {
                months,
                days,
                micros,
            }),
            _ => Err(out_of_range("interval")),
        }
    }

    pub fn of_micros(micros: i64) -> Self {
        Self {
            micros,
            ..Self::default()
        }
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let bits = u128::from_le_bytes(bytes.try_into().unwrap_or_default());
        Self {
            months: bits as i32,
            days: (bits >> 32) as i32,
            micros: (bits >> 64) as i64,
        }
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        let [months, days] = [self.months, self.days].map(|field| u128::from(field as u32));
        (months | days << 32 | u128::from(self.micros as u64) << 64).to_le_bytes()
    }

    fn wide(self) -> [i128; 3] {
        [self.months.into(), self.days.into(), self.micros.into()]
    }

    /// The microseconds by which intervals compare.
    pub fn span(self) -> i128 {
        let [months, days, micros] = self.wide();
        (months * i128::from(MONTH_DAYS) + days) * i128::from(DAY) + micros
    }

    pub(crate) fn plus(self, other: Self, sign: i128) -> Result<Self> {
        let ([a, b, c], [x, y, z]) = (self.wide(), other.wide());
        Self::new(a + sign * x, b + sign * y, c + sign * z)
    }

    pub(crate) fn negated(self) -> Result<Self> {
        Self::default().plus(self, -1)
    }

    /// Multiplies or divides each field. A fraction of a month becomes days, and one of a day time.
    pub(crate) fn scaled(self, scale: impl Fn(f64) -> f64) -> Result<Self> {
        const DAY_SECONDS: f64 = (DAY / SECOND) as f64;
        let to_micros = |value: f64| (value * 1e6).round_ties_even() / 1e6;
        let [months, days] = [self.months, self.days].map(|field| scale(field.into()));
        let more_days = to_micros(months.fract() * MONTH_DAYS as f64);
        let seconds = to_micros((days.fract() + more_days - more_days.trunc()) * DAY_SECONDS);
        let whole_days = (seconds / DAY_SECONDS).trunc();
        let micros = scale(self.micros as f64) + (seconds - whole_days * DAY_SECONDS) * 1e6;
        match [
            months,
            days.trunc() + whole_days + more_days.trunc(),
            micros.round_ties_even(),
        ] {
            fields if fields.iter().any(|field| field.is_nan()) => Err(out_of_range("interval")),
            [months, days, micros] => Self::new(months as i128, days as i128, micros as i128),
        }
    }

    /// Turns each 24 hours into a day, and gives the two fields one sign.
    pub(crate) fn justify_hours(self) -> Result<Self> {
        let total = Self { months: 0, ..self }.span();
        Self::new(
            self.months,
            total / i128::from(DAY),
            total % i128::from(DAY),
        )
    }

    /// Turns each 30 days into a month, and gives the two fields one sign.
    pub(crate) fn justify_days(self) -> Result<Self> {
        let total = i64::from(self.months) * MONTH_DAYS + i64::from(self.days);
        Self::new(total / MONTH_DAYS, total % MONTH_DAYS, self.micros)
    }

    pub(crate) fn justify(self) -> Result<Self> {
        let (total, day, month) = (self.span(), i128::from(DAY), i128::from(MONTH_DAYS));
        Self::new(total / day / month, total / day % month, total % day)
    }

    /// Reads text in which a last number with no unit counts `bare`.
    pub fn parse(text: &str, bare: &str) -> Result<Self> {
        let mut sum = Sum {
            total: [0; 3],
            seen: Vec::new(),
        };
        let read = match trim(text).strip_prefix('P') {
            Some(periods) => sum.iso(periods),
            None => sum.words(
                &text.to_ascii_lowercase(),
                Field::named(bare).unwrap_or(Field::Second),
            ),
        };
        let [months, days, micros] = sum.total;
        match read.filter(|()| !sum.seen.is_empty()) {
            Some(()) => Self::new(months, days, micros),
            None => Err(SqlState::INVALID_DATETIME_FORMAT.error(format!(
                "invalid input syntax for type interval: \"{text:.200}\""
            ))),
        }
    }
}

impl FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text, "second")
    }
}

/// The months, days and microseconds that have been read. A method gives `None` for bad text.
struct Sum {
    total: [i128; 3],
    /// No unit may come twice.
    seen: Vec<Field>,
}

impl Sum {
    /// As in `@ 1 year 2.5 days 03:04 ago`.
    fn words(&mut self, text: &str, bare: Field) -> Option<()> {
        let spaced = text
            .replace(['@', ','], " ")
            .replace("- ", "-")
            .replace("+ ", "+");
        let mut words = Vec::new();
        for word in spaced.split_ascii_whitespace() {
            let runs = word
                .as_bytes()
                .chunk_by(|a, b| a.is_ascii_alphabetic() == b.is_ascii_alphabetic());
            words.extend(runs.map(|run| str::from_utf8(run).unwrap_or_default()));
        }
        let is_past = words.pop_if(|word| *word == "ago").is_some();
        let mut unit = bare;
        for word in words.into_iter().rev() {
            let unsigned = word.strip_prefix(['+', '-']).unwrap_or(word);
            let signed = |part: &str| format!("{}{part}", &word[..word.len() - unsigned.len()]);
            if word.starts_with(char::is_alphabetic) {
                unit = Field::named(word)?;
            } else if unsigned.contains(':') {
                let parts: Vec<_> = unsigned.split(':').collect();
                let units = match parts[..] {
                    [_, seconds] if seconds.contains('.') => {
                        &[Field::Minute, Field::Second, Field::Hour][..]
                    }
                    [_, _] | [_, _, _] => &[Field::Hour, Field::Minute, Field::Second],
                    _ => return None,
                };
                // A time of day stands for all three units, whichever it gives.
                let parts = parts.into_iter().chain(["0"]);
                for (at, (part, unit)) in parts.zip(units).enumerate() {
                    let limit = if *unit == Field::Second { 61.0 } else { 60.0 };
                    (at == 0 || part.parse::<f64>().ok()? < limit).then_some(())?;
                    self.add(&signed(part), *unit)?;
                }
                unit = Field::Day;
            } else if let Some((years, months)) = unsigned.split_once('-') {
                (months.parse::<u8>().ok()? < 12).then_some(())?;
                self.add(&signed(years), Field::Year)?;
                self.add(&signed(months), Field::Month)?;
            } else {
                self.add(word, unit)?;
                unit = if unit == Field::Hour {
                    Field::Day
                } else {
                    unit
                };
            }
        }
        self.total = self.total.map(|field| if is_past { -field } else { field });
        Some(())
    }

    /// What follows the `P` of `P1Y2M3DT4H5M6S`.
    fn iso(&mut self, text: &str) -> Option<()> {
        let (date, time) = text.split_once('T').unwrap_or((text, ""));
        for (part, is_time) in [(date, false), (time, true)] {
            for period in part.split_inclusive(char::is_alphabetic) {
                let (number, letter) = period.split_at_checked(period.len() - 1)?;
                let unit = match (letter, is_time) {
                    ("M", false) => Field::Month,
                    ("Y" | "W" | "D", false) | ("H" | "M" | "S", true) => Field::named(letter)?,
                    _ => return None,
                };
                self.add(number, unit)?;
            }
        }
        Some(())
    }

    /// A fraction spills into the smaller fields, but one of a year only into months.
    fn add(&mut self, number: &str, unit: Field) -> Option<()> {
        let (field, size) = match unit {
            _ if self.seen.contains(&unit) => return None,
            Field::Millennium => (0, 12_000),
            Field::Century => (0, 1200),
            Field::Decade => (0, 120),
            Field::Year => (0, 12),
            Field::Month => (0, 1),
            Field::Week => (1, 7),
            Field::Day => (1, 1),
            Field::Hour => (2, HOUR),
            Field::Minute => (2, MINUTE),
            Field::Second => (2, SECOND),
            Field::Millisecond => (2, 1000),
            Field::Microsecond => (2, 1),
            _ => return None,
        };
        self.seen.push(unit);
        number.parse::<f64>().ok()?;
        let (whole, decimals) = number.split_once('.').unwrap_or((number, ""));
        let whole: i64 = if whole.ends_with(|c: char| c.is_ascii_digit()) {
            whole.parse().ok()?
        } else {
            0
        };
        let sign = if number.starts_with('-') { "-" } else { "" };
        let mut rest = format!("{sign}0.{decimals}").parse::<f64>().ok()? * size as f64;
        self.total[field] += i128::from(whole) * i128::from(size);
        if field == 0 && unit != Field::Month {
            self.total[0] += rest.round_ties_even() as i128;
            return Some(());
        }
        for (total, next) in self.total.iter_mut().zip([MONTH_DAYS, DAY, 1]).skip(field) {
            *total += rest as i128;
            rest = rest.fract() * next as f64;
        }
        self.total[2] += rest.round_ties_even() as i128;
        Some(())
    }
}

/// PostgreSQL's own style, in which a field after a negative one shows its sign.
impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (mut parts, mut plus) = (Vec::new(), "");
        for (count, unit) in [
            (self.months / 12, "year"),
            (self.months % 12, "mon"),
            (self.days, "day"),
        ] {
            if count != 0 {
                let sign = if count > 0 { plus } else { "" };
                parts.push(format!(
                    "{sign}{count} {unit}{}",
                    if count == 1 { "" } else { "s" }
                ));
                plus = if count < 0 { "+" } else { "" };
            }
        }
        if self.micros != 0 || parts.is_empty() {
            parts.push(format!(
                "{}{}",
                if self.micros < 0 { "-" } else { plus },
                Time(self.micros)
            ));
        }
        f.write_str(&parts.join(" "))
    }
}
