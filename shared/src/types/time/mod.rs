//! Dates, times and timestamps in the proleptic Gregorian calendar.
//!
//! They count from 1970, as Arrow's do. The least and the greatest number stand for infinity.

pub(crate) mod fields;
mod interval;
mod parse;
mod zone;

use std::fmt;
use std::ops::Range;

pub use self::interval::Interval;
pub(super) use self::parse::parse;
pub use self::zone::Zone;
use crate::{Error, Result, SqlState};

pub const SECOND: i64 = 1_000_000;
pub(crate) const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// PostgreSQL counts from 2000, which is so many days after 1970.
pub const DAYS_TO_2000: i32 = 10_957;
/// The Julian day of 1970's first.
pub(crate) const JULIAN_1970: i64 = 2_440_588;
/// From 4714 BC to 5874897.
const DAYS: Range<i64> = -JULIAN_1970..2_147_483_494 - JULIAN_1970;

pub(crate) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(crate) const WEEKDAYS: [&str; 7] = [
    "Sunday",
    "Monday",
    "Tuesday",
    "Wednesday",
    "Thursday",
    "Friday",
    "Saturday",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date(pub i32);

/// Microseconds since midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub i64);

/// Microseconds on some clock: that of UTC for a `timestamptz`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub i64);

#[cold]
pub(crate) fn out_of_range(what: &str) -> Error {
    SqlState::DATETIME_FIELD_OVERFLOW.error(format!("{what} out of range"))
}

/// The days from 1970 to the first of a month, which may lie beyond 1 to 12. Year 0 is 1 BC.
pub(crate) fn first_of(year: i64, month: i64) -> i64 {
    // In a year that begins in March, the leap day comes last.
    let since_march = year * 12 + month - 3;
    let (year, month) = (since_march.div_euclid(12), since_march.rem_euclid(12));
    let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
    year * 365 + leap_days + (153 * month + 2) / 5 - 719_468
}

pub(crate) fn days_in(year: i64, month: i64) -> i64 {
    first_of(year, month + 1) - first_of(year, month)
}

impl Date {
    pub const INFINITY: Self = Self(i32::MAX);
    pub const NEGATIVE_INFINITY: Self = Self(i32::MIN);

    pub fn new(days: i64) -> Result<Self> {
        DAYS.contains(&days)
            .then_some(Self(days as i32))
            .ok_or_else(|| out_of_range("date"))
    }

    pub(crate) fn from_civil(year: i64, month: i64, day: i64) -> Result<Self> {
        let is_real = year.abs() < 1 << 31
            && (1..=12).contains(&month)
            && (1..=days_in(year, month)).contains(&day);
        match is_real {
            true => Self::new(first_of(year, month) + day - 1),
            false => Err(out_of_range("date/time field value")),
        }
    }

    pub fn is_finite(self) -> bool {
        self != Self::INFINITY && self != Self::NEGATIVE_INFINITY
    }

    /// The year, the month and the day.
    pub(crate) fn civil(self) -> (i64, i64, i64) {
        let days = i64::from(self.0);
        // 4,800 months have 146,097 days, so the guess is off by one at most.
        let guess = (days * 4800).div_euclid(146_097) + 1;
        let months = (guess - 2..=guess)
            .rfind(|months| first_of(1970, months + 1) <= days)
            .unwrap_or(guess);
        (
            1970 + months.div_euclid(12),
            months.rem_euclid(12) + 1,
            days - first_of(1970, months + 1) + 1,
        )
    }

    /// 0 is Sunday.
    pub(crate) fn weekday(self) -> i64 {
        (i64::from(self.0) + 4).rem_euclid(7)
    }

    pub(crate) fn day_of_year(self) -> i64 {
        i64::from(self.0) - first_of(self.civil().0, 1) + 1
    }

    /// A week belongs to the year of its Thursday.
    pub(crate) fn iso_year_and_week(self) -> (i64, i64) {
        let thursday = Self(self.0.saturating_add(3 - (self.weekday() as i32 + 6) % 7));
        (thursday.civil().0, (thursday.day_of_year() + 6) / 7)
    }

    /// The Monday of the year's first week.
    pub(crate) fn start_of_iso_year(year: i64) -> i64 {
        let fourth = first_of(year, 1) + 3;
        fourth - (fourth + 3).rem_euclid(7)
    }

    pub(crate) fn plus_days(self, days: i64) -> Result<Self> {
        if self.is_finite() {
            Self::new(i64::from(self.0) + days)
        } else {
            Ok(self)
        }
    }

    pub fn midnight(self) -> Result<Timestamp> {
        match self {
            Self::INFINITY => Ok(Timestamp::INFINITY),
            Self::NEGATIVE_INFINITY => Ok(Timestamp::NEGATIVE_INFINITY),
            _ => Timestamp::new(i128::from(self.0) * i128::from(DAY)),
        }
    }

    /// With `rest` between the date and its era.
    fn print(self, rest: impl fmt::Display) -> String {
        match (self, self.civil()) {
            (Self::INFINITY, _) => "infinity".into(),
            (Self::NEGATIVE_INFINITY, _) => "-infinity".into(),
            (_, (year @ 1.., month, day)) => format!("{year:04}-{month:02}-{day:02}{rest}"),
            (_, (year, month, day)) => format!("{:04}-{month:02}-{day:02}{rest} BC", 1 - year),
        }
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.print(""))
    }
}

