//! Steps that one site does in one request: reading a table, joining its own tables, and refining
//! shipped probes against them.

use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::cost::{
    Cost, EXACT_TEST, FORBIDDEN, HELD_ROW, INDEXED_ROW, OID_BYTES, PROBE, READ_BYTE, RETURN_ROW,
    SCAN_ROW, TUPLE,
};
use super::{Along, Delivery, Op, Planner, Step, Visit};
use crate::engine::{JoinMethod, RefineAt, Technique};
use crate::plan::body::Test;
use crate::plan::graph::Kind;
use crate::plan::set::Set;
use crate::plan::term::{Facet, Term};
use crate::plan::translate::Scene;

/// By the input of the probes, and the tables.
pub(super) type Routes = HashMap<(Option<usize>, Set), Option<Arc<Route>>>;

/// How a site can join some of its tables, starting from probes or from the smallest.
pub(super) struct Route {
    tables: Vec<(usize, Option<Along>)>,
    applies: Set,
    flags: bool,
}

const NUMBER_BYTES: f64 = 8.0;
/// An agent reads shapes up to this size before it knows whether a probe needs them.
const LIGHT_BYTES: f64 = 16e3;
/// How many groups of the site's columns the matches of one probe are taken to fall into.
const GROUPS_PER_PROBE: f64 = 4.0;

