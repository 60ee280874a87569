//! The ways to make one node from smaller ones at the coordinator, and what each costs.

use std::sync::Arc;

use super::database::search_cost;
use super::fetch::{check_cost, obtain};
use super::{EdgeFrom, Node, Op, Placements, Problem};
use crate::cost::{BOX_BYTES, BOX_ROW, Cost, FORBIDDEN, Placement, REFUSED, TUPLE, Workload};
use crate::graph::{AttributeKind, Set, Test};
use crate::settings::JoinMethod;

/// The boxes of `from` go to the site of a table that is not read yet.
pub(super) fn probe(problem: &Problem<'_>, from: &Arc<Node>, along: EdgeFrom) -> Option<Node> {
    let (edge, estimate) = problem.edge(along.condition);
    let (own, target) = (&edge.sides[along.from], &edge.sides[1 - along.from]);
    let has_box = target.boxed || !target.restriction.stays_at_site;
    edge.filter()
        .filter(|_| target.at_site && has_box && !own.restriction.withholds_box)?;
    let mut node = problem.node(
        Op::Probe(Arc::clone(from), along),
        &[from],
        Set::of(target.input),
        Set::EMPTY,
        Cost::default(),
    );
    let (probes, link) = (from.distinct(own.input), problem.costs.links[target.input]);
    let found = problem.estimates.rows[target.input]
        * estimate.sides[1 - along.from]
            .reached(probes / problem.estimates.rows[own.input])
            .0;
    node.cost = node.cost
        + obtain(problem, from, along, AttributeKind::Box).1
        + link.round_trip()
        + link.ship_boxes(probes)
        + link.candidates(found, BOX_BYTES)
        + search_cost(
            problem,
            along,
            probes,
            if target.boxed { BOX_ROW } else { 0.0 },
        )
        + Cost::work(found * BOX_ROW).only_if(target.boxed)
        + Cost::work(node.tuples() * TUPLE)
        + problem
            .costs
            .box_join([probes.min(found), probes.max(found)])
            .1
        + REFUSED.only_if(problem.graph.inputs[target.input].has_min_group())
        + problem.unless_forced(JoinMethod::ProbeBoxes);
    node.boxes = node.boxes | problem.conjunction.conditions[along.condition].inputs;
    Some(node)
}

pub(super) fn join_here(
    problem: &Problem<'_>,
    left: &Arc<Node>,
    right: &Arc<Node>,
    along: EdgeFrom,
) -> Option<Node> {
    let edge = problem.edge(along.condition).0;
    let is_key = matches!(edge.test, Test::Key);
    let rows = [
        left.distinct(edge.sides[along.from].input),
        right.distinct(edge.sides[1 - along.from].input),
    ];
    let (method, work) = match edge.test {
        Test::Nearest {
            measured: Some(_), ..
        } => return None,
        Test::Nearest { .. } => (JoinMethod::RTree, Cost::default()),
        Test::Key => (JoinMethod::Hash, Cost::work((rows[0] + rows[1]) * TUPLE)),
        Test::Spatial { .. } => problem.costs.box_join(rows),
    };
    let (kind, ends) = (
        if is_key {
            AttributeKind::Value
        } else {
            AttributeKind::Box
        },
        problem.conjunction.conditions[along.condition].inputs,
    );
    let fetch = obtain(problem, left, along, kind)
        .1
        .beside(obtain(problem, right, along.back(), kind).1);
    let forced = FORBIDDEN.only_if(matches!(
        problem.settings.join_method,
        Some(JoinMethod::ProbeBoxes | JoinMethod::Site)
    ));
    let op = Op::Join(Arc::clone(left), Arc::clone(right), along, method);
    let mut node = problem.node(
        op,
        &[left, right],
        Set::EMPTY,
        (!matches!(edge.test, Test::Spatial { .. }))
            .then_some(along.condition)
            .into_iter()
            .collect(),
        fetch + work + forced,
    );
    node.cost = node.cost + Cost::work(node.tuples() * TUPLE);
    node.boxes = node.boxes | if is_key { Set::EMPTY } else { ends };
    Some(node)
}

