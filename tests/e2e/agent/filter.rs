//! Filter and fetch give what PostGIS gives, and read little.

use std::sync::Arc;

use arrow::array::{AsArray, Int32Array};
use arrow::datatypes::UInt64Type;
use geofed_shared::geometry::{Bbox, BoxRelation};
use geofed_shared::protocol::Comparison::{Eq, Gt, Lt};
use geofed_shared::protocol::{BoxProbes, Fetch, Oid};

use super::site::{POINTS, Site, geom};
use super::statistics::statistics;
use super::*;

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
            origin: None,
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
async fn a_search_in_bands_finds_each_point_once() {
    // Eight points lie in each step of single precision, so some lie on a cut and some just beside it.
    let site = Site::with(
        "CREATE TABLE dense (id int PRIMARY KEY, geom geometry(Point, 4326));
         INSERT INTO dense SELECT i, ST_Point(100 + (i / 15) / 2.0 ^ 20, i % 15, 4326) FROM generate_series(1, 180000) i;
         INSERT INTO dense VALUES (0, 'SRID=4326;POINT EMPTY'), (-1, NULL);
         CREATE INDEX ON dense USING gist (geom);
         ANALYZE",
    )
    .await;
    statistics(&site.stream, "dense").await;
    let whole = vec![Bbox::new(0.0, 2.5, 200.0, 3.5)];
    let overlapping = vec![
        Bbox::new(100.0, 2.5, 100.01, 3.5),
        Bbox::new(100.001, 3.0, 101.0, 3.0),
    ];
    for (boxes, relation, with_empty) in [
        (&whole, BoxRelation::Intersects, false),
        (&whole, BoxRelation::Intersects, true),
        (&overlapping, BoxRelation::Within, false),
    ] {
        let filter = Filter {
            selection: site.stream.select("dense", None),
            probes: Some(BoxProbes {
                shape: geom(0),
                boxes: boxes.clone(),
                relation,
                srid: Srid::WGS84,
                with_empty,
                origin: None,
            }),
            output: columns([column("id")]),
        };
        let sql = format!("SELECT id FROM dense WHERE id % 15 = 3 OR id = 0 AND {with_empty}");
        let statements = site.check(Request::Filter(filter), &sql).await.statements;
        let is_cut = statements.iter().any(|sql| sql.contains(".<<)"));
        assert!(is_cut || with_empty, "{statements:?}");
    }
}