impl Planner<'_> {
    /// `probes` are tuples, and the input of theirs that goes to the site.
    pub(super) fn visit(&self, probes: Option<(&Arc<Step>, usize)>, tables: Set) -> Option<Step> {
        if !self.is_one_visit(tables) {
            return None;
        }
        let key = (probes.map(|(_, input)| input), tables);
        let route = self
            .routes
            .lock()
            .entry(key)
            .or_insert_with(|| self.route(key.0, tables).map(Arc::new))
            .clone()?;
        let from = probes.map(|(from, _)| &**from);
        let mut visit = Visit {
            probes: probes.map(|(from, input)| (Arc::clone(from), input)),
            tables: route.tables.clone(),
            applies: route.applies,
            flags: route.flags,
            delivers: false,
        };
        let (before, done) = from.map_or((Set::EMPTY, Set::EMPTY), |from| (from.inputs, from.done));
        let price = self.costs.prices[visit.tables[0].0];

        // The site sees each probe once, however many tuples share it.
        let sent = probes.map(|(from, input)| self.distinct(from, input));
        let share = from
            .zip(sent)
            .map_or(1.0, |(from, sent)| sent / from.size.tuples());
        let (mut cost, mut joined, mut rows) = (price.round_trip(), before, sent.unwrap_or(1.0));
        let (mut shipped, mut at_site) = (Set::EMPTY, Cost::default());
        for &(table, along) in &visit.tables {
            at_site = at_site
                + match along {
                    None => self.scan_cost(table, 0.0),
                    Some(along) => self.match_cost(along, rows),
                };
            let source =
                along.map(|along| (along, self.edge(along.condition).0.sides[along.from].input));
            if let (Some((from, sent)), Some((along, input))) = (
                from.zip(sent),
                source.filter(|(_, input)| Some(*input) == key.0 && shipped.is_empty()),
            ) {
                let (bytes, fetch) = self.obtain(from, along, Facet::Value);
                cost = cost + fetch + price.ship(sent, bytes);
                shipped = Set::of(input);
            }
            if let Some((along, input)) = source.filter(|(_, input)| tables.contains(*input)) {
                let bytes = self.edge(along.condition).1.sides[along.from].bytes;
                at_site =
                    at_site + Cost::work(rows.min(self.estimates.rows[input]) * bytes * READ_BYTE);
            }
            joined = joined | Set::of(table);
            rows = self.size(joined, done | visit.applies).tuples() * share;
        }

        let remaining = self.due(joined) - done - visit.applies;
        let delivery = (joined == self.all && self.may_deliver())
            .then(|| Delivery::plan(self, &visit, remaining))
            .flatten();
        let replied = match &delivery {
            _ if visit.flags => rows.min(sent.unwrap_or(rows)) * OID_BYTES,
            Some(delivery) => {
                let (delivered, bytes) = self.delivered(delivery, rows, sent);
                // With no order to wait for, the site stops at the limit.
                if delivery
                    .limit
                    .as_ref()
                    .is_some_and(|(_, order)| order.is_empty())
                {
                    at_site = at_site.scaled(delivered / rows);
                }
                delivered * bytes
            }
            None => rows * OID_BYTES * (tables.len() + usize::from(sent.is_some())) as f64,
        };
        visit.delivers = delivery.is_some();
        let applied = if visit.delivers {
            visit.applies | remaining
        } else {
            visit.applies
        };
        let checks: Cost = from
            .iter()
            .filter(|_| visit.delivers)
            .flat_map(|from| {
                (remaining & self.due(before))
                    .iter()
                    .map(|check| self.check_cost(from, check))
            })
            .sum();
        let per_row = if visit.delivers { TUPLE } else { HELD_ROW };
        cost = cost
            + at_site
            + checks
            + price.carry(replied)
            + Cost::work(rows.min(replied / OID_BYTES) * per_row);
        let step = self.step(Op::Visit(visit), from.as_slice(), tables, applied, cost);
        Some(Step {
            values: step.values | shipped,
            ..step
        })
    }

    /// The rows that a delivery has for so many matches of so many probes, and the bytes of each.
    fn delivered(&self, delivery: &Delivery, matches: f64, probes: Option<f64>) -> (f64, f64) {
        let inputs = &self.graph.inputs;
        let bytes = |column: &Expr| match inputs
            .of(column)
            .only()
            .filter(|_| column.try_as_col().is_some())
        {
            Some(input) => self.estimates.bytes(&Term {
                input,
                expr: column.clone(),
                facet: Facet::Value,
            }),
            None => NUMBER_BYTES,
        };
        let bytes = OID_BYTES + delivery.columns.iter().map(bytes).sum::<f64>();
        match (&delivery.folds, &delivery.limit) {
            (Some(folds), _) => {
                let groups = if delivery.columns.is_empty() {
                    1.0
                } else {
                    GROUPS_PER_PROBE
                };
                (
                    matches.min(probes.unwrap_or(1.0) * groups),
                    bytes + folds.len() as f64 * NUMBER_BYTES,
                )
            }
            (_, Some((limit, _))) => (matches.min(*limit as f64), bytes),
            _ => (matches, bytes),
        }
    }

    /// Whether the last step of this body gives the region's rows with nothing left to do but pad.
    fn may_deliver(&self) -> bool {
        let phase = &self.graph.phases[self.phase];
        self.phase + 1 == self.graph.phases.len()
            && phase.bodies.len() == 1
            && phase.existential.is_empty()
            && matches!(phase.kind, Kind::Inner | Kind::Left)
    }

    /// For a database to read a table, with `per_row` spent on each row that its conditions keep.
    fn scan_cost(&self, table: usize, per_row: f64) -> Cost {
        let (profile, rows) = (&self.estimates.profiles[table], self.estimates.rows[table]);
        Cost::work(profile.visited() * SCAN_ROW + rows * (RETURN_ROW + per_row))
    }

    /// For a database to find the candidates of so many probes: by its index, or by one scan.
    pub(super) fn search_cost(&self, along: Along, probes: f64, per_row: f64) -> Cost {
        let (edge, estimate) = self.edge(along.condition);
        let table = edge.sides[1 - along.from].input;
        let (profile, rows) = (&self.estimates.profiles[table], self.estimates.rows[table]);
        let by_index = Cost::work(
            probes * (PROBE + estimate.selectivity * profile.total().max(rows) * INDEXED_ROW),
        );
        let by_scan = self.scan_cost(table, per_row);
        if estimate.sides[1 - along.from].is_indexed {
            by_index.min(by_scan)
        } else {
            by_scan
        }
    }

    /// For a site to find the exact matches of so many probes.
    fn match_cost(&self, along: Along, probes: f64) -> Cost {
        let (edge, estimate) = self.edge(along.condition);
        let rows = edge
            .sides
            .each_ref()
            .map(|side| self.estimates.rows[side.input]);
        let (share, bytes) =
            estimate.sides[1 - along.from].reached((probes / rows[along.from]).min(1.0));
        let pairs = probes * rows[1 - along.from] * estimate.selectivity;
        let is_spatial = matches!(edge.test, Test::Spatial { .. });
        let light = estimate.sides[1 - along.from].bytes.min(LIGHT_BYTES);
        self.search_cost(along, probes, light * READ_BYTE)
            + Cost::work(
                rows[1 - along.from] * share * (RETURN_ROW + bytes * READ_BYTE)
                    + pairs * EXACT_TEST,
            )
            + self.unless_forced(JoinMethod::Site)
            + FORBIDDEN
                .only_if(is_spatial && self.settings.refine_at == Some(RefineAt::Coordinator))
    }

    /// Whether these inputs are unread, and one request to each of their sites can read them all.
    pub(super) fn is_one_visit(&self, inputs: Set) -> bool {
        let tables = inputs.iter().map(|input| self.graph.inputs[input].table());
        inputs.is_subset(self.unread)
            && tables
                .tuple_windows()
                .all(|(a, b)| a.zip(b).is_some_and(|(a, b)| a.shares_site(b)))
    }

    fn route(&self, probes: Option<usize>, tables: Set) -> Option<Route> {
        let inputs = &self.graph.inputs;
        let smallest = tables
            .iter()
            .min_by(|a, b| self.estimates.rows[*a].total_cmp(&self.estimates.rows[*b]))?;
        if probes.is_none() && tables.len() == 1 {
            return Some(Route {
                tables: vec![(smallest, None)],
                applies: Set::EMPTY,
                flags: false,
            });
        }
        if !inputs[smallest]
            .branches()
            .iter()
            .all(|branch| branch.table.can("refine"))
        {
            return None;
        }
        let present = tables | probes.into_iter().collect();
        // Any condition then decides who the neighbours are, and so cannot wait.
        let seeks_nearest = self
            .edges
            .iter()
            .any(|(condition, _)| matches!(self.edge(*condition).0.test, Test::Nearest { .. }));
        let is_portable = |condition: &usize| {
            let condition = &self.body.conditions[*condition];
            let is_wanted = match condition.edge.as_ref().map(|edge| &edge.test) {
                Some(Test::Nearest { measured, .. }) => measured.is_some(),
                Some(_) => true,
                None => seeks_nearest || self.settings.allows(Technique::PushConditions),
            };
            condition.inputs.meets(tables)
                && is_wanted
                && self
                    .scenes(probes, tables.iter())
                    .all(|mut scene| scene.translate(&condition.expr).is_some())
        };
        let applies: Set = self.due(present).iter().filter(is_portable).collect();

        let mut order = Vec::from_iter(probes.is_none().then_some((smallest, None)));
        let mut joined = Set::of(probes.unwrap_or(smallest));
        while joined != present {
            let next = self
                .edges
                .iter()
                .filter(|(condition, _)| applies.contains(*condition))
                .find_map(|&(condition, _)| {
                    let sides = &self.edge(condition).0.sides;
                    let from = (0..2).find(|from| {
                        joined.contains(sides[*from].input)
                            && !joined.contains(sides[1 - from].input)
                            && sides[1 - from].at_site
                    })?;
                    Some((sides[1 - from].input, Along { condition, from }))
                })?;
            joined = joined | Set::of(next.0);
            order.push((next.0, Some(next.1)));
        }
        let unused = (self.stated - applies)
            .iter()
            .all(|condition| !self.body.conditions[condition].inputs.meets(tables));
        let flags = probes.is_some()
            && unused
            && tables.is_subset(self.graph.phases[self.phase].existential)
            && self.settings.allows(Technique::PushAggregates);
        Some(Route {
            tables: order,
            applies,
            flags,
        })
    }

    /// The scene of each request that a visit takes: one for each branch of a union.
    pub(super) fn scenes(
        &self,
        probes: Option<usize>,
        tables: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = Scene<'_>> {
        let inputs = &self.graph.inputs;
        let branches = tables.map(|table| {
            inputs[table]
                .branches()
                .iter()
                .map(move |branch| (table, branch))
        });
        branches.multi_cartesian_product().map(move |tables| Scene {
            inputs,
            probes: probes.map(|input| (input, Vec::new())),
            tables,
        })
    }
}
