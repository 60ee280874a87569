//! A session's settings. One that would change an answer in a way that geofed lacks is refused.

use std::collections::BTreeMap;
use std::time::Duration;

use geofed_shared::serving::suggestion;
use geofed_shared::types::text;
use geofed_shared::types::time::Zone;
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use self::Rule::*;
use crate::lookup::identifiers;
use crate::{OWNER, RELEASE};

/// A `SET` or a `RESET`.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub name: String,
    /// `None` stands for the value that the session began with.
    pub value: Option<String>,
    /// It lasts until the end of the transaction.
    pub is_local: bool,
}

#[derive(Clone, Copy)]
enum Rule {
    /// It takes any value, which means nothing to geofed unless geofed reads it.
    Free,
    /// It keeps its default whatever it is set to, since that stays true.
    Kept,
    /// It takes only these spellings of its default, which are parted by `|`.
    Only(&'static str),
    Fixed,
}

/// Each with its default. The first `REPORTED` are told to a client whenever they change.
const KNOWN: &[(&str, &str, Rule)] = &[
    ("application_name", "", Free),
    (
        "client_encoding",
        "UTF8",
        Only("utf8|utf-8|unicode|sql_ascii"),
    ),
    (
        "DateStyle",
        "ISO, MDY",
        Only("iso|iso,mdy|mdy,iso|mdy|iso,us"),
    ),
    ("default_transaction_read_only", "on", Kept),
    ("in_hot_standby", "off", Fixed),
    ("integer_datetimes", "on", Fixed),
    ("IntervalStyle", "postgres", Only("postgres")),
    ("is_superuser", "off", Fixed),
    ("server_encoding", "UTF8", Fixed),
    ("server_version", RELEASE, Fixed),
    ("standard_conforming_strings", "on", Only("on")),
    ("TimeZone", "UTC", Free),
    ("array_nulls", "on", Only("on")),
    ("block_size", "8192", Fixed),
    ("bytea_output", "hex", Only("hex")),
    ("check_function_bodies", "on", Free),
    ("client_min_messages", "notice", Free),
    ("cursor_tuple_fraction", "0.1", Free),
    ("default_table_access_method", "heap", Free),
    ("default_tablespace", "", Free),
    ("default_transaction_deferrable", "off", Free),
    ("default_transaction_isolation", "read committed", Kept),
    ("effective_cache_size", "4GB", Free),
    ("escape_string_warning", "on", Free),
    ("extra_float_digits", "1", Only("1|2|3")),
    ("idle_in_transaction_session_timeout", "0", Kept),
    ("idle_session_timeout", "0", Kept),
    ("jit", "off", Free),
    ("lc_collate", "C.UTF-8", Fixed),
    ("lc_ctype", "C.UTF-8", Fixed),
    ("lc_messages", "C", Kept),
    ("lc_monetary", "C", Only("c")),
    ("lc_numeric", "C", Only("c")),
    ("lc_time", "C", Only("c")),
    ("lock_timeout", "0", Free),
    ("maintenance_work_mem", "64MB", Free),
    ("max_identifier_length", "63", Fixed),
    ("max_index_keys", "32", Fixed),
    ("max_parallel_workers_per_gather", "0", Free),
    ("random_page_cost", "4", Free),
    ("role", "none", Only("none")),
    ("row_security", "on", Kept),
    ("search_path", "\"$user\", public", Free),
    ("server_version_num", "150000", Fixed),
    ("statement_timeout", "0", Free),
    ("synchronize_seqscans", "on", Free),
    ("synchronous_commit", "on", Free),
    ("transaction_deferrable", "off", Free),
    ("transaction_isolation", "read committed", Kept),
    ("transaction_read_only", "on", Kept),
    ("transform_null_equals", "off", Only("off")),
    ("work_mem", "4MB", Free),
    ("xmloption", "content", Free),
];
const REPORTED: usize = 12;

const MOST_BYTES: usize = 64 << 10;

/// The units of a time, with their milliseconds.
const UNITS: [(&str, u64); 5] = [
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("min", 60_000),
    ("s", 1000),
    ("ms", 1),
];

#[derive(Clone, Debug)]
pub struct Settings {
    /// By their names in lower case.
    changed: BTreeMap<String, String>,
    pub zone: Zone,
    pub statement_timeout: Option<Duration>,
    pub user: String,
    /// What `pg_backend_pid` gives.
    pub process: i32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            changed: BTreeMap::new(),
            zone: Zone::utc().clone(),
            statement_timeout: None,
            user: OWNER.into(),
            process: 0,
        }
    }
}

fn known(name: &str) -> Result<(&str, &'static str, Rule)> {
    let found = KNOWN
        .iter()
        .find(|(known, ..)| known.eq_ignore_ascii_case(name));
    match found {
        Some(&found) => Ok(found),
        // PostgreSQL's planner has a score of these.
        None if name.starts_with("enable_") => Ok((name, "on", Free)),
        None => {
            let near = suggestion(name, KNOWN.iter().map(|(name, ..)| *name));
            Err(SqlState::UNDEFINED_OBJECT.error(format!(
                "unrecognized configuration parameter \"{name}\"{near}"
            )))
        }
    }
}

