//! Filter, fetch and refine give what PostGIS gives, and read little.

use std::sync::Arc;

use arrow::array::{AsArray, Int32Array, RecordBatch};
use arrow::compute::concat_batches;
use arrow::datatypes::UInt64Type;
use geofed_shared::ErrorKind;
use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::protocol::Comparison::{Eq, Gt, Lt, NotEq};
use geofed_shared::protocol::{
    Aggregate, BoxProbes, Cap, Fetch, Join, Match, Oid, Probes, Refine, SortKey,
};
use geofed_shared::relation::Distance;

use super::*;
use crate::servers::{Database, Postgres};

const POINTS: u64 = 4000;

/// Every tenth zone is too heavy for a first read. Both tables have NULL and empty shapes.
const TABLES: &str = "
    SELECT setseed(0.25);
    CREATE TABLE zones (id int PRIMARY KEY, kind text, geom geometry(Geometry, 4326));
    INSERT INTO zones
    SELECT i, 'kind ' || i % 3,
           ST_Buffer(ST_Point(random() * 40, random() * 40, 4326), 0.2 + random(), CASE WHEN i % 10 = 0 THEN 500 ELSE 3 END)
    FROM generate_series(1, 60) i;
    INSERT INTO zones VALUES (61, NULL, NULL), (62, 'kind 0', 'SRID=4326;POLYGON EMPTY');
    CREATE TABLE points (id int PRIMARY KEY, zone bigint, weight float8, geom geometry(Point, 4326));
    INSERT INTO points
    SELECT i, nullif(i % 70, 0), nullif(i % 7, 3) + 0.5, ST_Point(random() * 40, random() * 40, 4326)
    FROM generate_series(3, 4000) i;
    INSERT INTO points VALUES (1, 1, '-0', NULL), (2, 2, 'NaN', 'SRID=4326;POINT EMPTY');
    CREATE INDEX ON zones USING gist (geom);
    CREATE INDEX ON points USING gist (geom);
    CREATE VIEW loose AS SELECT id, ST_Force2D(geom) AS geom FROM points;
    ANALYZE";

struct Site {
    database: Database,
    stream: Stream,
    _agent: Process,
}

impl Site {
    async fn new() -> Self {
        let database = Postgres::shared().database("requests").await;
        database.execute(TABLES).await;
        let agent = Process::agent(&database.url(), &[]);
        Self {
            stream: Stream::open(&agent).await,
            database,
            _agent: agent,
        }
    }

    async fn check(&self, request: Request, sql: &str) -> Summary {
        let (batches, summary) = self
            .stream
            .batches(request)
            .await
            .unwrap_or_else(|error| panic!("{error}\nin {sql}"));
        let expected = sorted(self.database.rows(sql).await);
        assert!(!expected.is_empty(), "{sql}");
        assert_eq!(text(&batches), expected, "{sql}");
        summary
    }

    fn join(&self, table: &str, on: Match) -> Join {
        Join {
            selection: self.stream.select(table, None),
            on,
            condition: None,
        }
    }

    /// The ids of some zones, each with those of the rows that it joins.
    fn refine(&self, zones: Option<Expr>, joins: Vec<Join>) -> Refine {
        let output = columns((0..=joins.len() as u32).map(|input| Expr::column(input, "id")));
        Refine {
            probes: Probes::Table(self.stream.select("zones", zones)),
            joins,
            output,
            full_matrix: false,
        }
    }
}

fn geom(input: u32) -> Expr {
    Expr::column(input, "geom")
}

fn within(limit: f64) -> Predicate {
    Predicate::Within(Distance {
        limit,
        strict: false,
    })
}

