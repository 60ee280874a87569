//! The PostgreSQL port, message by message. Real clients are in `tests/python`.

mod wire;

use std::io::Write;

use itertools::Itertools;

pub(crate) use self::wire::Wire;
use crate::agent::agent_with_policy;
use crate::processes::Process;
use crate::servers::{Database, Postgres, free_port};

const TABLES: &str = "
    CREATE TABLE t (id int PRIMARY KEY, name varchar(9), price numeric(5, 2), geom geometry(Point, 4326));
    INSERT INTO t SELECT n, nullif('n' || n, 'n3'), n * 1.25, ST_Point(n, n, 4326) FROM generate_series(1, 4) n;
    CREATE TABLE one AS SELECT 1 AS id, 'a'::text AS name;
    CREATE TABLE rings AS
    SELECT n AS id, ST_Buffer(ST_Point(n, 0), 0.4, 200)::geometry(Polygon, 0) AS geom FROM generate_series(1, 100) n;
    ALTER TABLE rings ADD PRIMARY KEY (id);
    ANALYZE";

async fn site() -> Database {
    let database = Postgres::shared().database("port").await;
    database.execute(TABLES).await;
    database
}

#[tokio::test]
async fn sessions_get_what_postgresql_sends() {
    let (site, oracle) = (site().await, Postgres::shared().database("oracle").await);
    oracle
        .execute(&format!(
            "CREATE SCHEMA s; SET search_path = s, public; {TABLES}"
        ))
        .await;
    let coordinator = Process::coordinator(&[("s", &site.url())], "", &[]);
    let mut faults = String::new();
    for session in include_str!("sessions.txt").split("\n\n") {
        let [mut ours, mut theirs] =
            [coordinator.postgres(), oracle.admin_url()].map(|url| Wire::connect(&url));
        for line in session.lines().filter(|line| !line.starts_with('#')) {
            let (got, expected) = (ours.say(line), theirs.say(line));
            if got != expected {
                faults += &format!("{line}\n--- PostgreSQL\n{expected}--- geofed\n{got}\n");
            }
        }
    }
    assert!(faults.is_empty(), "{faults}");
}

#[tokio::test]
async fn the_system_tables_have_the_columns_of_postgresql() {
    let site = site().await;
    let coordinator = Process::coordinator(&[("s", &site.url())], "", &[]);
    let [mut ours, mut theirs] =
        [coordinator.postgres(), site.admin_url()].map(|url| Wire::connect(&url));
    let tables = ours.say("SELECT oid::regclass::text FROM pg_class WHERE relkind IN ('r', 'v') AND relnamespace <> 's'::regnamespace");
    let tables = tables
        .lines()
        .filter_map(|line| line.strip_prefix("row "))
        .collect_vec();
    assert!(tables.len() > 50);
    for table in tables.iter().filter(|table| !table.starts_with("geofed")) {
        let names = format!(
            "SELECT attname FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attnum"
        );
        // A later PostgreSQL has more of them, and has dropped a few.
        let (own, all) = (ours.say(&names), theirs.say(&names));
        assert!(
            own.lines()
                .filter(|line| line.starts_with("row") && !all.contains(line))
                .count()
                <= 2,
            "{table}"
        );
        assert!(
            !ours
                .say(&format!("SELECT * FROM {table} LIMIT 5"))
                .contains("ERROR"),
            "{table}"
        );
    }
}

