//! Runs the query cases of `tests/cases`, whose README gives their format.

use std::path::Path;

use super::{World, assert_none};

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
    name: String,
    preamble: String,
    query: String,
    /// Each with its argument.
    directives: Vec<(String, String)>,
}

fn parse(text: &str) -> Vec<Case> {
    let case = |block: &str| {
        let mut lines = block.lines().filter(|line| !line.starts_with('#'));
        let mut case = Case {
            name: lines.next().unwrap().to_owned(),
            preamble: LINK.to_owned(),
            ..Case::default()
        };
        for line in lines {
            match line
                .strip_prefix("> ")
                .map(|directive| directive.split_once(' ').unwrap_or((directive, "")))
            {
                Some((verb, argument)) => {
                    case.directives.push((verb.to_owned(), argument.to_owned()))
                }
                None if line.starts_with("SET ") || line.starts_with("CREATE ") => {
                    case.preamble += &format!("{line}\n")
                }
                None => case.query += &format!("{line}\n"),
            }
        }
        case
    };
    text.split("\n== ").skip(1).map(case).collect()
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
    let given = |verb: &str| {
        directives
            .iter()
            .find(|(given, _)| given == verb)
            .map(|(_, argument)| argument)
    };
    if let Some(message) = given("error") {
        let outcome = world.answer(&format!("{preamble}{query}")).await;
        return Vec::from_iter(
            (!outcome.as_ref().is_err_and(|error| error.contains(message)))
                .then(|| format!("{outcome:?}")),
        );
    }
    let expected = world.expected(given("postgis").unwrap_or(query)).await;
    let mut faults = Vec::from_iter(world.fault(&format!("{preamble}{query}"), &expected).await);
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

#[tokio::test(flavor = "multi_thread")]
async fn every_case_gives_the_rows_of_postgis_by_the_plan_that_it_names() {
    let world = World::new(
        TABLES,
        &format!("{RELATIONS}\n[views.wells]\nsql = \"{WELLS}\"\n[views.dry]\nsql = \"{DRY}\""),
    )
    .await;
    world
        .oracle
        .execute(&format!(
            "CREATE VIEW wells AS {WELLS}; CREATE VIEW dry AS {DRY}"
        ))
        .await;
    world.client.await_statistics().await;
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("cases"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files = files.filter(|path| {
        path.extension()
            .is_some_and(|extension| extension == "cases")
    });
    let cases: Vec<_> = files
        .flat_map(|path| parse(&std::fs::read_to_string(path).unwrap()))
        .collect();
    assert!(cases.len() > 50, "only {} cases were found", cases.len());
    let only = std::env::var("GEOFED_CASE").unwrap_or_default();
    let mut faults = Vec::new();
    for case in cases.iter().filter(|case| case.name.contains(&only)) {
        let own = faults_of(case, &world).await;
        faults.extend((!own.is_empty()).then(|| format!("== {}\n{}", case.name, own.join("\n"))));
    }
    assert_none(&faults);
}
