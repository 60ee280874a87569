//! What the values of a CSV column have in common, and how each is then read.

use std::borrow::Cow;

use arrow::datatypes::{DataType, TimeUnit};
use geofed_shared::Result;
use serde::Deserialize;

use super::CsvConfig;
use super::dates::{self, Moment, Order};
use super::shape::Spelling;
use crate::source::database::{Cell, MICROS_A_DAY};
use crate::source::files::settings::needs;

/// In a column of numbers, dates or booleans these are NULL. In any other they are text.
const MISSING: [&str; 12] = [
    "na", "n/a", "#n/a", "null", "none", "nan", "\\n", "-", "#div/0!", "#value!", "#ref!", "#num!",
];

/// A longer value is no number and no date.
const MOST_BYTES: usize = 64;

/// What stands before a number's decimals. The other of the two may part its thousands.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub(super) enum Decimal {
    #[serde(rename = "point", alias = ".")]
    Point,
    #[serde(rename = "comma", alias = ",")]
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    Text,
    Boolean,
    Integer(Decimal),
    Float(Decimal),
    Date(Order),
    Timestamp { order: Order, has_offset: bool },
}

impl Reading {
    pub(super) fn data_type(self) -> DataType {
        match self {
            Self::Text => DataType::Utf8,
            Self::Boolean => DataType::Boolean,
            Self::Integer(_) => DataType::Int64,
            Self::Float(_) => DataType::Float64,
            Self::Date(_) => DataType::Date32,
            Self::Timestamp { has_offset, .. } => {
                DataType::Timestamp(TimeUnit::Microsecond, has_offset.then(|| "UTC".into()))
            }
        }
    }

    /// The field has been found to fit, unless it is missing.
    pub(super) fn cell(self, field: &str) -> Cell<'_> {
        let cell = match self {
            Self::Text => (!field.is_empty()).then_some(Cell::Text(field.as_bytes())),
            Self::Boolean => boolean(field).map(|value| Cell::Int(value.into())),
            Self::Integer(decimal) | Self::Float(decimal) => number(field, decimal),
            Self::Date(order) => dates::parse(field, order)
                .map(|own| Cell::Date(own.micros.div_euclid(MICROS_A_DAY))),
            Self::Timestamp { order, .. } => {
                dates::parse(field, order).map(|own| Cell::Timestamp(own.micros))
            }
        };
        cell.unwrap_or(Cell::Null)
    }
}

/// Whether all values so far can be read in each of two ways, and the first line on which the two differ.
#[derive(Default)]
struct Choice {
    fails: [bool; 2],
    differs_at: Option<u64>,
}

impl Choice {
    fn note<T: PartialEq>(
        &mut self,
        line: u64,
        read: impl Fn(usize) -> Option<T>,
    ) -> [Option<T>; 2] {
        let readings = [0, 1].map(|way| (!self.fails[way]).then(|| read(way)).flatten());
        self.fails = readings.each_ref().map(Option::is_none);
        self.differs_at = self
            .differs_at
            .or((readings[0] != readings[1]).then_some(line));
        readings
    }

    fn is_possible(&self) -> bool {
        self.fails != [true; 2]
    }

    /// The way that it alone shows to be right.
    fn only(&self) -> Option<usize> {
        (self.fails[0] != self.fails[1]).then_some(usize::from(self.fails[0]))
    }

    /// Its own way, or else the one that the file's other columns show. The error is the line in doubt.
    fn decide<'a>(&self, others: impl Iterator<Item = &'a Self>) -> Result<usize, u64> {
        let mut shown = others.filter_map(Self::only);
        let shown = shown.next().filter(|first| shown.all(|way| way == *first));
        self.only()
            .or(shown)
            .map_or_else(|| self.differs_at.map_or(Ok(0), Err), Ok)
    }
}

#[derive(Default)]
pub(super) struct Evidence {
    has_text: bool,
    /// One that is not missing.
    has_value: bool,
    /// Brackets mark a negative number only beside numbers without them.
    has_plain_value: bool,
    is_not_boolean: bool,
    numbers: Choice,
    has_decimals: [bool; 2],
    /// The first line whose value is no number.
    pub(super) no_number_at: Option<u64>,
    dates: Choice,
    has_time: bool,
    /// Whether a moment without an offset was seen, and one with.
    offsets: [bool; 2],
    pub(super) shapes: Spelling,
}

const DECIMALS: [Decimal; 2] = [Decimal::Point, Decimal::Comma];
const ORDERS: [Order; 2] = [Order::Dmy, Order::Mdy];

impl Evidence {
    pub(super) fn note(&mut self, field: &str, line: u64) {
        self.has_text |= !field.is_empty();
        if is_missing(field) {
            return;
        }
        self.has_value = true;
        self.has_plain_value |= !field.starts_with('(');
        self.is_not_boolean = self.is_not_boolean || boolean(field).is_none();
        let numbers = self.numbers.note(line, |way| number(field, DECIMALS[way]));
        for (has_decimals, number) in self.has_decimals.iter_mut().zip(numbers) {
            *has_decimals |= matches!(number, Some(Cell::Float(_)));
        }
        self.no_number_at = self
            .no_number_at
            .or((!self.numbers.is_possible()).then_some(line));
        let moments = self
            .dates
            .note(line, |way| dates::parse(field, ORDERS[way]));
        if let Some(Moment {
            has_time,
            has_offset,
            ..
        }) = moments.into_iter().flatten().next()
        {
            self.has_time |= has_time;
            self.offsets[usize::from(has_offset)] = true;
        }
        self.shapes.note(field);
    }

    pub(super) fn is_blank(&self) -> bool {
        !self.has_text
    }

