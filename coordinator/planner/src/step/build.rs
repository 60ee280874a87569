//! Turns a node of a plan, whose children exist, into a step.

use geofed_logical::error::recover;
use geofed_shared::{Error, Result};
use itertools::Itertools;

use super::{
    Algorithm, CapRule, DirectedEdge, Needs, Operation, Probe, ProbeCosts, PushedOutput, Reply,
    SiteJoin, Step, TableScan,
};
use crate::cost::OID_BYTES;
use crate::explain::title;
use crate::graph::{Attribute, AttributeKind, Condition, Edge, Scan, Set, Test};
use crate::search::{EdgeFrom, Node, Op, Placements, Problem, SiteRead};
use crate::settings::JoinMethod;

/// After so many capped reads, an input is read whatever its size.
const MOST_CAPS: i32 = 2;

pub(super) fn step<'a>(problem: &Problem<'a>, node: &Node, needs: &Needs) -> Result<Step<'a>> {
    let prefetch = needs.prefetched(problem, node);
    let conditions = |placements: &Placements| -> Vec<&'a Condition> {
        let conditions = &problem.conjunction.conditions;
        placements.iter().map(|(at, _)| &conditions[*at]).collect()
    };
    let operation = match &node.op {
        Op::Intermediate(_) => return Err(Error::internal("a result that exists is no step")),
        Op::Site(read) if read.joins() || read.is_output => {
            Operation::SiteJoin(site_join(problem, node, read, prefetch)?)
        }
        Op::Site(read) => {
            let scan = scan_of(problem, read.tables[0].0)?;
            let cap = cap_rule(problem, node, scan.input, &prefetch).and_then(|rule| rule.cap(0.0));
            Operation::Scan(TableScan { scan, prefetch }, cap)
        }
        Op::Probe(_, along) => Operation::Probe(probe(problem, node, *along, prefetch)?),
        Op::Join(_, _, along, method) => {
            let along = directed(problem, *along);
            Operation::Join(along, algorithm(problem, along, *method))
        }
        Op::Cross(_, _, placements) => Operation::CrossJoin(conditions(placements)),
        Op::Refine(_, placements) => Operation::Refine(conditions(placements)),
    };
    Ok(Step {
        title: title(problem, node),
        operation,
        reads: node
            .children()
            .into_iter()
            .filter_map(Node::intermediate)
            .collect(),
        inputs: node.inputs,
        applied: node.applied,
        estimated_tuples: node.tuples(),
        first_tuples: needs.first_tuples(problem, node.tuples()),
    })
}

fn scan_of<'a>(problem: &Problem<'a>, input: usize) -> Result<&'a Scan> {
    let scan = problem.conjunction.scan(input);
    scan.ok_or_else(|| Error::internal("an input has no scan"))
}

fn directed<'a>(problem: &Problem<'a>, along: EdgeFrom) -> DirectedEdge<'a> {
    DirectedEdge {
        edge: problem.edge(along.condition).0,
        from: along.from,
    }
}

fn edges<'a>(problem: &Problem<'a>) -> impl Iterator<Item = DirectedEdge<'a>> + use<'a> {
    let edges = problem.conjunction.conditions.iter().flat_map(|c| &c.edge);
    edges.flat_map(|edge: &Edge| [0, 1].map(|from| DirectedEdge { edge, from }))
}

fn algorithm<'a>(
    problem: &Problem<'a>,
    along: DirectedEdge<'a>,
    method: JoinMethod,
) -> Algorithm<'a> {
    let ends = |along: DirectedEdge| [along.near().input, along.far().input];
    match (&along.edge.test, method) {
        (Test::Key, _) => {
            let keys = edges(problem).filter(|other| {
                matches!(other.edge.test, Test::Key) && ends(*other) == ends(along)
            });
            Algorithm::Keys(
                keys.map(|key| [&key.near().expr, &key.far().expr])
                    .collect(),
            )
        }
        (Test::Nearest { k, .. }, _) => Algorithm::Nearest(*k as usize),
        (_, JoinMethod::Site) => Algorithm::AtSite,
        _ => Algorithm::Boxes,
    }
}

