//! SQL as programs write it: long, and with much that recurs.

use itertools::Itertools;

use super::{database, sorted};
use crate::processes::Federation;

/// `WITH` queries that each compute `step` from the `x` of the one before.
fn chained(count: usize, step: &str, condition: &str) -> String {
    let steps = (1..=count).map(|n| {
        format!(
            ", s{n} AS MATERIALIZED (SELECT {step} AS x FROM s{})",
            n - 1
        )
    });
    format!(
        "WITH s0 AS (SELECT id::bigint AS x FROM a.zones){} SELECT x FROM s{count} WHERE {condition}",
        steps.collect::<String>()
    )
}

fn nested(count: usize, before: &str, after: &str) -> String {
    let (before, after) = (before.repeat(count), after.repeat(count));
    format!("SELECT sum({before}id{after}) FROM a.zones")
}

#[tokio::test]
async fn long_chains_have_the_answers_of_postgres() {
    let database = database().await;
    let federation = Federation::start(&[("a", &database.url())]);
    let chain = |term: fn(usize) -> String, connective| {
        format!(
            "SELECT id FROM a.zones WHERE {}",
            (10..5010).map(term).join(connective)
        )
    };
    for sql in [
        chain(|n| format!("id = {n}"), " OR "),
        chain(|n| format!("id = {n} AND name = 'zone {n}'"), " OR "),
        chain(|n| format!("id <> {n}"), " AND "),
        format!(
            "SELECT (id{0} + 0.5{0} + 0.1::float8{0} - '2')::text FROM a.zones",
            " + id / 3 - 1".repeat(100)
        ),
        format!(
            "SELECT (current_date{} - current_date)::text, 1{} + NULL FROM a.zones",
            " + id".repeat(200),
            " + 1".repeat(200)
        ),
        nested(40, "coalesce(", ", 0)"),
        nested(40, "nullif(", ", 3)"),
        nested(40, "abs(", ")"),
        format!(
            "SELECT z0.id, z39.id FROM a.zones z0{}",
            (1..40)
                .map(|n| format!(" JOIN a.zones z{n} ON z{n}.id = z{}.id", n - 1))
                .join("")
        ),
        chained(40, "x + x", "true"),
        chained(40, "x + x", "x % 3 = 0"),
        // Each of these nests deeper than a site takes, though its parts do not.
        format!(
            "SELECT count(*) FROM a.zones WHERE {} > 99",
            ["id"; 64].join(" + ")
        ),
        format!(
            "SELECT id FROM a.zones WHERE {}id > 2{}",
            "(".repeat(30),
            ") IS NOT FALSE".repeat(30)
        ),
        chained(30, "CASE WHEN x > 40 THEN x - 7 ELSE x * 2 END", "x > 30"),
    ] {
        let expected = sorted(database.rows(&sql.replace(" a.", " ")).await);
        assert!(!expected.is_empty());
        assert_eq!(
            sorted(federation.client().rows(&sql).await),
            expected,
            "{sql:.200}"
        );
    }

    // This sum passes the depth of PostgreSQL's own stack, so there its terms are rows.
    let long_sum = chain(|n| format!("id * {n} - 7"), " + ") + " > 100000000";
    let same = "SELECT id FROM zones WHERE (SELECT sum(id * n - 7) FROM generate_series(10, 5009) n) > 100000000";
    assert_eq!(
        sorted(federation.client().rows(&long_sum).await),
        sorted(database.rows(same).await)
    );
}
