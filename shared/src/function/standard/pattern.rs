//! `LIKE`, `SIMILAR TO`, and the functions of regular expressions.

use std::ops::Range;

use super::regex::{Groups, Regex};
use super::{before_search, must_fit};
use crate::function::Library;
use crate::function::row::Row;
use crate::types::{Datum, Letters};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("Patterns");
    // `char(n)` keeps its blanks for these operators.
    for (signature, ignores_case, is_negated) in [
        ("~~(T, text) bool for text bpchar", false, false),
        ("~~*(T, text) bool for text bpchar", true, false),
        ("!~~(T, text) bool for text bpchar", false, true),
        ("!~~*(T, text) bool for text bpchar", true, true),
    ] {
        f.scalar(
            signature,
            move |letters: Letters, s: &str, pattern: &str| {
                Ok(if ignores_case {
                    like(&letters.lower_text(s), &letters.lower_text(pattern))
                } else {
                    like(s, pattern)
                }? != is_negated)
            },
        )
        .is_collated = ignores_case;
    }
    f.scalar(
        "like_escape(text, text) text",
        |pattern: &str, escape: &str| {
            let (escape, mut chars, mut out) =
                (one_character(escape)?, pattern.chars(), String::new());
            while let Some(c) = chars.next() {
                match c {
                    _ if Some(c) == escape => out.extend(['\\'].into_iter().chain(chars.next())),
                    '\\' => out += "\\\\",
                    _ => out.push(c),
                }
            }
            Ok(out)
        },
    );
    f.scalar(
        "similar_to_escape(text, text = '\\') text",
        similar_to_regex,
    );

    f.defaults.is_collated = true;
    for (signature, flags, is_negated) in [
        ("~(T, text) bool for text bpchar", "", false),
        ("~*(T, text) bool for text bpchar", "i", false),
        ("!~(T, text) bool for text bpchar", "", true),
        ("!~*(T, text) bool for text bpchar", "i", true),
    ] {
        f.scalar(signature, move |row: &mut Row| {
            search(row, flags).map(|(s, regex)| regex.is_match(s) != is_negated)
        });
    }
    f.scalar("substring(text, text) text", |row: &mut Row| {
        search(row, "").map(|(s, regex)| first_group(s, regex))
    });
    // PostgreSQL reads the pattern even if the text is NULL.
    f.scalar("substring(text, text, text) text", |row: &mut Row| {
        let (s, letters) = (row.get::<Option<&str>>(0)?, row.call.letters);
        let pattern = similar_to_regex(row.get::<&str>(1)?, row.get::<&str>(2)?)?;
        let Some(s) = s else { return Ok(None) };
        let regex = row.prepared(&pattern, || Regex::new(&pattern, "", letters))?;
        regex.must_be_quick_on(s).map(|()| first_group(s, regex))
    })
    .takes_null_in(0);

    f.scalar(
        "regexp_like(text, text, text = '') bool",
        |row: &mut Row| {
            search(row, single(row.get::<&str>(2)?)?).map(|(s, regex)| regex.is_match(s))
        },
    );
    f.scalar(
        "regexp_match(text, text, text = '') text[]",
        |row: &mut Row| {
            let (s, regex) = search(row, single(row.get::<&str>(2)?)?)?;
            Ok(regex
                .matches(s, 0)
                .next()
                .map(|(_, groups)| captured(s, &groups)))
        },
    );
    f.scalar(
        "regexp_matches(text, text, text = '') setof text[]",
        |row: &mut Row| {
            let flags = row.get::<&str>(2)?;
            let (s, regex) = search(row, flags)?;
            let matches =
                regex
                    .matches(s, 0)
                    .take(if flags.contains('g') { usize::MAX } else { 1 });
            Ok(matches
                .map(|(_, groups)| captured(s, &groups))
                .collect::<Datum>())
        },
    );
    f.scalar(
        "regexp_replace(text, text, text, text = '') text",
        |row: &mut Row| {
            let flags = row.get::<&str>(3)?;
            replace(row, flags, 1, i64::from(!flags.contains('g')))
        },
    );
    f.scalar(
        "regexp_replace(text, text, text, int4, int4 = 1, text = '') text",
        |row: &mut Row| {
            replace(
                row,
                row.get::<&str>(5)?,
                row.get::<i64>(3)?,
                at_least(row.get::<i64>(4)?, 0)?,
            )
        },
    );
    for signature in [
        "regexp_split_to_array(text, text, text = '') text[]",
        "regexp_split_to_table(text, text, text = '') setof text",
    ] {
        f.scalar(signature, |row: &mut Row| {
            let (s, regex) = search(row, single(row.get::<&str>(2)?)?)?;
            let (mut parts, mut start) = (Vec::new(), 0);
            for (found, _) in regex.matches(s, 0) {
                if found.start < s.len() && found.end > start {
                    parts.push(&s[std::mem::replace(&mut start, found.end)..found.start]);
                }
            }
            Ok(parts.into_iter().chain([&s[start..]]).collect::<Datum>())
        });
    }
    f.scalar(
        "regexp_count(text, text, int4 = 1, text = '') int4",
        |row: &mut Row| {
            let from = row.get::<i64>(2)?;
            let (s, regex) = search(row, single(row.get::<&str>(3)?)?)?;
            Ok(regex.matches(s, offset(s, from)?).count())
        },
    );
    f.scalar(
        "regexp_substr(text, text, int4 = 1, int4 = 1, text = '', int4 = 0) text",
        |row: &mut Row| nth_group(row, 4).map(|(s, span)| span.map(|span| s[span].to_owned())),
    );
    f.scalar(
        "regexp_instr(text, text, int4 = 1, int4 = 1, int4 = 0, text = '', int4 = 0) int4",
        |row: &mut Row| {
            let end = at_least(1 - at_least(row.get::<i64>(4)?, 0)?, 0)? == 0;
            let (s, span) = nth_group(row, 5)?;
            Ok(span.map_or(0, |span| {
                s[..if end { span.end } else { span.start }].chars().count() + 1
            }))
        },
    );
    f.defaults.is_collated = false;
}

