//! A UNION ALL of filtered tables is one input with a branch for each, so that filters and probes
//! reach them all.

use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, TableSource};

use super::builder::is_inlined;
use crate::graph::Branch;
use crate::settings::{Settings, Technique};
use geofed_logical::expr::substitute;
use geofed_logical::table::RemoteTable;

/// The branches of a scan, or of a union of scans under projections and site-evaluable filters.
pub(super) fn branches(plan: &LogicalPlan, settings: &Settings) -> Option<Vec<Branch>> {
    if let Some(table) = RemoteTable::scanned_by(plan) {
        let schema = DFSchema::try_from(table.schema()).ok()?;
        let columns = plan
            .schema()
            .fields()
            .iter()
            .map(|field| Expr::Column(Column::new_unqualified(field.name())));
        return Some(vec![Branch {
            table: table.clone(),
            schema,
            conditions: Vec::new(),
            columns: columns.collect(),
        }]);
    }
    let is_transparent = match plan {
        LogicalPlan::Union(_) | LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::Projection(projection) => {
            !projection.expr.iter().any(Expr::is_volatile) && is_inlined(plan)
        }
        LogicalPlan::Filter(_) => settings.allows(Technique::PushConditions) && is_inlined(plan),
        _ => false,
    };
    let inputs = is_transparent.then(|| plan.inputs())?;
    let mut all = inputs
        .iter()
        .map(|input| branches(input, settings))
        .collect::<Option<Vec<_>>>()?
        .concat();
    for branch in &mut all {
        let rewritten = |expr| substitute(expr, inputs[0].schema(), &branch.columns).ok();
        match plan {
            LogicalPlan::Projection(projection) => {
                branch.columns = projection
                    .expr
                    .iter()
                    .map(rewritten)
                    .collect::<Option<_>>()?
            }
            LogicalPlan::Filter(filter) => {
                let pushed = |conjunct| {
                    rewritten(conjunct).filter(|conjunct| branch.translate(conjunct).is_some())
                };
                let conjuncts = split_conjunction(&filter.predicate)
                    .into_iter()
                    .map(pushed)
                    .collect::<Option<Vec<_>>>()?;
                branch.conditions.extend(conjuncts);
            }
            _ => {}
        }
    }
    Some(all)
}
