//! Functions of the session, and those of the catalog that need no site.

use geofed_shared::function::{KEYWORDS, Parameter};
use geofed_shared::types::{Datum, text};
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::{Arguments, Entry, Procedure};
use crate::types::TypeEntry;
use crate::{Assignment, DATABASE, RELEASE};

pub(super) const ENTRIES: &[Entry] = &[
    ("version() text", |_| {
        Ok(format!(
            "PostgreSQL {RELEASE} (geofed {})",
            env!("CARGO_PKG_VERSION")
        )
        .into())
    }),
    ("current_database|current_catalog() name", |_| {
        Ok(DATABASE.into())
    }),
    ("current_user|current_role|session_user|user() name", |a| {
        Ok(a.database.settings.user.clone().into())
    }),
    ("current_schema() name", |a| {
        Ok(a.database.path(false).into_iter().next().into())
    }),
    ("current_schemas(bool) name[]", |a| {
        Ok(a.database.path(a.is_true(0)).into_iter().collect())
    }),
    ("pg_backend_pid() int4", |a| {
        Ok(a.database.settings.process.into())
    }),
    ("pg_is_in_recovery() bool", |_| Ok(false.into())),
    ("pg_client_encoding|getdatabaseencoding() name", |_| {
        Ok("UTF8".into())
    }),
    ("pg_encoding_to_char(int4) name", |a| {
        Ok(if a.int(0) == Some(6) { "UTF8" } else { "" }.into())
    }),
    (
        "current_setting(text, missing_ok bool = false) text",
        |a| match a.database.settings.get(a.text(0)) {
            Err(_) if a.is_true(1) => Ok(Datum::Null),
            found => Ok(found?.1.into()),
        },
    ),
    ("set_config(text, text, bool) text", set_config),
    ("geofed_cancel(id text) bool", |a| {
        Ok((a.database.cancel)(a.text(0)).into())
    }),
    ("pg_get_userbyid(oid) name", |a| {
        let found = a.database.roles().find(|(oid, _)| *oid == a.oid(0));
        Ok(found
            .map_or(format!("unknown (OID={})", a.oid(0)), |(_, name)| {
                name.to_owned()
            })
            .into())
    }),
    (
        "pg_get_keywords() setof record(word text, catcode text)",
        |_| {
            Ok(KEYWORDS
                .split(' ')
                .map(|word| [word, "R"].into_iter().collect::<Datum>())
                .collect())
        },
    ),
    ("format_type(oid, int4) text", |a| {
        let modifier = a.int(1).map(|packed| packed as i32);
        Ok(TypeEntry::numbered(a.oid(0))
            .map_or(if a.oid(0) == 0 { "-" } else { "???" }.into(), |of| {
                of.format(modifier)
            })
            .into())
    }),
    ("pg_type_is_visible(oid) bool", |a| {
        Ok(TypeEntry::numbered(a.oid(0))
            .map(|of| is_on_path(a, of.schema()))
            .into())
    }),
    ("pg_function_is_visible(oid) bool", |a| {
        Ok(Procedure::numbered(a.oid(0))
            .map(|found| is_on_path(a, found.schema()))
            .into())
    }),
    (
        "pg_collation_is_visible|pg_opclass_is_visible|pg_operator_is_visible(oid) bool",
        |_| Ok(true.into()),
    ),
    ("pg_get_function_result(oid) text", |a| {
        Ok(Procedure::numbered(a.oid(0))
            .map(|found| found.function.signature.result().replace("setof", "SETOF"))
            .into())
    }),
    (
        "pg_get_function_arguments|pg_get_function_identity_arguments(oid) text",
        function_arguments,
    ),
    // These describe kinds of object of which there are none.
    ("pg_get_expr(text, oid, bool = false) text", |_| {
        Ok(Datum::Null)
    }),
    ("pg_get_serial_sequence(text, text) text", |_| {
        Ok(Datum::Null)
    }),
    ("shobj_description(oid, name) text", |_| Ok(Datum::Null)),
    (
        "pg_get_functiondef|pg_get_partkeydef|pg_get_partition_constraintdef|pg_get_ruledef|pg_get_statisticsobjdef_columns|pg_get_triggerdef(oid, bool = false) text",
        |_| Ok(Datum::Null),
    ),
    ("pg_tablespace_location(oid) text", |_| Ok("".into())),
    ("pg_size_pretty(T) text for int8 numeric", size_in_words),
    ("boolout(bool) text", output),
    ("array_out(anyarray) text", output),
    (
        "_pg_expandarray(T[]) setof record(x T, n int4) for int2 int4 oid text",
        |a| {
            let items = a.values[0].list().unwrap_or_default().iter().cloned();
            Ok(items
                .zip(1..)
                .map(|(item, number): (_, i32)| Datum::List(vec![item, number.into()]))
                .collect())
        },
    ),
];

