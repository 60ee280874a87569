//! A request: any number of `SET` and `CREATE RELATION`, then one query.

use std::ops::Range;

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use geofed_shared::interrupt::checkpoint;
use geofed_shared::{Error, Result};
use geofed_system::Settings;

use super::diagnose::syntax_at;
use crate::{Command, Session};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    Analyze,
}

#[derive(Debug)]
pub(crate) struct Script {
    pub(crate) mode: Mode,
    pub(crate) query: Vec<TokenWithSpan>,
}

impl Script {
    /// Its settings and definitions go into `session`.
    pub(crate) fn parse(sql: &str, session: &mut Session) -> Result<Self> {
        let mut statements = statements(sql)?;
        let Some(last) = statements.pop_if(|last| !last.is_preamble()) else {
            return Err(Error::invalid(
                "the request has no query; SET and CREATE RELATION last for one request, \
                 so send them ahead of the query",
            ));
        };
        let is_ours =
            |name: &str| name.starts_with("geofed.") || ["timezone", "search_path"].contains(&name);
        for statement in statements {
            match Command::read(&statement)? {
                Command::Set(assignment) if is_ours(&assignment.name) => {
                    session.settings.assign(&assignment, &Settings::default())?
                }
                Command::CreateRelation(definition) => session.relations.push(definition),
                _ if statement.is_preamble() => {
                    return Err(Error::invalid(
                        "only SET geofed.name = value, SET search_path and SET TIME ZONE can be used",
                    ));
                }
                _ => return Err(Error::invalid("a request holds one query; send each alone")),
            }
        }
        let (mode, skipped) = last.mode();
        Ok(Self {
            mode,
            query: last.tokens.into_iter().skip(skipped).collect(),
        })
    }
}

/// One request for each query of a script, each with the settings and definitions before it.
pub fn split_script(sql: &str) -> Result<Vec<String>> {
    let mut preamble = String::new();
    let mut requests = Vec::new();
    for statement in statements(sql)? {
        if statement.is_preamble() {
            preamble = format!("{preamble}{};\n", statement.text_from(0));
        } else {
            requests.push(format!("{preamble}{}", statement.text_from(0)));
        }
    }
    Ok(requests)
}

/// Whether the text holds settings or definitions, and no query.
pub fn is_preamble(sql: &str) -> bool {
    statements(sql).is_ok_and(|all| !all.is_empty() && all.iter().all(Statement::is_preamble))
}

/// The same request, asking for its plan.
pub fn explained(sql: &str, analyze: bool) -> Result<String> {
    let all = statements(sql)?;
    let Some((query, preamble)) = all.split_last() else {
        return Err(Error::invalid("the request has no query"));
    };
    let preamble = preamble.iter().map(|s| format!("{};\n", s.text_from(0)));
    let explain = if analyze {
        "EXPLAIN ANALYZE"
    } else {
        "EXPLAIN"
    };
    let query = format!("{explain} {}", query.text_from(query.mode().1));
    Ok(preamble.chain([query]).collect())
}

/// The tokens of a text, without blanks and comments.
pub(crate) fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>> {
    let mut tokens = Vec::new();
    Tokenizer::new(&PostgreSqlDialect {}, sql)
        .tokenize_with_location_into_buf_with_mapper(&mut tokens, |token| {
            checkpoint();
            token
        })
        .map_err(|error| syntax_at(&error.message, sql, error.location))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    // SQL that is copied from a web page has these. They look like blanks, but join two words.
    for token in &tokens {
        if let Token::Word(word) = &token.token
            && word.quote_style.is_none()
            && let Some(at) = word.value.chars().position(char::is_whitespace)
        {
            let place = Location::new(token.span.start.line, token.span.start.column + at as u64);
            return Err(syntax_at(
                "replace this no-break or wide space with a plain one",
                sql,
                place,
            ));
        }
    }
    let is_operator = |token: &TokenWithSpan| matches!(token.token, Token::CustomBinaryOperator(_));
    Ok(match tokens.iter().any(is_operator) {
        true => tokens.into_iter().flat_map(without_signs).collect(),
        false => tokens,
    })
}

/// In `a>-1` the sign is no part of the operator. It would be after one of PostgreSQL's rarer symbols.
fn without_signs(token: TokenWithSpan) -> Vec<TokenWithSpan> {
    checkpoint();
    let (Token::CustomBinaryOperator(symbols), span) = (&token.token, token.span) else {
        return vec![token];
    };
    let (operator, signs) = symbols.split_at(symbols.trim_end_matches(['+', '-']).len());
    if signs.is_empty() || !symbols.chars().all(|symbol| "+-*/<>=".contains(symbol)) {
        return vec![token];
    }
    let spaced: String = signs.chars().flat_map(|sign| [' ', sign]).collect();
    let parts = tokenize(&format!("{operator}{spaced}")).unwrap_or_default();
    parts
        .into_iter()
        .map(|part| TokenWithSpan { span, ..part })
        .collect()
}

