//! Runs the calls of `calls.txt` through geofed and through PostGIS, and compares the results.
//!
//! `GEOFED_SEED` sets the random shapes. `GEOFED_CALLS` keeps only the lines that hold its text.

use geofed_shared::function;
use geofed_shared::geometry::ewkb;
use itertools::Itertools;
use tonic::Code;

use super::calls::{Call, Template, templates};
use crate::processes::{Client, Federation};
use crate::servers::{Database, Postgres};
use crate::setting;

/// How many calls go into one query.
const BATCH: usize = 60;
/// Stands for the result of a call that ends PostGIS's process, or never ends.
const CRASH: &str = "crash";

/// The text of a value, or of an error after `error: `. `None` is NULL.
type Outcome = Option<String>;

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn is_error(outcome: &Outcome) -> bool {
    outcome
        .as_ref()
        .is_some_and(|text| text.starts_with("error: "))
}

/// It has a server of its own, since a crash ends all connections to one.
struct Oracle {
    database: Database,
    server: Postgres,
}

impl Oracle {
    async fn start() -> Self {
        let server = Postgres::start();
        let database = server.database("functions").await;
        database.execute(include_str!("compare.sql")).await;
        let settings = ["client_min_messages = error", "statement_timeout = '20s'"];
        database
            .execute(
                &settings
                    .map(|setting| format!("ALTER DATABASE {} SET {setting}", database.name))
                    .join(";"),
            )
            .await;
        Self {
            database: database.reconnect().await,
            server,
        }
    }

    async fn batch(&mut self, calls: &[String]) -> Option<Vec<Outcome>> {
        let sql = format!(
            "SELECT outcome(e) FROM unnest(ARRAY[{}]) e",
            calls.iter().map(|call| quoted(call)).join(",")
        );
        let rows = self.database.try_rows(&sql).await;
        if rows.is_err() {
            self.database = self.server.after_recovery(&self.database.name).await;
        }
        rows.ok().map(|rows| rows.concat())
    }

    async fn outcomes(&mut self, calls: &[String]) -> Vec<Outcome> {
        let mut outcomes = Vec::new();
        for batch in calls.chunks(BATCH) {
            match self.batch(batch).await {
                Some(whole) => outcomes.extend(whole),
                None => {
                    for call in batch.chunks(1) {
                        outcomes.extend(self.batch(call).await.unwrap_or(vec![Some(CRASH.into())]));
                    }
                }
            }
        }
        outcomes
    }
}

async fn ask(client: &Client, calls: &[&Call]) -> Result<Vec<Outcome>, String> {
    let sql = format!(
        "SELECT {}",
        calls
            .iter()
            .map(|call| format!("({})::text", call.sql))
            .join(", ")
    );
    let answer = client
        .query(&sql)
        .await
        .map_err(|status| match status.code() {
            Code::InvalidArgument | Code::Unimplemented | Code::ResourceExhausted => {
                format!("error: {}", status.message().lines().next().unwrap())
            }
            code => format!("{code:?}: {}", status.message()),
        });
    answer.map(|answer| answer.rows().concat())
}

/// Calls that are expected to give a value share their queries.
async fn ours(client: &Client, calls: &[Call], theirs: &[Outcome]) -> Vec<Outcome> {
    let mut outcomes = vec![None; calls.len()];
    let (mut alone, together): (Vec<usize>, Vec<usize>) =
        (0..calls.len()).partition(|at| is_error(&theirs[*at]));
    for batch in together.chunks(BATCH) {
        match ask(client, &batch.iter().map(|at| &calls[*at]).collect_vec()).await {
            Ok(values) => batch
                .iter()
                .zip(values)
                .for_each(|(at, value)| outcomes[*at] = value),
            Err(_) => alone.extend(batch),
        }
    }
    for at in alone {
        outcomes[at] = ask(client, &[&calls[at]])
            .await
            .map_or_else(Some, |mut values| values.remove(0));
    }
    outcomes
}

/// Has a site compute one call of each scalar function, with a first shape that depends on a column.
async fn at_site(client: &Client, calls: &[Call], ours: &[Outcome]) -> Vec<String> {
    let varying = calls
        .iter()
        .zip(ours)
        .filter_map(|(Call { sql, .. }, outcome)| {
            let end = sql.find("'::geo").filter(|_| {
                !sql.contains("SELECT") && !sql.contains("generatepoints") && !is_error(outcome)
            })?;
            let (start, end) = (
                sql[..end].rfind('\'')?,
                end + 3 + sql[end + 3..].find('y')? + 1,
            );
            Some((
                format!(
                    "{}CASE WHEN id = 1 THEN {} END{}",
                    &sql[..start],
                    &sql[start..end],
                    &sql[end..]
                ),
                outcome.as_ref()?,
            ))
        });
    let mut faults = Vec::new();
    for (call, expected) in
        varying.unique_by(|(call, _)| call.split(['(', '\'']).next().map(str::to_owned))
    {
        let sql = format!(
            "SELECT count(*) FROM s.one WHERE ({call})::text = {}",
            quoted(expected)
        );
        let plan = client
            .rows(&format!("EXPLAIN {sql}"))
            .await
            .concat()
            .into_iter()
            .flatten()
            .join("\n");
        if client.value(&sql).await != "1" || !plan.contains("Filter of one at s") {
            faults.push(format!("{call} at a site: {plan}"));
        }
    }
    faults
}

