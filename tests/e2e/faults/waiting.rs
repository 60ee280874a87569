//! Queries that are under way, held there by a lock on their table: cancelled, timed out, queued
//! and drained.

use std::process::{Command, Stdio};
use std::time::Duration;

use arrow_flight::sql::client::FlightSqlServiceClient;
use arrow_flight::{CancelFlightInfoRequest, CancelStatus, FlightClient};
use futures::TryStreamExt;
use futures::future::{Either, select};
use geofed_shared::protocol::v1::QueryRequest;
use tokio::task::JoinHandle;
use tonic::{Code, Request, Status};

use super::{JOIN, connections, database, right_answer, sorted, until, until_no_transaction};
use crate::postgres_port::Wire;
use crate::processes::{Client, Federation, Process, binary};
use crate::servers::{Database, Rows};

struct Held {
    federation: Federation,
    database: Database,
    locker: Database,
}

impl Held {
    async fn new(config: &str) -> Self {
        let database = database().await;
        let agents = ["a", "b"].map(|site| (site, Process::agent(&database.url(), &[])));
        let federation = Federation::over(agents.into(), config);
        federation
            .client()
            .rows("SELECT count(*) FROM b.points")
            .await;
        // The agents are done with their statistics, so that only a query can meet the lock.
        federation.client().await_statistics().await;
        let locker = database.reconnect().await;
        locker.execute("BEGIN; LOCK TABLE points").await;
        Self {
            federation,
            database,
            locker,
        }
    }

    fn start(&self) -> JoinHandle<Result<Rows, Status>> {
        let client = self.federation.client();
        tokio::spawn(async move { Ok(sorted(client.query(JOIN).await?.rows())) })
    }

    async fn until_waiting(&self) {
        until(
            &self.database,
            &format!(
                "EXISTS (SELECT {})",
                connections("wait_event_type = 'Lock'")
            ),
        )
        .await;
    }

    async fn release(&self) -> Rows {
        self.locker.execute("COMMIT").await;
        right_answer(&self.database).await
    }
}

#[tokio::test]
async fn each_way_of_cancelling_reaches_the_database() {
    let held = Held::new("").await;
    let query = held.start();
    held.until_waiting().await;
    query.abort();
    until_no_transaction(&held.database).await;

    let mut command = Command::new(binary("geofed"));
    command
        .args(["query", "--server", &held.federation.coordinator.url, JOIN])
        .stdout(Stdio::null());
    let mut child = command.spawn().unwrap();
    held.until_waiting().await;
    Command::new("sh")
        .args(["-c", &format!("kill -INT {}", child.id())])
        .status()
        .unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(130));
    until_no_transaction(&held.database).await;

    let channel = held.federation.client().channel;
    let mut flight = FlightSqlServiceClient::new(channel.clone());
    let info = flight.execute(JOIN.into(), None).await.unwrap();
    let ticket = info.endpoint[0].ticket.clone().unwrap();
    let reading =
        tokio::spawn(async move { flight.do_get(ticket).await?.try_collect::<Vec<_>>().await });
    held.until_waiting().await;
    let cancelled = FlightClient::new(channel)
        .cancel_flight_info(CancelFlightInfoRequest::new(info))
        .await;
    assert_eq!(cancelled.unwrap().status(), CancelStatus::Cancelled);
    assert!(
        reading
            .await
            .unwrap()
            .unwrap_err()
            .to_string()
            .contains("cancelled")
    );
    until_no_transaction(&held.database).await;
}

#[tokio::test]
async fn a_deadline_reaches_the_database() {
    let held = Held::new("").await;
    let mut request = Request::new(QueryRequest {
        sql: JOIN.into(),
        ..Default::default()
    });
    request.set_timeout(Duration::from_millis(500));
    let status = held.federation.client().send(request).await.unwrap_err();
    assert!(
        [Code::DeadlineExceeded, Code::Cancelled].contains(&status.code()),
        "{status}"
    );
    until_no_transaction(&held.database).await;

    let sites = [
        ("a", &*held.federation.agents[0].url),
        ("b", &held.federation.agents[1].url),
    ];
    let strict = Process::coordinator(&sites, "[limits]\nquery_timeout = '500ms'", &[]);
    assert_eq!(
        Client::new(&strict.url).error(JOIN).await.code(),
        Code::DeadlineExceeded
    );
    until_no_transaction(&held.database).await;
}

