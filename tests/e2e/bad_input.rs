//! Each mistake gives one clear message, a fitting gRPC code and a failing exit.

use tonic::Code::{
    self, InvalidArgument, NotFound, PermissionDenied, ResourceExhausted, Unauthenticated,
    Unavailable, Unimplemented,
};

use crate::processes::{Client, Process, binary, run};
use crate::region::{REGION, SERVED};
use crate::servers::{Postgres, READER_PASSWORD, free_port};

/// Checks the service's status, and that the command line says the same.
async fn refused(server: &str, sql: &str, code: Code, words: &[&str]) -> String {
    let status = Client::new(server).error(sql).await;
    assert_eq!(status.code(), code, "{sql:.200}: {status}");
    assert!(
        words.iter().all(|word| status.message().contains(word)),
        "{sql:.200}: {status}"
    );
    let finished = run("geofed", &["query", "--server", server], sql.as_bytes());
    assert_eq!(finished.stdout, "");
    let message = finished.failure();
    assert!(
        message.starts_with("error: ") && words.iter().all(|word| message.contains(word)),
        "{message}"
    );
    message
}

#[tokio::test]
async fn faulty_sql_is_pointed_at() {
    for (sql, code, words) in [
        (
            "SELECT * FROM council.shools",
            NotFound,
            &["shools", "did you mean", "schools", "^"][..],
        ),
        (
            "SELECT * FROM counsil.schools",
            NotFound,
            &["counsil", "did you mean", "council"],
        ),
        (
            "SELECT nmae FROM council.schools",
            NotFound,
            &["nmae", "did you mean", "name", "^"],
        ),
        (
            "SELECT ST_Aera(geom) FROM council.schools",
            NotFound,
            &["st_aera", "st_area"],
        ),
        (
            "SELECT name\nFROM council.schools WHERE AND OR 1 1",
            InvalidArgument,
            &["LINE 2", "^"],
        ),
        (
            "SELECT ST_Point(1.5::float8)",
            InvalidArgument,
            &[
                "st_point(double precision)",
                "it takes (double precision, double precision [, srid integer])",
            ],
        ),
        (
            "SELECT ST_NPoints('POINT(1 2)'::geography)",
            InvalidArgument,
            &[
                "st_npoints(geography)",
                "for an answer in the plane, cast to geometry",
            ],
        ),
        (
            "SELECT name, count(*) FROM council.schools",
            InvalidArgument,
            &["schools.name", "GROUP BY", "^"],
        ),
        (
            "SELECT name COLLATE \"de_DE\" FROM council.schools",
            Unimplemented,
            &["de_DE", "^"],
        ),
        (
            "SELECT * FROM (SELECT 1 FROM (SELECT 1, 2 3 4) a) b",
            InvalidArgument,
            &["found: 3", "^"],
        ),
        ("SELECT\u{a0}1", InvalidArgument, &["no-break", "^"]),
        ("SELECT 'open", InvalidArgument, &["^"]),
        (
            "SELECT id FROM council.schools TABLESAMPLE SYSTEM (1)",
            Unimplemented,
            &["TABLESAMPLE", "random()"],
        ),
        (
            "SELECT ST_GeomFromText('POLYGON((0 0, 1 1')",
            InvalidArgument,
            &["WKT"],
        ),
        (
            "SELECT id FROM council.schools WHERE ST_Intersects(geom, ST_Point(1, 2, 4326))",
            InvalidArgument,
            &["32756", "4326", "ST_Transform"],
        ),
    ] {
        refused(&SERVED.coordinator.url, sql, code, words).await;
    }
}

