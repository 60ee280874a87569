//! Builds and costs what one site does in one request: scanning a table, joining its own tables, and
//! refining shipped probes against them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::logical_expr::Expr;
use geofed_shared::protocol::MAX_JOINS;
use itertools::Itertools;

use super::database::{match_cost, scan_cost};
use super::fetch::{check_cost, obtain};
use super::route::{Route, route};
use super::{Node, Op, Problem, PushedOutput, SiteRead};
use crate::cost::{Cost, FORBIDDEN, HELD_ROW, OID_BYTES, READ_BYTE, REFUSED, TUPLE};
use crate::graph::{Attribute, AttributeKind, JoinKind, Limit, Set};

const NUMBER_BYTES: f64 = 8.0;
/// How many groups of the site's columns the matches of one probe are taken to fall into.
const GROUPS_PER_PROBE: f64 = 4.0;

/// By the input of the probes, and the tables.
type Routes = HashMap<(Option<usize>, Set), Option<Rc<Route>>>;

pub(super) struct SiteJoins<'p, 'a> {
    problem: &'p Problem<'a>,
    routes: RefCell<Routes>,
}

/// The work of a request before its reply.
struct Work {
    /// To get the probes and ship them.
    shipping: Cost,
    at_site: Cost,
    /// The input whose values were shipped, if any were.
    shipped: Set,
    matches: f64,
}

impl<'p, 'a> SiteJoins<'p, 'a> {
    pub(super) fn new(problem: &'p Problem<'a>) -> Self {
        let routes = RefCell::default();
        Self { problem, routes }
    }

    /// Whether these inputs are unread, and one request to each of their sites can read them all.
    pub(super) fn can_read(&self, inputs: Set) -> bool {
        let tables = inputs
            .iter()
            .map(|input| self.problem.graph.inputs[input].table());
        inputs.is_subset(self.problem.unread)
            && inputs.len() <= MAX_JOINS
            && tables
                .tuple_windows()
                .all(|(a, b)| a.zip(b).is_some_and(|(a, b)| a.shares_site(b)))
    }

    /// `probes` are tuples, and the input of theirs that goes to the site.
    pub(super) fn node(&self, probes: Option<(&Arc<Node>, usize)>, tables: Set) -> Option<Node> {
        if !self.can_read(tables) {
            return None;
        }
        let (problem, input) = (self.problem, probes.map(|(_, input)| input));
        let find = || route(problem, input, tables).map(Rc::new);
        let route = self
            .routes
            .borrow_mut()
            .entry((input, tables))
            .or_insert_with(find)
            .clone()?;
        let mut read = SiteRead {
            probes: probes.map(|(from, input)| (Arc::clone(from), input)),
            tables: route.tables.clone(),
            applies: route.applies,
            is_semi_join: route.is_semi_join,
            is_output: false,
            reply_bytes: 0.0,
        };
        let from = probes.map(|(from, _)| &**from);
        let (before, applied) =
            from.map_or_else(Default::default, |from| (from.inputs, from.applied));
        let sent = probes.map(|(from, input)| from.distinct(input));
        let Work {
            shipping,
            mut at_site,
            shipped,
            matches,
        } = self.work(&read);

        let remaining = problem.due(before | tables) - applied - read.applies;
        let pushed = (before | tables == problem.all && self.may_push_output())
            .then(|| PushedOutput::plan(problem, &read, remaining))
            .flatten();
        let replied = match &pushed {
            _ if read.is_semi_join => matches.min(sent.unwrap_or(matches)) * OID_BYTES,
            Some(pushed) => {
                let (rows, bytes) = self.output_size(pushed, matches, sent);
                // With no order to wait for, the site stops at the limit.
                if pushed.limit.as_ref().is_some_and(Limit::takes_any) {
                    at_site = at_site.scaled(rows / matches);
                }
                rows * bytes
            }
            None => matches * OID_BYTES * (tables.len() + usize::from(sent.is_some())) as f64,
        };
        (read.is_output, read.reply_bytes) = (pushed.is_some(), replied);
        let checked = if read.is_output {
            remaining
        } else {
            Set::EMPTY
        };
        let checks = (checked & problem.due(before)).iter();
        let checks: Cost = checks
            .filter_map(|at| Some(check_cost(problem, from?, at)))
            .sum();
        let per_row = if read.is_output { TUPLE } else { HELD_ROW };
        let link = problem.costs.links[read.tables[0].0];
        // A probe's part of a group may be too small where the whole group is not.
        let risk = match &pushed {
            Some(pushed) if pushed.whole_groups.is_some() => Cost::default(),
            Some(pushed) if pushed.aggregates.is_some() => FORBIDDEN,
            _ if read.is_semi_join => FORBIDDEN,
            _ => REFUSED,
        };
        let has_min_group = tables
            .iter()
            .any(|table| problem.graph.inputs[table].has_min_group());
        let cost = link.round_trip()
            + risk.only_if(has_min_group)
            + shipping
            + at_site
            + checks
            + link.carry(replied)
            + Cost::work(matches.min(replied / OID_BYTES) * per_row);
        let applies = read.applies | checked;
        let mut node = problem.node(Op::Site(read), from.as_slice(), tables, applies, cost);
        node.values = node.values | shipped;
        Some(node)
    }

