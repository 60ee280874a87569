//! Joins whose answers are several times larger than a query's memory.

use super::{World, assert_none};

/// The parcels have 13 MB of shapes.
const TABLES: &str = "
-- site land
CREATE TABLE parcels (id int PRIMARY KEY, cell int, geom geometry(Polygon, 3857));
INSERT INTO parcels SELECT n, n % 16, ST_Buffer(ST_Point(n % 4 + 0.1 + n / 5e3, n / 4 % 4 + 0.5, 3857), 0.02, 50)
FROM generate_series(0, 3999) n;
CREATE INDEX ON parcels USING gist (geom)
-- site grid
CREATE TABLE cells (id int PRIMARY KEY, geom geometry(Polygon, 3857));
INSERT INTO cells SELECT n, ST_MakeEnvelope(n % 4, n / 4, n % 4 + 1, n / 4 + 1, 3857) FROM generate_series(0, 15) n
-- site towns
CREATE TABLE towns (id int PRIMARY KEY, geom geometry(Point, 3857));
INSERT INTO towns SELECT n, ST_Point(n % 4 + 0.5, n / 4 + 0.5, 3857) FROM generate_series(0, 15) n";

const WITHIN: &str = "ST_Intersects(c.geom, p.geom)";

#[tokio::test]
async fn every_kind_of_join_streams_its_shapes() {
    let world = World::new(TABLES, "[limits]\nquery_memory = '4 MiB'").await;
    world.client.await_statistics().await;
    let inner = format!("grid.cells c JOIN land.parcels p ON {WITHIN}");
    let mut faults = Vec::new();
    for join in [
        format!("land.parcels p LEFT JOIN grid.cells c ON {WITHIN}"),
        format!("grid.cells c LEFT JOIN land.parcels p ON {WITHIN}"),
        "grid.cells c JOIN land.parcels p ON p.cell = c.id".to_owned(),
        format!("{inner} JOIN towns.towns t ON ST_Contains(c.geom, t.geom)"),
        inner,
    ] {
        // The vertices are counted at the coordinator, so each shape has to pass through it.
        let query = format!("SELECT p.id, c.id, ST_NPoints(p.geom) FROM {join}");
        let expected = world.expected(&query).await;
        assert_eq!(expected.len(), 4000);
        let pulled = format!("SET geofed.push_functions = off; {query}");
        faults.extend(world.fault(&pulled, &expected).await);
    }
    assert_none(&faults);
}
