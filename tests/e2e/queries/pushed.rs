//! Random queries whose expressions, aggregates and limits a site can take over, under each level of the policy.

use super::generate::{Generator, for_geofed};
use super::random::{Comparison, preamble};

/// Ways to move as much as possible to the sites, and as little.
const FORCED: [&[&str]; 4] = [
    &["megabits = 0.01"],
    &[
        "megabits = 0.01",
        "join_method = site",
        "join_order = 't0,t2,t1'",
    ],
    &[
        "push_functions = off",
        "push_aggregates = off",
        "push_limits = off",
        "push_keys = off",
    ],
    &["push_conditions = off", "tighten_filter = off"],
];

/// In these, `@` stands for a table's alias and `$` for a number.
const NUMBERS: [&str; 10] = [
    "@.k",
    "@.k / 2",
    "@.id % 4",
    "@.k * 1.5",
    "coalesce(@.k, 0) - @.id / 8",
    "length(upper(@.id::text) || 'x')",
    "floor(@.id / 7.0)",
    "CASE WHEN @.k > 2 THEN @.id END",
    "extract(month FROM date '2020-01-20' + @.id)",
    "sqrt(@.k)",
];
const NUMBERS_OF_SHAPES: [&str; 3] = [
    "floor((ST_XMin(@.geom) - 16777217) / 4)",
    "ST_Area(@.geom) / 2",
    "ST_NPoints(@.geom) % 3",
];
const AGGREGATES: [&str; 11] = [
    "count(*)",
    "round(avg($)::numeric, 6)",
    "round(stddev($)::numeric, 6)",
    "round(var_pop($)::numeric, 6)",
    "count(DISTINCT $)",
    "round(sum(DISTINCT $)::numeric, 6)",
    "round((sum($) FILTER (WHERE @.id % 2 = 0))::numeric, 6)",
    "count(*) FILTER (WHERE $ > 1)",
    "bool_or($ > 2)",
    "max($)",
    "min(@.id * interval '1 hour')::text",
];
const AGGREGATES_OF_SHAPES: [&str; 4] = [
    "ST_Extent(@.geom)::text",
    "round(ST_Area(ST_Union(@.geom))::numeric, 4)",
    "ST_AsText(ST_Normalize(ST_ConvexHull(ST_Collect(@.geom) FILTER (WHERE NOT ST_IsEmpty(@.geom)))))",
    "ST_NPoints(ST_Collect(@.geom))",
];

/// The table whose site has the policy is always `t1`.
struct Query<'a> {
    random: &'a mut Generator,
    /// Whether the answer tells of `t1`'s shapes.
    reveals: bool,
}