#[tokio::test]
async fn sql_touches_no_file_and_changes_nothing_for_others() {
    let folder = tempfile::tempdir().unwrap();
    let (secret, copy) = (
        folder.path().join("private.csv"),
        folder.path().join("copy.csv"),
    );
    std::fs::write(&secret, "a\n1\n").unwrap();
    let client = SERVED.client();
    for sql in [
        format!("COPY (SELECT 1) TO '{}'", copy.display()),
        format!("EXPLAIN ANALYZE COPY (SELECT 1) TO '{}'", copy.display()),
        format!(
            "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{}'",
            secret.display()
        ),
        format!("SELECT * FROM '{}'", secret.display()),
        "CREATE TABLE t AS SELECT 1".into(),
        "CREATE VIEW t AS SELECT 1".into(),
        "SELECT 1 INTO t".into(),
        "DROP TABLE council.schools".into(),
        "DELETE FROM council.schools".into(),
        "SET datafusion.execution.batch_size = 1".into(),
        "SET datafusion.execution.batch_size = 1; SELECT 1".into(),
    ] {
        let status = client.error(&sql).await;
        assert!(
            [PermissionDenied, InvalidArgument, NotFound].contains(&status.code()),
            "{sql}: {status}"
        );
    }
    assert!(!copy.exists());
    assert_eq!(client.error("SELECT * FROM t").await.code(), NotFound);
}

#[tokio::test]
async fn sql_past_a_limit_is_refused_and_the_server_lives() {
    let limits = "[limits]\nsql_bytes = 1000000\ntables = 3\nquery_memory = '1 MiB'";
    let server = Process::coordinator(&[("council", &REGION.source("council"))], limits, &[]);
    for (sql, limit) in [
        (format!("SELECT '{}'", "a".repeat(1_000_000)), "sql_bytes"),
        (format!("SELECT {}1{}", "(".repeat(50_000), ")".repeat(50_000)), "sql_depth"),
        ("SELECT 1 FROM council.schools a, council.schools b, council.schools c, council.schools d".into(), "tables"),
        // A long chain of operators nests deeply too, though it has no brackets.
        (format!("SELECT 1{}", " + 1".repeat(100_000)), "sql_depth"),
        (format!("SELECT {}", "a meet (".repeat(100_000)), "sql_depth"),
        (format!("SELECT NULL::int{}", "[]".repeat(1000)), "sql_depth"),
        (format!("SELECT true{}", " AND true".repeat(100_000)), "sql_depth"),
        ("SELECT arrow_cast(1, repeat('List(', 100000))".into(), "brackets"),
        (format!("SELECT {}id > 1{} FROM council.schools", "(".repeat(40), ") BETWEEN (id > 2) AND (id > 3)".repeat(40)), "repeats"),
        ("WITH a AS (SELECT 1) SELECT 1 FROM a, a b, a c".into(), "tables"),
        (format!("{}SELECT 1", "CREATE RELATION r AS meet;".repeat(30_000)), "relations"),
        ("SELECT array_agg(n) FROM generate_series(1, 2000000) AS s(n)".into(), "memory"),
    ] {
        let status = Client::new(&server.url).error(&sql).await;
        assert!(status.code() == ResourceExhausted && status.message().contains(limit), "{status:.500}");
    }
    assert_eq!(
        Client::new(&server.url)
            .value("SELECT count(*) FROM council.schools")
            .await,
        "24"
    );
}

#[tokio::test]
async fn each_server_says_when_it_is_taken_for_the_other() {
    refused(
        &SERVED.agents[0].url,
        "SELECT 1",
        Unimplemented,
        &["connects to a coordinator"],
    )
    .await;
    let server = Process::coordinator(&[("other", &SERVED.coordinator.url)], "", &[]);
    refused(
        &server.url,
        "TABLE other.t",
        Unimplemented,
        &["site other", "names an agent"],
    )
    .await;
}

#[test]
fn a_folder_that_takes_no_spill_is_named() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "version = 1\nlimits.query_memory = '24 MiB'").unwrap();
    let sorted = "SELECT n FROM generate_series(1, 3000000) s(n) ORDER BY -n";
    let finished = std::process::Command::new(binary("geofed"))
        .args(["query", sorted, "--config"])
        .arg(config.path())
        .env("TMPDIR", config.path())
        .output();
    let message = String::from_utf8(finished.unwrap().stderr).unwrap();
    assert!(
        message.contains(&format!("temporary folder {}", config.path().display())),
        "{message}"
    );
}

