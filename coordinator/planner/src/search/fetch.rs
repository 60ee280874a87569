//! What it costs to bring attributes to the coordinator. One that is prefetched with the rows' oids
//! saves a round trip, and is wasted for each row that drops out before it is needed.

use datafusion::common::Result;

use super::{EdgeFrom, Node, Op, Problem, PushedOutput};
use crate::cost::{BOX_BYTES, BOX_ROW, Cost, REFUSED, TUPLE};
use crate::graph::{Attribute, AttributeKind};

/// The size of one side's shapes or boxes in a node's tuples, and the cost of having them here.
pub(super) fn obtain(
    problem: &Problem<'_>,
    node: &Node,
    side: EdgeFrom,
    kind: AttributeKind,
) -> (f64, Cost) {
    let (edge, estimate) = problem.edge(side.condition);
    let (operand, other) = (&edge.sides[side.from], edge.sides[1 - side.from].input);
    let mean = match kind {
        AttributeKind::Box if operand.boxed => BOX_BYTES,
        _ if node.inputs.contains(other) => {
            estimate.sides[side.from]
                .reached(node.distinct(other) / problem.estimates.rows[other])
                .1
        }
        _ => estimate.sides[side.from].bytes,
    };
    let rows = node.distinct(operand.input);
    let is_light = kind == AttributeKind::Box || !operand.boxed;
    let is_held =
        node.values.contains(operand.input) || is_light && node.boxes.contains(operand.input);
    let stays = operand.restriction.stays_at_site && !(kind == AttributeKind::Box && operand.boxed);
    let unpacking = Cost::work(rows * BOX_ROW).only_if(kind == AttributeKind::Box && operand.boxed);
    let cost = (fetch_cost(problem, node, operand.input, rows, mean, is_light) + unpacking)
        .only_if(!is_held);
    (rows * mean, cost + Cost::IMPOSSIBLE.only_if(stays))
}

fn fetch_cost(
    problem: &Problem<'_>,
    node: &Node,
    input: usize,
    rows: f64,
    mean: f64,
    is_light: bool,
) -> Cost {
    let link = problem.costs.links[input];
    let prefetching = arrival(problem, node, input, is_light).map_or(Cost::IMPOSSIBLE, |arrived| {
        link.bring((arrived - rows).max(0.0) * mean)
    });
    (link.bring(rows * mean) + link.name(rows).min(prefetching))
        .only_if(problem.graph.inputs[input].is_remote())
}

/// In how many rows of a reply an input is still to arrive, if an attribute can be prefetched with them.
pub(crate) fn arrival(
    problem: &Problem<'_>,
    node: &Node,
    input: usize,
    is_light: bool,
) -> Option<f64> {
    let below = match &node.op {
        Op::Intermediate(at) => {
            return problem.intermediates[*at]
                .is_future
                .then(|| problem.estimates.rows[input]);
        }
        Op::Site(read) => read.probes.as_ref().map(|(from, _)| from),
        Op::Probe(from, _) | Op::Refine(from, _) => Some(from),
        Op::Join(left, right, ..) | Op::Cross(left, right, _) => {
            Some(if left.inputs.contains(input) {
                left
            } else {
                right
            })
        }
    };
    match (below.filter(|below| below.inputs.contains(input)), &node.op) {
        (Some(below), _) => arrival(problem, below, input, is_light),
        // A row of a join's reply repeats its values, which only light ones may.
        (None, Op::Site(read)) if read.joins() => is_light.then(|| node.tuples()),
        (None, _) => (is_light || !problem.observed.capped.contains_key(&input))
            .then(|| node.distinct(input)),
    }
}

fn attributes_cost(problem: &Problem<'_>, node: &Node, attributes: &[Attribute]) -> Cost {
    let cost = |attribute: &Attribute| {
        let is_heavy = attribute.is_heavy(&problem.graph.inputs);
        let cost = fetch_cost(
            problem,
            node,
            attribute.input,
            node.distinct(attribute.input),
            problem.estimates.bytes(attribute),
            !is_heavy,
        );
        let stays = (is_heavy || attribute.kind == AttributeKind::Value && attribute.is_column())
            && problem.graph.inputs[attribute.input]
                .restriction(&attribute.expr)
                .stays_at_site;
        cost.only_if(!is_heavy || !node.values.contains(attribute.input)) + REFUSED.only_if(stays)
    };
    attributes
        .iter()
        .filter(|attribute| !attribute.is_identity() && node.inputs.contains(attribute.input))
        .map(cost)
        .fold(Cost::default(), Cost::beside)
}

pub(super) fn check_cost(problem: &Problem<'_>, node: &Node, condition: usize) -> Cost {
    let attributes = problem.graph.inputs.attributes(
        [&problem.conjunction.conditions[condition].expr],
        problem.settings,
    );
    attributes_cost(problem, node, &attributes.unwrap_or_default())
        + Cost::work(node.tuples() * TUPLE)
}

/// To fetch the output's columns once a conjunction is solved, and to gather rows that no site has put together.
pub(super) fn output_cost(problem: &Problem<'_>, root: &Node) -> Cost {
    let is_pushed = matches!(&root.op, Op::Site(read) if read.is_output);
    attributes_cost(
        problem,
        root,
        &output_attributes(problem, root).unwrap_or_default(),
    ) + Cost::work(root.tuples() * TUPLE).only_if(!is_pushed)
}

pub(crate) fn output_attributes(problem: &Problem<'_>, root: &Node) -> Result<Vec<Attribute>> {
    match PushedOutput::of(problem, root) {
        Some(pushed) => problem
            .graph
            .inputs
            .attributes(pushed.outputs.iter().chain(&pushed.check), problem.settings),
        None => problem
            .graph
            .inputs
            .attributes(problem.graph.output.exprs(), problem.settings),
    }
}
