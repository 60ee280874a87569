//! Refine gives the pairs, aggregates and neighbours that PostGIS gives.

use arrow::compute::concat_batches;
use geofed_shared::protocol::Comparison::{Eq, Gt, Lt, NotEq};
use geofed_shared::protocol::{Aggregate, Join, Match, Probes, Refine};

use super::site::{POINTS, Site, geom, within};
use super::*;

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
        origins: Default::default(),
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
