//! The statements that make, fill and drop a session's temporary tables and views.

use datafusion::sql::sqlparser::tokenizer::Token;
use geofed_logical::temporary::{ColumnDefinition, OnCommit, SCHEMA};
use geofed_shared::function::quote_identifier;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::QueryText;
use super::reader::Reader;
use crate::syntax::read_only;

/// An empty list of columns stands for all.
#[derive(Clone, Debug)]
pub enum Change {
    CreateTable {
        name: String,
        may_exist: bool,
        on_commit: OnCommit,
        content: Content,
    },
    CreateView {
        name: String,
        replaces: bool,
        query: QueryText,
    },
    Insert {
        table: String,
        columns: Vec<String>,
        query: QueryText,
    },
    Drop {
        names: Vec<String>,
        are_views: bool,
        may_lack: bool,
    },
    Truncate(Vec<String>),
    /// It only asks for speed, and answers with this tag.
    Tune {
        table: String,
        tag: &'static str,
    },
}

#[derive(Clone, Debug)]
pub enum Content {
    /// With the columns of each unique key.
    Columns(Vec<ColumnDefinition>, Vec<Vec<String>>),
    Query {
        columns: Vec<String>,
        query: QueryText,
        has_rows: bool,
    },
}

impl Change {
    /// The query that takes the statement's parameters.
    pub fn query(&self) -> Option<&QueryText> {
        match self {
            Self::Insert { query, .. }
            | Self::CreateTable {
                content: Content::Query { query, .. },
                ..
            } => Some(query),
            _ => None,
        }
    }
}

/// `None` for any other statement, of which it then has taken nothing.
pub(super) fn read(r: &mut Reader) -> Result<Option<Change>> {
    let creates = |r: &mut Reader, before: &str, what: &str| {
        let mut words = ["temp", "temporary", "local temp", "local temporary"].into_iter();
        words.any(|word| r.eat(&format!("{before} {word} {what}")))
    };
    let names = |r: &mut Reader, verb: &str| {
        let mut names = vec![own_name(r, verb)?];
        while r.eat_token(&Token::Comma) {
            names.push(own_name(r, verb)?);
        }
        r.after("cascade").after("restrict");
        Result::<_>::Ok(names)
    };
    let drop = |r: &mut Reader, are_views| {
        let may_lack = r.eat("if exists");
        names(r, "DROP").map(|names| Change::Drop {
            names,
            are_views,
            may_lack,
        })
    };
    let tune = |r: &mut Reader, tag: &'static str| {
        let table = own_name(r, tag)?;
        r.ignored(tag);
        Result::<_>::Ok(Change::Tune { table, tag })
    };
    Ok(Some(match () {
        () if creates(r, "create", "table") => table(r)?,
        () if creates(r, "create", "view") => view(r, false)?,
        () if creates(r, "create or replace", "view") => view(r, true)?,
        () if r.eat("insert into") => {
            let table = own_name(r, "INSERT")?;
            let columns = if r.opens_query() {
                Vec::new()
            } else {
                r.names()?
            };
            Change::Insert {
                table,
                columns,
                query: r.rest()?,
            }
        }
        () if r.eat("drop table") => drop(r, false)?,
        () if r.eat("drop view") => drop(r, true)?,
        () if r.eat("truncate") => Change::Truncate(names(r.after("table"), "TRUNCATE")?),
        () if r.eat("analyze") => match r.peek() {
            Token::EOF => return Err(read_only("ANALYZE")),
            _ => tune(r, "ANALYZE")?,
        },
        () if r.eat("create index") => {
            if !r.after("if not exists").eat("on") {
                r.name().and_then(|_| r.expect("on"))?;
            }
            tune(r, "CREATE INDEX")?
        }
        () => return Ok(None),
    }))
}

/// The name of a table that can be temporary. `verb` is refused for any other.
pub(super) fn own_name(r: &mut Reader, verb: &str) -> Result<String> {
    let first = r.name()?;
    match r.eat_token(&Token::Period) {
        true if first == SCHEMA => r.name(),
        true => Err(read_only(verb)),
        false => Ok(first),
    }
}

