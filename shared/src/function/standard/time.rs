//! Arithmetic on dates, times and intervals. The zone of a call with no `timestamptz` is UTC.

use std::time::SystemTime;

use super::must_fit;
use crate::function::adapter::Any;
use crate::function::{Call, Library};
use crate::types::numeric::{Numeric, division_by_zero};
use crate::types::time::fields::Field;
use crate::types::time::{
    DAY, Date, HOUR, Interval, MINUTE, SECOND, Time, Timestamp, Zone, days_in,
};
use crate::types::{Datum, Type, cast};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("Dates and times");
    operators(f);
    fields(f);
    constructors(f);
    f.scalar("age(T, T) interval for timestamp timestamptz", age);
    f.scalar("justify_hours(interval) interval", Interval::justify_hours);
    f.scalar("justify_days(interval) interval", Interval::justify_days);
    f.scalar("justify_interval(interval) interval", Interval::justify);
    f.scalar("isfinite(date) bool", Date::is_finite).total();
    f.scalar(
        "isfinite(T) bool for timestamp timestamptz",
        Timestamp::is_finite,
    )
    .total();
    f.scalar("isfinite(interval) bool", |_: Interval| true)
        .total();
    f.scalar(
        "timezone(text, timestamptz) timestamp",
        |zone: &str, instant: Timestamp| in_zone(instant, Zone::abbreviated(zone), Zone::to_local),
    );
    f.scalar(
        "timezone(text, timestamp) timestamptz",
        |zone: &str, local: Timestamp| in_zone(local, Zone::abbreviated(zone), Zone::to_utc),
    );
    f.scalar(
        "timezone(interval, timestamptz) timestamp",
        |offset: Interval, instant: Timestamp| shifted(instant, offset, 1),
    );
    f.scalar(
        "timezone(interval, timestamp) timestamptz",
        |offset: Interval, local: Timestamp| shifted(local, offset, -1),
    );
    f.scalar("date_bin(interval, T, T) T for timestamp timestamptz", bin);
    f.scalar("clock_timestamp() timestamptz", || {
        Timestamp(
            SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |since| since.as_micros() as i64),
        )
    })
    .volatile();
    f.scalar(
        "generate_series(T, T, interval) setof T for timestamp timestamptz",
        |zone: &Zone, first: Timestamp, last: Timestamp, step: Interval| {
            let (mut all, mut next, direction) = (Vec::new(), first, 0.cmp(&step.span()));
            if direction.is_eq() {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error("step size cannot equal zero"));
            }
            while last.cmp(&next) != direction {
                all.push(Datum::from(next));
                must_fit(all.len(), size_of::<Datum>())?;
                next = next.plus(step, zone)?;
            }
            Ok(all)
        },
    );
}

fn operators(f: &mut Library) {
    f.scalar("+(date, int4) date", Date::plus_days);
    f.scalar("+(int4, date) date", |days: i64, date: Date| {
        date.plus_days(days)
    });
    f.scalar("-(date, int4) date", |date: Date, days: i64| {
        date.plus_days(-days)
    });
    f.scalar("-(date, date) int4", |a: Date, b: Date| {
        match a.is_finite() && b.is_finite() {
            true => Ok(i64::from(a.0) - i64::from(b.0)),
            false => Err(SqlState::DATETIME_FIELD_OVERFLOW.error("cannot subtract infinite dates")),
        }
    });
    f.scalar("+(date, time) timestamp", |date: Date, time: Time| {
        date.midnight()?.plus_micros(time.0)
    });
    f.scalar("+(time, date) timestamp", |time: Time, date: Date| {
        date.midnight()?.plus_micros(time.0)
    });
    f.scalar("+(date, interval) timestamp", |date: Date, by: Interval| {
        date.midnight()?.plus(by, Zone::utc())
    });
    f.scalar("+(interval, date) timestamp", |by: Interval, date: Date| {
        date.midnight()?.plus(by, Zone::utc())
    });
    f.scalar("-(date, interval) timestamp", |date: Date, by: Interval| {
        date.midnight()?.plus(by.negated()?, Zone::utc())
    });
    let plus = |zone: &Zone, instant: Timestamp, by: Interval| instant.plus(by, zone);
    let minus = |zone: &Zone, instant: Timestamp, by: Interval| instant.plus(by.negated()?, zone);
    let swapped = |zone: &Zone, by: Interval, instant: Timestamp| instant.plus(by, zone);
    f.scalar("+(timestamp, interval) timestamp", plus);
    f.scalar("-(timestamp, interval) timestamp", minus);
    f.scalar("+(interval, timestamp) timestamp", swapped);
    f.scalar("+(timestamptz, interval) timestamptz", plus)
        .stable();
    f.scalar("-(timestamptz, interval) timestamptz", minus)
        .stable();
    f.scalar("+(interval, timestamptz) timestamptz", swapped)
        .stable();
    f.scalar(
        "-(T, T) interval for timestamp timestamptz",
        |a: Timestamp, b: Timestamp| match a.is_finite() && b.is_finite() {
            true => Interval::new(0, 0, i128::from(a.0) - i128::from(b.0))?.justify_hours(),
            false => {
                Err(SqlState::DATETIME_FIELD_OVERFLOW.error("cannot subtract infinite timestamps"))
            }
        },
    );
    f.scalar("+(time, interval) time", |time: Time, by: Interval| {
        time.plus(by.micros)
    });
    f.scalar("+(interval, time) time", |by: Interval, time: Time| {
        time.plus(by.micros)
    });
    f.scalar("-(time, interval) time", |time: Time, by: Interval| {
        time.plus(-(by.micros % DAY))
    });
    f.scalar("-(time, time) interval", |a: Time, b: Time| {
        Interval::of_micros(a.0 - b.0)
    });
    f.scalar(
        "+(interval, interval) interval",
        |a: Interval, b: Interval| a.plus(b, 1),
    );
    f.scalar(
        "-(interval, interval) interval",
        |a: Interval, b: Interval| a.plus(b, -1),
    );
    f.scalar("-(interval) interval", Interval::negated);
    f.scalar(
        "*(interval, float8) interval",
        |interval: Interval, factor: f64| interval.scaled(|field| field * factor),
    );
    f.scalar(
        "*(float8, interval) interval",
        |factor: f64, interval: Interval| interval.scaled(|field| field * factor),
    );
    f.scalar(
        "/(interval, float8) interval",
        |interval: Interval, divisor: f64| match divisor {
            0.0 => Err(division_by_zero()),
            _ => interval.scaled(|field| field / divisor),
        },
    );
}

