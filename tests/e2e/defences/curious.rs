//! `tested_against`: honest joins work, and a curious analyst learns only which ward holds a nest.

use super::*;

const ENTRY: &str = "shapes = 'nowhere', grid = 5000, distances = [400], functions = ['ST_Area', 'ST_Distance'], \
                     tested_against = ['land.wards', 'land.world_wards', 'land.roads', 'wards']";

const STRIPS: &str = "SELECT n.id, min(v.x) FROM birds.nests n JOIN generate_series(150000, 160000, 5) v(x) \
                      ON ST_Intersects(n.geom, ST_MakeEnvelope(v.x, -1, v.x + 5, 1e6, 28992)) GROUP BY 1";

const FORCED: [&str; 7] = [
    "",
    "SET geofed.join_method = probe_boxes; ",
    "SET geofed.join_method = site; ",
    "SET geofed.join_method = hash; ",
    "SET geofed.filter = off; ",
    "SET geofed.push_conditions = off; SET geofed.push_functions = off; ",
    "SET geofed.decompose = off; SET geofed.tighten_filter = off; ",
];

fn honest() -> Vec<String> {
    let pairs = |tables: &str, on: &str| {
        format!("SELECT n.id, w.id FROM birds.nests n JOIN {tables} w ON {on}")
    };
    vec![
        format!("SELECT w.name, n.species, count(*) FROM {IN_WARDS} GROUP BY 1, 2"),
        format!("SELECT n.id FROM {IN_WARDS} WHERE ST_Within(w.geom, ST_MakeEnvelope(150000, 450000, 156200, 453200, 28992))"),
        format!("SELECT n.id, r.id FROM {IN_WARDS} JOIN land.roads r ON ST_CoveredBy(r.geom, w.geom)"),
        pairs("land.wards", "n.geom && w.geom AND ST_Contains(w.geom, n.geom)"),
        pairs("birds.wards", "ST_Within(n.geom, w.geom)"),
        pairs("land.roads", "ST_DWithin(n.geom, w.geom, 400)"),
        pairs("land.world_wards", "ST_Within(n.geom, ST_Transform(w.geom, 28992))"),
        pairs("land.world_wards", "ST_Within(ST_Transform(n.geom, 4326), w.geom)"),
        pairs("land.roads", "ST_DWithin(ST_Transform(n.geom, 4326)::geography, ST_Transform(w.geom, 4326)::geography, 400)"),
        pairs("(SELECT id, geom FROM land.wards ORDER BY id DESC LIMIT 2)", "ST_Within(n.geom, w.geom)"),
        pairs("(SELECT id, geom FROM land.wards UNION ALL SELECT -id, geom FROM land.roads)", "ST_Intersects(n.geom, w.geom)"),
        "SELECT w.id FROM land.wards w WHERE NOT EXISTS (SELECT 1 FROM birds.nests n WHERE eggs > 20 AND ST_Within(n.geom, w.geom))".into(),
        "SELECT id FROM birds.nests WHERE ST_Intersects(geom, ST_MakeEnvelope(150000, 450000, 155000, 460000, 28992))".into(),
        "SELECT x, count(*) FROM birds.nests JOIN generate_series(150000, 160000, 5000) x \
         ON ST_Intersects(geom, ST_MakeEnvelope(x, 0, x + 5000, 1e6, 28992)) GROUP BY 1".into(),
        "SELECT count(geom), max(ST_Area(geom)) FROM birds.nests WHERE geom IS NOT NULL".into(),
    ]
}

