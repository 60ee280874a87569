//! Computes constant expressions while they are bound, as PostgreSQL does when it plans.
//!
//! One that fails becomes a [`Raise`]. That fails the query, whatever its rows, unless a constant
//! condition rules it out: `CASE WHEN false THEN 1 / 0 END` is NULL.

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::Schema;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_expr::create_physical_expr;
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
    let takes_nulls = matches!(&expr, Expr::ScalarFunction(call) if !call.func.is_strict());
    if !takes_nulls && nulls.into_iter().any(|at| is_strict_in(&expr, at)) && fault(&expr).is_none()
    {
        return checked(ScalarValue::try_new_null(&type_of(&expr)?)).map(lit);
    }
    if operands
        .iter()
        .any(|operand| operand.as_literal().is_none())
    {
        return Ok(expr);
    }
    if let Some((call, arguments)) = LibraryFunction::of(&expr) {
        match call.volatility() {
            Volatility::Immutable => {}
            // PostgreSQL does not know of this NULL when it plans, so the operands beside it can still fail.
            Volatility::Stable if evaluate(&expr).is_ok_and(|value| value.is_null()) => {
                return Ok(LibraryFunction::deferred(call, arguments));
            }
            _ => return Ok(expr),
        }
    }
    Ok(match evaluate(&expr) {
        Ok(value) => lit(value),
        Err(error) => Raise::expr(error, type_of(&expr)?),
    })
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

    /// As a literal, if it has one value for the whole query. That may depend on the session.
    pub(super) fn as_constant(&self) -> Option<Self> {
        let varies = |part: &Expr| {
            matches!(part, Expr::OuterReferenceColumn(..) | Expr::Placeholder(_))
                || part.is_volatile_node()
        };
        let is_constant = !any(&self.expr, varies) && !has_subquery(&self.expr);
        let value = is_constant.then(|| evaluate(&self.expr).ok())??;
        Some(Self::scalar(value, self.of().clone()))
    }
}

fn evaluate(expr: &Expr) -> Result<ScalarValue> {
    let value = match (expr, LibraryFunction::of(expr)) {
        (Expr::Literal(value, _), _) => return Ok(value.clone()),
        (_, Some((call, arguments))) => {
            let arguments = arguments
                .iter()
                .map(|argument| checked(evaluate(argument)?.to_array()));
            let arguments: Vec<ArrayRef> = arguments.try_collect()?;
            geofed_shared::serving::compute_for(
                if call.function.is_spatial() {
                    usize::MAX
                } else {
                    0
                },
                || call.evaluate(&arguments, 1),
            )?
        }
        _ => {
            let one = RecordBatchOptions::new().with_row_count(Some(1));
            let row = RecordBatch::try_new_with_options(Schema::empty().into(), Vec::new(), &one)?;
            let physical = create_physical_expr(
                expr,
                &DFSchema::empty(),
                &ExecutionProps::new(),
                &PhysicalPlanningContext::default(),
            );
            checked(physical.and_then(|physical| physical.evaluate(&row)?.into_array(1)))?
        }
    };
    checked(ScalarValue::try_from_array(&value, 0))
}
