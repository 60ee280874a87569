//! How far the custodians' policies let a value go.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use geofed_shared::Error;
use geofed_shared::protocol::Travel;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use crate::table::RemoteTable;

/// The strictest policy among the columns that a value is made from.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Restriction {
    /// The value may not leave its site.
    pub stays_at_site: bool,
    /// The value may not go to another site.
    pub stays_at_coordinator: bool,
    /// The grids that its box is snapped to before it goes to another site.
    pub grids: Vec<f64>,
    /// Not even its box may go to another site.
    pub withholds_box: bool,
    /// Its site refuses all but certain tests of it.
    pub limits_tests: bool,
    tables: Vec<String>,
}

impl Restriction {
    pub fn add(&mut self, table: &RemoteTable, column: &str) {
        let Some(column) = table.column(column) else {
            return;
        };
        let travel = column.shape.as_ref().map(|_| &table.table().travel);
        let grid = match travel {
            Some(Travel::Coordinator { grid } | Travel::Nowhere { grid, .. }) => Some(*grid),
            _ => None,
        };
        if grid.is_some() || column.stays_at_coordinator {
            self.stays_at_site |= matches!(travel, Some(Travel::Nowhere { .. }));
            self.limits_tests |= grid.is_some() && table.table().defences.tested_against.is_some();
            self.stays_at_coordinator = true;
            self.withholds_box |= grid.is_none();
            self.grids
                .extend(grid.filter(|grid| !self.grids.contains(grid)));
            self.tables.push(table.to_string());
        }
    }

    /// Of any value that `plan` gives. All that the coordinator computes is at the coordinator.
    pub fn of_plan(plan: &LogicalPlan) -> Self {
        let mut restriction = Self::default();
        let _ = plan.apply_with_subqueries(|node| {
            if let Some(table) = RemoteTable::scanned_by(node) {
                node.schema()
                    .fields()
                    .iter()
                    .for_each(|field| restriction.add(table, field.name()));
            }
            Ok(TreeNodeRecursion::Continue)
        });
        Self {
            stays_at_site: false,
            limits_tests: false,
            ..restriction
        }
    }

    pub fn applies(&self) -> bool {
        self.stays_at_coordinator
    }

    /// The policy in words, for an error.
    fn explain(&self) -> Option<String> {
        let limit = if self.stays_at_site {
            "may not leave its site"
        } else {
            "may not go to another site"
        };
        self.applies().then(|| {
            format!(
                "the data of {} {limit}",
                self.tables.iter().unique().join(" and ")
            )
        })
    }
}

/// The error for a join that no plan can make, which names the policies on its operands.
pub fn conflict<'a>(restrictions: impl Iterator<Item = &'a Restriction>) -> Error {
    let policies = restrictions
        .filter_map(Restriction::explain)
        .unique()
        .join(", and ");
    Error::denied(format!(
        "no plan keeps within the sites' policies: {policies}"
    ))
}
