//! What is peculiar to GeoPackage, SpatiaLite and SQLite files.

use super::store::{Store, hex, wkb};
use super::{ask, assert_fails, explained, in_window};
use crate::processes::{Federation, run};

#[tokio::test]
async fn a_geopackage_is_read_as_older_and_other_writers_leave_it() {
    let store = Store::file("nc.gpkg");
    store.execute(
        r#"CREATE TABLE gpkg_contents (table_name); CREATE TABLE gpkg_spatial_ref_sys (srs_id, organization, organization_coordsys_id);
         INSERT INTO gpkg_spatial_ref_sys VALUES (4326, 'epsg', 27700), (-1, 'NONE', -1);
         CREATE TABLE gpkg_geometry_columns (table_name, column_name, geometry_type_name, srs_id);
         INSERT INTO gpkg_geometry_columns VALUES ('0', 'GEOM', 'point', 4326), ('nc.gpkg', 'geom', 'geometry', -1), ('bad', 'geom', 'POINT', -1);
         CREATE TABLE "0" (fid INTEGER PRIMARY KEY, geom point, seen DATETIME); CREATE TABLE bad (fid INTEGER PRIMARY KEY, geom point);
         CREATE VIEW "nc.gpkg" AS SELECT fid, geom FROM "0"; CREATE VIEW broken AS SELECT ST_Buffer(geom, 1) FROM "0";
         CREATE VIRTUAL TABLE rtree_0_geom USING rtree(id, minx, maxx, miny, maxy)"#,
    ).await;
    let big_endian = format!(
        "0000000001{}{}",
        hex(&1_f64.to_be_bytes()),
        hex(&2_f64.to_be_bytes())
    );
    let blob = |envelope: usize, order: usize, wkb: &str| {
        format!(
            "x'475000{:02x}00000000{}{wkb}'",
            envelope << 1 | order,
            "00".repeat([0, 32, 48, 48, 64][envelope])
        )
    };
    for envelope in 0..5 {
        let rows = format!(
            "({}, '2020-01-01T12:00:00.000Z'), ({}, '2020-01-01T14:00+02:00')",
            blob(envelope, 1, &hex(&wkb("POINT(1 2)"))),
            blob(envelope, 0, &big_endian)
        );
        store
            .execute(&format!(r#"INSERT INTO "0" (geom, seen) VALUES {rows}"#))
            .await;
    }
    let [empty, line] =
        ["POINT EMPTY", "LINESTRING(0 0,1 1)"].map(|wkt| blob(0, 1, &hex(&wkb(wkt))));
    store.execute(&format!(r#"INSERT INTO "0" (geom) VALUES ({empty}), (NULL); INSERT INTO bad VALUES (1, x'4750000f00000000'), (2, {line})"#)).await;
    let federation = store.serve();
    let client = federation.client();
    // The R-tree is empty, and no trigger keeps it.
    let sql = format!(
        r#"SELECT count(*), min(seen), max(seen) FROM s."0" WHERE {}"#,
        in_window("geom", [0.0, 0.0, 1.0, 2.0], 27700)
    );
    assert_eq!(
        ask(&client, &sql).await,
        ["10|2020-01-01 12:00:00+00|2020-01-01 12:00:00+00"]
    );
    assert_eq!(
        ask(
            &client,
            r#"SELECT DISTINCT ST_SRID(geom), ST_AsText(geom) FROM s."nc.gpkg""#
        )
        .await,
        ["0|POINT EMPTY", "0|POINT(1 2)", "NULL|NULL"]
    );
    assert_fails(
        &client,
        "SELECT geom FROM s.bad WHERE fid = 1",
        &["table bad", "fid = 1", "damaged"],
    )
    .await;
    assert_fails(
        &client,
        "SELECT geom FROM s.bad WHERE fid = 2",
        &["fid = 2", "LINESTRING", "declared as POINT"],
    )
    .await;
    assert_fails(&client, "SELECT * FROM s.broken", &["broken", "ST_Buffer"]).await;
    let tables = "SELECT table_name FROM information_schema.tables WHERE table_catalog = 's' OR table_schema = 's'";
    assert_eq!(ask(&client, tables).await, ["0", "bad", "nc.gpkg"]);
}

#[tokio::test]
async fn a_compressed_vertex_outside_its_stored_box_is_found() {
    let store = Store::file("a.sqlite");
    let csv = "id,geom\n1,\"LINESTRING(-1000.3 0,-0.00003 1,-1000.3 2)\"\n2,\"LINESTRING(-9 -9,-8 -8)\"\n";
    store.convert(
        "lines",
        csv,
        "-f SQLite -dsco SPATIALITE=YES -lco COMPRESS_GEOM=YES -nlt LINESTRING -a_srs EPSG:3857",
    );
    let federation = store.serve();
    let tip: f64 = federation
        .client()
        .value("SELECT ST_XMax(geom) FROM s.lines WHERE id = 1")
        .await
        .parse()
        .unwrap();
    assert_eq!(tip, -1000.3 + f64::from((1000.3_f64 - 0.00003) as f32));
    assert!(tip > -0.00002, "{tip}");
    let sql = format!(
        "SELECT id FROM s.lines WHERE {}",
        in_window("geom", [-0.00002, 0.0, 1.0, 2.0], 3857)
    );
    assert_eq!(ask(&federation.client(), &sql).await, ["1"]);
    assert!(
        explained(&federation.client(), &sql)
            .await
            .contains("idx_lines_geom")
    );
}

#[tokio::test]
async fn the_legacy_spatialite_layout_and_tiny_points_are_read() {
    let store = Store::file("a.sqlite");
    let (little, big) = (
        [1.0, 2.0, 3.0].map(f64::to_le_bytes),
        [4.0, 5.0].map(f64::to_be_bytes),
    );
    store.execute(&format!(
        "CREATE TABLE geometry_columns (f_table_name, f_geometry_column, type, coord_dimension, srid, spatial_index_enabled);
         INSERT INTO geometry_columns VALUES ('spots', 'geom', 'POINT', 'XY', 9, 0);
         CREATE TABLE spatial_ref_sys (srid, auth_name, auth_srid); INSERT INTO spatial_ref_sys VALUES (9, 'epsg', 28992);
         CREATE TABLE Spots (Geom POINT); INSERT INTO Spots VALUES (x'00810900000002{}fe'), (x'000000000009{}7c00000001{}fe')",
        hex(little.as_flattened()),
        "00".repeat(32),
        hex(big.as_flattened())
    )).await;
    assert_eq!(
        ask(
            &store.serve().client(),
            "SELECT ST_SRID(geom), ST_AsText(geom) FROM s.spots"
        )
        .await,
        ["28992|POINT Z (1 2 3)", "28992|POINT(4 5)"]
    );
}

#[tokio::test]
async fn a_value_of_another_type_is_converted_or_reported_but_never_skipped() {
    let store = Store::file("a.db");
    let columns = "(id INTEGER PRIMARY KEY, n INTEGER, s TEXT, untyped)";
    let rows = "VALUES (1, 5, x'6162', 1.5), (2, 'n/a', 'b', 'x')";
    store.execute(&format!("CREATE TABLE v {columns}; INSERT INTO v {rows}; CREATE TABLE w {columns}; INSERT INTO w {rows}")).await;
    store.configure("[tables.w.types]\nn = 'text'");
    let federation = store.serve();
    let client = federation.client();
    assert_fails(
        &client,
        "SELECT id FROM s.v WHERE n < 9",
        &["table v", "id = 2", "column n", "types"],
    )
    .await;
    assert_eq!(
        ask(&client, "SELECT n, untyped FROM s.v WHERE s = 'ab'").await,
        ["5|1.5"]
    );
    assert_eq!(
        ask(&client, "SELECT n FROM s.w WHERE n > '10'").await,
        ["5", "n/a"]
    );
}

#[tokio::test]
async fn a_file_can_be_written_and_replaced_between_queries() {
    let (store, next) = (Store::file("a b#.db"), Store::file("next.db"));
    store
        .execute("CREATE TABLE v (n integer); INSERT INTO v VALUES (1)")
        .await;
    next.execute(
        "PRAGMA journal_mode = WAL; CREATE TABLE v (n integer); INSERT INTO v VALUES (70)",
    )
    .await;
    let federation = store.serve();
    let sum = async || federation.client().value("SELECT sum(n) FROM s.v").await;
    assert_eq!(sum().await, "1");
    store.execute("INSERT INTO v VALUES (2)").await;
    assert_eq!(sum().await, "3");
    std::fs::rename(next.source(), store.source()).unwrap();
    assert_eq!(sum().await, "70");

    let frozen = format!("file:{}?immutable=1", store.source().replace('#', "%23"));
    assert_eq!(
        Federation::start(&[("s", &frozen)])
            .client()
            .value("SELECT n FROM s.v")
            .await,
        "70"
    );
}

#[tokio::test]
async fn a_file_whose_log_cannot_be_written_is_served_only_as_immutable() {
    let store = Store::file("a.db");
    store
        .execute("PRAGMA journal_mode = WAL; CREATE TABLE v (n integer); INSERT INTO v VALUES (7)")
        .await;
    // A folder in the log's place stops root too, which no permission would.
    std::fs::create_dir(store.source() + "-wal").unwrap();
    std::fs::write(store.source() + "-wal/entry", "").unwrap();
    let message = store.index(&["v"]).failure();
    assert!(message.contains("file:PATH?immutable=1"), "{message}");

    let federation = Federation::start(&[("s", &format!("file:{}?immutable=1", store.source()))]);
    assert_eq!(federation.client().value("SELECT n FROM s.v").await, "7");
}

#[test]
fn what_is_no_database_is_refused_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["roads.shp", "roads.gpkg"] {
        std::fs::write(folder.path().join(name), [7; 200]).unwrap();
    }
    for (name, cause) in [
        ("missing.gpkg", "No such file"),
        ("roads.shp", "is damaged"),
        ("roads.gpkg", "no GeoPackage"),
    ] {
        let path = folder.path().join(name).display().to_string();
        let message = run(
            "geofed-agent",
            &["--source", &path, "--listen", "127.0.0.1:0"],
            b"",
        )
        .failure();
        assert!(
            message.contains(name) && message.contains(cause),
            "{message}"
        );
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2);
}

#[tokio::test]
async fn a_view_s_computed_column_has_the_type_of_its_values() {
    let store = Store::file("a.gpkg");
    store.convert(
        "v",
        "n,geom\n9,POINT(1 2)\n10,POINT(3 4)\n100,POINT(5 6)\n",
        "-a_srs OGC:CRS84",
    );
    store.execute(
        "CREATE VIEW computed AS SELECT n + 0 AS whole, iif(n = 9, 9, n + 0.5) AS mixed, 'n' || n AS word FROM v;
         CREATE TABLE days (day DATE, at DATETIME); INSERT INTO days VALUES ('2024/01/31', '2024/01/31 10:00:00+02')",
    ).await;
    let federation = store.serve();
    for (sql, expected) in [
        (
            "SELECT max(whole), max(mixed), max(word) FROM s.computed",
            "100|100.5|n9",
        ),
        ("SELECT * FROM s.days", "2024-01-31|2024-01-31 08:00:00+00"),
        ("SELECT DISTINCT ST_SRID(geom) FROM s.v", "4326"),
    ] {
        assert_eq!(ask(&federation.client(), sql).await, [expected]);
    }
}
