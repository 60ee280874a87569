//! `to_char` of dates, times and intervals, and the templates that it shares with `to_timestamp`.

use std::fmt::Write;

use crate::function::Library;
use crate::interrupt::checkpoint;
use crate::types::time::{
    Date, HOUR, Interval, JULIAN_1970, MINUTE, MONTHS, SECOND, Timestamp, WEEKDAYS, Zone,
    out_of_range, print_offset,
};
use crate::{Error, Result, SqlState};

/// A longer one comes before any that it begins with. Each may also be written in lower case.
const KEYWORDS: [&str; 57] = [
    "A.D.", "A.M.", "AD", "AM", "B.C.", "BC", "CC", "DAY", "Day", "DDD", "DD", "DY", "Dy", "D",
    "FF1", "FF2", "FF3", "FF4", "FF5", "FF6", "FX", "HH24", "HH12", "HH", "IDDD", "ID", "IW",
    "IYYY", "IYY", "IY", "I", "J", "MI", "MM", "MONTH", "Month", "MON", "Mon", "MS", "OF", "P.M.",
    "PM", "Q", "RM", "SSSSS", "SSSS", "SS", "TZH", "TZM", "TZ", "US", "WW", "W", "Y,YYY", "YYYY",
    "YYY", "YY",
];

pub(super) enum Item<'a> {
    Literal(char),
    Field {
        /// In upper case.
        name: String,
        written: &'a str,
        /// `FM` or `TM`: with no padding.
        is_bare: bool,
        /// `TH` or `th`.
        ordinal: Option<&'a str>,
    },
}

pub(super) fn template(mut rest: &str) -> Vec<Item<'_>> {
    let (mut items, mut is_quoted) = (Vec::new(), false);
    while let Some(c) = rest.chars().next() {
        checkpoint();
        let unprefixed = ["FM", "fm", "TM", "tm"]
            .iter()
            .find_map(|prefix| rest.strip_prefix(prefix));
        let text = unprefixed.unwrap_or(rest);
        let fits = |keyword: &&str| {
            text.starts_with(keyword) || text.starts_with(&keyword.to_ascii_lowercase())
        };
        if let Some(keyword) = KEYWORDS
            .into_iter()
            .chain(["Y"])
            .find(fits)
            .filter(|_| !is_quoted)
        {
            let (written, after) = text.split_at(keyword.len());
            let ordinal = ["TH", "th"]
                .into_iter()
                .find(|suffix| after.starts_with(suffix));
            items.push(Item::Field {
                name: keyword.to_ascii_uppercase(),
                written,
                is_bare: unprefixed.is_some(),
                ordinal,
            });
            rest = &after[ordinal.map_or(0, str::len)..];
            continue;
        } else if unprefixed.is_some() && !is_quoted {
            rest = text;
            continue;
        }
        rest = &rest[c.len_utf8()..];
        match (c, rest.chars().next()) {
            ('"', _) => is_quoted = !is_quoted,
            ('\\', Some(next)) if is_quoted || next == '"' => {
                items.push(Item::Literal(next));
                rest = &rest[next.len_utf8()..];
            }
            _ => items.push(Item::Literal(c)),
        }
    }
    items
}

pub(super) fn define(f: &mut Library) {
    f.section("Formatting");
    let of_timestamp = |instant: Timestamp, template: &str, zone: Option<&Zone>| {
        (instant.is_finite() && !template.is_empty())
            .then(|| Fields::of_timestamp(instant, zone)?.format(template))
            .transpose()
    };
    f.scalar(
        "to_char(timestamp, text) text",
        move |instant: Timestamp, template: &str| of_timestamp(instant, template, None),
    )
    .stable();
    f.scalar(
        "to_char(timestamptz, text) text",
        move |zone: &Zone, instant: Timestamp, template: &str| {
            of_timestamp(instant, template, Some(zone))
        },
    )
    .stable();
    f.scalar(
        "to_char(interval, text) text",
        |interval: Interval, template: &str| {
            let civil = (
                (interval.months / 12).into(),
                (interval.months % 12).into(),
                interval.days.into(),
            );
            let fields = Fields {
                civil,
                micros: interval.micros,
                date: None,
                zone: None,
            };
            (!template.is_empty())
                .then(|| fields.format(template))
                .transpose()
        },
    )
    .stable();
}

struct Fields {
    civil: (i64, i64, i64),
    micros: i64,
    /// An interval has none.
    date: Option<Date>,
    /// Its abbreviation, and the seconds by which it is ahead of UTC.
    zone: Option<(String, i64)>,
}

