//! Makes a search for neighbours of a least distance, and drops the ranking that a search makes needless.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator, Projection, lit};
use geofed_logical::expr::{any, filtered, is_spatial_call};
use geofed_logical::function::LibraryFunction;
use geofed_logical::marker::Marker;
use geofed_logical::restriction::Restriction;
use geofed_shared::function::Meaning;

use super::builder::is_region;
use super::graph;
use super::phases::PhaseDraft;
use super::ranking::Ranking;
use crate::estimate::InputEstimate;
use crate::graph::{AggregateKind, Graph, Inputs, JoinKind, RegionOutput, Set, Test};
use crate::settings::{Settings, Technique};

/// `tighten_filter`: if all that is wanted of a table is `min` of the distance to another, only the nearest
/// row to each row of that other one matters. The table is then joined last, by a search.
pub(super) fn of_least_distance(
    drafts: &mut Vec<PhaseDraft>,
    inputs: &Inputs,
    output: &RegionOutput,
    settings: &Settings,
) -> Option<()> {
    let partials = output.partials.as_ref()?;
    let (least, [a, b]) = partials.iter().find_map(|partial| {
        let (properties, shapes) = LibraryFunction::properties(&partial.argument)?;
        let is_distance = matches!(properties.meaning, Some(Meaning::Distance { .. }));
        (partial.kind == AggregateKind::Min && is_distance)
            .then_some((partial, <&[Expr; 2]>::try_from(shapes).ok()?))
    })?;
    let (a, b) = (inputs.of(a).only()?, inputs.of(b).only()?);
    let last = drafts.last_mut().filter(|last| last.nearest.is_none())?;
    let others = || partials.iter().filter(|other| *other != least);
    let can_search = |target: &usize| {
        let reads = |expr: &Expr| inputs.of(expr).contains(*target);
        // Any other join narrows the pairs by itself.
        let joins = |conjunct: &Expr| {
            any(conjunct, is_spatial_call)
                || matches!(conjunct, Expr::BinaryExpr(equal) if equal.op == Operator::Eq)
        };
        let suits = |conjunct: &Expr| {
            let read = inputs.of(conjunct);
            read.len() == 1 || read == Set::of(a) | Set::of(b) && !joins(conjunct)
        };
        let is_alone = last.new == Set::of(*target);
        (last.new - last.existential).contains(*target)
            && (last.is_open() || is_alone && matches!(last.kind, JoinKind::Left))
            && last.conjuncts.iter().filter(|own| reads(own)).all(suits)
            && !output.columns.iter().any(reads)
            && others().all(|other| other.is_idempotent() && !reads(&other.argument))
    };
    let rows = |input: &usize| InputEstimate::new(&inputs[*input], None, settings).total() as u64;
    let target = [a, b].into_iter().filter(can_search).max_by_key(rows)?;
    (a != b && settings.allows(Technique::Filter) && settings.fire(Technique::TightenFilter))
        .then_some(())?;
    let mark = Marker::AmongNearest.call(vec![least.argument.clone(), lit(1_i64), lit(false)]);
    if last.new != Set::of(target) {
        let mut search = PhaseDraft::new(JoinKind::Inner, Set::of(target));
        let own = last
            .conjuncts
            .extract_if(.., |own| inputs.of(own).contains(target));
        (search.conjuncts, last.new) = (own.collect(), last.new - search.new);
        drafts.push(search);
    }
    drafts.last_mut()?.nearest = Some(mark);
    Some(())
}

/// `push_limits`: where a site gives each row no more neighbours than a ranking keeps, the ranking goes.
/// What stood above it then joins the region, so that the site can aggregate too.
pub(super) fn without_ranking(
    projection: &Projection,
    settings: &Settings,
) -> Result<Option<LogicalPlan>> {
    let Some(ranking) = Ranking::of(&projection.input) else {
        return Ok(None);
    };
    let mut above = projection.expr.iter().chain(ranking.others.iter().copied());
    // Under a policy, whether the site searches may depend on how large the region is.
    if above.any(|expr| expr.column_refs().contains(&ranking.rank))
        || !is_region(ranking.input, settings)
        || Restriction::of_plan(ranking.input).applies()
    {
        return Ok(None);
    }
    let output = RegionOutput::rows(Vec::new(), Some(ranking.limit));
    let (graph, _) = graph(ranking.input, output, settings)?;
    if is_within_limit(&graph).is_none() || !settings.fire(Technique::PushLimits) {
        return Ok(None);
    }
    let others = ranking.others.into_iter().cloned().collect();
    let mut projection = projection.clone();
    projection.input = Arc::new(filtered(ranking.input.clone(), others)?);
    Ok(Some(LogicalPlan::Projection(projection)))
}

/// `Some` if each partition of the graph's limit is one tuple with its neighbours, and those are few enough.
fn is_within_limit(graph: &Graph) -> Option<()> {
    let (limit, (last, earlier)) = (graph.output.limit.as_ref()?, graph.phases.split_last()?);
    let ([key], [conjunction]) = (limit.partition.as_deref()?, &last.conjunctions[..]) else {
        return None;
    };
    let rows = earlier.iter().map(|phase| phase.new - phase.existential);
    let is_measured = |input: &usize| graph.inputs[*input].is_measured();
    let rows: Set = rows
        .flat_map(Set::iter)
        .filter(|input| !is_measured(input))
        .collect();
    Marker::RowKey.arguments(key)?;
    let edge = conjunction.conditions.last()?.edge.as_ref()?;
    graph.inputs[edge.sides[1].input].table()?;
    let is_few = matches!(edge.test, Test::Nearest { k, ties: false, measured: Some(_), .. } if k <= limit.rows);
    (is_few && rows.is_subset(graph.inputs.of(key))).then_some(())
}
