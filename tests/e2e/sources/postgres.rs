//! What is peculiar to PostgreSQL and PostGIS.

use super::store::Store;
use super::{BY_PROBES, ask, assert_fails, explained, in_window, lines};
use crate::processes::Federation;
use crate::servers::PgBouncer;

#[tokio::test]
async fn types_are_kept_and_unknown_ones_arrive_as_text() {
    let store = Store::postgres("").await;
    store.execute(
        r#"CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN price AS numeric(6, 2); CREATE DOMAIN fare AS price;
         CREATE SCHEMA "Far.Away"; CREATE TABLE "Far.Away".v (id int2 PRIMARY KEY, p fare, n numeric, r real, f float8, y bytea, z timestamptz, m mood, a int[], j jsonb, i interval);
         INSERT INTO "Far.Away".v VALUES (1, -12.5, 1.25, 0.5, 'NaN', '\x00ff', '2020-06-01 12:00+02', 'sad', '{1,2}', '{"a": 1}', '1 day'),
           (2, 0.1, 'NaN', 0.25, 'Infinity', '', '1900-01-01 00:00+00', 'glad', NULL, NULL, NULL);
         CREATE TABLE odd (id int PRIMARY KEY, p numeric(6, 2), d date); INSERT INTO odd VALUES (5, 'NaN', 'infinity');
         CREATE MATERIALIZED VIEW unfilled AS SELECT 1 AS a WITH NO DATA"#,
    ).await;
    store
        .execute(&format!(
            "ALTER DATABASE {} SET timezone = 'Asia/Kolkata'",
            store.database().name
        ))
        .await;
    let federation = store.serve();
    let client = federation.client();
    for condition in [
        "true",
        "p = -12.5",
        "p IN (0.1, 7, 8, 9)",
        "n > 5",
        "f > 1e308",
        "f = 'NaN'::float8",
        "m < 'happy'::text",
        "r = 0.5",
        "z = TIMESTAMPTZ '2020-06-01 10:00:00+00'",
    ] {
        let oracle = format!(
            r#"SELECT * FROM "Far.Away".v WHERE {}"#,
            condition.replace("m <", "m::text <")
        );
        let expected = lines(store.database().rows(&oracle).await);
        assert!(!expected.is_empty());
        assert_eq!(
            ask(
                &client,
                &format!(r#"SELECT * FROM s."Far.Away".v WHERE {condition}"#)
            )
            .await,
            expected,
            "{condition}"
        );
    }
    assert_fails(
        &client,
        "SELECT p FROM s.odd",
        &["table odd", "id = 5", "column p"],
    )
    .await;
    assert_eq!(client.value("SELECT d::text FROM s.odd").await, "infinity");
    assert_fails(&client, "SELECT * FROM s.unfilled", &["populated"]).await;
}

#[tokio::test]
async fn undeclared_srids_curves_and_geography_are_read_for_what_they_are() {
    let store = Store::postgres("").await;
    store.execute(
        "CREATE SCHEMA gis; CREATE EXTENSION postgis SCHEMA gis; SET search_path = public, gis;
         CREATE TABLE loose (id int, geom geometry); INSERT INTO loose VALUES (1, 'SRID=3857;POINT(500000 500000)'); CREATE INDEX ON loose USING gist (geom);
         CREATE TABLE bare AS SELECT 1 AS id, 'POINT(1 1)'::geometry AS geom;
         CREATE TABLE spots (id int PRIMARY KEY, geom geometry(Point, 4326)); INSERT INTO spots VALUES (1, 'POINT EMPTY'), (2, NULL), (3, 'POINT(-0.1 1e300)');
         CREATE TABLE bent (id int PRIMARY KEY, geom geometry(CircularString, 4326)); INSERT INTO bent VALUES (8, 'CIRCULARSTRING(0 0,1 1,2 0)');
         CREATE TABLE globe (id int, geog geography(Geometry, 4326)); CREATE INDEX ON globe USING gist (geog);
         INSERT INTO globe SELECT n, ST_Point(n % 36 * 10 - 175.5, n / 36 * 10 - 89.5) FROM generate_series(0, 647) n;
         INSERT INTO globe VALUES (1000, 'LINESTRING(170 60,-170 60)'), (1001, 'POLYGON((0 80,120 80,-120 80,0 80))')",
    ).await;
    store.configure("[tables.bare.shapes.geom]\nsrid = 4326");
    let federation = store.serve();
    let client = federation.client();
    assert_eq!(
        ask(
            &client,
            "SELECT id, ST_IsEmpty(geom), ST_SRID(geom), ST_X(geom) FROM s.spots"
        )
        .await,
        ["1|t|4326|NULL", "2|NULL|NULL|NULL", "3|f|4326|-0.1"]
    );
    let near_origin = in_window("geom", [0.0, 0.0, 2.0, 2.0], 4326);
    assert_eq!(
        client.value("SELECT ST_SRID(geom) FROM s.loose").await,
        "3857"
    );
    assert_fails(
        &client,
        &format!("SELECT id FROM s.loose WHERE {near_origin}"),
        &["3857", "4326", "ST_Transform"],
    )
    .await;
    assert_fails(
        &client,
        "SELECT a.id FROM s.bare a JOIN other.loose b ON ST_Intersects(a.geom, b.geom)",
        &["3857", "4326"],
    )
    .await;
    assert_eq!(
        client
            .value(&format!(
                "SELECT ST_SRID(geom) FROM s.bare WHERE {near_origin}"
            ))
            .await,
        "4326"
    );
    assert_fails(
        &client,
        &format!("SELECT id FROM s.bent WHERE {near_origin}"),
        &["table bent", "id = 8", "curves"],
    )
    .await;
    for point in ["180 60.2", "0 90", "-90 0", "4 -89", "179.9 -30"] {
        let sql = format!(
            "SELECT id, ST_AsText(geog) FROM globe WHERE ST_DWithin(geog, 'SRID=4326;POINT({point})'::geography, 600000)"
        );
        let expected = lines(store.database().rows(&sql).await);
        assert!(!expected.is_empty());
        assert_eq!(
            ask(&client, &sql.replace("globe", "s.globe")).await,
            expected,
            "{point}"
        );
    }
}

#[tokio::test]
async fn invalid_polygons_answer_point_and_intersection_tests_as_in_postgis() {
    let store = Store::postgis().await;
    store.execute(
        "CREATE TABLE faulty (id serial, geom geometry); INSERT INTO faulty (geom) VALUES
           ('POLYGON((0 0,4 4,4 0,0 4,0 0))'), ('POLYGON((0 0,4 0,4 4,6 6,4 4,0 4,0 0))'), ('POLYGON((0 0,2 2,4 4,0 0))'),
           ('POLYGON((0 0,4 0,4 4,0 4,0 0),(0 1,2 1,2 3,0 3,0 1))'), ('POLYGON((0 0,5 0,5 5,2 5,2 2,4 2,4 4,0 4,0 0))');
         CREATE TABLE spots AS SELECT x * 100 + y AS id, ST_Point(x / 2.0, y / 2.0) AS geom FROM generate_series(0, 13) x, generate_series(0, 13) y;
         CREATE TABLE cells AS SELECT id, ST_Expand(geom, 0.2) AS geom FROM spots",
    ).await;
    let federation = store.serve();
    for (table, test) in [
        ("spots", "ST_Intersects"),
        ("spots", "ST_Contains"),
        ("cells", "ST_Intersects"),
    ] {
        let sql = |site: &str, other: &str| {
            format!(
                "SELECT f.id, o.id FROM {site}faulty f JOIN {other}{table} o ON {test}(f.geom, o.geom)"
            )
        };
        assert_eq!(
            ask(&federation.client(), &sql("s.", "other.")).await,
            lines(store.database().rows(&sql("", "")).await),
            "{test} of {table}"
        );
    }
}

#[tokio::test]
async fn the_index_loses_no_shape_that_is_computed_from_an_invalid_polygon() {
    let store = Store::postgis().await;
    store.execute(
        "CREATE TABLE faulty (id serial, geom geometry(Polygon, 4326)); CREATE INDEX ON faulty USING gist (geom);
         INSERT INTO faulty (geom) VALUES
           ('POLYGON((0 0,10 10,10 0,0 9,0 0))'), ('POLYGON((0 0,4 0,4 4,0 4,0 0),(20 0,30 0,30 4,20 4,20 0))')",
    ).await;
    let federation = store.serve();
    let client = federation.client();
    let window = "ST_MakeEnvelope(15, -50, 50, 50, 4326)";
    for (shape, expected) in [
        ("ST_Centroid(geom)", &[][..]),
        ("ST_PointOnSurface(geom)", &[]),
        ("ST_Buffer(geom, 3)", &[]),
        ("ST_Boundary(geom)", &["2"]),
        ("ST_ConvexHull(geom)", &[]),
        ("ST_MakeValid(geom)", &["2"]),
    ] {
        // No index can answer the second.
        for condition in [
            format!("ST_Intersects({shape}, {window})"),
            format!("ST_XMax({shape}) >= 15"),
        ] {
            let sql = format!("SELECT id FROM s.faulty WHERE {condition}");
            assert_eq!(ask(&client, &sql).await, expected, "{condition}");
        }
    }
}

#[tokio::test]
async fn statements_are_not_compiled_whatever_the_database_sets() {
    let store = Store::postgres("").await;
    store
        .execute(
            "CREATE VIEW v AS SELECT current_setting('jit') AS jit;
         DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET jit = on', current_database()); END $$",
        )
        .await;
    assert_eq!(
        store.serve().client().value("SELECT jit FROM s.v").await,
        "off"
    );
}

#[tokio::test]
async fn row_security_column_grants_and_inheritance_are_honoured() {
    let store = Store::postgis().await;
    let role = format!("clerk_{}", store.database().name);
    store.execute(&format!(
        "CREATE TABLE parent (id int PRIMARY KEY, secret text, geom geometry(Point, 4326)); CREATE TABLE child () INHERITS (parent);
         INSERT INTO parent VALUES (1, 'a', 'POINT(1 1)'); INSERT INTO child VALUES (1, 'b', 'POINT(2 2)');
         CREATE TABLE guarded AS SELECT n AS id, ST_Point(n, n, 4326) AS geom FROM generate_series(1, 80) n; CREATE INDEX ON guarded USING gist (geom);
         ALTER TABLE guarded ENABLE ROW LEVEL SECURITY; CREATE POLICY even ON guarded USING (id % 2 = 0);
         CREATE TABLE withheld (a int); CREATE ROLE {role} LOGIN; GRANT SELECT (id, geom) ON parent TO {role}; GRANT SELECT ON guarded TO {role}"
    )).await;
    let url = store
        .database()
        .admin_url()
        .replace("postgres@", &format!("{role}@"));
    let federation = Federation::start(&[("s", &url), ("other", &url), ("full", &store.source())]);
    let client = federation.client();
    assert_eq!(
        ask(&client, "SELECT * FROM s.parent").await,
        ["1|POINT(1 1)", "1|POINT(2 2)"]
    );
    assert_eq!(ask(&client, r#"SELECT p.secret, g.id FROM "full".parent p JOIN other.guarded g ON ST_Equals(p.geom, g.geom)"#).await, ["b|2"]);
    let join = &format!(
        "{BY_PROBES} SELECT count(*) FROM s.guarded a JOIN other.guarded b ON ST_Intersects(a.geom, b.geom) WHERE a.id < 21"
    );
    assert_eq!(client.value(join).await, "10");
    assert!(
        !explained(&client, join).await.contains("unnest"),
        "each row would be tested against every box"
    );
    assert_fails(&client, "SELECT * FROM s.withheld", &["withheld"]).await;
}

#[tokio::test]
async fn a_large_table_is_read_whole_in_stretches_and_behind_pgbouncer() {
    let store = Store::postgis().await;
    store.execute(
        "CREATE TABLE spots (id int, pad text, geom geometry(Point, 4326)) WITH (fillfactor = 10);
         INSERT INTO spots SELECT n, repeat('x', 50), ST_Point(n % 100, n / 100 / 2.0, 4326) FROM generate_series(0, 7999) n;
         CREATE INDEX ON spots USING gist (geom); ANALYZE spots",
    ).await;
    let bouncer = PgBouncer::start(2);
    for url in [store.source(), bouncer.url(store.database())] {
        let federation = Federation::start(&[("s", &url), ("other", &store.source())]);
        let client = federation.client();
        let whole = "SELECT count(DISTINCT geom), sum(id) FROM s.spots";
        assert!(explained(&client, whole).await.contains("t.ctid >="));
        // The last stretch has no end.
        store
            .execute("UPDATE spots SET pad = repeat('y', 900) WHERE id < 300")
            .await;
        let join = &format!(
            "{BY_PROBES} SELECT count(b.pad) FROM other.spots a JOIN s.spots b ON ST_DWithin(a.geom, b.geom, 0.6) WHERE a.id BETWEEN 100 AND 149"
        );
        let asked = (0..6).map(async |_| {
            assert_eq!(
                [ask(&client, whole).await, ask(&client, join).await].concat(),
                ["8000|31996000", "150"]
            )
        });
        futures::future::join_all(asked).await;
    }
}

#[tokio::test]
async fn an_unbounded_numeric_keeps_its_last_digit() {
    let store = Store::postgres("").await;
    store.execute("CREATE TABLE v (n numeric); INSERT INTO v VALUES (9007199254740992), (9007199254740993)").await;
    let federation = store.serve();
    for (sql, expected) in [
        (
            "SELECT n::text FROM s.v WHERE n = 9007199254740993",
            "9007199254740993",
        ),
        ("SELECT count(DISTINCT n) FROM s.v", "2"),
        ("SELECT count(*) FROM s.v JOIN other.v w USING (n)", "2"),
    ] {
        assert_eq!(ask(&federation.client(), sql).await, [expected], "{sql}");
    }
}

#[tokio::test]
async fn curves_become_the_lines_of_st_curvetoline_where_the_config_says_so() {
    let store = Store::postgis().await;
    store.execute(
        "CREATE TABLE v (id serial PRIMARY KEY, geom geometry); CREATE INDEX ON v USING gist (geom);
         INSERT INTO v (geom) SELECT unnest(ARRAY[
           'CIRCULARSTRING(0 0,1 1.1,2 0.3)', 'CIRCULARSTRING(2 0.3,1 1.1,0 0,-1 -3,5 5)', 'CIRCULARSTRING(0 0,1 1,2 2)',
           'CIRCULARSTRING(0 0,10 0.01,20 0)', 'CIRCULARSTRING Z(0 0 1,1 1.1 5,2 0.3 2)', 'CIRCULARSTRING EMPTY',
           'CURVEPOLYGON(CIRCULARSTRING(0 0,4 1,0 0),(1 0,2 0,2 1,1 0))', 'POINT(1 1)',
           'MULTISURFACE(CURVEPOLYGON(COMPOUNDCURVE(CIRCULARSTRING(0 0,1 1.2,2 0),(2 0,0 0))),((5 5,6 5,6 6,5 5)))',
           'MULTICURVE((0 0,1 1),CIRCULARSTRING(0 0,1 -1.3,2 0))', 'GEOMETRYCOLLECTION(CIRCULARSTRING(0 0,1 1.4,2 0),POINT(0 0))'])",
    ).await;
    assert_fails(
        &store.serve().client(),
        "SELECT geom FROM s.v",
        &["curves = \"lines\"", "id = 1"],
    )
    .await;
    store.configure("tables.v.shapes.geom.curves = 'lines'");
    let federation = store.serve();
    let shown = "concat(id, ST_AsText(ST_SnapToGrid(ST_Translate($, 1, 1), 1e-7), 6))";
    let theirs = store
        .texts(&format!(
            "SELECT {} FROM v",
            shown.replace('$', "ST_CurveToLine(geom)")
        ))
        .await;
    assert_eq!(
        ask(
            &federation.client(),
            &format!("SELECT {} FROM s.v", shown.replace('$', "geom"))
        )
        .await,
        theirs
    );
    let join = "SELECT count(*) FROM s.v JOIN other.v w ON ST_Covers(v.geom, w.geom) WHERE v.id = 7 AND w.id = 8";
    assert_eq!(federation.client().value(join).await, "1");
}

#[tokio::test]
async fn the_database_folds_the_case_of_ascii_and_the_agent_that_of_the_rest() {
    let store = Store::postgres("").await;
    store
        .execute("CREATE TABLE v AS SELECT unnest(ARRAY['Mist', 'mıſt', 'must', NULL]) AS s")
        .await;
    let (federation, sql) = (store.serve(), "SELECT s FROM s.v WHERE upper(s) = 'MIST'");
    assert_eq!(ask(&federation.client(), sql).await, ["Mist", "mıſt"]);
    let plan = explained(&federation.client(), sql).await;
    assert!(
        plan.contains(r#"WHERE (upper(t."s" COLLATE "C") = $1 OR"#),
        "{plan}"
    );
}
