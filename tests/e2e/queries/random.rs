//! Random queries. `GEOFED_SEED` picks other tables and queries than the usual ones.

use fastrand::Rng;

use super::generate::{Generator, TABLES, for_geofed};
use super::{DISTRIBUTED, World, assert_none};

const REWRITES: [&str; 7] = [
    "simplify_relations",
    "simplify_constants",
    "tighten_filter",
    "decompose",
    "share_subexpressions",
    "compose_relations",
    "enlarge_boxes",
];

const STRATEGIES: [&str; 25] = [
    "join_method = probe_boxes",
    "join_method = site",
    "join_method = rtree",
    "join_method = slot_index",
    "join_method = hash",
    "refine_at = coordinator",
    "refine_at = site",
    "refine_when = early",
    "refine_when = late",
    "join_order = 't0,t1,t2,t3'",
    "join_order = 't3,t1,t2,t0'",
    "statistics = off",
    "statistics = scrambled",
    "megabits = 0.01",
    "round_trip_ms = 500",
    "filter = off",
    "push_conditions = off",
    "push_aggregates = off",
    "push_functions = off",
    "push_limits = off",
    "push_keys = off",
    "slices = 3",
    "slices = 2",
    "chunk_bytes = 200",
    "chunk_bytes = 600",
];

const WORKERS: usize = 3;

pub(super) fn preamble(settings: &[String]) -> String {
    let each = settings
        .iter()
        .map(|setting| format!("SET geofed.{setting}; "));
    each.collect()
}

pub(super) struct Comparison {
    pub(super) world: World,
    pub(super) random: Generator,
    pub(super) faults: Vec<String>,
    queries: usize,
    with_rows: usize,
}

impl Comparison {
    async fn new(stream: u64) -> Self {
        Self::guarded(stream, None).await
    }

    pub(super) async fn guarded(stream: u64, guard: Option<(&str, &str)>) -> Self {
        let seed = super::setting("GEOFED_SEED", 0);
        let mut random = Generator(Rng::with_seed(seed * 16 + stream));
        let world = World::with(&random.tables(), "", guard, WORKERS).await;
        world.client.await_statistics().await;
        Self {
            world,
            random,
            faults: Vec::new(),
            queries: 0,
            with_rows: 0,
        }
    }

    /// Runs a query as it is and under each list of settings. Then the workers run it, as it is and under
    /// the first list.
    pub(super) async fn compare(&mut self, sql: &str, postgis: &str, settings: &[Vec<String>]) {
        let expected = self.world.expected(postgis).await;
        (self.queries, self.with_rows) = (
            self.queries + 1,
            self.with_rows + usize::from(!expected.is_empty()),
        );
        let preambles = [String::new()]
            .into_iter()
            .chain(settings.iter().map(|list| preamble(list)));
        let distributed = preambles.clone().take(2).map(|own| own + DISTRIBUTED);
        for preamble in preambles.chain(distributed) {
            if let Some(fault) = self
                .world
                .fault(&(preamble + &for_geofed(sql)), &expected)
                .await
            {
                return self.faults.push(fault);
            }
        }
    }

    /// A few lists of three strategies each, and one that cuts the work into the smallest pieces.
    pub(super) fn mixes(&mut self, count: usize) -> Vec<Vec<String>> {
        let mut mix = || {
            [(); 3]
                .map(|()| self.random.pick(&STRATEGIES).to_owned())
                .to_vec()
        };
        let mut mixes: Vec<_> = (0..count).map(|_| mix()).collect();
        mixes.push(
            ["slices = 3", "chunk_bytes = 200"]
                .map(str::to_owned)
                .to_vec(),
        );
        mixes
    }

