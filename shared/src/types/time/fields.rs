//! The fields of dates and times, as `extract` reads them and `date_trunc` clears them.

use super::{
    DAY, Date, HOUR, Interval, JULIAN_1970, MINUTE, SECOND, Time, Timestamp, Zone, first_of,
};
use crate::types::Type;
use crate::types::numeric::Numeric;
use crate::{Error, Result, SqlState};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Field {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
    DayOfWeek,
    IsoDayOfWeek,
    DayOfYear,
    IsoYear,
    Julian,
    Epoch,
    Timezone,
    TimezoneHour,
    TimezoneMinute,
}

use Field::*;

const NAMES: [(Field, &str); 22] = [
    (
        Microsecond,
        "microsecond microseconds us usec usecs usecond useconds",
    ),
    (
        Millisecond,
        "millisecond milliseconds ms msec msecs msecond mseconds",
    ),
    (Second, "second seconds s sec secs"),
    (Minute, "minute minutes m min mins"),
    (Hour, "hour hours h hr hrs"),
    (Day, "day days d"),
    (Week, "week weeks w"),
    (Month, "month months mon mons"),
    (Quarter, "quarter qtr"),
    (Year, "year years y yr yrs"),
    (Decade, "decade decades dec decs"),
    (Century, "century centuries c cent"),
    (Millennium, "millennium millennia mil mils"),
    (DayOfWeek, "dow"),
    (IsoDayOfWeek, "isodow"),
    (DayOfYear, "doy"),
    (IsoYear, "isoyear"),
    (Julian, "julian j"),
    (Epoch, "epoch"),
    (Timezone, "timezone"),
    (TimezoneHour, "timezone_hour"),
    (TimezoneMinute, "timezone_minute"),
];

/// So many units of ten to the power of minus `scale`.
fn scaled(value: impl Into<i128>, scale: i8) -> Numeric {
    Numeric::from_scaled(value.into(), scale)
}

/// The number of a year or a century, with none numbered 0.
fn counted(year: i64, length: i64) -> i64 {
    if year > 0 {
        (year + length - 1) / length
    } else {
        -((length - year) / length)
    }
}

impl Field {
    pub(crate) fn named(name: &str) -> Option<Self> {
        let is_it = |(_, names): &&(Self, &str)| {
            names
                .split(' ')
                .any(|known| known.eq_ignore_ascii_case(name))
        };
        NAMES.iter().find(is_it).map(|(field, _)| *field)
    }

