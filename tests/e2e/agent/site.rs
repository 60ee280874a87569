//! An agent on two tables, and the PostGIS database that checks its replies.

use geofed_shared::protocol::{Join, Match, Probes, Refine};
use geofed_shared::relation::Distance;

use super::*;
use crate::servers::{Database, Postgres};

pub(super) const POINTS: u64 = 4000;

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

pub(super) struct Site {
    pub(super) database: Database,
    pub(super) stream: Stream,
    _agent: Process,
}

impl Site {
    pub(super) async fn new() -> Self {
        Self::with(TABLES).await
    }

    pub(super) async fn with(tables: &str) -> Self {
        let database = Postgres::shared().database("requests").await;
        database.execute(tables).await;
        let agent = Process::agent(&database.url(), &[]);
        Self {
            stream: Stream::open(&agent).await,
            database,
            _agent: agent,
        }
    }

    pub(super) async fn check(&self, request: Request, sql: &str) -> Summary {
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

    pub(super) fn join(&self, table: &str, on: Match) -> Join {
        Join {
            selection: self.stream.select(table, None),
            on,
            condition: None,
        }
    }

    /// The ids of some zones, each with those of the rows that it joins.
    pub(super) fn refine(&self, zones: Option<Expr>, joins: Vec<Join>) -> Refine {
        let output = columns((0..=joins.len() as u32).map(|input| Expr::column(input, "id")));
        Refine {
            probes: Probes::Table(self.stream.select("zones", zones)),
            joins,
            output,
            full_matrix: false,
            origins: Default::default(),
        }
    }
}

pub(super) fn geom(input: u32) -> Expr {
    Expr::column(input, "geom")
}

pub(super) fn within(limit: f64) -> Predicate {
    Predicate::Within(Distance {
        limit,
        strict: false,
    })
}
