//! A custodian's caps and audit over all of a query's streams, and who may give tasks or join a query.

use std::path::PathBuf;
use std::time::Duration;

use futures::stream;
use geofed_shared::ErrorKind;
use geofed_shared::protocol::Opening;
use geofed_shared::protocol::client::Session;
use geofed_shared::protocol::v1::QueryRequest;
use geofed_shared::serving::{Credentials, Remote};
use tonic::client::Grpc;
use tonic::{Code, Request};
use tonic_prost::ProstCodec;

use super::{ON, eventually, shares};
use crate::faults::{JOIN, database, right_answer, sorted};
use crate::processes::{Client, Federation, Process, run};
use crate::servers::Certificates;

/// The file `tokens` knows both names, and each has its own token in a file of its name.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        let lines = ["coordinator", "ann"].map(|name| {
            folder.write(name, &token(name));
            format!("{name}:{}\n", token(name))
        });
        folder.write("tokens", &lines.concat());
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, text: &str) -> String {
        std::fs::write(self.path(name), text).unwrap();
        self.path(name).display().to_string()
    }

    fn flag(&self, name: &str) -> String {
        format!("--{name}={}", self.path(name).display())
    }

    fn channel(&self, server: &Process, name: Option<&str>) -> Remote {
        let credentials = Credentials {
            token_file: name.map(|name| self.path(name)),
            ..Credentials::default()
        };
        Remote::new(
            std::slice::from_ref(&server.url),
            &credentials,
            Duration::from_secs(60),
        )
        .unwrap()
    }
}

