//! What is peculiar to MySQL and MariaDB.

use super::store::Store;
use super::{BY_PROBES, ask, assert_fails, in_window};

#[tokio::test]
async fn unsigned_numbers_zero_dates_and_zones_keep_their_meaning() {
    let store = Store::mariadb().await;
    store.execute(
        "CREATE TABLE v (id bigint unsigned PRIMARY KEY, u int unsigned, p decimal(20, 2), r float, y year, d date NOT NULL, z timestamp NULL,
           e enum('b', 'a'), t time, j json, bits bit(9), raw varbinary(4), geom linestring);
         INSERT INTO v VALUES
           (18446744073709551615, 4294967295, 123456789012345678.91, 0.5, 2001, '0000-00-00', '2020-06-01 10:00:00', 'b', '-100:00:00', '{\"a\": 1}', 257, x'00ff', ST_GeomFromText('LINESTRING(100 10,101 11)', 4326)),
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

#[tokio::test]
async fn the_spatial_index_finds_points_in_a_window_of_any_size() {
    let store = Store::mariadb().await;
    store.execute(
        "CREATE TABLE spots (id int PRIMARY KEY, geom point REF_SYSTEM_ID = 4326 NOT NULL, SPATIAL INDEX (geom));
         INSERT INTO spots SELECT seq, Point(CAST(seq % 100 AS SIGNED) - 50, CAST(seq DIV 100 AS SIGNED) - 20) FROM seq_0_to_3999",
    ).await;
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

#[tokio::test]
async fn a_value_longer_than_the_largest_packet_is_read_and_compared() {
    let store = Store::mariadb().await;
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
