//! What is peculiar to MySQL and MariaDB.

use super::store::{Engine, Store};
use super::{BY_PROBES, ask, assert_fails, in_window};
use crate::processes::{Federation, run};

/// 4,000 points under a spatial index.
async fn spots(store: &Store, srid: u32) {
    let (declared, point) = match store.is_mysql() {
        true => (
            "SRID",
            format!("ST_SRID(Point(n % 100 - 50, n DIV 100 - 20), {srid})"),
        ),
        false => (
            "REF_SYSTEM_ID =",
            "Point(n % 100 - 50, n DIV 100 - 20)".into(),
        ),
    };
    store.execute(&format!(
        "CREATE TABLE spots (id int PRIMARY KEY, geom point {declared} {srid} NOT NULL, SPATIAL INDEX (geom));
         INSERT INTO spots WITH RECURSIVE d(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM d WHERE n < 99)
         SELECT n, {point} FROM (SELECT 100 * a.n + b.n AS n FROM d a, d b WHERE a.n < 40) s;
         ANALYZE TABLE spots"
    )).await;
}

#[tokio::test]
async fn unsigned_numbers_zero_dates_and_zones_keep_their_meaning() {
    for store in Store::mariadb_and_mysql().await {
        store.execute(
        "CREATE TABLE v (id bigint unsigned PRIMARY KEY, u int unsigned, p decimal(20, 2), r float, y year, d date NOT NULL, z timestamp NULL,
           e enum('b', 'a'), t time, j json, bits bit(9), raw varbinary(4), geom linestring);
         INSERT INTO v VALUES
           (18446744073709551615, 4294967295, 123456789012345678.91, 0.5, 2001, '0000-00-00', '2020-06-01 10:00:00', 'b', '-100:00:00', '{\"a\": 1}', 257, x'00ff', ST_GeomFromText('LINESTRING(100 10,101 11)', 4326 /*!80000 , 'axis-order=long-lat' */)),
           (18446744073709551614, 0, 123456789012345678.92, 0.25, 1999, '2020-01-01', NULL, 'a', NULL, NULL, NULL, x'00', ST_GeomFromText('LINESTRING(10 10,11 11)', 4326));
         CREATE TABLE gone (a int); CREATE VIEW broken AS SELECT a FROM gone; DROP TABLE gone",
    ).await;
        let federation = store.serve();
        let client = federation.client();
        let first = r#"18446744073709551615|4294967295|123456789012345678.91|0.5|2001|NULL|2020-06-01 10:00:00+00|b|-100:00:00|{"a": 1}|257|\x00ff|LINESTRING(100 10,101 11)"#;
        for condition in [
            "u > 2147483647",
            "id > 18446744073709551614",
            "p < '123456789012345678.92'::numeric(20, 2)",
            "d IS NULL",
            "z = TIMESTAMPTZ '2020-06-01 10:00:00+00'",
            "e > 'a'",
            "y > 2000 OR y = 99",
            "raw = decode('00ff', 'hex')",
            "bits = 257",
            &in_window("geom", [101.0, 11.0, 101.0, 11.0], 4326),
        ] {
            assert_eq!(
                ask(&client, &format!("SELECT * FROM s.v WHERE {condition}")).await,
                [first],
                "{condition}"
            );
        }
        assert_eq!(
            ask(&client, "SELECT u FROM s.v WHERE d < DATE '2021-01-01'").await,
            ["0"]
        );
        let join = "SELECT a.u, b.id FROM s.v a JOIN other.v b ON ST_Equals(a.geom, b.geom)";
        assert_eq!(
            ask(&client, join).await,
            ["0|18446744073709551614", "4294967295|18446744073709551615"]
        );
        assert_fails(
            &client,
            "SELECT * FROM s.broken",
            &["broken", "no longer exists"],
        )
        .await;
    }
}

#[tokio::test]
async fn the_spatial_index_finds_points_in_a_window_of_any_size() {
    for store in Store::mariadb_and_mysql().await {
        spots(&store, 4326).await;
        let federation = store.serve();
        for (window, count) in [
            ([0.0; 4], "1"),
            ([-179.0, -89.0, 179.0, 89.0], "4000"),
            ([-1e30, 19.0, 1e30, 95.0], "100"),
            ([1.0, 1.0, 2.0, 1.0], "2"),
        ] {
            assert_eq!(
                federation
                    .client()
                    .value(&format!(
                        "SELECT count(*) FROM s.spots WHERE {}",
                        in_window("geom", window, 4326)
                    ))
                    .await,
                count
            );
        }
        let join = &format!(
            "{BY_PROBES} SELECT count(*) FROM s.spots a JOIN other.spots b ON ST_Equals(a.geom, b.geom) WHERE a.id % 37 = 0"
        );
        assert_eq!(federation.client().value(join).await, "109");
    }
}

