//! Statistics resemble their table, and follow it.

use geofed_shared::protocol::Statistics;

use super::*;
use crate::servers::Postgres;

pub(super) async fn statistics(stream: &Stream, table: &str) -> Statistics {
    let options = DescribeOptions {
        statistics: true,
        wait_for_statistics: true,
        known: None,
    };
    let description = stream.session.describe(options).await.unwrap();
    let again = stream
        .session
        .describe(DescribeOptions {
            known: Some(description.fingerprint),
            ..options
        })
        .await
        .unwrap();
    assert!(again.tables.is_empty() && !again.statistics_pending);
    description
        .tables
        .into_iter()
        .find(|found| found.name.name == table)
        .unwrap()
        .statistics
        .unwrap()
}

#[tokio::test]
async fn a_table_is_sampled_again_once_it_has_changed() {
    let database = Postgres::shared().database("statistics").await;
    let fill = |rows| {
        format!(
            "INSERT INTO t SELECT i % 4, ST_Expand(ST_Point(i % 100, i % 7), CASE WHEN i <= 10 THEN 1000 ELSE 0.1 END) FROM generate_series(1, {rows}) i; ANALYZE t"
        )
    };
    database
        .execute(&format!(
            "CREATE TABLE t (class int, geom geometry); {}",
            fill(1000)
        ))
        .await;
    let agent = Process::agent(&database.url(), &[]);
    let stream = Stream::open(&agent).await;
    assert_eq!(statistics(&stream, "t").await.rows, 1000.0);

    database.execute(&fill(79_000)).await;
    let statistics = statistics(&stream, "t").await;
    let giants = statistics
        .column("geom")
        .unwrap()
        .grid
        .iter()
        .filter(|cell| cell.width > 1000.0);
    assert_eq!(giants.map(|cell| cell.count).sum::<f64>(), 20.0);
    let west = statistics
        .column("geom")
        .unwrap()
        .grid
        .iter()
        .filter(|cell| cell.centers.max_x < 25.0);
    for (found, expected) in [
        (statistics.rows, 80_000.0),
        (west.map(|cell| cell.count).sum(), 20_000.0),
        (statistics.column("class").unwrap().distinct, 4.0),
        (statistics.column("class").unwrap().common[0].1, 0.25),
    ] {
        assert!(
            (found / expected - 1.0).abs() < 0.1,
            "{found} for {expected}"
        );
    }
}
