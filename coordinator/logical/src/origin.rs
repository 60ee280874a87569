//! Traces values back to the stored columns that they are, which the coordinator vouches for to a site.
//!
//! A custodian's `tested_against` rests on this, so whatever is not known to pass a value through
//! unchanged has no origin.

use datafusion::common::DFSchema;
use datafusion::logical_expr::{Distinct, Expr, JoinType, LogicalPlan};
use geofed_shared::protocol::Origin;
use itertools::Itertools;

use crate::constant;
use crate::function::LibraryFunction;
use crate::table::RemoteTable;

/// The origin of each output column.
pub fn infer(plan: &LogicalPlan) -> Vec<Option<Origin>> {
    let of_exprs = |exprs: &[Expr], input: &LogicalPlan| {
        let origins = infer(input);
        exprs
            .iter()
            .map(|expr| of_expr(expr, input.schema(), &origins))
            .collect()
    };
    let width = plan.schema().fields().len();
    let mut origins = match plan {
        _ if let Some(table) = RemoteTable::scanned_by(plan) => {
            vec![Some(Origin::of_table(table.to_string())); width]
        }
        LogicalPlan::Projection(projection) => of_exprs(&projection.expr, &projection.input),
        LogicalPlan::Aggregate(aggregate) => of_exprs(&aggregate.group_expr, &aggregate.input),
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(Distinct::All(_)) => infer(plan.inputs()[0]),
        LogicalPlan::Join(join) => match join.join_type {
            JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => infer(&join.left),
            JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => infer(&join.right),
            _ => [infer(&join.left), infer(&join.right)].concat(),
        },
        LogicalPlan::Union(union) => {
            let branches = union.inputs.iter().map(|input| infer(input));
            let both = |a: Vec<_>, b| std::iter::zip(a, b).map(|(a, b)| either(a, b)).collect();
            branches.reduce(both).unwrap_or_default()
        }
        _ => Vec::new(),
    };
    origins.resize(width, None);
    origins
}

/// `origins` are those of the columns of `schema`.
pub fn of_expr(expr: &Expr, schema: &DFSchema, origins: &[Option<Origin>]) -> Option<Origin> {
    match expr {
        Expr::Column(column) => origins.get(schema.maybe_index_of_column(column)?)?.clone(),
        Expr::Alias(alias) => of_expr(&alias.expr, schema, origins),
        _ => {
            let (call, arguments) = LibraryFunction::of(expr)?;
            let (shape, rest) = arguments.split_first()?;
            let is_constant = rest
                .iter()
                .all(|argument| constant::value(argument).is_some());
            of_expr(shape, schema, origins)?.after(call, is_constant)
        }
    }
}

fn either(a: Option<Origin>, b: Option<Origin>) -> Option<Origin> {
    let (a, b) = a.zip(b)?;
    Some(Origin {
        tables: a
            .tables
            .iter()
            .chain(&*b.tables)
            .unique()
            .cloned()
            .collect(),
        is_transformed: a.is_transformed || b.is_transformed,
    })
}
