//! At each level of `shapes`, joins are right, and no vertex crosses a link that the level forbids.

use super::link::{Link, coordinates};
use super::*;
use crate::processes::Client;
use crate::servers::Postgres;

/// The guarded tables are the light ones, so that a free planner would ship them.
const TABLES: &str = "
    SELECT setseed(0.5);
    CREATE TABLE nests (id int PRIMARY KEY, geom geometry(Point, 4326));
    INSERT INTO nests SELECT i, ST_Point(1 + random() * 20, 1 + random() * 20, 4326) FROM generate_series(1, 12) i;
    CREATE TABLE reserves (id int PRIMARY KEY, geom geometry(Polygon, 4326));
    INSERT INTO reserves SELECT i, ST_Buffer(ST_Point(3 + random() * 16, 3 + random() * 16, 4326), 1.1, 1) FROM generate_series(1, 6) i;
    CREATE TABLE farms (id int PRIMARY KEY, geom geometry(Polygon, 4326));
    INSERT INTO farms SELECT 100 * x + y, ST_Segmentize(ST_MakeEnvelope(x, y, x + 1, y + 1, 4326), 1 / 16.0)
    FROM generate_series(0, 23) x, generate_series(0, 23) y;
    CREATE INDEX ON farms USING gist (geom);
    ANALYZE";

const JOINS: [&str; 4] = [
    "SELECT g.id, f.id FROM guarded.{} g JOIN open.farms f ON ST_Intersects(g.geom, f.geom)",
    "SELECT g.id, count(*) FROM open.farms f JOIN guarded.{} g ON ST_DWithin(f.geom, g.geom, 0.7) WHERE g.id > 2 GROUP BY g.id",
    "SELECT g.id FROM guarded.{} g WHERE NOT EXISTS (SELECT 1 FROM open.farms f WHERE f.id < 1200 AND ST_Intersects(f.geom, g.geom))",
    "SELECT f.id, g.id FROM open.farms f LEFT JOIN guarded.{} g ON ST_Intersects(f.geom, g.geom)",
];

#[tokio::test(flavor = "multi_thread")]
async fn vertices_cross_only_the_links_that_the_level_allows() {
    let database = Postgres::shared().database("travel").await;
    database.execute(TABLES).await;
    let (open, _file) = agent_with_policy(&database.url(), "[[rule]]\ntables.farms = {}");
    for (level, to_coordinator, to_other_site) in [
        ("", true, true),
        ("shapes = 'coordinator', grid = 2", true, false),
        ("shapes = 'nowhere', grid = 2", false, false),
    ] {
        let (guarded, _file) = agent_with_policy(
            &database.url(),
            &format!("[[rule]]\ntables.nests = {{ {level} }}\ntables.reserves = {{ {level} }}"),
        );
        let links = [Link::to(&guarded.url).await, Link::to(&open.url).await];
        let coordinator = Process::coordinator(
            &[("guarded", &links[0].url), ("open", &links[1].url)],
            "",
            &[],
        );
        let client = Client::new(&coordinator.url);
        for table in ["nests", "reserves"] {
            for sql in JOINS.map(|sql| sql.replace("{}", table)) {
                let expected = database
                    .rows(&sql.replace("guarded.", "").replace("open.", ""))
                    .await;
                assert_eq!(
                    sorted(client.rows(&sql).await),
                    sorted(expected),
                    "{level}: {sql}"
                );
            }
            let shapes = database
                .rows(&format!("SELECT ST_AsText(geom, 20) FROM {table}"))
                .await
                .concat();
            let vertices: Vec<_> = shapes
                .iter()
                .flatten()
                .flat_map(|wkt| coordinates(wkt))
                .collect();
            let crossed = links.each_ref().map(|link| link.carried_any(&vertices));
            assert_eq!(
                crossed,
                [to_coordinator, to_other_site],
                "{table} with {level:?}"
            );
        }
        let shapes = client
            .query("SELECT ST_AsText(geom) FROM guarded.nests")
            .await;
        assert_eq!(
            shapes.err().map(|status| status.code()),
            (!to_coordinator).then_some(tonic::Code::PermissionDenied)
        );
    }
}
