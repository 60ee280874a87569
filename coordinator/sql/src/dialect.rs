//! sqlparser's PostgreSQL dialect, corrected where it would group operands otherwise than PostgreSQL.

use std::any::TypeId;

use datafusion::sql::sqlparser::ast::{BinaryOperator, CastKind, Expr, UnaryOperator};
use datafusion::sql::sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::Token;
use geofed_shared::interrupt::checkpoint;
use geofed_shared::types::Type;
use itertools::Itertools;

#[derive(Debug)]
pub(crate) struct Postgres;

/// A sum nests this deeply, which is as deep as a site takes it. Its further terms form one list.
pub(crate) const NESTED_TERMS: usize = geofed_shared::protocol::MAX_DEPTH;

/// The operator between the first terms and that list. No query in this dialect can write it.
pub(crate) const LONG_SUM: BinaryOperator = BinaryOperator::MyIntegerDivide;

type Parsed = Result<Expr, ParserError>;

macro_rules! as_in_sqlparser {
    ($($method:ident($($name:ident: $of:ty),*))*) => {$(
        fn $method(&self, $($name: $of),*) -> bool {
            PostgreSqlDialect {}.$method($($name),*)
        }
    )*};
}

impl Dialect for Postgres {
    fn dialect(&self) -> TypeId {
        TypeId::of::<PostgreSqlDialect>()
    }

    // `supports_named_fn_args_with_expr_name` is left out. It parses each argument twice, and so nested
    // calls in exponential time.
    as_in_sqlparser! {
        is_identifier_start(c: char) is_identifier_part(c: char) is_reserved_for_identifier(word: Keyword)
        supports_filter_during_aggregation() supports_group_by_expr() allow_extract_custom() allow_extract_single_quotes()
        supports_bitwise_shift_operators() supports_empty_projections()
        supports_numeric_literal_underscores() supports_array_typedef_with_brackets() supports_geometric_types()
        supports_notnull_operator() supports_interval_options() supports_select_wildcard_with_alias() supports_comma_separated_trim()
    }