/// With each shape as its EWKT.
fn readable(outcome: &Outcome) -> String {
    let words = outcome
        .as_deref()
        .unwrap_or("NULL")
        .split_inclusive(|c: char| !c.is_ascii_alphanumeric());
    let spelt = |word: &str| {
        let digits = word.trim_end_matches(|c: char| !c.is_ascii_alphanumeric());
        let bytes = ewkb::from_hex(digits.as_bytes())
            .filter(|_| digits.starts_with("01") && digits.len() >= 18)?;
        let srid = ewkb::srid(&bytes)
            .ok()
            .filter(|srid| srid.0 != 0)
            .map(|srid| format!("SRID={srid};"));
        Some(srid.unwrap_or_default() + &ewkb::to_wkt(&bytes).ok()? + &word[digits.len()..])
    };
    words
        .map(|word| spelt(word).unwrap_or(word.to_owned()))
        .collect()
}

/// The same words, and numbers that differ only by rounding.
fn is_same(ours: &str, theirs: &str, tolerance: f64) -> bool {
    let pieces = |text: &'_ str| {
        let runs = text
            .chars()
            .chunk_by(|c| c.is_ascii_digit() || matches!(c, '.' | '-' | '+' | 'e'));
        runs.into_iter()
            .map(|(_, run)| run.collect::<String>())
            .collect_vec()
    };
    let (is_hex, ours, theirs) = (
        ours.starts_with(['\\', '0']) && ours.len() > 30,
        pieces(ours),
        pieces(theirs),
    );
    ours.len() == theirs.len()
        && ours
            .iter()
            .zip(&theirs)
            .all(|(a, b)| match (a.parse::<f64>(), b.parse::<f64>()) {
                (Ok(x), Ok(y)) if a != b && !is_hex => {
                    (x - y).abs() <= tolerance * x.abs().max(y.abs()).max(1e-2)
                }
                _ => a == b,
            })
}

/// Each call whose result is neither PostGIS's nor has the template's property.
async fn differences(
    oracle: &mut Oracle,
    client: &Client,
    Template { text, calls }: &Template,
) -> Vec<String> {
    let theirs = oracle
        .outcomes(&calls.iter().map(|call| call.sql.clone()).collect_vec())
        .await;
    let ours = ours(client, calls, &theirs).await;
    let has_value = |outcome: &Outcome| outcome.is_some() && !is_error(outcome);
    assert!(
        ours.iter().any(has_value),
        "{text} never gives a value: {:?}",
        ours[0]
    );
    let mut differences = at_site(client, calls, &ours).await;
    for ((call, ours), theirs) in calls.iter().zip(&ours).zip(&theirs) {
        let is_rough = ["geography", "st_transform", "spher"]
            .iter()
            .any(|word| call.sql.contains(word));
        let (shown, expected) = (readable(ours), readable(theirs));
        if is_error(ours) && is_error(theirs)
            || expected == CRASH && !shown.starts_with("Internal")
            || is_same(&shown, &expected, if is_rough { 1e-6 } else { 1e-9 })
        {
            continue;
        }
        if let (Some(property), Some(ours), Some(theirs)) = (&call.property, ours, theirs) {
            let check = format!(
                "SELECT {property} FROM (VALUES ({}, {})) v(ours, theirs)",
                quoted(ours),
                quoted(theirs)
            );
            if oracle.outcomes(&[check]).await == [Some("true".into())] {
                continue;
            }
        }
        differences.push(
            format!("{} | geofed: {shown} | PostGIS: {expected}", call.sql)
                .replace("::geometry", "")
                .replace('\n', " "),
        );
    }
    differences
}

/// Whether a line of differences.txt, with `*` for any text, describes a difference.
fn describes(pattern: &str, difference: &str) -> bool {
    let mut pieces = pattern.split('*');
    let rest = pieces
        .next()
        .and_then(|start| difference.strip_prefix(start));
    let skip = |rest: &'_ str, piece: &str| Some(rest.find(piece)? + piece.len());
    rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(&rest[skip(rest, piece)?..])))
        .is_some()
}

#[tokio::test]
async fn every_function_answers_as_postgis_does() {
    let site = Postgres::shared().database("site").await;
    site.execute("CREATE TABLE one AS SELECT 1 AS id").await;
    let (mut oracle, federation) = (
        Oracle::start().await,
        Federation::start(&[("s", &site.url())]),
    );
    let only = std::env::var("GEOFED_CALLS").unwrap_or_default();
    let (mut found, mut count) = (Vec::new(), 0);
    for template in templates(setting("GEOFED_SEED", 1))
        .iter()
        .filter(|template| template.text.contains(&only))
    {
        found.extend(differences(&mut oracle, &federation.client(), template).await);
        count += template.calls.len();
    }
    println!("{count} calls, of which {} differ", found.len());
    let known = include_str!("differences.txt")
        .lines()
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect_vec();
    let new = found
        .iter()
        .filter(|difference| !known.iter().any(|line| describes(line, difference)))
        .collect_vec();
    assert!(
        new.is_empty(),
        "{} results differ:\n{}",
        new.len(),
        new.iter().join("\n")
    );
    let gone = known
        .iter()
        .filter(|line| {
            only.is_empty() && !found.iter().any(|difference| describes(line, difference))
        })
        .join("\n");
    assert!(gone.is_empty(), "these no longer differ:\n{gone}");
}

#[test]
fn every_spatial_function_is_compared() {
    let calls = templates(1)
        .into_iter()
        .flat_map(|template| template.calls)
        .map(|call| call.sql.to_lowercase());
    let words: std::collections::HashSet<String> = calls
        .flat_map(|sql| sql.split([' ', '(']).map(str::to_owned).collect_vec())
        .collect();
    let public = function::all().iter().filter(|function| {
        function.is_spatial()
            && !function.properties.is_internal
            && !function.signature.parameters.is_empty()
    });
    let missing = public
        .map(|function| function.name)
        .filter(|name| !words.contains(*name) && *name != "knn_distance");
    assert_eq!(missing.dedup().collect_vec(), [""; 0]);
}
