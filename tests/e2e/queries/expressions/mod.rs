//! Seeded random expressions beside PostgreSQL, computed at the coordinator and at a site.
//!
//! `GEOFED_EXPRESSIONS` sets how many are tried, and `GEOFED_SEED` which.

mod generate;

use itertools::Itertools;
use tonic::Code;

use self::generate::{Generator, ROWS, quoted};
use super::{World, setting};

const BATCH: usize = 25;
const ZONES: [&str; 4] = ["UTC", "UTC", "Europe/Berlin", "America/St_Johns"];

/// An expression, and PostgreSQL's type and text for it.
type Answered = (String, [Option<String>; 2]);

struct Trial<'a> {
    world: &'a World,
    preamble: String,
    row: usize,
}

#[derive(Debug)]
enum Outcome {
    Same,
    /// It gives an error for a value that PostgreSQL takes, as for an interval that wraps around there.
    Declined(String),
    Differs(String),
}

fn failure(status: tonic::Status) -> Outcome {
    let is_not_understood = ["syntax error", "there is no", "not unique"]
        .iter()
        .any(|words| status.message().contains(words));
    // PostGIS compares bytes with text, by reading both as shapes.
    let is_accident = ["operator", "bytea", "text"]
        .iter()
        .all(|word| status.message().contains(word));
    match status.code() {
        Code::Unimplemented | Code::ResourceExhausted | Code::InvalidArgument
            if !is_not_understood || is_accident =>
        {
            Outcome::Declined(status.message().into())
        }
        _ => Outcome::Differs(status.message().into()),
    }
}

impl Trial<'_> {
    /// The limit keeps the expressions from the site.
    fn at_coordinator(&self, list: &str) -> String {
        format!(
            "{} SELECT {list} FROM (SELECT * FROM s.vals WHERE id = {} LIMIT 1) v",
            self.preamble, self.row
        )
    }

    fn at_site(&self, condition: &str) -> String {
        format!(
            "{} SELECT id FROM s.vals WHERE id = {} AND {condition}",
            self.preamble, self.row
        )
    }

    async fn check(&self, cases: &[Answered]) -> Outcome {
        let list = cases
            .iter()
            .map(|(expr, _)| format!("pg_typeof({expr})::text, ({expr})::text"))
            .join(", ");
        let expected = cases
            .iter()
            .flat_map(|(_, answer)| answer.clone())
            .collect_vec();
        match self
            .world
            .client
            .query(&self.at_coordinator(&list))
            .await
            .map(|answer| answer.rows().concat())
        {
            Ok(values) if values == expected => {}
            Ok(values) => return Outcome::Differs(format!("{values:?}")),
            Err(status) => return failure(status),
        }
        let is_expected = |(expr, [_, text]): &Answered| match text {
            Some(text) => format!("({expr})::text = {}", quoted(text)),
            None => format!("({expr})::text IS NULL"),
        };
        match self
            .world
            .client
            .query(&self.at_site(&cases.iter().map(is_expected).join(" AND ")))
            .await
        {
            Ok(answer) if answer.values.len() == 1 => Outcome::Same,
            Ok(_) => Outcome::Differs("another value at the site".into()),
            Err(status) => failure(status),
        }
    }

    async fn check_failure(&self, expr: &str) -> Outcome {
        for sql in [
            self.at_coordinator(&format!("({expr})::text")),
            self.at_site(&format!("({expr})::text = '?'")),
        ] {
            match self.world.client.query(&sql).await {
                Ok(answer) => {
                    return Outcome::Differs(format!("no error, but {:?}", answer.rows()));
                }
                Err(status)
                    if matches!(
                        status.code(),
                        Code::Internal | Code::Unavailable | Code::Unknown
                    ) =>
                {
                    return failure(status);
                }
                Err(_) => {}
            }
        }
        Outcome::Same
    }
}

