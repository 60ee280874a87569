//! Functions on strings. Positions count characters, from 1.

use std::ops::Range;

use itertools::Itertools;

use super::{before_search, must_fit};
use crate::function::adapter::{Any, Rest};
use crate::function::{Call, Library};
use crate::types::{Datum, Letters, Type, cast, text};
use crate::{Error, Result, SqlState};

/// The words that cannot stand as a column's or a function's name without quotes.
pub const KEYWORDS: &str = "all analyse analyze and any array as asc asymmetric authorization between bigint binary bit \
    boolean both case cast char character check coalesce collate collation column concurrently constraint create cross \
    current_catalog current_date current_role current_schema current_time current_timestamp current_user dec decimal \
    default deferrable desc distinct do else end except exists extract false fetch float for foreign freeze from full \
    grant greatest group grouping having ilike in initially inner inout int integer intersect interval into is isnull \
    join lateral leading least left like limit localtime localtimestamp national natural nchar none normalize not \
    notnull null nullif numeric offset on only or order out outer overlaps overlay placing position precision primary \
    real references returning right row select session_user setof similar smallint some substring symmetric table \
    tablesample then time timestamp to trailing treat trim true union unique user using values varchar variadic verbose \
    when where window with xmlattributes xmlconcat xmlelement xmlexists xmlforest xmlnamespaces xmlparse xmlpi xmlroot \
    xmlserialize xmltable";