impl Query<'_> {
    fn number(&mut self, alias: &str) -> String {
        format!("({})", self.random.pick(&NUMBERS).replace('@', alias))
    }

    /// One of `of_shapes` now and then, for the answer.
    fn seldom(&mut self, of_shapes: &[&str], alias: &str) -> Option<String> {
        let is_taken = self.random.0.u8(..6) == 0;
        self.reveals |= is_taken && alias == "t1";
        is_taken.then(|| self.random.pick(of_shapes).replace('@', alias))
    }

    fn output(&mut self, alias: &str) -> String {
        let of_shape = self.seldom(&NUMBERS_OF_SHAPES, alias);
        of_shape.unwrap_or_else(|| self.number(alias))
    }

    fn aggregate(&mut self, alias: &str) -> String {
        self.seldom(&AGGREGATES_OF_SHAPES, alias)
            .unwrap_or_else(|| match self.random.pick(&AGGREGATES).replace('@', alias) {
                call if call.contains('$') => call.replace('$', &self.output(alias)),
                call => call,
            })
    }

    fn aggregates(&mut self, aliases: &[&str]) -> String {
        let each = aliases.iter().map(|alias| self.aggregate(alias));
        each.collect::<Vec<_>>().join(", ")
    }

    fn sql(&mut self, form: usize) -> String {
        let [a, c] = [(); 2].map(|()| self.random.pick(&["north.a", "north.b", "east.d"]));
        let b = self.random.pick(&["south.c", "south.points"]);
        let on = self.random.pick(&[
            "ST_Intersects(t0.geom, t1.geom)",
            "ST_DWithin(t0.geom, t1.geom, 2)",
            "ST_Distance(t0.geom, t1.geom) * 2 < 5",
            "t0.k + 1 = t1.id % 5",
        ]);
        let (join, either) = (
            self.random.pick(&["JOIN", "JOIN", "LEFT JOIN"]),
            self.random.pick(&["t0", "t1"]),
        );
        let (pair, test, order) = (
            format!("{a} t0 {join} {b} t1 ON {on}"),
            self.number("t1"),
            self.number("t1"),
        );
        let way = self.random.pick(&["", "DESC", "NULLS FIRST"]);
        match form {
            0 => format!(
                "SELECT {}, {} FROM {b} t1 WHERE {test} > 0 GROUP BY 1",
                self.output("t1"),
                self.aggregates(&["t1"; 2])
            ),
            1 => format!(
                "SELECT {} FROM {b} t1 WHERE {test} > 1",
                self.aggregates(&["t1"; 3])
            ),
            2 | 3 => format!(
                "SELECT {}, {} FROM {pair} GROUP BY 1",
                self.output(either),
                self.aggregates(&["t1", either])
            ),
            // Beside grouping sets, a sum of distinct decimals is not supported.
            4 => format!(
                "SELECT t0.k, t1.k, grouping(t1.k), {} FROM {pair} GROUP BY ROLLUP (t0.k, t1.k)",
                self.aggregate("t1").replace("sum(DISTINCT ", "sum(")
            ),
            5 => format!(
                "SELECT t1.id, {} FROM {b} t1 WHERE {test} >= 1 ORDER BY {order} {way}, t1.id LIMIT 4",
                self.output("t1")
            ),
            6 => format!(
                "SELECT DISTINCT ON (1) {test}, t1.id, {} FROM {b} t1 ORDER BY 1, {order} {way}, t1.id",
                self.output("t1")
            ),
            7 => format!(
                "SELECT * FROM (SELECT t0.id AS a, t1.id AS b, row_number() OVER (PARTITION BY {either}.k ORDER BY {order} {way}, t1.id, t0.id) AS n FROM {pair}) r WHERE n <= 2"
            ),
            8 => format!(
                "SELECT t2.id, g.* FROM {c} t2 {join} (SELECT t0.id AS key, {} FROM {pair} GROUP BY t0.id) g ON g.key = t2.id WHERE t2.id IN (2, 5, 9)",
                self.aggregate("t1")
            ),
            9 => format!(
                "SELECT t0.k, t2.id % 2, {} FROM {pair} JOIN {c} t2 ON ST_Intersects(t2.geom, t1.geom) GROUP BY 1, 2",
                self.aggregates(&["t1", either])
            ),
            10 => {
                self.reveals = true;
                format!(
                    "SELECT t0.k, min(ST_Distance(t0.geom, t1.geom)) FROM {a} t0 {join} {b} t1 ON {test} > 1 GROUP BY 1"
                )
            }
            11 => format!(
                "SELECT t0.id, t2.id FROM {a} t0 {join} {c} t2 ON {}(ST_Intersection(t0.geom, t2.geom)) > 0",
                self.random.pick(&["ST_Area", "ST_Length"])
            ),
            _ => format!(
                "SELECT t0.k, count(t2.id), round(sum(t2.away)::numeric, 6) FROM {a} t0 {join} LATERAL (SELECT id, geom <-> t0.geom AS away FROM {c} \
                 WHERE NOT ST_IsEmpty(geom) ORDER BY geom <-> t0.geom LIMIT 3) t2 ON true WHERE NOT ST_IsEmpty(t0.geom) GROUP BY 1"
            ),
        }
    }
}

async fn compare_under(stream: u64, level: &str) {
    let grid = if level == "anywhere" {
        ""
    } else {
        ", grid = 4"
    };
    let rules = format!("[[rule]]\ntables.'*' = {{ shapes = '{level}'{grid} }}");
    let mut comparison = Comparison::guarded(stream, Some(("south", &rules))).await;
    for round in 0..65 {
        let random = &mut comparison.random;
        let mut query = Query {
            random,
            reveals: false,
        };
        let sql = query.sql(round % 13);
        let is_refused = query.reveals && level == "nowhere";
        let mut settings = comparison.mixes(1);
        settings.extend(FORCED.map(|list| list.iter().map(ToString::to_string).collect()));
        if !is_refused {
            comparison.compare(&sql, &sql, &settings).await;
            continue;
        }
        for settings in &settings {
            let sql = preamble(settings) + &for_geofed(&sql);
            match comparison.world.answer(&sql).await {
                Err(message) if message.contains("policy") => {}
                outcome => comparison
                    .faults
                    .push(format!("{sql}\n  was not refused: {outcome:?}")),
            }
        }
    }
    comparison.finish();
}

#[tokio::test(flavor = "multi_thread")]
async fn they_equal_postgis_where_shapes_go_anywhere() {
    compare_under(4, "anywhere").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn they_equal_postgis_where_shapes_go_to_the_coordinator() {
    compare_under(5, "coordinator").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn they_equal_postgis_or_are_refused_where_shapes_go_nowhere() {
    compare_under(6, "nowhere").await;
}
