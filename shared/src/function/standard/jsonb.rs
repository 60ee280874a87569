//! What only `jsonb` has: containment, and changes.

use itertools::Itertools;

use super::json::index;
use crate::function::Library;
use crate::interrupt::checkpoint;
use crate::types::Datum;
use crate::types::json::{Jsonb, quote};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.scalar("@>(jsonb, jsonb) bool", |a: Jsonb, b: Jsonb| {
        contains_at_top(&a, &b)
    });
    f.scalar("<@(jsonb, jsonb) bool", |a: Jsonb, b: Jsonb| {
        contains_at_top(&b, &a)
    });
    for signature in ["?(jsonb, text) bool", "jsonb_exists(jsonb, text) bool"] {
        f.scalar(signature, |json: Jsonb, key: &str| has_key(&json, key));
    }
    f.scalar("?|(jsonb, text[]) bool", |json: Jsonb, keys: Vec<Datum>| {
        keys.iter()
            .filter_map(Datum::text)
            .any(|key| has_key(&json, key))
    });
    f.scalar("?&(jsonb, text[]) bool", |json: Jsonb, keys: Vec<Datum>| {
        keys.iter()
            .filter_map(Datum::text)
            .all(|key| has_key(&json, key))
    });
    f.scalar("||(jsonb, jsonb) jsonb", |a: Jsonb, b: Jsonb| {
        match (a, b) {
            (Jsonb::Object(a), Jsonb::Object(b)) => Jsonb::object([a, b].concat()),
            (a, b) => Jsonb::Array(
                [a, b]
                    .into_iter()
                    .flat_map(|each| {
                        if let Jsonb::Array(items) = each {
                            items
                        } else {
                            vec![each]
                        }
                    })
                    .collect(),
            ),
        }
    });
    f.scalar("-(jsonb, text) jsonb", |json: Jsonb, key: &str| {
        without(json, &[key.into()])
    });
    f.scalar("-(jsonb, text[]) jsonb", |json: Jsonb, keys: Vec<Datum>| {
        without(json, &keys)
    });
    f.scalar("-(jsonb, int4) jsonb", |json: Jsonb, at: i64| match json {
        Jsonb::Array(_) => changed(json, &[at.to_string().into()], Change::Delete),
        _ => Err(bad("only an array has positions to delete")),
    });
    f.scalar(
        "#-(jsonb, text[]) jsonb",
        |json: Jsonb, path: Vec<Datum>| changed(json, &path, Change::Delete),
    );
    f.scalar("jsonb_set(jsonb_in jsonb, path text[], replacement jsonb, create_if_missing bool = true) jsonb", |json: Jsonb, path: Vec<Datum>, value: Jsonb, creates: bool| {
        changed(json, &path, Change::Set { value, creates })
    });
    f.scalar("jsonb_insert(jsonb_in jsonb, path text[], replacement jsonb, insert_after bool = false) jsonb", |json: Jsonb, path: Vec<Datum>, value: Jsonb, after: bool| {
        changed(json, &path, Change::Insert { value, after })
    });
    f.scalar("jsonb_pretty(jsonb) text", |json: Jsonb| pretty(&json, 0));
}

fn bad(cause: &str) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(cause)
}

fn is_scalar(json: &Jsonb) -> bool {
    !matches!(json, Jsonb::Array(_) | Jsonb::Object(_))
}

/// At the top, an array also contains each of its scalars.
fn contains_at_top(whole: &Jsonb, part: &Jsonb) -> bool {
    contains(whole, part)
        || matches!(whole, Jsonb::Array(items) if is_scalar(part) && items.contains(part))
}

fn contains(whole: &Jsonb, part: &Jsonb) -> bool {
    checkpoint();
    match (whole, part) {
        (Jsonb::Array(items), Jsonb::Array(wanted)) => wanted
            .iter()
            .all(|part| items.iter().any(|item| contains(item, part))),
        (Jsonb::Object(members), Jsonb::Object(wanted)) => wanted.iter().all(|(key, part)| {
            members
                .iter()
                .any(|(known, value)| known == key && contains(value, part))
        }),
        _ => whole == part,
    }
}