pub(super) fn define(f: &mut Library) {
    f.section("Strings");
    f.scalar("||(text, text) text", |a: &str, b: &str| joined(&[a, b]))
        .total();
    for signature in ["||(anynonarray, text) text", "||(text, anynonarray) text"] {
        f.scalar(signature, |call: &Call, a: Any, b: Any| {
            let [a, b] = [(a, 0), (b, 1)].map(|(value, at)| {
                cast::convert(value.0, &call.arguments[at], &Type::Text, &call.zone)
            });
            joined(&[a?.text().unwrap_or_default(), b?.text().unwrap_or_default()])
        })
        .stable();
    }
    f.scalar("concat(variadic any) text", |call: &Call, values: Rest| {
        joined(
            &printed(call, 0, &values)?
                .into_iter()
                .flatten()
                .collect_vec(),
        )
    })
    .stable();
    f.scalar(
        "concat_ws(text, variadic any) text",
        |call: &Call, separator: &str, values: Rest| {
            join(printed(call, 1, &values)?.into_iter().flatten(), separator)
        },
    )
    .stable();
    f.scalar(
        "format(text, variadic any) text",
        |call: &Call, template: &str, values: Rest| format(template, &printed(call, 1, &values)?),
    )
    .stable();

    f.scalar(
        "length|char_length|character_length(text) int4",
        |s: &str| s.chars().count(),
    )
    .total();
    f.scalar("octet_length(T) int4 for text bpchar", |s: &str| s.len())
        .total();
    f.scalar("bit_length(text) int4", |s: &str| 8 * s.len());
    f.scalar("lower(text) text", |letters: Letters, s: &str| {
        letters.lower_text(s)
    })
    .collated()
    .total();
    f.scalar("upper(text) text", |letters: Letters, s: &str| {
        letters.upper_text(s)
    })
    .collated()
    .total();
    f.scalar("initcap(text) text", |letters: Letters, s: &str| {
        let is_first = [true]
            .into_iter()
            .chain(s.chars().map(|c| !letters.has(c) && !c.is_ascii_digit()));
        let cased = |(c, is_first)| {
            if is_first {
                letters.upper(c)
            } else {
                letters.lower(c)
            }
        };
        s.chars().zip(is_first).map(cased).collect::<String>()
    })
    .collated()
    .total();
    f.scalar("btrim(text, text = ' ') text", |s: &str, set: &str| {
        s.trim_matches(|c| is_among(c, set)).to_owned()
    })
    .total();
    f.scalar("ltrim(text, text = ' ') text", |s: &str, set: &str| {
        s.trim_start_matches(|c| is_among(c, set)).to_owned()
    })
    .total();
    f.scalar("rtrim(text, text = ' ') text", |s: &str, set: &str| {
        s.trim_end_matches(|c| is_among(c, set)).to_owned()
    })
    .total();
    f.scalar("substr|substring(text, int4) text", |s: &str, from: i64| {
        span(from, None).map(|span| characters(s, span))
    });
    f.scalar(
        "substr|substring(text, int4, int4) text",
        |s: &str, from: i64, count: i64| span(from, Some(count)).map(|span| characters(s, span)),
    );
    f.scalar("left(text, int4) text", |s: &str, n: i64| {
        characters(
            s,
            0..if n < 0 {
                without_last(s, -n)
            } else {
                n as usize
            },
        )
    })
    .total();
    f.scalar("right(text, int4) text", |s: &str, n: i64| {
        characters(
            s,
            if n < 0 {
                // As in PostgreSQL, the least integer has no negative, and drops nothing.
                (n as i32).wrapping_neg().max(0) as usize
            } else {
                without_last(s, n)
            }..usize::MAX,
        )
    })
    .total();
    f.scalar(
        "overlay(text, text, int4) text",
        |s: &str, new: &str, from: i64| overlay(s, new, from, new.chars().count() as i64),
    );
    f.scalar("overlay(text, text, int4, int4) text", overlay);
    f.scalar("strpos|position(text, text) int4", |s: &str, part: &str| {
        s.find(part).map_or(0, |at| s[..at].chars().count() + 1)
    })
    .total();
    for signature in ["starts_with(text, text) bool", "^@(text, text) bool"] {
        f.scalar(signature, |s: &str, start: &str| s.starts_with(start))
            .total();
    }
    f.scalar(
        "lpad(text, int4, text = ' ') text",
        |s: &str, length: i64, fill: &str| padded(s, length, fill).map(|(s, padding)| padding + &s),
    );
    f.scalar(
        "rpad(text, int4, text = ' ') text",
        |s: &str, length: i64, fill: &str| padded(s, length, fill).map(|(s, padding)| s + &padding),
    );
    f.scalar("repeat(text, int4) text", |s: &str, times: i64| {
        must_fit(times.max(0) as usize, s.len()).map(|()| s.repeat(times.max(0) as usize))
    });
    f.scalar("reverse(text) text", |s: &str| {
        s.chars().rev().collect::<String>()
    })
    .total();
    f.scalar(
        "replace(text, text, text) text",
        |s: &str, old: &str, new: &str| join(split(s, old), new),
    );
    f.scalar(
        "translate(text, text, text) text",
        |s: &str, from: &str, to: &str| {
            let translated = |c| {
                before_search(from.len());
                from.chars()
                    .position(|known| known == c)
                    .map_or(Some(c), |at| to.chars().nth(at))
            };
            s.chars().filter_map(translated).collect::<String>()
        },
    )
    .total();
    f.scalar(
        "split_part(text, text, int4) text",
        |s: &str, separator: &str, n: i64| {
            let parts = split(s, separator);
            let at = if n < 0 { parts.len() as i64 + n } else { n - 1 };
            match n {
                0 => {
                    Err(SqlState::INVALID_PARAMETER_VALUE.error("field position must not be zero"))
                }
                _ => Ok(parts
                    .get(at as usize)
                    .copied()
                    .unwrap_or_default()
                    .to_owned()),
            }
        },
    );
    for signature in [
        "string_to_array(text, text, text = null) text[]",
        "string_to_table(text, text, text = null) setof text",
    ] {
        f.scalar(
            signature,
            |s: &str, separator: Option<&str>, null: Option<&str>| {
                let parts = separator.map_or_else(
                    || s.split_inclusive(|_| true).collect(),
                    |separator| split(s, separator),
                );
                must_fit(parts.len(), size_of::<Datum>())?;
                let parts = parts.into_iter().filter(|_| !s.is_empty());
                Ok(parts
                    .map(|part| (Some(part) != null).then_some(part))
                    .collect::<Datum>())
            },
        );
    }
    f.scalar("ascii(text) int4", |s: &str| {
        s.chars().next().map_or(0, |c| c as usize)
    })
    .total();
    f.scalar("chr(int4) text", |code: i64| {
        let c = u32::try_from(code)
            .ok()
            .and_then(char::from_u32)
            .filter(|c| *c != '\0');
        c.map(String::from).ok_or_else(|| {
            SqlState::INVALID_PARAMETER_VALUE.error(format!("{code} is no character"))
        })
    });
    f.scalar("to_hex(int4) text", |n: i64| format!("{:x}", n as i32));
    f.scalar("to_hex(int8) text", |n: i64| format!("{n:x}"));
    f.scalar("quote_ident(text) text", quote_identifier);
    f.scalar("quote_literal(text) text", |s: &str| quote_literal(Some(s)));
    f.scalar("quote_nullable(text) text", |s: Option<&str>| {
        quote_literal(s)
    });
    let quoted = |call: &Call, value: Datum| {
        Ok(quote_literal(
            cast::convert(value, &call.arguments[0], &Type::Text, &call.zone)?.text(),
        ))
    };
    f.scalar(
        "quote_literal(anyelement) text",
        move |call: &Call, value: Any| quoted(call, value.0),
    )
    .stable();
    f.scalar("quote_nullable(anyelement) text", quoted).stable();
}

