//! Reads a rule's row condition, which is written as SQL, into the protocol's expression. So it
//! means the same over every kind of database, and none of its text reaches one.

use std::iter::Peekable;
use std::vec::IntoIter;

use arrow::datatypes::DataType;
use geofed_shared::protocol::{Comparison, Expr, MAX_DEPTH, Value};
use geofed_shared::relation::{Predicate, ogc};
use geofed_shared::{Error, Result};

/// `current_user` stands for the analyst, and is NULL if there is none.
pub(super) fn parse(text: &str, analyst: Option<&str>) -> Result<Expr> {
    let mut parser = Parser {
        tokens: tokens(text)?.into_iter().peekable(),
        analyst,
        depth: 0,
    };
    let condition = parser.any()?;
    match parser.tokens.peek() {
        None => Ok(condition),
        Some(_) => Err(parser.expected("AND, OR or the end")),
    }
}

enum Token {
    /// A keyword or a name in lower case, or punctuation.
    Bare(String),
    Quoted(String),
    Literal(Value),
}

fn tokens(text: &str) -> Result<Vec<Token>> {
    let (mut rest, mut tokens) = (text.trim_start(), Vec::new());
    while let Some(first) = rest.chars().next() {
        let run = |belongs: fn(char) -> bool| {
            rest.char_indices()
                .skip(1)
                .find(|(_, c)| !belongs(*c))
                .map_or(rest.len(), |(at, _)| at)
        };
        let end = match first {
            '\'' | '"' => closing_quote(rest, first)? + 1,
            '0'..='9' | '-' | '.' => run(|c| c.is_ascii_digit() || c == '.'),
            '<' | '>' | '!' => run(|c| c == '=' || c == '>'),
            _ if first.is_alphabetic() || first == '_' => run(|c| c.is_alphanumeric() || c == '_'),
            _ => first.len_utf8(),
        };
        let (token, after) = rest.split_at(end);
        let unquoted = || token[1..end - 1].replace(&format!("{first}{first}"), &first.to_string());
        tokens.push(match first {
            '\'' => Token::Literal(Value::Text(unquoted())),
            '"' => Token::Quoted(unquoted()),
            '0'..='9' | '-' | '.' => {
                let number = token
                    .parse()
                    .map(Value::Int)
                    .or_else(|_| token.parse().map(Value::Float));
                Token::Literal(
                    number.map_err(|_| Error::invalid(format_args!("{token} is not a number")))?,
                )
            }
            _ => Token::Bare(token.to_lowercase()),
        });
        rest = after.trim_start();
    }
    Ok(tokens)
}

fn closing_quote(text: &str, quote: char) -> Result<usize> {
    let mut quotes = text
        .match_indices(quote)
        .map(|(at, _)| at)
        .skip(1)
        .peekable();
    while let Some(at) = quotes.next() {
        if quotes.next_if_eq(&(at + 1)).is_none() {
            return Ok(at);
        }
    }
    Err(Error::invalid(format_args!("a {quote} is never closed")))
}

struct Parser<'a> {
    tokens: Peekable<IntoIter<Token>>,
    analyst: Option<&'a str>,
    depth: usize,
}

