//! Joins between sites whose coordinate systems differ.

use super::store::Store;
use super::{BY_PROBES, ask, assert_fails, explained};

/// A system, and longitudes and latitudes over which it is used: up to the poles, and across the antimeridian.
const REGIONS: [(u32, [f64; 4]); 6] = [
    (3857, [170.0, 75.0, 190.0, 85.0]),
    (27700, [-6.0, 50.0, 2.0, 58.0]),
    (28992, [3.5, 50.8, 7.2, 53.5]),
    (32660, [174.0, 60.0, 184.0, 84.0]),
    (3413, [-180.0, 80.0, 180.0, 90.0]),
    (3031, [-180.0, -90.0, 180.0, -80.0]),
];

#[tokio::test]
async fn a_transformed_join_is_filtered_and_equals_the_unfiltered_answer() {
    let store = Store::postgis().await;
    for (srid, [west, south, east, north]) in REGIONS {
        let point = format!(
            "ST_Point((({west} + random() * ({east} - {west}) + 540)::numeric % 360 - 180)::float8, {south} + random() * ({north} - {south}), 4326)"
        );
        let reach = (north - south) / 12.0;
        store.execute(&format!(
            "SELECT setseed(0.5);
             CREATE TABLE spots_{srid} AS SELECT id, ST_Transform({point}, {srid})::geometry(Point, {srid}) AS geom FROM generate_series(1, 1500) id;
             CREATE TABLE zones_{srid} AS SELECT id, ST_Intersection(ST_Expand({point}, {reach} * (1 + id % 2), {reach}), ST_MakeEnvelope(-180, -90, 180, 90, 4326))::geometry(Polygon, 4326) AS geom FROM generate_series(1, 8) id;
             INSERT INTO zones_{srid} VALUES (9, ST_MakeEnvelope(179, -90, 180, 90, 4326)), (10, ST_MakeEnvelope(-180, 89.7, 180, 90, 4326)), (11, ST_MakeEnvelope(-180, -90, -170, -88, 4326));
             CREATE TABLE plots_{srid} AS SELECT id, ST_Expand(geom, (SELECT stddev(ST_Y(geom)) / 3 FROM spots_{srid}))::geometry(Polygon, {srid}) AS geom FROM spots_{srid} WHERE id <= 8;
             INSERT INTO plots_{srid} VALUES (9, ST_MakeEnvelope(-90000, -90000, 90000, 90000, {srid}));
             CREATE TABLE places_{srid} AS SELECT id, ST_Transform(geom, 4326)::geometry(Point, 4326) AS geom FROM spots_{srid};
             CREATE INDEX ON spots_{srid} USING gist (geom); CREATE INDEX ON places_{srid} USING gist (geom)"
        )).await;
    }
    store.execute("ANALYZE").await;
    let federation = store.serve();
    let client = federation.client();
    for (srid, _) in REGIONS {
        for (areas, points, target) in [("zones", "spots", 4326), ("plots", "places", srid)] {
            let join = format!(
                "SELECT a.id, p.id FROM s.{areas}_{srid} a JOIN other.{points}_{srid} p ON ST_Intersects(a.geom, ST_Transform(p.geom, {target}))"
            );
            let unfiltered = ask(&client, &format!("SET geofed.filter = off; {join}")).await;
            assert!(unfiltered.len() > 20, "{join}");
            assert_eq!(ask(&client, &join).await, unfiltered, "{join}");
            let join = format!("{BY_PROBES} SET geofed.join_order = 'a, p'; {join}");
            assert_eq!(ask(&client, &join).await, unfiltered, "{join}");
            // One small area, for which no planner would scan.
            let one = format!("{join} WHERE a.id = 2");
            assert_eq!(
                ask(&client, &one).await,
                unfiltered
                    .iter()
                    .filter(|row| row.starts_with("2|"))
                    .cloned()
                    .collect::<Vec<_>>()
            );
            let plan = explained(&client, &one).await;
            assert!(
                plan.lines()
                    .any(|line| line.contains(points) && line.contains("OPERATOR")),
                "{plan}"
            );
        }
        let lines = format!(
            "SELECT a.id, p.id FROM s.zones_{srid} a JOIN other.plots_{srid} p ON ST_Intersects(a.geom, ST_Transform(ST_Boundary(p.geom), 4326))"
        );
        assert_eq!(
            ask(&client, &format!("{BY_PROBES} {lines}")).await,
            ask(&client, &format!("SET geofed.filter = off; {lines}")).await
        );
    }
    assert_fails(
        &client,
        "SELECT 1 FROM s.zones_3857 a JOIN other.spots_3857 p ON ST_Intersects(a.geom, p.geom)",
        &["4326", "3857", "ST_Transform"],
    )
    .await;
}
