//! `to_timestamp` and `to_date`, which read text by a template.

use std::collections::HashMap;

use super::time_format::{Item, roman, template};
use crate::function::Library;
use crate::interrupt::checkpoint;
use crate::types::time::{
    Date, JULIAN_1970, MONTHS, SECOND, Time, WEEKDAYS, Zone, days_in, first_of, out_of_range,
};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.scalar("to_date(text, text) date", |text: &str, template: &str| {
        let scan = Scan::new(text, template)?;
        scan.time().and_then(|_| scan.date())
    })
    .stable();
    f.scalar(
        "to_timestamp(text, text) timestamptz",
        |session: &Zone, text: &str, template: &str| {
            let scan = Scan::new(text, template)?;
            let local = scan.date()?.midnight()?.plus_micros(scan.time()?.0)?;
            match scan.get("TZH") {
                Some(hours) => Zone::fixed(
                    scan.get("sign").unwrap_or(1)
                        * (hours * 3600 + scan.get("TZM").unwrap_or(0) * 60),
                )?
                .to_utc(local),
                None => session.to_utc(local),
            }
        },
    )
    .stable();
}

struct Scan<'a> {
    rest: &'a str,
    /// By the plainest keyword for each.
    fields: HashMap<&'static str, i64>,
}

fn bad(cause: impl std::fmt::Display) -> Error {
    SqlState::INVALID_DATETIME_FORMAT.error(cause)
}

fn is_separator(c: char) -> bool {
    c.is_ascii() && !c.is_ascii_alphanumeric()
}

/// The most digits of a numeric field.
fn width(name: &str) -> Option<usize> {
    Some(match name {
        "D" | "ID" | "Q" | "W" | "Y" | "I" | "J" | "FF1" => 1,
        "CC" | "DD" | "HH" | "HH12" | "HH24" | "IW" | "IY" | "MI" | "MM" | "SS" | "TZM" | "WW"
        | "YY" | "FF2" => 2,
        "DDD" | "IDDD" | "IYY" | "MS" | "YYY" | "FF3" => 3,
        "IYYY" | "YYYY" | "SSSS" | "FF4" => 4,
        "SSSSS" | "FF5" => 5,
        "US" | "FF6" => 6,
        _ => return None,
    })
}

impl<'a> Scan<'a> {
    fn new(text: &'a str, template_text: &str) -> Result<Self> {
        let (mut scan, items) = (
            Self {
                rest: text,
                fields: HashMap::new(),
            },
            template(template_text),
        );
        let (mut is_fixed, mut skipped) = (false, 0_i64);
        for (position, item) in items.iter().enumerate() {
            checkpoint();
            let skip_blanks = |scan: &mut Self| {
                let before = scan.rest.len();
                scan.rest = if is_fixed {
                    scan.rest
                } else {
                    scan.rest.trim_ascii_start()
                };
                (before - scan.rest.len()) as i64
            };
            if position == 0 || matches!(item, Item::Field { .. }) {
                skipped += skip_blanks(&mut scan);
            }
            let Some(next) = scan.rest.chars().next() else {
                break;
            };
            match item {
                Item::Field { name, .. } if name == "FX" => is_fixed = true,
                Item::Field {
                    name,
                    is_bare,
                    ordinal,
                    ..
                } => {
                    // A number runs on to its end, unless the template has a digit right after it.
                    let is_cut = !is_bare
                        && ordinal.is_none()
                        && match items.get(position + 1) {
                            Some(Item::Field { name, .. }) => width(name).is_some(),
                            Some(Item::Literal(c)) => c.is_ascii_digit(),
                            None => false,
                        };
                    let follows_minus =
                        skipped > 0 && text[..text.len() - scan.rest.len()].ends_with('-');
                    scan.field(name, is_cut, follows_minus)?;
                    scan.rest = scan
                        .rest
                        .get(ordinal.map_or(0, str::len)..)
                        .unwrap_or_default();
                    skipped = skip_blanks(&mut scan);
                }
                // Outside `FX`, a separator matches one or none, and a letter takes any character.
                Item::Literal(c)
                    if !is_fixed
                        && (is_separator(*c) && !is_separator(next)
                            || !is_separator(*c) && skipped > 0) =>
                {
                    skipped -= 1
                }
                Item::Literal(_) => scan.rest = &scan.rest[next.len_utf8()..],
            }
        }
        Ok(scan)
    }

