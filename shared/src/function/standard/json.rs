//! What `json` and `jsonb` share: taking them apart, and making them of SQL's values.
//!
//! The text of a `jsonb` is JSON whose every part is the text of a `jsonb`, so one reader serves both.

use itertools::Itertools;

use crate::function::adapter::{Any, Rest};
use crate::function::{Call, Library};
use crate::types::json::{Json, Jsonb, of_datum, quote};
use crate::types::{Datum, Type};
use crate::{Error, Result, SqlState};

pub(super) fn define(f: &mut Library) {
    f.section("JSON");
    f.scalar("->(T, text) T for json jsonb", |json: &str, key: &str| {
        Ok(member(json, key)?.map(str::to_owned))
    });
    f.scalar(
        "->(T, int4) T for json jsonb",
        |call: &Call, json: &str, at: i64| Ok(subscripted(call, json, at)?.map(str::to_owned)),
    );
    f.scalar(
        "->>(T, text) text for json jsonb",
        |json: &str, key: &str| as_text(member(json, key)?),
    );
    f.scalar(
        "->>(T, int4) text for json jsonb",
        |call: &Call, json: &str, at: i64| as_text(subscripted(call, json, at)?),
    );
    f.scalar(
        "#>(T, text[]) T for json jsonb",
        |json: &str, path: Vec<Datum>| Ok(follow(json, &path)?.map(str::to_owned)),
    );
    f.scalar(
        "#>>(T, text[]) text for json jsonb",
        |json: &str, path: Vec<Datum>| as_text(follow(json, &path)?),
    );
    f.scalar(
        "T_extract_path(T, variadic text) T for json jsonb",
        |json: &str, path: Rest| Ok(follow(json, &path.0)?.map(str::to_owned)),
    );
    f.scalar(
        "T_extract_path_text(T, variadic text) text for json jsonb",
        |json: &str, path: Rest| as_text(follow(json, &path.0)?),
    );
    f.scalar("T_typeof(T) text for json jsonb", |json: &str| {
        Ok(Json::parse(json)?.type_name())
    });
    f.scalar("T_array_length(T) int4 for json jsonb", |json: &str| {
        Ok(elements(json)?.len())
    });
    f.scalar(
        "T_array_elements(T) setof record(value T) for json jsonb",
        |json: &str| {
            Ok(elements(json)?
                .into_iter()
                .map(|item| vec![Datum::from(item)])
                .collect::<Datum>())
        },
    );
    f.scalar(
        "T_array_elements_text(T) setof record(value text) for json jsonb",
        |json: &str| {
            elements(json)?
                .into_iter()
                .map(|item| Ok(vec![Datum::from(as_text(Some(item))?)]))
                .collect::<Result<Datum>>()
        },
    );
    f.scalar(
        "T_object_keys(T) setof text for json jsonb",
        |json: &str| {
            Ok(members(json)?
                .into_iter()
                .map(|(key, _)| key)
                .collect::<Datum>())
        },
    );
    f.scalar(
        "T_each(T) setof record(key text, value T) for json jsonb",
        |json: &str| {
            Ok(members(json)?
                .into_iter()
                .map(|(key, value)| vec![Datum::from(key), value.into()])
                .collect::<Datum>())
        },
    );
    f.scalar(
        "T_each_text(T) setof record(key text, value text) for json jsonb",
        |json: &str| {
            members(json)?
                .into_iter()
                .map(|(key, value)| Ok(vec![Datum::from(key), as_text(Some(value))?.into()]))
                .collect::<Result<Datum>>()
        },
    );
    f.scalar(
        "T_strip_nulls(T) T for json jsonb",
        |call: &Call, json: &str| {
            json.parse::<Jsonb>()?;
            finish(call, without_nulls(json)?)
        },
    );

    let convert =
        |call: &Call, value: Any| finish(call, of_datum(&value.0, &call.arguments[0], &call.zone)?);
    for signature in [
        "to_T(anyelement) T for json jsonb",
        "row_to_json(record) json",
        "array_to_json(anyarray) json",
    ] {
        f.scalar(signature, convert).stable();
    }
    f.scalar(
        "T_build_array(variadic any) T for json jsonb",
        |call: &Call, values: Rest| {
            let items: Vec<_> = values
                .0
                .iter()
                .zip(&call.arguments)
                .map(|(value, of)| of_datum(value, of, &call.zone))
                .try_collect()?;
            finish(call, format!("[{}]", items.join(", ")))
        },
    )
    .stable();
    f.scalar(
        "T_build_object(variadic any) T for json jsonb",
        |call: &Call, values: Rest| {
            if values.0.len() % 2 == 1 {
                return Err(SqlState::INVALID_PARAMETER_VALUE
                    .error("argument list must have even number of elements"));
            }
            finish(
                call,
                format!("{{{}}}", pairs(call, values.0.iter().zip(&call.arguments))?),
            )
        },
    )
    .stable();
    f.scalar(
        "T_object(text[]) T for json jsonb",
        |call: &Call, texts: Vec<Datum>| match texts.len() % 2 {
            0 => finish(
                call,
                format!(
                    "{{{}}}",
                    pairs(call, texts.iter().zip(std::iter::repeat(&Type::Text)))?
                ),
            ),
            _ => {
                Err(SqlState::ARRAY_SUBSCRIPT_ERROR
                    .error("array must have even number of elements"))
            }
        },
    );
    f.scalar(
        "T_object(text[], text[]) T for json jsonb",
        |call: &Call, keys: Vec<Datum>, values: Vec<Datum>| match keys.len() == values.len() {
            true => finish(
                call,
                format!(
                    "{{{}}}",
                    pairs(
                        call,
                        keys.iter()
                            .interleave(&values)
                            .zip(std::iter::repeat(&Type::Text))
                    )?
                ),
            ),
            false => Err(SqlState::ARRAY_SUBSCRIPT_ERROR.error("mismatched array dimensions")),
        },
    );

    f.aggregate(
        "json_agg(x anyelement) json",
        "json_of_rows(native.array_agg(x))",
    );
    f.aggregate(
        "jsonb_agg(x anyelement) jsonb",
        "to_jsonb(native.array_agg(x))",
    );
    f.aggregate(
        "json_object_agg(k any, v any) json",
        "json_of_pairs(native.array_agg(row(k, v)))",
    );
    f.aggregate(
        "jsonb_object_agg(k any, v any) jsonb",
        "json_of_pairs(native.array_agg(row(k, v)))::jsonb",
    );
    f.scalar(
        "json_of_rows(anyarray) json",
        |call: &Call, rows: Vec<Datum>| {
            let of = call.arguments[0].element().unwrap_or(&Type::Text);
            let mut out = "[".to_owned();
            for (position, row) in rows.iter().enumerate() {
                out += if position == 0 {
                    ""
                } else if row.list().is_some() {
                    ", \n "
                } else {
                    ", "
                };
                out += &of_datum(row, of, &call.zone)?;
            }
            finish(call, out + "]")
        },
    )
    .internal();
    f.scalar(
        "json_of_pairs(anyarray) json",
        |call: &Call, rows: Vec<Datum>| {
            let types = call.arguments[0]
                .innermost()
                .fields()
                .iter()
                .map(|(_, of)| of)
                .cycle();
            finish(
                call,
                format!(
                    "{{ {} }}",
                    pairs(
                        call,
                        rows.iter().filter_map(Datum::list).flatten().zip(types)
                    )?
                ),
            )
        },
    )
    .internal();
}

