//! Functions on arrays, whose first index is always 1, and the series of numbers.

use std::cmp::Ordering;
use std::collections::HashSet;

use itertools::Itertools;

use super::must_fit;
use super::text::join;
use crate::function::adapter::{Any, Rest};
use crate::function::{Call, Library, Scale};
use crate::interrupt::checkpoint;
use crate::types::numeric::Numeric;
use crate::types::{Datum, Type, order, text};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("Arrays");
    f.scalar("array(variadic anyelement) anyarray", |items: Rest| {
        bounded(items.0)
    })
    .internal();
    f.scalar(
        "subscript(anyarray, int4) anyelement",
        |items: Vec<Datum>, at: i64| items.into_iter().nth((at - 1) as usize),
    )
    .internal()
    .total();
    f.scalar(
        "slice(anyarray, int4, int4) anyarray",
        |items: Vec<Datum>, first: i64, last: i64| {
            items
                .into_iter()
                .take(last.max(0) as usize)
                .skip((first - 1).max(0) as usize)
                .collect_vec()
        },
    )
    .internal()
    .total();
    for signature in [
        "||(anyarray, anyarray) anyarray",
        "array_cat(anyarray, anyarray) anyarray",
    ] {
        f.scalar(signature, |a: Option<Vec<Datum>>, b: Option<Vec<Datum>>| {
            a.into_iter()
                .chain(b)
                .reduce(|a, b| [a, b].concat())
                .map(bounded)
                .transpose()
        });
    }
    for signature in [
        "||(anyarray, anyelement) anyarray",
        "array_append(anyarray, anyelement) anyarray",
    ] {
        f.scalar(signature, |items: Option<Vec<Datum>>, last: Datum| {
            bounded([items.unwrap_or_default(), vec![last]].concat())
        });
    }
    for signature in [
        "||(anyelement, anyarray) anyarray",
        "array_prepend(anyelement, anyarray) anyarray",
    ] {
        f.scalar(signature, |first: Datum, items: Option<Vec<Datum>>| {
            bounded([vec![first], items.unwrap_or_default()].concat())
        });
    }

    f.scalar("cardinality(anyarray) int4", |call: &Call, array: Any| {
        leaves(array.0, &call.arguments[0]).len()
    })
    .total();
    f.scalar("array_ndims(anyarray) int4", |call: &Call, array: Any| {
        Some(lengths(call, &array).len()).filter(|count| *count > 0)
    });
    f.scalar(
        "array_length|array_upper(anyarray, int4) int4",
        |call: &Call, array: Any, of: i64| lengths(call, &array).get((of - 1) as usize).copied(),
    );
    f.scalar(
        "array_lower(anyarray, int4) int4",
        |call: &Call, array: Any, of: i64| lengths(call, &array).get((of - 1) as usize).map(|_| 1),
    );
    f.scalar("array_dims(anyarray) text", |call: &Call, array: Any| {
        Some(
            lengths(call, &array)
                .iter()
                .map(|length| format!("[1:{length}]"))
                .join(""),
        )
        .filter(|text| !text.is_empty())
    });
    f.scalar(
        "array_position(anyarray, anyelement, int4 = 1) int4",
        |call: &Call, items: Vec<Datum>, value: Datum, from: Option<i64>| {
            let from = from.ok_or_else(|| {
                SqlState::NULL_VALUE_NOT_ALLOWED.error("initial position must not be null")
            })?;
            Ok(positions(call, &items, &value)?
                .into_iter()
                .find(|at| *at as i64 >= from))
        },
    );
    f.scalar(
        "array_positions(anyarray, anyelement) int4[]",
        |call: &Call, items: Vec<Datum>, value: Datum| {
            positions(call, &items, &value).map(Datum::from_iter)
        },
    );
    f.scalar(
        "array_remove(anyarray, anyelement) anyarray",
        |call: &Call, items: Vec<Datum>, value: Datum| {
            let found = positions(call, &items, &value)?;
            Ok((1..)
                .zip(items)
                .filter(|(at, _)| found.binary_search(at).is_err())
                .map(|(_, item)| item)
                .collect_vec())
        },
    );
    f.scalar(
        "array_replace(anyarray, anyelement, anyelement) anyarray",
        |call: &Call, mut items: Vec<Datum>, old: Datum, new: Datum| {
            positions(call, &items, &old)?
                .into_iter()
                .for_each(|at| items[at - 1] = new.clone());
            Ok(items)
        },
    );
    f.scalar(
        "trim_array(anyarray, int4) anyarray",
        |items: Vec<Datum>, count: i64| match items.len().checked_sub(count as usize) {
            Some(kept) => Ok(items[..kept].to_vec()),
            None => Err(SqlState::ARRAY_SUBSCRIPT_ERROR.error(format!(
                "number of elements to trim must be between 0 and {}",
                items.len()
            ))),
        },
    );
    f.scalar(
        "array_fill(anyelement, int4[]) anyarray",
        |value: Datum, lengths: Datum| match lengths.list() {
            Some([]) => Ok(Vec::new()),
            Some(&[Datum::Int(length @ 0..)]) => {
                must_fit(length as usize, value.size()).map(|()| vec![value; length as usize])
            }
            _ => Err(Error::unsupported(
                "array_fill takes one length, which is not negative",
            )),
        },
    );
    f.scalar(
        "array_to_string(anyarray, text, text = null) text",
        |call: &Call, array: Any, separator: &str, null: Option<&str>| {
            let print = |item: Datum| match item {
                Datum::Null => null.map(|null| Ok(null.to_owned())),
                _ => Some(text::print(
                    &item,
                    call.arguments[0].innermost(),
                    &call.zone,
                )),
            };
            join(
                leaves(array.0, &call.arguments[0])
                    .into_iter()
                    .filter_map(print)
                    .collect::<Result<Vec<_>>>()?,
                separator,
            )
        },
    )
    .stable();
    f.scalar(
        "@>(anyarray, anyarray) bool",
        |call: &Call, a: Any, b: Any| Ok(found_in(call, a, b)?.all(|found| found)),
    );
    f.scalar(
        "<@(anyarray, anyarray) bool",
        |call: &Call, a: Any, b: Any| Ok(found_in(call, b, a)?.all(|found| found)),
    );
    f.scalar(
        "&&(anyarray, anyarray) bool",
        |call: &Call, a: Any, b: Any| Ok(found_in(call, a, b)?.any(|found| found)),
    );

    // `x < ANY (array)`. A bit for each of less, equal and greater says whether it passes.
    f.scalar(
        "compare_any(anyelement, anyarray, int4) bool",
        |call: &Call, value: Datum, items: Vec<Datum>, passing: i64| {
            let test = |item: &Datum| match value.is_null() || item.is_null() {
                true => Ok(None),
                false => order::compare(&value, item, &call.arguments[0])
                    .map(|order| Some(passing >> (order as i8 + 1) & 1 == 1)),
            };
            items
                .iter()
                .map(test)
                .collect::<Result<Vec<_>>>()
                .map(|tests| any(&tests))
        },
    )
    .internal();

    f.scalar(
        "unnest(anyarray) setof anyelement",
        |call: &Call, array: Any| leaves(array.0, &call.arguments[0]),
    )
    .scale(Scale::Greatest)
    .total();
    f.scalar(
        "generate_subscripts(anyarray, int4, bool = false) setof int4",
        |call: &Call, array: Any, of: i64, is_reversed: bool| {
            let all = 1..=lengths(call, &array)
                .get((of - 1) as usize)
                .copied()
                .unwrap_or(0);
            if is_reversed {
                all.rev().collect::<Datum>()
            } else {
                all.collect()
            }
        },
    );
    f.scalar(
        "generate_series(T, T, T = 1) setof T for int4 int8",
        |first: i64, last: i64, step: i64| {
            let (first, step) = (i128::from(first), i128::from(step));
            let count = series_length((i128::from(last) - first) as f64, step as f64)?;
            let all = (0..count as i128)
                .map(|at| first + at * step)
                .take_while(|next| (i128::from(last) - next) * step.signum() >= 0);
            Ok(all.map(|next| next as i64).collect::<Datum>())
        },
    );
    f.scalar(
        "generate_series(numeric, numeric, numeric = 1) setof numeric",
        |mut next: Numeric, last: Numeric, step: Numeric| {
            let (mut all, end) = (
                Vec::new(),
                if step.class() > 0.0 {
                    Ordering::Greater
                } else {
                    Ordering::Less
                },
            );
            series_length(last.minus(&next)?.to_float(), step.to_float())?;
            while next.cmp(&last) != end {
                checkpoint();
                let following = next.plus(&step)?;
                all.push(Datum::from(std::mem::replace(&mut next, following)));
            }
            Ok(all)
        },
    )
    .scale(Scale::Greatest);
}

