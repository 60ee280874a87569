//! Reads dates, times and timestamps in the forms that PostgreSQL takes under `DateStyle = 'ISO, MDY'`.

use super::{Date, MONTHS, SECOND, Time, WEEKDAYS, Zone, out_of_range};
use crate::types::{Datum, Type};
use crate::{Result, SqlState};

pub(crate) fn parse(text: &str, of: &Type, zone: &Zone) -> Result<Datum> {
    let malformed = || {
        SqlState::INVALID_DATETIME_FORMAT.error(format!(
            "invalid input syntax for type {}: \"{text:.200}\"",
            of.short_name()
        ))
    };
    let lower = text.trim_ascii().to_ascii_lowercase();
    let (date, parts) = match lower.as_str() {
        "infinity" => (Some(Date::INFINITY), Parts::default()),
        "-infinity" => (Some(Date::NEGATIVE_INFINITY), Parts::default()),
        "epoch" => (
            Some(Date(0)),
            Parts {
                zone: Some(Zone::utc().clone()),
                ..Parts::default()
            },
        ),
        "allballs" if *of == Type::Time => return Ok(Time(0).into()),
        _ => {
            let parts = Parts::read(&lower, *of == Type::Time).ok_or_else(malformed)?;
            let date = parts
                .date()
                .map(|(year, month, day)| Date::from_civil(year, month, day));
            (date.transpose()?, parts)
        }
    };
    let time = parts.time().transpose()?;
    if *of == Type::Time {
        return Ok(time
            .filter(|_| date.is_some() || parts.numbers.is_empty())
            .ok_or_else(malformed)?
            .into());
    }
    let date = date.ok_or_else(malformed)?;
    let local = || date.midnight()?.plus_micros(time.map_or(0, |time| time.0));
    Ok(match of {
        Type::Date => date.into(),
        Type::Timestamp => local()?.into(),
        _ => parts.zone.as_ref().unwrap_or(zone).to_utc(local()?)?.into(),
    })
}

/// A method gives `None` for text that it cannot read.
#[derive(Default)]
struct Parts {
    /// The numbers of the date in their order, each with its count of digits.
    numbers: Vec<(i64, usize)>,
    month: Option<i64>,
    is_before_christ: bool,
    /// Hours, minutes and microseconds.
    clock: Option<(i64, i64, i64)>,
    is_afternoon: Option<bool>,
    zone: Option<Zone>,
}

fn number(digits: &str) -> Option<i64> {
    digits
        .parse::<u32>()
        .ok()
        .filter(|_| !digits.starts_with('+'))
        .map(i64::from)
}

fn once<T>(slot: &mut Option<T>, value: T) -> Option<()> {
    slot.replace(value).is_none().then_some(())
}

