//! `to_char` of numbers, and `to_number`.

use super::time_format::{ordinal_suffix, roman};
use crate::function::{Call, Library};
use crate::interrupt::checkpoint;
use crate::types::Type;
use crate::types::numeric::{Numeric, Rounding};
use crate::{Error, Result, SqlState};

const KEYWORDS: [&str; 19] = [
    "EEEE", "FM", "MI", "PL", "PR", "RN", "SG", "TH", "9", "0", ",", ".", "B", "C", "D", "G", "L",
    "S", "V",
];

pub(super) fn define(f: &mut Library) {
    f.scalar(
        "to_char(numeric, text) text",
        |number: Numeric, template: &str| Template::parse(template)?.exact(&number),
    )
    .stable();
    f.scalar(
        "to_char(T, text) text for int4 int8",
        |call: &Call, number: i64, template: &str| {
            let template = Template::parse(template)?;
            let shifted = 10_i64
                .checked_pow(template.shifted as u32)
                .and_then(|factor| number.checked_mul(factor));
            let is_narrow = call.arguments[0] == Type::Int4 || template.has("RN");
            match shifted.filter(|shifted| !is_narrow || i32::try_from(*shifted).is_ok()) {
                Some(_) => template.exact(&number.into()),
                None => Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("integer out of range")),
            }
        },
    )
    .stable();
    f.scalar(
        "to_char(T, text) text for float4 float8",
        |call: &Call, number: f64, template: &str| {
            Template::parse(template)?.float(
                number,
                if call.arguments[0] == Type::Float4 {
                    6
                } else {
                    15
                },
            )
        },
    )
    .stable();
    f.scalar(
        "to_number(text, text) numeric",
        |text: &str, template: &str| {
            (!template.is_empty())
                .then(|| Template::parse(template)?.read(text))
                .transpose()
        },
    )
    .stable();
}

enum Item<'a> {
    Literal(char),
    /// In upper case, and as it is written. `D` and `G` are `.` and `,`.
    Keyword(&'static str, &'a str),
}

struct Template<'a> {
    items: Vec<Item<'a>>,
    /// Each keyword among the items, once.
    distinct: Vec<&'static str>,
    /// The places for digits before the point, after it, and after `V`.
    whole: usize,
    decimals: usize,
    shifted: usize,
}

fn bad(cause: &str) -> Error {
    SqlState::SYNTAX_ERROR.error(format!("the template has {cause}"))
}

impl<'a> Template<'a> {
    fn parse(mut rest: &'a str) -> Result<Self> {
        let (mut this, mut is_quoted) = (
            Self {
                items: Vec::new(),
                distinct: Vec::new(),
                whole: 0,
                decimals: 0,
                shifted: 0,
            },
            false,
        );
        while let Some(c) = rest.chars().next() {
            checkpoint();
            let fits = |keyword: &&str| {
                rest.starts_with(keyword) || rest.starts_with(&keyword.to_ascii_lowercase())
            };
            let Some(keyword) = KEYWORDS.into_iter().find(fits).filter(|_| !is_quoted) else {
                let escaped = rest
                    .strip_prefix('\\')
                    .and_then(|after| after.chars().next())
                    .filter(|next| is_quoted || *next == '"');
                is_quoted ^= c == '"';
                this.items
                    .extend(escaped.or((c != '"').then_some(c)).map(Item::Literal));
                rest = &rest[c.len_utf8() + escaped.map_or(0, char::len_utf8)..];
                continue;
            };
            let (written, after) = rest.split_at(keyword.len());
            let keyword = match keyword {
                "D" => ".",
                "G" => ",",
                other => other,
            };
            let has_any = |others: &[&str]| others.iter().any(|other| this.has(other));
            match keyword {
                "9" | "0" if has_any(&["PR", "EEEE"]) => return Err(bad("a digit after its end")),
                "9" | "0" if this.has("V") => this.shifted += 1,
                "9" | "0" if this.has(".") => this.decimals += 1,
                "9" | "0" => this.whole += 1,
                "." | "V" if has_any(&[".", "V"]) => return Err(bad("several decimal points")),
                "S" | "PR" if has_any(&["S", "PL", "MI", "SG"]) => {
                    return Err(bad("signs that exclude each other"));
                }
                "S" | "PL" | "MI" | "SG" if has_any(&["S"]) => {
                    return Err(bad("signs that exclude each other"));
                }
                _ => {}
            }
            if !this.has(keyword) {
                this.distinct.push(keyword);
            }
            this.items.push(Item::Keyword(keyword, written));
            rest = after;
        }
        if this.has(".") && this.whole + this.decimals == 0 {
            return Err(Error::unsupported(
                "the template has a decimal point, but no 9 or 0",
            ));
        }
        Ok(this)
    }