    fn get(&self, name: &str) -> Option<i64> {
        self.fields.get(name).copied()
    }

    fn set(&mut self, name: &'static str, value: i64) -> Result<()> {
        match self.fields.insert(name, value) {
            Some(old) if old != 0 && old != value => Err(bad(format!(
                "conflicting values for \"{name}\" field in formatting string"
            ))),
            _ => Ok(()),
        }
    }

    /// The number, and how many characters it has.
    fn number(&mut self, name: &str, exactly: Option<usize>) -> Result<(i64, usize)> {
        let sign = usize::from(self.rest.starts_with(['+', '-']));
        let digits = sign
            + self.rest[sign..]
                .bytes()
                .take_while(u8::is_ascii_digit)
                .count();
        let length = exactly.unwrap_or(digits);
        let value = self
            .rest
            .get(..length)
            .and_then(|text| text.parse::<i32>().ok());
        let value = value.ok_or_else(|| {
            bad(format!(
                "invalid value \"{:.10}\" for \"{name}\"",
                self.rest
            ))
        })?;
        self.rest = &self.rest[length..];
        Ok((value.into(), length))
    }

    /// The position of the longest of the words that comes next.
    fn word(
        &mut self,
        name: &str,
        words: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<i64> {
        let fits = |word: &str| {
            self.rest
                .get(..word.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        let fitting = (0..).zip(words).filter(|(_, word)| fits(word.as_ref()));
        let found = fitting
            .map(|(position, word)| (word.as_ref().len(), position))
            .max();
        let (length, position) = found.ok_or_else(|| {
            bad(format!(
                "invalid value \"{:.10}\" for \"{name}\"",
                self.rest
            ))
        })?;
        self.rest = &self.rest[length..];
        Ok(position)
    }

    fn field(&mut self, name: &str, is_cut: bool, follows_minus: bool) -> Result<()> {
        let (value, length) = match width(name) {
            Some(width) => self.number(name, is_cut.then_some(width))?,
            None => (0, 0),
        };
        let (field, value) = match name {
            "AM" | "PM" => ("PM", self.word(name, ["am", "pm"])?),
            "A.M." | "P.M." => ("PM", self.word(name, ["a.m.", "p.m."])?),
            "AD" | "BC" => ("BC", self.word(name, ["ad", "bc"])?),
            "A.D." | "B.C." => ("BC", self.word(name, ["a.d.", "b.c."])?),
            "MONTH" => ("MM", self.word(name, MONTHS)? + 1),
            "MON" => ("MM", self.word(name, MONTHS.map(|month| &month[..3]))? + 1),
            "RM" => ("MM", self.word(name, (1..=12).map(roman))? + 1),
            "DAY" => ("ID", (self.word(name, WEEKDAYS)? + 6) % 7 + 1),
            "DY" => (
                "ID",
                (self.word(name, WEEKDAYS.map(|day| &day[..3]))? + 6) % 7 + 1,
            ),
            "D" => ("ID", (value + 5) % 7 + 1),
            "HH" | "HH12" => self.set("HH12", 1).map(|()| ("HH24", value))?,
            "MS" => (
                "MS",
                value * 10_i64.pow(3_u32.saturating_sub(length as u32)),
            ),
            "US" | "FF1" | "FF2" | "FF3" | "FF4" | "FF5" | "FF6" => (
                "US",
                value * 10_i64.pow(6_u32.saturating_sub(length as u32)),
            ),
            "SSSSS" => ("SSSS", value),
            "Y,YYY" => {
                let thousands = self.number(name, None)?.0;
                self.word(name, [","])?;
                ("YYYY", 1000 * thousands + self.number(name, Some(3))?.0)
            }
            "YYYY" | "YYY" | "YY" | "Y" | "IYYY" | "IYY" | "IY" | "I" => {
                // A year with few digits is the one nearest to 2020.
                let is_short = name.len() < 4 && length < 4;
                let century = [(70, 2000), (100, 1900), (520, 2000), (1000, 1000)]
                    .into_iter()
                    .find(|(end, _)| is_short && value < *end);
                (
                    if name.starts_with('I') {
                        "IYYY"
                    } else {
                        "YYYY"
                    },
                    value + century.map_or(0, |(_, start)| start),
                )
            }
            "TZH" => {
                let is_signed = self.rest.starts_with(['+', '-']);
                self.set(
                    "sign",
                    if self.rest.starts_with('-') || !is_signed && follows_minus {
                        -1
                    } else {
                        1
                    },
                )?;
                self.rest = &self.rest[usize::from(is_signed)..];
                ("TZH", self.number(name, is_cut.then_some(2))?.0)
            }
            _ => {
                let same = [
                    "CC", "DD", "DDD", "HH24", "ID", "IDDD", "IW", "J", "MI", "MM", "Q", "SS",
                    "SSSS", "TZM", "W", "WW",
                ];
                let field = same.into_iter().find(|known| *known == name);
                (
                    field.ok_or_else(|| {
                        Error::unsupported(format!(
                            "formatting field \"{name}\" is only supported in to_char"
                        ))
                    })?,
                    value,
                )
            }
        };
        self.set(field, value)
    }

    /// A field of 0 counts as one that is not given.
    fn date(&self) -> Result<Date> {
        let given = |name| self.get(name).filter(|value| *value != 0);
        let is_iso = ["IYYY", "IW", "IDDD"]
            .iter()
            .any(|name| self.get(name).is_some());
        if is_iso
            && ["YYYY", "MM", "DD", "DDD", "W", "WW", "J"]
                .iter()
                .any(|name| self.get(name).is_some())
        {
            return Err(bad("invalid combination of date conventions"));
        }
        let year = match (given("YYYY").or(given("IYYY")), given("CC")) {
            (None, Some(century)) => (century - 1) * 100 + 1,
            (Some(_), Some(_)) => {
                return Err(Error::unsupported(
                    "a template cannot have both a century and a year",
                ));
            }
            (year, None) => year.unwrap_or(0),
        };
        let year = if given("BC").is_some() { -year } else { year };
        let year = year + i64::from(year < 0);
        let day_of_year = given("DDD").or(given("WW").map(|week| (week - 1) * 7 + 1));
        if let Some(julian) = given("J") {
            Date::new(julian - JULIAN_1970)
        } else if let Some(day) =
            given("IDDD").or(given("IW").map(|week| (week - 1) * 7 + given("ID").unwrap_or(1)))
        {
            Date::new(Date::start_of_iso_year(year) + day - 1)
        } else if let Some(day) =
            day_of_year.filter(|_| given("MM").is_none() || given("DD").is_none())
        {
            let is_in_year = (1..=337 + days_in(year, 2)).contains(&day) && year != 0;
            if is_in_year {
                Date::new(first_of(year, 1) + day - 1)
            } else {
                Err(out_of_range("date/time field value"))
            }
        } else {
            let day = given("W").map(|week| (week - 1) * 7 + 1).or(given("DD"));
            Date::from_civil(year, given("MM").unwrap_or(1), day.unwrap_or(1))
        }
    }

    fn time(&self) -> Result<Time> {
        let [seconds, hour, minute, second, millis, micros] =
            ["SSSS", "HH24", "MI", "SS", "MS", "US"].map(|name| self.get(name).unwrap_or(0));
        let or = |own: i64, of_day: i64| if own == 0 { of_day } else { own };
        let (mut hour, fraction) = (or(hour, seconds / 3600), millis * 1000 + micros);
        if self.get("HH12").is_some() || self.get("PM").is_some() {
            if !(1..=12).contains(&hour) {
                return Err(bad(format!(
                    "hour \"{hour}\" is invalid for the 12-hour clock"
                )));
            }
            hour = hour % 12 + 12 * self.get("PM").unwrap_or(0);
        }
        match hour < 24 && (0..60).contains(&second) && (0..SECOND).contains(&fraction) {
            true => Time::from_clock(
                hour,
                or(minute, seconds / 60 % 60),
                or(second, seconds % 60) * SECOND + fraction,
            ),
            false => Err(out_of_range("date/time field value")),
        }
    }
}
