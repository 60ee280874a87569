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
mod keys;
mod nearest;
mod phases;
mod ranking;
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
use self::ranking::Ranking;
pub(crate) use self::simplify::SimplifyExpressions;
pub(crate) use self::volatile::push_down_filter;
use self::volatile::{set_apart, varies};
use super::reason::Reasoner;
use super::region::Region;
use crate::graph::{Graph, Inputs, Limit, PartialAggregate, RegionOutput};
use crate::settings::{Settings, Technique};
use crate::slice;
use geofed_logical::expr::{columns_of, substitute};

/// The rewrites that depend on what the regions will be, and so come after DataFusion's.
pub(crate) fn prepare(plan: LogicalPlan, settings: &Settings) -> Result<LogicalPlan> {
    let mut passed = 0;
    let prepared = plan.transform_up(|node| {
        let rewritten = match &node {
            LogicalPlan::Join(join) => keys::into_groups(join, &mut passed, settings),
            LogicalPlan::Projection(projection) => nearest::without_ranking(projection, settings)?,
            _ => None,
        };
        Ok(rewritten.map_or(Transformed::no(node), Transformed::yes))
    });
    Ok(prepared?.data)
}

/// `gives_result` says that no aggregation, window or join lies above the plan.
pub(crate) fn extract(
    plan: LogicalPlan,
    gives_result: bool,
    settings: &Settings,
) -> Result<LogicalPlan> {
    let whole = |plan: &LogicalPlan, limit| {
        let output = RegionOutput::rows(columns_of(plan.schema()), limit);
        region(plan, output, Arc::clone(plan.schema()), settings)
    };
    let over = |plan: LogicalPlan, input: LogicalPlan| {
        let replaced = plan.map_children(|_| Ok(Transformed::yes(input.clone())));
        replaced.map(|replaced| replaced.data)
    };
    let plan = plan
        .map_subqueries(|subquery| extract(subquery, false, settings).map(Transformed::yes))?
        .data;
    let plan = set_apart(&plan, varies)?.unwrap_or(plan);
    if is_region(&plan, settings) {
        return whole(&plan, None);
    }
    if let Some(ranking) = Ranking::of(&plan).filter(|own| is_region(own.input, settings)) {
        let lifted = whole(ranking.input, Some(ranking.limit))?;
        return Ranking::over(plan, &lifted);
    }
    if let [input] = plan.inputs()[..]
        && is_region(input, settings)
    {
        if let LogicalPlan::Aggregate(aggregate) = &plan
            && settings.allows(Technique::PushAggregates)
            && let Some(lifted) = aggregate::in_two_stages(aggregate, gives_result, settings)?
        {
            return Ok(lifted);
        }
        let lifted = whole(input, limit_of(&plan)?)?;
        return over(plan, lifted);
    }
    let gives_result = gives_result
        && plan.inputs().len() == 1
        && !matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_));
    Ok(plan
        .map_children(|child| extract(child, gives_result, settings).map(Transformed::yes))?
        .data)
}

/// How many rows of its input a node reads at most, and in which order they are the first.
fn limit_of(plan: &LogicalPlan) -> Result<Option<Limit>> {
    let first = |rows: usize, order: &[SortExpr]| Limit {
        rows: rows as u64,
        order: order.to_vec(),
        partition: None,
    };
    Ok(match plan {
        LogicalPlan::Sort(sort) => sort.fetch.map(|rows| first(rows, &sort.expr)),
        LogicalPlan::Limit(limit) => match (limit.get_skip_type()?, limit.get_fetch_type()?) {
            (SkipType::Literal(skip), FetchType::Literal(Some(fetch))) => {
                Some(first(skip.saturating_add(fetch), &[]))
            }
            _ => None,
        },
        _ => None,
    })
}

/// The graph that gives `output`, which is written in the columns of `plan`, and the plans of its local inputs.
fn graph(
    plan: &LogicalPlan,
    mut output: RegionOutput,
    settings: &Settings,
) -> Result<(Graph, Vec<LogicalPlan>)> {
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
    Ok((graph, children))
}

fn region(
    plan: &LogicalPlan,
    output: RegionOutput,
    schema: DFSchemaRef,
    settings: &Settings,
) -> Result<LogicalPlan> {
    let (graph, children) = graph(plan, output, settings)?;
    let (slices, venue) = slice::choose(&graph, settings).unwrap_or_default();
    let region = Region {
        slices,
        venue,
        graph: Arc::new(graph),
        children: children
            .into_iter()
            .map(|child| extract(child, false, settings))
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
    gives_result: bool,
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
            gives_result,
            limit: None,
        },
        Arc::new(schema),
        settings,
    )
}
