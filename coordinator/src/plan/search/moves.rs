//! The ways to make one step from smaller ones, and what each costs.

use std::sync::Arc;

use super::cost::{BOX_BYTES, BOX_ROW, Cost, FORBIDDEN, Load, Placement, TUPLE};
use super::{Along, Best, Op, Placements, Planner, Step};
use crate::engine::{JoinMethod, RefineWhen};
use crate::plan::body::{Edge, Test};
use crate::plan::set::Set;
use crate::plan::term::Facet;

/// Of the edges between two parts, so many of the most selective are tried.
const EDGES_TRIED: usize = 2;

impl Planner<'_> {
    pub(super) fn leaves(&self) -> Vec<Best> {
        let known = self.known.iter().enumerate().map(|(at, known)| {
            let mut step = self.step(
                Op::Known(at),
                &[],
                known.inputs,
                known.done,
                Cost::default(),
            );
            (step.boxes, step.values) = (known.boxes, known.values);
            let mut best = Best::default();
            self.offer(Some(step), &mut best);
            best
        });
        let unread = self.unread.iter().map(|input| {
            let mut best = Best::default();
            self.offer(self.visit(None, Set::of(input)), &mut best);
            best
        });
        known.chain(unread).collect()
    }

    /// A step over the tuples of `children` and the rows of `new`, which applies `applied`.
    pub(super) fn step(
        &self,
        op: Op,
        children: &[&Step],
        new: Set,
        applied: Set,
        own: Cost,
    ) -> Step {
        let union = |of: fn(&Step) -> Set| children.iter().map(|child| of(child)).collect::<Set>();
        let (inputs, done) = (
            new | union(|child| child.inputs),
            applied | union(|child| child.done),
        );
        let is_early = |child: &&Step| {
            matches!(child.op, Op::Refine(..))
                && self.settings.refine_when == Some(RefineWhen::Late)
        };
        let below = children
            .iter()
            .fold(Cost::default(), |cost, child| cost.beside(child.cost));
        Step {
            op,
            inputs,
            done,
            boxes: union(|child| child.boxes),
            values: union(|child| child.values),
            size: self.size(inputs, done),
            cost: below + own + FORBIDDEN.only_if(children.iter().any(is_early)),
        }
    }

    pub(super) fn unless_forced(&self, method: JoinMethod) -> Cost {
        FORBIDDEN.only_if(
            self.settings
                .join_method
                .is_some_and(|forced| forced != method),
        )
    }

    /// Offers each way to join two parts along an edge.
    pub(super) fn combine(&self, parts: [(&Best, Set); 2], best: &mut Best) {
        let has_plan = parts.map(|(part, _)| part.refined.is_some());
        if !has_plan.contains(&true) {
            return;
        }
        let crossing = self
            .edges
            .iter()
            .filter(|(_, ends)| parts.iter().all(|(_, inputs)| ends.meets(*inputs)));
        for (tried, &(condition, _)) in crossing.take(EDGES_TRIED).enumerate() {
            let edge = self.edge(condition).0;
            for from in [0, 1] {
                let is_forward = parts[0].1.contains(edge.sides[from].input);
                if is_forward || !self.keeps_order(edge) {
                    let [near, far] = if is_forward {
                        parts
                    } else {
                        [parts[1], parts[0]]
                    };
                    self.follow(Along { condition, from }, near.0, far, tried == 0, best);
                }
            }
        }
    }

    /// A forced order gives way where an edge may have to be followed against it.
    fn keeps_order(&self, edge: &Edge) -> bool {
        !self.settings.join_order.is_empty()
            && !matches!(edge.test, Test::Nearest { .. })
            && !edge.sides.iter().any(|side| side.restriction.applies())
    }

    /// Offers each way to follow an edge in one direction. Tuples that both parts have already are
    /// joined along the most selective edge alone, unless that gave no plan.
    fn follow(
        &self,
        along: Along,
        near: &Best,
        (far, inputs): (&Best, Set),
        is_most_selective: bool,
        best: &mut Best,
    ) {
        let edge = self.edge(along.condition).0;
        let [own, target] = [along.from, 1 - along.from].map(|side| edge.sides[side].input);
        // A join at the coordinator mostly costs the same from either side.
        let is_mirror = along.from == 1
            && !self.keeps_order(edge)
            && !matches!(edge.test, Test::Nearest { .. })
            && self.settings.join_method != Some(JoinMethod::SlotIndex);
        let may_probe = inputs.len() == 1 && self.unread.contains(target);
        // A step that asks a site costs at least this much more than its inputs.
        let asking = self.costs.prices[target].round_trip();
        for near in near.plans() {
            if best.can_improve(near.cost + asking) {
                self.offer(self.visit(Some((near, own)), inputs), best);
                self.offer(may_probe.then(|| self.probe(near, along)).flatten(), best);
            }
            if !is_most_selective && best.refined.is_some() {
                continue;
            }
            for far in far.plans() {
                let both = near.cost.beside(far.cost);
                if !is_mirror && best.can_improve(both) {
                    self.offer(self.join_here(near, far, along), best);
                }
                if best.can_improve(both + asking) {
                    self.offer(self.join_at_site(near, far, along), best);
                }
            }
        }
    }

    fn probe(&self, from: &Arc<Step>, along: Along) -> Option<Step> {
        let (edge, estimate) = self.edge(along.condition);
        let (own, target) = (&edge.sides[along.from], &edge.sides[1 - along.from]);
        edge.filter()
            .filter(|_| target.at_site && !own.restriction.withholds_box)?;
        let mut step = self.step(
            Op::Probe(Arc::clone(from), along),
            &[from],
            Set::of(target.input),
            Set::EMPTY,
            Cost::default(),
        );
        let (probes, price) = (
            self.distinct(from, own.input),
            self.costs.prices[target.input],
        );
        let found = self.estimates.rows[target.input]
            * estimate.sides[1 - along.from]
                .reached(probes / self.estimates.rows[own.input])
                .0;
        step.cost = step.cost
            + self.obtain(from, along, Facet::Box).1
            + price.round_trip()
            + price.ship_boxes(probes)
            + price.candidates(found, BOX_BYTES)
            + self.search_cost(along, probes, if target.boxed { BOX_ROW } else { 0.0 })
            + Cost::work(found * BOX_ROW).only_if(target.boxed)
            + Cost::work(step.size.tuples() * TUPLE)
            + self
                .costs
                .box_join([probes.min(found), probes.max(found)], [false; 2])
                .1
            + self.unless_forced(JoinMethod::ProbeBoxes);
        step.boxes = step.boxes | self.body.conditions[along.condition].inputs;
        Some(step)
    }

    fn join_here(&self, left: &Arc<Step>, right: &Arc<Step>, along: Along) -> Option<Step> {
        let edge = self.edge(along.condition).0;
        let is_key = matches!(edge.test, Test::Key);
        let rows = [
            self.distinct(left, edge.sides[along.from].input),
            self.distinct(right, edge.sides[1 - along.from].input),
        ];
        let (method, work) = match edge.test {
            Test::Nearest {
                measured: Some(_), ..
            } => return None,
            Test::Nearest { .. } => (JoinMethod::RTree, Cost::default()),
            Test::Key => (JoinMethod::Hash, Cost::work((rows[0] + rows[1]) * TUPLE)),
            Test::Spatial { .. } => self.costs.box_join(rows, [false; 2]),
        };
        let (facet, ends) = (
            if is_key { Facet::Value } else { Facet::Box },
            self.body.conditions[along.condition].inputs,
        );
        let fetch = self
            .obtain(left, along, facet)
            .1
            .beside(self.obtain(right, along.back(), facet).1);
        let forced = FORBIDDEN.only_if(matches!(
            self.settings.join_method,
            Some(JoinMethod::ProbeBoxes | JoinMethod::Site)
        ));
        let op = Op::Join(Arc::clone(left), Arc::clone(right), along, method);
        let mut step = self.step(
            op,
            &[left, right],
            Set::EMPTY,
            (!matches!(edge.test, Test::Spatial { .. }))
                .then_some(along.condition)
                .into_iter()
                .collect(),
            fetch + work + forced,
        );
        step.cost = step.cost + Cost::work(step.size.tuples() * TUPLE);
        step.boxes = step.boxes | if is_key { Set::EMPTY } else { ends };
        Some(step)
    }

    /// The left side's shapes go to the site of the right side's rows, which are named by oid.
    fn join_at_site(&self, left: &Arc<Step>, right: &Arc<Step>, along: Along) -> Option<Step> {
        let (edge, estimate) = self.edge(along.condition);
        edge.filter()
            .filter(|_| !self.body.conditions[along.condition].derived)?;
        let (guest, host) = (along.from, 1 - along.from);
        let mut load = Load::default();
        load.rows[guest] = self.distinct(left, edge.sides[guest].input);
        load.rows[host] = self.distinct(right, edge.sides[host].input);
        load.pairs = load.rows[0] * load.rows[1] * estimate.selectivity;
        (load.bytes[guest], load.fetch[guest]) = self.obtain(left, along, Facet::Value);
        load.bytes[host] = load.rows[host] * estimate.sides[host].bytes;
        let cost = self.costs.refinement(edge, &load, Placement::Site(host))
            + self.unless_forced(JoinMethod::Site);
        let op = Op::Join(Arc::clone(left), Arc::clone(right), along, JoinMethod::Site);
        Some(self.step(
            op,
            &[left, right],
            Set::EMPTY,
            Set::of(along.condition),
            cost,
        ))
    }

    /// The pairs never exist all at once, so no condition over them can wait for a later step.
    pub(super) fn cross(&self, left: &Arc<Step>, right: &Arc<Step>) -> Step {
        let op = |placements| Op::Cross(Arc::clone(left), Arc::clone(right), placements);
        let work = Cost::work(left.size.tuples() * right.size.tuples() * TUPLE);
        let pairs = self.step(op(Vec::new()), &[left, right], Set::EMPTY, Set::EMPTY, work);
        self.tested(&pairs, self.due(pairs.inputs) - pairs.done, op)
    }

    pub(super) fn refine(&self, from: &Arc<Step>, pending: Set) -> Step {
        self.tested(from, pending, |placements| {
            Op::Refine(Arc::clone(from), placements)
        })
    }

    /// One step for all `pending`, whose shapes come in one round, and each only once.
    fn tested(&self, from: &Step, pending: Set, op: impl Fn(Placements) -> Op) -> Step {
        let (mut held, mut cost, mut placements) = (from.clone(), Cost::default(), Vec::new());
        for condition in pending.iter() {
            let Some(edge) = self.body.conditions[condition]
                .edge
                .as_ref()
                .filter(|edge| !matches!(edge.test, Test::Key))
            else {
                cost = cost.beside(self.check_cost(from, condition));
                placements.push((condition, Placement::Coordinator));
                continue;
            };
            let mut load = Load::default();
            for side in [0, 1] {
                load.rows[side] = self.distinct(from, edge.sides[side].input);
                (load.bytes[side], load.fetch[side]) = self.obtain(
                    &held,
                    Along {
                        condition,
                        from: side,
                    },
                    Facet::Value,
                );
            }
            load.pairs = from.size.tuples().min(load.rows[0] * load.rows[1]);
            let (placement, own) = self.costs.place(edge, &load);
            let fetched = [0, 1]
                .into_iter()
                .filter(|side| placement != Placement::Site(*side));
            held.values = held.values | fetched.map(|side| edge.sides[side].input).collect();
            cost = cost
                .beside(own + Cost::IMPOSSIBLE.only_if(matches!(edge.test, Test::Nearest { .. })));
            placements.push((condition, placement));
        }
        let step = self.step(op(placements), &[from], Set::EMPTY, pending, cost);
        Step {
            values: held.values,
            ..step
        }
    }
}

impl Along {
    /// The same edge from its other side.
    pub(crate) fn back(self) -> Self {
        Self {
            from: 1 - self.from,
            ..self
        }
    }
}
