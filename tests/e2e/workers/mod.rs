//! Queries that run on worker processes. The random queries and the cases run on workers too.

mod balance;
mod faults;
mod guards;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::faults::{JOIN, database, right_answer, sorted};
use crate::processes::{Client, Federation, Process};
use crate::servers::Database;

const ON: &str = "SET geofed.distribute = on;";

/// Sites `a` and `b` over one database, and three workers.
async fn federation(database: &Database, config: &str) -> Federation {
    let agents = ["a", "b"].map(|site| (site, Process::agent(&database.url(), &[])));
    let federation = Federation::with_workers(agents.into(), config, 3);
    federation.client().await_statistics().await;
    federation
}

/// For each worker that `EXPLAIN ANALYZE` names, the number that its line has before `noun`.
async fn shares(client: &Client, preamble: &str, query: &str, noun: &str) -> BTreeMap<String, u64> {
    let plan = client
        .rows(&format!("{preamble} EXPLAIN ANALYZE {query}"))
        .await;
    let share = |line: String| {
        let (worker, counts) = line.strip_prefix("Worker ")?.split_once(": ")?;
        let count = counts.split(", ").find(|count| count.contains(noun))?;
        Some((worker.to_owned(), count.split(' ').next()?.parse().ok()?))
    };
    plan.into_iter()
        .flatten()
        .flatten()
        .filter_map(share)
        .collect()
}

async fn eventually(what: &str, holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(120), "never: {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_workers_ask_the_sites_and_a_small_query_stays() {
    let database = database().await;
    let federation = federation(&database, "").await;
    let (client, expected) = (federation.client(), right_answer(&database).await);
    assert!(shares(&client, "", JOIN, "row").await.is_empty());

    let alone = client.query(JOIN).await.unwrap();
    let answer = client.query(&format!("{ON}{JOIN}")).await.unwrap();
    assert!(sorted(answer.rows()) == expected);
    let (rows, bytes) = (
        shares(&client, ON, JOIN, "row").await,
        shares(&client, ON, JOIN, "byte").await,
    );
    let mut addresses: Vec<_> = federation.workers.iter().map(Process::address).collect();
    addresses.sort();
    assert_eq!(rows.keys().collect::<Vec<_>>(), addresses);
    assert_eq!(rows.values().sum::<u64>(), expected.len() as u64);

    // The client's figures count the workers' links, over which all but a few bytes have gone.
    let [alone, all] = [alone, answer].map(|own| {
        let links = own.traffic.iter();
        links
            .map(|link| link.bytes_sent + link.bytes_received)
            .sum::<u64>()
    });
    let of_workers = bytes.values().sum::<u64>();
    assert!(
        all > alone / 2 && all.abs_diff(of_workers) < all / 20,
        "{alone} {all} {of_workers}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operators_above_a_region_give_postgis_s_answers_in_its_order() {
    let database = database().await;
    let federation = federation(&database, "").await;
    let client = federation.client();
    let pairs = "a.zones z JOIN b.points p ON ST_Contains(z.geom, p.geom)";
    for query in [
        "SELECT p.note, z.name FROM @ ORDER BY p.note DESC",
        "SELECT p.note FROM @ ORDER BY z.id % 3, p.note LIMIT 20 OFFSET 7",
        "SELECT left(p.note, 2), count(DISTINCT z.id), string_agg(p.id::text, ',' ORDER BY p.id) FROM @ GROUP BY 1 ORDER BY 1",
        "SELECT z.id, ST_NPoints(ST_ConvexHull(ST_Collect(p.geom))), round(stddev(p.id), 6) FROM @ GROUP BY ROLLUP (z.id) ORDER BY 1",
        "SELECT p.id, rank() OVER (PARTITION BY z.id ORDER BY p.note), sum(p.id) OVER (PARTITION BY ST_X(p.geom)) FROM @ ORDER BY 1",
        "SELECT p.id, CASE WHEN p.id % 7 <> 0 AND 70 / (p.id % 7) > 20 THEN upper(z.name) END FROM @ ORDER BY 1",
        "SELECT x.k, x.n, y.n FROM (SELECT p.id % 50 AS k, count(*) AS n FROM @ GROUP BY 1) x
         FULL JOIN (SELECT z.id * 3 AS k, max(p.id) AS n FROM @ GROUP BY 1) y USING (k) ORDER BY 1, 3",
        "SELECT z.id FROM @ UNION SELECT count(*) FROM a.zones UNION ALL SELECT min(p.id) FROM @ ORDER BY 1",
        "SELECT p.id FROM @ WHERE p.id > (SELECT avg(p.id) + 4500 FROM @) ORDER BY 1",
        "SELECT count(DISTINCT x.id) FROM (SELECT z.id FROM @ GROUP BY 1 LIMIT 5) x, (SELECT p.id % 9 FROM @ GROUP BY 1) y",
        "SELECT z.id, (array_agg(p.id ORDER BY p.note DESC))[2], max(ST_X(p.geom) - p.id) FROM @ GROUP BY 1 ORDER BY 1",
        "SELECT count(*) FROM @ WHERE p.id NOT IN (SELECT nullif(p.id, 5050) + 1 FROM @ GROUP BY 1)",
        // For these the rows come to the coordinator first.
        "SELECT p.id, count(*) FILTER (WHERE p.id % 2 = 0) OVER (PARTITION BY z.id) FROM @ ORDER BY 1",
        "SELECT p.id, row_number() OVER (PARTITION BY z.id ORDER BY p.id), lag(p.id) OVER (PARTITION BY z.id ORDER BY p.id DESC) FROM @ ORDER BY 1",
        "SELECT z.id, count(*), pg_table_is_visible(z.id) FROM @ GROUP BY 1 ORDER BY 1",
    ] {
        let query = query.replace('@', pairs);
        let expected = database.rows(&query.replace(" a.", " ").replace(" b.", " ")).await;
        assert!(client.rows(&format!("{ON}{query}")).await == expected, "{query}");
        assert_eq!(shares(&client, ON, &query, "slice").await.len(), 3, "{query}");
    }

    let failing = format!("SELECT 1 / (count(*) - count(p.id)) FROM {pairs} GROUP BY z.id");
    let (here, there) = (
        client.error(&failing).await,
        client.error(&format!("{ON}{failing}")).await,
    );
    assert_eq!(
        (there.code(), there.message()),
        (here.code(), here.message())
    );
    assert_eq!(there.message(), "division by zero");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_finds_the_replica_and_an_embedded_site_stays_with_the_coordinator() {
    let database = database().await;
    let agents = [(); 2].map(|()| Process::agent(&database.url(), &[]));
    let (replicas, source) = (
        format!("{},{}", agents[0].url, agents[1].url),
        database.url(),
    );
    let sites = [("a", &*replicas), ("b", &*replicas), ("c", &*source)];
    let worker = Process::worker(&sites, "", &[]);
    let coordinator = Process::coordinator(&sites, &format!("workers = [{:?}]", worker.url), &[]);
    let (client, expected) = (Client::new(&coordinator.url), right_answer(&database).await);
    client.await_statistics().await;
    for _ in 0..4 {
        assert!(sorted(client.rows(&format!("{ON}{JOIN}")).await) == expected);
        assert_eq!(shares(&client, ON, JOIN, "slice").await.len(), 1);
    }
    let embedded = JOIN.replace(" b.", " c.");
    assert!(sorted(client.rows(&format!("{ON}{embedded}")).await) == expected);
    assert!(shares(&client, ON, &embedded, "slice").await.is_empty());
}