/// Whether the whole text fits. After a mismatch, the last `%` takes one more character.
fn like(text: &str, pattern: &str) -> Result<bool> {
    let (mut text, mut pattern, mut retry) = (text.chars(), pattern.chars(), None);
    loop {
        let fits = match pattern.next() {
            Some('%') => {
                retry = Some((text.clone(), pattern.clone()));
                continue;
            }
            None if text.as_str().is_empty() => return Ok(true),
            None => false,
            Some('\\') if !text.as_str().is_empty() => match pattern.next() {
                None => {
                    return Err(SqlState::INVALID_ESCAPE_SEQUENCE
                        .error("LIKE pattern must not end with escape character"));
                }
                escaped => text.next() == escaped,
            },
            Some(wanted) => text.next().is_some_and(|c| wanted == '_' || c == wanted),
        };
        if !fits {
            let Some((later, rest)) = &mut retry else {
                return Ok(false);
            };
            if later.next().is_none() {
                return Ok(false);
            }
            before_search(rest.as_str().len());
            (text, pattern) = (later.clone(), rest.clone());
        }
    }
}

fn one_character(escape: &str) -> Result<Option<char>> {
    match escape.chars().count() {
        0 | 1 => Ok(escape.chars().next()),
        _ => Err(SqlState::INVALID_ESCAPE_SEQUENCE.error("invalid escape string")),
    }
}

/// Two escaped quotes mark the part that `substring` gives.
fn similar_to_regex(pattern: &str, escape: &str) -> Result<String> {
    let (escape, mut chars, mut out) = (one_character(escape)?, pattern.chars(), "^(?:".to_owned());
    let (mut marks, mut is_in_class) = (["){1,1}?(", "){1,1}(?:"].into_iter(), false);
    while let Some(c) = chars.next() {
        match c {
            _ if Some(c) == escape => match chars.next() {
                Some('"') if !is_in_class => {
                    out += marks.next().ok_or_else(|| {
                        SqlState::INVALID_ESCAPE_SEQUENCE
                            .error("a pattern has more than two separators")
                    })?;
                }
                Some(escaped) => out.extend(['\\', escaped]),
                None => {}
            },
            '\\' => out += "\\\\",
            '%' if !is_in_class => out += ".*",
            '_' if !is_in_class => out.push('.'),
            '(' if !is_in_class => out += "(?:",
            '.' | '^' | '$' if !is_in_class => out.extend(['\\', c]),
            _ => {
                is_in_class = c == '[' || is_in_class && c != ']';
                out.push(c);
            }
        }
    }
    Ok(out + ")$")
}