fn fields(f: &mut Library) {
    fn extract(call: &Call, name: &str, value: &Datum) -> Result<Option<Numeric>> {
        let (field, number) = (Field::parse(name)?, value.int().unwrap_or_default());
        match (value, &call.arguments[1]) {
            (Datum::Interval(interval), _) => field.of_interval(*interval).map(Some),
            (_, Type::Date) if call.returns == Type::Numeric => field.of_date(Date(number as i32)),
            (_, Type::Date) => field.of_timestamp(Date(number as i32).midnight()?, None),
            (_, Type::Time) => field.of_time(Time(number)).map(Some),
            (_, of) => field.of_timestamp(
                Timestamp(number),
                (*of == Type::TimestampTz).then_some(&call.zone),
            ),
        }
    }
    let exact = |call: &Call, name: &str, value: Any| extract(call, name, &value.0);
    let float = |call: &Call, name: &str, value: Any| {
        Ok(extract(call, name, &value.0)?.map(|number| number.to_float()))
    };
    f.scalar(
        "extract(text, T) numeric for date time timestamp interval",
        exact,
    );
    f.scalar("extract(text, timestamptz) numeric", exact)
        .stable();
    f.scalar(
        "date_part(text, T) float8 for date time timestamp interval",
        float,
    );
    f.scalar("date_part(text, timestamptz) float8", float)
        .stable();
    let truncate = |zone: &Zone, name: &str, instant: Timestamp| match instant.is_finite() {
        true => Field::parse(name)?.truncate(instant, zone),
        false => Ok(instant),
    };
    f.scalar("date_trunc(text, timestamp) timestamp", truncate);
    f.scalar("date_trunc(text, timestamptz) timestamptz", truncate)
        .stable();
    f.scalar(
        "date_trunc(text, timestamptz, text) timestamptz",
        move |name: &str, instant: Timestamp, zone: &str| {
            in_zone(instant, Zone::abbreviated(zone), |zone, instant| {
                truncate(zone, name, instant)
            })
        },
    )
    .stable();
    f.scalar(
        "date_trunc(text, interval) interval",
        |name: &str, interval: Interval| Field::parse(name)?.truncate_interval(interval),
    );
}