pub(super) fn ordinal_suffix(digits: &str, case: &str) -> String {
    let suffix = match digits.as_bytes() {
        [.., b'1', _] => "th",
        [.., b'1'] => "st",
        [.., b'2'] => "nd",
        [.., b'3'] => "rd",
        _ => "th",
    };
    in_case_of(suffix, case)
}

/// In upper case, in lower case, or as it is if `model` has both.
fn in_case_of(word: &str, model: &str) -> String {
    match (
        model.contains(char::is_uppercase),
        model.contains(char::is_lowercase),
    ) {
        (true, false) => word.to_uppercase(),
        (false, _) => word.to_lowercase(),
        _ => word.to_owned(),
    }
}

pub(super) fn roman(mut number: i64) -> String {
    const DIGITS: [(i64, &str); 13] = [
        (1000, "M"),
        (900, "CM"),
        (500, "D"),
        (400, "CD"),
        (100, "C"),
        (90, "XC"),
        (50, "L"),
        (40, "XL"),
        (10, "X"),
        (9, "IX"),
        (5, "V"),
        (4, "IV"),
        (1, "I"),
    ];
    let digit = |(value, letters): (i64, &str)| {
        let times = number / value;
        number %= value;
        letters.repeat(times as usize)
    };
    DIGITS.map(digit).concat()
}

impl Fields {
    fn of_timestamp(instant: Timestamp, zone: Option<&Zone>) -> Result<Self> {
        let local = zone.map_or(Ok(instant), |zone| zone.to_local(instant))?;
        let zone = zone.map(|zone| (zone.abbreviation_at(instant), zone.offset_at(instant)));
        Ok(Self {
            civil: local.date().civil(),
            micros: local.time().0,
            date: Some(local.date()),
            zone,
        })
    }

    fn format(&self, text: &str) -> Result<String> {
        if text.contains('%') {
            return self.strftime(text);
        }
        let mut out = String::new();
        for item in template(text) {
            checkpoint();
            match item {
                Item::Literal(c) => out.push(c),
                Item::Field {
                    name,
                    written,
                    is_bare,
                    ordinal,
                } => match self.number(&name, is_bare)? {
                    Some(digits) => out.extend(
                        [
                            ordinal.map(|case| ordinal_suffix(&digits, case)),
                            Some(digits),
                        ]
                        .into_iter()
                        .rev()
                        .flatten(),
                    ),
                    None => {
                        let (word, width) = self.word(&name)?;
                        out += &format!(
                            "{:1$}",
                            in_case_of(&word, written),
                            if is_bare { 0 } else { width }
                        );
                    }
                },
            }
        }
        Ok(out)
    }

    /// The first release read every template as C's `strftime` does.
    fn strftime(&self, template: &str) -> Result<String> {
        let micros = self
            .date
            .unwrap_or(Date(0))
            .midnight()?
            .plus_micros(self.micros)?;
        let local = chrono::DateTime::from_timestamp_micros(micros.0)
            .ok_or_else(|| out_of_range("timestamp"))?;
        let offset =
            chrono::FixedOffset::east_opt(self.zone.as_ref().map_or(0, |zone| zone.1 as i32));
        let instant =
            offset.and_then(|offset| local.naive_utc().and_local_timezone(offset).single());
        let mut out = String::new();
        let written = instant.and_then(|instant| write!(out, "{}", instant.format(template)).ok());
        written.map(|()| out).ok_or_else(|| {
            SqlState::INVALID_DATETIME_FORMAT
                .error("a template with % is strftime's, and this one is malformed")
        })
    }

    fn date(&self) -> Result<Date, Error> {
        self.date.ok_or_else(|| {
            SqlState::INVALID_DATETIME_FORMAT
                .error("invalid format specification for an interval value")
        })
    }

