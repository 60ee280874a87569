//! Plans as `EXPLAIN` shows them.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};
use geofed_shared::Result;
use geofed_shared::protocol::Value;
use itertools::Itertools;

use super::body::{Body, Test};
use super::estimate::Observed;
use super::expressions::{any, is_spatial_call};
use super::graph::{Graph, Kind, Source};
use super::region::Region;
use super::search::cost::Placement;
use super::search::{Delivery, Op, Placements, Planner, Step, Task};
use super::set::Set;
use super::term::{Facet, Term};
use crate::engine::{JoinMethod, Settings};

pub(crate) struct Explainer<'a> {
    pub(crate) settings: &'a Settings,
    /// Whether to show the steps that ran, rather than those that would.
    pub(crate) has_run: bool,
    pub(crate) lines: Vec<String>,
}

impl Explainer<'_> {
    pub(crate) fn line(&mut self, depth: usize, text: impl std::fmt::Display) {
        self.lines
            .push(format!("{:indent$}{text}", "", indent = 2 * depth));
    }

    pub(crate) fn plan(&mut self, plan: &LogicalPlan, depth: usize) -> Result<()> {
        let is_slow = matches!(plan, LogicalPlan::Join(join) if join.on.is_empty() || join.filter.iter().any(|filter| any(filter, is_spatial_call)));
        self.line(
            depth,
            format_args!(
                "{}{}",
                plan.display(),
                if is_slow {
                    " (the slow way: all pairs)"
                } else {
                    ""
                }
            ),
        );
        if let Some(region) = Region::of(plan) {
            self.region(region, depth + 1)?;
        }
        plan.inputs()
            .into_iter()
            .try_for_each(|input| self.plan(input, depth + 1))
    }

    fn region(&mut self, region: &Region, depth: usize) -> Result<()> {
        let graph = &*region.graph;
        if graph.is_empty() {
            self.line(
                depth,
                "No rows: the conditions are never true, so no site is asked",
            );
            return Ok(());
        }
        for phase in &graph.phases {
            let kind = match phase.kind {
                Kind::Inner if phase.new.is_empty() => "Where",
                Kind::Inner => "From",
                Kind::Left => "Left join",
                Kind::Anti => "Anti join",
                Kind::Full(_) => "Full join",
            };
            let inputs = phase.new.iter().filter_map(|number| {
                let input = &graph.inputs[number];
                let existence = if phase.existential.contains(number) {
                    " (existence only)"
                } else {
                    ""
                };
                Some(match &input.source {
                    Source::Remote(branches) => format!(
                        "{} {}{existence}",
                        branches.iter().map(|branch| &branch.table).format(" + "),
                        input.alias
                    ),
                    Source::Local(_) => format!("{} (computed below){existence}", input.alias),
                    Source::Measured => return None,
                })
            });
            self.line(depth, format!("{kind} {}", inputs.format(", ")).trim_end());
            if let Kind::Full(Some(own)) = &phase.kind {
                self.body(graph, own, depth + 1);
            }
            for (number, body) in phase.bodies.iter().enumerate() {
                if phase.bodies.len() > 1 {
                    self.line(depth + 1, format_args!("Case {}", number + 1));
                }
                self.body(graph, body, depth + 1 + usize::from(phase.bodies.len() > 1));
            }
        }
        self.line(depth, "Steps");
        let steps = if self.has_run {
            region.trace.lock().clone()
        } else {
            planned_steps(graph, self.settings)?
        };
        steps
            .into_iter()
            .enumerate()
            .for_each(|(at, step)| self.line(depth + 1, format_args!("{}. {step}", at + 1)));
        Ok(())
    }

    fn body(&mut self, graph: &Graph, body: &Body, depth: usize) {
        for scan in &body.scans {
            for (_, branch, selection) in scan.live(&graph.inputs) {
                if let Some(condition) = &selection.condition {
                    self.line(
                        depth,
                        format_args!(
                            "Filter of {} at {}: {condition}",
                            graph.inputs[scan.input].alias,
                            branch.table.site.name()
                        ),
                    );
                }
            }
        }
        for condition in &body.conditions {
            let Some(edge) = &condition.edge else {
                continue;
            };
            let [a, b] = edge.sides.each_ref().map(|side| show(&side.expr));
            let filter = match (&edge.test, edge.filter()) {
                (Test::Key, _) => format!("{a} = {b}"),
                (Test::Nearest { k, .. }, _) => format!("the {k} nearest {b} to {a}"),
                (_, Some(filter)) if filter.distance > 0.0 => {
                    format!("box({a}) within {} of box({b})", filter.distance)
                }
                (_, Some(filter)) => format!("box({a}) {} box({b})", filter.relation),
                (_, None) => continue,
            };
            self.line(
                depth,
                format_args!(
                    "Filter: {filter}{}",
                    if condition.derived { " (derived)" } else { "" }
                ),
            );
        }
        let is_refined = |test: &Test| matches!(test, Test::Spatial { .. });
        for condition in body
            .conditions
            .iter()
            .filter(|c| !c.derived && c.edge.as_ref().is_none_or(|edge| is_refined(&edge.test)))
        {
            self.line(depth, format_args!("Refinement: {}", show(&condition.expr)));
        }
    }
}

