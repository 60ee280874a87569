//! Sums of thousands of terms. Each step is typed as its operator would be, from left to right.

use datafusion::logical_expr::Expr;
use datafusion::sql::sqlparser::ast;
use geofed_logical::left_fold::{LeftFold, OPERAND, SO_FAR};
use geofed_shared::Result;

use super::{Binder, Typed, unsupported};
use crate::plan::type_of;

impl Binder<'_> {
    /// The `terms` are as the dialect lists them, each under its sign.
    pub(super) fn long_sum(&mut self, first: &ast::Expr, terms: &[ast::Expr]) -> Result<Typed> {
        let mut sum = self.expr(first)?;
        let (mut steps, mut arguments) = (Vec::new(), vec![sum.expr.clone()]);
        for term in terms {
            let ast::Expr::UnaryOp { op, expr } = term else {
                return Err(unsupported(term));
            };
            let mut operand = self.expr(expr)?;
            arguments.push(operand.expr.clone());
            // A constant or a parameter stays, since it may take its type from the operator.
            if !matches!(operand.expr, Expr::Literal(..) | Expr::Placeholder(_)) {
                operand.expr = LeftFold::input(OPERAND, type_of(&operand.expr)?);
            }
            sum.expr = LeftFold::input(SO_FAR, type_of(&sum.expr)?);
            sum = self.operator(&op.to_string(), sum, operand)?;
            steps.push(sum.expr.clone());
        }
        sum.expr = LeftFold::expr(steps, arguments, type_of(&sum.expr)?);
        sum.folded()
    }
}
