//! Decides which attributes come with the oids of a read, from all that later steps will ask for.

use datafusion::common::Result;
use geofed_logical::lazy::may_fail;
use itertools::Itertools;

use crate::cost::{OID_BYTES, Placement};
use crate::graph::{Attribute, AttributeKind, JoinKind, RequestScope, Test};
use crate::search::fetch::{arrival, output_attributes};
use crate::search::{EdgeFrom, Node, Op, Problem, SiteRead, Task, best_plan};
use crate::settings::{JoinMethod, Technique};

/// Under a `LIMIT`, the first try aims at this many times the rows that are wanted.
const LIMIT_MARGIN: f64 = 4.0;

/// The first rows of an answer wait for about this many bytes at most.
const FIRST_CHUNK_BYTES: f64 = 16e6;

/// What the rest of a plan, the later phases and the output will ask for.
#[derive(Default)]
pub(crate) struct Needs {
    /// Each with the number of rows that it is needed for.
    attributes: Vec<(Attribute, f64)>,
    /// The estimated rows of the region's output.
    pub(crate) answer_rows: f64,
    /// The share of those that a `LIMIT` will read, if that is under half.
    pub(crate) sufficient_share: Option<f64>,
}

impl Needs {
    pub(crate) fn of(problem: &Problem<'_>, plan: &Node) -> Result<Self> {
        let mut needs = Self::default();
        needs.add_plan(problem, plan)?;
        let limit = problem.graph.output.unordered_limit();
        let limit = limit.filter(|_| problem.settings.allows(Technique::PushLimits));
        let share = limit.map(|rows| rows as f64 * LIMIT_MARGIN / needs.answer_rows);
        needs.sufficient_share = share.filter(|share| *share < 0.5);
        Ok(needs)
    }

    /// About the bytes that will pass through the coordinator.
    pub(crate) fn bytes(&self, problem: &Problem<'_>) -> f64 {
        let inputs = 0..problem.graph.inputs.len();
        let bytes = inputs.map(|input| self.bytes_of(problem, input));
        bytes.sum::<f64>() + self.answer_rows * OID_BYTES
    }

    /// Those of one input's attributes.
    pub(crate) fn bytes_of(&self, problem: &Problem<'_>, input: usize) -> f64 {
        let own = self.attributes.iter().filter(|(own, _)| own.input == input);
        let each = own.unique_by(|(attribute, _)| attribute);
        let bytes = each.map(|(attribute, rows)| rows * problem.estimates.bytes(attribute));
        bytes.sum()
    }

    /// So many of a step's `tuples` lead to the first chunk of the answer. An answer that is small,
    /// or is grouped, is better made at once.
    pub(super) fn first_tuples(&self, problem: &Problem<'_>, tuples: f64) -> usize {
        match FIRST_CHUNK_BYTES / self.bytes(problem) {
            share if share < 0.25 && problem.graph.output.partials.is_none() => {
                (tuples * share).ceil() as usize
            }
            _ => usize::MAX,
        }
    }

    /// The attributes that are worth having with the rows that `node` reads.
    pub(super) fn prefetched(&self, problem: &Problem<'_>, node: &Node) -> Vec<Attribute> {
        let (inputs, new) = (&problem.graph.inputs, node.new_inputs());
        let is_worthwhile = |(attribute, rows): &&(Attribute, f64)| {
            let (input, link) = (
                &inputs[attribute.input],
                problem.costs.links[attribute.input],
            );
            let rows = rows * self.sufficient_share.unwrap_or(1.0);
            let pays = |arrived: f64| {
                let wasted = (arrived - rows).max(0.0) * problem.estimates.bytes(attribute);
                link.bring(wasted).total() < link.name(rows).total()
            };
            let is_value = attribute.kind == AttributeKind::Value;
            // A function may fail for a row that drops out later, unless it is asked of every row.
            let is_safe = !is_value || !may_fail(&attribute.expr);
            let must_stay = is_value
                && attribute.is_column()
                && input.restriction(&attribute.expr).stays_at_site;
            is_safe
                && !must_stay
                && input.evaluates(&attribute.expr)
                && arrival(problem, node, attribute.input, !attribute.is_heavy(inputs))
                    .is_some_and(pays)
        };
        let arriving = self.attributes.iter();
        let arriving = arriving
            .filter(|(attribute, _)| new.contains(attribute.input) && !attribute.is_identity());
        let chosen = arriving
            .filter(is_worthwhile)
            .map(|(attribute, _)| attribute)
            .unique()
            .collect_vec();
        // A shape tells its own box and size.
        let is_implied = |attribute: &Attribute| {
            let is_its_value = |other: &&Attribute| {
                other.kind == AttributeKind::Value && other.expr == attribute.expr
            };
            attribute.kind != AttributeKind::Value && chosen.iter().any(is_its_value)
        };
        chosen
            .iter()
            .copied()
            .filter(|attribute| !is_implied(attribute))
            .cloned()
            .collect()
    }