#[tokio::test]
async fn one_query_runs_one_waits_and_the_next_is_refused() {
    let held = Held::new("[limits]\nconcurrent_queries = 1\nqueued_queries = 1").await;
    let running = held.start();
    held.until_waiting().await;
    let (Either::Left((refused, queued)) | Either::Right((refused, queued))) =
        select(held.start(), held.start()).await;
    assert_eq!(
        refused.unwrap().unwrap_err().code(),
        Code::ResourceExhausted
    );
    assert!(
        held.federation
            .coordinator
            .get("/metrics")
            .contains("geofed_queries_queued 1")
    );
    let expected = held.release().await;
    assert!(
        running.await.unwrap().unwrap() == expected && queued.await.unwrap().unwrap() == expected
    );
}

#[tokio::test]
async fn sigterm_lets_a_running_query_finish() {
    let held = Held::new("").await;
    let query = held.start();
    held.until_waiting().await;
    for process in [&held.federation.coordinator, &held.federation.agents[1]] {
        process.signal("TERM");
        process.log_with("draining");
        assert!(
            process.get("/readyz").contains(" 503 ") && process.get("/livez").contains(" 200 ")
        );
    }
    let expected = held.release().await;
    assert!(query.await.unwrap().unwrap() == expected);
    let Federation {
        mut coordinator,
        mut agents,
        ..
    } = held.federation;
    let ended = tokio::task::spawn_blocking(move || [coordinator.wait(), agents[1].wait()]);
    assert!(ended.await.unwrap().iter().all(|status| status.success()));
}

#[tokio::test]
async fn a_function_that_would_run_for_hours_stops_with_its_query() {
    let database = database().await;
    let agent = Process::agent(&database.url(), &[]);
    let federation = Federation::over(vec![("a", agent)], "[limits]\nquery_timeout = '3s'");
    let frechet = |shape: &str| {
        let long = format!("ST_Segmentize({shape}, 0.0001)");
        format!("ST_FrechetDistance({long}, ST_Reverse({long}))")
    };
    let zigzag =
        "ST_LineFromMultiPoint(ST_GeneratePoints(ST_SetSRID(geom, 4326), 20000, 1))::geography";
    let (agent, coordinator) = (&federation.agents[0], &federation.coordinator);
    for (measure, process) in [
        (frechet("geom"), agent),
        (frechet("ST_Buffer(ST_Point(random(), 0), 9)"), coordinator),
        (format!("ST_Covers({zigzag}, {zigzag})::int"), agent),
    ] {
        let sql = format!("SELECT id FROM a.zones WHERE {measure} > id");
        assert_eq!(
            federation.client().error(&sql).await.code(),
            Code::DeadlineExceeded
        );
        process.until_idle();
    }
    coordinator.until_idle();
}

#[tokio::test]
async fn a_session_holds_nothing_once_its_statement_or_cursor_is_given_up() {
    let held = Held::new("[limits]\ncursor_timeout = '1s'\nconcurrent_queries = 1").await;
    let url = held.federation.coordinator.postgres();
    let mut wire = Wire::connect(&url);
    assert!(
        wire.say(&format!("SET statement_timeout = 300; {JOIN}"))
            .contains("ERROR 57014")
    );
    until_no_transaction(&held.database).await;

    let mut leaver = Wire::connect(&url);
    leaver.send("Q", format!("{JOIN}\0").as_bytes());
    held.until_waiting().await;
    drop(leaver);
    until_no_transaction(&held.database).await;

    held.release().await;
    let endless = "SELECT p.note, n FROM b.points p, generate_series(1, 100000) n";
    assert!(
        wire.say(&format!("BEGIN; DECLARE c CURSOR FOR {endless}; FETCH c"))
            .contains("FETCH 1")
    );
    // The one place is free again once the cursor has been closed.
    assert!(
        Wire::connect(&url)
            .say("SELECT count(*) FROM a.zones")
            .contains("row 25")
    );
    until_no_transaction(&held.database).await;
    assert!(wire.say("FETCH c").contains("ERROR 57014"));
}

#[tokio::test]
async fn sigterm_ends_idle_sessions_and_lets_a_statement_finish() {
    let mut held = Held::new("").await;
    let [mut idle, mut busy] =
        [(); 2].map(|()| Wire::connect(&held.federation.coordinator.postgres()));
    busy.send("Q", format!("{JOIN}\0").as_bytes());
    held.until_waiting().await;
    held.federation.coordinator.signal("TERM");
    assert_eq!(idle.replies(), "FATAL 57P01\n");
    let count = held.release().await.len();
    assert!(busy.replies().contains(&format!("SELECT {count}")));
    assert!(held.federation.coordinator.wait().success());
}