fn probe<'a>(
    problem: &Problem<'a>,
    node: &Node,
    from: EdgeFrom,
    mut prefetch: Vec<Attribute>,
) -> Result<Probe<'a>> {
    let along = directed(problem, from);
    let far = along.far();
    if !prefetch.contains(&far.attribute(AttributeKind::Value)) {
        let boxes = far.box_attributes(&problem.graph.inputs, problem.settings);
        prefetch.extend(boxes.map_err(|error| recover(&error))?);
        prefetch = prefetch.into_iter().unique().collect();
    }
    let neighbours = edges(problem)
        .filter(|other| other.near().expr == along.near().expr)
        .filter_map(|other| Some((other.far(), other.edge.filter()?)));
    Ok(Probe {
        along,
        costs: ProbeCosts {
            link: problem.costs.links[far.input],
            grid: problem.edge(from.condition).1.sides[1 - from.from]
                .grid
                .clone(),
            rows: problem.estimates.rows[far.input],
            row_bytes: row_bytes(problem, &prefetch),
        },
        cap: cap_rule(problem, node, far.input, &prefetch),
        neighbours: neighbours.collect(),
        table: TableScan {
            scan: scan_of(problem, far.input)?,
            prefetch,
        },
    })
}

fn site_join<'a>(
    problem: &Problem<'a>,
    node: &Node,
    read: &SiteRead,
    prefetch: Vec<Attribute>,
) -> Result<SiteJoin<'a>> {
    let conditions = &problem.conjunction.conditions;
    let tables = read.tables.iter().map(|&(input, along)| {
        Ok((
            scan_of(problem, input)?,
            along.map(|along| directed(problem, along)),
        ))
    });
    let joined_along = read.tables.iter().flat_map(|(_, along)| along);
    let others = read.applies - joined_along.map(|along| along.condition).collect::<Set>();
    let nearest = read
        .applies
        .iter()
        .find_map(|at| match conditions[at].edge.as_ref()?.test {
            Test::Nearest {
                k, ties, measured, ..
            } => Some((k, ties, &conditions[at].expr, measured?)),
            _ => None,
        });
    Ok(SiteJoin {
        probes: read.probe_input(),
        tables: tables.collect::<Result<_>>()?,
        conditions: others.iter().map(|at| &conditions[at].expr).collect(),
        reply: match (PushedOutput::of(problem, node), nearest) {
            (Some(output), _) => Reply::Output(output.into()),
            (_, Some((k, ties, distance, measured))) if ties || !read.is_semi_join => {
                Reply::Nearest {
                    prefetch,
                    k,
                    ties,
                    distance,
                    measured,
                }
            }
            _ if read.is_semi_join => Reply::SemiJoin,
            _ => Reply::Matches(prefetch),
        },
    })
}

fn row_bytes(problem: &Problem<'_>, attributes: &[Attribute]) -> f64 {
    attributes
        .iter()
        .map(|attribute| problem.estimates.bytes(attribute))
        .sum()
}

/// A read has a cap if a surprise could change the plan, or if it prefetches whole shapes.
fn cap_rule(
    problem: &Problem<'_>,
    node: &Node,
    input: usize,
    prefetch: &[Attribute],
) -> Option<CapRule> {
    let has_choice = node.inputs != problem.all && matches!(node.op, Op::Site(_));
    let is_heavy = prefetch
        .iter()
        .any(|attribute| attribute.is_heavy(&problem.graph.inputs));
    let times = problem
        .observed
        .capped
        .get(&input)
        .map_or(0, |(times, _)| *times);
    ((has_choice || is_heavy) && times < MOST_CAPS).then(|| CapRule {
        estimated_rows: node.distinct(input),
        row_bytes: OID_BYTES + row_bytes(problem, prefetch),
    })
}
