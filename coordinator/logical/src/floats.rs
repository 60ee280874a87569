//! Makes DataFusion's operators order floats as PostgreSQL does, where NaN is the greatest value and
//! the two zeros are equal. Like [`guard`](crate::lazy::guard), it comes after planning, so that the
//! planner still sees which distances and columns a query orders by.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use geofed_shared::function::Call;
use geofed_shared::types::Type;
use geofed_shared::types::time::Zone;

use crate::error::external;
use crate::function::LibraryFunction;

pub fn order_floats(plan: LogicalPlan) -> Result<LogicalPlan> {
    let ordered = plan.transform_up(|node| {
        let (LogicalPlan::Sort(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Window(_), [input]) =
            (&node, &node.inputs()[..])
        else {
            return Ok(Transformed::no(node));
        };
        let (schema, names, is_sort) = (
            input.schema().clone(),
            NamePreserver::new(&node),
            matches!(node, LogicalPlan::Sort(_)),
        );
        node.map_expressions(|mut expr| {
            if is_sort {
                return canonical(&mut expr, &schema).map(|()| Transformed::yes(expr));
            }
            let name = names.save(&expr);
            let expr = expr.transform_up(|mut part| {
                within_call(&mut part, &schema).map(|()| Transformed::yes(part))
            })?;
            Ok(expr.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(ordered?.data)
}

fn within_call(expr: &mut Expr, schema: &DFSchema) -> Result<()> {
    match expr {
        Expr::WindowFunction(call) => {
            let keys = call.params.order_by.iter_mut().map(|key| &mut key.expr);
            keys.chain(&mut call.params.partition_by)
                .try_for_each(|key| canonical(key, schema))
        }
        Expr::AggregateFunction(call) => {
            // DataFusion's own pass over NaN and infinity in a group.
            if let (name @ ("min" | "max"), [value]) = (call.func.name(), &call.params.args[..])
                && value.get_type(schema)?.is_floating()
            {
                call.params.order_by = vec![value.clone().sort(name == "min", false)];
                (call.func, call.params.distinct) = (first_value_udaf(), false);
            }
            let distinct = call.params.args.iter_mut().filter(|_| call.params.distinct);
            distinct
                .chain(call.params.order_by.iter_mut().map(|key| &mut key.expr))
                .try_for_each(|key| canonical(key, schema))
        }
        _ => Ok(()),
    }
}

/// Gives a float one zero and one NaN, so that its bits decide.
fn canonical(key: &mut Expr, schema: &DFSchema) -> Result<()> {
    let of = Type::of(&key.get_type(schema)?);
    if of.is_float() {
        *key = LibraryFunction::expr(
            Call::exact("canonical", &[of], Zone::utc()).map_err(external)?,
            vec![std::mem::take(key)],
        );
    }
    Ok(())
}