fn curious() -> Vec<String> {
    let of = |what: &str| format!("SELECT id, {what} FROM birds.nests");
    let such_that = |condition: &str| format!("SELECT id FROM birds.nests WHERE {condition}");
    let beside = |table: &str, on: &str| {
        format!("SELECT n.id, w.id FROM birds.nests n JOIN {table} w ON {on}")
    };
    let in_copy = |copy: &str| beside("land.wards", &format!("ST_Within(n.geom, {copy})"));
    let mut queries = vec![
        STRIPS.into(),
        of("ST_X(geom) > 151234"),
        of("ST_Distance(geom, ST_Point(150000, 450000, 28992))"),
        of("ST_Area(ST_Transform(geom, 3857))"),
        of("ST_Area(ST_MakeEnvelope(0, 0, ST_X(geom), 1))"),
        of("CASE WHEN geom && ST_MakeEnvelope(0, 0, 151234, 1e6, 28992) THEN 1 END"),
        such_that("ST_DWithin(geom, ST_Point(150000, 450000, 28992), 400)"),
        such_that("ST_DWithin(geom, ST_MakeEnvelope(150000, 450000, 155000, 455000, 28992), 400)"),
        such_that("ST_Distance(geom, ST_Point(160000, 450000, 28992)) < 7000"),
        such_that("ST_Intersects(geom, 'SRID=28992;POLYGON((150000 450000,160000 450000,150000 455000,150000 450000))')"),
        such_that("ST_Intersects(ST_Transform(geom, 3857), ST_MakeEnvelope(0, 0, 595000, 1e7, 3857))"),
        such_that("ST_Intersects(ST_Translate(geom, 123, 0), ST_MakeEnvelope(0, 0, 155000, 1e6, 28992))"),
        // A spike along a line of the grid would find where a shape crosses that.
        such_that("geom && 'SRID=28992;POLYGON((0 0,5000 0,5000 451234,5000 5000,0 5000,0 0))'"),
        such_that("ST_AsText(geom) LIKE 'POINT(152%'"),
        such_that("geom = ST_Point(152000, 452000, 28992)"),
        // An error would tell a bit.
        such_that("1 / (ST_X(geom) > 151234)::int = 1"),
        such_that("ST_X(geom)::text::int = 1"),
        "SELECT id FROM birds.nests ORDER BY geom <-> ST_Point(150000, 450000, 28992) LIMIT 3".into(),
        "SELECT id FROM birds.nests ORDER BY ST_X(geom) LIMIT 3".into(),
        "SELECT id FROM birds.nests ORDER BY geom LIMIT 3".into(),
        "SELECT w.id, n.id FROM land.wards w, LATERAL (SELECT id FROM birds.nests ORDER BY geom <-> w.geom LIMIT 1) n".into(),
        "SELECT n.id, w.id FROM birds.nests n, LATERAL (SELECT id FROM birds.wards ORDER BY geom <-> n.geom LIMIT 2) w".into(),
        "SELECT sum(ST_X(geom)), avg(ST_Y(geom)) FROM birds.nests WHERE id <> 1".into(),
        "SELECT ST_Extent(geom) FROM birds.nests".into(),
        "SELECT count(*) FILTER (WHERE ST_X(geom) < 151234) FROM birds.nests".into(),
        "SELECT n.id, ST_Distance(n.geom, w.geom) FROM birds.nests n, land.roads w WHERE w.id < 4".into(),
        in_copy("ST_Translate(w.geom, 10, 0)"),
        in_copy("ST_Buffer(w.geom, -300)"),
        in_copy("ST_Envelope(w.geom)"),
        in_copy("ST_SetSRID(w.geom, 28992)"),
        in_copy("ST_Transform(ST_Transform(w.geom, 4230), 28992)"),
        in_copy("CASE WHEN w.id = 1 THEN ST_MakeEnvelope(0, 0, 151234, 1e6, 28992) ELSE w.geom END"),
        beside("land.wards", "n.geom && w.geom"),
        beside("land.wards", "ST_Within(ST_Transform(n.geom, 3857), ST_Transform(w.geom, 3857))"),
        beside("land.roads", "ST_DWithin(n.geom, w.geom, 401)"),
        beside("land.roads", "ST_DWithin(n.geom, w.geom, 100 * w.id)"),
        beside("land.nests", "ST_DWithin(n.geom, w.geom, 400)"),
        beside("birds.nests", "ST_DWithin(n.geom, w.geom, 400)"),
        beside("birds.roads", "ST_DWithin(n.geom, w.geom, 400)"),
        beside("birds.wards", "ST_Within(n.geom, ST_Translate(w.geom, 10, 0))"),
        beside("(SELECT id, ST_Translate(geom, 10, 0) AS geom FROM land.wards ORDER BY id LIMIT 2)", "ST_Within(n.geom, w.geom)"),
        beside(
            "(SELECT id, geom FROM land.wards UNION ALL SELECT 0, ST_MakeEnvelope(0, 0, 151234, 1e6, 28992))",
            "ST_Within(n.geom, w.geom)",
        ),
    ];
    // A moving edge, and the steps of a bisection.
    let edges = [152_500.0, 153_750.0, 154_375.0, 154_999.9];
    queries.extend(
        edges.map(|x| such_that(&format!("geom && ST_MakeEnvelope(0, 0, {x}, 1e6, 28992)"))),
    );
    queries
}