    fn keywords(&self) -> impl DoubleEndedIterator<Item = &'static str> + Clone {
        self.items.iter().filter_map(|item| match item {
            Item::Keyword(keyword, _) => Some(*keyword),
            Item::Literal(_) => None,
        })
    }

    fn has(&self, keyword: &str) -> bool {
        self.distinct.contains(&keyword)
    }

    fn exact(&self, number: &Numeric) -> Result<String> {
        if number.scale().is_none() {
            return Err(Error::unsupported(format!(
                "to_char has no form for {number}; cast it to text"
            )));
        } else if self.has("EEEE") {
            let power = |exponent: i32| format!("1e{exponent}").parse::<Numeric>();
            let digits = number.abs().to_string();
            let first = digits
                .find(|c| matches!(c, '1'..='9'))
                .map_or(0, |at| at as i32 + 1);
            let point = digits.find('.').unwrap_or(digits.len()) as i32;
            let exponent = if first == 0 {
                0
            } else {
                point - first + i32::from(first > point)
            };
            let mantissa = number
                .times(&power(-exponent)?)?
                .round(self.decimals as i64, Rounding::HalfAwayFromZero)?;
            return Ok(scientific(&mantissa.to_string(), exponent));
        }
        let shifted = number.times(&format!("1e{}", self.shifted).parse()?)?;
        self.write(
            &shifted
                .round(self.decimals as i64, Rounding::HalfAwayFromZero)?
                .to_string(),
            self.decimals,
        )
    }

    /// A float shows no more than its `sure` digits.
    fn float(&self, number: f64, sure: usize) -> Result<String> {
        if !number.is_finite() {
            return self.exact(&Numeric::from_float(number, &Type::Float8));
        } else if self.has("EEEE") {
            let text = format!("{number:.*e}", self.decimals.min(u16::MAX as usize - 1));
            let (mantissa, exponent) = text.split_once('e').unwrap_or_default();
            return Ok(scientific(mantissa, exponent.parse().unwrap_or(0)));
        }
        let number = number * 10_f64.powi(self.shifted as i32);
        let decimals = self
            .decimals
            .min(sure.saturating_sub(format!("{:.0}", number.abs()).len()));
        self.write(&format!("{number:.decimals$}"), decimals)
    }

    /// `number` is rounded to so many `decimals`.
    fn write(&self, number: &str, decimals: usize) -> Result<String> {
        let (is_bare, is_negative) = (self.has("FM"), number.starts_with('-'));
        let blank = if is_bare { "" } else { " " };
        let places = self.whole + self.shifted;
        let (whole, fraction) = number
            .trim_start_matches('-')
            .split_once('.')
            .unwrap_or((number.trim_start_matches('-'), ""));
        let overflows = whole.len() > places;
        if overflows && decimals < self.decimals {
            return Err(Error::unsupported(format!(
                "{number} does not fit the template"
            )));
        }
        // PostgreSQL cuts its result short at such a point.
        let ends_in_point = matches!(self.items.last(), Some(Item::Keyword(".", _)));
        if self.has(".") && self.decimals == 0 && !ends_in_point {
            return Err(Error::unsupported(
                "the template has a decimal point with no 9 or 0 after it",
            ));
        }
        let (whole, fraction) = if overflows {
            ("#".repeat(places), "#".repeat(decimals))
        } else {
            (whole.to_owned(), fraction.to_owned())
        };
        // Each place gets a digit, or none. Zeros lead from the first `0`, and trail to the last.
        let zeros = self
            .keywords()
            .filter(|keyword| matches!(*keyword, "9" | "0"))
            .map(|keyword| keyword == "0");
        let zeros: Vec<bool> = zeros.collect();
        let first_zero = zeros.iter().position(|is_zero| *is_zero);
        let kept = zeros
            .iter()
            .rposition(|is_zero| *is_zero)
            .map_or(0, |last| (last + 1).saturating_sub(places));
        let fraction = if is_bare {
            &fraction[..fraction
                .trim_end_matches('0')
                .len()
                .max(kept.min(fraction.len()))]
        } else {
            &fraction
        };
        let drops_zero = whole == "0"
            && decimals > 0
            && !fraction.is_empty()
            && first_zero.is_none_or(|first| first >= places);
        let whole = if drops_zero { "" } else { &whole };
        let padding = (0..places.saturating_sub(whole.len()))
            .map(|at| first_zero.is_some_and(|first| first <= at).then_some('0'));
        let mut digits =
            padding.chain(whole.chars().take(places).chain(fraction.chars()).map(Some));

        let is_number = |keyword: &&str| matches!(*keyword, "9" | "0" | ".");
        let sign_trails = self
            .keywords()
            .take_while(|keyword| *keyword != "S")
            .filter(is_number)
            .count()
            > places.saturating_sub(1);
        let plus_or_minus = if is_negative { "-" } else { "+" };
        let [mut leading, mut trailing] = match () {
            () if self.has("S") && sign_trails => ["", plus_or_minus],
            () if self.has("S") => [plus_or_minus, ""],
            () if self.has("MI") || self.has("SG") => ["", ""],
            () if self.has("PR") => {
                if is_negative {
                    ["<", ">"]
                } else {
                    [blank, blank]
                }
            }
            () => [if is_negative { "-" } else { blank }, ""],
        };
        let (mut out, mut has_digit, mut left) = (
            String::new(),
            false,
            self.keywords().filter(is_number).count(),
        );
        for item in &self.items {
            checkpoint();
            let (keyword, written) = match *item {
                Item::Keyword(keyword, written) => (keyword, written),
                Item::Literal(c) => {
                    out.push(c);
                    continue;
                }
            };
            match keyword {
                "9" | "0" | "." => {
                    match if keyword == "." {
                        Some((decimals > 0 || overflows).then_some('.')).filter(Option::is_some)
                    } else {
                        digits.next()
                    } {
                        Some(Some(c)) => {
                            out += std::mem::take(&mut leading);
                            out.push(c);
                            has_digit |= c != '.';
                        }
                        Some(None) => out += blank,
                        None => {}
                    }
                    left -= 1;
                    out += if left == 0 {
                        std::mem::take(&mut trailing)
                    } else {
                        ""
                    };
                }
                "," => out += if has_digit { "," } else { blank },
                "L" => out.push(' '),
                "MI" => out += if is_negative { "-" } else { blank },
                "PL" => out += if is_negative { blank } else { "+" },
                "SG" => out += plus_or_minus,
                "TH" if !(is_negative || overflows || self.has(".") || self.has("RN")) => {
                    out += &ordinal_suffix(whole, written)
                }
                "RN" => {
                    let value = number
                        .parse::<f64>()
                        .ok()
                        .map(|value| value.round() as i64)
                        .filter(|value| (1..4000).contains(value));
                    let numeral = value.map_or_else(|| "#".repeat(15), roman);
                    let numeral = if written == "rn" {
                        numeral.to_lowercase()
                    } else {
                        numeral
                    };
                    out += &format!("{numeral:>0$}", if is_bare { 0 } else { 15 });
                }
                _ => {}
            }
        }
        Ok(out)
    }

    /// Each place takes one character, which counts only if it is a digit, a sign or the point.
    fn read(&self, text: &str) -> Result<Numeric> {
        if self.has("RN") || self.has("EEEE") || self.has("V") {
            return Err(Error::unsupported("to_number does not read RN, EEEE or V"));
        }
        let (mut rest, mut digits, mut is_negative) =
            (text.chars().peekable(), String::new(), false);
        let is_data = |c: &char| matches!(c, '0'..='9' | '.' | ',' | '+' | '-');
        for item in &self.items {
            checkpoint();
            match *item {
                Item::Literal(_) => drop(rest.next()),
                Item::Keyword("9" | "0" | ".", _) => {
                    rest.next_if_eq(&' ');
                    let is_sign = |c: &char| matches!(c, '+' | '-') || *c == '<' && self.has("PR");
                    is_negative |= rest
                        .next_if(|c| digits.is_empty() && is_sign(c))
                        .is_some_and(|sign| sign != '+');
                    let decimals = digits.find('.').map(|point| digits.len() - point - 1);
                    match rest.next() {
                        Some(c @ '0'..='9') if decimals != Some(self.decimals) => digits.push(c),
                        Some('.') if self.has(".") && decimals.is_none() => digits.push('.'),
                        Some('-') if self.has("MI") || self.has("S") || self.has("SG") => {
                            is_negative = true
                        }
                        _ => {}
                    }
                    is_negative |=
                        self.has("S") && !digits.is_empty() && rest.next_if_eq(&'-').is_some();
                }
                Item::Keyword(",", _) => drop(rest.next_if_eq(&',')),
                Item::Keyword("MI" | "PL" | "SG", _) => {
                    is_negative |=
                        rest.next_if(|c| matches!(c, '+' | '-') || !is_data(c)) == Some('-')
                }
                Item::Keyword("L", _) => drop(rest.next_if(|c| !is_data(c))),
                Item::Keyword("TH", _) => (0..2).for_each(|_| _ = rest.next_if(|c| !is_data(c))),
                Item::Keyword(..) => {}
            }
        }
        let number: Numeric = digits.parse()?;
        number.fit((self.whole + self.decimals) as i64, self.decimals as i64)?;
        Ok(if is_negative {
            number.negated()
        } else {
            number
        })
    }
}

fn scientific(mantissa: &str, exponent: i32) -> String {
    format!(
        "{}{mantissa}e{exponent:+03}",
        if mantissa.starts_with('-') { "" } else { " " }
    )
}
