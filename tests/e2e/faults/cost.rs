//! Queries that would take all the memory, or each other's places.

use futures::future::join_all;
use tonic::Code;

use super::{connections, database, until};
use crate::processes::{Federation, Process};

/// An agent whose config file has these limits.
fn agent(source: &str, limits: &str) -> Process {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("version = 1\n[limits]\n{limits}")).unwrap();
    Process::agent(source, &["--config", file.path().to_str().unwrap()])
}

#[tokio::test]
async fn what_expressions_make_counts_against_the_memory_of_either_server() {
    let (database, limit) = (database().await, "query_memory = '32 MiB'");
    let agents = vec![("a", agent(&database.url(), limit))];
    let federation = Federation::over(agents, &format!("[limits]\n{limit}"));
    let client = federation.client();
    let long = "length(repeat(md5(id::text), 1000000))";
    let dense = "ST_NPoints(ST_Segmentize(ST_Expand(geom, 1000), 0.002))";
    for (sql, is_at_site) in [
        (
            format!("SELECT {long} FROM generate_series(1, 100) id"),
            false,
        ),
        (format!("SELECT id FROM a.zones WHERE {dense} > id"), true),
    ] {
        let error = client.error(&sql).await;
        let message = error.message();
        assert_eq!(error.code(), Code::ResourceExhausted, "{error}");
        assert!(message.contains("query_memory is 32.0 MiB"), "{error}");
        assert_eq!(message.starts_with("site a"), is_at_site, "{error}");
    }
    assert_eq!(client.value("SELECT count(*) FROM a.zones").await, "25");
}

#[tokio::test]
async fn long_functions_and_joins_stop_at_the_deadline_or_refuse() {
    let database = database().await;
    let agents = vec![("a", Process::agent(&database.url(), &[]))];
    let federation = Federation::over(agents, "[limits]\nquery_timeout = '2s'");
    let (a, b) = ("repeat('a', 9000000)", "repeat('b', 9000000) || 'a'");
    let ones = "('[' || repeat('0,', 30000) || '1]')::jsonb";
    let rows = "generate_series(1, 1000000)";
    for value in [
        format!("count(*) FROM {rows} a JOIN {rows} b ON a > b AND b > a"),
        format!("count(*) FROM {rows} a JOIN {rows} b ON a % 2 = b % 2 AND a > b AND b > a"),
        format!("translate({a}, {b}, 'c')"),
        format!("btrim({a}, {b})"),
        format!("position(({a} || 'b')::bytea IN ({a} || {a})::bytea)"),
        "regexp_count(repeat('a', 3000000), 'a*b|a')".into(),
        format!("{ones} @> ('[' || repeat('1,', 30000) || '1]')::jsonb"),
    ] {
        let error = federation.client().error(&format!("SELECT {value}")).await;
        assert_eq!(error.code(), Code::DeadlineExceeded, "{value}: {error}");
        federation.coordinator.until_idle();
    }

    let federation = Federation::start(&[("a", &database.url())]);
    let (client, many_digits) = (federation.client(), "repeat('7', 5000)::numeric");
    for (value, cause) in [
        (format!("{a} ~ '(a{{1,100}}){{1,30}}b'"), "too complex"),
        (format!("ln({many_digits})"), "4000 digits"),
        (format!("log(2, {many_digits})"), "4000 digits"),
        (format!("power({many_digits}, 0.1)"), "4000 digits"),
    ] {
        let error = client.error(&format!("SELECT {value}")).await;
        assert!(error.message().contains(cause), "{value}: {error}");
    }
    let ordinary = "SELECT regexp_count(repeat('é', 1000000) || ' 12', '\\w{2,5} \\d+')";
    assert_eq!(client.value(ordinary).await, "1");
    let wide = "SELECT length(to_char(1, repeat('9', 200000)))";
    assert_eq!(client.value(wide).await, "200001");
}

