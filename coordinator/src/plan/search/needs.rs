//! When each value comes to the coordinator. One that rides with the rows' oids saves a round trip,
//! and is wasted for each row that drops out before it is needed.

use datafusion::common::Result;
use geofed_shared::protocol::Cap;
use itertools::Itertools;

use super::cost::{BOX_BYTES, BOX_ROW, Cost, OID_BYTES, Placement, TUPLE};
use super::{Along, Delivery, Known, Op, Planner, Step, Task};
use crate::engine::JoinMethod;
use crate::plan::body::Test;
use crate::plan::set::Set;
use crate::plan::term::{Facet, Term};

/// A reply may be this many times its estimate before the plan is made again.
const CAP_FACTOR: f64 = 8.0;
/// A reply this small is not worth the round trip of another plan.
const LEAST_CAP: Cap = Cap {
    rows: 5000,
    bytes: 1 << 20,
};
/// After so many capped reads, an input is read whatever its size.
const MOST_CAPS: i32 = 2;

pub(crate) struct Need {
    term: Term,
    /// For how many rows.
    rows: f64,
}

impl<'a> Planner<'a> {
    /// The size of one side's shapes or boxes in a step's tuples, and the cost of having them here.
    pub(super) fn obtain(&self, step: &Step, side: Along, facet: Facet) -> (f64, Cost) {
        let (edge, estimate) = self.edge(side.condition);
        let (operand, other) = (&edge.sides[side.from], edge.sides[1 - side.from].input);
        let mean = match facet {
            Facet::Box if operand.boxed => BOX_BYTES,
            _ if step.inputs.contains(other) => {
                estimate.sides[side.from]
                    .reached(self.distinct(step, other) / self.estimates.rows[other])
                    .1
            }
            _ => estimate.sides[side.from].bytes,
        };
        let rows = self.distinct(step, operand.input);
        let is_light = facet == Facet::Box || !operand.boxed;
        let is_held =
            step.values.contains(operand.input) || is_light && step.boxes.contains(operand.input);
        let stays = operand.restriction.stays_at_site && !(facet == Facet::Box && operand.boxed);
        let unpacking = Cost::work(rows * BOX_ROW).only_if(facet == Facet::Box && operand.boxed);
        let cost = (self.fetch_cost(step, operand.input, rows, mean, is_light) + unpacking)
            .only_if(!is_held);
        (rows * mean, cost + Cost::IMPOSSIBLE.only_if(stays))
    }

    fn fetch_cost(&self, step: &Step, input: usize, rows: f64, mean: f64, is_light: bool) -> Cost {
        let price = self.costs.prices[input];
        let riding = self
            .arrival(step, input, is_light)
            .map_or(Cost::IMPOSSIBLE, |arrived| {
                price.bring((arrived - rows).max(0.0) * mean)
            });
        (price.bring(rows * mean) + price.name(rows).min(riding))
            .only_if(self.graph.inputs[input].is_remote())
    }

    /// In how many rows of a reply an input is still to arrive, if a value can ride with them.
    fn arrival(&self, step: &Step, input: usize, is_light: bool) -> Option<f64> {
        let below = match &step.op {
            Op::Known(at) => return self.known[*at].fresh.then(|| self.estimates.rows[input]),
            Op::Visit(visit) => visit.probes.as_ref().map(|(from, _)| from),
            Op::Probe(from, _) | Op::Refine(from, _) => Some(from),
            Op::Join(left, right, ..) | Op::Cross(left, right, _) => {
                Some(if left.inputs.contains(input) {
                    left
                } else {
                    right
                })
            }
        };
        match (below.filter(|below| below.inputs.contains(input)), &step.op) {
            (Some(below), _) => self.arrival(below, input, is_light),
            // A row of a join's reply repeats its values, which only light ones may.
            (None, Op::Visit(visit)) if visit.tables.iter().any(|(_, along)| along.is_some()) => {
                is_light.then(|| step.size.tuples())
            }
            (None, _) => (is_light || !self.observed.capped.contains_key(&input))
                .then(|| self.distinct(step, input)),
        }
    }

    fn terms_cost(&self, step: &Step, terms: &[Term]) -> Cost {
        let cost = |term: &Term| {
            let is_heavy = term.is_heavy(&self.graph.inputs);
            let cost = self.fetch_cost(
                step,
                term.input,
                self.distinct(step, term.input),
                self.estimates.bytes(term),
                !is_heavy,
            );
            let stays = is_heavy
                && self.graph.inputs[term.input]
                    .restriction(&term.expr)
                    .stays_at_site;
            cost.only_if(!is_heavy || !step.values.contains(term.input))
                + super::cost::FORBIDDEN.only_if(stays)
        };
        terms
            .iter()
            .filter(|term| !term.is_identity() && step.inputs.contains(term.input))
            .map(cost)
            .fold(Cost::default(), Cost::beside)
    }

