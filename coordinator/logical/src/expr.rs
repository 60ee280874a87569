//! Questions about DataFusion's expressions, and substitution in them.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Operator, Projection};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use geofed_shared::interrupt::checkpoint;

use crate::constant;
use crate::function::{LibraryFunction, RelationFunction};

pub fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

pub fn has_subquery(expr: &Expr) -> bool {
    any(expr, |e| {
        matches!(
            e,
            Expr::ScalarSubquery(_)
                | Expr::Exists(_)
                | Expr::InSubquery(_)
                | Expr::SetComparison(_)
        )
    })
}

/// Whether `test` holds for `expr` or anything within it.
pub fn any(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    checkpoint();
    expr.exists(|e| Ok(test(e))).unwrap_or(true)
}

pub fn is_spatial_call(expr: &Expr) -> bool {
    LibraryFunction::of(expr).is_some_and(|(call, _)| call.function.is_spatial())
        || RelationFunction::of(expr).is_some()
}

/// Whether some of its operands are evaluated only for some rows, and so may fail for the others.
pub fn guards(expr: &Expr) -> bool {
    expr.short_circuits()
}

/// The rows of `plan` that meet all `conditions`.
pub fn filtered(plan: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(condition) => Ok(LogicalPlan::Filter(Filter::try_new(
            condition,
            Arc::new(plan),
        )?)),
        None => Ok(plan),
    }
}

/// Projects `exprs` under the names of `schema`.
pub fn project_as(
    plan: LogicalPlan,
    exprs: impl IntoIterator<Item = Expr>,
    schema: &DFSchema,
) -> Result<LogicalPlan> {
    let named = exprs
        .into_iter()
        .zip(schema.columns())
        .map(|(expr, column)| match expr.try_as_col() {
            Some(same) if *same == column => expr,
            _ => expr.alias_qualified(column.relation, column.name),
        });
    Ok(LogicalPlan::Projection(Projection::try_new(
        named.collect(),
        Arc::new(plan),
    )?))
}

/// Puts `values` in place of the columns of `schema`, and drops aliases.
pub fn substitute(expr: &Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    let substituted = expr.clone().transform_up(|expr| {
        checkpoint();
        Ok(match expr {
            Expr::Alias(alias) => Transformed::yes(*alias.expr),
            Expr::Column(column) => match schema
                .maybe_index_of_column(&column)
                .and_then(|at| values.get(at))
            {
                Some(value) => Transformed::yes(value.clone()),
                None => Transformed::no(Expr::Column(column)),
            },
            other => Transformed::no(other),
        })
    });
    Ok(substituted?.data)
}

/// Makes an expression that has no subquery ready to evaluate on batches of `schema`.
pub fn compile(expr: &Expr, schema: &DFSchema) -> Result<Arc<dyn PhysicalExpr>> {
    create_physical_expr(
        expr,
        schema,
        &ExecutionProps::new(),
        &PhysicalPlanningContext::default(),
    )
}

/// How many nodes an expression has, without those of its subqueries.
pub fn size(expr: &Expr) -> usize {
    let mut nodes = 0;
    let _never_fails = expr.apply(|_| {
        nodes += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    nodes
}

/// Whether [`substitute`] would copy so much into `exprs` that `values` are better computed first. In a
/// chain of queries that each use a column twice, the copies double at each step.
pub fn copies_too_much(exprs: &[Expr], schema: &DFSchema, values: &[Expr]) -> bool {
    /// More lets larger expressions reach the sites, and takes longer to plan and to evaluate.
    const MOST_COPIED_NODES: usize = 2000;
    let (mut used, mut copied) = (HashSet::new(), 0);
    exprs.iter().any(|expr| {
        let is_too_much = expr.exists(|part| {
            if let Some(at) = part
                .try_as_col()
                .and_then(|column| schema.maybe_index_of_column(column))
                && !used.insert(at)
                && let Some(value) = values.get(at)
            {
                copied += size(value) - 1 - usize::from(matches!(value, Expr::Alias(_)));
            }
            Ok(copied > MOST_COPIED_NODES)
        });
        is_too_much.unwrap_or(true)
    })
}

/// Puts `with` in place of each occurrence of `part`.
pub fn replace(expr: &mut Expr, part: &Expr, with: &Expr) -> Result<()> {
    let replaced = std::mem::take(expr).transform_down(|expr| {
        Ok(if expr == *part {
            Transformed::yes(with.clone())
        } else {
            Transformed::no(expr)
        })
    });
    *expr = replaced?.data;
    Ok(())
}

/// Whether `expr` is certainly NULL when all the columns that `is_null` picks are.
pub fn is_strict(expr: &Expr, is_null: &dyn Fn(&Column) -> bool) -> bool {
    let strict = |operand: &Expr| is_strict(operand, is_null);
    match expr {
        Expr::Column(column) | Expr::OuterReferenceColumn(_, column) => is_null(column),
        Expr::BinaryExpr(binary) if matches!(binary.op, Operator::And | Operator::Or) => {
            strict(&binary.left) && strict(&binary.right)
        }
        Expr::Case(case) if case.expr.is_none() => {
            let mut branches = case.when_then_expr.iter();
            branches.all(|(test, result)| strict(test) || strict(result))
                && case.else_expr.as_deref().is_none_or(strict)
        }
        _ => {
            let mut at = 0..;
            let found = expr.apply_children(|operand| {
                let decides = at.next().is_some_and(|at| is_strict_in(expr, at)) && strict(operand);
                Ok(if decides {
                    TreeNodeRecursion::Stop
                } else {
                    TreeNodeRecursion::Continue
                })
            });
            found.is_ok_and(|flow| flow == TreeNodeRecursion::Stop)
        }
    }
}

/// Whether NULL in the operand at a position makes `expr` NULL.
pub fn is_strict_in(expr: &Expr, at: usize) -> bool {
    match expr {
        Expr::Alias(_) | Expr::Cast(_) | Expr::TryCast(_) | Expr::Not(_) | Expr::Negative(_) => {
            true
        }
        Expr::BinaryExpr(binary) => binary.op.returns_null_on_null(),
        Expr::InList(_) => at == 0,
        Expr::ScalarFunction(call) => LibraryFunction::of(expr)
            .map_or(call.func.is_strict(), |(own, _)| {
                own.function.is_strict_in(at)
            }),
        _ => false,
    }
}

/// The value of a numeric literal.
pub fn number(expr: &Expr) -> Option<f64> {
    let literal = expr
        .as_literal()
        .filter(|value| value.data_type().is_numeric())?;
    match literal.cast_to(&arrow::datatypes::DataType::Float64).ok()? {
        ScalarValue::Float64(value) => value,
        _ => None,
    }
}

/// The EWKB of a constant shape.
pub fn shape(expr: &Expr) -> Option<&[u8]> {
    match constant::value(expr)? {
        ScalarValue::LargeBinary(shape) | ScalarValue::BinaryView(shape) => shape.as_deref(),
        _ => None,
    }
}

/// The position of `item` in `list`, at whose end it is put if it is new.
pub fn intern<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter()
        .position(|known| *known == item)
        .unwrap_or_else(|| {
            list.push(item);
            list.len() - 1
        })
}