impl Parser<'_> {
    fn accept(&mut self, word: &str) -> bool {
        self.tokens
            .next_if(|token| matches!(token, Token::Bare(found) if found == word))
            .is_some()
    }

    fn expect(&mut self, word: &str) -> Result<()> {
        if self.accept(word) {
            Ok(())
        } else {
            Err(self.expected(word))
        }
    }

    fn expected(&mut self, what: &str) -> Error {
        let found = match self.tokens.peek() {
            Some(Token::Bare(text) | Token::Quoted(text)) => text.clone(),
            Some(Token::Literal(value)) => value.to_string(),
            None => "the end".into(),
        };
        Error::invalid(format_args!("expected {what}, and found {found}"))
    }

    fn list(&mut self, separator: &str, item: fn(&mut Self) -> Result<Expr>) -> Result<Vec<Expr>> {
        let mut items = vec![item(self)?];
        while self.accept(separator) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn any(&mut self) -> Result<Expr> {
        let all = |parser: &mut Self| Ok(joined(parser.list("and", Self::negation)?, Expr::And));
        Ok(joined(self.list("or", all)?, Expr::Or))
    }

    fn negation(&mut self) -> Result<Expr> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(Error::invalid(format_args!(
                "it nests more than {MAX_DEPTH} deep"
            )));
        }
        let expr = if self.accept("not") {
            negated(self.negation()?, true)
        } else {
            self.test()?
        };
        self.depth -= 1;
        Ok(expr)
    }

    fn test(&mut self) -> Result<Expr> {
        use Comparison::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        let left = self.value()?;
        let compare =
            |comparison, right| Expr::Compare(comparison, Box::new(left.clone()), Box::new(right));
        for (symbol, comparison) in [
            ("=", Eq),
            ("<>", NotEq),
            ("!=", NotEq),
            ("<", Lt),
            ("<=", LtEq),
            (">", Gt),
            (">=", GtEq),
        ] {
            if self.accept(symbol) {
                return Ok(compare(comparison, self.value()?));
            }
        }
        let (is, not) = (self.accept("is"), self.accept("not"));
        let ignore_case = !is && self.accept("ilike");
        let test = if is {
            self.expect("null")?;
            Expr::IsNull(Box::new(left))
        } else if ignore_case || self.accept("like") {
            let Expr::Literal(Value::Text(pattern)) = self.value()? else {
                return Err(Error::invalid("LIKE takes a quoted pattern"));
            };
            Expr::Like {
                value: Box::new(left),
                pattern,
                ignore_case,
            }
        } else if self.accept("in") {
            self.expect("(")?;
            Expr::Or(
                self.arguments()?
                    .into_iter()
                    .map(|member| compare(Eq, member))
                    .collect(),
            )
        } else if self.accept("between") {
            let low = compare(GtEq, self.value()?);
            self.expect("and")?;
            Expr::And(vec![low, compare(LtEq, self.value()?)])
        } else if not {
            return Err(self.expected("IN, LIKE or BETWEEN"));
        } else {
            left
        };
        Ok(negated(test, not))
    }

    fn arguments(&mut self) -> Result<Vec<Expr>> {
        let arguments = self.list(",", Self::any)?;
        self.expect(")").map(|()| arguments)
    }

    fn value(&mut self) -> Result<Expr> {
        if self.accept("(") {
            let inner = self.any()?;
            return self.expect(")").map(|()| inner);
        }
        let is_value = |token: &Token| !matches!(token, Token::Bare(text) if !text.starts_with(|c: char| c.is_alphabetic() || c == '_'));
        Ok(match self.tokens.next_if(is_value) {
            None => return Err(self.expected("a value")),
            Some(Token::Literal(value)) => Expr::Literal(value),
            Some(Token::Quoted(name)) => Expr::column(0, name),
            Some(Token::Bare(name)) if self.accept("(") => call(name, self.arguments()?),
            Some(Token::Bare(name)) => match name.as_str() {
                "true" | "false" => Expr::Literal(Value::Boolean(name == "true")),
                "null" => Expr::Literal(Value::Null(DataType::Null)),
                "current_user" => Expr::Literal(
                    self.analyst
                        .map_or(Value::Null(DataType::Utf8), |name| Value::Text(name.into())),
                ),
                _ => Expr::column(0, name),
            },
        })
    }
}

fn call(name: String, arguments: Vec<Expr>) -> Expr {
    match (ogc(&name), &arguments[..]) {
        (Some(set), [a, b]) => Expr::Relate(
            Predicate::Matrices(set),
            Box::new(a.clone()),
            Box::new(b.clone()),
        ),
        _ => Expr::Function(name, arguments),
    }
}

fn joined(terms: Vec<Expr>, join: fn(Vec<Expr>) -> Expr) -> Expr {
    <[Expr; 1]>::try_from(terms).map_or_else(join, |[only]| only)
}

fn negated(expr: Expr, not: bool) -> Expr {
    if not { Expr::Not(Box::new(expr)) } else { expr }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sql_with_its_precedence() {
        for (text, expected) in [
            (
                "Status='it''s' or not \"A b\" >= -1.5 AND c is not null",
                "(status = 'it''s' OR NOT (A b >= -1.5) AND NOT (c IS NULL))",
            ),
            (
                "a not in (1, 2) and b between 3 and 4",
                "NOT ((a = 1 OR a = 2)) AND b >= 3 AND b <= 4",
            ),
            (
                "(owner = current_user or open) and name not ilike ''",
                "(owner = 'ann' OR open) AND NOT (name ILIKE '')",
            ),
            (
                "ST_Within(geom, ST_MakeEnvelope(0,0,1,1))",
                "st_within(geom, st_makeenvelope(0, 0, 1, 1))",
            ),
        ] {
            assert_eq!(parse(text, Some("ann")).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn refuses_what_it_does_not_understand() {
        let deep = "(".repeat(100_000);
        for text in [
            "",
            "a = 'x",
            "a = 1 b",
            "a + 1 > 2",
            "a = 1; drop table t",
            "a = 1 -- note",
            "a not 1",
            "a is 3",
            &deep,
        ] {
            assert!(parse(text, None).is_err(), "{text}");
        }
    }
}
