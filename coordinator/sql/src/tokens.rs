//! What is settled on tokens, before the parser: infix relations, `?` parameters and depth.

use datafusion::sql::sqlparser::keywords::Keyword::{self, *};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Whitespace, Word};
use geofed_shared::interrupt::checkpoint;
use geofed_shared::{Error, Result};

use crate::dialect::NESTED_TERMS;

/// The quote of the name that stands for all fields of a record. No query can write it.
pub(crate) const ALL_FIELDS: char = '`';

/// Words that join operands or clauses, and so are neither end of an operand.
const CONNECTIVES: &[Keyword] = &[
    ALL, AND, AS, ASC, BETWEEN, BY, CROSS, DESC, DISTINCT, ELSE, EXCEPT, FETCH, FROM, FULL, GROUP,
    HAVING, ILIKE, IN, INNER, INTERSECT, IS, JOIN, LATERAL, LEFT, LIKE, LIMIT, NATURAL, NOT, NULLS,
    OFFSET, ON, OR, ORDER, RECURSIVE, RIGHT, SELECT, TABLE, THEN, UNION, USING, VALUES, WHEN,
    WHERE, WINDOW, WITH,
];

/// Makes an operator of each relation that stands between two operands, and numbers JDBC's parameters.
pub(crate) fn mark_operators(tokens: &mut [TokenWithSpan], is_relation: impl Fn(&str) -> bool) {
    let mut parameters = 0;
    for at in 0..tokens.len() {
        tokens[at].token = match &tokens[at].token {
            // Between two operands it is the operator of `jsonb`.
            Token::Question
                if !ends_operand(&tokens[..at]) || !starts_operand(&tokens[at + 1..]) =>
            {
                parameters += 1;
                Token::Placeholder(format!("${parameters}"))
            }
            // The tokenizer ends this operator of PostGIS one character early.
            Token::AtArrow
                if tokens
                    .get(at + 1)
                    .is_some_and(|next| next.token == Token::Gt) =>
            {
                tokens[at + 1].token = Token::Whitespace(Whitespace::Space);
                Token::CustomBinaryOperator("@>>".into())
            }
            // The parser takes `(record).*` only as a field's name.
            Token::Mul
                if matches!(
                    tokens[..at],
                    [
                        ..,
                        TokenWithSpan {
                            token: Token::RParen,
                            ..
                        },
                        TokenWithSpan {
                            token: Token::Period,
                            ..
                        }
                    ]
                ) =>
            {
                Token::make_word("*", Some(ALL_FIELDS))
            }
            // After a schema's name these are plain functions.
            Token::Word(word)
                if matches!(word.keyword, CEIL | FLOOR | SUBSTR | SUBSTRING)
                    && at > 0
                    && tokens[at - 1].token == Token::Period =>
            {
                Token::make_word(&word.value.to_lowercase(), Some('"'))
            }
            // The parser would take it for a part of `schema.f(x)`. The dialect knows it by its spelling.
            Token::Word(word) if word.keyword == COLLATE => Token::Word(Word {
                keyword: NoKeyword,
                ..word.clone()
            }),
            Token::Word(word) if word.quote_style.is_none() => {
                let name = word.value.to_lowercase();
                let (before, after) = (&tokens[..at], &tokens[at + 1..]);
                let infix = is_relation(&name) && ends_operand(before) && starts_operand(after);
                if !infix || word.keyword == INTERSECT && starts_query(after) {
                    continue;
                }
                Token::CustomBinaryOperator(name)
            }
            _ => continue,
        };
    }
}

/// Writes `SELECT * FROM t` for `TABLE t`, of which the parser takes only some forms.
pub(crate) fn expand_table_queries(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut expanded: Vec<TokenWithSpan> = Vec::with_capacity(tokens.len());
    for token in tokens {
        checkpoint();
        let is_word =
            |token: &Token, keyword| matches!(token, Token::Word(word) if word.keyword == keyword);
        let is_name = expanded
            .last()
            .is_some_and(|last| last.token == Token::Period || is_word(&last.token, AS));
        if is_word(&token.token, TABLE) && !is_name {
            let words = [
                Token::make_keyword("SELECT"),
                Token::Mul,
                Token::make_keyword("FROM"),
            ];
            expanded.extend(words.map(|word| TokenWithSpan::new(word, token.span)));
        } else {
            expanded.push(token);
        }
    }
    expanded
}

fn ends_operand(before: &[TokenWithSpan]) -> bool {
    let mut before = before.iter().rev().map(|token| &token.token);
    match before.next() {
        Some(Token::Word(_)) if before.next() == Some(&Token::Period) => true,
        Some(Token::Word(word)) => {
            !matches!(word.keyword, CASE | FIRST | NEXT | INTERVAL | ZONE)
                && !CONNECTIVES.contains(&word.keyword)
        }
        Some(
            Token::RParen | Token::RBracket | Token::SingleQuotedString(_) | Token::Placeholder(_),
        ) => true,
        _ => false,
    }
}

fn starts_operand(after: &[TokenWithSpan]) -> bool {
    match after.first().map(|token| &token.token) {
        Some(Token::Word(word)) => word.keyword != END && !CONNECTIVES.contains(&word.keyword),
        Some(Token::LParen) => starts_query(after) || !is_argument_list(after),
        Some(Token::SingleQuotedString(_) | Token::Placeholder(_) | Token::Question) => true,
        _ => false,
    }
}