fn constructors(f: &mut Library) {
    /// A negative year is one before Christ.
    fn date(year: i64, month: i64, day: i64) -> Result<Date> {
        Date::from_civil(
            year + i64::from(year < 0),
            if year == 0 { 0 } else { month },
            day,
        )
    }
    fn time(hour: i64, minute: i64, seconds: f64) -> Result<Time> {
        Time::from_clock(hour, minute, cast::to_integer(seconds * 1e6, &Type::Time)?)
    }
    fn timestamp(
        year: i64,
        month: i64,
        day: i64,
        hour: i64,
        minute: i64,
        seconds: f64,
    ) -> Result<Timestamp> {
        date(year, month, day)?
            .midnight()?
            .plus_micros(time(hour, minute, seconds)?.0)
    }
    f.scalar("make_date(year int4, month int4, day int4) date", date);
    f.scalar("make_time(hour int4, min int4, sec float8) time", time);
    f.scalar("make_timestamp(year int4, month int4, mday int4, hour int4, min int4, sec float8) timestamp", timestamp);
    f.scalar(
        "make_timestamptz(year int4, month int4, mday int4, hour int4, min int4, sec float8) timestamptz",
        |zone: &Zone, year: i64, month: i64, day: i64, hour: i64, minute: i64, seconds: f64| zone.to_utc(timestamp(year, month, day, hour, minute, seconds)?),
    ).stable();
    f.scalar(
        "make_timestamptz(year int4, month int4, mday int4, hour int4, min int4, sec float8, timezone text) timestamptz",
        |year: i64, month: i64, day: i64, hour: i64, minute: i64, seconds: f64, zone: &str| {
            if zone.trim().is_empty() {
                return Err(SqlState::INVALID_PARAMETER_VALUE.error(format!("time zone \"{zone}\" not recognized")));
            }
            let clock = timestamp(year, month, day, hour, minute, seconds)?.print(None);
            crate::types::text::parse(&format!("{clock} {zone}"), &Type::TimestampTz, Zone::utc())
        },
    ).stable();
    f.scalar(
        "make_interval(years int4 = 0, months int4 = 0, weeks int4 = 0, days int4 = 0, hours int4 = 0, mins int4 = 0, secs float8 = 0) interval",
        |years: i64, months: i64, weeks: i64, days: i64, hours: i64, minutes: i64, seconds: f64| {
            let micros = i128::from(hours * HOUR) + i128::from(minutes * MINUTE) + i128::from(cast::to_integer(seconds * 1e6, &Type::Interval)?);
            Interval::new(12 * years + months, 7 * weeks + days, micros)
        },
    );
    f.scalar(
        "to_timestamp(float8) timestamptz",
        |seconds: f64| match seconds {
            f64::INFINITY => Ok(Timestamp::INFINITY),
            f64::NEG_INFINITY => Ok(Timestamp::NEGATIVE_INFINITY),
            _ => {
                // It is rounded where PostgreSQL rounds it.
                let start = i64::from(crate::types::time::DAYS_TO_2000) * DAY;
                Timestamp(start).plus_micros(cast::to_integer(
                    (seconds - (start / SECOND) as f64) * 1e6,
                    &Type::Timestamp,
                )?)
            }
        },
    );
}

fn in_zone(
    instant: Timestamp,
    zone: Result<Zone>,
    convert: impl Fn(&Zone, Timestamp) -> Result<Timestamp>,
) -> Result<Timestamp> {
    if instant.is_finite() {
        convert(&zone?, instant)
    } else {
        Ok(instant)
    }
}

fn shifted(instant: Timestamp, offset: Interval, sign: i128) -> Result<Timestamp> {
    if i32::try_from(offset.micros / SECOND).is_err() {
        return Err(
            SqlState::INVALID_PARAMETER_VALUE.error("the interval time zone is out of range")
        );
    }
    match offset.months == 0 && offset.days == 0 || !instant.is_finite() {
        true => instant.plus_micros(sign * i128::from(offset.micros / SECOND * SECOND)),
        false => Err(SqlState::INVALID_PARAMETER_VALUE
            .error("an interval time zone must not include months or days")),
    }
}

/// Subtracts field by field. A day is borrowed from the earlier date's month.
fn age(zone: &Zone, a: Timestamp, b: Timestamp) -> Result<Interval> {
    if !a.is_finite() || !b.is_finite() {
        return Err(crate::Error::unsupported("infinity has no age"));
    }
    let (late, early) = (zone.to_local(a.max(b))?, zone.to_local(a.min(b))?);
    let ((late_year, late_month, late_day), (year, month, day)) =
        (late.date().civil(), early.date().civil());
    let micros = late.time().0 - early.time().0;
    let days = late_day - day + micros.div_euclid(DAY);
    let months = 12 * (late_year - year) + late_month - month - i64::from(days < 0);
    let age = Interval::new(
        months,
        days.rem_euclid(if days < 0 {
            days_in(year, month)
        } else {
            i64::MAX
        }),
        micros.rem_euclid(DAY),
    )?;
    if a < b { age.negated() } else { Ok(age) }
}

/// A stride of whole months is more than PostgreSQL takes.
fn bin(stride: Interval, instant: Timestamp, origin: Timestamp) -> Result<Timestamp> {
    if !instant.is_finite() {
        return Ok(instant);
    } else if !origin.is_finite() || stride.span() <= 0 {
        return Err(SqlState::DATETIME_FIELD_OVERFLOW
            .error("the origin must be finite, and the stride greater than zero"));
    } else if stride.months == 0 {
        return instant.plus_micros(
            -(i128::from(instant.0) - i128::from(origin.0)).rem_euclid(stride.span()),
        );
    } else if (stride.days, stride.micros) != (0, 0) {
        return Err(Error::unsupported(
            "timestamps cannot be binned into intervals of months and days",
        ));
    }
    let [(year, month, _), (first_year, first_month, _)] =
        [instant, origin].map(|each| each.date().civil());
    let strides = (12 * (year - first_year) + month - first_month).div_euclid(stride.months.into());
    let start = |strides: i64| {
        origin.plus(
            Interval::new(strides * i64::from(stride.months), 0, 0)?,
            Zone::utc(),
        )
    };
    if start(strides)? <= instant {
        start(strides)
    } else {
        start(strides - 1)
    }
}
