//! Takes the tokens of one statement, a few at a time.

use datafusion::sql::sqlparser::ast::Ident;
use datafusion::sql::sqlparser::tokenizer::Token;
use geofed_shared::{Error, Result};

use super::{Command, QueryText};
use crate::diagnose::syntax_at;
use crate::script::Statement;
use crate::syntax::normalized;

#[derive(Clone)]
pub(super) struct Reader<'a> {
    statement: &'a Statement<'a>,
    at: usize,
    /// The tokens from here on have been taken already.
    end: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(statement: &'a Statement<'a>) -> Self {
        Self {
            statement,
            at: 0,
            end: statement.tokens.len(),
        }
    }

    pub(super) fn peek(&self) -> &'a Token {
        self.statement.token(self.at)
    }

    /// Takes these words, which are parted by blanks, if they all come next.
    pub(super) fn eat(&mut self, words: &str) -> bool {
        let is_next = (self.at..)
            .zip(words.split(' '))
            .all(|(at, word)| self.statement.has_word(at, word));
        self.at += if is_next { words.split(' ').count() } else { 0 };
        is_next
    }

    /// Likewise for words that end the statement, and so the [`rest`](Self::rest).
    pub(super) fn eat_last(&mut self, words: &str) -> bool {
        let at = self
            .end
            .saturating_sub(words.split(' ').count())
            .max(self.at);
        let are_last = Self { at, ..self.clone() }.eat(words);
        self.end = if are_last { at } else { self.end };
        are_last
    }

    /// Whether a query in brackets comes next.
    pub(super) fn opens_query(&self) -> bool {
        let mut ahead = self.clone();
        ahead.eat_token(&Token::LParen)
            && (["select", "with", "values"]
                .iter()
                .any(|word| ahead.eat(word))
                || *ahead.peek() == Token::LParen)
    }

    /// The names in brackets, if a bracket comes next.
    pub(super) fn names(&mut self) -> Result<Vec<String>> {
        self.bracketed(Self::name)
    }

    pub(super) fn eat_token(&mut self, token: &Token) -> bool {
        let is_next = self.peek() == token;
        self.at += usize::from(is_next);
        is_next
    }

    /// Passes over words that may be left out.
    pub(super) fn after(&mut self, words: &str) -> &mut Self {
        self.eat(words);
        self
    }

    pub(super) fn expect(&mut self, words: &str) -> Result<&mut Self> {
        if self.eat(words) {
            Ok(self)
        } else {
            Err(self.unexpected(&words.to_uppercase()))
        }
    }

    pub(super) fn end(&self) -> Result<()> {
        if *self.peek() == Token::EOF {
            Ok(())
        } else {
            Err(self.unexpected("the end of the statement"))
        }
    }

    pub(super) fn unexpected(&self, wanted: &str) -> Error {
        let tokens = &self.statement.tokens;
        let place = tokens
            .get(self.at)
            .map_or(tokens[tokens.len() - 1].span.end, |token| token.span.start);
        syntax_at(
            &format!("Expected: {wanted}, found: {}", self.peek()),
            self.statement.whole_text(),
            place,
        )
    }

    pub(super) fn name(&mut self) -> Result<String> {
        let Token::Word(word) = self.peek() else {
            return Err(self.unexpected("a name"));
        };
        self.at += 1;
        Ok(normalized(&Ident {
            quote_style: word.quote_style,
            ..Ident::new(&word.value)
        }))
    }

    pub(super) fn unless_all(
        &mut self,
        name: fn(&mut Self) -> Result<String>,
    ) -> Result<Option<String>> {
        (!self.eat("all")).then(|| name(self)).transpose()
    }

    /// The name of a setting, in lower case.
    pub(super) fn setting(&mut self) -> Result<String> {
        const PHRASES: [(&str, &str); 3] = [
            ("time zone", "timezone"),
            ("transaction isolation level", "transaction_isolation"),
            ("session authorization", "session_authorization"),
        ];
        if let Some((_, name)) = PHRASES.iter().find(|(phrase, _)| self.eat(phrase)) {
            return Ok((*name).to_owned());
        }
        let mut name = self.name()?;
        while self.eat_token(&Token::Period) {
            name = format!("{name}.{}", self.name()?);
        }
        Ok(name.to_lowercase())
    }

    /// A word, a string or a number.
    pub(super) fn value(&mut self) -> Result<String> {
        let sign = if !self.eat_token(&Token::Plus) && self.eat_token(&Token::Minus) {
            "-"
        } else {
            ""
        };
        match self.peek() {
            Token::Number(text, _)
            | Token::SingleQuotedString(text)
            | Token::EscapedStringLiteral(text) => {
                self.at += 1;
                Ok(format!("{sign}{text}"))
            }
            _ => self.name().map_err(|_| self.unexpected("a value")),
        }
    }

    pub(super) fn integer(&mut self) -> Option<i64> {
        let start = self.at;
        let number = self
            .value()
            .ok()
            .and_then(|digits| digits.parse::<i64>().ok())
            .filter(|number| *number != i64::MIN);
        self.at = if number.is_some() { self.at } else { start };
        number
    }

    /// The text of the tokens up to a comma or a closing bracket that none of them opens.
    pub(super) fn item(&mut self, ends_at_comma: bool) -> QueryText {
        self.item_before(ends_at_comma, "")
    }

    /// It also ends before any of these words.
    pub(super) fn item_before(&mut self, ends_at_comma: bool, words: &str) -> QueryText {
        let (start, mut depth) = (self.at, 0);
        loop {
            match self.peek() {
                _ if words
                    .split_whitespace()
                    .any(|word| self.statement.has_word(self.at, word)) =>
                {
                    return self.since(start);
                }
                Token::LParen | Token::LBracket => depth += 1,
                Token::RParen | Token::RBracket if depth > 0 => depth -= 1,
                Token::Comma if depth > 0 || !ends_at_comma => {}
                Token::RParen | Token::Comma | Token::EOF => return self.since(start),
                _ => {}
            }
            self.at += 1;
        }
    }

    /// The texts of the items in brackets, if a bracket comes next.
    pub(super) fn list(&mut self) -> Result<Vec<String>> {
        self.bracketed(|r| Ok(r.item(true).sql))
    }

    fn bracketed(&mut self, item: fn(&mut Self) -> Result<String>) -> Result<Vec<String>> {
        let mut items = Vec::new();
        while self.eat_token(if items.is_empty() {
            &Token::LParen
        } else {
            &Token::Comma
        }) {
            items.push(item(self)?);
        }
        if items.is_empty() || self.eat_token(&Token::RParen) {
            Ok(items)
        } else {
            Err(self.unexpected(")"))
        }
    }

    pub(super) fn rest(&mut self) -> Result<QueryText> {
        if *self.peek() == Token::EOF {
            return Err(self.unexpected("a query"));
        }
        let start = std::mem::replace(&mut self.at, self.end);
        let text = self.since(start);
        self.at = self.statement.tokens.len();
        Ok(text)
    }

    /// Passes over the rest.
    pub(super) fn ignored(&mut self, tag: &'static str) -> Command {
        self.at = self.statement.tokens.len();
        Command::Ignored(tag)
    }

    fn since(&self, start: usize) -> QueryText {
        let (text, bytes) = (
            self.statement.whole_text(),
            self.statement.bytes(start..self.at),
        );
        QueryText {
            offset: text[..bytes.start].chars().count().try_into().ok(),
            sql: text[bytes].to_owned(),
        }
    }
}
