//! Computes constant expressions while they are bound, as PostgreSQL does when it plans.
//!
//! One that fails becomes a [`Raise`]. That fails the query, whatever its rows, unless a constant
//! condition rules it out: `CASE WHEN false THEN 1 / 0 END` is NULL.

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Expr, lit};
use geofed_logical::constant::{evaluate, value_or_failure};
use geofed_logical::expr::{any, has_subquery, is_strict_in};
use geofed_logical::function::LibraryFunction;
use geofed_logical::lazy::Raise;
use geofed_shared::function::Volatility;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::Typed;
use crate::plan::{checked, type_of};

/// Folds the top of an expression whose operands are folded.
pub(super) fn fold(expr: Expr) -> Result<Expr> {
    let mut operands = Vec::new();
    checked(expr.apply_children(|operand| {
        operands.push(operand);
        Ok(TreeNodeRecursion::Continue)
    }))?;
    let nulls = operands
        .iter()
        .positions(|operand| operand.as_literal().is_some_and(ScalarValue::is_null));
    let call = LibraryFunction::of(&expr).map(|(call, _)| call);
    // PostgreSQL computes all arguments of a function that returns a set, even beside a NULL.
    let takes_nulls = matches!(&expr, Expr::ScalarFunction(call) if !call.func.is_strict())
        || call.is_some_and(|call| call.function.signature.returns_set);
    if !takes_nulls && nulls.into_iter().any(|at| is_strict_in(&expr, at)) && fault(&expr).is_none()
    {
        return checked(ScalarValue::try_new_null(&type_of(&expr)?)).map(lit);
    }
    let is_constant = operands
        .iter()
        .all(|operand| operand.as_literal().is_some())
        && !expr.is_volatile_node()
        && call.is_none_or(|call| call.volatility() == Volatility::Immutable);
    if is_constant {
        checked(value_or_failure(&expr))
    } else {
        Ok(expr)
    }
}

/// The first constant within `expr` that could not be computed.
pub(super) fn fault(expr: &Expr) -> Option<Error> {
    let mut found = None;
    let _never_fails = expr.exists(|part| {
        found = Raise::of(part).cloned();
        Ok(found.is_some())
    });
    found
}

impl Typed {
    /// Keeps what is known of it, and adds what its value tells if that is constant.
    pub(super) fn folded(mut self) -> Result<Self> {
        self.expr = fold(self.expr)?;
        if let Some(value) = self.expr.as_literal().filter(|value| !value.is_null()) {
            let known = Self::scalar(value.clone(), self.of().clone()).typing;
            (self.typing.srid, self.typing.scale) = (known.srid, known.scale.or(self.typing.scale));
        }
        Ok(self)
    }

    /// Whether it has one value for the whole query. That may depend on the session.
    pub(super) fn is_fixed(&self) -> bool {
        let varies = |part: &Expr| {
            matches!(part, Expr::OuterReferenceColumn(..) | Expr::Placeholder(_))
                || part.is_volatile_node()
        };
        !any(&self.expr, varies) && !has_subquery(&self.expr)
    }

    /// As a literal, if it is fixed and can be computed.
    pub(super) fn as_constant(&self) -> Option<Self> {
        let value = self.is_fixed().then(|| evaluate(&self.expr).ok())??;
        Some(Self::scalar(value, self.of().clone()))
    }
}
