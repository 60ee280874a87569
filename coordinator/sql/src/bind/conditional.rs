//! The forms that evaluate only some of their operands: `AND`, `OR`, `CASE` and `COALESCE`.
//!
//! An operand that a constant rules out is dropped, with any failure that it holds.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Case, Expr, lit};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, CaseWhen};
use geofed_logical::lazy::Coalesce;
use geofed_shared::types::{Datum, Type};
use geofed_shared::{Error, Result, SqlState};
use itertools::Itertools;

use super::fold::{fault, fold};
use super::typed::Typing;
use super::{Binder, Typed};

impl Binder<'_> {
    /// A chain of `AND`s or of `OR`s.
    pub(super) fn connective(
        &mut self,
        chain: &ast::Expr,
        connective: &BinaryOperator,
    ) -> Result<Typed> {
        let (mut pending, mut operands) = (vec![chain], Vec::new());
        while let Some(part) = pending.pop() {
            match part {
                ast::Expr::BinaryOp { left, op, right } if op == connective => {
                    pending.extend([&**right, &**left])
                }
                operand => operands.push(operand),
            }
        }
        let (values, name) = (self.exprs(operands)?, connective.to_string());
        let terms: Vec<Expr> = values
            .into_iter()
            .map(|value| {
                self.coerce(value, &Type::Bool, &name)
                    .map(|value| value.expr)
            })
            .try_collect()?;
        connect(terms, *connective == BinaryOperator::Or).map(Typed::boolean)
    }

    pub(super) fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[CaseWhen],
        otherwise: Option<&ast::Expr>,
    ) -> Result<Typed> {
        let operand = operand
            .map(|operand| self.expr(operand).and_then(|operand| self.known(operand)))
            .transpose()?;
        let mut tests = self.exprs(branches.iter().map(|branch| &branch.condition))?;
        let otherwise = otherwise.map_or_else(
            || Typed::constant(Datum::Null, Type::Unknown),
            |otherwise| self.expr(otherwise),
        )?;
        // PostgreSQL chooses the type with the ELSE first.
        let results = [
            vec![otherwise],
            self.exprs(branches.iter().map(|branch| &branch.result))?,
        ]
        .concat();
        let (results, typing) = self.unify(results, "CASE")?;
        let mut base = None;
        let tests: Vec<Expr> = match operand {
            Some(operand) if operand.expr.is_volatile() => {
                tests.insert(0, operand);
                let mut keys = self.comparable("=", &tests)?.ok_or_else(|| {
                    SqlState::DATATYPE_MISMATCH.error("the values of CASE cannot be compared")
                })?;
                base = Some(Box::new(keys.remove(0)));
                keys
            }
            Some(operand) => tests
                .into_iter()
                .map(|test| {
                    self.operator("=", operand.clone(), test)
                        .map(|test| test.expr)
                })
                .try_collect()?,
            None => tests
                .into_iter()
                .map(|test| self.coerce(test, &Type::Bool, "WHEN").map(|test| test.expr))
                .try_collect()?,
        };
        let mut results = results.into_iter().map(|result| result.expr);
        let (mut otherwise, mut kept) = (results.next(), Vec::new());
        for (test, result) in tests.into_iter().zip(results) {
            match test.as_literal().filter(|_| base.is_none()) {
                Some(ScalarValue::Boolean(Some(true))) => {
                    otherwise = Some(result);
                    break;
                }
                Some(_) => {}
                None => kept.push((Box::new(test), Box::new(result))),
            }
        }
        let expr = match otherwise {
            Some(only) if kept.is_empty() => only,
            otherwise => Expr::Case(Case::new(base, kept, otherwise.map(Box::new))),
        };
        self.conditional(expr, typing, "CASE")
    }

    pub(super) fn coalesce(&mut self, values: Vec<Typed>) -> Result<Typed> {
        if values.is_empty() {
            return Err(SqlState::SYNTAX_ERROR.error("COALESCE takes at least one value"));
        }
        let (values, typing) = self.unify(values, "COALESCE")?;
        let present = values
            .into_iter()
            .filter(|value| !value.is_null())
            .map(|value| value.expr);
        let mut kept = present
            .take_while_inclusive(|value| value.as_literal().is_none())
            .collect_vec();
        let expr = match kept.len() {
            0 => Typed::constant(Datum::Null, typing.of.clone())?.expr,
            1 => kept.remove(0),
            _ => Coalesce::expr(kept),
        };
        self.conditional(expr, typing, "COALESCE")
    }

    fn conditional(&mut self, expr: Expr, typing: Typing, name: &str) -> Result<Typed> {
        match self
            .levels
            .last()
            .is_some_and(|level| super::reads(&expr, level.sets.iter().map(|(column, _)| column)))
        {
            true => Err(Error::unsupported(format!(
                "set-returning functions are not allowed in {name}; move it into a LATERAL item of FROM"
            ))),
            false => Ok(Typed::new(expr, typing)),
        }
    }

    /// The two are compared as values of type `of`.
    pub(super) fn null_if(&mut self, value: Typed, other: Typed, of: Type) -> Result<Typed> {
        let own = value.typing.clone();
        let values = vec![self.convert(value, &of)?, self.convert(other, &of)?];
        let result = self.internal("null_if", values)?;
        // Between types of one family, PostgreSQL compares the first as it is.
        let is_float = own.of.is_float();
        let is_of_family = own.of.is_integer() && of.is_integer()
            || is_float
            || [&own.of, &of]
                .iter()
                .all(|of| of.category() == Type::Date.category())
            || *own.of.base() == of;
        Ok(match is_of_family {
            true => Typed::new(self.convert(result, &own.of)?.expr, own),
            false => result.with_client_type(own.client),
        })
    }
}

/// `AND`, or `OR` if true `decides`.
pub(super) fn connect(terms: impl IntoIterator<Item = Expr>, decides: bool) -> Result<Expr> {
    let terms = terms.into_iter().filter(|term| *term != lit(!decides));
    let mut terms = terms
        .take_while_inclusive(|term| *term != lit(decides))
        .collect_vec();
    if terms.last() == Some(&lit(decides)) {
        terms.retain(|term| *term == lit(decides) || fault(term).is_some());
    }
    // A long list must not make a deep tree.
    let joined = terms
        .into_iter()
        .map(Ok)
        .tree_reduce(|a: Result<Expr>, b| fold(if decides { a?.or(b?) } else { a?.and(b?) }));
    joined.unwrap_or(Ok(lit(!decides)))
}