fn view(r: &mut Reader, replaces: bool) -> Result<Change> {
    let (name, columns) = (own_name(r, "CREATE")?, r.names()?);
    let mut query = r.expect("as")?.rest()?;
    if !columns.is_empty() {
        let columns = columns.iter().map(|name| quote_identifier(name)).join(", ");
        query = QueryText::made_up(format!(
            "SELECT * FROM ({}) AS {} ({columns})",
            query.sql,
            quote_identifier(&name)
        ));
    }
    Ok(Change::CreateView {
        name,
        replaces,
        query,
    })
}

fn table(r: &mut Reader) -> Result<Change> {
    let (may_exist, name) = (r.eat("if not exists"), own_name(r, "CREATE")?);
    let mut ahead = r.clone();
    let is_of_query = ahead.names().is_ok() && (on_commit(&mut ahead), ahead.eat("as")).1;
    let (content, on_commit) = if is_of_query {
        let (columns, on_commit) = (r.names()?, on_commit(r));
        let has_rows = !r.expect("as")?.eat_last("with no data");
        r.eat_last("with data");
        (
            Content::Query {
                columns,
                query: r.rest()?,
                has_rows,
            },
            on_commit,
        )
    } else {
        (definitions(r)?, on_commit(r))
    };
    Ok(Change::CreateTable {
        name,
        may_exist,
        on_commit,
        content,
    })
}

fn on_commit(r: &mut Reader) -> OnCommit {
    match () {
        () if r.eat("on commit drop") => OnCommit::Drop,
        () if r.eat("on commit delete rows") => OnCommit::DeleteRows,
        () => (r.eat("on commit preserve rows"), OnCommit::PreserveRows).1,
    }
}

fn definitions(r: &mut Reader) -> Result<Content> {
    const CONSTRAINTS: &str =
        "constraint not null primary unique generated default check references collate";
    let (mut columns, mut keys, mut primary) =
        (Vec::<ColumnDefinition>::new(), Vec::new(), Vec::new());
    while r.eat_token(if columns.is_empty() && keys.is_empty() {
        &Token::LParen
    } else {
        &Token::Comma
    }) {
        let is_constraint = [
            "constraint",
            "primary key",
            "unique",
            "check",
            "foreign key",
            "like",
        ];
        let mut column = None;
        if !is_constraint.iter().any(|words| r.clone().eat(words)) {
            let (name, spelt) = (
                r.name()?,
                r.item_before(true, CONSTRAINTS).sql.to_lowercase(),
            );
            let counted = match spelt.as_str() {
                "smallserial" | "serial2" => Some("int2"),
                "serial" | "serial4" => Some("int4"),
                "bigserial" | "serial8" => Some("int8"),
                _ => None,
            };
            let own = column.insert(ColumnDefinition::new(
                name,
                counted.unwrap_or(&spelt).parse()?,
            ));
            (own.is_serial, own.is_required) = (counted.is_some(), counted.is_some());
        }
        while !matches!(r.peek(), Token::Comma | Token::RParen | Token::EOF) {
            if r.eat("constraint") {
                r.name()?;
            }
            let is_primary = r.eat("primary key");
            match &mut column {
                _ if is_primary || r.eat("unique") => {
                    let key = column
                        .as_ref()
                        .map_or_else(|| r.names(), |own| Ok(vec![own.name.clone()]))?;
                    primary.extend(key.iter().filter(|_| is_primary).cloned());
                    keys.push(key);
                }
                Some(own) if r.eat("not null") => own.is_required = true,
                Some(own) if r.eat("generated by default as identity") => {
                    (own.is_serial, own.is_required) = (true, true)
                }
                Some(_) if r.eat("null") || r.eat("default null") => {}
                _ => {
                    return Err(Error::unsupported(format_args!(
                        "{} is not supported in a temporary table, which takes NOT NULL, PRIMARY KEY, UNIQUE and serial",
                        r.peek().to_string().to_uppercase()
                    )));
                }
            }
        }
        columns.extend(column);
    }
    columns
        .iter_mut()
        .for_each(|column| column.is_required |= primary.contains(&column.name));
    match r.eat_token(&Token::RParen) {
        true => Ok(Content::Columns(columns, keys)),
        false => Err(r.unexpected("a list of columns in brackets, or AS")),
    }
}