#[tokio::test]
async fn random_expressions_give_what_postgresql_gives() {
    let mut generator = Generator::new(setting("GEOFED_SEED", 1));
    let world = World::new(&format!("-- site s\n{}", generator.table()), "").await;
    world
        .oracle
        .execute("SET statement_timeout = '300ms'")
        .await;
    let (mut tried, mut refused, mut declined, mut faults) = (0, 0, Vec::new(), Vec::new());
    while tried < setting("GEOFED_EXPRESSIONS", 1000) {
        let preamble = format!(
            "SET TIME ZONE '{}';",
            generator.random.choice(ZONES).unwrap()
        );
        world.oracle.execute(&preamble).await;
        let trial = Trial {
            world: &world,
            preamble,
            row: generator.random.usize(..ROWS),
        };
        let (mut answered, mut outcomes) = (Vec::new(), Vec::new());
        for _ in 0..BATCH {
            let (of, depth) = (generator.any_type(), generator.random.usize(1..=3));
            let of = if generator.random.u8(..4) == 0 {
                generator
                    .random
                    .choice(["bool", "text"])
                    .unwrap()
                    .parse()
                    .unwrap()
            } else {
                of
            };
            let expr = generator.expr(&of, depth);
            let sql = format!(
                "SELECT pg_typeof({expr})::text, ({expr})::text FROM s.vals WHERE id = {}",
                trial.row
            );
            match world.oracle.try_rows(&sql).await {
                Ok(rows) if rows[0][1].as_ref().is_none_or(|text| text.len() < 10_000) => {
                    answered.push((expr, rows.concat().try_into().unwrap()))
                }
                // The first release took some ill-typed calls, and bins of months. They still answer.
                Err(error)
                    if ![
                        "timeout",
                        "does not exist",
                        "cannot be matched",
                        "not unique",
                        "containing months",
                    ]
                    .iter()
                    .any(|words| error.contains(words)) =>
                {
                    refused += 1;
                    outcomes.push((trial.check_failure(&expr).await, expr, error));
                }
                _ => continue,
            }
            tried += 1;
        }
        if !answered.is_empty() && !matches!(trial.check(&answered).await, Outcome::Same) {
            for case in &answered {
                outcomes.push((
                    trial.check(std::slice::from_ref(case)).await,
                    case.0.clone(),
                    format!("{:?}", case.1),
                ));
            }
        }
        for (outcome, expr, expected) in outcomes {
            match outcome {
                Outcome::Same => {}
                Outcome::Declined(reason) => {
                    declined.push(reason.lines().next().unwrap().to_owned())
                }
                Outcome::Differs(ours) => {
                    let columns = expr.split(|c: char| !c.is_alphanumeric()).filter(|word| {
                        word.len() > 1
                            && word.starts_with(['a', 'b'])
                            && word[1..].parse::<u8>().is_ok()
                    });
                    let list = columns
                        .unique()
                        .map(|column| format!("'{column}=' || quote_nullable({column})"))
                        .join(", ");
                    let row = world
                        .oracle
                        .try_rows(&format!(
                            "SELECT concat_ws(' ', '', {list}) FROM s.vals WHERE id = {}",
                            trial.row
                        ))
                        .await;
                    let row = row
                        .ok()
                        .and_then(|rows| rows[0][0].clone())
                        .unwrap_or_default();
                    faults.push(format!(
                        "{} {expr}{row}\n  PostgreSQL: {expected:.300}\n  geofed: {:.300}",
                        trial.preamble,
                        ours.lines().next().unwrap()
                    ));
                }
            }
        }
    }
    println!(
        "{tried} expressions, of which both refuse {refused}, and geofed alone declines {}",
        declined.len()
    );
    declined
        .iter()
        .counts()
        .iter()
        .sorted_by_key(|(_, count)| **count)
        .rev()
        .take(40)
        .for_each(|(reason, count)| println!("{count} × {reason}"));
    assert!(
        faults.is_empty(),
        "{} faults:\n{}",
        faults.len(),
        faults.join("\n")
    );
    assert!(declined.len() * 100 < tried as usize);
}

#[tokio::test]
async fn a_site_computes_such_conditions_itself() {
    let world = World::new("-- site s\nCREATE TABLE t AS SELECT i AS id, i / 7.0 AS n, md5(i::text) AS word FROM generate_series(1, 20000) i", "").await;
    let sql = "SELECT id FROM s.t WHERE coalesce(CASE WHEN id % 2 = 0 THEN upper(word) END, (round(n, 2) * 3)::text)::text = '3.00'";
    let answer = world.client.query(sql).await.unwrap();
    assert_eq!(answer.rows(), world.expected(sql).await);
    assert!(
        answer.traffic[0].bytes_received < 2000,
        "{:?}",
        answer.traffic
    );
}
