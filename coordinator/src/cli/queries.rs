//! `geofed queries` and `geofed cancel`, over the table and the function that SQL has for them.

use std::io::{self, Write};

use arrow::array::AsArray;
use geofed_shared::Error;

use super::client::{Client, Event, Server};
use super::output::{Format, Output};
use super::{Stop, query};

const FLAGS: &str = "--server URL";

#[derive(clap::Args)]
pub(super) struct List {
    /// Also list the latest that have ended, with their errors
    #[arg(short, long)]
    all: bool,

    /// A table shows only the beginning of each query
    #[arg(long, value_enum, default_value = "table")]
    format: Format,

    #[command(flatten, next_help_heading = "The coordinator")]
    server: Server,
}

#[derive(clap::Args)]
pub(super) struct Cancel {
    /// As `geofed queries` shows it
    #[arg(required = true, value_name = "ID", value_parser = query_id)]
    ids: Vec<String>,

    #[command(flatten, next_help_heading = "The coordinator")]
    server: Server,
}

fn query_id(text: &str) -> Result<String, &'static str> {
    match text.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        true => Ok(text.to_ascii_lowercase()),
        false => Err("a query's id is made of hexadecimal digits"),
    }
}

pub(super) async fn list(
    List {
        all,
        format,
        server,
    }: List,
) -> Result<(), Stop> {
    let texts = if all {
        &["error", "query"][..]
    } else {
        &["query"]
    };
    let column = |name: &&str| match format {
        Format::Table => format!(r", left(regexp_replace({name}, '\s+', ' ', 'g'), 60) AS {name}"),
        _ => format!(", {name}"),
    };
    let sql = format!(
        "SELECT id, user_name, state, date_trunc('second', started) AS started, seconds, sites, result_rows, bytes{} \
         FROM geofed_queries q WHERE {all} OR state IN ('queued', 'running') ORDER BY q.started",
        texts.iter().map(column).collect::<String>()
    );
    let output = Output::new(None, Some(format), true)?;
    query::answer(&server.connect(FLAGS).await?, &sql, &output, None).await?;
    Ok(())
}

pub(super) async fn cancel(Cancel { ids, server }: Cancel) -> Result<(), Stop> {
    let (client, mut missing) = (server.connect(FLAGS).await?, Vec::new());
    for id in ids {
        if cancels(&client, &id).await? {
            writeln!(io::stdout(), "cancelled {id}")?;
        } else {
            missing.push(id);
        }
    }
    if missing.is_empty() {
        return Ok(());
    }
    let missing = missing.join(", ");
    Err(Error::not_found(format!(
        "not cancelled: {missing}; it has ended, is another user's, or runs on another replica"
    ))
    .into())
}

async fn cancels(client: &Client, id: &str) -> Result<bool, Error> {
    let mut answer = client
        .query(&format!("SELECT geofed_cancel('{id}')"), None)
        .await?;
    let mut found = false;
    while let Some(event) = answer.next().await? {
        if let Event::Rows(batches) = event {
            let mut columns = batches
                .iter()
                .filter_map(|batch| batch.columns().first()?.as_boolean_opt());
            found |= columns.any(|column| column.true_count() > 0);
        }
    }
    Ok(found)
}