fn token(name: &str) -> String {
    format!("the-secret-token-of-{name}")
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cap_counts_all_tasks_and_they_take_one_place() {
    let (database, folder) = (database().await, Folder::new());
    let policy =
        "version = 1\n[[rule]]\nmax_rows = 4500\nmax_concurrent_queries = 1\ntables.'*' = {}";
    folder.write("policy", policy);
    folder.write("config", "version = 1\n[limits]\nconcurrent_queries = 1");
    let capped = Process::agent(
        &database.url(),
        &[&folder.flag("policy"), &folder.flag("config")],
    );
    let agents = vec![("a", Process::agent(&database.url(), &[])), ("b", capped)];
    let federation = Federation::with_workers(agents, "", 3);
    let client = federation.client();
    client.await_statistics().await;

    // Two thirds of the answer are within the cap, and so is each worker's share of the whole.
    let part = format!("{JOIN} WHERE p.id % 3 > 0");
    let rows = shares(&client, ON, &part, "row").await;
    assert!(
        rows.len() == 3 && rows.values().all(|rows| rows * 3 / 2 < 4000),
        "{rows:?}"
    );
    federation.agents[1].log_with("released");
    let refusal = client.error(&format!("{ON}{JOIN}")).await;
    assert!(
        refusal
            .message()
            .contains("site b: the query would pass the custodian's max_rows"),
        "{refusal}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn over_tls_the_site_audits_the_analyst_s_query_in_one_line() {
    let (database, folder, pem) = (database().await, Folder::new(), Certificates::new());
    folder.write("tls-certificate", &pem.certificate);
    folder.write("tls-key", &pem.key);
    let authority = folder.write("authority", &pem.authority);
    let [tokens, certificate, key] =
        ["tokens", "tls-certificate", "tls-key"].map(|name| folder.flag(name));
    let agents = [(); 2].map(|()| Process::agent(&database.url(), &[&tokens, "--log-format=json"]));
    let sites = [("a", &*agents[0].url), ("b", &*agents[1].url)];
    let own = format!("token_file = {:?}", folder.path("coordinator"));
    let config =
        format!("[sites.a]\n{own}\n[sites.b]\n{own}\n[cluster]\n{own}\ntls_ca = {authority:?}");
    let workers =
        [(); 2].map(|()| Process::worker(&sites, &config, &[&tokens, &certificate, &key]));
    let flags = workers
        .each_ref()
        .map(|own| format!("--worker={}", own.url.replace("127.0.0.1", "localhost")));
    let coordinator = Process::coordinator(&sites, &config, &[&tokens, &flags[0], &flags[1]]);

    // Grouping makes the workers call each other.
    let sql = format!("{ON}{JOIN} GROUP BY 1, 2, 3");
    let ask = async || {
        let mut request = Request::new(QueryRequest {
            sql: sql.clone(),
            ..QueryRequest::default()
        });
        let bearer = format!("Bearer {}", token("ann")).parse().unwrap();
        request.metadata_mut().insert("authorization", bearer);
        Client::new(&coordinator.url).send(request).await.unwrap()
    };
    // The statistics that slices need come a moment after an analyst's first query.
    let slices = || {
        workers
            .each_ref()
            .map(|worker| worker.metric("slices_total"))
    };
    for _ in 0..100 {
        if slices().iter().all(|count| *count > 0) {
            break;
        }
        ask().await;
    }
    let (before, answer) = (slices(), ask().await);
    assert!(sorted(answer.rows()) == right_answer(&database).await);
    eventually("both work", || {
        slices()
            .iter()
            .zip(before)
            .all(|(now, before)| *now > before)
    })
    .await;

    let (id, next) = (answer.header.query_id, ask().await.header.query_id);
    let log = agents[1].log_with(&next);
    let lines: Vec<_> = log.lines().filter(|line| line.contains(&id)).collect();
    let [line] = lines[..] else {
        panic!("{lines:?}")
    };
    let line: serde_json::Value = serde_json::from_str(line).unwrap();
    assert_eq!(
        [&line["analyst"], &line["outcome"]],
        ["ann", "released"],
        "{line}"
    );
    assert!(
        line["rows"].as_u64().unwrap() >= answer.values.len() as u64,
        "{line}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_refuses_a_stranger_an_analyst_and_another_version() {
    let (database, folder) = (database().await, Folder::new());
    let agent = Process::agent(&database.url(), &[]);
    let worker = Process::worker(&[("a", &agent.url)], "", &[&folder.flag("tokens")]);
    for (name, code, cause) in [
        (None, Code::Unauthenticated, "a token is required"),
        (Some("ann"), Code::PermissionDenied, "not from ann"),
        (
            Some("coordinator"),
            Code::Unimplemented,
            "only from its own version",
        ),
    ] {
        for method in ["CoordinatorChannel", "ExecuteTask", "GetWorkerInfo"] {
            let mut grpc = Grpc::new(folder.channel(&worker, name));
            grpc.ready().await.unwrap();
            let mut request = Request::new(stream::iter([()]));
            request
                .metadata_mut()
                .insert("geofed-version", "0.0.1".parse().unwrap());
            let path = format!("/worker.WorkerService/{method}").parse().unwrap();
            let call = grpc.streaming(request, path, ProstCodec::<(), ()>::default());
            let refusal = call.await.unwrap_err();
            assert!(
                refusal.code() == code && refusal.message().contains(cause),
                "{refusal}"
            );
        }
    }

    let check = |name: &str| {
        let config = format!(
            "version = 1\nworkers = [{:?}]\ncluster.token_file = '{name}'",
            worker.url
        );
        folder.write("config", &config);
        let site = format!("--site=a={}", agent.url);
        run("geofed", &["check", &site, &folder.flag("config")], b"").success()
    };
    assert!(check("coordinator").contains(&format!("ok       worker {}", worker.address())));
    assert!(check("ann").contains(&format!(
        "warning  worker {}: a worker takes calls only",
        worker.address()
    )));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_query_is_joined_only_with_its_ticket_and_credentials_and_while_it_runs() {
    let (database, folder) = (database().await, Folder::new());
    let agent = Process::agent(&database.url(), &[&folder.flag("tokens")]);
    let open = |name, ticket: Option<&str>| {
        let opening = Opening {
            ticket: ticket.map(String::from),
            ..Opening::default()
        };
        Session::open(folder.channel(&agent, name), opening)
    };
    let first = open(Some("coordinator"), None);
    let ticket = first.share().await.unwrap();
    let joined = open(Some("coordinator"), Some(&ticket));
    joined.ping(0).await.unwrap();
    for (name, ticket, kind) in [
        (None, &*ticket, ErrorKind::Unauthenticated),
        (Some("ann"), &ticket, ErrorKind::PermissionDenied),
        (
            Some("coordinator"),
            "0123456789abcdef0123456789abcdef",
            ErrorKind::Unavailable,
        ),
        (Some("coordinator"), "", ErrorKind::Unavailable),
    ] {
        assert_eq!(
            open(name, Some(ticket)).ping(0).await.unwrap_err().kind,
            kind
        );
    }
    agent.log_with("only with its coordinator's credentials");

    drop(first);
    let ended = async { while joined.ping(0).await.is_ok() {} };
    tokio::time::timeout(Duration::from_secs(120), ended)
        .await
        .unwrap();
    let late = open(Some("coordinator"), Some(&ticket)).ping(0).await;
    assert_eq!(late.unwrap_err().kind, ErrorKind::Unavailable);
}