#[tokio::test]
async fn a_condition_is_exact_and_a_window_uses_the_index() {
    let site = Site::new().await;
    let (wkt, sql) = (
        "POLYGON((5 5,12 6,8 11,5 5))",
        "'SRID=4326;POLYGON((5 5,12 6,8 11,5 5))'::geometry",
    );
    let mercator = |shape| call("st_transform", [shape, int(3857)]);
    let windows = [
        (
            relate("st_within", geom(0), shape(wkt)),
            format!("ST_Within(geom, {sql})"),
        ),
        (
            relate("st_contains", shape(wkt), geom(0)),
            format!("ST_Contains({sql}, geom)"),
        ),
        (
            call("st_dwithin", [geom(0), shape(wkt), float(0.5)]),
            format!("ST_DWithin(geom, {sql}, 0.5)"),
        ),
        (
            compare(int(1), Gt, call("st_distance", [shape(wkt), geom(0)])),
            format!("ST_Distance(geom, {sql}) < 1"),
        ),
        (
            relate(
                "st_intersects",
                call("st_expand", [geom(0), int(1)]),
                shape(wkt),
            ),
            format!("ST_Intersects(ST_Expand(geom, 1), {sql})"),
        ),
        (
            relate("st_intersects", mercator(geom(0)), mercator(shape(wkt))),
            format!("ST_Intersects(ST_Transform(geom, 3857), ST_Transform({sql}, 3857))"),
        ),
        (
            call(
                "st_dwithin",
                [
                    call("geography", [geom(0)]),
                    shape("POINT(20 20)"),
                    int(200_000),
                ],
            ),
            "ST_DWithin(geom::geography, 'POINT(20 20)', 200000)".into(),
        ),
        (
            Expr::Or(vec![
                relate("st_within", geom(0), shape(wkt)),
                call("st_dwithin", [geom(0), shape("POINT(30 30)"), int(2)]),
            ]),
            format!("ST_Within(geom, {sql}) OR ST_DWithin(geom, 'SRID=4326;POINT(30 30)', 2)"),
        ),
    ];
    let ids = |condition| {
        site.stream
            .filter("points", Some(condition), columns([column("id")]))
    };
    for (condition, sql) in windows {
        let summary = site
            .check(
                ids(condition),
                &format!("SELECT id FROM points WHERE {sql}"),
            )
            .await;
        assert!(
            summary.rows_read < POINTS / 10,
            "{} rows read for {sql}",
            summary.rows_read
        );
    }
    let list = |values: Vec<Option<i32>>| {
        Expr::In(column("zone").into(), Arc::new(Int32Array::from(values)))
    };
    for (condition, sql) in [
        (
            relate("st_disjoint", geom(0), shape(wkt)),
            &*format!("ST_Disjoint(geom, {sql})"),
        ),
        (
            relate("st_equals", geom(0), shape("POINT EMPTY")),
            "_ST_Equals(geom, 'SRID=4326;POINT EMPTY')",
        ),
        (compare(column("weight"), Eq, int(0)), "weight = 0"),
        (compare(column("weight"), Gt, column("id")), "weight > id"),
        (
            Expr::IsNull(list(vec![Some(4), None]).into()),
            "(zone IN (4, NULL)) IS NULL",
        ),
        (
            Expr::Not(
                Expr::Or(vec![
                    list(vec![Some(4)]),
                    compare(column("weight"), Lt, column("zone")),
                ])
                .into(),
            ),
            "NOT (zone = 4 OR weight < zone)",
        ),
    ] {
        site.check(
            ids(condition),
            &format!("SELECT id FROM points WHERE {sql}"),
        )
        .await;
    }
}