    pub(super) fn finish(self) {
        assert_none(&self.faults);
        for worker in &self.world.federation.workers {
            let slices = worker.metric("slices_total") as usize;
            assert!(slices >= self.queries, "a worker ran only {slices} slices");
        }
        assert!(
            self.with_rows * 2 > self.queries,
            "only {} of {} queries have rows",
            self.with_rows,
            self.queries
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_in_chains_stars_and_cycles_equal_postgis_under_every_strategy() {
    let mut comparison = Comparison::new(1).await;
    for round in 0..45 {
        let random = &mut comparison.random;
        let aliases = &["t0", "t1", "t2", "t3"][..2 + round % 3];
        let from: Vec<_> = aliases
            .iter()
            .map(|alias| format!("{} {alias}", random.pick(&TABLES)))
            .collect();
        let mut conditions = Vec::new();
        for (at, alias) in aliases.iter().enumerate().skip(1) {
            let earlier = random.pick(&aliases[..at]);
            conditions.push(random.link(earlier, alias));
            conditions.extend(random.0.bool().then(|| random.extra(earlier, alias)));
        }
        let last = aliases[aliases.len() - 1];
        conditions.extend((round % 4 == 0).then(|| random.link("t0", last)));
        let (list, rest) = match round % 5 {
            0 => (
                format!("t0.k, count(*), sum({last}.k), min({last}.id), avg(t1.k), count(t0.k)"),
                "GROUP BY t0.k",
            ),
            1 => (format!("DISTINCT t0.id, ST_AsText({last}.geom)"), ""),
            _ => (
                aliases
                    .iter()
                    .map(|alias| format!("{alias}.id"))
                    .collect::<Vec<_>>()
                    .join(", "),
                "",
            ),
        };
        let sql = format!(
            "SELECT {list} FROM {} WHERE {} {rest}",
            from.join(", "),
            conditions.join(" AND ")
        );
        let mut settings = comparison.mixes(2);
        settings.extend(
            STRATEGIES
                .iter()
                .skip(round % 2)
                .step_by(2)
                .map(|strategy| vec![strategy.to_string()]),
        );
        comparison.compare(&sql, &sql, &settings).await;
    }
    comparison.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn conditions_equal_postgis_with_all_rewrites_and_with_each_one_off() {
    let mut comparison = Comparison::new(2).await;
    let settings = REWRITES.map(|rewrite| vec![format!("{rewrite} = off")]);
    for round in 0..60 {
        let random = &mut comparison.random;
        let [a, b, c] = [(); 3].map(|()| random.pick(&TABLES));
        let pair = random.logic(&["x.geom", "y.geom"], 1 + round % 3);
        let sql = match round % 4 {
            0 => format!("SELECT x.id, y.id FROM {a} x, {b} y WHERE {pair}"),
            1 => format!("SELECT x.id, y.id FROM {a} x LEFT JOIN {b} y ON {pair}"),
            2 => format!("SELECT x.id, y.id, {pair} FROM {a} x, {b} y"),
            _ => {
                let [first, second, third] = [
                    ["x.geom", "y.geom"],
                    ["y.geom", "z.geom"],
                    ["z.geom", "x.geom"],
                ]
                .map(|shapes| random.logic(&shapes, round % 2));
                format!(
                    "SELECT x.id, y.id, z.id FROM {a} x, {b} y, {c} z WHERE {first} AND {second} AND {third}"
                )
            }
        };
        comparison.compare(&sql, &sql, &settings).await;
    }
    comparison.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn outer_semi_and_anti_joins_and_correlated_counts_equal_postgis() {
    let mut comparison = Comparison::new(3).await;
    for round in 0..112 {
        let random = &mut comparison.random;
        let [a, b, c] = [(); 3].map(|()| {
            let table = random.pick(&TABLES);
            let below = random.pick(&[0, 15, 99, 99, 99, 99]);
            if random.0.bool() {
                table.to_owned()
            } else {
                format!("(SELECT id, coalesce(k, 0) AS k, geom FROM {table} WHERE id < {below})")
            }
        });
        let mut on = |a, b| {
            random.link(a, b)
                + &if random.0.bool() {
                    format!(" AND {}", random.extra(a, b))
                } else {
                    String::new()
                }
        };
        let (first, second, across) = (on("t0", "t1"), on("t1", "t2"), on("t0", "t2"));
        let not = random.pick(&["", "NOT"]);
        let left_join =
            format!("SELECT t0.id, t1.id, t1.k FROM {a} t0 LEFT JOIN {b} t1 ON {first}");
        let sql = match round % 14 {
            0 => left_join.clone(),
            1 => format!("SELECT t0.id, t1.id, t0.k FROM {a} t0 RIGHT JOIN {b} t1 ON {first}"),
            2 => format!("SELECT t0.id, t1.id, t1.k FROM {a} t0 FULL JOIN {b} t1 ON {first}"),
            3 => format!(
                "SELECT t0.id, t1.id, t2.k FROM {a} t0 LEFT JOIN {b} t1 ON {first} LEFT JOIN {c} t2 ON {second}"
            ),
            4 => format!(
                "SELECT t0.id, t1.k, t2.id FROM {a} t0 LEFT JOIN {b} t1 ON {first} JOIN {c} t2 ON {across}"
            ),
            5 => format!(
                "SELECT t0.id, t1.id, t2.k FROM {a} t0 LEFT JOIN ({b} t1 {} JOIN {c} t2 ON {second}) ON {first}",
                random.pick(&["", "LEFT"])
            ),
            6 => format!(
                "SELECT t0.id FROM {a} t0 WHERE {not} EXISTS (SELECT 1 FROM {b} t1 WHERE {first})"
            ),
            7 => format!(
                "SELECT t0.id FROM {a} t0 WHERE EXISTS (SELECT 1 FROM {b} t1 WHERE {first} AND {not} EXISTS (SELECT 1 FROM {c} t2 WHERE {second}))"
            ),
            8 => format!(
                "SELECT t0.id FROM {a} t0 WHERE t0.k {not} IN (SELECT t1.k FROM {b} t1 WHERE {first})"
            ),
            9 => format!(
                "SELECT t0.id, {not} EXISTS (SELECT 1 FROM {b} t1 WHERE {first}), t0.k {not} IN (SELECT t2.k FROM {c} t2 WHERE {across}) FROM {a} t0"
            ),
            10 => format!(
                "SELECT t0.id, (SELECT count(*) FROM {b} t1 WHERE {first}), (SELECT sum(t2.k) FROM {c} t2 WHERE {across}) FROM {a} t0"
            ),
            11 => format!(
                "SELECT t0.k, count(*), count(t1.id), sum(t1.k), sum(t0.id), max(t1.k) FROM {a} t0 LEFT JOIN {b} t1 ON {first} GROUP BY t0.k"
            ),
            12 => format!(
                "SELECT t0.id, t1.id FROM {a} t0 JOIN {b} t1 ON {first} WHERE {not} EXISTS (SELECT 1 FROM {c} t2 WHERE {second})"
            ),
            _ => format!(
                "SELECT t0.id, n.id FROM {a} t0 LEFT JOIN LATERAL (SELECT t1.id FROM {b} t1 WHERE {} ORDER BY ST_Distance(t0.geom, t1.geom), t1.id LIMIT 2) n ON true",
                random.extra("t0", "t1")
            ),
        };
        // PostgreSQL has no full join on a spatial condition.
        let postgis = match round % 14 {
            2 => format!(
                "{left_join} UNION ALL SELECT NULL, t1.id, t1.k FROM {b} t1 WHERE NOT EXISTS (SELECT 1 FROM {a} t0 WHERE {first})"
            ),
            _ => sql.clone(),
        };
        let settings = comparison.mixes(3);
        comparison.compare(&sql, &postgis, &settings).await;
    }
    comparison.finish();
}