    pub(super) fn check_cost(&self, step: &Step, condition: usize) -> Cost {
        let terms = self
            .graph
            .inputs
            .terms([&self.body.conditions[condition].expr], self.settings);
        self.terms_cost(step, &terms.unwrap_or_default()) + Cost::work(step.size.tuples() * TUPLE)
    }

    /// To fetch the output's columns once a body is solved, and to gather rows that no site delivers.
    pub(super) fn output_cost(&self, root: &Step) -> Cost {
        let is_delivered = matches!(&root.op, Op::Visit(visit) if visit.delivers);
        self.terms_cost(root, &self.output_terms(root).unwrap_or_default())
            + Cost::work(root.size.tuples() * TUPLE).only_if(!is_delivered)
    }

    fn output_terms(&self, root: &Step) -> Result<Vec<Term>> {
        match self.delivery(root) {
            Some(delivery) => self.graph.inputs.terms(
                delivery.outputs.iter().chain(&delivery.check),
                self.settings,
            ),
            None => self
                .graph
                .inputs
                .terms(self.graph.demand.exprs(), self.settings),
        }
    }

    /// How the reply of a step that delivers becomes the region's output.
    pub(crate) fn delivery(&self, step: &Step) -> Option<Delivery> {
        let Op::Visit(visit) = &step.op else {
            return None;
        };
        let done = step.children().first().map_or(Set::EMPTY, |from| from.done);
        visit
            .delivers
            .then(|| Delivery::plan(self, visit, step.done - done - visit.applies))?
    }

    /// All that the steps of a plan, the next phase and the output will ask for.
    pub(crate) fn needs(&self, root: &Step) -> Result<Vec<Need>> {
        let (inputs, mut needs) = (&self.graph.inputs, Vec::new());
        let mut need = |step: &Step, terms: Vec<Term>| {
            let present = terms
                .into_iter()
                .filter(|term| step.inputs.contains(term.input));
            needs.extend(present.map(|term| Need {
                rows: self.distinct(step, term.input),
                term,
            }));
        };
        let side = |along: Along| &self.edge(along.condition).0.sides[along.from];
        let value = |along| inputs.terms([&side(along).expr], self.settings);
        let boxes = |along| side(along).box_terms(inputs, self.settings);
        for step in root.all() {
            match &step.op {
                Op::Known(_) => {}
                Op::Visit(visit) => {
                    let applied = visit
                        .applies
                        .iter()
                        .map(|condition| &self.body.conditions[condition].expr);
                    let mut scenes = self.scenes(
                        visit.probes.as_ref().map(|(_, input)| *input),
                        visit.inputs().iter(),
                    );
                    if let Some(((from, _), mut scene)) = visit.probes.as_ref().zip(scenes.next()) {
                        applied.for_each(|expr| drop(scene.translate(expr)));
                        need(
                            from,
                            inputs.terms(
                                scene.probes.iter().flat_map(|(_, shipped)| shipped),
                                self.settings,
                            )?,
                        );
                    }
                }
                Op::Probe(from, along) => need(from, boxes(*along)?),
                Op::Join(left, _, along, JoinMethod::Site) => need(left, value(*along)?),
                Op::Join(left, right, along, _) => {
                    need(left, boxes(*along)?);
                    need(right, boxes(along.back())?);
                }
                Op::Cross(_, _, placements) | Op::Refine(_, placements) => {
                    for &(condition, placement) in placements {
                        let terms = self.tested_terms(condition, placement)?;
                        step.children()
                            .into_iter()
                            .for_each(|from| need(from, terms.clone()));
                    }
                }
            }
        }
        match self.next(root) {
            Some(next) => needs.extend(
                next.plan()
                    .ok()
                    .map(|plan| next.needs(&plan))
                    .transpose()?
                    .into_iter()
                    .flatten(),
            ),
            None => need(root, self.output_terms(root)?),
        }
        Ok(needs)
    }

    /// What the coordinator must hold to have a condition tested at that place.
    fn tested_terms(&self, condition: usize, placement: Placement) -> Result<Vec<Term>> {
        let (inputs, stated) = (&self.graph.inputs, &self.body.conditions[condition]);
        let Some(edge) = stated
            .edge
            .as_ref()
            .filter(|edge| !matches!(edge.test, Test::Key))
        else {
            return inputs.terms([&stated.expr], self.settings);
        };
        let mut terms = Vec::new();
        for (side, operand) in edge.sides.iter().enumerate() {
            terms.extend(operand.box_terms(inputs, self.settings)?);
            if placement == Placement::Coordinator
                || placement != Placement::Site(side) && !self.costs.is_within_site(edge)
            {
                terms.extend(inputs.terms([&operand.expr], self.settings)?);
            }
        }
        Ok(terms)
    }