    fn work(&self, read: &SiteRead) -> Work {
        let problem = self.problem;
        let probes = read.probes.as_ref().map(|(from, input)| (&**from, *input));
        let (mut joined, applied) =
            probes.map_or_else(Default::default, |(from, _)| (from.inputs, from.applied));
        // The site sees each probe once, however many tuples share it.
        let sent = probes.map_or(1.0, |(from, input)| from.distinct(input));
        let share = probes.map_or(1.0, |(from, _)| sent / from.tuples());
        let mut work = Work {
            shipping: Cost::default(),
            at_site: Cost::default(),
            shipped: Set::EMPTY,
            matches: sent,
        };
        for &(table, along) in &read.tables {
            work.at_site = work.at_site
                + along.map_or_else(
                    || scan_cost(problem, table, 0.0),
                    |along| match_cost(problem, along, work.matches),
                );
            match (
                along.map(|along| (along, problem.operand(along).input)),
                probes,
            ) {
                (Some((along, source)), _) if read.inputs().contains(source) => {
                    let bytes = problem.edge(along.condition).1.sides[along.from].bytes;
                    let rows = work.matches.min(problem.estimates.rows[source]);
                    work.at_site = work.at_site + Cost::work(rows * bytes * READ_BYTE);
                }
                (Some((along, source)), Some((from, _))) if work.shipped.is_empty() => {
                    let (bytes, fetch) = obtain(problem, from, along, AttributeKind::Value);
                    work.shipping = fetch + problem.costs.links[table].ship(sent, bytes);
                    work.shipped = Set::of(source);
                }
                _ => {}
            }
            joined = joined | Set::of(table);
            work.matches = problem
                .sizes
                .of(problem, joined, applied | read.applies)
                .tuples()
                * share;
        }
        work
    }

    /// The rows of a pushed output for so many matches of so many probes, and the bytes of each.
    fn output_size(&self, pushed: &PushedOutput, matches: f64, probes: Option<f64>) -> (f64, f64) {
        let inputs = &self.problem.graph.inputs;
        let bytes = |column: &Expr| match inputs
            .of(column)
            .only()
            .filter(|_| column.try_as_col().is_some())
        {
            Some(input) => self.problem.estimates.bytes(&Attribute {
                input,
                expr: column.clone(),
                kind: AttributeKind::Value,
            }),
            None => NUMBER_BYTES,
        };
        let bytes = OID_BYTES + pushed.columns.iter().map(bytes).sum::<f64>();
        let values = |key: &Expr| {
            let input = inputs.of(key).only().filter(|_| key.try_as_col().is_some());
            let known = input.and_then(|input| self.problem.estimates.tables[input].distinct(key));
            known.unwrap_or(GROUPS_PER_PROBE)
        };
        let groups = |keys: &[Expr]| match probes {
            Some(probes) if keys.is_empty() => probes,
            Some(probes) => probes * GROUPS_PER_PROBE,
            None => keys.iter().map(values).product(),
        };
        match (&pushed.aggregates, &pushed.limit) {
            (Some(aggregates), _) => (
                matches.min(groups(&pushed.columns)),
                bytes + aggregates.len() as f64 * NUMBER_BYTES,
            ),
            (_, Some(limit)) => {
                let partitions = limit.partition.as_deref().map_or(1.0, groups);
                (matches.min(partitions * limit.rows as f64), bytes)
            }
            _ => (matches, bytes),
        }
    }

    /// Whether the last node of this conjunction gives the region's rows with nothing left to do but pad.
    fn may_push_output(&self) -> bool {
        let phase = &self.problem.graph.phases[self.problem.phase];
        self.problem.phase + 1 == self.problem.graph.phases.len()
            && phase.conjunctions.len() == 1
            && phase.existential.is_empty()
            && matches!(phase.kind, JoinKind::Inner | JoinKind::Left)
    }
}