#[tokio::test]
async fn a_bad_message_closes_its_own_connection() {
    let site = site().await;
    let coordinator = Process::coordinator(&[("s", &site.url())], "", &[]);
    let (url, bad): (_, [&[u8]; 7]) = (
        coordinator.postgres(),
        [
            b"Q\x7f\xff\xff\xff",
            b"Q\0\0\0\x03",
            b"?\0\0\0\x04",
            b"B\0\0\0\x08\0\0\xff\xff",
            b"P\0\0\0\x05a",
            b"Q\0\0\0\x06\xff\0",
            b"D\0\0\0\x04",
        ],
    );
    let mut other = Wire::connect(&url);
    for message in bad {
        let mut wire = Wire::connect(&url);
        wire.0.write_all(message).unwrap();
        let replies = wire.replies();
        assert!(
            replies.starts_with("FATAL") && replies.lines().count() == 1,
            "{message:?}: {replies}"
        );
    }
    let mut stranger = Wire::open(&coordinator.postgres);
    stranger.0.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(stranger.replies(), "FATAL 08P01\n");

    let small = Process::coordinator(&[("s", &site.url())], "[limits]\nconnections = 1", &[]);
    let _only = Wire::connect(&small.postgres());
    let refused = tokio_postgres::connect(&small.postgres(), tokio_postgres::NoTls)
        .await
        .err()
        .unwrap();
    assert_eq!(refused.code().unwrap().code(), "53300");
    assert!(other.say("SELECT count(*) FROM s.t").contains("row 4"));
    assert!(!coordinator.log_with("answered").contains("panicked"));
}

#[tokio::test]
async fn the_policy_and_a_lost_site_leave_the_rest_to_browse() {
    let site = site().await;
    let (agent, _file) = agent_with_policy(
        &site.url(),
        "[[rule]]\ntables.t = { shapes = 'nowhere', grid = 1, columns = ['id', 'geom'] }",
    );
    let lost = format!("http://127.0.0.1:{}", free_port());
    let coordinator = Process::coordinator(&[("s", &agent.url), ("lost", &lost)], "", &[]);
    let url = coordinator.postgres();
    let mut wire = Wire::connect(&url);
    let listed = wire.say("SELECT table_schema, table_name, column_name FROM information_schema.columns WHERE table_schema IN ('s', 'lost')");
    assert_eq!(
        listed
            .lines()
            .filter(|line| line.starts_with(['r', 'W']))
            .collect_vec(),
        ["WARNING 58000", "row s | t | id", "ready I"]
    );
    assert!(
        wire.say("SELECT * FROM s.t WHERE id = 2")
            .contains("row 2\n")
    );
    assert!(wire.say("SELECT * FROM lost.t").starts_with("ERROR 58000"));

    let (client, connection) = tokio_postgres::connect(&url, tokio_postgres::NoTls)
        .await
        .unwrap();
    tokio::spawn(connection);
    for shapes in [
        "ST_AsBinary(geom)",
        "ST_Extent(geom)",
        "ST_Simplify(geom, 1)",
    ] {
        let error = client
            .simple_query(&format!("SELECT {shapes} FROM s.t"))
            .await
            .unwrap_err();
        let error = error.as_db_error().unwrap();
        assert!(
            error.code().code() == "42501" && error.message().contains("policy"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn what_a_map_asks_is_computed_at_the_site() {
    let (site, window) = (site().await, "geom && ST_MakeEnvelope(0, 0, 3, 3)");
    let agent = Process::agent(&site.url(), &[]);
    let view = "[views.pairs]\nsql = 'SELECT r.id, r.geom, count(*) FROM s.rings r JOIN other.t ON t.id <= r.id GROUP BY r.id'";
    let coordinator = Process::coordinator(&[("s", &agent.url), ("other", &agent.url)], view, &[]);
    let client = crate::processes::Client::new(&coordinator.url);
    client.await_statistics().await;
    let bytes = async |sql: &str| {
        client
            .query(sql)
            .await
            .unwrap()
            .traffic
            .iter()
            .map(|site| site.bytes_received)
            .sum::<u64>()
    };
    let whole = bytes("SELECT geom FROM s.rings").await;
    for sql in [
        "SELECT ST_Extent(geom), count(*) FROM s.rings".to_owned(),
        "SELECT ST_AsBinary(ST_Simplify(ST_RemoveRepeatedPoints(geom, 0.1), 0.1, true), 'NDR') FROM s.rings".to_owned(),
        "SELECT ST_AsBinary(ST_SnapToGrid(r.geom, 0.5), 'NDR') FROM s.rings r JOIN other.t ON t.id <= r.id".to_owned(),
        format!("SELECT geom FROM s.rings WHERE {window}"),
        format!("SELECT geom FROM pairs WHERE {window}"),
    ] {
        assert!(bytes(&sql).await < whole / 10, "{sql}");
    }
}
