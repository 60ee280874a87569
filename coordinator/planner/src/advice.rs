//! Takes a plan, and says for each large table that it pulls which part of the SQL is the cause.

use std::collections::BTreeMap;

use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};
use geofed_logical::expr::has_subquery;
use itertools::Itertools;

use crate::Region;
use crate::cost::OID_BYTES;
use crate::explain::{for_each_plan, show};
use crate::graph::{Condition, Edge, FOUND, Graph, ROW, Set};
use crate::search::Op;
use crate::settings::Settings;
use crate::step::Needs;

/// A table is large if about this many bytes of it come, before they are compressed.
const LARGE_BYTES: f64 = 10e6;

/// The sizes are estimates.
pub fn notes(plan: &LogicalPlan, settings: &Settings) -> Vec<String> {
    let mut notes = Vec::new();
    for (plan, above) in operators(plan) {
        let graph = Region::of(plan).map(|region| &*region.graph);
        if let Some(graph) = graph.filter(|graph| graph.output.unordered_limit().is_none()) {
            for (input, bytes) in pulled(graph, settings) {
                let branches = graph.inputs[input].branches().iter();
                notes.extend(
                    (bytes >= LARGE_BYTES && graph.inputs[input].is_remote()).then(|| {
                        format!(
                            "about {:.0} MB of {} come to the coordinator, because {}",
                            bytes / 1e6,
                            branches.map(|branch| &branch.table).format(" + "),
                            cause(graph, input, above)
                        )
                    }),
                );
            }
        }
    }
    notes.into_iter().unique().collect()
}

/// Each operator before its inputs, with the first one over it that is no projection.
pub fn operators(plan: &LogicalPlan) -> Vec<(&LogicalPlan, Option<&LogicalPlan>)> {
    let (mut all, mut pending) = (Vec::new(), vec![(plan, None)]);
    while let Some((plan, above)) = pending.pop() {
        all.push((plan, above));
        let passes_rows = matches!(
            plan,
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)
        );
        let above = if passes_rows { above } else { Some(plan) };
        pending.extend(plan.inputs().into_iter().map(|input| (input, above)));
    }
    all
}

/// The bytes of each input.
fn pulled(graph: &Graph, settings: &Settings) -> BTreeMap<usize, f64> {
    let mut bytes = BTreeMap::new();
    let _no_plan_pulls_nothing = for_each_plan(graph, settings, |problem, root| {
        let needs = Needs::of(problem, root).unwrap_or_default();
        for node in root.pending() {
            let new = node.new_inputs();
            for input in new.iter() {
                let replied = match &node.op {
                    Op::Site(read) => read.reply_bytes / new.len() as f64,
                    _ => node.distinct(input) * OID_BYTES,
                };
                *bytes.entry(input).or_default() += replied + needs.bytes_of(problem, input);
            }
        }
    });
    bytes
}

/// Why much of an input is pulled. `above` is as [`operators`] gives it.
pub fn cause(graph: &Graph, input: usize, above: Option<&LogicalPlan>) -> String {
    let (own, phases) = (&graph.inputs[input], graph.phases.iter());
    let conjunctions = phases.flat_map(|phase| &phase.conjunctions);
    let conditions = conjunctions.flat_map(|conjunction| &conjunction.conditions);
    let conditions = conditions
        .filter(|condition| condition.inputs.contains(input))
        .collect_vec();
    let is_alone = |expr: &&Expr| graph.inputs.of(expr) == Set::of(input);
    let stated = || {
        conditions
            .iter()
            .filter(|own| !own.derived)
            .map(|own| &own.expr)
    };
    let is_filter = |own: &&Condition| own.edge.as_ref().is_some_and(Edge::joins);
    let order = graph.output.limit.iter().flat_map(|limit| &limit.order);
    let reducing = graph
        .output
        .exprs()
        .filter(|_| graph.output.partials.is_some());
    let mut wanted = stated().chain(reducing).chain(order.map(|key| &key.expr));

    if let Some(expr) =
        wanted.find(|expr| is_alone(expr) && !own.evaluates(expr) && !is_of_tuple(expr))
    {
        return format!("its site cannot compute {}", show(expr));
    }
    let join = stated().find(|expr| !is_alone(expr));
    if let Some(expr) = join.filter(|_| !conditions.iter().any(is_filter)) {
        return format!(
            "the join on {} gives no box or key to search by",
            show(expr)
        );
    }
    match (above, join) {
        (Some(LogicalPlan::Aggregate(aggregate)), _) if graph.output.partials.is_none() => {
            format!(
                "{} needs all its rows in one place",
                called(&aggregate.aggr_expr)
            )
        }
        (Some(LogicalPlan::Window(window)), _) if graph.output.limit.is_none() => {
            format!(
                "{} OVER needs all its rows in one place",
                called(&window.window_expr)
            )
        }
        (Some(LogicalPlan::Filter(filter)), _) => {
            let conjuncts = split_conjunction(&filter.predicate);
            let culprit = conjuncts
                .iter()
                .find(|own| own.is_volatile() || has_subquery(own));
            format!(
                "no site can test {}",
                show(culprit.unwrap_or(&&filter.predicate))
            )
        }
        (_, Some(expr)) => format!("the join on {} needs that much of it", show(expr)),
        _ if graph.output.partials.is_some() => "its groups are that large".into(),
        _ => "the query asks for that much of it".into(),
    }
}

/// Whether it reads what only the coordinator's tuples tell.
fn is_of_tuple(expr: &Expr) -> bool {
    let mut columns = expr.column_refs().into_iter();
    columns.any(|column| column.name == FOUND || column.name == ROW)
}

/// The functions as the query names them. Those that gather their values are the culprits, if there are any.
fn called(calls: &[Expr]) -> String {
    let gathers = |call: &&Expr| matches!((*call).clone().unalias(), Expr::AggregateFunction(own) if own.func.name() == "array_agg");
    let culprits = calls.iter().max_set_by_key(gathers);
    let names = culprits.into_iter().map(|call| call.qualified_name().1);
    let names = names.map(|name| name.split(['#', '(']).next().unwrap_or_default().to_owned());
    names.unique().join(" or ")
}