/// The text and the pattern, which are the first two arguments.
fn search<'a, 'r>(row: &'r mut Row<'a>, flags: &str) -> Result<(&'a str, &'r Regex)> {
    let (s, pattern, letters) = (row.get::<&str>(0)?, row.get::<&str>(1)?, row.call.letters);
    let regex = row.prepared(&[flags, pattern].join("\0"), || {
        Regex::new(pattern, flags, letters)
    })?;
    regex.must_be_quick_on(s).map(|()| (s, regex))
}

fn single(flags: &str) -> Result<&str> {
    match flags.contains('g') {
        true => Err(SqlState::INVALID_PARAMETER_VALUE
            .error("this function does not support the \"global\" option")),
        false => Ok(flags),
    }
}

fn at_least(value: i64, least: i64) -> Result<i64, Error> {
    (value >= least).then_some(value).ok_or_else(|| {
        SqlState::INVALID_PARAMETER_VALUE.error("a position, a count or an option is out of range")
    })
}

/// The byte at which the character at a position begins, which may be past the end.
fn offset(s: &str, position: i64) -> Result<usize> {
    let mut starts = s.char_indices().map(|(at, _)| at).chain([s.len()]);
    Ok(starts
        .nth(at_least(position, 1)? as usize - 1)
        .unwrap_or(usize::MAX))
}

/// The groups, or the whole match if there are none.
fn captured(s: &str, groups: &Groups) -> Datum {
    let parts = groups.iter().skip(usize::from(groups.len() > 1));
    parts
        .map(|group| group.clone().map(|span| &s[span]))
        .collect()
}

fn first_group(s: &str, regex: &Regex) -> Option<Datum> {
    captured(s, &regex.matches(s, 0).next()?.1)
        .list()?
        .first()
        .cloned()
}

/// The third and fourth arguments are the start and the match, and the group follows the flags.
fn nth_group<'a>(row: &mut Row<'a>, flags: usize) -> Result<(&'a str, Option<Range<usize>>)> {
    let (from, n, group) = (
        row.get::<i64>(2)?,
        at_least(row.get::<i64>(3)?, 1)?,
        at_least(row.get::<i64>(flags + 1)?, 0)?,
    );
    let (s, regex) = search(row, single(row.get::<&str>(flags)?)?)?;
    let found = regex.matches(s, offset(s, from)?).nth(n as usize - 1);
    Ok((
        s,
        found.and_then(|(_, groups)| {
            groups
                .get(if groups.len() == 1 && group == 1 {
                    0
                } else {
                    group as usize
                })?
                .clone()
        }),
    ))
}

/// Replaces the `n`th match, or all if that is 0. `\1` stands for a group, and `\&` for the match.
fn replace(row: &mut Row, flags: &str, from: i64, n: i64) -> Result<String> {
    let replacement = row.get::<&str>(2)?;
    let (s, regex) = search(row, flags)?;
    let (mut out, mut copied) = (String::new(), 0);
    let (skipped, taken) = if n == 0 {
        (0, usize::MAX)
    } else {
        (n as usize - 1, 1)
    };
    for (found, groups) in regex.matches(s, offset(s, from)?).skip(skipped).take(taken) {
        out += &s[std::mem::replace(&mut copied, found.end)..found.start];
        let mut chars = replacement.chars().peekable();
        while let Some(c) = chars.next() {
            match chars.next_if(|next| c == '\\' && matches!(next, '1'..='9' | '&' | '\\')) {
                None | Some('\\') => out.push(c),
                Some(group) => {
                    out += groups
                        .get(group.to_digit(10).unwrap_or(0) as usize)
                        .cloned()
                        .flatten()
                        .map_or("", |span| &s[span])
                }
            }
            must_fit(out.len(), 1)?;
        }
    }
    Ok(out + &s[copied..])
}
