//! Conditions, names and values mean the same in every database.

use super::store::Store;
use super::{BY_PROBES, ask, assert_fails, explained, lines};

const ROWS: &str = r"
    (1, 'abc', 1, 0.1, true, '2020-01-01', '2020-01-01 00:00:00'),
    (2, 'ABC', 2, -0.0, false, '2020-01-02', '2020-01-01 23:30:00.5'),
    (3, 'abc ', -3, 0, NULL, '1969-12-31', '1969-12-31 23:59:59'),
    (4, 'ábc', 2147483647, 1e300, true, NULL, NULL),
    (5, 'B', NULL, NULL, false, '2020-02-29', '2020-03-29 01:30:00'),
    (6, NULL, 0, -1.5, true, '2020-01-01', '2020-01-02 05:00:00'),
    (7, '', 7, 16777217, true, '9999-12-31', '2020-01-01 00:00:01'),
    (8, 'a%c', 8, 2.5, true, NULL, NULL), (9, 'a\c', 9, 3, true, NULL, NULL), (10, '😀', 10, 3, true, NULL, NULL),
    (11, '''; DROP TABLE v; -- ? $1 :a', 11, 3, true, NULL, NULL), (12, '1', 12, 3, true, NULL, NULL)";

const CONDITIONS: &[&str] = &[
    "s = 'abc'",
    "s <> 'abc'",
    "s < 'a'",
    "s >= 'abc '",
    "s > 'z'",
    "s = ''",
    "s = '😀'",
    "s <> 'ábc'",
    "s IN ('abc', 'b', 'x', 'y', '01')",
    "s NOT IN ('abc', 'b', 'x', 'y')",
    "s NOT IN ('abc', NULL, 'x', 'y') OR id = 1",
    "s LIKE 'a%'",
    "s NOT LIKE 'a%'",
    "s LIKE '_bc'",
    "s LIKE '_'",
    r"s LIKE 'a\%c'",
    "s ILIKE 'abc'",
    "upper(s) = 'ABC'",
    "upper(s) IN ('ÁBC', 'B', 'X', 'Y')",
    "lower(s) NOT LIKE 'a%'",
    "upper(s) LIKE 'Á%' OR lower(s) IS NULL",
    r"s = 'a\c'",
    "s = '''; DROP TABLE v; -- ? $1 :a'",
    "s IS NULL",
    "NOT (s = 'abc' OR i > 8)",
    "i > 1.5",
    "i IN (1, 2, 9, 3000000000)",
    "i <> 0 AND i < 3000000000",
    "NOT (i BETWEEN 1 AND 9)",
    "f = 0",
    "f <> 0",
    "f > 16777216",
    "f = 0.1",
    "b",
    "NOT b",
    "b IS NULL",
    "d = DATE '2020-01-01'",
    "d < DATE '1970-01-01' OR d IS NULL",
    "d NOT IN (DATE '2020-01-01', DATE '2020-01-02')",
    "t > TIMESTAMP '2020-01-01 23:30:00'",
    "t <= TIMESTAMP '2020-01-01 00:00:00'",
];

