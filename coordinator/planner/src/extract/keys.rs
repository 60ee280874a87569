//! `push_keys`: the few keys of one side of a join go into a grouped subquery on the other side, which then
//! makes only the groups that will find a match. This is the rewrite of magic sets.
//!
//! ```text
//! Join: c.id = x.id                 Join: c.id = x.id
//!   Filter: c.state = 'NH'            Filter: c.state = 'NH'
//!   Aggregate x: k.id; count(*)  =>   Aggregate x: k.id; count(*)
//!     …                                 Join: k.id = keys.id
//!                                         …
//!                                         Aggregate keys: c.id, where c.state = 'NH'
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinConstraint, JoinType, LogicalPlan, LogicalPlanBuilder,
};
use geofed_logical::expr::{columns_of, is_strict, project_as, substitute};
use geofed_logical::lazy::may_fail;
use geofed_logical::restriction::Restriction;

use super::builder::{is_inlined, is_region};
use super::graph;
use crate::estimate::Observed;
use crate::graph::RegionOutput;
use crate::search::{Problem, Task, best_plan};
use crate::settings::{Settings, Technique};

/// Keys are passed if the subquery would have this many times as many groups without them. They cost two
/// round trips.
const LEAST_GAIN: f64 = 4.0;

/// `passed` counts the keys so far, which tells their columns apart.
pub(super) fn into_groups(
    join: &Join,
    passed: &mut usize,
    settings: &Settings,
) -> Option<LogicalPlan> {
    use JoinType::*;
    // The sides whose rows matter only if they have a match.
    let sides: &[usize] = match join.join_type {
        _ if !settings.allows(Technique::PushKeys) => &[],
        _ if join.null_aware || join.null_equality != NullEquality::NullEqualsNothing => &[],
        Inner | LeftSemi | RightSemi => &[1, 0],
        Left | LeftAnti | LeftMark => &[1],
        Right | RightAnti | RightMark => &[0],
        Full => &[],
    };
    let mut inputs = [Arc::clone(&join.left), Arc::clone(&join.right)];
    for (left, right) in &join.on {
        for &side in sides {
            let (own, other) = ([left, right][side], [right, left][side]);
            let narrow = |rows: &LogicalPlan, key: Expr| {
                let (source, passing) = source(&inputs[1 - side], other.clone(), settings)?;
                let few = distinct_values(source, &passing, settings)?;
                let pays = few * LEAST_GAIN <= distinct_values(rows, &key, settings)?;
                (pays && !may_fail(&key) && settings.fire(Technique::PushKeys)).then_some(())?;
                with_keys(rows, key, source, passing.alias(format!("passed#{passed}"))).ok()
            };
            if let Some(narrowed) = below_groups(&inputs[side], own, &narrow) {
                (inputs[side], *passed) = (Arc::new(narrowed), *passed + 1);
                let [left, right] = inputs;
                return Some(LogicalPlan::Join(Join {
                    left,
                    right,
                    ..join.clone()
                }));
            }
        }
    }
    None
}

/// The key in the columns of a node's input, if dropping rows there by their key drops just those of the node.
fn in_input(plan: &LogicalPlan, key: &Expr) -> Option<Expr> {
    let columns = key.column_refs();
    let values = match plan {
        _ if columns.is_empty() || !is_inlined(plan) => return None,
        LogicalPlan::Projection(projection) => projection.expr.clone(),
        LogicalPlan::SubqueryAlias(alias) => columns_of(alias.input.schema()),
        LogicalPlan::Filter(_) => columns_of(plan.schema()),
        LogicalPlan::Aggregate(own) if !matches!(own.group_expr[..], [Expr::GroupingSet(_)]) => {
            own.group_expr.clone()
        }
        LogicalPlan::Window(window) => {
            let keeps_apart = |call: &Expr| matches!(call.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(key));
            window.window_expr.iter().all(keeps_apart).then_some(())?;
            columns_of(window.input.schema())
        }
        _ => return None,
    };
    let is_known = |column| {
        let at = plan.schema().maybe_index_of_column(column);
        at.is_some_and(|at| at < values.len())
    };
    columns.into_iter().all(is_known).then_some(())?;
    substitute(key, plan.schema(), &values)
        .ok()
        .filter(|key| !key.is_volatile())
}