#[tokio::test]
async fn a_faulty_site_is_named_and_spoils_no_other() {
    let database = Postgres::shared().database("wrong_password").await;
    let locked = database.url().replace(READER_PASSWORD, "hunter2");
    let (dead, council) = (
        format!("http://127.0.0.1:{}", free_port()),
        REGION.source("council"),
    );
    let sites = [
        ("council", &*council),
        ("dead", &dead),
        ("locked", &locked),
        ("lost", "no-such.gpkg"),
    ];
    let server = Process::coordinator(&sites, "", &[]);
    for (site, code, cause) in [
        ("dead", Unavailable, "cannot connect"),
        ("locked", Unauthenticated, "password"),
        ("lost", NotFound, "no-such.gpkg"),
    ] {
        let message = refused(
            &server.url,
            &format!("SELECT * FROM {site}.t"),
            code,
            &[&format!("site {site}"), cause],
        )
        .await;
        assert!(!message.contains("hunter2"));
    }
    assert_eq!(
        Client::new(&server.url)
            .value("SELECT count(*) FROM council.schools")
            .await,
        "24"
    );
    assert!(!server.log_with("answered").contains("hunter2"));

    let flags = sites.map(|(site, url)| format!("--site={site}={url}"));
    let check = run("geofed", &[&["check".to_owned()], &flags[..]].concat(), b"");
    let verdicts: Vec<_> = check
        .stdout
        .lines()
        .map(|line| line.split(':').next().unwrap())
        .collect();
    assert_eq!(
        verdicts,
        [
            "ok       site council",
            "FAILED   site dead",
            "FAILED   site locked",
            "FAILED   site lost"
        ]
    );
    assert!(!check.stdout.contains("hunter2"));
    assert_eq!(check.failure(), "error: 3 of 4 sites failed\n");
}

#[test]
fn a_faulty_command_line_is_explained_without_its_password() {
    let url = format!("postgres://ann:hunter2@127.0.0.1:{}/gis", free_port());
    let (site, misnamed) = (format!("a={url}"), format!("my-site={url}"));
    for (program, arguments, words) in [
        ("geofed", &["serve"][..], "there is no site"),
        ("geofed", &["serve", &url], "unexpected argument"),
        ("geofed", &["serve", "--site", &url], "NAME=URL"),
        (
            "geofed",
            &["serve", "--site", &misnamed],
            "cannot name a site",
        ),
        (
            "geofed",
            &["serve", "--site", &site, "--listen", "7470"],
            "HOST:PORT",
        ),
        (
            "geofed",
            &["serve", "--config", "no-such.toml"],
            "no-such.toml: no such file",
        ),
        (
            "geofed",
            &["query", "--server", &url, "SELECT 1"],
            "http://HOST:PORT",
        ),
        (
            "geofed",
            &["query", "--site", &site, "SELECT * FROM a.t"],
            "site a",
        ),
        (
            "geofed",
            &["query", "--site", &site, "--file", "no-such.sql"],
            "no-such.sql: no such file",
        ),
        (
            "geofed",
            &["query", "--site", &site, "-o", "a.xlsx", "SELECT 1"],
            "--format",
        ),
        (
            "geofed",
            &["query", "--site", &site, "-o", "no-such/a.csv", "SELECT 1"],
            "cannot write no-such/a.csv",
        ),
        (
            "geofed",
            &["query", "--site", &site, "-- nothing"],
            "no query",
        ),
        (
            "geofed-agent",
            &["--source", "no-such.gpkg"],
            "no-such.gpkg",
        ),
        ("geofed-agent", &[&url], "ann:***@"),
    ] {
        let message = run(program, arguments, b"").failure();
        assert!(
            message.contains(words) && !message.contains("hunter2"),
            "{arguments:?}: {message}"
        );
    }
}

#[test]
fn check_names_the_views_that_cannot_be_queried() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let views = "version = 1
        views.good.sql = 'SELECT * FROM council.schools'
        views.lost.sql = 'SELECT * FROM council.pools'
        views.round.sql = 'SELECT * FROM round'";
    std::fs::write(&config, views).unwrap();
    let flags = [
        format!("--config={}", config.path().display()),
        format!("--site=council={}", REGION.source("council")),
    ];
    let report = run("geofed", &["check", &flags[0], &flags[1]], b"").success();
    let [_site, lost, round] = report.lines().collect::<Vec<_>>()[..] else {
        panic!("{report}");
    };
    assert!(
        lost.starts_with("warning  view lost: unknown table council.pools"),
        "{lost}"
    );
    assert!(round.ends_with("view round is circular"), "{round}");
}
