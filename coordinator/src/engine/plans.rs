//! Snapshots of plans, made with no database and no agent. `UPDATE_EXPECT=1` writes them anew.

#[path = "../../planner/tests/plans/sites.rs"]
mod sites;

use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::logical_expr::TableSource;
use datafusion::optimizer::OptimizerContext;
use itertools::Itertools;

use super::*;
use crate::plan::explain::Explainer;
use crate::plan::lift::{hoist_spatial_calls, lift};
use crate::plan::table::RemoteTable;
use crate::sql::diagnose::recover;

fn explain(sql: &str) -> Result<String> {
    let descriptions = sites::descriptions();
    let flags = descriptions
        .keys()
        .map(|site| format!("{site}=http://127.0.0.1:1"));
    let config = Config::load(None, &flags.collect_vec())?;
    let engine = Engine::new(Catalog::new(&config)?, &config)?;
    let mut tables = crate::sql::tables::Tables::new();
    for (site, description) in engine
        .0
        .catalog
        .sites()
        .iter()
        .zip(descriptions.into_values())
    {
        let description = Arc::new(description);
        for (index, table) in description.tables.iter().enumerate() {
            let source = RemoteTable::new(Arc::clone(site), Arc::clone(&description), index);
            let name = TableReference::partial(site.name().as_str(), &*table.name.name);
            tables.insert(name, Arc::new(source) as Arc<dyn TableSource>);
        }
    }
    let (script, state) = (Script::parse(sql)?, &engine.0.state);
    let settings = &Settings::new(&script.settings)?;
    let vocabulary = &*vocabulary(state, &script.relations, &config.limits)?;
    let syntax = Syntax {
        relations: vocabulary,
        depth: 200,
    };
    let binder = Binder {
        state,
        vocabulary,
        tables: &tables,
    };
    let query = syntax.query(sql, script.query)?;
    let plan = || {
        let plan = hoist_spatial_calls(binder.bind(query, Some(&[]))?)?;
        let context = OptimizerContext::new_with_config_options(Arc::clone(state.config_options()));
        let plan = engine.0.optimizer.optimize(plan, &context, |_, _| {})?;
        lift(plan, settings)
    };
    let plan = plan().map_err(|error| recover(&error))?;
    let mut out = Explainer {
        settings,
        has_run: false,
        lines: Vec::new(),
    };
    out.plan(&plan, 0)?;
    out.line(
        0,
        format_args!("Techniques: {}", settings.fired().iter().format(", ")),
    );
    Ok(out.lines.iter().map(|line| line.trim_end()).join("\n"))
}

#[tokio::test]
async fn plans_are_as_pinned() {
    for name in ["joins", "rewrites", "steps"] {
        let path = format!(
            "{}/planner/tests/plans/{name}.plans",
            env!("CARGO_MANIFEST_DIR")
        );
        let pinned = std::fs::read_to_string(&path).unwrap();
        let mut parts = pinned.split("\n== ");
        let mut made = parts.next().unwrap().to_owned();
        for case in parts {
            let (question, _) = case.split_once("\n----").unwrap();
            let plan = explain(question.split_once('\n').unwrap().1);
            let plan = plan.unwrap_or_else(|error| format!("Error: {error}"));
            made += &format!("\n== {question}\n----\n{plan}\n");
        }
        expect_test::expect_file![path].assert_eq(&made);
    }
}