    /// The planner of the next phase's first body, which starts from the estimate of `root`.
    fn next(&self, root: &Step) -> Option<Self> {
        let phase = self.phase + 1;
        let task = Task {
            graph: self.graph,
            phase,
            body: self.graph.phases.get(phase)?.bodies.first()?,
            settings: self.settings,
        };
        Some(self.after(root, task))
    }

    /// A planner for a later phase, before any of this one has run.
    pub(crate) fn after(&self, root: &Step, task: Task<'a>) -> Self {
        let mut observed = self.observed.clone();
        observed.rows.extend(
            root.inputs
                .iter()
                .map(|input| (input, self.distinct(root, input))),
        );
        let known = Known {
            inputs: root.inputs,
            tuples: root.size.tuples(),
            fresh: true,
            ..Known::default()
        };
        Self::ahead(task, vec![known], observed)
    }

    /// The terms that come with the rows of `step`.
    pub(crate) fn rides(&self, step: &Step, needs: &[Need]) -> Vec<Term> {
        let arriving = step.inputs
            - step
                .children()
                .into_iter()
                .map(|child| child.inputs)
                .collect();
        let rides = |Need { term, rows }: &&Need| {
            let (input, price) = (
                &self.graph.inputs[term.input],
                self.costs.prices[term.input],
            );
            let arrived = self.arrival(step, term.input, !term.is_heavy(&self.graph.inputs));
            let pays = |arrived: f64| {
                price
                    .bring((arrived - rows).max(0.0) * self.estimates.bytes(term))
                    .total()
                    < price.name(*rows).total()
            };
            // A function may fail for a row that drops out later, unless it is asked of every row.
            let is_safe = term.facet != Facet::Value
                || term.expr.try_as_col().is_some()
                || self.is_total(term);
            let may_leave = term.facet != Facet::Value
                || term.expr.try_as_col().is_none()
                || !input.restriction(&term.expr).stays_at_site;
            is_safe && may_leave && input.evaluates(&term.expr) && arrived.is_some_and(pays)
        };
        let terms = needs
            .iter()
            .filter(|need| arriving.contains(need.term.input) && !need.term.is_identity())
            .filter(rides);
        let terms = terms.map(|need| need.term.clone()).unique().collect_vec();
        let is_implied = |term: &Term| {
            term.facet != Facet::Value
                && terms.contains(&Term {
                    facet: Facet::Value,
                    ..term.clone()
                })
        };
        terms
            .iter()
            .filter(|term| !is_implied(term))
            .cloned()
            .collect()
    }

    /// Whether a function has a value for every shape.
    fn is_total(&self, term: &Term) -> bool {
        const TOTAL: [&str; 6] = [
            "st_centroid",
            "st_envelope",
            "st_area",
            "st_length",
            "st_perimeter",
            "st_npoints",
        ];
        let call = crate::sql::functions::SpatialFunction::of(&term.expr);
        call.is_some_and(|(function, arguments)| {
            TOTAL.contains(&function.name)
                && arguments
                    .iter()
                    .all(|argument| argument.try_as_col().is_some())
        })
    }

    /// The size past which a read is given up, since another plan is then likely to be better.
    /// `expected` rows are no surprise, whatever the step's own estimate.
    pub(crate) fn cap(
        &self,
        step: &Step,
        input: usize,
        rides: &[Term],
        expected: f64,
    ) -> Option<Cap> {
        let has_choice = step.inputs != self.all && matches!(step.op, Op::Visit(_));
        let is_heavy = rides.iter().any(|term| term.is_heavy(&self.graph.inputs));
        let rows = self.distinct(step, input).max(expected) * CAP_FACTOR;
        let bytes = rows
            * (OID_BYTES
                + rides
                    .iter()
                    .map(|term| self.estimates.bytes(term))
                    .sum::<f64>());
        let cap = Cap {
            rows: LEAST_CAP.rows.max(rows as u64),
            bytes: LEAST_CAP.bytes.max(bytes as u64),
        };
        let is_settled = self
            .observed
            .capped
            .get(&input)
            .is_some_and(|(times, _)| *times >= MOST_CAPS);
        ((has_choice || is_heavy) && !is_settled).then_some(cap)
    }
}
