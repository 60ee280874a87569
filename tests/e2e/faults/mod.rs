//! Whatever fails and whenever, an answer is whole and right, or an error that names the site.

mod cost;
mod long_sql;
mod phases;
mod relay;
mod restarts;
mod waiting;

use std::time::{Duration, Instant};

use crate::servers::{Database, Postgres, Rows};

pub(crate) const JOIN: &str =
    "SELECT z.name, p.id, p.note FROM a.zones z JOIN b.points p ON ST_Contains(z.geom, p.geom)";

/// Each site's database has both tables, so that it can also give the right answer.
pub(crate) async fn database() -> Database {
    let database = Postgres::shared().database("faults").await;
    let tables = "
        CREATE TABLE zones AS
        SELECT n AS id, 'zone ' || n AS name,
               ST_Buffer(ST_Point(n % 5 * 20 + 10, n / 5 * 20 + 10), 9, 32)::geometry(Polygon, 3857) AS geom
        FROM generate_series(0, 24) n;
        CREATE TABLE points AS
        SELECT n AS id, md5(n::text) || md5(n || 'a') || md5(n || 'b') AS note,
               ST_Point(n % 100 + 0.5, n / 100 + 0.5)::geometry(Point, 3857) AS geom
        FROM generate_series(0, 9999) n;
        ALTER TABLE zones ADD PRIMARY KEY (id);
        ALTER TABLE points ADD PRIMARY KEY (id);
        CREATE INDEX ON zones USING gist (geom);
        CREATE INDEX ON points USING gist (geom);
        ANALYZE";
    database.execute(tables).await;
    database
}

pub(crate) fn sorted(mut rows: Rows) -> Rows {
    rows.sort();
    rows
}

/// What PostGIS answers.
pub(crate) async fn right_answer(database: &Database) -> Rows {
    sorted(
        database
            .rows(&JOIN.replace(" a.", " ").replace(" b.", " "))
            .await,
    )
}

/// The agents' connections to the database that meet a condition, as the end of a query.
pub(crate) fn connections(condition: &str) -> String {
    format!(
        "FROM pg_stat_activity WHERE datname = current_database() AND usename = 'reader' AND {condition}"
    )
}

/// Asks the database until it says that `condition` is true.
pub(crate) async fn until(database: &Database, condition: &str) {
    let (began, mut turns) = (
        Instant::now(),
        tokio::time::interval(Duration::from_millis(10)),
    );
    while database
        .rows(&format!("SELECT 1 WHERE {condition}"))
        .await
        .is_empty()
    {
        assert!(
            began.elapsed() < Duration::from_secs(120),
            "never true: {condition}"
        );
        turns.tick().await;
    }
}

pub(crate) async fn until_no_transaction(database: &Database) {
    until(
        database,
        &format!(
            "NOT EXISTS (SELECT {})",
            connections("xact_start IS NOT NULL")
        ),
    )
    .await;
}