/// The left side's shapes go to the site of the right side's rows, which are named by oid.
pub(super) fn join_at_site(
    problem: &Problem<'_>,
    left: &Arc<Node>,
    right: &Arc<Node>,
    along: EdgeFrom,
) -> Option<Node> {
    let (edge, estimate) = problem.edge(along.condition);
    edge.filter()
        .filter(|_| !problem.conjunction.conditions[along.condition].derived)?;
    let (guest, host) = (along.from, 1 - along.from);
    let mut load = Workload::default();
    load.rows[guest] = left.distinct(edge.sides[guest].input);
    load.rows[host] = right.distinct(edge.sides[host].input);
    load.pairs = load.rows[0] * load.rows[1] * estimate.selectivity;
    (load.bytes[guest], load.fetch[guest]) = obtain(problem, left, along, AttributeKind::Value);
    load.bytes[host] = load.rows[host] * estimate.sides[host].bytes;
    let cost = problem.costs.refinement(edge, &load, Placement::Site(host))
        + problem.unless_forced(JoinMethod::Site);
    let op = Op::Join(Arc::clone(left), Arc::clone(right), along, JoinMethod::Site);
    Some(problem.node(
        op,
        &[left, right],
        Set::EMPTY,
        Set::of(along.condition),
        cost,
    ))
}

/// The pairs never exist all at once, so no condition over them can wait for a later node.
pub(super) fn cross(problem: &Problem<'_>, left: &Arc<Node>, right: &Arc<Node>) -> Node {
    let op = |placements| Op::Cross(Arc::clone(left), Arc::clone(right), placements);
    let work = Cost::work(left.tuples() * right.tuples() * TUPLE);
    let pairs = problem.node(op(Vec::new()), &[left, right], Set::EMPTY, Set::EMPTY, work);
    tested(
        problem,
        &pairs,
        problem.due(pairs.inputs) - pairs.applied,
        op,
    )
}

pub(super) fn refine(problem: &Problem<'_>, from: &Arc<Node>, pending: Set) -> Node {
    tested(problem, from, pending, |placements| {
        Op::Refine(Arc::clone(from), placements)
    })
}

/// One node for all `pending`, whose shapes come in one round, and each only once.
fn tested(problem: &Problem<'_>, from: &Node, pending: Set, op: impl Fn(Placements) -> Op) -> Node {
    let (mut held, mut cost, mut placements) = (from.clone(), Cost::default(), Vec::new());
    for condition in pending.iter() {
        let Some(edge) = problem.conjunction.conditions[condition]
            .edge
            .as_ref()
            .filter(|edge| !matches!(edge.test, Test::Key))
        else {
            cost = cost.beside(check_cost(problem, from, condition));
            placements.push((condition, Placement::Coordinator));
            continue;
        };
        let mut load = Workload::default();
        for side in [0, 1] {
            load.rows[side] = from.distinct(edge.sides[side].input);
            (load.bytes[side], load.fetch[side]) = obtain(
                problem,
                &held,
                EdgeFrom {
                    condition,
                    from: side,
                },
                AttributeKind::Value,
            );
        }
        load.pairs = from.tuples().min(load.rows[0] * load.rows[1]);
        let (placement, own) = problem.costs.place(edge, &load);
        let fetched = [0, 1]
            .into_iter()
            .filter(|side| placement != Placement::Site(*side));
        held.values = held.values | fetched.map(|side| edge.sides[side].input).collect();
        cost =
            cost.beside(own + Cost::IMPOSSIBLE.only_if(matches!(edge.test, Test::Nearest { .. })));
        placements.push((condition, placement));
    }
    let node = problem.node(op(placements), &[from], Set::EMPTY, pending, cost);
    Node {
        values: held.values,
        ..node
    }
}
