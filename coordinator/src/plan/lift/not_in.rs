//! `NOT IN`, and `IN` as a value, over a subquery with a spatial correlation.
//!
//! DataFusion makes null-aware joins of them, which a graph does not have. Plain joins say the same:
//!
//! ```text
//! x NOT IN (SELECT y … WHERE f)   =>  NOT EXISTS (… WHERE f AND (x = y) IS NOT FALSE)
//! x IN (SELECT y … WHERE f)       =>  CASE WHEN EXISTS (… WHERE f AND x = y) THEN true
//!                                          WHEN NOT EXISTS (… WHERE f AND (x = y) IS NULL) THEN false END
//! ```

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit, when};

use crate::plan::expressions::{any, columns_of, is_spatial_call, project_as};

pub(crate) fn spell_out_not_in(plan: LogicalPlan) -> Result<LogicalPlan> {
    let spelt = plan.transform_up(|node| {
        let LogicalPlan::Join(join) = &node else {
            return Ok(Transformed::no(node));
        };
        let is_spatial = join
            .filter
            .iter()
            .any(|filter| any(filter, is_spatial_call));
        let mut equalities: Vec<_> = join
            .on
            .iter()
            .map(|(left, right)| left.clone().eq(right.clone()))
            .collect();
        let correlation =
            equalities.split_off(join.null_aware_value_keys.max(1).min(equalities.len()));
        let Some(equal) = conjunction(equalities).filter(|_| join.null_aware && is_spatial) else {
            return Ok(Transformed::no(node));
        };
        let joined = |left: LogicalPlan, test: Expr| {
            let on = correlation
                .iter()
                .chain(&join.filter)
                .cloned()
                .chain([test]);
            LogicalPlanBuilder::from(left).join_on((*join.right).clone(), join.join_type, on)
        };
        let mark = || columns_of(&join.schema).pop().unwrap_or_default();
        let found = Column::new_unqualified("found#in");
        Ok(Transformed::yes(match join.join_type {
            JoinType::LeftAnti => joined((*join.left).clone(), equal.is_not_false())?.build()?,
            JoinType::LeftMark => {
                let own = columns_of(join.left.schema());
                let first = joined((*join.left).clone(), equal.clone())?
                    .project(own.iter().cloned().chain([mark().alias(&found.name)]))?;
                let value = when(Expr::Column(found), lit(true))
                    .when(!mark(), lit(false))
                    .end()?;
                project_as(
                    joined(first.build()?, equal.is_null())?.build()?,
                    own.into_iter().chain([value]),
                    &join.schema,
                )?
            }
            _ => return Ok(Transformed::no(node)),
        }))
    });
    Ok(spelt?.data)
}
