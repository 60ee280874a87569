//! Expressions and predicates on the wire.

use super::call::{decode_call, encode_call};
use super::value::{decode_value, encode_value};
use super::{Decoder, Encoder, malformed, required, unknown};
use crate::protocol::v1::expression::{self, Kind, Operator};
use crate::protocol::v1::{self, predicate};
use crate::protocol::{Comparison, Expr, MAX_DEPTH};
use crate::relation::{Distance, MatrixSet, Predicate};
use crate::{Error, Result};

/// More patterns than there are matrices say nothing new, and each takes time to read.
const MOST_PATTERNS: usize = 16_384;

/// Checked when encoding too, so that the sender gets this message and not protobuf's.
fn deeper(depth: usize) -> Result<usize> {
    if depth >= MAX_DEPTH {
        return Err(Error::limit(format_args!(
            "an expression nests more than {MAX_DEPTH} deep"
        )));
    }
    Ok(depth + 1)
}

fn exactly<T, const N: usize>(operands: Vec<T>) -> Result<[Box<T>; N]> {
    let operands = <[T; N]>::try_from(operands);
    Ok(operands
        .map_err(|_| malformed("the number of an operator's operands"))?
        .map(Box::new))
}

impl Encoder {
    pub(super) fn expr(self, expr: &Expr) -> Result<v1::Expression> {
        self.nested_expr(expr, 0)
    }

    pub(super) fn exprs(self, exprs: &[Expr]) -> Result<Vec<v1::Expression>> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    fn nested_expr(self, expr: &Expr, depth: usize) -> Result<v1::Expression> {
        let depth = deeper(depth)?;
        let operator = |operator: Operator| Kind::Operator(operator.into());
        let kind = match expr {
            Expr::Column { input, name } => Kind::Column(expression::Column {
                input: *input,
                name: name.clone(),
            }),
            Expr::Literal(value) => Kind::Literal(encode_value(value)?),
            Expr::Oid(input) => Kind::Oid(*input),
            Expr::Compare(comparison, ..) => operator(match comparison {
                Comparison::Eq => Operator::Equal,
                Comparison::NotEq => Operator::NotEqual,
                Comparison::Lt => Operator::Less,
                Comparison::LtEq => Operator::LessOrEqual,
                Comparison::Gt => Operator::Greater,
                Comparison::GtEq => Operator::GreaterOrEqual,
            }),
            Expr::In(_, list) => Kind::InList(self.column(list)?),
            Expr::Like {
                pattern,
                ignore_case,
                ..
            } => Kind::Like(expression::Like {
                pattern: pattern.clone(),
                ignore_case: *ignore_case,
            }),
            Expr::IsNull(_) => operator(Operator::IsNull),
            Expr::And(_) => operator(Operator::And),
            Expr::Or(_) => operator(Operator::Or),
            Expr::Not(_) => operator(Operator::Not),
            Expr::Function(name, _) => Kind::Function(name.clone()),
            Expr::Call(call, _) => Kind::Call(encode_call(call)?),
            Expr::Case(_) => operator(Operator::Case),
            Expr::Coalesce(_) => operator(Operator::Coalesce),
            Expr::Exact(_) => operator(Operator::Exact),
            Expr::Relate(predicate, ..) => Kind::Relate(encode_predicate(predicate, depth)?),
            Expr::Bbox(_) => operator(Operator::Box),
            Expr::Size(_) => operator(Operator::Size),
            Expr::InnerBox(_) => operator(Operator::InnerBox),
        };
        let operands = expr
            .operands()
            .into_iter()
            .map(|operand| self.nested_expr(operand, depth));
        Ok(v1::Expression {
            operands: operands.collect::<Result<_>>()?,
            kind: Some(kind),
        })
    }
}

impl Decoder {
    pub(super) fn expr(&mut self, expr: v1::Expression) -> Result<Expr> {
        self.nested_expr(expr, 0)
    }

    pub(super) fn exprs(&mut self, exprs: Vec<v1::Expression>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.expr(expr)).collect()
    }

    fn nested_expr(&mut self, expr: v1::Expression, depth: usize) -> Result<Expr> {
        let depth = deeper(depth)?;
        let operands = expr
            .operands
            .into_iter()
            .map(|operand| self.nested_expr(operand, depth));
        let operands: Vec<_> = operands.collect::<Result<_>>()?;
        match required(expr.kind, "an expression")? {
            Kind::Column(expression::Column { input, name }) => {
                exactly(operands).map(|[]| Expr::Column { input, name })
            }
            Kind::Literal(literal) => {
                exactly(operands).and_then(|[]| decode_value(literal).map(Expr::Literal))
            }
            Kind::Oid(input) => exactly(operands).map(|[]| Expr::Oid(input)),
            Kind::Operator(operator) => apply(operator.try_into().unwrap_or_default(), operands),
            Kind::InList(list) => {
                exactly(operands).and_then(|[value]| Ok(Expr::In(value, self.column(list)?)))
            }
            Kind::Like(expression::Like {
                pattern,
                ignore_case,
            }) => exactly(operands).map(|[value]| Expr::Like {
                value,
                pattern,
                ignore_case,
            }),
            Kind::Function(name) => Ok(Expr::Function(name, operands)),
            Kind::Call(call) if call.arguments.len() != operands.len() => {
                Err(malformed("the number of a call's arguments"))
            }
            Kind::Call(call) => Ok(Expr::Call(decode_call(call)?.into(), operands)),
            Kind::Relate(predicate) => {
                let [a, b] = exactly(operands)?;
                Ok(Expr::Relate(decode_predicate(predicate, depth)?, a, b))
            }
        }
    }
}

