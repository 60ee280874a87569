//! Runs the query cases of `tests/cases`, whose README gives their format.

use std::sync::LazyLock;

use tokio::runtime::Runtime;

use super::{DISTRIBUTED, World, assert_none};

const TABLES: &str = include_str!("../../cases/tables.sql");

/// Plans must not depend on how busy this machine was when its links were measured.
const LINK: &str = "SET geofed.round_trip_ms = 1; SET geofed.megabits = 10;\n";

const WELLS: &str = "SELECT 'west' AS side, id, yield, geom FROM water.wells UNION ALL SELECT 'east', id, yield, geom FROM city.wells";

const DRY: &str = "SELECT id FROM wells WHERE yield = 0";

const RELATIONS: &str = r#"
[relations.borders]
parent = "meet"
definition = "ST_Length(ST_Intersection(a, b)) > 1.5"
"#;

#[derive(Default)]
struct Case {
    preamble: String,
    query: String,
    /// Each with its argument.
    directives: Vec<(String, String)>,
}

fn parse(text: &str) -> Case {
    let mut case = Case {
        preamble: LINK.to_owned(),
        ..Case::default()
    };
    for line in text.lines().skip(1).filter(|line| !line.starts_with('#')) {
        match line
            .strip_prefix("> ")
            .map(|directive| directive.split_once(' ').unwrap_or((directive, "")))
        {
            Some((verb, argument)) => case.directives.push((verb.to_owned(), argument.to_owned())),
            None if line.starts_with("SET ") || line.starts_with("CREATE ") => {
                case.preamble += &format!("{line}\n")
            }
            None => case.query += &format!("{line}\n"),
        }
    }
    case
}

/// The total of a count, such as `byte` or `shape fetched`, over the summary lines of a plan.
fn total(plan: &str, measure: &str) -> u64 {
    let lines = plan.lines().filter(|line| {
        line.starts_with("Site ") || line.starts_with("Coordinator") && measure != "rows"
    });
    let counts = lines
        .flat_map(|line| line.split_once(": ").unwrap().1.split(", "))
        .filter_map(|count| count.split_once(' '));
    let singular = |noun: &str| noun.replace("s ", " ").trim_end_matches('s').to_owned();
    let counts: Vec<u64> = counts
        .filter(|(_, noun)| singular(noun) == singular(measure))
        .map(|(count, _)| count.parse().unwrap())
        .collect();
    assert!(!counts.is_empty(), "no count of {measure} in\n{plan}");
    counts.iter().sum()
}

async fn faults_of(case: &Case, world: &World) -> Vec<String> {
    let Case {
        preamble,
        query,
        directives,
        ..
    } = case;
    let distributed = format!("{preamble}{DISTRIBUTED}{query}");
    let preamble = &format!("SET geofed.distribute = off;{preamble}");
    let given = |verb: &str| {
        directives
            .iter()
            .find(|(given, _)| given == verb)
            .map(|(_, argument)| argument)
    };
    if let Some(message) = given("error") {
        let mut faults = Vec::new();
        for sql in [format!("{preamble}{query}"), distributed] {
            let outcome = world.answer(&sql).await;
            let is_right = outcome.as_ref().is_err_and(|error| error.contains(message));
            faults.extend((!is_right).then(|| format!("{sql}\n  {outcome:?}")));
        }
        return faults;
    }
    let expected = world.expected(given("postgis").unwrap_or(query)).await;
    let mut faults = Vec::from_iter(world.fault(&format!("{preamble}{query}"), &expected).await);
    let in_pieces =
        format!("{preamble}SET geofed.slices = 3; SET geofed.chunk_bytes = 16384;{query}");
    faults.extend(world.fault(&in_pieces, &expected).await);
    faults.extend(world.fault(&distributed, &expected).await);
    if expected.is_empty() != given("empty").is_some() {
        faults.push(format!("PostGIS gives {} rows", expected.len()));
    }
    let plan = world.analyze(preamble, query).await;
    if plan.contains("the slow way") != given("slow").is_some() || !faults.is_empty() {
        faults.push(plan.clone());
        return faults;
    }
    for (verb, argument) in directives {
        let holds = match verb.as_str() {
            "has" => plan.contains(argument),
            "lacks" => !plan.contains(argument),
            "most" => argument
                .split_once(' ')
                .is_some_and(|(most, measure)| total(&plan, measure) <= most.parse().unwrap()),
            "fewer" => {
                let (measure, technique) = argument.split_once(" than without ").unwrap();
                let off = format!("{preamble}SET geofed.{technique} = off;");
                faults.extend(world.fault(&format!("{off}{query}"), &expected).await);
                let without = world.analyze(&off, query).await;
                let fired = |plan: &str| {
                    plan.lines()
                        .any(|line| line.starts_with("Techniques") && line.contains(technique))
                };
                let asks_no_site = !plan.contains("\nSite ");
                (technique == "filter" || fired(&plan))
                    && !fired(&without)
                    && (if asks_no_site {
                        0
                    } else {
                        total(&plan, measure)
                    }) < total(&without, measure)
            }
            "bytes" => {
                let other = world
                    .analyze(preamble, argument.strip_prefix("as ").unwrap())
                    .await;
                // The time left of a query travels as a number of varying length.
                total(&plan, "byte").abs_diff(total(&other, "byte")) <= 8
            }
            "postgis" | "empty" | "slow" => true,
            other => panic!("unknown directive {other}"),
        };
        if !holds {
            faults.push(format!("not: {verb} {argument}\n{plan}"));
        }
    }
    faults
}

async fn world() -> World {
    let views = format!("[views.wells]\nsql = \"{WELLS}\"\n[views.dry]\nsql = \"{DRY}\"");
    let world = World::with(TABLES, &format!("{RELATIONS}\n{views}"), None, 2).await;
    let views = format!("CREATE VIEW wells AS {WELLS}; CREATE VIEW dry AS {DRY}");
    world.oracle.execute(&views).await;
    world.client.await_statistics().await;
    world
}

/// All cases share one federation, and so one runtime for its connections.
fn check(case: &str) {
    static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());
    static WORLD: LazyLock<World> = LazyLock::new(|| RUNTIME.block_on(world()));
    assert_none(&RUNTIME.block_on(faults_of(&parse(case), &WORLD)));
}

include!(concat!(env!("OUT_DIR"), "/cases.rs"));