/// The text as a value of the type that the call returns.
fn finish(call: &Call, json: String) -> Result<String> {
    super::must_fit(json.len(), 1)?;
    if call.returns == Type::Jsonb {
        Ok(json.parse::<Jsonb>()?.to_string())
    } else {
        Ok(json)
    }
}

/// The members of an object whose keys and values alternate.
fn pairs<'a>(call: &Call, values: impl Iterator<Item = (&'a Datum, &'a Type)>) -> Result<String> {
    let member = |((key, key_type), (value, of)): ((&Datum, &Type), _)| {
        if key.is_null()
            || key.list().is_some()
            || matches!(key_type, Type::Json | Type::Jsonb | Type::Geometry)
        {
            return Err(SqlState::INVALID_PARAMETER_VALUE
                .error("a key must be a scalar that is neither NULL nor JSON"));
        }
        let key = of_datum(key, key_type, &call.zone)?;
        Ok(format!(
            "{} : {}",
            if key.starts_with('"') {
                key
            } else {
                quote(&key)
            },
            of_datum(value, of, &call.zone)?
        ))
    };
    Ok(values
        .tuples()
        .map(member)
        .collect::<Result<Vec<_>>>()?
        .join(", "))
}

fn wrong_kind(wanted: &str, json: &Json) -> Error {
    SqlState::INVALID_PARAMETER_VALUE.error(format!(
        "expected a JSON {wanted}, and found a value of type {}",
        json.type_name()
    ))
}