#[tokio::test]
async fn joins_with_the_listed_tables_and_windows_on_the_grid_are_exact() {
    let sites = Sites::guarding(ENTRY).await;
    for (forced, sql) in FORCED[..4].iter().cartesian_product(honest()) {
        sites.answers(&format!("{forced}{sql}")).await;
    }
}

/// Each nest moves within its ward and its square, and nothing that the analyst gets may change.
#[tokio::test]
async fn a_curious_analyst_learns_only_which_ward_holds_a_nest() {
    let sites = Sites::guarding(ENTRY).await;
    let client = sites.client();
    client.await_statistics().await;
    let mut worlds = Vec::new();
    for _ in 0..2 {
        let mut seen = Vec::new();
        for (forced, sql) in FORCED.iter().cartesian_product(curious()) {
            let error = client.error(&format!("{forced}{sql}")).await;
            assert_eq!(
                error.code(),
                Code::PermissionDenied,
                "{forced}{sql}\n{error}"
            );
            seen.push(error.message().to_owned());
        }
        for sql in curious() {
            assert_eq!(
                client.error(&format!("EXPLAIN ANALYZE {sql}")).await.code(),
                Code::PermissionDenied
            );
        }
        // The counts of candidates would tell how boxes lie.
        let probed = format!(
            "SET geofed.join_method = probe_boxes; EXPLAIN ANALYZE SELECT n.id FROM {IN_WARDS} WHERE w.id = 1"
        );
        let plan = client
            .rows(&probed)
            .await
            .concat()
            .into_iter()
            .flatten()
            .collect_vec();
        let counts = plan
            .iter()
            .find(|line| line.starts_with("Site birds"))
            .unwrap();
        seen.push(
            counts
                .split(", ")
                .filter(|count| !count.contains("bytes"))
                .join(", "),
        );
        worlds.push(seen);
        sites.database.execute(
            "UPDATE nests n SET geom = ST_Centroid(ST_Intersection(w.geom, ST_Expand(ST_SnapToGrid(n.geom, 2500, 2500, 5000, 5000), 2500)))
             FROM wards w WHERE w.id = n.ward",
        ).await;
    }
    assert_eq!(worlds[0], worlds[1]);
}

#[tokio::test]
async fn a_copy_of_a_listed_table_is_not_that_table() {
    let sites = Sites::guarding(ENTRY).await;
    let (port, connection) = tokio_postgres::connect(
        &sites.federation.coordinator.postgres(),
        tokio_postgres::NoTls,
    )
    .await
    .unwrap();
    tokio::spawn(connection);
    port.batch_execute("CREATE TEMP TABLE wards AS SELECT * FROM land.wards")
        .await
        .unwrap();
    let error = port
        .batch_execute("SELECT n.id FROM birds.nests n JOIN wards w ON ST_Within(n.geom, w.geom)")
        .await
        .unwrap_err();
    assert!(
        error
            .as_db_error()
            .unwrap()
            .message()
            .ends_with("a computed or uploaded shape"),
        "{error:?}"
    );
}

#[tokio::test]
async fn without_a_list_one_query_traces_the_nests_and_the_agent_warns_of_it() {
    let sites = Sites::guarding("shapes = 'nowhere', grid = 5000").await;
    sites.answers(STRIPS).await;
    sites.federation.agents[0].log_with("one query can trace the shapes of nests exactly");
    sites.audit(1).await;
    let log = sites.folder.path().join("audit");
    let summary =
        crate::processes::run("geofed-agent", &["audit", log.to_str().unwrap()], b"").success();
    assert!(
        summary.contains("possible tracing: analyst -, table nests: one query had"),
        "{summary}"
    );
}
