//! Seeded random queries with subqueries in every clause, beside PostgreSQL.
//!
//! `GEOFED_SUBQUERIES` sets how many are tried, and `GEOFED_SEED` which.

use fastrand::Rng;

use super::{World, assert_none, setting};

const TABLES: [&str; 3] = ["one.a", "two.b", "two.c"];

fn tables() -> String {
    let table = |name: &str, rows: usize, shape: &str| {
        format!(
            "CREATE TABLE {name} AS SELECT i AS id, nullif(i * {rows} % 7 % 4, 3) AS k, nullif(i * 5 % 6, 4) AS v,
                    CASE WHEN i % 6 > 0 THEN {shape} END::geometry(Geometry, 3857) AS geom
             FROM generate_series(1, {rows}) i, ST_Point(i * 7 % 10, i * {rows} % 9, 3857) p;"
        )
    };
    format!(
        "-- site one\n{}\n-- site two\n{}{}",
        table("a", 8, "ST_Expand(p, 2.5)"),
        table("b", 13, "p"),
        table("c", 5, "ST_Expand(p, 1.5)")
    )
}

struct Generator {
    random: Rng,
    aliases: usize,
}

impl Generator {
    fn pick<'a>(&mut self, items: &[&'a str]) -> &'a str {
        items[self.random.usize(..items.len())]
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    fn column(&mut self, tables: &[&str]) -> String {
        format!("{}.{}", self.pick(tables), self.pick(&["id", "k", "v"]))
    }

    fn link(&mut self, own: &str, outer: &[&str]) -> String {
        let other = self.pick(outer);
        match self.random.u8(..8) {
            0..3 => format!("ST_Intersects({own}.geom, {other}.geom)"),
            3 => format!("ST_DWithin({own}.geom, {other}.geom, 2)"),
            4..6 => format!("{own}.k = {other}.k"),
            6 => format!("{own}.v < {other}.v"),
            _ => format!("{own}.id % 3 = 0"),
        }
    }

    /// A query of one integer column, `x`.
    fn rows(&mut self, outer: &[&str], depth: usize) -> String {
        let (table, own, second) = (self.pick(&TABLES), self.alias(), self.alias());
        let all = [outer, &[&own]].concat();
        let (mut condition, mut value) = (self.link(&own, outer), self.column(&[&own]));
        match self.random.u8(..8) {
            0 if depth > 0 => condition += &format!(" AND {}", self.test(&all, depth - 1)),
            // An aggregate of a value that reads none of its own rows would belong to the outer query.
            1 if depth > 0 => value += &format!(" + {}", self.scalar(&all, depth - 1)),
            2 => value += &format!(" + {}", self.column(outer)),
            _ => {}
        }
        let from = format!("FROM {table} {own} WHERE {condition}");
        match self.random.u8(..14) {
            0 => format!("SELECT DISTINCT {value} AS x {from}"),
            1 => format!(
                "SELECT {}({value})::int AS x {from}",
                self.pick(&["count", "sum", "min", "max"])
            ),
            2 => format!("SELECT count(*)::int AS x {from} HAVING count(*) > 1"),
            3 => format!(
                "SELECT count(*)::int AS x {from} GROUP BY {own}.k{}",
                self.pick(&["", " HAVING count(*) > 1"])
            ),
            4 => format!(
                "SELECT {value} AS x {from} ORDER BY 1 {} LIMIT 2 OFFSET {}",
                self.pick(&["", "DESC"]),
                self.random.u8(..2)
            ),
            5 => format!(
                "SELECT ({} OVER (PARTITION BY {own}.k ORDER BY {own}.id))::int AS x {from}",
                self.pick(&["row_number()", "sum(1)", "lag(7)"])
            ),
            6 | 7 if depth > 0 => {
                let operator =
                    self.pick(&["UNION", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT ALL"]);
                format!(
                    "SELECT {value} AS x {from} {operator} ({})",
                    self.rows(outer, depth - 1)
                )
            }
            8 => {
                let (kind, other, on) = (
                    self.pick(&["JOIN", "LEFT JOIN", "RIGHT JOIN"]),
                    self.pick(&TABLES),
                    self.link(&second, &all),
                );
                format!(
                    "SELECT {second}.v AS x FROM {table} {own} {kind} {other} {second} ON {on} WHERE {condition}"
                )
            }
            9 => format!("SELECT generate_series(2, {value}) AS x {from}"),
            10 => format!(
                "SELECT x FROM (VALUES ({}), ({})) {second}(x)",
                self.column(outer),
                self.column(outer)
            ),
            _ => format!("SELECT {value} AS x {from}"),
        }
    }

    /// An integer that a subquery gives.
    fn scalar(&mut self, outer: &[&str], depth: usize) -> String {
        let (rows, alias) = (self.rows(outer, depth), self.alias());
        match self.random.u8(..6) {
            0 => format!("(SELECT x FROM ({rows}) {alias} ORDER BY x LIMIT 1)"),
            1 => format!("(ARRAY(SELECT x FROM ({rows}) {alias} ORDER BY x DESC))[2]"),
            2 => format!("cardinality(ARRAY({rows}))"),
            3 => format!("(SELECT count(DISTINCT x)::int FROM ({rows}) {alias})"),
            _ => format!(
                "(SELECT {}(x)::int FROM ({rows}) {alias})",
                self.pick(&["count", "sum", "max"])
            ),
        }
    }

    /// A condition that a subquery decides.
    fn test(&mut self, outer: &[&str], depth: usize) -> String {
        let (not, value) = (self.pick(&["", "NOT "]), self.column(outer));
        match self.random.u8(..6) {
            0 | 1 => format!("{not}EXISTS ({})", self.rows(outer, depth)),
            2 => format!("{value} {not}IN ({})", self.rows(outer, depth)),
            3 => format!(
                "{value} {} {} ({})",
                self.pick(&["<", "=", ">=", "<>"]),
                self.pick(&["ANY", "ALL"]),
                self.rows(outer, depth)
            ),
            4 => format!(
                "({value}, 1) {not}IN (SELECT x, x % 2 FROM ({}) {})",
                self.rows(outer, depth),
                self.alias()
            ),
            _ => format!("{value} < {}", self.scalar(outer, depth)),
        }
    }

    fn query(&mut self) -> String {
        let (table, other, depth) = (
            self.pick(&TABLES),
            self.pick(&TABLES),
            self.random.usize(..2),
        );
        let (scalar, test, rows) = (
            self.scalar(&["o"], depth),
            self.test(&["o"], depth),
            self.rows(&["o"], depth),
        );
        match self.random.u8(..15) {
            0 => format!("SELECT o.id, {scalar}, {test} FROM {table} o"),
            1 => format!("SELECT o.id FROM {table} o WHERE {test}"),
            2 => format!("SELECT o.id FROM {table} o WHERE o.k = 1 OR {test}"),
            3 => format!("SELECT o.k, sum({scalar}), avg({scalar}) FROM {table} o GROUP BY o.k"),
            4 => format!("SELECT count(*) FILTER (WHERE {test}) FROM {table} o"),
            5 => format!("SELECT {scalar}, count(*) FROM {table} o GROUP BY 1"),
            6 => format!("SELECT o.id FROM {table} o ORDER BY {scalar}, o.id LIMIT 3"),
            7 => format!(
                "SELECT o.id, count(*) FROM {table} o GROUP BY o.id, o.k, o.v, o.geom HAVING {test}"
            ),
            8 => format!(
                "SELECT o.id, rank() OVER (PARTITION BY {test} ORDER BY {scalar}) FROM {table} o"
            ),
            9 => format!("SELECT o.id, s.x FROM {table} o, LATERAL ({rows}) s"),
            10 => format!(
                "SELECT o.id, s.x FROM {table} o LEFT JOIN LATERAL ({rows}) s ON {}",
                self.pick(&["true", "s.x > o.k"])
            ),
            11 => {
                let (kind, test) = (
                    self.pick(&["JOIN", "LEFT JOIN", "RIGHT JOIN"]),
                    self.test(&["o", "p"], 0),
                );
                format!("SELECT o.id, p.id FROM {table} o {kind} {other} p ON o.k = p.k AND {test}")
            }
            12 => format!("SELECT DISTINCT CASE WHEN {test} THEN {scalar} END FROM {table} o"),
            13 => format!(
                "SELECT id FROM {other} ORDER BY id LIMIT (SELECT count(*) FROM {table} o WHERE {test})"
            ),
            _ => format!("SELECT array_agg(o.id ORDER BY {scalar}, o.id)::text FROM {table} o"),
        }
    }
}

#[tokio::test]
async fn a_subquery_works_in_every_clause() {
    let world = World::new(&tables(), "").await;
    let mut generator = Generator {
        random: Rng::with_seed(setting("GEOFED_SEED", 1)),
        aliases: 0,
    };
    let mut faults = Vec::new();
    for _ in 0..setting("GEOFED_SUBQUERIES", 120) {
        let sql = generator.query();
        faults.extend(world.fault(&sql, &world.expected(&sql).await).await);
    }
    assert_none(&faults);
}

#[tokio::test]
async fn a_subquery_keeps_its_spatial_filter() {
    let world = World::new(&tables(), "").await;
    let inside = "FROM two.b WHERE ST_Contains(a.geom, b.geom)";
    for sql in [
        format!("SELECT avg((SELECT count(*) {inside})) FROM one.a"),
        format!("SELECT count(*) FILTER (WHERE EXISTS (SELECT {inside})) FROM one.a"),
        format!("SELECT count(*) FROM one.a GROUP BY (SELECT max(v) {inside})"),
        format!("SELECT id FROM one.a ORDER BY (SELECT count(*) {inside})"),
        format!("SELECT ARRAY(SELECT DISTINCT v {inside} ORDER BY 1)::text FROM one.a"),
        format!("SELECT id FROM one.a WHERE EXISTS (SELECT 1 {inside} HAVING count(*) > 2)"),
        format!(
            "SELECT id FROM one.a WHERE k IN (SELECT k {inside} UNION SELECT k FROM two.c WHERE ST_Intersects(a.geom, c.geom))"
        ),
        format!(
            "SELECT id, n FROM one.a, LATERAL (SELECT rank() OVER (ORDER BY v) AS n {inside}) s"
        ),
    ] {
        let plan = world.analyze("", &sql).await;
        assert!(
            plan.matches("Filter: box(").count() >= sql.matches("ST_").count(),
            "{sql}\n{plan}"
        );
        assert_eq!(world.fault(&sql, &world.expected(&sql).await).await, None);
    }
}
