//! Snapshots of plans, made with no database and no agent.
//!
//! A case in a `.plans` file is a line `== name`, a request, a line `----`, and its plan over the
//! tables of `catalog.toml`. `UPDATE_EXPECT=1 cargo test --workspace --test plans` writes the plans anew.

mod sites;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::optimizer::OptimizerContext;
use geofed_logical::error::recover;
use geofed_logical::table::RemoteTable;
use geofed_planner::Planner;
use geofed_planner::explain::Explainer;
use geofed_planner::settings::Settings;
use geofed_shared::Result;
use geofed_shared::protocol::{Description, Link, SiteName};
use geofed_shared::types::time::Timestamp;
use geofed_sql::{Environment, Frontend, Parameters, SqlLimits, Table, Tables};
use geofed_system::Database;
use itertools::Itertools;

const CORES: usize = 4;

static SITES: LazyLock<BTreeMap<SiteName, Arc<Description>>> = LazyLock::new(sites::descriptions);

fn explain(frontend: &Frontend, sql: &str, workers: usize) -> Result<String> {
    let statement = frontend.parse(sql, Default::default())?;
    let mut settings = Settings::new(&statement.session.settings.of_optimizer(), CORES)?;
    settings.workers = workers;
    let settings = &settings;
    let mut tables = Tables::new();
    for name in &statement.tables {
        let site = name.site(&SITES.keys().collect_vec())?;
        let position = name.position(site, &SITES[site])?;
        let table = RemoteTable::new(site.clone(), Link::ASSUMED, SITES[site].clone(), position);
        let table = Table {
            source: Arc::new(table),
            oid: 0,
            declared: Vec::new(),
        };
        tables.insert(name.reference().unwrap(), table);
    }
    let environment = Environment {
        database: Arc::new(Database::new(
            statement.session.settings.clone(),
            &[],
            Vec::new(),
        )),
        now: Timestamp(0),
        parameters: Parameters::Values(&[]),
    };
    let plan = frontend.bind(&statement, &tables, &environment)?.plan;
    let config =
        OptimizerContext::new_with_config_options(frontend.state().config_options().clone());
    let plan = Planner::default().plan(plan, &config, settings);
    let mut out = Explainer {
        settings,
        steps_run: None,
        lines: Vec::new(),
    };
    let plan = plan.map_err(|error| recover(&error))?;
    out.plan(&plan, 0)?;
    out.notes(&plan);
    out.techniques();
    Ok(out.lines.iter().map(|line| line.trim_end()).join("\n"))
}

fn check(file: &str, workers: usize) {
    let limits = SqlLimits {
        bytes: usize::MAX,
        depth: 200,
        tables: 256,
    };
    let frontend = Frontend::new(Vec::new(), BTreeMap::new(), limits).unwrap();
    let path = format!("{}/tests/plans/{file}", env!("CARGO_MANIFEST_DIR"));
    let pinned = std::fs::read_to_string(&path).unwrap();
    let mut parts = pinned.split("\n== ");
    let mut made = parts.next().unwrap().to_owned();
    for case in parts {
        let (question, _) = case.split_once("\n----").unwrap();
        let plan = explain(&frontend, question.split_once('\n').unwrap().1, workers);
        let plan = plan.unwrap_or_else(|error| format!("Error: {error}"));
        made += &format!("\n== {question}\n----\n{plan}\n");
    }
    assert!(made.contains("Steps"), "{file} has no case");
    expect_test::expect_file![path].assert_eq(&made);
}

#[test]
fn rewrites() {
    check("rewrites.plans", 0);
}

#[test]
fn steps() {
    check("steps.plans", 0);
}

#[test]
fn joins() {
    check("joins.plans", 0);
}

#[test]
fn workers() {
    check("workers.plans", 8);
}
