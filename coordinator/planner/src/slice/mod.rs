//! Takes a large query graph, and gives the slices that can run independently of each other.
//!
//! A join over an input is the union of the same join over disjoint parts of that input. A slice is
//! one such part, named by a condition that its site evaluates. So it is plain data, which the site
//! protocol can carry. Statistics only balance the slices: every row is in exactly one.

mod tiles;

use geofed_shared::protocol::{Comparison, Expr, Value};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use self::tiles::{by_place, evenly};
use crate::estimate::Observed;
use crate::graph::{Graph, Input, Source};
use crate::search::{Node, Problem, Task, best_plan};
use crate::settings::Settings;
use crate::step::Needs;
use crate::venue::{Load, Venue};

/// A slice is worth its own round trips if it has about this many bytes to work through.
const SLICE_BYTES: f64 = 16e6;

/// A few keep a worker busy while one waits for a site, and even out what the statistics get wrong.
const MOST_SLICES_OF_A_TASK: usize = 4;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Slice {
    /// The driving input.
    pub input: usize,
    /// Picks its rows, as input 0.
    pub condition: Expr,
    /// Its estimated work, in proportion to the other slices'.
    pub weight: f64,
}

impl Slice {
    /// The graph that gives this slice's part of the answer.
    pub fn restrict(&self, graph: &Graph) -> Graph {
        let mut graph = graph.clone();
        let conjunctions = graph
            .phases
            .iter_mut()
            .flat_map(|phase| &mut phase.conjunctions);
        let scans = conjunctions.flat_map(|conjunction| &mut conjunction.scans);
        for scan in scans.filter(|scan| scan.input == self.input) {
            for selection in scan.selections.iter_mut().flatten() {
                let own = selection.condition.take();
                selection.condition = Expr::all(own.into_iter().chain([self.condition.clone()]));
            }
        }
        graph
    }
}

/// `None` if the graph is best run whole: it is small, or a `LIMIT` will stop it early.
pub(crate) fn choose(graph: &Graph, settings: &Settings) -> Option<(Vec<Slice>, Venue)> {
    let stays_whole =
        |input: &Input| matches!(input.source, Source::Local(_)) || input.has_min_group();
    let conjunction = graph.phases.first()?.conjunctions.first()?;
    let has_workers =
        settings.workers > 0 && settings.distribute != Some(false) && graph.suits_workers();
    let is_forced = settings.slices.is_some() || has_workers && settings.distribute.is_some();
    let is_worth_a_search = may_be_large(graph) && (has_workers || graph.inputs.len() > 1);
    if graph.inputs.iter().any(stays_whole) || !(is_forced || is_worth_a_search) {
        return None;
    }
    let refining = settings.for_region(Venue::WorkersRefining);
    let search = |settings| {
        let task = Task {
            graph,
            phase: 0,
            conjunction,
            settings,
        };
        let problem = Problem::ahead(task, Vec::new(), Observed::default());
        let plan = best_plan(&problem).ok()?;
        let needs = Needs::of(&problem, &plan).ok()?;
        Some((problem, plan, needs))
    };
    let (problem, plan, needs) = search(settings)?;
    let load = has_workers.then(|| Load::of(&problem, &plan, &needs));
    let refined =
        || search(&refining).map(|(problem, plan, needs)| Load::of(&problem, &plan, &needs));
    let venue = (load.as_ref()).map_or(Venue::Coordinator, |load| load.venue(&problem, refined));
    let count = settings.slices.unwrap_or_else(|| match venue {
        Venue::Coordinator if graph.inputs.len() == 1 => 1,
        Venue::Coordinator => {
            ((needs.bytes(&problem) / SLICE_BYTES) as usize).min(settings.parallelism)
        }
        _ => settings.tasks() * settings.parallelism.min(MOST_SLICES_OF_A_TASK),
    });
    let input = driving_input(graph, &plan).filter(|_| count > 1)?;
    let tiled = match load.filter(|_| venue != Venue::Coordinator) {
        Some(load) => evenly(&problem, input, count, load.has_overlays()),
        None => by_place(&problem, input, count, None),
    };
    let slices = tiled.or_else(|| {
        let slice = |condition| Slice {
            input,
            condition,
            weight: 1.0,
        };
        Some(
            by_key(&graph.inputs[input], count)?
                .into_iter()
                .map(slice)
                .collect(),
        )
    });
    Some((slices?, venue))
}

/// Spares a small query the search for its plan.
fn may_be_large(graph: &Graph) -> bool {
    let tables = graph.inputs.iter().flat_map(Input::branches);
    let statistics = tables.filter_map(|branch| branch.table.table().statistics.as_ref());
    let bytes = statistics.map(|table| {
        table.rows
            * table
                .columns
                .iter()
                .map(|column| column.mean_bytes)
                .sum::<f64>()
    });
    graph.output.unordered_limit().is_none() && bytes.sum::<f64>() >= 2.0 * SLICE_BYTES
}

/// The largest of the tables that the plan starts from.
fn driving_input(graph: &Graph, plan: &Node) -> Option<usize> {
    let leaves = plan
        .pending()
        .into_iter()
        .filter(|node| node.children().is_empty());
    let inputs = leaves.flat_map(|leaf| {
        leaf.inputs
            .iter()
            .map(|input| (input, leaf.distinct(input)))
    });
    let usable = inputs
        .filter(|(input, _)| graph.can_slice(*input) && graph.inputs[*input].table().is_some());
    usable
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .map(|(input, _)| input)
}

/// Ranges of an indexed integer key. A row whose key is NULL is in the first.
fn by_key(input: &Input, count: usize) -> Option<Vec<Expr>> {
    let table = input.table()?.table();
    let column = table
        .column(table.key.first()?)
        .filter(|key| key.indexed && key.data_type.is_integer())?;
    let statistics = table.statistics.as_ref()?.column(&column.name)?;
    let quantile = |part: usize| {
        let at = statistics
            .ranks
            .partition_point(|rank| *rank < part as f64 / count as f64);
        match statistics.quantiles.get(at)? {
            Value::Int(key) => Some(*key),
            _ => None,
        }
    };
    let cuts = (1..count)
        .filter_map(quantile)
        .sorted()
        .dedup()
        .collect_vec();
    let key = Expr::column(0, &column.name);
    let compare = |comparison, cut: &i64| {
        Expr::Compare(
            comparison,
            key.clone().into(),
            Expr::Literal(Value::Int(*cut)).into(),
        )
    };
    let first = Expr::Or(vec![
        compare(Comparison::Lt, cuts.first()?),
        Expr::IsNull(key.clone().into()),
    ]);
    let later = cuts.iter().enumerate().map(|(at, cut)| {
        let upper = cuts.get(at + 1).map(|next| compare(Comparison::Lt, next));
        Expr::And(
            [compare(Comparison::GtEq, cut)]
                .into_iter()
                .chain(upper)
                .collect(),
        )
    });
    Some([first].into_iter().chain(later).collect())
}