#[tokio::test]
async fn a_value_longer_than_the_largest_packet_is_read_and_compared() {
    for store in Store::mariadb_and_mysql().await {
        // Each letter takes one byte as it is stored, and two in UTF-8.
        store
            .execute(
                "CREATE TABLE v (id int PRIMARY KEY, t longtext CHARACTER SET latin1);
         INSERT INTO v VALUES (1, 'a'), (2, REPEAT(_latin1 x'e9', @@max_allowed_packet DIV 2 + 1))",
            )
            .await;
        let federation = store.serve();
        let client = federation.client();
        for condition in [
            "t > 'a'",
            "t <> 'a'",
            "t NOT IN ('a', 'b', 'c', 'd')",
            "t NOT LIKE 'a%'",
        ] {
            let sql = format!("SELECT id FROM s.v WHERE {condition}");
            assert_eq!(ask(&client, &sql).await, ["2"], "{condition}");
        }
        assert_eq!(
            ask(&client, "SELECT length(t) FROM s.v WHERE id = 2").await,
            store.texts("SELECT @@max_allowed_packet DIV 2 + 1").await
        );
    }
}

#[tokio::test]
async fn an_indexed_join_reads_only_its_candidates() {
    for srid in [4326, 3857] {
        for store in Store::mariadb_and_mysql().await {
            spots(&store, srid).await;
            let Engine::MariaDb(database) = &store.engine else {
                unreachable!()
            };
            let counter = match store.is_mysql() {
                true => {
                    "count_fetch FROM performance_schema.table_io_waits_summary_by_table WHERE object_schema"
                }
                false => "rows_read FROM information_schema.table_statistics WHERE table_schema",
            };
            database.attempt("SET GLOBAL userstat = 1").await;
            let read = async || {
                let counts = store.texts(&format!("SELECT {counter} = DATABASE()")).await;
                counts
                    .iter()
                    .map(|count| count.parse::<u64>().unwrap())
                    .sum::<u64>()
            };
            let federation = store.serve();
            run(
                "geofed",
                &["tables", "--server", &federation.coordinator.url],
                b"",
            )
            .success();
            let join = format!(
                "{BY_PROBES} SELECT count(*) FROM generate_series(0, 19) n JOIN s.spots b
                 ON ST_DWithin(b.geom, ST_Point(5 * n - 48, 7 * n % 38 - 19, {srid}), 0.1)"
            );
            // The agents sample the table at first, and that is counted too.
            let mut least = u64::MAX;
            for _ in 0..20 {
                let before = read().await;
                assert_eq!(federation.client().value(&join).await, "20");
                least = least.min(read().await - before);
            }
            assert!(
                least < 400,
                "{least} rows were read in SRID {srid} of {}",
                store.source()
            );
        }
    }
}

#[tokio::test]
async fn a_number_is_compared_as_it_is_read() {
    for store in Store::mariadb_and_mysql().await {
        store.execute(
            "CREATE TABLE v (id int PRIMARY KEY, f float(7, 2), d double(7, 2), u bigint unsigned, i int, p decimal(5, 2),
               INDEX (f), INDEX (d), INDEX (u), INDEX (i), INDEX (p));
             INSERT INTO v VALUES (1, 0.1, 0.1, 1, 1, 0.51), (2, 0, 0, 0, 0, 0.5), (3, 0.5, 0.5, 2, -1, -0.5)",
        ).await;
        let federation = store.serve();
        let client = federation.client();
        assert_eq!(
            ask(&client, "SELECT id FROM s.v WHERE f > 0.1").await,
            ["1", "3"]
        );
        assert_eq!(
            client.value("SELECT count(*) FROM s.v WHERE u = 0.5").await,
            "0"
        );
        let numbers = ["0.1", "0.101", "0.5", "0.505", "-0.5", "0.5::float8", "-1"];
        for (column, number) in itertools::iproduct!(["f", "d", "u", "i", "p"], numbers) {
            for test in ["= $", "<> $", "< $", ">= $", "> $", "IN ($, 7, 8, 9)"] {
                let sql = format!(
                    "SELECT id FROM s.v WHERE {column} {}",
                    test.replace('$', number)
                );
                let here = format!("SET geofed.push_conditions = off; {sql}");
                assert_eq!(ask(&client, &sql).await, ask(&client, &here).await, "{sql}");
            }
        }
    }
}

#[tokio::test]
async fn the_socket_needs_no_word_about_tls_and_row_counts_are_fresh() {
    for store in Store::mariadb_and_mysql().await {
        let Engine::MariaDb(database) = &store.engine else {
            unreachable!()
        };
        store.execute("CREATE VIEW counted AS SELECT table_rows AS n FROM information_schema.tables WHERE table_name = 'v' AND table_schema = DATABASE();
            CREATE TABLE v (id int) ENGINE = MyISAM").await;
        let federation = Federation::start(&[(
            "s",
            &format!("{}?socket={}", store.source(), database.server.socket()),
        )]);
        for count in ["1", "2"] {
            store.execute("INSERT INTO v VALUES (1)").await;
            assert_eq!(
                federation.client().value("SELECT n FROM s.counted").await,
                count
            );
        }
    }
}