#[tokio::test]
async fn boxes_find_oids_and_oids_find_rows() {
    let site = Site::new().await;
    let boxes = vec![
        Bbox::new(0.0, 0.0, 15.0, 15.0),
        Bbox::new(10.0, 10.0, 25.0, 30.0),
    ];
    let (a, b) = (
        "ST_MakeEnvelope(0, 0, 15, 15)",
        "ST_MakeEnvelope(10, 10, 25, 30)",
    );
    for (table, relation, with_empty, sql) in [
        (
            "zones",
            BoxRelation::Within,
            false,
            format!("geom @ {a} OR geom @ {b}"),
        ),
        (
            "zones",
            BoxRelation::Intersects,
            true,
            format!("geom && {a} OR geom && {b} OR ST_IsEmpty(geom)"),
        ),
        (
            "loose",
            BoxRelation::Intersects,
            false,
            format!("geom && {a} OR geom && {b}"),
        ),
    ] {
        let probes = BoxProbes {
            shape: geom(0),
            boxes: boxes.clone(),
            relation,
            srid: Srid::WGS84,
            with_empty,
        };
        let filter = Filter {
            selection: site.stream.select(table, None),
            probes: Some(probes),
            output: columns([Expr::Oid(0)]),
        };
        let (batches, _) = site
            .stream
            .batches(Request::Filter(filter.clone()))
            .await
            .unwrap();
        let oids = batches.iter().flat_map(|batch| {
            batch
                .column(0)
                .as_primitive::<UInt64Type>()
                .values()
                .to_vec()
        });
        let mut oids: Vec<_> = oids.map(Oid).collect();
        oids.sort();
        let selection = Selection {
            oids: Some(oids),
            ..filter.selection.clone()
        };
        let fetch = Fetch {
            selection,
            columns: vec![column("id"), call("st_npoints", [geom(0)])],
        };
        site.check(
            Request::Fetch(fetch),
            &format!("SELECT id, ST_NPoints(geom) FROM {table} WHERE {sql}"),
        )
        .await;

        // In another CRS the boxes find nothing, whether or not the column declares its own.
        let far = BoxProbes {
            boxes: vec![Bbox::point(1e6, 1e6)],
            srid: Srid(3857),
            ..filter.probes.clone().unwrap()
        };
        let error = site
            .stream
            .rows(Request::Filter(Filter {
                probes: Some(far),
                ..filter
            }))
            .await
            .unwrap_err();
        assert!(error.message.contains("different SRIDs"), "{error}");
    }
}

#[tokio::test]
async fn joins_equal_postgis() {
    let site = Site::new().await;
    let by = |probe, predicate, shape| Match::Shapes {
        probe,
        predicate,
        shape,
    };
    for (table, on, sql) in [
        (
            "points",
            by(geom(0), named("st_contains"), geom(1)),
            "ST_Contains(a.geom, b.geom)",
        ),
        (
            "loose",
            by(geom(0), named("st_contains"), geom(1)),
            "ST_Contains(a.geom, b.geom)",
        ),
        (
            "zones",
            by(geom(0), named("st_overlaps"), geom(1)),
            "ST_Overlaps(a.geom, b.geom)",
        ),
        (
            "zones",
            by(geom(0), named("st_equals"), geom(1)),
            "_ST_Equals(a.geom, b.geom)",
        ),
        (
            "zones",
            by(geom(0), within(1.5), call("st_centroid", [geom(1)])),
            "ST_DWithin(a.geom, ST_Centroid(b.geom), 1.5)",
        ),
        (
            "zones",
            by(
                call("geography", [call("st_centroid", [geom(0)])]),
                within(1e5),
                geom(1),
            ),
            "ST_DWithin(ST_Centroid(a.geom)::geography, b.geom::geography, 1e5)",
        ),
        (
            "points",
            Match::Keys {
                probe: column("id"),
                key: Expr::column(1, "zone"),
            },
            "a.id = b.zone",
        ),
    ] {
        let refine = site.refine(None, vec![site.join(table, on)]);
        site.check(
            Request::Refine(refine),
            &format!("SELECT a.id, b.id FROM zones a JOIN {table} b ON {sql}"),
        )
        .await;
    }

    let neighbours = Join {
        condition: Some(compare(column("id"), NotEq, Expr::column(1, "id"))),
        ..site.join("zones", by(geom(0), named("st_intersects"), geom(1)))
    };
    let shared = Join {
        condition: Some(relate("st_within", geom(2), geom(0))),
        ..site.join("points", by(geom(1), named("st_covers"), geom(2)))
    };
    let ring = Refine {
        full_matrix: true,
        ..site.refine(None, vec![neighbours, shared])
    };
    let sql = "SELECT a.id, b.id, p.id FROM zones a JOIN zones b ON ST_Intersects(a.geom, b.geom) AND a.id <> b.id
               JOIN points p ON ST_Covers(b.geom, p.geom) AND ST_Within(p.geom, a.geom)";
    site.check(Request::Refine(ring), sql).await;
}