#[tokio::test]
async fn a_condition_keeps_the_same_rows_whatever_the_collation() {
    let create = |table: &str, text: &str, moment: &str| {
        format!(
            "CREATE TABLE {table} (id integer PRIMARY KEY, s varchar(40) {text}, i integer, f double precision, b boolean, d date, t {moment});
             CREATE INDEX {table}_s ON {table} (s); INSERT INTO {table} VALUES {ROWS}"
        )
    };
    let stores = Store::plain().await;
    let oracle = stores[0].database();
    oracle.execute(&create("oracle", "", "timestamp")).await;
    oracle.execute("CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)").await;
    for store in &stores {
        let collation = store.pick([
            "COLLATE loose",
            "COLLATE utf8mb4_general_ci",
            "COLLATE NOCASE",
        ]);
        store
            .execute(&create(
                "v",
                collation,
                store.pick(["timestamp", "datetime(6)", "datetime"]),
            ))
            .await;
        let federation = store.serve();
        let client = federation.client();
        for condition in CONDITIONS {
            let expected = lines(
                oracle
                    .rows(&format!(
                        "SELECT id, s, i, b, d FROM oracle WHERE {condition}"
                    ))
                    .await,
            );
            assert!(!expected.is_empty(), "{condition}");
            assert_eq!(
                ask(
                    &client,
                    &format!("SELECT id, s, i, b, d FROM s.v WHERE {condition}")
                )
                .await,
                expected,
                "{condition} in {}",
                store.source()
            );
        }
        let plan = explained(&client, "SELECT id FROM s.v WHERE s = 'abc' AND i > 0").await;
        assert!(
            plan.contains(store.pick([r#"t."i" > $"#, "t.`i` > ?", r#"t."i" > ?"#])),
            "{plan}"
        );
        assert_eq!(
            ask(
                &client,
                "SELECT a.id, b.id FROM s.v a JOIN other.v b ON a.s = b.s WHERE a.id < 3"
            )
            .await,
            ["1|1", "2|2"]
        );
    }
}

#[tokio::test]
async fn a_narrow_character_set_loses_no_row_and_refuses_no_value() {
    let mut stores = Store::servers("ENCODING 'LATIN9' LOCALE 'C'").await;
    stores.push(Store::file("wide.sqlite"));
    for store in stores {
        let (before, set) = store.pick([
            ("", ""),
            ("", "CHARACTER SET latin1"),
            ("PRAGMA encoding = 'UTF-16le';", ""),
        ]);
        store.execute(&format!("{before} CREATE TABLE v (s varchar(9) {set} PRIMARY KEY); INSERT INTO v VALUES ('é'), ('€'), ('Š'), ('b')")).await;
        let federation = store.serve();
        for (condition, rows) in [
            ("s > 'é'", "Š €"),
            ("s > 'c'", "é Š €"),
            ("s IN ('€', '😀')", "€"),
            ("s <> '😀' AND s < 'c'", "b"),
        ] {
            assert_eq!(
                ask(
                    &federation.client(),
                    &format!("SELECT s FROM s.v WHERE {condition}")
                )
                .await
                .join(" "),
                rows,
                "{condition}"
            );
        }
    }
}

#[tokio::test]
async fn quotes_and_sql_in_names_stay_text() {
    const TABLE: &str = "Zoë's `a`.\"b\"; DROP TABLE v; --";
    const KEY: &str = "Key ? :k $1 \"\\'";
    const SHAPE: &str = "t.形 `); --";
    let quoted = |name: &str| format!("\"{}\"", name.replace('"', "\"\""));
    let [table, key, shape] = [TABLE, KEY, SHAPE].map(quoted);
    for store in Store::plain().await {
        store.execute(&format!(
            "CREATE TABLE v (id integer); CREATE TABLE {table} ({key} varchar(9) NOT NULL PRIMARY KEY, \"MiXed\" integer, {shape} text);
             INSERT INTO {table} VALUES ('''\"`\\', 1, 'POINT(1 1)'), ('b', 2, 'POINT(9 9)')"
        )).await;
        store.configure(&format!(
            "[tables.{TABLE:?}.shapes.{SHAPE:?}]\nwkt = {SHAPE:?}"
        ));
        store.index(&[TABLE]).success();
        store
            .execute(&format!(
                "INSERT INTO {table} VALUES ('c', 3, 'POINT(1 1)')"
            ))
            .await;
        store.index(&[TABLE, "--refresh"]).success();
        let federation = store.serve();
        let sql = format!(
            "{BY_PROBES} SELECT a.{key}, b.mixed FROM s.{table} a JOIN other.{table} b ON ST_Intersects(a.{shape}, b.{shape}) WHERE a.{key} = '''\"`\\'"
        );
        assert_eq!(
            ask(&federation.client(), &sql).await,
            ["'\"`\\|1", "'\"`\\|3"]
        );
        assert_eq!(
            federation.client().value("SELECT count(*) FROM s.V").await,
            "0"
        );
    }
}

#[tokio::test]
async fn names_that_differ_only_in_case_are_told_apart() {
    for store in Store::servers("").await {
        store.execute(r#"CREATE TABLE "Roads" (a integer); CREATE TABLE "ROADS" (b integer); INSERT INTO "Roads" VALUES (1); INSERT INTO "ROADS" VALUES (2)"#).await;
        let federation = store.serve();
        assert_eq!(
            ask(
                &federation.client(),
                r#"SELECT * FROM s."Roads", s."ROADS""#
            )
            .await,
            ["1|2"]
        );
        assert_fails(
            &federation.client(),
            "SELECT * FROM s.roads",
            &["Roads", "ROADS"],
        )
        .await;
    }
}
