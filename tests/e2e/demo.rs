//! `geofed demo`.

use std::process::Command;

use crate::processes::{Federation, run};
use crate::region::REGION;
use crate::servers::{Database, Postgres};

const SITES: [&str; 5] = [
    "cadastre",
    "council",
    "environment",
    "planning",
    "transport",
];

/// The size of a GeoPackage blob's header, with an envelope of four numbers.
const HEADER: usize = 40;

/// The region in one PostGIS database, and behind agents.
async fn both_ways() -> (Database, Federation) {
    let oracle = Postgres::shared().database("demo").await;
    for site in SITES {
        oracle.execute(&format!("CREATE SCHEMA {site}")).await;
        oracle.execute(&as_postgis_tables(site)).await;
    }
    let sources = SITES.map(|site| (site, REGION.source(site)));
    let federation = Federation::start(
        &sources
            .each_ref()
            .map(|(site, source)| (*site, source.as_str())),
    );
    (oracle, federation)
}

#[tokio::test]
async fn the_cookbook_answers_as_postgis_does() {
    let (oracle, federation) = both_ways().await;
    let blocks = include_str!("../../docs/cookbook.md")
        .split("```sql")
        .skip(1);
    let recipes: Vec<_> = blocks
        .map(|block| block.split_once("```").unwrap().0)
        .collect();
    assert_eq!(recipes.len(), 10);
    for sql in recipes {
        // As text, which is the same whatever type a number reaches the client in.
        let sql = format!(
            "SELECT r::text FROM ({}) r",
            sql.trim().trim_end_matches(';')
        );
        let expected = oracle.rows(&sql).await;
        assert!(expected[0][0].as_ref().unwrap().len() > 4, "{sql}");
        assert_eq!(federation.client().rows(&sql).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn its_answers_are_those_of_postgis() {
    let (oracle, federation) = both_ways().await;
    let questions: Vec<_> = REGION
        .transcript
        .split("\n\n")
        .map(str::trim)
        .filter(|text| text.starts_with("--"))
        .filter(|text| !text.contains("Thin strips"))
        .collect();
    assert_eq!(questions.len(), 5);
    assert!(
        REGION
            .transcript
            .contains("Refused: site environment: table nests: the custodian's policy")
    );
    for sql in questions {
        let expected = oracle.rows(sql).await;
        assert!(!expected.is_empty(), "{sql}");
        let answer = federation.client().query(sql).await.unwrap();
        assert_eq!(answer.rows(), expected, "{sql}");
        assert!(REGION.transcript.contains(expected[0][0].as_ref().unwrap()));
        if sql.contains("ST_Union") {
            let explain = sql.replace("WITH", "EXPLAIN ANALYZE WITH");
            let plan = federation.client().rows(&explain).await.concat();
            let others = plan
                .iter()
                .flatten()
                .filter(|line| line.starts_with("Site ") && !line.contains("cadastre"));
            let sparing = others.filter(|line| line.contains(" 0 shapes fetched"));
            assert_eq!(
                sparing.count(),
                3,
                "more than flags and numbers came back: {plan:#?}"
            );
        }
    }
}

fn as_postgis_tables(site: &str) -> String {
    let file = rusqlite::Connection::open(REGION.source(site)).unwrap();
    let column = |sql: &str| -> Vec<String> {
        file.prepare(sql)
            .unwrap()
            .query_map([], |row| row.get(0))
            .unwrap()
            .map(Result::unwrap)
            .collect()
    };
    let table = |table: &String| {
        let texts = column(&format!(
            "SELECT name FROM pragma_table_info('{table}') WHERE type = 'TEXT'"
        ));
        let quoted: String = texts
            .iter()
            .map(|name| format!("quote({name}), "))
            .collect();
        let wkb = format!("quote(hex(substr(geom, {})))", HEADER + 1);
        let rows = column(&format!(
            "SELECT concat_ws(',', id, {quoted} {wkb}) FROM {table}"
        ));
        format!(
            "CREATE TABLE {site}.{table} (id int, {} text, geom geometry(Geometry, 32756));
             INSERT INTO {site}.{table} VALUES ({});
             CREATE INDEX ON {site}.{table} USING gist (geom); ANALYZE {site}.{table};",
            texts.join(" text, "),
            rows.join("),(")
        )
    };
    column("SELECT table_name FROM gpkg_contents")
        .iter()
        .map(table)
        .collect()
}

#[test]
fn its_last_line_runs_in_a_shell() {
    let line = REGION.transcript.lines().last().unwrap();
    let output = Command::new("sh").args(["-c", line]).output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).ends_with("(5 rows)\n"),
        "{output:?}"
    );
}

#[test]
fn it_writes_over_no_file() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("geofed.toml"), "mine").unwrap();
    let message = run(
        "geofed",
        &["demo", "--folder", folder.path().to_str().unwrap()],
        b"",
    )
    .failure();
    assert!(message.contains("is not empty"), "{message}");
}
