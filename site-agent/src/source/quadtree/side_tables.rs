//! What an index consists of in the database, and the SQL for it that differs between databases.

use geofed_shared::geometry::Space;
use geofed_shared::protocol::TableName;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use crate::source::relation::{Relation, RelationKind, StoredColumn};
use crate::source::sql::{Select, Statement};
use crate::source::stored::ShapeDefinition;

const PREFIX: &str = "geofed_qt_";
pub(crate) const SUMMARY: &str = "summary";

pub(crate) fn is_side_table(name: &TableName) -> bool {
    name.name.starts_with(PREFIX)
}

/// Of one index's tables and triggers. They are hashes, since the table's own name may be as long
/// as a name can be, and they need no quotes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Names {
    qualifier: String,
    stem: String,
}

impl Names {
    /// Begins the names of all indexes on this shape, whatever its definition was.
    fn family(relation: &Relation, shape: &str) -> String {
        format!("{PREFIX}{}_", digest([relation.name.name.as_str(), shape]))
    }

    /// Those of the indexes on this shape that the `side_tables` belong to.
    pub(crate) fn existing(
        relation: &Relation,
        shape: &str,
        side_tables: &[TableName],
    ) -> Vec<Self> {
        let family = Self::family(relation, shape);
        let own = side_tables
            .iter()
            .filter(|table| table.schema == relation.name.schema);
        let definitions = own.filter_map(|table| table.name.strip_prefix(&family)?.split_once('_'));
        let digests = definitions
            .map(|(digest, _)| digest)
            .filter(|digest| digest.bytes().all(|byte| byte.is_ascii_hexdigit()));
        digests
            .unique()
            .map(|digest| Self {
                qualifier: relation.qualifier.clone(),
                stem: format!("{family}{digest}"),
            })
            .collect()
    }

    pub(crate) fn bare(&self, part: &str) -> String {
        format!("{}_{part}", self.stem)
    }

    pub(crate) fn qualified(&self, part: &str) -> String {
        format!("{}{}", self.qualifier, self.bare(part))
    }

    pub(crate) fn summary(&self) -> String {
        self.qualified(SUMMARY)
    }

    pub(crate) fn tiles(&self) -> String {
        self.qualified("tiles")
    }

    pub(crate) fn pending(&self) -> String {
        self.qualified("pending")
    }

    pub(crate) fn row_triggers(&self) -> [String; 3] {
        ["insert", "update", "delete"].map(|event| self.bare(event))
    }

    /// The side tables call the key's columns `k1`, `k2` and so on.
    pub(crate) fn keys(qualifier: &str, count: usize) -> String {
        (1..=count)
            .map(|number| format!("{qualifier}k{number}"))
            .join(", ")
    }
}

/// FNV-1a. It is part of the stored format, so it cannot be the standard library's.
fn digest<'a>(parts: impl IntoIterator<Item = &'a str>) -> String {
    let bytes = parts.into_iter().flat_map(|part| part.bytes().chain([0]));
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    });
    format!("{hash:016x}")
}

/// The table of an index.
#[derive(Debug)]
pub(crate) struct Watched {
    pub names: Names,
    pub name: String,
    /// Qualified and quoted.
    pub table: String,
    /// Quoted.
    pub keys: Vec<String>,
    /// The columns of the key and of the shape.
    pub columns: Vec<String>,
}

