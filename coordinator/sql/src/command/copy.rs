//! `COPY … TO STDOUT` and `COPY … FROM STDIN`, with their options in brackets or in their older form.

use datafusion::sql::sqlparser::tokenizer::Token;
use geofed_shared::function::quote_identifier;
use geofed_shared::types::text;
use geofed_shared::{Error, Result, SqlState};

use super::change::own_name;
use super::reader::Reader;
use super::{Command, QueryText};
use crate::syntax::read_only;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyFormat {
    Text,
    Csv,
    Binary,
}

#[derive(Clone, Debug)]
pub struct CopyOptions {
    pub format: CopyFormat,
    pub has_header: bool,
    pub delimiter: u8,
    pub null: String,
    pub quote: u8,
    pub escape: u8,
    /// The columns that are always quoted, or `*`.
    pub forced: Vec<String>,
}

pub(super) fn read(r: &mut Reader) -> Result<Command> {
    let mut ahead = r.clone();
    if let Ok(table) = own_name(&mut ahead, "COPY FROM")
        && let Ok(columns) = ahead.names()
        && ahead.eat("from stdin")
    {
        *r = ahead;
        let options = options(r.after("with"))?;
        return Ok(Command::CopyFrom {
            table,
            columns,
            options,
        });
    }
    let query = if r.eat_token(&Token::LParen) {
        let query = r.item(false);
        r.eat_token(&Token::RParen)
            .then_some(query)
            .ok_or_else(|| r.unexpected(")"))?
    } else {
        let mut table = quote_identifier(&r.name()?);
        while r.eat_token(&Token::Period) {
            table = format!("{table}.{}", quote_identifier(&r.name()?));
        }
        let columns = Some(r.list()?.join(", ")).filter(|columns| !columns.is_empty());
        QueryText::made_up(format!(
            "SELECT {} FROM {table}",
            columns.as_deref().unwrap_or("*")
        ))
    };
    if r.eat("from") {
        return Err(read_only("COPY FROM"));
    } else if !r.expect("to")?.eat("stdout") {
        return Err(Error::denied(
            "COPY writes no file at the server; copy TO STDOUT, as psql's \\copy does",
        ));
    }
    Ok(Command::Copy {
        query,
        options: options(r.after("with"))?,
    })
}

fn options(r: &mut Reader) -> Result<CopyOptions> {
    let (mut given, mut forced, is_bracketed) =
        (Vec::new(), Vec::new(), r.eat_token(&Token::LParen));
    while !matches!(r.peek(), Token::EOF | Token::RParen) {
        if r.eat("force_quote") || r.eat("force quote") {
            let has_list = r.eat_token(&Token::LParen);
            while forced.is_empty() || (has_list || !is_bracketed) && r.eat_token(&Token::Comma) {
                forced.push(if r.eat_token(&Token::Mul) {
                    "*".into()
                } else {
                    r.name()?
                });
            }
            let _closes = has_list && r.eat_token(&Token::RParen);
        } else {
            given.push(match r.name()? {
                format if !is_bracketed && (format == "csv" || format == "binary") => {
                    ("format".into(), format)
                }
                name if name == "header"
                    && (!is_bracketed || matches!(r.peek(), Token::Comma | Token::RParen)) =>
                {
                    (name, "on".into())
                }
                name => (name, r.after("as").value()?),
            });
        }
        r.eat_token(&Token::Comma);
    }
    if is_bracketed && !r.eat_token(&Token::RParen) {
        return Err(r.unexpected(")"));
    }
    settle(given, forced)
}

fn settle(given: Vec<(String, String)>, forced: Vec<String>) -> Result<CopyOptions> {
    let value = |wanted: &str| {
        given
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| &**value)
    };
    let invalid = |message: String| SqlState::INVALID_PARAMETER_VALUE.error(message);
    let (format, allowed) = match value("format").unwrap_or("text") {
        "text" => (CopyFormat::Text, "format encoding header delimiter null"),
        "csv" => (
            CopyFormat::Csv,
            "format encoding header delimiter null quote escape force_quote",
        ),
        "binary" => (CopyFormat::Binary, "format encoding"),
        other => return Err(invalid(format!("COPY format \"{other}\" not recognized"))),
    };
    let mut names = given
        .iter()
        .map(|(name, _)| &**name)
        .chain(forced.first().map(|_| "force_quote"));
    if let Some(name) = names.find(|name| !allowed.split(' ').any(|known| known == *name)) {
        return Err(
            SqlState::SYNTAX_ERROR.error(format!("COPY in this format has no option {name}"))
        );
    } else if value("encoding")
        .is_some_and(|name| !name.replace('-', "").eq_ignore_ascii_case("utf8"))
    {
        return Err(Error::unsupported("COPY takes only UTF8"));
    }
    let byte = |name: &str, default: u8| match value(name).map(str::as_bytes) {
        None => Ok(default),
        Some(&[byte]) if !b"\r\n".contains(&byte) => Ok(byte),
        Some(_) => Err(invalid(format!(
            "COPY {name} must be a single one-byte character"
        ))),
    };
    let (is_csv, quote) = (format == CopyFormat::Csv, byte("quote", b'"')?);
    Ok(CopyOptions {
        format,
        has_header: value("header")
            .map_or(Some(false), text::boolean)
            .ok_or_else(|| invalid("header requires a Boolean value".into()))?,
        delimiter: byte("delimiter", if is_csv { b',' } else { b'\t' })?,
        null: value("null")
            .unwrap_or(if is_csv { "" } else { "\\N" })
            .to_owned(),
        quote,
        escape: byte("escape", quote)?,
        forced,
    })
}