#[tokio::test]
async fn shipped_probes_get_aggregates() {
    let site = Site::new().await;
    let (batches, _) = site
        .stream
        .batches(
            site.stream
                .filter("zones", None, columns([column("kind"), geom(0)])),
        )
        .await
        .unwrap();
    let zones = concat_batches(batches[0].schema_ref(), &batches).unwrap();
    let probes = RecordBatch::try_from_iter(
        ["kind", "geom"]
            .into_iter()
            .zip(zones.columns().iter().cloned()),
    )
    .unwrap();
    let (id, weight) = (Expr::column(1, "id"), Expr::column(1, "weight"));
    let aggregates = vec![
        Aggregate::CountRows,
        Aggregate::Count(weight.clone()),
        Aggregate::Sum(id.clone()),
        Aggregate::Min(weight),
        Aggregate::Max(id),
    ];
    let refine = Refine {
        probes: Probes::Rows(probes),
        joins: vec![site.join(
            "points",
            Match::Shapes {
                probe: geom(0),
                predicate: named("st_contains"),
                shape: geom(1),
            },
        )],
        output: Output {
            aggregates: Some(aggregates),
            ..columns([column("kind")])
        },
        full_matrix: false,
    };
    let sql = "SELECT kind, count(*), count(weight), sum(p.id), min(weight), max(p.id)
               FROM zones z JOIN points p ON ST_Contains(z.geom, p.geom) GROUP BY kind";
    site.check(Request::Refine(refine), sql).await;
}

#[tokio::test]
async fn the_nearest_rows_are_exact() {
    let site = Site::new().await;
    let some = || Some(compare(column("id"), Lt, int(13)));
    let nearest = |probe, k| Match::Nearest {
        probe,
        shape: geom(1),
        k,
        exact: true,
    };
    let centre = || call("st_centroid", [geom(0)]);
    let same_zone = compare(column("id"), Eq, Expr::column(1, "zone"));
    let on_sphere = nearest(call("geography", [centre()]), 2);
    for (table, on, condition, sql, frugal) in [
        (
            "points",
            nearest(centre(), 3),
            None,
            "ORDER BY ST_Distance(ST_Centroid(a.geom), geom) LIMIT 3",
            true,
        ),
        (
            "points",
            on_sphere,
            None,
            "ORDER BY ST_Distance(ST_Centroid(a.geom)::geography, geom::geography) LIMIT 2",
            true,
        ),
        (
            "loose",
            nearest(centre(), 3),
            None,
            "ORDER BY ST_Distance(ST_Centroid(a.geom), geom) LIMIT 3",
            false,
        ),
        (
            "zones",
            nearest(centre(), 9),
            None,
            "ORDER BY ST_Distance(ST_Centroid(a.geom), geom) LIMIT 9",
            false,
        ),
        ("zones", nearest(geom(0), 100), None, "", false),
        (
            "points",
            nearest(geom(0), 5),
            Some(same_zone),
            "WHERE zone = a.id ORDER BY ST_Distance(a.geom, geom) LIMIT 5",
            false,
        ),
    ] {
        let refine = site.refine(
            some(),
            vec![Join {
                condition,
                ..site.join(table, on)
            }],
        );
        let sql = format!(
            "SELECT a.id, b.id FROM zones a, LATERAL (SELECT id FROM {table} {sql}) b WHERE a.id < 13"
        );
        let summary = site.check(Request::Refine(refine), &sql).await;
        assert!(
            !frugal || summary.rows_read < POINTS / 4,
            "{} rows read for {sql}",
            summary.rows_read
        );
    }
    // Every distance from a NULL or an empty shape is NULL, so any rows will do.
    let refine = site.refine(
        Some(compare(column("id"), Gt, int(60))),
        vec![site.join("points", nearest(geom(0), 4))],
    );
    assert_eq!(
        site.stream
            .rows(Request::Refine(refine))
            .await
            .unwrap()
            .len(),
        8
    );
}