fn is_on_path(a: &Arguments, schema: &str) -> bool {
    a.database.path(true).iter().any(|listed| listed == schema)
}

fn set_config(a: &Arguments) -> Result<Datum> {
    let (name, value) = (a.text(0).to_owned(), a.values[1].text().map(str::to_owned));
    if a.database.settings.process == 0 {
        return Err(Error::unsupported(
            "set_config needs a session of the PostgreSQL port; write SET before the query",
        ));
    }
    let (assignment, mut settings) = (
        Assignment {
            name,
            value,
            is_local: a.is_true(2),
        },
        a.database.settings.clone(),
    );
    settings.assign(&assignment, &Default::default())?;
    let shown = settings
        .get(&assignment.name)
        .map(|(_, value)| value)
        .unwrap_or_default();
    let mut assignments = a.database.assignments.lock();
    assignments.retain(|earlier| earlier.name != assignment.name);
    assignments.push(assignment);
    Ok(shown.into())
}

fn function_arguments(a: &Arguments) -> Result<Datum> {
    let has_defaults = a.call.function.name == "pg_get_function_arguments";
    let describe = |Parameter {
                        name,
                        formal,
                        default,
                    }: &Parameter| {
        let default = match default
            .as_ref()
            .zip(formal.exact())
            .filter(|_| has_defaults)
        {
            None => String::new(),
            Some((Datum::Null, of)) => format!(" DEFAULT NULL::{of}"),
            Some((Datum::Bool(value), _)) => format!(" DEFAULT {value}"),
            Some((&Datum::Int(value @ 0..), _)) => format!(" DEFAULT {value}"),
            Some((value, of)) => {
                format!(" DEFAULT '{}'::{of}", text::print(value, of, &a.call.zone)?)
            }
        };
        Ok(format!(
            "{}{formal}{default}",
            name.as_ref()
                .map(|name| format!("{name} "))
                .unwrap_or_default()
        ))
    };
    let described = Procedure::numbered(a.oid(0)).map(|found| {
        found
            .function
            .signature
            .parameters
            .iter()
            .map(describe)
            .collect::<Result<Vec<_>>>()
    });
    Ok(described
        .transpose()?
        .map(|parameters| parameters.join(", "))
        .into())
}

/// A unit is left for the next once the number would have five digits.
fn size_in_words(a: &Arguments) -> Result<Datum> {
    let bytes = a
        .int(0)
        .map(|bytes| bytes as f64)
        .or_else(|| a.text(0).parse().ok())
        .unwrap_or_default();
    let sizes = (0..)
        .zip(["bytes", "kB", "MB", "GB", "TB", "PB"])
        .map(|(power, unit)| ((bytes / 1024_f64.powi(power)).round(), unit));
    Ok(sizes
        .find_or_last(|(size, _)| size.abs() < 10_240.0)
        .map(|(size, unit)| format!("{size} {unit}"))
        .into())
}

fn output(a: &Arguments) -> Result<Datum> {
    Ok(text::print(&a.values[0], &a.call.arguments[0], &a.call.zone)?.into())
}
