//! Scalar subqueries that stand alone. They run first, and their values take their place.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery, TableScan, lit};
use futures::TryStreamExt;

use geofed_logical::constant::LargeConstant;
use geofed_logical::error::{external, recover, several_rows};
use geofed_logical::expr::any;
use geofed_logical::lazy::Raise;
use geofed_logical::table::RemoteTable;
use geofed_shared::SqlState;

/// The scalar subqueries that need no step of a recursion, and no other subquery.
pub(super) fn ready(plan: &LogicalPlan) -> Result<Vec<Subquery>> {
    let is_subquery = |expr: &Expr| matches!(expr, Expr::ScalarSubquery(_));
    let is_ready = |query: &Subquery| {
        let (mut waits, mut recursions) = (false, Vec::new());
        query.subquery.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::RecursiveQuery(recursive) => recursions.push(recursive.name.clone()),
                LogicalPlan::TableScan(scan)
                    if RemoteTable::scanned_by(node).is_none() && is_work_table(scan) =>
                {
                    waits |= !recursions
                        .iter()
                        .any(|name| name == scan.table_name.table());
                }
                _ => {}
            }
            waits |= node.expressions().iter().any(|expr| any(expr, is_subquery));
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok::<_, DataFusionError>(!waits)
    };
    let mut ready = Vec::new();
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                if let Expr::ScalarSubquery(query) = expr
                    && !ready.contains(query)
                    && is_ready(query)?
                {
                    ready.push(query.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    Ok(ready)
}

fn is_work_table(scan: &TableScan) -> bool {
    let provider = source_as_provider(&scan.source);
    provider.is_ok_and(|provider| provider.is::<CteWorkTable>())
}

/// A subquery that fails on its data does so only if its value is needed, as in PostgreSQL.
pub(super) async fn value(batches: SendableRecordBatchStream) -> Result<Expr> {
    let data_type = batches.schema().field(0).data_type().clone();
    match only_value(batches).await.map_err(|error| recover(&error)) {
        Ok(value) => Ok(LargeConstant::wrap(lit(value))),
        Err(error)
            if error.state.is_some_and(|state| {
                state.is_about_data() || state == SqlState::CARDINALITY_VIOLATION
            }) =>
        {
            Ok(Raise::expr(error, data_type))
        }
        Err(error) => Err(external(error)),
    }
}

async fn only_value(mut batches: SendableRecordBatchStream) -> Result<ScalarValue> {
    let mut value = None;
    while let Some(batch) = batches.try_next().await? {
        if batch.num_rows() + usize::from(value.is_some()) > 1 {
            return Err(external(several_rows()));
        } else if batch.num_rows() == 1 {
            value = Some(ScalarValue::try_from_array(batch.column(0), 0)?);
        }
    }
    value.map_or_else(
        || ScalarValue::try_new_null(batches.schema().field(0).data_type()),
        Ok,
    )
}

/// Puts `values` in place of the subqueries that were `ready`.
pub(super) fn bind(plan: LogicalPlan, ready: &[Subquery], values: &[Expr]) -> Result<LogicalPlan> {
    let bound = plan.transform_up_with_subqueries(|node| {
        let names = NamePreserver::new(&node);
        node.map_expressions(|expr| {
            let name = names.save(&expr);
            let bound = expr.transform_up(|expr| {
                let position = ready.iter().position(
                    |query| matches!(&expr, Expr::ScalarSubquery(found) if found == query),
                );
                Ok(position.map_or(Transformed::no(expr), |at| {
                    Transformed::yes(values[at].clone())
                }))
            });
            Ok(bound?.update_data(|expr| name.restore(expr)))
        })
    });
    Ok(bound?.data)
}
