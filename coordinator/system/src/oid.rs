//! The numbers by which the catalog's objects refer to each other.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::LazyLock;

use geofed_shared::protocol::{SiteName, TableName};
use parking_lot::Mutex;

pub(crate) const OWNER: u32 = 10;
pub(crate) const PG_CLASS: u32 = 1259;
pub(crate) const PG_PROC: u32 = 1255;

/// Below it lie PostgreSQL's own numbers, and those of PostGIS's types.
const FIRST: u32 = 1 << 16;
/// Some clients hold an oid in a signed integer.
const COUNT: u32 = i32::MAX as u32 - FIRST;

/// It comes from a hash of the name, so that replicas agree. Of two names with one hash, the later
/// one takes the next number that is free.
pub(crate) fn of(kind: &str, name: impl Hash) -> u32 {
    static TAKEN: LazyLock<Mutex<HashMap<u32, u64>>> = LazyLock::new(Mutex::default);
    let mut hasher = DefaultHasher::new();
    (kind, name).hash(&mut hasher);
    let (hash, mut taken) = (hasher.finish(), TAKEN.lock());
    let mut candidates = (0..COUNT).map(|step| FIRST + (hash as u32).wrapping_add(step) % COUNT);
    candidates
        .find(|oid| *taken.entry(*oid).or_insert(hash) == hash)
        .unwrap_or(FIRST)
}

pub fn of_table(site: &SiteName, table: &TableName) -> u32 {
    of_relation(site.as_str(), &table.to_string())
}

pub(crate) fn of_relation(schema: &str, name: &str) -> u32 {
    of("relation", (schema, name))
}

pub(crate) fn of_schema(name: &str) -> u32 {
    match name {
        "pg_catalog" => 11,
        "public" => 2200,
        _ => of("schema", name),
    }
}

pub(crate) fn of_role(name: &str) -> u32 {
    if name == crate::OWNER {
        OWNER
    } else {
        of("role", name)
    }
}
