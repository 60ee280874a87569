//! Writes, lost workers and cancelling during a distributed query. A stopped worker holds the query
//! halfway, with the others' slices done.

use geofed_shared::protocol::v1::QueryRequest;
use geofed_shared::protocol::v1::query_response::Part;
use tokio::task::JoinHandle;
use tonic::Status;

use super::{ON, eventually, federation};
use crate::faults::{
    JOIN, connections, database, right_answer, sorted, until, until_no_transaction,
};
use crate::processes::Federation;
use crate::servers::Rows;

/// It gives no row before all slices have ended.
fn sorted_join() -> String {
    format!("{ON}{JOIN} ORDER BY p.note")
}

/// Returns once a worker has had rows from the second site, while the first worker is stopped.
async fn start_halfway(federation: &Federation) -> JoinHandle<Result<Rows, Status>> {
    let (client, released) = (federation.client(), || {
        federation.agents[1].metric("released_rows_total")
    });
    let before = released();
    federation.workers[0].signal("STOP");
    let query = tokio::spawn(async move { Ok(sorted(client.query(&sorted_join()).await?.rows())) });
    eventually("a worker reads", || released() > before).await;
    query
}

#[tokio::test(flavor = "multi_thread")]
async fn all_workers_see_the_sites_as_they_were_before_a_write() {
    let database = database().await;
    let federation = federation(&database, "[cluster]\nkeepalive = '2min'").await;
    let before = right_answer(&database).await;
    let query = start_halfway(&federation).await;
    database
        .execute("UPDATE zones SET name = name || '+'; DELETE FROM points WHERE id % 2 = 0; UPDATE points SET note = ''")
        .await;
    federation.workers[0].signal("CONT");
    assert!(query.await.unwrap().unwrap() == before);
    eventually("the late worker has done its part", || {
        federation.workers[0].metric("slices_total") > 0
    })
    .await;

    until_no_transaction(&database).await;
    let after = sorted(federation.client().rows(&sorted_join()).await);
    assert!(after == right_answer(&database).await && after != before);
}

async fn lose_a_worker(is_killed: bool) {
    let database = database().await;
    let mut federation = federation(&database, "[cluster]\nkeepalive = '3s'").await;
    let query = start_halfway(&federation).await;
    if is_killed {
        federation.workers[0].kill();
    }
    assert!(query.await.unwrap().unwrap() == right_answer(&database).await);
    federation.coordinator.log_with("the worker is down");
    assert_eq!(federation.coordinator.metric("workers_ready"), 2);

    federation.workers[1].signal("STOP");
    let request = QueryRequest {
        sql: format!("{ON}{JOIN}"),
        ..QueryRequest::default()
    };
    let answer = federation.client().service().query(request).await;
    let mut parts = answer.unwrap().into_inner();
    while !matches!(
        parts.message().await.unwrap().unwrap().part,
        Some(Part::Rows(_))
    ) {}
    if is_killed {
        federation.workers[1].kill();
    }
    let failure = loop {
        match parts.message().await {
            Ok(part) => assert!(part.is_some(), "the answer ended as if it were whole"),
            Err(failure) => break failure,
        }
    };
    let lost = format!("worker {}:", federation.workers[1].address());
    assert!(failure.message().starts_with(&lost), "{failure}");
    until_no_transaction(&database).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_worker_means_a_retry_before_the_first_row_and_an_error_after() {
    lose_a_worker(true).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_worker_means_a_retry_before_the_first_row_and_an_error_after() {
    lose_a_worker(false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cancelling_ends_the_tasks_and_their_statements() {
    let database = database().await;
    let federation = federation(&database, "").await;
    let (client, locker) = (federation.client(), database.reconnect().await);
    locker.execute("BEGIN; LOCK TABLE points").await;
    let query = tokio::spawn(async move { client.query(&sorted_join()).await.map(drop) });
    let waiting = connections("wait_event_type = 'Lock'");
    until(&database, &format!("EXISTS (SELECT {waiting})")).await;
    let tasks = || {
        federation
            .workers
            .iter()
            .map(|worker| worker.metric("tasks_running"))
    };
    eventually("all have a task", || tasks().all(|count| count > 0)).await;
    query.abort();
    until_no_transaction(&database).await;
    eventually("none has a task", || tasks().all(|count| count == 0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_is_back_gets_tasks_again() {
    let database = database().await;
    let federation = federation(&database, "").await;
    let ready = || federation.coordinator.metric("workers_ready");
    federation.workers[0].signal("STOP");
    eventually("it is down", || ready() == 2).await;
    federation.workers[0].signal("CONT");
    eventually("it is back", || ready() == 3).await;
    assert!(
        sorted(federation.client().rows(&sorted_join()).await) == right_answer(&database).await
    );
    eventually("it works", || {
        federation.workers[0].metric("slices_total") > 0
    })
    .await;
}
