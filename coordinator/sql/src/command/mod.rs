//! The statements of a session: settings, transactions, cursors, prepared statements, `COPY`, and
//! changes to its temporary tables.
//!
//! They are read from tokens, because `sqlparser` lacks `MOVE` and several of their forms. A query
//! within one stays text.

mod change;
mod copy;
mod reader;

use std::num::NonZeroU32;

use datafusion::sql::sqlparser::tokenizer::Token;
use geofed_shared::function::quote_identifier;
use geofed_shared::types::Type;
use geofed_shared::types::time::{HOUR, Interval};
use geofed_shared::{Error, Result};
use geofed_system::Assignment;

pub use self::change::{Change, Content};
pub use self::copy::{CopyFormat, CopyOptions};
use self::reader::Reader;
use crate::RelationDefinition;
use crate::script::{Statement, statements};

/// Where a name is optional, `None` stands for `ALL`.
#[derive(Clone, Debug)]
pub enum Command {
    Query(QueryText),
    Set(Assignment),
    Reset(Option<String>),
    Show(Option<String>),
    CreateRelation(RelationDefinition),
    DiscardAll,
    DiscardTemporary,
    Change(Change),
    /// It has nothing to act on here, and answers with this tag.
    Ignored(&'static str),
    Transaction(Transaction),
    Declare {
        name: String,
        is_binary: bool,
        is_held: bool,
        query: QueryText,
    },
    /// `MOVE` is a `FETCH` that `skips` its rows.
    Fetch {
        name: String,
        direction: Direction,
        skips: bool,
    },
    Close(Option<String>),
    Prepare {
        name: String,
        types: Vec<Type>,
        query: QueryText,
    },
    /// The query gives the values of the parameters.
    Execute {
        name: String,
        arguments: Option<QueryText>,
    },
    Deallocate(Option<String>),
    Copy {
        query: QueryText,
        options: CopyOptions,
    },
    CopyFrom {
        table: String,
        /// Empty for all.
        columns: Vec<String>,
        options: CopyOptions,
    },
}

#[derive(Clone, Debug)]
pub enum Transaction {
    /// It is `isolated` if it asks for one snapshot throughout.
    Begin {
        tag: &'static str,
        is_isolated: bool,
    },
    End {
        commits: bool,
        chains: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Direction {
    Forward(u64),
    /// The one row at this position from 1.
    Absolute(u64),
    /// The one row so far ahead.
    Relative(u64),
    Backward,
}

/// A query that is a part of a longer text.
#[derive(Clone, Debug)]
pub struct QueryText {
    pub sql: String,
    /// How many characters come before it, unless it is made up.
    offset: Option<u32>,
}

impl QueryText {
    pub fn made_up(sql: String) -> Self {
        Self { sql, offset: None }
    }

    /// The error, with its position counted from the start of the whole text.
    pub fn locate(&self, error: Error) -> Error {
        let position = error
            .position
            .zip(self.offset)
            .and_then(|(position, offset)| NonZeroU32::checked_add(position, offset));
        Error { position, ..error }
    }
}

impl Change {
    /// The change that a text is, if it is one. Any other text is told by its first word, at no cost.
    pub fn of(sql: &str) -> Result<Option<Self>> {
        let first = sql
            .trim_start()
            .split(|c: char| !c.is_ascii_alphabetic())
            .next()
            .unwrap_or_default();
        if !["", "create", "insert", "drop", "truncate", "analyze"]
            .iter()
            .any(|verb| verb.eq_ignore_ascii_case(first))
        {
            return Ok(None);
        }
        match &statements(sql)?[..] {
            [only] if let Command::Change(change) = Command::read(only)? => Ok(Some(change)),
            _ => Ok(None),
        }
    }
}

impl Command {
    /// Those of a text that has any number, parted by semicolons.
    pub fn all(sql: &str) -> Result<Vec<Self>> {
        statements(sql)?.iter().map(Self::read).collect()
    }

    pub(crate) fn read(statement: &Statement<'_>) -> Result<Self> {
        let r = &mut Reader::new(statement);
        let command = match () {
            () if let Some(transaction) = transaction(r)? => Self::Transaction(transaction),
            () if r.eat("set") => set(r)?,
            () if r.eat("reset") => Self::Reset(r.unless_all(Reader::setting)?),
            () if r.eat("show") => Self::Show(r.unless_all(Reader::setting)?),
            () if r.eat("create relation") => Self::CreateRelation(relation(r).map_err(|_| {
                Error::invalid("write CREATE RELATION name [UNDER parent] AS definition")
            })?),
            () if r.eat("discard all") => Self::DiscardAll,
            () if r.eat("discard plans") => Self::Ignored("DISCARD PLANS"),
            () if r.eat("discard sequences") => Self::Ignored("DISCARD SEQUENCES"),
            () if r.eat("discard temp") || r.eat("discard temporary") => Self::DiscardTemporary,
            () if r.eat("unlisten") => r.ignored("UNLISTEN"),
            () if r.eat("declare") => declare(r)?,
            () if r.eat("fetch") => fetch(r, false)?,
            () if r.eat("move") => fetch(r, true)?,
            () if r.eat("close") => Self::Close(r.unless_all(Reader::name)?),
            () if r.eat("prepare") => {
                let (name, types) = (
                    r.name()?,
                    r.list()?
                        .iter()
                        .map(|of| of.parse())
                        .collect::<Result<_>>()?,
                );
                Self::Prepare {
                    name,
                    types,
                    query: r.expect("as")?.rest()?,
                }
            }
            () if r.eat("execute") => {
                let (name, arguments) = (r.name()?, r.list()?.join(", "));
                Self::Execute {
                    name,
                    arguments: (!arguments.is_empty())
                        .then(|| QueryText::made_up(format!("SELECT {arguments}"))),
                }
            }
            () if r.eat("deallocate prepare") || r.eat("deallocate") => {
                Self::Deallocate(r.unless_all(Reader::name)?)
            }
            () if r.eat("copy") => copy::read(r)?,
            () if let Some(change) = change::read(r)? => Self::Change(change),
            () => Self::Query(r.rest()?),
        };
        r.end().map(|()| command)
    }
}

fn transaction(r: &mut Reader) -> Result<Option<Transaction>> {
    let begin = |r: &mut Reader, tag| {
        let mut is_isolated = false;
        loop {
            let is_strict =
                r.eat("isolation level serializable") || r.eat("isolation level repeatable read");
            const OTHERS: [&str; 8] = [
                "work",
                "transaction",
                "isolation level read committed",
                "isolation level read uncommitted",
                "read only",
                "read write",
                "deferrable",
                "not deferrable",
            ];
            is_isolated |= is_strict;
            if !is_strict && !OTHERS.iter().any(|mode| r.eat(mode)) && !r.eat_token(&Token::Comma) {
                return Transaction::Begin { tag, is_isolated };
            }
        }
    };
    let commits = match () {
        () if r.eat("begin") => return Ok(Some(begin(r, "BEGIN"))),
        () if r.eat("start transaction") => return Ok(Some(begin(r, "START TRANSACTION"))),
        () if r.eat("savepoint") => return Ok(Some(Transaction::Savepoint(r.name()?))),
        () if r.eat("release savepoint") || r.eat("release") => {
            return Ok(Some(Transaction::Release(r.name()?)));
        }
        () if r.eat("commit") || r.eat("end") => true,
        () if r.eat("rollback") || r.eat("abort") => false,
        () => return Ok(None),
    };
    let _is_noise = r.eat("work") || r.eat("transaction");
    Ok(Some(
        match !commits && (r.eat("to savepoint") || r.eat("to")) {
            true => Transaction::RollbackTo(r.name()?),
            false => Transaction::End {
                commits,
                chains: !r.eat("and no chain") && r.eat("and chain"),
            },
        },
    ))
}

fn set(r: &mut Reader) -> Result<Command> {
    if r.eat("transaction") || r.eat("session characteristics") || r.eat("constraints") {
        return Ok(r.ignored("SET"));
    }
    let is_local = r.eat("local");
    let (name, is_bare) = match () {
        () if r.eat("session authorization default") => return Ok(Command::Ignored("SET")),
        () if r.eat("session time zone") || r.eat("time zone") => ("timezone".into(), true),
        () if r.eat("names") => ("client_encoding".into(), true),
        () if r.eat("schema") => ("search_path".into(), true),
        () => (r.after("session").setting()?, false),
    };
    if !r.eat_token(&Token::Eq) && !r.eat("to") && !is_bare && name != "role" {
        return Err(r.unexpected("TO or ="));
    }
    let value = match () {
        () if r.eat("default") || is_bare && r.eat("local") => None,
        () if name == "timezone" && r.eat("interval") => {
            let offset = Interval::parse(&r.value()?, "hour")?;
            r.ignored("");
            Some((offset.span() as f64 / HOUR as f64).to_string())
        }
        () => {
            let mut values = vec![r.value()?];
            while r.eat_token(&Token::Comma) {
                values.push(r.value()?);
            }
            let spelt = |value: &String| {
                if name == "search_path" {
                    quote_identifier(value)
                } else {
                    value.clone()
                }
            };
            Some(values.iter().map(spelt).collect::<Vec<_>>().join(", "))
        }
    };
    Ok(Command::Set(Assignment {
        name,
        value,
        is_local,
    }))
}

fn relation(r: &mut Reader) -> Result<RelationDefinition> {
    let name = r.name()?.to_lowercase();
    let parent = r
        .eat("under")
        .then(|| r.name())
        .transpose()?
        .map(|parent| parent.to_lowercase());
    Ok(RelationDefinition {
        name,
        parent,
        definition: r.expect("as")?.rest()?.sql,
    })
}

fn declare(r: &mut Reader) -> Result<Command> {
    let (name, mut is_binary) = (r.name()?, false);
    while let Some(option) = ["binary", "asensitive", "insensitive", "no scroll", "scroll"]
        .into_iter()
        .find(|option| r.eat(option))
    {
        is_binary |= option == "binary";
    }
    let is_held = r.expect("cursor")?.after("without hold").eat("with hold");
    Ok(Command::Declare {
        name,
        is_binary,
        is_held,
        query: r.expect("for")?.rest()?,
    })
}

fn fetch(r: &mut Reader, skips: bool) -> Result<Command> {
    let counted = |count: Option<i64>, ahead: fn(u64) -> Direction| {
        count
            .unwrap_or(1)
            .try_into()
            .map_or(Direction::Backward, ahead)
    };
    let direction = match () {
        () if r.eat("first") => Direction::Absolute(1),
        () if r.eat("absolute") => counted(r.integer(), Direction::Absolute),
        () if r.eat("relative") => counted(r.integer(), Direction::Relative),
        () if r.eat("prior") || r.eat("last") || r.eat("backward all") => Direction::Backward,
        () if r.eat("backward") => counted(Some(-r.integer().unwrap_or(1)), Direction::Forward),
        () if r.after("next").after("forward").eat("all") => Direction::Forward(u64::MAX),
        () => counted(r.integer(), Direction::Forward),
    };
    Ok(Command::Fetch {
        name: r.after("from").after("in").name()?,
        direction,
        skips,
    })
}