/// SQL's OR of any number of truth values.
fn any(tests: &[Option<bool>]) -> Option<bool> {
    if tests.contains(&Some(true)) {
        Some(true)
    } else {
        (!tests.contains(&None)).then_some(false)
    }
}

/// At least the length of a series.
fn series_length(span: f64, step: f64) -> Result<usize> {
    if step == 0.0 || !step.is_finite() || !span.is_finite() {
        return Err(SqlState::INVALID_PARAMETER_VALUE
            .error("a series needs finite bounds, and a step that is not zero"));
    }
    let count = (span / step + 2.0) as usize;
    must_fit(count, size_of::<i64>()).map(|()| count)
}

fn bounded(items: Vec<Datum>) -> Result<Vec<Datum>> {
    must_fit(items.len(), size_of::<i64>()).map(|()| items)
}

/// The elements at the last dimension.
fn leaves(array: Datum, of: &Type) -> Vec<Datum> {
    match (array, of.element()) {
        (Datum::List(items), Some(element)) => items
            .into_iter()
            .flat_map(|item| leaves(item, element))
            .collect(),
        (_, Some(_)) => Vec::new(),
        (leaf, None) => vec![leaf],
    }
}

/// Along each dimension. An empty array has none.
fn lengths(call: &Call, array: &Any) -> Vec<usize> {
    let levels = std::iter::successors(Some((&array.0, &call.arguments[0])), |(array, of)| {
        array.list()?.first().zip(of.element())
    });
    let lengths = levels
        .filter_map(|(array, of)| of.element().and(array.list()).map(<[Datum]>::len))
        .collect_vec();
    if lengths.contains(&0) {
        Vec::new()
    } else {
        lengths
    }
}

/// Counted from 1. NULL equals NULL here.
fn positions(call: &Call, items: &[Datum], value: &Datum) -> Result<Vec<usize>> {
    let is_equal = |(at, item): (usize, &Datum)| {
        Ok(order::compare(item, value, &call.arguments[1])?
            .is_eq()
            .then_some(at))
    };
    (1..).zip(items).map(is_equal).flatten_ok().collect()
}

/// For each element of `sought`, whether `array` has it. NULL is never found.
fn found_in(call: &Call, array: Any, sought: Any) -> Result<impl Iterator<Item = bool> + use<>> {
    let keys = |array: Any| {
        let key = |item: Datum| {
            (!item.is_null())
                .then(|| order::key(&item, call.arguments[0].innermost()))
                .transpose()
        };
        leaves(array.0, &call.arguments[0])
            .into_iter()
            .map(key)
            .collect::<Result<Vec<_>>>()
    };
    let known: HashSet<_> = keys(array)?.into_iter().flatten().collect();
    Ok(keys(sought)?
        .into_iter()
        .map(move |key| key.is_some_and(|key| known.contains(&key))))
}
