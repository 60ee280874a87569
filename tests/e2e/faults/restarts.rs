//! What changes between two queries needs no restart of the coordinator.

use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tonic::Code;

use super::{database, until_no_transaction};
use crate::processes::{Client, Federation, Process, run};
use crate::servers::free_port;

const COUNT: &str = "SELECT count(*) FROM a.zones";

#[tokio::test]
async fn a_site_that_is_down_at_the_start_is_used_once_it_is_up() {
    let (database, address) = (database().await, format!("127.0.0.1:{}", free_port()));
    let coordinator = Process::coordinator(&[("a", &format!("http://{address}"))], "", &[]);
    let client = Client::new(&coordinator.url);
    assert_eq!(client.error(COUNT).await.code(), Code::Unavailable);
    let _agent = Process::agent(&database.url(), &["--listen", &address]);
    assert_eq!(client.value(COUNT).await, "25");
}

#[tokio::test]
async fn queries_are_spread_over_replicas_and_outlive_one() {
    let database = database().await;
    let mut replicas = [(); 2].map(|()| Process::agent(&database.url(), &[]));
    let coordinator = Process::coordinator(
        &[("a", &format!("{},{}", replicas[0].url, replicas[1].url))],
        "",
        &[],
    );
    let client = Client::new(&coordinator.url);
    for _ in 0..8 {
        assert_eq!(client.value(COUNT).await, "25");
    }
    for replica in &replicas {
        replica.log_with("zones");
    }
    replicas[0].kill();
    for _ in 0..4 {
        assert_eq!(client.value(COUNT).await, "25");
    }
}

#[tokio::test]
async fn a_changed_schema_is_picked_up() {
    let database = database().await;
    let federation = Federation::start(&[("a", &database.url())]);
    let client = federation.client();
    assert_eq!(client.value(COUNT).await, "25");
    for (change, sql, value) in [
        (
            "ALTER TABLE zones ADD rank int DEFAULT 7",
            "SELECT max(rank) FROM a.zones",
            "7",
        ),
        (
            "ALTER TABLE zones ALTER rank TYPE text USING rank || 'th'",
            "SELECT max(rank) FROM a.zones",
            "7th",
        ),
        (
            "CREATE TABLE fresh AS SELECT ST_Point(1, 2, 4326) AS geom",
            "SELECT geom FROM a.fresh",
            "POINT(1 2)",
        ),
        (
            "ALTER TABLE fresh RENAME geom TO shape",
            "SELECT * FROM a.fresh",
            "POINT(1 2)",
        ),
    ] {
        database.execute(change).await;
        assert_eq!(client.value(sql).await, value, "{change}");
    }
    let report = run(
        "geofed",
        &[
            "check",
            "--site",
            &format!("a={}", federation.agents[0].url),
        ],
        b"",
    )
    .success();
    assert!(
        report.contains("table fresh: column shape has no spatial index")
            && !report.contains("zones"),
        "{report}"
    );
    database.execute("DROP TABLE zones").await;
    assert_eq!(client.error(COUNT).await.code(), Code::NotFound);
}

#[tokio::test]
async fn pooled_connections_that_have_frozen_are_replaced() {
    let database = database().await;
    let url = database.url();
    let address = url.rsplit_once('@').unwrap().1.split('/').next().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let relayed = url.replace(address, &listener.local_addr().unwrap().to_string());
    let (address, freeze) = (address.to_owned(), Arc::new(Notify::new()));
    let frozen = freeze.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (mut far, frozen) = (TcpStream::connect(&address).await.unwrap(), frozen.clone());
            tokio::spawn(async move {
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    () = frozen.notified() => std::future::pending().await,
                }
            });
        }
    });
    let start = move || Federation::start(&[("a", &relayed)]);
    let federation = tokio::task::spawn_blocking(start).await.unwrap();
    let (client, count) = (federation.client(), "SELECT count(*) FROM a.zones");
    client.await_statistics().await;
    assert_eq!(client.value(count).await, "25");
    until_no_transaction(&database).await;
    freeze.notify_waiters();
    assert_eq!(client.value(count).await, "25");
}
