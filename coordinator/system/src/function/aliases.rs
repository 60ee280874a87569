//! Between the oids of objects and their names, for the types such as `regclass`.

use geofed_shared::function::quote_identifier;
use geofed_shared::types::{Datum, Declared};
use geofed_shared::{Result, SqlState};
use itertools::Itertools;

use super::{Arguments, Entry, PROCEDURES, Procedure, input_oid};
use crate::lookup::identifiers;
use crate::types::{self, TypeEntry};

pub(super) const ENTRIES: &[Entry] = &[
    (
        "regclassin|regnamespacein|regprocin|regrolein|regtypein(text) oid",
        |a| match a.text(0) {
            "-" => Ok(0.into()),
            text => text
                .parse::<u32>()
                .or_else(|_| find(a, a.call.function.name.trim_end_matches("in")))
                .map(Datum::from),
        },
    ),
    (
        "to_regclass|to_regnamespace|to_regproc|to_regrole|to_regtype(text) oid",
        |a| {
            Ok(find(a, a.call.function.name.trim_start_matches("to_"))
                .ok()
                .into())
        },
    ),
    (
        "regclassout|regnamespaceout|regprocout|regroleout|regtypeout(oid) text",
        |a| {
            let number = || {
                if a.oid(0) == 0 {
                    "-".into()
                } else {
                    a.oid(0).to_string()
                }
            };
            Ok(name(a, a.call.function.name.trim_end_matches("out"))
                .unwrap_or_else(number)
                .into())
        },
    ),
    ("int2vectorout(int2[]) text", vector),
    ("oidvectorout(oid[]) text", vector),
];

fn find(a: &Arguments, alias: &str) -> Result<u32> {
    let (text, database) = (a.text(0), a.database);
    let last = identifiers(text, '.').pop().unwrap_or_default();
    let is_it = |(oid, name): (u32, &str)| (name == last).then_some(oid);
    let (found, kind, state) = match alias {
        "regclass" => return Ok(database.named(text)?.oid),
        "regnamespace" => (
            database.schemas().find_map(is_it),
            "schema",
            SqlState::INVALID_SCHEMA_NAME,
        ),
        "regrole" => (
            database.roles().find_map(is_it),
            "role",
            SqlState::UNDEFINED_OBJECT,
        ),
        "regtype" => {
            let spelt = text
                .parse::<Declared>()
                .ok()
                .map(|declared| TypeEntry::of_declared(&declared));
            (
                spelt
                    .or_else(|| TypeEntry::named(&last))
                    .map(|entry| entry.oid),
                "type",
                SqlState::UNDEFINED_OBJECT,
            )
        }
        _ => {
            let input = types::ALL
                .iter()
                .find(|of| of.input() == last)
                .map(input_oid);
            let own = PROCEDURES
                .iter()
                .filter_map(|procedure| is_it((procedure.oid, procedure.function.name)));
            (
                input.or(own.exactly_one().ok()),
                "a single function",
                SqlState::UNDEFINED_FUNCTION,
            )
        }
    };
    found.ok_or_else(|| state.error(format!("{kind} \"{text}\" does not exist")))
}

fn name(a: &Arguments, alias: &str) -> Option<String> {
    let (oid, database) = (a.oid(0), a.database);
    let is_it = |(own, name): (u32, &str)| (own == oid).then(|| quote_identifier(name));
    match alias {
        "regclass" => Some(database.spelling(database.relation(oid)?)),
        "regnamespace" => database.schemas().find_map(is_it),
        "regrole" => database.roles().find_map(is_it),
        "regtype" => Some(TypeEntry::numbered(oid)?.format(None)),
        _ if oid == 0 => None,
        _ => Procedure::numbered(oid)
            .map(|procedure| procedure.function.name.to_owned())
            .or_else(|| {
                types::ALL
                    .iter()
                    .find(|of| input_oid(of) == oid)
                    .map(TypeEntry::input)
            }),
    }
}

fn vector(a: &Arguments) -> Result<Datum> {
    Ok(a.values[0]
        .list()
        .unwrap_or_default()
        .iter()
        .filter_map(Datum::int)
        .join(" ")
        .into())
}