    fn number(&self, name: &str, is_bare: bool) -> Result<Option<String>> {
        let ((year, month, day), micros) = (self.civil, self.micros);
        let counted = |year: i64| {
            if year <= 0 && self.date.is_some() {
                1 - year
            } else {
                year
            }
        };
        let day_of_year = self
            .date
            .map_or((12 * year + month) * 30 + day, Date::day_of_year);
        let iso = || self.date().map(Date::iso_year_and_week);
        let iso_weekday = || self.date().map(|date| (date.weekday() + 6) % 7 + 1);
        let (value, width) = match name {
            "HH" | "HH12" => (
                if micros / HOUR % 12 == 0 {
                    12
                } else {
                    micros / HOUR % 12
                },
                2,
            ),
            "HH24" => (micros / HOUR, 2),
            "MI" => (micros / MINUTE % 60, 2),
            "SS" => (micros / SECOND % 60, 2),
            "SSSS" | "SSSSS" => (micros / SECOND, 0),
            "MS" | "US" | "FF1" | "FF2" | "FF3" | "FF4" | "FF5" | "FF6" => {
                let digits = name[2..]
                    .parse()
                    .unwrap_or(if name == "MS" { 3 } else { 6 });
                return Ok(Some(format!(
                    "{:01$}",
                    micros % SECOND / 10_i64.pow(6 - digits as u32),
                    digits
                )));
            }
            "Y,YYY" => {
                return Ok(Some(format!(
                    "{},{:03}",
                    counted(year) / 1000,
                    counted(year) % 1000
                )));
            }
            "YYYY" => (counted(year), 4),
            "YYY" | "YY" | "Y" => (counted(year) % 10_i64.pow(name.len() as u32), name.len()),
            "IYYY" => (counted(iso()?.0), 4),
            "IYY" | "IY" | "I" => (
                counted(iso()?.0) % 10_i64.pow(name.len() as u32),
                name.len(),
            ),
            "CC" if self.date.is_none() => (year / 100, 2),
            "CC" => (
                if year > 0 {
                    (year - 1) / 100 + 1
                } else {
                    year / 100 - 1
                },
                2,
            ),
            "MM" => (month, 2),
            "Q" if month == 0 => return Ok(Some(String::new())),
            "Q" => ((month - 1) / 3 + 1, 0),
            "DDD" => (day_of_year, 3),
            "IDDD" => ((iso()?.1 - 1) * 7 + iso_weekday()?, 3),
            "DD" => (day, 2),
            "D" => (self.date()?.weekday() + 1, 0),
            "ID" => (iso_weekday()?, 0),
            "WW" => ((day_of_year - 1) / 7 + 1, 2),
            "IW" => (iso()?.1, 2),
            "W" => ((day - 1) / 7 + 1, 0),
            "J" => (i64::from(self.date()?.0) + JULIAN_1970, 0),
            _ => return Ok(None),
        };
        // A sign takes no digit's place, but in days and weeks.
        let sign = usize::from(value < 0 && !name.starts_with(['D', 'W']));
        Ok(Some(format!(
            "{value:0width$}",
            width = if is_bare { 0 } else { width + sign }
        )))
    }

    /// With the width to which blanks pad it.
    fn word(&self, name: &str) -> Result<(String, usize)> {
        let dotted = |word: &str| {
            (
                if name.contains('.') {
                    word.chars().flat_map(|c| [c, '.']).collect()
                } else {
                    word.to_owned()
                },
                0,
            )
        };
        let (abbreviation, offset) = self.zone.clone().unwrap_or_default();
        let ((year, month, _), calendar) = (self.civil, || self.date());
        Ok(match name {
            "FX" => (String::new(), 0),
            "AM" | "PM" | "A.M." | "P.M." => dotted(if self.micros / HOUR % 24 >= 12 {
                "PM"
            } else {
                "AM"
            }),
            "RM" if (year, month) == (0, 0) => (String::new(), 0),
            "RM" => (
                roman(if month == 0 && year < 0 {
                    1
                } else {
                    (month - i64::from(month >= 0)).rem_euclid(12) + 1
                }),
                4,
            ),
            "AD" | "BC" | "A.D." | "B.C." => {
                calendar().map(|_| dotted(if year <= 0 { "BC" } else { "AD" }))?
            }
            "MONTH" => calendar().map(|_| (MONTHS[month as usize - 1].into(), 9))?,
            "MON" => calendar().map(|_| (MONTHS[month as usize - 1][..3].into(), 0))?,
            "DAY" => (WEEKDAYS[calendar()?.weekday() as usize].into(), 9),
            "DY" => (WEEKDAYS[calendar()?.weekday() as usize][..3].into(), 0),
            "TZ" => calendar().map(|_| (abbreviation, 0))?,
            "TZH" => calendar().map(|_| (print_offset(offset, 2)[..3].into(), 0))?,
            "TZM" => calendar().map(|_| (format!("{:02}", offset.abs() / 60 % 60), 0))?,
            _ => calendar().map(|_| (print_offset(offset / 60 * 60, 1), 0))?,
        })
    }
}