pub(crate) fn statements(sql: &str) -> Result<Vec<Statement<'_>>> {
    // Tokens take a hundred times the room of their text, so the first statement's are not copied.
    let (mut tokens, mut parts) = (tokenize(sql)?, Vec::new());
    while let Some(end) = tokens
        .iter()
        .rposition(|token| token.token == Token::SemiColon)
    {
        checkpoint();
        parts.push(tokens.split_off(end + 1));
        tokens.pop();
    }
    parts.push(tokens);
    let mut cursor = Cursor::new(sql);
    let statements = parts.into_iter().rev().filter_map(|tokens| {
        cursor.seek(tokens.first()?.span.start);
        Some(Statement {
            cursor: cursor.clone(),
            tokens,
        })
    });
    Ok(statements.collect())
}

/// Finds the bytes of tokens, in one pass over their text.
#[derive(Clone)]
pub struct Cursor<'a> {
    text: &'a str,
    offset: usize,
    at: Location,
}

impl<'a> Cursor<'a> {
    pub fn new(text: &'a str) -> Self {
        Self {
            text,
            offset: 0,
            at: Location::new(1, 1),
        }
    }

    /// Moves on to a place, and returns its offset. It never moves back.
    pub fn seek(&mut self, to: Location) -> usize {
        let mut rest = self.text[self.offset..].chars();
        while self.at < to
            && let Some(next) = rest.next()
        {
            self.offset += next.len_utf8();
            self.at = match next {
                '\n' => Location::new(self.at.line + 1, 1),
                _ => Location::new(self.at.line, self.at.column + 1),
            };
        }
        self.offset
    }
}

pub(crate) struct Statement<'a> {
    /// At its first token.
    cursor: Cursor<'a>,
    pub(crate) tokens: Vec<TokenWithSpan>,
}

impl Statement<'_> {
    pub(crate) fn token(&self, at: usize) -> &Token {
        self.tokens
            .get(at)
            .map_or(&Token::EOF, |token| &token.token)
    }

    fn word(&self, at: usize) -> Option<String> {
        match self.token(at) {
            Token::Word(word) if word.quote_style.is_none() => Some(word.value.to_lowercase()),
            _ => None,
        }
    }

    pub(crate) fn has_word(&self, at: usize, word: &str) -> bool {
        self.word(at).is_some_and(|found| found == word)
    }

    fn is_preamble(&self) -> bool {
        self.has_word(0, "set") || self.has_word(0, "create") && self.has_word(1, "relation")
    }

    /// What is asked, and how many tokens say so.
    fn mode(&self) -> (Mode, usize) {
        let analyze = |at| self.has_word(at, "analyze") || self.has_word(at, "analyse");
        if !self.has_word(0, "explain") {
            (Mode::Run, 0)
        } else {
            let is_bracketed = *self.token(1) == Token::LParen && self.is_explain_option(2);
            let first = 1 + usize::from(is_bracketed);
            let end = (first..)
                .find(|at| !self.is_explain_option(*at))
                .unwrap_or(first);
            let is_on = |at: usize| !self.has_word(at, "off") && !self.has_word(at, "false");
            let mode = if (first..end).any(|at| analyze(at) && is_on(at + 1)) {
                Mode::Analyze
            } else {
                Mode::Explain
            };
            (
                mode,
                end + usize::from(is_bracketed && *self.token(end) == Token::RParen),
            )
        }
    }

    /// All but `ANALYZE` leave the plan's text as it is.
    fn is_explain_option(&self, at: usize) -> bool {
        const WORDS: &str = "analyze analyse verbose costs buffers timing summary settings wal format text on off true false";
        *self.token(at) == Token::Comma || WORDS.split(' ').any(|word| self.has_word(at, word))
    }

    fn text_from(&self, at: usize) -> &str {
        &self.cursor.text[self.bytes(at..self.tokens.len())]
    }

    /// Where some of its tokens lie in the whole text.
    pub(crate) fn bytes(&self, tokens: Range<usize>) -> Range<usize> {
        let (mut cursor, tokens) = (
            self.cursor.clone(),
            self.tokens.get(tokens).unwrap_or_default(),
        );
        let ends = tokens.first().zip(tokens.last());
        ends.map_or(0..0, |(first, last)| {
            cursor.seek(first.span.start)..cursor.seek(last.span.end)
        })
    }

    pub(crate) fn whole_text(&self) -> &str {
        self.cursor.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_query_takes_the_preamble_before_it() {
        let script = "SELECT 'é;';\r\nSET geofed.filter = off; -- why; not\nSELECT 2;;";
        let expected = ["SELECT 'é;'", "SET geofed.filter = off;\nSELECT 2"];
        assert_eq!(split_script(script).unwrap(), expected);
    }

    #[test]
    fn explain_goes_after_the_preamble_and_only_once() {
        let request = explained("SET geofed.filter TO off; explain SELECT 1", true).unwrap();
        assert_eq!(
            request,
            "SET geofed.filter TO off;\nEXPLAIN ANALYZE SELECT 1"
        );
        assert_eq!(
            Script::parse(&request, &mut Session::default())
                .unwrap()
                .mode,
            Mode::Analyze
        );
    }

    #[test]
    fn only_our_own_settings_can_be_set() {
        let error = Script::parse(
            "SET datafusion.batch_size = 1; SELECT 1",
            &mut Session::default(),
        )
        .unwrap_err();
        assert!(error.message.contains("SET geofed.name"));
    }
}