impl Time {
    /// 24:00:00 is a time, and so is a leap second.
    pub(crate) fn from_clock(hour: i64, minute: i64, micros: i64) -> Result<Self> {
        let fits =
            (0..=24).contains(&hour) && (0..60).contains(&minute) && (0..=MINUTE).contains(&micros);
        let time = fits
            .then(|| hour * HOUR + minute * MINUTE + micros)
            .filter(|time| *time <= DAY);
        time.map(Self)
            .ok_or_else(|| out_of_range("date/time field value"))
    }

    /// It goes round the clock.
    pub(crate) fn plus(self, micros: i64) -> Self {
        Self((self.0.rem_euclid(DAY) + micros.rem_euclid(DAY)) % DAY)
    }
}

/// Any number of hours, and no sign.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [hours, minutes, seconds] =
            [self.0 / HOUR, self.0 / MINUTE % 60, self.0 / SECOND % 60].map(i64::abs);
        let fraction = format!(".{:06}", (self.0 % SECOND).abs());
        write!(
            f,
            "{hours:02}:{minutes:02}:{seconds:02}{}",
            fraction.trim_end_matches('0').trim_end_matches('.')
        )
    }
}

/// Rounds to so many decimals of a second, and half away from zero.
pub(crate) fn round_micros(micros: i128, decimals: i64) -> i128 {
    let unit = 10_i128.pow(6 - decimals.clamp(0, 6) as u32);
    (micros.abs() + unit / 2) / unit * unit * micros.signum()
}

impl Timestamp {
    pub const INFINITY: Self = Self(i64::MAX);
    pub const NEGATIVE_INFINITY: Self = Self(i64::MIN);

    pub fn new(micros: i128) -> Result<Self> {
        let range = i128::from(DAYS.start * DAY)..i64::MAX.into();
        range
            .contains(&micros)
            .then_some(Self(micros as i64))
            .ok_or_else(|| out_of_range("timestamp"))
    }

    pub fn is_finite(self) -> bool {
        self != Self::INFINITY && self != Self::NEGATIVE_INFINITY
    }

    pub fn date(self) -> Date {
        match self {
            Self::INFINITY => Date::INFINITY,
            Self::NEGATIVE_INFINITY => Date::NEGATIVE_INFINITY,
            _ => Date(self.0.div_euclid(DAY) as i32),
        }
    }

    pub fn time(self) -> Time {
        Time(self.0.rem_euclid(DAY))
    }

    pub(crate) fn plus_micros(self, micros: impl Into<i128>) -> Result<Self> {
        if self.is_finite() {
            Self::new(i128::from(self.0) + micros.into())
        } else {
            Ok(self)
        }
    }

    /// Months and days pass on the zone's clock, and the rest in UTC.
    pub(crate) fn plus(mut self, interval: Interval, zone: &Zone) -> Result<Self> {
        if self.is_finite() && interval.months != 0 {
            let local = zone.to_local(self)?;
            let (year, month, day) = local.date().civil();
            let month = month + i64::from(interval.months);
            let date = first_of(year, month) + day.min(days_in(year, month)) - 1;
            self = zone.to_utc(Date::new(date)?.midnight()?.plus_micros(local.time().0)?)?;
        }
        if interval.days != 0 {
            self = zone.to_utc(
                zone.to_local(self)?
                    .plus_micros(i128::from(interval.days) * i128::from(DAY))?,
            )?;
        }
        self.plus_micros(interval.micros)
    }

    /// With a zone, it is a `timestamptz`.
    pub fn print(self, zone: Option<&Zone>) -> String {
        self.print_with(' ', zone, 1)
    }

    /// As JSON has it.
    pub(crate) fn print_iso(self, zone: Option<&Zone>) -> String {
        self.print_with('T', zone, 2)
    }

    fn print_with(self, separator: char, zone: Option<&Zone>, least_fields: usize) -> String {
        let offset = zone
            .filter(|_| self.is_finite())
            .map(|zone| zone.offset_at(self));
        let local = Self(self.0.saturating_add(offset.unwrap_or(0) * SECOND));
        let offset = offset
            .map(|seconds| print_offset(seconds, least_fields))
            .unwrap_or_default();
        local
            .date()
            .print(format_args!("{separator}{}{offset}", local.time()))
    }
}

/// As in `+05:30`: hours, minutes and seconds, without the last ones if they are zero.
pub(crate) fn print_offset(seconds: i64, least_fields: usize) -> String {
    let fields = [seconds / 3600, seconds / 60 % 60, seconds % 60].map(i64::abs);
    let shown = fields
        .iter()
        .rposition(|field| *field != 0)
        .map_or(0, |last| last + 1)
        .max(least_fields);
    let fields: Vec<_> = fields
        .iter()
        .take(shown)
        .map(|field| format!("{field:02}"))
        .collect();
    format!(
        "{}{}",
        if seconds < 0 { '-' } else { '+' },
        fields.join(":")
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_day_is_the_day_after_the_last() {
        for start in [DAYS.start, -719_600, -800, DAYS.end - 2000] {
            for days in start..start + 2000 {
                let (year, month, day) = Date(days as i32).civil();
                assert_eq!(Date::from_civil(year, month, day), Date::new(days));
            }
        }
        assert_eq!(Date(DAYS.start as i32).to_string(), "4714-11-24 BC");
        assert_eq!(Date(DAYS.end as i32 - 1).to_string(), "5874897-12-31");
    }
}
