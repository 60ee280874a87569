//! The statements of `tests/cases/statements.sql` beside PostgreSQL, and those of the first release.

use geofed_shared::protocol::v1::DatumKind::{Decimal, Integer, Real, Text};
use tonic::Code;

use super::{World, assert_none};

async fn world() -> (World, &'static str) {
    let (tables, statements) = include_str!("../../cases/statements.sql")
        .split_once("-- statements\n")
        .unwrap();
    (World::new(tables, "").await, statements)
}

/// Each row as JSON shows the names of its columns, and their values as text.
#[tokio::test]
async fn statements_give_postgresqls_rows_or_fail_as_it_does() {
    let ((world, statements), mut faults) = (world().await, Vec::new());
    for line in statements
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with("--"))
    {
        let (must_fail, line) = line
            .strip_prefix("! ")
            .map_or((false, line), |line| (true, line));
        let (preamble, query) = line
            .strip_prefix("SET")
            .and_then(|_| line.split_once(';'))
            .unwrap_or(("SET TIME ZONE 'UTC'", line));
        let sql = format!("{preamble}; SELECT row_to_json(result)::text FROM ({query}) result");
        let (mut expected, ours) = (
            world.oracle.try_rows(&sql).await,
            world.client.query(&sql).await,
        );
        assert_eq!(expected.is_err(), must_fail, "{line}\n{expected:?}");
        let mut ours = ours.map(|answer| answer.rows());
        if !query.rsplit(')').next().unwrap().contains("ORDER BY") {
            expected
                .iter_mut()
                .chain(ours.iter_mut())
                .for_each(|rows| rows.sort());
        }
        match (expected, ours) {
            (Ok(expected), Ok(ours)) if expected == ours => {}
            (Err(_), Err(status))
                if status.code() != Code::Internal && !status.message().contains("DataFusion") => {}
            (expected, ours) => {
                let shown = |rows: Vec<Vec<Option<String>>>| {
                    rows.concat().into_iter().flatten().collect::<String>()
                };
                let (expected, ours) = (
                    expected.map_or_else(|error| error, shown),
                    ours.map_or_else(|status| status.message().into(), shown),
                );
                faults.push(format!(
                    "{line}\n  PostgreSQL: {expected:.500}\n  geofed:     {ours:.500}"
                ));
            }
        }
    }
    assert_none(&faults);
}

#[tokio::test]
async fn what_the_first_release_took_keeps_its_answer_and_its_type() {
    let (world, _) = world().await;
    for (expr, kind, sql_type, value) in [
        ("1 + 2", Integer, "bigint", "3"),
        ("1.5 * 2", Real, "double precision", "3"),
        ("round(1.005, 2)", Real, "double precision", "1.01"),
        (
            "(SELECT avg(id) FROM one.people)",
            Real,
            "double precision",
            "3.5",
        ),
        (
            "(SELECT sum(id::int8) FROM one.people)",
            Integer,
            "bigint",
            "21",
        ),
        (
            "(SELECT stddev(id) > 1 FROM one.people)::int",
            Integer,
            "integer",
            "1",
        ),
        (
            "(SELECT median(id) FROM one.people WHERE id < 4)::int",
            Integer,
            "integer",
            "2",
        ),
        (
            "(SELECT sum(pay) FROM one.people)",
            Decimal,
            "numeric(18,2)",
            "8001.25",
        ),
        (
            "(SELECT ratio FROM one.people WHERE id = 1)",
            Real,
            "double precision",
            "1",
        ),
        (
            "(SELECT tags FROM one.people WHERE tags LIKE '%x,y%')",
            Text,
            "text",
            "{x,y}",
        ),
        (
            "(SELECT upper(doc) FROM one.people WHERE id = 3)",
            Text,
            "text",
            "[1, 2]",
        ),
        (
            "(SELECT id AS n FROM one.people GROUP BY n HAVING n > 5)",
            Integer,
            "integer",
            "6",
        ),
        (
            "(SELECT id FROM one.people QUALIFY row_number() OVER (ORDER BY id DESC) = 2)",
            Integer,
            "integer",
            "5",
        ),
        (
            "(SELECT max(value) FROM generate_series(1, 3))",
            Integer,
            "bigint",
            "3",
        ),
        (
            "extract(year FROM DATE '2024-03-05')",
            Integer,
            "integer",
            "2024",
        ),
        ("round(2.567::float8, 1)", Real, "double precision", "2.6"),
        ("5.5::float8 % 2", Real, "double precision", "1.5"),
        (
            "(SELECT CASE WHEN id = 1 THEN 'none' ELSE id END FROM one.people WHERE id = 2)",
            Text,
            "text",
            "2",
        ),
        ("nvl(NULL, 4)", Integer, "bigint", "4"),
        (
            "TRY_CAST('x' AS int) IS NULL AND TRY_CAST('7' AS int) = 7",
            geofed_shared::protocol::v1::DatumKind::Boolean,
            "boolean",
            "t",
        ),
        (
            "to_char(DATE '2024-03-05', '%Y/%m')",
            Text,
            "text",
            "2024/03",
        ),
        (
            "to_date('05/03/2024', '%d/%m/%Y')::text",
            Text,
            "text",
            "2024-03-05",
        ),
    ] {
        let answer = world
            .client
            .query(&format!("SELECT {expr}"))
            .await
            .unwrap_or_else(|status| panic!("{expr}: {status}"));
        let column = &answer.header.columns[0];
        assert_eq!(
            (
                column.kind(),
                &*column.sql_type,
                answer.rows()[0][0].as_deref()
            ),
            (kind, sql_type, Some(value)),
            "{expr}"
        );
    }
}
