//! One stream: its snapshot, its credit, its limits and its end.

use futures::StreamExt;
use geofed_shared::ErrorKind;
use geofed_shared::protocol::{Cap, INITIAL_CREDIT};

use super::*;
use crate::servers::{Database, Postgres};

/// Several times a request's credit, in bytes that do not compress on a link that is said to be fast.
async fn bulk() -> (Database, Opening) {
    let database = Postgres::shared().plain_database("stream", "").await;
    database.execute("CREATE TABLE t AS SELECT i AS id, repeat('x', 100000) AS text FROM generate_series(1, 400) i").await;
    (
        database,
        Opening {
            bytes_per_second: 1e12,
            ..Opening::default()
        },
    )
}

#[tokio::test]
async fn an_unread_reply_blocks_no_other_and_all_see_one_snapshot() {
    let (database, opening) = bulk().await;
    let agent = Process::agent(&database.url(), &[]);
    let stream = Stream::with(&agent, opening).await.unwrap();
    let ask = |name| stream.filter("t", None, columns([column(name)]));

    let mut unread = stream.session.request(ask("text"));
    let first = unread.next().await.unwrap().unwrap().num_rows();
    database.execute("DELETE FROM t WHERE id > 1").await;
    assert_eq!(stream.rows(ask("id")).await.unwrap().len(), 400);
    assert!(unread.bytes() < 2 * INITIAL_CREDIT);
    drop(stream.session.request(ask("text")));

    let rest: Vec<_> = unread.try_collect().await.unwrap();
    assert_eq!(
        first + rest.iter().map(RecordBatch::num_rows).sum::<usize>(),
        400
    );
    assert_eq!(
        Stream::open(&agent)
            .await
            .rows(ask("id"))
            .await
            .unwrap()
            .len(),
        1
    );
}

#[tokio::test]
async fn termination_lets_a_running_query_finish() {
    let (database, opening) = bulk().await;
    let mut agent = Process::agent(&database.url(), &[]);
    let stream = Stream::with(&agent, opening).await.unwrap();
    agent.signal("TERM");
    agent.log_with("draining");
    assert_eq!(
        stream
            .rows(stream.filter("t", None, columns([column("id")])))
            .await
            .unwrap()
            .len(),
        400
    );
    drop(stream);
    // The connection closes on this runtime, which must not be blocked meanwhile.
    assert!(
        tokio::task::spawn_blocking(move || agent.wait())
            .await
            .unwrap()
            .success()
    );
}

#[tokio::test]
async fn the_config_limits_memory_and_an_unknown_ability_is_refused() {
    let (database, opening) = bulk().await;
    let config = NamedTempFile::new().unwrap();
    std::fs::write(&config, "version = 1\n[limits]\nquery_memory = '4 MiB'").unwrap();
    let agent = Process::agent(
        &database.url(),
        &["--config", config.path().to_str().unwrap()],
    );

    let stream = Stream::with(&agent, opening.clone()).await.unwrap();
    let held = Output {
        cap: Some(Cap {
            rows: u64::MAX,
            bytes: u64::MAX,
        }),
        ..columns([column("text")])
    };
    let error = stream
        .rows(stream.filter("t", None, held))
        .await
        .unwrap_err();
    assert!(
        error.kind == ErrorKind::LimitExceeded && error.message.contains("limits.query_memory"),
        "{error}"
    );
    assert_eq!(
        stream
            .rows(stream.filter("t", None, columns([column("text")])))
            .await
            .unwrap()
            .len(),
        400
    );

    let error = Stream::with(
        &agent,
        Opening {
            abilities: vec!["telepathy".into()],
            ..opening
        },
    )
    .await
    .err()
    .unwrap();
    assert!(
        error.kind == ErrorKind::Unsupported && error.message.contains("telepathy"),
        "{error}"
    );
}
