//! Replaces each region of remote tables, joins, filters and projections with one query graph.
//!
//! ```text
//! Aggregate: c.name; count(*)              Aggregate: name; sum(count)
//!   Join: st_contains(c.geom, p.geom)        Federated
//!     Filter: c.state = 'CO'          =>       inputs c, p; c.state = 'CO' at its site;
//!       Scan: census.counties                  an edge between c.geom and p.geom;
//!     Scan: gazetteer.places                   wanted: c.name, and a partial count
//! ```
//!
//! Whatever a graph cannot hold becomes a local input: DataFusion computes it first, and the graph
//! joins its rows like any table's.

mod aggregate;
mod builder;
mod classify;
mod dependent;
mod hoist;
mod phases;
mod simplify;
mod union;
mod volatile;

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Extension, FetchType, LogicalPlan, SkipType, SortExpr,
};
use itertools::Itertools;

use self::builder::{GraphBuilder, is_region};
pub(crate) use self::hoist::hoist_spatial_calls;
pub(crate) use self::simplify::SimplifyExpressions;
pub(crate) use self::volatile::push_down_filter;
use self::volatile::{set_apart, varies};
use super::reason::Reasoner;
use super::region::Region;
use crate::graph::{Graph, Inputs};
use crate::graph::{PartialAggregate, RegionOutput};
use crate::settings::{Settings, Technique};
use crate::slice;
use geofed_logical::expr::{columns_of, substitute};

pub(crate) fn extract(plan: LogicalPlan, settings: &Settings) -> Result<LogicalPlan> {
    let whole = |plan: &LogicalPlan, limit| {
        let output = RegionOutput {
            columns: columns_of(plan.schema()),
            partials: None,
            limit,
        };
        region(plan, output, Arc::clone(plan.schema()), settings)
    };
    let plan = plan
        .map_subqueries(|subquery| extract(subquery, settings).map(Transformed::yes))?
        .data;
    let plan = set_apart(&plan, varies)?.unwrap_or(plan);
    if is_region(&plan, settings) {
        return whole(&plan, None);
    }
    if let [input] = plan.inputs()[..]
        && is_region(input, settings)
    {
        if let LogicalPlan::Aggregate(aggregate) = &plan
            && settings.allows(Technique::PushAggregates)
            && let Some(lifted) = aggregate::in_two_stages(aggregate, settings)?
        {
            return Ok(lifted);
        }
        let lifted = whole(input, limit_of(&plan)?)?;
        return Ok(plan
            .map_children(|_| Ok(Transformed::yes(lifted.clone())))?
            .data);
    }
    Ok(plan
        .map_children(|child| extract(child, settings).map(Transformed::yes))?
        .data)
}

/// How many rows of its input a node reads at most, and in which order they are the first.
fn limit_of(plan: &LogicalPlan) -> Result<Option<(u64, Vec<SortExpr>)>> {
    Ok(match plan {
        LogicalPlan::Sort(sort) => sort.fetch.map(|rows| (rows as u64, sort.expr.clone())),
        LogicalPlan::Limit(limit) => match (limit.get_skip_type()?, limit.get_fetch_type()?) {
            (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) => {
                Some((skip.saturating_add(fetch) as u64, Vec::new()))
            }
            _ => None,
        },
        _ => None,
    })
}

/// The region that gives `output`, which is written in the columns of `plan`.
fn region(
    plan: &LogicalPlan,
    mut output: RegionOutput,
    schema: DFSchemaRef,
    settings: &Settings,
) -> Result<LogicalPlan> {
    let mut builder = GraphBuilder {
        inputs: Inputs::new(),
        children: Vec::new(),
        settings,
    };
    let part = builder.add(plan, None, Inputs::MOST)?;
    for expr in output.exprs_mut() {
        *expr = substitute(expr, plan.schema(), &part.columns)?;
    }
    let GraphBuilder {
        mut inputs,
        children,
        ..
    } = builder;
    let phases = phases::build(part.drafts, &mut inputs, &mut output, settings)?;
    let reasoner = Reasoner {
        inputs: &inputs,
        settings,
    };
    for expr in output.exprs_mut() {
        *expr = reasoner.simplify_value(std::mem::take(expr))?;
    }
    let graph = Graph {
        inputs,
        phases,
        output,
    };
    let region = Region {
        slices: slice::choose(&graph, settings),
        graph: Arc::new(graph),
        children: children
            .into_iter()
            .map(|child| extract(child, settings))
            .try_collect()?,
        schema,
    };
    Ok(LogicalPlan::Extension(Extension {
        node: Arc::new(region),
    }))
}

/// The region that gives the keys of groups, and partial aggregates beside them.
fn grouped_region(
    plan: &LogicalPlan,
    columns: Vec<Expr>,
    partials: Vec<PartialAggregate>,
    settings: &Settings,
) -> Result<LogicalPlan> {
    let keys: Vec<_> = columns
        .iter()
        .map(|key| key.get_type(plan.schema()))
        .try_collect()?;
    let keys = keys
        .into_iter()
        .enumerate()
        .map(|(at, data_type)| Field::new(format!("key#{at}"), data_type, true));
    let values = partials
        .iter()
        .enumerate()
        .map(|(at, partial)| Field::new(format!("partial#{at}"), partial.data_type.clone(), true));
    let schema = DFSchema::try_from(Schema::new(keys.chain(values).collect_vec()))?;
    region(
        plan,
        RegionOutput {
            columns,
            partials: Some(partials),
            limit: None,
        },
        Arc::new(schema),
        settings,
    )
}
