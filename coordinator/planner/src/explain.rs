//! Plans as `EXPLAIN` shows them.

use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan};
use geofed_logical::constant;
use geofed_logical::expr::{any, is_spatial_call};
use geofed_shared::Result;
use geofed_shared::protocol::Value;
use geofed_shared::serving::count;
use itertools::Itertools;

use crate::cost::Placement;
use crate::estimate::Observed;
use crate::graph::{Attribute, AttributeKind, Conjunction, Graph, JoinKind, Set, Source, Test};
use crate::search::{Node, Op, Placements, Problem, PushedOutput, Task, best_plan};
use crate::settings::{JoinMethod, Settings, Technique};
use crate::venue::Venue;
use crate::{Region, advice};

/// How many characters of an ordinary operator are shown.
const LONGEST_OPERATOR: usize = 500;

/// Gives the steps that a region has run.
pub type StepsRun<'a> = &'a dyn Fn(&Region) -> Vec<String>;

pub struct Explainer<'a> {
    pub settings: &'a Settings,
    /// Without it, the steps are shown that a region would run.
    pub steps_run: Option<StepsRun<'a>>,
    pub lines: Vec<String>,
}

impl Explainer<'_> {
    pub fn line(&mut self, depth: usize, text: impl std::fmt::Display) {
        self.lines.push(indented(depth, text));
    }

    pub fn plan(&mut self, plan: &LogicalPlan, depth: usize) -> Result<()> {
        let is_slow = matches!(plan, LogicalPlan::Join(join) if join.on.is_empty() || join.filter.iter().any(|filter| any(filter, is_spatial_call)));
        // A constant can be a whole grid of shapes.
        let mut text = plan.display().to_string();
        if let Some((cut, _)) = text.char_indices().nth(LONGEST_OPERATOR) {
            text.replace_range(cut.., "…");
        }
        self.line(
            depth,
            format_args!(
                "{text}{}",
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

    /// Names the techniques that have been used, if any have.
    pub fn techniques(&mut self) {
        let fired = self.settings.fired();
        if !fired.is_empty() {
            self.line(0, format_args!("Techniques: {}", fired.iter().format(", ")));
        }
    }

    /// Says why any large table is pulled.
    pub fn notes(&mut self, plan: &LogicalPlan) {
        for note in advice::notes(plan, self.settings) {
            self.line(0, format_args!("Note: {note}"));
        }
    }

    fn region(&mut self, region: &Region, depth: usize) -> Result<()> {
        let graph = &*region.graph;
        for line in conditions(graph) {
            self.line(depth, line);
        }
        if graph.is_empty() {
            return Ok(());
        }
        if let Some(first) = region.slices.first() {
            let driving = &graph.inputs[first.input].alias;
            let venue = match region.venue {
                Venue::Coordinator => "",
                _ => ", for the workers",
            };
            let slices = count(region.slices.len(), "slice");
            self.line(depth, format_args!("{slices} of {driving}{venue}"));
        }
        self.line(depth, "Steps");
        let steps = match self.steps_run {
            Some(steps_run) => steps_run(region),
            None => planned_steps(graph, &self.settings.for_region(region.venue))?,
        };
        steps
            .into_iter()
            .enumerate()
            .for_each(|(at, step)| self.line(depth + 1, format_args!("{}. {step}", at + 1)));
        Ok(())
    }
}

/// A graph's tables, with the filters and refinements that reasoning has given them.
pub fn conditions(graph: &Graph) -> Vec<String> {
    let mut outline = Outline(Vec::new());
    match graph.is_empty() {
        true => outline.line(
            0,
            "No rows: the conditions are never true, so no site is asked",
        ),
        false => outline.phases(graph),
    }
    outline.0
}

fn indented(depth: usize, text: impl std::fmt::Display) -> String {
    format!("{:indent$}{text}", "", indent = 2 * depth)
}

struct Outline(Vec<String>);

impl Outline {
    fn line(&mut self, depth: usize, text: impl std::fmt::Display) {
        self.0.push(indented(depth, text));
    }

    fn phases(&mut self, graph: &Graph) {
        for phase in &graph.phases {
            let kind = match phase.kind {
                JoinKind::Inner if phase.new.is_empty() => "Where",
                JoinKind::Inner => "From",
                JoinKind::Left => "Left join",
                JoinKind::Anti => "Anti join",
                JoinKind::Full(_) => "Full join",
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
            self.line(0, format!("{kind} {}", inputs.format(", ")).trim_end());
            if let JoinKind::Full(Some(own)) = &phase.kind {
                self.conjunction(graph, own, 1);
            }
            for (number, conjunction) in phase.conjunctions.iter().enumerate() {
                if phase.conjunctions.len() > 1 {
                    self.line(1, format_args!("Case {}", number + 1));
                }
                self.conjunction(
                    graph,
                    conjunction,
                    1 + usize::from(phase.conjunctions.len() > 1),
                );
            }
        }
    }

    fn conjunction(&mut self, graph: &Graph, conjunction: &Conjunction, depth: usize) {
        for scan in &conjunction.scans {
            for (_, branch, selection) in scan.live(&graph.inputs) {
                if let Some(condition) = &selection.condition {
                    self.line(
                        depth,
                        format_args!(
                            "Filter of {} at {}: {condition}",
                            graph.inputs[scan.input].alias, branch.table.site
                        ),
                    );
                }
            }
        }
        for condition in &conjunction.conditions {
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
        for condition in conjunction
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
    let mut lines = Vec::new();
    for_each_plan(graph, settings, |problem, root| {
        let line = |node| format!("{}: {:.0} estimated", title(problem, node), node.tuples());
        lines.extend(root.pending().into_iter().map(line));
    })?;
    Ok(lines)
}

/// Visits the plan that the estimates alone give each conjunction.
pub(crate) fn for_each_plan(
    graph: &Graph,
    settings: &Settings,
    mut visit: impl FnMut(&Problem, &Node),
) -> Result<()> {
    let mut before = None::<(Problem, std::sync::Arc<Node>)>;
    for (number, phase) in graph.phases.iter().enumerate() {
        let task = |conjunction| Task {
            graph,
            phase: number,
            conjunction,
            settings,
        };
        let mut planned = Vec::new();
        if let JoinKind::Full(Some(own)) = &phase.kind {
            planned.push(Problem::ahead(task(own), Vec::new(), Observed::default()));
        }
        planned.extend(phase.conjunctions.iter().map(|conjunction| match &before {
            Some((problem, root)) => problem.after(root, task(conjunction)),
            None => Problem::ahead(task(conjunction), Vec::new(), Observed::default()),
        }));
        for problem in planned {
            let root = best_plan(&problem)?;
            visit(&problem, &root);
            before = Some((problem, root));
        }
    }
    Ok(())
}

/// What a node does, in a few words. It also notes the techniques that the node uses.
pub(crate) fn title(problem: &Problem<'_>, node: &Node) -> String {
    let inputs = &problem.graph.inputs;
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
            .map(|branch| &branch.table.site)
            .unique()
            .join(" + ")
    };
    let join = |left: &Node, right: &Node| {
        format!(
            "Join ({}) with ({})",
            names(left.inputs),
            names(right.inputs)
        )
    };
    let placed = |placements: &Placements| {
        let each = placements.iter().map(|&(condition, placement)| {
            let tested = names(problem.conjunction.conditions[condition].inputs);
            match placement {
                Placement::Coordinator => format!("({tested}) here"),
                Placement::Site(side) => {
                    let host = problem.edge(condition).0.sides[side].input;
                    format!("({tested}) at {}", site(host))
                }
            }
        });
        each.format(", ").to_string()
    };
    match &node.op {
        Op::Intermediate(_) => names(node.inputs),
        Op::Site(read) => {
            let (tables, at) = (names(read.inputs()), site(read.tables[0].0));
            let verb = match (
                &read.probes,
                read.tables[0]
                    .1
                    .map(|along| &problem.edge(along.condition).0.test),
            ) {
                (None, _) if read.tables.len() == 1 => format!("Read {tables} at {at}"),
                (None, _) => format!("Join {tables} at {at}"),
                (Some((_, from)), Some(Test::Key)) => {
                    format!("Send keys of {} to {tables} at {at}", inputs[*from].alias)
                }
                (Some((_, from)), _) => {
                    format!("Send shapes of {} to {tables} at {at}", inputs[*from].alias)
                }
            };
            let pushed = PushedOutput::of(problem, node);
            pushed
                .iter()
                .flat_map(PushedOutput::techniques)
                .chain(read.is_semi_join.then_some(Technique::PushAggregates))
                .for_each(|technique| _ = problem.settings.fire(technique));
            let result = match &pushed {
                _ if read.is_semi_join => ", for flags",
                Some(pushed) if pushed.aggregates.is_some() => ", for partial aggregates",
                Some(pushed) if pushed.limit.is_some() => ", for the first rows",
                _ => "",
            };
            verb + result
        }
        Op::Probe(_, along) => {
            let sides = &problem.edge(along.condition).0.sides;
            let (from, to) = (sides[along.from].input, sides[1 - along.from].input);
            format!(
                "Send boxes of {} to {} at {}",
                inputs[from].alias,
                inputs[to].alias,
                site(to)
            )
        }
        Op::Join(left, right, along, method) => {
            let edge = problem.edge(along.condition).0;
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

/// An expression with its literals as SQL writes them.
pub(crate) fn show(expr: &Expr) -> String {
    let spelt = expr.clone().transform_up(|expr| {
        let value =
            constant::value(&expr).and_then(|value| Value::from_array(&value.to_array().ok()?, 0));
        Ok(value.map_or(Transformed::no(expr), |value| {
            Transformed::yes(Expr::Column(Column::new_unqualified(value.to_string())))
        }))
    });
    spelt.map_or_else(|_| expr.to_string(), |spelt| spelt.data.to_string())
}

impl std::fmt::Display for Attribute {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let expr = show(&self.expr);
        match self.kind {
            AttributeKind::Value => f.write_str(&expr),
            AttributeKind::Box => write!(f, "box({expr})"),
            AttributeKind::Size => write!(f, "size({expr})"),
            AttributeKind::InnerBox => write!(f, "inner_box({expr})"),
        }
    }
}