fn apply(operator: Operator, operands: Vec<Expr>) -> Result<Expr> {
    let compare = |how, operands| exactly(operands).map(|[a, b]| Expr::Compare(how, a, b));
    let unary = |make: fn(_) -> Expr, operands| exactly(operands).map(|[only]| make(only));
    match operator {
        Operator::Unspecified => Err(unknown("an operator")),
        Operator::Equal => compare(Comparison::Eq, operands),
        Operator::NotEqual => compare(Comparison::NotEq, operands),
        Operator::Less => compare(Comparison::Lt, operands),
        Operator::LessOrEqual => compare(Comparison::LtEq, operands),
        Operator::Greater => compare(Comparison::Gt, operands),
        Operator::GreaterOrEqual => compare(Comparison::GtEq, operands),
        Operator::And => Ok(Expr::And(operands)),
        Operator::Or => Ok(Expr::Or(operands)),
        Operator::Not => unary(Expr::Not, operands),
        Operator::IsNull => unary(Expr::IsNull, operands),
        Operator::Box => unary(Expr::Bbox, operands),
        Operator::Size => unary(Expr::Size, operands),
        Operator::InnerBox => unary(Expr::InnerBox, operands),
        Operator::Exact => unary(Expr::Exact, operands),
        Operator::Coalesce if !operands.is_empty() => Ok(Expr::Coalesce(operands)),
        Operator::Case if operands.len() % 2 == 1 => Ok(Expr::Case(operands)),
        Operator::Coalesce | Operator::Case => {
            Err(malformed("the number of an operator's operands"))
        }
    }
}

pub(super) fn encode_predicate(test: &Predicate, depth: usize) -> Result<v1::Predicate> {
    use predicate::{Kind, Operator};
    let depth = deeper(depth)?;
    let operator = |operator: Operator| Kind::Operator(operator.into());
    let (kind, operands): (_, &[Predicate]) = match test {
        Predicate::Matrices(set) => (
            Kind::Matrices(predicate::Matrices {
                patterns: set.patterns(),
            }),
            &[],
        ),
        &Predicate::Within(Distance { limit, strict }) => (
            Kind::Within(predicate::Within {
                distance: limit,
                strict,
            }),
            &[],
        ),
        Predicate::BoxesIntersect => (operator(Operator::BoxesIntersect), &[]),
        Predicate::StoredBoxesIntersect => (operator(Operator::StoredBoxesIntersect), &[]),
        Predicate::And(terms) => (operator(Operator::And), terms),
        Predicate::Or(terms) => (operator(Operator::Or), terms),
        Predicate::Not(term) => (operator(Operator::Not), std::slice::from_ref(term)),
    };
    let operands = operands
        .iter()
        .map(|operand| encode_predicate(operand, depth));
    Ok(v1::Predicate {
        operands: operands.collect::<Result<_>>()?,
        kind: Some(kind),
    })
}

pub(super) fn decode_predicate(test: v1::Predicate, depth: usize) -> Result<Predicate> {
    use predicate::{Kind, Operator};
    let depth = deeper(depth)?;
    let operands = test
        .operands
        .into_iter()
        .map(|operand| decode_predicate(operand, depth));
    let operands: Vec<_> = operands.collect::<Result<_>>()?;
    let leaf = match required(test.kind, "a predicate")? {
        Kind::Matrices(matrices) if matrices.patterns.len() > MOST_PATTERNS => {
            return Err(Error::limit(format_args!(
                "a relation has over {MOST_PATTERNS} patterns"
            )));
        }
        Kind::Matrices(matrices) => {
            Predicate::Matrices(MatrixSet::from_patterns(&matrices.patterns)?)
        }
        Kind::Within(within) if within.distance.is_nan() => {
            return Err(Error::invalid("a distance is not a number"));
        }
        Kind::Within(predicate::Within { distance, strict }) => Predicate::Within(Distance {
            limit: distance,
            strict,
        }),
        Kind::Operator(operator) => match operator.try_into().unwrap_or_default() {
            Operator::Unspecified => return Err(unknown("a predicate")),
            Operator::BoxesIntersect => Predicate::BoxesIntersect,
            Operator::StoredBoxesIntersect => Predicate::StoredBoxesIntersect,
            Operator::And => return Ok(Predicate::And(operands)),
            Operator::Or => return Ok(Predicate::Or(operands)),
            Operator::Not => return exactly(operands).map(|[term]| Predicate::Not(term)),
        },
    };
    exactly(operands).map(|[]| leaf)
}
