//! What docs/security.md promises a custodian, tried as analysts and custodians would.

mod curious;
mod custodian;
mod groups;
mod identity;
mod levels;
mod quotas;

use itertools::Itertools;
use tempfile::{NamedTempFile, TempDir};
use tonic::Code;

use crate::processes::{Client, Federation, Process};
use crate::servers::{Database, Postgres};

/// Nine wards of 3 by 3 km, in three districts, with a ring of nests in each. Ward `n` has `3 * n` nests.
const TABLES: &str = "
    CREATE TABLE wards AS
    SELECT n AS id, 'ward ' || n AS name, (n - 1) / 3 AS district,
           ST_Translate(ST_MakeEnvelope(150100, 450100, 153100, 453100, 28992), (n - 1) % 3 * 3000, (n - 1) / 3 * 3000)::geometry(Polygon, 28992) AS geom
    FROM generate_series(1, 9) n;
    CREATE TABLE districts AS SELECT n AS id, (ARRAY['south', 'north', 'north'])[n + 1] AS region FROM generate_series(0, 2) n;
    CREATE TABLE world_wards AS SELECT id, ST_Transform(geom, 4326)::geometry(Polygon, 4326) AS geom FROM wards;
    CREATE TABLE roads AS SELECT id, ST_Boundary(geom)::geometry(LineString, 28992) AS geom FROM wards;
    CREATE TABLE nests AS
    SELECT (row_number() OVER (ORDER BY w.id, k))::int AS id, w.id AS ward, (ARRAY['owl', 'kite', 'tern'])[k % 3 + 1] AS species, k AS eggs,
           ST_Translate(ST_Centroid(w.geom), 1234.567 * cos(k), 1234.567 * sin(k))::geometry(Point, 28992) AS geom
    FROM wards w, generate_series(1, 3 * w.id) k;
    ALTER TABLE nests ADD PRIMARY KEY (id); ALTER TABLE wards ADD PRIMARY KEY (id);
    CREATE INDEX ON nests USING gist (geom); ANALYZE";

const IN_WARDS: &str = "birds.nests n JOIN land.wards w ON ST_Within(n.geom, w.geom)";

/// The sites `birds`, which has a policy, and `land`. Both serve the same database.
struct Sites {
    database: Database,
    federation: Federation,
    policy: NamedTempFile,
    folder: TempDir,
}

impl Sites {
    /// `rules` is the policy of `birds`, without its version.
    async fn under(rules: &str) -> Self {
        Self::serving(rules, &[]).await
    }

    /// The same, with further flags of the coordinator.
    async fn serving(rules: &str, flags: &[&str]) -> Self {
        let database = Postgres::shared().database("defences").await;
        database.execute(TABLES).await;
        let folder = tempfile::tempdir().unwrap();
        let policy = NamedTempFile::new_in(&folder).unwrap();
        std::fs::write(&policy, format!("version = 1\n{rules}")).unwrap();
        let agents = vec![
            birds(&database, &policy, &[]),
            Process::agent(&database.url(), &[]),
        ];
        let coordinator = Process::coordinator(
            &[("birds", &agents[0].url), ("land", &agents[1].url)],
            "",
            flags,
        );
        Self {
            database,
            federation: Federation {
                workers: Vec::new(),
                coordinator,
                agents,
            },
            policy,
            folder,
        }
    }

    /// `entry` is that of the nests, and all other tables show.
    async fn guarding(entry: &str) -> Self {
        Self::under(&format!(
            "[[rule]]\ntables.'*' = {{}}\ntables.nests = {{ {entry} }}"
        ))
        .await
    }

    fn client(&self) -> Client {
        self.federation.client()
    }

    /// Asserts PostGIS's answer to `expected`, in which the sites' tables have their bare names.
    async fn answers_as(&self, sql: &str, expected: &str) {
        let expected = expected
            .rsplit("; ")
            .next()
            .unwrap()
            .replace("birds.", "")
            .replace("land.", "");
        let expected = self
            .database
            .rows(&expected)
            .await
            .into_iter()
            .sorted()
            .collect_vec();
        assert!(!expected.is_empty(), "{sql}");
        assert_eq!(
            self.client()
                .rows(sql)
                .await
                .into_iter()
                .sorted()
                .collect_vec(),
            expected,
            "{sql}"
        );
    }

    async fn answers(&self, sql: &str) {
        self.answers_as(sql, sql).await;
    }

    async fn refuses(&self, sql: &str, cause: &str) {
        let error = self.client().error(sql).await;
        let is_refusal = [Code::PermissionDenied, Code::ResourceExhausted].contains(&error.code());
        assert!(
            is_refusal && error.message().contains(cause),
            "{sql}\n{error}"
        );
    }

    /// The audit lines of `birds`, once there are so many.
    async fn audit(&self, count: usize) -> Vec<serde_json::Value> {
        for _ in 0..1200 {
            let text = std::fs::read_to_string(self.folder.path().join("audit")).unwrap();
            if text.matches('\n').count() >= count {
                return text
                    .lines()
                    .map(|line| serde_json::from_str(line).unwrap())
                    .collect();
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        panic!("the audit log never had {count} lines");
    }
}

fn birds(database: &Database, policy: &NamedTempFile, flags: &[&str]) -> Process {
    let audit = policy.path().with_file_name("audit");
    let own = [
        "--policy",
        policy.path().to_str().unwrap(),
        "--audit-log",
        audit.to_str().unwrap(),
    ];
    Process::agent(&database.url(), &[&own, flags].concat())
}