    pub(crate) fn parse(name: &str) -> Result<Self> {
        Self::named(name).ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE.error(format!("unit \"{name:.100}\" not recognized"))
        })
    }

    fn unsupported(self, of: &Type) -> Error {
        let name = NAMES[self as usize].1.split(' ').next().unwrap_or_default();
        Error::unsupported(format!("unit \"{name}\" not supported for type {of}"))
    }

    /// Of any number of microseconds.
    fn of_clock(self, micros: i64) -> Option<Numeric> {
        Some(match self {
            Microsecond => scaled(micros % MINUTE, 0),
            Millisecond => scaled(micros % MINUTE, 3),
            Second => scaled(micros % MINUTE, 6),
            Minute => scaled(micros / MINUTE % 60, 0),
            Hour => scaled(micros / HOUR, 0),
            _ => return None,
        })
    }

    fn of_calendar(self, date: Date) -> Option<i64> {
        let (year, month, day) = date.civil();
        Some(match self {
            Day => day,
            Week => date.iso_year_and_week().1,
            Month => month,
            Quarter => (month + 2) / 3,
            Year => counted(year, 1),
            Decade => year.div_euclid(10),
            Century => counted(year, 100),
            Millennium => counted(year, 1000),
            DayOfWeek => date.weekday(),
            IsoDayOfWeek => (date.weekday() + 6) % 7 + 1,
            DayOfYear => date.day_of_year(),
            IsoYear => counted(date.iso_year_and_week().0, 1),
            Julian => i64::from(date.0) + JULIAN_1970,
            Epoch => i64::from(date.0) * (DAY / SECOND),
            _ => return None,
        })
    }

    /// A field that grows with time is infinite, and one that goes round has no value.
    fn of_infinity(self, is_past: bool) -> Option<Numeric> {
        let grows = matches!(
            self,
            Year | Decade | Century | Millennium | IsoYear | Julian | Epoch
        );
        grows.then_some(if is_past {
            Numeric::NegativeInfinity
        } else {
            Numeric::Infinity
        })
    }

    pub(crate) fn of_date(self, date: Date) -> Result<Option<Numeric>> {
        let value = self.of_calendar(if date.is_finite() { date } else { Date(0) });
        let value = value.ok_or_else(|| self.unsupported(&Type::Date))?;
        Ok(if date.is_finite() {
            Some(value.into())
        } else {
            self.of_infinity(date.0 < 0)
        })
    }

    pub(crate) fn of_time(self, time: Time) -> Result<Numeric> {
        let value = self
            .of_clock(time.0)
            .or((self == Epoch).then(|| scaled(time.0, 6)));
        value.ok_or_else(|| self.unsupported(&Type::Time))
    }

    /// With a zone, it is a `timestamptz`.
    pub(crate) fn of_timestamp(
        self,
        instant: Timestamp,
        zone: Option<&Zone>,
    ) -> Result<Option<Numeric>> {
        if !instant.is_finite() {
            return Ok(self.of_infinity(instant.0 < 0));
        }
        let offset = zone.map(|zone| zone.offset_at(instant));
        let local = Timestamp(instant.0.saturating_add(offset.unwrap_or(0) * SECOND));
        let whole = self.of_calendar(local.date()).map(Numeric::from);
        let value = match (self, whole) {
            (Epoch, _) => Some(scaled(instant.0, 6)),
            (Julian, Some(days)) => {
                Some(days.plus(&Numeric::from(local.time().0).over(&DAY.into())?)?)
            }
            (Timezone, _) => offset.map(Numeric::from),
            (TimezoneHour, _) => offset.map(|seconds| (seconds / 3600).into()),
            (TimezoneMinute, _) => offset.map(|seconds| (seconds / 60 % 60).into()),
            (_, whole) => whole.or_else(|| self.of_clock(local.time().0)),
        };
        value
            .map(Some)
            .ok_or_else(|| self.unsupported(&Type::Timestamp))
    }

    fn months(self) -> Option<i32> {
        [
            (Month, 1),
            (Quarter, 3),
            (Year, 12),
            (Decade, 120),
            (Century, 1200),
            (Millennium, 12_000),
        ]
        .into_iter()
        .find_map(|(field, months)| (field == self).then_some(months))
    }

    fn micros(self) -> Option<i64> {
        [1, 1000, SECOND, MINUTE, HOUR].get(self as usize).copied()
    }

    pub(crate) fn of_interval(self, interval: Interval) -> Result<Numeric> {
        let Interval {
            months,
            days,
            micros,
        } = interval;
        Ok(match (self, self.months()) {
            (Day, _) => scaled(days, 0),
            (Month, _) => scaled(months % 12, 0),
            (Quarter, _) => scaled(months % 12 / 3 + 1, 0),
            (_, Some(length)) => scaled(months / length, 0),
            (Epoch, _) => {
                // A year has 365.25 days.
                let years = i128::from(months / 12) * i128::from(DAY / 4) * 1461;
                scaled(
                    years
                        + Interval {
                            months: months % 12,
                            ..interval
                        }
                        .span(),
                    6,
                )
            }
            _ => self
                .of_clock(micros)
                .ok_or_else(|| self.unsupported(&Type::Interval))?,
        })
    }

    pub(crate) fn truncate_interval(self, interval: Interval) -> Result<Interval> {
        let Interval {
            months,
            days,
            micros,
        } = interval;
        match (self.micros(), self.months()) {
            (Some(unit), _) => Interval::new(months, days, micros / unit * unit),
            (_, Some(unit)) => Interval::new(months / unit * unit, 0, 0),
            _ if self == Day => Interval::new(months, days, 0),
            _ => Err(self.unsupported(&Type::Interval)),
        }
    }

    pub(crate) fn truncate(self, instant: Timestamp, zone: &Zone) -> Result<Timestamp> {
        if !instant.is_finite() {
            return Ok(instant);
        }
        let local = zone.to_local(instant)?;
        if let Some(unit) = self.micros() {
            return instant.plus_micros(-local.0.rem_euclid(unit));
        }
        let (date, (year, month, _)) = (local.date(), local.date().civil());
        let days = match (self, self.months().map(i64::from)) {
            (Day, _) => date.0.into(),
            (Week, _) => i64::from(date.0) - (date.weekday() + 6) % 7,
            // The first century began with the year 1.
            (Century | Millennium, Some(months)) => {
                first_of(year - (year - 1).rem_euclid(months / 12), 1)
            }
            (_, Some(months)) => first_of(year, month - (year * 12 + month - 1).rem_euclid(months)),
            _ => return Err(self.unsupported(&Type::Timestamp)),
        };
        zone.to_utc(Date::new(days)?.midnight()?)
    }
}
