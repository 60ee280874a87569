//! Dates and times as spreadsheets write them.

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime};
use serde::Deserialize;

/// Whether the day or the month comes first in a date that does not begin with its year.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Order {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Moment {
    /// Since 1970, and in UTC if it has an offset.
    pub(super) micros: i64,
    pub(super) has_time: bool,
    pub(super) has_offset: bool,
}

/// These leave no doubt. With dots the day is always first.
const CERTAIN: [&str; 9] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%d.%m.%Y",
    "%d %B %Y",
    "%d-%B-%Y",
    "%B %d, %Y",
    "%B %d %Y",
    "%d-%B-%y",
];
const DAY_FIRST: [&str; 3] = ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"];
const MONTH_FIRST: [&str; 3] = ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"];
const TIMES: [&str; 4] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S%.f", "%H:%M"];

pub(super) fn parse(field: &str, order: Order) -> Option<Moment> {
    let ordered = match order {
        Order::Dmy => DAY_FIRST,
        Order::Mdy => MONTH_FIRST,
    };
    CERTAIN.iter().chain(&ordered).find_map(|format| {
        let (date, rest) = NaiveDate::parse_and_remainder(field, format).ok()?;
        // `%Y` would take 24 for the year 24.
        (1000..10_000)
            .contains(&date.year())
            .then(|| with_time(date, rest))?
    })
}

fn with_time(date: NaiveDate, rest: &str) -> Option<Moment> {
    let moment = |time, east: Option<i32>| Moment {
        micros: date.and_time(time).and_utc().timestamp_micros()
            - i64::from(east.unwrap_or(0)) * 1_000_000,
        has_time: !rest.is_empty(),
        has_offset: east.is_some(),
    };
    if rest.is_empty() {
        return Some(moment(NaiveTime::MIN, None));
    }
    let rest = rest.strip_prefix(['T', ' ', ','])?.trim_start();
    let (time, zone) = TIMES
        .iter()
        .find_map(|format| NaiveTime::parse_and_remainder(rest, format).ok())?;
    let east = match zone.trim() {
        "" => None,
        "UTC" | "GMT" => Some(0),
        zone => Some(
            DateTime::parse_from_str(&format!("0 {zone}"), "%s %#z")
                .ok()?
                .offset()
                .local_minus_utc(),
        ),
    };
    Some(moment(time, east))
}