impl Watched {
    /// Fails if no index on the table could be kept whole.
    pub(crate) fn new(relation: &Relation, shape: &ShapeDefinition) -> Result<Self> {
        let refusal = match relation.kind {
            RelationKind::View => Some("it is a view, whose changes no trigger sees"),
            RelationKind::Parent => Some(
                "rows can be attached to it unseen by any trigger: index its partitions, and query those",
            ),
            RelationKind::Table if relation.key.is_empty() => {
                Some("it has no stable key: give it a primary key")
            }
            RelationKind::Table if !relation.column(&relation.key[0])?.indexed => {
                Some("its key has no index to find rows by")
            }
            RelationKind::Table => None,
        };
        if let Some(reason) = refusal {
            return Err(Error::invalid(format!(
                "table {} cannot have a quadtree: {reason}",
                relation.name
            )));
        }
        let columns: Vec<_> = relation
            .key
            .iter()
            .chain(&shape.holders)
            .map(|name| relation.column(name))
            .collect::<Result<_>>()?;
        let space = if shape.space == Space::Plane {
            "plane"
        } else {
            "sphere"
        };
        let definition = columns
            .iter()
            .flat_map(|column| [column.name.as_str(), &column.declared])
            .chain([space]);
        let stem = Names::family(relation, &shape.name) + &digest(definition);
        Ok(Self {
            names: Names {
                qualifier: relation.qualifier.clone(),
                stem,
            },
            name: relation.name.name.clone(),
            table: relation.sql.clone(),
            keys: columns
                .iter()
                .take(relation.key.len())
                .map(|key| key.sql.trim_start_matches("t.").into())
                .collect(),
            columns: columns.iter().map(|column| column.name.clone()).collect(),
        })
    }

    /// Standard SQL for a trigger to each event. Old keys are noted too, so that their entries go.
    pub(crate) fn row_triggers(&self, table: &str) -> impl Iterator<Item = String> {
        let events: [(_, &[_]); 3] = [
            ("INSERT", &["NEW"]),
            ("UPDATE", &["OLD", "NEW"]),
            ("DELETE", &["OLD"]),
        ];
        self.names.row_triggers().into_iter().zip(events).map(move |(name, (event, rows))| {
            let insert = self.noting(rows);
            format!("CREATE TRIGGER {name} AFTER {event} ON {table} FOR EACH ROW BEGIN {insert}; END")
        })
    }

    /// The statement by which a trigger notes the keys of these rows.
    pub(crate) fn noting(&self, rows: &[&str]) -> String {
        let mut rows = rows.iter().map(|row| {
            format!(
                "({})",
                self.keys
                    .iter()
                    .map(|key| format!("{row}.{key}"))
                    .join(", ")
            )
        });
        format!(
            "INSERT INTO {} ({}) VALUES {}",
            self.names.pending(),
            Names::keys("", self.keys.len()),
            rows.join(", ")
        )
    }
}

pub(crate) trait SideTables {
    /// A table `r` with these columns, which are of one length and not empty.
    fn numbers(&self, columns: &[(&str, Vec<i64>)], select: &mut Select) -> String;

    /// Joins a table that is to be searched once for each row of those before it.
    fn join_in_order(&self, table: &str) -> String {
        format!("CROSS JOIN {table}")
    }

    /// Keeps the rows whose key is among the `candidates`, a query that gives each once.
    fn keep_keys(&self, keys: &[&StoredColumn], candidates: &str, select: &mut Select) {
        select.and(format!(
            "({}) IN ({candidates})",
            keys.iter().map(|key| &key.sql).join(", ")
        ));
    }

    /// How a temporary table of this name is referred to.
    fn temporary(&self, name: &str) -> String;

    fn create_index(&self, name: &str, table: &str, columns: &str) -> String {
        format!("CREATE INDEX {name} ON {table} ({columns})")
    }

    /// Renews the planner's statistics.
    fn analyze(&self, _table: &str) -> Option<String> {
        None
    }

    fn begin_writing(&self) -> &'static str {
        "BEGIN"
    }

    /// The column that numbers the rows of the pending table.
    fn pending_number(&self) -> &'static str {
        "n"
    }

    /// Gives the columns that can change without firing a trigger.
    fn unwatchable(&self, _watched: &Watched) -> Option<Statement> {
        None
    }

    /// Gives, quoted, the roles that read all of the table and need a grant to read its index.
    fn readers(&self, _watched: &Watched) -> Option<Statement> {
        None
    }

    /// Numbers the pending table and creates the triggers that fill it.
    fn watch(&self, watched: &Watched) -> Vec<String>;

    fn unwatch(&self, names: &Names) -> Vec<String>;

    /// Gives a value that stays the same as long as the triggers have missed nothing.
    fn seal(&self, watched: &Watched) -> Statement;
}