impl Settings {
    /// The setting's name as PostgreSQL spells it, and its value.
    pub fn get(&self, name: &str) -> Result<(String, String)> {
        let lower = name.to_ascii_lowercase();
        let (name, value) = match (known(&lower), self.changed.get(&lower)) {
            _ if lower == "session_authorization" => (name, &*self.user),
            (found, Some(value)) => (found.map_or(name, |(name, ..)| name), &**value),
            (found, None) => found.map(|(name, default, _)| (name, default))?,
        };
        Ok((name.to_owned(), value.to_owned()))
    }

    /// A name with a dot is the user's own, or one of geofed's.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let name = name.to_ascii_lowercase();
        let (_, default, rule) = if name.contains('.') {
            ("", "", Free)
        } else {
            known(&name)?
        };
        let mut value = value.to_owned();
        if self
            .changed
            .iter()
            .map(|(name, value)| name.len() + value.len())
            .sum::<usize>()
            + name.len()
            + value.len()
            > MOST_BYTES
        {
            return Err(Error::limit(format!(
                "a session's settings would take more than {MOST_BYTES} bytes"
            )));
        }
        match (&*name, rule) {
            ("timezone", _) => {
                self.zone = Zone::of_setting(&value)?;
                value = self.zone.name().to_owned();
            }
            ("statement_timeout", _) => {
                let milliseconds = milliseconds(&value)?;
                self.statement_timeout =
                    (milliseconds > 0).then_some(Duration::from_millis(milliseconds));
                let unit = UNITS
                    .iter()
                    .find(|(_, size)| milliseconds > 0 && milliseconds % size == 0);
                value = unit.map_or("0".into(), |(unit, size)| {
                    format!("{}{unit}", milliseconds / size)
                });
            }
            (_, Free) => {}
            (_, Kept) => return Ok(()),
            (_, Only(spellings)) => {
                let is_switch = matches!(default, "on" | "off");
                let switched = text::boolean(&value)
                    .filter(|_| is_switch)
                    .map(|is_on| if is_on { "on" } else { "off" });
                let plain =
                    switched.map_or(value.to_ascii_lowercase().replace(' ', ""), str::to_owned);
                if !spellings.split('|').contains(&*plain) {
                    return Err(Error::unsupported(format!(
                        "{name} can only be {default}, and not {value}"
                    )));
                } else if name != "extra_float_digits" {
                    return Ok(());
                }
            }
            (_, Fixed) => {
                return Err(SqlState::CANT_CHANGE_RUNTIME_PARAM
                    .error(format!("parameter \"{name}\" cannot be changed")));
            }
        }
        self.changed.insert(name, value);
        Ok(())
    }

    /// `initial` holds the values that the session began with.
    pub fn assign(
        &mut self,
        Assignment { name, value, .. }: &Assignment,
        initial: &Self,
    ) -> Result<()> {
        match value
            .clone()
            .map_or_else(|| initial.get(name).map(|(_, value)| value), Ok)
        {
            Err(_) if name.contains('.') => {
                self.changed.remove(&name.to_ascii_lowercase());
                Ok(())
            }
            value => self.set(name, &value?),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = (String, String)> {
        let own = self
            .changed
            .keys()
            .map(String::as_str)
            .filter(|name| name.contains('.'));
        KNOWN
            .iter()
            .map(|(name, ..)| *name)
            .chain(own)
            .filter_map(|name| self.get(name).ok())
    }

    /// Those that a client is told.
    pub fn reported(&self) -> impl Iterator<Item = (String, String)> {
        self.all()
            .take(REPORTED)
            .chain(self.get("session_authorization"))
    }

    /// Those of the optimizer, without `geofed.` before their names.
    pub fn of_optimizer(&self) -> Vec<(String, String)> {
        let own = |(name, value): (&String, &String)| {
            Some((name.strip_prefix("geofed.")?.to_owned(), value.clone()))
        };
        self.changed.iter().filter_map(own).collect()
    }

    /// Some of its schemas may not exist.
    pub fn search_path(&self) -> Vec<String> {
        let path = self
            .get("search_path")
            .map(|(_, path)| identifiers(&path, ','))
            .unwrap_or_default();
        path.into_iter()
            .map(|schema| {
                if schema == "$user" {
                    self.user.clone()
                } else {
                    schema
                }
            })
            .unique()
            .collect()
    }

    /// Whether the client wants to hear warnings.
    pub fn shows_warnings(&self) -> bool {
        self.changed
            .get("client_min_messages")
            .is_none_or(|level| !level.eq_ignore_ascii_case("error"))
    }
}

fn milliseconds(time: &str) -> Result<u64> {
    let (number, unit) = time.split_at(time.find(char::is_alphabetic).unwrap_or(time.len()));
    let size = UNITS
        .iter()
        .find(|(name, _)| *name == unit.trim())
        .map(|(_, size)| *size)
        .or(unit.is_empty().then_some(1));
    let count = number
        .trim()
        .parse::<f64>()
        .ok()
        .zip(size)
        .map(|(number, size)| (number * size as f64).round());
    let count = count.filter(|count| (0.0..=i32::MAX.into()).contains(count));
    count.map(|count| count as u64).ok_or_else(|| {
        SqlState::INVALID_PARAMETER_VALUE
            .error(format!("\"{time}\" is no time, such as 500ms or 2min"))
    })
}