#[tokio::test]
async fn a_window_that_copies_a_large_value_to_every_row_is_refused() {
    let database = database().await;
    let agents = vec![("a", Process::agent(&database.url(), &[]))];
    let federation = Federation::over(agents, "[limits]\nquery_memory = '64 MiB'");
    let (client, long) = (federation.client(), "repeat(note, (id = 1)::int * 2000)");
    for call in [
        "string_agg(note, '') OVER ()".into(),
        "array_agg(id) OVER (ORDER BY id)".into(),
        "ST_Collect(geom) OVER (PARTITION BY id % 2)".into(),
        format!("max({long}) FILTER (WHERE id < 9) OVER ()"),
        format!("nth_value({long}, 2) OVER (ORDER BY id)"),
    ] {
        let sql = |rows| {
            format!("SELECT length(({call})::text) FROM a.points WHERE id < {rows} ORDER BY id")
        };
        let error = client.error(&sql(10_000)).await;
        assert!(
            error.message().contains("a window's results"),
            "{call}: {error}"
        );
        let few = sql(20);
        let expected = database.try_rows(&few.replace("a.", "")).await.unwrap();
        assert_eq!(client.query(&few).await.unwrap().rows(), expected, "{call}");
    }
}

#[tokio::test]
async fn a_large_value_on_every_row_streams_within_the_limit() {
    let database = database().await;
    let agents = vec![("a", Process::agent(&database.url(), &[]))];
    let federation = Federation::over(agents, "[limits]\nquery_memory = '64 MiB'");
    let large = "SELECT repeat(md5(min(name)), 32768) AS t FROM a.zones";
    let either = |text: &str| format!("octet_length(CASE WHEN id % 2 = 0 THEN {text} ELSE '' END)");
    let (constant, joined) = (either(&format!("({large})")), either("t"));
    for sql in [
        format!("SELECT sum({constant}) FROM generate_series(1, 1000) id"),
        format!("SELECT sum({constant}) FROM a.points WHERE id < 1000"),
        format!("SELECT sum({joined}) FROM ({large}) l, generate_series(1, 1000) id"),
    ] {
        let bytes = federation.client().value(&sql).await;
        assert_eq!(bytes, (500 << 20).to_string(), "{sql}");
    }
}

#[tokio::test]
async fn a_large_shape_from_a_subquery_still_filters_at_a_site() {
    let database = database().await;
    let federation = Federation::start(&[("a", &database.url())]);
    let large = "(SELECT ST_Segmentize(ST_Expand(geom, 0.1), 0.001) FROM a.zones WHERE id = 3)";
    let sql = format!(
        "SELECT count(*), max(ST_NPoints({large})) > 1000 FROM a.points WHERE ST_Intersects(geom, {large})"
    );
    let client = federation.client();
    let expected = database.try_rows(&sql.replace("a.", "")).await.unwrap();
    assert_eq!(client.query(&sql).await.unwrap().rows(), expected);
    let plan = client
        .query(&format!("EXPLAIN {sql}"))
        .await
        .unwrap()
        .rows();
    let lines: Vec<_> = plan.into_iter().flatten().flatten().collect();
    assert!(
        lines
            .iter()
            .any(|line| line.contains("Filter of points at a")),
        "{lines:?}"
    );
    assert!(lines.iter().all(|line| line.len() < 1000), "{lines:?}");
}

#[tokio::test]
async fn queries_that_take_two_sites_in_opposite_orders_all_finish() {
    let database = database().await;
    let limits = "concurrent_queries = 2\nqueue_timeout = '10m'";
    let agents = ["a", "b"].map(|site| (site, agent(&database.url(), limits)));
    let federation = Federation::over(agents.into(), "[limits]\nquery_timeout = '2m'");
    federation.client().await_statistics().await;
    let locker = database.reconnect().await;
    locker.execute("BEGIN; LOCK TABLE zones").await;
    let queries = [("a", "b"), ("b", "a")].repeat(2).into_iter();
    let queries = queries.map(|(first, second)| {
        let client = federation.client();
        let sql = format!(
            "SELECT count(*) FROM {second}.points WHERE id < (SELECT max(id) FROM {first}.zones)"
        );
        tokio::spawn(async move { client.value(&sql).await })
    });
    let queries: Vec<_> = queries.collect();
    // Each now holds a place at its first site, and none is left.
    let waiting = connections("wait_event_type = 'Lock'");
    until(&database, &format!("(SELECT count(*) {waiting}) = 4")).await;
    locker.execute("COMMIT").await;
    for count in join_all(queries).await {
        assert_eq!(count.unwrap(), "24");
    }
}
