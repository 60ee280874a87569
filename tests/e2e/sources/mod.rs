//! Every kind of source, through real agents and a coordinator.

mod config;
mod files;
mod logins;
mod mariadb;
mod placements;
mod postgres;
mod quadtree;
mod samples;
mod servers;
mod store;
mod systems;
mod tables;
mod values;

use crate::processes::Client;
use crate::servers::Rows;

/// Tables as small as these would otherwise be read whole, and no index would be searched.
const BY_PROBES: &str = "SET geofed.join_method = probe_boxes;";

/// One line of text to a row, sorted, with `|` between the values and `NULL` for none.
fn lines(rows: Rows) -> Vec<String> {
    let line = |row: Vec<Option<String>>| {
        row.into_iter()
            .map(|value| value.unwrap_or("NULL".into()))
            .collect::<Vec<_>>()
            .join("|")
    };
    let mut lines: Vec<_> = rows.into_iter().map(line).collect();
    lines.sort();
    lines
}

async fn ask(client: &Client, sql: &str) -> Vec<String> {
    lines(client.rows(sql).await)
}

/// What the sites did for the query, with the SQL that they ran.
async fn explained(client: &Client, sql: &str) -> String {
    client
        .rows(&sql.replacen("SELECT", "EXPLAIN ANALYZE SELECT", 1))
        .await
        .into_iter()
        .flatten()
        .flatten()
        .collect::<Vec<_>>()
        .join("\n")
}

async fn assert_fails(client: &Client, sql: &str, words: &[&str]) {
    let error = client.error(sql).await;
    assert!(
        words.iter().all(|word| error.message().contains(word)),
        "{sql}\nlacks one of {words:?}: {error}"
    );
}

/// A condition that `column` meets the rectangle.
fn in_window(column: &str, [west, south, east, north]: [f64; 4], srid: u32) -> String {
    format!("ST_Intersects({column}, ST_MakeEnvelope({west}, {south}, {east}, {north}, {srid}))")
}
