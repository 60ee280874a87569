//! A fault at each phase of a join, at each of its two sites.
//!
//! A rehearsal shows the data frames that the query sends over a site's link. A phase begins
//! wherever they change direction. The middle and the last of the frames are tried too.

use std::collections::BTreeSet;
use std::pin::pin;

use super::relay::Relay;
use super::{JOIN, connections, database, right_answer, sorted, until_no_transaction};
use crate::processes::{Client, Process};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    CutDatabase,
    Stall,
    Rewrite,
}

/// Moves every row and changes its text, but keeps its shape.
const REWRITE_ZONES: &str = "
    WITH old AS (DELETE FROM zones RETURNING *) INSERT INTO zones SELECT 24 - id, name || '+', geom FROM old ORDER BY 1";
const REWRITE_POINTS: &str = "
    WITH old AS (DELETE FROM points RETURNING *) INSERT INTO points SELECT id + 10000, md5(note) || note, geom FROM old";

async fn at_each_phase(fault: Fault, site: &str) {
    let (faulty, sound) = (database().await, database().await);
    let (mut agent, other) = (
        Process::agent(&faulty.url(), &[]),
        Process::agent(&sound.url(), &[]),
    );
    let (address, relay) = (agent.address().to_owned(), Relay::to(agent.address()).await);
    let keepalive = if fault == Fault::Stall {
        format!("[sites.{site}]\nkeepalive = '2s'")
    } else {
        String::new()
    };
    let sites = [
        (site, relay.url.as_str()),
        (if site == "a" { "b" } else { "a" }, &other.url),
    ];
    let coordinator = tokio::task::block_in_place(|| Process::coordinator(&sites, &keepalive, &[]));
    let client = Client::new(&coordinator.url);

    let mut expected = right_answer(&faulty).await;
    assert!(sorted(client.rows(JOIN).await) == expected && expected.len() > 5000);
    relay.count(None);
    client.rows(JOIN).await;
    let frames = relay.counted();
    let turns = (1..frames.len()).filter(|&frame| frames[frame] != frames[frame - 1]);
    let phases: BTreeSet<_> = turns
        .chain([0, frames.len() / 2, frames.len() - 1])
        .collect();

    let (mut interrupted, mut failed) = (0, 0);
    for phase in phases {
        let before = expected.clone();
        relay.count(Some(phase));
        let mut query = pin!(client.query(JOIN));
        let outcome = tokio::select! {
            // Frames can merge, so this run may have fewer than the rehearsal.
            outcome = &mut query => outcome,
            () = relay.halted() => {
                interrupted += 1;
                match fault {
                    Fault::Kill => agent.kill(),
                    Fault::CutDatabase => {
                        faulty.execute(&format!("SELECT pg_terminate_backend(pid, 60000) {}", connections("true"))).await;
                    }
                    Fault::Stall => {}
                    Fault::Rewrite => {
                        faulty.execute(if site == "a" { REWRITE_ZONES } else { REWRITE_POINTS }).await;
                        expected = right_answer(&faulty).await;
                    }
                }
                if fault != Fault::Stall {
                    relay.resume();
                }
                query.await
            }
        };
        relay.resume();
        match outcome {
            Ok(answer) => assert!(
                [&before, &expected].contains(&&sorted(answer.rows())),
                "wrong at frame {phase}"
            ),
            Err(status) => {
                assert!(
                    status.message().contains(&format!("site {site}")),
                    "at frame {phase}: {status}"
                );
                failed += 1;
            }
        }
        until_no_transaction(&faulty).await;
        until_no_transaction(&sound).await;
        if fault == Fault::Kill {
            agent.kill();
            agent = Process::agent(&faulty.url(), &["--listen", &address]);
        }
        assert!(
            sorted(client.rows(JOIN).await) == expected,
            "wrong after frame {phase}"
        );
    }
    assert!(interrupted >= 2, "{frames:?}");
    match fault {
        Fault::Kill | Fault::Stall => assert!(failed > 0, "the fault was never felt"),
        Fault::Rewrite => assert_eq!(failed, 0),
        // The agent may connect again, or have read all that it needs.
        Fault::CutDatabase => {}
    }
}

async fn at_both_sites(fault: Fault) {
    let [a, b] = ["a", "b"].map(|site| tokio::spawn(at_each_phase(fault, site)));
    tokio::try_join!(a, b).unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn an_agent_is_killed() {
    at_both_sites(Fault::Kill).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn its_database_connections_are_cut() {
    at_both_sites(Fault::CutDatabase).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn its_link_stalls() {
    at_both_sites(Fault::Stall).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn its_table_is_rewritten() {
    at_both_sites(Fault::Rewrite).await;
}