pub(crate) fn starts_query(tokens: &[TokenWithSpan]) -> bool {
    let first = tokens.iter().find(|token| token.token != Token::LParen);
    matches!(first.map(|token| &token.token),
        Some(Token::Word(word)) if matches!(word.keyword, SELECT | VALUES | WITH | TABLE))
}

fn is_argument_list(tokens: &[TokenWithSpan]) -> bool {
    let mut depth = 0;
    for token in tokens {
        match token.token {
            Token::LParen | Token::LBracket => depth += 1,
            Token::RParen if depth == 1 => break,
            Token::RParen | Token::RBracket => depth -= 1,
            Token::Comma if depth == 1 => return true,
            _ => {}
        }
    }
    false
}

/// Refuses text whose syntax tree would be deeper than `limit`.
///
/// The parser bounds only parentheses. A chain such as `1 * 1 * …` is as deep as it is long, and
/// merely dropping such a tree can overflow the stack, so it is measured before it is built.
/// The dialect keeps sums and chains of `AND` and `OR` shallow, and their length has a wider bound.
pub(crate) fn check_depth(tokens: &[TokenWithSpan], limit: usize) -> Result<()> {
    /// What has come since the last bracket, from the loosest binding to the tightest.
    #[derive(Default)]
    struct Level {
        clauses: usize,
        connectives: usize,
        operators: Operators,
        deepest_child: usize,
        deepest: usize,
    }
    #[derive(Default)]
    struct Operators {
        others: usize,
        terms: usize,
        factors: usize,
    }
    const CHAINED_PER_LEVEL: usize = 100;
    let longest = limit.saturating_mul(CHAINED_PER_LEVEL);
    let (mut outer, mut connectives) = (Vec::new(), 0);
    let mut level = Level::default();
    for (at, token) in tokens.iter().enumerate() {
        let follows_operand = || match &tokens[..at] {
            [.., last] if matches!(last.token, Token::Number(..)) => true,
            before => ends_operand(before),
        };
        match &token.token {
            Token::LParen | Token::LBracket => outer.push(std::mem::take(&mut level)),
            Token::RParen | Token::RBracket => {
                let child = level.deepest + 1;
                level = outer.pop().unwrap_or_default();
                level.deepest_child = level.deepest_child.max(child);
                // Each pair in `integer[][]` nests the type once more.
                level.operators.factors += usize::from(token.token == Token::RBracket);
            }
            Token::Comma => (level.connectives, level.operators) = Default::default(),
            Token::Word(word) => match word.keyword {
                UNION | INTERSECT | EXCEPT | JOIN => level.clauses += 1,
                AND | OR => {
                    level.operators = Operators::default();
                    level.connectives += 1;
                    connectives += 1;
                }
                WHEN => level.operators = Operators::default(),
                NOT | IS | IN | LIKE | ILIKE | CASE | AT | NOTNULL => level.operators.others += 1,
                _ => {}
            },
            Token::Number(..) | Token::SingleQuotedString(_) | Token::Period => {}
            Token::Plus | Token::Minus if follows_operand() => {
                level.operators.terms += 1;
                level.operators.factors = 0;
            }
            Token::Plus
            | Token::Minus
            | Token::Mul
            | Token::Div
            | Token::Mod
            | Token::DoubleColon => level.operators.factors += 1,
            _ => level.operators.others += 1,
        }
        let Operators {
            others,
            terms,
            factors,
        } = level.operators;
        let chains = level
            .connectives
            .min(2 * (level.connectives + 1).ilog2() as usize);
        let operators = others + terms.min(NESTED_TERMS + 1) + factors;
        let depth = level.clauses + chains + operators + level.deepest_child;
        level.deepest = level.deepest.max(depth);
        if level.deepest + outer.len() > limit {
            return Err(Error::limit(format!(
                "the query nests or chains more than {limit} operators (limits.sql_depth)"
            )));
        } else if connectives.max(terms) > longest {
            return Err(Error::limit(format!(
                "the query has more than {longest} ANDs and ORs, or terms in one sum, which is {CHAINED_PER_LEVEL} times limits.sql_depth"
            )));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::script::tokenize;

    fn infixes(sql: &str) -> usize {
        let mut tokens = tokenize(sql).unwrap();
        mark_operators(&mut tokens, |name| ["meet", "intersect"].contains(&name));
        let marked = |token: &&TokenWithSpan| matches!(token.token, Token::CustomBinaryOperator(_));
        tokens.iter().filter(marked).count()
    }

    #[test]
    fn a_relation_is_infix_only_between_operands() {
        assert_eq!(
            infixes("WHERE a.geom MEET b.geom AND f(x) intersect (y)"),
            2
        );
        assert_eq!(
            infixes("SELECT meet(a, b), x meet, y meet FROM t meet JOIN u"),
            0
        );
        assert_eq!(infixes("SELECT DISTINCT ON (x) meet(a, b) FROM t"), 0);
        assert_eq!(
            infixes("SELECT a FROM t INTERSECT (SELECT b) INTERSECT ALL SELECT c"),
            0
        );
    }

    #[test]
    fn chains_count_as_depth_and_lists_do_not() {
        let depth = |sql: String| check_depth(&tokenize(&sql).unwrap(), 50);
        assert!(depth(format!("SELECT 1{}", " + 1".repeat(60))).is_err());
        assert!(depth(format!("SELECT {}", "(".repeat(60))).is_err());
        assert!(depth(format!("SELECT x IN (0{})", ", -1".repeat(600))).is_ok());
    }
}
