//! Takes the plans that a query has run and their metrics, and gives its steps in the paper's terms,
//! each with what it cost.

use std::collections::BTreeMap;

use datafusion::logical_expr::LogicalPlan;
use geofed_executor::{Share, StepMetrics};
use geofed_logical::table::RemoteTable;
use geofed_planner::graph::Graph;
use geofed_planner::{Region, advice, explain};
use itertools::Itertools;
use serde::Serialize;

use crate::Progress;

/// A table's rows are only estimated, so this share of them counts as all.
const NEARLY_ALL: f64 = 0.95;

#[derive(Default, Serialize)]
pub struct Profile {
    pub steps: Vec<Step>,
    /// The estimated bytes of each table that the query reads, where its site tells them.
    pub tables: BTreeMap<String, Option<f64>>,
    /// The share of each worker, by its address.
    pub workers: BTreeMap<String, Share>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    GeneralizedFilter,
    Candidates,
    Refinement,
    PostProcessing,
}

#[derive(Serialize)]
pub struct Step {
    pub stage: Stage,
    pub title: String,
    /// As `EXPLAIN ANALYZE` has them.
    pub details: Vec<String>,
    pub links: Vec<Link>,
    pub whole_table: Option<WholeTable>,
}

#[derive(Serialize)]
pub struct Link {
    pub site: String,
    pub rows: u64,
    pub bytes: u64,
    pub seconds: f64,
}

#[derive(Serialize)]
pub struct WholeTable {
    pub table: String,
    pub reason: String,
}

impl Progress {
    pub fn profile(&self) -> Profile {
        let (plans, log, workers) = {
            let moved = self.0.lock();
            (moved.plans.clone(), moved.steps.clone(), moved.shares.all())
        };
        let mut profile = Profile {
            workers,
            ..Profile::default()
        };
        let mut own_work = Vec::new();
        for plan in &plans {
            for (operator, above) in advice::operators(plan).into_iter().rev() {
                own_work.extend(verb(operator));
                if let Some(region) = Region::of(operator) {
                    profile.add_own_work(&mut own_work);
                    profile.add_region(&region.graph, log.of_region(region), above);
                }
            }
        }
        profile.add_own_work(&mut own_work);
        profile
    }
}

impl Profile {
    fn add_region(&mut self, graph: &Graph, steps: Vec<StepMetrics>, above: Option<&LogicalPlan>) {
        let branches = graph.inputs.iter().flat_map(|input| input.branches());
        self.tables.extend(branches.map(|branch| {
            let statistics = branch.table.table().statistics.as_ref();
            (branch.table.to_string(), statistics.map(|own| own.bytes()))
        }));
        let title = "Derive filters from the conditions".into();
        self.add(Stage::GeneralizedFilter, title, explain::conditions(graph));
        for step in steps {
            let links = step.links.iter().map(|(site, link)| Link {
                site: site.to_string(),
                rows: link.rows,
                bytes: link.bytes,
                seconds: link.time.as_secs_f64(),
            });
            let line = step.to_string();
            let figures = line[step.title.len()..].trim_start_matches(": ");
            self.steps.push(Step {
                stage: match step.estimated_tuples {
                    None => Stage::PostProcessing,
                    Some(_) if step.refines => Stage::Refinement,
                    Some(_) => Stage::Candidates,
                },
                details: vec![figures.to_owned()],
                links: links.collect(),
                whole_table: whole_table(graph, &step, above),
                title: step.title,
            });
        }
    }

    fn add_own_work(&mut self, verbs: &mut Vec<&str>) {
        if !verbs.is_empty() {
            let place = match self.workers.is_empty() {
                true => "At the coordinator",
                false => "At the workers and the coordinator",
            };
            let title = format!("{place}: {}", verbs.drain(..).dedup().format(", "));
            self.add(Stage::PostProcessing, title, Vec::new());
        }
    }

    fn add(&mut self, stage: Stage, title: String, details: Vec<String>) {
        self.steps.push(Step {
            stage,
            title,
            details,
            links: Vec::new(),
            whole_table: None,
        });
    }
}

fn whole_table(
    graph: &Graph,
    step: &StepMetrics,
    above: Option<&LogicalPlan>,
) -> Option<WholeTable> {
    let input = step.listed_input?;
    let tables = || graph.inputs[input].branches().iter().map(|own| &own.table);
    let rows = |table: &RemoteTable| Some(table.table().statistics.as_ref()?.rows);
    let rows = tables().map(rows).sum::<Option<f64>>()?;
    (rows > 0.0 && step.listed_rows() as f64 >= NEARLY_ALL * rows).then(|| WholeTable {
        table: tables().join(" + "),
        reason: advice::cause(graph, input, above),
    })
}

/// `None` for an operator that only passes its rows on.
fn verb(operator: &LogicalPlan) -> Option<&'static str> {
    Some(match operator {
        LogicalPlan::Aggregate(own) if own.group_expr.is_empty() => "aggregate",
        LogicalPlan::Aggregate(_) => "group",
        LogicalPlan::Distinct(_) => "remove duplicates",
        LogicalPlan::Filter(_) => "filter",
        LogicalPlan::Join(_) => "join",
        LogicalPlan::Limit(_) => "limit",
        LogicalPlan::RecursiveQuery(_) => "recurse",
        LogicalPlan::Sort(_) => "sort",
        LogicalPlan::Union(_) => "unite",
        LogicalPlan::Unnest(_) => "unnest",
        LogicalPlan::Window(_) => "compute windows",
        _ => return None,
    })
}
