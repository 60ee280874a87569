//! A literal with a fraction is a float to DataFusion, and exact to PostgreSQL. Beside a `numeric`
//! the difference shows, so there the literal is made exact.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit};
use datafusion::sql::sqlparser::ast;

/// The digits that a double is sure to keep.
const DOUBLE_DIGITS: usize = 15;

/// A longer literal as a cast of its text, which is the same double and keeps the digits.
pub(super) fn with_digits_kept(expr: &ast::Expr) -> Option<ast::Expr> {
    let ast::Expr::Value(ast::ValueWithSpan {
        value: ast::Value::Number(text, _),
        ..
    }) = expr
    else {
        return None;
    };
    let text = ast::Expr::value(ast::Value::SingleQuotedString(
        Some(text)
            .filter(|text| text.contains('.') && text.len() > DOUBLE_DIGITS + 1)?
            .clone(),
    ));
    Some(ast::Expr::Cast {
        kind: ast::CastKind::Cast,
        expr: Box::new(text),
        data_type: ast::DataType::DoublePrecision,
        format: None,
    })
}

pub(super) fn keep_literals_exact(plan: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        if !schema
            .fields()
            .iter()
            .any(|field| field.data_type().is_decimal())
        {
            return Ok(Transformed::no(node));
        }
        let names = NamePreserver::new(&node);
        let rewritten = node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr
                .transform_up(|expr| beside_numeric(expr, &schema))?
                .update_data(|expr| name.restore(expr)))
        });
        rewritten?.map_data(LogicalPlan::recompute_schema)
    });
    Ok(rewritten?.data)
}

fn beside_numeric(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_numeric = |operand: &Expr| {
        operand
            .get_type(schema)
            .is_ok_and(|data_type| data_type.is_decimal())
    };
    let applies = match &expr {
        Expr::BinaryExpr(binary) => is_numeric(&binary.left) || is_numeric(&binary.right),
        Expr::Between(between) => is_numeric(&between.expr),
        Expr::InList(list) => is_numeric(&list.expr),
        _ => false,
    };
    if !applies {
        return Ok(Transformed::no(expr));
    }
    expr.map_children(|operand| {
        Ok(exact(&operand).map_or(Transformed::no(operand), Transformed::yes))
    })
}

fn exact(literal: &Expr) -> Option<Expr> {
    let text = match literal {
        Expr::Negative(inner) => return Some(-exact(inner)?),
        Expr::Literal(ScalarValue::Float64(Some(value)), _) => value.to_string(),
        Expr::Cast(cast) if *cast.field.data_type() == DataType::Float64 => {
            cast.expr.as_literal()?.try_as_str()??.to_owned()
        }
        _ => return None,
    };
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let precision = u8::try_from(whole.len() + fraction.len())
        .ok()
        .filter(|digits| *digits <= DECIMAL128_MAX_PRECISION)?;
    Some(lit(ScalarValue::Decimal128(
        Some(format!("{whole}{fraction}").parse().ok()?),
        precision,
        fraction.len() as i8,
    )))
}
