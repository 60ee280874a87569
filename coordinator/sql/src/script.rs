//! A request: any number of `SET` and `CREATE RELATION`, then one query.

use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};
use geofed_shared::types::time::{Interval, Zone};
use geofed_shared::{Error, Result};

use super::diagnose::syntax_at;
use crate::relations::RelationDefinition;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    Analyze,
}

#[derive(Debug)]
pub(crate) struct Script {
    pub(crate) settings: Vec<(String, String)>,
    pub(crate) zone: Option<Zone>,
    pub(crate) relations: Vec<RelationDefinition>,
    pub(crate) mode: Mode,
    pub(crate) query: Vec<TokenWithSpan>,
}

impl Script {
    pub(crate) fn parse(sql: &str) -> Result<Self> {
        let mut statements = statements(sql)?;
        let Some(last) = statements.pop_if(|last| !last.is_preamble()) else {
            return Err(Error::invalid(
                "the request has no query; SET and CREATE RELATION last for one request, \
                 so send them ahead of the query",
            ));
        };
        let (mut settings, mut relations, mut zone) = (Vec::new(), Vec::new(), None);
        for statement in statements {
            match statement.is_preamble() {
                true if let Some(own) = statement.time_zone()? => zone = Some(own),
                true if statement.has_word(0, "set") => settings.push(statement.setting()?),
                true => relations.push(statement.relation()?),
                false => return Err(Error::invalid("a request holds one query; send each alone")),
            }
        }
        let (mode, skipped) = last.mode();
        Ok(Self {
            settings,
            zone,
            relations,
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
    let mut tokens = Tokenizer::new(&PostgreSqlDialect {}, sql)
        .tokenize_with_location()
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
    Ok(tokens.into_iter().flat_map(without_signs).collect())
}

/// In `a>-1` the sign is no part of the operator. It would be after one of PostgreSQL's rarer symbols.
fn without_signs(token: TokenWithSpan) -> Vec<TokenWithSpan> {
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

fn statements(sql: &str) -> Result<Vec<Statement<'_>>> {
    let tokens = tokenize(sql)?;
    let parts = tokens.split(|token| token.token == Token::SemiColon);
    let mut cursor = Cursor::new(sql);
    let statements = parts.filter_map(|tokens| {
        cursor.seek(tokens.first()?.span.start);
        Some(Statement {
            cursor: cursor.clone(),
            tokens: tokens.to_vec(),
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

struct Statement<'a> {
    /// At its first token.
    cursor: Cursor<'a>,
    tokens: Vec<TokenWithSpan>,
}

impl Statement<'_> {
    fn token(&self, at: usize) -> &Token {
        self.tokens
            .get(at)
            .map_or(&Token::EOF, |token| &token.token)
    }

    fn word(&self, at: usize) -> Option<String> {
        match self.token(at) {
            Token::Word(word) => Some(word.value.to_lowercase()),
            _ => None,
        }
    }

    fn has_word(&self, at: usize, word: &str) -> bool {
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
        } else if analyze(1) {
            (Mode::Analyze, 2)
        } else if *self.token(1) == Token::LParen && analyze(2) && *self.token(3) == Token::RParen {
            (Mode::Analyze, 4)
        } else {
            (Mode::Explain, 1)
        }
    }

    fn text_from(&self, at: usize) -> &str {
        let (Some(first), Some(last)) = (self.tokens.get(at), self.tokens.last()) else {
            return "";
        };
        let mut cursor = self.cursor.clone();
        let start = cursor.seek(first.span.start);
        &cursor.text[start..cursor.seek(last.span.end)]
    }

    fn setting(&self) -> Result<(String, String)> {
        let named = self.has_word(1, "geofed") && *self.token(2) == Token::Period;
        let assigned = *self.token(4) == Token::Eq || self.has_word(4, "to");
        let value = match self.token(5) {
            _ if self.tokens.len() != 6 => None,
            Token::SingleQuotedString(text) | Token::Number(text, _) => Some(text.clone()),
            _ => self.word(5),
        };
        let setting = self.word(3).zip(value).filter(|_| named && assigned);
        setting.ok_or_else(|| {
            Error::invalid("only SET geofed.name = value and SET TIME ZONE can be used")
        })
    }

    /// The zone of `SET TIME ZONE value` or `SET timezone = value`.
    fn time_zone(&self) -> Result<Option<Zone>> {
        let at = 1 + usize::from(self.has_word(1, "session") || self.has_word(1, "local"));
        let is_assigned = self.has_word(at, "timezone")
            && (*self.token(at + 1) == Token::Eq || self.has_word(at + 1, "to"));
        if !self.has_word(0, "set")
            || !(is_assigned || self.has_word(at, "time") && self.has_word(at + 1, "zone"))
        {
            return Ok(None);
        }
        let zone = match (self.token(at + 2), self.token(at + 3)) {
            (Token::SingleQuotedString(name), Token::EOF) => Zone::of_setting(name),
            (Token::Word(name), Token::EOF) => Zone::of_setting(&name.value),
            (_, Token::SingleQuotedString(offset)) if self.has_word(at + 2, "interval") => {
                Zone::fixed((Interval::parse(offset, "hour")?.span() / 1_000_000) as i64)
            }
            _ => Zone::of_setting(&self.text_from(at + 2).replace(' ', "")),
        };
        zone.map(Some)
    }

    fn relation(&self) -> Result<RelationDefinition> {
        let parent = self.word(4).filter(|_| self.has_word(3, "under"));
        let body = if parent.is_some() { 5 } else { 3 };
        match self.word(2) {
            Some(name) if self.has_word(body, "as") => Ok(RelationDefinition {
                name,
                definition: self.text_from(body + 1).to_owned(),
                parent,
            }),
            _ => Err(Error::invalid(
                "write CREATE RELATION name [UNDER parent] AS definition",
            )),
        }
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
        assert_eq!(Script::parse(&request).unwrap().mode, Mode::Analyze);
    }

    #[test]
    fn only_our_own_settings_can_be_set() {
        let error = Script::parse("SET datafusion.batch_size = 1; SELECT 1").unwrap_err();
        assert!(error.message.contains("SET geofed.name"));
    }
}