/// The steps that the estimates alone lead to.
fn planned_steps(graph: &Graph, settings: &Settings) -> Result<Vec<String>> {
    let (mut lines, mut before) = (Vec::new(), None::<(Planner, std::sync::Arc<Step>)>);
    for (number, phase) in graph.phases.iter().enumerate() {
        let task = |body| Task {
            graph,
            phase: number,
            body,
            settings,
        };
        let mut planned = Vec::new();
        if let Kind::Full(Some(own)) = &phase.kind {
            planned.push(Planner::ahead(task(own), Vec::new(), Observed::default()));
        }
        planned.extend(phase.bodies.iter().map(|body| match &before {
            Some((planner, root)) => planner.after(root, task(body)),
            None => Planner::ahead(task(body), Vec::new(), Observed::default()),
        }));
        for planner in planned {
            let root = planner.plan()?;
            let steps = root
                .all()
                .into_iter()
                .filter(|step| !matches!(step.op, Op::Known(_)));
            lines.extend(steps.map(|step| {
                format!(
                    "{}: {:.0} estimated",
                    describe(&planner, step),
                    step.size.tuples()
                )
            }));
            before = Some((planner, root));
        }
    }
    Ok(lines)
}

pub(crate) fn describe(planner: &Planner<'_>, step: &Step) -> String {
    let inputs = &planner.graph.inputs;
    let names = |set: Set| {
        set.iter()
            .filter(|input| !matches!(inputs[*input].source, Source::Measured))
            .map(|input| &inputs[input].alias)
            .join(", ")
    };
    let site = |input: usize| {
        inputs[input]
            .branches()
            .iter()
            .map(|branch| branch.table.site.name())
            .unique()
            .join(" + ")
    };
    let join = |left: &Step, right: &Step| {
        format!(
            "Join ({}) with ({})",
            names(left.inputs),
            names(right.inputs)
        )
    };
    let placed = |placements: &Placements| {
        let each = placements.iter().map(|&(condition, placement)| {
            let tested = names(planner.body.conditions[condition].inputs);
            match placement {
                Placement::Coordinator => format!("({tested}) here"),
                Placement::Site(side) => {
                    let host = planner.edge(condition).0.sides[side].input;
                    format!("({tested}) at {}", site(host))
                }
            }
        });
        each.format(", ").to_string()
    };
    match &step.op {
        Op::Known(_) => names(step.inputs),
        Op::Visit(visit) => {
            let (tables, at) = (names(visit.inputs()), site(visit.tables[0].0));
            let verb = match (
                &visit.probes,
                visit.tables[0]
                    .1
                    .map(|along| &planner.edge(along.condition).0.test),
            ) {
                (None, _) if visit.tables.len() == 1 => format!("Read {tables} at {at}"),
                (None, _) => format!("Join {tables} at {at}"),
                (Some((_, from)), Some(Test::Key)) => {
                    format!("Send keys of {} to {tables} at {at}", inputs[*from].alias)
                }
                (Some((_, from)), _) => {
                    format!("Send shapes of {} to {tables} at {at}", inputs[*from].alias)
                }
            };
            let delivery = planner.delivery(step);
            delivery
                .iter()
                .flat_map(Delivery::techniques)
                .for_each(|technique| _ = planner.settings.fire(technique));
            let result = match &delivery {
                _ if visit.flags => ", for flags",
                Some(delivery) if delivery.folds.is_some() => ", for partial aggregates",
                Some(delivery) if delivery.limit.is_some() => ", for the first rows",
                _ => "",
            };
            verb + result
        }
        Op::Probe(_, along) => {
            let sides = &planner.edge(along.condition).0.sides;
            let (from, to) = (sides[along.from].input, sides[1 - along.from].input);
            format!(
                "Send boxes of {} to {} at {}",
                inputs[from].alias,
                inputs[to].alias,
                site(to)
            )
        }
        Op::Join(left, right, along, method) => {
            let edge = planner.edge(along.condition).0;
            let how = match (method, &edge.test) {
                (JoinMethod::Site, _) => format!("at {}", site(edge.sides[1 - along.from].input)),
                (_, Test::Key) => "by key".into(),
                _ => format!("by {method}"),
            };
            format!("{} {how}", join(left, right))
        }
        Op::Cross(left, right, placements) => {
            let tests = match placements.is_empty() {
                true => String::new(),
                false => format!(", and refine {}", placed(placements)),
            };
            format!("{} the slow way, all pairs{tests}", join(left, right))
        }
        Op::Refine(_, placements) => format!("Refine {}", placed(placements)),
    }
}

/// As in `1 row` and `3 boxes`.
pub(crate) fn count(number: impl std::fmt::Display, noun: &str) -> String {
    match (number.to_string(), noun.ends_with('x')) {
        (one, _) if one == "1" => format!("1 {noun}"),
        (many, true) => format!("{many} {noun}es"),
        (many, false) => format!("{many} {noun}s"),
    }
}

/// An expression with its literals as SQL writes them.
fn show(expr: &Expr) -> String {
    let spelt = expr.clone().transform_up(|expr| {
        let value = expr
            .as_literal()
            .and_then(|value| Value::from_array(&value.to_array().ok()?, 0));
        Ok(value.map_or(Transformed::no(expr), |value| {
            Transformed::yes(Expr::Column(Column::new_unqualified(value.to_string())))
        }))
    });
    spelt.map_or_else(|_| expr.to_string(), |spelt| spelt.data.to_string())
}

impl std::fmt::Display for Term {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let expr = show(&self.expr);
        match self.facet {
            Facet::Value => f.write_str(&expr),
            Facet::Box => write!(f, "box({expr})"),
            Facet::Size => write!(f, "size({expr})"),
            Facet::InnerBox => write!(f, "inner_box({expr})"),
        }
    }
}