impl Parts {
    fn read(text: &str, is_time: bool) -> Option<Self> {
        let (mut parts, mut rest) = (Self::default(), text);
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ',');
            let span = |within: &dyn Fn(char) -> bool| {
                rest[1..]
                    .find(|c| !within(c))
                    .map_or(rest.len(), |at| at + 1)
            };
            let first = match rest.chars().next() {
                None => return Some(parts),
                Some(first) if first.is_ascii() => first,
                Some(_) => return None,
            };
            let digits = span(&|c| c.is_ascii_digit());
            let is_dated = is_time || parts.date().is_some();
            let length = match (first, rest[digits..].chars().next()) {
                ('0'..='9', Some(':')) => {
                    parts.clock(&rest[..span(&|c| c.is_ascii_digit() || ":.".contains(c))])?
                }
                ('0'..='9', Some('-' | '/' | '.'))
                    if parts.numbers.is_empty() && (!is_time || digits != 6) =>
                {
                    parts.joined_date(
                        &rest[..span(&|c| c.is_ascii_alphanumeric() || "-/.".contains(c))],
                    )?
                }
                ('0'..='9', _) if is_dated => {
                    parts.clock(&rest[..span(&|c| c.is_ascii_digit() || c == '.')])?
                }
                ('0'..='9', _) => parts.date_number(&rest[..digits])?,
                ('+' | '-', _) => {
                    parts.offset(&rest[..span(&|c| c.is_ascii_digit() || c == ':')])?
                }
                ('a'..='z', _) => {
                    let word = &rest[..span(&|c| c.is_ascii_alphabetic())];
                    let long = &rest[..span(&|c| c.is_ascii_alphanumeric() || "/_+-:".contains(c))];
                    match parts.keyword(word) {
                        Some(length) => {
                            length
                                + usize::from(
                                    parts.numbers.is_empty()
                                        && rest[length..].starts_with(['-', '/', '.']),
                                )
                        }
                        None => once(&mut parts.zone, Zone::abbreviated(long).ok()?)
                            .map(|()| long.len())?,
                    }
                }
                _ => return None,
            };
            rest = &rest[length..];
        }
    }

    /// This and the next methods give the length of what they took.
    fn keyword(&mut self, word: &str) -> Option<usize> {
        let is_it = |name: &&str| {
            let name = name.to_ascii_lowercase();
            word == name
                || name.starts_with(word)
                    && (word.len() == 3 || ["sept", "tues", "thur", "thurs"].contains(&word))
        };
        match word {
            "am" | "pm" => once(&mut self.is_afternoon, word == "pm")?,
            "bc" | "ad" => self.is_before_christ = word == "bc",
            "t" | "at" | "on" => {}
            _ if WEEKDAYS.iter().any(is_it) => {}
            _ => once(&mut self.month, MONTHS.iter().position(is_it)? as i64 + 1)?,
        }
        Some(word.len())
    }

    /// As in `2024-03-05` or `5-mar-2024`. A `t` after a digit ends it.
    fn joined_date(&mut self, text: &str) -> Option<usize> {
        let end = text
            .as_bytes()
            .array_windows()
            .position(|[digit, t]| digit.is_ascii_digit() && *t == b't');
        let text = &text[..end.map_or(text.len(), |at| at + 1)];
        for part in text.split(['-', '/', '.']) {
            match number(part) {
                Some(value) => self.numbers.push((value, part.len())),
                None => drop(self.keyword(part)?),
            }
        }
        Some(text.len())
    }

    /// Six or eight digits are a whole date.
    fn date_number(&mut self, digits: &str) -> Option<usize> {
        let value = number(digits)?;
        match digits.len() {
            length @ (6 | 8) if self.numbers.is_empty() && self.month.is_none() => {
                self.numbers = vec![(value / 10_000, length - 4), (value % 100, usize::MAX)];
                self.month = Some(value / 100 % 100);
            }
            length => self.numbers.push((value, length)),
        }
        Some(digits.len())
    }

    /// As in `04:05`, `04:05:06.789` or `040506`.
    fn clock(&mut self, text: &str) -> Option<usize> {
        let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
        let fields: Vec<i64> = match whole.len() {
            _ if whole.contains(':') => whole.split(':').map(number).collect::<Option<_>>()?,
            4 | 6 => (0..whole.len())
                .step_by(2)
                .map(|at| number(&whole[at..at + 2]))
                .collect::<Option<_>>()?,
            _ => return None,
        };
        let micros = (format!("0.{decimals}").parse::<f64>().ok()? * 1e6).round_ties_even() as i64;
        let clock = match fields[..] {
            [minute, second] if whole != text => (0, minute, second * SECOND + micros),
            [hour, minute] => (hour, minute, 0),
            [hour, minute, second] => (hour, minute, second * SECOND + micros),
            _ => return None,
        };
        once(&mut self.clock, clock).map(|()| text.len())
    }

    /// As in `-8`, `+0530` or `+05:30`.
    fn offset(&mut self, text: &str) -> Option<usize> {
        let fields: Vec<i64> = text[1..].split(':').map(number).collect::<Option<_>>()?;
        let (hours, minutes, seconds) = match fields[..] {
            [joined] if text.len() > 3 => (joined / 100, joined % 100, 0),
            [hours] => (hours, 0, 0),
            [hours, minutes] => (hours, minutes, 0),
            [hours, minutes, seconds] => (hours, minutes, seconds),
            _ => return None,
        };
        let total = (hours < 16 && minutes < 60 && seconds < 60)
            .then_some(hours * 3600 + minutes * 60 + seconds)?;
        once(
            &mut self.zone,
            Zone::fixed(if text.starts_with('-') { -total } else { total }).ok()?,
        )
        .map(|()| text.len())
    }

    /// A year of two digits comes last, and lies from 1970 to 2069.
    fn date(&self) -> Option<(i64, i64, i64)> {
        let ((year, digits), month, day) = match (&self.numbers[..], self.month) {
            (&[year @ (_, 3..), (month, _), (day, _)], None)
            | (&[(month, _), (day, _), year], None) => (year, month, day),
            (
                &[year @ (_, 3..), (day, _)] | &[year, (day, usize::MAX)] | &[(day, _), year],
                Some(month),
            ) => (year, month, day),
            (&[year @ (_, 4), (day @ 1..=366, 3)], None) => {
                return Some(Date((super::first_of(year.0, 1) + day - 1) as i32).civil());
            }
            _ => return None,
        };
        Some(match (year, digits) {
            (1.., _) if self.is_before_christ => (1 - year, month, day),
            (0..70, ..=2) if !self.is_before_christ => (year + 2000, month, day),
            (1.., ..=2) => (year + 1900, month, day),
            (1.., _) => (year, month, day),
            // There is no year 0, and no such month either.
            _ => (year, 0, day),
        })
    }

    fn time(&self) -> Option<Result<Time>> {
        let (hour, minute, micros) = self.clock?;
        Some(match self.is_afternoon {
            Some(_) if hour > 12 => Err(out_of_range("date/time field value")),
            Some(is_afternoon) => {
                Time::from_clock(hour % 12 + 12 * i64::from(is_afternoon), minute, micros)
            }
            None => Time::from_clock(hour, minute, micros),
        })
    }
}