fn joined(parts: &[impl AsRef<str>]) -> Result<String> {
    join(parts, "")
}

pub(super) fn join(
    parts: impl IntoIterator<Item = impl AsRef<str>>,
    separator: &str,
) -> Result<String> {
    let mut all = String::new();
    for (position, part) in parts.into_iter().enumerate() {
        all.extend([if position == 0 { "" } else { separator }, part.as_ref()]);
        must_fit(all.len(), 1)?;
    }
    Ok(all)
}

/// The text of the arguments from the position `first` on.
fn printed(call: &Call, first: usize, values: &Rest) -> Result<Vec<Option<String>>> {
    let print = |(value, of): (&Datum, _)| {
        (!value.is_null())
            .then(|| text::print(value, of, &call.zone))
            .transpose()
    };
    values
        .0
        .iter()
        .zip(&call.arguments[first..])
        .map(print)
        .collect()
}

/// The positions, counted from 0, that `substring` takes.
pub(super) fn span(from: i64, count: Option<i64>) -> Result<Range<usize>> {
    let start = (from - 1).max(0) as usize;
    match count {
        None => Ok(start..usize::MAX),
        Some(..0) => Err(SqlState::SUBSTRING_ERROR.error("negative substring length not allowed")),
        Some(count) => Ok(start..((from - 1 + count).max(0) as usize).max(start)),
    }
}

fn characters(s: &str, span: Range<usize>) -> String {
    s.chars().skip(span.start).take(span.len()).collect()
}

fn without_last(s: &str, count: i64) -> usize {
    s.chars().count().saturating_sub(count as usize)
}

fn overlay(s: &str, new: &str, from: i64, count: i64) -> Result<String> {
    if i32::try_from(from + count).is_err() {
        return Err(SqlState::NUMERIC_VALUE_OUT_OF_RANGE.error("integer out of range"));
    }
    joined(&[
        &characters(s, span(1, Some(from - 1))?),
        new,
        &characters(s, span(from + count, None)?),
    ])
}

/// The string cut to the length, and what fills it up.
fn padded(s: &str, length: i64, fill: &str) -> Result<(String, String)> {
    let length = length.max(0) as usize;
    must_fit(if fill.is_empty() { 0 } else { length }, 1)?;
    let missing = length.saturating_sub(s.chars().count());
    Ok((
        characters(s, 0..length),
        fill.chars().cycle().take(missing).collect(),
    ))
}