fn elements(json: &str) -> Result<Vec<&str>> {
    match Json::parse(json)? {
        Json::Array(items) => Ok(items),
        other => Err(wrong_kind("array", &other)),
    }
}

fn members(json: &str) -> Result<Vec<(String, &str)>> {
    match Json::parse(json)? {
        Json::Object(members) => Ok(members),
        other => Err(wrong_kind("object", &other)),
    }
}

fn member<'a>(json: &'a str, key: &str) -> Result<Option<&'a str>> {
    Ok(match Json::parse(json)? {
        Json::Object(members) => members
            .into_iter()
            .rfind(|(known, _)| known == key)
            .map(|(_, value)| value),
        _ => None,
    })
}

/// A negative position counts from the end.
pub(super) fn index(at: i64, length: usize) -> Option<usize> {
    usize::try_from(if at < 0 { at + length as i64 } else { at })
        .ok()
        .filter(|at| *at < length)
}

fn element(json: &str, at: i64) -> Result<Option<&str>> {
    Ok(match Json::parse(json)? {
        Json::Array(items) => index(at, items.len()).map(|at| items[at]),
        _ => None,
    })
}

/// As in PostgreSQL, a scalar of `jsonb` answers as an array of itself.
fn subscripted<'a>(call: &Call, json: &'a str, at: i64) -> Result<Option<&'a str>> {
    match call.arguments[0] == Type::Jsonb && !json.starts_with(['[', '{']) {
        true => Ok(index(at, 1).map(|_| json)),
        false => element(json, at),
    }
}

fn follow<'a>(json: &'a str, path: &[Datum]) -> Result<Option<&'a str>> {
    path.iter().try_fold(Some(json.trim_ascii()), |json, step| {
        match (json, step.text()) {
            (Some(json), Some(step)) if json.starts_with('[') => step
                .trim_ascii_start()
                .parse::<i32>()
                .map_or(Ok(None), |at| element(json, at.into())),
            (Some(json), Some(step)) => member(json, step),
            _ => Ok(None),
        }
    })
}

fn as_text(json: Option<&str>) -> Result<Option<String>> {
    Ok(match json {
        None | Some("null") => None,
        Some(json) if !json.starts_with('"') => Some(json.to_owned()),
        Some(json) => match Json::parse(json)? {
            Json::String(text) => Some(text),
            _ => None,
        },
    })
}

/// The text is known not to nest too deeply.
fn without_nulls(json: &str) -> Result<String> {
    Ok(match Json::parse(json)? {
        Json::Word(word) => word.to_owned(),
        Json::String(text) => quote(&text),
        Json::Array(items) => format!(
            "[{}]",
            items
                .into_iter()
                .map(without_nulls)
                .collect::<Result<Vec<_>>>()?
                .join(",")
        ),
        Json::Object(members) => {
            let kept = members.into_iter().filter(|(_, value)| *value != "null");
            let kept =
                kept.map(|(key, value)| Ok(format!("{}:{}", quote(&key), without_nulls(value)?)));
            format!("{{{}}}", kept.collect::<Result<Vec<_>>>()?.join(","))
        }
    })
}
