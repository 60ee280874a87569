//! What an operator does to a running coordinator: list and cancel queries, and change its config.

use std::time::{Duration, Instant};

use geofed_shared::protocol::v1::QueryRequest;
use tokio::task::JoinHandle;
use tonic::{Code, Request};

use crate::processes::{Client, Finished, Process, run};
use crate::region::REGION;

const ENDLESS: &str = "SELECT max(n) FROM generate_series(1, 1000000000000) g(n)";
const USERS: [&str; 3] = ["ann", "bob", "olga"];

fn token(user: &str) -> String {
    format!("the-long-token-of-{user}")
}

/// A coordinator with two places, of which a user may have one. Olga is its operator.
struct Shared {
    coordinator: Process,
    folder: tempfile::TempDir,
}

impl Shared {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for user in USERS {
            std::fs::write(folder.path().join(user), token(user)).unwrap();
        }
        let tokens = folder.path().join("tokens");
        let lines = USERS.map(|user| format!("{user}:{}\n", token(user)));
        std::fs::write(&tokens, lines.concat()).unwrap();
        let coordinator = Process::coordinator(
            &[("council", &REGION.source("council"))],
            "operators = ['olga']\nlimits.concurrent_queries = 2",
            &["--tokens", tokens.to_str().unwrap()],
        );
        Self {
            coordinator,
            folder,
        }
    }

    fn command(&self, user: &str, arguments: &[&str]) -> Finished {
        let token = self.folder.path().join(user);
        let flags = [
            "--server",
            &self.coordinator.url,
            "--token-file",
            token.to_str().unwrap(),
        ];
        run("geofed", &[arguments, &flags].concat(), b"")
    }

    /// Some columns of `geofed_queries`, as lines of CSV.
    fn listed(&self, user: &str, columns: &str, condition: &str) -> Vec<String> {
        let sql =
            format!("SELECT {columns} FROM geofed_queries WHERE {condition} ORDER BY started");
        let csv = self
            .command(user, &["query", "--format=csv", &sql])
            .success();
        csv.lines().skip(1).map(str::to_owned).collect()
    }

    /// Gives the endless query's id once it is in that state, and the code that it will end with.
    async fn start(&self, user: &str, state: &str) -> (String, JoinHandle<Code>) {
        let mut request = Request::new(QueryRequest {
            sql: ENDLESS.into(),
            ..Default::default()
        });
        let bearer = format!("Bearer {}", token(user)).parse().unwrap();
        request.metadata_mut().insert("authorization", bearer);
        let client = Client::new(&self.coordinator.url);
        let ending = tokio::spawn(async move { client.send(request).await.unwrap_err().code() });
        let condition = format!("state = '{state}' AND query = '{ENDLESS}'");
        let id = eventually(async || self.listed(user, "id", &condition).pop()).await;
        (id, ending)
    }
}

async fn eventually<T>(look: impl AsyncFn() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if let Some(found) = look().await {
            return found;
        }
        assert!(began.elapsed() < Duration::from_secs(120));
    }
}

#[tokio::test]
async fn users_see_and_cancel_their_own_queries_and_operators_any() {
    let shared = Shared::new();
    let (first, first_end) = shared.start("ann", "running").await;
    let (second, second_end) = shared.start("ann", "queued").await;
    let (third, third_end) = shared.start("bob", "running").await;

    // Every place is taken by now.
    let seen = |user| shared.listed(user, "user_name, state", &format!("query = '{ENDLESS}'"));
    assert_eq!(seen("bob"), ["bob,running"]);
    assert_eq!(seen("olga"), ["ann,running", "ann,queued", "bob,running"]);
    let table = shared.command("ann", &["queries"]).success();
    assert!(
        table.contains(&first) && table.contains("(2 rows)"),
        "{table}"
    );

    assert!(
        shared
            .command("bob", &["cancel", &first])
            .failure()
            .contains("another user's")
    );
    assert_eq!(
        shared.command("ann", &["cancel", &second]).success(),
        format!("cancelled {second}\n")
    );
    shared
        .command("olga", &["cancel", &first, &third])
        .success();
    for ending in [first_end, second_end, third_end] {
        assert_eq!(ending.await.unwrap(), Code::Cancelled);
    }
    assert_eq!(seen("ann"), ["ann,cancelled", "ann,cancelled"]);
    shared.coordinator.until_idle();
}

#[test]
fn an_ended_query_shows_its_cost_and_its_values_only_to_its_user() {
    let shared = Shared::new();
    shared
        .command("ann", &["query", "SELECT name FROM council.schools"])
        .success();
    shared
        .command("ann", &["query", "SELECT reverse('terces')::int"])
        .failure();
    assert_eq!(
        shared.listed(
            "olga",
            "state, sites, result_rows, bytes > 0, error LIKE '%secret%'",
            "user_name = 'ann'"
        ),
        ["answered,council,24,true,", "failed,\"\",0,false,false"]
    );
    assert!(
        shared
            .command("ann", &["queries", "--all", "--format=json"])
            .success()
            .contains("secret")
    );
    assert!(!shared.coordinator.log_with("failed").contains("secret"));
}

#[tokio::test]
async fn sites_and_views_follow_the_config_and_a_faulty_one_changes_nothing() {
    let coordinator = Process::coordinator(&[("council", &REGION.source("council"))], "", &[]);
    let client = Client::new(&coordinator.url);
    let site = format!("sites.nature.url = '{}'", REGION.source("environment"));
    let shows = async |line: &str| {
        eventually(async || coordinator.get("/metrics").contains(line).then_some(())).await;
    };

    coordinator.configure(&format!(
        "{site}\nviews.wet.sql = 'SELECT * FROM nature.lakes'"
    ));
    let lakes = eventually(async || client.query("SELECT count(*) FROM wet").await.ok()).await;
    coordinator.configure("views.wet.sql = 'SELEC 1'");
    shows("geofed_faulty_files 1").await;
    coordinator.log_with("view wet");
    assert_eq!(client.rows("SELECT count(*) FROM wet").await, lakes.rows());

    coordinator.configure("");
    shows("geofed_faulty_files 0").await;
    assert_eq!(
        client.error("SELECT * FROM nature.lakes").await.code(),
        Code::NotFound
    );
    assert_eq!(
        client.value("SELECT count(*) FROM council.schools").await,
        "24"
    );
}

#[test]
fn a_timeout_holds_without_a_server() {
    let site = format!("--site=council={}", REGION.source("council"));
    let message = run("geofed", &["query", &site, "--timeout=200ms", ENDLESS], b"").failure();
    assert!(message.contains("deadline"), "{message}");
}
