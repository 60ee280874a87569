//! The workers' shares where the data is skewed.

use super::{ON, federation, shares};
use crate::servers::Postgres;

/// A town of half the points lies in one zone. One of the lakes has far more vertices than all others.
const TABLES: &str = "
    SELECT setseed(0.5);
    CREATE TABLE zones AS
    SELECT n AS id, ST_MakeEnvelope(n % 20 * 5, n / 20 * 5, n % 20 * 5 + 5, n / 20 * 5 + 5, 3857)::geometry(Polygon, 3857) AS geom
    FROM generate_series(0, 399) n;
    CREATE TABLE points AS
    SELECT n AS id, ST_Point(from_x + side * random(), from_x + side * random(), 3857)::geometry(Point, 3857) AS geom
    FROM generate_series(0, 19999) n, LATERAL (SELECT n % 2 * 11 AS from_x, 100 - n % 2 * 97 AS side) town;
    CREATE TABLE lakes AS
    SELECT id, ST_Buffer(ST_Centroid(geom), 2, CASE id WHEN 210 THEN 12000 ELSE 60 END)::geometry(Polygon, 3857) AS geom
    FROM zones;
    ALTER TABLE zones ADD PRIMARY KEY (id); CREATE INDEX ON zones USING gist (geom);
    ALTER TABLE points ADD PRIMARY KEY (id); CREATE INDEX ON points USING gist (geom);
    ALTER TABLE lakes ADD PRIMARY KEY (id); CREATE INDEX ON lakes USING gist (geom);
    ANALYZE";

#[tokio::test(flavor = "multi_thread")]
async fn no_worker_of_three_has_half_of_a_skewed_join() {
    let database = Postgres::shared().database("skew").await;
    database.execute(TABLES).await;
    let federation = federation(&database, "").await;
    for (query, measure) in [
        (
            "SELECT z.id, p.id FROM a.zones z JOIN b.points p ON ST_Intersects(z.geom, p.geom)",
            "row",
        ),
        (
            "SELECT z.id, l.geom FROM a.zones z JOIN b.lakes l ON ST_Intersects(z.geom, l.geom)",
            "byte",
        ),
    ] {
        let shares = shares(&federation.client(), ON, query, measure).await;
        let (most, all) = (shares.values().max().unwrap(), shares.values().sum::<u64>());
        assert!(2 * most < all, "{query}: {shares:?}");
    }
}