    fn supports_window_clause_named_window_reference(&self) -> bool {
        true
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        PostgreSqlDialect {}.prec_value(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        use Token::*;
        let precedence = match &parser.peek_token_ref().token {
            Tilde
            | TildeAsterisk
            | ExclamationMarkTilde
            | ExclamationMarkTildeAsterisk
            | DoubleTilde
            | DoubleTildeAsterisk
            | ExclamationMarkDoubleTilde
            | ExclamationMarkDoubleTildeAsterisk => Precedence::PgOther,
            Word(word)
                if word.keyword == Keyword::OPERATOR
                    && parser.peek_nth_token_ref(1).token == LParen =>
            {
                Precedence::PgOther
            }
            token if is_word(token, "isnull") => Precedence::Is,
            token if is_word(token, "collate") => {
                return Some(Ok(self.prec_value(Precedence::AtTz) + 1));
            }
            _ => return PostgreSqlDialect {}.get_next_precedence(parser),
        };
        Some(Ok(self.prec_value(precedence)))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Parsed> {
        checkpoint();
        let (op, precedence) = match &parser.peek_token_ref().token {
            Token::Minus => (UnaryOperator::Minus, Precedence::AtTz),
            Token::Plus => (UnaryOperator::Plus, Precedence::AtTz),
            Token::Tilde => (UnaryOperator::BitwiseNot, Precedence::PgOther),
            Token::AtSign => (UnaryOperator::PGAbs, Precedence::PgOther),
            Token::PGSquareRoot => (UnaryOperator::PGSquareRoot, Precedence::PgOther),
            Token::PGCubeRoot => (UnaryOperator::PGCubeRoot, Precedence::PgOther),
            Token::Word(word)
                if matches!(
                    parser.peek_nth_token_ref(1).token,
                    Token::SingleQuotedString(_)
                ) =>
            {
                return word
                    .value
                    .parse()
                    .is_ok_and(|of: Type| of != Type::Interval)
                    .then(|| typed_string(parser));
            }
            _ => return None,
        };
        parser.advance_token();
        Some(
            parser
                .parse_subexpr(self.prec_value(precedence))
                .map(|operand| Expr::UnaryOp {
                    op,
                    expr: operand.into(),
                }),
        )
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, precedence: u8) -> Option<Parsed> {
        use Keyword::*;
        if sign(parser).is_some() && is_deep_sum(left) {
            return Some(long_sum(parser, left, precedence));
        }
        let left = || Box::new(left.clone());
        if is_word(&parser.peek_token_ref().token, "isnull") {
            parser.advance_token();
            return Some(Ok(Expr::IsNull(left())));
        } else if is_word(&parser.peek_token_ref().token, "collate") {
            parser.advance_token();
            return Some(
                parser
                    .parse_object_name(false)
                    .map(|collation| Expr::Collate {
                        expr: left(),
                        collation,
                    }),
            );
        } else if parser.parse_keywords(&[IS, DISTINCT, FROM]) {
            return Some(
                parser
                    .parse_subexpr(precedence)
                    .map(|right| Expr::IsDistinctFrom(left(), right.into())),
            );
        } else if parser.parse_keywords(&[IS, NOT, DISTINCT, FROM]) {
            return Some(
                parser
                    .parse_subexpr(precedence)
                    .map(|right| Expr::IsNotDistinctFrom(left(), right.into())),
            );
        }
        for (word, op) in [(AND, BinaryOperator::And), (OR, BinaryOperator::Or)] {
            if parser.peek_keyword(word) {
                return Some(chain(parser, *left(), word, &op, precedence));
            }
        }
        for (words, negated) in [
            (&[BETWEEN, SYMMETRIC][..], false),
            (&[NOT, BETWEEN, SYMMETRIC], true),
        ] {
            if parser.parse_keywords(words) {
                return Some(parser.parse_between(*left(), negated).map(symmetric));
            }
        }
        let (operator, is_all) = quantified_operator(parser)?;
        let (left, compare_op) = (left(), BinaryOperator::Custom(operator));
        Some(parser.parse_prefix().map(|right| match is_all {
            true => Expr::AllOp {
                left,
                compare_op,
                right: right.into(),
            },
            false => Expr::AnyOp {
                left,
                compare_op,
                right: right.into(),
                is_some: false,
            },
        }))
    }
}

fn is_word(token: &Token, spelling: &str) -> bool {
    matches!(token, Token::Word(word) if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(spelling))
}

/// The rest of a chain of `AND`s or of `OR`s, as a balanced tree. The parser's own is as deep as it is long.
fn chain(
    parser: &mut Parser,
    first: Expr,
    word: Keyword,
    op: &BinaryOperator,
    precedence: u8,
) -> Parsed {
    let mut operands = vec![first];
    while parser.parse_keyword(word) {
        operands.push(parser.parse_subexpr(precedence)?);
    }
    let joined = operands
        .into_iter()
        .tree_reduce(|left, right| Expr::BinaryOp {
            left: left.into(),
            op: op.clone(),
            right: right.into(),
        });
    joined.ok_or_else(|| ParserError::ParserError("a chain has no operand".into()))
}

fn sign(parser: &Parser) -> Option<UnaryOperator> {
    match parser.peek_token_ref().token {
        Token::Plus => Some(UnaryOperator::Plus),
        Token::Minus => Some(UnaryOperator::Minus),
        _ => None,
    }
}

fn is_deep_sum(expr: &Expr) -> bool {
    use BinaryOperator::{Minus, Plus};
    let mut sums = std::iter::successors(Some(expr), |sum| match sum {
        Expr::BinaryOp {
            left,
            op: Plus | Minus,
            ..
        } => Some(left),
        _ => None,
    });
    sums.nth(NESTED_TERMS).is_some()
}

/// The rest of a sum, as a list of terms under their signs.
fn long_sum(parser: &mut Parser, first: &Expr, precedence: u8) -> Parsed {
    let mut terms = Vec::new();
    while let Some(op) = sign(parser) {
        parser.advance_token();
        let expr = parser.parse_subexpr(precedence)?.into();
        terms.push(Expr::UnaryOp { op, expr });
    }
    Ok(Expr::BinaryOp {
        left: first.clone().into(),
        op: LONG_SUM,
        right: Expr::Tuple(terms).into(),
    })
}

/// As in `geometry 'POINT(1 2)'`.
fn typed_string(parser: &mut Parser) -> Parsed {
    let (data_type, value) = (parser.parse_data_type()?, parser.parse_value()?);
    Ok(Expr::Cast {
        kind: CastKind::Cast,
        expr: Expr::Value(value).into(),
        data_type,
        array: false,
        format: None,
    })
}

/// `BETWEEN` with its bounds in either order.
fn symmetric(between: Expr) -> Expr {
    let mut swapped = between.clone();
    let mut op = BinaryOperator::Or;
    if let Expr::Between {
        low, high, negated, ..
    } = &mut swapped
    {
        std::mem::swap(low, high);
        op = if *negated { BinaryOperator::And } else { op };
    }
    Expr::Nested(
        Expr::BinaryOp {
            left: between.into(),
            op,
            right: swapped.into(),
        }
        .into(),
    )
}

/// Takes an operator and the `ANY` or `ALL` after it, and says whether that is `ALL`.
fn quantified_operator(parser: &mut Parser) -> Option<(String, bool)> {
    let token = |at: usize| &parser.peek_nth_token_ref(at).token;
    let at = usize::from(is_word(token(0), "not"));
    let is_all = is_word(token(at + 1), "all");
    if !(is_all || is_word(token(at + 1), "any") || is_word(token(at + 1), "some"))
        || *token(at + 2) != Token::LParen
    {
        return None;
    }
    let operator = match token(at) {
        like if is_word(like, "like") => format!("{}~~", "!".repeat(at)),
        ilike if is_word(ilike, "ilike") => format!("{}~~*", "!".repeat(at)),
        Token::Word(_) => return None,
        symbol => symbol.to_string(),
    };
    (0..at + 2).for_each(|_| parser.advance_token());
    Some((operator, is_all))
}
