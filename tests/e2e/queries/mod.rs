//! Queries through real agents and a coordinator, compared with one PostGIS database that holds
//! all the tables.

mod all_pairs;
mod cases;
mod expressions;
mod generate;
mod pushed;
mod random;
mod statements;
mod streaming;
mod subqueries;
mod table_one;

use tempfile::NamedTempFile;

use crate::agent::agent_with_policy;
use crate::processes::{Client, Federation, Process};
use crate::servers::{Database, Postgres, Rows};
use crate::setting;

/// The paper's relations in PostGIS's terms, for the oracle.
const PAPER: &str = include_str!("../../cases/paper.sql");

const DISTRIBUTED: &str = "SET geofed.distribute = on;";

struct World {
    client: Client,
    oracle: Database,
    federation: Federation,
    _policy: Option<NamedTempFile>,
}

impl World {
    /// A line `-- site NAME` in `tables` begins the SQL that fills that site. The oracle has a
    /// schema for each site.
    async fn new(tables: &str, config: &str) -> Self {
        Self::with(tables, config, None, 0).await
    }

    /// The same, where one site has a policy with these rules, and the coordinator so many workers.
    async fn with(tables: &str, config: &str, guard: Option<(&str, &str)>, workers: usize) -> Self {
        let oracle = Postgres::shared().database("oracle").await;
        oracle.execute(PAPER).await;
        let (mut agents, mut policy) = (Vec::new(), None);
        for section in tables.split("-- site ").skip(1) {
            let (site, sql) = section.split_once('\n').unwrap();
            let database = Postgres::shared().database(site).await;
            database.execute(&format!("{sql}; ANALYZE")).await;
            oracle.execute(&format!("CREATE SCHEMA {site}; SET search_path = {site}, public; {sql}; RESET search_path")).await;
            let agent = match guard.filter(|(guarded, _)| *guarded == site) {
                Some((_, rules)) => {
                    let (agent, file) = agent_with_policy(&database.url(), rules);
                    policy = Some(file);
                    agent
                }
                None => Process::agent(&database.url(), &[]),
            };
            agents.push((site, agent));
        }
        oracle.execute("SET jit = off").await;
        let federation = Federation::with_workers(agents, config, workers);
        Self {
            client: federation.client(),
            oracle,
            federation,
            _policy: policy,
        }
    }

    async fn answer(&self, sql: &str) -> Result<Rows, String> {
        let answer = self.client.query(sql).await;
        answer
            .map(|answer| comparable(answer.rows()))
            .map_err(|status| status.message().to_owned())
    }

    async fn expected(&self, sql: &str) -> Rows {
        comparable(
            self.oracle
                .try_rows(sql)
                .await
                .unwrap_or_else(|error| panic!("PostGIS: {error}\n{sql}")),
        )
    }

    /// What is wrong with geofed's answer, if anything.
    async fn fault(&self, sql: &str, expected: &Rows) -> Option<String> {
        let shown = |rows: &Rows, other: &Rows| {
            format!(
                "{:?}",
                rows.iter()
                    .filter(|row| !other.contains(row))
                    .take(5)
                    .collect::<Vec<_>>()
            )
        };
        match self.answer(sql).await {
            Ok(rows) if rows == *expected => None,
            Ok(rows) => Some(format!(
                "{sql}\n  {} rows for {}; surplus {}; missing {}",
                rows.len(),
                expected.len(),
                shown(&rows, expected),
                shown(expected, &rows)
            )),
            Err(message) => Some(format!("{sql}\n  {message}")),
        }
    }

    async fn analyze(&self, preamble: &str, query: &str) -> String {
        match self
            .client
            .query(&format!("{preamble} EXPLAIN ANALYZE {query}"))
            .await
        {
            Ok(answer) => answer
                .rows()
                .into_iter()
                .flatten()
                .flatten()
                .collect::<Vec<_>>()
                .join("\n"),
            Err(status) => status.message().to_owned(),
        }
    }
}

/// Sorted, with fractions cut to ten digits, since sums depend on their order.
fn comparable(mut rows: Rows) -> Rows {
    for value in rows.iter_mut().flatten().flatten() {
        if let Ok(number) = value.parse::<f64>() {
            *value = format!("{:.9e}", number + 0.0)
                .parse::<f64>()
                .unwrap()
                .to_string();
        }
    }
    rows.sort();
    rows
}

#[track_caller]
fn assert_none(faults: &[String]) {
    assert!(
        faults.is_empty(),
        "{} faults:\n\n{}",
        faults.len(),
        faults[..faults.len().min(30)].join("\n\n")
    );
}
