//! Conversions that DataFusion would make otherwise than PostgreSQL.
//!
//! A literal with a fraction is a float to the one and exact to the other. Beside a `numeric` the
//! difference shows, so there the literal is made exact. A shape cast to text is its EWKB in hex.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::expr_fn::{encode, upper};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast, lit};
use datafusion::sql::sqlparser::ast;
use geofed_shared::geometry::Space;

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
        array: false,
        format: None,
    })
}

pub(super) fn coerce_as_postgresql(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut is_changed = false;
    let rewritten = plan.transform_up_with_subqueries(|node| {
        let schema = merge_schema(&node.inputs());
        let names = NamePreserver::new(&node);
        let rewritten = node.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr
                .transform_up(|expr| coerce(expr, &schema))?
                .update_data(|expr| name.restore(expr)))
        });
        let rewritten = rewritten?;
        is_changed |= rewritten.transformed;
        if is_changed {
            rewritten.map_data(LogicalPlan::recompute_schema)
        } else {
            Ok(rewritten)
        }
    });
    Ok(rewritten?.data)
}

fn coerce(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    let is_numeric = |operand: &Expr| {
        operand
            .get_type(schema)
            .is_ok_and(|data_type| data_type.is_decimal())
    };
    let is_shape = |operand: &Expr| {
        operand
            .get_type(schema)
            .is_ok_and(|data_type| Space::of(&data_type).is_some())
    };
    let is_beside = |literal: &Expr, other: &Expr| exact(literal).is_some() && is_numeric(other);
    let applies = match &expr {
        Expr::Cast(to_text) if to_text.field.data_type().is_string() && is_shape(&to_text.expr) => {
            let ewkb = cast((*to_text.expr).clone(), DataType::Binary);
            return Ok(Transformed::yes(upper(encode(ewkb, lit("hex")))));
        }
        Expr::BinaryExpr(binary) => {
            is_beside(&binary.left, &binary.right) || is_beside(&binary.right, &binary.left)
        }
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