    fn add(&mut self, node: &Node, attributes: Vec<Attribute>) {
        let present = attributes
            .into_iter()
            .filter(|attribute| node.inputs.contains(attribute.input));
        self.attributes.extend(present.map(|attribute| {
            let rows = node.distinct(attribute.input);
            (attribute, rows)
        }));
    }

    fn add_plan(&mut self, problem: &Problem<'_>, plan: &Node) -> Result<()> {
        let (graph, settings) = (problem.graph, problem.settings);
        for node in plan.pending() {
            self.add_node(problem, node)?;
        }
        self.answer_rows = match graph.phases[problem.phase].kind {
            JoinKind::Inner => plan.tuples(),
            JoinKind::Left | JoinKind::Full(_) => self.answer_rows.max(plan.tuples()),
            JoinKind::Anti => self.answer_rows.max(1.0) / 2.0,
        };
        let phase = problem.phase + 1;
        let Some(conjunction) = graph
            .phases
            .get(phase)
            .and_then(|next| next.conjunctions.first())
        else {
            self.add(plan, output_attributes(problem, plan)?);
            return Ok(());
        };
        let task = Task {
            graph,
            phase,
            conjunction,
            settings,
        };
        let next = problem.after(plan, task);
        // A phase that has no plan says so when its turn comes, if it does.
        best_plan(&next).map_or(Ok(()), |plan| self.add_plan(&next, &plan))
    }

    fn add_node(&mut self, problem: &Problem<'_>, node: &Node) -> Result<()> {
        let (inputs, settings) = (&problem.graph.inputs, problem.settings);
        let boxes = |along: EdgeFrom| problem.operand(along).box_attributes(inputs, settings);
        match &node.op {
            Op::Intermediate(_) => {}
            Op::Site(read) => {
                if let Some((from, _)) = &read.probes {
                    self.add(from, shipped_attributes(problem, read)?);
                }
            }
            Op::Probe(from, along) => self.add(from, boxes(*along)?),
            Op::Join(near, _, along, JoinMethod::Site) => {
                self.add(
                    near,
                    inputs.attributes([&problem.operand(*along).expr], settings)?,
                );
            }
            Op::Join(near, far, along, _) => {
                self.add(near, boxes(*along)?);
                self.add(far, boxes(along.back())?);
            }
            Op::Cross(_, _, placements) | Op::Refine(_, placements) => {
                for (&(condition, placement), from) in
                    placements.iter().cartesian_product(node.children())
                {
                    self.add(from, tested_attributes(problem, condition, placement)?);
                }
            }
        }
        Ok(())
    }
}

/// What a site must be sent of the probes to apply its conditions.
fn shipped_attributes(problem: &Problem<'_>, read: &SiteRead) -> Result<Vec<Attribute>> {
    let inputs = &problem.graph.inputs;
    let scope = RequestScope::all(inputs, read.probe_input(), read.inputs()).next();
    let shipped = scope.and_then(|mut scope| {
        for condition in read.applies.iter() {
            scope.translate(&problem.conjunction.conditions[condition].expr);
        }
        scope.probes
    });
    inputs.attributes(
        shipped.iter().flat_map(|(_, exprs)| exprs),
        problem.settings,
    )
}

/// What the coordinator must hold to have a condition tested at that place.
fn tested_attributes(
    problem: &Problem<'_>,
    condition: usize,
    placement: Placement,
) -> Result<Vec<Attribute>> {
    let (inputs, settings) = (&problem.graph.inputs, problem.settings);
    let condition = &problem.conjunction.conditions[condition];
    let Some(edge) = condition
        .edge
        .as_ref()
        .filter(|edge| !matches!(edge.test, Test::Key))
    else {
        return inputs.attributes([&condition.expr], settings);
    };
    let mut attributes = Vec::new();
    for (side, operand) in edge.sides.iter().enumerate() {
        attributes.extend(operand.box_attributes(inputs, settings)?);
        if placement == Placement::Coordinator
            || placement != Placement::Site(side) && !problem.costs.is_within_site(edge)
        {
            attributes.extend(inputs.attributes([&operand.expr], settings)?);
        }
    }
    Ok(attributes)
}