fn has_key(json: &Jsonb, key: &str) -> bool {
    checkpoint();
    let is_it = |item: &Jsonb| matches!(item, Jsonb::String(text) if text == key);
    match json {
        Jsonb::Object(members) => members.iter().any(|(known, _)| known == key),
        Jsonb::Array(items) => items.iter().any(is_it),
        scalar => is_it(scalar),
    }
}

fn without(mut json: Jsonb, keys: &[Datum]) -> Result<Jsonb> {
    let is_kept = |key: &str| {
        checkpoint();
        !keys.iter().any(|known| known.text() == Some(key))
    };
    match &mut json {
        Jsonb::Object(members) => members.retain(|(key, _)| is_kept(key)),
        Jsonb::Array(items) => {
            items.retain(|item| !matches!(item, Jsonb::String(text) if !is_kept(text)))
        }
        _ => return Err(bad("cannot delete from scalar")),
    }
    Ok(json)
}

enum Change {
    Delete,
    Set { value: Jsonb, creates: bool },
    Insert { value: Jsonb, after: bool },
}

fn changed(mut json: Jsonb, path: &[Datum], change: Change) -> Result<Jsonb> {
    if is_scalar(&json) {
        return Err(bad("cannot change a path in a scalar"));
    }
    let is_empty = json == Jsonb::Array(Vec::new()) || json == Jsonb::Object(Vec::new());
    if !is_empty || !matches!(change, Change::Delete | Change::Set { creates: false, .. }) {
        apply(&mut json, path, change)?;
    }
    Ok(json)
}

/// Nothing changes if a step before the last is missing.
fn apply(json: &mut Jsonb, path: &[Datum], change: Change) -> Result<()> {
    let Some((step, rest)) = path.split_first() else {
        return Ok(());
    };
    let step = step
        .text()
        .ok_or_else(|| SqlState::NULL_VALUE_NOT_ALLOWED.error("a path element is null"))?;
    match json {
        Jsonb::Object(members) => match (members.iter().position(|(key, _)| key == step), change) {
            (Some(at), change) if !rest.is_empty() => apply(&mut members[at].1, rest, change)?,
            (Some(at), Change::Delete) => drop(members.remove(at)),
            (Some(at), Change::Set { value, .. }) => members[at].1 = value,
            (Some(_), Change::Insert { .. }) => return Err(bad("cannot replace existing key")),
            (
                None,
                Change::Set {
                    value,
                    creates: true,
                }
                | Change::Insert { value, .. },
            ) if rest.is_empty() => {
                *json = Jsonb::object(
                    std::mem::take(members)
                        .into_iter()
                        .chain([(step.to_owned(), value)]),
                );
            }
            (None, _) => {}
        },
        Jsonb::Array(items) => {
            let number = step.trim_ascii_start().parse::<i32>();
            let number = number.map_err(|_| {
                SqlState::INVALID_TEXT_REPRESENTATION.error("a path element is not an integer")
            })?;
            match (index(number.into(), items.len()), change) {
                (Some(at), change) if !rest.is_empty() => apply(&mut items[at], rest, change)?,
                (Some(at), Change::Delete) => drop(items.remove(at)),
                (Some(at), Change::Set { value, .. }) => items[at] = value,
                (Some(at), Change::Insert { value, after }) => {
                    items.insert(at + usize::from(after), value)
                }
                (
                    None,
                    Change::Set {
                        value,
                        creates: true,
                    }
                    | Change::Insert { value, .. },
                ) if rest.is_empty() => {
                    items.insert(if number < 0 { 0 } else { items.len() }, value);
                }
                (None, _) => {}
            }
        }
        _ => {}
    }
    Ok(())
}

fn pretty(json: &Jsonb, depth: usize) -> String {
    let (open, lines, close) = match json {
        Jsonb::Array(items) => (
            '[',
            items
                .iter()
                .map(|item| pretty(item, depth + 1))
                .collect_vec(),
            ']',
        ),
        Jsonb::Object(members) => (
            '{',
            members
                .iter()
                .map(|(key, value)| format!("{}: {}", quote(key), pretty(value, depth + 1)))
                .collect(),
            '}',
        ),
        scalar => return scalar.to_string(),
    };
    let indent = "    ".repeat(depth);
    format!(
        "{open}{}\n{indent}{close}",
        lines
            .iter()
            .map(|line| format!("\n{indent}    {line}"))
            .join(",")
    )
}