/// The plan, with what `narrow` makes of the input of its first grouping by `key`.
fn below_groups(
    plan: &LogicalPlan,
    key: &Expr,
    narrow: &dyn Fn(&LogicalPlan, Expr) -> Option<LogicalPlan>,
) -> Option<LogicalPlan> {
    let (key, input) = (in_input(plan, key)?, plan.inputs()[0]);
    let narrowed = match plan {
        LogicalPlan::Aggregate(_) | LogicalPlan::Window(_) => narrow(input, key),
        _ => below_groups(input, &key, narrow),
    }?;
    let replaced = plan
        .clone()
        .map_children(|_| Ok(Transformed::yes(narrowed.clone())));
    Some(replaced.ok()?.data)
}

/// The largest part of a plan that reads only remote tables and gives at least the plan's values of `key`.
fn source<'a>(
    plan: &'a LogicalPlan,
    key: Expr,
    settings: &Settings,
) -> Option<(&'a LogicalPlan, Expr)> {
    if !plan.exists(|node| Ok(!is_region(node, settings))).ok()? {
        // The two zeros of a float would be two keys that match the same rows.
        let suits = !may_fail(&key)
            && !key.is_volatile()
            && !key.get_type(plan.schema()).ok()?.is_floating()
            && !Restriction::of_plan(plan).applies();
        return suits.then_some((plan, key));
    }
    let LogicalPlan::Join(join) = plan else {
        let key = in_input(plan, &key)?;
        return source(plan.inputs()[0], key, settings);
    };
    let has_key = |side: &&Arc<LogicalPlan>| {
        let mut columns = key.column_refs().into_iter();
        columns.all(|column| side.schema().has_column(column))
    };
    let side = [&join.left, &join.right].into_iter().find(has_key)?;
    is_strict(&key, &|_| true).then(|| source(side, key, settings))?
}

/// An estimate, if the key is of a table in the plan's first phase.
fn distinct_values(plan: &LogicalPlan, key: &Expr, settings: &Settings) -> Option<f64> {
    let output = RegionOutput::rows(vec![key.clone()], None);
    let (graph, _) = graph(plan, output, settings).ok()?;
    let (key, first) = (&graph.output.columns[0], graph.phases.first()?);
    let input = graph.inputs.of(key).only()?;
    (first.new.contains(input) && graph.inputs[input].is_remote()).then_some(())?;
    let task = Task {
        graph: &graph,
        phase: 0,
        conjunction: first.conjunctions.first()?,
        settings,
    };
    let problem = Problem::ahead(task, Vec::new(), Observed::default());
    let rows = best_plan(&problem).ok()?.distinct(input);
    let values = problem.estimates.tables[input].distinct(key);
    Some(values.map_or(rows, |values| values.min(rows)))
}

/// Those of `rows` whose key is among the values of `passing` in `source`.
fn with_keys(
    rows: &LogicalPlan,
    key: Expr,
    source: &LogicalPlan,
    passing: Expr,
) -> Result<LogicalPlan> {
    let keys = LogicalPlanBuilder::from(source.clone())
        .aggregate([passing], Vec::<Expr>::new())?
        .alias("keys")?
        .build()?;
    let on = vec![(key, columns_of(keys.schema()).swap_remove(0))];
    let joined = Join::try_new(
        Arc::new(rows.clone()),
        Arc::new(keys),
        on,
        None,
        JoinType::Inner,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?;
    project_as(
        LogicalPlan::Join(joined),
        columns_of(rows.schema()),
        rows.schema(),
    )
}