    fn is_number(&self) -> bool {
        self.has_plain_value && self.numbers.is_possible()
    }

    fn is_date(&self) -> bool {
        self.has_value && self.dates.is_possible() && self.offsets != [true; 2]
    }

    pub(super) fn is_typed(&self) -> bool {
        self.is_number() || self.is_date()
    }

    /// Whether it is a number, a date or a shape.
    pub(super) fn is_value(field: &str) -> bool {
        let mut alone = Self::default();
        alone.note(field, 0);
        alone.is_typed() || alone.shapes.found().is_some()
    }

    /// `all` is the evidence of each column of the file.
    pub(super) fn reading(
        &self,
        all: &[Self],
        config: &CsvConfig,
        separator: u8,
    ) -> Result<Reading> {
        if self.has_value && !self.is_not_boolean {
            Ok(Reading::Boolean)
        } else if self.is_number() {
            let way = match config.decimal {
                Some(decimal) => usize::from(decimal == Decimal::Comma),
                // Where commas part the fields, 1.234 has decimals.
                None if separator == b','
                    && self.numbers.only().is_none()
                    && self.has_decimals[0]
                    && !self.has_decimals[1] =>
                {
                    0
                }
                None => self
                    .numbers
                    .decide(all.iter().map(|own| &own.numbers))
                    .map_err(|line| {
                        let cause = format_args!(
                            "line {line}: a number such as 1.234 or 1,234 can be read in two ways"
                        );
                        needs(cause, "decimal=point or decimal=comma")
                    })?,
            };
            Ok(match (self.numbers.fails[way], self.has_decimals[way]) {
                (true, _) => Reading::Text,
                (_, true) => Reading::Float(DECIMALS[way]),
                (_, false) => Reading::Integer(DECIMALS[way]),
            })
        } else if self.is_date() {
            let way = match config.dates.map(|order| usize::from(order == Order::Mdy)) {
                Some(way) if !self.dates.fails[way] => way,
                _ => self
                    .dates
                    .decide(all.iter().map(|own| &own.dates))
                    .map_err(|line| {
                        let cause = format_args!(
                            "line {line}: a date such as 01/02/2024 can be read in two ways"
                        );
                        needs(cause, "dates=dmy or dates=mdy")
                    })?,
            };
            Ok(match self.has_time {
                true => Reading::Timestamp {
                    order: ORDERS[way],
                    has_offset: self.offsets[1],
                },
                false => Reading::Date(ORDERS[way]),
            })
        } else {
            Ok(Reading::Text)
        }
    }
}

pub(super) fn is_missing(field: &str) -> bool {
    field.is_empty() || MISSING.iter().any(|word| word.eq_ignore_ascii_case(field))
}

fn boolean(field: &str) -> Option<bool> {
    ["false", "true"]
        .iter()
        .position(|word| word.eq_ignore_ascii_case(field))
        .map(|at| at == 1)
}

/// `None` also where a number would lose something: leading zeros, a plus sign before a whole
/// number, or the last digits of a long one.
fn number(field: &str, decimal: Decimal) -> Option<Cell<'static>> {
    let plain = |c: char| match c {
        '\u{2212}' => '-',
        '\u{a0}' | '\u{202f}' | '\'' | '’' => ' ',
        // Full-width digits and signs.
        '\u{ff08}'..='\u{ff19}' => char::from((c as u32 - 0xfee0) as u8),
        _ => c,
    };
    if field.len() > MOST_BYTES {
        return None;
    }
    let text: Cow<str> = match field.bytes().all(|byte| byte.is_ascii() && byte != b'\'') {
        true => field.into(),
        false => field.chars().map(plain).collect(),
    };
    let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
    let negative = text
        .strip_prefix('-')
        .or_else(|| text.strip_suffix('-'))
        .or_else(bracketed);
    let unsigned = negative.or(text.strip_prefix('+')).unwrap_or(&text);
    let sign = if negative.is_some() { -1 } else { 1 };
    if ["inf", "infinity"]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(unsigned))
    {
        return Some(Cell::Float(f64::from(sign) * f64::INFINITY));
    }
    let (mark, thousands) = match decimal {
        Decimal::Point => ('.', [',', ' ']),
        Decimal::Comma => (',', ['.', ' ']),
    };
    let (digits, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = digits
        .split_once(mark)
        .map_or((digits, None), |(whole, rest)| (whole, Some(rest)));
    let are_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let (first, rest) = whole
        .split_once(thousands)
        .map_or((whole, None), |(first, rest)| (first, Some(rest)));
    let is_grouped = |rest: &str| {
        (1..=3).contains(&first.len())
            && rest
                .split(thousands)
                .all(|group| group.len() == 3 && are_digits(group))
    };
    if !are_digits(first)
        || !rest.is_none_or(is_grouped)
        || !fraction.is_none_or(are_digits)
        || whole.len() > 1 && whole.starts_with('0')
    {
        return None;
    }
    let whole: Cow<str> = if rest.is_some() {
        whole.replace(thousands, "").into()
    } else {
        whole.into()
    };
    match (fraction, exponent) {
        (None, "") if text.starts_with('+') => None,
        (None, "") => Some(Cell::Int(
            i128::from(sign) * i128::from(whole.parse::<i64>().ok()?),
        )),
        // A code such as 12E3 is no number. Programs write a sign or decimals.
        (None, _) if !exponent.contains(['+', '-']) => None,
        _ => Some(Cell::Float(
            f64::from(sign)
                * format!("{whole}.{}{exponent}", fraction.unwrap_or_default())
                    .parse::<f64>()
                    .ok()?,
        )),
    }
}