fn split<'a>(s: &'a str, separator: &str) -> Vec<&'a str> {
    if separator.is_empty() {
        vec![s]
    } else {
        s.split(separator).collect()
    }
}

pub fn quote_identifier(name: &str) -> String {
    let is_plain = name.starts_with(|c| matches!(c, 'a'..='z' | '_'))
        && name
            .chars()
            .all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'))
        && !KEYWORDS.split(' ').contains(name);
    if is_plain {
        name.to_owned()
    } else {
        format!("\"{}\"", name.replace('"', "\"\""))
    }
}

fn quote_literal(text: Option<&str>) -> String {
    let quoted = |text: &str| {
        format!(
            "{}'{}'",
            if text.contains('\\') { "E" } else { "" },
            text.replace('\\', "\\\\").replace('\'', "''")
        )
    };
    text.map_or_else(|| "NULL".into(), quoted)
}

/// A specifier is `%[position$][-][width]type`, where the width may be `*` or `*position$`.
fn format(template: &str, values: &[Option<String>]) -> Result<String> {
    let bad = |cause: &str| -> Error {
        SqlState::INVALID_PARAMETER_VALUE.error(format!("format(): {cause}"))
    };
    let (mut out, mut rest, mut next) = (String::new(), template, 0);
    let mut value = |position: Option<usize>| {
        next = position.unwrap_or(next + 1);
        values
            .get(next.wrapping_sub(1))
            .map(Option::as_deref)
            .ok_or_else(|| bad("too few arguments"))
    };
    while let Some((before, after)) = rest.split_once('%') {
        let end = after
            .find(|c| !matches!(c, '0'..='9' | '$' | '-' | '*'))
            .ok_or_else(|| bad("unterminated type specifier"))?;
        let (options, kind) = (
            &after[..end],
            after[end..].chars().next().unwrap_or_default(),
        );
        (out, rest) = (out + before, &after[end + kind.len_utf8()..]);
        if (options, kind) == ("", '%') {
            out.push('%');
            continue;
        }
        let numbered = options
            .split_once('$')
            .and_then(|(position, width)| Some((Some(position.parse().ok()?), width)));
        let (position, width) = numbered.unwrap_or((None, options));
        let number = |text: &str| {
            text.parse::<u32>()
                .map(|number| number as usize)
                .map_err(|_| bad("malformed width"))
        };
        let signed = match width.trim_start_matches('-') {
            "" => 0,
            digits => match digits.strip_prefix('*') {
                Some(source) => {
                    let source = (!source.is_empty())
                        .then(|| number(source.strip_suffix('$').unwrap_or("?")))
                        .transpose()?;
                    value(source)?
                        .unwrap_or("0")
                        .trim()
                        .parse::<i32>()
                        .map_err(|_| bad("a width is no integer"))?
                        .into()
                }
                None => number(digits)? as i64,
            },
        };
        let text = match (kind, value(position)?) {
            ('s', text) => text.unwrap_or_default().to_owned(),
            ('L', text) => quote_literal(text),
            ('I', Some(name)) => quote_identifier(name),
            ('I', None) => {
                return Err(SqlState::NULL_VALUE_NOT_ALLOWED
                    .error("null values cannot be formatted as an SQL identifier"));
            }
            _ => return Err(bad(&format!("unrecognized type specifier \"{kind}\""))),
        };
        let blanks = (signed.unsigned_abs() as usize).saturating_sub(text.chars().count());
        must_fit(out.len() + text.len() + blanks, 1)?;
        let blanks = " ".repeat(blanks);
        out.extend(if signed < 0 || width.starts_with('-') {
            [text, blanks]
        } else {
            [blanks, text]
        });
    }
    Ok(out + rest)
}

fn is_among(c: char, set: &str) -> bool {
    before_search(set.len());
    set.contains(c)
}
