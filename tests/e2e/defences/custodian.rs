//! The audit log, `geofed-agent audit` and `geofed-agent check`.

use serde_json::json;

use super::*;
use crate::processes::{Finished, run};

const ENTRY: &str =
    "shapes = 'nowhere', grid = 5000, tested_against = ['land.wards'], hide_columns = ['eggs']";

#[tokio::test]
async fn an_audit_line_says_what_was_asked_and_how_it_ended() {
    let sites = Sites::guarding(ENTRY).await;
    sites.answers(&format!("SET geofed.join_method = site; SELECT n.species FROM {IN_WARDS} WHERE w.id < 3 AND n.id > 1")).await;
    let line = sites.audit(1).await.remove(0);
    let expected = json!({
        "version": 1, "outcome": "released", "rule": "#1", "tables": "nests", "guarded": "nests", "rows": 8,
        "columns": "nests.geom,nests.id,nests.species", "tests": "comparison,relation",
        "probes": 3, "probe_origins": "constant=1,land.wards=2", "unvouched_probes": 0,
    });
    for (field, value) in expected.as_object().unwrap() {
        assert_eq!(line[field], *value, "{field} in {line}");
    }
    assert!(line["peer"].as_str().unwrap().starts_with("127.0.0.1:"));

    for step in 1..=20 {
        sites
            .refuses(
                &format!("SELECT id FROM birds.nests WHERE ST_X(geom) < {step}"),
                "tested only against",
            )
            .await;
    }
    let line = sites.audit(21).await.remove(20);
    assert_eq!(
        (&line["outcome"], &line["unvouched_probes"]),
        (&json!("refused"), &json!(1)),
        "{line}"
    );
    let log = sites.folder.path().join("audit");
    let summary = run("geofed-agent", &["audit", log.to_str().unwrap()], b"").success();
    let totals = summary
        .lines()
        .nth(1)
        .unwrap()
        .split_whitespace()
        .collect_vec();
    assert_eq!(totals[2..6], ["nests", "21", "20", "8"], "{summary}");
    assert!(summary.contains("queries were refused on"), "{summary}");
    let later = run(
        "geofed-agent",
        &["audit", log.to_str().unwrap(), "--since=2200-01-01"],
        b"",
    )
    .success();
    assert_eq!(later.lines().count(), 1);
}

#[tokio::test]
async fn a_bad_token_and_a_caller_with_no_rule_are_audited() {
    let sites = Sites::under("[[rule]]\nanalysts = ['ann']").await;
    let lines = sites.audit(1).await;
    assert!(
        lines[0]["outcome"] == "refused" && lines[0]["error"].as_str().unwrap().contains("no rule")
    );

    let tokens = sites.folder.path().join("tokens");
    std::fs::write(&tokens, "state:a-token-of-the-state").unwrap();
    let agent = birds(
        &sites.database,
        &sites.policy,
        &["--tokens", tokens.to_str().unwrap()],
    );
    run(
        "geofed",
        &["check", &format!("--site=birds={}", agent.url)],
        b"",
    )
    .failure();
    let lines = sites.audit(2).await;
    let line = lines
        .iter()
        .find(|line| line["error"] == "a token is required")
        .unwrap();
    assert!(
        line["outcome"] == "refused" && line["peer"].is_string(),
        "{line}"
    );
}

#[tokio::test]
async fn a_site_that_refuses_an_analyst_leaves_their_catalog_whole() {
    let sites = Sites::under("[[rule]]\nanalysts = ['ann']\ntables.'*' = {}").await;
    let listed = sites
        .client()
        .rows("SELECT DISTINCT f_table_catalog FROM geometry_columns")
        .await;
    assert_eq!(listed, [[Some("land".to_owned())]]);
    let tables = run(
        "geofed",
        &["tables", "--server", &sites.federation.coordinator.url],
        b"",
    );
    assert!(tables.stderr.contains("no rule") && tables.success().contains("land.wards"));
    let site = format!("--site=birds={}", sites.federation.agents[0].url);
    assert!(
        run("geofed", &["check", &site], b"")
            .success()
            .starts_with("ok       site birds")
    );
    sites.refuses("SELECT * FROM birds.nests", "no rule").await;
}

fn check(sites: &Sites, flags: &[&str]) -> Finished {
    let (source, policy) = (sites.database.url(), sites.policy.path().to_str().unwrap());
    run(
        "geofed-agent",
        &[&["check", "--source", &source, "--policy", policy], flags].concat(),
        b"",
    )
}

#[tokio::test]
async fn check_says_what_a_caller_may_do_and_finds_faults() {
    let sites = Sites::under(&format!(
        "[[rule]]\nname = 'staff'\ngroups = ['rangers']\ntables.'*' = {{}}\n\
         [[rule]]\nname = 'state'\ncoordinators = ['state']\nanalyst_quota = {{ queries = 50 }}\ntables.nests = {{ {ENTRY} }}"
    )).await;
    expect_test::expect![[r#"
        Rule state applies to any analyst, through the coordinator state. Each analyst has 50 queries in 1day.

        Table nests shows the columns id, ward, species, geom. It hides eggs. Its exact shapes stay here. Only matches and boxes on a grid of 5000 leave. They may be tested only against the stored shapes of land.wards, and against windows whose edges lie on multiples of 5000.

        These tables are hidden: districts, roads, wards, world_wards.

    "#]]
        .assert_eq(&check(&sites, &["--coordinator=state", "--analyst=ann"]).success());
    assert!(
        check(&sites, &["--analyst=ann", "--group=rangers"])
            .success()
            .starts_with("Rule staff")
    );
    assert!(
        check(&sites, &["--analyst=ann"])
            .success()
            .starts_with("This caller is refused")
    );

    for (entry, fault) in [
        ("nest = {}", "there is no table nest; did you mean nests?"),
        (
            "nests = { hide_columns = ['egs'] }",
            "table nests is withheld",
        ),
        (
            "nests = { shapes = 'nowhere', grid = 1, tested_against = ['ward'] }",
            "there is no table ward",
        ),
        (
            "nests = { shapes = 'blurry' }",
            "a running one keeps its last good policy",
        ),
    ] {
        std::fs::write(
            &sites.policy,
            format!("version = 1\n[[rule]]\ntables.{entry}"),
        )
        .unwrap();
        let Finished {
            code,
            stdout,
            stderr,
        } = check(&sites, &[]);
        assert!(
            code == Some(1) && (stdout.clone() + &stderr).contains(fault),
            "{stdout}{stderr}"
        );
    }
    // The running agent finds the last of these at its next call.
    let _ = sites.client().query("SELECT 1 FROM birds.nests").await;
    assert!(
        sites.federation.agents[0]
            .get("/metrics")
            .contains("geofed_faulty_files 1")
    );
}
