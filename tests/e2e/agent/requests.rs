//! What all requests share: limits, orders, caps and faults.

use geofed_shared::ErrorKind;
use geofed_shared::protocol::Comparison::Eq;
use geofed_shared::protocol::{Aggregate, Cap, Fetch, Match, SortKey};

use super::site::{POINTS, Site, geom};
use super::*;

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