#[tokio::test]
async fn limits_orders_and_caps() {
    let site = Site::new().await;
    let ask = |output| site.stream.filter("points", None, output);
    let key = |name, descending| SortKey {
        expr: column(name),
        descending,
        nulls_first: false,
    };
    let top = Output {
        order: vec![key("weight", true), key("id", false)],
        limit: Some(9),
        ..columns([column("id")])
    };
    site.check(
        ask(top),
        "SELECT id FROM points ORDER BY weight DESC NULLS LAST, id LIMIT 9",
    )
    .await;
    let distance = SortKey {
        expr: call(
            "knn_distance",
            [geom(0), shape("POLYGON((5 5,9 5,9 9,5 5))")],
        ),
        ..key("id", false)
    };
    let nearest = Output {
        order: vec![distance, key("id", true)],
        limit: Some(3),
        ..columns([column("id")])
    };
    let sql = "SELECT id FROM points ORDER BY ST_Distance(geom, 'SRID=4326;POLYGON((5 5,9 5,9 9,5 5))'), id DESC LIMIT 3";
    assert!(site.check(ask(nearest), sql).await.rows_read < POINTS / 10);
    let distinct = Output {
        aggregates: Some(Vec::new()),
        ..columns([column("zone")])
    };
    site.check(ask(distinct.clone()), "SELECT DISTINCT zone FROM points")
        .await;
    assert_eq!(
        site.stream
            .rows(ask(Output {
                limit: Some(5),
                ..distinct
            }))
            .await
            .unwrap()
            .len(),
        5
    );
    site.check(
        ask(Output {
            aggregates: Some(vec![Aggregate::CountRows]),
            ..Output::default()
        }),
        "SELECT count(*) FROM points",
    )
    .await;

    let (batches, summary) = site
        .stream
        .batches(ask(Output {
            limit: Some(7),
            ..columns([geom(0)])
        }))
        .await
        .unwrap();
    assert_eq!((text(&batches).len(), summary.rows_read), (7, 7));
    for (rows, bytes, capped) in [
        (POINTS, 1 << 20, false),
        (POINTS - 1, 1 << 20, true),
        (POINTS, 1000, true),
    ] {
        let output = Output {
            cap: Some(Cap { rows, bytes }),
            ..columns([column("id")])
        };
        let (batches, summary) = site.stream.batches(ask(output)).await.unwrap();
        assert_eq!(
            (summary.capped, text(&batches).len() as u64),
            (capped, if capped { 0 } else { POINTS })
        );
    }
}

#[tokio::test]
async fn a_faulty_request_fails_alone_and_says_why() {
    let site = Site::new().await;
    let ask = |expr| site.stream.filter("zones", None, columns([expr]));
    let apart = site.join(
        "points",
        Match::Shapes {
            probe: geom(0),
            predicate: named("st_disjoint"),
            shape: geom(1),
        },
    );
    let stale = Selection {
        version: 1,
        ..site.stream.select("zones", None)
    };
    for (request, kind, cause) in [
        (
            site.stream.filter("zone", None, Output::default()),
            ErrorKind::NotFound,
            "did you mean zones?",
        ),
        (
            Request::Fetch(Fetch {
                selection: stale,
                columns: Vec::new(),
            }),
            ErrorKind::SchemaChanged,
            "table zones has changed",
        ),
        (
            ask(column("knid")),
            ErrorKind::NotFound,
            "table zones: there is no column knid; did you mean kind?",
        ),
        (ask(Expr::Oid(1)), ErrorKind::InvalidInput, "input 1"),
        (
            ask(call("pg_sleep", [int(1)])),
            ErrorKind::Unsupported,
            "no function pg_sleep",
        ),
        (
            ask(compare(column("kind"), Eq, int(1))),
            ErrorKind::InvalidInput,
            "cannot be compared",
        ),
        (
            ask(Expr::Bbox(column("id").into())),
            ErrorKind::InvalidInput,
            "expected geometry",
        ),
        (
            ask(call("st_x", [geom(0)])),
            ErrorKind::InvalidInput,
            "st_x",
        ),
        (
            ask(relate("st_within", geom(0), shape("SRID=3857;POINT(0 0)"))),
            ErrorKind::InvalidInput,
            "different SRIDs",
        ),
        (
            Request::Refine(site.refine(None, vec![apart])),
            ErrorKind::InvalidInput,
            "far apart",
        ),
    ] {
        let error = site.stream.rows(request).await.unwrap_err();
        assert!(
            error.kind == kind && error.message.contains(cause),
            "{error:?}"
        );
    }
    site.check(ask(column("kind")), "SELECT kind FROM zones")
        .await;
}
